"""The figure of a trade-off."""

import itertools
from textwrap import wrap
from typing import Any

import numpy as np

from tuner.report.style import BLUE, GREY, RED, panels, safe
from tuner.results.schema import TradedMetric, Tradeoff


def _axis(values: np.ndarray, metric: TradedMetric) -> dict[str, Any]:
    """Return an axis that is wide enough for the limit too, and logarithmic where the values span decades."""
    known = np.append(values[np.isfinite(values)], [] if metric["threshold"] is None else metric["threshold"])
    low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
    logarithmic = low > 0 and high > 20 * low
    low, high = np.log10([low, high]) if logarithmic else (low, high)
    spare = 0.08 * (high - low or abs(high) or 1)
    name = "<br>".join(map(safe, wrap(metric["column"], 34)))
    return {
        "title": f"{name},<br>in {100 * metric['probability']:g} % of cases",
        "type": "log" if logarithmic else "linear",
        "range": [low - spare, high + spare],
    }


def front(table: Any, summary: Tradeoff) -> Any:
    """Draw the Pareto front for each pair of metrics."""
    pairs = list(itertools.combinations(summary["metrics"], 2))[:6]
    figure, places = panels(f"The best trades found, each on {summary['cases']} cases", len(pairs), 3, 380)
    meets = table["meets"].to_numpy(bool)
    kinds = (
        ("meets every requirement" if summary["required"] else "a point", meets, {"color": BLUE, "size": 8}),
        ("breaks a requirement", ~meets, {"color": GREY, "size": 8}),
        ("chosen", table["chosen"].to_numpy(bool), {"color": RED, "size": 15, "symbol": "circle-open"}),
    )
    for place, (across, up) in zip(places, pairs, strict=True):
        x, y = (table[metric["column"]].to_numpy(float) for metric in (across, up))
        for name, rows, marker in kinds:
            hover = [f"point {point}" for point in table["point"][rows]]
            figure.add_scatter(
                x=x[rows],
                y=y[rows],
                mode="markers",
                marker=marker,
                text=hover,
                name=name,
                showlegend=place is places[0],
                **place,
            )
        axes = _axis(x, across), _axis(y, up)
        figure.update_xaxes(**axes[0], **place).update_yaxes(**axes[1], **place)
        for at, metric in enumerate((across, up)):
            if metric["threshold"] is not None:
                ends = np.array(axes[1 - at]["range"])
                line = [[metric["threshold"]] * 2, 10**ends if axes[1 - at]["type"] == "log" else ends]
                figure.add_scatter(
                    x=line[at],
                    y=line[1 - at],
                    mode="lines",
                    line={"color": RED, "dash": ("dash", "dot")[at], "width": 1.5},
                    name=f"{metric['column']} {metric['side']} {metric['threshold']:.4g}",
                    showlegend=len(pairs) == 1,
                    **place,
                )
    return figure

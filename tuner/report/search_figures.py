"""Figures of a search."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tuner.report.style import BLUE, GREY, RED, panels, safe

_INFEASIBLE_S = 1e15


def convergence(generations: Any) -> Any:
    figure, _ = panels("Convergence of each run, on its own cases", 1, height=300)
    feasible = generations[generations["best_fitness_s"] < _INFEASIBLE_S]
    for run, rows in feasible.groupby("run"):
        figure.add_scatter(
            x=rows["generation"], y=rows["best_fitness_s"], name=f"run {run}", mode="lines", line_shape="hv"
        )
    return figure.update_xaxes(title="generation").update_yaxes(title="best fitness, s")


def gain_spread(runs: Any, searched: Mapping[str, Any]) -> Any:
    figure, places = panels(
        "Each run's gains within the search bounds; red is the chosen run", len(searched), 4, 200
    )
    for place, (label, gene) in zip(places, searched.items(), strict=True):
        figure.add_scatter(
            x=runs["run"],
            y=runs[gene["column"]],
            mode="markers",
            marker={"color": np.where(runs["chosen"], RED, BLUE), "size": 9},
            cliponaxis=False,
            showlegend=False,
            **place,
        )
        bounds, logarithmic = [gene["low"], gene["high"]], gene["low"] > 0
        figure.update_yaxes(
            title=safe(f"{label}, {gene['unit']}".strip(", ")),
            type="log" if logarithmic else "linear",
            range=np.log10(bounds) if logarithmic else bounds,
            dtick=1 if logarithmic and bounds[1] > 30 * bounds[0] else None,
            **place,
        )
        figure.update_xaxes(title="run", dtick=max(len(runs) // 6, 1), **place)
    return figure


def sensitivity(table: Any, searched: Mapping[str, Any]) -> Any:
    figure, places = panels(
        "Fitness along each gain, with the others at the chosen values",
        len(searched),
        4,
        200,
        shared_yaxes="all",
    )
    for place, (label, gene) in zip(places, searched.items(), strict=True):
        rows = table[table["gain"] == label]
        marker = {
            "color": np.where(rows["chosen"], RED, GREY),
            "size": np.where(rows["chosen"], 10, 5),
            "opacity": 1,
        }
        figure.add_scatter(
            x=rows["value_si"],
            y=rows["fitness_s"],
            mode="lines+markers",
            line_color=BLUE,
            marker=marker,
            showlegend=False,
            **place,
        )
        figure.update_xaxes(
            title=safe(f"{label}, {gene['unit']}".strip(", ")),
            type="log" if gene["low"] > 0 else "linear",
            nticks=4,
            **place,
        )
    return figure.update_yaxes(type="log" if table["fitness_s"].min() > 0 else "linear").update_yaxes(
        title="fitness, s", col=1
    )

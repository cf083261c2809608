"""Figures of a search."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tuner.report.style import BLUE, GREY, PALETTE, RED, panels, safe
from tuner.results.schema import SearchBounds

_INFEASIBLE_S = 1e15


def convergence(generations: Any) -> Any:
    """Draw each run's progress, which steps up where harder cases join.

    A run has a fitness while its best gains have enough requirement margin, and otherwise a shortfall.
    """
    shown = {"best fitness, s": generations["best_fitness_s"].where(lambda fitness: fitness < _INFEASIBLE_S)}
    if "shortfall" in generations and (generations["shortfall"] > 0).any():
        shown["shortfall in margin"] = generations["shortfall"].where(lambda shortfall: shortfall > 0)
    figure, places = panels(
        "Convergence of each run, on its own cases",
        len(shown),
        height=300 if len(shown) == 1 else 220,
        shared_xaxes=True,
    )
    for place, (title, values) in zip(places, shown.items(), strict=True):
        for run, rows in generations.groupby("run"):
            figure.add_scatter(
                x=rows["generation"],
                y=values[rows.index],
                name=f"run {run}",
                legendgroup=str(run),
                showlegend=place is places[0],
                mode="lines" if place is places[0] else "lines+markers",
                line={"shape": "hv", "color": PALETTE[run % len(PALETTE)]},
                **place,
            )
            if place is places[0] and (rises := values[rows.index].ffill().diff() > 0).any():
                figure.add_scatter(
                    x=rows["generation"][rises],
                    y=values[rows.index][rises],
                    mode="markers",
                    marker={"symbol": "triangle-up", "size": 9, "color": "#1d2630"},
                    name="harder cases joined",
                    legendgroup="rises",
                    showlegend=not any(trace.legendgroup == "rises" for trace in figure.data),
                    **place,
                )
        figure.update_yaxes(title=title, type="linear" if place is places[0] else "log", **place)
    return figure.update_xaxes(title="generation", **places[-1])


def gain_spread(runs: Any, searched: Mapping[str, SearchBounds]) -> Any:
    """Draw each run's gains within the search bounds."""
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
        bounds = [gene["low"], gene["high"]]
        logarithmic = gene["low"] > 0
        figure.update_yaxes(
            title=safe(f"{label}, {gene['unit']}".strip(", ")),
            type="log" if logarithmic else "linear",
            range=np.log10(bounds) if logarithmic else bounds,
            dtick=1 if logarithmic and bounds[1] > 30 * bounds[0] else None,
            **place,
        )
        figure.update_xaxes(title="run", dtick=max(len(runs) // 6, 1), **place)
    return figure


def sensitivity(table: Any, searched: Mapping[str, SearchBounds]) -> Any:
    """Draw the fitness along each gain."""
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

"""Figures of margins, worst cases and comparisons."""

from typing import Any

import numpy as np

from tuner.inputs import units
from tuner.report.edges import edges
from tuner.report.style import BLUE, GREY, RED, panels, safe
from tuner.results.schema import Comparison, RangeRow, Ranges, StressSummary

_AMBER = "#e08a1e"
_MOST_POINTS = 1500


def _range_axis(row: RangeRow, known: np.ndarray) -> tuple[dict[str, Any], float, float]:
    """Return an axis and its ends. It is logarithmic over decades, and zero is then drawn at its end."""
    positive = known[known > 0]
    if row["nominal"] > 0 and positive.max() > 30 * positive.min():
        low = positive.min() / 1.5
        high = positive.max() * 1.5
        return ({"type": "log", "range": np.log10([low, high]), "dtick": 1}, low, high)
    spare = 0.08 * (np.ptp(known) or 1)
    return {"range": [known.min() - spare, known.max() + spare]}, known.min() - spare, known.max() + spare


def ranges(summary: Ranges) -> Any:
    """Draw the range of each number over which the requirements hold."""
    rows = summary["rows"]
    figure, places = panels(f"Where the requirements hold, on {summary['cases']} cases", len(rows), 2, 120)
    legend: set[str] = set()
    for place, row in zip(places, rows, strict=True):
        scale = 1 if row["gain"] else units.column_suffix(row["unit"])[1]
        known = [row["nominal"]]
        for edge in edges(row):
            known += [value for value in (edge.held, edge.broken_at, edge.refuted) if value is not None]
        axis, least, most = _range_axis(row, scale * np.array(known))
        bars: list[tuple[str, str, int, float, float, str | None]] = [
            ("holds", BLUE, 16, row["low_held"], row["high_held"], None)
        ]
        for edge, outside in zip(edges(row), (least, most), strict=True):
            if edge.value is not None:
                outer = outside / scale if edge.refuted is None else edge.refuted
                inner = row["nominal"] if edge.shown is None else edge.shown
                bars.append(("breaks", RED, 16, edge.value, outside / scale, edge.breaks))
                bars.append(("the edge's uncertainty", _AMBER, 5, inner, outer, None))
        for name, colour, width, start, stop, breaks in bars:
            ends = np.clip([scale * start, scale * stop], least, most)
            line = {"color": colour, "width": width}
            first = name not in legend
            figure.add_scatter(
                x=ends, y=[0, 0], mode="lines", line=line, name=name, showlegend=first, **place
            )
            legend.add(name)
            if breaks:
                side = "top left" if ends[1] > ends[0] else "top right"
                figure.add_scatter(
                    x=ends[1:],
                    y=[0.35],
                    mode="text",
                    text=[safe(breaks)],
                    textposition=side,
                    showlegend=False,
                    **place,
                )
        marker = {"color": "black", "symbol": "diamond", "size": 11, "line": {"color": "white", "width": 1}}
        figure.add_scatter(
            x=[scale * row["nominal"]],
            y=[0],
            mode="markers",
            marker=marker,
            name="nominal",
            showlegend=place is places[0],
            **place,
        )
        unit = row["unit"] if row["gain"] else units.column_unit(row["unit"])
        title = {"text": safe(", ".join(filter(None, (row["label"], unit)))), "standoff": 2}
        figure.update_xaxes(title=title, **axis, **place).update_yaxes(
            visible=False, range=[-0.6, 1.6], **place
        )
    return figure


def causes(stress: StressSummary) -> Any:
    """Draw how much each input adds to each worst case."""
    shown = [worst for worst in stress["requirements"] if worst["causes"]]
    height = 110 + 24 * max(len(worst["causes"]) for worst in shown)
    figure, places = panels("What makes each worst case bad", len(shown), 1, height)
    for place, worst in zip(places, shown, strict=True):
        own = worst["causes"][::-1]
        figure.add_bar(
            x=[100 * cause["part"] for cause in own],
            y=[safe(cause["name"]) for cause in own],
            orientation="h",
            marker_color=RED if worst["broken"] else BLUE,
            showlegend=False,
            **place,
        )
        title = (
            f"harm to {worst.get('id') or worst['metric']} that is undone when this input is drawn afresh, %"
        )
        figure.update_xaxes(title=title, range=[0, 100], **place)
    return figure.update_yaxes(automargin=True)


def pairs(cases: Any, compared: Comparison) -> Any:
    """Draw the required metrics and the fitness under A against those under B, case by case."""
    limits = {entry["a"]["column"]: entry["a"]["threshold"] for entry in compared["requirements"]}
    columns = list(dict.fromkeys([*limits, "fitness_s"]))
    figure, places = panels("Each case under A and under B; a cross has no value", len(columns), 3, 330)
    both = [cases[cases["gains"] == name].head(_MOST_POINTS) for name in "AB"]
    for place, column in zip(places, columns, strict=True):
        a, b = values = np.array([own[column].where(own["status"] == "ok") for own in both], float)
        known = np.append(values[np.isfinite(values)], limits.get(column, []))
        low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
        if np.isnan(values).any():
            high += 0.1 * (high - low or 1)
        marker = {
            "color": BLUE,
            "size": 6,
            "opacity": 0.7,
            "symbol": np.where(np.isnan(a + b), "x", "circle"),
        }
        x, y = np.nan_to_num(values, nan=high)
        hover = [f"case {case}" for case in both[0]["case"]]
        figure.add_scatter(x=x, y=y, mode="markers", marker=marker, text=hover, showlegend=False, **place)
        lines = [([low, high], [low, high], GREY, "alike")]
        if column in limits:
            limit = limits[column]
            lines.append(([low, high, None, limit, limit], [limit, limit, None, low, high], RED, "the limit"))
        for across, up, colour, name in lines:
            line = {"color": colour, "dash": "dash", "width": 1}
            figure.add_scatter(
                x=across, y=up, mode="lines", line=line, name=name, showlegend=place is places[0], **place
            )
        figure.update_xaxes(title=f"A: {column}", **place).update_yaxes(title=f"B: {column}", **place)
    return figure

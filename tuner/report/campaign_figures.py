"""Figures of a campaign. Their size does not grow with the number of cases."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tuner.report.style import BLUE, GREY, RED, panels, safe
from tuner.report.wording import number, plain_column, subject_text
from tuner.results.schema import Cause, Cut, Driver, RequirementResult

_MOST_POINTS = 1500
_FURTHEST_LIMIT = 4  # widths of a histogram; to show a limit further away would hide the bars


def _meets(values: np.ndarray, requirement: RequirementResult | None) -> np.ndarray:
    if requirement is None:
        return np.isfinite(values)
    return (
        values < requirement["threshold"]
        if requirement["side"] == "below"
        else values > requirement["threshold"]
    )


def _finished(cases: Any, column: str) -> np.ndarray:
    return cases[column].where(cases["status"] == "ok").to_numpy(float)


def distribution(cases: Any, column: str, requirement: RequirementResult | None) -> Any:
    """Draw a metric's histogram, with its requirement."""
    values = _finished(cases, column)
    finite = values[np.isfinite(values)]
    missing = (
        f"; {len(values) - len(finite):,} cases have no value, and count as worst"
        if len(finite) < len(values)
        else ""
    )
    figure, _ = panels(f"Distribution of {subject_text(column, requirement)}{missing}", 1, height=240)
    edges = np.histogram_bin_edges(
        finite,
        bins=int(np.clip(2 * len(finite) ** 0.5, 5, 60)),
        range=(
            None
            if finite.size and np.ptp(finite) > 1e-9 * np.abs(finite).max()
            else (finite.mean() - 0.5, finite.mean() + 0.5)
            if finite.size
            else (0, 1)
        ),
    )
    good = _meets(finite, requirement)
    for name, part, colour in (("meets it", finite[good], BLUE), ("does not", finite[~good], RED)):
        figure.add_bar(
            x=(edges[1:] + edges[:-1]) / 2,
            y=np.histogram(part, edges)[0],
            width=np.diff(edges),
            marker_color=colour,
            name=name,
            showlegend=requirement is not None,
        )
    if requirement and abs(requirement["threshold"] - edges.mean()) > _FURTHEST_LIMIT * np.ptp(edges):
        figure.add_annotation(
            text=f"The limit of {number(requirement['threshold'])} is far outside this plot.",
            xref="paper",
            yref="paper",
            x=float(requirement["threshold"] > edges.mean()),
            y=1.08,
            showarrow=False,
        )
    elif requirement:
        figure.add_vline(
            requirement["threshold"],
            line={"color": RED, "dash": "dash"},
            annotation_text="requirement",
            annotation_position="top left",
        )
    return (
        figure.update_layout(barmode="stack")
        .update_xaxes(title=plain_column(column, requirement))
        .update_yaxes(title="cases")
    )


def _cause(cases: Any, driver: Cause) -> np.ndarray:
    if driver["column"] in cases:
        return cases[driver["column"]].to_numpy()
    return np.linalg.norm(cases[driver["columns"]], axis=1)


def drivers(cases: Any, column: str, found: Sequence[Driver], requirement: RequirementResult | None) -> Any:
    """Draw a metric against each of its strongest drivers."""
    sampled = f", over the first {_MOST_POINTS:,} cases" if len(cases) > _MOST_POINTS else ""
    cases = cases.head(_MOST_POINTS)
    found = found[:3]
    values = _finished(cases, column)
    finite = np.isfinite(values)
    good = _meets(values, requirement)
    known = np.append(
        values[finite], requirement["threshold"] if requirement else [] if finite.any() else 0.0
    )
    beyond = (
        known.min() - 0.1 * np.ptp(known)
        if requirement and requirement["side"] == "above"
        else known.max() + 0.1 * np.ptp(known)
    )
    figure, places = panels(
        f"The strongest drivers of {subject_text(column, requirement)}{sampled}",
        len(found),
        3,
        260,
        shared_yaxes=True,
    )
    for place, driver in zip(places, found, strict=True):
        cause = _cause(cases, driver)
        for name, rows, colour, symbol in (
            ("meets it" if requirement else "finished", good, BLUE, "circle"),
            ("does not", finite & ~good, RED, "circle"),
            ("no value", ~finite, RED, "x"),
        ):
            marker = {"color": colour, "symbol": symbol, "size": 6, "opacity": 0.7}
            hover = [f"case {case}" for case in cases["case"][rows]]
            figure.add_scatter(
                x=cause[rows],
                y=np.where(finite, values, beyond)[rows],
                mode="markers",
                marker=marker,
                text=hover,
                name=name,
                showlegend=place is places[0],
                **place,
            )
        figure.update_xaxes(title=safe(driver["column"]), **place)
    if requirement:
        figure.add_hline(requirement["threshold"], line={"color": GREY, "dash": "dash"})
    return figure.update_yaxes(title=plain_column(column, requirement), col=1)


def pair(cases: Any, column: str, driver: Driver, requirement: RequirementResult | None) -> Any:
    """Draw one input against the other, with the corners shaded."""
    values = _finished(cases, column)
    if driver["trend"] == "fail together":
        bad = ~_meets(values, requirement)
        names = ("meets it", "fails")
    else:
        signed_metric = -values if requirement and requirement["side"] == "above" else values
        count = driver["inside"]["bad"] + driver["outside"]["bad"]
        bad = np.zeros(len(values), bool)
        names = ("the rest", f"the worst {count:,}")
        bad[np.argsort(signed_metric)[-count:]] = True  # a case with no value sorts last
    # Each kind has its own allowance, so that rare failures all show.
    most = _MOST_POINTS if len(cases) <= _MOST_POINTS else _MOST_POINTS // 2
    sampled = f", up to {most:,} cases of each kind" if len(cases) > _MOST_POINTS else ""
    figure, _ = panels(
        f"{subject_text(column, requirement)}: {driver['trend']} in the shaded part{sampled}", 1, height=340
    )
    x, y = (_cause(cases, cause) for cause in driver["pair"])
    for name, kind, colour, symbol in zip(names, (~bad, bad), (BLUE, RED), ("circle", "x"), strict=True):
        rows = np.flatnonzero(kind)[:most]
        figure.add_scatter(
            x=x[rows],
            y=y[rows],
            mode="markers",
            marker={"color": colour, "symbol": symbol, "size": 7, "opacity": 0.7},
            text=[f"case {case}" for case in cases["case"].iloc[rows]],
            name=name,
        )
    for corner in driver["corners"]:
        (x0, x1), (y0, y1) = map(_span, (x, y), corner)
        figure.add_shape(
            type="rect", x0=x0, x1=x1, y0=y0, y1=y1, fillcolor=RED, opacity=0.12, line_width=0, layer="below"
        )
    first, second = (safe(cause["column"]) for cause in driver["pair"])
    return figure.update_xaxes(title=first).update_yaxes(title=second)


def _span(values: np.ndarray, cut: Cut) -> tuple[Any, Any]:
    """Return the interval from a cut to just past the last case, so that a corner of one value has a width."""
    dates = isinstance(cut["cut"], str)
    known = values.astype("datetime64[s]") if dates else values[np.isfinite(values)]
    margin = (known.max() - known.min()) / 50
    end = known.max() + margin if cut["side"] == "high" else known.min() - margin
    return cut["cut"], str(end) if dates else float(end)

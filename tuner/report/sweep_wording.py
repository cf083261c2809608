"""A sweep's facts as text, shared by the terminal and the page."""

import math
from collections.abc import Mapping
from typing import Any

from tuner.errors import listed
from tuner.report.wording import Rows, number
from tuner.results.schema import PointVerdict, Summary, SweepSummary, SweptRequirement

_MOST_NAMED = 8  # of the points that pass, in one sentence


def with_unit(name: str, unit: str) -> str:
    """Return a heading with its unit, if it has one."""
    return f"{name}, {unit}" if unit else name


def _cell(value: Any, digits: int = 4) -> str:
    return value if isinstance(value, str) else number(value, digits)


def sweep_rows(sweep: SweepSummary) -> tuple[list[str], Rows]:
    """Return the head and rows of a phase's table: each point's labels, keys and median metrics."""
    present = {name for point in sweep["points"] for name in point}
    wanted = ["point", *sweep.get("labels", ()), *sweep["varied"], *sweep["headline"], "pass_fraction"]
    columns = [name for name in (*wanted, "ok_fraction") if name in present]
    is_median = sweep["cases"] > 1
    head = [f"median {name}" if is_median and name in sweep["headline"] else name for name in columns]
    return head, [[_cell(point.get(name)) for name in columns] for point in sweep["points"]]


def gain_rows(sweep: SweepSummary) -> tuple[list[str], Rows]:
    """Return the head and rows of the gains that differ between a phase's points. There may be no rows."""
    points = sweep["points"]
    columns = [name for name in sweep.get("gains", ()) if len({point.get(name) for point in points}) > 1]
    rows = [[_cell(point.get(name), 6) for name in ("point", *columns)] for point in points]
    return ["point", *columns], rows if columns else []


def _margin(point: Mapping[str, Any], requirement: SweptRequirement) -> str:
    if requirement["margin_column"] not in point:
        return ""
    margin = point[requirement["margin_column"]]
    if margin is None or not math.isfinite(margin):
        return "no value"
    return f"{'+' if margin >= 0 else ''}{number(margin)}"


def _titled(summary: Summary, phase: str, requirement: str) -> str:
    return f"{phase}: {requirement}" if len(summary["phases"]) > 1 else requirement


def _stopped_by(summary: Summary, point: PointVerdict) -> str:
    if "error" in point:
        return "stability margins" if point["verdict"] == "fail" else "it could not finish"
    return ", ".join(
        _titled(summary, each["phase"], each["requirement"])
        + ("" if each["verdict"] == point["verdict"] else f" ({each['verdict']})")
        for each in point["stopped_by"]
    )


def verdict_rows(summary: Summary) -> tuple[list[str], Rows]:
    """Return the head and rows of the verdicts: each requirement's margin at each point, and what stops it."""
    requirements = [
        (name, phase["sweep"], requirement)
        for name, phase in summary["phases"].items()
        for requirement in phase["sweep"]["requirements"]
    ]
    margins = [
        with_unit(f"{_titled(summary, name, each['name'])} margin", each["unit"])
        for name, _, each in requirements
    ]
    rows = [
        [
            str(point["point"]),
            point["name"],
            (point["verdict"] or "none").upper(),
            *(_margin(sweep["points"][point["point"]], each) for _, sweep, each in requirements),
            _stopped_by(summary, point),
        ]
        for point in summary["sweep"]["points"]
    ]
    return ["point", "name", "verdict", *margins, "stopped by"], rows


def _passing_line(summary: Summary) -> str:
    found = summary["sweep"]
    names = [f"{at} ({found['points'][at]['name']})" for at in found["passing"]]
    where = " in every phase" if len(summary["phases"]) > 1 else ""
    if not names:
        return f"No point is shown to pass{where}."
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED:,} more"]
    count = len(found["passing"])
    return f"{count:,} of {len(found['points']):,} points pass{'es' if count == 1 else ''}{where}: {listed(names)}."


def verdict_lines(summary: Summary) -> list[str]:
    """Return the line that names the points that pass, and then the notes on `verdict_rows`.

    There are none unless the summary is of a sweep that judged a requirement.
    """
    found = summary.get("sweep")
    if not found or not any(point["verdict"] for point in found["points"]):
        return []
    counts = [
        row["cases"]
        for phase in summary["phases"].values()
        for row in phase["sweep"]["points"]
        if "cases" in row
    ]
    lines = [_passing_line(summary)]
    if counts:
        cases = " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))
        lines.append(
            f"A margin is how far inside its limit the required fraction of {cases} cases stays; negative is outside."
        )
    if not found["tuned"]:
        lines.append("The gains were not searched at each point, so one that fails may pass with --tune.")
    if any(point["verdict"] == "not shown" and "error" not in point for point in found["points"]):
        cure = "--cases auto" if found["tuned"] else "more --cases"
        lines.append(f'"Not shown" means that these cases do not decide it; {cure} may.')
    lines += [f"Point {point['point']}: {point['error']}." for point in found["points"] if "error" in point]
    if found["tuned"]:
        lines.append("Each point has a results folder within the sweep's, points/N, to report or export.")
    return lines

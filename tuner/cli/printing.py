"""Summaries as plain text. Nothing is wrapped, so a printed command can be pasted."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tuner.report import fit_parts, review_wording, sweep_wording, wording
from tuner.report.wording import number
from tuner.results.files import plain, to_json
from tuner.results.schema import Campaign, PhaseSummary, RequirementVerdict, Summary

_MOST_SWEEP_ROWS = 60
_MOST_PASSES = 40


def near(path: Path | str) -> str:
    """Return a path relative to the working folder, if it lies below that."""
    return os.path.relpath(path) if Path(path).absolute().is_relative_to(Path.cwd()) else str(path)


def table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield a table's lines with aligned columns, or nothing if it has no rows."""
    widths = [max(map(len, column)) for column in zip(head, *rows, strict=True)]
    for row in (head, *rows) if rows else ():
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _drivers_and_worst_cases(subject: Campaign | RequirementVerdict) -> Iterator[str]:
    yield "  Drivers:" if subject["drivers"] else "  No input stands out from chance."
    yield from (f"    {wording.driver_text(driver)}" for driver in subject["drivers"])
    yield "  Worst cases:"
    for case in subject["worst_cases"]:
        yield f"    {number(case['value'])} ({case['status']}): {case['replay']}"


def _campaign(campaign: Campaign) -> Iterator[str]:
    yield wording.status_text(campaign)
    yield from table(["metric", "least", "5 %", "median", "95 %", "most"], wording.percentile_rows(campaign))
    for requirement in campaign["requirements"]:
        yield f"{requirement['verdict'].upper()}: {wording.requirement_text(requirement)}"
        yield f"  {wording.evidence_text(requirement)}"
        if requirement["verdict"] == "not shown":
            yield f"  {wording.undecided_text(campaign, requirement)}"
        yield from _drivers_and_worst_cases(requirement)
    if not campaign["requirements"]:
        yield "No requirement is given, so cases are ranked by fitness."
        yield from _drivers_and_worst_cases(campaign)


def _reviews(phase: PhaseSummary) -> Iterator[str]:
    if ranges := phase.get("ranges"):
        yield from review_wording.range_lines(ranges)
        yield from table(*review_wording.range_rows(ranges))
        if nearest := review_wording.nearest_break(ranges):
            yield " ".join(nearest)
    if stress := phase.get("stress"):
        yield review_wording.stress_head(stress)
        for worst in stress["requirements"]:
            yield review_wording.stress_title(worst)
            yield from (f"  {line}" for line in (*review_wording.stress_lines(worst), worst["replay"]))
    if compared := phase.get("compare"):
        yield from table(*review_wording.compared_gain_rows(compared))
        yield from table(*review_wording.comparison_rows(compared))
        yield from review_wording.comparison_lines(compared)


def _phase(name: str, phase: PhaseSummary, is_tuned_sweep: bool) -> Iterator[str]:
    yield f"\nPhase {name}" + (
        f": {wording.law_title(phase['law'], phase['variant'])}" if "law" in phase else ""
    )
    yield from table(["gain", "value", "unit", "note"], wording.gain_rows(phase))
    if margins := phase.get("margins") or phase.get("partial_margins"):
        yield wording.margin_line(margins)
    if "tune" in phase:
        yield from wording.search_lines(phase["tune"])
    if "montecarlo" in phase:
        yield from _campaign(phase["montecarlo"])
    yield from table(*wording.requirement_margin_rows(wording.requirement_margins(phase)))
    yield from wording.conflict_lines(phase.get("tune", {}))
    yield from _reviews(phase)
    if fit := phase.get("fit"):
        yield from (
            *fit_parts.log_lines(fit),
            *table(*fit_parts.estimate_rows(fit)),
            *fit_parts.fit_lines(fit),
        )
    if "tradeoff" in phase:
        yield wording.tradeoff_line(phase["tradeoff"])
        yield from table(*wording.tradeoff_rows(phase["tradeoff"]))
    if history := phase.get("simulate"):
        yield (
            f"{'Nominal case' if history['case'] is None else 'Case ' + str(history['case'])}:"
            f" {history['status']}"
        )
        yield from table(*wording.metric_rows(history))
    if "sweep" in phase:
        yield from _point_table(*sweep_wording.sweep_rows(phase["sweep"]))
        if is_tuned_sweep:
            yield from _point_table(*sweep_wording.gain_rows(phase["sweep"]))


def _point_table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    yield from table(head, rows[:_MOST_SWEEP_ROWS])
    if len(rows) > _MOST_SWEEP_ROWS:
        yield f"  and {len(rows) - _MOST_SWEEP_ROWS:,} more points, in sweep.parquet"


def _sweep_verdicts(summary: Summary) -> Iterator[str]:
    if lines := sweep_wording.verdict_lines(summary):
        yield "\n" + lines[0]
        yield from _point_table(*sweep_wording.verdict_rows(summary))
        yield from lines[1:]


def study_lines(summary: Summary) -> Iterator[str]:
    """Yield the lines that describe a study's summary."""
    for name, phase in summary["phases"].items():
        yield from _phase(name, phase, "sweep" in summary and summary["sweep"]["tuned"])
    yield from _sweep_verdicts(summary)
    if code := summary.get("flight_code"):
        verdict = f"Verdict {summary['verdict'].upper()}, for" if summary["verdict"] else "Flown on"
        yield f"\n{verdict} the flight code {code['digest']} in {code['folder']}."
    yield f"\nResults: {near(summary['path'])}"


def _time(seconds: float) -> str:
    return (
        f"{max(seconds, 1):.0f} s"
        if seconds < 90
        else f"{seconds / 60:.0f} min"
        if seconds < 5400
        else f"{seconds / 3600:.1f} h"
    )


def _passes(phase: Mapping[str, Any]) -> Iterator[str]:
    if not (passes := phase["passes"]):
        return
    earlier = ", if each phase before it lasts as long as it can" if phase["follows"] else ""
    yield f"Passes of the nominal orbit, in s since the phase began{earlier}:"
    yield from table(*wording.pass_rows(passes[:_MOST_PASSES]))
    if len(passes) > _MOST_PASSES:
        yield f"  and {len(passes) - _MOST_PASSES:,} more, which --json lists"


def check_lines(found: Mapping[str, Any]) -> Iterator[str]:
    """Yield the lines that describe what `check` understood."""
    found = plain(found)
    yield (
        f"Mission {found['mission']}: {number(found['mass_kg'])} kg, principal moments"
        f" {number(found['principal_moments_kg_m2'])} kg m^2"
    )
    yield "Inertia tensor in body axes, kg m^2:"
    tensor = [[axis, *map(number, row)] for axis, row in zip("xyz", found["inertia_kg_m2"], strict=True)]
    yield from table(["", "x", "y", "z"], tensor)
    yield from found["notes"]
    if orbit := found["orbit"]:
        heights = f"{orbit['perigee_altitude_m'] / 1e3:.1f} by {orbit['apogee_altitude_m'] / 1e3:.1f} km"
        yield (
            f"Orbit: {heights}, inclination {orbit['inclination_deg']:.2f} deg, period"
            f" {orbit['period_s']:.1f} s ({orbit['period_s'] / 60:.1f} min), from {orbit['epoch']}"
        )
        yield f"Models: {', '.join(found['models'].values())}"
        yield (
            f"Forces: {', '.join(found['forces']) or 'none'}. Torques:"
            f" {', '.join(found['torques']) or 'none'}."
        )
        yield f"Left out: {', '.join(found['left_out']) or 'nothing'}."
    else:
        yield "On an air bearing."
    rows = [
        [f"{kind}: {name}", *(f"{torque:.2e}" for torque in torques)]
        for kind in ("control", "disturbance")
        for name, torques in found[f"{kind}_N_m"].items()
    ]
    yield from table(["torque, N m", "x", "y", "z"], rows)
    for name, phase in found["phases"].items():
        after = f", after {phase['follows']}" if phase["follows"] else ""
        yield (
            f"\nPhase {name}: {wording.law_title(phase['law'], phase['variant'])} for {_time(phase['duration_s'])}, every"
            f" {phase['control_period_s']:g} s{after}"
        )
        given = [
            [name, number(value, 6), phase["units"][name.partition("[")[0]]]
            for name, value in phase["given"].items()
        ]
        yield from table(["given", "value", "unit"], given)
        yield from table(
            ["searched", "from", "to", "unit"],
            [
                [label, number(gene["low"]), number(gene["high"]), gene["unit"]]
                for label, gene in phase["search"].items()
            ],
        )
        yield f"Dispersed: {', '.join(phase['dispersed']) or 'nothing'}."
        yield from phase["notes"]
        yield from _passes(phase)
        tuning = f"{_time(phase['expected_tune_s'])} to tune, and " if phase["search"] else ""
        yield (
            f"Expected on {found['workers']} cores: about {tuning}{_time(phase['expected_montecarlo_s'])} for"
            " 100 cases."
        )


def finish(
    summary: Mapping[str, Any], as_json: bool, lines: Iterator[str] | Sequence[str], following: str = ""
) -> None:
    """Print the summary as JSON, or else print the lines and the next step."""
    if as_json:
        print(to_json(summary), end="")
    else:
        print("\n".join([*lines, *([f"Next: {following}"] if following else [])]).lstrip("\n"))

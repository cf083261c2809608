"""The summary's facts as text, shared by the terminal and the page."""

import math
import re
from collections.abc import Sequence
from typing import Any

from tuner.errors import listed
from tuner.model.metric import Scope
from tuner.plant.actuators.authority import numbered
from tuner.results.schema import (
    Campaign,
    DrawnLimit,
    Driver,
    History,
    LoopMargins,
    PhaseSummary,
    RequirementResult,
    RequirementVerdict,
    SearchSummary,
    SitePass,
    Tradeoff,
)

Rows = list[list[str]]
# The times behind a scoped metric. They follow it in a summary, and are named after it.
_EVIDENCE = re.compile(r"(.+_(?:during|after)_.+)_(judged|occasion)_s")
STOP_REASONS = {
    "converged": "successive bests agree",
    "max_runs": "tuning.max_runs was reached",
    "nothing to search": "there is nothing to search",
}


def number(value: Any, digits: int = 4) -> str:
    """Return a value as text. None stands for a case that ended early, or in which the event never came."""
    if isinstance(value, list):
        return "[" + ", ".join(number(part, digits) for part in value) + "]"
    if value is None or isinstance(value, str):
        return value or "none"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"


def law_title(law: str, variant: str | None) -> str:
    """Return a law's name, with its variant in brackets."""
    return f"{law} ({variant})" if variant else law


def gain_rows(phase: PhaseSummary) -> Rows:
    """Return the name, value, unit and note of every gain, and of the settings that are searched or not zero."""
    tune = phase.get("tune", {})
    notes = tune.get("notes", {})
    searched = tune.get("searched", {})
    rows = []
    for name, value in {**phase.get("gains", {}), **phase.get("settings", {})}.items():
        parts = (
            [(f"{name}[{axis}]", part) for axis, part in enumerate(value)]
            if isinstance(value, list)
            else [(name, value)]
        )
        if name in phase["gains"] or any(part or label in searched for label, part in parts):
            rows += [
                [
                    label,
                    number(part, 6),
                    phase["units"][name],
                    notes.get(label, "fixed" if tune and label not in searched else ""),
                ]
                for label, part in parts
            ]
    return rows


def margin_line(margins: LoopMargins) -> str:
    """Return the line that gives the loop's stability margins."""
    about = f" about {margins['axes']} only" if "axes" in margins else ""
    if "failed_wheels" in margins:
        failed = margins["failed_wheels"]
        about += f" with {numbered('wheel', failed) if failed else 'no wheel'} failed"
        if margins["wheel_sets"] > 1:
            about += f", the worst of {margins['wheel_sets']} sets of working wheels"
    separation = margins["bandwidth_separation"]
    faster = f", {separation:.3g} times the momentum loop's" if separation < 1e9 else ""
    return (
        f"Margins{about}: {margins['phase_margin_deg']:.0f} deg and {margins['gain_margin_dB']:.1f} dB. Bandwidth"
        f" {margins['bandwidth_rad_s']:.3g} rad/s{faster}."
    )


def search_lines(tune: SearchSummary) -> list[str]:
    """Return the lines that say why a search stopped, and how its gains did on unseen cases."""
    if "runs" not in tune:
        return [f"Not tuned: {STOP_REASONS[tune['stop_reason']]}."]
    lines = [
        (
            f"Stopped after {tune['runs']} runs and {tune['simulations']:,} simulations:"
            f" {STOP_REASONS[tune['stop_reason']]}."
        ),
        (
            f"Fitness: {number(tune['tuning_fitness_s'], 5)} s on its {tune['tuning_cases']} tuning cases,"
            f" {number(tune['unseen_fitness_s'], 5)} s on {tune['unseen_cases']} unseen ones,"
            f" {tune['half_step_change']:+z.1%} at half the step."
        ),
    ]
    if moved := tune.get("moved_for_margin"):
        lines.append(
            f"The gains were moved to give {', '.join(moved['gains'])} a wider margin, which changes the fitness by"
            f" {moved['fitness_change']:+z.1%}."
        )
    if tune.get("held"):
        lines.append(f"Held, since they cannot matter: {', '.join(tune['held'])}.")
    if tune.get("widened"):
        lines.append(f"The law's bounds were widened for {', '.join(tune['widened'])}.")
    found = tune["unseen_percentiles"]
    # Errors from the phase's own target say little once requirements name modes that point elsewhere.
    in_modes = [name for name in found if re.fullmatch(r"pointing_\w+_during_.+_deg", name)]
    pointing = [*(in_modes or ["pointing_mean_deg", "secondary_mean_deg"]), "wheel_final_fraction"]
    shown = [name for name in pointing if name in found] or ["detumble_time_s", "final_rate_error_deg_s"]
    return lines + [
        f"Unseen {name}: median {number(found[name]['p50'])}, 95th percentile {number(found[name]['p95'])}."
        for name in shown
    ]


def scope_text(requirement: RequirementResult | DrawnLimit) -> str:
    """Return when a requirement is judged, or nothing if that is throughout."""
    during = f"during {listed(requirement['during'])}" if requirement.get("during") else ""
    settle = f"(after {requirement['settle_s']:g} s to settle)" if requirement.get("settle_s") else ""
    return " ".join(filter(None, (during, settle)))


def _limit_text(requirement: RequirementResult) -> str:
    limit = f"{number(requirement['threshold'], 6)} {requirement['unit']}".strip()
    return f"{requirement['metric']} {requirement['side']} {limit}"


def _share_text(requirement: RequirementResult) -> str:
    return f"in {100 * requirement['probability']:g} % of cases"


def demand_text(requirement: RequirementResult) -> str:
    """Return what a requirement demands, in words."""
    return " ".join(
        filter(None, (_limit_text(requirement), scope_text(requirement), _share_text(requirement)))
    )


def requirement_text(requirement: RequirementResult) -> str:
    """Return a requirement in words, after its id."""
    return (
        f"{requirement['id']}: {demand_text(requirement)}"
        if requirement.get("id")
        else demand_text(requirement)
    )


def requirement_id(phase: str, at: int, requirement: RequirementResult) -> str:
    """Return a requirement's own id, or else one made of its phase and its place there."""
    return requirement.get("id") or f"{phase}-{at + 1}"


def worst_case_text(phase: str, campaign: Campaign, worst: History) -> str:
    """Return which case a report shows as the worst, and why."""
    ending = "" if worst["status"] == "ok" else f" It ends with status {worst['status']}."
    if (at := campaign["shown_case"]["requirement"]) is None:
        return f"Case {worst['case']} has the worst fitness.{ending}"
    requirement = campaign["requirements"][at]
    value = amount(requirement["worst_cases"][0]["value"], requirement["unit"])
    limit = amount(requirement["threshold"], requirement["unit"])
    tightest = ", the tightest requirement" if len(campaign["requirements"]) > 1 else ""
    return (
        f"Case {worst['case']} is the worst for {requirement_id(phase, at, requirement)}{tightest}. Its"
        f" {requirement['metric']} is {value}, against a limit of {limit}.{ending}"
    )


def plain_column(column: str, requirement: RequirementResult | None) -> str:
    """Return the name of a requirement's column without its scope."""
    if not requirement or not scope_text(requirement):
        return column
    return requirement["metric"] + column.removeprefix(requirement["metric"] + _suffix(requirement))


def _suffix(requirement: RequirementResult) -> str:
    return Scope(sites=tuple(requirement.get("during", ())), settle_s=requirement.get("settle_s", 0.0)).suffix


def subject_text(column: str, requirement: RequirementResult | None) -> str:
    """Return what a heading calls a column: with its requirement's id, and its scope in words."""
    if not requirement:
        return column
    name = f"{requirement['id']}," if requirement.get("id") else ""
    return " ".join(filter(None, (name, plain_column(column, requirement), scope_text(requirement))))


def amount(value: float | None, unit: str, sign: str = "") -> str:
    """Return a value with its unit. `sign` goes before one that is not negative."""
    if value is None:
        return "none"
    return f"{sign if value >= 0 else ''}{number(value)} {unit}".strip()


def requirement_margins(phase: PhaseSummary) -> Sequence[RequirementResult]:
    """Return the requirement margins from the campaign, or else from the search's unseen cases."""
    return (
        phase["montecarlo"]["requirements"]
        if "montecarlo" in phase
        else phase.get("tune", {}).get("room", ())
    )


def without_empty_columns(head: list[str], rows: Rows) -> tuple[list[str], Rows]:
    """Return a table without the columns that hold nothing."""
    kept = [at for at in range(len(head)) if any(row[at] for row in rows)]
    return [head[at] for at in kept], [[row[at] for at in kept] for row in rows]


def requirement_margin_rows(found: Sequence[RequirementResult]) -> tuple[list[str], Rows]:
    """Return the head and rows of the table of requirement margins.

    The value reached is the one that the required fraction of the cases keeps.
    """
    head = ["id", "requirement", "judged", "reached", "margin", "cases that pass"]
    rows = [
        [
            entry.get("id", ""),
            f"{_limit_text(entry)} {_share_text(entry)}",
            scope_text(entry),
            amount(entry["value"], entry["unit"]),
            amount(entry["room"], entry["unit"], "+"),
            f"{entry['passed']:,} of {entry['cases']:,}",
        ]
        for entry in found
        if "room" in entry
    ]
    return without_empty_columns(head, rows)


def conflict_lines(tune: SearchSummary) -> list[str]:
    """Return the lines that say which requirements conflict, and which limits could be shown."""
    entries = tune.get("conflict", ())
    if not entries:
        return []
    beyond = [entry for entry in entries if not entry["met_alone"]]
    # Easing a requirement that has no part in the conflict lets no gains pass.
    at_odds = [entry["metric"] for entry in entries if entry["point"] is not None or not entry["met"]]
    lines = [
        "NONE FOUND: no gains that the search tried meet every requirement. The gains given are the best compromise."
    ]
    lines += [
        f"None of the gains tried meet {entry['metric']}"
        + (
            ": too many cases give it no value."
            if entry["best_alone"] is None
            else f"; the nearest was {amount(entry['best_alone'], entry['unit'])}."
        )
        for entry in beyond
    ] or [f"In conflict: {' and '.join(at_odds)}{'' if len(at_odds) > 1 else ', with the others'}."]
    for entry in entries:
        if entry["point"] is not None:
            limit = amount(entry["limit_if_others_kept"], entry["unit"])
            kept = "With the others kept, " if len(entries) > 1 else ""
            lines.append(
                f"{kept}{entry['metric']} {entry['side']} {limit} could be shown: {entry.get('command', '')}"
            )
    if all(entry["point"] is None for entry in entries) and len(entries) > 1:
        lines.append("Easing one limit alone let no gains pass.")
    if "compromise_command" in tune:
        eased = [
            f"{entry['metric']} {entry['side']} {amount(entry['limit_with_compromise'], entry['unit'])}"
            for entry in entries
            if not entry["met"]
        ]
        lines.append(f"The compromise could show {' and '.join(eased)}: {tune['compromise_command']}")
    return lines


def tradeoff_rows(front: Tradeoff) -> tuple[list[str], Rows]:
    """Return the head and rows of a trade-off's table."""
    columns = [name for name in front["points"][0] if name != "meets"]
    rows = []
    for at, point in enumerate(front["points"]):
        notes = []
        if front["required"] and point["meets"]:
            notes.append("meets all")
        if at == front["chosen"]:
            notes.append("chosen")
        rows.append([*(number(point[name]) for name in columns), ", ".join(notes)])
    return [*columns, "note"], rows


def tradeoff_line(front: Tradeoff) -> str:
    """Return the line that explains a trade-off's table."""
    fractions = " and ".join(
        dict.fromkeys(f"{100 * metric['probability']:g} %" for metric in front["metrics"])
    )
    return (
        f"Trade-off: {len(front['points'])} points. A metric is what {fractions} of {front['cases']} cases keep."
        " The folder's gains are the chosen point's; --point N simulates another."
    )


def evidence_text(requirement: RequirementVerdict) -> str:
    """Return the count of the cases that meet a requirement, and the bound that follows."""
    left_out = requirement.get("left_out", 0)
    if not requirement["cases"]:
        return f"It was judged on no case: in all {left_out:,}, what it is about never happens."
    failed = requirement["verdict"] == "fail"
    bound = (
        f"at most {math.ceil(1e4 * requirement['upper_bound']) / 100:g}"
        if failed
        else f"at least {math.floor(1e4 * requirement['lower_bound']) / 100:g}"
    )
    return (
        f"{requirement['passed']:,} of {requirement['cases']:,} cases meet it, so {bound} % do, at"
        f" {100 * requirement['confidence']:g} % confidence."
    ) + (
        f" Another {left_out:,} are left out, since what it is about never happens in them."
        if left_out
        else ""
    )


def undecided_text(campaign: Campaign, requirement: RequirementVerdict) -> str:
    """Say what to do after "not shown".

    It names no count, since choosing one after a look would weaken the confidence.
    """
    if not requirement["cases"]:
        return "Change the epoch, the orbit or the site, or lengthen the phase."
    if "first_look" in campaign:
        return (
            "The passing fraction is too near the requirement to decide within the cap on cases; give the design"
            " more margin."
        )
    if campaign["sampling"] == "latin-hypercube":
        return "A hypercube cannot be extended; judge with --cases auto in its place."
    return "Too few cases to tell: --cases auto adds cases until it is decided, and keeps the confidence."


def driver_text(driver: Driver) -> str:
    """Return a driver, or a pair of them, in words."""
    if "pair" not in driver:
        stems = f" (from {', '.join(driver['stems_from'])})" if driver.get("stems_from") else ""
        return f"{driver['column']}{stems}: {driver['trend']}, explains {driver['explained']:.0%} of the spread in rank"
    where = ", or ".join(
        " and ".join(
            f"{cause['column']} {cut['side']} ({'from' if cut['side'] == 'high' else 'up to'} {number(cut['cut'])})"
            for cause, cut in zip(driver["pair"], corner, strict=True)
        )
        for corner in driver["corners"]
    )
    inside, outside = (
        f"{driver[part]['bad']:,} of {driver[part]['cases']:,}" for part in ("inside", "outside")
    )
    fate = "fail" if driver["trend"] == "fail together" else "are among the worst"
    return f"{driver['trend']}: {where}: {inside} such cases {fate}, against {outside} others" + "".join(
        f"; {cause['column']} is from {', '.join(cause['stems_from'])}"
        for cause in driver["pair"]
        if cause.get("stems_from")
    )


def status_text(campaign: Campaign) -> str:
    """Return the count of a campaign's cases by status."""
    text = ", ".join(f"{count:,} {status}" for status, count in campaign["status"].items())
    redrawn = ", ".join(f"{count:,} of {key}" for key, count in campaign["redraws"].items())
    return f"{campaign['cases']:,} cases: {text}." + (
        f" Unphysical draws replaced: {redrawn}." if redrawn else ""
    )


def percentile_rows(campaign: Campaign) -> Rows:
    """Return a row of percentiles for each metric, without the times behind a scoped one."""
    return [
        [name, *map(number, found.values())]
        for name, found in campaign["percentiles"].items()
        if not _EVIDENCE.fullmatch(name)
    ]


def pass_rows(passes: Sequence[SitePass]) -> tuple[list[str], Rows]:
    """Return the head and rows of a table of passes."""
    return ["site", "start, s", "end, s", "lasts, s", "highest, deg"], [
        [
            each["site"],
            f"{each['start_s']:.0f}",
            f"{each['end_s']:.0f}",
            f"{each['end_s'] - each['start_s']:.0f}",
            f"{each['max_elevation_deg']:.1f}",
        ]
        for each in passes
    ]


def metric_rows(history: History) -> tuple[list[str], Rows]:
    """Return the head and rows of one history's metrics. The time behind a scoped one stands beside it."""
    rows: Rows = []
    for name, value in history["metrics"].items():
        evidence = _EVIDENCE.fullmatch(name)
        if not evidence:
            rows.append([name, number(value, 6), ""])
        elif evidence[2] == "judged":
            rows[-1][-1] = amount(value, "s")
    return without_empty_columns(["metric", "value", "judged for"], rows)

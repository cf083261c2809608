"""Margins, worst cases and comparisons as text, shared by the terminal and the page."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from tuner.errors import listed
from tuner.inputs import units
from tuner.model.metric import stated_metric
from tuner.report.edges import Edge, edges
from tuner.report.wording import Rows, number, requirement_text
from tuner.results.schema import (
    Comparison,
    Difference,
    RangeRow,
    Ranges,
    RequirementResult,
    StressCause,
    StressedRequirement,
    StressSummary,
)
from tuner.review.rarity import CONFIDENCE, chance_range


def _shown(row: RangeRow, value: float | None) -> str:
    """Write angles in degrees, but keep a gain in SI as everywhere else."""
    if value is None:
        return "?"
    return number(value * (1 if row["gain"] else units.column_suffix(row["unit"])[1]))


def _edge_cells(row: RangeRow, edge: Edge) -> list[str]:
    if edge.value is None:
        held = f"{_shown(row, edge.held)} or beyond" if edge.held else "0"
        held = f"{_shown(row, edge.held)}, its limit" if edge.at_its_end else held
        return ["" if edge.held == row["nominal"] else held, "", ""]
    factor = f" (x{edge.value / row['nominal']:.3g})" if row["nominal"] else ""
    ends = [_shown(row, edge.shown), _shown(row, edge.refuted)]
    span = " to ".join(ends if edge.is_high else ends[::-1])
    return [_shown(row, edge.value) + factor, edge.breaks or "", span if row["holds"] else ""]


def range_rows(ranges: Ranges) -> tuple[list[str], Rows]:
    """Return the head and rows of the table of margins."""
    return [
        "margin of",
        "nominal",
        "unit",
        "holds down to",
        "then breaks",
        "true edge",
        "up to",
        "then breaks",
        "true edge",
    ], [
        [
            row["label"],
            _shown(row, row["nominal"]),
            row["unit"] if row["gain"] else units.column_unit(row["unit"]),
            *(cell for edge in edges(row) for cell in _edge_cells(row, edge)),
        ]
        for row in ranges["rows"]
    ]


def range_lines(ranges: Ranges) -> list[str]:
    """Return the lines that explain the table of margins."""
    lines = [
        f"{'Quick margins' if ranges['quick'] else 'Margins'}, one number at a time, on the same"
        f" {ranges['cases']} cases. The true edge lies between a campaign's last pass and first fail;"
        " ? is where these cases give none."
    ]
    narrower = [
        f"{row['label']} {_shown(row, row['low_safe'])} to {_shown(row, row['high_safe'])}"
        for row in ranges["rows"]
        if row.get("low_safe") is not None
        and (row["low_safe"], row["high_safe"]) != (row["low_held"], row["high_held"])
    ]
    if narrower:
        lines.append(
            "Safe limits must also keep the loop's stability margins, and hold in every phase in double precision."
            f" These are narrower: {'; '.join(narrower)}."
        )
    if ranges["quick"]:
        lines.append("`tuner margins` looks further and closer, and adds the delay.")
    return lines


def nearest_break(ranges: Ranges) -> tuple[str, str] | None:
    """Return what happens just past the nearest edge, and the campaign that shows it."""
    broken = [(row, edge, edge.replay) for row in ranges["rows"] for edge in edges(row) if edge.replay]
    if not broken:
        return None

    def distance(row: RangeRow, edge: Edge) -> float:
        smaller, larger = sorted([abs(row["nominal"]), abs(edge.value or 0.0)])
        return larger / smaller if smaller else 1e9

    row, edge, replay = min(broken, key=lambda each: distance(each[0], each[1]))
    judged = ranges["cases"] if edge.judged is None else edge.judged
    if not judged:
        return None
    return (
        f"At {row['label']} = {_shown(row, edge.broken_at)}, {edge.passed} of {judged} cases meet {edge.breaks}:",
        replay,
    )


def _percent(chance: float, outward: Callable[[float], int]) -> str:
    """Round to two digits with `math.floor` or `math.ceil`, so that a range never narrows."""
    decimals = max(1 - math.floor(math.log10(100 * chance)), 0)
    return f"{outward(100 * chance * 10**decimals) / 10**decimals:.{decimals}f} %"


def _rarity_line(worst: StressedRequirement) -> str:
    """Work from the counts, since the chances that release 0.1.0 stored can be far too hopeful."""
    failed = worst["cases"] - worst["passed"]
    low, high = chance_range(failed, worst["cases"])
    span = f"at most {_percent(high, math.ceil)}"
    if failed:
        span = f"{_percent(low, math.floor)} to {_percent(high, math.ceil)}"
    return (
        f"{failed:,} of {worst['cases']:,} random cases fail, so {span} of all cases break it, at"
        f" {100 * CONFIDENCE:g} % confidence. A larger campaign narrows that."
    )


def _cause(cause: StressCause) -> str:
    place = ""
    if cause["sigmas"] is not None:
        place = f" ({cause['sigmas']:+.1f} sigma)"
    elif (fraction := cause["share_below"]) is not None:
        ends = {0: "the bottom of its range", 100: "the top of its range"}
        place = f" ({ends.get(round(100 * fraction), f'{100 * fraction:.0f} % up its range')})"
    elif cause["means"]:
        place = f" ({', '.join(f'{name} {number(value, 3)}' for name, value in cause['means'].items())})"
    values = cause["values"]
    return (
        f"{cause['name']} = {number(values[0] if len(values) == 1 else values)}{place}: drawn afresh, it"
        f" undoes {cause['part']:.0%} of the harm"
    )


def stress_head(stress: StressSummary) -> str:
    """Return the line that says how far the search for worst cases went."""
    return (
        f"Worst cases found in {stress['simulations']:,} simulations, with normal dispersions within"
        f" {stress['sigmas']:g} sigma. They change no verdict, and worse ones may exist."
    )


def stress_title(worst: StressedRequirement) -> str:
    """Return the line that says whether a requirement's worst case breaks it."""
    if not worst.get("judged", True):
        return (
            f"NOT JUDGED {requirement_text(worst).rpartition(' in ')[0]}: what it is about happens in no case"
        )
    value = (
        f"it {'never gets a value' if worst['status'] == 'ok' else 'ends early, as ' + worst['status']}"
        if worst["value"] is None
        else f"{number(worst['value'])} {worst['unit']}".strip()
    )
    return (
        f"{'BREAKS' if worst['broken'] else 'KEEPS'} {requirement_text(worst).rpartition(' in ')[0]}: {value}"
    )


def _noise_line(worst: StressedRequirement) -> str:
    if not worst["other_noises"]:
        return "It is a bad corner: the phase has no noise."
    again = f"{worst['other_noises_broken']} of {worst['other_noises']} other noise sequences break it too"
    return (
        f"It is a bad corner: {again}." if worst["kind"] == "corner" else f"It needs unlucky noise: {again}."
    )


def stress_lines(worst: StressedRequirement) -> Iterator[str]:
    """Yield the lines that say how rare a worst case is, and what causes it."""
    if not worst.get("judged", True):
        return
    if worst.get("beyond_sigmas"):
        yield "This case lies beyond those sigmas, and the search found none within them. Raise --sigmas."
    if worst["cases"] and (worst["broken"] or worst["passed"] < worst["cases"]):
        yield _rarity_line(worst)
    if "examined_case" not in worst:
        if not worst["broken"]:
            yield "Release 0.1.0 made this result, and could overlook a case that breaks. Run `tuner stress` again."
    elif worst["examined_case"] != worst["case"]:
        yield f"The worst is case {worst['case']}. Case {worst['examined_case']} was the one examined:"
    if worst["broken"] and worst["kind"]:
        yield _noise_line(worst)
    yield from map(_cause, worst["causes"])
    if not worst["causes"]:
        yield "No one input stands out; more --simulations may show some."


def comparison_lines(compared: Comparison) -> list[str]:
    """Return the lines that say which gains are better. Requirements come first, since they judge a design."""
    lines = [
        f"{entry['better']} meets {requirement_text(entry['a']).rpartition(' in ')[0]} more often: in"
        f" {own['passed']} of {own['cases']} cases, against {other['passed']}."
        for entry in compared["requirements"]
        if entry["better"]
        for own, other in [(entry["a"], entry["b"]) if entry["better"] == "A" else (entry["b"], entry["a"])]
    ]
    wins = {name: [row["metric"] for row in compared["metrics"] if row["better"] == name] for name in "AB"}
    said = "; ".join(f"{name} is better at {listed(metrics)}" for name, metrics in wins.items() if metrics)
    rest = ""
    if sum(map(len, wins.values())) < len(compared["metrics"]):
        rest = " No other difference stands out from chance."
    return [
        *lines,
        f"{said}.{rest}" if said else f"No metric shows either to be better, on {compared['cases']} cases.",
    ]


def compared_gain_rows(compared: Comparison) -> tuple[list[str], Rows]:
    """Return the head and rows of the table of the gains that differ."""
    a, b = compared["gains"].values()
    return ["differs in", "A", "B"], [
        [name, number(a[name], 6), number(b[name], 6)] for name in a if a[name] != b[name]
    ]


def comparison_rows(compared: Comparison) -> tuple[list[str], Rows]:
    """Return the head and rows of the table of paired differences."""

    def row(name: str, entry: Difference, a: Any, b: Any, note: str = "") -> list[str]:
        interval = "" if entry["low"] is None else f"{number(entry['low'], 3)} to {number(entry['high'], 3)}"
        return [
            name,
            number(a),
            number(b),
            number(entry["difference"], 3),
            interval,
            entry["better"] or "",
            note,
        ]

    def fraction(counts: RequirementResult) -> float | None:
        return counts["passed"] / counts["cases"] if counts["cases"] else None

    fractions = [
        row(
            f"fraction that meets {stated_metric(entry['a'], entry['a']['metric'])}",
            entry,
            fraction(entry["a"]),
            fraction(entry["b"]),
        )
        for entry in compared["requirements"]
    ]
    return ["mean of", "A", "B", "B - A", "95 % interval", "better", "cases without a value"], fractions + [
        row(
            entry["column"],
            entry,
            entry["a"],
            entry["b"],
            f"A {entry['a_missing']}, B {entry['b_missing']}" if entry["pairs"] < compared["cases"] else "",
        )
        for entry in compared["metrics"]
    ]

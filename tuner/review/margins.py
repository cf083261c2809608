"""Finds how far each number can move before a requirement breaks, on the campaign's first cases."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np

from tuner.campaign.cases import run_cases
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.results.commands import command_line, words_to_simulate
from tuner.results.schema import RangeRow, Ranges
from tuner.review.edges import QUICK, THOROUGH, Effort, Grade, Side
from tuner.review.numbers import DOWN, UP, Number, gains_of
from tuner.review.probing import Changed, Prober
from tuner.review.safe_values import PhaseMargins, keeps_margins, safe_values
from tuner.simulation.cautions import case_cautions
from tuner.simulation.cost import case_s, lane_s, search_lane_s
from tuner.simulation.gains import GainTable
from tuner.simulation.sampling import Sample
from tuner.study import Study, show
from tuner.tuning.placement import LEAST_FACTOR
from tuner.tuning.tasks import Trial

_MOST_QUICK_CASES = 100
_FEWEST_QUICK_CASES = 24
_QUICK_WORK_FRACTION = 0.15  # of the work that the phase has already had
_ENDS = {DOWN: "low", UP: "high"}


def _explore(prober: Prober, numbers: Sequence[Number], effort: Effort, most_values: float) -> list[Side]:
    """Search both sides of every number together, so that a search that is cut short has the nearest edges."""
    name = prober.trial.scenario.name
    tried = 0
    sides = [
        Side(number, side, effort, {0.0: probe})
        for number, probe in zip(numbers, prober.probes([(n, n.nominal) for n in numbers]), strict=True)
        for side in (DOWN, UP)
    ]
    while wanted := [
        (s, distance) for s in sides if s.side in s.number.sides for distance in sorted(s.wanted())
    ]:
        if tried and tried + len(wanted) > most_values:
            break
        show(name, f"{name}: margins, {tried} values simulated, {len(wanted)} in progress")
        asked = [(s.number, s.number.at(s.side, distance)) for s, distance in wanted]
        for (side, distance), probe in zip(wanted, prober.probes(asked), strict=True):
            side.probes[distance] = probe
        tried += len(wanted)
    show(name, "")
    return sides


def _row(prober: Prober, pair: Sequence[Side], replays: bool) -> dict[str, Any]:
    """Return a number's row of the summary, from its low and its high side."""
    number = pair[0].number
    study = prober.study
    trial = prober.trial
    row: dict[str, Any] = {"key": number.key, "nominal": number.nominal, "low": None, "high": None}
    row |= {"unit": number.unit, "label": number.label, "holds": pair[0].probes[0].grade < Grade.BREAK}
    row["phase"] = number.phase
    (row["gain"], row["axis"]) = number.parameter or (None, None)
    for side in pair:
        end = _ENDS[side.side]
        found = side.findings()
        row[end] = found.pop("edge")
        limit = found.pop("requirement")
        broken_at = found["broken_at"]
        row |= {f"{end}_{name}": value for name, value in found.items()}
        row[f"{end}_breaks"] = None if limit is None else trial.scenario.limits[int(limit)].label
        if replays and broken_at is not None:
            words = words_to_simulate(study.mission, study.folder.path, more=number.settings(broken_at))
            words += ["--phase", trial.scenario.name, "--seed", str(study.seed)]
            row[f"{end}_replay"] = command_line(["montecarlo", *words, "--cases", trial.sample.stop])
    return row


def _cautions(scenario: Scenario, rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    if broken := [row for row in rows if not row["holds"]]:
        which = "" if len(broken) == len(rows) else f" of {', '.join(row['label'] for row in broken)}"
        fate = "already breaks" if broken[0]["high_judged"] else "is judged on no case"
        yield f"phase {scenario.name}: {broken[0]['high_breaks']} {fate} at the nominal value{which}, so there is no margin"
    tight = [
        f"{row['label']} can {verb} by a factor of {factor:.2f} before {row[f'{end}_breaks']} breaks"
        for row in rows
        for end, verb in (("low", "fall"), ("high", "rise"))
        if row["holds"] and row["gain"] and row["nominal"] and row[end]
        if (factor := math.exp(abs(math.log(row[end] / row["nominal"])))) < LEAST_FACTOR * (1 - 1e-3)
    ]
    if tight:
        yield f"phase {scenario.name} has a margin under a factor of {LEAST_FACTOR}: {'; '.join(tight)}"


def _safe_columns(by_phase: Mapping[str, list[float]] | None, phase: str) -> dict[str, Any]:
    """Return the limits that every phase supports, and this phase's own values, from which an export chooses."""
    common = set.intersection(*map(set, by_phase.values())) if by_phase else set()
    return {
        "low_safe": min(common, default=None),
        "high_safe": max(common, default=None),
        "safe_values": by_phase[phase] if by_phase else [],
    }


def _loop_cautions(trial: Trial, rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    moved = {row["phase"] for row in rows}
    for link in trial.scenario.chain:
        if link.name in moved and not keeps_margins(link, trial.earlier[link.name]):
            yield (
                f"phase {link.name} has no safe limits, since its loop is short of its stability margins at the"
                " nominal gains; tune it first"
            )


def _nominal_cautions(prober: Prober) -> list[str]:
    trial = prober.trial
    parts = prober.study.folder.parts / trial.scenario.name / "nominal"
    found = run_cases(prober.study, trial.scenario, trial.sample, trial.earlier, parts)
    return case_cautions(trial.scenario, found.finished(trial.scenario))


def _summary(search: PhaseMargins, safe: Mapping[str, Mapping[str, list[float]]]) -> Ranges:
    """Write a phase's table, and return its part of the summary."""
    prober, sides = search
    study = prober.study
    scenario = prober.trial.scenario
    quick = sides[0].effort is QUICK
    rows = [
        _row(prober, sides[at : at + 2], not quick)
        | _safe_columns(safe.get(sides[at].number.key), scenario.name)
        for at in range(0, len(sides), 2)
    ]
    table: dict[str, Any] = {}
    for name in (
        name for name in rows[0] if not name.endswith(("replay", "phase", "gain", "axis", "values"))
    ):
        is_text = name.endswith(("key", "unit", "label", "breaks", "holds", "at_its_end"))
        table[name] = [row[name] for row in rows] if is_text else np.array([row[name] for row in rows], float)
    study.folder.write_table(scenario.name, "margins", table)
    cautions = [*_cautions(scenario, rows), *_loop_cautions(prober.trial, rows)]
    if not quick:  # Quick margins follow a campaign, which has said these.
        cautions += _nominal_cautions(prober)
    return {
        "quick": quick,
        "cases": prober.trial.sample.stop,
        "values": sum(len(side.probes) - 1 for side in sides),
        "rows": cast(list[RangeRow], rows),
        "cautions": study.caution(cautions),
    }


def expected_cost_s(scenario: Scenario, numbers: Sequence[Number], cases: int) -> float:
    """Estimate the processor time of one phase's margins, at about 25 values for each number."""
    return sum(
        25 * cases * (lane_s if number.phase == scenario.name else case_s)(scenario) for number in numbers
    )


def find_margins(
    study: Study,
    table: GainTable,
    moved: Mapping[Scenario, Sequence[Number]],
    cases: int,
    changed: Callable[[str], Changed],
) -> list[Ranges | None]:
    """Return each phase's margins, or None for one that has no number to move."""
    searches: dict[Scenario, PhaseMargins] = {}
    for scenario, numbers in moved.items():
        if numbers:
            trial = Trial(scenario, Sample(study.seed, "campaign", 0, cases), table)
            prober = Prober(study, trial, changed(scenario.name))
            searches[scenario] = (prober, _explore(prober, numbers, THOROUGH, math.inf))
    safe = safe_values(list(searches.values()))
    return [_summary(searches[scenario], safe) if scenario in searches else None for scenario in moved]


def quick_margins(study: Study, scenario: Scenario, table: GainTable, spent_s: float, single: bool) -> Ranges:
    """Return coarse margins of the gains, for a fraction of the work that the phase has had.

    That work, `spent_s`, is estimated and not timed, so the result is repeatable. `single` is True if the search has
    shown that single precision is fine enough.
    """
    numbers = gains_of(scenario, table[scenario.name])
    affordable_s = _QUICK_WORK_FRACTION * spent_s
    sides = sum(len(number.sides) for number in numbers)
    value_s = (search_lane_s if single else lane_s)(scenario)  # for each case, like the next
    confirming_s = sides * lane_s(scenario) if single else 0.0  # the safe limits, in double precision
    wanted = affordable_s / (len(QUICK.ladder) * sides * value_s + confirming_s)
    cases = int(np.clip(wanted // WIDTH * WIDTH, _FEWEST_QUICK_CASES, _MOST_QUICK_CASES))
    most_values = (affordable_s / cases - confirming_s) / value_s
    # With one step alone, every value would be simulated again in double precision.
    single &= most_values >= 2 * sides
    trial = Trial(scenario, Sample(study.seed, "campaign", 0, cases), table, single=single)
    prober = Prober(study, trial)
    search = (prober, _explore(prober, numbers, QUICK, most_values))
    return _summary(search, safe_values([search]))

"""How far each number can move before a requirement breaks. Every value meets the campaign's first cases."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tuner.errors import InputError
from tuner.flight.law import Values
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.results.commands import command_line, words_to_fly
from tuner.results.files import digest
from tuner.review.edges import QUICK, THOROUGH, Effort, Grade, Probe, Side
from tuner.review.numbers import DOWN, UP, Number, gains_of
from tuner.simulation.badness import badness_by_case
from tuner.simulation.cost import case_s, lane_s, search_lane_s
from tuner.simulation.gains import GainSet, GainTable
from tuner.simulation.sampling import Sample, redraw_warnings
from tuner.study import Study, show
from tuner.tuning.search import searches_in_single
from tuner.tuning.tasks import Trial

LEAST_FACTOR = 1.5
_MOST_LANES = 4096  # in one task, which bounds its memory
_QUICK_CASES, _FEWEST_CASES, _QUICK_SHARE = 100, 24, 0.15
_ENDS = {DOWN: "low", UP: "high"}
Changed = Callable[[Mapping[str, Any]], tuple[Scenario, GainTable]]  # the phase and its gains, with overrides
Asked = tuple[Number, float]


def passes_task(trial: Trial, values: Values, keep: bool) -> np.ndarray:
    """(sets, limits): how many of the cases meet each."""
    limits = trial.scenario.limits
    batch = trial.kept_batch(limits) if keep else trial.batch(limits=limits)
    rows = {name: np.repeat(value, len(batch.cases), axis=0) for name, value in values.items()}
    badness, _ = badness_by_case(batch, rows, limits)
    return (badness < [limit.sign * limit.threshold for limit in limits]).sum(axis=1)


def _stacked(sets: Sequence[GainSet]) -> Values:
    return {name: np.array([values[name] for values in sets], float) for name in sets[0]}


@dataclass
class Prober:
    """Gains share one environment, and fly side by side. Any other number makes a mission of its own."""

    study: Study
    trial: Trial
    changed: Changed | None = None

    def _calls(self, trial: Trial, sets: Sequence[GainSet], keep: bool) -> list[tuple[Any, ...]]:
        count, pool = trial.sample.stop, self.study.pool
        size = WIDTH * math.ceil(min(count / pool.size, max(_MOST_LANES / len(sets), 1), 256) / WIDTH)
        return [(replace(trial, sample=piece), _stacked(sets), keep) for piece in trial.sample.pieces(size)]

    def _alone(self, number: Number, value: float) -> list[tuple[Any, ...]]:
        assert self.changed
        try:
            scenario, table = self.changed(number.settings(value))
            if redraw_warnings(scenario):  # then the cases would be other ones than were asked for
                raise InputError(f"--of {number.key}: its dispersion is mostly unphysical; narrow it")
        except InputError:
            if value == number.nominal:
                raise
            return []
        return self._calls(Trial(scenario, self.trial.sample, table), [table[scenario.name]], False)

    def _fly(self, asked: Sequence[Asked]) -> dict[str, np.ndarray]:
        trial, passed = self.trial, np.full((len(asked), len(self.trial.scenario.limits)), -1)
        own = [at for at, (number, _) in enumerate(asked) if number.phase == trial.scenario.name]
        jobs = [([at], self._alone(*pair)) for at, pair in enumerate(asked) if at not in own]
        if own:
            nominal = trial.earlier[trial.scenario.name]
            sets = [asked[at][0].gains(nominal, asked[at][1]) for at in own]
            alike = all(asked[at][1] == asked[at][0].nominal for at in own)
            jobs.append((own, self._calls(trial, sets[: 1 if alike else None], True)))
        answers = iter(self.study.pool.map(passes_task, [call for _, calls in jobs for call in calls]))
        for rows, calls in jobs:
            if calls:
                passed[rows] = np.sum([next(answers) for _ in calls], axis=0)
        return {"passed": passed}

    def probes(self, asked: Sequence[Asked]) -> list[Probe]:
        scenario, cases = self.trial.scenario, self.trial.sample.stop
        name = digest([[(number.key, value) for number, value in asked], cases, self.trial.single])
        parts = self.study.folder.parts / scenario.name / "margins"
        found = parts.remember(name, lambda: self._fly(asked))["passed"]
        return [
            Probe.of(value, passed, cases, scenario.limits) if passed[0] >= 0 else Probe(value, Grade.ILLEGAL)
            for (_, value), passed in zip(asked, found, strict=True)
        ]


def _explore(prober: Prober, numbers: Sequence[Number], effort: Effort, most_values: float) -> list[Side]:
    """All sides go out together, so that a search that is cut short has the nearest edges."""
    name, tried = prober.trial.scenario.name, 0
    sides = [
        Side(number, side, effort, {0.0: probe})
        for number, probe in zip(numbers, prober.probes([(n, n.nominal) for n in numbers]), strict=True)
        for side in (DOWN, UP)
    ]
    while wanted := [(s, place) for s in sides if s.side in s.number.sides for place in sorted(s.wanted())]:
        if tried and tried + len(wanted) > most_values:
            break
        show(name, f"{name}: margins, {tried} values flown, {len(wanted)} in flight")
        asked = [(s.number, s.number.at(s.side, place)) for s, place in wanted]
        for (side, place), probe in zip(wanted, prober.probes(asked), strict=True):
            side.probes[place] = probe
        tried += len(wanted)
    show(name, "")
    return sides


def _row(prober: Prober, pair: Sequence[Side], replays: bool) -> dict[str, Any]:
    number, study, trial = pair[0].number, prober.study, prober.trial
    row: dict[str, Any] = {"key": number.key, "nominal": number.nominal, "low": None, "high": None}
    row |= {"unit": number.unit, "label": number.label, "holds": pair[0].probes[0].grade < Grade.BREAK}
    row["phase"], (row["gain"], row["axis"]) = number.phase, number.parameter or (None, None)
    for side in pair:
        end, found = _ENDS[side.side], side.findings()
        row[end], limit, broken_at = found.pop("edge"), found.pop("requirement"), found["broken_at"]
        row |= {f"{end}_{name}": value for name, value in found.items()}
        row[f"{end}_breaks"] = None if limit is None else trial.scenario.limits[int(limit)].metric.name
        if replays and broken_at is not None:
            words = words_to_fly(study.mission, study.folder.path, more=number.settings(broken_at))
            words += ["--phase", trial.scenario.name, "--seed", str(study.seed)]
            row[f"{end}_replay"] = command_line(["montecarlo", *words, "--cases", trial.sample.stop])
    return row


def _cautions(scenario: Scenario, rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    if broken := [row for row in rows if not row["holds"]]:
        which = "" if len(broken) == len(rows) else f" of {', '.join(row['label'] for row in broken)}"
        yield (
            f"phase {scenario.name}: {broken[0]['high_breaks']} already breaks at the nominal value{which}, so"
            " there is no margin"
        )
    tight = [
        f"{row['label']} can {verb} by a factor of {factor:.2f} before {row[f'{end}_breaks']} breaks"
        for row in rows
        for end, verb in (("low", "fall"), ("high", "rise"))
        if row["holds"] and row["gain"] and row["nominal"] and row[end]
        if (factor := math.exp(abs(math.log(row[end] / row["nominal"])))) < LEAST_FACTOR * (1 - 1e-3)
    ]
    if tight:
        yield f"phase {scenario.name} has a margin under a factor of {LEAST_FACTOR}: {'; '.join(tight)}"


def _find(prober: Prober, numbers: Sequence[Number], effort: Effort, most_values: float) -> dict[str, Any]:
    study, scenario, quick = prober.study, prober.trial.scenario, effort is QUICK
    sides = _explore(prober, numbers, effort, most_values)
    rows = [_row(prober, sides[at : at + 2], not quick) for at in range(0, len(sides), 2)]
    table: dict[str, Any] = {}
    for name in (name for name in rows[0] if not name.endswith(("replay", "phase", "gain", "axis"))):
        is_text = name.endswith(("key", "unit", "label", "breaks", "holds", "at_its_end"))
        table[name] = [row[name] for row in rows] if is_text else np.array([row[name] for row in rows], float)
    study.folder.write_table(scenario.name, "margins", table)
    return {
        "quick": quick,
        "cases": prober.trial.sample.stop,
        "values": sum(len(side.probes) - 1 for side in sides),
        "rows": rows,
        "cautions": study.caution(list(_cautions(scenario, rows))),
    }


def expected_cost_s(scenario: Scenario, numbers: Sequence[Number], cases: int) -> float:
    return sum(
        25 * cases * (lane_s if number.phase == scenario.name else case_s)(scenario) for number in numbers
    )


def find_margins(
    study: Study,
    scenario: Scenario,
    table: GainTable,
    numbers: Sequence[Number],
    cases: int,
    changed: Changed,
) -> dict[str, Any]:
    trial = Trial(scenario, Sample(study.seed, "campaign", 0, cases), table)
    return _find(Prober(study, trial, changed), numbers, THOROUGH, math.inf)


def quick_margins(study: Study, scenario: Scenario, table: GainTable, spent_s: float) -> dict[str, Any]:
    """Of the gains, for a share of the work that the phase has had. That is estimated, so no result is timed."""
    numbers = gains_of(scenario, table[scenario.name])
    affordable = _QUICK_SHARE * spent_s / search_lane_s(scenario)
    sides = sum(len(number.sides) for number in numbers)
    cases = int(
        np.clip(affordable / (len(QUICK.ladder) * sides) // WIDTH * WIDTH, _FEWEST_CASES, _QUICK_CASES)
    )
    trial = Trial(
        scenario, Sample(study.seed, "campaign", 0, cases), table, single=searches_in_single(scenario)
    )
    return _find(Prober(study, trial), numbers, QUICK, affordable / cases)

"""Validates the points of a Pareto front, and writes them as a table."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.errors import RunError
from tuner.mission.scenario import Scenario
from tuner.model.metric import Limit
from tuner.results.folder import Folder
from tuner.results.schema import TradedMetric, Tradeoff
from tuner.simulation.cautions import case_cautions
from tuner.simulation.gains import GainSet, GainTable
from tuner.simulation.signed_metrics import MISSING
from tuner.study import Study, show
from tuner.tuning.constraints import LEVEL_WEIGHTS, ChanceConstraints, Level
from tuner.tuning.differential import undominated
from tuner.tuning.evaluator import Evaluator, ValidationResult, full_validation_cases
from tuner.tuning.front import search_front
from tuner.tuning.search import open_evaluator
from tuner.tuning.sensitivity import REPEATED_IN_DOUBLE, precision_matters
from tuner.tuning.space import Space

UNREACHED = "too few cases get to the hand-over for any gains to pass; lengthen the earlier phase"


def limit_on(scenario: Scenario, name: str) -> Limit:
    """Return the phase's requirement on a metric, or else a limit without a threshold that covers 95 % of the cases."""
    metric = scenario.known_metrics[name]
    side = "above" if metric.high_is_good else "below"
    free = Limit(metric, side, math.nan, 0.95, 0.95, scenario.preconditions(metric))
    return next((limit for limit in scenario.limits if limit.metric == metric), free)


class Front:
    """A Pareto front of the `traded` metrics, which is searched and validated when it is made.

    A point's signed metrics have a column for each of the phase's requirements, and then one for each other
    traded metric. `inserted` gains join the first population. A front that follows a search takes over its
    `excused` cases, and then also keeps the inserted gains as points.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        space: Space,
        traded: Sequence[Limit],
        inserted: Sequence[np.ndarray],
        excused: np.ndarray | None = None,
    ) -> None:
        self.evaluator = evaluator
        self.space = space
        self._traded = traded
        required = evaluator.scenario.limits
        limits = (*required, *(limit for limit in traded if limit not in required))
        self._columns = [limits.index(limit) for limit in traded]
        count = full_validation_cases(evaluator.scenario, required or limits)
        self.constraints = ChanceConstraints(limits, np.zeros((count, len(limits)), bool))
        if excused is not None:
            self.constraints.excused[:, : len(required)] = excused
        self.points: list[ValidationResult] = []
        gains, self.simulations = search_front(evaluator, space, traded, inserted)
        if excused is not None:
            gains = np.array([*gains, *inserted])
        self.add(np.unique(gains, axis=0))
        if not self.points:
            raise RunError(
                f"phases.{evaluator.scenario.name}.margins: no gains that the search tried keep these margins;"
                " start it from tuned ones with --gains, raise tuning.population, widen the bounds, or shorten"
                " control_period"
            )

    def add(self, gains: np.ndarray) -> None:
        """Validate these sets of gains, and add them as points."""
        name = self.evaluator.scenario.name
        count = self.constraints.case_count
        if len(gains):
            show(name, f"{name}: simulating {len(gains)} points of the trade-off on {count} cases")
            self.points += self.evaluator.validate(gains, self.constraints.limits, count)
            self.constraints.excused[:] |= self.points[0].unreached
            self.simulations += len(gains) * count
            show(name, "")

    def violations(self, point: ValidationResult) -> np.ndarray:
        """Return a point's violations of the phase's requirements, as (levels, requirements)."""
        return self.constraints.violations(point.signed_metrics)[:, : len(self.evaluator.scenario.limits)]

    @property
    def best(self) -> ValidationResult:
        """The point that a search would choose: by shortfall, and then by fitness."""
        return min(
            self.points,
            key=lambda p: (LEVEL_WEIGHTS @ np.linalg.norm(self.violations(p), axis=1), p.fitness_s),
        )

    def _met(self) -> np.ndarray:
        return np.array(
            [self.constraints.quantiles(point.signed_metrics)[Level.MET] for point in self.points]
        )

    def _thin(self, named: Sequence[ValidationResult] = ()) -> None:
        """Keep the points that are named, and those that no other beats, in order of the first metric."""
        traded = self._met()[:, self._columns]
        whole = (traded < MISSING).all(axis=1)
        kept = undominated(traded) & (whole | ~whole.any()) | [point in named for point in self.points]
        self.points = [self.points[at] for at in np.lexsort(traded.T[::-1]) if kept[at]]

    def is_misjudged(self) -> bool:
        """Return True if single precision has changed a traded metric at the end of the front where that is best."""
        met = self._met()
        for column in self._columns if self.evaluator.single else ():
            end = int(met[:, column].argmin())
            limit = self.constraints.limits[column]
            reached = replace(limit, threshold=limit.sign * met[end, column])
            if abs(reached.threshold) < MISSING and precision_matters(
                self.evaluator, self.points[end].gains, [reached]
            ):
                return True
        return False

    def cautions(self) -> list[str]:
        """Return the reasons why this front shows no trade, or cannot lead to a pass."""
        empty = (np.abs(self._met()[:, self._columns]) >= MISSING).all(axis=0)
        found = [
            f"no gains tried give {limit.label} a value in {100 * limit.probability:g} % of cases, so there is"
            " no front to show; lengthen the phase, or trade another metric"
            for limit in itertools.compress(self._traded, np.atleast_1d(empty))
        ]
        if len(self.points) == 1 and not found:
            found.append("one set of gains is best in all of these metrics, so there is no trade")
        allowed = min((1 - limit.probability for limit in self.evaluator.scenario.limits), default=1.0)
        if self.best.unreached.mean() > allowed:
            found.append(UNREACHED)
        return found

    def write(self, folder: Folder, named: Sequence[ValidationResult] = ()) -> Tradeoff:
        """Write tradeoff.parquet, and return its part of the summary. `named` points stay even if dominated."""
        scenario = self.evaluator.scenario
        if named or self.violations(self.best)[Level.MET].any():
            named = [self.best, *named]
        self._thin(named)
        best = self.best
        met = self._met()
        limits = self.constraints.limits
        values = self.space.values(np.array([point.gains for point in self.points]))
        searched = {gene.name for gene in self.space.genes}
        table: dict[str, Any] = {"point": np.arange(len(self.points))}
        for name, parameter in scenario.parameters.items():
            if parameter.is_gain or name in searched:
                table |= {
                    parameter.column(axis): column
                    for axis, column in enumerate(np.atleast_2d(values[name].T))
                }
        for at in (*self._columns, *range(len(limits))):
            table.setdefault(
                limits[at].metric.column,
                np.where(np.abs(met[:, at]) < MISSING, limits[at].sign * met[:, at], np.nan),
            )
        table.setdefault("fitness_s", [point.fitness_s for point in self.points])
        strict = self.constraints.strict
        required = len(scenario.limits)
        table["meets"] = [
            not strict.violations(point.signed_metrics)[Level.MET, :required].any() for point in self.points
        ]
        table["chosen"] = [point is best for point in self.points]
        folder.write_table(scenario.name, "tradeoff", table)
        metrics: list[TradedMetric] = [
            {
                "column": limit.metric.column,
                "side": limit.side,
                "threshold": limit.threshold,
                "probability": limit.probability,
            }
            for limit in self._traded
        ]
        shown = [
            "point",
            *(gene.column for gene in self.space.genes),
            *(limit.metric.column for limit in self._traded),
        ]
        return {
            "metrics": metrics,
            "cases": len(self.constraints.excused[::2]),  # the unperturbed ones
            "simulations": self.simulations,
            "chosen": self.points.index(best),
            "required": bool(scenario.limits),
            "points": [{name: table[name][row] for name in (*shown, "meets")} for row in table["point"]],
        }


def trade(
    study: Study, scenario: Scenario, table: GainTable, names: Sequence[str]
) -> tuple[GainSet, Tradeoff]:
    """Trade the named metrics. Return the gains of the point that a search would choose, and the summary."""
    evaluator = open_evaluator(study, scenario, table, "tradeoff")
    traded = [limit_on(scenario, name) for name in names]
    front = Front(evaluator, evaluator.space, traded, evaluator.space.given)
    if front.is_misjudged():
        study.caution([f"phase {scenario.name}: {REPEATED_IN_DOUBLE}"])
        evaluator = open_evaluator(study, scenario, table, "tradeoff-in-double", in_double=True)
        front = Front(evaluator, evaluator.space, traded, evaluator.space.given)
    summary = front.write(study.folder)
    study.caution([f"phase {scenario.name}: {text}" for text in front.cautions()])
    values = evaluator.space.one(front.best.gains)
    return values, summary | {"cautions": study.caution(case_cautions(scenario, evaluator.unseen(values)))}

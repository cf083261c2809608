"""Evaluates sets of gains on the validation cases, which all of a search's runs share."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tuner.errors import InputError, NoHandOver
from tuner.execution.pool import Pool
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.model.metric import Limit
from tuner.model.setup import Columns
from tuner.results.files import digest
from tuner.results.folder import Parts
from tuner.simulation.fitness import combine
from tuner.simulation.gains import GainSet, GainTable
from tuner.simulation.sampling import Sample
from tuner.simulation.signed_metrics import NOT_REACHED
from tuner.tuning.constraints import is_perturbed
from tuner.tuning.space import Space
from tuner.tuning.tasks import Trial, fitness_task, metrics_task, signed_metrics_task

_CASES_IF_ALL_ALIKE = 32  # Only the perturbed gains tell such cases apart.
_CASES_WORTH_A_TASK = 64  # Beside this many cases, a task's set-up is small.
_ENOUGH_TASKS = 8  # More would hardly shorten the wait for the last one.
_MOST_LANES_IN_A_TASK = 8192  # This bounds a task's memory.


def is_noisy(scenario: Scenario) -> bool:
    """Return True if any model draws noise, in this phase or in one that leads to it."""
    return any(list(component.noise(link)) for link in scenario.chain for component in link.components)


def cases_differ(scenario: Scenario) -> bool:
    """Return True if noise or dispersions make one case differ from another."""
    return is_noisy(scenario) or any(link.dispersions for link in scenario.chain)


def full_validation_cases(scenario: Scenario, limits: Sequence[Limit]) -> int:
    """Return enough cases to see a failure much rarer than the limits allow: by default 512, for 95 %."""
    rarest = min((1 - limit.probability for limit in limits), default=1.0)
    count = scenario.tuning.validation_cases * min(max(round(0.4 / rarest), 2), 64)
    return count if cases_differ(scenario) else min(count, _CASES_IF_ALL_ALIKE)


@dataclass(frozen=True, eq=False)
class ValidationResult:
    """How one set of gains did on some or all of the validation cases."""

    gains: np.ndarray
    signed_metrics: np.ndarray  # (cases, limits)
    fitness_s: float

    @property
    def unreached(self) -> np.ndarray:
        """The cases that an earlier phase never handed over, as (cases, limits)."""
        return self.signed_metrics == NOT_REACHED


@dataclass(frozen=True)
class Evaluator:
    """Simulates sets of gains for one phase on a pool, and saves each result so that a search can resume."""

    seed: int
    pool: Pool
    scenario: Scenario
    space: Space
    earlier: GainTable  # the gains of the phases that lead to this one
    parts: Parts
    single: bool = False  # the search's precision, in which it compares fitness
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # See `Trial`.
    _known_fitness: dict[str, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def case_count(self) -> int:
        """The number of cases on which fitness is compared. They are the first of a full validation."""
        return self.scenario.tuning.validation_cases if cases_differ(self.scenario) else 1

    def _trials(self, purpose: str, cases: Sequence[int], sets: int = 1, **variation: Any) -> list[Trial]:
        """Split the cases into tasks. Smaller tasks leave less waiting for the last."""
        tasks = max(2 * self.pool.size, min(len(cases) // _CASES_WORTH_A_TASK, _ENOUGH_TASKS))
        size = WIDTH * math.ceil(min(len(cases) / tasks, _MOST_LANES_IN_A_TASK / sets) / WIDTH)
        whole = Trial(self.scenario, Sample(self.seed, purpose), self.earlier, token=self.token, **variation)
        return [
            replace(whole, sample=whole.sample.only(cases[at : at + size]))
            for at in range(0, len(cases), size)
        ]

    def _no_hand_over(self) -> InputError:
        return NoHandOver(
            f"phases.{self.scenario.name}.start: no validation case gets to the hand-over; lengthen the"
            " earlier phase, or mend its gains"
        )

    def fitness_by_case(
        self, gains: np.ndarray, most_cases: int | None = None, **variation: Any
    ) -> np.ndarray:
        """Return the fitness as (sets, cases). `variation` sets the `refinement` or `single` of a `Trial`."""
        variation = {"single": self.single} | variation
        count = min(self.case_count, most_cases or self.case_count)
        names = [digest([row, count, variation]) for row in gains]
        unknown = {
            name: row for name, row in zip(names, gains, strict=True) if name not in self._known_fitness
        }

        def compute() -> dict[str, np.ndarray]:
            trials = self._trials("validation", range(count), len(unknown), **variation)
            values = self.space.values(np.array(list(unknown.values())))
            pieces = self.pool.map(fitness_task, [(trial, values) for trial in trials])
            return {"fitness": np.concatenate(pieces, axis=1)}

        if unknown:
            rows = self.parts.remember(f"validation-{digest(list(unknown))}", compute)["fitness"]
            self._known_fitness.update(zip(unknown, rows, strict=True))
        found = np.array([self._known_fitness[name] for name in names])
        if not found.size:
            raise self._no_hand_over()
        return found

    def fitness_s(self, gains: np.ndarray, most_cases: int | None = None, **variation: Any) -> np.ndarray:
        """Return each set's fitness, combined over the cases."""
        return combine(self.fitness_by_case(gains, most_cases, **variation), self.scenario.tuning.worst_share)

    def signed_metrics(
        self,
        gains: np.ndarray,
        limits: Sequence[Limit],
        cases: Sequence[int],
        perturb: bool = True,
        single: bool = False,
    ) -> np.ndarray:
        """Return (sets, cases, limits + 1): the signed metric for each limit, and then the fitness."""

        def compute() -> dict[str, np.ndarray]:
            trials = self._trials("validation", cases, len(gains), single=single)
            calls = [(trial, limits, self.space, gains, perturb) for trial in trials]
            return {"signed_metrics": np.concatenate(self.pool.map(signed_metrics_task, calls), axis=1)}

        asked = [gains, [(limit.metric.name, limit.side) for limit in limits], list(cases), perturb, single]
        return self.parts.remember(f"signed-{digest(asked)}", compute)["signed_metrics"]

    def validate(
        self, gains: np.ndarray, limits: Sequence[Limit], count: int, single: bool = False
    ) -> list[ValidationResult]:
        """Return each set's result on the first `count` cases. Its fitness is that of the unperturbed cases."""
        found = self.signed_metrics(gains, limits, range(count), single=single)
        unperturbed = ~is_perturbed(np.arange(count)) & (found[0, :, 0] != NOT_REACHED)
        if not unperturbed.any():
            raise self._no_hand_over()
        fitness_s = combine(found[:, unperturbed, -1], self.scenario.tuning.worst_share)
        return list(map(ValidationResult, gains, found[..., :-1], fitness_s.tolist()))

    def unseen(self, values: GainSet) -> Columns:
        """Return the metrics on cases that took no part in choosing the winner."""

        def compute() -> Columns:
            trials = self._trials("unseen", range(self.case_count))
            pieces = self.pool.map(metrics_task, [(trial, values) for trial in trials])
            return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

        return self.parts.remember(f"unseen-{digest(values)}", compute)

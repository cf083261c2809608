"""Scores sets of gains on cases that no run was tuned on."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.errors import InputError
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.results.files import digest
from tuner.results.folder import Parts
from tuner.simulation.fitness import combine
from tuner.simulation.gains import GainSet, GainTable
from tuner.simulation.outcome import Columns
from tuner.simulation.sampling import Sample
from tuner.study import Study
from tuner.tuning.objective import INFEASIBLE_S, margin_shortfall
from tuner.tuning.space import Space
from tuner.tuning.tasks import Trial, by_case_task, metrics_task


def cases_differ(scenario: Scenario) -> bool:
    noises = (
        "knowledge.attitude_noise",
        "knowledge.rate_noise",
        "knowledge.attitude_drift",
        "knowledge.rate_drift",
        "magnetometer.noise",
        "magnetorquers.noise",
        "spacecraft.residual_wander",
    )
    return any(link.dispersions or link.has(*noises) for link in scenario.chain)


class Judge:
    def __init__(
        self, study: Study, scenario: Scenario, space: Space, earlier: GainTable, parts: Parts
    ) -> None:
        self._study, self._scenario, self._space, self._earlier, self._parts = (
            study,
            scenario,
            space,
            earlier,
            parts,
        )
        self.case_count = scenario.tuning.validation_cases if cases_differ(scenario) else 1

    def _trials(self, purpose: str, count: int, **variation: Any) -> list[Trial]:
        size = WIDTH * math.ceil(count / WIDTH / (2 * self._study.pool.size))
        whole = Sample(self._study.seed, purpose)
        return [
            Trial(
                self._scenario,
                replace(whole, start=start, stop=min(start + size, count)),
                self._earlier,
                **variation,
            )
            for start in range(0, count, size)
        ]

    def by_case(self, places: np.ndarray, most_cases: int | None = None, **variation: Any) -> np.ndarray:
        """(individuals, validation cases). `variation` sets a trial's step or precision."""
        numbers, count = self._space.numbers(places), min(self.case_count, most_cases or self.case_count)

        def compute() -> dict[str, np.ndarray]:
            calls = [
                (trial, self._space.values(numbers))
                for trial in self._trials("validation", count, **variation)
            ]
            return {"fitness": np.concatenate(self._study.pool.map(by_case_task, calls), axis=1)}

        found = self._parts.remember(f"validation-{digest([numbers, count, variation])}", compute)["fitness"]
        if not found.size:
            raise InputError(
                f"phases.{self._scenario.name}.start: no validation case gets to the hand-over; lengthen the"
                " earlier phase, or mend its gains"
            )
        return found

    def fitness_s(self, places: np.ndarray, most_cases: int | None = None) -> np.ndarray:
        return combine(self.by_case(places, most_cases=most_cases), self._scenario.tuning.worst_share)

    def ranking_s(self, places: np.ndarray) -> np.ndarray:
        """The fitness, but with gains that lack the required margins last."""
        shortfall = margin_shortfall(self._scenario, self._space.values(self._space.numbers(places)))
        return np.where(shortfall > 0, INFEASIBLE_S * (1 + shortfall), self.fitness_s(places))

    def unseen(self, values: GainSet) -> Columns:
        """Metrics on cases that took no part in choosing the winner either."""

        def compute() -> Columns:
            pieces = self._study.pool.map(
                metrics_task, [(trial, values) for trial in self._trials("unseen", self.case_count)]
            )
            return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}

        return self._parts.remember(f"unseen-{digest(values)}", compute)

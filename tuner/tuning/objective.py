"""The fitness of a generation: from memory where it is known, and from the pool where it is not."""

import heapq
import math
import time
from collections.abc import Callable

import numpy as np

from tuner.execution.pool import Pool
from tuner.kernel.simd import WIDTH
from tuner.laws import margins
from tuner.laws.law import Values
from tuner.mission.scenario import Scenario
from tuner.results.folder import Parts
from tuner.simulation.cost import search_lane_s
from tuner.tuning.space import Space
from tuner.tuning.tasks import Trial, race_task

INFEASIBLE_S = 1e15  # beyond any run's penalty
_SHORTEST_TASK_S = 0.05  # several times what a task costs to send
_SAVE_EVERY_S = 1.0


def margin_shortfall(scenario: Scenario, values: Values) -> np.ndarray:
    """Zero where the phase's stated margins hold."""
    wanted = scenario.phase.margins
    if wanted is None or scenario.law.margins is None:
        return np.zeros(len(next(iter(values.values()))))
    return margins.shortfall(
        scenario.law.margins(values, scenario.design), wanted.phase, wanted.gain, wanted.separation
    )


class RunObjective:
    """No set of gains is simulated twice.

    Every value is saved. A run is resumed by starting it again from its seed: the optimiser then asks
    for the same individuals, and gets the saved answers until it reaches new ground.
    """

    def __init__(
        self, trial: Trial, space: Space, pool: Pool, parts: Parts, name: str, rivals: Callable[[], int]
    ) -> None:
        self._trial, self._space, self._pool, self._parts, self._name, self._rivals = (
            trial,
            space,
            pool,
            parts,
            name,
            rivals,
        )
        self._cases = trial.sample.stop - trial.sample.start
        self._individual_s = search_lane_s(trial.scenario) * self._cases
        self._known: dict[bytes, float] = {}
        self._elite: list[float] = []
        saved = parts.load(name) or {"numbers": np.empty((0, 1)), "fitness": np.empty(0)}
        self._saved = dict(
            zip((row.tobytes() for row in saved["numbers"]), saved["fitness"].tolist(), strict=True)
        )
        self._saved_at, self._unsaved = time.monotonic(), False
        self.simulations = 0

    def save(self) -> None:
        if self._unsaved:
            numbers = np.frombuffer(b"".join(self._saved), dtype=float).reshape(len(self._saved), -1)
            self._parts.save(
                self._name, {"numbers": numbers, "fitness": np.array(list(self._saved.values()))}
            )
        self._saved_at, self._unsaved = time.monotonic(), False

    def _simulate(self, numbers: np.ndarray) -> np.ndarray:
        tuning = self._trial.scenario.tuning
        cutoff_s = self._elite[-1] if tuning.drop_hopeless and len(self._elite) == tuning.elites else math.inf
        # Twice as many pieces as workers keeps them busy while this run breeds its next generation.
        wanted = math.ceil(2 * self._pool.size / self._rivals()) if self._pool.size > 1 else 1
        blocks = math.ceil(len(numbers) * min(self._cases, WIDTH) / WIDTH)
        pieces = max(min(wanted, blocks, int(len(numbers) * self._individual_s / _SHORTEST_TASK_S)), 1)
        calls = [
            (self._trial, self._space.values(piece), cutoff_s) for piece in np.array_split(numbers, pieces)
        ]
        return np.concatenate(self._pool.map(race_task, calls))

    def __call__(self, places: np.ndarray) -> np.ndarray:
        numbers = self._space.numbers(places)
        names = [row.tobytes() for row in numbers]
        fresh = {name: row for name, row in zip(names, numbers, strict=True) if name not in self._known}
        if unsaved := {name: row for name, row in fresh.items() if name not in self._saved}:
            rows = np.array(list(unsaved.values()))
            shortfall = margin_shortfall(self._trial.scenario, self._space.values(rows))
            fitness = INFEASIBLE_S * (1 + shortfall)
            if (shortfall == 0).any():
                fitness[shortfall == 0] = self._simulate(rows[shortfall == 0])
            self._saved.update(zip(unsaved, fitness.tolist(), strict=True))
            self._unsaved = True
            if time.monotonic() - self._saved_at > _SAVE_EVERY_S:
                self.save()
        found = {name: self._saved[name] for name in fresh}
        self._known |= found
        self.simulations += self._cases * sum(value < INFEASIBLE_S for value in found.values())
        self._elite = heapq.nsmallest(self._trial.scenario.tuning.elites, [*self._elite, *found.values()])
        return np.array([self._known[name] for name in names])

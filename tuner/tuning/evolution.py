"""One run of an optimiser over the unit cube, with the same stopping rule for every algorithm."""

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tuner.mission.schema.plan import Tuning
from tuner.tuning.differential import Differential, DifferentialFront, Objective
from tuner.tuning.on_pygmo import OnPygmo, front_algorithm, single_algorithm

DIFFERENTIAL = "differential-evolution"
_IMPORTING = threading.Lock()  # a thread that waits on another's failing import is handed the broken module


def algorithm_in_use(tuning: Tuning) -> str:
    try:
        with _IMPORTING:
            import pygmo  # noqa: F401
    except ImportError:
        return DIFFERENTIAL
    return tuning.algorithm


def stand_in_warnings(tunings: Iterable[Tuning]) -> list[str]:
    return [
        "pygmo is not installed, so SciPy's differential evolution searches in its place; to get it, run"
        " `conda install -c conda-forge pygmo`"
    ] * any(algorithm_in_use(tuning) != tuning.algorithm for tuning in tunings)


class _Watched:
    """An objective that keeps its best, and the fault that an optimiser would turn into another kind."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self.best, self.best_fitness = objective, np.empty(0), math.inf
        self._fault: BaseException | None = None

    def __call__(self, places: np.ndarray) -> np.ndarray:
        try:
            scores = self._objective(places)
        except BaseException as fault:
            self._fault = fault
            raise
        if scores.ndim == 1 and (scores.min() < self.best_fitness or not self.best.size):
            self.best, self.best_fitness = places[scores.argmin()].copy(), float(scores.min())
        return scores

    def breed(self, optimiser: Differential | OnPygmo) -> None:
        try:
            optimiser.breed()
        except Exception as fault:
            raise self._fault or fault from None


def _first_places(
    size: int, genes: int, random: np.random.Generator, inserted: Sequence[np.ndarray]
) -> np.ndarray:
    first = random.random((size, genes))
    first[: len(inserted)] = np.reshape(inserted, (-1, genes))
    return np.clip(first, 0, 1)


@dataclass(frozen=True)
class Generation:
    number: int
    best: np.ndarray
    best_fitness: float
    stalled: int
    stop: str | None  # why this is the last
    optimiser: Differential | OnPygmo

    def ranked(self) -> np.ndarray:
        """The individuals, best first, until the next generation is bred."""
        return self.optimiser.places[np.argsort(self.optimiser.scores.ravel(), kind="stable")]


def evolve(
    objective: Objective,
    genes: int,
    tuning: Tuning,
    seed: int,
    inserted: Sequence[np.ndarray] = (),
    algorithm: Any = None,
    start: tuple[int, int] = (0, 0),
) -> Iterator[Generation]:
    """The first population is uniform, but for the inserted individuals. `start` is its number and its stall."""
    random, watched = np.random.default_rng(seed), _Watched(objective)
    first = _first_places(tuning.population, genes, random, inserted)
    optimiser = (
        Differential(watched, first, random)
        if algorithm_in_use(tuning) == DIFFERENTIAL
        else OnPygmo(watched, first, algorithm or single_algorithm(tuning, int(random.integers(2**32))), seed)
    )
    to_beat, stalled = watched.best_fitness, start[1]
    for number in range(start[0], tuning.max_generations + 1):
        if number > start[0]:
            watched.breed(optimiser)
            stalled += 1
            # Against the last real step, so that many small steps add up to one.
            if watched.best_fitness < to_beat - tuning.stall_tolerance * abs(to_beat):
                to_beat, stalled = watched.best_fitness, 0
        stop = "max_generations" if number == tuning.max_generations else None
        stop = "stalled" if stalled >= tuning.stall_generations else stop
        yield Generation(number, watched.best, watched.best_fitness, stalled, stop, optimiser)
        if stop:
            return


@dataclass(frozen=True)
class FrontGeneration:
    number: int
    places: np.ndarray
    scores: np.ndarray  # (individuals, objectives)
    stalled: int


def evolve_front(
    objective: Objective, genes: int, size: int, tuning: Tuning, seed: int, inserted: Sequence[np.ndarray]
) -> Iterator[FrontGeneration]:
    """NSGA-II, on logarithms. Progress is a few points that no earlier one comes near in every objective."""
    random, watched = np.random.default_rng(seed), _Watched(objective)
    first = _first_places(size, genes, random, inserted)
    optimiser = (
        DifferentialFront(watched, first, random)
        if algorithm_in_use(tuning) == DIFFERENTIAL
        else OnPygmo(watched, first, front_algorithm(genes, int(random.integers(2**32))), seed)
    )
    seen, stalled = optimiser.scores, 0
    for number in range(min(tuning.max_generations, 2 * tuning.stall_generations) + 1):
        if number:
            watched.breed(optimiser)
            scores = optimiser.scores
            near = seen[:, None] <= scores + 2 * tuning.stall_tolerance
            fresh = scores[~near.all(axis=2).any(axis=0)]
            seen, stalled = np.concatenate([seen, fresh]), 0 if len(fresh) > size // 24 else stalled + 1
        yield FrontGeneration(number, optimiser.places, optimiser.scores, stalled)
        if stalled >= max(tuning.stall_generations // 5, 3):
            return

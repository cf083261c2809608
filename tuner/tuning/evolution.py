"""One run of an optimiser over the unit cube, with the same stopping rule for every algorithm."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from tuner.errors import RunError
from tuner.mission.plan import Tuning
from tuner.tuning.genetic import Genetic, RandomSearch

Objective = Callable[[np.ndarray], np.ndarray]  # (individuals, genes) to (individuals,)


def require_pygmo() -> None:
    if find_spec("pygmo") is None:
        raise RunError(
            "tuning needs pygmo, which pip can install on Linux only; get it with `conda install -c"
            " conda-forge pygmo`, or make the environment in cluster/environment.yml. Every other command"
            " works without it"
        )


@dataclass(frozen=True)
class Generation:
    number: int
    best: np.ndarray
    best_fitness: float
    stalled: int
    stop: str | None  # why this is the last


class _Problem:
    """pygmo copies its problem on every call; this one stays itself, and so sees every evaluation."""

    def __init__(self, objective: Objective, genes: int) -> None:
        self._objective, self._genes = objective, genes
        self.best, self.best_fitness = np.zeros(genes), math.inf
        self.fault: BaseException | None = None

    def __deepcopy__(self, memo: Any) -> "_Problem":
        return self

    def get_bounds(self) -> tuple[list[float], list[float]]:
        return [0.0] * self._genes, [1.0] * self._genes

    def batch_fitness(self, flat: np.ndarray) -> np.ndarray:
        individuals = np.clip(np.reshape(flat, (-1, self._genes)), 0, 1)
        try:
            fitness = self._objective(individuals)
        except BaseException as fault:
            self.fault = fault  # pygmo would turn it into another kind
            raise
        if fitness.min() < self.best_fitness:
            self.best, self.best_fitness = individuals[fitness.argmin()], float(fitness.min())
        return fitness

    fitness = batch_fitness


def make_algorithm(tuning: Tuning, seed: int) -> Any:
    import pygmo

    if tuning.algorithm in ("genetic", "random"):
        return (Genetic if tuning.algorithm == "genetic" else RandomSearch)(tuning.elites, seed)
    if tuning.algorithm == "cma-es":
        algorithm = pygmo.cmaes(gen=1, sigma0=0.25, ftol=0, xtol=0, memory=True, force_bounds=True, seed=seed)
    else:
        algorithm = pygmo.pso_gen(gen=1, memory=True, seed=seed)
    algorithm.set_bfe(pygmo.bfe(pygmo.member_bfe()))
    return algorithm


def evolve(
    objective: Objective,
    genes: int,
    tuning: Tuning,
    seed: int,
    inserted: Sequence[np.ndarray] = (),
    algorithm: Any = None,
) -> Iterator[Generation]:
    """Generation 0 is the first population: uniform, but for the inserted individuals."""
    import pygmo

    random, problem = np.random.default_rng(seed), _Problem(objective, genes)
    first = random.random((tuning.population, genes))
    first[: len(inserted)] = np.reshape(inserted, (-1, genes))
    population = pygmo.population(pygmo.problem(problem), seed=seed)
    for individual, fitness in zip(first, problem.batch_fitness(first), strict=True):
        population.push_back(individual, [fitness])
    optimiser = pygmo.algorithm(algorithm or make_algorithm(tuning, int(random.integers(2**32))))
    to_beat, stalled = problem.best_fitness, 0
    for number in range(tuning.max_generations + 1):
        if number:
            try:
                population = optimiser.evolve(population)
            except Exception as fault:
                raise problem.fault or fault from None
            stalled += 1
            # Against the last real step, so that many small steps add up to one.
            if problem.best_fitness < to_beat - tuning.stall_tolerance * abs(to_beat):
                to_beat, stalled = problem.best_fitness, 0
        stop = (
            "stalled"
            if stalled >= tuning.stall_generations
            else "max_generations"
            if number == tuning.max_generations
            else None
        )
        yield Generation(number, problem.best, problem.best_fitness, stalled, stop)
        if stop:
            return

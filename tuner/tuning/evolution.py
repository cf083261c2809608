"""One run of an optimiser over the unit cube, with the same stopping rule for every algorithm."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from tuner.errors import RunError
from tuner.mission.schema.plan import Tuning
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
    population: Any

    def ranked(self) -> np.ndarray:
        """The individuals, best first."""
        return self.population.get_x()[np.argsort(self.population.get_f()[:, 0], kind="stable")]


class _Problem:
    """pygmo copies its problem on every call; this one stays itself, and so sees every evaluation."""

    def __init__(self, objective: Objective, genes: int, objectives: int = 1) -> None:
        self._objective, self._genes, self._objectives = objective, genes, objectives
        self.best, self.best_fitness = np.zeros(genes), math.inf
        self.fault: BaseException | None = None

    def __deepcopy__(self, memo: Any) -> "_Problem":
        return self

    def get_bounds(self) -> tuple[list[float], list[float]]:
        return [0.0] * self._genes, [1.0] * self._genes

    def get_nobj(self) -> int:
        return self._objectives

    def batch_fitness(self, flat: np.ndarray) -> np.ndarray:
        individuals = np.clip(np.reshape(flat, (-1, self._genes)), 0, 1)
        try:
            fitness = self._objective(individuals)
        except BaseException as fault:
            self.fault = fault  # pygmo would turn it into another kind
            raise
        if self._objectives == 1 and fitness.min() < self.best_fitness:
            self.best, self.best_fitness = individuals[fitness.argmin()], float(fitness.min())
        return fitness.ravel()

    fitness = batch_fitness

    def populate(
        self, size: int, random: np.random.Generator, inserted: Sequence[np.ndarray], seed: int
    ) -> Any:
        import pygmo

        first = random.random((size, self._genes))
        first[: len(inserted)] = np.reshape(inserted, (-1, self._genes))
        population = pygmo.population(pygmo.problem(self), seed=seed)
        for individual, fitness in zip(first, self.batch_fitness(first).reshape(size, -1), strict=True):
            population.push_back(individual, fitness)
        return population

    def breed(self, optimiser: Any, population: Any) -> Any:
        try:
            return optimiser.evolve(population)
        except Exception as fault:
            raise self.fault or fault from None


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
    start: tuple[int, int] = (0, 0),
) -> Iterator[Generation]:
    """The first population is uniform, but for the inserted individuals. `start` is its number and its stall."""
    import pygmo

    random, problem = np.random.default_rng(seed), _Problem(objective, genes)
    population = problem.populate(tuning.population, random, inserted, seed)
    optimiser = pygmo.algorithm(algorithm or make_algorithm(tuning, int(random.integers(2**32))))
    to_beat, stalled = problem.best_fitness, start[1]
    for number in range(start[0], tuning.max_generations + 1):
        if number > start[0]:
            population = problem.breed(optimiser, population)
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
        yield Generation(number, problem.best, problem.best_fitness, stalled, stop, population)
        if stop:
            return


@dataclass(frozen=True)
class FrontGeneration:
    number: int
    places: np.ndarray
    scores: np.ndarray  # (individuals, objectives)
    stalled: int


def evolve_front(
    objective: Objective,
    genes: int,
    objectives: int,
    size: int,
    tuning: Tuning,
    seed: int,
    inserted: Sequence[np.ndarray],
) -> Iterator[FrontGeneration]:
    """NSGA-II, on logarithms. Progress is a few points that no earlier one comes near in every objective."""
    import pygmo

    random, problem = np.random.default_rng(seed), _Problem(objective, genes, objectives)
    population = problem.populate(size, random, inserted, seed)
    nsga = pygmo.nsga2(gen=1, eta_c=2, m=min(1 / genes, 0.5), eta_m=20, seed=int(random.integers(2**32)))
    nsga.set_bfe(pygmo.bfe(pygmo.member_bfe()))
    optimiser, seen, stalled = pygmo.algorithm(nsga), population.get_f(), 0
    for number in range(min(tuning.max_generations, 2 * tuning.stall_generations) + 1):
        if number:
            population = problem.breed(optimiser, population)
            scores = population.get_f()
            near = seen[:, None] <= scores + 2 * tuning.stall_tolerance
            fresh = scores[~near.all(axis=2).any(axis=0)]
            seen, stalled = np.concatenate([seen, fresh]), 0 if len(fresh) > size // 24 else stalled + 1
        yield FrontGeneration(number, np.clip(population.get_x(), 0, 1), population.get_f(), stalled)
        if stalled >= max(tuning.stall_generations // 5, 3):
            return

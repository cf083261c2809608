"""SciPy's differential evolution, a generation at a time. It stands in wherever pygmo cannot be installed."""

from collections.abc import Callable

import numpy as np

Objective = Callable[
    [np.ndarray], np.ndarray
]  # (individuals, genes) to (individuals,), or to several scores each


def undominated(badness: np.ndarray) -> np.ndarray:
    """Whether no other row is as good in every column. Of equal rows the first counts."""
    as_good = (badness[:, None] <= badness[None]).all(axis=2)
    return ~(as_good & (~as_good.T | np.tri(len(badness), k=-1, dtype=bool).T)).any(axis=0)


def _generation(
    places: np.ndarray, scores: np.ndarray, objective: Objective, strategy: str, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.optimize import differential_evolution

    known = [scores]  # SciPy first asks for the population that it is given

    def energies(columns: np.ndarray) -> np.ndarray:
        return known.pop() if known else objective(np.clip(columns.T, 0, 1))

    with np.errstate(over="ignore"):
        found = differential_evolution(
            energies,
            [(0, 1)] * places.shape[1],
            strategy=strategy,
            maxiter=1,
            init=places,
            tol=0,
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=random,
        )
    return found.population, found.population_energies


class Differential:
    """For one score."""

    def __init__(self, objective: Objective, places: np.ndarray, random: np.random.Generator) -> None:
        self._objective, self._random = objective, random
        self.places, self.scores = places, objective(places)

    def breed(self) -> None:
        self.places, self.scores = _generation(
            self.places, self.scores, self._objective, "best1bin", self._random
        )


def _ranks(scores: np.ndarray) -> np.ndarray:
    """As NSGA-II has them: by front, and within a front the loneliest first."""
    front, crowding = np.full(len(scores), np.inf), np.zeros(len(scores))
    while (left := np.flatnonzero(np.isinf(front))).size:
        rows = left[undominated(scores[left])]
        front[rows] = len(scores) - left.size
        for column in scores[rows].T:
            order = np.argsort(column, kind="stable")
            gaps = np.concatenate([[np.inf], column[order][2:] - column[order][:-2], [np.inf]])[: len(rows)]
            crowding[rows[order]] += gaps / (np.ptp(column) or 1)
    return np.argsort(np.lexsort((-crowding, front)))


class DifferentialFront(Differential):
    """For several scores. SciPy breeds, and parents and children then compete as one (Robic and Filipic, 2005)."""

    def breed(self) -> None:
        places, scores = [self.places], [self.scores]

        def noted(children: np.ndarray) -> np.ndarray:
            places.append(children)
            scores.append(self._objective(children))
            return np.zeros(len(children))

        _generation(self.places, _ranks(self.scores).astype(float), noted, "rand1bin", self._random)
        kept = _ranks(np.concatenate(scores)) < len(self.places)
        self.places, self.scores = np.concatenate(places)[kept], np.concatenate(scores)[kept]

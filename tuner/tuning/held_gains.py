"""Finds the gains that cannot matter, so that they get plain values and not whatever a search leaves in them."""

import itertools

import numpy as np

from tuner.tuning.evaluator import Evaluator
from tuner.tuning.space import Space

_BASE_SETS = 4  # A gain may matter only for some values of the others, so several are tried.


def _changes_nothing(
    evaluator: Evaluator, bases: np.ndarray, groups: list[list[int]], cases: int
) -> np.ndarray:
    """Return, for each group of genes, True if neither bound nor the plain values change any digit."""
    genes = evaluator.space.genes
    tried = [bases]
    for group in groups:
        for values in np.transpose([(genes[at].low, genes[at].high, genes[at].plain) for at in group]):
            moved = bases.copy()
            moved[:, group] = values
            tried.append(moved)
    found = evaluator.signed_metrics(
        np.concatenate(tried), evaluator.scenario.limits, range(cases), perturb=False, single=evaluator.single
    )
    found = found.reshape(len(tried), -1)
    return (found[1:] == found[0]).reshape(len(groups), -1).all(axis=1)


def hold_gains_without_effect(evaluator: Evaluator) -> Space:
    """Return the evaluator's space without the gains that change nothing on the first validation cases."""
    space = evaluator.space
    if len(space) < 2:
        return space
    bases = space.gains_at(np.random.default_rng(0).uniform(0.15, 0.85, (_BASE_SETS, len(space))))

    def idle_alone(genes: list[int], sets: np.ndarray, cases: int) -> list[int]:
        unchanged = _changes_nothing(evaluator, sets, [[at] for at in genes], cases)
        return list(itertools.compress(genes, unchanged))

    def idle_together(genes: list[int]) -> bool:
        return bool(_changes_nothing(evaluator, bases, [genes], evaluator.case_count)[0])

    # One case is enough to clear nearly every gain that matters.
    idle = idle_alone(list(range(len(space))), bases[:1], 1)
    if idle and not idle_together(idle):
        idle = idle_alone(idle, bases, evaluator.case_count)
        if idle and not idle_together(idle):
            return space
    # If nothing matters, something else is wrong, and the search's own warnings say so.
    if not idle or len(idle) == len(space):
        return space
    return space.holding(space.genes[at] for at in idle)

"""Finds the gains that cannot matter, before a search spends anything on them."""

import numpy as np

from tuner.tuning.judge import Judge
from tuner.tuning.space import Space

_BASES = 4


def _changes_nothing(
    judge: Judge, bases: np.ndarray, groups: list[list[int]], cases: int, single: bool
) -> np.ndarray:
    """For each group of genes: whether moving them to either bound, or to their plain values, changes no digit."""
    genes, tried = judge.space.genes, [bases]
    for group in groups:
        for end in ("low", "high", "plain"):
            tried.append(bases.copy())
            tried[-1][:, group] = [getattr(genes[at], end) for at in group]
    found = judge.badness(
        np.concatenate(tried), judge.scenario.limits, range(cases), shake=False, single=single
    )
    found = found.reshape(len(tried), -1)
    return (found[1:] == found[0]).reshape(len(groups), -1).all(axis=1)


def without_idle_genes(judge: Judge, single: bool) -> Space:
    """One case clears nearly all of them. The rest must change nothing anywhere, on any validation case."""
    space = judge.space
    if len(space) < 2:
        return space
    bases = space.numbers(np.random.default_rng(0).uniform(0.15, 0.85, (_BASES, len(space))))
    idle = np.flatnonzero(
        _changes_nothing(judge, bases[:1], [[at] for at in range(len(space))], 1, single)
    ).tolist()
    if idle and not _changes_nothing(judge, bases, [idle], judge.case_count, single)[0]:
        idle = np.compress(
            _changes_nothing(judge, bases, [[at] for at in idle], judge.case_count, single), idle
        ).tolist()
        idle = idle if idle and _changes_nothing(judge, bases, [idle], judge.case_count, single)[0] else []
    # If nothing matters, something else is wrong, and the search's own warnings say so.
    return space.holding(space.genes[at] for at in idle) if 0 < len(idle) < len(space) else space

"""How often a limit is broken, by subset simulation (Au and Beck, 2001).

The worst of some random cases start Markov chains that may only visit cases as bad, and the worst of those start
the next. The chance is the product of the shares that went on.
"""

import math

import numpy as np

from tuner.review.corners import Archive

_KEPT, _LEVELS, _STEPS = 0.15, 5, 7
_ACCEPTED = 0.35  # the share of moves toward which their size is steered
_COUNTABLE = 8


def chance_to_break(
    archive: Archive, at: int, ordinary: np.ndarray, count: int, random: np.random.Generator
) -> tuple[float, bool]:
    """Among cases drawn as a campaign's are, and whether the chains got there. If not, it is rarer than this."""
    from scipy.special import ndtr, ndtri

    rows, chance, stride, stop = ordinary, 1.0, 0.6, len(archive) + count
    chains = max(count // (_LEVELS * _STEPS), 4)
    while (broken := archive.breaks(rows, at)).sum() < (
        _COUNTABLE if rows is ordinary else _KEPT * len(rows)
    ):
        if len(archive) + chains * _STEPS > stop:
            break
        level = np.quantile(archive.badness(rows, at), 1 - _KEPT, method="higher")
        beyond = rows[archive.badness(rows, at) >= level]
        chance *= len(beyond) / len(rows)
        walking, visited = np.resize(random.permutation(beyond), chains), []
        for _ in range(_STEPS):
            # This move leaves normal numbers normal, so the level alone decides whether it is taken.
            moved = math.sqrt(1 - stride**2) * ndtri(archive.shares[walking])
            moved += stride * random.standard_normal(moved.shape)
            tried = archive.fly(np.clip(ndtr(moved), 1e-12, 1 - 1e-12))
            taken = archive.badness(tried, at) >= level
            visited.append(walking := np.where(taken, tried, walking))
            stride = float(np.clip(stride * math.exp(taken.mean() - _ACCEPTED), 0.02, 1))
        rows = np.concatenate(visited)
    return (chance * float(broken.mean()), True) if broken.any() else (chance * _KEPT, False)

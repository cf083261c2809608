"""How much of an effect's ranks one input explains, and how likely that much is by luck."""

from typing import NamedTuple

import numpy as np

_LEVELS = 64
_TILTS = np.geomspace(0.002, 50, 160)


class Dependence(NamedTuple):
    explained: float  # share of the effect's variance
    chance: float  # of the better of `TESTS` tests
    rho: float  # Spearman's


TESTS = 2
NONE = Dependence(0.0, 1.0, 0.0)


def ranks(values: np.ndarray) -> np.ndarray:
    """Centred; ties share their mean rank."""
    _, group, sizes = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(sizes) - (sizes + len(values)) / 2)[group]


def _bins(cause: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of centred ranks: each case's bin, and the size of each."""
    places = ((cause / len(cause) + 0.5) * count).astype(int)
    sizes = np.bincount(places)
    return (np.cumsum(sizes > 0) - 1)[places], sizes[sizes > 0]


def _levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few values in place of many, and how many cases have each."""
    places = ((values - values.min()) * (_LEVELS / np.ptp(values))).astype(int)
    sizes = np.bincount(places)
    return np.bincount(places, values)[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0]


def _deviance(total: float, weights: np.ndarray, sizes: np.ndarray, effect: tuple[np.ndarray, ...]) -> float:
    """Twice Chernoff's exponent, for a weighted sum of effects drawn at random to reach `total`."""
    levels, counts = effect
    shares = counts / counts.sum()
    tilts = np.sign(total) * _TILTS / (np.abs(weights).max() * np.sqrt(shares @ levels**2))
    powers = tilts[:, None, None] * weights[:, None] * levels
    peak = powers.max(axis=-1)
    cumulants = (peak + np.log(np.exp(powers - peak[..., None]) @ shares)) @ sizes
    return max(2 * float((tilts * total - cumulants).max()), 0.0)


def dependence(cause: np.ndarray, effect: np.ndarray, doubt_below: float) -> Dependence:
    """Both are centred, and the cause is ranks.

    A line through the ranks finds trends, and the means over bins find an effect that is worst at both
    ends or in the middle. The F test takes a few failures among tied values for far too unlikely, so a
    chance below `doubt_below` is worked out again from the effect's own distribution.
    """
    from scipy.special import chdtrc, fdtrc

    count, total = len(effect), float(effect @ effect)
    if count < 10 or not total or not cause.any():
        return NONE
    rho = float(cause @ effect / np.sqrt((cause @ cause) * total))
    bins, sizes = _bins(cause, int(np.clip(count // 20, 3, 10)))
    sums, fits = np.bincount(bins, effect), []
    for by_line, explained, freedom in (
        (True, rho**2, 1),
        (False, float((sums**2 / sizes).sum()) / total, max(len(sizes) - 1, 1)),
    ):
        left = count - freedom - 1
        chance = float(fdtrc(freedom, left, explained * left / (freedom * max(1 - explained, 1e-15))))
        if chance < doubt_below:
            levels = _levels(effect)
            deviance = (
                _deviance(float(cause @ effect), *_levels(cause), levels)
                if by_line
                else sum(
                    _deviance(part, np.ones(1), size[None], levels)
                    for part, size in zip(sums, sizes, strict=True)
                )
            )
            chance = max(chance, float(chdtrc(freedom, deviance)))
        fits.append((1 - (1 - explained) * (count - 1) / left, chance))
    return Dependence(max(fit[0] for fit in fits), min(fit[1] for fit in fits), rho)


def without(cause: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """What is left of the effect, after a line through the cause's ranks and then the means over bins."""
    left = effect - effect.mean() - cause * (cause @ effect) / (cause @ cause)
    bins, sizes = _bins(cause, int(np.clip(len(cause) // 20, 3, 50)))
    return left - (np.bincount(bins, left) / sizes)[bins]

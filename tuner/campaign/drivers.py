"""Which drawn inputs most influence a metric."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tuner.component import Columns

_SIGNIFICANCE = 0.01  # for all the inputs together
_MOST = 5


def ranks(values: np.ndarray) -> np.ndarray:
    """Centred; ties share their mean rank."""
    _, group, sizes = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(sizes) - (sizes + len(values)) / 2)[group]


def _dependence(cause: np.ndarray, effect: np.ndarray) -> tuple[float, float, float]:
    """Share of the effect's variance explained, the chance of that much by luck, and Spearman's rho.

    A line through the ranks finds trends, and the means over bins find an effect that is worst at both
    ends or in the middle.
    """
    from scipy.special import fdtrc

    count, total = len(effect), float(effect @ effect)
    rho = float(cause @ effect / np.sqrt((cause @ cause) * total))
    _, bins, sizes = np.unique(
        ((cause / count + 0.5) * np.clip(count // 20, 3, 10)).astype(int),
        return_inverse=True,
        return_counts=True,
    )
    fits = []
    for explained, freedom in (
        (rho**2, 1),
        (float((np.bincount(bins, effect) ** 2 / sizes).sum()) / total, max(len(sizes) - 1, 1)),
    ):
        left = count - freedom - 1
        chance = float(fdtrc(freedom, left, explained * left / (freedom * max(1 - explained, 1e-15))))
        fits.append((1 - (1 - explained) * (count - 1) / left, chance))
    return max(fit[0] for fit in fits), min(fit[1] for fit in fits), rho


def candidates(inputs: Mapping[str, Columns]) -> dict[str, Columns]:
    """Each key's columns, and for a vector its length too."""
    found = {}
    for key, columns in inputs.items():
        found[key] = dict(columns)
        if len(columns) == 3 and all(values.dtype == float for values in columns.values()):
            length = np.linalg.norm(list(columns.values()), axis=0)
            if np.ptp(length) > 1e-9 * length.max():
                found[key][f"|{key}|"] = length
    return found


def strongest(inputs: Mapping[str, Columns], badness: np.ndarray) -> list[dict[str, Any]]:
    """Those that stand out from chance, strongest first."""
    effect, tried = ranks(badness), candidates(inputs)
    if len(effect) < 10 or not effect.any():
        return []
    tests, found = 2 * sum(map(len, tried.values())), list[dict[str, Any]]()
    for key, columns in tried.items():
        scored = [
            (*_dependence(cause, effect), column)
            for column, values in columns.items()
            if (cause := ranks(values)).any()
        ]
        explained, chance, rho, column = max(scored, default=(0.0, 1.0, 0.0, ""))
        if chance * tests < _SIGNIFICANCE and explained > 0.005:
            trend = (
                "not monotonic"
                if rho**2 < explained / 2
                else "worse when higher"
                if rho > 0
                else "worse when lower"
            )
            found.append(
                {
                    "key": key,
                    "column": column,
                    "explained": explained,
                    "rank_correlation": rho,
                    "trend": trend,
                    "columns": list(inputs[key]),
                }
            )
    return sorted(found, key=lambda driver: -driver["explained"])[:_MOST]

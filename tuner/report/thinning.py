"""Chooses the rows of a long history that a figure draws."""

import numpy as np

_BINS = 1200


def intervals(holds: np.ndarray) -> np.ndarray:
    """Return the first row of each run of True and the row after its last, as (runs, 2)."""
    return np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)


def extremes(values: np.ndarray) -> np.ndarray:
    """Return the rows that keep each bin's least and greatest value, so that thinning hides no peak.

    The rows at both sides of a gap of NaN are kept too, so that neither a gap nor a short stretch vanishes.
    """
    if len(values) <= 2 * _BINS:
        return np.arange(len(values))
    size = -(-len(values) // _BINS)
    padded = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    starts = size * np.arange(len(padded))
    lowest = np.where(np.isnan(padded), np.inf, padded).argmin(axis=1)
    highest = np.where(np.isnan(padded), -np.inf, padded).argmax(axis=1)
    gaps = intervals(np.isnan(values)).ravel()
    rows = np.concatenate([starts + lowest, starts + highest, gaps - 1, gaps, [0, len(values) - 1]])
    return np.unique(np.clip(rows, 0, len(values) - 1))

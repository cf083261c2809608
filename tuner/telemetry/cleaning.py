"""Finds the rows of a channel that are no measurements."""

import numpy as np

_LONGEST_STALE = 30  # rows; a longer run of zeros is taken for rest, unless no motion could give it


def _typical(values: np.ndarray, rows: int, percentile: float = 50) -> np.ndarray:
    from scipy.ndimage import percentile_filter

    return percentile_filter(values, percentile, size=rows, mode="mirror")


def _stale_runs(time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    zero, stale = ~values.any(axis=1), np.zeros(len(values), bool)
    if not zero.any() or (~zero).sum() < 4:
        return stale
    edges = np.flatnonzero(np.diff(zero, prepend=False, append=False))
    first, after = edges[::2], edges[1::2]
    inside = (first > 0) & (after < len(values))
    first, after = first[inside], after[inside]
    before_value, after_value = values[first - 1], values[after]
    steps = np.linalg.norm(np.diff(values[~zero], axis=0), axis=1)
    usual_step = _typical(steps, 11)[np.cumsum(~zero)[first - 1] - 1]
    # A reading of a few counts is not far from zero.
    count = np.diff(np.unique(np.abs(values))).min()
    near = np.minimum(np.linalg.norm(before_value, axis=1), np.linalg.norm(after_value, axis=1))
    if values.shape[1] == 1:  # a wheel that reverses passes through zero
        far = (before_value * after_value)[:, 0] > 0
        far &= near > 2 * usual_step
    else:
        far = np.ones(len(first), bool)
        far &= near > np.minimum(2 * usual_step, 20 * count)
    short = after - first <= _LONGEST_STALE
    far &= (near > 4 * count) | (near > 20 * usual_step)
    far &= short | (near > 10 * usual_step)
    for start, end in zip(first[far], after[far], strict=True):
        stale[start:end] = True
    return stale


def stale_zeros(channel: str, time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    if channel in ("field", "attitude"):  # neither is ever zero
        return ~values.any(axis=1)
    if channel == "rate":
        return _stale_runs(time_s, values)
    if channel == "wheel_speed":
        return np.any([_stale_runs(time_s, wheel[:, None]) for wheel in values.T], axis=0)
    return np.zeros(len(values), bool)


def spikes(time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rows that leave both neighbours the same way, by far more than the steps around them."""
    found = np.zeros(len(values), bool)
    if len(values) < 8:
        return found
    for axis in values.T:
        step = np.diff(axis)
        if step.any():
            usual = np.maximum(_typical(np.abs(step), 15, 65), np.abs(step[step != 0]).min())
            height = np.minimum(np.abs(step[:-1]), np.abs(step[1:]))
            found[1:-1] |= (step[:-1] * step[1:] < 0) & (height > 8 * usual[1:])
    return found

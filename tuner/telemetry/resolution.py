"""Estimates the size of one count of a sensor. A few counts are never a spike, or far from zero."""

import numpy as np

from tuner.inputs.chunks import spread, spread_steps

# The most that one count is taken to be, in SI. A command may have any size of step, so it has no entry.
COARSEST_RESOLUTION = {"rate": np.radians(0.1), "field": 1e-6, "attitude": 1e-3, "wheel_speed": 2.0}


def resolution(channel: str, values: np.ndarray) -> float:
    """Estimate a channel's resolution, as the smallest difference between its values."""
    values = spread(values)
    differences = np.diff(np.unique(values[values != 0]))
    return float(differences.min(initial=COARSEST_RESOLUTION.get(channel, np.inf)))


def count_size(channel: str, values: np.ndarray) -> float:
    """Estimate the size of one count, also where a calibration has mixed the axes and so blurred their values."""
    count = resolution(channel, values)
    steps = np.abs(spread_steps(values))
    if not len(steps := steps[steps.any(axis=1)]):
        return count
    small = float(np.percentile(steps.max(axis=1), 5))
    is_lattice = np.mean((np.abs(steps / small - np.rint(steps / small)) < 0.15).all(axis=1)) > 0.9
    return max(count, small) if is_lattice and small <= COARSEST_RESOLUTION.get(channel, 0) else count

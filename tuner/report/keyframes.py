"""Chooses the rows of a history that a playback keeps, and how it may pass from each to the next.

It begins with evenly spaced rows, and halves every interval in which the player's interpolation strays from the rows
that were left out, worst first. So the rows go where much happens. playback.js interpolates as this file does.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tuner import quaternions

_TOLERANCE_RAD = np.radians(0.2)  # about a pixel at the tip of an arrow
_MOST_STRAY_RAD = np.radians(5.0)  # An interval that strays further is not interpolated at all.
_MOST_CLOSING_RAD = np.radians(15.0)  # by which the rates may miss the next row's attitude
_SMALL_ROTATION_RAD = np.radians(10.0)  # Below it, noise in the rates would do more harm than they do good.
_MOST_ORBIT_ARC_RAD = np.radians(45.0)
_READOUT_TOLERANCE = 0.1  # of the pointing error's value
_LEAST_READOUT_DEG = 0.002
_EVEN_ROWS = 1000  # about one for each pixel of the slider


class Interpolation(IntEnum):
    """How the player passes from one row to the next."""

    SHORTEST = 0  # by the shortest rotation
    BY_RATES = 1  # by the body rates, through any number of turns
    NONE = 2  # The rows do not determine the motion, so the player shows the nearer one, and says so.


class RecordedMotion(NamedTuple):
    """A history, with a row for each time."""

    time_s: np.ndarray
    attitude: np.ndarray
    rate_rad_s: np.ndarray
    directions: np.ndarray  # (rows, directions, 3), each a unit vector or zero
    states: np.ndarray  # (rows, states), each held until the next row, such as the mode
    error_deg: np.ndarray
    orbit_rate_rad_s: np.ndarray


class Keyframes(NamedTuple):
    """The kept rows, and the interpolation from each to the next."""

    rows: np.ndarray
    interpolations: np.ndarray


def _rotated_by_rates(
    motion: RecordedMotion, first: np.ndarray, last: np.ndarray, elapsed_s: np.ndarray
) -> np.ndarray:
    """Return the attitude after a body rate that changes steadily from one row's to another's, with its coning."""
    before_rad_s = motion.rate_rad_s[first]
    after_rad_s = motion.rate_rad_s[last]
    fraction = (elapsed_s / (motion.time_s[last] - motion.time_s[first]))[:, None]
    mean_rad_s = before_rad_s + fraction / 2 * (after_rad_s - before_rad_s)
    coning_rad = np.cross(before_rad_s, after_rad_s) * fraction * elapsed_s[:, None] ** 2 / 12
    rotation = quaternions.from_rotation_vector(mean_rad_s * elapsed_s[:, None] + coning_rad)
    return quaternions.compose(rotation, motion.attitude[first])


def _rotation_rad(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the rotation vector from one attitude to another, in inertial axes."""
    return quaternions.rotation_vector_rad(quaternions.compose(quaternions.inverse(start), end))


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _assess(motion: RecordedMotion, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the interpolation of each interval, and how far it strays from the rows in it, in tolerances."""
    time_s = motion.time_s
    speed_rad_s = _length(motion.rate_rad_s)
    turned_rad = np.append(0, np.cumsum(np.maximum(speed_rad_s[1:], speed_rad_s[:-1]) * np.diff(time_s)))
    by_rates = turned_rad[last] - turned_rad[first] > _SMALL_ROTATION_RAD
    length_s = time_s[last] - time_s[first]
    reached = _rotated_by_rates(motion, first, last, length_s * by_rates)
    closing_rad = _rotation_rad(reached, motion.attitude[last])

    starts = np.append(0, np.cumsum(last - first))[:-1]
    interval = np.repeat(np.arange(len(first)), last - first)
    before = first[interval]
    after = last[interval]
    rows = before + np.arange(len(interval)) - starts[interval]
    elapsed_s = time_s[rows] - time_s[before]
    fraction = elapsed_s / length_s[interval]
    shown = quaternions.compose(
        _rotated_by_rates(motion, before, after, elapsed_s * by_rates[interval]),
        quaternions.from_rotation_vector(fraction[:, None] * closing_rad[interval]),
    )
    stray_rad = _length(_rotation_rad(shown, motion.attitude[rows]))
    directions = motion.directions[before]
    directions = directions + fraction[:, None, None] * (motion.directions[after] - directions)
    directions /= np.maximum(_length(directions), 1e-12)[..., None]
    stray_rad = np.maximum(stray_rad, _length(directions - motion.directions[rows]).max(axis=1))
    stray_rad[(motion.states[rows] != motion.states[before]).any(axis=1)] = np.pi
    error_deg = motion.error_deg[before] + fraction * (motion.error_deg[after] - motion.error_deg[before])
    readout = np.abs(error_deg - motion.error_deg[rows]) / (
        _READOUT_TOLERANCE * motion.error_deg[rows] + _LEAST_READOUT_DEG
    )

    worst_rad = np.maximum.reduceat(stray_rad, starts)
    is_unknown = (worst_rad > _MOST_STRAY_RAD) | (_length(closing_rad) > _MOST_CLOSING_RAD)
    is_unknown |= motion.orbit_rate_rad_s[first] * length_s > _MOST_ORBIT_ARC_RAD
    strays = np.maximum(worst_rad / _TOLERANCE_RAD, np.maximum.reduceat(readout, starts))
    changes = (motion.states[first] != motion.states[last]).any(axis=1)
    strays[is_unknown | changes] += _MOST_STRAY_RAD / _TOLERANCE_RAD
    interpolations = np.where(by_rates, Interpolation.BY_RATES, Interpolation.SHORTEST)
    return np.where(is_unknown, Interpolation.NONE, interpolations), np.where(last - first > 1, strays, 0.0)


def choose_keyframes(motion: RecordedMotion, most: int, wanted: list[int]) -> Keyframes:
    """Return about `most` rows at the most, with the `wanted` ones and both ends among them."""
    count = len(motion.time_s)
    even_s = np.linspace(motion.time_s[0], motion.time_s[-1], max(min(_EVEN_ROWS, most // 3), 2))
    rows = np.union1d(np.searchsorted(motion.time_s, even_s[:-1]), [count - 1, *wanted])
    # Both are those of the interval that begins at a row.
    interpolations = np.zeros(count, int)
    strays = np.zeros(count)
    fresh = np.arange(len(rows) - 1)
    while True:
        interpolations[rows[fresh]], strays[rows[fresh]] = _assess(motion, rows[fresh], rows[fresh + 1])
        # Only half of what is left is spent at once, since a halved interval may still be among the worst.
        affordable = max(most - len(rows) + 1, 0) // 2
        worst = np.argsort(-strays[rows], kind="stable")[:affordable]
        worst = worst[strays[rows[worst]] > 1]
        if not worst.size:
            return Keyframes(rows, interpolations[rows])
        middles = (rows[worst] + rows[worst + 1]) // 2
        begun = np.append(rows[worst], middles)
        rows = np.union1d(rows, middles)
        fresh = np.searchsorted(rows, begun)

"""Times that each lane remembers, and how long a condition has held.

After five days, single precision resolves only 0.03 s, so a difference of two plain times would miss samples. An
`Instant` keeps what that rounding leaves over, and a difference is then as precise as its own magnitude allows.
"""

import numpy as np

from tuner.kernel.simd import Lanes, Mask, Record, any_lane, inline, lanes, where

SAME_TIME_S = 1e-7  # times that are closer differ only by rounding, even after months


class Instant(Record):
    """A time since the phase began, in two parts so that single precision loses none of it."""

    coarse_s: Lanes  # exact in single precision
    rest_s: Lanes


class Timer(Record):
    """An unbroken interval of samples in which a condition holds."""

    running: Lanes  # 1 if it held at the last sample
    start: Instant


def as_instants(times_s: np.ndarray) -> np.ndarray:
    """Return the fields of an `Instant` for each case."""
    coarse_s = np.minimum(times_s, np.finfo(np.float32).max).astype(np.float32).astype(float)
    return np.stack([coarse_s, times_s - coarse_s], axis=-1)


@inline
def _split(time_s: float) -> tuple[float, float]:
    coarse_s = np.float64(np.float32(time_s))
    return coarse_s, time_s - coarse_s


@inline
def mark(instant: Instant, chosen: Mask, time_s: float) -> None:
    """Set the instant to this time in the chosen lanes."""
    coarse_s, rest_s = _split(time_s)
    instant.coarse_s = where(chosen, coarse_s, instant.coarse_s)
    instant.rest_s = where(chosen, rest_s, instant.rest_s)


@inline
def set_instant(instant: Instant, time_s: float) -> None:
    """Set the instant to this time in every lane."""
    coarse_s, rest_s = _split(time_s)
    instant.coarse_s = lanes(coarse_s)
    instant.rest_s = lanes(rest_s)


@inline
def time_of(instant: Instant) -> Lanes:
    """Return the instant as one number, in s since the phase began."""
    return instant.coarse_s + instant.rest_s


@inline
def elapsed_s(instant: Instant, time_s: float) -> Lanes:
    """Return how long after the instant this time is."""
    coarse_s, rest_s = _split(time_s)
    return (coarse_s - instant.coarse_s) + (rest_s - instant.rest_s)


@inline
def has_come(instant: Instant, time_s: float) -> Mask:
    """Return where the instant is at or before this time."""
    return elapsed_s(instant, time_s + SAME_TIME_S) >= 0.0


@inline
def run_while(timer: Timer, holds: Mask, time_s: float) -> None:
    """Take in one sample. The timer starts where the condition begins to hold, and stops where it fails."""
    running = where(holds, 1.0, 0.0)
    if any_lane(running != timer.running):  # which is seldom
        mark(timer.start, running > timer.running, time_s)
        timer.running = running


@inline
def has_lasted(timer: Timer, time_s: float, hold_s: float) -> Mask:
    """Return where the condition has held on every sample for at least `hold_s`."""
    return (timer.running > 0.0) & has_come(timer.start, time_s - hold_s)

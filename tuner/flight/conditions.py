"""The levels that a switch between modes compares with its threshold, and the rule for when it is due."""

from tuner.kernel.maths import acos
from tuner.kernel.onboard import Craft
from tuner.kernel.signals import Sensed
from tuner.kernel.simd import Lanes, Mask, dot, inline, lanes, maximum
from tuner.kernel.timers import SAME_TIME_S, Instant, Timer, elapsed_s, run_while


@inline
def pointing_rad(sensed: Sensed, craft: Craft, either_way: int) -> Lanes:
    """Return the error from the primary target, or from its line if either way counts."""
    cosine = dot(sensed.primary_body, craft.primary_axis_body)
    return acos(abs(cosine) if either_way else cosine)


@inline
def fullest_wheel_fraction(sensed: Sensed, craft: Craft) -> Lanes:
    """Return the largest fraction of its limit that any wheel holds."""
    fraction = lanes(0.0)
    for index in range(craft.wheel_count):
        fraction = maximum(
            fraction, abs(sensed.wheel_momentum_N_m_s[index]) / craft.wheel_max_momentum_N_m_s[index]
        )
    return fraction


@inline
def time_in_mode_s(entered: Instant, time_s: float, above: int) -> Lanes:
    """Return the time in the mode. One that equals the threshold is neither above nor below it, however it was rounded."""
    return elapsed_s(entered, time_s + (-SAME_TIME_S if above else SAME_TIME_S))


@inline
def is_due(timer: Timer, holds: Mask, time_s: float, hold_s: Lanes) -> Mask:
    """Take in one sample, and return where a condition has held on every sample for at least its hold."""
    run_while(timer, holds, time_s)
    return holds & (elapsed_s(timer.start, time_s + SAME_TIME_S) >= hold_s)

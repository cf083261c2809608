"""Stability margins of a sampled loop, from its frequency response."""

from collections.abc import Mapping, Sequence

import numpy as np

from tuner.model.design import Design
from tuner.model.gains import Values

_POINTS = 4000
MOST_DB = 99.0  # stands for "no limit"
_MOST_SEPARATION = 1e9  # stands for "no momentum loop"


def frequencies_rad_s(period_s: float) -> np.ndarray:
    """Return the logarithmic grid, up to the Nyquist frequency, on which a loop's response is evaluated."""
    return np.geomspace(1e-7, 1.0, _POINTS) * np.pi / period_s


def _held_responses(
    frequency_rad_s: np.ndarray, period_s: float, delay_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sampled rate and angle per commanded acceleration, which is delayed and held for a period.

    A delay of a fraction of a period shares each command between two periods (the modified z-transform).
    """
    whole, fraction = divmod(delay_s / period_s, 1)
    less_one = np.expm1(1j * frequency_rad_s * period_s)  # z - 1
    back = 1 / (less_one + 1)
    rate_s = back**whole * (1 - fraction + fraction * back) * period_s / less_one
    newer = (1 - fraction) ** 2
    within_period_s2 = back**whole * (newer + (1 - newer) * back) * period_s**2 / 2
    return rate_s, (period_s * rate_s + within_period_s2) / less_one


def plant_responses(frequency_rad_s: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the sampled rate and angle of a rigid body, per acceleration that is commanded of its wheels."""
    period_s = design.period_s
    lag_s = design.wheel_lag_s
    rate_s, angle_s2 = _held_responses(frequency_rad_s, period_s, design.wheel_delay_s)
    if not lag_s:
        return rate_s, angle_s2
    whole, fraction = divmod(design.wheel_delay_s / period_s, 1)
    z = np.exp(1j * frequency_rad_s * period_s)
    over_period = np.exp(-period_s / lag_s)
    over_rest = np.exp(-(1 - fraction) * period_s / lag_s)
    torque = z**-whole * (1 - over_rest + (over_rest - over_period) / z) / (z - over_period)
    # These are the partial fractions of 1 / (s (lag s + 1)), and of that over s.
    lagged_rate_s = rate_s - lag_s * torque
    return lagged_rate_s, angle_s2 - lag_s * lagged_rate_s


def as_sensed(frequency_rad_s: np.ndarray, design: Design, rate: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Return the rate as flight software reads it. The frequencies are on the first axis of each response."""
    if not design.rate_is_averaged:
        return rate
    return (angle.T / integral_response_s(frequency_rad_s, design.period_s)).T


def integral_response_s(frequency_rad_s: np.ndarray, period_s: float) -> np.ndarray:
    """Return the response of a running sum that includes the present sample."""
    return -period_s / np.expm1(-1j * frequency_rad_s * period_s)


def _at_crossings(level: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Return `value`, interpolated wherever `level` passes through zero."""
    at = np.flatnonzero(level[:-1] * level[1:] < 0)
    return value[at] + (value[at + 1] - value[at]) * level[at] / (level[at] - level[at + 1])


def _phase_deg(response: np.ndarray, integrators: int) -> np.ndarray:
    """Return the unwrapped phase, on the branch that starts with a lag of 90 deg for each integrator."""
    phase_deg = np.angle(response, deg=True)
    phase_deg[1:] -= 360 * np.cumsum(np.round(np.diff(phase_deg) / 360))  # `np.unwrap` would slow a search.
    return phase_deg - 360 * np.round((phase_deg[0] + 90 * integrators) / 360)


def _around_changes(*conditions: np.ndarray) -> np.ndarray:
    """Return the places of the grid's ends, and of the points on both sides of a change in any of these conditions.

    The margins depend on no other points, and a search asks for thousands of them.
    """
    is_kept = np.zeros(len(conditions[0]), bool)
    is_kept[:2] = is_kept[-2:] = True
    for condition in conditions:
        changes = condition[:-1] != condition[1:]
        is_kept[:-1] |= changes
        is_kept[1:] |= changes
    return np.flatnonzero(is_kept)


def is_stable(loop: np.ndarray, integrators: int) -> bool:
    """Apply Nyquist's criterion to a loop that has no unstable pole while it is open."""
    return bool(abs(_phase_deg(1 + loop[_around_changes(loop.imag < 0)], integrators)[-1]) < 90)


def loop_margins(
    frequency_rad_s: np.ndarray, loop: np.ndarray, integrators: int
) -> tuple[float, float, float]:
    """Return the phase margin in deg, the gain margin in dB and the closed loop's bandwidth in rad/s.

    The gain margin is the lesser of those up and down. An unstable loop has negative margins.
    """
    gain_squared = loop.real**2 + loop.imag**2
    passed = np.flatnonzero(gain_squared >= 1 + 2 * loop.real)  # where |L / (1 + L)|^2 is at least a half
    bandwidth = float(frequency_rad_s[passed[-1]]) if passed.size else 0.0
    loop = loop[_around_changes(gain_squared > 1, loop.imag < 0)]
    gain_dB = 20 * np.log10(np.abs(loop) + 1e-300)
    phase_deg = _phase_deg(loop, integrators)
    at_gain_crossover = _at_crossings(gain_dB, phase_deg + 180)
    phase_margin = float(at_gain_crossover.min()) if at_gain_crossover.size else -180.0
    at_phase_crossover = _at_crossings(phase_deg + 180 - 1e-6, gain_dB)
    if abs(phase_deg[-1] + 180) < 1e-3:
        at_phase_crossover = np.append(at_phase_crossover, gain_dB[-1])
    gain_margin = float(np.abs(at_phase_crossover).min(initial=MOST_DB))
    return phase_margin, float(np.copysign(gain_margin, phase_margin)), bandwidth


def bandwidth_separation(bandwidth_rad_s: np.ndarray, unloading_per_s: np.ndarray) -> np.ndarray:
    """Return how many times faster the attitude loop is than the loop that unloads the wheels."""
    ratio = bandwidth_rad_s / np.maximum(unloading_per_s, 1e-300)
    return np.where(unloading_per_s > 0, np.minimum(ratio, _MOST_SEPARATION), _MOST_SEPARATION)


def least_margins(found: Sequence[Values]) -> Values:
    """Return the least of each figure, for each set of gains."""
    return {name: np.min([margins[name] for margins in found], axis=0) for name in found[0]}


def shortfall(
    found: Mapping[str, np.ndarray], phase_rad: float, gain_dB: float, separation: float
) -> np.ndarray:
    """Return how far the margins fall short of these limits, for each set of gains. It is zero if they hold."""
    least = {
        "phase_margin_deg": np.degrees(phase_rad),
        "gain_margin_dB": gain_dB,
        "bandwidth_separation": separation,
    }
    return np.sum(
        [np.maximum(limit - found[name], 0) / max(limit, 1) for name, limit in least.items()], axis=0
    )

"""Euler's equation as a linear regression: a test of a log that takes a millisecond.

    J dw/dt + dh/dt + w x (J w + h) = (m + commands) x B + gravity gradient

Both sides are averaged under smooth windows, so nothing is differentiated. The moments, the products, the
dipole, the coils' strengths and the gyro's bias then enter linearly. The regression is too rough to report,
but quick enough to compare hundreds of ways to read a log.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tuner.fitting.kinematics import MOST_STEP_RAD, attitude_steps_rad
from tuner.fitting.samples import (
    at_times,
    clipped_rms,
    is_sampled,
    neighbours,
    typical_magnitude,
    usual_interval_s,
)
from tuner.inputs.inertia import symmetric
from tuner.kernel.constants import EARTH_MU_M3_S2
from tuner.mission.scenario import Scenario
from tuner.telemetry.log import Channel, Log

_WINDOW_ROTATION_RAD = 5.0  # A longer window averages the nutation away.
_LONGEST_WINDOW_S = 75.0
_LONGEST_WHEEL_WINDOW_S = 25.0  # Wheels change their speed sooner than a tumble does.
_FEWEST_INTERVALS = 8  # in a window
_MOST_INTERVALS = 32
_FEWEST_WINDOWS = 8
_MOST_WINDOWS = 100
_GYRO_BIAS_RAD_S = 5e-3  # 1 sigma
_HELD_RATE_RAD_S = 2e-3  # The rates of a body that wheels hold still vary by less.
_LEAST_MOMENT = 1e-3  # of the mission's
# The tensor for each of the three moments and the three products, if that alone were 1.
_UNIT_TENSORS = symmetric(np.eye(6)[:, :3], np.eye(6)[:, 3:])


class Regression(NamedTuple):
    """How well a body can explain a log, and which body does so best."""

    misfit: float  # The unexplained fraction of the torque. It is near 1 if no body explains the log.
    moments_kg_m2: np.ndarray
    noise: float  # the misfit that the rates' noise alone gives


def rates_from_attitude(attitude: Channel) -> Channel:
    """Return the mean body rate between each attitude and the next."""
    time_s = attitude.time_s
    rotations_rad = attitude_steps_rad(attitude.values, np.arange(len(time_s) - 1))
    return Channel((time_s[:-1] + time_s[1:]) / 2, rotations_rad / np.diff(time_s)[:, None], attitude.source)


@dataclass(frozen=True)
class Balance:
    """What a log holds under each window. The arrays have the shape (windows, points, components)."""

    scenario: Scenario
    time_s: np.ndarray
    rate_rad_s: np.ndarray
    wheel_speed_rad_s: np.ndarray | None
    dipole_A_m2: np.ndarray | None
    field_body_T: np.ndarray | None
    position_body_m: np.ndarray | None = None

    @classmethod
    def of(cls, log: Log, scenario: Scenario) -> "Balance | None":
        """Lay windows over a log, or return None if it shows too little of the motion."""
        channels = log.channels
        if "rate" in channels:
            rate = channels["rate"]
        elif "attitude" in channels:
            rate = rates_from_attitude(channels["attitude"])
        else:
            return None
        inputs = [channels.get(name) for name in ("wheel_speed", "dipole", "field")]
        time_s = _windows_s(rate, _LONGEST_WHEEL_WINDOW_S if inputs[0] else _LONGEST_WINDOW_S)
        for channel in (rate, *filter(None, inputs)):
            time_s = time_s[is_sampled(channel, time_s).all(axis=1)]
        if len(time_s) < _FEWEST_WINDOWS:
            return None
        time_s = time_s[np.linspace(0, len(time_s) - 1, min(len(time_s), _MOST_WINDOWS)).astype(int)]
        speed, dipole, field = (at_times(channel, time_s) if channel else None for channel in inputs)
        return cls(scenario, time_s, at_times(rate, time_s), speed, dipole, field)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """Return each window's mean of a vector, with weights that fall smoothly to zero at both ends."""
        weights = np.sin(np.linspace(0, np.pi, self.time_s.shape[1])) ** 4
        return weights @ values / weights.sum()

    def _mean_change(self, values: np.ndarray) -> np.ndarray:
        """Return each window's mean rate of change of a vector, by integrating by parts."""
        angle_rad = np.linspace(0, np.pi, self.time_s.shape[1])
        slopes_per_s = 4 * np.sin(angle_rad) ** 3 * np.cos(angle_rad) * np.pi / np.ptp(self.time_s[0])
        return -slopes_per_s @ values / (np.sin(angle_rad) ** 4).sum()

    def _torque_N_m(self, momentum_N_m_s: np.ndarray) -> np.ndarray:
        """Return the torque that an angular momentum in body axes needs."""
        return self._mean_change(momentum_N_m_s) + self._mean(np.cross(self.rate_rad_s, momentum_N_m_s))

    def _inertia_terms(self) -> np.ndarray:
        """Return the torque that is needed for each unit of the three moments and the three products."""
        terms = self._torque_N_m(self.rate_rad_s @ _UNIT_TENSORS[:, None])
        if (position_m := self.position_body_m) is None:
            return terms
        factor = 3 * EARTH_MU_M3_S2 / np.linalg.norm(position_m, axis=-1, keepdims=True) ** 5
        return terms - self._mean(factor * np.cross(position_m, position_m @ _UNIT_TENSORS[:, None]))

    def regress(self) -> Regression:
        """Fit the body that best explains the windows."""
        design = self.scenario.design
        tensor_kg_m2 = design.inertia_kg_m2
        mean_kg_m2 = design.mean_inertia_kg_m2
        axes = np.eye(3)[:, None, None]
        wheels_N_m_s = self._wheels_N_m_s
        body_N_m_s = self.rate_rad_s @ tensor_kg_m2
        wheels_N_m = self._torque_N_m(wheels_N_m_s)
        inertia_terms = self._inertia_terms()
        stated = np.append(np.diag(tensor_kg_m2), tensor_kg_m2[np.triu_indices(3, 1)])
        needed_N_m = np.tensordot(stated, inertia_terms, 1) + wheels_N_m
        # Each term is the torque for an unknown that is one prior sigma from the mission's value.
        bias_terms = np.cross(axes, body_N_m_s + wheels_N_m_s) + np.cross(
            self.rate_rad_s, axes @ tensor_kg_m2
        )
        terms = [
            stated[:3, None, None] * inertia_terms[:3],
            0.03 * mean_kg_m2 * inertia_terms[3:],
            _GYRO_BIAS_RAD_S * self._mean(bias_terms),
        ]
        if self.field_body_T is not None:
            per_dipole = np.cross(axes, self.field_body_T)
            terms.append(0.5 * mean_kg_m2**0.5 * self._mean(per_dipole))
            if self.dipole_A_m2 is not None:
                terms.append(self._mean(np.moveaxis(self.dipole_A_m2, -1, 0)[..., None] * per_dipole))
        body_N_m = clipped_rms(self._mean_change(body_N_m_s))
        # Wheels that act set the scale. Without them, a body without inertia would explain any log.
        wheels_act = clipped_rms(wheels_N_m) > 0.03 * body_N_m
        reference_N_m = (clipped_rms(wheels_N_m) if wheels_act else body_N_m) or 1e-300
        with np.errstate(all="ignore"):
            shifts, residual = _robust_fit(
                np.concatenate(terms) / reference_N_m, needed_N_m / reference_N_m, not wheels_act
            )
        return Regression(
            clipped_rms(residual), stated[:3] * (1 + shifts[:3]), self._noise_N_m / reference_N_m
        )

    @property
    def _noise_N_m(self) -> float:
        """Return the torque that the rates' white noise looks like, from their fourth differences."""
        points = self.time_s.shape[1]
        noise_N_m_s = np.diff(self.rate_rad_s, 4, axis=1) @ self.scenario.design.inertia_kg_m2 / 70**0.5
        return clipped_rms(noise_N_m_s) * float(np.linalg.norm(self._mean_change(np.eye(points))))

    @property
    def body_moves(self) -> bool:
        """Return True unless the body is held still, and so shows nothing of its axes."""
        body_N_m = clipped_rms(self._mean_change(self.rate_rad_s @ self.scenario.design.inertia_kg_m2))
        spread_rad_s = clipped_rms(self.rate_rad_s - self.rate_rad_s.mean(axis=(0, 1)))
        wheels_N_m = clipped_rms(self._torque_N_m(self._wheels_N_m_s))
        return body_N_m > 3 * self._noise_N_m and (
            spread_rad_s > _HELD_RATE_RAD_S or body_N_m > wheels_N_m / 2
        )

    @property
    def _wheels_N_m_s(self) -> np.ndarray:
        if self.wheel_speed_rad_s is None:
            return np.zeros_like(self.rate_rad_s)
        nominal = self.scenario.nominal
        return (self.wheel_speed_rad_s * nominal["wheels.inertia"]) @ nominal["wheels.axes"]

    @property
    def is_aliased(self) -> bool:
        """Return True if the body turns so far between two points that the windows cannot follow it."""
        return typical_magnitude(self.rate_rad_s) * float(np.diff(self.time_s[0, :2])[0]) > MOST_STEP_RAD


def _windows_s(rate: Channel, longest_s: float) -> np.ndarray:
    """Return the times of windows that overlap, and that start on samples of the rate."""
    rows = neighbours(rate)
    interval_s = usual_interval_s(rate)
    span_s = min(
        _WINDOW_ROTATION_RAD / (typical_magnitude(rate.values[rows]) or 1e-300),
        longest_s,
        len(rate.time_s) * interval_s / _FEWEST_WINDOWS,
    )
    intervals = max(round(span_s / interval_s), _FEWEST_INTERVALS)
    stride = -(-intervals // _MOST_INTERVALS)
    first = np.unique(rows // (intervals // 4)) * (intervals // 4)
    first = first[:: len(first) // (4 * _MOST_WINDOWS) + 1]
    return rate.time_s[first, None] + interval_s * np.arange(0, intervals + 1, stride)


def _robust_fit(terms: np.ndarray, needed: np.ndarray, holds_scale: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiples of the terms that best cancel `needed`, and what is left of it in each window.

    The multiples have a prior of 1, and the first three are those of the moments.
    """
    to_shifts = np.eye(len(terms))
    to_shifts[:3, :3] -= holds_scale / 3
    prior = np.eye(len(terms))
    flat = to_shifts @ np.nan_to_num(terms.reshape(len(terms), -1))
    residual = needed
    for _ in range(4):
        squares = (residual**2).sum(axis=1)
        variance = max(float(np.quantile(squares, 0.8)), 1e-10)
        weighted = flat * np.repeat(1 / (variance + squares / 3), 3)
        shifts = -to_shifts @ np.linalg.lstsq(weighted @ flat.T + prior, weighted @ needed.ravel())[0]
        shifts[:3] = np.maximum(shifts[:3], _LEAST_MOMENT - 1)
        residual = needed + np.tensordot(shifts, terms, 1)
    return shifts, residual


def distance_from_mission(moments_kg_m2: np.ndarray, scenario: Scenario) -> float:
    """Return the logarithm of the largest factor by which a ratio of two moments differs from the mission's.

    Their common scale counts too, beyond the factor of two by which a guess may be off.
    """
    logarithms = np.log(moments_kg_m2 / np.diag(scenario.design.inertia_kg_m2))
    return float(max(np.ptp(logarithms), abs(logarithms.mean()) - np.log(2)))

"""Learns the residual dipole d, in A m^2, from the body's response: J dw/dt = (m + d) x B - w x (J w + h) - dh/dt.

It is a Kalman filter on the rate and the dipole, and for a law that wants them on the attitude and a steady torque.
It takes the field as measured, so it needs no model of it.
"""

import math
from typing import Any

import numpy as np

from tuner.flight.covariance import STRIDE, add_to_diagonal, axis, observe, transpose
from tuner.flight.declared import COMPENSATION_KEY
from tuner.inputs.reporter import Reporter
from tuner.kernel.onboard import Craft
from tuner.kernel.rotations import (
    attitude_matrix,
    choose,
    compose,
    normalised,
    rotation_between,
    rotation_quaternion,
    row_times,
    times,
)
from tuner.kernel.signals import Command, Sensed
from tuner.kernel.simd import (
    Lanes,
    Quaternion,
    Vector,
    add_cross,
    cross,
    dot,
    inline,
    lanes,
    many,
    vector,
    where,
)
from tuner.model.gains import Fitted
from tuner.model.law import Law, Traits
from tuner.model.view import ScenarioView

# The blocks of the error state.
_RATE = 0
_DIPOLE = 1
_ATTITUDE = 2
_TORQUE = 3
STEADY_FOR_S = 100_000.0  # the time in which the steady torque's variance grows by its initial value
_RATE_NOISE_KEY = "learning_rate_noise"
FILTER_SETTINGS = {
    _RATE_NOISE_KEY: Fitted("rad/s", "The noise of the delivered rate, per axis and sample.", sigma=True),
    "learning_torque_noise": Fitted(
        "N m", "Torque that the filter's model lacks, as white noise over 1 s.", sigma=True
    ),
    "learning_initial_dipole": Fitted(
        "A m^2", "1 sigma of the initial residual dipole, which is zero.", sigma=True
    ),
    "learning_dipole_walk": Fitted("A m^2/sqrt(s)", "How fast that dipole may change.", sigma=True),
}
FILTER_MEMORY = {
    "rate_rad_s": Vector,
    "dipole_A_m2": Vector,
    "attitude": Quaternion,
    "has_fix": Lanes,
    "torque_N_m": Vector,
    "field_T": Vector,
    "stored_N_m_s": Vector,
    "covariance": many(Vector, 12 * STRIDE),
    "kalman_gain": many(Vector, 4),
}
FILTER_EQUATION = """Filter: its rate w_f starts at w and its dipole d at 0, with variances
  learning_rate_noise^2 and learning_initial_dipole^2
  each later sample, with T = period, b = (B + B_previous) / 2, h the wheels' momentum, and m_mean what nominal coils made
  of the last command over the period: w_f follows J dw/dt = cross(m_mean + d, b) - cross(w, J w + h) - dh/dt, by the
  midpoint rule. Errors follow the same equation, linearised. The variance of w_f grows by T * (learning_torque_noise /
  J's diagonal)^2 + (|w_f|^3 T^2 / 4)^2, and that of d by T * learning_dipole_walk^2. Each axis of w is then one reading,
  unless the rate is not valid"""


@inline
def _wheel_momentum(sensed: Sensed, craft: Craft) -> Vector:
    stored_N_m_s = vector(0.0, 0.0, 0.0)
    for index in range(craft.wheel_count):
        stored_N_m_s += sensed.wheel_momentum_N_m_s[index] * craft.wheel_axis_body[index]
    return stored_N_m_s


@inline
def _half_step_change(craft: Craft, rate_rad_s: Vector, momentum_N_m_s: Vector, d_rate: Vector) -> Vector:
    """Return what the gyroscopic torque adds to a small error of the rate, in half a period."""
    d_torque = cross(momentum_N_m_s, d_rate) - cross(rate_rad_s, times(craft.inertia_kg_m2, d_rate))
    return (0.5 * craft.period_s) * times(craft.inverse_inertia, d_torque)


@inline
def _predict(sensed: Sensed, craft: Craft, gains: Any, memory: Any, size: int, known_N_m: Vector) -> None:
    """Propagate the state by the midpoint rule, and the covariance by the same rule linearised."""
    step_s = craft.period_s
    inertia = craft.inertia_kg_m2
    covariance = memory.covariance
    field_body_T = 0.5 * (sensed.field_body_T + memory.field_T)
    stored_N_m_s = 0.5 * (_wheel_momentum(sensed, craft) + memory.stored_N_m_s)
    torque_N_m = (
        known_N_m + memory.torque_N_m + cross(sensed.last_dipole_body_A_m2 + memory.dipole_A_m2, field_body_T)
    )
    torque_N_m -= (stored_N_m_s - memory.stored_N_m_s) * (2.0 / step_s)
    rate = memory.rate_rad_s
    for _ in range(3):
        momentum = times(inertia, rate) + stored_N_m_s
        rate = memory.rate_rad_s + (0.5 * step_s) * times(
            craft.inverse_inertia, torque_N_m - cross(rate, momentum)
        )
    memory.rate_rad_s = 2.0 * rate - memory.rate_rad_s
    rotation = rotation_quaternion(step_s * rate)
    memory.attitude = compose(rotation, memory.attitude)
    by_rate = (
        _half_step_change(craft, rate, momentum, axis(0)),
        _half_step_change(craft, rate, momentum, axis(1)),
        _half_step_change(craft, rate, momentum, axis(2)),
    )
    turned = attitude_matrix(rotation)
    for side in range(2):  # the transition acts on the rows, then on the columns
        for row in range(size):
            d_rate_before = covariance[STRIDE * row + _RATE]
            d_torque = add_cross(
                covariance[STRIDE * row + _TORQUE], covariance[STRIDE * row + _DIPOLE], field_body_T
            )
            d_pushed = d_rate_before + (0.5 * step_s) * times(craft.inverse_inertia, d_torque)
            d_rate = d_pushed + row_times(d_rate_before, by_rate)
            d_rate = d_pushed + row_times(d_rate, by_rate)
            covariance[STRIDE * row + _RATE] = 2.0 * d_rate - d_rate_before
            if size > 6:
                covariance[STRIDE * row + _ATTITUDE] = (
                    times(turned, covariance[STRIDE * row + _ATTITUDE]) + step_s * d_rate
                )
        transpose(covariance, size, side == 1)
    ones = vector(1.0, 1.0, 1.0)
    moments = vector(inertia[0].x, inertia[1].y, inertia[2].z)
    acceleration_noise = gains.learning_torque_noise / moments
    truncation = dot(rate, rate) * (0.25 * step_s * step_s)
    add_to_diagonal(
        covariance,
        _RATE,
        _RATE,
        step_s * acceleration_noise * acceleration_noise + (truncation * truncation * dot(rate, rate)) * ones,
    )
    add_to_diagonal(covariance, _DIPOLE, _DIPOLE, (step_s * gains.learning_dipole_walk**2) * ones)


@inline
def update_filter(
    sensed: Sensed,
    craft: Craft,
    gains: Any,
    memory: Any,
    size: int,
    attitude_noise_rad: Lanes,
    steady_N_m: Lanes,
    known_N_m: Vector,
) -> None:
    """Run one prediction and one measurement update of the filter in `memory`.

    With a `size` of 6, not 12, the attitude and the steady torque are left out. `known_N_m` is any torque that the
    caller can model.
    """
    covariance = memory.covariance
    ones = vector(1.0, 1.0, 1.0)
    if sensed.first:
        memory.rate_rad_s = sensed.rate_body_rad_s
        memory.attitude = sensed.attitude
        add_to_diagonal(covariance, _RATE, _RATE, gains.learning_rate_noise**2 * ones)
        add_to_diagonal(covariance, _DIPOLE, _DIPOLE, gains.learning_initial_dipole**2 * ones)
        add_to_diagonal(covariance, _ATTITUDE, _ATTITUDE, attitude_noise_rad**2 * ones)
        add_to_diagonal(covariance, _TORQUE, _TORQUE, steady_N_m**2 * ones)
    else:
        _predict(sensed, craft, gains, memory, size, known_N_m)
        add_to_diagonal(covariance, _TORQUE, _TORQUE, (craft.period_s / STEADY_FOR_S * steady_N_m**2) * ones)
        # The jump of the first fix is not a motion of the body.
        memory.attitude = choose(memory.has_fix > 0.0, memory.attitude, sensed.attitude)
        d_rate = d_attitude = vector(0.0, 0.0, 0.0)
        rate_innovation = sensed.rate_body_rad_s - memory.rate_rad_s
        attitude_innovation = rotation_between(sensed.attitude, memory.attitude)
        for index in range(size // 2):
            is_rate = index < 3
            jacobian = axis(index % 3)
            noise = gains.learning_rate_noise if is_rate else attitude_noise_rad
            used = (sensed.rate_valid if is_rate else sensed.attitude_valid) > 0.0
            observe(
                covariance,
                memory.kalman_gain,
                size,
                _RATE if is_rate else _ATTITUDE,
                jacobian,
                noise * noise,
                used,
            )
            innovation = dot(
                jacobian, rate_innovation - d_rate if is_rate else attitude_innovation - d_attitude
            )
            d_rate = d_rate + innovation * memory.kalman_gain[_RATE]
            d_attitude = d_attitude + innovation * memory.kalman_gain[_ATTITUDE]
            memory.dipole_A_m2 += innovation * memory.kalman_gain[_DIPOLE]
            memory.torque_N_m += innovation * memory.kalman_gain[_TORQUE]
        memory.rate_rad_s += d_rate
        memory.attitude = normalised(compose(rotation_quaternion(d_attitude), memory.attitude))
    memory.field_T = sensed.field_body_T
    memory.stored_N_m_s = _wheel_momentum(sensed, craft)
    memory.has_fix = sensed.has_fix


def step(sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command) -> None:
    """Update the estimate of the residual dipole, and subtract it from the law's command."""
    update_filter(sensed, craft, gains, memory, 6, lanes(0.0), lanes(0.0), vector(0.0, 0.0, 0.0))
    # A law that leaves its command alone finds the last one there, from which the dipole is already taken.
    change = command.dipole_body_A_m2 - (memory.requested_A_m2 - command.learnt_dipole_A_m2)
    memory.requested_A_m2 = where(dot(change, change) > 0.0, command.dipole_body_A_m2, memory.requested_A_m2)
    command.dipole_body_A_m2 = memory.requested_A_m2 - memory.dipole_A_m2
    command.learnt_dipole_A_m2 = memory.dipole_A_m2


def filter_defaults(scenario: ScenarioView) -> dict[str, Any]:
    """Return the filter's default settings. The gravity gradient stands for all unmodelled torque, lasting 1000 s."""
    design = scenario.design
    accuracy = scenario.accuracy
    moments = np.linalg.eigvalsh(design.inertia_kg_m2)
    steady_N_m = design.orbit_rate_rad_s**2 * max(np.ptp(moments), 0.3 * moments[-1])
    gyro_rad_s = accuracy.gyro_noise_rad_sqrt_s / math.sqrt(design.period_s)
    return {
        "learning_rate_noise": max(
            gyro_rad_s if "rate" in scenario.measured else accuracy.rate_noise_rad_s, 1e-5
        ),
        "learning_torque_noise": steady_N_m * math.sqrt(1000),
        "learning_initial_dipole": 0.1 * design.max_dipole_A_m2,
        "learning_dipole_walk": 2e-5 * design.max_dipole_A_m2,
    }


def _check(scenario: ScenarioView, problems: Reporter) -> None:
    where = ("phases", scenario.name, "learn_dipole")
    compensation = scenario.parameters.get(COMPENSATION_KEY)
    if not scenario.law.drives_coils:
        problems.error(
            where, f"{scenario.law.name} does not drive the coils, so nothing could cancel it; remove it"
        )
    elif _RATE_NOISE_KEY in scenario.law.settings:
        problems.error(where, f"{scenario.law.name} learns the dipole by itself; remove it")
    elif compensation and (compensation.value is None or compensation.value.any()):
        problems.error(where, "with dipole_compensation, the dipole would be cancelled twice; keep one")


LEARNER = Law(
    "learn_dipole",
    step,
    settings=FILTER_SETTINGS,
    memory={**FILTER_MEMORY, "requested_A_m2": Vector},
    senses=("field", "rate", "wheels", "dipole"),
    traits=Traits(check=_check, defaults=filter_defaults, uses_inertia=True, cost_s=100e-9),
    equation=f"{FILTER_EQUATION}\nm -= d",
)

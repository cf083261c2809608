"""Three-axis magnetic control by a linear-quadratic regulator that looks ahead along the field.

The state is a small rotation a from the target, in rad, and the rate v = w - w_target, in the target's axes:
da/dt = v - w_target x a, and J dv/dt = m x B + the gyroscopic and gravity-gradient terms, linearised.
The cost is the integral of |a|^2 + rate_weight |v|^2 + dipole_weight |m|^2, with the roll counted `roll_weight` times.
A filter on the delivered attitude and rate learns the residual dipole, which the command cancels. It also learns a
steady torque, such as drag's. That is a third part of the state, so the law counters it while the field allows.
"""

import math
from dataclasses import replace
from typing import Any

from tuner.flight.attitude_error import ON_THE_ERROR, error_quaternion
from tuner.flight.covariance import STRIDE, add_to_diagonal, axis, observe, transpose
from tuner.flight.estimators.dipole import (
    FILTER_EQUATION,
    FILTER_MEMORY,
    FILTER_SETTINGS,
    STEADY_FOR_S,
    filter_defaults,
    update_filter,
)
from tuner.flight.laws.magnetic import dipole_for_torque
from tuner.kernel.constants import EARTH_MU_M3_S2
from tuner.kernel.maths import norm, unit
from tuner.kernel.onboard import FORECAST_STEP_S, FORECAST_STEPS, FORECAST_USED, Craft, Forecast, Foreseen
from tuner.kernel.rotations import compose, inverse, row_times, times, to_body
from tuner.kernel.signals import Command, Sensed
from tuner.kernel.simd import (
    Lanes,
    Matrix,
    Rows,
    Vector,
    add_cross,
    any_lane,
    cross,
    dot,
    inline,
    lanes,
    many,
    vector,
    where,
)
from tuner.kernel.simd.access import record_at
from tuner.model.design import Design
from tuner.model.gains import Fitted, Gain, Setting, around
from tuner.model.law import Law
from tuner.model.view import ScenarioView

_FORECAST = record_at(Forecast)


@inline
def _rate_row(craft: Craft, ahead: Foreseen, index: int) -> tuple[Vector, Vector]:
    """Return how the angular acceleration about one axis depends on the attitude error, and on the rate error."""
    inertia = craft.inertia_kg_m2
    up = ahead.up
    rate = ahead.rate_rad_s
    of_torque = times(craft.inverse_inertia, axis(index))
    gravity = cross(cross(times(inertia, up), of_torque) + times(inertia, cross(of_torque, up)), up)
    gyroscopic = cross(times(inertia, rate), of_torque) + times(inertia, cross(of_torque, rate))
    return ahead.gradient_per_s2 * gravity, -gyroscopic


@inline
def _rate_rows(craft: Craft, ahead: Foreseen) -> tuple[Matrix, Matrix]:
    """Return the two blocks of A, the matrix of the uncontrolled motion, that give the angular acceleration."""
    x_by_attitude, x_by_rate = _rate_row(craft, ahead, 0)
    y_by_attitude, y_by_rate = _rate_row(craft, ahead, 1)
    z_by_attitude, z_by_rate = _rate_row(craft, ahead, 2)
    return (x_by_attitude, y_by_attitude, z_by_attitude), (x_by_rate, y_by_rate, z_by_rate)


@inline
def sweep_step(craft: Craft, gains: Any, memory: Any, ahead: Foreseen, at: int) -> None:
    """Take one step of Riccati's backward recursion, from `FORECAST_STEPS` down to 0. The last ones fill the schedule.

    The control acts at the start of each step, one body axis at a time. That update has the form of a Kalman
    filter's, so `observe` does it.
    """
    cost = memory.cost
    step_s = FORECAST_STEP_S
    ones = vector(1.0, 1.0, 1.0)
    if at == FORECAST_STEPS:
        for index in range(9 * STRIDE):
            cost[index] = 0.0 * ones
    roll_axis = craft.primary_axis_body
    by_attitude, by_rate = _rate_rows(craft, ahead)
    target_rad_s = ahead.rate_rad_s
    for side in range(2):
        for row in range(9):
            first_of_attitude = of_attitude = cost[STRIDE * row]
            first_of_rate = of_rate = cost[STRIDE * row + 1]
            for order in range(3):  # The row times the exponential's series in A, to third order.
                part_s = step_s / (3 - order)
                mean_of_rate = of_rate
                attitude_change = add_cross(row_times(of_rate, by_attitude), target_rad_s, of_attitude)
                of_rate = first_of_rate + part_s * (of_attitude + row_times(of_rate, by_rate))
                of_attitude = first_of_attitude + part_s * attitude_change
            cost[STRIDE * row] = of_attitude
            cost[STRIDE * row + 1] = of_rate
            cost[STRIDE * row + 2] += step_s * times(craft.inverse_inertia, mean_of_rate)
        transpose(cost, 9, side == 1)
    for index in range(3):
        cost[STRIDE * index] += step_s * (
            axis(index) + ((gains.roll_weight - 1.0) * dot(axis(index), roll_axis)) * roll_axis
        )
    add_to_diagonal(cost, 1, 1, (step_s * gains.rate_weight) * ones)
    for index in range(3):
        control_input = step_s * times(craft.inverse_inertia, cross(axis(index), ahead.field_T))
        observe(
            cost,
            memory.kalman_gain,
            9,
            1,
            control_input,
            step_s * gains.dipole_weight,
            gains.dipole_weight > 0.0,
        )
    if at <= FORECAST_USED:
        for row in range(9):
            torque_gain = times(craft.inverse_inertia, cost[STRIDE * row + 1]) / gains.dipole_weight
            # Use the modelled field: the torque asked along it is large, and another field would let some through.
            memory.schedule[9 * at + row] = cross(torque_gain, ahead.field_T)


@inline
def follow_schedule(
    sensed: Sensed,
    craft: Craft,
    gains: Any,
    memory: Any,
    schedule: Rows[Vector],
    start_s: float,
    command: Command,
) -> None:
    """Update the filter, and command the damping dipole or that of a schedule which begins at `start_s`."""
    position_m = sensed.model_position_inertial_m
    up = unit(to_body(memory.attitude, position_m))
    if not sensed.first:
        up *= memory.has_fix
    gradient_per_s2 = 3 * EARTH_MU_M3_S2 / (norm(position_m) * dot(position_m, position_m))
    gravity_N_m = gradient_per_s2 * cross(up, times(craft.inertia_kg_m2, up))
    update_filter(
        sensed,
        craft,
        gains,
        memory,
        12,
        gains.learning_attitude_noise,
        gains.learning_steady_torque,
        gravity_N_m,
    )

    correction = compose(memory.attitude, inverse(sensed.attitude))
    error = error_quaternion(
        to_body(correction, sensed.primary_body), to_body(correction, sensed.secondary_body), craft
    )
    target_rad_s = to_body(correction, sensed.target_rate_body_rad_s)
    rate_error_rad_s = memory.rate_rad_s - target_rad_s
    attitude_error_rad = 2.0 * error[0]
    rate_rad_s = to_body(inverse(error), rate_error_rad_s) + cross(
        to_body(inverse(error), target_rad_s), attitude_error_rad
    )
    fractional_step = (sensed.time_s - start_s) / FORECAST_STEP_S
    lqr_A_m2 = vector(0.0, 0.0, 0.0)
    at = int(fractional_step)
    for row in range(9):
        gain = schedule[9 * at + row]
        gain = command.scheduled_gain[row] = gain + (fractional_step - at) * (
            schedule[9 * at + 9 + row] - gain
        )
        lqr_A_m2 += dot(axis(row % 3), (attitude_error_rad, rate_rad_s, memory.torque_N_m)[row // 3]) * gain
    dipole_A_m2 = where(
        (norm(rate_error_rad_s) > gains.damp_above) | (sensed.has_fix == 0.0),
        dipole_for_torque(sensed.field_body_T, -gains.k_damp * rate_error_rad_s),
        to_body(error, lqr_A_m2),
    )
    command.dipole_body_A_m2 = dipole_A_m2 - memory.dipole_A_m2
    command.learnt_dipole_A_m2 = memory.dipole_A_m2


def step(sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command) -> None:
    """Renew the schedule when the forecast is new, and follow it."""
    forecast = _FORECAST(sensed.forecast)
    if sensed.first or any_lane(memory.planned_s != forecast.start_s):
        for at in range(FORECAST_STEPS, -1, -1):
            sweep_step(craft, gains, memory, forecast.steps[at], at)
        memory.planned_s = lanes(forecast.start_s)
    follow_schedule(sensed, craft, gains, memory, memory.schedule, forecast.start_s, command)


def _propose(design: Design) -> dict[str, tuple[float, float]]:
    orbit_rad_s = design.orbit_rate_rad_s
    # The dipole that would swing the body through a radian at the orbit's rate.
    natural_A_m2 = design.mean_inertia_kg_m2 * orbit_rad_s**2 / design.field_T
    return {
        "dipole_weight": around(natural_A_m2**-2, 1e6, 1),
        "rate_weight": around(orbit_rad_s**-2, 1e4, 3),
        "k_damp": around(design.damping_N_m_s, 3, 30),
    }


def _defaults(scenario: ScenarioView) -> dict[str, Any]:
    return filter_defaults(scenario) | {
        "learning_attitude_noise": max(
            scenario.accuracy.attitude_noise_rad, math.radians(1.0 if scenario.estimated else 0.01)
        ),
        "learning_steady_torque": 0.3
        * scenario.design.mean_inertia_kg_m2
        * scenario.design.orbit_rate_rad_s**2,
        "damp_above": 6 * scenario.design.orbit_rate_rad_s,
    }


MAGNETIC_LQR = Law(
    "magnetic-lqr",
    step,
    gains={
        "dipole_weight": Gain(
            "1/(A^2 m^4)", "Cost of the dipole squared, beside the angle squared.", low=1e-30, is_size=True
        ),
        "rate_weight": Gain("s^2", "Cost of the rate error squared.", is_size=True),
        "k_damp": Gain("N m s/rad", "Torque per rate error, while it tumbles.", is_size=True),
    },
    settings={
        "roll_weight": Setting(
            "", "Cost of the rotation about the primary's body vector, beside the other two.", default=1.0
        ),
        "damp_above": Fitted("rad/s", "Above this rate error it only damps."),
        "learning_attitude_noise": Fitted(
            "rad", "The noise of the delivered attitude, per axis and sample.", sigma=True
        ),
        "learning_steady_torque": Fitted(
            "N m", "1 sigma of the initial steady torque, such as drag's; 0 for none.", sigma=True
        ),
        **FILTER_SETTINGS,
    },
    memory={
        **FILTER_MEMORY,
        "planned_s": Lanes,
        "cost": many(Vector, 9 * STRIDE),
        "schedule": many(Vector, 9 * FORECAST_USED + 9),
    },
    propose=_propose,
    senses=("field", "rate", "attitude", "wheels", "dipole", "field-model", "forecast"),
    traits=replace(
        ON_THE_ERROR,
        defaults=_defaults,
        uses_inertia=True,
        reads_attitude=True,
        stays_in_si=True,
        cost_s=550e-9,
    ),
    equation=f"""{FILTER_EQUATION}
  The filter also has an attitude q_f, which starts at q and turns at w_f. Each axis of the turn from q_f to q is one
  more reading, with learning_attitude_noise, while q is valid. Up to the first fix, q_f = q and up = 0.
  Its torque includes g * cross(up, J up), with g = 3 mu / |r|^3 and
  up = unit(r) by the last q_f. Its last state is a steady torque z in body axes, which joins the
  torque. z starts at 0 with variance learning_steady_torque^2, which grows by as much every {STEADY_FOR_S:g} s.
  Below, q_f takes the place of q, also in primary, secondary and w_target
Sweep, every {FORECAST_STEP_S * FORECAST_USED:g} s from the phase's start, from P = 0,
  over steps k = {FORECAST_STEPS} down to 0 of D = {FORECAST_STEP_S:g} s ahead.
  b, up and o are the on-board field, unit(r) and the target's rate at step k, in the axes of a body on target
  A takes x = (a, v, z) to (v - cross(o, a), inverse(J) * (z + g * (cross(s, J up) + cross(up, J s)) - cross(v, J o)
  - cross(o, J v)), 0), with s = cross(up, a). F = I + A D + (A D)^2 / 2 + (A D)^3 / 6
  Q = diag(I + (roll_weight - 1) * primary_axis primary_axis', rate_weight * I, 0)
  C takes m to (0, D * inverse(J) * cross(m, b), 0)
  P = F' P F + D Q; P -= P C inverse(D * dipole_weight * I + C' P C) C' P
  G[k] = -C' P / (D * dipole_weight), which is 3 x 9; between steps G is interpolated in a line
Command: e = vector part of the error quaternion, scalar part positive. to_target takes a vector from body axes to
  those of a body on target, and from_target back
  slip = w_f - w_target; x = (2 e, to_target(slip) + cross(to_target(w_target), 2 e), z)
  m = from_target(G x) - d; or, before the first fix and while |slip| > damp_above,
  m = k_damp * cross(slip, B) / dot(B, B) - d""",
)

"""The wheels' rotors, and the momentum that they exchange with the body in one sub-step."""

import math
from typing import Annotated

from tuner.kernel.hooks import Exchange, SubStep
from tuner.kernel.layout import State
from tuner.kernel.maths import clip
from tuner.kernel.rigid_body import acceleration
from tuner.kernel.rotations import times, to_body
from tuner.kernel.signals import MAX_WHEELS
from tuner.kernel.simd import (
    Lanes,
    Quaternion,
    Record,
    Rows,
    Vector,
    add_cross,
    dot,
    floor,
    inline,
    lanes,
    maximum,
    minimum,
    vector,
    where,
)
from tuner.plant.actuators.friction import Bearing, propagate_rotor

_FRICTION_TRIALS = 2  # predictor passes for the body's acceleration; the second reaches mid-step


class Wheel(Record):
    """One wheel as it really is. A failed wheel has no motor torque."""

    axis_body: Vector
    across_body: Vector  # perpendicular to the axis: where the imbalance lies at an angle of zero
    inertia_kg_m2: Lanes
    nominal_over_true_inertia: Lanes
    max_torque_N_m: Lanes
    bearing: Bearing
    static_imbalance_kg_m: Lanes
    dynamic_imbalance_kg_m2: Lanes
    position_body_m: Vector


class Motor(Record):
    """One motor's lag, torque curve and power."""

    time_constant_s: Lanes
    torque_lost_at_max_speed_N_m: Lanes
    idle_power_W: Lanes
    efficiency: Lanes


class MotorMemory(Record):
    """One motor's torque, which is kept only where the motors are modelled."""

    lagged_N_m: Lanes  # the command after the lag, at the end of the last sub-step
    mean_N_m: Lanes  # over the present sub-step, within the torque curve
    applied_N_m: Lanes  # over the last sub-step, less what the top speed held back
    before_N_m_s: Lanes  # the rotor's momentum relative to inertial space, as the sub-step began


class WheelValues(Record):
    """One case's wheels."""

    count: int
    has_motors: int  # If zero, a motor's torque is just its clipped command.
    has_imbalance: int  # If zero, nothing reads the rotors' angles.
    wheels: Annotated[Rows[Wheel], MAX_WHEELS]
    motors: Annotated[Rows[Motor], MAX_WHEELS]


class WheelMemory(Record):
    """Each rotor's momentum and angle, and the body's motion without the jitter of imbalance."""

    momentum_N_m_s: Annotated[Rows[Lanes], MAX_WHEELS]  # relative to inertial space
    relative_N_m_s: Annotated[Rows[Lanes], MAX_WHEELS]  # to the body, at the last sample
    angle_rad: Annotated[Rows[Lanes], MAX_WHEELS]
    peak_fraction: Lanes
    smooth_attitude: Quaternion  # without jitter, as the integrator left it
    smooth_rate_rad_s: Vector
    motors: Annotated[Rows[MotorMemory], MAX_WHEELS]


@inline
def relative_momentum(wheel: Wheel, absolute_N_m_s: Lanes, rate_rad_s: Vector) -> Lanes:
    """Return a rotor's momentum relative to the body, from that relative to inertial space."""
    return absolute_N_m_s - wheel.inertia_kg_m2 * dot(wheel.axis_body, rate_rad_s)


@inline
def _motor_torque(state: State, memory: WheelMemory, values: WheelValues, index: int) -> Lanes:
    if values.has_motors:
        return memory.motors[index].mean_N_m
    wheel = values.wheels[index]
    return clip(state.command.wheel_torque_N_m[index], -wheel.max_torque_N_m, wheel.max_torque_N_m)


@inline
def _wrapped(angle_rad: Lanes) -> Lanes:
    return angle_rad - 2 * math.pi * floor(angle_rad * (0.5 / math.pi))


@inline
def _frictionless_step(
    total: Exchange, state: State, step_s: Lanes, memory: WheelMemory, values: WheelValues
) -> Exchange:
    stored_N_m_s = total.stored_N_m_s
    torque_N_m = total.torque_N_m
    per_step = 1.0 / maximum(step_s, 1e-30)
    for index in range(values.count):
        wheel = values.wheels[index]
        absolute_N_m_s = memory.momentum_N_m_s[index]
        before_N_m_s = relative_momentum(wheel, absolute_N_m_s, state.body.rate_rad_s)
        limit_N_m_s = wheel.bearing.max_momentum_N_m_s
        change_N_m_s = clip(
            _motor_torque(state, memory, values, index) * step_s,
            minimum(-limit_N_m_s - before_N_m_s, 0.0),
            maximum(limit_N_m_s - before_N_m_s, 0.0),
        )
        stored_N_m_s += absolute_N_m_s * wheel.axis_body
        torque_N_m += (change_N_m_s * per_step) * wheel.axis_body
        memory.momentum_N_m_s[index] = absolute_N_m_s + change_N_m_s
        if values.has_imbalance:
            memory.angle_rad[index] = _wrapped(
                memory.angle_rad[index] + (before_N_m_s + 0.5 * change_N_m_s) * step_s / wheel.inertia_kg_m2
            )
    return Exchange(stored_N_m_s, torque_N_m, total.torque_ramp_N_m, total.midpoint_deficit_N_m_s)


def exchange_momentum(total: Exchange, at: SubStep, memory: WheelMemory, values: WheelValues) -> Exchange:
    """Advance frictionless wheels by one sub-step, and add their momentum and torque to the exchange with the body."""
    return _frictionless_step(total, at.state, where(at.moving, at.step_s, 0.0), memory, values)


@inline
def _friction_step(
    at: SubStep,
    step_s: Lanes,
    acceleration_rad_s2: Vector,
    commit: bool,
    memory: WheelMemory,
    values: WheelValues,
) -> tuple[Vector, Vector]:
    """Solve one sub-step with friction, given the body's mean acceleration. It is only a trial unless `commit`.

    Return the mean torque on the wheels, and the mean offset: their mean momentum less the average of its two ends.
    """
    torque_N_m = mean_offset_N_m_s = vector(0.0, 0.0, 0.0)
    moving = step_s > 0.0
    per_step = where(moving, 1.0 / step_s, 0.0)
    for index in range(values.count):
        wheel = values.wheels[index]
        absolute_N_m_s = memory.momentum_N_m_s[index]
        before_N_m_s = relative_momentum(wheel, absolute_N_m_s, at.state.body.rate_rad_s)
        inertial_N_m = -wheel.inertia_kg_m2 * dot(wheel.axis_body, acceleration_rad_s2)
        motor_N_m = _motor_torque(at.state, memory, values, index)
        inertia_ratio = lanes(0.0)
        after_N_m_s, integral_N_m_s2 = propagate_rotor(
            wheel.bearing, before_N_m_s, motor_N_m, inertial_N_m, inertia_ratio, step_s
        )
        if commit:
            # The body's reaction jumps with the friction at zero speed, so its mean would misplace the crossing.
            inertia_ratio = wheel.inertia_kg_m2 * dot(
                wheel.axis_body, times(at.plant.inverse_inertia, wheel.axis_body)
            )
            inertial_N_m -= inertia_ratio * ((after_N_m_s - before_N_m_s) * per_step - inertial_N_m)
            after_N_m_s, integral_N_m_s2 = propagate_rotor(
                wheel.bearing, before_N_m_s, motor_N_m, inertial_N_m, inertia_ratio, step_s
            )
        fraction = where(moving, 1.0 / (1.0 + inertia_ratio), 0.0)
        change_N_m_s = fraction * (after_N_m_s - before_N_m_s - inertial_N_m * step_s)
        torque_N_m += (change_N_m_s * per_step) * wheel.axis_body
        mean_offset_N_m_s += (
            fraction * (integral_N_m_s2 * per_step - 0.5 * (before_N_m_s + after_N_m_s))
        ) * wheel.axis_body
        if commit:
            angle_rad = memory.angle_rad[index]
            memory.momentum_N_m_s[index] = absolute_N_m_s + change_N_m_s
            memory.angle_rad[index] = where(
                moving, _wrapped(angle_rad + integral_N_m_s2 / wheel.inertia_kg_m2), angle_rad
            )
    return torque_N_m, mean_offset_N_m_s


def exchange_momentum_with_friction(
    total: Exchange, at: SubStep, memory: WheelMemory, values: WheelValues
) -> Exchange:
    """Advance wheels with friction by one sub-step, and add their part to the exchange with the body.

    Friction follows a wheel's speed relative to the body, so trial passes first find the body's acceleration.
    """
    friction = lanes(0.0)
    for index in range(values.count):
        friction += (
            values.wheels[index].bearing.coulomb_friction_N_m
            + values.wheels[index].bearing.viscous_decay_per_s
        )
    has_friction = friction > 0.0
    total = _frictionless_step(
        total, at.state, where(at.moving & ~has_friction, at.step_s, 0.0), memory, values
    )
    step_s = where(at.moving & has_friction, at.step_s, 0.0)
    field_body_T = to_body(at.middle_attitude, at.middle_field_T)
    half_s = 0.5 * step_s
    acceleration_rad_s2 = torque_N_m = mean_offset_N_m_s = vector(0.0, 0.0, 0.0)
    for trial in range(_FRICTION_TRIALS + 1):
        last = trial == _FRICTION_TRIALS
        torque_N_m, mean_offset_N_m_s = _friction_step(at, step_s, acceleration_rad_s2, last, memory, values)
        if not last:
            rate = at.state.body.rate_rad_s + half_s * acceleration_rad_s2
            stored_N_m_s = total.stored_N_m_s + half_s * torque_N_m
            external_N_m = add_cross(at.torque_N_m - torque_N_m, at.dipole_A_m2, field_body_T)
            acceleration_rad_s2 = acceleration(at.plant, rate, external_N_m, stored_N_m_s)
    # The parabola through the momentum's two ends that has the right mean.
    torque_ramp_N_m = total.torque_ramp_N_m + (6.0 / maximum(at.step_s, 1e-30)) * mean_offset_N_m_s
    return Exchange(
        total.stored_N_m_s,
        total.torque_N_m + torque_N_m,
        torque_ramp_N_m,
        total.midpoint_deficit_N_m_s - 1.5 * mean_offset_N_m_s,
    )


def add_step_demand(
    total: tuple[Vector, Lanes], state: State, memory: WheelMemory, values: WheelValues
) -> tuple[Vector, Lanes]:
    """Add the wheels' stored momentum and a bound on their torque, from which the integrator sizes its sub-steps."""
    stored_N_m_s, torque_N_m = total
    for index in range(values.count):
        wheel = values.wheels[index]
        momentum = memory.momentum_N_m_s[index]
        stored_N_m_s += momentum * wheel.axis_body
        motor_N_m = abs(state.command.wheel_torque_N_m[index])
        if values.has_motors:
            motor_N_m = maximum(motor_N_m, abs(memory.motors[index].lagged_N_m))
        torque_N_m += minimum(motor_N_m, wheel.max_torque_N_m)
        torque_N_m += wheel.bearing.coulomb_friction_N_m + wheel.bearing.viscous_decay_per_s * abs(momentum)
    return stored_N_m_s, torque_N_m

"""Reaction wheels: motors, friction and imbalance."""

import math

from tuner.kernel.layout import Config, Frame, Plant, State, Status, Wheel
from tuner.kernel.maths import clip, exp, sin_cos
from tuner.kernel.rotations import compose, times, turn
from tuner.kernel.scoring import end_lanes
from tuner.kernel.simd import (
    Lanes,
    Vector,
    any_lane,
    compiled,
    cross,
    dot,
    floor,
    inline,
    lanes,
    maximum,
    minimum,
    vector,
)


@inline
def relative_momentum(wheel: Wheel, absolute_N_m_s: Lanes, rate_rad_s: Vector) -> Lanes:
    return absolute_N_m_s - wheel.inertia_kg_m2 * dot(wheel.axis_body, rate_rad_s)


@inline
def spin_wheels(config: Config, plant: Plant, state: State, step_s: Lanes) -> tuple[Vector, Vector]:
    """Advance the wheels one sub-step. Gives their momentum before it, and the torque on them."""
    body = state.body
    stored_N_m_s = torque_N_m = vector(0.0, 0.0, 0.0)
    per_step = 1.0 / maximum(step_s, 1e-30)
    for index in range(config.wheel_count):
        wheel, absolute = plant.wheels[index], body.wheel_momentum_N_m_s[index]
        before = relative_momentum(wheel, absolute, body.rate_rad_s)
        motor = clip(state.command.wheel_torque_N_m[index], -wheel.max_torque_N_m, wheel.max_torque_N_m)
        after = before + motor * step_s
        # Friction can stop a wheel but never reverse it, and the motor cannot drive it past its limit.
        dry = wheel.coulomb_friction_N_m * step_s
        after = (after - clip(after, -dry, dry)) * exp(-wheel.viscous_decay_per_s * step_s)
        limit = wheel.max_momentum_N_m_s
        change = clip(after, minimum(before, -limit), maximum(before, limit)) - before
        stored_N_m_s += absolute * wheel.axis_body
        torque_N_m += (change * per_step) * wheel.axis_body
        body.wheel_momentum_N_m_s[index] = absolute + change
        angle_rad = body.wheel_angle_rad[index] + (before + 0.5 * change) * step_s / wheel.inertia_kg_m2
        body.wheel_angle_rad[index] = angle_rad - 2 * math.pi * floor(angle_rad * (0.5 / math.pi))
    return stored_N_m_s, torque_N_m


@compiled
def sense_wheels(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    """Tachometers are exact, but flight software turns speed into momentum with the nominal inertia."""
    fullest = lanes(0.0)
    for index in range(config.wheel_count):
        wheel = plant.wheels[index]
        momentum = relative_momentum(wheel, state.body.wheel_momentum_N_m_s[index], state.body.rate_rad_s)
        state.sensed.wheel_momentum_N_m_s[index] = momentum * wheel.nominal_over_true_inertia
        fullest = maximum(fullest, abs(momentum) / wheel.max_momentum_N_m_s)
    state.wheel_fraction = fullest
    state.tally.wheel_peak = maximum(state.tally.wheel_peak, fullest)


@compiled
def check_wheel_commands(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    total_N_m = lanes(0.0)
    for index in range(config.wheel_count):
        total_N_m += abs(state.command.wheel_torque_N_m[index])
    broken = ~(total_N_m < 1e300)
    if any_lane(broken):
        end_lanes(frame, state, broken, lanes(Status.DIVERGED.value))


@compiled
def add_jitter(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    """Lay the rigid body's forced response to imbalance over the smooth motion.

    A wheel turns many times in a step, so integrating its torque would alias. A torque U w^2 u that
    turns at w gives the rate ripple U w (u x axis) / J and the angle ripple -U u / J.
    """
    body = state.body
    state.smooth_attitude, state.smooth_rate_rad_s = body.attitude, body.rate_rad_s
    angle = rate = vector(0.0, 0.0, 0.0)
    for index in range(config.wheel_count):
        wheel = plant.wheels[index]
        momentum = relative_momentum(wheel, body.wheel_momentum_N_m_s[index], body.rate_rad_s)
        sine, cosine = sin_cos(body.wheel_angle_rad[index])
        outward = cosine * wheel.across_body + sine * cross(wheel.axis_body, wheel.across_body)
        backward = cross(outward, wheel.axis_body) * (momentum / wheel.inertia_kg_m2)
        arm = wheel.static_imbalance_kg_m * wheel.position_body_m
        angle -= wheel.dynamic_imbalance_kg_m2 * outward + cross(arm, outward)
        rate += wheel.dynamic_imbalance_kg_m2 * backward + cross(arm, backward)
    body.attitude = compose(turn(times(plant.inverse_inertia, angle)), body.attitude)
    body.rate_rad_s += times(plant.inverse_inertia, rate)


@compiled
def remove_jitter(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    state.body.attitude, state.body.rate_rad_s = state.smooth_attitude, state.smooth_rate_rad_s

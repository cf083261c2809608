"""Reaction wheels: motors, friction and imbalance."""

import math

from tuner.kernel.layout import Config, Frame, Plant, State, Status, Wheel
from tuner.kernel.maths import clip, exp, log, sin_cos
from tuner.kernel.rotations import compose, times, turn
from tuner.kernel.scoring import end_lanes
from tuner.kernel.simd import (
    Lanes,
    Mask,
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
    polynomial,
    vector,
    where,
)

_RAMP_AREA = tuple((-1) ** n / math.factorial(n + 2) for n in range(8))
_DELAY = tuple(1 / (n + 1) for n in range(5))  # -log(1 - x) / x
_MOST_PIECES = 4  # down to top speed, on to rest, up to top speed the other way, and from there


@inline
def relative_momentum(wheel: Wheel, absolute_N_m_s: Lanes, rate_rad_s: Vector) -> Lanes:
    return absolute_N_m_s - wheel.inertia_kg_m2 * dot(wheel.axis_body, rate_rad_s)


@inline
def _motor_torque(wheel: Wheel, state: State, index: int) -> Lanes:
    return clip(state.command.wheel_torque_N_m[index], -wheel.max_torque_N_m, wheel.max_torque_N_m)


@inline
def _wrapped(angle_rad: Lanes) -> Lanes:
    return angle_rad - 2 * math.pi * floor(angle_rad * (0.5 / math.pi))


@inline
def spin_wheels(config: Config, plant: Plant, state: State, step_s: Lanes) -> tuple[Vector, Vector]:
    """Advance frictionless wheels one sub-step. Gives their momentum before it, and the torque on them."""
    body = state.body
    stored_N_m_s = torque_N_m = vector(0.0, 0.0, 0.0)
    per_step = 1.0 / maximum(step_s, 1e-30)
    for index in range(config.wheel_count):
        wheel, absolute = plant.wheels[index], body.wheel_momentum_N_m_s[index]
        before = relative_momentum(wheel, absolute, body.rate_rad_s)
        after = before + _motor_torque(wheel, state, index) * step_s
        limit = wheel.max_momentum_N_m_s
        change = clip(after, minimum(before, -limit), maximum(before, limit)) - before
        stored_N_m_s += absolute * wheel.axis_body
        torque_N_m += (change * per_step) * wheel.axis_body
        body.wheel_momentum_N_m_s[index] = absolute + change
        body.wheel_angle_rad[index] = _wrapped(
            body.wheel_angle_rad[index] + (before + 0.5 * change) * step_s / wheel.inertia_kg_m2
        )
    return stored_N_m_s, torque_N_m


@inline
def has_friction(config: Config, plant: Plant) -> Mask:
    total = lanes(0.0)
    for index in range(config.wheel_count):
        total += plant.wheels[index].coulomb_friction_N_m + plant.wheels[index].viscous_decay_per_s
    return total > 0.0


@inline
def _decay_shares(decay: Lanes) -> tuple[Lanes, Lanes]:
    """(1 - exp(-x)) / x and (1 - that) / x: how viscosity scales a ramp's rise and its area."""
    area = polynomial(decay, _RAMP_AREA)
    rise = 1.0 - decay * area
    strong = decay > 0.05  # below it the closed form cancels
    if any_lane(strong):
        rise = where(strong, (1.0 - exp(-decay)) / decay, rise)
        area = where(strong, (1.0 - rise) / decay, area)
    return rise, area


@inline
def _time_to_cover(gap_N_m_s: Lanes, torque_N_m: Lanes, decay_per_s: Lanes) -> Lanes:
    steady_s = gap_N_m_s / torque_N_m
    share = clip(decay_per_s * steady_s, 0.0, 1.0 - 1e-15)
    return steady_s * where(share > 1e-3, -log(1.0 - share) / share, polynomial(share, _DELAY))


@inline
def _slide(
    wheel: Wheel, momentum_N_m_s: Lanes, motor_N_m: Lanes, carried_N_m: Lanes, recoil: Lanes, step_s: Lanes
) -> tuple[Lanes, Lanes]:
    """A wheel's relative momentum after a step, and its integral over the step.

    dh/dt = (1 + recoil) (motor - dry sign(h) - decay h) + carried is solved exactly, in pieces that end at
    rest or at top speed. The body's acceleration adds `recoil` in answer to this wheel, and `carried` besides.
    """
    limit, gain = wheel.max_momentum_N_m_s, 1.0 + recoil
    motor_N_m, dry_N_m = gain * motor_N_m, gain * wheel.coulomb_friction_N_m
    decay_per_s = gain * wheel.viscous_decay_per_s
    left_s, integral = step_s, lanes(0.0)
    for _ in range(_MOST_PIECES):
        side = where(where(momentum_N_m_s == 0.0, motor_N_m + carried_N_m, momentum_N_m_s) < 0.0, -1.0, 1.0)
        size = abs(momentum_N_m_s)
        coasting_N_m = side * carried_N_m - dry_N_m - decay_per_s * size
        # Past top speed the motor can only brake.
        driven_N_m, cut_N_m = coasting_N_m + side * motor_N_m, coasting_N_m + minimum(side * motor_N_m, 0.0)
        beyond = (size > limit) | ((size == limit) & (cut_N_m > 0.0))
        held = ((size == 0.0) & (driven_N_m < 0.0)) | ((size == limit) & (driven_N_m > 0.0))
        torque_N_m = where(beyond, cut_N_m, where(held, 0.0, driven_N_m))
        rise, area = _decay_shares(decay_per_s * left_s)
        free = size + torque_N_m * left_s * rise
        reached = where(beyond, maximum(free, limit), clip(free, 0.0, limit))
        cut_short, piece_s = abs(reached - free) > 0.0, left_s
        if any_lane(cut_short):
            needed_s = _time_to_cover(reached - size, torque_N_m, decay_per_s)
            piece_s = where(cut_short, minimum(needed_s, left_s), left_s)
            rise, area = _decay_shares(decay_per_s * piece_s)
        integral += side * piece_s * (size + torque_N_m * piece_s * area)
        momentum_N_m_s, left_s = side * reached, left_s - piece_s
        if not any_lane(cut_short):
            break
    return momentum_N_m_s, integral


@inline
def spin_wheels_with_friction(
    config: Config, plant: Plant, state: State, step_s: Lanes, acceleration_rad_s2: Vector, keep: bool
) -> tuple[Vector, Vector]:
    """One sub-step, given the body's mean acceleration in it; only a trial unless `keep`.

    Gives the mean torque on the wheels, and their bow: the mean momentum less the mean of its two ends.
    """
    body = state.body
    torque_N_m = bow_N_m_s = vector(0.0, 0.0, 0.0)
    moving = step_s > 0.0
    per_step = where(moving, 1.0 / step_s, 0.0)
    for index in range(config.wheel_count):
        wheel, absolute = plant.wheels[index], body.wheel_momentum_N_m_s[index]
        before = relative_momentum(wheel, absolute, body.rate_rad_s)
        carried_N_m = -wheel.inertia_kg_m2 * dot(wheel.axis_body, acceleration_rad_s2)
        motor_N_m, recoil = _motor_torque(wheel, state, index), lanes(0.0)
        after, integral = _slide(wheel, before, motor_N_m, carried_N_m, recoil, step_s)
        if keep:
            # The recoil jumps with the friction at rest, so its mean would misplace that moment.
            recoil = wheel.inertia_kg_m2 * dot(wheel.axis_body, times(plant.inverse_inertia, wheel.axis_body))
            carried_N_m -= recoil * ((after - before) * per_step - carried_N_m)
            after, integral = _slide(wheel, before, motor_N_m, carried_N_m, recoil, step_s)
        share = where(moving, 1.0 / (1.0 + recoil), 0.0)
        change = share * (after - before - carried_N_m * step_s)
        torque_N_m += (change * per_step) * wheel.axis_body
        bow_N_m_s += (share * (integral * per_step - 0.5 * (before + after))) * wheel.axis_body
        if keep:
            angle_rad = body.wheel_angle_rad[index]
            body.wheel_momentum_N_m_s[index] = absolute + change
            body.wheel_angle_rad[index] = where(
                moving, _wrapped(angle_rad + integral / wheel.inertia_kg_m2), angle_rad
            )
    return torque_N_m, bow_N_m_s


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

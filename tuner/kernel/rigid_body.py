"""Integrates the attitude over one control period: Runge-Kutta 4, in as many sub-steps as each lane needs.

There is one integrator. Its entry points fix the arguments `simple` and `principal`, so that the compiler
drops what a spacecraft does not have.
"""

from tuner.kernel.disturbances import disturbance_torque
from tuner.kernel.frames import along
from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.maths import clip, exp
from tuner.kernel.rotations import times, to_body
from tuner.kernel.simd import (
    Lanes,
    Mask,
    Quaternion,
    Vector,
    add_cross,
    any_lane,
    compiled,
    cross,
    dot,
    floor,
    inline,
    lanes,
    maximum,
    minimum,
    sqrt,
    vector,
    where,
)
from tuner.plant.actuators.rotors import has_friction, spin_wheels, spin_wheels_with_friction

# Sub-steps a second at 1 rad/s. RK4's phase error a second goes as rate^5 step^4, so the count grows as
# rate^1.25. This value keeps a free body's energy and momentum within 0.1 % over an orbit.
SUBSTEP_DENSITY = 13.0
_MOST_SUBSTEPS = 1e5
_FRICTION_TRIALS = 2  # the second reaches the middle of the step


@inline
def _motion_squared(
    config: Config, plant: Plant, frame: Frame, state: State, dipole_A_m2: Vector, simple: bool
) -> Lanes:
    """The square of the fastest frequency in the motion: spin, swing about the field, and nutation."""
    rate, size = state.body.rate_rad_s, abs(dipole_A_m2)
    torque_N_m = (size.x + size.y + size.z) * frame.field_strength_T
    squared = dot(rate, rate)
    if not simple:
        stored_N_m_s = vector(0.0, 0.0, 0.0)
        for index in range(config.wheel_count):
            wheel = plant.wheels[index]
            stored_N_m_s += state.body.wheel_momentum_N_m_s[index] * wheel.axis_body
            torque_N_m += minimum(abs(state.command.wheel_torque_N_m[index]), wheel.max_torque_N_m)
            torque_N_m += wheel.coulomb_friction_N_m
            torque_N_m += wheel.viscous_decay_per_s * abs(state.body.wheel_momentum_N_m_s[index])
        squared += plant.pendulum_rate_squared
        squared += dot(stored_N_m_s, times(plant.inertia_kg_m2, stored_N_m_s)) * plant.inverse_determinant
    return squared + torque_N_m * plant.inverse_least_inertia


@inline
def _substeps(config: Config, motion_squared: Lanes, length_s: Lanes) -> Lanes:
    count = lanes(1.0)
    if config.longest_step_s < config.period_s:
        count = maximum(floor(length_s * (1.0 / config.longest_step_s) + (1 - 1e-6)), 1.0)
    fast = motion_squared > config.slow_motion_squared
    if any_lane(fast):
        rate = sqrt(motion_squared)
        needed = floor(SUBSTEP_DENSITY * length_s * rate * sqrt(sqrt(rate))) + 1.0
        count = where(fast, clip(needed, count, _MOST_SUBSTEPS), count)
    return count * config.refinement


@inline
def _turning(attitude: Quaternion, rate: Vector) -> Quaternion:
    """Twice the quaternion's derivative."""
    e, s = attitude
    return add_cross(s * rate, e, rate), -dot(e, rate)


@inline
def _acceleration(
    config: Config,
    plant: Plant,
    attitude: Quaternion,
    rate: Vector,
    field_T: Vector,
    dipole_A_m2: Vector,
    held_N_m: Vector,
    stored_N_m_s: Vector,
    simple: bool,
    principal: bool,
) -> Vector:
    torque = add_cross(held_N_m, dipole_A_m2, to_body(attitude, field_T))
    if principal:
        return plant.inverse_moments * torque + plant.euler_factors * vector(
            rate.y * rate.z, rate.z * rate.x, rate.x * rate.y
        )
    momentum = times(plant.inertia_kg_m2, rate)
    if not simple:
        momentum += stored_N_m_s
        if config.pendulum:
            torque += cross(plant.weight_arm_body_N_m, to_body(attitude, vector(0.0, 0.0, -1.0)))
    return times(plant.inverse_inertia, add_cross(torque, momentum, rate))


@inline
def _rub(
    config: Config,
    plant: Plant,
    state: State,
    step_s: Lanes,
    middle_attitude: Quaternion,
    field_T: Vector,
    dipole_A_m2: Vector,
    held_N_m: Vector,
    stored_N_m_s: Vector,
) -> tuple[Vector, Vector]:
    """Advance wheels that have friction. Gives the mean torque on them, and the bow of their momentum.

    Friction follows a wheel's speed relative to the body, so trials first find the body's acceleration.
    """
    half_s = 0.5 * step_s
    acceleration = torque_N_m = bow_N_m_s = vector(0.0, 0.0, 0.0)
    for trial in range(_FRICTION_TRIALS + 1):
        last = trial == _FRICTION_TRIALS
        torque_N_m, bow_N_m_s = spin_wheels_with_friction(config, plant, state, step_s, acceleration, last)
        if not last:
            acceleration = _acceleration(
                config,
                plant,
                middle_attitude,
                state.body.rate_rad_s + half_s * acceleration,
                field_T,
                dipole_A_m2,
                held_N_m - torque_N_m,
                stored_N_m_s + half_s * torque_N_m,
                False,
                False,
            )
    return torque_N_m, bow_N_m_s


@inline
def _runge_kutta(
    config: Config,
    plant: Plant,
    frame: Frame,
    state: State,
    moving: Mask,
    time_s: Lanes,
    step_s: Lanes,
    dipole_A_m2: Vector,
    simple: bool,
    principal: bool,
) -> None:
    body = state.body
    e, s = body.attitude
    rate, half_s, quarter_s = body.rate_rad_s, 0.5 * step_s, 0.25 * step_s
    sum_e, sum_s = _turning((e, s), rate)
    attitude = e + quarter_s * sum_e, s + quarter_s * sum_s
    # These torques are weak and costly, so they are taken once, at the middle of the step.
    held_N_m = disturbance_torque(config, plant, frame, attitude, time_s + half_s)
    stored = on_wheels_N_m = lean_N_m = sag_N_m_s = vector(0.0, 0.0, 0.0)
    first_N_m = last_N_m = held_N_m
    if not simple and config.wheel_count:
        rough = has_friction(config, plant)
        stored, on_wheels_N_m = spin_wheels(config, plant, state, where(moving & ~rough, step_s, 0.0))
        if any_lane(rough):
            rough_s, field_T = where(moving & rough, step_s, 0.0), along(frame.field_curve_T, time_s + half_s)
            mean_N_m, bow_N_m_s = _rub(
                config, plant, state, rough_s, attitude, field_T, dipole_A_m2, held_N_m, stored
            )
            on_wheels_N_m += mean_N_m
            # The stages see the parabola that has the true ends and mean of the wheels' momentum.
            lean_N_m, sag_N_m_s = (6.0 / maximum(step_s, 1e-30)) * bow_N_m_s, -1.5 * bow_N_m_s
        held_N_m -= on_wheels_N_m
        first_N_m, last_N_m = held_N_m - lean_N_m, held_N_m + lean_N_m

    field_T = along(frame.field_curve_T, time_s)
    sum_w = dw = _acceleration(
        config, plant, (e, s), rate, field_T, dipole_A_m2, first_N_m, stored, simple, principal
    )
    field_T, stored = along(frame.field_curve_T, time_s + half_s), stored + half_s * on_wheels_N_m
    for reach_s in (quarter_s, half_s):  # the two stages in the middle
        trial = rate + half_s * dw
        de, ds = _turning(attitude, trial)
        dw = _acceleration(
            config,
            plant,
            attitude,
            trial,
            field_T,
            dipole_A_m2,
            held_N_m,
            stored - sag_N_m_s,
            simple,
            principal,
        )
        sum_e, sum_s, sum_w = sum_e + 2.0 * de, sum_s + 2.0 * ds, sum_w + 2.0 * dw
        attitude = e + reach_s * de, s + reach_s * ds
    trial, field_T, stored = (
        rate + step_s * dw,
        along(frame.field_curve_T, time_s + step_s),
        stored + half_s * on_wheels_N_m,
    )
    de, ds = _turning(attitude, trial)
    dw = _acceleration(
        config, plant, attitude, trial, field_T, dipole_A_m2, last_N_m, stored, simple, principal
    )

    new_e, new_s = e + (step_s * (1 / 12)) * (sum_e + de), s + (step_s * (1 / 12)) * (sum_s + ds)
    shrink = 1.5 - 0.5 * (dot(new_e, new_e) + new_s * new_s)
    body.attitude = where(moving, shrink * new_e, e), where(moving, shrink * new_s, s)
    body.rate_rad_s = where(moving, rate + (step_s * (1 / 6)) * (sum_w + dw), rate)


@inline
def _lagged(plant: Plant, state: State, moving: Mask, driven_A_m2: Vector, step_s: Lanes) -> Vector:
    """Advance the coils' first-order lag, and give their exact mean dipole over the sub-step."""
    ratio = maximum(step_s / (plant.coil_time_constant_s + 1e-30), 1e-6)
    left, gap = exp(-ratio), state.body.coil_dipole_A_m2 - driven_A_m2
    state.body.coil_dipole_A_m2 = where(moving, driven_A_m2 + left * gap, state.body.coil_dipole_A_m2)
    return driven_A_m2 + ((1.0 - left) / ratio) * gap


@inline
def _integrate(
    config: Config,
    plant: Plant,
    frame: Frame,
    state: State,
    start_s: Lanes,
    length_s: Lanes,
    driven_A_m2: Vector,
    simple: bool,
    principal: bool,
) -> None:
    """A lane that has ended, or has taken all its sub-steps, stands still while its neighbours go on."""
    live = (state.status == 0.0) & (length_s > 0.0)
    dipole_A_m2 = driven_A_m2 + frame.residual_dipole_A_m2
    count = _substeps(config, _motion_squared(config, plant, frame, state, dipole_A_m2, simple), length_s)
    if simple and not any_lane(count > 1.0):  # the usual case, which needs no division and no loop
        _runge_kutta(config, plant, frame, state, live, start_s, length_s, dipole_A_m2, simple, principal)
        return
    step_s, taken, moving = length_s / count, 0.0, live
    while any_lane(moving):
        if not simple and config.coil_lag:
            dipole_A_m2 = _lagged(plant, state, moving, driven_A_m2, step_s) + frame.residual_dipole_A_m2
        _runge_kutta(
            config,
            plant,
            frame,
            state,
            moving,
            start_s + taken * step_s,
            step_s,
            dipole_A_m2,
            simple,
            principal,
        )
        taken += 1.0
        moving = live & (count > taken)
    if not simple and not config.coil_lag:
        state.body.coil_dipole_A_m2 = where(live, driven_A_m2, state.body.coil_dipole_A_m2)


@compiled
def propagate(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    for index in range(config.segment_count):
        segment = plant.segments[index]
        end_s = minimum(segment.end_s, frame.length_s)
        driven_A_m2 = vector(0.0, 0.0, 0.0)
        for age in range(config.coil_queue):
            driven_A_m2 = where(segment.command_age == age, state.dipole_queue_A_m2[age], driven_A_m2)
        _integrate(
            config, plant, frame, state, segment.start_s, end_s - segment.start_s, driven_A_m2, False, False
        )
        if config.field_queue:
            field_T = to_body(state.body.attitude, along(frame.field_curve_T, end_s))
            field_T += plant.field_coupling_T_per_A_m2 * state.body.coil_dipole_A_m2
            state.field_queue_T[0] = where(segment.samples_field > 0.0, field_T, state.field_queue_T[0])


@compiled
def propagate_simple(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    """For a body in orbit with no wheels, whose coils act at once and all period."""
    _integrate(
        config,
        plant,
        frame,
        state,
        lanes(0.0),
        lanes(frame.length_s),
        state.dipole_queue_A_m2[0],
        True,
        False,
    )


@compiled
def propagate_principal(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    """The same, with no products of inertia."""
    _integrate(
        config, plant, frame, state, lanes(0.0), lanes(frame.length_s), state.dipole_queue_A_m2[0], True, True
    )

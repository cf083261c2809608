"""Integrates the attitude over one control period: Runge-Kutta 4, in as many sub-steps as each lane needs."""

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
from tuner.kernel.wheels import spin_wheels

# Sub-steps a second at 1 rad/s. RK4's phase error a second goes as rate^5 step^4, so the count grows as
# rate^1.25. This value keeps a free body's energy and momentum within 0.1 % over an orbit.
SUBSTEP_DENSITY = 13.0
_MOST_SUBSTEPS = 1e5


@inline
def _motion_squared(config: Config, plant: Plant, frame: Frame, state: State, dipole_A_m2: Vector) -> Lanes:
    """The square of the fastest frequency in the motion: spin, swing about the field, and nutation."""
    rate, size = state.body.rate_rad_s, abs(dipole_A_m2)
    torque_N_m = (size.x + size.y + size.z) * frame.field_strength_T
    squared = dot(rate, rate) + plant.pendulum_rate_squared
    if config.wheel_count:
        stored_N_m_s = vector(0.0, 0.0, 0.0)
        for index in range(config.wheel_count):
            wheel = plant.wheels[index]
            stored_N_m_s += state.body.wheel_momentum_N_m_s[index] * wheel.axis_body
            torque_N_m += minimum(abs(state.command.wheel_torque_N_m[index]), wheel.max_torque_N_m)
        squared += dot(stored_N_m_s, times(plant.inertia_kg_m2, stored_N_m_s)) * plant.inverse_determinant
    return squared + torque_N_m * plant.inverse_least_inertia


@inline
def _substeps(config: Config, motion_squared: Lanes, length_s: Lanes) -> Lanes:
    count = lanes(1.0)
    if config.longest_step_s < config.period_s:
        count = floor(length_s * (1.0 / config.longest_step_s) + (1 - 1e-9))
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
    return cross(e, rate) + s * rate, -dot(e, rate)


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
) -> Vector:
    momentum = times(plant.inertia_kg_m2, rate)
    if config.wheel_count + config.pendulum:
        momentum += stored_N_m_s
        if config.pendulum:
            held_N_m += cross(plant.weight_arm_body_N_m, to_body(attitude, vector(0.0, 0.0, -1.0)))
    torque = add_cross(add_cross(held_N_m, momentum, rate), dipole_A_m2, to_body(attitude, field_T))
    return times(plant.inverse_inertia, torque)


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
) -> None:
    body = state.body
    e, s = body.attitude
    rate, half_s, quarter_s = body.rate_rad_s, 0.5 * step_s, 0.25 * step_s
    de1, ds1 = _turning((e, s), rate)
    attitude2 = e + quarter_s * de1, s + quarter_s * ds1
    # These torques are weak and costly, so they are taken once, at the middle of the step.
    held_N_m = disturbance_torque(config, plant, frame, attitude2, time_s + half_s)
    stored = stored_middle = stored_end = vector(0.0, 0.0, 0.0)
    if config.wheel_count:
        stored, on_wheels_N_m = spin_wheels(config, plant, state, step_s)
        stored_middle, stored_end = stored + half_s * on_wheels_N_m, stored + step_s * on_wheels_N_m
        held_N_m -= on_wheels_N_m

    dw1 = _acceleration(
        config, plant, (e, s), rate, along(frame.field_curve_T, time_s), dipole_A_m2, held_N_m, stored
    )
    field_T = along(frame.field_curve_T, time_s + half_s)
    rate2 = rate + half_s * dw1
    de2, ds2 = _turning(attitude2, rate2)
    dw2 = _acceleration(config, plant, attitude2, rate2, field_T, dipole_A_m2, held_N_m, stored_middle)
    attitude3, rate3 = (e + quarter_s * de2, s + quarter_s * ds2), rate + half_s * dw2
    de3, ds3 = _turning(attitude3, rate3)
    dw3 = _acceleration(config, plant, attitude3, rate3, field_T, dipole_A_m2, held_N_m, stored_middle)
    attitude4, rate4 = (e + half_s * de3, s + half_s * ds3), rate + step_s * dw3
    de4, ds4 = _turning(attitude4, rate4)
    field_T = along(frame.field_curve_T, time_s + step_s)
    dw4 = _acceleration(config, plant, attitude4, rate4, field_T, dipole_A_m2, held_N_m, stored_end)

    twelfth_s = step_s * (1 / 12)
    new_e = e + twelfth_s * (de1 + 2.0 * (de2 + de3) + de4)
    new_s = s + twelfth_s * (ds1 + 2.0 * (ds2 + ds3) + ds4)
    shrink = 1.5 - 0.5 * (dot(new_e, new_e) + new_s * new_s)
    body.attitude = where(moving, shrink * new_e, e), where(moving, shrink * new_s, s)
    body.rate_rad_s = where(moving, rate + (step_s * (1 / 6)) * (dw1 + 2.0 * (dw2 + dw3) + dw4), rate)


@inline
def _lagged(plant: Plant, state: State, moving: Mask, driven_A_m2: Vector, step_s: Lanes) -> Vector:
    """Advance the coils' first-order lag, and give their exact mean dipole over the sub-step."""
    ratio = maximum(step_s / (plant.coil_time_constant_s + 1e-30), 1e-6)
    left, gap = exp(-ratio), state.body.coil_dipole_A_m2 - driven_A_m2
    state.body.coil_dipole_A_m2 = where(moving, driven_A_m2 + left * gap, state.body.coil_dipole_A_m2)
    return driven_A_m2 + ((1.0 - left) / ratio) * gap


@compiled
def propagate(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    """A lane that has ended, or has taken all its sub-steps, stands still while its neighbours go on."""
    for index in range(config.segment_count):
        segment = plant.segments[index]
        end_s = minimum(segment.end_s, frame.length_s)
        length_s = end_s - segment.start_s
        live = (state.status == 0.0) & (length_s > 0.0)
        driven_A_m2 = vector(0.0, 0.0, 0.0)
        for age in range(config.coil_queue):
            driven_A_m2 = where(segment.command_age == age, state.dipole_queue_A_m2[age], driven_A_m2)
        count = _substeps(
            config,
            _motion_squared(config, plant, frame, state, driven_A_m2 + frame.residual_dipole_A_m2),
            length_s,
        )
        step_s = length_s / count
        taken = 0.0
        moving = live & (count > taken)
        while any_lane(moving):
            own_step_s = where(moving, step_s, 0.0)
            coils_A_m2 = (
                _lagged(plant, state, moving, driven_A_m2, own_step_s) if config.coil_lag else driven_A_m2
            )
            _runge_kutta(
                config,
                plant,
                frame,
                state,
                moving,
                segment.start_s + taken * step_s,
                own_step_s,
                coils_A_m2 + frame.residual_dipole_A_m2,
            )
            taken += 1.0
            moving = live & (count > taken)
        if not config.coil_lag:
            state.body.coil_dipole_A_m2 = where(live, driven_A_m2, state.body.coil_dipole_A_m2)
        if config.field_queue:
            field_T = to_body(state.body.attitude, along(frame.field_curve_T, end_s))
            field_T += plant.field_coupling_T_per_A_m2 * state.body.coil_dipole_A_m2
            state.field_queue_T[0] = where(segment.samples_field > 0.0, field_T, state.field_queue_T[0])

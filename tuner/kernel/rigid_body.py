"""Integrates J dw/dt = torque + m x B - w x (J w + h) - dh/dt: Runge-Kutta 4, in as many sub-steps as each lane needs.

A search in single precision takes a cheaper leapfrog step instead. Either is composed from the hooks of a
spacecraft's components, so that the compiler drops what the spacecraft does not have.
"""

import functools
from collections.abc import Callable
from typing import Any

from tuner.kernel.environments import along
from tuner.kernel.hooks import BodyMotion, Coupling, Exchange, Hook, RungeKuttaStage, SubStep, Term, chained
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import clip
from tuner.kernel.rotations import attitude_matrix, choose, times, to_body
from tuner.kernel.simd import (
    Compiled,
    Lanes,
    Mask,
    Quaternion,
    Vector,
    add_cross,
    any_lane,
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
from tuner.kernel.simd.access import anew
from tuner.kernel.sums import compensated
from tuner.kernel.truth import Moment
from tuner.kernel.weak_torques import extrapolated_torques

# Sub-steps a second at 1 rad/s. RK4's phase error a second goes as rate^5 step^4, so the count grows as
# rate^1.25. This value keeps a free body's energy and momentum within 0.1 % over an orbit.
SUBSTEP_DENSITY = 13.0
_MOST_SUBSTEPS = 1e5
_SMALL_ROTATION_RAD = 0.02
# Single precision loses any change below 6e-8 of the rate. In this many periods that stays under 0.8 % of it.
_MOST_PLAIN_STEPS = 2**17


def equivalent_rate_squared(substeps_per_s: Any) -> Any:
    """Return the square of the body rate that would take so many sub-steps a second."""
    return (substeps_per_s / SUBSTEP_DENSITY) ** 1.6


@inline
def _substeps(config: Config, motion_squared: Lanes, length_s: Lanes) -> Lanes:
    count = lanes(1.0)
    if config.longest_step_s < config.period_s:
        count = maximum(floor(length_s * (1.0 / config.longest_step_s) + (1 - 1e-6)), 1.0)
    # The second test spares a short segment the roots; one step would be the answer.
    fast = (motion_squared > config.slow_motion_squared) & (
        motion_squared * length_s * length_s > _SMALL_ROTATION_RAD**2
    )
    if any_lane(fast):
        rate = sqrt(motion_squared)
        needed = floor(SUBSTEP_DENSITY * length_s * rate * sqrt(sqrt(rate))) + 1.0
        count = where(fast, clip(needed, count, _MOST_SUBSTEPS), count)
    return count * config.refinement


@inline
def _twice_derivative(attitude: Quaternion, rate: Vector) -> Quaternion:
    """Return twice the time derivative of the attitude quaternion."""
    e, s = attitude
    return add_cross(s * rate, e, rate), -dot(e, rate)


@inline
def acceleration(plant: Plant, rate: Vector, torque_N_m: Vector, stored_N_m_s: Vector) -> Vector:
    """Return the angular acceleration from Euler's equation, with momentum stored within the body."""
    momentum = times(plant.inertia_kg_m2, rate) + stored_N_m_s
    return times(plant.inverse_inertia, add_cross(torque_N_m, momentum, rate))


@inline
def _without_rotors(plant: Plant, rate: Vector, torque_N_m: Vector, stored_N_m_s: Vector) -> Vector:
    return times(plant.inverse_inertia, add_cross(torque_N_m, times(plant.inertia_kg_m2, rate), rate))


@inline
def _in_principal_axes(plant: Plant, rate: Vector, torque_N_m: Vector, stored_N_m_s: Vector) -> Vector:
    return plant.inverse_moments * torque_N_m + plant.euler_factors * vector(
        rate.y * rate.z, rate.z * rate.x, rate.x * rate.y
    )


def _runge_kutta(hooks: tuple[Hook, ...], principal: bool) -> Callable[..., None]:
    """Return a sub-step of the classical fourth-order method."""
    add_torques = chained(hooks, Term.TORQUE)
    add_stiff = chained(hooks, Term.STIFF_TORQUE)
    add_dipoles = chained(hooks, Term.DIPOLE)
    add_exchanges = chained(hooks, Term.EXCHANGE)
    add_states = chained(hooks, Term.STATES)
    terms = {hook.term for hook in hooks}
    varies = Term.DIPOLE in terms
    exchanges = Term.EXCHANGE in terms
    has_states = Term.STATES in terms
    euler = acceleration if exchanges or has_states else _in_principal_axes if principal else _without_rotors

    @inline
    def accelerate(
        config: Config,
        plant: Plant,
        environment: EnvironmentSample,
        state: State,
        stage: RungeKuttaStage,
        torque_N_m: Vector,
        stored_N_m_s: Vector,
    ) -> Vector:
        if has_states:
            stored_N_m_s, torque_N_m = add_states(
                Coupling(stored_N_m_s, torque_N_m), config, plant, environment, state, stage
            )
        return euler(anew(plant), stage.body.rate_rad_s, torque_N_m, stored_N_m_s)

    @inline
    def external_torque(
        config: Config,
        plant: Plant,
        environment: EnvironmentSample,
        state: State,
        at: Quaternion,
        field_T: Vector,
        m: Vector,
        held: Vector,
    ) -> Vector:
        return add_stiff(add_cross(held, m, to_body(at, field_T)), config, plant, environment, state, at)

    @inline
    def step(
        config: Config,
        plant: Plant,
        environment: EnvironmentSample,
        state: State,
        moving: Mask,
        time_s: Lanes,
        step_s: Lanes,
    ) -> None:
        body = state.body
        zero = vector(0.0, 0.0, 0.0)
        e, s = anew(body).attitude
        rate = anew(body).rate_rad_s
        half_s = 0.5 * step_s
        quarter_s = 0.25 * step_s
        sum_e, sum_s = _twice_derivative((e, s), rate)
        attitude = e + quarter_s * sum_e, s + quarter_s * sum_s
        held = zero
        if config.has_torques:
            middle = Moment(time_s + half_s, where(moving, step_s, 0.0), attitude, attitude_matrix(attitude))
            held = add_torques(held, config, plant, environment, state, middle)
        dipole = anew(state).driven_dipole_A_m2
        middle_T = along(anew(environment).field_curve_T, time_s + half_s)
        if varies:
            seen = SubStep(plant, state, moving, step_s, attitude, middle_T, dipole, held)
            dipole = add_dipoles(dipole, config, plant, environment, state, seen)
        dipole = dipole + anew(environment).fixed_dipole_body_A_m2
        first = last = held
        stored = middle_stored = last_stored = zero
        if exchanges:
            stiff = add_stiff(held, config, plant, environment, state, attitude)
            seen = SubStep(plant, state, moving, step_s, attitude, middle_T, dipole, stiff)
            stored, taken, ramp, deficit = add_exchanges(
                Exchange(zero, zero, zero, zero), config, plant, environment, state, seen
            )
            held = held - taken
            first = held - ramp
            last = held + ramp
            chord = stored + half_s * taken
            middle_stored = chord - deficit
            last_stored = chord + half_s * taken

        field_T = along(anew(environment).field_curve_T, time_s)
        e, s = anew(body).attitude
        rate = anew(body).rate_rad_s
        torque = external_torque(config, plant, environment, state, (e, s), field_T, dipole, first)
        stage = RungeKuttaStage(0, BodyMotion((e, s), rate), moving, step_s)
        sum_w = dw = accelerate(config, plant, environment, state, stage, torque, stored)
        for reach_s in (quarter_s, half_s):  # the two stages in the middle
            trial = anew(body).rate_rad_s + half_s * dw
            de, ds = _twice_derivative(attitude, trial)
            torque = external_torque(config, plant, environment, state, attitude, middle_T, dipole, held)
            stage = RungeKuttaStage(stage.number + 1, BodyMotion(attitude, trial), moving, step_s)
            dw = accelerate(config, plant, environment, state, stage, torque, middle_stored)
            sum_e = sum_e + 2.0 * de
            sum_s = sum_s + 2.0 * ds
            sum_w = sum_w + 2.0 * dw
            e, s = anew(body).attitude
            attitude = e + reach_s * de, s + reach_s * ds
        trial = anew(body).rate_rad_s + step_s * dw
        field_T = along(anew(environment).field_curve_T, time_s + step_s)
        de, ds = _twice_derivative(attitude, trial)
        torque = external_torque(config, plant, environment, state, attitude, field_T, dipole, last)
        stage = RungeKuttaStage(3, BodyMotion(attitude, trial), moving, step_s)
        dw = accelerate(config, plant, environment, state, stage, torque, last_stored)

        e, s = anew(body).attitude
        rate = anew(body).rate_rad_s
        new_e = e + (step_s * (1 / 12)) * (sum_e + de)
        new_s = s + (step_s * (1 / 12)) * (sum_s + ds)
        shrink = 1.5 - 0.5 * (dot(new_e, new_e) + new_s * new_s)
        body.attitude = choose(moving, (shrink * new_e, shrink * new_s), (e, s))
        body.rate_rad_s = where(moving, rate + (step_s * (1 / 6)) * (sum_w + dw), rate)

    return step


@inline
def _drift(attitude: Quaternion, rate: Vector, time_s: Lanes, norm_squared: Lanes) -> Quaternion:
    """Return the attitude after a rotation at a constant rate, scaled back to unit length."""
    e, s = attitude
    de, ds = _twice_derivative(attitude, rate)
    half_s = 0.5 * time_s
    shrink = 1.5 - 0.5 * norm_squared - (0.5 * half_s * half_s) * dot(rate, rate)
    return shrink * (e + half_s * de), shrink * (s + half_s * ds)


@inline
def _drift_change(attitude: Quaternion, rate: Vector, time_s: Lanes, norm_squared: Lanes) -> Quaternion:
    """Return what `_drift` adds to the attitude, to the precision of that small change."""
    e, s = attitude
    de, ds = _twice_derivative(attitude, rate)
    half_s = 0.5 * time_s
    stretch = 0.5 - 0.5 * norm_squared - (0.5 * half_s * half_s) * dot(rate, rate)
    reach_s = half_s + stretch * half_s
    return stretch * e + reach_s * de, stretch * s + reach_s * ds


@inline
def _finish_compensated(
    state: State, moving: Mask, middle: Quaternion, gained_rad_s: Vector, lead_rad_s: Vector, half_s: Lanes
) -> None:
    """End a leapfrog step by compensated sums, so that a weak torque or a slow rotation adds up over days."""
    body = state.body
    lost = state.lost
    e, s = body.attitude
    lost_e, lost_s = lost.attitude
    rate, lost_rate = compensated(body.rate_rad_s, lost.rate_rad_s, gained_rad_s)
    first_e, first_s = _drift_change((e, s), body.rate_rad_s, half_s, dot(e, e) + s * s)
    second_e, second_s = _drift_change(middle, rate + lead_rad_s, half_s, lanes(1.0))
    e, lost_e = compensated(e, lost_e, first_e + second_e)
    s, lost_s = compensated(s, lost_s, first_s + second_s)
    body.attitude = choose(moving, (e, s), body.attitude)
    lost.attitude = choose(moving, (lost_e, lost_s), lost.attitude)
    body.rate_rad_s = where(moving, rate, body.rate_rad_s)
    lost.rate_rad_s = where(moving, lost_rate, lost.rate_rad_s)


@inline
def _coast(plant: Plant, rate: Vector, at: Vector, stored_N_m_s: Vector, time_s: Lanes) -> Vector:
    """Return the rate after a time without torque, with the gyroscopic term evaluated `at` another rate."""
    return rate + time_s * times(
        plant.inverse_inertia, cross(times(plant.inertia_kg_m2, at) + stored_N_m_s, at)
    )


@inline
def _coast_without_rotors(
    plant: Plant, rate: Vector, at: Vector, stored_N_m_s: Vector, time_s: Lanes
) -> Vector:
    return rate + time_s * times(plant.inverse_inertia, cross(times(plant.inertia_kg_m2, at), at))


@inline
def _coast_in_principal_axes(
    plant: Plant, rate: Vector, at: Vector, stored_N_m_s: Vector, time_s: Lanes
) -> Vector:
    return rate + (time_s * plant.euler_factors) * vector(at.y * at.z, at.z * at.x, at.x * at.y)


def _leapfrog(hooks: tuple[Hook, ...], principal: bool, segmented: bool) -> Callable[..., None]:
    """Return a leapfrog sub-step: half the rotation, the whole change of rate, and the other half.

    It is of second order, for half the work. It is time-reversible, so steps of one length neither damp nor drive a
    motion.
    """
    weak_torque = extrapolated_torques(hooks, segmented)
    add_dipoles = chained(hooks, Term.DIPOLE)
    add_exchanges = chained(hooks, Term.EXCHANGE)
    terms = {hook.term for hook in hooks}
    assert not terms & {Term.STIFF_TORQUE, Term.STATES}, "they need double precision"
    exchanges = Term.EXCHANGE in terms
    principal = principal and not exchanges
    accelerate = acceleration if exchanges else _in_principal_axes if principal else _without_rotors
    coast = _coast if exchanges else _coast_in_principal_axes if principal else _coast_without_rotors

    @inline
    def step(
        config: Config,
        plant: Plant,
        environment: EnvironmentSample,
        state: State,
        moving: Mask,
        time_s: Lanes,
        step_s: Lanes,
    ) -> None:
        body = state.body
        zero = vector(0.0, 0.0, 0.0)
        e, s = body.attitude
        rate = body.rate_rad_s
        half_s = 0.5 * step_s
        attitude = _drift((e, s), rate, half_s, dot(e, e) + s * s)
        weak = zero
        if config.has_torques:
            weak = weak_torque(config, plant, environment, state, moving, time_s + half_s, step_s, attitude)
        field_T = along(environment.field_curve_T, time_s + half_s)
        dipole = state.driven_dipole_A_m2
        seen = SubStep(plant, state, moving, step_s, attitude, field_T, dipole, weak)
        dipole = (
            add_dipoles(dipole, config, plant, environment, state, seen) + environment.fixed_dipole_body_A_m2
        )
        torque = add_cross(weak, dipole, to_body(attitude, field_T))
        stored = zero
        lead_rad_s = -zero  # Adding minus zero changes nothing, so the compiler can leave it out.
        if exchanges:
            seen = SubStep(plant, state, moving, step_s, attitude, field_T, dipole, weak)
            none = 0.0 * rate  # in the precision of the state
            stored, taken, _, deficit = add_exchanges(
                Exchange(none, none, none, none), config, plant, environment, state, seen
            )
            torque -= taken
            # The wheels' momentum follows a parabola, whose mean lacks two thirds of what its middle does.
            # The body has that momentum instead, and the second half of the rotation makes up for both halves.
            stored += half_s * taken - (2 / 3) * deficit
            lead_rad_s = times(plant.inverse_inertia, (4 / 3) * deficit)
        coasting = rate
        for _ in range(3):  # toward the implicit midpoint rule, which keeps a free body's energy and momentum
            coasting = coast(plant, rate, coasting, stored, half_s)
        pushed = plant.inverse_moments * torque if principal else times(plant.inverse_inertia, torque)
        change_rad_s2 = accelerate(plant, coasting + half_s * pushed, torque, stored)
        if config.steps > _MOST_PLAIN_STEPS:
            _finish_compensated(state, moving, attitude, step_s * change_rad_s2, lead_rad_s, half_s)
            return
        rate += step_s * change_rad_s2
        body.attitude = choose(moving, _drift(attitude, rate + lead_rad_s, half_s, lanes(1.0)), body.attitude)
        body.rate_rad_s = where(moving, rate, body.rate_rad_s)

    return step


@functools.cache
def integrator(hooks: tuple[Hook, ...], principal: bool, segmented: bool, single: bool) -> Compiled:
    """Return the stage that moves the body through one segment of a control period.

    `principal` is for a body with no products of inertia, and `segmented` for a period that can have several
    segments. `single` chooses the leapfrog step, for a search in single precision.
    """
    take_step = _leapfrog(hooks, principal, segmented) if single else _runge_kutta(hooks, principal)
    add_demands = chained(hooks, Term.DEMAND)
    demands = any(hook.term == Term.DEMAND for hook in hooks)
    light = single or all(hook.term == Term.TORQUE for hook in hooks)

    def propagate(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
        """Take each lane's sub-steps. A lane that has ended or is done stands still while the others go on."""
        start_s = lanes(0.0)
        length_s = lanes(environment.length_s)
        if segmented:
            start_s = plant.segments[state.segment].start_s
            length_s = minimum(plant.segments[state.segment].end_s, environment.length_s) - start_s
        live = (state.status == 0.0) & (length_s > 0.0)

        # The square of the fastest frequency in the motion: spin, swing about the field, and nutation.
        rate = state.body.rate_rad_s
        dipole = abs(state.driven_dipole_A_m2 + environment.fixed_dipole_body_A_m2)
        torque_N_m = (dipole.x + dipole.y + dipole.z) * environment.field_strength_T
        squared = dot(rate, rate) + plant.swing_rate_squared
        if demands:
            stored, torque_N_m = add_demands(
                (0.0 * rate, torque_N_m), config, plant, environment, state, state
            )
            squared += dot(stored, times(plant.inertia_kg_m2, stored)) * plant.inverse_determinant
        count = _substeps(config, squared + torque_N_m * plant.inverse_least_inertia, length_s)
        if light and not any_lane(count > 1.0):  # the usual case, which needs no division and no loop
            take_step(config, plant, environment, state, live, start_s, length_s)
            return
        step_s = length_s / count if any_lane(count > 1.0) else length_s
        taken = 0.0
        moving = live
        while any_lane(moving):
            take_step(config, plant, environment, state, moving, start_s + taken * step_s, step_s)
            taken += 1.0
            moving = live & (count > taken)

    kinds = Config.layout, Plant.layout, EnvironmentSample.layout, State.layout
    return Compiled(propagate, kinds, [hook.function for hook in hooks], (principal, segmented, single))

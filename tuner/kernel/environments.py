"""Turns coarse environment nodes into one environment sample per control period, shared by every set of gains."""

import math
from typing import Any

import numpy as np

from tuner.kernel.constants import (
    ASTRONOMICAL_UNIT_M,
    EARTH_MU_M3_S2,
    EARTH_RADIUS_M,
    SOLAR_PRESSURE_PA,
    SUN_RADIUS_M,
)
from tuner.kernel.interpolation import (
    DENSITY,
    FIELD,
    POSITION,
    SUN,
    VELOCITY,
    Stencil,
    compute_weights,
    number_at,
    stencil_of,
    take_sample,
    vector_at,
)
from tuner.kernel.layout import (
    Aimed,
    Aims,
    Config,
    EnvironmentSample,
    ModeRows,
    Node,
    Plant,
    Stage,
    Workspace,
)
from tuner.kernel.maths import TINY, acos, clip, norm
from tuner.kernel.onboard import Craft
from tuner.kernel.simd import (
    Lanes,
    Matrix,
    Scalar,
    Vector,
    any_lane,
    compiled,
    cross,
    dot,
    inline,
    lanes,
    many,
    maximum,
    sqrt,
    vector,
    where,
)
from tuner.kernel.simd.access import call, enter, scratch, shifted, view_as

_AIMS = view_as(Aims.layout)
_CURVE = view_as(many(Vector))
_NEW_NODE = scratch(Node)
_NEW_AIMED = scratch(Aimed)
_FIELD_CURVE = EnvironmentSample.layout.offsets["field_curve_T"]
_POSITION_CURVE = EnvironmentSample.layout.offsets["position_curve_m"]
_AIR_CURVE = EnvironmentSample.layout.offsets["air_curve_m_s"]
_PENUMBRA_BAND_RAD = (
    2.2 * SUN_RADIUS_M / ASTRONOMICAL_UNIT_M
)  # twice the penumbra's half angle, and a tenth more


@inline
def _sharp_shadow(position_m: Vector, sun_m: Vector) -> tuple[bool, Lanes]:
    """Return whether all lanes are far from the shadow's edge, as nearly always, and if so the sunlit fraction."""
    to_sun = sun_m - position_m
    toward = dot(position_m, to_sun)
    radius_squared = dot(position_m, position_m)
    distance_squared = dot(to_sun, to_sun)
    outside = (radius_squared - EARTH_RADIUS_M**2) * distance_squared - toward * toward
    near = (abs(outside) < _PENUMBRA_BAND_RAD * radius_squared * distance_squared) & (toward < 0.0)
    return not any_lane(near), where((outside < 0.0) & (toward < 0.0), 0.0, 1.0)


@inline
def sunlit_fraction(position_m: Vector, sun_m: Vector) -> Lanes:
    """Return the fraction of the Sun's disc that shows past a spherical Earth, whose limb counts as straight."""
    is_sharp, fraction = _sharp_shadow(position_m, sun_m)
    if is_sharp:
        return fraction
    to_sun = sun_m - position_m
    inverse_distance = 1.0 / norm(to_sun)
    behind_m = -dot(position_m, to_sun) * inverse_distance
    off_axis_m = sqrt(maximum(dot(position_m, position_m) - behind_m * behind_m, 0.0))
    half_penumbra_m = maximum(behind_m, 1.0) * SUN_RADIUS_M * inverse_distance
    limb = clip((off_axis_m - EARTH_RADIUS_M) / half_penumbra_m, -1.0, 1.0)
    fraction = where(limb > 0.0, 1.0, 0.0)
    edge = abs(limb) < 1.0
    if any_lane(edge):
        fraction = where(edge, (acos(-limb) + limb * sqrt(1.0 - limb * limb)) * (1 / math.pi), fraction)
    return where(behind_m > 0.0, fraction, 1.0)


@inline
def _fit_parabola(
    environment: EnvironmentSample, later: EnvironmentSample, row: int, middle: Vector, per_period: float
) -> None:
    """Complete a curve through its start in this sample, its middle, and its end in the next sample."""
    curve = _CURVE(environment, row)
    end = _CURVE(later, row)[0]
    start = curve[0]
    curvature = 2.0 * (start + end) - 4.0 * middle
    curve[1] = (end - start - curvature) * per_period
    curve[2] = curvature * (per_period * per_period)


@inline
def along(curve: Matrix, time_s: Scalar) -> Vector:
    """Return the value of a curve (c0, c1, c2) at this time since the control period began."""
    return curve[0] + time_s * (curve[1] + time_s * curve[2])


@inline
def aim_from(target: Stage, plant: Plant, at: Node, time_s: float) -> Vector:
    """Return a target's direction in inertial axes at this node and time, or zero if there is no target."""
    if not target.address:
        return vector(0.0, 0.0, 0.0)
    out = _NEW_AIMED()
    enter(target.address, at, time_s, shifted(plant, target.values_row), out)
    return out.direction_inertial


@inline
def target_rate(
    now: EnvironmentSample | Aims, next_primary: Vector, next_secondary: Vector, per_period: float
) -> Vector:
    """Return the primary direction's own rate, plus the roll about it that keeps the secondary in plane."""
    primary = now.primary_inertial
    before = cross(primary, now.secondary_inertial)
    after = cross(next_primary, next_secondary)
    roll = dot(cross(before, after), primary) / (dot(before, before) + 1e-12)
    return (cross(primary, next_primary) + roll * primary) * per_period


@inline
def best_secondary(aims: EnvironmentSample | Aims, axes: Craft | ModeRows) -> Vector:
    """Return where the secondary body vector lies if the primary is exact, and the secondary as near as that allows."""
    primary = aims.primary_inertial
    secondary = aims.secondary_inertial
    side = cross(cross(primary, secondary), primary)
    body_cosine = dot(axes.primary_axis_body, axes.secondary_axis_body)
    body_sine_squared = maximum(1.0 - body_cosine * body_cosine, 0.0)
    best = body_cosine * primary + side * sqrt(body_sine_squared / (dot(side, side) + TINY))
    # Parallel targets fix no roll, so there is no one best attitude.
    return where(dot(side, side) > 1e-24, best, secondary)


@inline
def _velocity_in_atmosphere(config: Config, position_m: Vector, velocity_m_s: Vector) -> Vector:
    return velocity_m_s - config.air_rotation_rad_s * vector(-position_m.y, position_m.x, 0.0)


def sample_counts(period_s: Any, duration_s: float, steady_after_s: float) -> tuple[Any, Any]:
    """Return the number of the sample that closes the run, and of the first that counts as steady."""
    steps, first_steady = (
        np.ceil(time_s / period_s - 1e-6).astype(int) for time_s in (duration_s, steady_after_s)
    )
    return np.maximum(steps, 1), first_steady


@inline
def _set_timing(config: Config, step: int, environment: EnvironmentSample) -> None:
    """Set a sample's time and weights. The last period may be short, and a sample of no length closes the run."""
    period_s = config.period_s
    duration_s = config.duration_s
    time_s = duration_s if step == config.steps else step * period_s
    length_s = period_s if step < config.steps - 1 else duration_s - time_s
    since_s = 0.5 * (max(step - 1, 0) * period_s + time_s)
    until_s = time_s + 0.5 * length_s
    environment.step = step
    environment.time_s = time_s
    environment.length_s = length_s
    environment.weight_s = until_s - since_s
    environment.steady_weight_s = max(until_s - max(since_s, config.steady_after_s), 0.0)


@inline
def _begin_period(
    config: Config, plant: Plant, at: Node, time_s: float, environment: EnvironmentSample
) -> None:
    """Fill in all that follows from the environment at the start of a period."""
    environment.primary_inertial = aim_from(config.primary, plant, at, time_s)
    environment.secondary_inertial = aim_from(config.secondary, plant, at, time_s)
    if config.secondary.address:
        environment.best_secondary_inertial = best_secondary(environment, plant.craft)
    _CURVE(environment, _FIELD_CURVE)[0] = at.field_T
    _CURVE(environment, _POSITION_CURVE)[0] = at.position_m
    environment.velocity_m_s = at.velocity_m_s
    environment.field_strength_T = norm(at.field_T)
    to_sun = at.sun_m - at.position_m
    inverse_distance = 1.0 / (norm(to_sun) + TINY)
    environment.sun_inertial = to_sun * inverse_distance
    environment.sunlit = sunlit_fraction(at.position_m, at.sun_m) if config.needs_eclipse else lanes(1.0)
    if config.needs_atmosphere:
        _CURVE(environment, _AIR_CURVE)[0] = _velocity_in_atmosphere(config, at.position_m, at.velocity_m_s)
    if config.needs_solar_pressure:
        inverse_distance_au = ASTRONOMICAL_UNIT_M * inverse_distance
        environment.sunlight_Pa = (
            SOLAR_PRESSURE_PA * inverse_distance_au * inverse_distance_au
        )  # before any shadow


@inline
def _complete_period(
    config: Config, middle: Stencil, sun_m: Vector, environment: EnvironmentSample, later: EnvironmentSample
) -> None:
    """Fill in what needs the middle and the end of the period, once the next sample is begun."""
    per_period = 1.0 / config.period_s
    position_m = vector_at(middle, POSITION)
    if config.needs_gravity_gradient:
        radius_squared = dot(position_m, position_m)
        environment.gradient_per_m2_s2 = (
            3 * EARTH_MU_M3_S2 / (radius_squared * radius_squared * sqrt(radius_squared))
        )
    _fit_parabola(environment, later, _POSITION_CURVE, position_m, per_period)
    _fit_parabola(environment, later, _FIELD_CURVE, vector_at(middle, FIELD), per_period)
    if config.needs_atmosphere:
        _fit_parabola(
            environment,
            later,
            _AIR_CURVE,
            _velocity_in_atmosphere(config, position_m, vector_at(middle, VELOCITY)),
            per_period,
        )
        environment.density_kg_m3 = maximum(number_at(middle, DENSITY), 0.0)
    if config.needs_solar_pressure:
        is_sharp, fraction = _sharp_shadow(
            position_m, sun_m
        )  # the Sun moves far less than the band's spare tenth
        environment.sunlight_Pa *= (
            fraction if is_sharp else sunlit_fraction(position_m, vector_at(middle, SUN))
        )
    if config.follow:
        environment.target_rate_inertial_rad_s = target_rate(
            environment, later.primary_inertial, later.secondary_inertial, per_period
        )


@compiled
def aim_modes(config: Config, plant: Plant, environment: EnvironmentSample, now: Node, later: Node) -> None:
    """Compute the target directions and rate of each mode that has a target of its own."""
    later_s = (2 * environment.step + 2) * (0.5 * config.period_s)
    for at in range(config.mode_count):
        mode = config.modes[at]
        if not mode.own_aims:
            continue
        aims = _AIMS(environment, mode.aims_row)
        aims.primary_inertial = aim_from(mode.primary, plant, now, environment.time_s)
        aims.secondary_inertial = aim_from(mode.secondary, plant, now, environment.time_s)
        if config.recording:
            aims.next_primary_inertial = aim_from(mode.primary, plant, later, later_s)
        if mode.follow:
            primary = aim_from(mode.primary, plant, later, later_s)
            secondary = aim_from(mode.secondary, plant, later, later_s)
            aims.target_rate_inertial_rad_s = target_rate(aims, primary, secondary, 1.0 / config.period_s)


@compiled
def sample_environment(
    config: Config,
    plant: Plant,
    work: Workspace,
    environments: EnvironmentSample,
    first_step: int,
    count: int,
) -> None:
    """Fill in what the orbit and the targets give `count` samples, and begin one more.

    Each is the same whichever chunk it falls in.
    """
    half_s = 0.5 * config.period_s
    must_begin = True
    origin_s = 0.0
    first_half = 2 * first_step
    at = 0
    sample = _NEW_NODE()
    for index in range(count):
        step = first_step + index
        environment = shifted(environments, index * config.environment_rows)
        later = shifted(environment, config.environment_rows)
        if step == config.steps:
            must_begin = True
            origin_s = config.duration_s
            first_half = 0
            at = 0
        if must_begin:
            compute_weights(config, work, origin_s, first_half, 2 * (count - index) + 1)
            take_sample(stencil_of(plant, work, 0), sample)
            _begin_period(config, plant, sample, origin_s + first_half * half_s, environment)
        if config.aim_modes:
            work.start = sample
        _set_timing(config, step, environment)
        take_sample(stencil_of(plant, work, at + 2), sample)
        _begin_period(config, plant, sample, origin_s + (first_half + at + 2) * half_s, later)
        _complete_period(config, stencil_of(plant, work, at + 1), sample.sun_m, environment, later)
        if config.recording:
            environment.next_primary_inertial = later.primary_inertial
            environment.next_secondary_inertial = later.secondary_inertial
        if config.aim_modes:
            call(config.aim_modes, config, plant, environment, work.start, sample)
        must_begin = False
        at = at + 2


@compiled
def complete_environment(config: Config, plant: Plant, environments: EnvironmentSample, count: int) -> None:
    """Add each component's part to `count` samples. It can be done again on the same samples, for other cases."""
    for index in range(count):
        environment = shifted(environments, index * config.environment_rows)
        environment.fixed_dipole_body_A_m2 = vector(0.0, 0.0, 0.0)
        for at in range(config.environment_stage_count):
            stage = config.environment_stages[at]
            enter(
                stage.address,
                config,
                plant,
                environment,
                shifted(plant, stage.values_row),
                shifted(environment, stage.draws_row),
            )

"""Compiled orbit propagation by Cowell's method, with the field and the density along the orbit, one case to a lane."""

from enum import IntEnum
from typing import Annotated

from tuner.environment.geodetic import geodetic
from tuner.environment.gravity import EGM_RADIUS_M
from tuner.environment.harmonics import HarmonicTerm, gradient, term_count
from tuner.environment.igrf import IGRF_DEGREE, IGRF_RADIUS_M
from tuner.environment.jacchia import Weather, jacchia_density
from tuner.kernel.constants import (
    ASTRONOMICAL_UNIT_M,
    EARTH_RADIUS_M,
    EARTH_ROTATION_RAD_S,
    MOON_MU_M3_S2,
    SOLAR_PRESSURE_PA,
    SUN_MU_M3_S2,
)
from tuner.kernel.environments import along, sunlit_fraction
from tuner.kernel.layout import Node
from tuner.kernel.maths import exp, norm, sin_cos
from tuner.kernel.rotations import row_times, times
from tuner.kernel.simd import (
    Lanes,
    Matrix,
    Record,
    Rows,
    Vector,
    compiled,
    dot,
    inline,
    lanes,
    minimum,
    sqrt,
    vector,
    where,
)

DECAY_HEIGHT_M = 125e3  # where the Jacchia-Roberts model ends, minutes before re-entry

# Butcher's sixth-order Runge-Kutta method. The last row holds the weights.
_STAGE_TIMES = (0.0, 1 / 3, 2 / 3, 1 / 3, 1 / 2, 1 / 2, 1.0)
_TABLEAU = (
    (1 / 3, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
    (0.0, 2 / 3, 0.0, 0.0, 0.0, 0.0, 0.0),
    (1 / 12, 1 / 3, -1 / 12, 0.0, 0.0, 0.0, 0.0),
    (-1 / 16, 9 / 8, -3 / 16, -3 / 8, 0.0, 0.0, 0.0),
    (0.0, 9 / 8, -3 / 8, -3 / 4, 1 / 2, 0.0, 0.0),
    (9 / 44, -9 / 11, 63 / 44, 18 / 11, 0.0, -16 / 11, 0.0),
    (11 / 120, 0.0, 27 / 40, 27 / 40, -4 / 15, -4 / 15, 11 / 120),
)


class DensitySource(IntEnum):
    """The source of the atmosphere's density at the nodes."""

    GIVEN = 0  # whatever the nodes already hold
    JACCHIA = 1
    EXPONENTIAL = 2


class OrbitInterval(Record):
    """The inputs and the workspace for propagating each lane's case over a few hours. Times count from the start."""

    spacing_s: float
    start_s: float
    integrate: int
    gravity_degree: int
    field_degree: int
    density_source: int
    drag: int
    solar_pressure: int
    third_body: int
    mu_m3_s2: float
    air_rotation_rad_s: float
    field_is_inertial: int
    to_cirs: Matrix
    rotation_angle_rad: Lanes
    sun_curve_m: Matrix
    moon_curve_m: Matrix
    drag_m2_kg: Lanes  # drag coefficient times mean area over mass
    solar_pressure_m2_kg: Lanes  # reflectivity coefficient times mean area over mass
    reference_density_kg_m3: Lanes
    reference_altitude_m: Lanes
    scale_height_m: Lanes
    weather: Weather
    decay_time_s: Lanes
    velocities: Annotated[Rows[Vector], 7]
    accelerations: Annotated[Rows[Vector], 7]
    gravity_terms: Annotated[Rows[HarmonicTerm], term_count(4)]
    field_terms: Annotated[Rows[HarmonicTerm], term_count(IGRF_DEGREE)]


@inline
def _earth_axes(interval: OrbitInterval, time_s: float) -> Matrix:
    """Return the Earth-fixed axes, as rows in inertial components."""
    sine, cosine = sin_cos(interval.rotation_angle_rad + EARTH_ROTATION_RAD_S * time_s)
    x, y, z = interval.to_cirs
    return cosine * x + sine * y, cosine * y - sine * x, z


@inline
def _harmonic(axes: Matrix, terms: Rows, lowest: int, degree: int, position: Vector) -> Vector:
    """Return the gradient of an Earth-fixed potential, in inertial axes."""
    fixed = gradient(terms, lowest, degree, times(axes, position))
    return row_times(fixed, axes)


@inline
def _inverse_square(offset_m: Vector) -> Vector:
    """Return r / |r|^3, the shape of an inverse-square law."""
    square = dot(offset_m, offset_m)
    return offset_m * (1.0 / (square * sqrt(square)))


@inline
def _acceleration(
    interval: OrbitInterval, time_s: float, position_m: Vector, velocity_m_s: Vector, density_kg_m3: Lanes
) -> Vector:
    total_m_s2 = -interval.mu_m3_s2 * _inverse_square(position_m)
    if interval.gravity_degree:
        total_m_s2 += _harmonic(
            _earth_axes(interval, time_s),
            interval.gravity_terms,
            2,
            interval.gravity_degree,
            position_m * (1 / EGM_RADIUS_M),
        )
    if interval.drag:
        relative_velocity_m_s = velocity_m_s - interval.air_rotation_rad_s * vector(
            -position_m.y, position_m.x, 0.0
        )
        total_m_s2 -= (
            0.5 * interval.drag_m2_kg * density_kg_m3 * norm(relative_velocity_m_s)
        ) * relative_velocity_m_s
    if interval.third_body + interval.solar_pressure:
        sun_m = along(interval.sun_curve_m, lanes(time_s))
        to_sun = _inverse_square(sun_m - position_m)
        if interval.third_body:
            moon_m = along(interval.moon_curve_m, lanes(time_s))
            total_m_s2 += SUN_MU_M3_S2 * (to_sun - _inverse_square(sun_m)) + MOON_MU_M3_S2 * (
                _inverse_square(moon_m - position_m) - _inverse_square(moon_m)
            )
        if interval.solar_pressure:
            total_m_s2 -= (
                SOLAR_PRESSURE_PA
                * ASTRONOMICAL_UNIT_M**2
                * interval.solar_pressure_m2_kg
                * sunlit_fraction(position_m, sun_m)
            ) * to_sun
    return total_m_s2


@inline
def _step(interval: OrbitInterval, time_s: float, node: Node, following: Node) -> None:
    step_s = interval.spacing_s
    position_m = node.position_m
    velocity_m_s = node.velocity_m_s
    # A decayed orbit coasts without drag, and so stays finite.
    density_kg_m3 = where(interval.decay_time_s < 1e300, 0.0, node.density_kg_m3)
    for stage in range(len(_STAGE_TIMES)):
        interval.velocities[stage] = velocity_m_s
        interval.accelerations[stage] = _acceleration(
            interval, time_s + _STAGE_TIMES[stage] * step_s, position_m, velocity_m_s, density_kg_m3
        )
        position_m = node.position_m
        velocity_m_s = node.velocity_m_s
        for earlier in range(stage + 1):
            weight_s = _TABLEAU[stage][earlier] * step_s
            position_m += weight_s * interval.velocities[earlier]
            velocity_m_s += weight_s * interval.accelerations[earlier]
    following.position_m = position_m
    following.velocity_m_s = velocity_m_s


@compiled
def follow_orbit(interval: OrbitInterval, nodes: Rows[Node], count: int) -> None:
    """Complete `count` nodes. When integrating, also set the position and velocity of the one after."""
    for index in range(count):
        node = nodes[index]
        time_s = index * interval.spacing_s
        node.sun_m = along(interval.sun_curve_m, lanes(time_s))
        position_cirs_m = times(interval.to_cirs, node.position_m)
        height_m, sin_lat, cos_lat = geodetic(position_cirs_m)
        decay_time_s = where(height_m >= DECAY_HEIGHT_M, 1e300, interval.start_s + time_s)
        interval.decay_time_s = minimum(interval.decay_time_s, decay_time_s)
        if interval.density_source == DensitySource.JACCHIA:
            node.density_kg_m3 = jacchia_density(
                interval.weather,
                height_m,
                sin_lat,
                cos_lat,
                position_cirs_m,
                times(interval.to_cirs, node.sun_m),
            )
        elif interval.density_source == DensitySource.EXPONENTIAL:
            above_m = norm(node.position_m) - EARTH_RADIUS_M - interval.reference_altitude_m
            node.density_kg_m3 = interval.reference_density_kg_m3 * exp(-above_m / interval.scale_height_m)
        axes = _earth_axes(interval, time_s)
        if interval.field_is_inertial:
            axes = vector(1.0, 0.0, 0.0), vector(0.0, 1.0, 0.0), vector(0.0, 0.0, 1.0)
        node.field_T = _harmonic(
            axes, interval.field_terms, 1, interval.field_degree, node.position_m * (1 / IGRF_RADIUS_M)
        )
        if interval.integrate:
            _step(interval, time_s, node, nodes[index + 1])

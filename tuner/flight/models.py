"""The models that flight code carries: the Sun, the Earth's axes, the field, and its own orbit a little ahead.

They take UTC seconds since J2000, and give GCRS axes. The simulator takes the same quantities from its true environment,
which is far cheaper. From 1990 to 2060, the Sun here is within 0.004 deg of that, and the Earth's axes within 0.5 arcsec.
"""

import math

from tuner.environment.harmonics import gradient
from tuner.environment.igrf import IGRF_RADIUS_M
from tuner.environment.sites import Site
from tuner.kernel.constants import (
    ASTRONOMICAL_UNIT_M,
    DAY_S,
    EARTH_FLATTENING,
    EARTH_MU_M3_S2,
    EARTH_RADIUS_M,
    EARTH_ROTATION_RAD_S,
)
from tuner.kernel.layout import Node
from tuner.kernel.maths import norm, sin_cos
from tuner.kernel.rotations import row_times, times
from tuner.kernel.simd import Lanes, Matrix, Rows, Vector, cross, dot, floor, inline, sqrt, vector

YEAR_S = 365.25 * DAY_S
_CENTURY_S = 100 * YEAR_S
_RAD_PER_DEG = math.pi / 180
_OBLIQUITY_SINE = math.sin(23.439279 * _RAD_PER_DEG)
_OBLIQUITY_COSINE = math.cos(23.439279 * _RAD_PER_DEG)
_EARTH_J2 = 1.0826e-3
_ECCENTRICITY_SQUARED = EARTH_FLATTENING * (2 - EARTH_FLATTENING)


@inline
def _sine_deg(angle_deg: Lanes) -> Lanes:
    return sin_cos(angle_deg * _RAD_PER_DEG)[0]


@inline
def sun_position_m(epoch_s: Lanes) -> Vector:
    """Return the Sun's position from the Earth's centre. The amplitudes are a least-squares fit to ERFA's."""
    centuries = epoch_s / _CENTURY_S
    anomaly_sine, anomaly_cosine = sin_cos((357.529 + 35999.050 * centuries) * _RAD_PER_DEG)
    longitude_deg = 280.464991 + 35999.3722 * centuries
    longitude_deg += (1.914541 - 0.004836 * centuries + 0.039912 * anomaly_cosine) * anomaly_sine
    # The Moon, Venus twice, and Jupiter each move the Earth by a few arcseconds.
    longitude_deg += 0.001796 * _sine_deg(297.87 + 445267.111 * centuries)
    longitude_deg += 0.001341 * _sine_deg(82.18 + 22518.443 * centuries)
    longitude_deg += 0.001535 * _sine_deg(343.09 + 45036.886 * centuries)
    longitude_deg += 0.001936 * _sine_deg(248.65 + 32964.467 * centuries)
    sine, cosine = sin_cos(longitude_deg * _RAD_PER_DEG)
    latitude_rad = -centuries * (2.2702e-4 * sine + 2.131e-5 * cosine)  # The ecliptic itself tilts slowly.
    direction = vector(
        cosine,
        _OBLIQUITY_COSINE * sine - _OBLIQUITY_SINE * latitude_rad,
        _OBLIQUITY_SINE * sine + _OBLIQUITY_COSINE * latitude_rad,
    )
    distance_au = 1.00028 - anomaly_cosine * (0.01671 + 0.00028 * anomaly_cosine)
    return (distance_au * ASTRONOMICAL_UNIT_M) * direction


@inline
def turned_axes(axes: Matrix, angle_rad: Lanes) -> Matrix:
    """Return three axes after a rotation about the last."""
    sine, cosine = sin_cos(angle_rad)
    return cosine * axes[0] + sine * axes[1], cosine * axes[1] - sine * axes[0], axes[2]


@inline
def earth_axes_at(epoch_s: Lanes) -> Matrix:
    """Return the Earth-fixed axes as rows, from precession, the two largest terms of nutation, and the rotation angle."""
    centuries = epoch_s / _CENTURY_S
    node_sine, node_cosine = sin_cos((125.045 - 1934.136 * centuries) * _RAD_PER_DEG)
    solar_sine, solar_cosine = sin_cos((200.93 + 72001.54 * centuries) * _RAD_PER_DEG)
    x = (9.716553e-3 - 3.097e-6 * centuries) * centuries - 3.3188e-5 * node_sine - 2.541e-6 * solar_sine
    y = -1.08579e-4 * centuries * centuries + 4.4673e-5 * node_cosine + 2.779e-6 * solar_cosine
    pole = vector(x, y, 1.0 - 0.5 * (x * x + y * y))
    origin = vector(1.0 - 0.5 * x * x, 0.0, -x)
    days = epoch_s / DAY_S
    # IERS Conventions (2010), eq. 5.15.
    turns = (days - floor(days)) + 0.7790572732640 + 0.00273781191135448 * days
    return turned_axes((origin, cross(pole, origin), pole), 2 * math.pi * (turns - floor(turns)))


@inline
def _to_inertial(axes: Matrix, fixed: Vector) -> Vector:
    return row_times(fixed, axes)


@inline
def harmonic_field_T(terms: Rows, degree: int, axes: Matrix, position_m: Vector) -> Vector:
    """Return the field of some spherical harmonics that are fixed in these axes."""
    return _to_inertial(axes, gradient(terms, 1, degree, times(axes, position_m) * (1 / IGRF_RADIUS_M)))


@inline
def cage_field_T(first_T: Vector, turn_rate_rad_s: Lanes, time_s: Lanes) -> Vector:
    """Return the field of a Helmholtz cage, which rotates about the vertical."""
    sine, cosine = sin_cos(turn_rate_rad_s * time_s)
    return vector(first_T.x * cosine - first_T.y * sine, first_T.x * sine + first_T.y * cosine, first_T.z)


@inline
def place_site(
    latitude_rad: Lanes,
    longitude_rad: Lanes,
    altitude_m: Lanes,
    least_elevation_rad: Lanes,
    earth_axes: Matrix,
    time_s: Lanes,
    out: Site,
) -> None:
    """Set where a place on the WGS 84 ellipsoid lay when the phase began, from the Earth's axes at a later time."""
    axes = turned_axes(earth_axes, longitude_rad - EARTH_ROTATION_RAD_S * time_s)
    sine, cosine = sin_cos(latitude_rad)
    # From the surface to the polar axis.
    normal_m = EARTH_RADIUS_M / sqrt(1.0 - _ECCENTRICITY_SQUARED * sine * sine)
    out.up = cosine * axes[0] + sine * axes[2]
    out.position_m = (normal_m + altitude_m) * out.up - (_ECCENTRICITY_SQUARED * normal_m * sine) * axes[2]
    out.earth_rate_rad_s = EARTH_ROTATION_RAD_S * axes[2]
    out.least_sine = sin_cos(least_elevation_rad)[0]


@inline
def _gravity_m_s2(position_m: Vector) -> Vector:
    radius_m = norm(position_m)
    up = position_m / radius_m
    oblateness = 1.5 * _EARTH_J2 * EARTH_RADIUS_M**2 / dot(position_m, position_m)
    direction = (1.0 + oblateness * (1.0 - 5.0 * up.z * up.z)) * up + vector(
        0.0, 0.0, 2.0 * oblateness * up.z
    )
    return (-EARTH_MU_M3_S2 / (radius_m * radius_m)) * direction


@inline
def advance_orbit(start: Node, step_s: Lanes, out: Node) -> None:
    """Set the position and the velocity up to a minute later, under J2, by a fourth-order Runge-Kutta-Nystrom step."""
    position_m = start.position_m
    velocity_m_s = start.velocity_m_s
    first = _gravity_m_s2(position_m)
    middle = _gravity_m_s2(position_m + (0.5 * step_s) * (velocity_m_s + (0.25 * step_s) * first))
    last = _gravity_m_s2(position_m + step_s * (velocity_m_s + (0.5 * step_s) * middle))
    out.position_m = position_m + step_s * (velocity_m_s + (step_s / 6.0) * (first + 2.0 * middle))
    out.velocity_m_s = velocity_m_s + (step_s / 6.0) * (first + 4.0 * middle + last)

"""What flight software expects from its own position, velocity and clock: eclipses, and passes over a site."""

from tuner.environment.sites import Site, is_in_view
from tuner.kernel.constants import EARTH_MU_M3_S2, EARTH_RADIUS_M
from tuner.kernel.maths import norm, sin_cos
from tuner.kernel.simd import Lanes, Mask, Record, Scalar, Vector, any_lane, dot, inline, sqrt, where

MAX_LEAD_S = 3600.0
_NEWTON_STEPS = 6  # on Kepler's equation, which is enough up to an eccentricity of 0.8
_NEWTON_TOLERANCE_RAD = 1e-7  # under a metre along the orbit
LOOK_SPACING_S = 1.0  # on the first sample; only a shorter pass can hide within its lead
SAME_TIME_S = 1e-3


class AwaitedPass(Record):
    """A site, and how long before its pass begins a switch counts that pass."""

    site: Site
    lead_s: Lanes
    first_looks: int  # along the lead, on the first sample; at least one


@inline
def is_in_sunlight(position_m: Vector, sun_inertial: Vector) -> Mask:
    """Return where the Sun's centre is clear of a spherical Earth."""
    toward_sun_m = dot(position_m, sun_inertial)
    off_axis_m2 = dot(position_m, position_m) - toward_sun_m * toward_sun_m
    return (toward_sun_m > 0.0) | (off_axis_m2 > EARTH_RADIUS_M**2)


@inline
def position_ahead_m(position_m: Vector, velocity_m_s: Vector, ahead_s: Scalar) -> Vector:
    """Return the position after some time on a two-body ellipse, by Lagrange's coefficients f and g."""
    radius_m = norm(position_m)
    inverse_axis = 2.0 / radius_m - dot(velocity_m_s, velocity_m_s) / EARTH_MU_M3_S2
    root = sqrt(EARTH_MU_M3_S2 * inverse_axis)
    mean_motion_rad_s = root * inverse_axis
    # The eccentricity, times the cosine and the sine of the present eccentric anomaly.
    e_cosine = 1.0 - radius_m * inverse_axis
    e_sine = dot(position_m, velocity_m_s) * inverse_axis / root
    mean_change_rad = mean_motion_rad_s * ahead_s
    change_rad = mean_change_rad
    sine, cosine = sin_cos(change_rad)
    for _ in range(_NEWTON_STEPS):
        residual_rad = change_rad - e_cosine * sine + e_sine * (1.0 - cosine) - mean_change_rad
        is_off = abs(residual_rad) > _NEWTON_TOLERANCE_RAD
        if not any_lane(is_off):
            break
        change_rad -= where(is_off, residual_rad / (1.0 - e_cosine * cosine + e_sine * sine), 0.0)
        sine, cosine = sin_cos(change_rad)
    f = 1.0 - (1.0 - cosine) / (radius_m * inverse_axis)
    g_s = ahead_s - (change_rad - sine) / mean_motion_rad_s
    return f * position_m + g_s * velocity_m_s


@inline
def last_seen_s(
    awaited: AwaitedPass, position_m: Vector, velocity_m_s: Vector, time_s: Lanes, first: int, seen_s: Lanes
) -> Lanes:
    """Return the latest time at which the site is known to be in view, given that of the sample before.

    Each sample looks at the present and one lead ahead, so that a pass which is shorter than its lead is not missed.
    The first sample has no earlier ones to rely on, and looks along the whole lead.
    """
    looks = awaited.first_looks if first else 1
    if first:
        seen_s = time_s - 1.0
    in_view = is_in_view(awaited.site, position_m, time_s)
    seen_s = where(in_view & (time_s > seen_s), time_s, seen_s)
    for look in range(looks):
        ahead_s = awaited.lead_s * ((look + 1) / looks)
        in_view = is_in_view(
            awaited.site, position_ahead_m(position_m, velocity_m_s, ahead_s), time_s + ahead_s
        )
        seen_s = where(in_view, time_s + ahead_s, seen_s)
    return seen_s


@inline
def is_in_pass(seen_s: Lanes, time_s: Lanes) -> Mask:
    """Return where a pass has begun, or will within its lead, and has not ended."""
    return seen_s > time_s - SAME_TIME_S

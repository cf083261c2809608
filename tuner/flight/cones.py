"""Where a keep-out cone lies, from a position, a velocity, the Sun's direction and the time."""

import math

from tuner.environment.moon import moon_position_inertial_m
from tuner.kernel.constants import EARTH_MU_M3_S2, EARTH_RADIUS_M
from tuner.kernel.maths import acos, norm, unit
from tuner.kernel.rotations import times
from tuner.kernel.signals import Cone
from tuner.kernel.simd import Lanes, Matrix, Record, Vector, cross, dot, inline, minimum, sqrt, vector

AWAY_FROM = ("sun", "earth", "moon", "velocity")
_EARTH = AWAY_FROM.index("earth")
_MOON = AWAY_FROM.index("moon")
_VELOCITY = AWAY_FROM.index("velocity")
SIGMAS = 3.0  # of the estimator's own uncertainty, by which a law keeps further out
MOST_UNCERTAINTY_RAD = 0.2


class KeepOutCone(Record):
    """One cone as the mission states it."""

    away_from: int  # an index of `AWAY_FROM`
    axis_body: Vector
    angle_rad: Lanes
    margin_rad: Lanes


class InertialCone(Record):
    """A cone at one instant, in inertial axes."""

    centre: Vector
    rate_rad_s: Vector
    half_angle_rad: Lanes


@inline
def place_cone(
    away_from: int,
    cone: KeepOutCone,
    position_m: Vector,
    velocity_m_s: Vector,
    sun_inertial: Vector,
    epoch_s: Lanes,
    out: InertialCone,
) -> None:
    """Set a cone's centre, the rate at which that turns, and its half angle. The Earth's is counted from the limb."""
    out.centre = sun_inertial
    out.rate_rad_s = vector(0.0, 0.0, 0.0)
    out.half_angle_rad = cone.angle_rad
    if away_from == _MOON:
        out.centre = unit(moon_position_inertial_m(epoch_s) - position_m)
    elif away_from == _EARTH:
        out.centre = unit(-position_m)
        out.rate_rad_s = cross(position_m, velocity_m_s) / dot(position_m, position_m)
        out.half_angle_rad += math.pi / 2 - acos(EARTH_RADIUS_M / norm(position_m))
    elif away_from == _VELOCITY:
        radius_m = norm(position_m)
        gravity_m_s2 = position_m * (-EARTH_MU_M3_S2 / (radius_m * radius_m * radius_m))
        out.centre = unit(velocity_m_s)
        out.rate_rad_s = cross(velocity_m_s, gravity_m_s2) / dot(velocity_m_s, velocity_m_s)


@inline
def show_cone(
    cone: KeepOutCone, placed: InertialCone, to_body: Matrix, variance_rad2: Lanes, out: Cone
) -> None:
    """Give a law a cone in body axes, widened by its margin and by the uncertainty of the attitude."""
    out.axis_body = cone.axis_body
    out.centre_body = times(to_body, placed.centre)
    out.rate_body_rad_s = times(to_body, placed.rate_rad_s)
    uncertainty_rad = minimum(SIGMAS * sqrt(variance_rad2), MOST_UNCERTAINTY_RAD)
    out.half_angle_rad = placed.half_angle_rad + cone.margin_rad + uncertainty_rad

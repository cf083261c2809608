"""A place on the WGS 84 ellipsoid, and a spacecraft's elevation above its geodetic horizon.

The place turns with the Earth about the pole that it has when the phase begins.
"""

from collections.abc import Mapping
from typing import Any

import erfa
import numpy as np

from tuner.environment.clock import earth_rotation_angle_rad
from tuner.environment.ephemeris import sun_moon_pole
from tuner.kernel.constants import EARTH_ROTATION_RAD_S
from tuner.kernel.maths import unit
from tuner.kernel.rotations import rotation_quaternion, to_body
from tuner.kernel.simd import Lanes, Mask, Record, Scalar, Vector, dot, inline

# Its `latitude`, `longitude` and `altitude` in SI. A named site also has `site` and `min_elevation`.
Place = Mapping[str, Any]


class Site(Record):
    """A ground site as it lies in inertial axes when the phase begins, and the Earth's rotation."""

    position_m: Vector
    earth_rate_rad_s: Vector
    up: Vector
    least_sine: Lanes  # of the elevation above which it is in view


@inline
def elevation_sine(site: Site, position_m: Vector, time_s: Scalar) -> Lanes:
    """Return the sine of the elevation of an inertial position, at a time since the phase began."""
    turned_back_m = to_body(rotation_quaternion(time_s * site.earth_rate_rad_s), position_m)
    return dot(unit(turned_back_m - site.position_m), site.up)


@inline
def is_in_view(site: Site, position_m: Vector, time_s: Scalar) -> Mask:
    """Return where an inertial position is above the site's least elevation."""
    return elevation_sine(site, position_m, time_s) > site.least_sine


def earth_axes(epoch_s: np.ndarray) -> np.ndarray:
    """Return the matrix from inertial to Earth-fixed axes at each epoch."""
    return erfa.rz(earth_rotation_angle_rad(epoch_s), sun_moon_pole(epoch_s)[2])


def site_fields(place: Place, epoch_s: np.ndarray, prefix: str = "") -> dict[str, Any]:
    """Return the fields of a `Site` at each epoch, with a prefix before their names."""
    to_fixed = earth_axes(epoch_s)
    longitude_rad = place["longitude"]
    latitude_rad = place["latitude"]
    fixed_m = erfa.gd2gc(erfa.WGS84, longitude_rad, latitude_rad, place["altitude"])
    return {
        f"{prefix}position_m": erfa.trxp(to_fixed, fixed_m),
        f"{prefix}earth_rate_rad_s": EARTH_ROTATION_RAD_S * to_fixed[..., 2, :],
        f"{prefix}up": erfa.trxp(to_fixed, erfa.s2c(longitude_rad, latitude_rad)),
        f"{prefix}least_sine": np.sin(place.get("min_elevation", 0.0)),
    }


def elevations_rad(place: Place, epoch_s: np.ndarray, position_m: np.ndarray) -> np.ndarray:
    """Return the elevation of each inertial position at its epoch."""
    site = site_fields(place, epoch_s)
    line_of_sight_m = position_m - site["position_m"]
    sines = (site["up"] * line_of_sight_m).sum(axis=-1) / np.linalg.norm(line_of_sight_m, axis=-1)
    return np.arcsin(np.clip(sines, -1, 1))

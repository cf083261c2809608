"""The keep-out cones that a phase's law steers round, in an export."""

from collections.abc import Iterator, Mapping
from typing import Any

from tuner.export.conversion import Converter
from tuner.export.rows import Row, named_tables
from tuner.flight.cones import AWAY_FROM, MOST_UNCERTAINTY_RAD, SIGMAS
from tuner.kernel.constants import EARTH_MU_M3_S2, EARTH_RADIUS_M
from tuner.results.schema import GainEntry

DERIVED_UNITS = {"avoid_lag": "s", "avoid_braking": "rad/s^2", "avoid_speed": "rad/s"}
_CENTRES = {
    "sun": "c_inertial = sun_inertial; w_c_inertial = 0; limb = 0",
    "earth": (
        f"c_inertial = unit(-r); w_c_inertial = cross(r, v) / dot(r, r); limb = asin({EARTH_RADIUS_M:.13g} / |r|),"
        " with r in m"
    ),
    "moon": "c_inertial = unit(moon - r), with the Moon's position from the Earth's centre; w_c_inertial = 0; limb = 0",
    "velocity": (
        f"c_inertial = unit(v); w_c_inertial = cross(r, v) * {EARTH_MU_M3_S2:.13g} / (|r|^3 * dot(v, v)), with r in"
        " m and v in m/s; limb = 0"
    ),
}


def derived_row(name: str, value: Any) -> Row:
    """Return the row of a value that a law derives from its gains. Only a filter's coefficients have no unit."""
    unit = next((unit for own, unit in DERIVED_UNITS.items() if f"_{name}".endswith(f"_{own}")), "")
    return name, "model" if unit else "filter", unit, value


def steers_round_cones(stored: GainEntry) -> bool:
    """Return True if a law of the phase avoids keep-out cones."""
    return any(derived_row(name, value)[2] for name, value in stored["filter"].items())


def avoided_cones(stored: GainEntry, inputs: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the cones that have `avoid`, if a law of the phase steers round them."""
    if not steers_round_cones(stored):
        return {}
    return {name: cone for name, cone in named_tables(inputs, "keep_out").items() if cone["avoid"]}


def cone_rows(cones: Mapping[str, Mapping[str, Any]]) -> Iterator[Row]:
    """Yield each cone's number, and the lists that describe them."""
    if not cones:
        return
    for number, name in enumerate(cones):
        yield f"cone_{name.replace('-', '_')}", "model", "", number
    yield "cones_axis", "model", "", [float(part) for cone in cones.values() for part in cone["body"]]
    yield "cones_away_from", "model", "", [AWAY_FROM.index(cone["away_from"]) for cone in cones.values()]
    for key in ("angle", "margin"):
        yield f"cones_{key}", "model", "rad", [float(cone[key]) for cone in cones.values()]


def cone_definitions(cones: Mapping[str, Mapping[str, Any]], converter: Converter) -> Iterator[str]:
    """Yield what the block on keep-out cones in an equation takes for granted."""
    yield (
        "cone_NAME is each keep-out cone's number i, and they are taken in that order. Its body axis a is"
        " cones_axis[3 i] to cones_axis[3 i + 2]. cones_away_from[i] is "
        + ", ".join(f"{number} for {name}" for number, name in enumerate(AWAY_FROM))
    )
    for name in dict.fromkeys(cone["away_from"] for cone in cones.values()):
        yield f"Away from {name}: {_CENTRES[name]}"
    yield (
        "c = to_body(q, c_inertial); w_c = to_body(q, w_c_inertial), in rad/s. Until attitude_valid has first been 1,"
        " no cone blocks"
    )
    yield (
        f"half angle = cones_angle[i] + cones_margin[i] + limb + min({SIGMAS:g} * attitude_sigma,"
        f" {MOST_UNCERTAINTY_RAD:g} rad); attitude_sigma: the root of the trace of the estimator's covariance of the"
        " attitude, or zero if it keeps none"
    )
    yield (
        "In the block on keep-out cones, n, s, u, v and x are its own. angle(a, c) is the angle between the two, in rad;"
        " the error quaternion is (e, sqrt(1 - dot(e, e))); shortened to a length means scaled down to it if longer;"
        " and if a is parallel to c, n is any unit vector across a"
    )
    if converter.onboard.angle_rad != 1:
        yield (
            f"That block works in rad, while the table and the rest of the law are in {converter.export.angle_unit}:"
            " in it, multiply w, w_target, w_wanted, avoid_speed, avoid_braking, cones_angle, cones_margin and"
            f" attitude_sigma by {converter.onboard.angle_rad:.16g}"
        )
    yield (
        "avoid_lag and avoid_speed follow from k_d, max_rate and the filters, and were worked out again for every value"
        " that was simulated, any safe limit included. If you change k_d, add to avoid_lag the change in the largest"
        " ratio of a diagonal element of J to the magnitude of k_d about that axis, in N m s/rad. If"
        " you change max_rate or a filter, export again"
    )

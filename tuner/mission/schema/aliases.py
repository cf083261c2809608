"""Other names for keys, as textbooks, GMAT, STK and orbit messages have them."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from tuner.errors import InputError

_ORBIT = {
    "epoch": "date start_date start_time",
    "altitude": "alt height",
    "semi_major_axis": "a sma",
    "perigee_altitude": "perigee periapsis perigee_alt perigee_height periapsis_altitude altitude_of_perigee",
    "apogee_altitude": "apogee apoapsis apogee_alt apogee_height apoapsis_altitude altitude_of_apogee",
    "eccentricity": "e ecc",
    "inclination": "i inc incl",
    "raan": "right_ascension right_ascension_of_ascending_node ra_of_asc_node",
    "ltan": "mltan local_time_of_ascending_node",
    "ltdn": "mltdn local_time_of_descending_node",
    "argument_of_perigee": "aop argp arg_perigee arg_periapsis arg_pericenter argument_of_periapsis"
    " argument_of_pericenter perigee_argument",
    "true_anomaly": "ta nu",
    "mean_anomaly": "m ma m0",
    "argument_of_latitude": "aol arg_latitude arg_lat",
}
_INITIAL = {"roll_pitch_yaw": "rpy", "wheel_speed": "wheel_speeds"}
_TARGETS = {
    "nadir": "earth earth_center earth_centre center_earth centre_earth earth's_center earth's_centre geocenter"
    " geocentre earth_center_pointing earth_pointing nadir_pointing",
    "zenith": "anti_nadir",
    "velocity": "velocity_vector velocity_direction velocity_direction_pointing",
    "sun": "sun_vector sun_direction sun_pointing",
    "field": "magnetic_field geomagnetic_field b_field",
}
_PLACE = {"latitude": "lat", "longitude": "lon long lng", "altitude": "alt height"}
# Keys that say the same thing in different ways: an override of one displaces the others.
_RIVALS = (
    ("raan", "ltan", "ltdn"),
    ("altitude", "semi_major_axis"),
    ("true_anomaly", "mean_anomaly", "argument_of_latitude"),
    ("attitude", "roll_pitch_yaw"),
    ("wheel_momentum", "wheel_speed"),
    ("kp", "ap"),
    ("below", "above"),
)
# Any two of a wheel's three sizes fix the other. An override that adds the third displaces one, in this order.
_WHEEL_SIZES = ("max_momentum", "max_speed", "inertia")


def _letters(name: str) -> str:
    return "".join(word for word in re.split(r"[\s_-]+", name.lower()) if word not in ("of", "the"))


_NAMES = {
    section: {
        _letters(spelling): name
        for name, others in names.items()
        for other in (name, *others.split())
        for spelling in (other, other.replace("_", ""))
    }
    for section, names in (("orbit", _ORBIT), ("initial", _INITIAL))
}


def _meant(names: dict[str, str], written: str) -> str:
    for name, others in names.items():
        if _letters(written) in map(_letters, (name, *others.split())):
            return name
    return written


def own_target(word: str) -> str:
    """Return the schema's word for a direction that `toward` names. Any other text comes back unchanged."""
    meant = _meant(_TARGETS, word)
    if meant == word and re.match(r"(?i)\s*(?:anti|away|-\s*(?:sun|vel|orbit|field|nadir))", word):
        raise ValueError(f'"{word}" is not a choice here; name the direction itself, and reverse body')
    return meant


def own_place(table: dict[str, Any]) -> dict[str, Any]:
    """Return the table of a place on the ground with the schema's names for its keys."""
    place = {}
    for name, raw in table.items():
        own = _meant(_PLACE, name)
        if own in place:
            raise ValueError(f"its {own} is given twice; keep one")
        place[own] = raw
    return place


def own_name(section: str, name: str) -> str:
    """Return the schema's name for a key of a section. A name that is no alias comes back unchanged."""
    return _NAMES.get(section, {}).get(_letters(name), name)


def own_key(dotted: str) -> str:
    """Return a dotted key with any alias replaced by the schema's name."""
    section, dot, name = dotted.partition(".")
    return section + dot + own_name(section, name)


def rivals(name: str) -> Iterable[str]:
    """Return the keys that state the same thing as this one, itself included, or none if it has no rival."""
    return next((names for names in _RIVALS if name in names), ())


def can_be_displaced(name: str) -> bool:
    """Return True if an override of another key of its table can remove this one."""
    return name in _WHEEL_SIZES or bool(rivals(name))


def displaced(name: str, table: Mapping[str, Any], overridden: Collection[str]) -> Iterable[str]:
    """Return the keys that an override of this one removes from its table.

    Where there is a choice, it spares the table's keys that are already `overridden`.
    """
    others = [other for other in _WHEEL_SIZES if other != name]
    if name in _WHEEL_SIZES and all(table.get(other) is not None for other in others):
        return (min(others, key=lambda other: other in overridden),)
    return rivals(name)


def rename(source: dict[str, Any]) -> None:
    """Replace the aliases in a parsed mission by the schema's names, in place."""
    sites: Any = source.get("sites")
    for site, table in sites.items() if isinstance(sites, dict) else ():
        try:
            sites[site] = own_place(table) if isinstance(table, dict) else table
        except ValueError as error:
            raise InputError(f"sites.{site}: {error}") from None
    phases = source.get("phases")
    for owner in (source, *(phases.values() if isinstance(phases, dict) else ())):
        for section in _NAMES:
            if not isinstance(owner, dict) or not isinstance(table := owner.get(section), dict):
                continue
            written: dict[str, str] = {}
            for name in table:
                if (other := written.setdefault(own_name(section, name), name)) != name:
                    raise InputError(f"{section}.{name}: it is another name for {other}; keep one of the two")
            owner[section] = {own: table[name] for own, name in written.items()}

"""The named ground sites that a phase's flight code must know, in an export."""

from collections.abc import Iterator, Mapping
from typing import Any

from tuner.export.rows import Row, named_tables

DEFINITION = (
    "site_NAME is each site's number: its index in sites_latitude (geodetic), sites_longitude (east), sites_altitude"
    " (above the WGS 84 ellipsoid) and sites_min_elevation. A site turns with the Earth. It is in view from r while"
    " dot(unit(r - site), up) > sin(sites_min_elevation), where up is the ellipsoid's normal there, with no refraction"
)
_UNITS = {"latitude": "rad", "longitude": "rad", "altitude": "m", "min_elevation": "rad"}


def site_key(name: str) -> str:
    """Return the name of the parameter that holds a site's number."""
    return f"site_{name.replace('-', '_')}"


def flown_sites(inputs: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the sites that a target or a switch names. One that only a requirement names is no part of flight code."""
    modes = list(inputs.get("modes", {}).values())
    aims = (each["target"][role] for each in modes or [inputs] for role in ("primary", "secondary"))
    named = {aim["toward"].get("site") for aim in aims if aim and isinstance(aim["toward"], dict)}
    named |= {switch.get("site") for mode in modes for switch in mode["switches"]}
    return {name: site for name, site in named_tables(inputs, "sites").items() if name in named}


def site_rows(sites: Mapping[str, Mapping[str, Any]]) -> Iterator[Row]:
    """Yield each site's number, and the lists of their places."""
    for number, name in enumerate(sites):
        yield site_key(name), "model", "", number
    for key, unit in _UNITS.items() if sites else ():
        yield f"sites_{key}", "model", unit, [float(site[key]) for site in sites.values()]

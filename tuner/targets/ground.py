"""Toward a place on the ground, whether or not it is in view."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Annotated, Any

from tuner.environment.sites import Site, site_fields
from tuner.errors import suggest
from tuner.inputs.coordinates import Coordinate
from tuner.inputs.fields import Quantity, Section, Vector3, key
from tuner.kernel.layout import Aimed, Node
from tuner.kernel.maths import unit
from tuner.kernel.rotations import rotation_quaternion, to_body
from tuner.kernel.simd import compiled
from tuner.model.component import Fields
from tuner.model.setup import Setup
from tuner.targets.target import Target

_LATITUDE = Coordinate("rad", '"48 deg"', low=-math.pi / 2, high=math.pi / 2)
_LONGITUDE = Coordinate("rad", '"-28 deg"', low=-math.tau, high=math.tau, hemispheres="EW")
_ALTITUDE = Quantity("m", '"500 m"', low=-1e3, high=1e5)


class SiteKeys(Section):
    """The keys of `[sites.NAME]`."""

    latitude: Annotated[float, _LATITUDE] = key("Geodetic, north positive.")
    longitude: Annotated[float, _LONGITUDE] = key("East positive.")
    altitude: Annotated[float, _ALTITUDE] = key("Above the WGS 84 ellipsoid.", 0.0)
    min_elevation: Annotated[float, Quantity("rad", '"10 deg"', low=0, high=math.radians(89))] = key(
        "A pass lasts while the spacecraft is higher than this above the site's horizon.", 0.0
    )


@compiled
def toward_site(at: Node, time_s: float, values: Site, out: Aimed) -> None:
    """Give the direction from the spacecraft to the site, which has rotated with the Earth."""
    out.direction_inertial = unit(
        to_body(rotation_quaternion(-time_s * values.earth_rate_rad_s), values.position_m) - at.position_m
    )


class Ground(Target):
    """A target that is written as a table of latitude, longitude and altitude, or with a site's name."""

    stage = toward_site
    Values = Site
    needs_orbit = True
    table = MappingProxyType({"latitude": _LATITUDE, "longitude": _LONGITUDE, "altitude": _ALTITUDE})
    formula = (
        "unit(site - r), where site is the place at geodetic latitude {latitude:.13g} rad, east longitude"
        " {longitude:.13g} rad and {altitude:g} m above the WGS 84 ellipsoid, in inertial axes"
    )

    def read(self, raw: Mapping[str, Any]) -> Any:
        if "site" in raw:
            if len(raw) > 1 or not isinstance(raw["site"], str):
                raise ValueError('write { site = "NAME" } alone, and give the place under [sites.NAME]')
            return dict(raw)  # Its place is filled in once the sites are read.
        for name in raw.keys() - self.table.keys():
            raise ValueError(f"unknown key {name}; {suggest(name, [*self.table, 'site'])}")
        place = {}
        given = {"altitude": "0 m", **raw}
        for name, kind in self.table.items():
            try:
                place[name] = kind.read(given[name])
            except KeyError:
                raise ValueError(f"its {name} is missing; add {name} = {kind.example}") from None
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        return place

    def takes(self, toward: Any) -> bool:
        return isinstance(toward, dict)

    def values(self, setup: Setup, body: Vector3, toward: Any) -> Fields:
        return site_fields(toward, setup.epoch_s)

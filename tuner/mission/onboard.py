"""The units, signs and names that the flight software uses."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tuner.errors import suggest
from tuner.mission import units
from tuner.mission.plan import Export
from tuner.mission.problems import Problems


@dataclass(frozen=True)
class Onboard:
    """Each size is that of the on-board unit, in SI."""

    field_T: float
    dipole_A_m2: float
    angle_rad: float
    signs: Mapping[str, int]
    names: Mapping[str, str]


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        yield from _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def read_onboard(export: Export, phases: Sequence[str], problems: Problems) -> Onboard:
    sizes = {"field_unit": 1.0, "dipole_unit": 1.0}
    for name, si_unit in (("field_unit", "T"), ("dipole_unit", "A m^2")):
        with problems.at(f"export.{name}"):
            sizes[name] = units.factor(getattr(export, name), si_unit)
    signs = export.sign if isinstance(export.sign, dict) else dict.fromkeys(phases, export.sign)
    for name, sign in signs.items():
        if name not in phases:
            problems.error(("export", "sign", name), f"there is no such phase; {suggest(name, phases)}")
        if sign not in (1, -1):
            problems.error("export.sign", "it must be 1 or -1")
    names = dict(_flat(export.names)) if isinstance(export.names, dict) else {}
    if not isinstance(export.names, dict | None) or not all(isinstance(name, str) for name in names.values()):
        problems.error("export.names", 'it must be a table like { "detumble.k" = "BDOT_GAIN" }')
    return Onboard(
        sizes["field_unit"],
        sizes["dipole_unit"],
        math.radians(1) if export.angle_unit == "deg" else 1.0,
        signs,
        names,
    )

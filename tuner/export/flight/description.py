"""flight.json, which tells `--flight-code` what a folder's code was made for, and how to wire it to the simulator.

It names each number of the simulator, and gives no row, so that a later release can still fly the folder.
"""

import functools
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from tuner.errors import InputError
from tuner.export.flight.controller import Controller
from tuner.export.flight.parameters import PERIOD
from tuner.export.flight.phase import PhaseCode, Tie, in_state, wires_of
from tuner.export.flight.recording import command_ties
from tuner.kernel.layout import State
from tuner.kernel.signals import Sensed
from tuner.kernel.simd.records import Layout, rows_of
from tuner.mission.scenario import Scenario
from tuner.plant.actuators.magnetorquers import CoilMemory, Magnetorquers
from tuner.plant.sensors.sun_sensors import DiodeReadings, SunDraws, SunSensors
from tuner.plugin.flight_link import LINK, Surroundings, Wire
from tuner.results.files import digest, plain
from tuner.results.provenance import resolved
from tuner.version import __version__

SOURCES = ("adcs.h", "adcs.c", "adcs_gains.h")
DESCRIPTION = "flight.json"
_FORMAT = 1
_KNOWN_KEYS = {
    "sites": ("sites.",),
    "cones": ("keep_out.",),
    "coils": (
        "magnetorquers.axes",
        "magnetorquers.max_dipole",
        "magnetorquers.turns",
        "magnetorquers.saturation",
    ),
    "wheels": ("wheels.axes", "wheels.inertia", "wheels.max_"),
}
_LAYOUTS = {
    ("", "memory"): State.layout,
    (LINK, "memory"): Sensed.layout,
    (LINK, "draws"): Surroundings.layout,
    (Magnetorquers.name, "memory"): CoilMemory.layout,
    (SunSensors.name, "memory"): DiodeReadings.layout,
    (SunSensors.name, "draws"): SunDraws.layout,
}


def code_digest(sources: Mapping[str, bytes]) -> str:
    """Return the start of the SHA-256 of the code and its table, one after another."""
    return hashlib.sha256(b"".join(sources[name] for name in SOURCES)).hexdigest()[:16]


def shape_of(scenario: Scenario) -> dict[str, Any]:
    """Return what a phase must have in common with the one that some code was made for, to be flown on it."""
    nominal = scenario.nominal
    return {
        "laws": [f"{law.name} {law.variant}".strip() for law in scenario.laws],
        "modes": [mode.name for mode in scenario.modes],
        "parameters": sorted(scenario.parameters),
        "control period": scenario.phase.control_period,
        "sensors": sorted(c.name for c in scenario.components if c.measures),
        "hardware": {
            dotted: len(value) for dotted, value in nominal.items() if dotted.endswith((".axes", ".normals"))
        },
        "wheel orders": list(scenario.wheel_orders),
        "start": [scenario.keeps_estimator, scenario.on_bench],
    }


def design_of(scenario: Scenario) -> dict[str, str]:
    """Return a hash of each thing that the code knows of a phase, and in which a flown mission may differ."""
    inputs = resolved(scenario)
    modes = inputs.get("modes", {}).values()
    known = {
        "targets": [inputs["target"], *(mode["target"] for mode in modes)],
        "switches": [scenario.first_mode, *(mode["switches"] for mode in modes)],
        "inertia": scenario.design.inertia_kg_m2,
        "field model": inputs["models"]["field"],
    }
    for title, starts in _KNOWN_KEYS.items():
        keys = {**scenario.nominal, **inputs["other_keys"]}
        known[title] = {dotted: value for dotted, value in keys.items() if dotted.startswith(starts)}
    return {title: digest(value) for title, value in known.items()}


def _names_within(layout: Layout, prefix: str) -> Iterator[str]:
    for name, kind in layout.fields.items():
        if isinstance(kind, Layout):
            yield from _names_within(kind, f"{prefix}{name}.")
        else:
            yield from (f"{prefix}{name}+{at}" for at in range(rows_of(kind)))


@functools.cache
def _row_names(owner: str, record: str) -> list[str]:
    """Return the name of each row of a record. One sensor of a list has the records of a single one."""
    return list(_names_within(_LAYOUTS[owner.partition(".")[0], record], ""))


def _stored(wires: Iterable[Wire]) -> list[dict[str, Any]]:
    return [wire._asdict() | {"row": _row_names(wire.owner, wire.record)[wire.row]} for wire in wires]


def _wire(stored: Mapping[str, Any]) -> Wire:
    return Wire(**stored)._replace(row=_row_names(stored["owner"], stored["record"]).index(stored["row"]))


def table_numbers(phase: PhaseCode) -> Iterator[dict[str, Any]]:
    """Yield each number of a phase's table that is a gain, a setting or derived from them."""
    laws = {role: getattr(phase.scenario, role) for role in ("law", "estimator", "learner")}
    owners = {name: role for role, law in laws.items() if law for name in law.parameter_layout.fields}
    for entry in phase.table.parameters:
        for at in range(len(entry.numbers)) if entry.key in owners else ():
            path = f"{phase.identifier}.{entry.name}{f'[{at}]' * (len(entry.numbers) > 1)}"
            yield {"key": entry.key, "at": at, "path": path, "owner": owners[entry.key], "scale": entry.scale}


def _of_phase(phase: PhaseCode, number: int) -> dict[str, Any]:
    glue = phase.glue
    outputs = [*command_ties(phase), *phase.estimated]
    if phase.table.coils:
        row = CoilMemory.layout.offsets["given_drives"]
        outputs.append(
            Tie("outputs.coil_drive", glue.outputs.members["coil_drive"], Magnetorquers.name, "memory", row)
        )
    if "learnt_dipole_A_m2" in glue.command.used:
        path = "command.learnt_dipole_A_m2"
        outputs.append(
            Tie(f"state.{path}", glue.command.members["learnt_dipole_A_m2"], "", "memory", in_state(path))
        )
    return {
        "number": number,
        "shape": shape_of(phase.scenario),
        "period": [
            f"{phase.identifier}.{each.name}" for each in phase.table.parameters if each.key == PERIOD
        ],
        "design": design_of(phase.scenario),
        "values": phase.values,
        "table": list(table_numbers(phase)),
        "inputs": _stored(wires_of(phase.inputs)),
        "outputs": _stored(wires_of(outputs)),
        "modelled_fields": [tie.path for tie in phase.models if tie.path.endswith("field_T")],
    }


def describe(controller: Controller, named: str) -> str:
    """Return the text of flight.json, for the code with this digest."""
    phases = {phase.scenario.name: _of_phase(phase, at) for at, phase in enumerate(controller.phases)}
    whole = {"format": _FORMAT, "tool_version": __version__, "prefix": controller.prefix, "digest": named}
    return json.dumps(plain(whole | {"phases": phases})) + "\n"


def read_folder(folder: Path) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return a folder's description, with its inputs and outputs as wires, and its sources by name."""
    where = f"--flight-code {folder}"
    try:
        sources = {name: (folder / name).read_bytes() for name in SOURCES}
        description = json.loads((folder / DESCRIPTION).read_bytes())
        for phase in description["phases"].values():
            phase |= {part: list(map(_wire, phase[part])) for part in ("inputs", "outputs")}
        is_known = description["format"] == _FORMAT and {"prefix", "digest"} <= description.keys()
    except OSError as error:
        raise InputError(
            f"{where}: {Path(error.filename).name} cannot be read there; name a folder that"
            " `tuner export --format flight-c` wrote"
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError):
        is_known = False
    if not is_known:
        raise InputError(f"{where}: its {DESCRIPTION} is damaged, or of a later release; export it again")
    return description, sources

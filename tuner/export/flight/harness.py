"""Compiles a folder of flight code with a harness, so that the simulator can fly it."""

import ctypes
import itertools
import json
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from tuner.errors import InputError
from tuner.export.flight.folder import (
    DESCRIPTION,
    DESCRIPTION_FORMAT,
    SOURCES,
    code_digest,
    design_of,
    shape_of,
)
from tuner.export.flight.nominal import sun_keys
from tuner.export.flight.phase import in_state
from tuner.kernel.signals import Sensed
from tuner.kernel.simd import WIDTH
from tuner.mission.mission import Mission
from tuner.mission.scenario import Scenario
from tuner.model.cases import PERIOD_KEY
from tuner.plugin.flight_link import LINK, FlightCode, Surroundings, Wire, opened
from tuner.results.files import plain
from tuner.simulation.gains import GainTable, known_values

_COMPILERS = ("cc", "gcc", "clang")
# Without contraction, the numbers are the same on a processor with fused multiply-add and on one without.
_FLAGS = ("-std=c99", "-O2", "-Werror=implicit-function-declaration", "-ffp-contract=off", "-shared", "-fPIC")
_MOST_ERROR_LINES = 12
_ROUNDING = 1e-6  # of a number in a table of floats


def _compiler() -> list[str]:
    named = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    for words in [named] if named else [[name] for name in _COMPILERS]:
        if shutil.which(words[0]):
            return words
    missing = f"{named[0]}, which CC names" if named else "cc, gcc or clang"
    raise InputError(
        f"--flight-code needs a C compiler, and there is no {missing};"
        " install one with `sudo apt install gcc` on Debian or Ubuntu, `xcode-select --install` on macOS, or MSYS2's"
        " gcc on Windows, or set CC to yours"
    )


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, bytes]]:
    cure = "name a folder that `tuner export --format flight-c` wrote"
    try:
        sources = {name: (folder / name).read_bytes() for name in SOURCES}
        description = json.loads((folder / DESCRIPTION).read_bytes())
        is_known = (
            description["format"] == DESCRIPTION_FORMAT
            and {"prefix", "digest", "phases"} <= description.keys()
        )
    except OSError as error:
        raise InputError(
            f"--flight-code {folder}: {Path(error.filename).name} cannot be read there; {cure}"
        ) from None
    except (ValueError, KeyError, TypeError):
        is_known = False
    if not is_known:
        raise InputError(
            f"--flight-code {folder}: its {DESCRIPTION} is damaged, or of a later release; export it again"
        )
    return description, sources


def _refuse_misfit(scenario: Scenario, phases: Mapping[str, Any], folder: Path) -> None:
    where = f"--flight-code {folder}"
    if scenario.name not in phases:
        raise InputError(
            f"{where}: it has no phase {scenario.name}, only {', '.join(phases)}; export that one too, or choose"
            " others with --phase"
        )
    made_for = phases[scenario.name]["shape"]
    for part, value in plain(shape_of(scenario)).items():
        if value != made_for[part]:
            raise InputError(
                f"{where}: phase {scenario.name} differs from this code in its {part}, with {value} for"
                f" {made_for[part]}; simulate this mission, and export its own code"
            )
    if PERIOD_KEY in scenario.dispersions and not phases[scenario.name]["period"]:
        raise InputError(
            f"{where}: export.names leaves the period out of its table, so it cannot be dispersed"
        )
    reads_diodes = any("photodiode" in wire[0] for wire in phases[scenario.name]["inputs"])
    for dotted in filter(scenario.has, sun_keys(scenario, "spike_rate") if reads_diodes else ()):
        raise InputError(
            f"{dotted}: a spike turns the solved Sun vector, so it cannot reach code that reads photodiodes;"
            f' add --set "{dotted}=0 Hz"'
        )


def _untested(scenario: Scenario) -> Iterator[str]:
    """Yield a warning for each error that the simulator puts in at a place which the code's inputs do not reach."""
    has_profile = any(each.profile is not None for each in scenario.in_modes or [scenario])
    if has_profile and scenario.has("navigation.clock_error"):
        yield f"phase {scenario.name}: flight code times a profile from the phase's start, so clock_error does not shift it"
    if scenario.senses("forecast") and (
        scenario.has("field_model.rotation") or scenario.has("field_model.scale", ideal=1.0)
    ):
        yield f"phase {scenario.name}: flight code looks ahead without the errors of [field_model], which flatters it"


def _wires(phase: Mapping[str, Any], has_field_model: bool) -> dict[str, list[Wire]]:
    """Return a phase's wires, by their use in the harness."""
    inputs = [Wire(*wire) for wire in phase["inputs"]]
    # The errors of [field_model] are added to what the code's own model gives.
    for at in range(3 * has_field_model):
        known_row = Sensed.layout.offsets["model_field_inertial_T"] + at
        inputs.append(Wire(f"known_T[{at}]", "double", LINK, "memory", known_row))
        exact_row = Surroundings.layout.locate("now.field_T")[0].start + at
        inputs.append(Wire(f"exact_T[{at}]", "double", LINK, "draws", exact_row))
    outputs = [Wire(*wire) for wire in phase["outputs"]]
    period_row = Surroundings.layout.offsets["period_s"]
    return {
        "table": [Wire(f"table.{path}", "double", LINK, "draws", period_row) for path in phase["period"]]
        + [
            Wire(f"table.{each['path']}", "double", each["owner"], "gains", each["row"], each["scale"])
            for each in phase["table"]
        ],
        "inputs": inputs,
        "estimates": [wire for wire in outputs if wire.path.startswith("state.")],
        "commands": [wire for wire in outputs if wire.path.startswith("outputs.")],
    }


def _numbered(wires: Mapping[str, list[Wire]]) -> dict[str, list[dict[str, Any]]]:
    places = itertools.count()
    return {
        use: [
            wire._asdict() | {"at": next(places), "is_attitude": ".attitude." in wire.path} for wire in listed
        ]
        for use, listed in wires.items()
    }


def _compiled(folder: Path, sources: Mapping[str, bytes], harness: str) -> bytes:
    """Return the shared library. It is built from the very bytes that the digest was taken of."""
    compiler = _compiler()
    with tempfile.TemporaryDirectory() as scratch:
        for name, data in {**sources, "harness.c": harness.encode()}.items():
            Path(scratch, name).write_bytes(data)
        command = [*compiler, *_FLAGS, "-o", "flight.so", "adcs.c", "harness.c", "-lm"]
        built = subprocess.run(
            command, cwd=scratch, capture_output=True, text=True, errors="replace", check=False
        )
        if built.returncode:
            said = "\n".join(built.stderr.splitlines()[:_MOST_ERROR_LINES])
            raise InputError(
                f"--flight-code {folder}: it does not compile; mend it, or export it again\n{said}"
            )
        return Path(scratch, "flight.so").read_bytes()


def _table_values(phases: list[dict[str, Any]], library: Any) -> dict[str, dict[str, np.ndarray]]:
    """Return the gains and settings that are compiled in, in SI. One that is only rounded keeps its exported digits."""
    library.tuner_table_number.restype = ctypes.c_double
    places = itertools.count()
    table = {}
    for phase in phases:
        values = {name: np.array(value, dtype=float) for name, value in phase["values"].items()}
        for number in phase["table"]:
            found = library.tuner_table_number(next(places)) / number["scale"]
            exported = values.get(number["key"])
            if exported is not None and not np.isclose(
                found, exported.flat[number["at"]], rtol=_ROUNDING, atol=0
            ):
                exported.flat[number["at"]] = found
        table[phase["name"]] = values
    return table


def _differences(
    link: Scenario, wanted: Mapping[str, np.ndarray], own: Mapping[str, np.ndarray]
) -> list[str]:
    return [
        name for name in link.parameters if name in wanted and not np.array_equal(wanted[name], own[name])
    ]


def _not_flown(link: Scenario, phase: Mapping[str, Any], flown: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Yield a warning for what the mission states, where the code flies something else."""
    if parts := [part for part, value in design_of(link).items() if value != phase["design"][part]]:
        yield f"phase {link.name}: the flight code keeps its own {', '.join(parts)}, and the mission has others"
    if names := _differences(link, known_values(link, {}), flown):
        yield (
            f"phase {link.name}: the flight code's own {', '.join(names)} flies, and not the mission's; to load"
            " another, use --set or --gains"
        )


def with_flight_code(
    mission: Mission, links: list[Scenario], folder: Path, given: GainTable, warnings: list[str]
) -> tuple[Mission, GainTable]:
    """Return the mission with these phases flown on a folder's code, and the gains that it then has.

    Those are its own table's, unless others are `given`, which are loaded as they would be in orbit.
    """
    description, sources = _read(folder)
    digest = code_digest(sources)
    if digest != description["digest"]:
        warnings.append(
            f"the flight code {digest} was changed after its export, so these results hold for it alone"
        )
    phases = []
    for link in links:
        _refuse_misfit(link, description["phases"], folder)
        warnings += _untested(link)
        phase = description["phases"][link.name]
        listed = _wires(phase, link.senses("field-model"))
        before = description["phases"][link.previous.name]["inputs"] if link.previous else []
        handed_over = sorted({wire[0] for wire in before} & {wire.path for wire in listed["inputs"]})
        phases.append(phase | {"name": link.name, "listed": listed, "handed_over": handed_over})
    carries = any(link.keeps_estimator for link in links)
    environment = jinja2.Environment(loader=jinja2.PackageLoader("tuner.export"), trim_blocks=True)
    harness = environment.get_template("flight/harness.c.j2").render(
        prefix=description["prefix"],
        phases=[phase | {"wires": _numbered(phase["listed"])} for phase in phases],
        width=WIDTH,
        carried_row=Sensed.layout.rows + 1,
        stopped_row=Sensed.layout.rows,
        status_row=in_state("status"),
        carries=carries,
    )
    library = _compiled(folder, sources, harness)
    loaded = opened(library, str(folder))
    table = _table_values(phases, loaded)
    codes = {}
    for link, phase in zip(links, phases, strict=True):
        own = table[link.name]
        set_here = {
            name for name, each in link.parameters.items() if each.key(link.name) in mission._origin.overrides
        }
        wanted = {name: value for name, value in known_values(link, {}).items() if name in set_here}
        wanted = {**given.get(link.name, {}), **wanted}
        if changed := _differences(link, wanted, own):
            warnings.append(
                f"phase {link.name}: the flight code runs with another {', '.join(changed)} than its own table's"
            )
            if absent := set(changed) - {number["key"] for number in phase["table"]}:
                raise InputError(
                    f"export.names leaves {link.name}.{min(absent)} out of the table, so it cannot be changed"
                )
        warnings += _not_flown(link, phase, own | wanted)
        table[link.name] = own | {name: wanted[name] for name in changed}
        codes[link.name] = FlightCode(
            digest,
            str(folder),
            library,
            f"tuner_fly_{phase['number']}",
            loaded.tuner_state_bytes(),
            tuple(itertools.chain(*phase["listed"].values())),
            loads_table=bool(changed)
            or PERIOD_KEY in link.dispersions,  # Each period has a table of its own.
            carries=carries,
        )
    return mission._flying(codes), table

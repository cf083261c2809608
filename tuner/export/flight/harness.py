"""Compiles a folder of flight code with the harness through which the simulator calls it."""

import ctypes
import itertools
import math
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from tuner.errors import InputError
from tuner.export.flight.phase import in_state
from tuner.kernel.signals import Sensed
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.plugin.flight_link import LINK, Surroundings, Wire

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


def _numbered(wires: Mapping[str, list[Wire]]) -> dict[str, list[dict[str, Any]]]:
    places = itertools.count()
    return {
        use: [
            wire._asdict() | {"at": next(places), "is_attitude": ".attitude." in wire.path} for wire in listed
        ]
        for use, listed in wires.items()
    }


def _library(folder: Path, sources: Mapping[str, bytes], harness: str) -> bytes:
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


def table_values(phases: Mapping[str, Any], library: Any) -> dict[str, dict[str, np.ndarray]]:
    """Return the gains and settings that are compiled in, in SI. One that is only rounded keeps its exported digits."""
    library.tuner_table_number.restype = ctypes.c_double
    places = itertools.count()
    table = {}
    for name, phase in phases.items():
        table[name] = values = {key: np.array(value, dtype=float) for key, value in phase["values"].items()}
        for number in phase["table"]:
            found = library.tuner_table_number(next(places)) / number["scale"]
            exported = values.get(number["key"])
            if exported is not None and not math.isclose(
                found, exported.flat[number["at"]], rel_tol=_ROUNDING
            ):
                exported.flat[number["at"]] = found
    return table


def wires_by_use(scenario: Scenario, phase: Mapping[str, Any]) -> dict[str, list[Wire]]:
    """Return a described phase's wires, by their use in the harness."""
    rows = Surroundings.layout
    table = [
        Wire(f"table.{path}", "double", LINK, "draws", rows.offsets["period_s"]) for path in phase["period"]
    ]
    for number in phase["table"]:
        row = getattr(scenario, number["owner"]).parameter_layout.offsets[number["key"]] + number["at"]
        table.append(
            Wire(f"table.{number['path']}", "double", number["owner"], "gains", row, number["scale"])
        )
    inputs = list(phase["inputs"])
    # The errors of [field_model] are added to what the code's own model gives.
    for at in range(3 * scenario.senses("field-model")):
        known_row = Sensed.layout.offsets["model_field_inertial_T"] + at
        inputs.append(Wire(f"known_T[{at}]", "double", LINK, "memory", known_row))
        inputs.append(
            Wire(f"exact_T[{at}]", "double", LINK, "draws", rows.locate("now.field_T")[0].start + at)
        )
    return {
        "table": table,
        "inputs": inputs,
        "estimates": [wire for wire in phase["outputs"] if wire.path.startswith("state.")],
        "commands": [wire for wire in phase["outputs"] if wire.path.startswith("outputs.")],
    }


def compiled(
    folder: Path, sources: Mapping[str, bytes], description: Mapping[str, Any], links: Sequence[Scenario]
) -> bytes:
    """Return the shared library that flies these phases."""
    phases = []
    for link in links:
        phase = description["phases"][link.name]
        before = description["phases"][link.previous.name]["inputs"] if link.previous else []
        handed_over = sorted({wire.path for wire in before} & {wire.path for wire in phase["inputs"]})
        phases.append(phase | {"wires": _numbered(wires_by_use(link, phase)), "handed_over": handed_over})
    environment = jinja2.Environment(loader=jinja2.PackageLoader("tuner.export"), trim_blocks=True)
    harness = environment.get_template("flight/harness.c.j2").render(
        prefix=description["prefix"],
        phases=phases,
        width=WIDTH,
        stopped_row=Sensed.layout.rows,
        carried_row=Sensed.layout.rows + 1,
        status_row=in_state("status"),
        carries=any(link.keeps_estimator for link in links),
    )
    return _library(folder, sources, harness)

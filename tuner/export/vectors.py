"""Test vectors in on-board units, with the saturated commands and the tolerances."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tuner.errors import InputError, listed
from tuner.export.data_files import csv_text, evidence_cells
from tuner.export.table import ExportTable, PhaseTable
from tuner.inputs import units
from tuner.results.reader import Results

_Columns = dict[str, np.ndarray]


def _tolerances(phase: PhaseTable, pattern: str, commands: np.ndarray, limit: float) -> _Columns:
    finite = np.abs(commands[np.isfinite(commands)])
    return {
        pattern.format(precision): np.full(len(commands), of_peak * finite.max(initial=0) + of_limit * limit)
        for precision, (of_peak, of_limit) in phase.tolerances.items()
    }


def _after_the_law(phase: PhaseTable, stored: Mapping[str, np.ndarray]) -> _Columns:
    columns: _Columns = {}
    if coils := phase.coils:
        command_A_m2 = np.column_stack([stored[f"dipole_{axis}_A_m2"] for axis in "xyz"])
        drives = coils.drives(command_A_m2)
        made_A_m2 = drives @ coils.dipole_body_A_m2
        columns |= {f"drive_{number}": drive for number, drive in enumerate(drives.T, 1)}
        columns |= {f"saturated_dipole_{axis}_A_m2": made_A_m2[:, at] for at, axis in enumerate("xyz")}
        columns |= _tolerances(phase, "tolerance_{}_dipole_A_m2", command_A_m2, coils.weakest_A_m2)
    if wheels := phase.wheels:
        limit_N_m = wheels.max_torque_N_m
        command_N_m = np.column_stack([stored[f"wheel_torque_{at + 1}_N_m"] for at in range(len(limit_N_m))])
        columns |= {
            f"saturated_wheel_torque_{number}_N_m": torque
            for number, torque in enumerate(np.clip(command_N_m, -limit_N_m, limit_N_m).T, 1)
        }
        columns |= _tolerances(phase, "tolerance_{}_wheel_torque_N_m", command_N_m, float(limit_N_m.min()))
    return columns


def _onboard(table: ExportTable, columns: _Columns) -> Iterator[dict[str, Any]]:
    converted = {}
    for name, values in columns.items():
        si_unit = next(
            (unit for unit in ("T", "rad/s", "rad", "A m^2") if name.endswith(units.si_suffix(unit))), ""
        )
        scale, unit = table.converter.convert(si_unit)
        converted[name.removesuffix(units.si_suffix(si_unit)) + units.si_suffix(unit)] = (
            values * scale
        ).tolist()
    return (dict(zip(converted, row, strict=True)) for row in zip(*converted.values(), strict=True))


def _rows(
    table: ExportTable, phase: PhaseTable, vectors: Any
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield each row in two parts: the law's own inputs and commands, then the rest."""
    stored = {name: vectors[name].to_numpy() for name in vectors}
    names = list(stored)
    end = 1 + max(at for at, name in enumerate(names) if name.startswith(("dipole_", "wheel_torque_")))
    law = {name: stored[name] for name in names[:end]}
    rest = {name: stored[name] for name in names[end:]} | _after_the_law(phase, stored)
    cells = evidence_cells(phase)
    for first, second in zip(_onboard(table, law), _onboard(table, rest), strict=True):
        yield {"phase": phase.name, **first, "verdict": phase.verdict}, second | cells


def _modes_left_out(phase: PhaseTable, vectors: Any) -> list[str]:
    return [
        f"mode {mode['name']}"
        for number, mode in enumerate(phase.modes)
        if not (vectors["mode"] == number).any()
    ]


def vectors_csv(table: ExportTable, results: Results) -> tuple[str, list[str]]:
    """Return the test vectors as CSV, and warnings about them."""
    stored = results._tables("vectors", [phase.name for phase in table.phases])
    if not stored:
        raise InputError(
            f"{results.path}: it has no test vectors; they come with a finished run of a law that commands"
            " something"
        )
    phases = [phase for phase in table.phases if phase.name in stored]
    warnings = [
        f"phase {phase.name}: these vectors were stored without position and velocity, so they cannot test"
        " how the targets are built; for those, export a new `tuner simulate --gains` folder"
        for phase in phases
        if "position_x_m" not in stored[phase.name]
        and results.manifest["inputs"][phase.name]["target"]["primary"]
    ]
    for phase in phases:
        if unseen := _modes_left_out(phase, stored[phase.name]):
            warnings.append(
                f"phase {phase.name}: the vectors never enter {listed(unseen)}, so they test neither that nor the"
                " switches to it; for those, export a `tuner simulate --gains` folder in which it comes early"
            )
    return csv_text(
        (row for phase in phases for row in _rows(table, phase, stored[phase.name])), table
    ), warnings

"""The formats that are plain data: JSON, CSV, F Prime and test vectors."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from typing import Any

from tuner.errors import InputError
from tuner.export.names import refuse_collisions, spreadsheet_text
from tuner.export.table import PhaseTable, Table
from tuner.mission import units
from tuner.results.files import to_json
from tuner.results.reader import Results
from tuner.version import FORMAT


def json_table(table: Table) -> str:
    export = table.converter.export
    phases = {
        phase.name: {
            "law": phase.law,
            "variant": phase.variant,
            "estimator": phase.estimator,
            "gains": phase.gains,
            "settings": phase.of_kind("setting"),
            "units": {
                entry.name: entry.unit
                for entry in phase.parameters
                if entry.kind in ("gain", "setting", "model")
            },
            **phase.of_kind("timing"),
            "filter": phase.of_kind("filter"),
            **phase.of_kind("axis"),
            **phase.of_kind("model"),
            "sign": phase.sign,
            "equation": phase.equation.splitlines(),
            "verdict": phase.verdict,
            "cases": phase.cases,
        }
        for phase in table.phases
    }
    onboard = {"field": export.field_unit, "angle": export.angle_unit, "dipole": export.dipole_unit}
    return to_json({"format": FORMAT, **table.provenance, "onboard_units": onboard, "phases": phases})


def _csv(rows: Iterable[Mapping[str, Any]], table: Table) -> str:
    """Provenance goes in columns, since a comment line would trip a plain CSV reader."""
    rows, text = list(rows), io.StringIO()
    writer = csv.DictWriter(
        text,
        list(
            dict.fromkeys([*(name for row in rows for name in row if name != "verdict"), *table.provenance])
        ),
        lineterminator="\n",
    )
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {
                name: spreadsheet_text(cell) if isinstance(cell, str) else cell
                for name, cell in {**table.provenance, **row}.items()
            }
        )
    return text.getvalue()


def csv_table(table: Table) -> str:
    return _csv(
        (
            {
                "phase": phase.name,
                "law": phase.law,
                "variant": phase.variant,
                "kind": entry.kind,
                "parameter": entry.name,
                "index": index,
            }
            | {"value": number, "unit": entry.unit, "sign": phase.sign, "verdict": phase.verdict}
            for phase in table.phases
            for entry in phase.parameters
            for index, number in enumerate(entry.numbers)
        ),
        table,
    )


def fprime_parameters(table: Table) -> str:
    instance = table.converter.export.fprime_instance
    if not re.fullmatch(r"\w+(\.\w+)*", instance, re.ASCII):
        raise InputError(f'export.fprime_instance: "{instance}" must be like Deployment.instance')
    named = [
        (f"{p.name}.{e.key}", e.name if e.renamed else f"{p.identifier}_{e.name}".upper(), e.value)
        for p in table.phases
        for e in p.parameters
    ]
    refuse_collisions(((key, name) for key, name, _ in named), "change one in export.names")
    return to_json({instance: {name: value for _, name, value in named}})


def _vector_rows(table: Table, phase: PhaseTable, stored: Any) -> list[dict[str, Any]]:
    columns = {}
    for name in stored:
        si_unit = next((unit for unit in ("T", "rad/s", "A m^2") if name.endswith(units.si_suffix(unit))), "")
        scale, unit = table.converter.convert(si_unit)
        columns[name.removesuffix(units.si_suffix(si_unit)) + units.si_suffix(unit)] = (
            stored[name] * scale
        ).tolist()
    return [
        {"phase": phase.name, **dict(zip(columns, row, strict=True)), "verdict": phase.verdict}
        for row in zip(*columns.values(), strict=True)
    ]


def vectors_csv(table: Table, results: Results) -> str:
    stored = results._tables("vectors", [phase.name for phase in table.phases])
    if not stored:
        raise InputError(
            f"{results.path}: it has no test vectors; they come with a finished run of a law that commands"
            " something"
        )
    return _csv(
        (
            row
            for phase in table.phases
            if phase.name in stored
            for row in _vector_rows(table, phase, stored[phase.name])
        ),
        table,
    )

"""The formats that are plain data: JSON, CSV and F Prime."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from tuner.errors import InputError
from tuner.export.names import refuse_collisions, spreadsheet_text
from tuner.export.table import Entry, ExportTable, PhaseTable
from tuner.mission.onboard import name_errors
from tuner.results.files import to_json
from tuner.version import FORMAT

_FPRIME_DEFAULT_ENTRIES = 25


def json_table(table: ExportTable) -> str:
    """Return the gain table as JSON."""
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
            **({"modes": phase.modes} if phase.modes else {}),
            **({"safe_limits": phase.safe_limits} if phase.safe_limits else {}),
            **({"safe_limit_cases": phase.safe_limit_cases} if phase.safe_limits else {}),
            "sign": phase.sign,
            "equation": phase.equation.splitlines(),
            "verdict": phase.verdict,
            "cases": phase.cases,
            "requirements": [requirement.fields for requirement in phase.requirements],
            "warnings": phase.warnings,
            "definitions": phase.definitions,
            "constants": {name: asdict(constant) for name, constant in phase.constants.items()},
        }
        for phase in table.phases
    }
    onboard = {"field": export.field_unit, "angle": export.angle_unit, "dipole": export.dipole_unit}
    return to_json(
        {
            "format": FORMAT,
            **table.provenance,
            "warnings": table.warnings,
            "onboard_units": onboard,
            "phases": phases,
        }
    )


def evidence_cells(phase: PhaseTable) -> dict[str, str]:
    """Return the CSV cells that hold a phase's requirements and warnings."""
    return {"requirements": " | ".join(map(str, phase.requirements)), "warnings": " | ".join(phase.warnings)}


def csv_text(parts: Iterable[tuple[Mapping[str, Any], Mapping[str, Any]]], table: ExportTable) -> str:
    """Return CSV text. Each row comes as the cells before the provenance and those after it.

    Provenance goes in columns, since a comment line would trip a plain CSV reader.
    """
    parts = list(parts)
    text = io.StringIO()
    before = [name for row, _ in parts for name in row if name != "verdict"]
    after = [name for _, row in parts for name in row]
    writer = csv.DictWriter(
        text, list(dict.fromkeys([*before, *table.provenance, *after])), lineterminator="\n"
    )
    writer.writeheader()
    for first, second in parts:
        writer.writerow(
            {
                name: spreadsheet_text(cell) if isinstance(cell, str) else cell
                for name, cell in {**table.provenance, **first, **second}.items()
            }
        )
    return text.getvalue()


def _limit_cells(phase: PhaseTable, entry: Entry, index: int) -> dict[str, Any]:
    if not (limits := entry.safe_limits):
        return {}
    named = [
        f"phase {cases['phase']}, seed {cases['seed']}, {cases['cases']} cases"
        for cases in phase.safe_limit_cases
        if {entry.name, f"{entry.name}[{index}]"} & set(cases["parameters"])
    ]
    return {"safe_low": limits.low[index], "safe_high": limits.high[index], "safe_cases": " | ".join(named)}


def csv_table(table: ExportTable) -> str:
    """Return the gain table as CSV, with a row for each number."""
    return csv_text(
        (
            (
                {
                    "phase": phase.name,
                    "law": phase.law,
                    "variant": phase.variant,
                    "kind": entry.kind,
                    "parameter": entry.name,
                    "index": index,
                }
                | {"value": number, "unit": entry.unit, "sign": phase.sign, "verdict": phase.verdict},
                evidence_cells(phase) | _limit_cells(phase, entry, index),
            )
            for phase in table.phases
            for entry in phase.parameters
            for index, number in enumerate(entry.numbers)
        ),
        table,
    )


def fprime_warnings(table: ExportTable) -> list[str]:
    """Warn of a table that F Prime's default parameter database would cut short, which it does in silence."""
    count = sum(len(phase.parameters) for phase in table.phases)
    if count <= _FPRIME_DEFAULT_ENTRIES:
        return []
    return [
        f"this file has {count} parameters, and F Prime loads only {_FPRIME_DEFAULT_ENTRIES} by default; raise"
        f" PRMDB_NUM_DB_ENTRIES to {count} plus the deployment's other parameters, or leave some out with"
        " export.names"
    ]


def fprime_parameters(table: ExportTable) -> str:
    """Return the gain table as the JSON from which F Prime builds a parameter database."""
    instance = table.converter.export.fprime_instance
    if fault := name_errors(table.converter.export).get("fprime_instance"):
        raise InputError(f"export.fprime_instance: {fault}")
    named = [
        (f"{p.name}.{e.key}", e.name if e.renamed else f"{p.identifier}_{e.name}".upper(), e.value)
        for p in table.phases
        for e in p.parameters
    ]
    refuse_collisions(((key, name) for key, name, _ in named), "change one in export.names")
    return to_json({instance: {name: value for _, name, value in named}})

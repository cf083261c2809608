"""Writes one export, after the checks that keep bad gains on the ground."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tuner.errors import InputError
from tuner.export import cfs, data_files, source_code, vectors
from tuner.export.numbers import Storage
from tuner.export.schedule import schedule_csv
from tuner.export.stored_table import read_table
from tuner.export.table import ExportTable
from tuner.results.checksums import EXPORTED_JSON, EXPORTED_TABLES, MANIFEST, table_name
from tuner.results.files import write_new
from tuner.results.reader import Results

DEFAULT_NAMES = {
    "json": "gains.json",
    "csv": "gains.csv",
    "c": "adcs_gains.h",
    "flight-c": "flight",
    "fprime": "parameters.json",
    "cfs": "adcs_gains_tbl.c",
    "vectors": "vectors.csv",
    "schedule": "schedule.csv",
    "template": "gains.txt",
}
_IN_C = ("c", "cfs", "flight-c")


def default_path(results: Results, form: str) -> Path:
    """Return where a format is written if no path is given."""
    return results.path / "export" / DEFAULT_NAMES[form]


def refuse_own_file(results: Results, path: Path) -> None:
    """Raise InputError if an export would replace a file that the results consist of."""
    inside = path.resolve().is_relative_to(results.path.resolve())
    is_record = path.resolve().parent == results.path.resolve() and path.name in (MANIFEST, *EXPORTED_JSON)
    if is_record or (inside and path.suffix == ".parquet"):
        raise InputError(f"--out {path}: this is one of the results' own files; choose another name")


def _refuse_missing_tables(results: Results, table: ExportTable, form: str) -> None:
    for phase in table.phases:
        name = table_name(phase.name, form)
        if name in results.manifest.get("file_checksums", ()) and not (results.path / name).exists():
            raise InputError(
                f"{results.path / name}: it is missing; run the same command again to restore it"
            )


@dataclass(frozen=True)
class _Order:
    """What one export is made from. A writer adds to `warnings`."""

    results: Results
    table: ExportTable
    out: Path
    storage: Storage
    template: Path | None
    span_s: float | None
    warnings: list[str]


def _cfs(order: _Order) -> dict[Path, str]:
    manifest = order.results.manifest
    cfs.refuse_short_table(order.table, list(manifest["inputs"]), manifest["export"]["cfs_table"])
    return cfs.cfs_files(order.table, order.storage, order.out)


def _fprime(order: _Order) -> dict[Path, str]:
    """F Prime refuses any name that it does not know, so the rest goes in a file beside it."""
    return {
        order.out: data_files.fprime_parameters(order.table),
        order.out.with_suffix(".info.json"): data_files.json_table(order.table),
    }


def _flight_code(order: _Order) -> dict[Path, str]:
    from tuner.export.flight.folder import flight_files
    from tuner.export.flight.rebuilt import tested_phases

    files = flight_files(order.table, *tested_phases(order.results), order.storage, order.warnings)
    return {order.out / name: text for name, text in files.items()}


def _vectors(order: _Order) -> dict[Path, str]:
    text, notes = vectors.vectors_csv(order.table, order.results)
    order.warnings.extend(notes)
    return {order.out: text}


def _from_template(order: _Order) -> dict[Path, str]:
    assert order.template is not None
    return {order.out: source_code.from_template(order.table, order.template)}


_WRITERS: dict[str, Callable[[_Order], dict[Path, str]]] = {
    "json": lambda order: {order.out: data_files.json_table(order.table)},
    "csv": lambda order: {order.out: data_files.csv_table(order.table)},
    "c": lambda order: {order.out: source_code.c_header(order.table, order.storage)},
    "flight-c": _flight_code,
    "fprime": _fprime,
    "cfs": _cfs,
    "vectors": _vectors,
    "schedule": lambda order: {order.out: schedule_csv(order.table, order.results, order.span_s)},
    "template": _from_template,
}


def export(
    results: Results,
    form: str,
    out: Path | None = None,
    *,
    phases: Sequence[str] = (),
    overrides: Mapping[str, Any] | None = None,
    storage: Storage | None = None,
    template: Path | None = None,
    span_s: float | None = None,
    force: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write a folder's gains in one format, and return what `--json` prints."""
    if (form == "template") != (template is not None):
        raise InputError("--template FILE goes with --format template, and with no other")
    if storage and form not in _IN_C:
        raise InputError(
            "--precision and --fixed-point go with --format c or cfs, and --precision with flight-c"
        )
    if storage and storage.fixed and form == "flight-c":
        raise InputError(
            "--fixed-point: flight code computes in float or double; leave it out, or use --format c"
        )
    if form == "flight-c" and out and out.exists() and not out.is_dir():
        raise InputError(f"--out {out}: it is a file, and flight code needs a folder; choose another name")
    if span_s and form != "schedule":
        raise InputError("--span goes with --format schedule")
    results = Results(results.path)  # The folder may have been extended since it was opened.
    if digests := {each.get("flight_code") for each in results.manifest["inputs"].values()} - {None}:
        raise InputError(
            f"{results.path}: its verdict is about the flight code {min(digests)}, and not about"
            " what an export would write; use that code, or export a folder that was simulated without --flight-code"
        )
    table = read_table(results, phases, overrides)
    storage = storage or Storage()
    if (failed := [phase.name for phase in table.phases if phase.verdict == "fail"]) and not force:
        raise InputError(
            f"the gains of phase {', '.join(failed)} failed their campaign; tune again, or add --force to"
            " export them marked as failed"
        )
    if not results.complete and not force:
        raise InputError(
            f"{results.path}: it is incomplete; run the same command again to finish it, or add --force"
        )
    if not results.complete:
        table = table.with_warnings(["the folder is incomplete, and finishing it may change the verdict"])
    if form in EXPORTED_TABLES:
        _refuse_missing_tables(results, table, form)
    if form == "fprime":
        table = table.with_warnings(data_files.fprime_warnings(table))
    out = out or default_path(results, form)
    warnings = [*table.warnings, *table.key_warnings]
    target = out / DEFAULT_NAMES[form] if out.is_dir() and form != "flight-c" else out
    texts = _WRITERS[form](_Order(results, table, target, storage, template, span_s, warnings))
    contents = {path: text.encode() for path, text in texts.items()}
    for path in contents:
        refuse_own_file(results, path)
    write_new(contents, overwrite)

    summary = {"command": "export", "files": list(contents), **table.provenance}
    if form == "flight-c":
        from tuner.export.flight.description import code_digest

        summary |= {
            "folder": out,
            "digest": code_digest({path.name: data for path, data in contents.items()}),
        }
    if form in _IN_C:
        summary |= {"crc32": f"0x{storage.crc32(table):08X}", "rounding_error": storage.worst_error(table)}
        warnings += storage.cautions(table)
    if form == "cfs":
        summary["layout_id"] = f"0x{storage.layout_id(table):08X}"
    return summary | {"warnings": warnings}

"""Finds the three field columns of a magnetometer log, and their unit."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from tuner.errors import InputError, suggest
from tuner.inputs.cells import matches
from tuner.inputs.tables import Table
from tuner.telemetry.channels import in_si, title
from tuner.telemetry.files import open_tables
from tuner.telemetry.mapping import find_column, split_unit
from tuner.telemetry.names import FIELD_WORDS, converts, factor, words_in
from tuner.telemetry.pivot import pivoted
from tuner.telemetry.recognition import axis_groups, in_order, recognise, stated_unit
from tuner.telemetry.size import within_limits
from tuner.telemetry.terminal import STAMP

_EARTH_FIELD_RANGE_T = (20e-6, 70e-6)
_WORD = r"^[#a-zA-Z][a-zA-Z/!?#0 ]*$"
_NO_READING = r"(?i)^(nan|inf|ovf)$"  # as firmware prints it


def _find(table: Table, names: Sequence[str], option: str, hint: str = "") -> list[int]:
    found = [find_column(table, name) for name in names]
    for name, at in zip(names, found, strict=True):
        if at is None:
            known = [title(table, at) for at in range(len(table.columns))]
            raise InputError(f"{option}: {table.path} has no column {name}; {suggest(name, known)}{hint}")
    return [at for at in found if at is not None]


def _field_columns(table: Table, wanted: Sequence[str], taken: Sequence[int]) -> Sequence[int]:
    if wanted:
        if len(set(found := _find(table, wanted, "--columns"))) != 3 or len(found) != 3:
            raise InputError(
                "--columns: name three, for x, y and z, like --columns mx,my,mz or --columns 2,3,4"
            )
        return found
    if len(known := recognise(table, taken).get("field", [])) == 1:
        return known[0].columns
    # This log is known to be a magnetometer's, so less of a name will do.
    triples = [
        (set(stem.words), c) for stem, axes in axis_groups(table, taken) if (c := in_order("field", axes))
    ]
    for fits in (lambda words: words and words <= FIELD_WORDS | {"m", "h"}, lambda words: not words):
        if len(named := [choice for words, choice in triples if fits(words)]) == 1 and not known:
            return named[0].columns
    numeric = [at for at in table.numeric_columns() if at not in taken and title(table, at) != STAMP]
    if len(numeric) == 3:
        return numeric
    raise InputError(
        f"{table.path}: cannot tell which columns hold the field; name them, like --columns mx,my,mz or"
        " --columns 2,3,4"
    )


def _read_T(table: Table, unit: str | None, columns: Sequence[str], strength: str | None) -> np.ndarray:
    """Return the readings, and the true strength if its column is named, with NaN where a cell holds no number."""
    listed, strength_unit = split_unit(strength or "")
    hint = '; or give a strength with its unit, like "48 uT"'
    model = _find(table, [name.strip() for name in listed.split(",")], "--field", hint) if strength else []
    chosen = _field_columns(table, columns, model)
    if len(model) not in (0, 1, 3) or set(model) & set(chosen):
        raise InputError(
            "--field: name one column of strengths, or three of a model's field, beside the readings"
        )
    for at in chosen:
        table.refuse_cells(
            at,
            matches(table.text(at), _WORD)
            & ~matches(table.text(at), _NO_READING)
            & _beside_numbers(table, chosen),
        )
    readings_T, used = in_si(
        table,
        chosen,
        "T",
        unit,
        "its header does not give one unit for the field; add --unit uT (or nT, gauss), or for raw counts the"
        ' size of one, like --unit "0.15 uT"',
        lambda stated: (
            f"--unit {unit}: the header of {table.path} says {stated}; leave --unit away, or mend the header"
        ),
    )
    if not model:
        return readings_T
    if strength_unit and not converts(strength_unit, "T"):
        raise InputError(
            f'--field: "{strength_unit}" is no unit of a field; write it like --field "{listed} in nT"'
        )
    if not strength_unit and not stated_unit(table, model[0]) and converts(used, "T"):
        strength_unit = used  # the fit notices if it is another
    model_T, _ = in_si(
        table,
        model,
        "T",
        strength_unit,
        f'it gives no unit for {listed}; add one, like --field "{listed} in nT"',
        lambda stated: f"--field {strength}: {table.path} says {stated}; leave the unit away",
    )
    strength_T = np.linalg.norm(model_T, axis=1)
    return np.column_stack([readings_T, np.where(strength_T > 0, strength_T, np.nan)])


def _beside_numbers(table: Table, columns: Sequence[int]) -> np.ndarray:
    return np.sum([matches(table.text(at), r"^[-+.]*\d") for at in columns], axis=0) == 2


def _is_like_earths(readings_T: np.ndarray) -> bool:
    if not len(whole_T := readings_T[np.isfinite(readings_T).all(axis=1), :3]):
        return False
    radii_T = np.linalg.norm(whole_T - np.percentile(whole_T, [2, 98], axis=0).mean(axis=0), axis=1)
    low_T, high_T = np.percentile(radii_T, [20, 80])
    return bool(_EARTH_FIELD_RANGE_T[0] < low_T and high_T < min(_EARTH_FIELD_RANGE_T[1], 1.5 * low_T))


def _one_kind(path: Path, read: Sequence[tuple[Table, np.ndarray]]) -> tuple[Table, np.ndarray]:
    """Choose the kind of line that is named like a field, or else the one that is as strong as the Earth's."""
    read = [(t, values) for t, values in read if (FIELD_WORDS | {"m"}) & set(words_in(t.label))] or read
    if len(likely := read if len(read) == 1 else [pair for pair in read if _is_like_earths(pair[1])]) != 1:
        kinds = " and ".join(f"{table.label or 'unlabelled'} (line {table.lines[0]})" for table, _ in read)
        raise InputError(
            f"{path}: it has lines of {len(read)} kinds, {kinds}; say which hold the field, like --columns"
            f' "{read[-1][0].label}:1,2,3"'
        )
    return likely[0]


def _check_one_kind(path: Path, readings_T: np.ndarray) -> None:
    """Raise InputError if unlabelled lines of different kinds seem to alternate."""
    if len(readings_T) > 20:
        log_magnitude = np.log(np.linalg.norm(readings_T[:, :3], axis=1) + 1e-12)
        change = [np.median(np.abs(log_magnitude[lag:] - log_magnitude[:-lag])) for lag in (1, 2, 3)]
        if change[0] > max(np.log(2.5), 3 * min(change[1:])):
            raise InputError(
                f"{path}: lines of different kinds seem to take turns, with nothing to tell them apart; log the"
                " field alone, or start each kind with a label, like Mag:"
            )


def read_readings_T(
    path: Path,
    unit: str | None = None,
    columns: Sequence[str] = (),
    strength: str | None = None,
    on_note: Callable[[str], None] = lambda note: None,
) -> np.ndarray:
    """Read a magnetometer log as rows of x, y and z, and of the true strength if `strength` names its column.

    `on_note` is called with a sentence about any lines that were skipped.
    """
    try:
        if unit and not factor(unit, "T") > 0:
            raise ValueError("a count must be larger than zero")
    except (ValueError, TypeError) as error:
        raise InputError(f"--unit: {error}; write it like uT") from None
    with within_limits([path]):
        kinds = tables = list(map(pivoted, open_tables(path, 3)))
    if columns and (found := re.fullmatch(r"(.*):(.*)", columns[0])):
        if named := [
            table for table in tables if words_in(table.label.lower()) == words_in(found[1].lower())
        ]:
            tables = named
            columns = [found[2].strip(), *columns[1:]]
        elif len(tables) > 1:
            raise InputError(
                f"--columns: {path} has no {found[1]} lines; {suggest(found[1], [t.label for t in tables])}"
            )
    read = []
    errors = []
    for table in sorted(tables, key=lambda table: -len(table.columns)):
        try:
            read.append((table, _read_T(table, unit, columns, strength)))
        except InputError as error:
            # Lines that are named like a field are the ones meant, so no others may stand in for them.
            if len(tables) == 1 or FIELD_WORDS & set(words_in(table.label)):
                raise
            errors.append(error)
    if not read:
        raise InputError(
            f"{errors[0]} (it has lines of {len(kinds)} kinds: {', '.join(t.label for t in kinds)})"
        )
    table, readings_T = _one_kind(path, read)
    if others := sum(len(kind.lines) for kind in kinds if kind is not table):
        on_note(
            f"The {table.label or 'unlabelled'} lines were read, and {others:,} of another kind were skipped."
        )
    whole = np.isfinite(readings_T).all(axis=1)
    if cut := sum(kind.skipped.get("cut lines", 0) for kind in kinds) + int((~whole).sum()):
        on_note(f"{cut:,} cut or unreadable {'line was' if cut == 1 else 'lines were'} skipped.")
    _check_one_kind(path, readings_T[whole])
    return readings_T[whole]

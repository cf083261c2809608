"""Reads the points of a sweep from a parts table, as a spreadsheet saves it.

Unlike a log, such a table is short and mostly text. So its header is found by the keys in it, and not by where
the numbers begin.
"""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tuner.campaign.table_cells import cell_values, is_unit, label_axis, marks_of
from tuner.campaign.table_header import Heading, misspelling, read_heading
from tuner.errors import InputError
from tuner.inputs.limits import MAX_MISSION_BYTES, MAX_SWEEP_POINTS
from tuner.inputs.text import PLAIN, read_text
from tuner.mission.mission import Mission
from tuner.mission.schema import keys
from tuner.results.schema import LabelAxis

_DELIMITERS = ",;\t|"
_HEAD_ROWS = 50  # Titles may stand above the header, but no more than these.
_COMMENT = re.compile(r"#(\s|#|$)|//|```")  # "#12" may be a part's name.
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum):?", re.IGNORECASE)
_Line = tuple[int, list[str]]  # a line's number, and its cells


@dataclass(frozen=True)
class PartRow:
    """One row of a parts table. A key whose cell is empty is not among its settings."""

    line: int
    settings: dict[str, Any]
    labels: dict[str, str]


@dataclass(frozen=True)
class PartsTable:
    """A parts table, with the numbers of those labels that can be plotted against."""

    path: Path
    text: str
    keys: list[str]
    rows: list[PartRow]
    label_axes: dict[str, LabelAxis]


def _rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Join the pieces of a list that was typed without quotes."""
    joined: list[str] = []
    for cell in cells:
        if joined and joined[-1].lstrip().startswith("[") and joined[-1].count("[") > joined[-1].count("]"):
            joined[-1] += delimiter + cell
        else:
            joined.append(cell)
    return joined


def _lines(path: Path, text: str, delimiter: str) -> list[_Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines = []
    number = 1
    try:
        for cells in reader:
            lines.append((number, [" ".join(cell.split()) for cell in _rejoined(cells, delimiter)]))
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}; save it as plain CSV") from None
    return lines


def _from_header_on(path: Path, text: str, mission: Mission) -> list[_Line]:
    """Return the header and the lines below it, split by the delimiter that gives the most keys."""
    splits = [_lines(path, text, delimiter) for delimiter in _DELIMITERS]
    heads = [(lines, at) for lines in splits for at in range(min(len(lines), _HEAD_ROWS))]

    def key_count(head: tuple[list[_Line], int]) -> int:
        return sum(read_heading(cell).is_key for cell in head[0][head[1]][1])

    if heads and key_count(best := max(heads, key=key_count)):
        return best[0][best[1] :]
    for lines, at in sorted(heads, key=lambda head: -len(head[0][head[1]][1]))[: len(_DELIMITERS)]:
        for cell in lines[at][1]:
            if advice := misspelling(read_heading(cell), mission):
                raise InputError(f"{path}, line {lines[at][0]}: {advice}")
    raise InputError(
        f"{path}: no column is named as a key; give it a header like part,magnetorquers.max_dipole,price"
    )


def _is_units_row(headings: Sequence[Heading], cells: Sequence[str]) -> bool:
    of_keys = [cell for heading, cell in zip(headings, cells, strict=False) if heading.is_key and cell]
    if of_keys:
        return all(map(is_unit, of_keys))
    return cells[0].lower() in ("", "unit", "units") and not re.search(r"\d", "".join(cells))


def _check_headings(where: str, headings: Sequence[Heading], mission: Mission) -> None:
    seen = set()
    for heading in headings:
        if not heading.is_key and (advice := misspelling(heading, mission)):
            raise InputError(f"{where}: {advice}")
        same = keys.split_key(heading.name) if heading.is_key else heading.title
        if heading.title and same in seen:
            raise InputError(f'{where}: there are two columns "{heading.name}"; keep one, or rename a label')
        seen.add(same)


def _data_lines(
    path: Path, header: list[str], headings: Sequence[Heading], lines: Sequence[_Line], warnings: list[str]
) -> list[_Line]:
    """Return the lines that are points, each with a cell for every heading."""
    found: list[_Line] = []
    follows_gap = False
    for number, given in lines:
        cells = given + [""] * (len(headings) - len(given))
        if not any(cells) or given == header:
            follows_gap = bool(found)
            continue
        if _COMMENT.match(cells[0]):
            continue
        sets_a_key = any(cell for heading, cell in zip(headings, cells, strict=False) if heading.is_key)
        is_total = any(map(_TOTAL.fullmatch, cells[:2]))
        if is_total or (follows_gap and not sets_a_key):
            kind = "a total" if is_total else "a note, since it follows an empty row and sets no key"
            warnings.append(f"{path.name}, line {number}: it is left out as {kind}")
            continue
        for at, cell in enumerate(cells):
            if cell and (at >= len(headings) or not headings[at].title):
                raise InputError(
                    f'{path}, line {number}: column {at + 1} holds "{cell}" but has no name; name it, or put'
                    " quotes around a cell that has a comma in it"
                )
        if not sets_a_key:
            warnings.append(f"{path.name}, line {number}: it sets no key, so it is the mission as written")
        found.append((number, cells[: len(headings)]))
        follows_gap = False
    return found


def read_parts_table(path: Path, mission: Mission, warnings: list[str]) -> PartsTable:
    """Read a parts table, or raise InputError with the line and the cure."""
    if path.suffix.lower() in (".xlsx", ".xls", ".xlsm", ".ods", ".numbers"):
        raise InputError(f"--table {path}: this is a workbook; save its sheet as CSV")
    text = read_text(path, MAX_MISSION_BYTES, warnings.append)
    (header_line, header), *below = _from_header_on(path, text.translate(PLAIN), mission)
    headings = list(map(read_heading, header))
    below = below[next((at for at, (_, cells) in enumerate(below) if any(cells)), len(below)) :]
    if below and _is_units_row(headings, below[0][1]):
        row_of_units = below.pop(0)[1] + [""] * len(headings)
        try:
            headings = [each.with_unit(unit) for each, unit in zip(headings, row_of_units, strict=False)]
        except ValueError as error:
            raise InputError(f"{path}, line {header_line}: {error}") from None
    _check_headings(f"{path}, line {header_line}", headings, mission)
    lines = _data_lines(path, header, headings, below, warnings)
    if not 0 < len(lines) <= MAX_SWEEP_POINTS:
        raise InputError(f"{path}: it has {len(lines):,} rows of parts; give from 1 to {MAX_SWEEP_POINTS:,}")

    rows = [PartRow(number, {}, {}) for number, _ in lines]
    columns = [[cells[at] for _, cells in lines] for at in range(len(headings))]
    marks = list(map(marks_of, columns))
    # A label such as "1.2" may be a revision, which must not decide how a key's number is read.
    marks_of_keys = [own for own, heading in zip(marks, headings, strict=True) if heading.is_key]
    label_axes = {}
    for heading, cells in zip(headings, columns, strict=True):
        if heading.is_key:
            places = [f"{path}, line {row.line}: {heading.name}" for row in rows]
            for row, value in zip(rows, cell_values(cells, heading.unit, marks_of_keys, places), strict=True):
                if value is not None:
                    row.settings[heading.name] = value
        elif heading.title:
            for row, cell in zip(rows, cells, strict=True):
                row.labels[heading.title] = cell
            if axis := label_axis(cells, heading.unit, marks):
                label_axes[heading.title] = axis
    return PartsTable(path, text, [each.name for each in headings if each.is_key], rows, label_axes)

"""Reads CSV files as loggers and spreadsheets save them. The cells stay in Arrow, since logs are long."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.errors import InputError
from tuner.inputs.limits import MAX_TABLE_BYTES, MAX_TABLE_COLUMNS
from tuner.inputs.text import read_blocks

_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?"
_UNIT = r"[a-zA-Z°ºµμ%(\[][^\t,;|:=]*"
_MEASURE = rf"^(?P<number>{_NUMBER}) *(?P<unit>{_UNIT}|)$"
_COMMENT = r"^\s*(#|//|%)"
_SHEET_ERROR = r"^\s*#([A-Z/0]+[!?]|N/A)"  # starts like a comment
_GROUPED = r"^[+-]?[1-9]\d{0,2},\d{3}$"
_POINT_GROUPED = r"^[+-]?[1-9]\d{0,2}\.\d{3}( |$)"
_MOMENT = re.compile(r"\d:\d\d")
_HEAD_LINES = 500


def mask(truths: pa.Array) -> np.ndarray:
    """Convert Arrow booleans to a NumPy mask, with False for nulls."""
    return truths.fill_null(False).to_numpy(zero_copy_only=False)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Return a mask of the cells in which the regular expression is found."""
    return mask(pc.match_substring_regex(cells, pattern))


@dataclass(frozen=True)
class Table:
    """The cells of a file, by column, with each row's line number for messages."""

    path: Path
    header: list[str]  # empty when the file has none
    columns: list[pa.ChunkedArray]  # null where a line is too short
    lines: np.ndarray
    widths: np.ndarray  # of each line, up to its last cell that is not empty
    label: str = ""  # of its kind of line, in a file that has several
    skipped: dict[str, int] = field(default_factory=dict)
    remark: str = ""  # how a file that describes itself was understood, for the user
    attitude_frame: str = ""  # the frame that its attitudes are relative to, if the file says so

    def only(self, rows: np.ndarray) -> "Table":
        """Return the table with only the rows of this mask."""
        if rows.all():
            return self
        columns = [column.filter(rows) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], widths=self.widths[rows])

    def text(self, column: int) -> pa.ChunkedArray:
        """Return a column's cells as text."""
        return self.columns[column].cast(pa.string())

    def sample(self, column: int) -> list[str]:
        """Return up to 400 cells that are not empty, from all over a column."""
        spread = np.unique(np.linspace(0, len(self.lines) - 1, min(len(self.lines), 400)).astype(int))
        cells = [self.columns[column][at].as_py() for at in spread]
        return [str(cell) for cell in cells if cell not in (None, "")]

    def numeric_columns(self) -> list[int]:
        """Return the columns in which most cells are numbers."""
        samples = map(self.sample, range(len(self.columns)))
        return [at for at, cells in enumerate(samples) if 2 * count_numbers(cells) > len(cells)]

    def cell_unit(self, column: int) -> str | None:
        """Return the unit that most often follows the numbers in a column's cells, or None."""
        units = [found["unit"] for cell in self.sample(column) if (found := re.match(_MEASURE, cell))]
        return max(units, key=units.count, default="") or None

    @cached_property
    def _has_decimal_commas(self) -> bool:
        cells = [cell for at in range(len(self.columns)) for cell in self.sample(at)]
        numbers = [found["number"] for cell in cells if (found := re.match(_MEASURE, cell))]
        return any("," in number and not re.match(_GROUPED, number) for number in numbers)

    def _with_points(self, numbers: pa.ChunkedArray) -> pa.ChunkedArray:
        if not (with_comma := mask(pc.match_substring(numbers, ","))).any():
            return numbers
        grouped = matches(numbers, _GROUPED)[with_comma].all() and not self._has_decimal_commas
        if grouped or mask(pc.match_substring(numbers, ".")).any():
            row = int(with_comma.argmax())
            raise InputError(
                f"{self.path}, line {self.lines[row]}: the comma in {numbers[row].as_py()!r} may group"
                " thousands or mark decimals; save the numbers with a decimal point and no grouping"
            )
        return pc.replace_substring(numbers, ",", ".")

    def measured(self, column: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return a column's numbers, with NaN where there is none, and a mask of the rows for each unit in its cells."""
        cells = self.sample(column)
        if cells and all(re.match(_POINT_GROUPED, cell) for cell in cells) and self._has_decimal_commas:
            raise InputError(
                f"{self.path}: the point in {cells[0]!r} may group thousands, since other numbers have decimal"
                " commas; save the numbers with no grouping"
            )
        try:
            return self.columns[column].cast(pa.float64(), safe=False).to_numpy().copy(), {}
        except pa.ArrowException:
            parts = pc.extract_regex(self.text(column), _MEASURE)
        values = self._with_points(pc.struct_field(parts, "number")).cast(pa.float64()).to_numpy().copy()
        unit = pc.struct_field(parts, "unit")
        counted = sorted(unit.value_counts().to_pylist(), key=lambda entry: -entry["counts"])
        names = [entry["values"] for entry in counted if entry["values"]][:16]  # more are no units
        values[~mask(pc.is_in(unit, pa.array(["", *names])))] = np.nan
        return values, {name: mask(pc.equal(unit, name)) for name in names}

    def refuse_cells(self, column: int, rows: np.ndarray) -> None:
        """Raise InputError about the first cell of a column that the mask selects, if any."""
        if rows.any():
            row = int(rows.argmax())
            raise InputError(
                f"{self.path}, line {self.lines[row]}: column {column + 1} holds"
                f" {self.columns[column][row].as_py() or ''!r}; write a plain number there, or delete the row"
            )

    def numbers(self, column: int) -> np.ndarray:
        """Return a column of plain numbers, or raise InputError if any cell is something else."""
        self.refuse_cells(column, ~matches(self.text(column), f"^{_NUMBER}$"))
        if not np.isfinite(values := self.measured(column)[0]).all():
            raise InputError(f"{self.path}: column {column + 1} holds a number too large to be real")
        return values

    def refuse_wide_lines(self, rows: np.ndarray, expected: int) -> None:
        """Raise InputError about the first line that the mask selects, as one with too many columns."""
        if rows.any():
            row = int(rows.argmax())
            raise InputError(
                f"{self.path}, line {self.lines[row]}: it has {self.widths[row]} columns where {expected} are"
                " expected; with decimal commas, separate the columns with semicolons"
            )


class NoTableError(InputError):
    """The file holds no rows of numbers."""


@dataclass
class Lines:
    """A file's lines, without the blank ones and the comments."""

    path: Path
    blocks: list[pa.Array]
    numbers: np.ndarray
    remarks: list[str]  # the comments at the top, which may hold the header

    def sample(self) -> list[str]:
        """Return neighbouring lines from the middle and the end, away from any title."""
        lines = pa.chunked_array(self.blocks, pa.string())
        middle = len(lines) // 2
        return (
            lines[middle : middle + 60].to_pylist() + lines[max(middle + 60, len(lines) - 60) :].to_pylist()
        )


def read_lines(path: Path, most_bytes: int) -> Lines:
    """Read a text file's lines, or raise InputError if it is larger than `most_bytes`."""
    blocks = []
    numbers = [np.empty(0, int)]
    remarks = []
    count = 0
    for text in read_blocks(path, most_bytes):
        lines = pa.array(text.removesuffix("\n").split("\n"), pa.string())
        comment = matches(lines, _COMMENT) & ~matches(lines, _SHEET_ERROR)
        kept = ~comment & ~matches(lines, r'^[ \t,;|"]*$')
        if not count:
            top = lines[: int(kept.argmax())].filter(comment[: kept.argmax()]).to_pylist()
            remarks = [line.lstrip(" \t#/%") for line in top]
        blocks.append(lines.filter(kept))
        numbers.append(count + 1 + np.flatnonzero(kept))
        count += len(lines)
    return Lines(path, blocks, np.concatenate(numbers), remarks)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip("\"'") for cell in re.findall(r'"[^"]*"|\S+', line)]
    return [
        cell.strip(" \t'")
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _filled(line: str, delimiter: str) -> list[str]:
    cells = _cells(line, delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def count_numbers(cells: Sequence[str]) -> int:
    """Count the cells that hold a number, with or without a unit."""
    return sum(bool(re.match(_MEASURE, cell)) for cell in cells)


def best_delimiter(sample: Sequence[str]) -> tuple[str, list[int]]:
    """Return the delimiter that separates the most numbers, and how many it finds in each line."""
    counts = {mark: [count_numbers(_cells(line[:50_000], mark)) for line in sample] for mark in ";\t|, "}
    return max(counts.items(), key=lambda entry: sum(entry[1]))


def _split(lines: pa.Array, delimiter: str) -> tuple[list[pa.Array], np.ndarray]:
    if pc.any(pc.match_substring(lines, '"')).as_py():
        rows = pa.array([_cells(line, delimiter) for line in lines.to_pylist()], pa.list_(pa.string()))
    elif delimiter == " ":
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        rows = pc.split_pattern(lines, delimiter)
    cells = pc.ascii_trim(rows.flatten(), " \t'")
    offsets = rows.offsets.to_numpy()
    counts = np.diff(offsets)
    widths = np.zeros(len(lines), int)
    columns = []
    # A few lines that ran together must not add columns for all.
    for at in range(min(int(np.percentile(counts, 98, method="higher")), MAX_TABLE_COLUMNS)):
        columns.append(cells.take(pa.array(offsets[:-1] + at, mask=counts <= at)))
    filled = np.flatnonzero(pc.binary_length(cells).to_numpy())
    row = np.searchsorted(offsets, filled, "right") - 1
    np.maximum.at(widths, row, filled - offsets[row] + 1)
    return columns, widths


def _names(line: str, delimiter: str, width: int) -> list[str]:
    if delimiter == " " and len(_cells(line, " ")) > width:  # names that hold spaces themselves
        for gap in (r"\s\s+|\t", r"\s+(?![\s(\[])"):
            if len(names := re.split(gap, line.strip())) == width:
                return names
    return _filled(line, delimiter)


def _header(titles: list[list[str]], first_row: list[str], delimiter: str) -> list[str]:
    header = titles[-1] if titles else []
    if len(titles) > 1 and len(header) <= len(titles[-2]) <= max(len(first_row), len(header)):
        # Names, then a row of units, in which the last may be blank.
        units = header + [""] * len(titles[-2])
        if len(header) == len(titles[-2]) or len(header) < len(first_row):
            header = [f"{name} {unit}".strip() for name, unit in zip(titles[-2], units, strict=False)]
    if delimiter == " " and 1 < len(header) == len(first_row) - 1 and _MOMENT.search(first_row[1]):
        return ["date", *header]
    return header


def _first_row(head: list[list[str]], enough_numbers: int) -> int:
    """Return the index of the first row of data. A title may hold numbers, but fewer than a row, and not beside a time."""
    counts = [count_numbers(cells) for cells in head]
    rows = [
        at
        for at, (cells, count) in enumerate(zip(head, counts, strict=True))
        if count >= enough_numbers or (count and len(cells) > 2 and _MOMENT.search(cells[0]))
    ] or [0]
    usual = np.median([len(head[at]) for at in rows])
    whole = next((at for at in rows if len(head[at]) >= usual), rows[0])
    # Whatever stands above a header is a title, however many numbers it has.
    names = [at for at in range(whole) if len(head[at]) >= usual and not counts[at]]
    return next(at for at in rows if not names or at > names[0])


def split_table(lines: Lines, least_columns: int, least_numbers: int) -> Table:
    """Split lines into a table, skipping titles and repeats of the header. This empties `lines`, to save memory."""
    path = lines.path
    try:
        delimiter, counts = best_delimiter(lines.sample())
        if max(counts, default=0) < least_numbers:
            raise NoTableError(
                f"{path}: found no rows of {max(least_numbers, 2)} or more numbers; separate the columns with commas,"
                " semicolons or tabs"
            )
        top = pa.chunked_array(lines.blocks)[:_HEAD_LINES].to_pylist()
        head = [_filled(line, delimiter) for line in top]
        start = _first_row(head, max(least_numbers - 1, 1, min(3, int(np.median(counts)) - 1)))
        width = int(np.median([len(cells) for cells in head[start:]]))
        titles = [
            names
            for line in top[:start]
            if len(names := _names(line, delimiter, width)) >= max(least_columns, min(width, 3))
        ]
        titles = [
            names
            for names in titles
            if (len(names) >= width or not count_numbers(names)) and re.search(r"\w", "".join(names))
        ]
        remarks = [
            names for line in lines.remarks[-2:] if len(names := _names(line, delimiter, width)) == width
        ]
        header = _header(titles or remarks, head[start], delimiter)
        repeats = pa.array(top[:start], pa.string())
        parts = []
        kept = []
        while lines.blocks:
            block = lines.blocks.pop(0)
            kept.append(~mask(pc.is_in(block, repeats)))
            if kept[-1].any():
                parts.append(_split(block.filter(kept[-1]), delimiter))
    except csv.Error as error:
        raise InputError(f"{path}: {error}; save it as plain CSV") from None
    pa.default_memory_pool().release_unused()
    widths = np.concatenate([widths for _, widths in parts])
    count = max(len(header), min(widths.max(), max(len(part) for part, _ in parts)))
    columns = [
        pa.chunked_array(
            [part[at] if at < len(part) else pa.nulls(len(rows), pa.string()) for part, rows in parts]
        )
        for at in range(count)
    ]
    header += [""] * (count - len(header) if header else 0)
    cut = sum(bool(re.fullmatch(r"[-+.,;\d\s]*\d[-+.,;\d\s]*", line)) for line in top[:start])
    skipped = {"cut lines": cut} if cut else {}
    return Table(path, header, columns, lines.numbers[np.concatenate(kept)], widths, skipped=skipped)


def named_width(table: Table) -> int:
    """Return the number of columns up to the last that has a name."""
    return max((at + 1 for at, name in enumerate(table.header) if name), default=0)


def read_table(path: Path, least_columns: int) -> Table:
    """Read a CSV file strictly. Titles, comments and blank rows are skipped, but a damaged row of data is an error."""
    table = split_table(read_lines(path, MAX_TABLE_BYTES), least_columns, least_columns)
    expected = named_width(table) or int(np.bincount(table.widths).argmax())
    table.refuse_wide_lines(table.widths > expected, expected)
    return table

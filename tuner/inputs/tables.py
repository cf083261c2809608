"""Reads CSV files as loggers and spreadsheets save them. The cells stay in Arrow, since logs are long."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.errors import InputError
from tuner.inputs.cells import chunks_of, filtered, is_text, mask, matches, taken
from tuner.inputs.chunks import selected
from tuner.inputs.limits import MAX_LINE_CHARACTERS, MAX_TABLE_BYTES, MAX_TABLE_COLUMNS
from tuner.inputs.numerals import (
    MEASURE,
    NUMBER,
    Marks,
    UnclearMarkError,
    decimal_mark,
    marks_in,
    with_decimal_mark,
)
from tuner.inputs.text import read_blocks

_COMMENT = r"^\s*(#|//|%)"
_SHEET_ERROR = r"^\s*#([A-Z/0]+[!?]|N/A)"  # starts like a comment
_MEASURE = re.compile(MEASURE)
_MOMENT = re.compile(r"\d:\d\d")
_HEAD_LINES = 500
_HEAD_CHARACTERS = 500_000  # A wide table's head is cut to this, but keeps 30 lines.
# Each chunk of a column has a cost of its own, so up to this many blocks of a wide table are joined.
_LEAST_CHUNK_ROWS = 1200
_MOST_JOINED_BLOCKS = 8
_CODED = pa.dictionary(pa.int16(), pa.string())  # A chunk has no more rows than these codes can tell apart.
_MOST_UNITS = 16  # in a column; more are no units


def _plain_numbers(chunk: pa.Array) -> np.ndarray | None:
    """Return the values of cells that are all plain numbers or empty, or else None."""
    if is_text(chunk):
        chunk = pc.if_else(pc.equal(chunk, ""), None, chunk)
    try:
        chunk[:20].cast(pa.float64(), safe=False)  # Arrow is slow to fail on many cells.
        return chunk.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowException:
        return None


def _unit_masks(
    rows_of: dict[str, list[tuple[slice, np.ndarray]]], values: np.ndarray
) -> dict[str, np.ndarray]:
    """Join the chunks' masks for the commonest units, and blank the values that have any other."""
    masks: dict[str, np.ndarray] = {}
    for name in sorted(rows_of, key=lambda name: -sum(found.sum() for _, found in rows_of[name])):
        if len(masks) < _MOST_UNITS:
            masks[name] = np.zeros(len(values), bool)
        for rows, found in rows_of[name]:
            if name in masks:
                masks[name][rows] = found
            else:
                values[rows][found] = np.nan
    return masks


@dataclass(frozen=True)
class Table:
    """The cells of a file, by column, with each row's line number for messages."""

    path: Path
    header: list[str]  # empty when the file has none
    columns: list[pa.ChunkedArray]  # null where a line is too short; text that repeats is stored as codes
    lines: np.ndarray
    widths: np.ndarray  # of each line, up to its last cell that is not empty
    label: str = ""  # of its kind of line, in a file that has several
    skipped: dict[str, int] = field(default_factory=dict)
    remark: str = ""  # how a file that describes itself was understood, for the user
    attitude_frame: str = ""  # the frame that its attitudes are relative to, if the file says so
    marks_around: Sequence[Marks] = ()  # in the columns of the table that this one was taken from

    def only(self, rows: np.ndarray, in_place: bool = False) -> "Table":
        """Return the table with only the rows of this mask. `in_place` frees each old column, and so spoils this table."""
        if rows.all():
            return self
        columns = self.columns if in_place else self.columns.copy()
        for at, column in enumerate(columns):
            columns[at] = filtered(column, rows)
        return replace(
            self, columns=columns, lines=selected(self.lines, rows), widths=selected(self.widths, rows)
        )

    def part(self, header: list[str], columns: list[pa.ChunkedArray]) -> "Table":
        """Return a table of other columns, which remembers how the numbers in this one are written."""
        return replace(self, header=header, columns=columns, marks_around=self._marks_of_columns)

    def text(self, column: int) -> pa.ChunkedArray:
        """Return a column's cells as text."""
        return self.columns[column].cast(pa.string())

    def sample(self, column: int) -> list[str]:
        """Return up to 400 cells that are not empty, from all over a column. A very wide table gives fewer."""
        count = min(len(self.lines), 400, max(40, 100_000 // len(self.columns)))
        spread = np.unique(np.linspace(0, len(self.lines) - 1, count).astype(int))
        cells = [
            cell for _, chunk in chunks_of(taken(self.columns[column], spread)) for cell in chunk.to_pylist()
        ]
        return [str(cell) for cell in cells if cell not in (None, "")]

    def numeric_columns(self) -> list[int]:
        """Return the columns in which most cells are numbers."""
        samples = map(self.sample, range(len(self.columns)))
        return [at for at, cells in enumerate(samples) if 2 * count_numbers(cells) > len(cells)]

    def cell_unit(self, column: int) -> str | None:
        """Return the unit that most often follows the numbers in a column's cells, or None."""
        units = [found["unit"] for cell in self.sample(column) if (found := _MEASURE.match(cell))]
        return max(units, key=units.count, default="") or None

    def _sampled_marks(self, column: int) -> Marks:
        return marks_in(pa.array(self.sample(column), pa.string()))

    @cached_property
    def _marks_of_columns(self) -> list[Marks]:
        own = [self._sampled_marks(at) for at, cells in enumerate(self.columns) if is_text(cells)]
        return [*own, *self.marks_around]

    def _decimal_mark(self, column: int) -> str:
        """Return a column's decimal mark, going by all its cells, or raise InputError if that is ambiguous."""
        try:
            return decimal_mark(marks_in(self.columns[column]), lambda: self._marks_of_columns)
        except UnclearMarkError as error:
            row = matches(self.columns[column], f"^{re.escape(error.cell)}").argmax()
            raise InputError(
                f"{self.path}, line {self.lines[row]}: {error}; save the numbers with a decimal point and no"
                " grouping"
            ) from None

    def measured(
        self, column: int, out: np.ndarray | None = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return a column's numbers, with NaN where there is none, and a mask of the rows for each unit in its cells.

        The numbers are written to `out`, if it is given.
        """
        cells = self.columns[column]
        values = np.empty(len(cells)) if out is None else out
        # Plain numbers with decimal points are the rule, and need no look at every cell.
        has_points = not is_text(cells) or "." in self._sampled_marks(column).decimal
        mark = None
        rows_of: dict[str, list[tuple[slice, np.ndarray]]] = defaultdict(list)
        for rows, chunk in chunks_of(cells):
            if not (has_points or mark) and pc.any(pc.match_substring(chunk, ".")).as_py():
                mark = self._decimal_mark(column)
            if mark != "," and (plain := _plain_numbers(chunk)) is not None:
                values[rows] = plain
                continue
            parts = pc.extract_regex(chunk.cast(pa.string()), MEASURE)
            numbers = pc.struct_field(parts, "number")
            if not mark and is_text(cells) and matches(numbers, "," if has_points else "[.,]").any():
                mark = self._decimal_mark(column)
            values[rows] = with_decimal_mark(numbers, mark or ".")
            units = pc.struct_field(parts, "unit")
            counted = sorted(units.value_counts().to_pylist(), key=lambda entry: -entry["counts"])
            names = [entry["values"] for entry in counted if entry["values"]][:_MOST_UNITS]
            values[rows][~mask(pc.is_in(units, pa.array(["", *names])))] = np.nan
            for name in names:
                rows_of[name].append((rows, mask(pc.equal(units, name))))
        return values, _unit_masks(rows_of, values)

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
        self.refuse_cells(column, ~matches(self.columns[column], f"^{NUMBER}$"))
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
        count = max(5, min(60, len(lines) * _HEAD_CHARACTERS // max(2 * lines.nbytes, 1)))
        middle = len(lines) // 2
        return (
            lines[middle : middle + count].to_pylist()
            + lines[max(middle + count, len(lines) - count) :].to_pylist()
        )


def read_lines(path: Path, most_bytes: int) -> Lines:
    """Read a text file's lines, or raise InputError if it is larger than `most_bytes`."""
    blocks = []
    numbers = [np.empty(0, np.int32)]
    remarks = []
    count = 0
    for text in read_blocks(path, most_bytes):
        lines = pc.split_pattern(pa.array([text.removesuffix("\n")], pa.string()), "\n").flatten()
        if (too_long := mask(pc.greater(pc.utf8_length(lines), MAX_LINE_CHARACTERS))).any():
            raise InputError(
                f"{path}, line {count + 1 + too_long.argmax()}: it is longer than the limit of"
                f" {MAX_LINE_CHARACTERS:,} characters; export only the columns that are needed, with a line for each time"
            )
        comment = matches(lines, _COMMENT)
        if comment.any():
            comment &= ~matches(lines, _SHEET_ERROR)
        kept = ~comment & ~matches(lines, r'^[ \t,;|"]*$')
        if not count:
            top = lines[: int(kept.argmax())].filter(comment[: kept.argmax()]).to_pylist()
            remarks = [line.lstrip(" \t#/%") for line in top]
        blocks.append(lines if kept.all() else lines.filter(kept))
        numbers.append(count + 1 + np.flatnonzero(kept).astype(np.int32))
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
    return sum(bool(_MEASURE.match(cell)) for cell in cells)


def best_delimiter(sample: Sequence[str]) -> tuple[str, list[int]]:
    """Return the delimiter that separates the most numbers, and how many it finds in each line."""
    counts = {mark: [count_numbers(_cells(line[:50_000], mark)) for line in sample] for mark in ";\t|, "}
    # Spaces within the numbers between tabs group thousands, and must not count as delimiters.
    if all("\t" in line for line in sample):
        joined = [re.sub(r"(?<=\d) (?=\d{3}(?!\d))", "", line[:50_000]) for line in sample]
        counts[" "] = [count_numbers(_cells(line, " ")) for line in joined]
    return max(counts.items(), key=lambda entry: sum(entry[1]))


def refuse_width(path: Path, columns: int) -> None:
    """Raise InputError if a table has more columns than the limit."""
    if columns > MAX_TABLE_COLUMNS:
        raise InputError(
            f"{path}: it has {columns:,} columns, over the limit of {MAX_TABLE_COLUMNS:,}; export only the time and"
            " the parameters that are needed"
        )


def _rows(lines: pa.Array, delimiter: str) -> pa.ListArray:
    """Split each line into a list of cells."""
    if pc.any(pc.match_substring(lines, '"')).as_py():
        cell = f'(?: *"[^"{delimiter}]*"|[^"{delimiter}]*)'
        if delimiter == " " or not matches(lines, f"^{cell}(?:[{delimiter}]{cell})*$").all():
            return pa.array([_cells(line, delimiter) for line in lines.to_pylist()], pa.list_(pa.string()))
        lines = pc.replace_substring(lines, '"', "")
    if delimiter == " ":
        return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    return pc.split_pattern(lines, delimiter)


def _split(lines: pa.Array, delimiter: str) -> tuple[list[pa.Array], np.ndarray]:
    """Return the columns of some lines, and each line's width."""
    rows = _rows(lines, delimiter)
    cells = pc.ascii_trim(rows.flatten(), " \t'")
    offsets = rows.offsets.to_numpy()
    counts = np.diff(offsets)
    fewest = counts.min()
    # A few lines that ran together must not add columns for all.
    count = min(int(np.percentile(counts, 98, method="higher")), MAX_TABLE_COLUMNS)
    columns = [
        cells.take(pa.array(offsets[:-1] + at, mask=None if at < fewest else counts <= at))
        for at in range(count)
    ]
    filled = np.r_[-1, np.flatnonzero(pc.binary_length(cells).to_numpy())]
    last_filled = filled[np.searchsorted(filled, offsets[1:]) - 1]
    return columns, np.clip(last_filled - offsets[:-1] + 1, 0, np.iinfo(np.int16).max).astype(np.int16)


def _taken_blocks(lines: Lines) -> Iterator[pa.Array]:
    """Take the blocks out of `lines` one by one, joining those that have few lines."""
    lines.blocks.reverse()
    while lines.blocks:
        blocks = [lines.blocks.pop()]
        while (
            lines.blocks and sum(map(len, blocks)) < _LEAST_CHUNK_ROWS and len(blocks) < _MOST_JOINED_BLOCKS
        ):
            blocks.append(lines.blocks.pop())
        yield pa.concat_arrays(blocks)


def _columns(
    lines: Lines, delimiter: str, titles: Sequence[str]
) -> tuple[list[pa.ChunkedArray], np.ndarray, np.ndarray]:
    """Return the columns, the numbers and the widths of all lines but the titles and their repeats."""
    kept = []
    widths: list[np.ndarray] = []
    chunks: list[list[pa.Array]] = []
    for block in _taken_blocks(lines):
        kept.append(~mask(pc.is_in(block, pa.array(titles, pa.string()))))
        if not kept[-1].any():
            continue
        columns, block_widths = _split(block.filter(kept[-1]), delimiter)
        for cells in columns[len(chunks) :]:
            # As text, a short cell takes twice its length. But short cells repeat, so codes can stand for them.
            repeats = len(cells) > 1000 and 2 * len(cells.unique()) < len(cells)
            kind = _CODED if repeats else pa.string()
            chunks.append([pa.nulls(sum(map(len, widths)), kind)])
        for at, column in enumerate(chunks):
            cells = columns[at] if at < len(columns) else pa.nulls(len(block_widths), pa.string())
            if column[0].type == _CODED:
                column += [chunk.dictionary_encode().cast(_CODED) for _, chunk in chunks_of(cells)]
            else:
                column.append(cells)
        widths.append(block_widths)
    numbers = selected(lines.numbers, np.concatenate(kept))
    return [pa.chunked_array(column) for column in chunks], numbers, np.concatenate(widths)


def _head(lines: Lines) -> list[str]:
    """Return the first lines, among which the titles and the header must be."""
    top = pa.chunked_array(lines.blocks)[:_HEAD_LINES]
    short_enough = np.searchsorted(np.cumsum(pc.binary_length(top).to_numpy()), _HEAD_CHARACTERS)
    return top[: max(int(short_enough), 30)].to_pylist()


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
        top = _head(lines)
        refuse_width(path, min(len(_filled(line, delimiter)) for line in top[-3:]))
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
        refuse_width(path, max(width, len(header)))
        columns, numbers, widths = _columns(lines, delimiter, top[:start])
    except csv.Error as error:
        raise InputError(f"{path}: {error}; save it as plain CSV") from None
    pa.default_memory_pool().release_unused()
    count = max(len(header), min(int(widths.max()), len(columns)))
    columns = columns[:count] + [pa.chunked_array([pa.nulls(len(widths), pa.string())])] * (
        count - len(columns)
    )
    header += [""] * (count - len(header) if header else 0)
    cut = sum(bool(re.fullmatch(r"[-+.,;\d\s]*\d[-+.,;\d\s]*", line)) for line in top[:start])
    skipped = {"cut lines": cut} if cut else {}
    return Table(path, header, columns, numbers, widths, skipped=skipped)


def named_width(table: Table) -> int:
    """Return the number of columns up to the last that has a name."""
    return max((at + 1 for at, name in enumerate(table.header) if name), default=0)


def read_table(path: Path, least_columns: int) -> Table:
    """Read a CSV file strictly. Titles, comments and blank rows are skipped, but a damaged row of data is an error."""
    table = split_table(read_lines(path, MAX_TABLE_BYTES), least_columns, least_columns)
    expected = named_width(table) or int(np.bincount(table.widths).argmax())
    table.refuse_wide_lines(table.widths > expected, expected)
    return table

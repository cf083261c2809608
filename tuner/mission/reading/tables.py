"""Reads CSV files as loggers and spreadsheets save them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tuner.errors import InputError
from tuner.mission.reading.limits import MAX_TABLE_BYTES
from tuner.mission.reading.text import PLAIN, read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")  # a spreadsheet's errors start like comments
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]  # empty when the file has none
    rows: list[list[str]]
    lines: list[int]

    def numeric_columns(self) -> list[int]:
        sample = self.rows[:50]
        return [
            at
            for at in range(len(sample[0]))
            if 2 * sum(bool(_NUMBER.fullmatch(row[at])) for row in sample if at < len(row)) > len(sample)
        ]

    def numbers(self, column: int) -> np.ndarray:
        cells = [row[column] if column < len(row) else "" for row in self.rows]
        for cell, line in zip(cells, self.lines, strict=True):
            if not _NUMBER.fullmatch(cell):
                raise InputError(
                    f"{self.path}, line {line}: column {column + 1} holds {cell!r}; write a plain number"
                    " there, or delete the row"
                )
        with_comma = [(cell, line) for cell, line in zip(cells, self.lines, strict=True) if "," in cell]
        if with_comma and (
            all(_GROUPED.fullmatch(cell) for cell, _ in with_comma) or any("." in cell for cell in cells)
        ):
            cell, line = with_comma[0]
            raise InputError(
                f"{self.path}, line {line}: the comma in {cell!r} may group thousands or mark decimals; save"
                " the numbers with a decimal point and no grouping"
            )
        values = np.array([float(cell.replace(",", ".")) for cell in cells])
        if not np.isfinite(values).all():
            raise InputError(f"{self.path}: column {column + 1} holds a number too large to be real")
        return values


def _cells(line: str, delimiter: str) -> list[str]:
    cells = (
        line.split()
        if delimiter == " "
        else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    )
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def read_table(path: Path, least_columns: int) -> Table:
    """Title rows, comments and blank rows are passed over. A row that is data but damaged is an error."""
    text = read_text(path, MAX_TABLE_BYTES).translate(PLAIN)
    lines = [
        (n, line)
        for n, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line)
    ]
    try:
        fitting = {
            mark: sum(_count_numbers(_cells(line, mark)) >= least_columns for _, line in lines[-50:])
            for mark in ";\t|, "
        }
        if not fitting[delimiter := max(fitting, key=fitting.__getitem__)]:
            raise InputError(
                f"{path}: found no rows of {least_columns} or more numbers; separate the columns with commas,"
                " semicolons or tabs"
            )
        parsed = [(n, _cells(line, delimiter)) for n, line in lines]
    except csv.Error as fault:
        raise InputError(f"{path}: {fault}; save it as plain CSV") from None
    start = next(at for at, (_, cells) in enumerate(parsed) if _count_numbers(cells) >= least_columns - 1)
    width = Counter(len(cells) for _, cells in parsed[start:]).most_common(1)[0][0]
    titles = [cells for _, cells in parsed[:start] if len(cells) >= least_columns][-2:]
    if len(titles) == 2 and len(titles[0]) == len(titles[1]):  # names, then a row of units
        titles = [[f"{name} {unit}" for name, unit in zip(*titles, strict=True)]]
    repeated = [cells for _, cells in parsed[:start]]
    body = [(n, cells) for n, cells in parsed[start:] if cells not in repeated]
    header = titles[-1] if titles else []
    for line, cells in body:
        if len(cells) > max(width, len(header)) or (header and width > len(header) and delimiter == ","):
            raise InputError(
                f"{path}, line {line}: it has {len(cells)} columns where {len(header) or width} are expected;"
                " with decimal commas, separate the columns with semicolons"
            )
    return Table(path, header, [cells for _, cells in body], [n for n, _ in body])

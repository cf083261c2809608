"""Reads the cells of a parts table: a key's as `--set` would take them, and a label's as numbers to plot."""

import re
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from tuner.errors import InputError
from tuner.inputs import units
from tuner.inputs.numerals import MEASURE, Marks, UnclearMarkError, decimal_mark, marks_in
from tuner.mission.schema.keys import parse_value
from tuner.results.schema import LabelAxis

_MEASURE = re.compile(MEASURE)
_NUMBERS = r"[-+\d.,;\s\[\]()eE]*\d[-+\d.,;\s\[\]()]*"
_SEMICOLON_LIST = re.compile(r"[\[(]?(?P<items>[-+\d.,eE\s]+(?:;[-+\d.,eE\s]*\d)+)\s*[\])]?\s*(?P<unit>.*)")
_PRICE = re.compile(r"(?P<before>[$€£¥]|[A-Z]{3} |)\s*(?P<amount>[-+\d.,'’ ]*\d)\s*(?P<after>[$€£¥]|)")


def bare_unit(text: str) -> str:
    """Return a unit without its brackets. A dash stands for none."""
    unit = text[1:-1].strip() if re.fullmatch(r"\[.*\]|\(.*\)", text) else text
    return "" if unit in ("-", "1") else unit


def is_unit(text: str) -> bool:
    """Return True if the text is a unit and nothing else."""
    unit = bare_unit(text)
    if unit in ("", "orbit", "orbits"):
        return True
    try:
        units.measure(unit)
    except ValueError:
        return False
    return text != "1"


def _without_currency(cell: str) -> tuple[str, str]:
    if found := _PRICE.fullmatch(cell):
        return found["amount"], (found["before"] or found["after"]).strip()
    return cell, ""


def marks_of(cells: Sequence[str]) -> Marks:
    """Return what a column's numbers show about the point and the comma."""
    numbers: list[str] = []
    for cell in cells:
        found = _SEMICOLON_LIST.fullmatch(cell)
        numbers += map(str.strip, found["items"].split(";")) if found else [_without_currency(cell)[0]]
    return marks_in(pa.array(numbers, pa.string()))


def _with_point(number: str, mark: str) -> str:
    return re.sub(f"[ '’{',' if mark == '.' else '.'}]", "", number).replace(",", ".")


def _value(cell: str, unit: str, mark: str) -> Any:
    if found := _MEASURE.match(cell):
        cell = f"{_with_point(found['number'], mark)} {found['unit']}".strip()
    elif found := _SEMICOLON_LIST.fullmatch(cell):
        items = ", ".join(_with_point(item, mark) for item in found["items"].split(";"))
        cell = f"[{items}] {found['unit']}".strip()
    elif cell.lower() in ("true", "false"):  # A spreadsheet writes them in capitals.
        cell = cell.lower()
    return f"{cell} {unit}" if unit and re.fullmatch(_NUMBERS, cell) else parse_value(cell)


def cell_values(cells: Sequence[str], unit: str, around: list[Marks], places: Sequence[str]) -> list[Any]:
    """Return the values of a key's column, with None for an empty cell.

    A cell's own unit wins over the column's. `around` has the marks of the table's columns, and `places` name
    the cells for an error.
    """
    try:
        mark = decimal_mark(marks_of(cells), lambda: around)
    except UnclearMarkError as error:
        place = next(place for place, cell in zip(places, cells, strict=True) if error.cell in cell)
        raise InputError(
            f"{place}: {error}; write the numbers with a decimal point and no grouping"
        ) from None
    return [_value(cell, unit, mark) if cell else None for cell in cells]


def label_axis(cells: Sequence[str], unit: str, around: list[Marks]) -> LabelAxis | None:
    """Return a label's numbers in one unit, or None unless every cell that is filled has one beyond doubt."""
    values: list[float | None] = []
    shared = unit or None
    try:
        mark = decimal_mark(marks_of(cells), lambda: around)
        for cell in cells:
            if not cell:
                values.append(None)
                continue
            amount, currency = _without_currency(cell)
            found = _MEASURE.match(amount)
            if not found or re.match(r"0\d", amount):  # A leading zero marks a part number.
                return None
            own = currency or found["unit"] or unit
            shared = own if shared is None else shared
            scale = 1.0 if own == shared else units.factor(own, shared)
            values.append(float(_with_point(found["number"], mark)) * scale)
    except ValueError:
        return None
    return {"unit": shared or "", "values": values} if set(values) - {None} else None

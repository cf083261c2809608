"""Tells whether the points and commas in a column's numbers mark decimals or group thousands."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.inputs.cells import chunks_of, matches

_LEAD = r"[1-9]\d{0,2}"
_GROUPED_BY = {".": rf"{_LEAD}(?:\.\d{{3}})+(?:,\d+)?", ",": rf"{_LEAD}(?:,\d{{3}})+(?:\.\d+)?"}
_SPACED = rf"{_LEAD}(?:[ '’]\d{{3}})+(?:[.,]\d+)?"
_PLAIN = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?"
_UNIT = r"[a-zA-Z°ºµμ%(\[][^\t,;|:=]*"
NUMBER = rf"[+-]?(?:{_PLAIN}|{_GROUPED_BY['.']}|{_GROUPED_BY[',']}|{_SPACED})"
MEASURE = rf"^(?P<number>{NUMBER}) *(?P<unit>{_UNIT}|)$"
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}


class UnclearMarkError(ValueError):
    """A point or a comma may group thousands or mark decimals. `cell` is a number in which it does."""

    def __init__(self, mark: str, cell: str, reason: str) -> None:
        super().__init__(f"the {_NAMES[mark]} in {cell!r} may group thousands or mark decimals{reason}")
        self.cell = cell


@dataclass
class Marks:
    """What some numbers show about the point and the comma. Each dictionary gives an example for a mark."""

    decimal: dict[str, str] = field(default_factory=dict)  # beyond doubt, as in 0,5
    grouping: dict[str, str] = field(default_factory=dict)  # beyond doubt, as in 1.234,5 and 1.234.567
    unclear: dict[str, str] = field(default_factory=dict)  # as in 3.062
    largest_unclear: float = 0.0  # if its mark is a decimal one
    small_integers: set[int] = field(default_factory=set)  # under 1000, and so never grouped

    def add(self, numbers: pa.Array) -> None:
        """Take note of more numbers, which are text without units."""
        numbers = numbers.drop_null().unique()
        for mark in _OTHER:
            if not len(having := numbers.filter(pc.match_substring(numbers, mark))):
                continue
            may_group = matches(having, rf"^[+-]?{_GROUPED_BY[mark]}$")
            is_unclear = matches(having, rf"^[+-]?{_LEAD}[{mark}]\d{{3}}$")
            for examples, rows in (
                (self.decimal, ~may_group),
                (self.grouping, may_group & ~is_unclear),
                (self.unclear, is_unclear),
            ):
                if rows.any():
                    examples.setdefault(mark, having[int(rows.argmax())].as_py())
            values = with_decimal_mark(having.filter(is_unclear), mark)
            self.largest_unclear = np.abs(values).max(initial=self.largest_unclear)
        small = numbers.filter(matches(numbers, rf"^[+-]?{_LEAD}$"))
        self.small_integers.update(map(int, small.to_pylist()))

    def strays(self, mark: str) -> set[int]:
        """Return the integers that fit among the other numbers only if the mark groups, as -43 between -2.813 and 3.107.

        One alone proves nothing, since it may stand for a missing value.
        """
        if mark not in self.unclear or self.decimal:
            return set()
        return {value for value in self.small_integers if abs(value) > 1.5 * self.largest_unclear}


def marks_in(cells: pa.Array | pa.ChunkedArray) -> Marks:
    """Return what a column of text shows about the point and the comma."""
    marks = Marks()
    for _, chunk in chunks_of(cells):
        marks.add(pc.struct_field(pc.extract_regex(chunk.unique(), MEASURE), "number"))
    return marks


def with_decimal_mark(numbers: pa.Array, mark: str) -> np.ndarray:
    """Return the values of numbers whose decimal mark is known, with NaN for nulls."""
    digits = pc.replace_substring_regex(numbers, f"[ '’{_OTHER[mark]}]", "")
    return pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)


def decimal_mark(own: Marks, of_columns: Callable[[], list[Marks]]) -> str:
    """Return a column's decimal mark, or raise UnclearMarkError.

    `of_columns` gives the marks of all the table's columns, which count where the column's own leave it open.
    """
    proven = {*own.decimal, *(_OTHER[mark] for mark in own.grouping)}
    if len(proven) > 1:
        mark = "," if "," in own.decimal | own.grouping else "."
        raise UnclearMarkError(mark, (own.grouping | own.decimal)[mark], ", since the column has both forms")
    if proven:
        mark = proven.pop()
        other = _OTHER[mark]
        if other in own.unclear and not any(other in marks.grouping for marks in [own, *of_columns()]):
            raise UnclearMarkError(other, own.unclear[other], f", beside {own.decimal[mark]!r}")
        return mark
    if not own.unclear:
        return "."
    if len(own.unclear) > 1:
        raise UnclearMarkError(",", own.unclear[","], f", beside {own.unclear['.']!r}")
    ((mark, cell),) = own.unclear.items()
    other = _OTHER[mark]
    columns = [own, *of_columns()]
    is_decimal_elsewhere = any(mark in marks.decimal or other in marks.grouping for marks in columns)
    other_is_decimal = any(other in marks.decimal for marks in columns)
    groups_elsewhere = any(mark in marks.grouping for marks in columns)
    has_strays = len(set().union(*(marks.strays(mark) for marks in columns))) > 1
    if not is_decimal_elsewhere and (groups_elsewhere or (other_is_decimal and has_strays)):
        return other
    if groups_elsewhere or (has_strays and (own.strays(mark) or not is_decimal_elsewhere)):
        raise UnclearMarkError(mark, cell, ", since other numbers look grouped")
    if other_is_decimal and (mark == "." or not is_decimal_elsewhere):
        raise UnclearMarkError(mark, cell, f", since other numbers have decimal {_NAMES[other]}s")
    if mark == "," and not is_decimal_elsewhere:
        raise UnclearMarkError(mark, cell, "")
    return mark

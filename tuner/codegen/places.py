"""Translates names, members and items."""

import ast
import math
from typing import Any, NamedTuple

import numpy as np

from tuner.codegen import primitives
from tuner.codegen.expressions import Expressions
from tuner.codegen.kinds import BOOL, DOUBLE, INT, Array, Group, Kind, Struct, in_precision, row_count
from tuner.codegen.source import NeedsConstant, Untranslatable
from tuner.codegen.values import Value, literal

_UNKNOWN_INDEX = "this index must be known beforehand; write it as a number, or give all the items one kind"


class View(NamedTuple):
    """The rows of a record from some row on, as the kernel sees them to reach a member by its number."""

    record: Value
    row: int
    item: Kind


class Places(Expressions):
    """Adds the reading of constants, records, tuples and lists to the translation of expressions."""

    def on_Constant(self, node: ast.Constant) -> Value:
        return self.from_python(node.value)

    def on_Tuple(self, node: ast.Tuple) -> Value:
        return self.as_tuple(self.operands(node.elts))

    def member(self, record: Value, name: str) -> Value:
        """Return a member of a record, which C then declares."""
        struct = record.kind
        if name not in struct.members:
            raise Untranslatable(f"{struct.title} has no {name} on board; do without it")
        struct.used.add(name)
        access = struct, name
        return record.part(
            f".{struct.c_name_of(name)}", struct.members[name], access=access, reads=record.reads | {access}
        )

    def length(self, whole: Value) -> int:
        """Return how many items a tuple or a list has."""
        if isinstance(whole.kind, Group | Array):
            return len(whole.kind.members) if isinstance(whole.kind, Group) else whole.kind.count
        if whole.items is None and not isinstance(whole.constant, tuple | list | range | np.ndarray):
            raise Untranslatable("this has no items that C could take; use a tuple, or loop over a range")
        return len(whole.constant if whole.items is None else whole.items)

    def items_of(self, whole: Value) -> list[Value]:
        """Return all the items of a tuple or a list."""
        return [self.item(whole, at) for at in range(self.length(whole))]

    def item(self, whole: Value, at: int) -> Value:
        """Return the item of a tuple at a known place."""
        if isinstance(whole.kind, Array):
            return self._at_index(whole, literal(at))
        count = self.length(whole)
        if not -count <= at < count:
            raise _outside(at, count)
        at %= count
        if whole.items is not None:
            return whole.items[at]
        if whole.kind is None:
            return self.from_python(whole.constant[at], is_static=True)
        return whole.part(f".{whole.kind.member(at)}", whole.kind.members[at])

    def on_Attribute(self, node: ast.Attribute) -> Value:
        whole = self.evaluate(node.value)
        if whole.kind is None and hasattr(whole.constant, node.attr):
            is_record = isinstance(whole.constant, tuple)
            return self.from_python(
                getattr(whole.constant, node.attr), "" if is_record else node.attr, is_record
            )
        if isinstance(whole.kind, Struct):
            found = self.member(whole, node.attr)
        elif isinstance(whole.kind, Group) and node.attr in whole.kind.names:
            found = self.item(whole, whole.kind.names.index(node.attr))
        else:
            raise Untranslatable(
                f"{ast.unparse(node.value)} has no {node.attr} in C; pass that value by itself"
            )
        if isinstance(node.ctx, ast.Load):
            self.reads |= found.reads
        return found

    def on_Subscript(self, node: ast.Subscript) -> Value:
        whole, index = self.operands([node.value, node.slice])
        if isinstance(whole.constant, View):
            found = self._in_view(whole.constant, index)
            self.reads |= found.reads
            return found
        if isinstance(whole.constant, np.ndarray):
            whole = self.numbers(whole)
        if isinstance(whole.kind, Array):
            for each in self.spelt_out(index).items or [index]:
                whole = self._at_index(whole, each)
            return whole
        if index.is_known:
            return self.item(whole, index.constant)
        if whole.kind is None and self._is_table(whole.constant):
            return self._at_index(self.numbers(whole), index)
        if not isinstance(whole.kind, Group) or not whole.kind.is_indexed:
            raise NeedsConstant(_UNKNOWN_INDEX)
        choices = Array(whole.kind.members[0], len(whole.kind.members), wraps=True)
        whole = whole if whole.is_place else self.kept(whole, "choices")
        return self._at_index(whole.part(f".{whole.kind.names[0]}", choices), index)

    def _is_table(self, constant: Any) -> bool:
        """Return True for a tuple that C keeps as data. This package's whole numbers are rows, which must be known."""
        if not isinstance(constant, tuple):
            return False
        if self.source.is_own:
            return all(isinstance(item, float) for item in constant)
        rows = [item if type(item) is tuple else (item,) for item in constant]
        numbers = (isinstance(number, int | float | np.number) for row in rows for number in row)
        return len(set(map(len, rows))) == 1 and all(numbers)

    def numbers(self, constant: Value) -> Value:
        """Return a global tuple or array of numbers as a constant table."""
        return self.from_python(
            self.declarations.numbers(constant.text, constant.constant, self.real, self.source)
        )

    def _at_index(self, whole: Value, index: Value) -> Value:
        if not isinstance(whole.kind, Array) or index.kind not in (INT, BOOL):
            raise Untranslatable("only a list takes an index, and that must be a whole number; use int()")
        index = self.coerce(index, INT)
        count = whole.kind.count
        if index.is_known:
            if not -count * whole.kind.wraps <= index.constant < count:
                raise _outside(index.constant, count)
            index = literal(index.constant + count) if index.constant < 0 else index
        elif not self.source.is_own:
            index = self._held(index, whole.kind)
        return whole.part(f"[{index.text}]", whole.kind.item, reads=whole.reads | index.reads)

    def _held(self, index: Value, within: Array) -> Value:
        """Return a plug-in's index as one that cannot leave its list. One that is sure to leave it is refused."""
        low, high, counter = index.span
        if low >= 0 and high < within.count:
            return index
        for limit in (low, high) if counter in self.sure_counters else ():
            if math.isfinite(limit) and not -within.count * within.wraps <= limit < within.count:
                raise _outside(int(limit), within.count)
        hold = primitives.table_index if within.wraps else primitives.list_index
        return self.call(hold, [index, literal(within.count)])

    def _in_view(self, view: View, index: Value) -> Value:
        if index.is_known:
            return self._locate(view.record, view.row + index.constant * row_count(view.item), view.item)
        name = next(name for name, row in view.record.kind.rows.items() if row == view.row)
        return self._at_index(self.member(view.record, name), index)

    def _locate(self, whole: Value, row: int, wanted: Kind) -> Value:
        """Return the part of a record that begins at a row, and that has the shape of the wanted kind."""
        kind = whole.kind
        if row == 0 and in_precision(kind, DOUBLE) == in_precision(wanted, DOUBLE):
            return whole
        if isinstance(kind, Array):
            at, rest = divmod(row, row_count(kind.item))
            return self._locate(self._at_index(whole, literal(at)), rest, wanted)
        name = max((name for name in kind.rows if kind.rows[name] <= row), key=kind.rows.__getitem__)
        if isinstance(wanted, Group) and row_count(kind.members[name]) < row_count(wanted):
            starts = (sum(map(row_count, wanted.members[:at])) for at in range(len(wanted.members)))
            return self.as_tuple(
                [
                    self._locate(whole, row + start, each)
                    for start, each in zip(starts, wanted.members, strict=True)
                ]
            )
        return self._locate(self.member(whole, name), row - kind.rows[name], wanted)


def _outside(index: int, count: int) -> Untranslatable:
    return Untranslatable(f"the index {index} lies outside a list of {count}; keep it from 0 to {count - 1}")

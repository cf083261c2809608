"""What the translation of every expression needs: variables, the order of operands, and conversions."""

import ast
import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.codegen import primitives
from tuner.codegen.blocks import Block, Line
from tuner.codegen.declarations import LARGEST_INT, Declarations
from tuner.codegen.kinds import (
    BITS,
    BOOL,
    CLOCK,
    DOUBLE,
    INT,
    LITERAL,
    REALS,
    Group,
    Kind,
    Simple,
    in_precision,
    is_vector,
    snake_case,
    tuple_of,
    vector_of,
    wider,
)
from tuner.codegen.names import numbered, variable_name
from tuner.codegen.source import Source, Untranslatable
from tuner.codegen.values import (
    NAME_MARK,
    UNKNOWN,
    Access,
    ConstantTable,
    NamedNumber,
    Precedence,
    Value,
    Variable,
    combined,
    literal,
    may_overlap,
    named,
)

_CURES = {
    ast.List: "write a tuple",
    ast.ListComp: "write a for loop",
    ast.GeneratorExp: "write a for loop",
    ast.Slice: "take the items one by one",
    ast.Lambda: "write it with def at the top of the file, and mark it with @inline",
    ast.NamedExpr: "set the name in a statement of its own",
    ast.Starred: "name the items one by one",
}


class Expressions:
    """The translation of one function's expressions, which computes in the precision `real`."""

    def __init__(self, declarations: Declarations, source: Source, real: Simple) -> None:
        self.declarations = declarations
        self.source = source
        self.real = real
        self.block = Block()
        self.locals: dict[str, Value] = {}
        self.taken_names: set[str] = set()
        self.reads: set[Access] = set()
        self.writes: set[Access] = set()
        self.effects: list[frozenset[Access]] = []  # what each call that became a statement may write
        self.sure_counters: frozenset[Variable] = frozenset()  # of the loops whose every pass gets here

    def call(self, function: Any, arguments: Sequence[Value]) -> Value:
        """Return the call of a Python function, which is translated too."""
        raise NotImplementedError

    def evaluate(self, node: ast.expr) -> Value:
        """Return the value of an expression."""
        handler = getattr(self, f"on_{type(node).__name__}", None)
        if handler is None:
            cure = _CURES.get(type(node), "write it with numbers, vectors and tuples")
            raise Untranslatable(f"C has nothing like {ast.unparse(node)}; {cure}")
        return handler(node)

    def operands(self, nodes: Sequence[ast.expr]) -> list[Value]:
        """Return the values of some expressions. One that a later one would change is kept in a variable first."""
        found = [(self.evaluate(node), len(self.block.items), len(self.effects)) for node in nodes]
        values = []
        for value, position, effects_before in reversed(found):
            changed = frozenset().union(*self.effects[effects_before:])
            is_stale = may_overlap(value.reads, changed) and not value.is_referenced
            values.append(self.kept(value, "earlier", position) if is_stale else value)
        return values[::-1]

    @contextlib.contextmanager
    def perhaps(self) -> Iterator[None]:
        """Mark code that some passes of a loop may skip."""
        before = self.sure_counters
        self.sure_counters = frozenset()
        try:
            yield
        finally:
            self.sure_counters = before

    def unconditional(self, node: ast.expr) -> Value:
        """Return the value of an operand that Python may skip, which therefore must not change memory."""
        count = len(self.effects)
        with self.perhaps():
            value = self.evaluate(node)
        if len(self.effects) > count:
            raise Untranslatable(
                f"{ast.unparse(node)} changes memory within a condition; call it in a statement of its own"
            )
        return value

    def new_variable(self, name: str, kind: Kind, **more: Any) -> Variable:
        """Return a variable whose C name no other in this function has."""
        stem = variable_name(name)
        if self.hides(stem):
            stem += "_value"
        unique = next(
            each for each in numbered(stem) if each not in self.taken_names and not self.hides(each)
        )
        self.taken_names.add(unique)
        return Variable(unique, kind, **more)

    def hides(self, name: str) -> bool:
        """Return True if a plug-in's variable of this name would hide something that the function may need."""
        return not self.source.is_own and self.declarations.is_taken(name)

    def kept(self, value: Value, name: str, position: int | None = None, has_effect: bool = False) -> Value:
        """Return a value after storing it in a new variable."""
        value = self.own(value)
        variable = self.new_variable(name, value.kind)
        line = Line(value.text, variable, has_effect=has_effect)
        self.block.items.insert(len(self.block.items) if position is None else position, line)
        return Value(value.kind, variable.name, is_place=True, variable=variable)

    # Conversions.

    def own(self, value: Value) -> Value:
        """Return a value as this function keeps it: built, and in its precision."""
        value = self.spelt_out(value)
        if value.kind is None:
            raise Untranslatable(
                "this is no number, vector or tuple of them; use it where it is made, or by its own name"
            )
        return self.coerce(value, in_precision(value.kind, self.real))

    def spelt_out(self, value: Value) -> Value:
        """Return a constant tuple as one of values, and anything else as it is."""
        if value.kind is not None or not isinstance(value.constant, tuple):
            return value
        items = [self.spelt_out(self.from_python(item)) for item in value.constant]
        return self.as_tuple(items, type(value.constant))

    def coerce(self, value: Value, kind: Kind) -> Value:
        """Return a value as one of this kind."""
        value = self.spelt_out(value)
        if (
            kind == INT
            and value.is_known
            and value.kind in (INT, LITERAL)
            and abs(value.constant) > LARGEST_INT
        ):
            raise Untranslatable(
                f"{value.constant} is beyond the 32 bits of a whole number; compute it as a float"
            )
        if value.items is not None and isinstance(kind, Group) and len(kind.members) == len(value.items):
            items = [self.coerce(*pair) for pair in zip(value.items, kind.members, strict=True)]
            text = f"{self.declarations.constructor(kind)}({', '.join(item.text for item in items)})"
            return combined(kind, text, Precedence.PRIMARY, items)
        if value.kind == kind:
            return value
        if isinstance(kind, Simple) and isinstance(value.kind, Simple):
            return self._convert(value, kind)
        if is_vector(kind) and isinstance(value.kind, Simple):
            return self.coerce(self.call(primitives.vec_splat, [self._convert(value, self.real)]), kind)
        if (
            isinstance(kind, Group)
            and isinstance(value.kind, Group)
            and len(kind.members) == len(value.kind.members)
        ):
            return combined(
                kind,
                f"{self.declarations.converter(value.kind, kind)}({value.text})",
                Precedence.PRIMARY,
                [value],
            )
        titles = (getattr(each, "title", "list") for each in (value.kind, kind))
        raise Untranslatable(
            "a {} stands where a {} is needed; give it the same kind everywhere".format(*titles)
        )

    def _convert(self, value: Value, kind: Simple) -> Value:
        if value.kind == kind:
            return value
        if kind == BOOL:
            zero = self._convert(literal(0), value.kind if value.kind != LITERAL else self.real)
            value = self._convert(value, zero.kind)
            truth = bool(value.constant) if value.is_known else UNKNOWN
            return combined(
                BOOL, f"{value.within(Precedence.SUM)} != {zero.text}", Precedence.COMPARISON, [value], truth
            )
        if value.kind == BOOL:
            if value.is_known:
                return self._convert(literal(int(value.constant)), kind)
            if_true, if_false = (self._convert(literal(number), kind).text for number in (1, 0))
            return combined(
                kind, f"{value.within(Precedence.UNARY)} ? {if_true} : {if_false}", Precedence.CHOICE, [value]
            )
        if value.kind == INT and value.is_known and (is_numeral(value) or abs(value.constant) > LARGEST_INT):
            if kind == BITS:
                return replace(value, kind=BITS, text=f"{value.text}u")
            return self._convert(literal(float(value.constant)), kind)
        if value.kind == LITERAL:
            if kind not in REALS:
                return literal(int(value.constant))
            return replace(
                value, kind=kind, text=self.declarations.finished(value.text, kind.c_name == "double")
            )
        if value.kind.c_name == kind.c_name:
            return replace(value, kind=kind)
        return combined(kind, f"({kind.c_name}){value.within(Precedence.UNARY)}", Precedence.UNARY, [value])

    def common_kind(self, *values: Value) -> Kind:
        """Return the kind in which values meet. As in the kernel, a time stays double until it meets a lane's number."""
        kinds = {value.kind for value in values}
        if any(map(is_vector, kinds)):
            return vector_of(self.real)
        if not all(isinstance(kind, Simple) for kind in kinds):
            first, last = (in_precision(self.spelt_out(values[at]).kind, self.real) for at in (0, -1))
            return wider(first, last) or first
        if kinds == {BOOL}:
            return BOOL
        if kinds <= {INT, BOOL, BITS}:
            return BITS if BITS in kinds else INT
        if CLOCK in kinds and kinds <= {CLOCK, LITERAL, INT, BOOL}:
            return DOUBLE if self.real == DOUBLE else CLOCK
        return self.real

    def as_tuple(self, items: Sequence[Value], named_as: Any = tuple) -> Value:
        """Return a tuple that is built only if it is used as a whole. `named_as` may be a NamedTuple's class."""
        if not items or any(item.is_referenced or item.kind is None for item in items):
            reads = frozenset[Access]().union(*(item.reads for item in items))
            return Value(None, items=tuple(items), reads=reads)
        members = tuple(in_precision(item.kind, self.real) for item in items)
        kind = tuple_of(members)
        if hasattr(named_as, "_fields"):
            kind = Group(snake_case(named_as.__name__), members, named_as._fields, is_named=True)
        return replace(combined(kind, "", Precedence.PRIMARY, items), items=tuple(items))

    def from_python(self, thing: Any, name: str = "", is_static: bool = False) -> Value:
        """Return what a global name or a member of a constant stands for. A number keeps its name in C."""
        thing = thing.item() if isinstance(thing, np.generic) else thing
        if isinstance(thing, NamedNumber):
            return named(self.declarations.named(thing))
        if isinstance(thing, ConstantTable):
            return Value(thing.kind, self.declarations.table(thing), is_place=True)
        if not isinstance(thing, int | float):
            return Value(None, name, constant=thing, is_static=True)
        value = literal(int(thing) if isinstance(thing, int) and not isinstance(thing, bool) else thing)
        if is_static or not name or isinstance(thing, bool) or not math.isfinite(thing):
            return replace(value, is_static=is_static and isinstance(thing, int))
        text = self.declarations.constant(name, value.constant, self.source)
        return replace(
            value, text=text + NAME_MARK if value.kind == LITERAL else text, rank=Precedence.PRIMARY
        )


def is_numeral(value: Value) -> bool:
    """Return True for a whole number that is written as its digits."""
    return bool(re.fullmatch(r"-?\d+", value.text))

"""Translates local variables, and the statements that set them.

A Python name can hold any kind, and a C variable only one. So a name has a variable for each kind. Where two paths
meet with different ones, the name is unclear. Reading it then starts the translation again, with one wider variable.
"""

import ast
import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from tuner.codegen import primitives
from tuner.codegen.blocks import Line, identifiers
from tuner.codegen.calls import Calls, Translate
from tuner.codegen.declarations import Declarations
from tuner.codegen.kinds import BOOL, REALS, Array, Kind, Simple, in_precision, wider
from tuner.codegen.source import Source, Untranslatable, assigned_in
from tuner.codegen.values import Precedence, Value, Variable

_IN_PLACE = {ast.Add: "+=", ast.Sub: "-=", ast.Mult: "*=", ast.Div: "/="}
Scope = dict[str, Value]


@dataclass(frozen=True)
class Unclear:
    """What a name stands for if that depends on the path. `kind` would hold all its values, if any kind does."""

    kind: Kind | None


@dataclass
class Lessons:
    """What earlier attempts at one function have shown. Each attempt but the last adds to it."""

    # The kinds to which a name's values are widened.
    widths: dict[str, list[Kind]] = field(default_factory=dict)
    # The names that a pass leaves unclear for the next.
    at_loops: dict[ast.stmt, Scope] = field(default_factory=dict)
    result: Kind | None = None


class StartAgain(Exception):
    """The function must be translated again, since there is a new lesson."""


class Assignments(Calls):
    """Adds local variables and assignments to the translation of expressions."""

    def __init__(
        self, declarations: Declarations, source: Source, real: Simple, translate: Translate, lessons: Lessons
    ) -> None:
        super().__init__(declarations, source, real, translate)
        self.lessons = lessons
        self.variables: dict[tuple[Any, ...], Variable] = {}  # by the name and the kind
        self.bindings: list[Scope] = []  # every one so far, in order

    def on_Name(self, node: ast.Name) -> Value:
        if node.id not in self.locals:
            return self.from_python(self.source.look_up(node.id), node.id, node.id in self.source.closed)
        value = self.locals[node.id]
        if not isinstance(value.constant, Unclear):
            return value
        widths = self.lessons.widths.setdefault(node.id, [])
        if value.constant.kind is None or value.constant.kind in widths:
            raise Untranslatable(
                f"{node.id} stands for different things on different paths; give each its own name, and use it there"
            )
        widths.append(value.constant.kind)
        self.lessons.at_loops.clear()
        raise StartAgain

    def bind(self, name: str, value: Value) -> None:
        """Let a name stand for a value from here on."""
        self.locals[name] = value
        self.bindings.append({name: value})

    def joined(self, paths: Iterable[Scope]) -> Scope:
        """Return what the names stand for where some paths meet."""
        scope: Scope = {}
        for path in paths:
            for name, value in path.items():
                other = scope.setdefault(name, value)
                if not self.is_same(value, other):
                    scope[name] = unclear(wider(self._storable(value), self._storable(other)))
        return scope

    def is_same(self, first: Value, second: Value) -> bool:
        """Return True if a name's two meanings are one in C."""
        if first is second:
            return True
        if first.variable:
            # A write through a pointer is booked to one member, so a plug-in's must always point at the same.
            return first.variable is second.variable and (self.source.is_own or first.access == second.access)
        if isinstance(first.constant, Unclear):
            return isinstance(second.constant, Unclear) and first.constant == second.constant
        return first.is_known and first.constant is second.constant

    def _storable(self, value: Value) -> Kind | None:
        """Return the kind of a variable that could hold a value."""
        if isinstance(value.constant, Unclear):
            return value.constant.kind
        kind = self.spelt_out(value).kind
        return None if value.is_referenced else in_precision(kind, self.real)

    def whole_value(self, node: ast.expr) -> Value:
        """Return the value of a statement's one expression."""
        self.outermost = node
        return self.evaluate(node)

    def frozen(self, value: Value, name: str) -> Value:
        """Return a value in a form that no later statement can change."""
        if value.is_known:
            return value
        if value.kind is None and value.items is not None:
            return replace(value, items=tuple(self.frozen(item, name) for item in value.items))
        if value.is_referenced:
            return self._point(self._new_pointer(name, value), value)
        has_effect, self.last_had_effect = self.last_had_effect, False
        return self.kept(value, name, has_effect=has_effect)

    def on_Assign(self, node: ast.Assign) -> None:
        first, *others = node.targets
        if isinstance(node.value, ast.Call) and self.evaluate(node.value.func).constant is primitives.new:
            assert isinstance(first, ast.Name)
            self.locals[first.id] = self.new_record(first.id, self.evaluate(node.value.args[0]))
            return
        value = self.whole_value(node.value)
        targets = node.targets
        is_plain = value.kind and not value.is_known and not value.is_referenced
        if others and is_plain and all(isinstance(each, ast.Name) for each in targets):
            self.store(first, value)
            value, targets = self.locals[ast.unparse(first)], others
            self.last_had_effect = False
        elif others:
            value = self.frozen(value, "shared")
        for target in targets:
            self.store(target, value)

    def on_AnnAssign(self, node: ast.AnnAssign) -> None:
        if node.value:
            self.store(node.target, self.whole_value(node.value))

    def on_AugAssign(self, node: ast.AugAssign) -> None:
        loaded = copy.copy(node.target)
        loaded.ctx = ast.Load()
        count = len(self.effects)
        place = self.evaluate(loaded)
        if len(self.effects) > count:
            raise Untranslatable(
                f"{ast.unparse(loaded)} changes memory in its index; set the index in a line before"
            )
        before, change = self.operands([loaded, node.value])
        after = self.binary(type(node.op), before, change)
        is_plain = isinstance(before.kind, Simple) and before.kind == after.kind and before.kind != BOOL
        if is_plain and type(node.op) in _IN_PLACE and before.text == place.text and before.variable:
            self.store(node.target, self.coerce(change, before.kind), _IN_PLACE[type(node.op)])
        else:
            self.store(node.target, after)

    def store(self, target: ast.expr, value: Value, symbol: str = "=") -> None:
        """Set a name, a member, an item, or a tuple of them."""
        if isinstance(target, ast.Name):
            self.set_local(target.id, value, symbol)
            return
        if isinstance(target, ast.Tuple | ast.List):
            for part, item in zip(target.elts, self._taken_apart(value, target.elts), strict=True):
                self.store(part, item)
            return
        # Python finds the value before the place, and C in either order.
        calls = any(isinstance(each, ast.Call) for each in ast.walk(target))
        is_indexed = any(isinstance(each, ast.Subscript) for each in ast.walk(target))
        if (calls and value.reads) or (is_indexed and self.last_had_effect):
            value = self.frozen(value, "value")
        place = self.evaluate(target)
        if place.variable is None or not place.is_place or isinstance(place.kind, Array):
            raise Untranslatable(
                f"{ast.unparse(target)} cannot be set as a whole; set the items of memory one by one"
            )
        place.variable.root.is_written = True
        self.writes |= {place.access} if place.access else set()
        text = f"*{value.text}" if value.is_address else self.coerce(value, place.kind).text
        self.block.items.append(Line(f"{place.text} {symbol} {text}"))

    def _taken_apart(self, value: Value, targets: list[ast.expr]) -> list[Value]:
        """Return a tuple's items. They are kept in variables if setting one would change a later one."""
        if value.items is None and value.kind is not None and not value.is_place:
            value = self.frozen(value, "result")
        items = self.items_of(value)
        if len(items) != len(targets) or any(isinstance(each, ast.Starred) for each in targets):
            raise Untranslatable(f"the tuple has {len(items)} items; give each of them a name")
        changed: set[str] = set()
        sets_memory = False
        for at, part in enumerate(targets):
            if changed & _names_in(items[at]) or (sets_memory and items[at].reads):
                items[at] = self.frozen(
                    items[at], f"next_{part.id}" if isinstance(part, ast.Name) else "next"
                )
            changed |= {self.locals[name].text for name in assigned_in(part) if name in self.locals}
            sets_memory |= not isinstance(part, ast.Name)
        return items

    def _new_pointer(self, name: str, value: Value) -> Variable:
        owner = value.variable or Variable(value.text, value.kind)
        return self.new_variable(name, value.kind, is_pointer=True, owner=owner)

    def _point(self, pointer: Variable, value: Value) -> Value:
        if value.address != pointer.name:
            self.block.items.append(Line(value.address, pointer))
        is_address = not isinstance(value.kind, Array)
        return replace(
            value, text=pointer.name, rank=Precedence.PRIMARY, is_address=is_address, variable=pointer
        )

    def set_local(self, name: str, value: Value, symbol: str = "=") -> None:
        """Set a local name."""
        widths = self.lessons.widths.get(name, [])
        if widths:
            value = self.spelt_out(value)
        if value.kind is None:
            if value.items is None and not value.is_known:
                raise Untranslatable("the function gives no value; call it in a statement of its own")
            self.bind(name, self.frozen(value, name))
            return
        if value.is_referenced:
            key: tuple[Any, ...] = name, value.kind, value.variable and value.variable.root
            if key not in self.variables:
                self.variables[key] = self._new_pointer(name, value)
            self.bind(name, self._point(self.variables[key], value))
            return
        kind = in_precision(value.kind, self.real)
        for width in widths:
            kind = width if wider(kind, width) == width else kind
        variable = self.locals[name].variable if name in self.locals else None
        if variable and not variable.is_pointer:
            self.variables.setdefault((name, variable.kind), variable)
        if not (variable and (variable.kind == kind or (not widths and _fits(kind, variable.kind)))):
            variable = self.variables.get((name, kind)) or self.new_variable(name, kind)
            self.variables[name, kind] = variable
        text = self.coerce(value, variable.kind).text
        if text != variable.name or symbol != "=":
            self.block.items.append(Line(text, variable, symbol, self.last_had_effect))
        self.bind(name, Value(variable.kind, variable.name, is_place=True, variable=variable))


def unclear(kind: Kind | None) -> Value:
    """Return what a name stands for if that depends on the path."""
    return Value(None, constant=Unclear(kind))


def _names_in(value: Value) -> frozenset[str]:
    return identifiers(value.text).union(*map(_names_in, value.items or ()))


def _fits(given: Kind, kept: Kind) -> bool:
    """Return True if a variable can take a number of less precision, and need not give way to a new one."""
    return given in REALS and kept in REALS and wider(given, kept) == kept

"""Translates calls: of the kernel's primitives, of the C library's functions, and of other step functions."""

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tuner.codegen import primitives
from tuner.codegen.blocks import Line
from tuner.codegen.declarations import Declarations
from tuner.codegen.kinds import (
    BOOL,
    CLOCK,
    DOUBLE,
    FLOAT,
    INT,
    LITERAL,
    Kind,
    Simple,
    Struct,
    is_vector,
    vector_of,
)
from tuner.codegen.names import SAME_IN_C
from tuner.codegen.operators import Operators
from tuner.codegen.places import View
from tuner.codegen.source import NeedsConstant, Source, Untranslatable, python_function, source_of
from tuner.codegen.values import ANY_LIST, Access, Precedence, Value, Variable, combined, literal
from tuner.kernel import simd
from tuner.kernel.simd import bits
from tuner.kernel.simd.access import in_single
from tuner.kernel.simd.operations import in_double

_LIBRARY = {name: name for name in SAME_IN_C}
_LIBRARY |= {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_PRODUCTS = {simd.dot: primitives.dot, simd.cross: primitives.cross, simd.add_cross: primitives.add_cross}
_EXTREMES: dict[Any, tuple[Any, Any]] = {
    simd.minimum: (primitives.minimum, primitives.vec_minimum),
    simd.maximum: (primitives.maximum, primitives.vec_maximum),
}
_EXTREMES |= {min: _EXTREMES[simd.minimum], max: _EXTREMES[simd.maximum]}
_ELEMENTWISE: dict[Any, tuple[str, Any]] = {
    abs: ("fabs", primitives.vec_abs),
    simd.sqrt: ("sqrt", primitives.vec_sqrt),
    simd.floor: ("floor", primitives.vec_floor),
}
_CASTS: dict[Any, Simple] = {
    int: INT,
    bool: BOOL,
    float: CLOCK,
    np.float64: CLOCK,
    np.float32: FLOAT,
    simd.any_lane: BOOL,
}


@dataclass(frozen=True)
class Function:
    """A translated function, as its callers see it."""

    name: str
    parameters: tuple[Variable | None, ...]  # None for each that C has no use for
    result: Kind | None
    reads: frozenset[Access]
    writes: frozenset[Access]


Translate = Callable[[Source, Sequence[Value], Simple], Function]


class Calls(Operators):
    """Adds calls to the translation of expressions. `translate` gives the C function for a source and its arguments."""

    def __init__(
        self, declarations: Declarations, source: Source, real: Simple, translate: Translate
    ) -> None:
        super().__init__(declarations, source, real)
        self._translate = translate
        self.outermost: ast.expr | None = None  # a call that is a statement's whole value needs no variable
        self.last_had_effect = False

    def on_Call(self, node: ast.Call) -> Value:
        function = self.evaluate(node.func).constant
        nodes = [each.value if isinstance(each, ast.Starred) else each for each in node.args]
        given = self.operands([*nodes, *(keyword.value for keyword in node.keywords)])
        arguments = [
            item
            for each, value in zip(node.args, given, strict=False)
            for item in (self.items_of(value) if isinstance(each, ast.Starred) else [value])
        ]
        by_name = {
            str(keyword.arg): value for keyword, value in zip(node.keywords, given[len(nodes) :], strict=True)
        }
        if isinstance(function, type) and hasattr(function, "_fields"):
            record: Any = function
            return self.as_tuple(
                self._bound(record._fields, record._field_defaults, arguments, by_name), record
            )
        found = None if by_name else self._built_in(function, arguments)
        if found is not None:
            return found
        source = function if isinstance(function, Source) else self._source_of(function, node)
        names = [parameter.arg for parameter in source.parameters]
        defaults = dict(zip(names[::-1], source.defaults[::-1], strict=False))
        arguments = self._bound(names, defaults, arguments, by_name)
        value, writes = self._call(source, arguments)
        if node is self.outermost:
            self.last_had_effect = bool(writes)
        elif writes:
            # C leaves the order of operands open, and skips some of them.
            self.effects.append(writes)
            if value.kind is None:
                raise Untranslatable(f"{source.node.name} gives no value; call it in a statement of its own")
            return self.kept(value, f"{source.node.name}_result", has_effect=True)
        return value

    def _bound(
        self,
        names: Sequence[str],
        defaults: dict[str, Any],
        arguments: list[Value],
        by_name: dict[str, Value],
    ) -> list[Value]:
        """Return an argument for each parameter."""
        rest = names[len(arguments) :]
        if len(arguments) > len(names) or set(by_name) - set(rest) or set(rest) - {*by_name, *defaults}:
            raise Untranslatable(f"the arguments do not fit; give {', '.join(names)}")
        return [*arguments, *(by_name.get(name) or self.from_python(defaults[name]) for name in rest)]

    def _source_of(self, function: Any, node: ast.Call) -> Source:
        plain = python_function(function)
        name = ast.unparse(node.func)
        if plain is None or plain.__module__.startswith(("numpy.", "numba.", "tuner.kernel.simd")):
            raise Untranslatable(
                f"this call of {name} has no counterpart in C; write it out with a loop or the functions of tuner.plugin"
            )
        if getattr(function, "locals", None) or not getattr(function, "_can_compile", True):
            raise Untranslatable(
                f"numba converts the numbers of {name} to declared types; mark it with @inline alone"
            )
        if plain.__code__.co_name == "<lambda>":
            raise Untranslatable(f"{name} is a lambda; write it with def")
        return source_of(plain)

    def call(self, function: Any, arguments: Sequence[Value]) -> Value:
        return self._call(source_of(function), arguments)[0]

    def _call(self, source: Source, arguments: Sequence[Value]) -> tuple[Value, frozenset[Access]]:
        """Return a call, and the members of records that it may change."""
        function = self._translate(source, arguments, self.real)
        passed = []
        for argument, parameter in zip(arguments, function.parameters, strict=True):
            if parameter is None:
                continue
            if parameter.is_written and argument.variable:
                argument.variable.root.is_written = True
            passed.append(
                argument.address if argument.is_referenced else self.coerce(argument, parameter.kind).text
            )
        # A list is passed without its record, so the callee cannot name what it changes there.
        lists = {
            argument.access
            for argument, parameter in zip(arguments, function.parameters, strict=True)
            if parameter and parameter.is_written and argument.access
        }
        writes = (function.writes - {ANY_LIST}) | lists
        reads = function.reads - {ANY_LIST}
        self.reads |= reads
        self.writes |= writes
        value = combined(
            function.result, f"{function.name}({', '.join(passed)})", Precedence.PRIMARY, arguments
        )
        return replace(value, reads=value.reads | reads), writes

    def _built_in(self, function: Any, arguments: list[Value]) -> Value | None:
        """Return the call of a function that has no step function's source, or None for any other."""
        if isinstance(function, Source):
            return None
        if function in _PRODUCTS:
            return self.call(_PRODUCTS[function], arguments)
        if function in _EXTREMES:
            arguments = self.items_of(arguments[0]) if len(arguments) == 1 else arguments
            kind = self.common_kind(*arguments)
            kind = self.real if kind in (INT, BOOL) and function not in (min, max) else kind
            found = self.coerce(arguments[0], kind)
            for other in arguments[1:]:
                found = self.call(_EXTREMES[function][is_vector(kind)], [found, self.coerce(other, kind)])
            return found
        if function in _ELEMENTWISE:
            name, on_vector = _ELEMENTWISE[function]
            if is_vector(arguments[0].kind):
                return self.call(on_vector, arguments)
            if function is abs and arguments[0].kind in (INT, BOOL):
                return self.call(primitives.whole_abs, [self.coerce(arguments[0], INT)])
            return self.library(name, *arguments)
        if function in _CASTS:
            return self.coerce(arguments[0], _CASTS[function])
        name = getattr(function, "__name__", "")
        if name in _LIBRARY and function in (getattr(math, name, None), getattr(np, name, None)):
            if len(arguments) != SAME_IN_C[_LIBRARY[name]]:
                return None
            is_rounding = function in (math.floor, math.ceil, math.trunc)
            if is_rounding and arguments[0].kind == INT:
                return arguments[0]
            if all(argument.is_known for argument in arguments):
                return self.from_python(function(*(argument.constant for argument in arguments)))
            found = self.library(_LIBRARY[name], *arguments)
            return self.coerce(found, INT) if is_rounding else found
        if hasattr(function, "viewed"):
            return self._view(function.viewed, *arguments)
        special = _SPECIAL.get(function)
        return special and special(self, *arguments)

    def _in_double(self, value: Value) -> Value:
        assert self.real != FLOAT, "a function that needs double precision must be translated in it"
        return value

    def _view(self, viewed: Any, record: Value, row: Value) -> Value:
        if not row.is_known:
            raise NeedsConstant("the row of a view must be known beforehand")
        return Value(
            None, constant=View(record, row.constant, self.declarations.kind_for(viewed.item, self.real))
        )

    def _vector(self, *components: Value) -> Value:
        return self.coerce(replace(self.as_tuple(components), kind=None), vector_of(self.real))

    def _lanes(self, number: Value) -> Value:
        return self.coerce(number, self.real)

    def _where(self, condition: Value, first: Value, second: Value) -> Value:
        first, second = (
            self.coerce(each, self.real) if isinstance(each.kind, Simple) else each
            for each in (first, second)
        )
        return self.choice(self.coerce(condition, BOOL), first, second)

    def _length(self, whole: Value) -> Value:
        return literal(self.length(whole))

    def _polynomial(self, x: Value, terms: Value) -> Value:
        return self.call(primitives.polynomial, [x, self.numbers(terms), literal(len(terms.constant))])

    def _power_of_two(self, exponent: Value) -> Value:
        return self.library("exp2", exponent)

    def _times_power_of_two(self, number: Value, exponent: Value) -> Value:
        return self.binary(ast.Mult, number, self._power_of_two(exponent))

    def _clear(self, record: Value) -> Value:
        if record.variable:
            record.variable.root.is_written = True
        whole = f"*{record.text}" if record.is_address else record.text
        return Value(None, f"(void)memset({record.address}, 0, sizeof {whole})")

    def _is_finite(self, value: Value) -> Value:
        if isinstance(value.kind, Simple):
            value = self.coerce(value, DOUBLE) if value.kind == LITERAL else value
            return combined(BOOL, f"isfinite({value.text}) != 0", Precedence.COMPARISON, [value])
        argument = value.address if value.is_referenced else self.coerce(value, value.kind).text
        return combined(
            BOOL, f"{self.declarations.finite_test(value.kind)}({argument})", Precedence.PRIMARY, [value]
        )

    def new_record(self, name: str, model: Value) -> Value:
        """Declare a local record: all zero if the model is a `Struct`, and otherwise a copy of it."""
        is_copy = not isinstance(model.constant, Struct)
        variable = self.new_variable(name, model.kind if is_copy else model.constant)
        self.block.items.append(Line(model.text if is_copy else "", variable))
        record = Value(variable.kind, variable.name, is_place=True, variable=variable)
        if not is_copy:
            self.block.items.append(Line(self._clear(record).text))
        return record


_SPECIAL: dict[Any, Callable[..., Value]] = {
    simd.vector: Calls._vector,
    simd.lanes: Calls._lanes,
    simd.where: Calls._where,
    simd.polynomial: Calls._polynomial,
    len: Calls._length,
    in_double: Calls._in_double,
    in_single: lambda self, record: self.from_python(self.real == FLOAT),
    bits.power_of_two: Calls._power_of_two,
    bits.mantissa_and_exponent: lambda self, number: self.call(primitives.mantissa_and_exponent, [number]),
    primitives.binary_exponent: lambda self, number: self.library("logb", number),
    primitives.times_power_of_two: Calls._times_power_of_two,
    primitives.clear: Calls._clear,
    primitives.is_finite: Calls._is_finite,
}

"""Translates arithmetic, comparisons and conditions."""

import ast
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.codegen import primitives
from tuner.codegen.declarations import LARGEST_INT
from tuner.codegen.expressions import is_numeral
from tuner.codegen.kinds import BOOL, INT, LITERAL, REALS, Group, Simple, is_vector
from tuner.codegen.places import Places
from tuner.codegen.source import Untranslatable
from tuner.codegen.values import UNKNOWN, Precedence, Span, Value, combined, literal

_ARITHMETIC: dict[type, tuple[str, Precedence, Callable[[Any, Any], Any]]] = {
    ast.Add: ("+", Precedence.SUM, operator.add),
    ast.Sub: ("-", Precedence.SUM, operator.sub),
    ast.Mult: ("*", Precedence.PRODUCT, operator.mul),
    ast.Div: ("/", Precedence.PRODUCT, operator.truediv),
    ast.FloorDiv: ("/", Precedence.PRODUCT, operator.floordiv),
    ast.Mod: ("%", Precedence.PRODUCT, operator.mod),
}
_COMPARISONS: dict[type, tuple[str, Callable[[Any, Any], bool]]] = {
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
}
_ON_VECTORS = {
    ast.Add: primitives.vec_add,
    ast.Sub: primitives.vec_sub,
    ast.Mult: primitives.vec_mul,
    ast.Div: primitives.vec_div,
    ast.Pow: primitives.vec_pow,
}
_FLOAT_ROUNDING = 3e-7  # the relative error of one operation and its two operands


class Operators(Places):
    """Adds operators to the translation of expressions."""

    def on_BinOp(self, node: ast.BinOp) -> Value:
        left, right = self.operands([node.left, node.right])
        is_numeric = not any(isinstance(each, ast.Name) for each in ast.walk(node))
        if isinstance(node.op, ast.Pow) and is_numeric and right.is_known and right.constant < 0:
            # Python works out 10**-3 before the simulator's compiler sees two whole numbers.
            right = literal(float(right.constant))
        return self.binary(type(node.op), left, right)

    def binary(self, operation: type, left: Value, right: Value) -> Value:
        """Return the result of an operator between two values."""
        if operation in (ast.BitAnd, ast.BitOr):
            return self._logic("&" if operation is ast.BitAnd else "|", left, right)
        if operation is not ast.Pow and operation not in _ARITHMETIC:
            raise Untranslatable("this operator has no translation; use + - * / // % ** & or |")
        kind = self.common_kind(left, right)
        if is_vector(kind) and operation in _ON_VECTORS:
            if operation is ast.Mult and not (is_vector(left.kind) and is_vector(right.kind)):
                factor, whole = (right, left) if is_vector(left.kind) else (left, right)
                return self.call(primitives.vec_scale, [self.coerce(factor, self.real), whole])
            return self.call(_ON_VECTORS[operation], [self.coerce(left, kind), self.coerce(right, kind)])
        if not isinstance(kind, Simple):
            raise Untranslatable("arithmetic works on numbers and vectors alone; take the items one by one")
        kind = INT if kind == BOOL else kind
        is_whole = kind == INT and operation is not ast.Div
        if left.is_known and right.is_known and not is_whole and {left.kind, right.kind} <= {LITERAL, INT}:
            return self._of_literals(operation, left, right)
        if operation is ast.Pow:
            return self._power(left, right, kind)
        kind = self.real if kind == INT and not is_whole else kind
        symbol, rank, compute = _ARITHMETIC[operation]
        is_floored = operation in (ast.FloorDiv, ast.Mod)
        if is_floored and right.is_known and right.constant == 0:
            raise Untranslatable("it divides by zero; mend the divisor")
        constant = UNKNOWN
        if is_whole and left.is_known and right.is_known:
            constant = int(compute(left.constant, right.constant))
            is_large = max(map(abs, (constant, left.constant, right.constant))) > LARGEST_INT
            is_signed = is_floored and min(left.constant, right.constant) < 0
            if is_large or is_signed or (is_numeral(left) and is_numeral(right)):
                return literal(constant)
        left = self.coerce(left, kind)
        right = self.coerce(right, kind)
        if is_floored and constant is UNKNOWN and not (is_whole and self.source.is_own):
            found = self._floored(operation, left, right)
        else:
            text = f"{left.within(rank)} {symbol} {right.within(Precedence(rank + 1))}"
            found = combined(kind, text, rank, [left, right], constant)
        return replace(found, span=_span(operation, left, right)) if is_whole else found

    def _floored(self, operation: type, left: Value, right: Value) -> Value:
        """Return `//` or `%` for operands that may be negative. This package's own whole numbers never are."""
        if left.kind == INT:
            function: Any = (
                primitives.floor_divide if operation is ast.FloorDiv else primitives.floor_remainder
            )
        else:
            function = primitives.real_quotient if operation is ast.FloorDiv else primitives.real_remainder
        return self.call(function, [left, right])

    def _of_literals(self, operation: type, left: Value, right: Value) -> Value:
        """Return arithmetic on constants. It keeps its form for the reader, unless float would spoil the result."""
        if operation is ast.Pow and right.constant == 2:
            return self._of_literals(ast.Mult, left, left)
        compute = operator.pow if operation is ast.Pow else _ARITHMETIC[operation][2]
        with np.errstate(all="ignore"):
            constant, in_float = (
                float(compute(number(left.constant), number(right.constant)))
                for number in (np.float64, np.float32)
            )
        is_sound = abs(in_float - constant) <= _FLOAT_ROUNDING * abs(constant)
        if operation in (ast.Pow, ast.FloorDiv, ast.Mod) or not is_sound:
            return literal(constant)
        symbol, rank, _ = _ARITHMETIC[operation]
        left, right = (
            each if each.kind == LITERAL else literal(float(each.constant)) for each in (left, right)
        )
        return Value(
            LITERAL, f"{left.within(rank)} {symbol} {right.within(Precedence(rank + 1))}", rank, constant
        )

    def _power(self, base: Value, exponent: Value, kind: Simple) -> Value:
        if kind == INT and exponent.is_known and exponent.constant < 0:
            raise Untranslatable(
                "a whole number to a negative power is 0 in the simulator; make the base a float"
            )
        if kind == INT and base.is_known and exponent.is_known:
            return literal(base.constant**exponent.constant)
        if exponent.is_known and exponent.constant == 2:
            return self.call(primitives.square, [self.coerce(base, kind)])
        if kind == INT:
            return self.call(primitives.whole_power, [self.coerce(base, INT), self.coerce(exponent, INT)])
        return self.coerce(self.library("pow", base, exponent), kind)

    def library(self, name: str, *arguments: Value) -> Value:
        """Return a call of the C library's function of this name, in the precision of its arguments."""
        kind = self.common_kind(*arguments)
        kind = kind if kind in REALS else self.real
        assert isinstance(kind, Simple)
        given = [self.coerce(argument, kind) for argument in arguments]
        suffix = "f" if kind.c_name == "float" else ""
        return combined(
            kind, f"{name}{suffix}({', '.join(each.text for each in given)})", Precedence.PRIMARY, given
        )

    def _logic(self, symbol: str, left: Value, right: Value) -> Value:
        kind = self.common_kind(left, right)
        left = self.coerce(left, kind)
        right = self.coerce(right, kind)
        if kind == INT and left.is_known and right.is_known:
            return literal(
                left.constant & right.constant if symbol == "&" else left.constant | right.constant
            )
        if kind == BOOL:
            for known, other in ((left, right), (right, left)):
                if known.is_known:
                    return literal(known.constant) if known.constant == (symbol == "|") else other
            symbol *= 2
        rank = Precedence.ALL if "&" in symbol else Precedence.ANY
        first = left.text if left.rank == rank else left.within(Precedence.UNARY)
        return combined(kind, f"{first} {symbol} {right.within(Precedence.UNARY)}", rank, [left, right])

    def condition(self, node: ast.expr) -> Value:
        """Return the truth of an expression."""
        if not isinstance(node, ast.BoolOp):
            return self.coerce(self.evaluate(node), BOOL)
        return self.coerce(self.on_BoolOp(node, is_condition=True), BOOL)

    def on_BoolOp(self, node: ast.BoolOp, is_condition: bool = False) -> Value:
        is_and = isinstance(node.op, ast.And)
        found = self.evaluate(node.values[0])
        for each in node.values[1:]:
            truth = self.coerce(found, BOOL)
            if truth.is_known and truth.constant != is_and:
                break
            other = self.unconditional(each)
            if is_condition or found.kind == other.kind == BOOL:
                found = self._logic("&" if is_and else "|", truth, self.coerce(other, BOOL))
            else:  # Python gives one of the operands, and not its truth.
                found = self.choice(truth, other, found) if is_and else self.choice(truth, found, other)
        return found

    def on_UnaryOp(self, node: ast.UnaryOp) -> Value:
        value = self.evaluate(node.operand)
        if isinstance(node.op, ast.UAdd):
            return self.coerce(value, INT) if value.kind == BOOL else value
        if isinstance(node.op, ast.USub):
            if is_vector(value.kind):
                return self.call(primitives.vec_neg, [value])
            if not isinstance(value.kind, Simple):
                raise Untranslatable("only a number or a vector has a negative; take the items one by one")
            value = self.coerce(value, INT) if value.kind == BOOL else value
            constant = -value.constant if value.is_known else UNKNOWN
            return combined(
                value.kind, f"-{value.within(Precedence.PRIMARY)}", Precedence.UNARY, [value], constant
            )
        if isinstance(node.op, ast.Invert) and value.kind != BOOL:
            raise Untranslatable("~ works on conditions alone; compare the number first, as in ~(a > 0)")
        if value.is_known:
            return literal(not value.constant)
        if value.kind != BOOL:
            return self.compare(ast.Eq, value, literal(0))
        return combined(BOOL, f"!{value.within(Precedence.UNARY)}", Precedence.UNARY, [value])

    def compare(self, operation: type, left: Value, right: Value) -> Value:
        """Return a comparison of two numbers."""
        if operation in (ast.Is, ast.IsNot) and right.constant is None:
            return literal((left.constant is None) == (operation is ast.Is))
        kind = self.common_kind(left, right)
        if operation not in _COMPARISONS or not isinstance(kind, Simple):
            raise Untranslatable("only numbers can be compared; use <, <=, >, >=, == or != on each")
        symbol, compute = _COMPARISONS[operation]
        if left.is_known and right.is_known:
            return literal(bool(compute(left.constant, right.constant)))
        # C compilers warn of these two, whose result they can see.
        if kind not in REALS and left.text == right.text:
            return literal(compute(0, 0))
        if kind == BOOL and operation not in (ast.Eq, ast.NotEq):
            kind = INT
        left = self.coerce(left, kind)
        right = self.coerce(right, kind)
        first = left.within(Precedence.PRIMARY if left.text.startswith("!") else Precedence.SUM)
        return combined(
            BOOL, f"{first} {symbol} {right.within(Precedence.SUM)}", Precedence.COMPARISON, [left, right]
        )

    def on_Compare(self, node: ast.Compare) -> Value:
        values = [
            *self.operands([node.left, node.comparators[0]]),
            *map(self.unconditional, node.comparators[1:]),
        ]
        found = literal(True)
        for operation, left, right in zip(node.ops, values, values[1:], strict=False):
            found = self._logic("&", found, self.compare(type(operation), left, right))
        return found

    def choice(self, condition: Value, first: Value, second: Value) -> Value:
        """Return one of two values."""
        kind = self.common_kind(first, second)
        if not isinstance(kind, Simple | Group):
            raise Untranslatable(
                "C cannot choose between these; use each in its own branch of an if statement"
            )
        first = self.coerce(first, kind)
        second = self.coerce(second, kind)
        if condition.is_known:
            return first if condition.constant else second
        text = f"{condition.within(Precedence.UNARY)} ? {first.within(Precedence.SUM)} : {second.within(Precedence.SUM)}"
        return combined(kind, text, Precedence.CHOICE, [condition, first, second])

    def on_IfExp(self, node: ast.IfExp) -> Value:
        condition = self.condition(node.test)
        if condition.is_known:
            return self.evaluate(node.body if condition.constant else node.orelse)
        return self.choice(condition, self.unconditional(node.body), self.unconditional(node.orelse))


def _span(operation: type, left: Value, right: Value) -> Span:
    """Return the limits of a result, where one operand is a constant."""
    if operation is ast.Mod and right.is_known and right.constant > 0:
        return Span(0, right.constant - 1)
    if operation not in (ast.Add, ast.Sub, ast.Mult) or left.is_known == right.is_known:
        return Span()
    compute = _ARITHMETIC[operation][2]
    low, high, counter = (right if left.is_known else left).span
    limits = [
        compute(left.constant, limit) if left.is_known else compute(limit, right.constant)
        for limit in (low, high)
    ]
    return Span() if any(map(math.isnan, limits)) else Span(min(limits), max(limits), counter)

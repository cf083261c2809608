"""Translates the statements of a function's body."""

import ast
import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from tuner.codegen.assignments import Assignments, Scope, StartAgain, Unclear, unclear
from tuner.codegen.blocks import Block, Line
from tuner.codegen.kinds import INT, Kind, wider
from tuner.codegen.source import NeedsConstant, Refusal, Untranslatable, assigned_in
from tuner.codegen.values import Precedence, Span, Value, Variable, literal

_MOST_PASSES = 64  # of a loop that is written out
_CURES = {
    ast.FunctionDef: "move the function to the top of the file, and mark it with @inline",
    ast.Import: "import at the top of the file",
    ast.ImportFrom: "import at the top of the file",
    ast.Match: "write it with if and elif",
}
# What Python raises when a plug-in's constants or arguments do not suit an operation.
_MISUSES = ArithmeticError, AssertionError, AttributeError, LookupError, RecursionError, TypeError, ValueError


@dataclass
class Exits:
    """What the names stand for at each `break` and `continue` of one loop."""

    breaks: list[Scope] = field(default_factory=list)
    continues: list[Scope] = field(default_factory=list)


class Statements(Assignments):
    """The translation of one function's body."""

    _last_line = 0  # whose comments have been written
    _exits: Exits | None = None  # None within a loop that is written out, where `break` has no meaning
    _bare_return = 0  # the line of one that gives no value

    @property
    def result(self) -> Kind | None:
        """The kind that holds all that the function returns."""
        return self.lessons.result

    @cached_property
    def _idle_counters(self) -> dict[str, Variable]:
        """The counters whose loops have ended, so that another loop can take their names."""
        return {}

    def run(self) -> None:
        """Translate the body into `block`."""
        node = self.source.node
        body = node.body[1:] if ast.get_docstring(node) else node.body
        self._last_line = node.body[0].end_lineno or 0 if ast.get_docstring(node) else node.lineno
        for name in [name for name in self.locals if name in self.lessons.widths]:
            self.set_local(name, self.locals[name])
        if not self._statements(body):
            self._bare_return = node.end_lineno or node.lineno
        if self.result and self._bare_return:
            raise self.source.refusal(
                self._bare_return, f"{node.name} can end here without a value; return one on every path"
            )
        if any(map(self.hides, self.taken_names)):  # A callee has taken the name since.
            raise StartAgain

    def _statements(self, nodes: Sequence[ast.stmt]) -> bool:
        """Translate some statements, and return True if they never get to their end."""
        for node in nodes:
            self._write_comments(node)
            self.outermost = None
            self.last_had_effect = False
            with self._blaming(node):
                handler = getattr(self, f"on_{type(node).__name__}", None)
                if handler is None:
                    raise Untranslatable(f"C has no such statement; {_CURES.get(type(node), 'take it out')}")
                has_ended = handler(node)
                self._check_writes()
            if has_ended:
                return True
        return False

    @contextlib.contextmanager
    def _blaming(self, node: ast.stmt) -> Iterator[None]:
        """Give this statement's line to whatever cannot be translated within it."""
        try:
            yield
        except NeedsConstant as reason:
            reason.line = reason.line or node.lineno
            raise
        except Untranslatable as reason:
            raise self.source.refusal(node.lineno, str(reason)) from None
        except Refusal as refusal:
            if self.source.is_own or not refusal.is_own:
                raise
            raise self.source.refusal(node.lineno, refusal.reason) from None
        except _MISUSES as error:
            if self.source.is_own:
                raise
            problem = (
                f"a value does not suit its use ({error}); check the constants and arguments of this line"
            )
            raise self.source.refusal(node.lineno, problem) from error

    def _check_writes(self) -> None:
        """Refuse a plug-in's change to its inputs, which the simulator and the flight code renew at different times."""
        changed = sorted(name for struct, name in self.writes if struct.is_given)
        if changed and not self.source.is_own:
            raise Untranslatable(f"it sets {changed[0]}, which a law may only read; keep the value in memory")

    def _write_comments(self, node: ast.stmt) -> None:
        """Write the comments that stand before a statement, or beside its own lines."""
        last = node.body[0].lineno - 1 if hasattr(node, "body") else node.end_lineno or node.lineno
        last = node.lineno if hasattr(node, "body") and last > node.lineno else last
        lines = range(self._last_line + 1, last + 1)
        if texts := [self.source.comments[line] for line in lines if line in self.source.comments]:
            self.block.items.append(Line(" ".join(texts), is_comment=True))
        self._last_line = max(last, self._last_line)

    @contextlib.contextmanager
    def _within(self, head: str) -> Iterator[None]:
        outer = self.block
        self.block = Block(head)
        outer.items.append(self.block)
        try:
            yield
        finally:
            self.block = outer

    def on_Pass(self, node: ast.Pass) -> None:
        return

    def on_Expr(self, node: ast.Expr) -> None:
        self._discard(self.whole_value(node.value))

    def _discard(self, value: Value) -> None:
        if value.kind is None and not value.is_known and value.text:
            self.block.items.append(Line(value.text))
        elif value.text and not value.is_known:
            self.block.items.append(Line(f"(void){value.within(Precedence.UNARY)}"))

    def on_Return(self, node: ast.Return) -> bool:
        value = self.whole_value(node.value) if node.value else self.from_python(None)
        if value.kind is None and value.items is None and (value.constant is None or not value.is_known):
            self._discard(value)
            self._bare_return = node.lineno
            self.block.items.append(Line("return"))
            return True
        if value.is_referenced:
            raise Untranslatable(
                "a function cannot return a record or a list; return its numbers, or an index"
            )
        kind = self.own(value).kind
        before = self.result
        result = wider(before or kind, kind)
        if result is None:
            raise Untranslatable(
                "the function returns different kinds of value; return one kind on every path"
            )
        self.lessons.result = result
        if before and before != result:
            raise StartAgain
        self.block.items.append(Line(f"return {self.coerce(value, result).text}"))
        return True

    def on_Break(self, node: ast.Break | ast.Continue) -> bool:
        if self._exits is None:
            raise Untranslatable(
                "a loop over a tuple cannot be left early; put the rest of its body under an if"
            )
        (self._exits.breaks if isinstance(node, ast.Break) else self._exits.continues).append(
            dict(self.locals)
        )
        self.block.items.append(Line(type(node).__name__.lower()))
        return True

    on_Continue = on_Break

    def on_If(self, node: ast.If) -> bool:
        self.outermost = node.test
        self.last_had_effect = False
        condition = self.condition(node.test)
        if condition.is_known:
            if not condition.constant:
                self._last_line = node.body[-1].end_lineno or 0
            has_ended = self._statements(node.body if condition.constant else node.orelse)
            self._last_line = node.end_lineno or 0
            return has_ended
        before = dict(self.locals)
        paths = []
        with self.perhaps():
            with self._within(f"if ({condition.text})"):
                self.block.has_effect = self.last_had_effect
                paths += [] if self._statements(node.body) else [self.locals]
            self.locals = before
            paths += [] if node.orelse and self._else(node.orelse) else [self.locals]
        self.locals = self.joined(paths)
        return not paths

    def _else(self, nodes: Sequence[ast.stmt]) -> bool:
        """Translate an `else`. It becomes `else if` where its condition needs no statement before it."""
        with self._within("else"):
            inner = self.block.items
            if len(nodes) == 1 and isinstance(nodes[0], ast.If):
                with self._blaming(nodes[0]):
                    has_ended = self.on_If(nodes[0])
            else:
                has_ended = self._statements(nodes)
        heads = [getattr(item, "head", "") for item in inner]
        if not inner or (heads[0].startswith("if") and all(head.startswith("else") for head in heads[1:])):
            self.block.items[-1:] = inner
            for first in inner[:1]:
                assert isinstance(first, Block)
                first.head = f"else {first.head}"
        return has_ended

    # Loops.

    @contextlib.contextmanager
    def _leaving_by(self, exits: Exits | None) -> Iterator[None]:
        outer, sure_counters = self._exits, self.sure_counters
        self._exits = exits
        try:
            yield
        finally:
            self._exits, self.sure_counters = outer, sure_counters

    @contextlib.contextmanager
    def _loop(self, head: str, node: ast.For | ast.While) -> Iterator[Exits]:
        """Make a loop of C. Its body is translated once, so each name must mean the same in every pass."""
        known = self.lessons.at_loops.setdefault(node, {})
        self.locals |= known
        entry = dict(self.locals)
        count = len(self.bindings)
        exits = Exits()
        with self._leaving_by(exits), self._within(head):
            yield exits
        new = (each for each in self.bindings[count:] if not each.keys() & entry.keys())
        again = self.joined([entry, *new, *exits.continues])
        changed = {
            name: value
            for name, value in again.items()
            if isinstance(value.constant, Unclear)
            and not (name in entry and self.is_same(value, entry[name]))
        }
        if changed:
            known |= changed
            raise StartAgain
        self.locals = self.joined([again, *exits.breaks])

    def _pass(self, node: ast.For | ast.While, exits: Exits) -> None:
        if not self._statements(node.body):
            exits.continues.append(self.locals)

    def on_While(self, node: ast.While) -> bool:
        _refuse_else(node)
        with self.perhaps(), self._loop("while (true)", node) as exits:
            condition = self.condition(node.test)
            if self.block.items:  # The condition's own statements must run in every pass.
                with self._within(f"if (!{condition.within(Precedence.PRIMARY)})"):
                    self.block.items.append(Line("break"))
            else:
                self.block.head = f"while ({condition.text})"
            self._pass(node, exits)
        return condition.is_known and bool(condition.constant) and not exits.breaks

    def on_For(self, node: ast.For) -> bool:
        _refuse_else(node)
        if not (isinstance(node.iter, ast.Call) and self.evaluate(node.iter.func).constant is range):
            return self._write_out(node, self._fixed_items(node))
        limits = [self.coerce(limit, INT) for limit in self.operands(node.iter.args)]
        start, stop, step = [*([literal(0)] if len(limits) == 1 else []), *limits, literal(1)][:3]
        if not step.is_known or not step.constant:
            raise Untranslatable("a loop's step must be a constant other than 0; write a while loop")
        passes = (
            range(start.constant, stop.constant, step.constant) if start.is_known and stop.is_known else None
        )
        if passes is not None and not passes:
            self._last_line = node.end_lineno or 0
            return False
        count = len(self.block.items)
        before = dict(self.locals), set(self.taken_names), dict(self.variables), self._last_line
        try:
            self._counted_loop(node, start, stop, step.constant)
        except NeedsConstant:
            if passes is None or len(passes) > _MOST_PASSES:
                raise
            del self.block.items[count:]
            self.locals, self.taken_names, self.variables, self._last_line = before
            self._idle_counters.clear()
            return self._write_out(node, [literal(at) for at in passes])
        return False

    def _fixed_items(self, node: ast.For) -> list[Value]:
        """Return the items that a loop runs over. Python finds them all before the first pass."""
        whole = self.evaluate(node.iter)
        if whole.items is None:
            return self.items_of(self.frozen(whole, "items"))
        may_change = _names_in(node.iter) & assigned_in(node)
        return [self.frozen(item, "item") if may_change or item.reads else item for item in whole.items]

    def _counted_loop(self, node: ast.For, start: Value, stop: Value, step: int) -> None:
        assert isinstance(node.target, ast.Name)
        target = node.target.id
        # Python finds the limit once, and C on every pass.
        may_change = _names_in(node.iter) & assigned_in(node) or (stop.reads and not self.source.is_own)
        if not stop.is_known and (not stop.is_place or may_change):
            stop = self.kept(stop, "stop")
        # Python's counter outlives its loop, and setting it skips no pass. One that is used so is a copy of C's.
        is_copied = target in self.lessons.widths
        label = f"{target}_pass" if is_copied else target
        counter = self._idle_counters.pop(label, None) or self.new_variable(label, INT)
        name = counter.name
        change = {1: f"{name}++", -1: f"{name}--"}.get(step, f"{name} += {step}")
        test = f"{name} {'<' if step > 0 else '>'} {stop.within(Precedence.SUM)}"
        value = Value(INT, name, is_place=True, span=_counted_span(start, stop, step, counter))
        if not is_copied:
            self.locals[target] = unclear(INT)
        with self._loop(f"for (int {name} = {start.text}; {test}; {change})", node) as exits:
            is_cut_short = any(
                isinstance(each, ast.Break | ast.Continue | ast.Return) for each in ast.walk(node)
            )
            # The passes of an inner loop whose limits vary may be none.
            outer = self.sure_counters if start.is_known and stop.is_known else frozenset()
            self.sure_counters = frozenset() if is_cut_short else outer | {counter}
            (self.set_local if is_copied else self.bind)(target, value)
            self._pass(node, exits)
        self._idle_counters[label] = counter

    def _write_out(self, node: ast.For, items: Sequence[Value]) -> bool:
        """Translate a loop's body once for each item. A constant item is not stored, so that it can serve as an index."""
        with self._leaving_by(None):
            for item in items:
                self.last_had_effect = False
                if (
                    isinstance(node.target, ast.Name)
                    and item.is_known
                    and node.target.id not in self.lessons.widths
                ):
                    self.bind(node.target.id, item)
                else:
                    self.store(node.target, item)
                if self._statements(node.body):
                    return True
        self._last_line = node.end_lineno or 0
        return False


def _names_in(node: ast.expr) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def _refuse_else(node: ast.For | ast.While) -> None:
    if node.orelse:
        raise Untranslatable("a loop has no else in C; set a flag before the break, and test it afterwards")


def _counted_span(start: Value, stop: Value, step: int, counter: Variable) -> Span:
    """Return the limits of a loop's counter, as far as they are known."""
    endless = math.copysign(math.inf, step)
    first = start.constant if start.is_known else -endless
    last = endless
    if stop.is_known and (start.is_known or abs(step) == 1):
        last = range(start.constant, stop.constant, step)[-1] if start.is_known else stop.constant - step
    return Span(min(first, last), max(first, last), counter)

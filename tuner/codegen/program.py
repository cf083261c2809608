"""A C program that is translated from Python functions. It holds only what its public functions reach."""

import ast
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tuner.codegen.assignments import Lessons, StartAgain
from tuner.codegen.blocks import BodyWriter, Line, comment, drop_unread, identifiers, names_read, wrapped
from tuner.codegen.calls import Function
from tuner.codegen.declarations import Declarations
from tuner.codegen.kinds import (
    CLOCK,
    DOUBLE,
    LITERAL,
    Array,
    Kind,
    Simple,
    Struct,
    in_precision,
    size_of,
    unreserved,
)
from tuner.codegen.names import PLUGIN_PREFIX
from tuner.codegen.source import NeedsConstant, Source, Untranslatable, python_function, source_of
from tuner.codegen.statements import Statements
from tuner.codegen.values import ANY_LIST, Value, Variable

# Functions of these modules keep their bare names. All others have their module's before it.
_GENERAL_MODULES = ("", "primitives", "maths", "rotations", "timers")


class Sections(NamedTuple):
    """The program's text, each list in an order in which C can read it."""

    public_types: list[str]
    prototypes: list[str]
    types: list[str]
    data: list[str]
    functions: list[str]


class Program:
    """Translates functions as they are called, once for each set of argument types."""

    def __init__(self, prefix: str, real: Simple) -> None:
        self.declarations = Declarations(prefix, real)
        self._precisions: dict[Source, Simple] = {}
        self._functions: dict[Any, Function | None] = {}  # None while it is being translated
        self._prototypes: dict[str, str] = {}
        self._reasons: dict[Source, str] = {}
        self._first_precisions: dict[Source, Simple] = {}
        self._frames: dict[str, tuple[list[Kind], set[str]]] = {}  # each function's variables and callees

    def compute_in(self, real: Simple, function: Any, reason: str = "") -> None:
        """Make a function, and all that it calls, compute in this precision whoever calls it."""
        source = _source(function)
        self._precisions[source] = real
        if real != self.declarations.real:
            self._reasons[source] = reason

    def function(self, function: Any, kinds: Sequence[Kind], is_public: bool = False) -> Function:
        """Translate a function for arguments of these kinds. A public one keeps its name and all its parameters."""
        arguments = [Value(kind) for kind in kinds]
        source = _source(function)
        try:
            return self._translate(source, arguments, self.declarations.real, is_public)
        except Untranslatable as reason:
            raise source.refusal(source.node.lineno, str(reason)) from None

    def _translate(
        self, source: Source, arguments: Sequence[Value], real: Simple, is_public: bool = False
    ) -> Function:
        real = self._precisions.get(source, real)
        nodes = source.parameters
        if len(nodes) != len(arguments):
            raise Untranslatable(f"{source.node.name} takes {len(nodes)} arguments; give it as many")
        kinds = [
            _parameter_kind(argument, node, real) for argument, node in zip(arguments, nodes, strict=True)
        ]
        # A list's length is no part of its parameter's type, but a plug-in's indices are held within it.
        shapes = [
            Array(kind.item, 0) if isinstance(kind, Array) and source.is_own else kind for kind in kinds
        ]
        statics = [_identity(argument.constant) if argument.is_static else None for argument in arguments]
        key = source, real, *shapes, *statics
        if key in self._functions:
            if (found := self._functions[key]) is None:
                raise Untranslatable("flight code must not call itself; write a loop")
            return found
        self._functions[key] = None
        try:
            self._functions[key] = found = self._build(key, source, arguments, kinds, real, is_public)
        except BaseException:
            del self._functions[key]
            raise
        return found

    def _body(
        self, source: Source, arguments: Sequence[Value], kinds: Sequence[Any], real: Simple
    ) -> tuple[Statements, list[Variable | None]]:
        lessons = Lessons()
        while True:
            body = Statements(self.declarations, source, real, self._translate, lessons)
            parameters: list[Variable | None] = []
            for node, argument, kind in zip(source.parameters, arguments, kinds, strict=True):
                if argument.is_static:
                    body.locals[node.arg] = argument
                    parameters.append(None)
                    continue
                if kind is None:
                    raise Untranslatable(
                        "a tuple that holds a record cannot be passed on; pass its items one by one"
                    )
                variable = body.new_variable(node.arg, kind, is_pointer=isinstance(kind, Struct | Array))
                value = Value(
                    kind, variable.name, is_address=isinstance(kind, Struct), is_place=True, variable=variable
                )
                if isinstance(kind, Array):
                    value = replace(value, access=ANY_LIST, reads=frozenset([ANY_LIST]))
                body.locals[node.arg] = value
                parameters.append(variable)
            try:
                body.run()
                return body, parameters
            except StartAgain:
                continue
            except NeedsConstant as reason:
                raise source.refusal(reason.line, str(reason)) from None

    def _build(
        self,
        key: Any,
        source: Source,
        arguments: Sequence[Value],
        kinds: Sequence[Any],
        real: Simple,
        is_public: bool,
    ) -> Function:
        body, given = self._body(source, arguments, kinds, real)
        drop_unread(body.block)
        read = names_read(body.block)
        parameters = [each if each and (is_public or each.name in read) else None for each in given]
        kept = [each for each in parameters if each]
        name = self._name(key, source, real)
        result = self.declarations.type_name(body.result) if body.result else "void"
        head = f"{result} {name}({', '.join(map(self._declare, kept)) or 'void'})"
        doc = "\n\n".join(filter(None, [ast.get_docstring(source.node), self._reasons.get(source)]))
        remarks = comment(doc) if doc else []
        writer = BodyWriter(body.block, kept, self._declare, self._zero)
        unused = [f"    (void){each.name};" for each in kept if each.name not in read]
        if is_public:
            self._prototypes[name] = "\n".join([*remarks, *wrapped(f"{head};", "")])
            opening = wrapped(head, "")
        else:
            opening = [*remarks, *wrapped(f"static {head}", "")]
        text = "\n".join([*opening, "{", *unused, *writer.lines, "}"])
        self.declarations.functions[name] = lambda: text
        variables = {
            *kept,
            *(line.sets for line in body.block.walk() if isinstance(line, Line) and line.sets),
        }
        self._frames[name] = (
            [each.kind for each in variables if not each.is_pointer],
            self._frames.keys() & read,
        )
        return Function(name, tuple(parameters), body.result, frozenset(body.reads), frozenset(body.writes))

    def _name(self, key: Any, source: Source, real: Simple) -> str:
        own = unreserved(source.node.name)
        if not source.is_own:
            return self.declarations.unique(key, PLUGIN_PREFIX + own)
        module = unreserved(source.module.removesuffix("_settings"))
        suffix = self.declarations.suffix(real == DOUBLE)
        if source.module in _GENERAL_MODULES:
            own += suffix if source.module else ""
            return self.declarations.unique(
                key, own, f"{module}_{own}" if source.module in ("maths",) else own
            )
        own = own if own.startswith(module) else f"{module}_{own}"
        is_other_precision = self._first_precisions.setdefault(source, real) != real
        return self.declarations.unique(key, own, own + suffix * is_other_precision)

    def _declare(self, variable: Variable) -> str:
        type_name = self.declarations.type_name(variable.kind)
        if not variable.is_pointer:
            return f"{type_name} {variable.name}"
        qualifier = "" if variable.root.is_written else "const "
        if isinstance(variable.kind, Array) and isinstance(variable.kind.item, Array):
            return qualifier + self.declarations.declarator(variable.kind.item, f"(*{variable.name})")
        return f"{qualifier}{type_name} *{variable.name}"

    def _zero(self, variable: Variable) -> str:
        return "NULL" if variable.is_pointer else self.declarations.zero_text(variable.kind)

    def stack_bytes(self, name: str) -> int:
        """Return the bytes of a function's variables, with those of its deepest chain of calls."""
        deepest: dict[str, int] = {}
        for own, (kinds, callees) in self._frames.items():  # A callee is finished before its caller.
            deepest[own] = sum(size_of(kind)[0] for kind in kinds) + max(
                map(deepest.__getitem__, callees), default=0
            )
        return deepest[name]

    def sections(self) -> Sections:
        """Return the text of all that the public functions need."""
        declared = self.declarations
        written: dict[str, str] = {}
        public = _reached(self._prototypes.values(), [declared.types], written)
        everything = _reached(self._prototypes, [declared.types, declared.data, declared.functions], written)

        def texts(among: Mapping[str, Any]) -> list[str]:
            return [written[name] for name in everything if name in among and name not in public]

        data = sorted(texts(declared.data), key=lambda text: not text.startswith("#define"))
        return Sections(
            [written[name] for name in public],
            list(self._prototypes.values()),
            texts(declared.types),
            data,
            texts(declared.functions),
        )


def _reached(
    texts: Iterable[str], tables: Sequence[Mapping[str, Callable[[], str]]], written: dict[str, str]
) -> list[str]:
    """Return the declarations that some texts name, each after those that it names itself."""
    order: list[str] = []
    seen: set[str] = set()

    def visit(text: str) -> None:
        for name in sorted(identifiers(text), key=text.index):
            writer = next((table[name] for table in tables if name in table), None)
            if writer and name not in seen:
                seen.add(name)
                visit(written.setdefault(name, writer()))
                order.append(name)

    for text in texts:
        visit(text)
    return order


def _identity(constant: Any) -> Any:
    """Return what tells a constant from every other. An array's `repr` leaves out digits and items."""
    if isinstance(constant, np.ndarray):
        return constant.dtype, constant.shape, constant.tobytes()
    if isinstance(constant, tuple):
        return type(constant), *map(_identity, constant)
    return repr(constant)


def _source(function: Any) -> Source:
    return function if isinstance(function, Source) else source_of(python_function(function))


def _parameter_kind(argument: Value, node: ast.arg, real: Simple) -> Any:
    """Return the kind in which a function takes an argument. A constant follows the parameter's annotation."""
    if argument.kind is None:
        return None
    is_time = node.annotation is not None and ast.unparse(node.annotation) == "float"
    return in_precision(CLOCK if is_time and argument.kind == LITERAL else argument.kind, real)

"""The types, constants and small helpers that translated functions refer to, each under a name of its own."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numba.core import types

from tuner.codegen.blocks import comment, wrapped
from tuner.codegen.kinds import (
    BITS,
    BOOL,
    CLOCK,
    DOUBLE,
    FLOAT,
    INT,
    REALS,
    Array,
    Group,
    Kind,
    Simple,
    Struct,
    has_double,
    is_vector,
    leaves_of,
    parts_of,
    snake_case,
    tuple_of,
    unreserved,
    vector_of,
)
from tuner.codegen.names import LIBRARY_FUNCTIONS, PLUGIN_PREFIX, member_names
from tuner.codegen.source import Source, Untranslatable, member_docs
from tuner.codegen.values import NAME_MARK, NUMBER_MARK, ConstantTable, NamedNumber
from tuner.kernel.signals import signals_of
from tuner.kernel.simd import Record
from tuner.kernel.simd.records import Layout, ManyType
from tuner.kernel.simd.types import LANES, MASK, VECTOR

# Names that the C library has, or that its headers may define.
_LIBRARY_NAMES = (
    "acos exp log floor sqrt sin cos tan pow round trunc fmin fmax index gamma y0 y1 j0 j1 drem finite main"
)
_GIVEN_TO_A_LAW = ("Sensed", "Craft", "gains")
LARGEST_INT = 2**31 - 1
_GROUP_DOCS = {
    "vector": "Three components.",
    "quaternion": "A rotation. As an attitude, it takes inertial vectors into body axes.",
    "matrix": "A 3 by 3 matrix, row by row.",
}


def number_text(number: float, is_double: bool) -> str:
    """Return a C literal. In float, one beyond that type's range is held at its edge."""
    if np.isnan(number):
        return "(double)NAN" if is_double else "NAN"
    if np.isinf(number):
        return f"{'-' * bool(number < 0)}HUGE_VAL{'' if is_double else 'F'}"
    if is_double:
        return repr(float(number))
    magnitude = min(max(abs(number), 1.2e-38), 3.4e38) if number else 0.0
    return f"{float(str(np.float32(np.copysign(magnitude, number))))!r}f"


class Declarations:
    """All that a program declares. `real` is its own precision; in float, what computes in double has the suffix _d.

    Each declaration is a function that writes its text, since a record's members are known only at the end.
    """

    def __init__(self, prefix: str, real: Simple) -> None:
        self.prefix = prefix
        self.real = real
        self.lengths: dict[
            str, int
        ] = {}  # of the lists that this program needs less of, by their member's name
        self.types: dict[str, Callable[[], str]] = {}
        self.data: dict[str, Callable[[], str]] = {}  # constants and tables
        self.functions: dict[str, Callable[[], str]] = {}
        self.public_constants: list[NamedNumber] = []
        self._names: dict[Any, str] = {}
        self._taken = {
            *_LIBRARY_NAMES.split(),
            *LIBRARY_FUNCTIONS,
            "NAN",
            "INFINITY",
            "NULL",
            "HUGE_VAL",
            "EOF",
        }
        self._structs: dict[Any, Struct] = {}
        self._literals: dict[str, float] = {}
        self._tables: dict[Any, ConstantTable] = {}

    def unique(self, key: Any, *wanted: str) -> str:
        """Return the name of a thing: the first of the wanted ones that is free, or else the last with a number."""
        if key not in self._names:
            numbered = (re.sub(r"(_t)?$", rf"_{count}\1", wanted[-1], count=1) for count in range(2, 1000))
            self._names[key] = next(
                name for name in itertools.chain(wanted, numbered) if name not in self._taken
            )
            self._taken.add(self._names[key])
        return self._names[key]

    def is_taken(self, name: str) -> bool:
        """Return True if something outside all functions has this name."""
        return name in self._taken

    def suffix(self, is_double: bool) -> str:
        """Return what marks a name as that of double precision."""
        return "_d" if is_double and self.real == FLOAT else ""

    # Types.

    def kind_for(self, kernel_kind: Any, real: Simple, name: str = "") -> Kind:
        """Return the C kind for one of the kernel's. `name` is that of the member which has it."""
        simple = {LANES: real, types.float64: CLOCK, types.int64: INT, MASK: BOOL}
        if kernel_kind in simple:
            return simple[kernel_kind]
        if kernel_kind == VECTOR:
            return vector_of(real)
        if isinstance(kernel_kind, ManyType):
            return Array(
                self.kind_for(kernel_kind.item, real), max(self.lengths.get(name, kernel_kind.count), 1)
            )
        if isinstance(kernel_kind, Layout):
            return self.struct_for(kernel_kind, real)
        return tuple_of(tuple(self.kind_for(member, real) for member in kernel_kind))

    def struct_for(self, layout: Layout, real: Simple, title: str = "", doc: str = "") -> Struct:
        """Return the struct for one of the kernel's records. One with a `title` keeps the lengths of its lists."""
        key = layout.key, real, title
        if key not in self._structs:
            members = {
                name: self.kind_for(kind, real, "" if title else name) for name, kind in layout.fields.items()
            }
            struct = Struct(
                title or snake_case(layout.name), members, doc, rows=layout.offsets, row_count=layout.rows
            )
            struct.is_given = layout.name in _GIVEN_TO_A_LAW
            if record := next((each for each in Record.__subclasses__() if each.layout is layout), None):
                struct.doc = doc or record.__doc__ or ""
                struct.docs = member_docs(record) | {
                    name: each.doc for name, each in signals_of(record).items()
                }
            self._structs[key] = struct
        return self._structs[key]

    def type_name(self, kind: Kind) -> str:
        """Return the C name of a type, and declare it."""
        if isinstance(kind, Simple):
            return kind.c_name
        if isinstance(kind, Array):
            return self.type_name(kind.item)
        if isinstance(kind, Struct) and kind.declared_as:
            return kind.declared_as
        stem = f"{self.prefix}_{unreserved(kind.title)}"
        if isinstance(kind, Group):
            name = self.unique(kind, f"{stem}{self.suffix(has_double(kind))}_t")
        else:
            name = self.unique(kind, f"{stem}_t")
        self.types[name] = lambda: self._typedef(kind, name)
        return name

    def declarator(self, kind: Kind, name: str) -> str:
        """Return the declaration of a member or a table."""
        while isinstance(kind, Array):
            name += f"[{kind.count}]"
            kind = kind.item
        return f"{self.type_name(kind)} {name}"

    def _typedef(self, kind: Group | Struct, name: str) -> str:
        if isinstance(kind, Struct):
            doc = kind.doc
            members = [
                (kind.c_name_of(own), member, kind.docs.get(own, "")) for own, member in kind.declared.items()
            ]
        else:
            doc = "" if kind.is_named else _GROUP_DOCS.get(kind.title, "")
            kinds = [Array(kind.members[0], len(kind.members))] if kind.is_indexed else kind.members
            members = [
                (member_names(kind.names)[own], member, "")
                for own, member in zip(kind.names, kinds, strict=True)
            ]
        lines = [*(comment(doc) if doc else []), "typedef struct {"]
        for own, member, remark in members or [("unused", BOOL, "C has no empty struct.")]:
            line = f"    {self.declarator(member, own)};"
            remarks = comment(remark, "    ") if remark else []
            fits = len(remarks) == 1 and len(line) + len(remarks[0]) < 113
            lines += [f"{line} {remarks[0].strip()}"] if fits else [*remarks, line]
        return "\n".join([*lines, f"}} {name};"])

    def zero_text(self, kind: Kind) -> str:
        """Return an initialiser that is all zero."""
        return self._initialiser(kind, np.zeros(1 + max(leaf.row for leaf in leaves_of(kind))), 0)

    # Constants.

    def constant(self, name: str, value: float, source: Source) -> str:
        """Return the C name of a global number. A fraction's is finished once its precision is known."""
        own = (unreserved(name) if source.is_own else PLUGIN_PREFIX + unreserved(name)).upper()
        found = self.unique(
            (own, repr(value)), own, f"{unreserved(source.module).upper()}_{own}" if source.is_own else own
        )
        if isinstance(value, int):
            self.data[found] = lambda: f"#define {found} {value if value >= 0 else f'({value})'}"
        else:
            self._literals[found] = value
        return found

    def finished(self, text: str, is_double: bool) -> str:
        """Return the text of a literal in one precision."""

        def of_name(found: re.Match[str]) -> str:
            if found[1] in ("HUGE_VAL", "NAN"):
                return number_text(np.nan if found[1] == "NAN" else np.inf, is_double)
            name = self.unique((found[1], is_double), found[1] + "_D") if self.suffix(is_double) else found[1]
            number = number_text(self._literals[found[1]], is_double)
            self.data[name] = lambda: f"#define {name} {f'({number})' if number[0] == '-' else number}"
            return name

        text = re.sub(rf"(\w+){NAME_MARK}", of_name, text)
        return re.sub(
            rf"(\d[\d.]*(?:e[-+]?\d+)?){NUMBER_MARK}",
            lambda found: number_text(float(found[1]), is_double),
            text,
        )

    def named(self, constant: NamedNumber) -> NamedNumber:
        """Declare a named whole number, and return it."""
        self._taken.add(constant.name)
        if constant.doc and constant not in self.public_constants:
            self.public_constants.append(constant)
        elif not constant.doc and not constant.is_declared:
            self.data[constant.name] = lambda: f"#define {constant.name} {constant.value}"
        return constant

    def numbers(self, name: str, numbers: Any, real: Simple, source: Source) -> ConstantTable:
        """Return a global tuple or array of numbers as a table."""
        array = np.asarray(numbers)
        if array.dtype.kind not in "fib" or not array.size or not array.ndim:
            raise Untranslatable(
                f"{name or 'this'} is no table of numbers; fill it with floats or signed integers"
            )
        if array.dtype.kind == "i" and max(int(array.max()), -int(array.min())) > LARGEST_INT:
            raise Untranslatable(f"{name or 'this'} holds a whole number beyond 32 bits; fill it with floats")
        key = name, array.dtype, array.shape, array.tobytes(), real
        if key not in self._tables:
            kind: Kind = {"f": real, "i": INT, "b": BOOL}[array.dtype.kind]
            for count in reversed(array.shape):
                kind = Array(kind, count, wraps=True)
            owner = f"{unreserved(source.module)}_" if source.is_own else PLUGIN_PREFIX
            title = f"{owner}{unreserved(name or 'numbers')}{self.suffix(real == DOUBLE)}"
            self._tables[key] = ConstantTable(title.upper(), kind, array.ravel().tolist())
        return self._tables[key]

    def table(self, table: ConstantTable) -> str:
        """Declare a table, and return its name."""
        name = self.unique(table, table.name)

        def text() -> str:
            head = f"static const {self.declarator(table.kind, name)} = "
            whole = self._initialiser(table.kind, table.rows, 0)
            lines = [head + whole + ";"]
            if len(lines[0]) > 110 and parts_of(table.kind):
                parts = [self._initialiser(part.kind, table.rows, part.row) for part in parts_of(table.kind)]
                if isinstance(table.kind, Struct):
                    rows = [
                        f"{own}, /* {part.path[1:]} */"
                        for own, part in zip(parts, parts_of(table.kind), strict=True)
                    ]
                else:
                    rows = [f"{own}," for own in ([", ".join(parts)] if "{" not in parts[0] else parts)]
                lines = [head + "{", *(line for row in rows for line in wrapped(row, "    ")), "};"]
            return "\n".join([*(comment(table.doc) if table.doc else []), *lines])

        self.data[name] = text
        return name

    def _initialiser(self, kind: Kind, rows: Sequence[float] | np.ndarray, row: int) -> str:
        if isinstance(kind, Simple):
            if kind in REALS:
                return number_text(rows[row], kind != FLOAT)
            return {BOOL: str(bool(rows[row])).lower(), BITS: f"{int(rows[row])}u"}.get(
                kind, str(int(rows[row]))
            )
        inner = (
            ", ".join(self._initialiser(part.kind, rows, row + part.row) for part in parts_of(kind))
            or "false"
        )
        return f"{{{{{inner}}}}}" if isinstance(kind, Group) and kind.is_indexed else f"{{{inner}}}"

    # Helpers that are written for each type.

    def _helper(
        self,
        key: Any,
        name: str,
        result: str,
        parameters: Mapping[str, str],
        body: Callable[[], Iterator[str]],
    ) -> str:
        name = self.unique(key, name)

        def text() -> str:
            head = f"static {result} {name}({', '.join(f'{kind}{own}' for own, kind in parameters.items())})"
            lines = [
                line
                for statement in body()
                for line in wrapped(statement.strip(), " " * (4 + len(statement) - len(statement.lstrip())))
            ]
            return "\n".join([*wrapped(head, ""), "{", *lines, "}"])

        self.functions[name] = text
        return name

    def constructor(self, group: Group) -> str:
        """Return the name of the function that builds a group from its members."""
        own = self.type_name(group)
        names = [re.sub(r"\[(\d+)\]", r"_\1", group.member(at)) for at in range(len(group.members))]
        # A parameter must not hide the result, or the function that makes a vector.
        hiding = ("whole", "vector", "scalar")
        names = [f"{name}_part" if name.startswith(hiding) else name for name in names]

        def body() -> Iterator[str]:
            yield f"{own} whole;"
            yield from (f"whole.{group.member(at)} = {name};" for at, name in enumerate(names))
            yield "return whole;"

        stem = own.removeprefix(f"{self.prefix}_").removesuffix("_t")
        parameters = {
            name: f"{self.type_name(member)} " for name, member in zip(names, group.members, strict=True)
        }
        return self._helper(
            ("make", group), stem if is_vector(group) else f"make_{stem}", own, parameters, body
        )

    def converter(self, given: Group, wanted: Group) -> str:
        """Return the name of the function that gives a group another precision."""
        own = self.type_name(wanted)

        def body() -> Iterator[str]:
            yield f"{own} whole;"
            for source, target in zip(leaves_of(given), leaves_of(wanted), strict=True):
                yield f"whole{target.path} = ({self.type_name(target.kind)})given{source.path};"
            yield "return whole;"

        name = f"to_{'double' if has_double(wanted) else 'single'}_{unreserved(wanted.title)}"
        return self._helper((given, wanted), name, own, {"given": f"{self.type_name(given)} "}, body)

    def finite_test(self, kind: Group | Struct) -> str:
        """Return the name of the function that says whether every number in a group or a record is finite."""
        is_record = isinstance(kind, Struct)

        def test(member: Kind, text: str) -> str:
            if isinstance(member, Simple):
                return f"(isfinite({text}) != 0)"
            assert not isinstance(member, Array)
            return f"{self.finite_test(member)}({'&' if isinstance(member, Struct) else ''}{text})"

        def body() -> Iterator[str]:
            yield "bool finite_so_far = true;"
            parts = [
                part for part in parts_of(kind) if any(leaf.kind in REALS for leaf in leaves_of(part.kind))
            ]
            if not parts:
                yield "(void)whole;"
            for part in parts:
                text = f"whole{'->' if is_record else '.'}{part.path[1:]}"
                member = part.kind
                depth = 0
                while isinstance(member, Array):
                    at = "ijk"[depth]
                    yield f"{'    ' * depth}for (int {at} = 0; {at} < {member.count}; {at}++) {{"
                    text += f"[{at}]"
                    member = member.item
                    depth += 1
                yield f"{'    ' * depth}finite_so_far = finite_so_far && {test(member, text)};"
                yield from (f"{'    ' * level}}}" for level in reversed(range(depth)))
            yield "return finite_so_far;"

        own = self.type_name(kind)
        name = f"is_finite_{own.removeprefix(f'{self.prefix}_').removesuffix('_t')}"
        return self._helper(
            ("finite", kind), name, "bool", {"whole": f"const {own} *" if is_record else f"{own} "}, body
        )

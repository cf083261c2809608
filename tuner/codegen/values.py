"""What an expression stands for while it is translated."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

from tuner.codegen.kinds import BITS, BOOL, INT, LITERAL, Array, Kind, Struct

# A literal's text holds these marks until its precision is known: one after a number, and one after a constant's name.
NUMBER_MARK = "\x01"
NAME_MARK = "\x02"
UNKNOWN: Any = object()

Access = tuple[Struct, str]  # a member of a record
# A list is passed without its record, so within the callee it may be any member.
ANY_LIST: Access = Struct("list"), ""


class Precedence(IntEnum):
    """How tightly C binds an expression."""

    CHOICE = 0
    ANY = 1
    ALL = 2
    COMPARISON = 3
    SUM = 4
    PRODUCT = 5
    UNARY = 6
    PRIMARY = 7


@dataclass(eq=False)
class Variable:
    """A parameter or a local variable."""

    name: str
    kind: Kind
    is_pointer: bool = False
    owner: "Variable | None" = None  # of a local pointer: the variable into which it points
    is_written: bool = False  # Something is stored through it.

    @property
    def root(self) -> "Variable":
        """The variable that holds the memory, or the parameter through which that came."""
        return self.owner.root if self.owner else self


class Span(NamedTuple):
    """The limits of a whole number. If it follows a loop's `counter`, it reaches each limit that is finite."""

    low: float = -math.inf
    high: float = math.inf
    counter: Variable | None = None


@dataclass(frozen=True)
class Value:
    """A C expression. It can also be a tuple that is not yet built, or a Python object such as a function."""

    kind: Any
    text: str = ""
    rank: Precedence = Precedence.PRIMARY
    constant: Any = UNKNOWN
    is_static: bool = False  # A function that gets it is specialised for its constant.
    items: tuple["Value", ...] | None = None
    is_address: bool = False  # of a record: the text is a pointer
    is_place: bool = False  # It can be read twice at no cost.
    variable: Variable | None = None  # in which it lies
    access: Access | None = None  # the innermost member of a record in which it lies
    reads: frozenset[Access] = field(default_factory=frozenset)
    span: Span = field(default_factory=Span)

    @property
    def is_known(self) -> bool:
        """Whether its value is known without running the code."""
        return self.constant is not UNKNOWN

    @property
    def is_referenced(self) -> bool:
        """Whether it is a record or a list, which is never copied."""
        return isinstance(self.kind, Struct | Array)

    def within(self, rank: Precedence) -> str:
        """Return its text as an operand that must bind at least this tightly."""
        return self.text if self.rank >= rank else f"({self.text})"

    @property
    def address(self) -> str:
        """The text that passes a record or a list to a function."""
        return self.text if self.is_address or isinstance(self.kind, Array) else f"&{self.text}"

    def part(self, path: str, kind: Kind, **changes: Any) -> "Value":
        """Return a member or an item, given as ".name" or "[index]"."""
        step = f"->{path[1:]}" if self.is_address and path.startswith(".") else path
        text = self.within(Precedence.PRIMARY) + step
        own = {
            "rank": Precedence.PRIMARY,
            "is_address": False,
            "constant": UNKNOWN,
            "is_static": False,
            **changes,
        }
        return replace(self, kind=kind, text=text, span=Span(), **own)


@dataclass(frozen=True)
class NamedNumber:
    """A whole number that C knows by a name. With a `doc` it is public, and the header defines it."""

    name: str
    value: int
    doc: str = ""
    is_bit: bool = False
    is_declared: bool = False  # by another header


@dataclass(frozen=True, eq=False)
class ConstantTable:
    """Constant data of the program. `rows` are its numbers as the kernel would keep them."""

    name: str
    kind: Kind
    rows: Sequence[float]
    doc: str = ""


def may_overlap(reads: frozenset[Access], writes: frozenset[Access]) -> bool:
    """Return True if setting some members can change what was read from others."""
    return bool(reads & writes or (reads and writes and ANY_LIST in reads | writes))


def combined(
    kind: Any, text: str, rank: Precedence, operands: Iterable[Value], constant: Any = UNKNOWN
) -> Value:
    """Return the result of an operation on some values."""
    return Value(kind, text, rank, constant, reads=frozenset().union(*(each.reads for each in operands)))


def literal(number: Any) -> Value:
    """Return a plain Python number as a value."""
    if isinstance(number, bool):
        return Value(BOOL, str(number).lower(), constant=number, is_place=True)
    rank = Precedence.UNARY if repr(number).startswith("-") else Precedence.PRIMARY
    if isinstance(number, int):
        return Value(INT, str(number), rank, number, is_place=True)
    text = f"{number!r}{NUMBER_MARK}"
    if not math.isfinite(number):
        text = f"NAN{NAME_MARK}" if math.isnan(number) else f"{'-' if number < 0 else ''}HUGE_VAL{NAME_MARK}"
    return Value(LITERAL, text, rank, number, is_place=True)


def named(constant: NamedNumber) -> Value:
    """Return a named whole number as a value."""
    return Value(BITS if constant.is_bit else INT, constant.name, constant=constant.value, is_place=True)

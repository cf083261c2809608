"""The C types that kernel values become."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from tuner.codegen.names import member_names
from tuner.codegen.names import unreserved as unreserved


@dataclass(frozen=True)
class Simple:
    """A number or a truth value."""

    title: str
    c_name: str
    size: int  # in bytes, on a 32-bit processor


INT = Simple("int", "int", 4)
BITS = Simple("bits", "uint32_t", 4)
BOOL = Simple("bool", "bool", 1)
FLOAT = Simple("number", "float", 4)
DOUBLE = Simple("number", "double", 8)
CLOCK = Simple("time", "double", 8)  # the kernel's plain `float`, which is double in any precision
LITERAL = Simple("literal", "", 0)  # a constant, which takes the precision of what it meets
REALS = (FLOAT, DOUBLE, CLOCK, LITERAL)


@dataclass(frozen=True)
class Group:
    """A tuple, which C passes by value. Members of one kind without names form an array called `names[0]`."""

    title: str
    members: tuple["Kind", ...]
    names: tuple[str, ...]
    is_named: bool = False  # It is a NamedTuple.

    @property
    def is_indexed(self) -> bool:
        """Whether its members are the items of one array."""
        return len(self.names) < len(self.members)

    def member(self, at: int) -> str:
        """Return how C names a member."""
        return f"{self.names[0]}[{at}]" if self.is_indexed else member_names(self.names)[self.names[at]]


@dataclass(frozen=True)
class Array:
    """Items of one kind, which C passes by their address."""

    item: "Kind"
    count: int
    wraps: bool = False  # A negative index counts from the end, as in a tuple or a NumPy array.


@dataclass(eq=False)
class Struct:
    """A record, which C passes by its address. Only the members that some code has used are declared."""

    title: str
    members: dict[str, "Kind"] = field(default_factory=dict)
    doc: str = ""
    docs: dict[str, str] = field(default_factory=dict)  # of its members
    rows: Mapping[str, int] = field(default_factory=dict)  # where the kernel keeps each member
    row_count: int = 0
    used: set[str] = field(default_factory=set)
    declared_as: str = ""  # its C name, if another header declares it
    is_given: bool = False  # A law may only read it.
    c_names: dict[str, str] = field(default_factory=dict)  # of members that C calls otherwise

    def add(self, name: str, kind: "Kind", doc: str = "") -> str:
        """Give it a member, unless it has one of this name, and return the name."""
        self.members.setdefault(name, kind)
        self.docs.setdefault(name, doc)
        return name

    @property
    def declared(self) -> dict[str, "Kind"]:
        """The members that C has, in their order."""
        return {name: kind for name, kind in self.members.items() if name in self.used or self.declared_as}

    def c_name_of(self, member: str) -> str:
        """Return how C names a member."""
        if member in self.c_names or self.declared_as:
            return self.c_names.get(member) or unreserved(member)
        return member_names(tuple(self.members)).get(member) or unreserved(member)


Kind = Simple | Group | Array | Struct
_POSITIONS = ("first", "second", "third", "fourth", "fifth", "sixth")


def snake_case(name: str) -> str:
    """Return a class's name as C would write it."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def vector_of(real: Simple) -> Group:
    """Return the vector of three such numbers."""
    return Group("vector", (real,) * 3, ("x", "y", "z"))


def is_vector(kind: Kind) -> bool:
    """Return True for a vector in any precision."""
    return isinstance(kind, Group) and kind.title == "vector" and not kind.is_named


def tuple_of(members: tuple[Kind, ...]) -> Group:
    """Return the group for a plain tuple. A quaternion and a matrix are known by their shape."""
    if len(members) == 2 and is_vector(members[0]) and members[1] in (FLOAT, DOUBLE):
        return Group("quaternion", members, ("vector", "scalar"))
    if len(members) == 3 and len(set(members)) == 1 and is_vector(members[0]):
        return Group("matrix", members, ("row",))
    titles = [getattr(member, "title", "rows") for member in members]
    if len(members) > 1 and len(set(members)) == 1:
        return Group(f"{titles[0]}s_{len(members)}", members, ("item",))
    names = _POSITIONS if len(members) <= len(_POSITIONS) else [f"item_{at}" for at in range(len(members))]
    return Group("_".join([*titles, "tuple"]), members, tuple(names[: len(members)]))


def _with_members(group: Group, members: tuple[Kind, ...]) -> Group:
    return replace(group, members=members) if group.is_named or is_vector(group) else tuple_of(members)


def wider(first: Kind | None, second: Kind | None) -> Kind | None:
    """Return the kind that holds the values of both, or None if there is none."""
    if first == second:
        return first
    if isinstance(first, Simple) and isinstance(second, Simple):
        return max(first, second, key=(BOOL, INT, BITS, LITERAL, FLOAT, DOUBLE, CLOCK).index)
    if not (isinstance(first, Group) and isinstance(second, Group)):
        return None
    if len(first.members) != len(second.members) or is_vector(first) != is_vector(second):
        return None
    if (first.is_named or second.is_named) and first.names != second.names:
        return None
    members = tuple(filter(None, map(wider, first.members, second.members)))
    return _with_members(first, members) if len(members) == len(first.members) else None


def in_precision(kind: Kind, real: Simple) -> Kind:
    """Return the kind that a value has in a function which computes in this precision."""
    if isinstance(kind, Group):
        members = tuple(in_precision(member, real) for member in kind.members)
        return _with_members(kind, members)
    if kind in REALS and (kind != CLOCK or real == DOUBLE):
        return real
    return kind


def has_double(kind: Kind) -> bool:
    """Return True if a value holds numbers in double precision, times aside."""
    return any(map(has_double, kind.members)) if isinstance(kind, Group) else kind == DOUBLE


def row_count(kind: Kind) -> int:
    """Return how many rows the kernel keeps for a value of this kind. A shortened array counts as it is."""
    if isinstance(kind, Group):
        return sum(map(row_count, kind.members))
    if isinstance(kind, Array):
        return kind.count * row_count(kind.item)
    return kind.row_count if isinstance(kind, Struct) else 1


class Part(NamedTuple):
    """A member or an item of something."""

    path: str  # in C, such as ".x" or "[2]"
    kind: Kind
    row: int  # in the kernel, from the start of the whole


def parts_of(kind: Kind) -> list[Part]:
    """Return the declared members or the items of a kind. A simple kind has none."""
    if isinstance(kind, Group):
        return [
            Part(f".{kind.member(at)}", member, sum(map(row_count, kind.members[:at])))
            for at, member in enumerate(kind.members)
        ]
    if isinstance(kind, Array):
        return [Part(f"[{at}]", kind.item, at * row_count(kind.item)) for at in range(kind.count)]
    if isinstance(kind, Struct):
        return [
            Part(f".{kind.c_name_of(name)}", member, kind.rows.get(name, 0))
            for name, member in kind.declared.items()
        ]
    return []


def leaves_of(kind: Kind, path: str = "", row: int = 0) -> Iterator[Part]:
    """Yield every number within a kind, in the order of C's memory."""
    if isinstance(kind, Simple):
        yield Part(path, kind, row)
    for part in parts_of(kind):
        yield from leaves_of(part.kind, path + part.path, row + part.row)


def size_of(kind: Kind) -> tuple[int, int]:
    """Return the size and the alignment in bytes, on a 32-bit ARM."""
    if isinstance(kind, Simple):
        return kind.size, kind.size
    size = 0
    alignment = 1
    for part in parts_of(kind):
        own_size, own_alignment = size_of(part.kind)
        size += -size % own_alignment + own_size
        alignment = max(alignment, own_alignment)
    return max(size + -size % alignment, 1), alignment

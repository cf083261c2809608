"""Records: named fields at constant offsets in a float64 array of shape (rows, WIDTH).

A record is declared as a class with annotated fields. Compiled code reads `state.rate`, and Python
fills and reads the same rows through the class's `layout`. A `float` or `int` field is one value for
all lanes; it takes a row, of which the first column counts.
"""

import operator
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, TypeAlias, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, lower_setattr_generic

from tuner.kernel.simd.types import (
    DOUBLES,
    LANES,
    MASK,
    VECTOR,
    WIDTH,
    define,
    join,
    kernel_only,
    represent,
    split,
)

Lanes: TypeAlias = Annotated[Any, LANES]
Mask: TypeAlias = Annotated[Any, MASK]
Vector: TypeAlias = Annotated[Any, VECTOR]
Matrix: TypeAlias = Annotated[Any, types.UniTuple(VECTOR, 3)]  # its three rows
Quaternion: TypeAlias = Annotated[Any, types.Tuple((VECTOR, LANES))]  # vector part, scalar part
Rows: TypeAlias = Any  # a field made by `many`


class Pointer(types.Type):
    rows: int


class ManyType(Pointer):
    """Items of one kind, one after another."""

    def __init__(self, item: Any, count: int) -> None:
        super().__init__(f"many({item}, {count})")
        self.item, self.rows = item, count * rows_of(item)


class Layout(Pointer):
    """Where each field of a record lies."""

    def __init__(self, title: str, fields: Mapping[str, Any]) -> None:
        self.fields = {name: kind_of(annotation) for name, annotation in fields.items()}
        self.offsets, self.rows = {}, 0
        for name, kind in self.fields.items():
            self.offsets[name] = self.rows
            self.rows += rows_of(kind)
        super().__init__(title)

    @property
    def key(self) -> Any:
        return self.name, tuple(self.fields.items())

    def locate(self, path: str) -> tuple[slice, Any]:
        """The rows and the kind of a field, given by a path such as `coils.2.axis`."""
        start, kind = 0, self
        for part in path.split("."):
            if isinstance(kind, ManyType):
                start, kind = start + int(part) * rows_of(kind.item), kind.item
            else:
                start, kind = start + kind.offsets[part], kind.fields[part]
        return slice(start, start + rows_of(kind)), kind

    def fill(self, table: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Write fields into a (rows, columns) table. Arrays have the columns (or one) on their first axis."""
        for path, value in values.items():
            rows, kind = self.locate(path)
            if kind == types.int64:
                table[rows].view(np.int64)[:] = value
            elif np.ndim(value) == 0:
                table[rows] = value
            else:
                flat = np.reshape(value, (len(value), -1)).T
                table[rows][: len(flat)] = flat
        return table

    def pack(self, values: Mapping[str, Any], columns: int = WIDTH) -> np.ndarray:
        return self.fill(allocate(self.rows, columns), values)

    def read(self, table: np.ndarray, path: str) -> np.ndarray:
        """A field of a (..., rows, columns) table, as (..., columns) or (..., columns, components)."""
        rows, kind = self.locate(path)
        values = np.swapaxes(table[..., rows, :], -1, -2)
        if kind == types.int64:
            values = values.view(np.int64)
        return values[..., 0] if rows_of(kind) == 1 and not isinstance(kind, Pointer) else values


represent(ManyType, DOUBLES.as_pointer())
represent(Layout, DOUBLES.as_pointer())


class Record:
    layout: ClassVar[Layout]

    def __init_subclass__(cls) -> None:
        cls.layout = Layout(cls.__name__, cls.__annotations__)


def kind_of(annotation: Any) -> Any:
    """The numba type that an annotation stands for."""
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if isinstance(annotation, types.Type):
        return annotation
    return {float: types.float64, int: types.int64}.get(annotation) or annotation.layout


def many(item: Any, count: int = 0) -> ManyType:
    return ManyType(kind_of(item), count)


def rows_of(kind: Any) -> int:
    if isinstance(kind, Pointer):
        return kind.rows
    if isinstance(kind, types.BaseTuple):
        return sum(map(rows_of, kind))
    return 3 if kind == VECTOR else 1


def allocate(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape))
    spare = np.zeros(size + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + size].reshape(shape)


def _step(builder: Any, pointer: Any, rows: Any) -> Any:
    return builder.gep(pointer, [ir.IntType(64)(rows) if isinstance(rows, int) else rows], inbounds=True)


def _members(builder: Any, kind: Any, pointer: Any) -> list[tuple[Any, Any]]:
    kinds = [LANES] * 3 if kind == VECTOR else list(kind)
    return [
        (member, _step(builder, pointer, sum(map(rows_of, kinds[:at])))) for at, member in enumerate(kinds)
    ]


def _load(context: Any, builder: Any, kind: Any, pointer: Any) -> Any:
    if isinstance(kind, Pointer):
        return pointer
    if rows_of(kind) == 1:
        return builder.load(builder.bitcast(pointer, context.get_value_type(kind).as_pointer()), align=8)
    parts = [_load(context, builder, *member) for member in _members(builder, kind, pointer)]
    return join(builder, parts) if kind == VECTOR else context.make_tuple(builder, kind, parts)


def _store(context: Any, builder: Any, kind: Any, pointer: Any, value: Any) -> None:
    if isinstance(kind, Pointer):
        cgutils.raw_memmove(builder, pointer, value, ir.IntType(64)(kind.rows), 8 * WIDTH)
    elif rows_of(kind) == 1:
        builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=8)
    else:
        parts = split(builder, value) if kind == VECTOR else cgutils.unpack_tuple(builder, value)
        for member, part in zip(_members(builder, kind, pointer), parts, strict=True):
            _store(context, builder, *member, part)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Layout

    def generic_resolve(self, layout: Layout, name: str) -> Any:
        return layout.fields.get(name)


@lower_getattr_generic(Layout)
def _get_field(context: Any, builder: Any, layout: Layout, pointer: Any, name: str) -> Any:
    return _load(context, builder, layout.fields[name], _step(builder, pointer, layout.offsets[name]))


@lower_setattr_generic(Layout)
def _set_field(context: Any, builder: Any, call: Any, values: Any, name: str) -> None:
    layout, given = call.args
    kind = layout.fields[name]
    value = context.cast(builder, values[1], given, kind)
    _store(context, builder, kind, _step(builder, values[0], layout.offsets[name]), value)


def _item(context: Any, builder: Any, call: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], call.args[1], types.int64)
    return _step(builder, values[0], builder.mul(index, index.type(rows_of(call.args[0].item))))


def _get_item(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return _load(context, builder, call.args[0].item, _item(context, builder, call, values))


def _set_item(context: Any, builder: Any, call: Any, values: Any) -> Any:
    kind = call.args[0].item
    value = context.cast(builder, values[2], call.args[2], kind)
    _store(context, builder, kind, _item(context, builder, call, values), value)
    return context.get_dummy_value()


def _indexed(*kinds: Any) -> bool:
    return isinstance(kinds[0], ManyType) and isinstance(kinds[1], types.Integer)


define(
    operator.getitem, lambda *k: k[0].item if _indexed(*k) else None, _get_item, [(ManyType, types.Integer)]
)
define(
    operator.setitem,
    lambda *k: types.none if _indexed(*k) else None,
    _set_item,
    [(ManyType, types.Integer, types.Any)],
)


def _call(context: Any, builder: Any, call: Any, values: Any) -> Any:
    address, *arguments = values
    prototype = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(address, prototype.as_pointer()), arguments)
    return context.get_dummy_value()


def _count(context: Any, builder: Any, call: Any, values: Any) -> Any:
    pointer, row, weight = values
    whole = builder.fptosi(row, ir.VectorType(ir.IntType(32), WIDTH))
    cells = builder.bitcast(pointer, ir.DoubleType().as_pointer())
    for lane in map(ir.IntType(32), range(WIDTH)):
        cell = builder.gep(
            cells, [builder.add(builder.mul(builder.extract_element(whole, lane), lane.type(WIDTH)), lane)]
        )
        builder.store(builder.fadd(builder.load(cell), weight), cell)
    return context.get_dummy_value()


shifted = kernel_only(
    "shifted", "shifted(record, rows): a record of the same kind, that many rows further on."
)
define(shifted, lambda record, rows: record, lambda context, builder, call, values: _step(builder, *values))
call = kernel_only("call", "call(address, *arguments): run the C function at an address.")
define(call, lambda *kinds: types.none, _call)
count_into = kernel_only(
    "count_into", "count_into(record, row, weight): add to one row per lane, past a record."
)
define(count_into, lambda *kinds: types.none, _count)


def record_at(record: type[Record]) -> Any:
    """A compiled function that sees an address as a record of this class."""
    function = kernel_only("record_at", f"The {record.__name__} at an address.")
    define(
        function,
        lambda address: record.layout,
        lambda context, builder, call, values: builder.inttoptr(values[0], DOUBLES.as_pointer()),
    )
    return function

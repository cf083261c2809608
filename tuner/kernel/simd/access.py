"""How compiled code reads and writes records, and calls through an address."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, lower_setattr_generic

from tuner.kernel.simd.records import Layout, ManyType, Pointer, Record, narrowed, rows_of
from tuner.kernel.simd.types import (
    DOUBLES,
    LANES,
    LANES32,
    WIDTH,
    VectorType,
    define,
    join,
    kernel_only,
    split,
)


def _step(builder: Any, pointer: Any, rows: Any) -> Any:
    return builder.gep(pointer, [ir.IntType(64)(rows) if isinstance(rows, int) else rows], inbounds=True)


def _members(builder: Any, kind: Any, pointer: Any) -> list[tuple[Any, Any]]:
    kinds = [LANES32 if kind.single else LANES] * 3 if isinstance(kind, VectorType) else list(kind)
    return [
        (member, _step(builder, pointer, sum(map(rows_of, kinds[:at])))) for at, member in enumerate(kinds)
    ]


def _load(context: Any, builder: Any, kind: Any, pointer: Any) -> Any:
    if isinstance(kind, Pointer):
        return pointer
    if rows_of(kind) == 1:
        return builder.load(builder.bitcast(pointer, context.get_value_type(kind).as_pointer()), align=4)
    parts = [_load(context, builder, *member) for member in _members(builder, kind, pointer)]
    return join(builder, parts) if isinstance(kind, VectorType) else context.make_tuple(builder, kind, parts)


def _store(context: Any, builder: Any, kind: Any, pointer: Any, value: Any) -> None:
    if isinstance(kind, Pointer):
        cgutils.raw_memmove(
            builder, pointer, value, ir.IntType(64)(kind.rows), (4 if kind.single else 8) * WIDTH
        )
    elif rows_of(kind) == 1:
        builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=4)
    else:
        parts = (
            split(builder, value) if isinstance(kind, VectorType) else cgutils.unpack_tuple(builder, value)
        )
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


def _enter(context: Any, builder: Any, call: Any, values: Any) -> Any:
    # Numba's own convention begins with the places for a result and for an exception.
    spare = cgutils.alloca_once(builder, cgutils.voidptr_t)
    return _call(context, builder, call, [values[0], spare, spare, *values[1:]])


def _copy_narrowed(context: Any, builder: Any, call: Any, values: Any) -> Any:
    def copy(kind: Any, row: int) -> None:
        if isinstance(kind, Layout):
            for name, field in kind.fields.items():
                copy(field, row + kind.offsets[name])
        elif isinstance(kind, ManyType):
            for index in range(kind.count):
                copy(kind.item, row + index * rows_of(kind.item))
        else:
            value = context.cast(
                builder, _load(context, builder, kind, _step(builder, values[0], row)), kind, narrowed(kind)
            )
            _store(context, builder, narrowed(kind), _step(builder, values[1], row), value)

    copy(call.args[0], 0)
    return context.get_dummy_value()


def _count(context: Any, builder: Any, call: Any, values: Any) -> Any:
    pointer, row, weight = values
    whole = builder.fptosi(row, ir.VectorType(ir.IntType(32), WIDTH))
    cell_kind = types.float32 if call.args[0].single else types.float64  # the record's, whatever the row's
    cells = builder.bitcast(pointer, context.get_value_type(cell_kind).as_pointer())
    weight = context.cast(builder, weight, call.args[2], cell_kind)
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
enter = kernel_only(
    "enter", "enter(body_address, *arguments): run a compiled function, without its wrapper for C."
)
define(enter, lambda *kinds: types.none, _enter)
anew = kernel_only(
    "anew", "anew(record): the same one, but read again, which costs less than keeping a value."
)
define(
    anew,
    lambda record: record,
    lambda context, builder, call, values: builder.asm(
        ir.FunctionType(values[0].type, [values[0].type]), "", "=r,0", values, True
    ),
)
copy_narrowed = kernel_only("copy_narrowed", "copy_narrowed(record, its twin in single precision).")
define(
    copy_narrowed, lambda source, target: types.none if target == narrowed(source) else None, _copy_narrowed
)
count_into = kernel_only(
    "count_into", "count_into(record, row, weight): add to one row per lane, past a record."
)
define(count_into, lambda *kinds: types.none, _count)


def _move(context: Any, builder: Any, call: Any, values: Any) -> Any:
    source, target, rows = values
    cgutils.raw_memmove(builder, target, source, rows, (4 if call.args[0].single else 8) * WIDTH)
    return context.get_dummy_value()


copy_rows = kernel_only("copy_rows", "copy_rows(source, target, rows): from one record on to another.")
define(copy_rows, lambda *kinds: types.none, _move)


@functools.cache
def view_as(kind: Any) -> Callable[..., Any]:
    """Return a compiled function of a record and a count, which sees what lies that many rows on as this kind."""
    function = kernel_only("view_as", f"view(record, rows): the {kind} there, in the record's precision.")
    function.__dict__["viewed"] = kind  # for the translation into C
    define(
        function,
        lambda record, rows: narrowed(kind) if record.single else kind,
        lambda context, builder, call, values: _step(builder, *values),
    )
    return function


def record_at(record: type[Record]) -> Any:
    """Return a compiled function that sees an address as a record of this class."""
    function = kernel_only("record_at", f"The {record.__name__} at an address.")
    define(
        function,
        lambda address: record.layout,
        lambda context, builder, call, values: builder.inttoptr(values[0], DOUBLES.as_pointer()),
    )
    return function


def scratch(record: type[Record]) -> Any:
    """Return a compiled function that gives a record on the stack. Fused code keeps it in registers."""
    function = kernel_only("scratch", f"A {record.__name__} whose fields are yet to be set.")
    define(
        function,
        lambda: record.layout,
        lambda context, builder, call, values: cgutils.alloca_once(builder, DOUBLES, record.layout.rows),
    )
    return function


cells_of = kernel_only("cells_of", "A record's memory as plain numbers, to be indexed.")
define(
    cells_of,
    lambda record: None if record.single else types.CPointer(types.float64),
    lambda context, builder, call, values: builder.bitcast(values[0], ir.DoubleType().as_pointer()),
)
in_single = kernel_only(
    "in_single", "Whether a record is in single precision. The compiler knows the answer."
)
define(
    in_single,
    lambda record: types.boolean,
    lambda context, builder, call, values: context.get_constant(types.boolean, call.args[0].single),
)
address_of = kernel_only("address_of", "Where a record lies, for `record_at`.")
define(
    address_of,
    lambda record: types.int64,
    lambda context, builder, call, values: builder.ptrtoint(values[0], context.get_value_type(types.int64)),
)

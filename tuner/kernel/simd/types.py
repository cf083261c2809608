"""The lane types as numba and LLVM see them."""

import os
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, lower_cast, models, register_model

# Eight doubles fill two AVX2 registers, which hides the latency of the integrator's dependent chains.
# Results do not depend on the width; the benchmarks set 1 to time the scalar form.
WIDTH = int(os.environ.get("TUNER_LANES", "8"))

DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
TRIPLE = ir.ArrayType(DOUBLES, 3)
NUMBERS = (types.Float, types.Integer, types.Boolean)


class LanesType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, NUMBERS) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        from numba.core.typeconv import Conversion

        return Conversion.safe if isinstance(other, NUMBERS) else None


class MaskType(types.Type):
    pass


class VectorType(types.Type):
    pass


LANES, MASK, VECTOR = LanesType("Lanes"), MaskType("Mask"), VectorType("Vector")


def represent(numba_type: type, llvm_type: Any) -> None:
    @register_model(numba_type)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, front_type: Any) -> None:
            super().__init__(manager, front_type, llvm_type)


represent(LanesType, DOUBLES)
represent(MaskType, FLAGS)
represent(VectorType, TRIPLE)


def splat(builder: Any, value: Any) -> Any:
    kind, index = ir.VectorType(value.type, WIDTH), ir.IntType(32)
    first = builder.insert_element(kind(ir.Undefined), value, index(0))
    return builder.shuffle_vector(first, kind(ir.Undefined), ir.VectorType(index, WIDTH)([0] * WIDTH))


def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return splat(builder, context.cast(builder, value, source, types.float64))


for _number in NUMBERS:
    lower_cast(_number, LanesType)(_broadcast)


def join(builder: Any, parts: Sequence[Any]) -> Any:
    triple = cgutils.pack_array(builder, parts)
    triple.parts = list(parts)  # keeps products visible, so that a later sum can fuse with them
    return triple


def split(builder: Any, triple: Any) -> list[Any]:
    return getattr(triple, "parts", None) or [builder.extract_value(triple, axis) for axis in range(3)]


def llvm_call(builder: Any, name: str, *values: Any) -> Any:
    prototype = ir.FunctionType(DOUBLES, [DOUBLES] * len(values))
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, values)


def define(
    key: Any,
    result: Callable[..., Any],
    emit: Callable[..., Any],
    patterns: Sequence[tuple[Any, ...]] = ((types.VarArg(types.Any),),),
) -> None:
    """Teach numba the function `key`: `result` types a call (None refuses it), `emit` writes its code."""

    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            returned = None if keywords else result(*arguments)
            return None if returned is None else signature(returned, *arguments)

    Template.key = staticmethod(key) if isinstance(key, FunctionType) else key
    infer_global(key, types.Function(Template))
    for pattern in patterns:
        lower_builtin(key, *pattern)(emit)


def kernel_only(name: str, doc: str) -> Callable[..., Any]:
    """A function that exists in compiled code alone."""

    def function(*arguments: Any) -> Any:
        raise TypeError(f"{name}() works inside a compiled step function only; use NumPy here")

    function.__name__ = function.__qualname__ = name
    function.__doc__ = doc
    return function

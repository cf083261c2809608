"""Arithmetic on lane values.

Sums fuse with products here, explicitly, and LLVM gets no licence to reorder anything. The rounding is
therefore the same at every width, and on every processor with FMA. Those without it round each product, all alike.
"""

import itertools
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic

from tuner.kernel.simd.processor import has_fma
from tuner.kernel.simd.types import (
    LANES,
    LANES32,
    MASK,
    NUMBERS,
    VECTOR,
    VECTOR32,
    WIDTH,
    LanesType,
    MaskType,
    VectorType,
    define,
    join,
    kernel_only,
    llvm_call,
    split,
)
from tuner.kernel.simd.values import Binary, Lanes, Mask, Scalar, Select, Unary, Vector

_CYCLE = ((1, 2), (2, 0), (0, 1))


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    product = builder.fmul(a, b)
    if has_fma():
        product.factors = (a, b)  # for a sum to fuse with
    return product


def _add(builder: Any, a: Any, b: Any) -> Any:
    if hasattr(b, "factors"):
        return llvm_call(builder, "fma", *b.factors, a)
    if hasattr(a, "factors"):
        return llvm_call(builder, "fma", *a.factors, b)
    return builder.fadd(a, b)


def _subtract(builder: Any, a: Any, b: Any) -> Any:
    if hasattr(b, "factors"):
        return llvm_call(builder, "fma", builder.fneg(b.factors[0]), b.factors[1], a)
    if hasattr(a, "factors"):
        return llvm_call(builder, "fma", *a.factors, builder.fneg(b))
    return builder.fsub(a, b)


def _select(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    # The fence keeps LLVM from making a masked store of it, which is over ten times slower on AMD's AVX2.
    return llvm_call(builder, "arithmetic.fence", builder.select(mask, a, b))


def _choose(comparison: str, builder: Any, a: Any, b: Any) -> Any:
    # A NaN in `a` comes through, so that a limit never hides a fault.
    return _select(builder, builder.fcmp_ordered(comparison, b, a), b, a)


def _is_number(kind: Any) -> bool:
    return isinstance(kind, (LanesType, *NUMBERS))


def _in_precision_of(kinds: Any, kind: Any) -> Any:
    single = any(getattr(other, "single", False) for other in kinds)
    return {LANES: LANES32, VECTOR: VECTOR32}.get(kind, kind) if single else kind


def _shape(kind: Any) -> Any:
    return LANES if _is_number(kind) else VECTOR if isinstance(kind, VectorType) else kind


def _widest(*kinds: Any) -> Any:
    shapes = set(map(_shape, kinds))
    return (
        _in_precision_of(kinds, VECTOR if VECTOR in shapes else LANES) if shapes <= {LANES, VECTOR} else None
    )


def operands(context: Any, builder: Any, call: Any, values: Any, double: bool = False) -> list[Any]:
    """Return a call's arguments in one precision, with plain numbers spread over the lanes and vectors as lists."""
    found = []
    for kind, value in zip(call.args, values, strict=True):
        value = context.cast(
            builder, value, kind, _in_precision_of(() if double else call.args, _shape(kind))
        )
        found.append(split(builder, value) if isinstance(kind, VectorType) else value)
    return found


def _by_component(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        given = operands(context, builder, call, values)
        if not isinstance(call.return_type, VectorType):
            return emit(builder, *given)
        triples = [value if isinstance(value, list) else [value] * 3 for value in given]
        return join(builder, [emit(builder, *parts) for parts in zip(*triples, strict=True)])

    return lower


def _overload(keys: tuple[Any, ...], arity: int, emit: Callable[..., Any], result: Any = _widest) -> None:
    """Extend Python operators to the calls that involve a lane value."""
    ours = (LanesType, VectorType, MaskType)
    patterns = [p for p in itertools.product((*ours, *NUMBERS), repeat=arity) if set(p) & set(ours)]

    def typed(*kinds: Any) -> Any:
        return result(*kinds) if len(kinds) == arity and any(isinstance(k, ours) for k in kinds) else None

    for key in keys:
        define(key, typed, _by_component(emit), patterns)


def _compared(*kinds: Any) -> Any:
    return MASK if all(map(_is_number, kinds)) else None


def _logical(*kinds: Any) -> Any:
    return MASK if set(kinds) == {MASK} else None


def _compare(symbol: str, builder: Any, a: Any, b: Any) -> Any:
    return (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, a, b)


_overload((operator.add, operator.iadd), 2, _add)
_overload((operator.sub, operator.isub), 2, _subtract)
_overload((operator.mul, operator.imul), 2, _multiply)
_overload((operator.truediv, operator.itruediv), 2, lambda builder, a, b: builder.fdiv(a, b))
_overload((operator.pow,), 2, lambda builder, a, b: llvm_call(builder, "pow", a, b))
_overload((operator.neg,), 1, lambda builder, a: builder.fneg(a))
_overload((abs,), 1, lambda builder, a: llvm_call(builder, "fabs", a))
_overload((operator.and_, operator.iand), 2, lambda builder, a, b: builder.and_(a, b), _logical)
_overload((operator.or_, operator.ior), 2, lambda builder, a, b: builder.or_(a, b), _logical)
_overload((operator.invert,), 1, lambda builder, a: builder.xor(a, a.type([1] * WIDTH)), _logical)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _overload((getattr(operator, _name),), 2, partial(_compare, _symbol), _compared)


def _elementwise(name: str, doc: str, emit: Callable[..., Any], result: Any = _widest) -> Callable[..., Any]:
    function = kernel_only(name, doc)
    define(function, result, _by_component(emit))
    return function


def primitive(
    name: str, doc: str, takes: tuple[Any, ...], gives: Any, emit: Callable[..., Any], double: bool = False
) -> Any:
    """Return a kernel function of fixed types, whose code `emit(builder, *operands)` writes."""

    def result(*kinds: Any) -> Any:
        return (
            _in_precision_of(() if double else kinds, gives) if tuple(map(_shape, kinds)) == takes else None
        )

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return emit(builder, *operands(context, builder, call, values, double))

    function = kernel_only(name, doc)
    define(function, result, lower)
    return function


def _dot(builder: Any, a: Any, b: Any) -> Any:
    x, y, z = (_multiply(builder, p, q) for p, q in zip(a, b, strict=True))
    return _add(builder, _add(builder, x, y), z)


def _cross(builder: Any, a: Any, b: Any) -> Any:
    terms = [(_multiply(builder, a[i], b[j]), _multiply(builder, a[j], b[i])) for i, j in _CYCLE]
    return join(builder, [_subtract(builder, *pair) for pair in terms])


def _add_cross(builder: Any, start: Any, a: Any, b: Any) -> Any:
    sums = [_add(builder, start[k], _multiply(builder, a[i], b[j])) for k, (i, j) in enumerate(_CYCLE)]
    return join(
        builder,
        [_subtract(builder, sums[k], _multiply(builder, a[j], b[i])) for k, (i, j) in enumerate(_CYCLE)],
    )


def _any_lane(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _horner(context: Any, builder: Any, call: Any, values: Any) -> Any:
    terms = [
        context.cast(builder, c, call.args[1].dtype, call.args[0])
        for c in cgutils.unpack_tuple(builder, values[1])
    ]
    total = terms.pop()
    for term in reversed(terms):
        total = _add(builder, _multiply(builder, total, values[0]), term)
    return total


lanes: Callable[[float], Lanes] = _elementwise("lanes", "A plain number in every lane.", lambda builder, a: a)
sqrt: Unary = _elementwise("sqrt", "Square root.", lambda builder, a: llvm_call(builder, "sqrt", a))
floor: Unary = _elementwise("floor", "Round down.", lambda builder, a: llvm_call(builder, "floor", a))
minimum: Binary = _elementwise("minimum", "The smaller of two values.", partial(_choose, "<"))
maximum: Binary = _elementwise("maximum", "The larger of two values.", partial(_choose, ">"))
where: Select = _elementwise(
    "where",
    "where(condition, a, b): `a` in the lanes where the condition holds, else `b`.",
    _select,
    lambda *kinds: _widest(*kinds[1:]) if len(kinds) == 3 and kinds[0] == MASK else None,
)
vector: Callable[[Scalar, Scalar, Scalar], Vector] = primitive(
    "vector", "vector(x, y, z).", (LANES,) * 3, VECTOR, lambda builder, *xyz: join(builder, xyz)
)
dot: Callable[[Vector, Vector], Lanes] = primitive("dot", "Scalar product.", (VECTOR, VECTOR), LANES, _dot)
cross: Callable[[Vector, Vector], Vector] = primitive(
    "cross", "Vector product.", (VECTOR, VECTOR), VECTOR, _cross
)
add_cross: Callable[[Vector, Vector, Vector], Vector] = primitive(
    "add_cross", "start + a x b, in six operations.", (VECTOR,) * 3, VECTOR, _add_cross
)
any_lane: Callable[[Mask], bool] = primitive(
    "any_lane", "Whether a condition holds in any lane.", (MASK,), types.boolean, _any_lane
)
polynomial: Callable[[Lanes, tuple[float, ...]], Lanes] = kernel_only(
    "polynomial", "polynomial(x, (c0, c1, ...)) = c0 + c1 x + ..."
)
define(polynomial, lambda x, terms: x if isinstance(x, LanesType) else None, _horner)
in_double: Unary = kernel_only(
    "in_double", "The same value in double precision, for a step that single would spoil."
)
define(
    in_double,
    _shape,
    lambda context, builder, call, values: context.cast(builder, values[0], call.args[0], call.return_type),
)


@infer_getattr
class _Components(AttributeTemplate):
    key = VectorType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return _in_precision_of([kind], LANES) if name in ("x", "y", "z") else None


@lower_getattr_generic(VectorType)
def _component(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    return split(builder, value)["xyz".index(name)]

"""Numba types that hold one number per lane, so kernel code is vectorised by construction.

A `Lanes` value is an LLVM vector of `WIDTH` doubles. Code written with it reads as scalar code, but
cannot branch on a value: it uses `where`. No operation mixes lanes, apart from `any_lane`.
"""

from tuner.kernel.simd.compiler import Compiled, compiled, inline
from tuner.kernel.simd.operations import (
    add_cross,
    any_lane,
    cross,
    dot,
    floor,
    lanes,
    maximum,
    minimum,
    polynomial,
    sqrt,
    vector,
    where,
)
from tuner.kernel.simd.records import Nothing, Record, many
from tuner.kernel.simd.types import WIDTH
from tuner.kernel.simd.values import Lanes, Mask, Matrix, Quaternion, Rows, Scalar, Value, Vector

__all__ = [
    "WIDTH",
    "Compiled",
    "Lanes",
    "Mask",
    "Matrix",
    "Nothing",
    "Quaternion",
    "Record",
    "Rows",
    "Scalar",
    "Value",
    "Vector",
    "add_cross",
    "any_lane",
    "compiled",
    "cross",
    "dot",
    "floor",
    "inline",
    "lanes",
    "many",
    "maximum",
    "minimum",
    "polynomial",
    "sqrt",
    "vector",
    "where",
]

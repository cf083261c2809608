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
from tuner.kernel.simd.records import Lanes, Mask, Matrix, Quaternion, Record, Rows, Vector, many
from tuner.kernel.simd.types import WIDTH

__all__ = [
    "WIDTH",
    "Compiled",
    "Lanes",
    "Mask",
    "Matrix",
    "Quaternion",
    "Record",
    "Rows",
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

"""The kernel's operations on numbers and vectors, for one lane. They are translated like any other function.

The last few have no body here, since the translator writes them for each record.
"""

import math
from typing import Any

import numpy as np

from tuner.kernel.simd import Lanes, Rows, Vector, floor, lanes, sqrt, vector, where


def minimum(a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller number. A NaN in the first comes through, so that a limit never hides a fault."""
    return b if b < a else a


def maximum(a: Lanes, b: Lanes) -> Lanes:
    """Return the larger number. A NaN in the first comes through."""
    return b if b > a else a


def square(a: Lanes) -> Lanes:
    """Return a number times itself."""
    return a * a


def polynomial(x: Lanes, terms: Rows[Lanes], count: int) -> Lanes:
    """Return terms[0] + terms[1] x + ..., by Horner's rule."""
    total = terms[count - 1]
    for index in range(count - 2, -1, -1):
        total = total * x + terms[index]
    return total


def floor_divide(a: int, b: int) -> int:
    """Return a quotient that is rounded down, as Python's is. As in the simulator, a divisor of 0 gives 0."""
    return 0 if b == 0 else a // b - int((a % b != 0) & ((a < 0) != (b < 0)))


def floor_remainder(a: int, b: int) -> int:
    """Return the remainder of that quotient, which has the divisor's sign."""
    rest = 0 if b == 0 else a % b
    return rest + b if (rest != 0) & ((rest < 0) != (b < 0)) else rest


def real_remainder(a: float, b: float) -> float:
    """Return the exact remainder, with the divisor's sign, as Python does."""
    rest = math.fmod(a, b)
    return rest + b if (rest != 0.0) & ((rest < 0.0) != (b < 0.0)) else rest


def real_quotient(a: float, b: float) -> float:
    """Return the whole quotient that goes with that remainder. Rounding a / b down can give one more."""
    return a / b if b == 0.0 else np.floor((a - real_remainder(a, b)) / b + 0.5)


def whole_power(base: int, exponent: int) -> int:
    """Return a power of whole numbers. As in the simulator, a fraction becomes 0."""
    if (exponent < 0) & (base != 1) & (base != -1):
        return 0
    power = 1
    for _ in range(whole_abs(exponent)):
        power *= base
    return power


def whole_abs(a: int) -> int:
    """Return a whole number's magnitude."""
    return -a if a < 0 else a


def list_index(at: int, count: int) -> int:
    """Return an index, held within its list so that a faulty one cannot reach other memory."""
    return 0 if at < 0 else at if at < count else count - 1


def table_index(at: int, count: int) -> int:
    """Return an index of which a negative one counts from the end, as in Python."""
    return list_index(at + count if at < 0 else at, count)


def mantissa_and_exponent(a: Lanes) -> tuple[Lanes, Lanes]:
    """Return m and e such that a = m 2^e, with m from 1 up to 2.

    The simulator reads them from a double's bits, which also decides what 0 and a negative number give.
    """
    if a == 0.0:
        return lanes(1.0), lanes(-1023.0)
    exponent = binary_exponent(a)
    return times_power_of_two(abs(a), -exponent), exponent + where(a < 0.0, 2048.0, 0.0)


def vec_splat(a: Lanes) -> Vector:
    """Return the vector with this number in each component."""
    return vector(a, a, a)


def vec_add(a: Vector, b: Vector) -> Vector:
    """Return a + b."""
    return vector(a.x + b.x, a.y + b.y, a.z + b.z)


def vec_sub(a: Vector, b: Vector) -> Vector:
    """Return a - b."""
    return vector(a.x - b.x, a.y - b.y, a.z - b.z)


def vec_neg(a: Vector) -> Vector:
    """Return -a."""
    return vector(-a.x, -a.y, -a.z)


def vec_scale(factor: Lanes, a: Vector) -> Vector:
    """Return a number times a vector."""
    return vector(factor * a.x, factor * a.y, factor * a.z)


def vec_mul(a: Vector, b: Vector) -> Vector:
    """Return the product, component by component."""
    return vector(a.x * b.x, a.y * b.y, a.z * b.z)


def vec_div(a: Vector, b: Vector) -> Vector:
    """Return the quotient, component by component."""
    return vector(a.x / b.x, a.y / b.y, a.z / b.z)


def vec_pow(a: Vector, b: Vector) -> Vector:
    """Return the power, component by component."""
    return vector(a.x**b.x, a.y**b.y, a.z**b.z)


def vec_abs(a: Vector) -> Vector:
    """Return the magnitude of each component."""
    return vector(abs(a.x), abs(a.y), abs(a.z))


def vec_sqrt(a: Vector) -> Vector:
    """Return the square root of each component."""
    return vector(sqrt(a.x), sqrt(a.y), sqrt(a.z))


def vec_floor(a: Vector) -> Vector:
    """Return each component rounded down."""
    return vector(floor(a.x), floor(a.y), floor(a.z))


def vec_minimum(a: Vector, b: Vector) -> Vector:
    """Return the smaller of each pair of components."""
    return vector(minimum(a.x, b.x), minimum(a.y, b.y), minimum(a.z, b.z))


def vec_maximum(a: Vector, b: Vector) -> Vector:
    """Return the larger of each pair of components."""
    return vector(maximum(a.x, b.x), maximum(a.y, b.y), maximum(a.z, b.z))


def dot(a: Vector, b: Vector) -> Lanes:
    """Return the scalar product."""
    return a.x * b.x + a.y * b.y + a.z * b.z


def cross(a: Vector, b: Vector) -> Vector:
    """Return the vector product."""
    return vector(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)


def add_cross(start: Vector, a: Vector, b: Vector) -> Vector:
    """Return start + a x b."""
    return start + cross(a, b)


def binary_exponent(a: Lanes) -> Lanes:
    """Stand for the C library's logb."""
    raise NotImplementedError


def times_power_of_two(a: Lanes, exponent: Lanes) -> Lanes:
    """Stand for a times the C library's exp2."""
    raise NotImplementedError


def new(record: Any) -> Any:
    """Stand for a local record: one of a `Struct` that is all zero, or a copy of a `ConstantTable`."""
    raise NotImplementedError


def clear(record: Any) -> None:
    """Stand for setting every member of a record to zero."""
    raise NotImplementedError


def is_finite(value: Any) -> Any:
    """Stand for the test that a number, or every number in a vector or a record, is finite."""
    raise NotImplementedError

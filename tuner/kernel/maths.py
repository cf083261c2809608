"""Elementary functions on lanes. The C library's would run one lane at a time, and differ between systems."""

import math

from tuner.kernel.simd import (
    Lanes,
    Scalar,
    Value,
    Vector,
    any_lane,
    cross,
    dot,
    floor,
    inline,
    maximum,
    minimum,
    polynomial,
    sqrt,
    where,
)
from tuner.kernel.simd.bits import mantissa_and_exponent, power_of_two, random_words

TINY = 1e-36  # keeps a divisor off zero, in single precision too
_LN2 = math.log(2)
# Taylor coefficients, lowest order first.
_EXP = tuple(1 / math.factorial(n) for n in range(13))
_ATANH = tuple(2 / (2 * n + 1) for n in range(10))
_SIN = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10))
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(11))
_ASIN = (1.0, 1 / 6, 3 / 40)
_ALIGNED_COSINE = 0.9999  # 0.8 deg, where single precision's cosine still gives the angle to 0.2 %
# Abramowitz and Stegun 4.4.46, within 2e-8 rad.
_ACOS = (
    1.570796305,
    -0.2145988016,
    0.0889789874,
    -0.0501743046,
    0.030891881,
    -0.0170881256,
    0.0066700901,
    -0.0012624911,
)


@inline
def clip(value: Value, low: Value | Scalar, high: Value | Scalar) -> Value:
    """Return the value, held between two limits."""
    return minimum(maximum(value, low), high)


@inline
def norm(a: Vector) -> Lanes:
    """Return a vector's magnitude."""
    return sqrt(dot(a, a))


@inline
def unit(a: Vector) -> Vector:
    """Return a vector's direction. Zero stays zero."""
    return a * (1.0 / sqrt(dot(a, a) + TINY))


@inline
def exp(x: Lanes) -> Lanes:
    """Return e to the power x."""
    x = clip(x, -700.0, 700.0)
    twos = floor(x * (1 / _LN2) + 0.5)
    return polynomial(x - twos * _LN2, _EXP) * power_of_two(twos)


@inline
def log(x: Lanes) -> Lanes:
    """Return the natural logarithm of a positive number."""
    mantissa, exponent = mantissa_and_exponent(x)
    ratio = (mantissa - math.sqrt(2.0)) / (mantissa + math.sqrt(2.0))
    return ratio * polynomial(ratio * ratio, _ATANH) + (exponent + 0.5) * _LN2


@inline
def sin_cos(angle_rad: Lanes) -> tuple[Lanes, Lanes]:
    """Return the sine and the cosine together."""
    half = 0.5 * angle_rad - math.pi * floor(angle_rad * (0.5 / math.pi) + 0.5)
    square = half * half
    sine = half * polynomial(square, _SIN)
    cosine = polynomial(square, _COS)
    return 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine


@inline
def acos(cosine: Lanes) -> Lanes:
    """Return the arccosine in rad. An argument beyond 1 counts as 1."""
    magnitude = minimum(abs(cosine), 1.0)
    angle = sqrt(1.0 - magnitude) * polynomial(magnitude, _ACOS)
    return where(cosine < 0.0, math.pi - angle, angle)


@inline
def small_asin(sine: Lanes) -> Lanes:
    """Return the arcsine in rad, within 1e-10 for a sine of up to 0.05."""
    return sine * polynomial(sine * sine, _ASIN)


@inline
def angle_between(a: Vector, b: Vector) -> Lanes:
    """Return the angle between two unit vectors, in rad.

    Near 0 and pi the cosine hardly changes: in single precision it cannot tell 0.02 deg from none. There the angle
    comes from the sine.
    """
    cosine = dot(a, b)
    angle_rad = acos(cosine)
    aligned = abs(cosine) > _ALIGNED_COSINE
    if any_lane(aligned):
        small_rad = small_asin(norm(cross(a, b)))
        angle_rad = where(aligned, where(cosine < 0.0, math.pi - small_rad, small_rad), angle_rad)
    return angle_rad


@inline
def polar_normal(key: Lanes, counter: int) -> tuple[Lanes, Lanes]:
    """Return the squared radius and the angle of a normal pair (Box-Muller), fixed by the key and the counter."""
    first, second = random_words(key, counter)
    return -2.0 * log((first + 0.5) * 2.0**-32), (second + 0.5) * (2 * math.pi * 2.0**-32)


@inline
def from_polar(radius_squared: Lanes, angle_rad: Lanes) -> tuple[Lanes, Lanes]:
    """Return the two standard normal numbers that `polar_normal` stands for."""
    radius = sqrt(radius_squared)
    sine, cosine = sin_cos(angle_rad)
    return radius * cosine, radius * sine

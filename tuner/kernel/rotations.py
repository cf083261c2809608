"""Attitude algebra. A quaternion has its scalar last and takes inertial vectors into body axes."""

import math

from tuner.kernel.maths import TINY, sin_cos
from tuner.kernel.simd import (
    Mask,
    Matrix,
    Quaternion,
    Vector,
    add_cross,
    any_lane,
    cross,
    dot,
    inline,
    polynomial,
    sqrt,
    vector,
    where,
)

# Up to this angle a, these series in a^2 give sin(a / 2) / a and cos(a / 2) within 3e-16.
_SMALL_ROTATION_RAD = 0.25
_HALF_SINE_PER_ANGLE = tuple(0.5 * (-0.25) ** n / math.factorial(2 * n + 1) for n in range(5))
_HALF_COSINE = tuple((-0.25) ** n / math.factorial(2 * n) for n in range(5))


@inline
def times(matrix: Matrix, a: Vector) -> Vector:
    """Return a matrix times a vector."""
    return vector(dot(matrix[0], a), dot(matrix[1], a), dot(matrix[2], a))


@inline
def row_times(a: Vector, matrix: Matrix) -> Vector:
    """Return a row vector times a matrix."""
    return a.x * matrix[0] + a.y * matrix[1] + a.z * matrix[2]


@inline
def to_body(attitude: Quaternion, inertial: Vector) -> Vector:
    """Return an inertial vector in body axes."""
    e, s = attitude
    twice = cross(inertial + inertial, e)
    return add_cross(inertial + s * twice, twice, e)


@inline
def attitude_matrix(attitude: Quaternion) -> Matrix:
    """Return the matrix from inertial to body axes. It is cheaper than `to_body` from the second vector on."""
    e, s = attitude
    d = e + e
    diagonal = 1.0 - dot(d, e)
    xy, xz, yz = d.x * e.y, d.x * e.z, d.y * e.z
    return (
        vector(diagonal + d.x * e.x, xy + s * d.z, xz - s * d.y),
        vector(xy - s * d.z, diagonal + d.y * e.y, yz + s * d.x),
        vector(xz + s * d.y, yz - s * d.x, diagonal + d.z * e.z),
    )


@inline
def compose(second: Quaternion, first: Quaternion) -> Quaternion:
    """Return the attitude reached by the rotation `first`, followed by `second`."""
    e2, s2 = second
    e1, s1 = first
    return cross(e1, e2) + s2 * e1 + s1 * e2, s2 * s1 - dot(e2, e1)


@inline
def rotation_quaternion(rotation_rad: Vector) -> Quaternion:
    """Return the quaternion of a frame that is rotated through a rotation vector."""
    square_rad2 = dot(rotation_rad, rotation_rad)
    scale = polynomial(square_rad2, _HALF_SINE_PER_ANGLE)
    cosine = polynomial(square_rad2, _HALF_COSINE)
    is_large = square_rad2 > _SMALL_ROTATION_RAD**2
    if any_lane(is_large):
        angle_rad = sqrt(square_rad2) + TINY
        large_sine, large_cosine = sin_cos(0.5 * angle_rad)
        scale = where(is_large, large_sine / angle_rad, scale)
        cosine = where(is_large, large_cosine, cosine)
    return rotation_rad * scale, cosine


@inline
def inverse(attitude: Quaternion) -> Quaternion:
    """Return the opposite rotation of a unit quaternion."""
    return -attitude[0], attitude[1]


@inline
def normalised(attitude: Quaternion) -> Quaternion:
    """Return the quaternion scaled to unit norm."""
    e, s = attitude
    inverse_norm = 1.0 / sqrt(dot(e, e) + s * s + TINY)
    return inverse_norm * e, inverse_norm * s


@inline
def choose(condition: Mask, first: Quaternion, second: Quaternion) -> Quaternion:
    """Return `first` in the lanes where the condition holds, and `second` in the others."""
    return where(condition, first[0], second[0]), where(condition, first[1], second[1])


@inline
def rotation_between(later: Quaternion, earlier: Quaternion) -> Vector:
    """Return the rotation from one attitude to another, in body axes: its axis, times 2 sin(angle / 2)."""
    e, s = compose(later, inverse(earlier))
    return where(s < 0.0, -2.0, 2.0) * e


@inline
def inverse_of_symmetric(matrix: Matrix) -> Matrix:
    """Return the inverse of a symmetric matrix, by its cofactors."""
    x, y, z = matrix
    per_determinant = 1.0 / dot(x, cross(y, z))
    return per_determinant * cross(y, z), per_determinant * cross(z, x), per_determinant * cross(x, y)

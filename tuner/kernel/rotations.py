"""Attitude algebra. A quaternion has its scalar last and takes inertial vectors into body axes."""

from tuner.kernel.maths import TINY, norm, sin_cos
from tuner.kernel.simd import (
    Mask,
    Matrix,
    Quaternion,
    Vector,
    add_cross,
    cross,
    dot,
    inline,
    sqrt,
    vector,
    where,
)


@inline
def times(matrix: Matrix, a: Vector) -> Vector:
    """Return a matrix times a vector."""
    return vector(dot(matrix[0], a), dot(matrix[1], a), dot(matrix[2], a))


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
    angle = norm(rotation_rad) + TINY
    sine, cosine = sin_cos(0.5 * angle)
    return rotation_rad * (sine / angle), cosine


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

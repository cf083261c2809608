"""The Sun's direction from photodiodes, by least squares on their nominal normals. Each is weighted by its reading."""

from typing import Any

from tuner.kernel.maths import norm
from tuner.kernel.simd import (
    Lanes,
    Mask,
    Rows,
    Vector,
    any_lane,
    cross,
    dot,
    inline,
    lanes,
    maximum,
    vector,
    where,
)
from tuner.kernel.simd.operations import in_double


@inline
def _solve(readings: Rows[Lanes], diodes: Any, guess: Vector) -> Vector:
    """Return the weighted least-squares Sun vector, or the shortest one if several fit.

    Diodes that face away from `guess` see only the Earth, and are left out. With few lit diodes the equations
    are nearly singular, so they need double precision.
    """
    ridge = in_double(diodes.ridge)
    total = vector(0.0, 0.0, 0.0)
    # x, y and z are the rows of the normal equations, which Cramer's rule solves.
    x = ridge * vector(1.0, 0.0, 0.0)
    y = ridge * vector(0.0, 1.0, 0.0)
    z = ridge * vector(0.0, 0.0, 1.0)
    for index in range(diodes.count):
        normal = in_double(diodes.units[index].nominal_normal_body)
        reading = in_double(readings[index])
        weighted = (
            where((reading > diodes.units[index].dark_below) & (dot(normal, guess) >= 0.0), reading, 0.0)
            * normal
        )
        x = x + weighted.x * normal
        y = y + weighted.y * normal
        z = z + weighted.z * normal
        total = total + reading * weighted
    return (total.x * cross(y, z) + total.y * cross(z, x) + total.z * cross(x, y)) / dot(x, cross(y, z))


@inline
def solve_diodes(readings: Rows[Lanes], diodes: Any) -> tuple[Vector, Mask]:
    """Return the Sun's vector in body axes, as long as the light is strong, and where there is enough light."""
    brightest = lanes(0.0)
    for index in range(diodes.count):
        brightest = maximum(brightest, readings[index])
    is_lit = brightest > 0.1 * diodes.threshold
    solved = vector(0.0, 0.0, 0.0)
    if any_lane(is_lit):  # else it is night
        for _ in range(2):
            solved = _solve(readings, diodes, solved)
    return solved, (norm(solved) > diodes.threshold) & is_lit

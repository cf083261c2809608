"""One step of the look-ahead along the orbit, in the axes of a body that is on target."""

from tuner.kernel.constants import EARTH_MU_M3_S2
from tuner.kernel.maths import norm, unit
from tuner.kernel.onboard import FORECAST_STEP_S, Foreseen
from tuner.kernel.simd import Matrix, Vector, cross, dot, inline


@inline
def axes_from(primary: Vector, secondary: Vector) -> Matrix:
    """Return three axes at right angles: along the primary direction, across both, and the third."""
    normal = unit(cross(primary, secondary))
    return primary, normal, cross(primary, normal)


@inline
def _to_body_on_target(inertial: Vector, axes: Matrix, body: Matrix) -> Vector:
    return (
        dot(inertial, axes[0]) * body[0] + dot(inertial, axes[1]) * body[1] + dot(inertial, axes[2]) * body[2]
    )


@inline
def foresee(
    position_m: Vector, field_T: Vector, target_axes: tuple[Matrix, Matrix], body_axes: Matrix, out: Foreseen
) -> None:
    """Fill in one step, from the inertial position and field there, and the target's axes there and a step later."""
    axes, next_axes = target_axes
    rotation_rad = 0.5 * (
        cross(axes[0], next_axes[0]) + cross(axes[1], next_axes[1]) + cross(axes[2], next_axes[2])
    )
    out.field_T = _to_body_on_target(field_T, axes, body_axes)
    out.up = _to_body_on_target(unit(position_m), axes, body_axes)
    out.rate_rad_s = _to_body_on_target(rotation_rad, axes, body_axes) / FORECAST_STEP_S
    out.gradient_per_s2 = 3 * EARTH_MU_M3_S2 / (norm(position_m) * dot(position_m, position_m))

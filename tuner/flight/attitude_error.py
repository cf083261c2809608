"""The error quaternion between the body and its target, without a branch."""

from tuner.inputs.reporter import Reporter
from tuner.kernel.maths import TINY, unit
from tuner.kernel.onboard import Craft
from tuner.kernel.signals import Sensed
from tuner.kernel.simd import Lanes, Quaternion, Vector, any_lane, cross, dot, inline, sqrt, vector, where
from tuner.model.law import Traits
from tuner.model.view import ScenarioView


@inline
def _larger(a: Quaternion, a_pivot: Lanes, b: Quaternion, b_pivot: Lanes) -> tuple[Quaternion, Lanes]:
    better = b_pivot > a_pivot
    return (where(better, b[0], a[0]), where(better, b[1], a[1])), where(better, b_pivot, a_pivot)


@inline
def error_quaternion(primary_body: Vector, secondary_body: Vector, craft: Craft) -> Quaternion:
    """Return the shortest rotation from the target to the body, given the target directions in body axes.

    With one target there is no roll error, and with none there is no error.
    """
    primary_axis = craft.primary_axis_body
    target_normal = unit(cross(primary_body, secondary_body))
    body_normal = unit(cross(primary_axis, craft.secondary_axis_body))
    two_targets = dot(target_normal, target_normal) > 0.5
    if any_lane(~two_targets):
        # With no usable second target, keep the axis of the shortest rotation fixed. At 180 deg any axis serves.
        rotation_axis = cross(primary_body, primary_axis)
        rotation_axis = unit(
            where(
                dot(rotation_axis, rotation_axis) > 1e-20,
                rotation_axis,
                cross(primary_axis, vector(0.36, 0.48, 0.8)),
            )
        )
        target_normal = where(two_targets, target_normal, rotation_axis)
        body_normal = where(two_targets, body_normal, rotation_axis)
    target_third = cross(primary_body, target_normal)
    body_third = cross(primary_axis, body_normal)
    # The columns of the rotation from the target's triad to the body's.
    x = primary_body.x * primary_axis + target_normal.x * body_normal + target_third.x * body_third
    y = primary_body.y * primary_axis + target_normal.y * body_normal + target_third.y * body_third
    z = primary_body.z * primary_axis + target_normal.z * body_normal + target_third.z * body_third

    # Shepperd's method: of four multiples of the quaternion, take the best conditioned.
    skew = vector(y.z - z.y, z.x - x.z, x.y - y.x)
    pivot_s = 1.0 + x.x + y.y + z.z
    pivot_x = 1.0 + x.x - y.y - z.z
    pivot_y = 1.0 - x.x + y.y - z.z
    pivot_z = 1.0 - x.x - y.y + z.z
    best = skew, pivot_s
    if any_lane(
        pivot_s <= 2.0
    ):  # The four add up to 4, so within 90 deg of the target the first is the largest.
        best, pivot = _larger(best, pivot_s, (vector(pivot_x, x.y + y.x, x.z + z.x), skew.x), pivot_x)
        best, pivot = _larger(best, pivot, (vector(x.y + y.x, pivot_y, y.z + z.y), skew.y), pivot_y)
        best, pivot = _larger(best, pivot, (vector(x.z + z.x, y.z + z.y, pivot_z), skew.z), pivot_z)
    e, s = best
    scale = where(s < 0.0, -1.0, 1.0) / sqrt(dot(e, e) + s * s + TINY)
    return e * scale, s * scale


@inline
def attitude_error(sensed: Sensed, craft: Craft) -> Vector:
    """Return the vector part of the error quaternion, from target to body. With one target there is no roll error."""
    return error_quaternion(sensed.primary_body, sensed.secondary_body, craft)[0]


_ERROR = "e = sin(a / 2) * n, where the right-handed turn through a (0 to pi) about the unit vector n is {}"
_ONE_TARGET = "the shortest that carries primary onto primary_axis."
_TWO_TARGETS = (
    "the one that carries primary onto primary_axis, and unit(cross(primary, secondary)) onto"
    " unit(cross(primary_axis, secondary_axis)). If primary and secondary are parallel, it is "
) + _ONE_TARGET


def _needs_target(scenario: ScenarioView, problems: Reporter) -> None:
    if not scenario.target.primary:
        problems.error(
            ("phases", scenario.name, "target"),
            f'{scenario.law.name} needs a target, like target.primary = {{ body = [0, 0, 1], toward = "nadir" }}',
        )


# The traits of any law that steers by this error.
ON_THE_ERROR = Traits(
    check=_needs_target,
    symbols=lambda target: [_ERROR.format(_TWO_TARGETS if target["secondary"] else _ONE_TARGET)],
)

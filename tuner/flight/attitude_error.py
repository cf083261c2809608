"""The error quaternion between the body and its target, without a branch."""

from tuner.kernel.maths import TINY, unit
from tuner.kernel.onboard import Craft, Sensed
from tuner.kernel.simd import Lanes, Quaternion, Vector, cross, dot, inline, sqrt, vector, where


@inline
def _larger(a: Quaternion, a_size: Lanes, b: Quaternion, b_size: Lanes) -> tuple[Quaternion, Lanes]:
    better = b_size > a_size
    return (where(better, b[0], a[0]), where(better, b[1], a[1])), where(better, b_size, a_size)


@inline
def attitude_error(sensed: Sensed, craft: Craft) -> Vector:
    """Vector part of the shortest turn from the target to the body. With one target there is no roll error."""
    seen, wanted = sensed.primary_body, craft.primary_axis_body
    seen_side, wanted_side = (
        unit(cross(seen, sensed.secondary_body)),
        unit(cross(wanted, craft.secondary_axis_body)),
    )
    # With no usable second target, keep the axis of the shortest turn fixed. Half a turn may take any axis.
    hinge = cross(seen, wanted)
    hinge = unit(where(dot(hinge, hinge) > 1e-20, hinge, cross(wanted, vector(0.36, 0.48, 0.8))))
    two_targets = dot(seen_side, seen_side) > 0.5
    seen_side, wanted_side = where(two_targets, seen_side, hinge), where(two_targets, wanted_side, hinge)
    seen_third, wanted_third = cross(seen, seen_side), cross(wanted, wanted_side)
    x = seen.x * wanted + seen_side.x * wanted_side + seen_third.x * wanted_third
    y = seen.y * wanted + seen_side.y * wanted_side + seen_third.y * wanted_third
    z = seen.z * wanted + seen_side.z * wanted_side + seen_third.z * wanted_third

    # Shepperd's method: of four multiples of the quaternion, take the best conditioned.
    skew = vector(y.z - z.y, z.x - x.z, x.y - y.x)
    by_s, by_x = 1.0 + x.x + y.y + z.z, 1.0 + x.x - y.y - z.z
    by_y, by_z = 1.0 - x.x + y.y - z.z, 1.0 - x.x - y.y + z.z
    best, size = _larger((skew, by_s), by_s, (vector(by_x, x.y + y.x, x.z + z.x), skew.x), by_x)
    best, size = _larger(best, size, (vector(x.y + y.x, by_y, y.z + z.y), skew.y), by_y)
    best, size = _larger(best, size, (vector(x.z + z.x, y.z + z.y, by_z), skew.z), by_z)
    e, s = best
    return e * (where(s < 0.0, -1.0, 1.0) / sqrt(dot(e, e) + s * s + TINY))

"""Steers a rate command round keep-out cones.

The part of the rate that would carry an axis into a cone is taken out, with room to brake, and the axis goes round the
shorter side. A target that lies inside is approached to the edge. Each step lowers the error angle, so one cone cannot
trap the body. Two that overlap can, in the notch between them.
"""

from typing import Any

import numpy as np

from tuner.kernel.maths import TINY, angle_between, clip, norm, unit
from tuner.kernel.rotations import to_body
from tuner.kernel.signals import MAX_CONES, Cone, Sensed
from tuner.kernel.simd import (
    Lanes,
    Mask,
    Quaternion,
    Vector,
    any_lane,
    cross,
    dot,
    inline,
    maximum,
    minimum,
    sqrt,
    vector,
    where,
)
from tuner.model.design import Design
from tuner.model.gains import Values

_AUTHORITY_FRACTION = 0.4  # of the wheels' torque and momentum, which a detour plans with
_SLOWEST_S = 1e3
_SIDESLIP = 0.5  # of the way that the body needs to stop, which may turn toward a cone while the rate changes
_BEHIND_SINE = 0.2  # A target that lies this far beyond a cone's centre gets the whole push to one side.

DERIVED = ("avoid_lag", "avoid_braking", "avoid_speed")
EQUATION = f"""For each keep-out cone, with its body axis a, its centre c and c's rate w_c in body axes, and its half angle:
  n = unit(cross(a, c)); v = max(dot(w - w_c, n), 0); this block takes rates in rad/s
  room = angle(a, c) - half angle - (v + {_SIDESLIP:g} |w - w_c|) * avoid_lag - v^2 / (2 avoid_braking)
  most = max(min(room / (2 avoid_lag), sqrt(avoid_braking * max(room, 0))), -avoid_speed) + dot(w_c, n)
blocked = for any cone, room < 0 or dot(w_wanted, n) > most, with w_wanted after its cap. If blocked:
  u = w_target - |w_wanted - w_target| * unit(e), shortened to avoid_speed. For each cone, with x = max(dot(u, n) - most, 0):
    behind = clip(-dot(to_body(error quaternion, a), unit(a - dot(a, c) c)) / {_BEHIND_SINE:g}, 0, 1); s = cross(a, n)
    u += x * (behind * (-1 if dot(e, s) > 0 else 1) * s - n)
  u is shortened to avoid_speed, and u - w to avoid_braking * avoid_lag
  then twice for each cone: u -= max(dot(u, n) - most, 0) n
  t_pd = J * (u - w) / avoid_lag + (1 - feedforward) * cross(w, J * w + h); integral = 0; it counts as capped"""


def limits_of_detour(values: Values, design: Design) -> Values:
    """Return the rate loop's slowest time constant in s, and the acceleration and the rate that a detour may use."""
    inertia_kg_m2 = design.inertia_kg_m2
    lag_s = (np.diag(inertia_kg_m2) / np.maximum(values["k_d"], TINY)).max(axis=1)
    lag_s += design.period_s / 2 + design.wheel_delay_s + design.wheel_lag_s
    for name in (
        "filter_cutoff",
        "notch_frequency",
    ):  # Each delays a slow signal by under a quarter of its period.
        lag_s += np.where(values[name] > 0, 0.25 / np.maximum(values[name], TINY), 0.0)
    # The most that any one wheel must give, per unit of the body's acceleration in any direction.
    most_kg_m2 = np.linalg.norm(np.linalg.pinv(design.wheel_axes_body.T) @ inertia_kg_m2, axis=1).max()
    speed_rad_s = _AUTHORITY_FRACTION * design.wheel_momentum_N_m_s / most_kg_m2
    return {
        "avoid_lag": np.minimum(lag_s, _SLOWEST_S),
        "avoid_braking": np.full(len(lag_s), _AUTHORITY_FRACTION * design.wheel_torque_N_m / most_kg_m2),
        "avoid_speed": np.where(values["max_rate"] > 0, values["max_rate"], speed_rad_s),
    }


@inline
def _shortened(a: Vector, length: Lanes) -> Vector:
    return a * minimum(length / (norm(a) + TINY), 1.0)


@inline
def _barrier(cone: Cone, rate_rad_s: Vector, gains: Any) -> tuple[Vector, Lanes, Mask]:
    """Return the axis of the turn into a cone, the fastest rate about it to ask for, and where no room is left."""
    has_fix = dot(cone.centre_body, cone.centre_body) > 0.5
    inward = cross(cone.axis_body, cone.centre_body)
    # At the very centre, any way leads out.
    inward = unit(where(dot(inward, inward) > 1e-12, inward, cross(cone.axis_body, vector(0.36, 0.48, 0.8))))
    inward = where(has_fix, inward, 0.0)
    relative_rad_s = rate_rad_s - cone.rate_body_rad_s
    approach_rad_s = maximum(dot(relative_rad_s, inward), 0.0)
    stopping_rad = (approach_rad_s + _SIDESLIP * norm(relative_rad_s)) * gains.avoid_lag
    stopping_rad += approach_rad_s * approach_rad_s / (2.0 * gains.avoid_braking)
    room_rad = angle_between(cone.axis_body, cone.centre_body) - cone.half_angle_rad - stopping_rad
    room_rad = where(has_fix, room_rad, 1.0)
    most_rad_s = minimum(
        room_rad / (2.0 * gains.avoid_lag), sqrt(gains.avoid_braking * maximum(room_rad, 0.0))
    )
    most_rad_s = maximum(most_rad_s, -gains.avoid_speed) + dot(cone.rate_body_rad_s, inward)
    return inward, most_rad_s, room_rad < 0.0


@inline
def _cone_count(sensed: Sensed) -> int:
    count = 0
    for index in range(MAX_CONES):
        if any_lane(sensed.cones[index].half_angle_rad > 0.0):
            count = index + 1
    return count


@inline
def is_blocked(sensed: Sensed, gains: Any, wanted_rad_s: Vector) -> Mask:
    """Return where this rate would take an axis too near a cone."""
    blocked = gains.avoid_lag < 0.0
    for index in range(_cone_count(sensed)):
        inward, most_rad_s, is_tight = _barrier(sensed.cones[index], sensed.rate_body_rad_s, gains)
        blocked |= is_tight | (dot(wanted_rad_s, inward) > most_rad_s)
    return blocked


@inline
def detour_rad_s(sensed: Sensed, gains: Any, error: Quaternion, wanted_rad_s: Vector) -> Vector:
    """Return the rate that comes nearest the target without entering a cone."""
    rate_rad_s = sensed.rate_body_rad_s
    count = _cone_count(sensed)
    # Gains that differ between the axes could lead to a dead end, so the detour starts from the shortest way.
    slew_rad_s = norm(wanted_rad_s - sensed.target_rate_body_rad_s) * unit(error[0])
    asked_rad_s = _shortened(sensed.target_rate_body_rad_s - slew_rad_s, gains.avoid_speed)
    for index in range(count):
        cone = sensed.cones[index]
        inward, most_rad_s, _is_tight = _barrier(cone, rate_rad_s, gains)
        excess_rad_s = maximum(dot(asked_rad_s, inward) - most_rad_s, 0.0)
        beyond = cross(inward, cone.centre_body)  # across the centre, away from the axis
        behind = clip(dot(to_body(error, cone.axis_body), beyond) / _BEHIND_SINE, 0.0, 1.0)
        sideways = cross(cone.axis_body, inward)
        sideways *= where(dot(error[0], sideways) > 0.0, -behind, behind)
        asked_rad_s += excess_rad_s * (sideways - inward)
    # A change that saturated the wheels would leave no torque to brake with.
    change_rad_s = _shortened(asked_rad_s, gains.avoid_speed) - rate_rad_s
    asked_rad_s = rate_rad_s + _shortened(change_rad_s, gains.avoid_braking * gains.avoid_lag)
    for _ in range(2):
        for index in range(count):
            inward, most_rad_s, _is_tight = _barrier(sensed.cones[index], rate_rad_s, gains)
            asked_rad_s -= maximum(dot(asked_rad_s, inward) - most_rad_s, 0.0) * inward
    return asked_rad_s

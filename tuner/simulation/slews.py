"""The least time in which a mode can turn from another mode's target to its own.

It is a turn from rest to rest about one axis, with empty wheels, no detour round a cone, and the most favourable roll
where a target leaves that free. So a slew that fits by this reckoning may still be late.
"""

import math
from typing import NamedTuple

import numpy as np

from tuner import quaternions
from tuner.mission.scenario import Scenario
from tuner.simulation.gains import known_values
from tuner.simulation.orbit_path import OrbitPath
from tuner.simulation.start import target_attitude

_ROLLS = 180
_NO_SLEW_RAD = 1.5 * math.pi / _ROLLS  # Less may come from the spacing of the rolls alone.
_RATE_SETTINGS = ("max_rate", "rate_limit")
_RELATIVE_SETTING = "rate_limit"  # It limits the rate relative to the target, and not the body's own.


class Slew(NamedTuple):
    """The quickest turn between two targets."""

    angle_deg: float
    time_s: float
    setting: str  # that limits its rate; empty if the wheels do


def _rate_limit(mode: Scenario) -> tuple[str, float]:
    """Return the setting that limits a mode's rate, and its value in rad/s. A searched one counts at its bound."""
    for name in _RATE_SETTINGS:
        if name in mode.law.settings:
            value = known_values(mode, {}).get(name)
            candidates = mode.parameters[name].bounds if value is None else value
            if candidates is not None and np.max(candidates) > 0:
                return name, float(np.max(candidates))
    return "", math.inf


def _attitudes(mode: Scenario, path: OrbitPath, time_s: np.ndarray) -> np.ndarray:
    """Return one attitude that meets a mode's target at each time."""
    assert mode.target.primary is not None
    primary = path.direction_inertial(mode, mode.target.primary, time_s)
    second = mode.target.secondary
    return target_attitude(
        mode, primary, path.direction_inertial(mode, second, time_s) if second else primary
    )


def _turns_body_rad(source: Scenario, goal: Scenario, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the rotation vectors from each attitude that the source allows to the goal, as (slews, rolls, 3)."""
    assert source.target.primary is not None
    assert goal.target.primary is not None
    rolls_rad = np.arange(1 if source.target.secondary else _ROLLS) * (math.tau / _ROLLS)
    rolls = quaternions.from_rotation_vector(rolls_rad[:, None] * np.array(source.target.primary.body))
    begins = quaternions.compose(rolls[None], begins[:, None])
    turns = quaternions.compose(ends[:, None], quaternions.inverse(begins))
    if goal.target.secondary:
        return quaternions.rotation_vector_rad(turns)
    axis_body = np.array(goal.target.primary.body)
    target_body = quaternions.to_body(quaternions.inverse(turns), axis_body)
    normal = np.cross(axis_body, target_body)
    sine = np.linalg.norm(normal, axis=-1, keepdims=True)
    normal = np.where(sine > 1e-9, normal / np.maximum(sine, 1e-9), quaternions.perpendicular(axis_body))
    return normal * np.arctan2(sine, (target_body @ axis_body)[..., None])


def _has_direction(mode: Scenario) -> bool:
    return mode.target.primary is not None and not mode.target.primary.either_way


def least_slews(
    source: Scenario, goal: Scenario, path: OrbitPath, from_s: np.ndarray, to_s: np.ndarray
) -> list[Slew]:
    """Return the slews from the source's target at each of `from_s` to the goal's at each of `to_s`.

    Both are modes of one phase. A slew takes no time where nothing is known of it: a mode has no one direction, or
    the goal has neither wheels nor a limit on its rate.
    """
    if not (len(from_s) and _has_direction(source) and _has_direction(goal)):
        return [Slew(0.0, 0.0, "")] * len(from_s)
    setting, limit_rad_s = _rate_limit(goal)
    ends = _attitudes(goal, path, from_s if setting == _RELATIVE_SETTING else to_s)
    turns_rad = _turns_body_rad(source, goal, _attitudes(source, path, from_s), ends)
    angle_rad = np.linalg.norm(turns_rad, axis=-1)
    limited_s = angle_rad / limit_rad_s
    full_wheels_s = np.zeros_like(angle_rad)
    full_torque_s2 = np.zeros_like(angle_rad)
    design = goal.design
    if goal.law.drives_wheels and len(design.working_axes_body):
        # The integral of the busiest wheel's momentum over the slew.
        sharing = design.inertia_kg_m2 @ np.linalg.pinv(design.working_axes_body)
        busiest_N_m_s2 = np.abs(turns_rad @ sharing).max(axis=-1)
        full_wheels_s = busiest_N_m_s2 / design.wheel_momentum_N_m_s
        full_torque_s2 = busiest_N_m_s2 / design.wheel_torque_N_m
    # It speeds up, coasts and brakes. A short slew brakes before it has reached the limit.
    coast_s = np.maximum(np.maximum(limited_s, full_wheels_s), np.sqrt(full_torque_s2))
    time_s = np.where(angle_rad > _NO_SLEW_RAD, coast_s + full_torque_s2 / np.maximum(coast_s, 1e-9), 0.0)
    is_limited = limited_s >= coast_s
    return [
        Slew(math.degrees(angle_rad[best]), float(time_s[best]), setting if is_limited[best] else "")
        for best in enumerate(time_s.argmin(axis=1))
    ]

"""The true errors of the body from the target of the phase, or from that of one of its modes."""

import math
from typing import NamedTuple

from tuner.kernel.environments import best_secondary
from tuner.kernel.layout import Aims, EnvironmentSample, ModeRows, Plant, State
from tuner.kernel.maths import angle_between, norm
from tuner.kernel.onboard import Craft
from tuner.kernel.rotations import attitude_matrix, times
from tuner.kernel.simd import Lanes, Vector, dot, inline, minimum, where
from tuner.kernel.simd.access import view_as

_AIMS = view_as(Aims.layout)


class TargetErrors(NamedTuple):
    """How far the body is from one target."""

    primary_body: Vector  # where the target is
    axis_body: Vector  # what should point at it
    pointing_rad: Lanes
    secondary_rad: Lanes
    rate_error_rad_s: Lanes


@inline
def pointing_error_rad(primary_body: Vector, axes: Craft | ModeRows, either_way: int) -> Lanes:
    """Return the angle between the primary body vector and its target, or the target's line."""
    pointing_rad = angle_between(primary_body, axes.primary_axis_body)
    return minimum(pointing_rad, math.pi - pointing_rad) if either_way else pointing_rad


@inline
def secondary_error_rad(
    best_body: Vector, primary_body: Vector, axes: Craft | ModeRows, either_way: int
) -> Lanes:
    """Return the angle between the secondary body vector and where it lies in the best attitude."""
    if either_way:  # Pointing away, the best attitude is the mirror image.
        mirrored = best_body - (2.0 * dot(best_body, primary_body)) * primary_body
        best_body = where(dot(primary_body, axes.primary_axis_body) < 0.0, mirrored, best_body)
    return angle_between(best_body, axes.secondary_axis_body)


@inline
def errors_of_phase(plant: Plant, state: State) -> TargetErrors:
    """Return the errors that the scoring stage has found on this sample."""
    return TargetErrors(
        state.primary_body,
        plant.craft.primary_axis_body,
        state.pointing_rad,
        state.secondary_rad,
        state.rate_error_rad_s,
    )


@inline
def errors_of_mode(mode: ModeRows, environment: EnvironmentSample, state: State) -> TargetErrors:
    """Return the errors from a mode's target, whichever mode the lanes are in."""
    aims = _AIMS(environment, mode.aims_row)
    matrix = attitude_matrix(state.body.attitude)
    primary_body = times(matrix, aims.primary_inertial)
    rate_error_rad_s = state.body.rate_rad_s - mode.target_rate_body_rad_s
    zero = 0.0 * state.status  # in the precision of the state, like the next
    axis_body = zero + mode.primary_axis_body
    pointing_rad = secondary_rad = zero
    if mode.primary.address:
        pointing_rad = pointing_error_rad(primary_body, mode, mode.either_way)
    if mode.secondary.address:
        best_body = times(matrix, best_secondary(aims, mode))
        secondary_rad = secondary_error_rad(best_body, primary_body, mode, mode.either_way)
    if mode.follow:
        rate_error_rad_s = state.body.rate_rad_s - times(matrix, aims.target_rate_inertial_rad_s)
    return TargetErrors(primary_body, axis_body, pointing_rad, secondary_rad, norm(rate_error_rad_s))

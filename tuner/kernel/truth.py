"""The true state and environment at one instant, which torques act on and metrics measure."""

from typing import NamedTuple

from tuner.kernel.environments import along
from tuner.kernel.layout import EnvironmentSample, State
from tuner.kernel.rotations import times
from tuner.kernel.simd import Lanes, Matrix, Quaternion, Vector, inline


class Moment(NamedTuple):
    """An instant within a control period."""

    offset_s: Lanes  # since the sample
    step_s: Lanes  # the time that it stands for; zero in a lane that stands still
    attitude: Quaternion
    matrix: Matrix


class Truth(NamedTuple):
    """The true state and environment in body axes. A field that nothing reads is dropped by the compiler."""

    time_s: Lanes  # since the phase began
    step_s: Lanes
    attitude: Quaternion
    rate_body_rad_s: Vector
    position_body_m: Vector  # from the Earth's centre
    field_body_T: Vector
    sun_body: Vector
    sunlit: Lanes  # the visible fraction of the Sun's disc
    sunlight_Pa: Lanes  # the solar radiation pressure
    air_body_m_s: Vector  # the velocity relative to the atmosphere
    density_kg_m3: Lanes
    gradient_per_m2_s2: Lanes
    dipole_body_A_m2: Vector  # the coils', while they are on
    pointing_error_rad: Lanes  # at the last sample, like the next
    secondary_error_rad: Lanes


@inline
def truth_at(environment: EnvironmentSample, state: State, moment: Moment) -> Truth:
    """Return the truth at an instant within the control period of this environment sample."""
    return truth_with_errors(environment, state, moment, state.pointing_rad, state.secondary_rad)


@inline
def truth_with_errors(
    environment: EnvironmentSample, state: State, moment: Moment, pointing_rad: Lanes, secondary_rad: Lanes
) -> Truth:
    """Return that truth with the errors from some other target than the phase's."""
    offset_s = moment.offset_s
    matrix = moment.matrix
    return Truth(
        offset_s + environment.time_s,
        moment.step_s,
        moment.attitude,
        state.body.rate_rad_s,
        times(matrix, along(environment.position_curve_m, offset_s)),
        times(matrix, along(environment.field_curve_T, offset_s)),
        times(matrix, environment.sun_inertial),
        environment.sunlit,
        environment.sunlight_Pa,
        times(matrix, along(environment.air_curve_m_s, offset_s)),
        environment.density_kg_m3,
        environment.gradient_per_m2_s2,
        state.commanded_dipole_A_m2,
        pointing_rad,
        secondary_rad,
    )

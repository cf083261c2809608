"""The targets, as flight software sees them through its estimated attitude."""

from tuner.kernel.layout import Aims, Config, EnvironmentSample, Plant, State
from tuner.kernel.rotations import attitude_matrix, times, to_body
from tuner.kernel.signals import Sensed
from tuner.kernel.simd import Matrix, Vector, any_lane, compiled, inline

MOST_FIX_VARIANCE_RAD2 = 0.1  # A filter whose attitude covariance has a larger trace has no fix.
# An estimator of the attitude ends its equation with this.
BEFORE_A_FIX = (
    "Until attitude_valid has first been 1, primary, secondary and a w_target that follows them are zero,\n"
    "  as is a Sun vector that comes from q, so a law only damps the rate"
)


@inline
def known_attitude_matrix(sensed: Sensed) -> Matrix:
    """Return the matrix from inertial to body axes, or zero before the first fix, so that no law steers by a guess."""
    x, y, z = attitude_matrix(sensed.attitude)
    if any_lane(sensed.has_fix == 0.0):
        return sensed.has_fix * x, sensed.has_fix * y, sensed.has_fix * z
    return x, y, z


@inline
def show_aims(sensed: Sensed, aims: EnvironmentSample | Aims, follow: int) -> None:
    """Rotate the target directions, and any rate that follows them, into body axes by the estimated attitude."""
    matrix = known_attitude_matrix(sensed)
    sensed.primary_body = times(matrix, aims.primary_inertial)
    sensed.secondary_body = times(matrix, aims.secondary_inertial)
    if follow:
        sensed.target_rate_body_rad_s = times(matrix, aims.target_rate_inertial_rad_s)


@inline
def show_sun(sensed: Sensed, sun_inertial: Vector) -> None:
    """Rotate the modelled Sun direction into body axes by the estimated attitude, once that has a fix."""
    sensed.sun_body = sensed.has_fix * to_body(sensed.attitude, sun_inertial)
    sensed.sun_valid = sensed.has_fix


@compiled
def aim(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Give flight software the phase's target."""
    show_aims(state.sensed, environment, config.follow)

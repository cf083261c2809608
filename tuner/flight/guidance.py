"""The targets, as flight software sees them through its estimated attitude."""

from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.rotations import attitude_matrix, times
from tuner.kernel.simd import compiled


@compiled
def aim(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    sensed = state.sensed
    matrix = attitude_matrix(sensed.attitude)
    sensed.primary_body = times(matrix, frame.primary_inertial)
    sensed.secondary_body = times(matrix, frame.secondary_inertial)
    if config.follow:
        sensed.target_rate_body_rad_s = times(matrix, frame.target_rate_inertial_rad_s)

"""Stages that fill in what flight software sees."""

from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.maths import clip
from tuner.kernel.rotations import attitude_matrix, compose, times, to_body
from tuner.kernel.simd import compiled, floor, where


@compiled
def sense_field(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    """An ideal magnetometer."""
    state.sensed.field_body_T = to_body(state.body.attitude, frame.field_curve_T[0])


@compiled
def read_magnetometer(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    field_T = (
        to_body(state.body.attitude, frame.field_curve_T[0])
        + plant.field_coupling_T_per_A_m2 * state.body.coil_dipole_A_m2
    )
    if frame.step == 0:
        for age in range(config.field_queue):
            state.field_queue_T[age] = field_T
    for age in range(config.field_queue):
        field_T = where(plant.field_age == age, state.field_queue_T[age], field_T)
    for age in range(config.field_queue - 1, 0, -1):
        state.field_queue_T[age] = state.field_queue_T[age - 1]
    field_T = times(plant.field_response, field_T) + frame.field_error_T
    resolution_T = plant.field_resolution_T
    field_T = where(resolution_T > 0.0, floor(field_T / resolution_T + 0.5) * resolution_T, field_T)
    state.sensed.field_body_T = clip(field_T, -plant.field_range_T, plant.field_range_T)


@compiled
def sense_motion(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    """What attitude determination delivers: the truth, plus this frame's errors."""
    if config.add_errors:
        state.sensed.attitude = compose(frame.attitude_error, state.body.attitude)
    else:
        state.sensed.attitude = state.body.attitude
    state.sensed.rate_body_rad_s = state.body.rate_rad_s + frame.rate_error_rad_s


@compiled
def aim(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    """The target, seen through the estimated attitude."""
    sensed = state.sensed
    matrix = attitude_matrix(sensed.attitude)
    sensed.primary_body = times(matrix, frame.primary_inertial)
    sensed.secondary_body = times(matrix, frame.secondary_inertial)
    if config.follow:
        sensed.target_rate_body_rad_s = times(matrix, frame.target_rate_inertial_rad_s)


@compiled
def consult_models(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    """The on-board field model, which is exact."""
    state.sensed.model_field_inertial_T = frame.field_curve_T[0]


@compiled
def find_sun(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    state.sensed.sun_body = to_body(state.sensed.attitude, frame.sun_inertial)

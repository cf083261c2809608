"""The stage that writes a time history. It works on a copy, so recording never changes a result."""

from typing import Annotated

from tuner.kernel.environments import along, best_secondary
from tuner.kernel.layout import MAX_MODES, Aims, Config, EnvironmentSample, Plant, State
from tuner.kernel.loop import move, run_stage
from tuner.kernel.maths import unit
from tuner.kernel.rotations import to_body
from tuner.kernel.simd import WIDTH, Lanes, Record, Rows, Vector, compiled, inline, many, where
from tuner.kernel.simd.access import copy_rows, record_at, view_as
from tuner.kernel.target_errors import errors_of_mode

MOST_WATCHED_ROWS = 16


class Snapshot(Record):
    """One row of a history, for every lane."""

    time_s: float  # set beforehand: when to take it
    valid: Lanes
    rate_rad_s: Vector
    pointing_rad: Lanes
    mode: Lanes
    mode_pointing_rad: Annotated[Rows[Lanes], MAX_MODES]  # from each mode's target, whichever mode it is in
    position_m: Vector
    field_inertial_T: Vector
    field_body_T: Vector
    watched: Annotated[Rows[Lanes], MOST_WATCHED_ROWS]  # rows of the state, as the control period began


class Recording(Record):
    """The head of a history's buffer. Space for one environment sample and one state follows it, then the snapshots."""

    wanted: int
    taken: int
    state_rows: int
    # If not zero, the address of (snapshots / WIDTH, rows, WIDTH): the first lane's whole environment sample and state.
    details: int
    watched_count: int
    watched_rows: Annotated[Rows[int], MOST_WATCHED_ROWS]


class _Cell(Record):
    value: float


_RECORDING = record_at(Recording)
_SNAPSHOT = view_as(Snapshot.layout)
_CELL = record_at(_Cell)
_ENVIRONMENT = view_as(EnvironmentSample.layout)
_AIMS = view_as(Aims.layout)
_STATE = view_as(State.layout)
_FIRST_LANE = view_as(many(float))
_ROWS = view_as(many(Lanes))
_HEAD_ROWS = Recording.layout.rows
_SNAPSHOT_ROWS = Snapshot.layout.rows


@inline
def _keep_details(config: Config, recording: Recording, environment: EnvironmentSample, state: State) -> None:
    table, column = divmod(recording.taken, WIDTH)
    first = _CELL(
        recording.details + 8 * (table * (config.environment_rows + recording.state_rows) * WIDTH + column)
    )
    for row in range(config.environment_rows):
        _FIRST_LANE(first, 0)[row] = _FIRST_LANE(environment, 0)[row]
    for row in range(recording.state_rows):
        _FIRST_LANE(first, config.environment_rows)[row] = _FIRST_LANE(state, 0)[row]


@inline
def _advance_copies(
    config: Config, plant: Plant, environment: EnvironmentSample, state: State, offset_s: float
) -> None:
    """Take the copies part of the way through the period, and find the errors there."""
    environment.length_s = offset_s
    move(config, plant, environment, state)
    fraction = offset_s / config.period_s
    environment.primary_inertial = unit(
        environment.primary_inertial
        + fraction * (environment.next_primary_inertial - environment.primary_inertial)
    )
    environment.secondary_inertial = unit(
        environment.secondary_inertial
        + fraction * (environment.next_secondary_inertial - environment.secondary_inertial)
    )
    environment.best_secondary_inertial = best_secondary(environment, plant.craft)
    for index in range(config.mode_count):
        if config.modes[index].own_aims:
            aims = _AIMS(environment, config.modes[index].aims_row)
            aims.primary_inertial = unit(
                aims.primary_inertial + fraction * (aims.next_primary_inertial - aims.primary_inertial)
            )
    for index in range(config.refresh_count):
        run_stage(config.refresh_stages[index], config, plant, environment, state)


@compiled
def record(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Take each snapshot that falls within this control period."""
    recording = _RECORDING(config.recording)
    slack_s = 1e-6 * config.period_s
    first_row = _HEAD_ROWS + config.environment_rows + recording.state_rows
    while recording.taken < recording.wanted:
        out = _SNAPSHOT(recording, first_row + recording.taken * _SNAPSHOT_ROWS)
        offset_s = out.time_s - environment.time_s
        shown_environment = environment
        shown_state = state
        if offset_s > environment.length_s - slack_s and environment.length_s > 0.0:
            return
        if offset_s > slack_s:
            shown_environment = _ENVIRONMENT(recording, _HEAD_ROWS)
            shown_state = _STATE(recording, _HEAD_ROWS + config.environment_rows)
            copy_rows(environment, shown_environment, config.environment_rows)
            copy_rows(state, shown_state, recording.state_rows)
            _advance_copies(config, plant, shown_environment, shown_state, offset_s)
        else:
            offset_s = 0.0
        out.valid = where((state.status == 0.0) | (state.end_time_s >= out.time_s - slack_s), 1.0, 0.0)
        out.rate_rad_s = shown_state.body.rate_rad_s
        out.pointing_rad = shown_state.pointing_rad
        out.mode = state.mode
        for index in range(config.mode_count):
            errors = errors_of_mode(config.modes[index], shown_environment, shown_state)
            out.mode_pointing_rad[index] = errors.pointing_rad
        out.position_m = along(environment.position_curve_m, offset_s)
        out.field_inertial_T = along(environment.field_curve_T, offset_s)
        out.field_body_T = to_body(shown_state.body.attitude, out.field_inertial_T)
        for index in range(recording.watched_count):
            out.watched[index] = _ROWS(state, 0)[recording.watched_rows[index]]
        if recording.details:
            _keep_details(config, recording, shown_environment, shown_state)
        recording.taken += 1

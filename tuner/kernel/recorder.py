"""The stage that writes a time history. It works on a copy, so recording never changes a result."""

from tuner.kernel.frames import along
from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.loop import move, run_stage
from tuner.kernel.maths import unit
from tuner.kernel.rotations import to_body
from tuner.kernel.simd import Lanes, Record, Vector, compiled, inline, where
from tuner.kernel.simd.access import copy_rows, record_at, view_as


class Snapshot(Record):
    """One row of a history. A copy of the frame with its draws follows, then one of the state with its memory."""

    time_s: float  # set beforehand: when to take it
    valid: Lanes
    position_m: Vector
    field_inertial_T: Vector
    field_body_T: Vector


class Recording(Record):
    """The snapshots follow it."""

    wanted: int
    taken: int
    state_rows: int


_RECORDING, _SNAPSHOT = record_at(Recording), view_as(Snapshot.layout)
_FRAME, _STATE = view_as(Frame.layout), view_as(State.layout)
_HEAD_ROWS, _SNAPSHOT_ROWS = Recording.layout.rows, Snapshot.layout.rows


@inline
def _step_aside(config: Config, plant: Plant, frame: Frame, state: State, offset_s: float) -> None:
    """Take the copies part of the way through the period, and find the errors there."""
    frame.length_s = offset_s
    move(config, plant, frame, state)
    share = offset_s / config.period_s
    frame.primary_inertial = unit(
        frame.primary_inertial + share * (frame.next_primary_inertial - frame.primary_inertial)
    )
    frame.secondary_inertial = unit(
        frame.secondary_inertial + share * (frame.next_secondary_inertial - frame.secondary_inertial)
    )
    for index in range(config.refresh_count):
        run_stage(config.refresh_stages[index], config, plant, frame, state)


@compiled
def record(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    recording, slack_s = _RECORDING(config.recording), 1e-6 * config.period_s
    rows = _SNAPSHOT_ROWS + config.frame_rows + recording.state_rows
    while recording.taken < recording.wanted:
        out = _SNAPSHOT(recording, _HEAD_ROWS + recording.taken * rows)
        offset_s = out.time_s - frame.time_s
        if offset_s > frame.length_s - slack_s and frame.length_s > 0.0:
            return
        own_frame, own_state = _FRAME(out, _SNAPSHOT_ROWS), _STATE(out, _SNAPSHOT_ROWS + config.frame_rows)
        copy_rows(frame, own_frame, config.frame_rows)
        copy_rows(state, own_state, recording.state_rows)
        if offset_s > slack_s:
            _step_aside(config, plant, own_frame, own_state, offset_s)
        else:
            offset_s = 0.0
        out.valid = where((state.status == 0.0) | (state.end_time_s >= out.time_s - slack_s), 1.0, 0.0)
        out.position_m = along(frame.position_curve_m, offset_s)
        out.field_inertial_T = along(frame.field_curve_T, offset_s)
        out.field_body_T = to_body(own_state.body.attitude, out.field_inertial_T)
        recording.taken += 1

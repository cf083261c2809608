"""The stage that writes a time history. It works on a copy, so recording never changes a result."""

from typing import Annotated

from tuner.kernel.frames import along
from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.maths import unit
from tuner.kernel.onboard import MAX_WHEELS, Command, Sensed
from tuner.kernel.rotations import to_body
from tuner.kernel.simd import Lanes, Quaternion, Record, Rows, Vector, compiled, inline, where
from tuner.kernel.simd.access import call, record_at
from tuner.plant.actuators.rotors import relative_momentum

TAPE_LENGTH = 1024


class Snapshot(Record):
    time_s: float  # set beforehand: when to take it
    valid: Lanes
    attitude: Quaternion
    rate_rad_s: Vector
    position_m: Vector
    dipole_A_m2: Vector
    field_inertial_T: Vector
    field_body_T: Vector
    pointing_rad: Lanes
    secondary_rad: Lanes
    rate_error_rad_s: Lanes
    sunlight_Pa: Lanes
    density_kg_m3: Lanes
    residual_dipole_A_m2: Vector
    current_A: Lanes
    sample_velocity_m_s: Vector  # at the last control sample, like the next
    sample_sun_inertial: Vector
    sensed: Sensed
    command: Command
    estimated_offset_m: Vector
    wheel_momentum_N_m_s: Annotated[Rows[Lanes], MAX_WHEELS]


class Tape(Record):
    wanted: int
    taken: int
    score: int
    frame: Frame
    state: State
    snapshots: Annotated[Rows[Snapshot], TAPE_LENGTH]


_TAPE = record_at(Tape)


@inline
def _step_aside(config: Config, plant: Plant, tape: Tape, offset_s: float) -> None:
    """Take the tape's copy of the state part of the way through the period, and find its errors there."""
    frame = tape.frame
    frame.length_s = offset_s
    call(config.propagate, config, plant, frame, tape.state)
    share = offset_s / config.period_s
    frame.primary_inertial = unit(
        frame.primary_inertial + share * (frame.next_primary_inertial - frame.primary_inertial)
    )
    frame.secondary_inertial = unit(
        frame.secondary_inertial + share * (frame.next_secondary_inertial - frame.secondary_inertial)
    )
    call(tape.score, config, plant, frame, tape.state)


@compiled
def record(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    tape = _TAPE(config.tape)
    slack_s = 1e-6 * config.period_s
    while tape.taken < tape.wanted:
        out = tape.snapshots[tape.taken]
        offset_s = out.time_s - frame.time_s
        if offset_s > frame.length_s - slack_s and frame.length_s > 0.0:
            return
        seen = state
        if offset_s > slack_s:
            tape.frame, tape.state = frame, state
            _step_aside(config, plant, tape, offset_s)
            seen = tape.state
        else:
            offset_s = 0.0
        body = seen.body
        out.valid = where((state.status == 0.0) | (state.end_time_s >= out.time_s - slack_s), 1.0, 0.0)
        out.attitude, out.rate_rad_s = body.attitude, body.rate_rad_s
        out.position_m, out.field_inertial_T = (
            along(frame.position_curve_m, offset_s),
            along(frame.field_curve_T, offset_s),
        )
        out.field_body_T = to_body(body.attitude, out.field_inertial_T)
        out.dipole_A_m2, out.current_A = state.dipole_queue_A_m2[0], state.current_A
        out.pointing_rad, out.secondary_rad, out.rate_error_rad_s = (
            seen.pointing_rad,
            seen.secondary_rad,
            seen.rate_error_rad_s,
        )
        out.sunlight_Pa, out.density_kg_m3 = frame.sunlight_Pa, frame.density_kg_m3
        out.sample_velocity_m_s, out.sample_sun_inertial = frame.velocity_m_s, frame.sun_inertial
        out.residual_dipole_A_m2 = frame.residual_dipole_A_m2
        out.sensed, out.command, out.estimated_offset_m = (
            state.sensed,
            state.command,
            state.estimate.offset_body_m,
        )
        for index in range(config.wheel_count):
            out.wheel_momentum_N_m_s[index] = relative_momentum(
                plant.wheels[index], body.wheel_momentum_N_m_s[index], body.rate_rad_s
            )
        tape.taken += 1

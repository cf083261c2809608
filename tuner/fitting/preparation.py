"""Makes a log that has been read ready for the replay."""

from collections.abc import Collection
from dataclasses import dataclass

from tuner.errors import InputError
from tuner.fitting.arcs import true_field
from tuner.fitting.axes import settled
from tuner.fitting.plan import Plan, make_plan
from tuner.fitting.samples import with_values
from tuner.fitting.surroundings import LogSurroundings, surroundings_of, usable_surroundings
from tuner.mission.scenario import Scenario
from tuner.telemetry.frames import INERTIAL, inertial_attitude
from tuner.telemetry.log import Channel, Log


@dataclass(frozen=True)
class PreparedLog:
    """A log in the mission's axes, with the plan for replaying it."""

    log: Log
    plan: Plan
    surroundings: LogSurroundings | None
    unused_attitude: Channel | None  # It was set aside, since it does not follow the rates or the field.
    notes: list[str]  # corrections and assumptions
    doubts: list[str]  # reasons to give no estimate


def _with_inertial_attitude(log: Log, scenario: Scenario) -> Log:
    """Return the log with an attitude that is relative to an orbit frame made inertial, by the mission's orbit."""
    if log.attitude_frame in ("", INERTIAL) or "attitude" not in log.channels:
        return log
    attitude = log.channels["attitude"]
    around = None if scenario.on_bench else surroundings_of(scenario, log)
    if around is None or not around.covers(log):
        raise InputError(
            f"{attitude.source}: the attitude is relative to {log.attitude_frame}, which needs the flown orbit; give"
            " the mission that orbit, with an epoch under 30 days before the log"
        )
    orbit_state = around.vectors(attitude.time_s, "position_m", "velocity_m_s")
    return with_values(log, "attitude", inertial_attitude(log.attitude_frame, attitude.values, *orbit_state))


def prepare(as_read: Log, scenario: Scenario, asked: Collection[str]) -> PreparedLog:
    """Settle a log's axes, hold it against the mission's orbit, and plan its replay."""
    notes: list[str] = []
    doubts: list[str] = []
    as_read = _with_inertial_attitude(as_read, scenario)
    log = settled(as_read, scenario, notes)
    surroundings = usable_surroundings(scenario, log, asked, notes, doubts)
    plan = make_plan(scenario, log, asked, surroundings is not None, notes)
    attitude = as_read.channels.get("attitude")
    is_unused = attitude is not None and len(attitude.time_s) > 2 and "attitude" not in log.channels
    return PreparedLog(
        true_field(log, plan), plan, surroundings, attitude if is_unused else None, notes, doubts
    )

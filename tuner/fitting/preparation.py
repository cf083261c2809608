"""Makes a log that has been read ready for the replay."""

from collections.abc import Collection
from dataclasses import dataclass

from tuner.fitting.arcs import true_field
from tuner.fitting.axes import settled
from tuner.fitting.plan import Plan, make_plan
from tuner.fitting.surroundings import Surroundings, usable_surroundings
from tuner.mission.scenario import Scenario
from tuner.telemetry.log import Channel, Log


@dataclass(frozen=True)
class PreparedLog:
    """A log in the mission's axes, with the plan for replaying it."""

    log: Log
    plan: Plan
    surroundings: Surroundings | None
    unused_attitude: Channel | None  # It was set aside, since it does not follow the rates or the field.
    notes: list[str]  # corrections and assumptions
    doubts: list[str]  # reasons to give no estimate


def prepare(as_read: Log, scenario: Scenario, asked: Collection[str]) -> PreparedLog:
    """Settle a log's axes, hold it against the mission's orbit, and plan its replay."""
    notes: list[str] = []
    doubts: list[str] = []
    log = settled(as_read, scenario, notes)
    surroundings = usable_surroundings(scenario, log, asked, notes, doubts)
    plan = make_plan(scenario, log, asked, surroundings is not None, notes)
    attitude = as_read.channels.get("attitude")
    is_unused = attitude is not None and len(attitude.time_s) > 2 and "attitude" not in log.channels
    return PreparedLog(
        true_field(log, plan), plan, surroundings, attitude if is_unused else None, notes, doubts
    )

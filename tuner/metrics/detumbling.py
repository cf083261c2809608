"""The detumble time, in s: the start of the first calm spell that lasts for the hold time.

Calm is a rate error below a bound, or kinetic energy below a share of its first value, as in Carletta and
Teofilatto (2018). It also ends a run at a deadline, or hands it over to the next phase.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from tuner.component import Columns, Component, Fields, Flown, MetricInfo, RunOptions, Setup, Slot
from tuner.kernel.layout import Config, Frame, Plant, State, Status
from tuner.kernel.rotations import times
from tuner.kernel.scoring import end_lanes
from tuner.kernel.simd import Compiled, Lanes, Record, compiled, dot, lanes, where

if TYPE_CHECKING:
    from tuner.mission.scenario import Scenario


class Criterion(Record):
    by_rate: int
    hand_over: int
    hold_s: float
    deadline_s: float
    below: Lanes  # twice the energy, or the rate error


class Calm(Record):
    """A time that has not come yet is -1."""

    since_s: Lanes
    detumble_time_s: Lanes


@compiled
def watch_detumbling(
    config: Config, plant: Plant, frame: Frame, state: State, memory: Calm, values: Criterion
) -> None:
    rate = state.body.rate_rad_s
    level = state.rate_error_rad_s if values.by_rate else dot(rate, times(plant.locked_inertia_kg_m2, rate))
    calm = level <= values.below
    since_s = where(calm, where(memory.since_s < 0.0, frame.time_s, memory.since_s), -1.0)
    held = calm & (since_s <= frame.time_s - values.hold_s + 1e-9) & (memory.detumble_time_s < 0.0)
    memory.since_s, memory.detumble_time_s = since_s, where(held, since_s, memory.detumble_time_s)
    if frame.time_s >= values.deadline_s:
        end_lanes(frame, state, (memory.detumble_time_s < 0.0) & ~calm, lanes(Status.LIMIT.value))
    if values.hand_over:
        end_lanes(frame, state, held, lanes(Status.HANDED_OVER.value))


class Detumbling(Component):
    name, Memory, Values = "detumbling", Calm, Criterion
    metrics = (
        MetricInfo(
            "detumble_time", "s", "When `detumbled` began to hold; empty if never.", guide="final_rate_error"
        ),
    )

    def takes_part(self, scenario: "Scenario", run: RunOptions) -> bool:
        return (
            run.measures(self.metrics)
            or run.until_detumbled
            or scenario.phase.stop_if.not_detumbled_by is not None
        )

    def stages(self, scenario: "Scenario", run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.WATCH, watch_detumbling

    def values(self, setup: Setup) -> Fields:
        detumbled, deadline_s = setup.scenario.phase.detumbled, setup.scenario.phase.stop_if.not_detumbled_by
        return {
            "by_rate": detumbled.rate is not None,
            "hand_over": setup.run.until_detumbled,
            "hold_s": detumbled.hold,
            "deadline_s": math.inf if deadline_s is None else deadline_s,
            "below": detumbled.rate or (detumbled.energy_ratio or 0.01) * setup.twice_energy_J,
        }

    def first_memory(self, setup: Setup) -> Fields:
        return {"since_s": -1.0, "detumble_time_s": -1.0}

    def measure(self, flown: Flown) -> Columns:
        time_s = flown.memory("detumble_time_s")
        return {"detumble_time": np.where(time_s >= 0, time_s, np.nan)}

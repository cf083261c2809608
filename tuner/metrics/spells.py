"""Spells within the pointing limit. Pointing is acquired by the first that lasts, and after that it can be lost."""

import functools

import numpy as np

from tuner.component import Columns, Fields, Flown, Setup
from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.simd import Lanes, Record, compiled, maximum, where
from tuner.metrics.pointing import OfPrimary, about


class Limit(Record):
    hold_s: float
    limit_rad: Lanes


class Times(Record):
    """A time that has not come yet is -1."""

    within_s: Lanes
    inside_since_s: Lanes
    acquisition_time_s: Lanes
    lost_since_s: Lanes
    lost_count: Lanes
    lost_longest_s: Lanes


@compiled
def track_spells(
    config: Config, plant: Plant, frame: Frame, state: State, memory: Times, values: Limit
) -> None:
    time_s, inside = frame.time_s, state.pointing_rad <= values.limit_rad
    since_s = where(inside, where(memory.inside_since_s < 0.0, time_s, memory.inside_since_s), -1.0)
    held = inside & (since_s <= time_s - values.hold_s + 1e-9) & (memory.acquisition_time_s < 0.0)
    memory.inside_since_s, memory.acquisition_time_s = (
        since_s,
        where(held, since_s, memory.acquisition_time_s),
    )
    memory.within_s += where(inside, frame.steady_weight_s, 0.0)

    lost, was_lost = ~inside & (memory.acquisition_time_s >= 0.0), memory.lost_since_s >= 0.0
    memory.lost_longest_s = maximum(memory.lost_longest_s, where(was_lost, time_s - memory.lost_since_s, 0.0))
    memory.lost_count += where(lost & ~was_lost, 1.0, 0.0)
    memory.lost_since_s = where(lost, where(was_lost, memory.lost_since_s, time_s), -1.0)


_about = functools.partial(about, "primary", guide="pointing_mean")


class Spells(OfPrimary):
    name, Memory, Values, stage = "spells", Times, Limit, track_spells
    metrics = (
        _about(
            "acquisition_time",
            "s",
            "Start of the first spell within `pointing_limit` that lasts `acquisition_hold`; empty if never.",
        ),
        _about(
            "pointing_within_fraction",
            "",
            "Share of the time after `steady_after` within that limit.",
            high_is_good=True,
        ),
        _about(
            "lost_count", "", "Times that the limit was broken after acquisition; empty if never acquired."
        ),
        _about("lost_longest", "s", "The longest such spell."),
    )

    def values(self, setup: Setup) -> Fields:
        return {
            "hold_s": setup.scenario.phase.acquisition_hold,
            "limit_rad": setup.scenario.phase.pointing_limit,
        }

    def first_memory(self, setup: Setup) -> Fields:
        return dict.fromkeys(("inside_since_s", "acquisition_time_s", "lost_since_s"), -1.0)

    def measure(self, flown: Flown) -> Columns:
        acquired = flown.memory("acquisition_time_s") >= 0
        return {
            "acquisition_time": np.where(acquired, flown.memory("acquisition_time_s"), np.nan),
            "pointing_within_fraction": np.minimum(flown.memory("within_s") / flown.steady_s, 1),
            "lost_count": np.where(acquired, flown.memory("lost_count"), np.nan),
            "lost_longest": np.where(acquired, flown.memory("lost_longest_s"), np.nan),
        }

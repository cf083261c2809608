"""Intervals within the pointing limit. Pointing is acquired by the first that lasts, and after that it can be lost."""

import functools
from typing import Any

import numpy as np

from tuner.inputs.reporter import Reporter
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.simd import Lanes, Mask, Record, any_lane, compiled, inline, maximum, where
from tuner.kernel.sums import Sum, accumulate
from tuner.kernel.timers import Timer, elapsed_s, has_lasted, run_while, time_of
from tuner.metrics.holds import check_hold
from tuner.metrics.pointing import OfPrimary, about
from tuner.model.component import Component, Fields
from tuner.model.metric import ScopedMetric
from tuner.model.scope import Scoped, ScopeMemory, ScopeValues, judged_errors
from tuner.model.setup import Columns, Setup, Simulated
from tuner.model.view import ScenarioView


class IntervalLimits(Record):
    """The pointing limit, and how long it must hold for pointing to count as acquired."""

    hold_s: float
    limit_rad: Lanes


class IntervalTimes(Record):
    """The present interval inside or outside the limit, and the totals so far."""

    within_s: Sum
    inside: Timer
    acquisition_time_s: Lanes  # -1 until it has come
    lost: Timer
    lost_count: Lanes
    lost_longest_s: Lanes


@inline
def _track_losses(memory: Any, lost: Mask, time_s: float) -> None:
    was_lost = memory.lost.running > 0.0
    if any_lane(lost | was_lost):
        lost_for_s = where(was_lost, elapsed_s(memory.lost.start, time_s), 0.0)
        memory.lost_longest_s = maximum(memory.lost_longest_s, lost_for_s)
        memory.lost_count += where(lost & ~was_lost, 1.0, 0.0)
        run_while(memory.lost, lost, time_s)


@compiled
def track_intervals(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: IntervalTimes,
    values: IntervalLimits,
) -> None:
    """Update the acquisition time, the time within the limit and the losses of pointing from this sample."""
    time_s = environment.time_s
    inside = state.pointing_rad <= values.limit_rad
    run_while(memory.inside, inside, time_s)
    waiting = inside & (memory.acquisition_time_s < 0.0)
    if any_lane(waiting):
        held = waiting & has_lasted(memory.inside, time_s, values.hold_s)
        memory.acquisition_time_s = where(held, time_of(memory.inside.start), memory.acquisition_time_s)
    accumulate(memory.within_s, where(inside, environment.steady_weight_s, 0.0))

    _track_losses(memory, ~inside & (memory.acquisition_time_s >= 0.0), time_s)


class ScopedLimits(Record):
    """A scope, with the pointing limit and its hold."""

    scope: ScopeValues
    limits: IntervalLimits


class ScopedTimes(Record):
    """Each judged interval must acquire pointing anew. These are the present one's state, and the worst so far."""

    scope: ScopeMemory
    within_s: Sum
    inside: Timer
    is_waiting: Lanes  # 1 in an interval that has not yet acquired
    was_judged: Lanes
    ever_missed: Lanes  # 1 once an interval has ended without acquiring
    acquisition_time_s: Lanes  # the longest, from its interval's start; -1 until there is one
    lost: Timer
    lost_count: Lanes
    lost_longest_s: Lanes


@compiled
def track_judged_intervals(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: ScopedTimes,
    values: ScopedLimits,
) -> None:
    """Update the same figures from a judged sample, or from the one that ends an interval."""
    judged = memory.scope.judged > 0.0
    was_judged = memory.was_judged > 0.0
    if not any_lane(judged | was_judged):
        return
    time_s = environment.time_s
    pointing_rad = judged_errors(config, plant, environment, state, values.scope).pointing_rad
    inside = judged & (pointing_rad <= values.limits.limit_rad)
    accumulate(memory.within_s, where(inside, memory.scope.weight_s, 0.0))
    run_while(memory.inside, inside, time_s)
    memory.ever_missed = where(judged, memory.ever_missed, maximum(memory.ever_missed, memory.is_waiting))
    waiting = judged & (~was_judged | (memory.is_waiting > 0.0))
    held = waiting & has_lasted(memory.inside, time_s, values.limits.hold_s)
    taken_s = elapsed_s(memory.scope.interval.start, time_s) - elapsed_s(memory.inside.start, time_s)
    memory.acquisition_time_s = where(
        held, maximum(memory.acquisition_time_s, taken_s), memory.acquisition_time_s
    )
    memory.is_waiting = where(waiting & ~held, 1.0, 0.0)
    memory.was_judged = memory.scope.judged
    _track_losses(memory, judged & ~inside & ~waiting, time_s)


class ScopedIntervals(Scoped):
    """One of those figures, with each judged interval taken as a phase of its own."""

    Memory = ScopedTimes
    Values = ScopedLimits
    stage = track_judged_intervals
    why_empty = "an interval ends before the error has been within pointing_limit for acquisition_hold"

    def __init__(self, metric: ScopedMetric, owner: Component) -> None:
        super().__init__(metric, owner)
        # As over a whole phase, an acquisition counts from the start: the slew may be over by `steady_after`.
        self.whole_phase = metric.plain.name != "pointing_within_fraction"

    def values(self, setup: Setup) -> Fields:
        return super().values(setup) | self.owner_values(setup, "limits")

    def first_memory(self, setup: Setup) -> Fields:
        return {"acquisition_time_s": -1.0}

    def result(self, simulated: Simulated) -> np.ndarray:
        read = simulated.memory
        name = self.metric.plain.name
        if name == "pointing_within_fraction":
            return np.minimum(read("within_s.total") / read("scope.judged_s.total"), 1)
        # A last interval that the phase's end cuts short is no miss, unless it has already waited longer than any other.
        end_s = simulated.setup.duration_s
        waited_s = end_s - read("scope.interval.start.coarse_s") - read("scope.interval.start.rest_s")
        is_late = waited_s - simulated.setup.scenario.phase.acquisition_hold > read("acquisition_time_s")
        missed = (
            (read("ever_missed") > 0)
            | ((read("is_waiting") > 0) & is_late)
            | (read("acquisition_time_s") < 0)
        )
        return np.where(missed, np.nan, read(name if name == "lost_count" else f"{name}_s"))


_about = functools.partial(about, "primary", guide="pointing_mean")


class Intervals(OfPrimary):
    """The acquisition time, and how often and for how long pointing is lost afterwards."""

    name = "spells"
    Memory = IntervalTimes
    Values = IntervalLimits
    stage = track_intervals
    metrics = (
        _about(
            "acquisition_time",
            "s",
            "Start of the first interval within `pointing_limit` that lasts `acquisition_hold`; empty if never.",
        ),
        _about(
            "pointing_within_fraction",
            "",
            "Fraction of the time after `steady_after` within `pointing_limit`.",
            high_is_good=True,
        ),
        _about(
            "lost_count", "", "Times that the limit was broken after acquisition; empty if never acquired."
        ),
        _about("lost_longest", "s", "The longest interval outside the limit after acquisition."),
    )

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        acquisition, _, *after_it = self.metrics
        judged = {limit.metric for limit in scenario.limits}
        if (
            scenario.phase.events
            and acquisition in judged
            and not any(metric != acquisition and metric.weight == "primary" for metric in judged)
        ):
            problems.warn(
                ("phases", scenario.name, "requirements"),
                "acquisition_time is that of the first acquisition, so it does not judge the recovery from an"
                " event; add a requirement on lost_longest",
            )
        is_required = any(limit.metric.plain in (acquisition, *after_it) for limit in scenario.limits)
        if is_required or "acquisition_hold" in scenario.phase.model_fields_set:
            where = "phases", scenario.name, "acquisition_hold"
            check_hold(scenario, where, scenario.phase.acquisition_hold, acquisition, problems)

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedIntervals(metric, self)

    def values(self, setup: Setup) -> Fields:
        return {
            "hold_s": setup.scenario.phase.acquisition_hold,
            "limit_rad": setup.scenario.phase.pointing_limit,
        }

    def first_memory(self, setup: Setup) -> Fields:
        return {"acquisition_time_s": -1.0}

    def measure(self, simulated: Simulated) -> Columns:
        acquired = simulated.memory("acquisition_time_s") >= 0
        return {
            "acquisition_time": np.where(acquired, simulated.memory("acquisition_time_s"), np.nan),
            "pointing_within_fraction": np.minimum(
                simulated.memory("within_s.total") / simulated.steady_s, 1
            ),
            "lost_count": np.where(acquired, simulated.memory("lost_count"), np.nan),
            "lost_longest": np.where(acquired, simulated.memory("lost_longest_s"), np.nan),
        }

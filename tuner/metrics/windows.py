"""Mean and relative pointing error, in rad: MPE and RPE as ECSS-E-ST-60-10C names them.

Each is the worst over a window that slides from `steady_after` to the end. A requirement's probability is then over
the cases, which is the standard's ensemble interpretation.
"""

from typing import Any

import numpy as np

from tuner.inputs.limits import MAX_STEPS
from tuner.inputs.reporter import Reporter
from tuner.kernel.environments import sample_counts
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import unit
from tuner.kernel.simd import (
    Lanes,
    Record,
    Vector,
    any_lane,
    compiled,
    cross,
    dot,
    inline,
    maximum,
    minimum,
    vector,
    where,
)
from tuner.kernel.target_errors import TargetErrors, errors_of_phase
from tuner.kernel.timers import has_lasted
from tuner.metrics import sliding
from tuner.metrics.pointing import OfPrimary, about
from tuner.model.component import Component, Fields
from tuner.model.metric import ScopedMetric
from tuner.model.scope import Scoped, ScopeMemory, ScopeValues, judged_errors
from tuner.model.setup import Columns, Setup, Simulated
from tuner.model.view import ScenarioView

_MIN_WINDOW_SAMPLES = 3


class WindowMemory(Record):
    """The worst MPE and RPE so far, and the samples of the present window."""

    mpe_squared_rad2: Lanes
    rpe_squared_rad2: Lanes
    ranges: sliding.SlidingRange
    sums: sliding.SlidingSum


class ScopedBlocks(Record):
    """A scope, and how the samples of a window are kept."""

    scope: ScopeValues
    blocks: sliding.Blocks


class ScopedWindowMemory(Record):
    """The worst of the windows that lie wholly within a judged interval."""

    scope: ScopeMemory
    was_judged: Lanes
    was_full: Lanes  # 1 if the interval had already lasted a window on the sample before
    of_interval: sliding.Range  # since it began
    windows: WindowMemory


@inline
def _error_vector_rad(errors: TargetErrors) -> Vector:
    axis = errors.axis_body
    error_axis = cross(axis, errors.primary_body)
    # Exactly opposite the target, every axis across the boresight is the error's axis.
    error_axis = where(dot(error_axis, error_axis) > 1e-24, error_axis, cross(axis, vector(0.36, 0.48, 0.8)))
    return unit(error_axis) * errors.pointing_rad


@inline
def _departure_rad2(low_rad: Vector, high_rad: Vector, mean_rad: Vector) -> Lanes:
    departure_rad = maximum(high_rad - mean_rad, mean_rad - low_rad)
    return dot(departure_rad, departure_rad)


@compiled
def track_windows(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: WindowMemory,
    blocks: sliding.Blocks,
) -> None:
    """Slide the window on by one sample, and update the worst MPE and RPE."""
    if environment.step < config.first_steady_step:
        return
    error_rad = _error_vector_rad(errors_of_phase(plant, state))
    sample = environment.step - config.first_steady_step
    sliding.add_to_sum(memory.sums, blocks, sample, error_rad)
    sliding.add_to_range(memory.ranges, blocks, sample, error_rad)

    start = sample + 1 - blocks.window_samples
    # The last window always counts, since no other holds the last samples.
    last = environment.step == config.steps
    if start < 0 or (start % blocks.sum_samples != 0 and not last):
        return
    mean_rad = sliding.mean_from(memory.sums, blocks, start)
    memory.mpe_squared_rad2 = maximum(memory.mpe_squared_rad2, dot(mean_rad, mean_rad))
    if start % blocks.range_samples == 0 or last:
        low_rad, high_rad = sliding.range_from(memory.ranges, blocks, start)
        memory.rpe_squared_rad2 = maximum(
            memory.rpe_squared_rad2, _departure_rad2(low_rad, high_rad, mean_rad)
        )
    sliding.drop_from_sum(memory.sums, blocks, start)


@compiled
def track_judged_windows(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: ScopedWindowMemory,
    values: ScopedBlocks,
) -> None:
    """Slide the window on by one sample. Every position counts, since any may be the last of its interval."""
    windows = memory.windows
    blocks = values.blocks
    errors = judged_errors(config, plant, environment, state, values.scope)
    error_rad = where(memory.scope.judged > 0.0, _error_vector_rad(errors), 0.0)
    sliding.add_to_sum(windows.sums, blocks, environment.step, error_rad)
    sliding.add_to_range(windows.ranges, blocks, environment.step, error_rad)
    so_far = memory.of_interval
    so_far.low = where(memory.was_judged > 0.0, minimum(so_far.low, error_rad), error_rad)
    so_far.high = where(memory.was_judged > 0.0, maximum(so_far.high, error_rad), error_rad)
    memory.was_judged = memory.scope.judged
    start = environment.step + 1 - blocks.window_samples
    if start < 0:
        return
    is_full = has_lasted(memory.scope.interval, environment.time_s, values.scope.span_s)
    if any_lane(is_full):
        mean_rad = sliding.mean_from(windows.sums, blocks, start)
        mpe_rad2 = where(is_full, dot(mean_rad, mean_rad), 0.0)
        low_rad, high_rad = sliding.range_from(windows.ranges, blocks, start)
        # An interval may begin within a block, and then only its first window holds the samples before the next.
        low_rad = where(memory.was_full > 0.0, low_rad, so_far.low)
        high_rad = where(memory.was_full > 0.0, high_rad, so_far.high)
        rpe_rad2 = where(is_full, _departure_rad2(low_rad, high_rad, mean_rad), 0.0)
        windows.mpe_squared_rad2 = maximum(windows.mpe_squared_rad2, mpe_rad2)
        windows.rpe_squared_rad2 = maximum(windows.rpe_squared_rad2, rpe_rad2)
    memory.was_full = where(is_full, 1.0, 0.0)
    if start % blocks.sum_samples == 0:
        sliding.drop_from_sum(windows.sums, blocks, start)


def _window_samples(scenario: ScenarioView, period_s: Any, duration_s: float) -> tuple[Any, Any]:
    """Return the number of samples in a window, and whether that many come after `steady_after`."""
    steps, first_steady = sample_counts(period_s, duration_s, scenario.phase.steady_after)
    samples = np.clip(np.round(scenario.phase.window / period_s), 1, 2 * MAX_STEPS).astype(int)
    return samples, samples <= steps - first_steady + 1


def _sums_kept(scenario: ScenarioView) -> int:
    samples, _ = _window_samples(scenario, scenario.period_range_s[0], scenario.phase.duration)
    return min(int(samples), sliding.MAX_SUM_BLOCKS)


class ScopedWindows(Scoped):
    """MPE or RPE within a scope. An interval that is shorter than a window is not judged."""

    Memory = ScopedWindowMemory
    Values = ScopedBlocks
    stage = track_judged_windows

    def scratch_rows(self, scenario: ScenarioView) -> int:
        return self.owner.scratch_rows(scenario)

    def span_s(self, setup: Setup) -> np.ndarray | float:
        samples, _ = _window_samples(setup.scenario, setup.period_s, setup.duration_s)
        return (samples - 1) * setup.period_s

    def values(self, setup: Setup) -> Fields:
        return super().values(setup) | self.owner_values(setup, "blocks")

    def result(self, simulated: Simulated) -> np.ndarray:
        return np.sqrt(simulated.memory(f"windows.{self.metric.plain.name}_squared_rad2"))


class Windows(OfPrimary):
    """The `mpe` and `rpe` metrics of the primary target."""

    name = "windows"
    Memory = WindowMemory
    Values = sliding.Blocks
    stage = track_windows
    bulky = True
    metrics = (
        about(
            "primary",
            "mpe",
            "rad",
            "Mean pointing error: the largest mean of the error vector over a `window` that slides from"
            " `steady_after` to the end.",
        ),
        about(
            "primary",
            "rpe",
            "rad",
            "Relative pointing error: the largest departure from that window's mean, per body axis, joined as a root"
            " sum of squares. Empty if a window has under three samples.",
        ),
    )

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        phase = scenario.phase
        place = ("phases", scenario.name, "window")
        required = any(limit.metric.plain in self.metrics for limit in scenario.limits)
        if not required and "window" not in phase.model_fields_set:
            return
        period_s = scenario.period_range_s[1]
        count, fits = _window_samples(scenario, period_s, phase.duration)
        cure = f"lengthen it to {10 * period_s:g} s, or shorten control_period"
        if count < _MIN_WINDOW_SAMPLES:
            report = problems.error if required else problems.warn
            noun = "samples" if count > 1 else "sample"
            report(
                place,
                f"it holds {count} {noun} of {period_s:g} s, too few to show any motion within it; {cure}",
            )
        elif count < 10:
            problems.warn(
                place, f"it holds only {count} samples, so RPE may read {1 / count:.0%} low or more; {cure}"
            )
        if not fits:
            problems.warn(
                place,
                f"it is longer than the {phase.duration - phase.steady_after:g} s after steady_after, so MPE and"
                " RPE have no value; shorten it",
            )

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedWindows(metric, self)

    def scratch_rows(self, scenario: ScenarioView) -> int:
        return sliding.scratch_rows(_sums_kept(scenario))

    def values(self, setup: Setup) -> Fields:
        samples, _ = _window_samples(setup.scenario, setup.period_s, setup.duration_s)
        return sliding.blocks_for(samples, _sums_kept(setup.scenario))

    def measure(self, simulated: Simulated) -> Columns:
        samples, fits = _window_samples(
            simulated.setup.scenario, simulated.setup.period_s, simulated.setup.duration_s
        )
        mpe_rad = np.sqrt(simulated.memory("mpe_squared_rad2"))
        rpe_rad = np.sqrt(simulated.memory("rpe_squared_rad2"))
        return {
            "mpe": np.where(fits, mpe_rad, np.nan),
            "rpe": np.where(fits & (samples >= _MIN_WINDOW_SAMPLES), rpe_rad, np.nan),
        }

"""Mean and relative pointing error, in rad: MPE and RPE as ECSS-E-ST-60-10 names them.

Windows follow one another from `steady_after`. If they leave time over, one more ends with the run.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from tuner.component import Columns, Fields, Flown, Setup
from tuner.kernel.frames import sample_counts
from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.maths import norm, unit
from tuner.kernel.simd import (
    Lanes,
    Record,
    Vector,
    any_lane,
    compiled,
    cross,
    dot,
    inline,
    lanes,
    maximum,
    minimum,
    vector,
    where,
)
from tuner.metrics.pointing import OfPrimary, about

if TYPE_CHECKING:
    from tuner.mission.checks.problems import Problems
    from tuner.mission.scenario import Scenario


_FEWEST_SAMPLES = 3


class Window(Record):
    """The error vector over the samples of one window so far."""

    samples: Lanes
    sum_rad: Vector
    low_rad: Vector
    high_rad: Vector


class Tiling(Record):
    size: int  # in samples
    last_start: int  # the step at which the window that ends with the run begins


class Swings(Record):
    window: Window
    last_window: Window
    mpe_rad: Lanes
    rpe_rad: Lanes


@inline
def _add(memory: Swings, window: Window, size: int, error_rad: Vector) -> None:
    if any_lane(window.samples == 0.0):  # all lanes count alike
        window.sum_rad = window.low_rad = window.high_rad = error_rad
    else:
        window.sum_rad += error_rad
        window.low_rad, window.high_rad = (
            minimum(window.low_rad, error_rad),
            maximum(window.high_rad, error_rad),
        )
    window.samples += 1.0
    if any_lane(window.samples == size):
        mean_rad = window.sum_rad * (1.0 / size)
        swing_rad = maximum(window.high_rad - mean_rad, mean_rad - window.low_rad)
        memory.mpe_rad, memory.rpe_rad = (
            maximum(memory.mpe_rad, norm(mean_rad)),
            maximum(memory.rpe_rad, norm(swing_rad)),
        )
        window.samples = lanes(0.0)


@compiled
def track_windows(
    config: Config, plant: Plant, frame: Frame, state: State, memory: Swings, values: Tiling
) -> None:
    if frame.step < config.first_steady_step:
        return
    axis = plant.craft.primary_axis_body
    hinge = cross(axis, state.primary_body)
    # Exactly opposite the target, every axis across the boresight is the error's axis.
    hinge = where(dot(hinge, hinge) > 1e-24, hinge, cross(axis, vector(0.36, 0.48, 0.8)))
    error_rad = unit(hinge) * state.pointing_rad
    _add(memory, memory.window, values.size, error_rad)
    if frame.step >= values.last_start:
        _add(memory, memory.last_window, values.size, error_rad)


def _tile(scenario: "Scenario", period_s: Any, duration_s: float) -> tuple[Any, Any, Any]:
    """A window's samples, whether one fits, and where the last begins: past the end, if no time is left over."""
    steps, first_steady = sample_counts(period_s, duration_s, scenario.phase.steady_after)
    size, steady = (
        np.maximum(np.round(scenario.phase.window / period_s), 1).astype(int),
        steps - first_steady + 1,
    )
    return size, steady >= size, steps + 1 - size * ((steady >= size) & (steady % size > 1))


class Windows(OfPrimary):
    name, Memory, Values, stage = "windows", Swings, Tiling, track_windows
    metrics = (
        about(
            "primary",
            "mpe",
            "rad",
            "Mean pointing error: the largest mean of the error vector over one `window`. Windows follow one"
            " another from `steady_after`, and one more ends with the run if time is left over.",
        ),
        about(
            "primary",
            "rpe",
            "rad",
            "Relative pointing error: the largest departure from a window's mean, per body axis, joined as a root"
            " sum of squares. Empty if a window has under three samples.",
        ),
    )

    def review(self, scenario: "Scenario", problems: "Problems") -> None:
        phase, place = scenario.phase, ("phases", scenario.name, "window")
        required = any(limit.metric in self.metrics for limit in scenario.limits)
        if not required and "window" not in phase.model_fields_set:
            return
        period_s = scenario.period_range_s[1]
        count, fits, _ = _tile(scenario, period_s, phase.duration)
        cure = f"lengthen it to {10 * period_s:g} s, or shorten control_period"
        if count < _FEWEST_SAMPLES:
            (problems.error if required else problems.warn)(
                place,
                f"it holds {count} sample{'s' * int(count > 1)} of {period_s:g} s, too few to show any motion"
                f" within it; {cure}",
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

    def values(self, setup: Setup) -> Fields:
        size, _, last_start = _tile(setup.scenario, setup.period_s, setup.duration_s)
        return {"size": size, "last_start": last_start}

    def measure(self, flown: Flown) -> Columns:
        size, fits, _ = _tile(flown.setup.scenario, flown.setup.period_s, flown.setup.duration_s)
        return {
            "mpe": np.where(fits, flown.memory("mpe_rad"), np.nan),
            "rpe": np.where(fits & (size >= _FEWEST_SAMPLES), flown.memory("rpe_rad"), np.nan),
        }

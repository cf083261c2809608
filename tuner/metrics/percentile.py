"""The 95th percentile of the pointing error over time, in rad, from a histogram whose bins are 2.8 % wide."""

import math
from typing import Annotated

import numpy as np

from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import log
from tuner.kernel.simd import Lanes, Record, Rows, any_lane, compiled, inline, maximum, minimum, where
from tuner.kernel.simd.access import count_into
from tuner.metrics.pointing import OfPrimary, about
from tuner.model.component import Component
from tuner.model.metric import ScopedMetric
from tuner.model.scope import Scoped, ScopeMemory, ScopeValues, judged_errors
from tuner.model.setup import Columns, Simulated
from tuner.model.view import ScenarioView

_BIN_COUNT = 512  # evenly spaced in the logarithm, up to pi
_LOW_RAD = 2e-6  # the lower edge of the first bin
_LOG_WIDTH = math.log(math.pi / _LOW_RAD) / _BIN_COUNT


class Histogram(Record):
    """The number of samples in each bin of the pointing error, and the largest error."""

    samples: Annotated[
        Rows[Lanes], _BIN_COUNT
    ]  # whole numbers add up without rounding, where times would drift
    max_rad: Lanes


class ScopedHistogram(Record):
    """A histogram of the judged samples."""

    scope: ScopeMemory
    histogram: Histogram


class OnlyScope(Record):
    """The values of a scoped metric that has none of its own."""

    scope: ScopeValues


@inline
def _bin_of(pointing_rad: Lanes) -> Lanes:
    row = log(maximum(pointing_rad, _LOW_RAD) * (1 / _LOW_RAD)) * (1 / _LOG_WIDTH)
    return where(row > 0.0, minimum(row, _BIN_COUNT - 1.0), 0.0)


@compiled
def bin_pointing_error(
    config: Config, plant: Plant, environment: EnvironmentSample, state: State, memory: Histogram
) -> None:
    """Add this sample's pointing error to the histogram."""
    if environment.steady_weight_s == 0.0:
        return
    count_into(memory, _bin_of(state.pointing_rad), environment.steady_weight_s / config.period_s)
    if environment.step >= config.first_steady_step:
        memory.max_rad = maximum(memory.max_rad, state.pointing_rad)


@compiled
def bin_judged_error(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: ScopedHistogram,
    values: OnlyScope,
) -> None:
    """Add this sample's pointing error to the histogram, in the lanes that judge it."""
    judged = memory.scope.judged > 0.0
    if not any_lane(judged):
        return
    pointing_rad = where(
        judged, judged_errors(config, plant, environment, state, values.scope).pointing_rad, 0.0
    )
    # The other lanes count into the row after the bins, which is then set anew.
    max_rad = maximum(memory.histogram.max_rad, pointing_rad)
    row = where(judged, _bin_of(pointing_rad), _BIN_COUNT)
    count_into(memory.histogram, row, environment.weight_s / config.period_s)
    memory.histogram.max_rad = max_rad


def _percentile_rad(simulated: Simulated, prefix: str = "") -> np.ndarray:
    """Return the 95th percentile, interpolated within its bin."""
    histogram = simulated.memory(f"{prefix}samples").astype(float)
    total = np.cumsum(histogram, axis=-1)
    wanted = 0.95 * total[..., -1:]
    row = np.argmax(total >= wanted, axis=-1, keepdims=True)
    excess, bin_samples = (np.take_along_axis(values, row, axis=-1) for values in (total - wanted, histogram))
    fractional_bin = (row + 1 - excess / bin_samples)[..., 0]
    return np.minimum(_LOW_RAD * np.exp(fractional_bin * _LOG_WIDTH), simulated.memory(f"{prefix}max_rad"))


class ScopedPercentile(Scoped):
    """The percentile over the judged samples."""

    Memory = ScopedHistogram
    Values = OnlyScope
    stage = bin_judged_error

    def result(self, simulated: Simulated) -> np.ndarray:
        return _percentile_rad(simulated, "histogram.")


class Percentile(OfPrimary):
    """The `pointing_p95` metric."""

    name = "percentile"
    Memory = Histogram
    stage = bin_pointing_error
    bulky = True
    metrics = (
        about("primary", "pointing_p95", "rad", "The error's 95th percentile over time, to within 3 %."),
    )

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedPercentile(metric, self)

    def measure(self, simulated: Simulated) -> Columns:
        return {"pointing_p95": _percentile_rad(simulated)}

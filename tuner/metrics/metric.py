"""A metric that is one function of the truth, reduced over time."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np

from tuner.kernel.hooks import with_records
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.rotations import attitude_matrix
from tuner.kernel.simd import Compiled, Lanes, Record, inline, lanes, maximum, where
from tuner.kernel.sums import Sum, accumulate
from tuner.kernel.truth import Moment, truth_at, truth_with_errors
from tuner.model.component import Component, Declared, Slot
from tuner.model.metric import MetricInfo, ScopedMetric
from tuner.model.scoped import Over, Sampled, ScopedSignal
from tuner.model.setup import Columns, RunOptions, Simulated
from tuner.model.view import ScenarioView

_OVER = ("mean", "max", "min", "integral", "final")


class Tally(Record):
    """A `Metric`'s samples so far, reduced to one number."""

    so_far: Sum  # an extreme or a last value is kept as its total


@inline
def _integrate(config: Config, environment: EnvironmentSample, so_far: Sum, value: Lanes) -> None:
    accumulate(so_far, environment.steady_weight_s * value)


@inline
def _larger(config: Config, environment: EnvironmentSample, so_far: Lanes, value: Lanes) -> Lanes:
    if environment.step <= config.first_steady_step:
        return value
    # A sample without a value leaves the metric without one.
    return where(value == value, maximum(so_far, value), value)


@inline
def _keep_max(config: Config, environment: EnvironmentSample, so_far: Sum, value: Lanes) -> None:
    so_far.total = _larger(config, environment, so_far.total, value)


@inline
def _keep_min(config: Config, environment: EnvironmentSample, so_far: Sum, value: Lanes) -> None:
    so_far.total = -_larger(config, environment, -so_far.total, -value)


@inline
def _keep_last(config: Config, environment: EnvironmentSample, so_far: Sum, value: Lanes) -> None:
    so_far.total = value


class Metric(Declared):
    """A number that is sampled once a control period, from `steady_after` on.

    Parameters
    ----------
    name
        As a requirement names it. Its column adds the unit.
    unit
        The SI unit of the result, such as "W". Tables show "rad" and "rad/s" in degrees.
    sample
        `sample(truth)`, compiled. It returns a number.
    over
        How the samples become one value: "mean", "max", "min", "integral" or "final".
    doc
        What it means.
    high_is_good
        Whether more is better, for ranking cases and for trade-offs.
    """

    Memory = Tally

    def __init__(
        self,
        name: str,
        unit: str,
        sample: Callable[..., Any],
        over: str = "mean",
        doc: str = "",
        high_is_good: bool = False,
    ) -> None:
        if over not in _OVER:
            raise ValueError(f'over = "{over}" is not known; use one of: {", ".join(_OVER)}')
        super().__init__(name, sample, None)
        needs = (
            " and ".join(f"`[{keys.name}]`" for keys in self.keys)
            or "the target or the orbit that its function reads"
        )
        self.over = over
        self.metrics = (MetricInfo(name, unit, doc, needs, high_is_good=high_is_good),)

    @functools.cached_property
    def _stage(self) -> Compiled:
        sample = with_records(self.function, 1)
        reduce = {"max": _keep_max, "min": _keep_min, "final": _keep_last}.get(self.over, _integrate)

        def measure(
            config: Config,
            plant: Plant,
            environment: EnvironmentSample,
            state: State,
            memory: Tally,
            values: Any,
        ) -> None:
            if environment.steady_weight_s > 0.0:
                attitude = state.body.attitude
                zero = 0.0 * state.status  # makes lanes of a sample that is a plain number
                now = Moment(
                    lanes(0.0), lanes(environment.steady_weight_s), attitude, attitude_matrix(attitude)
                )
                value = sample(truth_at(environment, state, now), memory, values)
                reduce(config, environment, memory.so_far, value + zero)

        kinds = (
            Config.layout,
            Plant.layout,
            EnvironmentSample.layout,
            State.layout,
            Tally.layout,
            self.Values.layout,
        )
        return Compiled(measure, kinds, [self.function], self.over)

    @functools.cached_property
    def _signal(self) -> Callable[..., Any]:
        sample = with_records(self.function, 1)

        def of_truth(at: Sampled, memory: Tally, values: Any) -> Any:
            attitude = at.state.body.attitude
            now = Moment(lanes(0.0), lanes(at.environment.weight_s), attitude, attitude_matrix(attitude))
            truth = truth_with_errors(
                at.environment, at.state, now, at.errors.pointing_rad, at.errors.secondary_rad
            )
            return sample(truth, memory, values)

        return of_truth

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedSignal(metric, self, self._signal, cast(Over, self.over), inlined=(self.function,))

    def trial(self) -> Compiled:
        return self._stage

    def in_use(self, scenario: ScenarioView) -> bool:
        return super().in_use(scenario) and not self.lacks(scenario)

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        return run.measures(self.metrics)

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.MEASURE, self._stage

    def measure(self, simulated: Simulated) -> Columns:
        total = simulated.memory("so_far.total")
        so_far = np.where(np.isfinite(total), total, np.nan)
        return {self.name: so_far / simulated.steady_s if self.over == "mean" else so_far}


class Measurement(Component):
    """A component whose metrics need a stage of their own, which runs only when one of them is wanted."""

    stage: Compiled | None = None

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        return run.measures(self.metrics)

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        return [(Slot.MEASURE, self.stage)] if self.stage else []

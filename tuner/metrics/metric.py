"""A metric that is one function of the truth, reduced over time."""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from tuner.component import Columns, Component, Declared, Flown, MetricInfo, RunOptions, Slot
from tuner.kernel.hooks import with_records
from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.rotations import attitude_matrix
from tuner.kernel.simd import Compiled, Lanes, Record, inline, lanes, maximum, where
from tuner.kernel.truth import Moment, truth_at

if TYPE_CHECKING:
    from tuner.mission.scenario import Scenario


_OVER = ("mean", "max", "min", "integral", "final")


class Tally(Record):
    so_far: Lanes


@inline
def _weighted(config: Config, frame: Frame, so_far: Lanes, value: Lanes) -> Lanes:
    return so_far + frame.steady_weight_s * value


@inline
def _most(config: Config, frame: Frame, so_far: Lanes, value: Lanes) -> Lanes:
    # A sample without a value leaves the metric without one.
    return (
        value
        if frame.step <= config.first_steady_step
        else where(value == value, maximum(so_far, value), value)
    )


@inline
def _least(config: Config, frame: Frame, so_far: Lanes, value: Lanes) -> Lanes:
    return -_most(config, frame, -so_far, -value)


@inline
def _last(config: Config, frame: Frame, so_far: Lanes, value: Lanes) -> Lanes:
    return value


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
        self.over, self.metrics = over, (MetricInfo(name, unit, doc, needs, high_is_good=high_is_good),)

    @functools.cached_property
    def _stage(self) -> Compiled:
        sample = with_records(self.function, 1)
        join = {"max": _most, "min": _least, "final": _last}.get(self.over, _weighted)

        def measure(
            config: Config, plant: Plant, frame: Frame, state: State, memory: Tally, values: Any
        ) -> None:
            if frame.steady_weight_s > 0.0:
                attitude, zero = state.body.attitude, 0.0 * state.fitness_s
                now = Moment(lanes(0.0), lanes(frame.steady_weight_s), attitude, attitude_matrix(attitude))
                value = sample(truth_at(frame, state, now), memory, values)
                memory.so_far = join(config, frame, memory.so_far, value + zero)

        kinds = Config.layout, Plant.layout, Frame.layout, State.layout, Tally.layout, self.Values.layout
        return Compiled(measure, kinds, [self.function], self.over)

    def trial(self) -> Compiled:
        return self._stage

    def in_use(self, scenario: "Scenario") -> bool:
        return super().in_use(scenario) and not self.lacks(scenario)

    def takes_part(self, scenario: "Scenario", run: RunOptions) -> bool:
        return run.measures(self.metrics)

    def stages(self, scenario: "Scenario", run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.MEASURE, self._stage

    def measure(self, flown: Flown) -> Columns:
        so_far = np.where(np.isfinite(flown.memory("so_far")), flown.memory("so_far"), np.nan)
        return {self.name: so_far / flown.steady_s if self.over == "mean" else so_far}


class Measurement(Component):
    """Metrics that need a stage of their own. It runs only when one of them is wanted."""

    stage: Compiled | None = None

    def takes_part(self, scenario: "Scenario", run: RunOptions) -> bool:
        return run.measures(self.metrics)

    def stages(self, scenario: "Scenario", run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        return [(Slot.MEASURE, self.stage)] if self.stage else []

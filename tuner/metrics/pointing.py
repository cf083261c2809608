"""The angle between a body vector and its target, in rad: its mean and largest value, and the side that it ends on."""

from collections.abc import Iterable
from typing import Any

from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.simd import Lanes, Record, compiled, dot, maximum, where
from tuner.kernel.sums import Sum, accumulate
from tuner.metrics.metric import Measurement
from tuner.model.component import Component
from tuner.model.metric import MetricInfo, ScopedMetric
from tuner.model.scoped import Sampled, ScopedSignal, Signals
from tuner.model.setup import Columns, Simulated
from tuner.model.view import ScenarioView


def about(role: str, name: str, unit: str, doc: str, **more: Any) -> MetricInfo:
    """Declare a metric of the "primary" or the "secondary" target."""
    return MetricInfo(name, unit, doc, f"`target.{role}`", role, **more)


class OfPrimary(Measurement):
    """A measurement that exists only in a phase with a primary target."""

    def in_use(self, scenario: ScenarioView) -> bool:
        return scenario.target.primary is not None


class PointingErrors(Record):
    """The running integral and the maximum of each target's error, and the side of the target that the body is on."""

    primary_integral: Sum
    primary_max_rad: Lanes
    secondary_integral: Sum
    secondary_max_rad: Lanes
    side: Lanes


@compiled
def measure_pointing(
    config: Config, plant: Plant, environment: EnvironmentSample, state: State, memory: PointingErrors
) -> None:
    """Add this sample's pointing errors to their integrals and maxima."""
    weight_s = environment.steady_weight_s
    if weight_s == 0.0:
        return
    accumulate(memory.primary_integral, weight_s * state.pointing_rad)
    accumulate(memory.secondary_integral, weight_s * state.secondary_rad)
    if environment.step >= config.first_steady_step:
        memory.primary_max_rad = maximum(memory.primary_max_rad, state.pointing_rad)
        memory.secondary_max_rad = maximum(memory.secondary_max_rad, state.secondary_rad)
        memory.side = where(dot(plant.craft.primary_axis_body, state.primary_body) < 0.0, -1.0, 1.0)


def _primary_rad(at: Sampled, memory: Any, values: Any) -> Lanes:
    return at.errors.pointing_rad


def _secondary_rad(at: Sampled, memory: Any, values: Any) -> Lanes:
    return at.errors.secondary_rad


def _side(at: Sampled, memory: Any, values: Any) -> Lanes:
    return where(dot(at.errors.axis_body, at.errors.primary_body) < 0.0, -1.0, 1.0)


_SIGNALS: Signals = {
    "pointing_mean": (_primary_rad, "mean"),
    "pointing_max": (_primary_rad, "max"),
    "final_side": (_side, "final"),
    "secondary_mean": (_secondary_rad, "mean"),
    "secondary_max": (_secondary_rad, "max"),
}


class Pointing(OfPrimary):
    """The mean and largest pointing errors after `steady_after`."""

    name = "pointing"
    Memory = PointingErrors
    stage = measure_pointing
    metrics = (
        about("primary", "pointing_mean", "rad", "Mean error of the primary direction after `steady_after`."),
        about("primary", "pointing_max", "rad", "Largest error of the primary direction."),
        about(
            "primary",
            "final_side",
            "",
            "1 if the body vector ends on the target's side, -1 if its opposite does.",
            high_is_good=True,
        ),
        about(
            "secondary",
            "secondary_mean",
            "rad",
            "Mean error of the secondary direction after `steady_after`, from the best attitude that keeps the primary.",
        ),
        about("secondary", "secondary_max", "rad", "Largest error of the secondary direction."),
    )

    def offers(self, scenario: ScenarioView) -> Iterable[MetricInfo]:
        return [metric for metric in self.metrics if getattr(scenario.target, metric.weight)]

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedSignal(metric, self, *_SIGNALS[metric.plain.name])

    def measure(self, simulated: Simulated) -> Columns:
        found = {
            "pointing_mean": simulated.memory("primary_integral.total") / simulated.steady_s,
            "pointing_max": simulated.memory("primary_max_rad"),
            "final_side": simulated.memory("side"),
            "secondary_mean": simulated.memory("secondary_integral.total") / simulated.steady_s,
            "secondary_max": simulated.memory("secondary_max_rad"),
        }
        return {metric.name: found[metric.name] for metric in self.offers(simulated.setup.scenario)}

"""The body rate at the end and at its largest, in rad/s."""

from typing import Any

import numpy as np

from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import norm
from tuner.kernel.simd import Lanes, Record, compiled, dot, maximum
from tuner.metrics.metric import Measurement
from tuner.model.component import Component
from tuner.model.metric import MetricInfo, ScopedMetric
from tuner.model.scoped import Sampled, ScopedSignal
from tuner.model.setup import Columns, Simulated
from tuner.model.view import ScenarioView


class FinalRates(Measurement):
    """The body rate and the rate error at the last sample."""

    name = "final-rates"
    metrics = (
        MetricInfo("final_rate", "rad/s", "Magnitude of the body rate at the end."),
        MetricInfo("final_rate_error", "rad/s", "Magnitude of its difference from the target's rate."),
    )

    def measure(self, simulated: Simulated) -> Columns:
        return {
            "final_rate": np.linalg.norm(simulated.state("body.rate_rad_s"), axis=-1),
            "final_rate_error": simulated.state("rate_error_rad_s"),
        }


class LargestRateMemory(Record):
    """The square of the largest body rate so far."""

    squared_rad2_s2: Lanes


@compiled
def keep_largest_rate(
    config: Config, plant: Plant, environment: EnvironmentSample, state: State, memory: LargestRateMemory
) -> None:
    """Take in this sample's body rate."""
    rate_rad_s = state.body.rate_rad_s
    memory.squared_rad2_s2 = maximum(memory.squared_rad2_s2, dot(rate_rad_s, rate_rad_s))


def _rate_rad_s(at: Sampled, memory: Any, values: Any) -> Lanes:
    return norm(at.state.body.rate_rad_s)


class LargestRate(Measurement):
    """The largest body rate of the whole phase. It does not wait for `steady_after`, since a slew comes before that."""

    name = "largest-rate"
    Memory = LargestRateMemory
    stage = keep_largest_rate
    metrics = (MetricInfo("rate_max", "rad/s", "Largest magnitude of the body rate, over the whole phase."),)

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedSignal(metric, self, _rate_rad_s, "max", whole_phase=True)

    def measure(self, simulated: Simulated) -> Columns:
        return {"rate_max": np.sqrt(simulated.memory("squared_rad2_s2"))}

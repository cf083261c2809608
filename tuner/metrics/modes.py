"""How often a phase switches mode, and the fraction of its whole duration that it spends in each."""

from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np

from tuner.kernel.layout import MAX_MODES, Config, EnvironmentSample, Plant, State
from tuner.kernel.simd import Lanes, Record, Rows, compiled, where
from tuner.kernel.sums import Sum, accumulate
from tuner.metrics.metric import Measurement
from tuner.model.component import Component, Fields
from tuner.model.metric import MetricInfo, ScopedMetric
from tuner.model.scoped import Sampled, ScopedSignal
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView


class ModeTimes(Record):
    """The last mode, the number of switches, and the time spent in each mode."""

    last: Lanes
    switches: Lanes
    time_s: Annotated[Rows[Sum], MAX_MODES]


@compiled
def count_modes(
    config: Config, plant: Plant, environment: EnvironmentSample, state: State, memory: ModeTimes
) -> None:
    """Count a switch if the mode has changed, and add this period to the present mode's time."""
    memory.switches += where(state.mode != memory.last, 1.0, 0.0)
    memory.last = state.mode
    for index in range(config.mode_count):
        accumulate(memory.time_s[index], where(state.mode == index, environment.length_s, 0.0))


def _switch_count(at: Sampled, memory: ModeTimes, values: Any) -> Lanes:
    return memory.switches


def _is_in_mode(at: Sampled, memory: ModeTimes, values: Any) -> Lanes:
    return where(at.state.mode == at.item, 1.0, 0.0)


class Modes(Measurement):
    """The switch count, and the fraction of the time in each mode."""

    name = "modes"
    has_named_metrics = True
    Memory = ModeTimes
    stage = count_modes
    metrics = (
        MetricInfo(
            "switch_count",
            "",
            "Switches between modes. Each mode also has a `mode_NAME_fraction` of the time.",
            "`modes`",
        ),
    )

    def in_use(self, scenario: ScenarioView) -> bool:
        return bool(scenario.modes)

    def offers(self, scenario: ScenarioView) -> Iterable[MetricInfo]:
        fractions = (
            MetricInfo(f"mode_{mode.name}_fraction", "", "Fraction of the time in this mode.", neutral=True)
            for mode in scenario.modes
        )
        return *self.metrics, *fractions

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        at = list(self.offers(scenario)).index(metric.plain)
        if at == 0:
            return ScopedSignal(metric, self, _switch_count, "growth", whole_phase=True)
        return ScopedSignal(metric, self, _is_in_mode, "mean", whole_phase=True, is_held=True, item=at - 1)

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        return run.recording or run.measures(self.offers(scenario))

    def first_memory(self, setup: Setup) -> Fields:
        return {"last": float(setup.scenario.first_mode)}

    def measure(self, simulated: Simulated) -> Columns:
        found = {"switch_count": simulated.memory("switches")}
        for index, mode in enumerate(simulated.setup.scenario.modes):
            time_s = simulated.memory(f"time_s.{index}.total")
            found[f"mode_{mode.name}_fraction"] = np.minimum(time_s / simulated.setup.duration_s, 1)
        return found

    def cautions(self, scenario: ScenarioView, columns: Columns) -> Iterable[tuple[np.ndarray, str]]:
        if not scenario.limits:
            return
        for mode in scenario.modes:
            fractions = columns.get(f"mode_{mode.name}_fraction", np.array([np.nan]))
            if mode.law.gains and not (fractions > 0).any():
                untested = "target is" if mode.like else "gains are"
                yield fractions == 0, f"no time is spent in mode {mode.name}, so its {untested} not tested"

    def columns(self, simulated: Simulated) -> Columns:
        names = np.array([mode.name for mode in simulated.setup.scenario.modes], object)
        return {"mode": names[simulated.state("mode").astype(int)]}

"""How many of a sensor's valid readings the MEKF's gate refuses.

A sensor that is wrong but marked valid counts in its valid fraction, though the filter may use none of its readings.
A mission would then seem to have a spare that it lacks.
"""

from collections.abc import Iterable
from typing import Annotated

import numpy as np

from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.signals import MAX_SENSORS, READINGS
from tuner.kernel.simd import Compiled, Lanes, Record, Rows, Scalar, compiled, inline, where
from tuner.model.component import Component, Fields, Slot
from tuner.model.metric import MetricInfo, ScopedMetric
from tuner.model.scope import Scoped, ScopeMemory, ScopeValues
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView

_GATED = (*(name for name, reading in READINGS.items() if reading.observed), "stars")  # in the filter's order
_ALWAYS_LISTED = ("field", "sun", "stars")  # The filter keeps a place for these even without the sensor.
_MOSTLY = 0.5  # of a sensor's readings; above it, a campaign warns


class VerdictPlaces(Record):
    """Where the sensors of one kind lie among the filter's verdicts."""

    first: int
    count: int


class VerdictCounts(Record):
    """How many readings each sensor has offered since `steady_after`, and how many of them were refused."""

    offered: Annotated[Rows[Lanes], MAX_SENSORS]
    refused: Annotated[Rows[Lanes], MAX_SENSORS]


class ScopedPlaces(Record):
    """A scope, and those places."""

    scope: ScopeValues
    places: VerdictPlaces


class ScopedCounts(Record):
    """Those counts over the judged samples."""

    scope: ScopeMemory
    counts: VerdictCounts


@inline
def _count(state: State, counts: VerdictCounts, places: VerdictPlaces, judged: Scalar) -> None:
    for at in range(places.count):
        verdict = judged * state.estimate.verdicts[places.first + at]
        counts.offered[at] += abs(verdict)
        counts.refused[at] += where(verdict < 0.0, 1.0, 0.0)


@compiled
def count_verdicts(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: VerdictCounts,
    values: VerdictPlaces,
) -> None:
    """Count this sample's readings, and those of them that the gate refused."""
    if environment.step >= config.first_steady_step:
        _count(state, memory, values, 1.0)


@compiled
def count_judged_verdicts(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: ScopedCounts,
    values: ScopedPlaces,
) -> None:
    """Count them in the lanes that judge this sample."""
    _count(state, memory.counts, values.places, memory.scope.judged)


def _largest_fraction(simulated: Simulated, prefix: str = "") -> np.ndarray:
    fractions = simulated.memory(f"{prefix}refused") / np.maximum(simulated.memory(f"{prefix}offered"), 1)
    return fractions.max(axis=-1)


class ScopedRefusals(Scoped):
    """The refused fraction of the judged samples' readings."""

    Memory = ScopedCounts
    Values = ScopedPlaces
    stage = count_judged_verdicts

    def values(self, setup: Setup) -> Fields:
        return super().values(setup) | self.owner_values(setup, "places")

    def result(self, simulated: Simulated) -> np.ndarray:
        return _largest_fraction(simulated, "counts.")


def _place_count(scenario: ScenarioView, reading: str) -> int:
    section = READINGS[reading].section
    return len(scenario.items_of(section)) or int(reading in _ALWAYS_LISTED or scenario.has_section(section))


class RefusedFraction(Component):
    """The fraction of its readings that the MEKF refuses, of the worst sensor of one kind."""

    Memory = VerdictCounts
    Values = VerdictPlaces

    def __init__(self, reading: str) -> None:
        self.name = f"{reading}-refusals"
        self._reading = READINGS[reading]
        self._fraction = MetricInfo(
            f"{reading}_refused_fraction",
            "",
            f"Fraction of the valid readings from {self._reading.title} after `steady_after` that the filter's gate"
            " refused; in a list, the largest.",
            f'`estimator = "mekf"` and `[{self._reading.section}]`',
        )
        self.metrics = (self._fraction,)

    def in_use(self, scenario: ScenarioView) -> bool:
        is_gated = scenario.estimator is not None and scenario.estimator.name == "mekf"
        return is_gated and scenario.states(self._reading.section)

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedRefusals(metric, self)

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        return run.measures(self.metrics)

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.MEASURE, count_verdicts

    def values(self, setup: Setup) -> Fields:
        counts = [_place_count(setup.scenario, reading) for reading in _GATED]
        own = _GATED.index(self._reading.name)
        return {"first": sum(counts[:own]), "count": counts[own]}

    def measure(self, simulated: Simulated) -> Columns:
        return {self._fraction.name: _largest_fraction(simulated)}

    def columns(self, simulated: Simulated) -> Columns:
        section = self._reading.section
        count = len(simulated.setup.scenario.items_of(section))
        prefixes = [f"{section}_{at}_" for at in range(count)] or [""]
        verdicts = simulated.state("estimate.verdicts")[:, self.values(simulated.setup)["first"] :]
        return {
            f"{prefix}{self._reading.name}_refused": (verdicts[:, at] < 0).astype(float)
            for at, prefix in enumerate(prefixes)
        }

    def cautions(self, scenario: ScenarioView, columns: Columns) -> Iterable[tuple[np.ndarray, str]]:
        if self._fraction.column in columns:
            section = self._reading.section
            source = f"one of the [[{section}]] list" if scenario.items_of(section) else self._reading.title
            yield (
                columns[self._fraction.column] > _MOSTLY,
                f"the MEKF refuses most readings from {source}, though they count as valid; see a history's"
                f" {self._reading.name}_refused columns, and check that sensor's errors against the filter's noise"
                " settings",
            )


REFUSALS = tuple(RefusedFraction(reading) for reading in _GATED)

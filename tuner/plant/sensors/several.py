"""Several sensors of one kind, which a mission writes as a list of tables.

A sensor's own model knows nothing of this. Each item runs it on the phase as that would be with this item alone. The
item's own reading in `Sensed` trades places with the combined one before the model runs, and again after it.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from tuner.flight.combining import mean_of_valid, take_best_image
from tuner.inputs.reporter import KeyPath, Reporter
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import unit
from tuner.kernel.noise import Noise
from tuner.kernel.signals import BY_SECTION, MAX_SENSORS, OneReading, Reading
from tuner.kernel.simd import Compiled, Lanes, Nothing, Record, Rows, Vector, compiled, many, where
from tuner.kernel.simd.access import view_as
from tuner.model.cases import Cases
from tuner.model.component import Component, Fields, Idle, Slot, named
from tuner.model.numbering import as_only_item, item_count, numbered
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView

_ROWS = view_as(many(Lanes))
_VECTORS = view_as(many(Vector))
_READINGS = view_as(many(OneReading))
_LEAST_ERROR_RATIO = (
    1e-3  # of a sensor's error to the worst one's, so that an ideal sensor has a finite weight
)


class SwappedRows(Record):
    """The rows of the state that hold the combined reading, each with the row that holds one sensor's own."""

    count: int
    is_before: int  # the sensor's model
    combined: Annotated[Rows[int], OneReading.layout.rows]
    own: Annotated[Rows[int], OneReading.layout.rows]


class CombinerValues(Record):
    """Where the readings lie in the state, and the weight that flight software gives each."""

    count: int
    each_row: int
    value_row: int
    flag_row: int
    is_direction: int
    weights: Annotated[Rows[Lanes], MAX_SENSORS]


class LastReading(Record):
    """The combined reading, which is repeated while no sensor has a new one."""

    vector: Vector


@compiled
def swap_readings(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Nothing,
    values: SwappedRows,
) -> None:
    """Exchange one sensor's reading with the combined one. At the first sample it starts as a copy of that."""
    rows = _ROWS(state, 0)
    for index in range(values.count):
        own = rows[values.own[index]]
        rows[values.own[index]] = rows[values.combined[index]]
        if environment.step > 0 or not values.is_before:
            rows[values.combined[index]] = own


@compiled
def combine_vectors(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: LastReading,
    values: CombinerValues,
) -> None:
    """Give flight software the mean of the valid readings. Without any, a direction is zero and others repeat."""
    mean, valid = mean_of_valid(_READINGS(state, values.each_row), values.weights, values.count)
    if values.is_direction:
        memory.vector = valid * unit(mean)
    else:
        memory.vector = where(valid > 0.0, mean, memory.vector)
    _VECTORS(state, values.value_row)[0] = memory.vector
    _ROWS(state, 0)[values.flag_row] = valid


@compiled
def combine_images(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: LastReading,
    values: CombinerValues,
) -> None:
    """Give flight software the best of the star trackers' fresh attitudes."""
    take_best_image(state.sensed, values.weights, values.count)


def _rows_of(field: str) -> list[int]:
    rows = State.layout.locate(f"sensed.{field}")[0]
    return list(range(rows.start, rows.stop))


def _swapped_rows(reading: Reading, at: int) -> tuple[list[int], list[int]]:
    """Return the state's rows of the combined reading, and the matching rows of one sensor's own."""
    own = f"{reading.each}.{at}"
    combined_rows = _rows_of(reading.value) + _rows_of(reading.flag)
    own_rows = _rows_of(own)[: len(combined_rows) - 1] + _rows_of(f"{own}.valid")
    if reading.fresh:
        combined_rows += _rows_of(reading.fresh)
        own_rows += _rows_of(f"{own}.fresh")
    return combined_rows, own_rows


def _alone(cases: Cases, section: str, at: int) -> Cases:
    nominal = as_only_item(cases.nominal, section, at)
    return replace(cases, nominal=nominal, drawn=as_only_item(cases.drawn, section, at))


@dataclass(frozen=True)
class ItemReporter:
    """Passes on what a model finds of a single table, with the item's number in each key."""

    problems: Reporter
    section: str
    number: int

    def _renamed(self, where: KeyPath) -> KeyPath:
        if isinstance(where, str):
            return numbered(where, self.section, self.number)
        if where[0] == self.section:
            return self.section, str(self.number), *where[1:]
        return (*where[:-1], numbered(where[-1], self.section, self.number)) if "." in where[-1] else where

    def error(self, where: KeyPath, message: str) -> None:
        """Refuse the mission because of this key of the item."""
        self.problems.error(self._renamed(where), message)

    def warn(self, where: KeyPath, message: str) -> None:
        """Warn of this key of the item."""
        self.problems.warn(self._renamed(where), message)

    def at(self, where: KeyPath) -> AbstractContextManager[None]:
        """Return a context in which a ValueError becomes an error about this key of the item."""
        return self.problems.at(self._renamed(where))


class _Part(Component):
    """One of the components that stand in for a sensor's model. They are in use when that would be."""

    def __init__(self, model: Component, name: str) -> None:
        self.model = model
        self.name = name
        self.section = model.name
        self.reading = BY_SECTION[model.name]

    def in_use(self, scenario: ScenarioView) -> bool:
        return self.model.in_use(scenario)


class _Swap(_Part):
    """Exchanges one item's reading with the combined one, before the item's model runs or after it."""

    Values = SwappedRows

    def __init__(self, model: Component, at: int, is_before: bool) -> None:
        super().__init__(model, f"{model.name}.{at} {'before' if is_before else 'after'}")
        self._at = at
        self._is_before = is_before

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.SENSE, swap_readings

    def values(self, setup: Setup) -> Fields:
        combined_rows, own_rows = _swapped_rows(self.reading, self._at)
        fields: Fields = {"count": len(own_rows), "is_before": self._is_before}
        fields |= {f"combined.{index}": row for index, row in enumerate(combined_rows)}
        return fields | {f"own.{index}": row for index, row in enumerate(own_rows)}


class _Item(_Part):
    """One sensor of a list. Its name keys its random numbers, so it has noise of its own."""

    def __init__(self, model: Component, at: int) -> None:
        super().__init__(model, f"{model.name}.{at}")
        self._at = at
        self.measures = model.measures
        self.Memory = model.Memory
        self.Values = model.Values
        self.Draws = model.Draws
        self.needs = model.needs
        self.needs_double = model.needs_double
        self.can_fail = model.can_fail

    def _view(self, scenario: ScenarioView) -> ScenarioView:
        return scenario.items_of(self.section)[self._at]

    def _setup(self, setup: Setup) -> Setup:
        start = replace(setup.start, carried={self.model.name: setup.start.carried.get(self.name, {})})
        return replace(
            setup,
            scenario=self._view(setup.scenario),
            cases=_alone(setup.cases, self.section, self._at),
            start=start,
        )

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        self.model.check(self._view(scenario), ItemReporter(problems, self.section, self._at))

    def idle_keys(self, scenario: ScenarioView) -> Iterable[Idle]:
        for idle in self.model.idle_keys(self._view(scenario)):
            yield idle._replace(
                prefixes=tuple(numbered(prefix, self.section, self._at) for prefix in idle.prefixes)
            )

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        return self.model.stages(self._view(scenario), run)

    def noise(self, scenario: ScenarioView) -> Iterable[Noise]:
        return [replace(stream, places=None) for stream in self.model.noise(self._view(scenario))]

    def cuts(self, scenario: ScenarioView, cases: Cases) -> Iterable[np.ndarray]:
        return self.model.cuts(self._view(scenario), _alone(cases, self.section, self._at))

    def feels_actuators(self, scenario: ScenarioView) -> bool:
        return self.model.feels_actuators(self._view(scenario))

    def values(self, setup: Setup) -> Fields:
        return self.model.values(self._setup(setup))

    def hand_over(self, simulated: Simulated) -> Columns:
        return self.model.hand_over(replace(simulated, setup=self._setup(simulated.setup)))

    def columns(self, simulated: Simulated) -> Columns:
        combined_rows, own_rows = _swapped_rows(self.reading, self._at)
        states = simulated.states.copy()
        states[combined_rows] = states[own_rows]
        own = self.model.columns(replace(simulated, setup=self._setup(simulated.setup), states=states))
        return {
            f"{self.section}_{self._at}_{name.removeprefix(f'{self.section}_')}": own[name] for name in own
        }

    def cost_s(self, scenario: ScenarioView) -> float:
        return self.model.cost_s(self._view(scenario)) + 5e-9


def _worst(values: Sequence[Any]) -> Any:
    """Return the largest of each number among the items' fields. Of an axis it returns the first."""
    if isinstance(values[0], dict):
        return {name: _worst([each[name] for each in values]) for name in values[0]}
    if isinstance(values[0], tuple):
        return tuple(map(max, zip(*values, strict=True)))
    return values[0] if np.ndim(values[0]) else max(values)


class _Combiner(_Part):
    """Makes one reading of the items' own. What is sized from a single sensor's figures gets the worst item's."""

    Memory = LastReading
    Values = CombinerValues

    def _designs(self, nominal: Cases) -> list[Fields]:
        count = item_count(self.section, nominal.nominal)
        return [self.model.design(_alone(nominal, self.section, at)) for at in range(count)]

    def _weights(self, scenario: ScenarioView) -> np.ndarray:
        """Return each item's share of the mean while all are valid, by the inverse of its variance."""
        errors = np.array(
            [alone.accuracy.error_of(self.reading.name) for alone in scenario.items_of(self.section)]
        )
        weights = np.maximum(errors / (errors.max() or math.inf), _LEAST_ERROR_RATIO) ** -2
        return weights / weights.sum()

    def accuracy(self, scenario: ScenarioView) -> dict[str, Any]:
        return _worst([self.model.accuracy(alone) for alone in scenario.items_of(self.section)])

    def design(self, nominal: Cases) -> Fields:
        return _worst(self._designs(nominal))

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        averaged = [design.get("rate_is_averaged", False) for design in self._designs(scenario.as_designed())]
        if any(averaged) and not all(averaged):
            problems.error(
                f"{self.section}.{averaged.index(False)}.sample_rate",
                "it is missing, and a mean over the period cannot be combined with a reading of the moment; give it"
                " for every gyro, or for none",
            )

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.SENSE, combine_images if self.reading.fresh else combine_vectors

    def values(self, setup: Setup) -> Fields:
        weights = self._weights(setup.scenario)
        return {
            "count": len(weights),
            "each_row": _rows_of(self.reading.each)[0],
            "value_row": _rows_of(self.reading.value)[0],
            "flag_row": _rows_of(self.reading.flag)[0],
            "is_direction": self.reading.observed is not None and self.reading.observed.unit == "rad",
            "weights": weights[None],
        }

    def columns(self, simulated: Simulated) -> Columns:
        reading = self.reading
        flags = {name: simulated.state(f"sensed.{name}") for name in (reading.flag, reading.fresh) if name}
        if reading.fresh:
            return named(reading.column, simulated.state(f"sensed.{reading.value}"), "1234") | flags
        return named(reading.column, simulated.memory("vector")) | flags

    def describe(self, scenario: ScenarioView) -> Iterable[str]:
        weights = ", ".join(f"{weight:.3g}" for weight in self._weights(scenario))
        rule = (
            "the fresh reading with the most weight"
            if self.reading.fresh
            else "the mean of the valid readings"
        )
        yield f"Of the [[{self.section}]] list, laws and switches get {rule}. The weights are {weights}."


def _part(model: Component, count: int, index: int) -> Component:
    return several(model, count)[index]


@functools.cache
def several(model: Component, count: int) -> tuple[Component, ...]:
    """Return the components that take the place of a sensor's model when a mission lists this many of it."""
    parts: list[Component] = []
    for at in range(count):
        parts += [_Swap(model, at, is_before=True), _Item(model, at), _Swap(model, at, is_before=False)]
    parts.append(_Combiner(model, f"{model.name} combined"))
    for index, part in enumerate(parts):
        part.recipe = _part, (model, count, index)
    return tuple(parts)

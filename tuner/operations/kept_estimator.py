"""Hands an estimator's memory and its latest estimate from one phase to the next, for `start.keep_estimator`."""

import functools
from collections.abc import Iterable

import numpy as np

from tuner.inputs.reporter import Reporter
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State, Status
from tuner.kernel.simd import Compiled, Lanes, Record, Rows, any_lane, compiled, many, where
from tuner.kernel.simd.access import view_as
from tuner.kernel.simd.records import Layout
from tuner.model.component import Component, Fields, Slot
from tuner.model.law import Estimator
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView

_ROWS = view_as(many(Lanes))
_OUTPUTS = (
    "sensed.attitude",
    "sensed.attitude_valid",
    "sensed.has_fix",
    "sensed.rate_body_rad_s",
    "sensed.rate_valid",
    "estimate",
)
_OUTPUT_ROWS = tuple(
    row for path in _OUTPUTS for row in range(State.layout.rows)[State.layout.locate(path)[0]]
)
_OUTPUT_COUNT = len(_OUTPUT_ROWS)


class EstimatorSize(Record):
    """How many rows the estimator's memory has."""

    rows: int


class Kept(Record):
    """A copy of the estimator's outputs, and then of its memory."""

    rows: Rows[Lanes]


@compiled
def copy_at_hand_over(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Kept,
    values: EstimatorSize,
) -> None:
    """Copy the estimator in the lanes that hand over on this sample, since it runs on while other lanes do."""
    ending = (state.status == Status.HANDED_OVER.value) & (state.end_time_s == environment.time_s)
    if not any_lane(ending):
        return
    for at in range(_OUTPUT_COUNT):
        memory.rows[at] = where(ending, _ROWS(state, 0)[_OUTPUT_ROWS[at]], memory.rows[at])
    own = _ROWS(state, config.estimator.memory_row)
    for at in range(values.rows):
        memory.rows[_OUTPUT_COUNT + at] = where(ending, own[at], memory.rows[_OUTPUT_COUNT + at])


@compiled
def restore_estimator(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Kept,
    values: EstimatorSize,
) -> None:
    """Put the copy in the estimator's place on the first sample."""
    if environment.step:
        return
    for at in range(_OUTPUT_COUNT):
        _ROWS(state, 0)[_OUTPUT_ROWS[at]] = memory.rows[at]
    own = _ROWS(state, config.estimator.memory_row)
    for at in range(values.rows):
        own[at] = memory.rows[_OUTPUT_COUNT + at]


class KeptEstimator(Component):
    """The copy of one estimator, in the phase that hands it over and in the one that keeps it."""

    name = "kept-estimator"
    Values = EstimatorSize
    bulky = True

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator

    @property
    def memory_layout(self) -> Layout:
        return Layout("Kept", {"rows": many(Lanes, _OUTPUT_COUNT + self._estimator.memory_layout.rows)})

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        previous = scenario.previous
        if not (previous and scenario.keeps_estimator and self._estimator.needs_same_period):
            return
        if len({*scenario.period_range_s, *previous.period_range_s}) > 1:
            problems.error(
                ("phases", scenario.name, "start", "keep_estimator"),
                f"{self._estimator.name} would give a false rate after a change of the control period; give this"
                f" phase and {previous.name} one fixed control_period, or remove it",
            )

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        return scenario.keeps_estimator or run.hands_over_estimator

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        if scenario.keeps_estimator:
            yield Slot.ESTIMATE, restore_estimator
        if run.hands_over_estimator:
            yield Slot.MEASURE, copy_at_hand_over

    def values(self, setup: Setup) -> Fields:
        return {"rows": self._estimator.memory_layout.rows}

    def first_memory(self, setup: Setup) -> Fields:
        return dict(setup.start.carried[self.name]) if setup.scenario.keeps_estimator else {}

    def hand_over(self, simulated: Simulated) -> Columns:
        rows = np.array(simulated.memory("rows"))
        for name in self._estimator.times_in_memory:
            rows[:, _OUTPUT_COUNT + self._estimator.memory_layout.locate(name)[0].start] -= simulated.state(
                "end_time_s"
            )
        return {"rows": rows}


@functools.cache
def kept_estimator(estimator: Estimator) -> Component:
    """Return the component that hands this estimator over."""
    return KeptEstimator(estimator)

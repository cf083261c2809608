"""What a model is handed before a simulation, and what it can read afterwards."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tuner.kernel.layout import EnvironmentSample, State
from tuner.kernel.recorder import Snapshot
from tuner.kernel.simd.records import Layout
from tuner.model.cases import Cases
from tuner.model.metric import MetricInfo
from tuner.model.view import ScenarioView

Columns = dict[str, np.ndarray]


class Output(Enum):
    """What a simulation is run for, which decides how much it measures."""

    FITNESS = auto()
    METRICS = auto()
    HANDOVER = auto()  # the state in which the next phase starts


@dataclass(frozen=True)
class RunOptions:
    """The choices that differ between simulations of one scenario."""

    output: Output = Output.METRICS
    recording: bool = False
    refinement: int = 1  # divides every integration step
    duration_s: float | None = None  # in place of the phase's own
    until_detumbled: bool = False
    hands_over_estimator: bool = False  # The next phase keeps it.
    single: bool = False  # single precision, for all but the environment samples
    law_address: int = 0  # in place of the law's own step
    metrics: frozenset[str] = frozenset()  # to measure beside the fitness

    def duration_of(self, scenario: ScenarioView) -> float:
        """Return how long the phase is simulated for, in s."""
        return self.duration_s or scenario.phase.duration

    def measures(self, metrics: Iterable[MetricInfo]) -> bool:
        """Return True if the simulation must measure any of these metrics."""
        return any(self.output == Output.METRICS or metric.name in self.metrics for metric in metrics)


class FirstRows(NamedTuple):
    """The rows at which a component's or a law's records start in the state, the plant and the environment sample."""

    memory_row: int = 0
    values_row: int = 0
    draws_row: int = 0


@dataclass(frozen=True)
class Start:
    """The state in which each case begins a phase, a row each."""

    elapsed_s: np.ndarray  # in earlier phases
    position_m: np.ndarray
    velocity_m_s: np.ndarray
    attitude: np.ndarray
    rate_rad_s: np.ndarray
    reached: np.ndarray
    carried: Mapping[str, Columns] = field(default_factory=dict)  # what each component handed over


@dataclass(frozen=True)
class Setup:
    """A batch of cases that is about to be simulated."""

    scenario: ScenarioView
    run: RunOptions
    cases: Cases
    start: Start
    edges: np.ndarray  # (cases, segments + 1), in control periods
    locked_inertia_kg_m2: np.ndarray
    rows: Mapping[str, FirstRows]  # of each component that takes part, and of the laws

    @property
    def epoch_s(self) -> np.ndarray:
        """When each case begins the phase, in seconds since J2000."""
        return self.cases["orbit.epoch"] + self.start.elapsed_s

    @property
    def period_s(self) -> np.ndarray:
        """The control period of each case."""
        return self.cases.period_s

    @property
    def twice_energy_J(self) -> np.ndarray:
        """Twice the rotational kinetic energy of each case at the start."""
        rate = self.start.rate_rad_s
        return (rate * (self.locked_inertia_kg_m2 * rate[:, None]).sum(-1)).sum(-1)

    @property
    def duration_s(self) -> float:
        """The time that is simulated, which the run's options can set apart from the phase's."""
        return self.run.duration_of(self.scenario)


@dataclass(frozen=True)
class Simulated:
    """The result of a simulation, as one component reads it.

    `states` has the shape (..., rows, cases) at the end of a simulation, and (rows, times) for a history. Only a
    history has `environments` and `snapshots`.
    """

    setup: Setup
    states: np.ndarray
    environments: np.ndarray | None
    memory_layout: Layout
    draws_layout: Layout
    memory_row: int
    draws_row: int
    snapshots: np.ndarray | None = None

    def snapshot(self, path: str) -> np.ndarray:
        """Return a field of `Snapshot` at each time of a history. Unlike an environment sample, it is of that instant."""
        assert self.snapshots is not None
        return Snapshot.layout.read(self.snapshots, path)

    def state(self, path: str) -> np.ndarray:
        """Return a field of `State` by its dotted path, such as "body.rate_rad_s"."""
        return State.layout.read(self.states, path)

    def memory(self, path: str) -> np.ndarray:
        """Return a field of the component's own memory by its dotted path."""
        return self.memory_layout.read(self.states[..., self.memory_row :, :], path)

    def environment(self, path: str) -> np.ndarray:
        """Return a field of the environment sample at each time of a history."""
        assert self.environments is not None
        return EnvironmentSample.layout.read(self.environments, path)

    def draws(self, path: str) -> np.ndarray:
        """Return a field of the component's own `Draws` at each time of a history."""
        assert self.environments is not None
        return self.draws_layout.read(self.environments[self.draws_row :], path)

    @property
    def steady_s(self) -> float:
        """The time from `steady_after` to the end, over which steady-state metrics are taken."""
        return self.setup.duration_s - self.setup.scenario.phase.steady_after

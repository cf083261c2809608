"""The base class of every sensor, actuator, torque and metric.

Memory layouts, the mission schema, the fingerprint, histories and the output of `check` all follow from what a
component declares. docs/architecture.md has a worked example.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import Any, Literal, NamedTuple

import numpy as np

from tuner.inputs.fields import Section
from tuner.inputs.reporter import Reporter
from tuner.kernel.hooks import Term
from tuner.kernel.noise import Noise
from tuner.kernel.simd import Compiled, Nothing, Record
from tuner.kernel.simd.records import Layout
from tuner.model.cases import Cases, Nominal
from tuner.model.metric import MetricInfo, Precondition, ScopedMetric
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView

Fields = dict[str, Any]  # a record's values by path; arrays have the cases first
BudgetKind = Literal["control", "disturbance"]


class Need(Enum):
    """A part of the environment sample that is computed only if some component asks for it."""

    GRAVITY_GRADIENT = auto()
    ATMOSPHERE = auto()
    SOLAR_PRESSURE = auto()
    ECLIPSE = auto()


class Slot(IntEnum):
    """The point in a control period at which a stage runs. Within a slot, stages follow the registry's order."""

    # It takes (config, plant, environment, values, draws), and runs once for all sets of gains, in double precision.
    ENVIRONMENT = auto()
    # All the others take (config, plant, environment, state, memory, values, draws).
    DISTURB = auto()
    DERIVE = auto()  # true values that follow from the state; also run for a history's rows between samples
    SENSE = auto()
    ESTIMATE = auto()
    AIM = auto()
    CONTROL = auto()
    ACT = auto()
    SCORE = auto()
    WATCH = auto()  # may end a lane
    HAND_OVER = auto()
    MEASURE = auto()
    RECORD = auto()
    RESTORE = auto()
    # The last three run once for each segment of the period.
    BEFORE_SEGMENT = auto()
    MOVE = auto()
    AFTER_SEGMENT = auto()


@dataclass(frozen=True)
class Keys:
    """A section of the mission file that a component reads.

    Without a `doc`, its keys are added to a section that every mission has, such as `[spacecraft]`.
    """

    name: str
    section: type[Section]
    doc: str = ""
    optional: bool = True  # If False, a mission that leaves it out gets its defaults.
    most_items: int = 0  # If above zero, it is a list of tables, and a physical key has its item's number.
    named: bool = (
        False  # Its items are tables with names, as in [sites.NAME], and are the same in every case.
    )


class Unphysical(NamedTuple):
    """One way in which cases cannot exist, and the cases that it applies to."""

    keys: tuple[str, ...]  # An error names the first, and a redraw renews them all.
    where: np.ndarray  # True for each such case
    message: str


class Idle(NamedTuple):
    """A statement that the keys with these prefixes have no effect on a phase, if `applies` is true."""

    applies: Any
    prefixes: tuple[str, ...]
    reason: str


class Contribution(NamedTuple):
    """What a component adds to the rigid body and to the bounds on its motion. Arrays have the cases first."""

    inertia_kg_m2: Any = 0.0
    rotor_inertia_kg_m2: Any = 0.0  # the part of the body's inertia that is free to spin
    stiffness_N_m: Any = 0.0  # the most torque that acts like a spring, apart from a fixed dipole's
    fixed_dipole_A_m2: Any = 0.0
    momentum_N_m_s: Any = 0.0  # the most that it can hand to the body
    power_W: Any = 0.0  # the most that it draws
    substeps_per_s: Any = 0.0  # that its own states need


class SharedRows(NamedTuple):
    """An array given as the value of an `int` field. The field gets its address, and the array is kept alive."""

    rows: np.ndarray


class Extremes(NamedTuple):
    """The extremes of the environment over one orbit of the nominal case, for the torque budget."""

    least_radius_m: float
    least_field_T: float
    most_field_T: float
    most_dynamic_pressure_Pa: float


def named(pattern: str, values: np.ndarray, parts: Collection[Any] = "xyz") -> Columns:
    """Return a column for each of `parts` along the last axis of `values`, named by formatting `pattern`."""
    return {pattern.format(part): values[..., at] for at, part in enumerate(parts)}


def each(name: str, **fields: np.ndarray) -> Fields:
    """Return the fields of a list of records, from arrays of shape (cases, items, ...)."""
    return {
        f"{name}.{at}.{part}": values[:, at]
        for part, values in fields.items()
        for at in range(values.shape[1])
    }


class Component:
    """A sensor, actuator, torque or metric. A subclass overrides what applies to it.

    The methods come in the order in which they are asked: while a mission is read, while a simulation is set up,
    and for its results. One instance serves every mission, so it must keep nothing from call to call. Unless a
    method says otherwise, it is asked only if the component is in use in the phase.
    """

    # Its unique name, which also keys its random numbers and what it hands over.
    name = ""
    # The sections of the mission file that it reads. By default it is in use only if the mission has them all.
    keys: tuple[Keys, ...] = ()
    # Every metric that it can measure. `offers` chooses among them for a phase.
    metrics: tuple[MetricInfo, ...] = ()

    # True if it also offers metrics that are named after parts of the mission, such as its modes.
    has_named_metrics = False

    # What its stages keep from step to step, for each lane. It starts at zero, or as `first_memory` says.
    Memory: type[Record] = Nothing
    # Its parameters for each case, which `values` supplies.
    Values: type[Record] = Nothing
    # Its inputs for each case and control period, such as noise. Only numbers and vectors are allowed.
    Draws: type[Record] = Nothing

    # The optional parts of the environment sample that it reads.
    needs: tuple[Need, ...] = ()
    # How far beyond the present sample it reads the environment.
    ahead_s = 0.0
    # The reading that it supplies if it is a sensor, as `signals.READINGS` names it.
    measures = ""
    # True for a torque that `environment.torques` switches on and off. It is then not asked `in_use`.
    switchable = False
    # True if its hooks are compiled into every integrator, so that missions can share one.
    common = False
    # True if a search must not use single precision: that is too coarse, or its torque cannot be extrapolated.
    needs_double = False
    # True if it gives flight software other targets than the true ones, so that each mode needs rows for both.
    misleads_aims = False
    # True if its memory is too large to record in a history. No stage of the motion may then use it.
    bulky = False
    # The keys of its first section that an event may set. `values` is asked again for the time after each event.
    can_fail: tuple[str, ...] = ()
    # Its keys that are drawn again whenever a case's inertia is impossible.
    inertia_keys: tuple[str, ...] = ()

    # A function and the arguments that make it again in another process. Whatever loads it sets this.
    recipe: tuple[Callable[..., "Component"], tuple[Any, ...]]
    # The hash of a plug-in's files, for the results' fingerprint. It is empty for a built-in component.
    digest = ""

    def __reduce__(self) -> Any:
        return self.recipe

    @property
    def memory_layout(self) -> Layout:
        """The layout of its memory. Override this if the layout is not a fixed `Memory` record."""
        return self.Memory.layout

    def scratch_rows(self, scenario: ScenarioView) -> int:
        """Return how many rows of scratch space follow a `bulky` memory, for its stages alone.

        It is asked when the state is laid out. The rows start at zero.
        """
        return 0

    # Reading a mission.

    def complete(self, nominal: Nominal, section: Any, problems: Reporter) -> None:
        """Check one of its sections, and fill in or reshape that section's values in `nominal`.

        It is called once for each of its sections that the mission has, before any phase exists.
        """

    def complete_start(self, nominal: Nominal, problems: Reporter) -> None:
        """Check its keys in `[initial]`, and fill in or reshape their values in `nominal`.

        It is called once for each phase, whether or not the component is in use.
        """

    def unphysical(self, cases: Cases) -> Iterable[Unphysical]:
        """Yield each way in which the values of these cases can be physically impossible.

        It is asked of the nominal case and of drawn ones, even if the mission lacks its section. An impossible
        nominal case is an error, and an impossible draw is drawn again.
        """
        return ()

    def cannot_act(self, scenario: ScenarioView) -> str | None:
        """Return what the mission lacks for this `switchable` torque to act, or None if it can act.

        It is asked when a phase's torques are chosen. The reason is an error if the mission asks for the torque by
        name.
        """
        return None

    def is_fitted(self, scenario: ScenarioView) -> bool:
        """Return True if the mission has all of its sections, whether or not the phase uses the hardware."""
        return all(scenario.has_section(keys.name) for keys in self.keys)

    def in_use(self, scenario: ScenarioView) -> bool:
        """Return True if it belongs in this phase. By default it is fitted and, if a sensor, something reads it.

        The answer decides `Scenario.components`, so it must not depend on anything that follows from those, such as
        `scenario.design` or `scenario.metrics`.
        """
        return self.is_fitted(scenario) and (not self.measures or scenario.senses(self.measures))

    def accuracy(self, scenario: ScenarioView) -> dict[str, Any]:
        """Return its 1-sigma errors as fields of `Accuracy`. They are asked for when a filter takes its defaults."""
        return {}

    def offers(self, scenario: ScenarioView) -> Iterable[MetricInfo]:
        """Return those of its metrics that this phase has. Requirements are checked against them."""
        return self.metrics

    def design(self, nominal: Cases) -> Fields:
        """Return its fields of `Design` for the nominal case. Laws size their gains and margins from them."""
        return {}

    def design_variants(self, scenario: ScenarioView) -> Iterable[Fields]:
        """Yield each change to the fields of `Design` under which the linear margins must hold.

        It is asked when margins are computed. An empty change stands for the nominal design, and at least one
        change must be yielded.
        """
        yield {}

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        """Report the errors and warnings that need the whole phase. It is called once that has been read."""

    def idle_keys(self, scenario: ScenarioView) -> Iterable[Idle]:
        """Yield the keys that can be without effect on this phase, each with the condition and the reason.

        It is asked whether or not the component is in use, to warn of a dispersion or an event that does nothing.
        """
        return ()

    def why_unused(self, scenario: ScenarioView) -> str | None:
        """Return why its hardware plays no part in this phase, or None if it plays one.

        It is asked whether or not the component is in use, to warn of unused hardware. By default the answer
        follows from `idle_keys`.
        """
        whole = f"{self.name}."
        return next(
            (idle.reason for idle in self.idle_keys(scenario) if idle.applies and whole in idle.prefixes),
            None,
        )

    def preconditions(self, scenario: ScenarioView, metric: MetricInfo) -> Iterable[Precondition]:
        """Yield what must happen in a case for a requirement on this metric to be judged.

        It is asked for each requirement, also about the metrics of other components.
        """
        return ()

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> "Component | None":
        """Return a new component that measures one of its metrics over a part of the phase; see `model/scoped.py`.

        Return None for a metric that is not taken over time. It is asked for each requirement with `during` or `settle`.
        """
        return None

    # Setting up a simulation.

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        """Return False to stay out of one simulation, as a metric does when nobody asks for it.

        It is asked when a simulation is assembled. A component that stays out gets no rows and no stages.
        """
        return True

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        """Yield the compiled functions that it runs in each control period, each after its slot.

        It is asked when a simulation is assembled. The choice must not depend on what one case drew.
        """
        return ()

    def hooks(self, scenario: ScenarioView) -> Iterable[tuple[Term, Callable[..., Any]]]:
        """Yield its terms of the equation of motion, each as a `Term` and a plain function.

        It is asked when the integrator is composed, and of a `common` component even if that is not in use.
        """
        return ()

    def noise(self, scenario: ScenarioView) -> Iterable[Noise]:
        """Yield a `Noise` for each field of `Draws` that gets random numbers, when a simulation is assembled."""
        return ()

    def cuts(self, scenario: ScenarioView, cases: Cases) -> Iterable[np.ndarray]:
        """Return the instants at which the integrator must stop, as fractions of the control period.

        Each array has one instant for each case. It is asked of the nominal case to count the segments, and then of
        each batch, so the number of arrays must not depend on the cases.
        """
        return ()

    def feels_actuators(self, scenario: ScenarioView) -> bool:
        """Return True if it reads `state.acting_dipole_A_m2`, which is only then kept up to date.

        It is asked when a simulation is assembled.
        """
        return False

    def contribution(self, cases: Cases) -> Contribution:
        """Return what it adds to the inertia of these cases, and to the bounds on their motion.

        It is asked even if the mission lacks its section, since hardware that a phase does not use still has
        inertia.
        """
        return Contribution()

    def craft(self, nominal: Cases) -> Fields:
        """Return what flight software knows of it, as fields of `Craft`, when a batch is set up."""
        return {}

    def values(self, setup: Setup) -> Fields:
        """Return the fields of its `Values` for a batch that is being set up. Arrays have the cases first."""
        return {}

    def first_memory(self, setup: Setup) -> Fields:
        """Return the fields of its memory that do not start at zero, for a batch that is being set up."""
        return {}

    def hand_over(self, simulated: Simulated) -> Columns:
        """Return what the next phase finds under this component's name in `start.carried`.

        It is asked at the end of a phase that another one follows. Arrays have a row for each case.
        """
        return {}

    # Results.

    def measure(self, simulated: Simulated) -> Columns:
        """Return its metrics by name, in SI, from the states at the end of a simulation."""
        return {}

    def columns(self, simulated: Simulated) -> Columns:
        """Return its columns of trajectory.parquet, with the unit in each name, once a history is recorded."""
        return {}

    def cautions(self, scenario: ScenarioView, columns: Columns) -> Iterable[tuple[np.ndarray, str]]:
        """Yield masks of the cases that a user should hear of whatever the verdict, each with a clause on why.

        It is asked once the metrics of the cases are known. A column that was not measured is missing, and a case
        that ended early has NaN.
        """
        return ()

    def cost_s(self, scenario: ScenarioView) -> float:
        """Return its rough processor time for one lane and control period, beyond a plain magnetic loop.

        It is asked to size tasks and to estimate a run's time. No result depends on it.
        """
        return 0.0

    def facts(self, scenario: ScenarioView) -> dict[str, Any]:
        """Return its entries for `check --json`. It is asked whether or not the component is in use."""
        return {}

    def describe(self, scenario: ScenarioView) -> Iterable[str]:
        """Yield the notes that `check` prints about it, as whole sentences."""
        return ()

    def budget(self, scenario: ScenarioView, along: Extremes) -> Iterable[tuple[BudgetKind, np.ndarray]]:
        """Yield its torque about each body axis in N m, after its kind, for the torque budget.

        A "control" torque is given at its weakest, and a "disturbance" at its worst.
        """
        return ()


_ORBIT_ONLY_FIELDS = {"position_body_m", "sunlight_Pa", "air_body_m_s", "density_kg_m3", "gradient_per_m2_s2"}


class Declared(Component):
    """A torque or a metric that is made from a plain function, by the registry or by a plug-in."""

    needs = tuple(Need)  # its function may read any of the truth

    def __init__(self, name: str, function: Callable[..., Any], memory: Mapping[str, Any] | None) -> None:
        self.name = name
        self.function = function
        self._memory = dict(memory or {})

    @property
    def memory_layout(self) -> Layout:
        return Layout("memory", self._memory) if self._memory else self.Memory.layout

    def lacks(self, scenario: ScenarioView) -> str | None:
        """Return why the phase cannot supply a part of the truth that the function reads, or None if it can."""
        reads = set(self.function.__code__.co_names)
        for has, fields, cure in (
            (not scenario.on_bench, _ORBIT_ONLY_FIELDS, "an orbit"),
            (scenario.target.primary, {"pointing_error_rad"}, "target.primary"),
            (scenario.target.secondary, {"secondary_error_rad"}, "target.secondary"),
        ):
            if not has and reads & fields:
                return f"it reads {min(reads & fields)}, which needs {cure}"
        return None

    def trial(self) -> Compiled:
        """Return the smallest stage that compiles the function, so that a plug-in's mistakes show as it loads."""
        raise TypeError(self.name)

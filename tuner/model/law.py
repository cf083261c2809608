"""What a control law declares. Built-in laws, estimators and users' laws are all made of this."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np

from tuner.inputs.reporter import Reporter
from tuner.kernel.onboard import Craft, Estimate
from tuner.kernel.signals import UNSTATED_SENSES, Command, Sensed
from tuner.kernel.simd import Compiled, Lanes, Record, Vector
from tuner.kernel.simd.records import Layout
from tuner.model.design import Design
from tuner.model.gains import Gain, Setting, Values
from tuner.model.view import Estimated, ScenarioView


@dataclass(frozen=True)
class Traits:
    """What a built-in law tells the rest of the program, so that nothing else needs to know its name."""

    check: Callable[[ScenarioView, Reporter], None] = lambda scenario, problems: None
    cautions: Callable[[Mapping[str, Any]], Iterable[str]] = lambda values: ()  # on the known gains
    describe: Callable[[ScenarioView], Iterable[str]] = lambda scenario: ()  # lines for `check`
    default_aim: Callable[[np.ndarray], dict[str, Any]] | None = None  # `target.primary`, from the inertia
    symbols: Callable[[Mapping[str, Any]], Iterable[str]] = lambda target: ()  # explained in an export
    defaults: Callable[[ScenarioView], Mapping[str, Any]] = lambda scenario: {}
    # For one set of gains: frequencies in rad/s, and the loop's matrix at each. The report plots its loci.
    open_loop: Callable[[Mapping[str, np.ndarray], Design], tuple[np.ndarray, np.ndarray]] | None = None
    uses_inertia: bool = False  # It reads the inertia that is stored on board.
    spin_setting: str = ""  # The setting that holds the rate at which it spins the body on purpose.
    stays_in_si: bool = False  # An export keeps its gains in SI, whatever the on-board units.
    coils_fill_in: bool = False  # Its coils control the axes that its wheels do not span.
    reads_attitude: bool = False  # It reads the attitude itself, and not only the target directions.
    avoids_cones: bool = False  # It steers round the keep-out cones that have `avoid`.
    estimates_in_single: bool = (
        False  # An estimator is known to work in single precision, so a search may use it.
    )
    sees_only_changes: bool = False  # It differences the field, so a constant bias has no effect.
    cost_s: float = 0.0  # The rough processor time for one lane and period, beyond a plain law.


def layout_of(parameters: Mapping[str, Gain], derived: Mapping[str, Any]) -> Layout:
    """Return the record that a step function gets as `gains`."""
    given = {name: Vector if gain.size == 3 else Lanes for name, gain in parameters.items()}
    return Layout("gains", {**given, **derived})


class EntryPoint(Protocol):
    """Compiled code that the kernel can call by its address."""

    @property
    def address(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Law:
    """A control law.

    `step(sensed, craft, gains, memory, command)` runs once a control period, compiled. `gains` holds the
    gains, the settings and whatever `prepare` derives from them; `memory` starts at zero.
    """

    name: str
    step: Callable[..., None]
    gains: Mapping[str, Gain] = field(default_factory=dict)
    settings: Mapping[str, Setting] = field(default_factory=dict)
    memory: Mapping[str, Any] = field(default_factory=dict)
    derived: Mapping[str, Any] = field(default_factory=dict)
    prepare: Callable[[Values, Design], Values] | None = None
    propose: Callable[[Design], Mapping[str, tuple[float, float]]] | None = None
    margins: Callable[[Values, Design], Values] | None = None
    senses: tuple[str, ...] = UNSTATED_SENSES
    drives: tuple[str, ...] = ("magnetorquers",)
    equation: str = ""
    variant: str = ""
    # Set by whatever loads the law: a function and the arguments that make it again in another process.
    recipe: tuple[Callable[..., "Law"], tuple[Any, ...]] | None = field(default=None, repr=False)
    digest: str = ""  # of a plug-in's file, and of those that it depends on
    data_files: tuple[str, ...] = field(default=(), kw_only=True)  # relative to the plug-in
    traits: Traits = field(default=Traits(), kw_only=True, repr=False)
    Output: ClassVar[type[Record]] = Command

    @property
    def parameters(self) -> dict[str, Gain]:
        """The gains and the settings together, by name."""
        return {**self.gains, **self.settings}

    @property
    def parts(self) -> tuple["Law", ...]:
        """The laws whose step functions run: this one, or those of a machine's modes."""
        return (self,)

    @property
    def drives_coils(self) -> bool:
        """Whether it commands the magnetorquers."""
        return "magnetorquers" in self.drives

    @property
    def drives_wheels(self) -> bool:
        """Whether it commands the reaction wheels."""
        return "wheels" in self.drives

    @functools.cached_property
    def parameter_layout(self) -> Layout:
        """The layout of the record that the step function gets as `gains`."""
        return layout_of(self.parameters, self.derived)

    @functools.cached_property
    def memory_layout(self) -> Layout:
        """The layout of the record that the step function gets as `memory`."""
        return Layout("memory", self.memory)

    @functools.cached_property
    def compiled(self) -> Compiled:
        """The step function, compiled for this law's records."""
        kinds = Sensed.layout, Craft.layout, self.parameter_layout, self.memory_layout, self.Output.layout
        return Compiled(self.step, kinds)

    @functools.cached_property
    def entry(self) -> EntryPoint:
        """The code that the kernel calls in double precision. A law in C has an adapter here."""
        return self.compiled

    def all_values(self, values: Values, design: Design) -> dict[str, np.ndarray]:
        """Return the given gains and settings, together with those that `prepare` derives from them."""
        return {**values, **(self.prepare(values, design) if self.prepare else {})}

    @property
    def can_crash(self) -> bool:
        """Whether a bug in it can take its process down, as one in a C library can."""
        return False

    def __reduce__(self) -> Any:
        return self.recipe


@dataclass(frozen=True, eq=False)
class Estimator(Law):
    """A filter that runs before the law, and writes what it `estimates` into `sensed`.

    Its step function gets an `Estimate` in place of `command`.
    """

    drives: tuple[str, ...] = ()
    estimates: tuple[Estimated, ...] = field(default=("rate",), kw_only=True)
    # Given the sections and keys that a mission writes, it returns this estimator with settings for those sensors.
    with_sensors: Callable[[frozenset[str]], "Estimator"] | None = field(default=None, kw_only=True)
    # The fields of its memory that hold a time since the phase began, which a hand-over must shift.
    times_in_memory: tuple[str, ...] = field(default=(), kw_only=True)
    # Its memory means nothing at another control period, so only a phase with the same one can keep it.
    needs_same_period: bool = field(default=False, kw_only=True)
    Output: ClassVar[type[Record]] = Estimate

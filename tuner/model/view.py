"""What a model may ask about the phase that it is part of.

`mission.scenario.Scenario` provides all of this. A model names only these protocols, so it never depends on how
a mission file is read. Every method that takes a key or a reading raises KeyError for a name that does not exist.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from tuner.environment.sites import Place
from tuner.inputs.fields import Section, Vector3
from tuner.model.cases import Cases, Nominal
from tuner.model.design import Accuracy, Design
from tuner.model.metric import Limit, MetricInfo

_Keys = TypeVar("_Keys", bound=Section)
# What an estimator can supply. "offset" is that of the centre of mass on an air bearing, and "bias" the gyro's.
Estimated = Literal["rate", "attitude", "variance", "offset", "bias"]


class AimView(Protocol):
    """A body vector, and the direction that it should point toward."""

    @property
    def body(self) -> Vector3: ...
    @property
    def toward(self) -> Any: ...
    @property
    def either_way(self) -> bool: ...


class TargetView(Protocol):
    """The keys of `target`."""

    @property
    def primary(self) -> AimView | None: ...
    @property
    def secondary(self) -> AimView | None: ...
    @property
    def rate(self) -> Any: ...


def roll_axis_body(target: TargetView) -> Vector3 | None:
    """Return the body axis about which a target leaves the roll free, if it does."""
    return target.primary.body if target.primary and not target.secondary else None


class DetumbledView(Protocol):
    """The keys of `detumbled`."""

    @property
    def energy_ratio(self) -> float | None: ...
    @property
    def rate(self) -> Any: ...
    @property
    def momentum(self) -> float | None: ...
    @property
    def hold(self) -> float: ...


class StopView(Protocol):
    """The keys of `stop_if` that models use."""

    @property
    def not_detumbled_by(self) -> float | None: ...


class WeightsView(Protocol):
    """The weights of the fitness that models use."""

    @property
    def energy(self) -> float: ...


class EventView(Protocol):
    """One of the phase's events. Its time is a physical key, since it can be dispersed."""

    @property
    def add_rate(self) -> Vector3 | None: ...


class PhaseView(Protocol):
    """The phase's own keys, in SI. docs/keys.md describes them."""

    @property
    def duration(self) -> float: ...
    @property
    def control_period(self) -> float: ...
    @property
    def steady_after(self) -> float: ...
    @property
    def pointing_limit(self) -> Any: ...
    @property
    def acquisition_hold(self) -> float: ...
    @property
    def window(self) -> float: ...
    @property
    def settling_band(self) -> Any: ...
    @property
    def detumbled(self) -> DetumbledView: ...
    @property
    def stop_if(self) -> StopView: ...
    @property
    def weights(self) -> WeightsView: ...
    @property
    def events(self) -> Sequence[EventView]: ...
    @property
    def model_fields_set(self) -> set[str]:
        """The keys that the file states."""


class FaceView(Protocol):
    """One of `spacecraft.faces`. Its numbers are physical keys."""

    @property
    def two_sided(self) -> bool: ...


class ShapeView(Protocol):
    """The outside of the spacecraft."""

    @property
    def size(self) -> Vector3 | None: ...
    @property
    def box_faces(self) -> bool: ...
    @property
    def faces(self) -> Sequence[FaceView]: ...


class TraitsView(Protocol):
    """What a model of the hardware needs to know of a law's nature; see `law.Traits`."""

    @property
    def coils_fill_in(self) -> bool: ...
    @property
    def sees_only_changes(self) -> bool: ...
    @property
    def uses_inertia(self) -> bool: ...
    @property
    def avoids_cones(self) -> bool: ...
    @property
    def cost_s(self) -> float: ...


class LawView(Protocol):
    """A law or an estimator; see `law.Law`."""

    @property
    def name(self) -> str: ...
    @property
    def senses(self) -> tuple[str, ...]: ...
    @property
    def drives(self) -> tuple[str, ...]: ...
    @property
    def drives_coils(self) -> bool: ...
    @property
    def drives_wheels(self) -> bool: ...
    @property
    def gains(self) -> Mapping[str, Any]: ...
    @property
    def settings(self) -> Mapping[str, Any]: ...
    @property
    def traits(self) -> TraitsView: ...


class SwitchView(Protocol):
    """A switch that leads out of a mode."""

    @property
    def when(self) -> str: ...


class ModeView(Protocol):
    """One of the phase's modes."""

    @property
    def switches(self) -> Sequence[SwitchView]: ...
    @property
    def target(self) -> TargetView: ...
    @property
    def name(self) -> str: ...
    @property
    def law(self) -> LawView: ...
    @property
    def like(self) -> str: ...


class ParameterView(Protocol):
    """A gain or a setting, as the mission gives it."""

    @property
    def value(self) -> np.ndarray | None: ...
    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None: ...


class DispersionView(Protocol):
    """How a key is dispersed; see `mission.dispersions.Dispersion`."""

    @property
    def form(self) -> str: ...
    @property
    def first(self) -> np.ndarray: ...
    @property
    def second(self) -> Any: ...


class ScenarioView(Protocol):
    """One phase of a mission, with all that it inherits."""

    @property
    def name(self) -> str: ...
    @property
    def phase(self) -> PhaseView: ...
    @property
    def target(self) -> TargetView: ...
    @property
    def shape(self) -> ShapeView: ...
    @property
    def limits(self) -> tuple[Limit, ...]: ...
    @property
    def law(self) -> LawView: ...
    @property
    def estimator(self) -> LawView | None: ...
    @property
    def modes(self) -> Sequence[ModeView]: ...
    @property
    def first_mode(self) -> int: ...
    @property
    def parameters(self) -> Mapping[str, ParameterView]: ...
    @property
    def dispersions(self) -> Mapping[str, DispersionView]: ...
    @property
    def design(self) -> Design: ...
    @property
    def accuracy(self) -> Accuracy: ...
    @property
    def nominal(self) -> Nominal:
        """The physical keys in SI, by their dotted names."""

    @property
    def profile(self) -> np.ndarray | None:
        """The rows of `target.profile`: a time and a quaternion each."""

    @property
    def laws(self) -> Sequence[LawView]:
        """The law, the estimator and the dipole learner, as far as it has them."""

    @property
    def in_modes(self) -> Sequence["ScenarioView"]:
        """The phase as it would be with each mode's law and target alone."""

    @property
    def wheel_orders(self) -> tuple[str, ...]:
        """For each mode, or for the one law: "hold", "stop", or "coast" where no speed loop runs."""

    @property
    def loads_W(self) -> tuple[float, ...]:
        """For each mode, or for the one law: the power that it and the phase add to the battery's own load."""

    @property
    def sites(self) -> Mapping[str, Place]:
        """The mission's ground sites, by name."""

    @property
    def awaited_passes(self) -> tuple[tuple[str, float], ...]:
        """Each different pair of a site's name and a lead in s that a switch has."""

    @property
    def runs_flight_code(self) -> bool:
        """Whether exported C takes the place of the built-in controller."""

    @property
    def keeps_estimator(self) -> bool:
        """Whether the estimator runs on from the phase before."""

    @property
    def previous(self) -> "ScenarioView | None":
        """The phase whose state this one takes over."""

    @property
    def faults(self) -> tuple[tuple[str, Nominal], ...]:
        """For each event that changes the hardware: the key of its time, and the values that it sets."""

    @property
    def torques(self) -> tuple[str, ...]:
        """The names of the disturbance torques that act."""

    @property
    def metrics(self) -> tuple[MetricInfo, ...]:
        """Every metric that the phase has."""

    @property
    def measured(self) -> frozenset[str]:
        """The readings for which the mission has a sensor."""

    @property
    def estimated(self) -> tuple[Estimated, ...]:
        """The quantities that the estimator supplies."""

    @property
    def watches(self) -> frozenset[str]:
        """Within one mode, the readings that its switches need."""

    @property
    def period_range_s(self) -> tuple[float, float]:
        """The shortest and the longest control period of any case."""

    @property
    def on_bench(self) -> bool:
        """Whether it runs on an air bearing, and not in orbit."""

    @property
    def follows(self) -> bool:
        """Whether the target rate is that of the target's own reference frame."""

    @property
    def senses_motion(self) -> bool:
        """Whether anything on board needs the attitude or the rate."""

    @property
    def aims_by_sun_sensors(self) -> bool:
        """Whether the Sun sensors give the target directly, with no attitude."""

    @property
    def feels_actuators(self) -> bool:
        """Whether any model reads the dipole that the coils are making."""

    def has(self, *keys: str, ideal: float = 0.0) -> bool:
        """Return True if any of these keys differs from `ideal`, in the nominal case, a dispersion or an event."""

    def has_section(self, name: str) -> bool:
        """Return True if the mission has this section, as written or with its defaults."""

    def states(self, section: str) -> bool:
        """Return True if the file writes this section, or disperses a key of it."""

    def section(self, kind: type[_Keys]) -> _Keys:
        """Return a section as it was read, for the keys that are not physical."""

    def named(self, kind: type[_Keys]) -> Mapping[str, _Keys]:
        """Return a section's tables by their names. A mission without the section has none."""

    def switches_on(self, *conditions: str) -> bool:
        """Return True if a switch between its modes has one of these words as its `when`."""

    def items_of(self, section: str) -> Sequence["ScenarioView"]:
        """Return the phase as it would be with each of a list of sensors alone. A single table has no items."""

    def senses(self, what: str) -> bool:
        """Return True if anything on board uses this reading."""

    def extremes(self, dotted: str, sigmas: float = 6.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest value of a key. A normal dispersion is cut off at `sigmas`."""

    def typical(self, dotted: str, ideal: Any = 0.0) -> float:
        """Return the root mean square of a key's departure from `ideal`, over its dispersion."""

    def as_designed(self) -> Cases:
        """Return the nominal case, as a batch of one."""

    def metrics_of(self, component: str) -> tuple[MetricInfo, ...]:
        """Return the metrics that one component offers in this phase."""

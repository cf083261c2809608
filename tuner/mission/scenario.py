"""One phase with everything that simulating it takes. It is plain data, and travels to workers."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from statistics import NormalDist
from typing import Any, TypeVar, cast

import numpy as np

from tuner.environment.elements import period_s, shape_of_orbit
from tuner.environment.sites import Place
from tuner.flight.machine import Machine, Mode
from tuner.flight.switching import WHEN
from tuner.inputs.fields import Kind, Quantity, Section
from tuner.kernel.constants import EARTH_RADIUS_M
from tuner.kernel.signals import BY_SECTION, READINGS
from tuner.mission.dispersions import Dispersion
from tuner.mission.nominal import stated_kind
from tuner.mission.parameters import Parameter
from tuner.mission.schema.document import Document
from tuner.mission.schema.keys import kind_at
from tuner.mission.schema.plan import Initial, Phase, TargetKeys, Tuning
from tuner.mission.schema.spacecraft import Spacecraft
from tuner.model.cases import OWN, PERIOD_KEY, Cases, Nominal, Rules
from tuner.model.component import Component, Declared
from tuner.model.design import Accuracy, Design
from tuner.model.keys import require
from tuner.model.law import Estimator, Law
from tuner.model.metric import Limit, MetricInfo, Precondition, ScopedMetric
from tuner.model.numbering import as_only_item, item_count, keys_meant
from tuner.model.scope import scope_preconditions
from tuner.model.view import Estimated, roll_axis_body
from tuner.operations.kept_estimator import kept_estimator
from tuner.plant.sensors.several import several
from tuner.plugin.flight_link import FlightCode, FlightLink
from tuner.registry import COMPONENTS, FITNESS, SECTIONS
from tuner.targets.sites import Sites

_Keys = TypeVar("_Keys", bound=Section)


def sites_of(document: Document) -> dict[str, Place]:
    """Return the mission's ground sites by name."""
    tables = getattr(document, Sites.name) or {}
    return {name: {**dict(keys), "site": name} for name, keys in tables.items()}


@dataclass(frozen=True, eq=False)
class Scenario:
    """One phase of a mission, validated and with all that it inherits.

    Models see it through `model.view.ScenarioView`, which describes the members that they may use.
    """

    name: str
    document: Document
    phase: Phase
    initial: Initial
    tuning: Tuning
    target: TargetKeys
    profile: np.ndarray | None
    law: Law
    estimator: Estimator | None
    parameters: Mapping[str, Parameter]
    nominal: Nominal
    rules: Rules
    dispersions: Mapping[str, Dispersion]
    # By the user's key: all that the first phase of the family draws, then all that the others add.
    draws: tuple[Mapping[str, Dispersion], Mapping[str, Dispersion]] = ({}, {})
    forces: tuple[str, ...] = ()
    torques: tuple[str, ...] = ()
    limits: tuple[Limit, ...] = ()
    previous: "Scenario | None" = None
    plugged: tuple[Declared, ...] = ()
    learner: Law | None = None
    faults: tuple[tuple[str, Nominal], ...] = ()  # the key of each one's time, and what it sets
    watches: frozenset[str] = frozenset()  # in one mode alone: the readings that its switches need
    flight_code: FlightCode | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields alone. A worker makes what is cached again, since some components cannot travel."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def chain(self) -> list["Scenario"]:
        """The phases that lead to this one, then this one."""
        return [*(self.previous.chain if self.previous else []), self]

    @property
    def laws(self) -> tuple[Law, ...]:
        """The law, the estimator and the dipole learner, as far as the phase has them."""
        return tuple(filter(None, (self.law, self.estimator, self.learner)))

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The phase's modes. A phase with a single law has none."""
        return self.law.modes if isinstance(self.law, Machine) else ()

    @property
    def first_mode(self) -> int:
        """The index of the mode in which the phase starts."""
        return self.law.first if isinstance(self.law, Machine) else 0

    @functools.cached_property
    def in_modes(self) -> tuple["Scenario", ...]:
        """The phase as it would be with each mode's law and target alone."""
        shared = {name: given for name, given in self.parameters.items() if name not in self.law.parameters}
        keys = self.phase.modes
        return tuple(
            replace(
                self,
                phase=self.phase.model_copy(
                    update={"wheels": keys[mode.name].wheels or keys[mode.owner].wheels or self.phase.wheels}
                ),
                law=mode.law,
                target=mode.target,
                profile=mode.profile,
                parameters=shared | mode.own(self.parameters),
                watches=frozenset(mode.watches),
            )
            for mode in self.modes
        )

    def in_mode(self, name: str) -> "Scenario":
        """Return the phase as it would be with this mode's law and target alone."""
        return self.in_modes[list(self.phase.modes).index(name)]

    def switches_on(self, *conditions: str) -> bool:
        """Return True if a switch between its modes has one of these words as its `when`."""
        if unknown := set(conditions) - set(WHEN):
            raise KeyError(f"no switch has the condition {min(unknown)}")
        return any(switch.when in conditions for mode in self.modes for switch in mode.switches)

    @property
    def awaited_passes(self) -> tuple[tuple[str, float], ...]:
        """Each different pair of a site's name and a lead in s that a switch has."""
        switches = (switch for mode in self.modes for switch in mode.switches if switch.site)
        return tuple(dict.fromkeys((switch.site, switch.lead_s) for switch in switches))

    @property
    def sites(self) -> dict[str, Place]:
        """The mission's ground sites, by name."""
        return sites_of(self.document)

    @property
    def loads_W(self) -> tuple[float, ...]:
        """For each mode, or for the one law: the power that it and the phase add to the battery's own load."""
        own_W = [self.phase.modes[mode.name].load or 0.0 for mode in self.modes] or [0.0]
        return tuple((self.phase.load or 0.0) + load_W for load_W in own_W)

    @property
    def runs_flight_code(self) -> bool:
        """Whether exported C takes the place of the built-in controller."""
        return bool(self.flight_code and self.flight_code.library)

    @property
    def keeps_estimator(self) -> bool:
        """Whether the estimator runs on from the phase before."""
        return bool(self.phase.start and self.phase.start.keep_estimator)

    @property
    def wheel_orders(self) -> tuple[str, ...]:
        """For each mode, or for the one law: "hold", "stop", or "coast" where no speed loop runs."""
        return tuple(
            "coast" if alone.law.drives_wheels else alone.phase.wheels or "coast"
            for alone in self.in_modes or [self]
        )

    @property
    def available(self) -> tuple[Component, ...]:
        """Every built-in and plugged-in component, whether or not the phase uses it."""
        built_in: list[Component] = []
        for component in COMPONENTS:
            count = item_count(component.name, self.nominal)
            built_in += several(component, count) if count else [component]
        return *built_in, *self.plugged, *self._late_components

    def owner_of(self, metric: MetricInfo) -> Component | None:
        """Return the component that measures a metric over the whole phase. The fitness has none."""
        candidates = (*COMPONENTS, *self.plugged)
        return next(
            (c for c in candidates if metric in (c.offers(self) if c.has_named_metrics else c.metrics)), None
        )

    @functools.cached_property
    def _late_components(self) -> tuple[Component, ...]:
        """The components that are made for this phase: for its estimator, its flight code and its scoped metrics."""
        found = [kept_estimator(self.estimator)] if self.estimator else []
        if self.flight_code:
            found.append(FlightLink(self.flight_code))
        for metric in dict.fromkeys(limit.metric for limit in self.limits):
            owner = self.owner_of(metric.plain)
            if isinstance(metric, ScopedMetric) and owner and (scoped := owner.scoped(self, metric)):
                found.append(scoped)
        return tuple(found)

    def _with_only_item(self, section: str, at: int) -> "Scenario":
        return replace(
            self,
            document=self.document.model_copy(update={section: getattr(self.document, section)[at]}),
            nominal=as_only_item(self.nominal, section, at),
            dispersions=as_only_item(self.dispersions, section, at),
            faults=tuple((time_key, as_only_item(changed, section, at)) for time_key, changed in self.faults),
        )

    @functools.cached_property
    def _items(self) -> dict[str, tuple["Scenario", ...]]:
        return {
            section: tuple(
                self._with_only_item(section, at) for at in range(item_count(section, self.nominal))
            )
            for section in BY_SECTION
        }

    def items_of(self, section: str) -> tuple["Scenario", ...]:
        """Return the phase as it would be with each of a list of sensors alone. A single table has no items."""
        return self._items[section]

    @functools.cached_property
    def components(self) -> tuple[Component, ...]:
        """The components that the phase uses, in the registry's order."""
        return tuple(
            c for c in self.available if (c.name in self.torques if c.switchable else c.in_use(self))
        )

    def section(self, kind: type[_Keys]) -> _Keys:
        """Return a component's section as it was read, for the keys that are not physical."""
        return getattr(self.document, next(name for name, keys in SECTIONS.items() if keys.section is kind))

    def named(self, kind: type[_Keys]) -> Mapping[str, _Keys]:
        """Return a section's tables by their names. A mission without the section has none."""
        return cast(Mapping[str, _Keys], self.section(kind) or {})

    @property
    def estimated(self) -> tuple[Estimated, ...]:
        """The quantities that the estimator supplies."""
        return self.estimator.estimates if self.estimator else ()

    @property
    def follows(self) -> bool:
        """Whether the target rate is that of the target's own reference frame."""
        return self.target.rate == "follow" and self.target.primary is not None

    @property
    def senses_motion(self) -> bool:
        """Whether anything on board needs the attitude or the rate."""
        return self.estimator is not None or any(map(self.senses, ("rate", "attitude", "sun")))

    def extremes(self, dotted: str, sigmas: float = 6.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest value of a key. A normal dispersion is cut off at `sigmas`."""
        nominal = self.nominal[dotted]
        dispersion = self.dispersions.get(dotted)
        if dispersion is None:
            return nominal, nominal
        tail = NormalDist().cdf(-sigmas) if dispersion.form == "normal" else 1e-9
        quantiles = np.linspace(tail, 1 - tail, 101)[:, None].repeat(dispersion.width, axis=1)
        values = np.concatenate([nominal[None], dispersion.draw(quantiles)])
        return values.min(axis=0), values.max(axis=0)

    @property
    def period_range_s(self) -> tuple[float, float]:
        """The shortest and the longest control period of any case."""
        shortest_s, longest_s = self.extremes(PERIOD_KEY)
        return float(shortest_s), float(longest_s)

    @property
    def on_bench(self) -> bool:
        """Whether the phase runs on an air bearing, and not in orbit."""
        return self.document.air_bearing is not None

    def key_name(self, dotted: str) -> str:
        """Return a physical key as the user writes it."""
        return f"phases.{self.name}.{dotted.removeprefix(OWN)}" if dotted.startswith(OWN) else dotted

    def kind_of(self, dotted: str) -> Kind | None:
        """Return the `Kind` of a physical key, with the unit and the bounds in which it may be dispersed."""
        in_file = f"phases.NAME.{dotted.removeprefix(OWN)}" if dotted.startswith(OWN) else dotted
        kind = kind_at(in_file.split("."))
        if isinstance(kind, Quantity) and kind.usual and not self.is_faulty(dotted, kind.usual):
            kind = replace(kind, low=kind.usual[0], high=kind.usual[1])  # no spread strays into a fault
        return stated_kind(kind, dotted, self.nominal)

    def is_faulty(self, dotted: str, usual: tuple[float, float]) -> bool:
        """Return True if the nominal case, a choice or an event gives this key a value outside `usual`."""
        named = [values[dotted] for values in (self.nominal, *dict(self.faults).values()) if dotted in values]
        if dotted in self.dispersions and self.dispersions[dotted].form.endswith("choice"):
            named += self.extremes(dotted)
        return any(((value < usual[0]) | (value > usual[1])).any() for value in named)

    def has(self, *keys: str, ideal: float = 0.0) -> bool:
        """Return True if any of these keys differs from `ideal`, in the nominal case, a dispersion or an event."""
        keys = tuple(meant for dotted in keys for meant in keys_meant(require(dotted), self.nominal))
        if any(k in changed for _, changed in self.faults for k in keys):
            return True
        return any(
            k in self.dispersions or (k in self.nominal and (self.nominal[k] != ideal).any()) for k in keys
        )

    def senses(self, what: str) -> bool:
        """Return True if anything on board uses this reading."""
        what = READINGS[what].name
        return any(what in law.senses for law in self.laws) or (
            what == "sun" and any(each.aims_by_sun_sensors for each in self.in_modes or [self])
        )

    def states(self, section: str) -> bool:
        """Return True if the file writes this section, or disperses a key of it."""
        return require(section) in self.document.model_fields_set or any(
            k.startswith(f"{section}.") for k in self.dispersions
        )

    @functools.cached_property
    def measured(self) -> frozenset[str]:
        """The readings for which the mission has a sensor of their own."""
        return frozenset(c.measures for c in self.available if c.measures and c.is_fitted(self))

    @property
    def aims_by_sun_sensors(self) -> bool:
        """Whether the Sun sensors give the target directly: it is the Sun alone, and the attitude is unknown."""
        primary = self.target.primary
        lacks_attitude = "attitude" not in self.estimated and not self.states("knowledge")
        sunward = primary is not None and primary.toward == "sun" and self.target.secondary is None
        aims = "attitude" in (*self.law.senses, *self.watches) and not self.law.traits.reads_attitude
        return aims and sunward and lacks_attitude and "sun" in self.measured

    def typical(self, dotted: str, ideal: Any = 0.0) -> float:
        """Return the root mean square of a key's departure from `ideal` over its dispersion, on its worst axis."""
        values = self.nominal[dotted][None]
        if dispersion := self.dispersions.get(dotted):
            values = dispersion.draw(np.random.default_rng(0).random((4096, dispersion.width)))
        return float(np.sqrt(np.mean((values - ideal) ** 2, axis=0)).max())

    @functools.cached_property
    def accuracy(self) -> Accuracy:
        """The errors of the sensors in use, as a filter should assume them."""
        found: dict[str, Any] = {}
        directions_rad: dict[str, tuple[float, float]] = {}
        for component in self.components:
            found |= component.accuracy(self)
            directions_rad |= found.pop("directions_rad", {})
        return Accuracy(**found, directions_rad=directions_rad)

    @property
    def shape(self) -> Spacecraft:
        """The `[spacecraft]` section, which describes the outer surfaces."""
        return self.document.spacecraft

    @property
    def feels_actuators(self) -> bool:
        """Whether any component reads the dipole that the coils are making."""
        return any(component.feels_actuators(self) for component in self.components)

    def has_section(self, name: str) -> bool:
        """Return True if the mission has this section, as written or with its defaults."""
        return getattr(self.document, name) is not None

    def metrics_of(self, component: str) -> tuple[MetricInfo, ...]:
        """Return the metrics that one component offers in this phase."""
        owner = {each.name: each for each in self.available}[component]
        return tuple(owner.offers(self)) if owner in self.components else ()

    def as_designed(self) -> Cases:
        """Return the nominal case, as a batch of one."""
        return Cases.undispersed(self.nominal, self.rules)

    @property
    def known_metrics(self) -> dict[str, MetricInfo]:
        """Every metric by name, whether or not this phase has it."""
        return {
            m.name: m
            for m in (*self.metrics, *(m for component in self.available for m in component.metrics))
        }

    @functools.cached_property
    def metrics(self) -> tuple[MetricInfo, ...]:
        """Every metric that this phase has, starting with the fitness."""
        return FITNESS, *(metric for component in self.components for metric in component.offers(self))

    def preconditions(self, metric: MetricInfo) -> tuple[Precondition, ...]:
        """Return what must happen in a case for a requirement on this metric to be judged."""
        scope = metric.scope
        judged = self.in_mode(scope.mode) if scope.mode else self
        found = [
            each for component in self.components for each in component.preconditions(judged, metric.plain)
        ]
        if scope.mode:  # The scope itself knows what the orbit must bring for that mode's target.
            found = [each for each in found if not each.by_orbit]
        if isinstance(metric, ScopedMetric):
            found += scope_preconditions(self, metric)
        return tuple(found)

    @functools.cached_property
    def design(self) -> Design:
        """The nominal spacecraft and orbit, from which laws size their gains."""
        cases = self.as_designed()
        inclination_rad = 0.0
        if self.on_bench:
            orbit_rate = max(abs(float(self.nominal["air_bearing.field_turn_rate"])) / 2, 1e-3)
            field_T = float(
                np.linalg.norm(self.nominal.get("air_bearing.field", cases.get("air_bearing.field_strength")))
            )
        else:
            axis_m, _, inclination_rad = (float(value[0]) for value in shape_of_orbit(*cases.orbit_state()))
            orbit_rate = math.tau / period_s(axis_m)
            field_T = 4.5e-5 * (EARTH_RADIUS_M / axis_m) ** 3
        return Design(
            period_s=self.phase.control_period,
            inertia_kg_m2=cases.inertia_kg_m2()[0],
            orbit_rate_rad_s=orbit_rate,
            field_T=field_T,
            inclination_rad=inclination_rad,
            roll_axis_body=roll_axis_body(self.target),
            **{
                name: value
                for component in self.components
                for name, value in component.design(cases).items()
            },
        )

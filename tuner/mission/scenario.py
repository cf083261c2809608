"""One phase with everything that simulating it takes. It is plain data, and travels to workers."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tuner.environment.elements import period_s, shape_of_orbit
from tuner.flight.law import Design, Law
from tuner.kernel.constants import EARTH_RADIUS_M
from tuner.mission.cases import Cases, Rules
from tuner.mission.dispersions import Dispersion
from tuner.mission.metrics import METRICS, Metric
from tuner.mission.nominal import Nominal
from tuner.mission.parameters import Parameter
from tuner.mission.reading.fields import Kind
from tuner.mission.schema.document import Document
from tuner.mission.schema.keys import kind_at
from tuner.mission.schema.plan import Initial, Phase, Target, Tuning

PERIOD_KEY = "phase.control_period"  # stands for phases.NAME.control_period among the physical keys


@dataclass(frozen=True)
class Limit:
    """A requirement, with its threshold in the unit of the metric's column."""

    metric: Metric
    side: str
    threshold: float
    probability: float
    confidence: float

    @property
    def sign(self) -> int:
        """What multiplies the metric so that more is worse."""
        return 1 if self.side == "below" else -1

    def room_text(self, room: float) -> str:
        amount = "none" if math.isnan(room) else f"{float(f'{room:.3g}'):+g} {self.metric.column_unit}"
        return f"{self.metric.name} {amount}".strip()


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    document: Document
    phase: Phase
    initial: Initial
    tuning: Tuning
    target: Target
    profile: np.ndarray | None
    law: Law
    estimator: Law | None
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

    @property
    def chain(self) -> list["Scenario"]:
        """The phases that lead to this one, then this one."""
        return [*(self.previous.chain if self.previous else []), self]

    @property
    def laws(self) -> tuple[Law, ...]:
        return (self.law, self.estimator) if self.estimator else (self.law,)

    @property
    def coil_count(self) -> int:
        return len(self.nominal.get("magnetorquers.axes", ()))

    @property
    def wheel_count(self) -> int:
        return len(self.nominal.get("wheels.axes", ()))

    @property
    def on_bench(self) -> bool:
        return self.document.air_bearing is not None

    def key_name(self, dotted: str) -> str:
        """A physical key as the user writes it."""
        return f"phases.{self.name}.control_period" if dotted == PERIOD_KEY else dotted

    def kind_of(self, dotted: str) -> Kind | None:
        return kind_at(("phases", self.name, "control_period") if dotted == PERIOD_KEY else dotted.split("."))

    def has(self, *keys: str, ideal: float = 0.0) -> bool:
        """Whether any of these effects is present, in the nominal case or through a dispersion."""
        return any(
            k in self.dispersions or (k in self.nominal and (self.nominal[k] != ideal).any()) for k in keys
        )

    def senses(self, what: str) -> bool:
        return any(what in law.senses for law in self.laws)

    def as_designed(self) -> Cases:
        return Cases.undispersed(self.nominal, self.rules)

    @functools.cached_property
    def metrics(self) -> tuple[Metric, ...]:
        kalman = bool(self.estimator and "attitude" in self.estimator.drives)
        met = {
            "": True,
            "primary": self.target.primary is not None,
            "secondary": self.target.secondary is not None,
            "coils": self.coil_count > 0,
            "power": self.coil_count > 0 and self.as_designed().coil_ratings()[2].all(),
            "wheels": self.wheel_count > 0,
            "estimator": self.estimator is not None,
            "kalman": kalman,
            "offset": kalman and self.on_bench,
        }
        return tuple(metric for metric in METRICS.values() if met[metric.needs])

    @functools.cached_property
    def coil_allocation(self) -> np.ndarray:
        """(coils, 3): each coil's share of full drive per A m^2 commanded, as stored on board."""
        dipoles = self.as_designed().coil_ratings()[0][0, :, None] * self.nominal["magnetorquers.axes"]
        return np.linalg.pinv(dipoles.T)

    @functools.cached_property
    def design(self) -> Design:
        cases = self.as_designed()
        if self.on_bench:
            orbit_rate = max(abs(float(self.nominal["air_bearing.field_turn_rate"])) / 2, 1e-3)
            field_T = float(
                np.linalg.norm(self.nominal.get("air_bearing.field", cases.get("air_bearing.field_strength")))
            )
        else:
            axis_m = float(shape_of_orbit(*cases.orbit_state())[0][0])
            orbit_rate, field_T = math.tau / period_s(axis_m), 4.5e-5 * (EARTH_RADIUS_M / axis_m) ** 3
        return Design(
            period_s=self.phase.control_period,
            inertia_kg_m2=cases.inertia_kg_m2()[0],
            orbit_rate_rad_s=orbit_rate,
            field_T=field_T,
            max_dipole_A_m2=float(1 / np.abs(self.coil_allocation).max()) if self.coil_count else 0.0,
            wheel_torque_N_m=float(cases.get("wheels.max_torque").min()),
            wheel_momentum_N_m_s=float(cases.wheel_limit_N_m_s().min()) if self.wheel_count else 0.0,
        )

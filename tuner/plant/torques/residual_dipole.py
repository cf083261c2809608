"""The spacecraft's own dipole: torque = m x B, in N m with m in A m^2.

It may wander within a cone as a first-order Gauss-Markov process, for the varying dipole of Colagrossi and
Lavagna (2018).
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import numpy as np

from tuner.component import (
    Columns,
    Component,
    Extremes,
    Fields,
    Flown,
    Idle,
    Keys,
    RunOptions,
    Setup,
    Share,
    Slot,
    named,
)
from tuner.kernel.layout import Config, Frame, Plant
from tuner.kernel.maths import TINY, norm, sin_cos, unit
from tuner.kernel.noise import Noise, gauss_markov
from tuner.kernel.simd import Compiled, Lanes, Record, Vector, compiled, dot, inline, sqrt
from tuner.mission.reading.fields import ZERO3, Quantity, Section, Timescale, Vector3, key

if TYPE_CHECKING:
    from tuner.mission.cases import Cases
    from tuner.mission.scenario import Scenario


class ResidualKeys(Section):
    residual_dipole: Annotated[Vector3, Quantity("A m^2", '"[5e-4, 0, 0] A m^2"', "vector")] = key(
        "The spacecraft's own magnetic dipole.", ZERO3
    )
    residual_wander: Annotated[float, Quantity("rad", '"15 deg"', low=0, high=math.pi)] = key(
        "Half-angle of the cone within which that dipole wanders.", 0.0
    )
    residual_wander_time: Timescale = key("Correlation time of the wander.", 3600.0)


class Dipole(Record):
    dipole_A_m2: Vector
    cone_rad: Lanes
    memory: Lanes
    process: Vector


class Wander(Record):
    dipole_A_m2: Vector  # noise, until the frame stage turns it into this period's dipole


@compiled
def add_steady(config: Config, plant: Plant, frame: Frame, values: Dipole) -> None:
    frame.fixed_dipole_body_A_m2 += values.dipole_A_m2


@inline
def _wandered(dipole: Vector, process: Vector, cone_rad: Lanes) -> Vector:
    axis = unit(dipole)
    aside = process - dot(process, axis) * axis
    size = norm(aside)
    sine, cosine = sin_cos(cone_rad * size / sqrt(1.0 + size * size))
    return cosine * dipole + aside * (sine * norm(dipole) / (size + TINY))


@compiled
def add_wandering(config: Config, plant: Plant, frame: Frame, values: Dipole, draws: Wander) -> None:
    values.process = gauss_markov(values.process, draws.dipole_A_m2, values.memory, frame.step)
    draws.dipole_A_m2 = _wandered(values.dipole_A_m2, values.process, values.cone_rad)
    frame.fixed_dipole_body_A_m2 += draws.dipole_A_m2


def _wanders(scenario: "Scenario") -> bool:
    return scenario.has("spacecraft.residual_wander")


class ResidualDipole(Component):
    can_fail = ("residual_dipole",)
    name, keys, switchable = "residual-dipole", (Keys("spacecraft", ResidualKeys),), True
    Values, Draws = Dipole, Wander

    def in_use(self, scenario: "Scenario") -> bool:
        return scenario.has("spacecraft.residual_dipole")

    def idle_keys(self, scenario: "Scenario") -> Iterable[Idle]:
        yield Idle(not _wanders(scenario), ("spacecraft.residual_wander_time",), "the dipole does not wander")
        yield Idle(
            self.name not in scenario.torques, ("spacecraft.residual",), "the residual-dipole torque is off"
        )

    def stages(self, scenario: "Scenario", run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.FRAME, add_wandering if _wanders(scenario) else add_steady

    def noise(self, scenario: "Scenario") -> Iterable[Noise]:
        return [Noise("dipole_A_m2", places=range(13, 18, 2))] * _wanders(scenario)

    def share(self, cases: "Cases") -> Share:
        return Share(fixed_dipole_A_m2=np.linalg.norm(cases["spacecraft.residual_dipole"], axis=1))

    def values(self, setup: Setup) -> Fields:
        return {
            "dipole_A_m2": setup.cases["spacecraft.residual_dipole"],
            "cone_rad": setup.cases["spacecraft.residual_wander"],
            "memory": np.exp(-setup.period_s / setup.cases["spacecraft.residual_wander_time"]),
        }

    def columns(self, flown: Flown) -> Columns:
        return named("residual_{}_A_m2", flown.draws("dipole_A_m2")) if _wanders(flown.setup.scenario) else {}

    def budget(self, scenario: "Scenario", along: Extremes) -> Iterable[tuple[str, np.ndarray]]:
        dipole = scenario.nominal["spacecraft.residual_dipole"]
        yield "disturbance", np.sqrt(np.maximum(dipole @ dipole - dipole**2, 0)) * along.most_field_T

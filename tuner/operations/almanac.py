"""Gives the switches the passes and eclipses that flight software expects. The rules are in flight/almanac.py."""

import math
from collections.abc import Iterable
from typing import Annotated

from tuner.environment.sites import site_fields
from tuner.flight.almanac import LOOK_SPACING_S, AwaitedPass, is_in_pass, is_in_sunlight, last_seen_s
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.signals import MAX_PASSES
from tuner.kernel.simd import Compiled, Lanes, Nothing, Record, Rows, compiled, where
from tuner.model.component import Component, Fields, Slot
from tuner.model.setup import RunOptions, Setup
from tuner.model.view import ScenarioView
from tuner.plant.sensors.believed import OrbitKnowledge, on_board_orbit, orbit_knowledge


class AlmanacValues(Record):
    """One case's awaited passes, with the latest time at which each site is known to be in view."""

    knowledge: OrbitKnowledge
    count: int
    passes: Annotated[Rows[AwaitedPass], MAX_PASSES]
    seen_s: Annotated[Rows[Lanes], MAX_PASSES]


class Expected(Record):
    """The flags of one control period."""

    in_sunlight: Lanes
    in_pass: Annotated[Rows[Lanes], MAX_PASSES]


@compiled
def look_ahead(
    config: Config, plant: Plant, environment: EnvironmentSample, values: AlmanacValues, draws: Expected
) -> None:
    """Work out the flags from the on-board orbit. They do not depend on the gains."""
    orbit = on_board_orbit(config, plant, environment, values.knowledge)
    draws.in_sunlight = where(is_in_sunlight(orbit.position_m, orbit.sun_inertial), 1.0, 0.0)
    first = int(environment.step == 0)
    for index in range(values.count):
        values.seen_s[index] = last_seen_s(
            values.passes[index],
            orbit.position_m,
            orbit.velocity_m_s,
            orbit.time_s,
            first,
            values.seen_s[index],
        )
        draws.in_pass[index] = where(is_in_pass(values.seen_s[index], orbit.time_s), 1.0, 0.0)


@compiled
def read_almanac(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Nothing,
    values: AlmanacValues,
    draws: Expected,
) -> None:
    """Give flight software this period's flags."""
    state.sensed.in_sunlight = draws.in_sunlight
    for index in range(values.count):
        state.sensed.in_pass[index] = draws.in_pass[index]


class Almanac(Component):
    """The on-board prediction of passes and eclipses, for a phase that switches on them."""

    name = "almanac"
    Values = AlmanacValues
    Draws = Expected

    def in_use(self, scenario: ScenarioView) -> bool:
        return scenario.switches_on("pass", "no-pass", "sunlight", "eclipse")

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        return (Slot.ENVIRONMENT, look_ahead), (Slot.SENSE, read_almanac)

    def values(self, setup: Setup) -> Fields:
        scenario = setup.scenario
        fields = orbit_knowledge(setup) | {"count": len(scenario.awaited_passes)}
        for at, (name, lead_s) in enumerate(scenario.awaited_passes):
            fields |= site_fields(scenario.sites[name], setup.epoch_s, f"passes.{at}.site.")
            fields[f"passes.{at}.lead_s"] = lead_s
            fields[f"passes.{at}.first_looks"] = max(math.ceil(lead_s / LOOK_SPACING_S), 1)
        return fields

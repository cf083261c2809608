"""Errors of flight software's own position and clock. They reach its targets and its models, and never the truth.

Each stage here follows the one that supplies the exact value, and replaces that. So a mission without these errors
pays nothing for them.
"""

import math
from collections.abc import Iterable
from typing import Annotated

import numpy as np

from tuner.environment.elements import shape_of_orbit
from tuner.flight.guidance import show_aims, show_sun
from tuner.inputs.fields import ZERO3, Quantity, Section, Timescale, Vector3, key
from tuner.inputs.reporter import Reporter
from tuner.kernel.constants import EARTH_MU_M3_S2
from tuner.kernel.environments import target_rate
from tuner.kernel.layout import Aims, Config, EnvironmentSample, Node, Plant, Stage, State
from tuner.kernel.maths import unit
from tuner.kernel.noise import Noise, gauss_markov
from tuner.kernel.rotations import times
from tuner.kernel.simd import Compiled, Lanes, Matrix, Nothing, Record, Vector, compiled, inline
from tuner.kernel.simd.access import scratch, view_as
from tuner.model.component import Component, Fields, Idle, Keys, Slot, named
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView
from tuner.plant.sensors.believed import SteadyErrors, aim_by_clock, believe, has_errors, steady_errors
from tuner.plant.sensors.field_model import model_response

_MAX_SHIFT_S = 120.0  # along the orbit; the environment's nodes give no good value beyond it
_AIMS = view_as(Aims.layout)
_NEW_NODE = scratch(Node)


class NavigationKeys(Section):
    """The keys of `[navigation]`."""

    position_error: Annotated[Vector3, Quantity("m", '"10 m"', "axes", low=0, high=1e5, sigma=True)] = key(
        "Random and time-correlated, 1 sigma: one for all, or radial, along and across the track.", ZERO3
    )
    correlation_time: Timescale = key("Correlation time of that error.", 300.0)
    along_track_error: Annotated[float, Quantity("m", '"1 km"')] = key(
        "How far the on-board orbit is ahead of the true one at the epoch.", 0.0
    )
    along_track_drift: Annotated[float, Quantity("m/s", '"2 km/day"')] = key("How fast that grows.", 0.0)
    clock_error: Annotated[float, Quantity("s", '"0.5 s"')] = key(
        "How far the on-board clock is ahead. Every model, the orbit's too, is evaluated at that time.", 0.0
    )


class NavigationValues(Record):
    """One case's errors of position and time."""

    errors: SteadyErrors
    position_sigma_m: Vector
    correlation: Lanes  # of the random error, from one control period to the next
    process: Vector  # the random error, in units of its sigma
    field_response: Matrix  # of `[field_model]`


class Beliefs(Record):
    """What flight software believes in one control period, in inertial axes."""

    noise: Vector
    position_m: Vector
    sun: Vector
    field_error_T: Vector  # what the wrong place and time add to the modelled field
    aims: Aims


@inline
def _set_aims(
    config: Config,
    plant: Plant,
    errors: SteadyErrors,
    targets: tuple[Stage, Stage],
    follow: int,
    nodes: tuple[Node, Node],
    time_s: float,
    out: Aims,
) -> None:
    """Set a primary and a secondary direction, and any rate that follows them, from this period's two ends."""
    primary, secondary = targets
    now, later = nodes
    out.primary_inertial = aim_by_clock(primary, plant, errors, now, time_s)
    out.secondary_inertial = aim_by_clock(secondary, plant, errors, now, time_s)
    if follow:
        later_s = time_s + config.period_s
        next_primary = aim_by_clock(primary, plant, errors, later, later_s)
        next_secondary = aim_by_clock(secondary, plant, errors, later, later_s)
        out.target_rate_inertial_rad_s = target_rate(out, next_primary, next_secondary, 1.0 / config.period_s)


@compiled
def navigate(
    config: Config, plant: Plant, environment: EnvironmentSample, values: NavigationValues, draws: Beliefs
) -> None:
    """Advance the random error, and work out the models and targets. Each mode has rows for its own.

    Flight software predicts a period ahead from its present fix, so the random error puts no noise on a rate.
    """
    values.process = gauss_markov(values.process, draws.noise, values.correlation, environment.step)
    plant.position_error_m = values.position_sigma_m * values.process
    time_s = environment.time_s
    errors = values.errors
    now = _NEW_NODE()
    later = _NEW_NODE()
    believe(config, plant, errors, time_s, now)
    believe(config, plant, errors, time_s + config.period_s, later)
    draws.position_m = now.position_m
    draws.sun = unit(now.sun_m - now.position_m)
    draws.field_error_T = times(values.field_response, now.field_T - environment.field_curve_T[0])
    if not config.mode_count:
        targets = config.primary, config.secondary
        _set_aims(config, plant, errors, targets, config.follow, (now, later), time_s, draws.aims)
    for at in range(config.mode_count):
        mode = config.modes[at]
        if mode.own_aims:
            aims = _AIMS(environment, mode.known_aims_row)
            _set_aims(
                config, plant, errors, (mode.primary, mode.secondary), mode.follow, (now, later), time_s, aims
            )


@compiled
def replace_models(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Nothing,
    values: NavigationValues,
    draws: Beliefs,
) -> None:
    """Give flight software the field, the Sun and the position of its own place and time."""
    sensed = state.sensed
    sensed.model_field_inertial_T += draws.field_error_T
    sensed.model_sun_inertial = draws.sun
    sensed.model_position_inertial_m = draws.position_m


@compiled
def replace_aims(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Nothing,
    values: NavigationValues,
    draws: Beliefs,
) -> None:
    """Give flight software the targets of its own place and time, in body axes by the estimated attitude."""
    show_aims(state.sensed, draws.aims, config.follow)


@compiled
def replace_sun(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Nothing,
    values: NavigationValues,
    draws: Beliefs,
) -> None:
    """Give a law that takes the Sun from the ephemeris that of the on-board place and time."""
    show_sun(state.sensed, draws.sun)


def _computes_target(scenario: ScenarioView) -> bool:
    """Return True if flight software works out a target that depends on its position or its clock."""
    if scenario.in_modes:
        return any(map(_computes_target, scenario.in_modes))
    aims = (scenario.target.primary, scenario.target.secondary)
    moves = any(aim and not isinstance(aim.toward, tuple) for aim in aims)
    is_read = scenario.senses("attitude") or "attitude" in scenario.watches
    is_read |= scenario.senses("rate") and scenario.follows
    return moves and is_read and not scenario.aims_by_sun_sensors


def _computes_sun(scenario: ScenarioView) -> bool:
    return "sun" in scenario.law.senses and "sun" not in scenario.measured


def _is_needed(scenario: ScenarioView) -> bool:
    has_models = scenario.senses("field-model") or scenario.senses("forecast")
    has_models |= (
        scenario.switches_on("pass", "no-pass", "sunlight", "eclipse") or scenario.law.traits.avoids_cones
    )
    return has_models or _computes_target(scenario) or _computes_sun(scenario)


def _latest_end_s(scenario: ScenarioView) -> float:
    return scenario.phase.duration + (_latest_end_s(scenario.previous) if scenario.previous else 0.0)


class Navigation(Component):
    """The errors of the position and the time from which flight software works out its targets and models."""

    name = "navigation"
    misleads_aims = True
    Values = NavigationValues
    Draws = Beliefs
    keys = (Keys(name, NavigationKeys, "The errors of flight software's own position and clock."),)

    def in_use(self, scenario: ScenarioView) -> bool:
        return has_errors(scenario) and (scenario.on_bench or _is_needed(scenario))

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        if scenario.on_bench:
            problems.error(self.name, "an air bearing has no orbit to be wrong about; remove the section")
            return
        axis_m, eccentricity, _ = (
            float(part[0]) for part in shape_of_orbit(*scenario.as_designed().orbit_state())
        )
        least_speed_m_s = math.sqrt(EARTH_MU_M3_S2 / axis_m * (1 - eccentricity) / (1 + eccentricity))
        to_seconds = {
            "navigation.clock_error": 1.0,
            "navigation.along_track_error": 1 / least_speed_m_s,
            "navigation.along_track_drift": _latest_end_s(scenario) / least_speed_m_s,
        }
        shifts_s = {
            dotted: scale * np.abs(scenario.extremes(dotted)).max() for dotted, scale in to_seconds.items()
        }
        if sum(shifts_s.values()) > _MAX_SHIFT_S:
            problems.error(
                max(shifts_s, key=shifts_s.__getitem__),
                f"in phase {scenario.name} the on-board orbit can be {sum(shifts_s.values()):.0f} s off the true"
                f" one, and the model holds up to {_MAX_SHIFT_S:g} s, or"
                f" {_MAX_SHIFT_S * least_speed_m_s / 1e3:.0f} km; lower it, or narrow its dispersion",
            )

    def idle_keys(self, scenario: ScenarioView) -> Iterable[Idle]:
        yield Idle(
            not _is_needed(scenario), ("navigation.",), "nothing on board uses the position or the time"
        )
        yield Idle(
            not scenario.has("navigation.position_error"),
            ("navigation.correlation_time",),
            "the position has no random error",
        )

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.ENVIRONMENT, navigate
        if scenario.senses("field-model"):
            yield Slot.SENSE, replace_models
        if _computes_target(scenario) and not scenario.modes:
            yield Slot.AIM, replace_aims
        if _computes_sun(scenario):
            yield Slot.AIM, replace_sun

    def noise(self, scenario: ScenarioView) -> Iterable[Noise]:
        if scenario.has("navigation.position_error"):
            yield Noise("noise")

    def values(self, setup: Setup) -> Fields:
        return steady_errors(setup) | {
            "position_sigma_m": setup.cases["navigation.position_error"],
            "correlation": np.exp(-setup.period_s / setup.cases["navigation.correlation_time"]),
            "field_response": model_response(setup.cases),
        }

    def columns(self, simulated: Simulated) -> Columns:
        return named("r_model_{}_m", simulated.draws("position_m"))

    def cost_s(self, scenario: ScenarioView) -> float:
        return 5e-9

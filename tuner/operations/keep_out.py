"""Keep-out cones: the true angle by which a body vector clears each, and the cones as a law that avoids them sees them."""

import math
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from pydantic import StrictBool

from tuner.flight.cones import AWAY_FROM, InertialCone, KeepOutCone, place_cone, show_cone
from tuner.flight.guidance import known_attitude_matrix
from tuner.inputs.fields import Choice, Direction, Quantity, Section, Vector3, key
from tuner.inputs.reporter import Reporter
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import angle_between
from tuner.kernel.rotations import to_body
from tuner.kernel.signals import MAX_CONES
from tuner.kernel.simd import Compiled, Lanes, Nothing, Record, Rows, compiled, minimum
from tuner.kernel.simd.access import anew
from tuner.model.component import Component, Fields, Keys, Slot
from tuner.model.metric import DEGREES, MetricInfo, ScopedMetric
from tuner.model.scoped import Sampled, ScopedSignal
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView
from tuner.plant.sensors.believed import OrbitKnowledge, on_board_orbit, orbit_knowledge

# The Earth looks larger than this from any orbit up to the geostationary.
_LEAST_LIMB_RAD = math.radians(8.0)


class KeepOutKeys(Section):
    """The keys of `[keep_out.NAME]`."""

    body: Annotated[Vector3, Direction()] = key("The body vector that must stay out of the cone.")
    away_from: Annotated[str, Choice(AWAY_FROM)] = key(
        "What lies at the cone's centre, also while the Earth hides it."
    )
    angle: Annotated[float, Quantity("rad", '"25 deg"', low=0, high=math.radians(170))] = key(
        "The cone's half angle. For the Earth it counts from the limb."
    )
    avoid: StrictBool = key("`wheel-feedback` steers round the cone. Otherwise it is only measured.", False)
    margin: Annotated[float, Quantity("rad", '"1 deg"', positive=True, high=math.radians(45))] = key(
        "How much further out it steers, for errors of the attitude that no filter's covariance shows.",
        math.radians(0.1),
    )


class ConeValues(Record):
    """The cones of one case."""

    knowledge: OrbitKnowledge
    start_epoch_s: Lanes
    count: int
    cones: Annotated[Rows[KeepOutCone], MAX_CONES]


class PlacedCones(Record):
    """The cones in one control period."""

    cones: Annotated[Rows[InertialCone], MAX_CONES]


class Clearances(Record):
    """The angle outside each cone, now and at its least."""

    now_rad: Annotated[Rows[Lanes], MAX_CONES]
    least_rad: Annotated[Rows[Lanes], MAX_CONES]


@compiled
def place_cones(
    config: Config, plant: Plant, environment: EnvironmentSample, values: ConeValues, draws: PlacedCones
) -> None:
    """Find where each cone lies: truly, or as flight software believes if the values have its errors."""
    orbit = on_board_orbit(config, plant, environment, values.knowledge)
    for index in range(values.count):
        # Read anew, or the compiler finds the Moon before the loop, whether or not a cone needs it.
        epoch_s = anew(values).start_epoch_s + orbit.time_s
        place_cone(
            values.cones[index].away_from,
            values.cones[index],
            orbit.position_m,
            orbit.velocity_m_s,
            orbit.sun_inertial,
            epoch_s,
            draws.cones[index],
        )


@compiled
def measure_clearances(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Clearances,
    values: ConeValues,
    draws: PlacedCones,
) -> None:
    """Find the true angle outside each cone."""
    for index in range(values.count):
        placed = draws.cones[index]
        centre_body = to_body(state.body.attitude, placed.centre)
        clearance_rad = angle_between(centre_body, values.cones[index].axis_body) - placed.half_angle_rad
        memory.now_rad[index] = clearance_rad
        memory.least_rad[index] = minimum(clearance_rad, memory.least_rad[index])


@compiled
def show_cones(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Nothing,
    values: ConeValues,
    draws: PlacedCones,
) -> None:
    """Give the law each cone in body axes, by the estimated attitude."""
    matrix = known_attitude_matrix(state.sensed)
    variance_rad2 = state.estimate.attitude_variance_rad2
    for index in range(values.count):
        show_cone(values.cones[index], draws.cones[index], matrix, variance_rad2, state.sensed.cones[index])


def _clearance_rad(at: Sampled, memory: Clearances, values: ConeValues) -> Lanes:
    return memory.now_rad[at.item]


def avoided_cones(scenario: ScenarioView) -> dict[str, KeepOutKeys]:
    """Return the cones that have `avoid`, by name."""
    return {name: cone for name, cone in scenario.named(KeepOutKeys).items() if cone.avoid}


def _may_have_crossed(cone: KeepOutKeys, clearance_rad: np.ndarray, turn_rad: np.ndarray) -> np.ndarray:
    """Return where a straight turn between two samples, each this far outside the cone, could pass through it."""
    half_angle_rad = cone.angle + _LEAST_LIMB_RAD * (cone.away_from == "earth")
    nearest_rad2 = (half_angle_rad + clearance_rad) ** 2 - (turn_rad / 2) ** 2
    return (clearance_rad >= 0) & (nearest_rad2 < half_angle_rad**2)


def _cone_fields(setup: Setup, cones: Iterable[KeepOutKeys]) -> Fields:
    fields: Fields = {"start_epoch_s": 0.0 if setup.scenario.on_bench else setup.epoch_s}
    for at, cone in enumerate(cones):
        fields |= {
            "count": at + 1,
            f"cones.{at}.away_from": AWAY_FROM.index(cone.away_from),
            f"cones.{at}.axis_body": [cone.body],
            f"cones.{at}.angle_rad": cone.angle,
            f"cones.{at}.margin_rad": cone.margin,
        }
    return fields


class KeepOut(Component):
    """The metric `keep_out_NAME` of each cone, over the whole phase, and its column in a history."""

    name = "keep_out"
    has_named_metrics = True
    Memory = Clearances
    Values = ConeValues
    Draws = PlacedCones
    keys = (
        Keys(
            name,
            KeepOutKeys,
            "Cones that a body vector should stay out of. Each has the metric `keep_out_NAME`: the least angle outside"
            " it, which is negative inside.",
            most_items=MAX_CONES,
            named=True,
        ),
    )

    def offers(self, scenario: ScenarioView) -> Iterable[MetricInfo]:
        return [
            MetricInfo(f"keep_out_{name}", "rad", "The least angle outside the cone.", high_is_good=True)
            for name in scenario.named(KeepOutKeys)
        ]

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        for name, cone in scenario.named(KeepOutKeys).items():
            if scenario.on_bench and cone.away_from != "sun":
                problems.error((self.name, name, "away_from"), 'the air bearing has only a "sun"; use that')
            if "margin" in cone.model_fields_set and not cone.avoid:
                problems.warn((self.name, name, "margin"), "it has no effect without avoid = true; add that")
            steers = scenario.law.drives and scenario.target.primary
            if cone.avoid and steers and not scenario.law.traits.avoids_cones:
                problems.warn(
                    (self.name, name, "avoid"),
                    f"{scenario.law.name} does not steer round it in phase {scenario.name}; only wheel-feedback does",
                )

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        item = list(self.offers(scenario)).index(metric.plain)
        return ScopedSignal(metric, self, _clearance_rad, "min", whole_phase=True, item=item)

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        return run.recording or run.measures(self.offers(scenario))

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        return (Slot.ENVIRONMENT, place_cones), (Slot.DERIVE, measure_clearances)

    def values(self, setup: Setup) -> Fields:
        return _cone_fields(setup, setup.scenario.named(KeepOutKeys).values())

    def first_memory(self, setup: Setup) -> Fields:
        return {"least_rad": math.pi}

    def measure(self, simulated: Simulated) -> Columns:
        metrics = self.offers(simulated.setup.scenario)
        return {metric.name: simulated.memory(f"least_rad.{at}") for at, metric in enumerate(metrics)}

    def columns(self, simulated: Simulated) -> Columns:
        metrics = self.offers(simulated.setup.scenario)
        return {
            metric.column: simulated.memory(f"now_rad.{at}") * DEGREES for at, metric in enumerate(metrics)
        }

    def cautions(self, scenario: ScenarioView, columns: Columns) -> Iterable[tuple[np.ndarray, str]]:
        required = {limit.metric.plain for limit in scenario.limits}
        turn_rad = np.radians(columns.get("rate_max_deg_s", 0.0)) * scenario.period_range_s[1]
        cones = scenario.named(KeepOutKeys).items()
        for (name, cone), metric in zip(cones, self.offers(scenario), strict=True):
            if metric.column in columns and metric not in required:
                yield (
                    columns[metric.column] < 0,
                    f"the keep-out cone {name} is entered, and no requirement judges that",
                )
            judged = {limit.metric.column for limit in scenario.limits if limit.metric.plain == metric}
            if least_deg := [columns[column] for column in judged if column in columns]:
                yield (
                    np.asarray(_may_have_crossed(cone, np.radians(least_deg), turn_rad).any(axis=0)),
                    f"the body turns so fast that it may cross the keep-out cone {name} between two samples, unseen;"
                    " shorten control_period",
                )

    def cost_s(self, scenario: ScenarioView) -> float:
        return 3e-9 * len(scenario.named(KeepOutKeys))


class AvoidedCones(Component):
    """The cones that have `avoid`, from the on-board orbit, for a law that steers round them."""

    name = "avoided-cones"
    Values = ConeValues
    Draws = PlacedCones

    def in_use(self, scenario: ScenarioView) -> bool:
        return scenario.law.traits.avoids_cones

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        return (Slot.ENVIRONMENT, place_cones), (Slot.AIM, show_cones)

    def values(self, setup: Setup) -> Fields:
        return orbit_knowledge(setup) | _cone_fields(setup, avoided_cones(setup.scenario).values())

    def cost_s(self, scenario: ScenarioView) -> float:
        return 6e-9 * len(avoided_cones(scenario))

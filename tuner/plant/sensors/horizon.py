"""A horizon sensor: the direction of nadir in body axes, rotated by a fixed misalignment and by white noise.

It has a reading while some of the Earth's limb lies within its cone. The Earth is a sphere, as bright by night as
by day, which suits a sensor of the infrared.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Any

from tuner.inputs.fields import ZERO3, Direction, Quantity, Vector3, key
from tuner.inputs.reporter import Reporter
from tuner.kernel.constants import EARTH_RADIUS_M
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import acos, norm, unit
from tuner.kernel.noise import Noise
from tuner.kernel.rotations import rotation_quaternion, to_body
from tuner.kernel.simd import Compiled, Lanes, Nothing, Quaternion, Record, Vector, compiled, dot, where
from tuner.model.component import Component, Fields, Idle, Keys, Slot, named
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView
from tuner.plant.sensors import glitches

_GlitchKeys: Any = glitches.glitch_keys("rad", '"5 deg"')


class HorizonKeys(_GlitchKeys):
    """The keys of `[horizon_sensor]`."""

    boresight: Annotated[Vector3, Direction()] = key("Where it looks, in body axes.")
    field_of_view: Annotated[float, Quantity("rad", '"30 deg"', positive=True, high=math.pi / 2)] = key(
        "Half-angle of the cone within which it must see the limb.", math.radians(30)
    )
    noise: Annotated[float, Quantity("rad", '"0.25 deg"', low=0, sigma=True)] = key(
        "1 sigma per axis and sample.", 0.0
    )
    misalignment: Annotated[Vector3, Quantity("rad", '"[0, 0.2, 0] deg"', "vector")] = key(
        "A rotation vector in body axes, which flight software does not know.", ZERO3
    )


class HorizonValues(Record):
    """One case's sensor."""

    boresight_body: Vector
    field_of_view_rad: Lanes
    noise_rad: Lanes
    misalignment_rad: Vector
    glitches: glitches.Glitches


class HorizonDraws(Record):
    """What one sample needs that does not depend on the attitude."""

    noise: Vector
    glitch: glitches.Glitch
    error: Quaternion
    earth_radius_rad: Lanes  # the angle from nadir to the limb


@compiled
def draw_horizon(
    config: Config, plant: Plant, environment: EnvironmentSample, values: HorizonValues, draws: HorizonDraws
) -> None:
    """Work out this sample's error, and how large the Earth looks."""
    glitches.draw_glitch(environment, values.glitches, draws.glitch)
    draws.error = rotation_quaternion(
        values.misalignment_rad + values.noise_rad * draws.noise + draws.glitch.spike
    )
    draws.earth_radius_rad = 0.5 * math.pi - acos(EARTH_RADIUS_M / norm(environment.position_curve_m[0]))


@compiled
def read_horizon(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Nothing,
    values: HorizonValues,
    draws: HorizonDraws,
) -> None:
    """Give flight software the direction of nadir, or zero without the limb."""
    sensed = state.sensed
    nadir_body = to_body(state.body.attitude, -unit(environment.position_curve_m[0]))
    to_limb_rad = abs(acos(dot(nadir_body, values.boresight_body)) - draws.earth_radius_rad)
    sensed.horizon_valid = where(to_limb_rad < values.field_of_view_rad, 1.0 - draws.glitch.dropped, 0.0)
    sensed.nadir_body = sensed.horizon_valid * to_body(draws.error, nadir_body)
    sensed.model_nadir_inertial = -unit(sensed.model_position_inertial_m)


class HorizonSensor(Component):
    """Supplies the reading "horizon"."""

    name = "horizon_sensor"
    measures = "horizon"
    keys = (Keys(name, HorizonKeys, 'It serves `estimator = "mekf"`, a switch, or a law of your own.'),)
    can_fail = (*glitches.GLITCH_KEYS, "noise", "misalignment")
    Values = HorizonValues
    Draws = HorizonDraws

    def accuracy(self, scenario: ScenarioView) -> dict[str, Any]:
        errors_rad = scenario.typical("horizon_sensor.noise"), scenario.typical("horizon_sensor.misalignment")
        return {"directions_rad": {self.measures: errors_rad}}

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        glitches.check_glitches(scenario, self.name, problems)
        if scenario.on_bench:
            problems.error(self.name, "an air bearing has no horizon; remove it, or give an [orbit]")

    def idle_keys(self, scenario: ScenarioView) -> Iterable[Idle]:
        yield from glitches.idle_glitches(scenario, self.name)
        reason = 'nothing on board reads the horizon sensor; use estimator = "mekf"'
        yield Idle(not scenario.senses(self.measures), ("horizon_sensor.",), reason)

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.ENVIRONMENT, draw_horizon
        yield Slot.SENSE, read_horizon

    def noise(self, scenario: ScenarioView) -> Iterable[Noise]:
        return [Noise("noise"), *glitches.glitch_noise(scenario, self.name)]

    def values(self, setup: Setup) -> Fields:
        return glitches.glitch_fields(setup, self.name) | {
            "boresight_body": setup.cases["horizon_sensor.boresight"],
            "field_of_view_rad": setup.cases["horizon_sensor.field_of_view"],
            "noise_rad": setup.cases["horizon_sensor.noise"],
            "misalignment_rad": setup.cases["horizon_sensor.misalignment"],
        }

    def columns(self, simulated: Simulated) -> Columns:
        flag = {"horizon_valid": simulated.state("sensed.horizon_valid")}
        return named("nadir_sensed_{}", simulated.state("sensed.nadir_body")) | flag

    def cost_s(self, scenario: ScenarioView) -> float:
        return 8e-9

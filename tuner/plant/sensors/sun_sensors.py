"""Sun sensors: photodiodes, or units that each give a vector. Readings are fractions of full sunlight.

A photodiode reads gain (lit max(n.s, 0) + albedo) + noise, where the Sun counts only within its cone. The Earth is
an evenly bright sphere, as bright as the point below, and is seen through the exact view factor of a flat plate.
flight/sun_vector.py solves the diodes' readings for the Sun's direction.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np

from tuner.flight.sun_vector import solve_diodes
from tuner.inputs.fields import Choice, Direction, ItemNumbers, Quantity, Vector3, key
from tuner.inputs.items import item_mask, spread
from tuner.inputs.reporter import Reporter
from tuner.kernel.constants import EARTH_RADIUS_M
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import TINY, acos, from_polar, norm, polar_normal, unit
from tuner.kernel.noise import Noise
from tuner.kernel.rotations import rotation_quaternion, to_body
from tuner.kernel.simd import (
    Compiled,
    Lanes,
    Mask,
    Record,
    Rows,
    Vector,
    any_lane,
    compiled,
    cross,
    dot,
    inline,
    lanes,
    maximum,
    sqrt,
    vector,
    where,
)
from tuner.model.cases import Nominal
from tuner.model.component import Component, Fields, Idle, Keys, Need, Slot, each, named
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView
from tuner.plant.sensors.glitches import (
    GLITCH_KEYS,
    Glitch,
    Glitches,
    check_glitches,
    draw_glitch,
    glitch_fields,
    glitch_keys,
    glitch_noise,
    idle_glitches,
)

_MAX_UNITS = 12
_UNITS = ItemNumbers("Sun sensor")
_Glitches: Any = glitch_keys("rad", '"30 deg"')


class SunKeys(_Glitches):
    """The keys of `[sun_sensors]`."""

    kind: Annotated[str, Choice(("cosine", "vector"))] = key(
        "Photodiodes, or units that each give a direction.", "cosine"
    )
    normals: Annotated[Any, Direction(many=True)] = key("Each sensor's boresight, in body axes.")
    field_of_view: Annotated[
        Vector3, Quantity("rad", '"60 deg"', "each", positive=True, high=math.pi / 2)
    ] = key("Half-angle.", (math.pi / 2,))
    noise: Annotated[
        Vector3, Quantity("", '"1 %" or "0.5 deg"', "each", low=0, high=1, other_unit="rad", sigma=True)
    ] = key(
        "1 sigma per sample: a fraction of full sunlight, or an angle per axis. 1 % is as much as 0.57 deg.",
        (0.0,),
    )
    bias: Annotated[
        Vector3 | None,
        Quantity("", '"0.5 deg" or "1 %"', "each", low=0, high=1, other_unit="rad", sigma=True),
    ] = key(
        "1 sigma of a constant error, in the terms of `noise`. Each sensor draws its own in each case.", None
    )
    gain: Annotated[Vector3, Quantity("", "1.02", "each", positive=True, is_scale=True)] = key(
        "A photodiode's gain, over nominal.", (1.0,)
    )
    albedo: Annotated[float, Quantity("", "true or 0.3", low=0, high=1, if_true=0.3)] = key(
        "The fraction of sunlight that the Earth reflects at photodiodes; `true` is 0.3.", 0.0
    )
    threshold: Annotated[float, Quantity("", '"70 %"', positive=True, high=1)] = key(
        "There is no Sun while the light is below this fraction of full sunlight.", 0.7
    )
    failed: Annotated[tuple[int, ...], _UNITS] = key("Sensors that read nothing, counted from 1.", ())


class SunSensor(Record):
    """One photodiode or vector sensor, as it is mounted and as flight software assumes it."""

    normal_body: Vector
    nominal_normal_body: Vector
    least_cosine: Lanes  # of the field of view's half-angle
    gain: Lanes  # zero if it has failed
    noise: Lanes
    bias: Lanes  # 1 sigma
    bias_draw: Vector  # standard normal, and kept from the first sample on
    dark_below: Lanes  # a photodiode that reads less is left out of the solution


class SunSensorValues(Record):
    """One case's Sun sensors."""

    count: int
    has_albedo: int
    has_bias: int
    albedo: Lanes
    threshold: Lanes
    ridge: Lanes  # one lit diode leaves the least squares singular without it
    glitches: Glitches
    units: Annotated[Rows[SunSensor], _MAX_UNITS]


class DiodeReadings(Record):
    """Each photodiode's latest reading, as a fraction of full sunlight."""

    reading: Annotated[Rows[Lanes], _MAX_UNITS]


class SunDraws(Record):
    """One control period's glitch and standard normal noise."""

    glitch: Glitch
    aside: Vector  # the noise of a vector sensor, as a rotation vector
    noise: Annotated[Rows[Lanes], _MAX_UNITS]
    bias_key: Lanes  # the first sample's keys the random numbers of every sensor's bias
    bias: Annotated[Rows[Vector], _MAX_UNITS]  # a rotation vector; a photodiode takes x as an offset


@inline
def view_factor(cosine: Lanes, radii: Lanes) -> Lanes:
    """Return the view factor from a flat plate to a sphere.

    The plate is `radii` of the sphere from its centre, and `cosine` is between the plate's normal and that centre.
    """
    per_sine = 1.0 / sqrt(maximum(1.0 - cosine * cosine, 1e-12))
    horizon = sqrt(maximum(radii * radii - 1.0, 0.0))
    rim = horizon * sqrt(maximum(1.0 - radii * radii * cosine * cosine, 0.0))
    per_radius = 1.0 / radii
    inner = (cosine * acos(-horizon * cosine * per_sine) - rim) * (per_radius * per_radius)
    return (acos(horizon * per_radius * per_sine) + inner) * (1 / math.pi)


@inline
def _report(state: State, draws: SunDraws, sun: Vector, seen: Mask) -> None:
    valid = where(seen, 1.0 - draws.glitch.dropped, 0.0)
    if any_lane(dot(draws.glitch.spike, draws.glitch.spike) > 0.0):
        sun = to_body(rotation_quaternion(draws.glitch.spike), sun)
    state.sensed.sun_valid = valid
    state.sensed.sun_body = valid * unit(sun)


@compiled
def draw_sun(
    config: Config, plant: Plant, environment: EnvironmentSample, values: SunSensorValues, draws: SunDraws
) -> None:
    """Draw this period's glitch."""
    draw_glitch(environment, values.glitches, draws.glitch)


@compiled
def draw_bias(
    config: Config, plant: Plant, environment: EnvironmentSample, values: SunSensorValues, draws: SunDraws
) -> None:
    """Draw each sensor's constant error at the first sample, and repeat it at the others."""
    for index in range(values.count):
        sensor = values.units[index]
        if environment.step == 0:
            radius_squared, angle_rad = polar_normal(draws.bias_key, 2 * index)
            x, y = from_polar(radius_squared, angle_rad)
            radius_squared, angle_rad = polar_normal(draws.bias_key, 2 * index + 1)
            sensor.bias_draw = vector(x, y, from_polar(radius_squared, angle_rad)[0])
        draws.bias[index] = sensor.bias * sensor.bias_draw


@compiled
def read_diodes(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: DiodeReadings,
    values: SunSensorValues,
    draws: SunDraws,
) -> None:
    """Read each photodiode, with albedo, and solve the readings for the Sun direction."""
    sun = to_body(state.body.attitude, environment.sun_inertial)
    position_m = environment.position_curve_m[0]
    nadir_body = to_body(state.body.attitude, unit(-position_m))
    radii = norm(position_m) * (1 / EARTH_RADIUS_M)
    earthshine = values.albedo * maximum(-dot(nadir_body, sun), 0.0)
    sees_albedo = values.has_albedo and any_lane(earthshine > 0.0)
    for index in range(values.count):
        sensor = values.units[index]
        cosine = dot(sensor.normal_body, sun)
        light = where(cosine > sensor.least_cosine, environment.sunlit * cosine, 0.0)
        if sees_albedo:
            light += earthshine * view_factor(dot(sensor.normal_body, nadir_body), radii)
        if values.has_bias:
            light += draws.bias[index].x
        memory.reading[index] = where(
            sensor.gain > 0.0, sensor.gain * light + sensor.noise * draws.noise[index], 0.0
        )
    solved, is_seen = solve_diodes(memory.reading, values)
    _report(state, draws, solved, is_seen)


@compiled
def read_units(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: DiodeReadings,
    values: SunSensorValues,
    draws: SunDraws,
) -> None:
    """Read the vector sensor that has the Sun nearest its axis. Flight software assumes its nominal mounting."""
    sun = measured_body = to_body(state.body.attitude, environment.sun_inertial)
    best_cosine = lanes(0.0)
    for index in range(values.count):
        sensor = values.units[index]
        cosine = dot(sensor.normal_body, sun)
        misalignment = cross(sensor.normal_body, sensor.nominal_normal_body)
        better = (cosine > maximum(sensor.least_cosine, best_cosine)) & (sensor.gain > 0.0)
        second_order = cross(misalignment, cross(misalignment, sun)) / (
            1.0 + dot(sensor.normal_body, sensor.nominal_normal_body) + TINY
        )
        measured_body = where(
            better,
            sun + cross(misalignment, sun) + second_order + sensor.noise * cross(draws.aside, sun),
            measured_body,
        )
        if values.has_bias:
            measured_body += where(better, cross(draws.bias[index], sun), 0.0)
        best_cosine = where(better, cosine, best_cosine)
    _report(state, draws, measured_body, (best_cosine > 0.0) & (environment.sunlit > values.threshold))


@compiled
def aim_at_sun(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Take the primary target straight from the Sun sensors, with no attitude estimate."""
    state.sensed.primary_body = state.sensed.sun_body
    if config.follow:
        state.sensed.target_rate_body_rad_s = vector(0.0, 0.0, 0.0)


def _are_diodes(scenario: ScenarioView) -> bool:
    return scenario.section(SunKeys).kind == "cosine"


class SunSensors(Component):
    """A set of photodiodes or vector sensors, which together give the Sun direction in body axes."""

    can_fail = (*GLITCH_KEYS, "noise", "gain")
    name = "sun_sensors"
    measures = "sun"
    needs = (Need.ECLIPSE,)
    Memory = DiodeReadings
    Values = SunSensorValues
    Draws = SunDraws
    keys = (Keys(name, SunKeys, "Up to 12. A list gives one value for each."),)

    def complete(self, nominal: Nominal, section: SunKeys, problems: Reporter) -> None:
        count = len(nominal["sun_sensors.normals"])
        spread(nominal, self.name, SunKeys, count, "Sun sensors", problems)
        if count > _MAX_UNITS:
            problems.error("sun_sensors.normals", f"there are {count}, over the limit of {_MAX_UNITS}")
        with problems.at("sun_sensors.failed"):
            nominal["sun_sensors.failed"] = item_mask(_UNITS, section.failed, count)
        if section.kind == "vector":
            for name in {"albedo", "gain"} & section.model_fields_set:
                problems.warn(f"sun_sensors.{name}", 'it has no effect on kind = "vector"; remove it')
        if section.kind == "cosine" and np.linalg.matrix_rank(nominal["sun_sensors.normals"], 1e-3) < 3:
            problems.error(
                "sun_sensors.normals",
                'photodiodes must span all three axes; add some, or set kind = "vector"',
            )

    def accuracy(self, scenario: ScenarioView) -> dict[str, Any]:
        """Return the errors for a filter to assume. The albedo and edge factors were measured on a tumbling cube."""
        typical = scenario.typical
        nominal = scenario.nominal
        errors = [typical("sun_sensors.normals", nominal["sun_sensors.normals"])]
        if scenario.has("sun_sensors.bias"):
            errors.append(typical("sun_sensors.bias"))
        if _are_diodes(scenario):
            edge = np.abs(np.cos(nominal["sun_sensors.field_of_view"])).max()
            errors += [
                0.15 * typical("sun_sensors.albedo"),
                0.7 * edge**1.5,
                0.5 * typical("sun_sensors.gain", 1),
            ]
        return {"sun_noise_rad": typical("sun_sensors.noise"), "sun_error_rad": math.hypot(*errors)}

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        check_glitches(scenario, self.name, problems)

    def idle_keys(self, scenario: ScenarioView) -> Iterable[Idle]:
        yield from idle_glitches(scenario, self.name)
        yield Idle(not scenario.senses("sun"), ("sun_sensors.",), "nothing on board reads the Sun sensors")

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.ENVIRONMENT, draw_sun
        if scenario.has("sun_sensors.bias"):
            yield Slot.ENVIRONMENT, draw_bias
        yield Slot.SENSE, read_diodes if _are_diodes(scenario) else read_units
        if scenario.aims_by_sun_sensors:
            yield Slot.AIM, aim_at_sun

    def noise(self, scenario: ScenarioView) -> Iterable[Noise]:
        if scenario.has("sun_sensors.noise"):
            count = len(scenario.nominal["sun_sensors.normals"])
            yield Noise("noise", count) if _are_diodes(scenario) else Noise("aside")
        if scenario.has("sun_sensors.bias"):
            yield Noise("bias_key", 1)
        yield from glitch_noise(scenario, self.name)

    def values(self, setup: Setup) -> Fields:
        cases = setup.cases
        nominal = setup.cases.as_designed()
        units = each(
            "units",
            normal_body=cases["sun_sensors.normals"],
            nominal_normal_body=nominal["sun_sensors.normals"],
            least_cosine=np.cos(cases["sun_sensors.field_of_view"]),
            gain=cases["sun_sensors.gain"] * (1 - cases["sun_sensors.failed"]),
            noise=cases["sun_sensors.noise"],
            dark_below=3 * nominal["sun_sensors.noise"],
        )
        if setup.scenario.has("sun_sensors.bias"):
            dark_below = 3 * np.hypot(nominal["sun_sensors.noise"], nominal["sun_sensors.bias"])
            units |= each("units", bias=cases["sun_sensors.bias"], dark_below=dark_below)
        return (
            units
            | glitch_fields(setup, self.name)
            | {
                "count": cases["sun_sensors.normals"].shape[1],
                "has_albedo": setup.scenario.has("sun_sensors.albedo") and not setup.scenario.on_bench,
                "has_bias": setup.scenario.has("sun_sensors.bias"),
                "albedo": cases["sun_sensors.albedo"],
                "ridge": 1e-6,
                "threshold": cases["sun_sensors.threshold"],
            }
        )

    def columns(self, simulated: Simulated) -> Columns:
        scenario = simulated.setup.scenario
        columns = named("sun_sensed_{}", simulated.state("sensed.sun_body"))
        columns["sun_valid"] = simulated.state("sensed.sun_valid")
        if _are_diodes(scenario):
            numbers = range(1, 1 + len(scenario.nominal["sun_sensors.normals"]))
            columns |= named("photodiode_{}", simulated.memory("reading"), numbers)
        return columns

    def cost_s(self, scenario: ScenarioView) -> float:
        return 5e-9 * len(scenario.nominal["sun_sensors.normals"])

"""A star tracker: the attitude, rotated by a fixed misalignment and by noise in rad that is larger about the boresight.

It takes an image at the first control sample of each of its periods, and answers `delay` later. There is no answer
while the Sun, the Moon or the Earth's limb shows within its own angle of the boresight, or the body turns too fast.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np

from tuner.environment.moon import moon_position_inertial_m
from tuner.inputs.fields import ZERO3, Delay, Direction, Quantity, Vector3, key
from tuner.inputs.reporter import Reporter
from tuner.kernel.constants import EARTH_RADIUS_M
from tuner.kernel.layout import MAX_DELAY_PERIODS, Body, Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import acos, norm, unit
from tuner.kernel.noise import Noise
from tuner.kernel.rotations import choose, compose, inverse, rotation_quaternion, to_body
from tuner.kernel.simd import (
    Compiled,
    Lanes,
    Quaternion,
    Record,
    Rows,
    Vector,
    any_lane,
    compiled,
    dot,
    floor,
    inline,
    lanes,
    where,
)
from tuner.model.cases import Nominal
from tuner.model.component import Component, Fields, Idle, Keys, Need, Slot, named
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView
from tuner.plant.delays import check_delay, in_periods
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

_Glitches: Any = glitch_keys("rad", '"1 deg"')
_Exclusion = Annotated[float, Quantity("rad", '"30 deg"', low=0, high=math.pi / 2)]


class StarKeys(_Glitches):
    """The keys of `[star_tracker]`."""

    boresight: Annotated[Vector3, Direction()] = key("The optical axis, in body axes.")
    cross_noise: Annotated[float, Quantity("rad", '"10 arcsec"', low=0, sigma=True)] = key(
        "1 sigma on each axis across the boresight."
    )
    roll_noise: Annotated[float | None, Quantity("rad", '"50 arcsec"', low=0, sigma=True)] = key(
        "1 sigma about the boresight. By default five times `cross_noise`.", None
    )
    misalignment: Annotated[Vector3, Quantity("rad", '"[0, 0.01, 0] deg"', "vector")] = key(
        "A rotation vector in body axes, which flight software does not know.", ZERO3
    )
    sun_exclusion: _Exclusion = key("It is blind with the Sun this near the boresight.", math.radians(30))
    earth_exclusion: _Exclusion = key(
        "It is blind with the Earth's limb this near the boresight.", math.radians(20)
    )
    moon_exclusion: Annotated[float | None, Quantity("rad", '"20 deg"', low=0, high=math.pi / 2)] = key(
        "It is blind with the Moon this near the boresight, in any phase. Without it the Moon does no harm.",
        None,
    )
    max_rate: Annotated[float, Quantity("rad/s", '"2 deg/s"', positive=True)] = key(
        "It is blind above this body rate.", math.radians(2)
    )
    period: Annotated[float, Quantity("s", '"0.5 s"', low=0, reciprocal=True)] = key(
        "Time between images. By default the control period.", 0.0
    )
    delay: Delay = key("Age of a reading, up to 8 control periods.", 0.0)


class StarTrackerValues(Record):
    """One case's star-tracker errors, exclusion angles and timing."""

    queue_length: int
    in_orbit: int
    boresight_body: Vector
    misalignment_rad: Vector
    cross_noise_rad: Lanes
    roll_noise_rad: Lanes
    sun_exclusion_cosine: Lanes
    earth_exclusion_rad: Lanes
    max_rate_rad_s: Lanes
    period_s: Lanes
    age: Lanes  # the delay's whole control periods
    extra_delay_s: Lanes  # and the rest of it
    glitches: Glitches
    sees_moon: int
    moon_exclusion_cosine: Lanes
    start_epoch_s: Lanes  # of the phase, since J2000


class Image(Record):
    """One control period's attitude measurement, with flags for whether an image was taken and could be solved."""

    attitude: Quaternion
    taken: Lanes
    solved: Lanes


class DelayedImages(Record):
    """The latest images, newest first, which wait for their delay to pass."""

    images: Annotated[Rows[Image], MAX_DELAY_PERIODS + 1]


class StarDraws(Record):
    """One control period's error rotation and glitch, and whether an image is due."""

    noise: Vector
    glitch: Glitch
    error: Quaternion
    taken: Lanes
    moon_inertial: Vector  # zero while the Earth hides it


@compiled
def draw_stars(
    config: Config, plant: Plant, environment: EnvironmentSample, values: StarTrackerValues, draws: StarDraws
) -> None:
    """Draw the measurement's error, and decide whether this period takes an image."""
    draw_glitch(environment, values.glitches, draws.glitch)
    roll = dot(draws.noise, values.boresight_body) * values.boresight_body
    noise_rad = values.cross_noise_rad * (draws.noise - roll) + values.roll_noise_rad * roll
    draws.error = rotation_quaternion(values.misalignment_rad + noise_rad + draws.glitch.spike)
    now = (environment.time_s + 1e-9) / values.period_s
    before = ((environment.step - 1) * config.period_s + 1e-9) / values.period_s
    draws.taken = where(floor(now) > floor(before), 1.0, 0.0)


@compiled
def find_moon(
    config: Config, plant: Plant, environment: EnvironmentSample, values: StarTrackerValues, draws: StarDraws
) -> None:
    """Find the Moon's direction from the spacecraft."""
    position_m = environment.position_curve_m[0]
    moon_inertial = unit(moon_position_inertial_m(values.start_epoch_s + environment.time_s) - position_m)
    along_m = dot(position_m, moon_inertial)
    is_hidden = (along_m < 0.0) & (dot(position_m, position_m) - along_m * along_m < EARTH_RADIUS_M**2)
    draws.moon_inertial = where(is_hidden, 0.0, moon_inertial)


@inline
def _take_image(
    environment: EnvironmentSample, body: Body, values: StarTrackerValues, draws: StarDraws, image: Image
) -> None:
    """Measure the attitude, and say whether the image can be solved."""
    position_m = environment.position_curve_m[0]
    boresight_inertial = to_body(inverse(body.attitude), values.boresight_body)
    blind = (dot(boresight_inertial, environment.sun_inertial) > values.sun_exclusion_cosine) & (
        environment.sunlit > 0.0
    )
    blind |= norm(body.rate_rad_s) > values.max_rate_rad_s
    if values.sees_moon:
        blind |= dot(boresight_inertial, draws.moon_inertial) > values.moon_exclusion_cosine
    if values.in_orbit:
        limb_rad = 0.5 * math.pi - acos(EARTH_RADIUS_M / norm(position_m))
        blind |= acos(-dot(boresight_inertial, unit(position_m))) < limb_rad + values.earth_exclusion_rad
    image.attitude = compose(
        draws.error, compose(rotation_quaternion(-values.extra_delay_s * body.rate_rad_s), body.attitude)
    )
    image.solved = where(blind, 0.0, 1.0 - draws.glitch.dropped)


@compiled
def read_stars(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: DelayedImages,
    values: StarTrackerValues,
    draws: StarDraws,
) -> None:
    """Take an image unless the tracker is blinded, and give flight software the one whose delay has passed."""
    sensed = state.sensed
    for age in range(values.queue_length - 1, 0, -1):
        older = memory.images[age]
        newer = memory.images[age - 1]
        older.attitude = newer.attitude
        older.taken = newer.taken
        older.solved = newer.solved
    memory.images[0].taken = draws.taken
    if any_lane(draws.taken > 0.0):
        _take_image(environment, state.body, values, draws, memory.images[0])
    sensed.stars_fresh = lanes(0.0)
    for age in range(values.queue_length):
        image = memory.images[age]
        due = (values.age == age) & (image.taken > 0.0)
        sensed.stars_valid = where(due, image.solved, sensed.stars_valid)
        sensed.stars_fresh = where(due, image.solved, sensed.stars_fresh)
        sensed.star_attitude = choose(due & (image.solved > 0.0), image.attitude, sensed.star_attitude)


def _sees_moon(scenario: ScenarioView) -> bool:
    return scenario.has("star_tracker.moon_exclusion") and not scenario.on_bench


def _moon_fields(setup: Setup) -> Fields:
    if not _sees_moon(setup.scenario):
        return {}
    return {
        "sees_moon": True,
        "moon_exclusion_cosine": np.maximum(np.cos(setup.cases["star_tracker.moon_exclusion"]), 0.0),
        "start_epoch_s": setup.cases["orbit.epoch"] + setup.start.elapsed_s,
    }


class StarTracker(Component):
    """A star tracker, which measures the whole attitude."""

    can_fail = (*GLITCH_KEYS, "misalignment")
    name = "star_tracker"
    measures = "stars"
    needs = (Need.ECLIPSE,)
    Memory = DelayedImages
    Values = StarTrackerValues
    Draws = StarDraws
    keys = (Keys(name, StarKeys, 'It serves `estimator = "mekf"`, or a law of your own.'),)

    def complete(self, nominal: Nominal, section: StarKeys, problems: Reporter) -> None:
        nominal.setdefault("star_tracker.roll_noise", np.array(5 * section.cross_noise))

    def accuracy(self, scenario: ScenarioView) -> dict[str, Any]:
        return {
            "star_noise_rad": scenario.typical("star_tracker.cross_noise"),
            "star_roll_noise_rad": scenario.typical("star_tracker.roll_noise"),
            "star_axis_body": scenario.nominal["star_tracker.boresight"],
            "star_misalignment_rad": scenario.typical("star_tracker.misalignment"),
            "star_delay_s": scenario.nominal["star_tracker.delay"],
        }

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        check_delay(scenario, "star_tracker.delay", problems)
        check_glitches(scenario, self.name, problems)
        if "star_tracker.boresight" in scenario.dispersions:
            problems.warn(
                ("dispersions", "star_tracker.boresight"),
                "it moves only the blind zones; for an error, vary misalignment",
            )

    def idle_keys(self, scenario: ScenarioView) -> Iterable[Idle]:
        yield from idle_glitches(scenario, self.name)
        yield Idle(scenario.on_bench, ("star_tracker.moon_exclusion",), "an air bearing has no Moon")
        yield Idle(
            not scenario.senses("stars"),
            ("star_tracker.",),
            'nothing on board reads the star tracker; only estimator = "mekf" does',
        )

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.ENVIRONMENT, draw_stars
        if _sees_moon(scenario):
            yield Slot.ENVIRONMENT, find_moon
        yield Slot.SENSE, read_stars

    def noise(self, scenario: ScenarioView) -> Iterable[Noise]:
        return [Noise("noise"), *glitch_noise(scenario, self.name)]

    def values(self, setup: Setup) -> Fields:
        cases = setup.cases
        delay = in_periods(setup.cases, "star_tracker.delay")
        angles = ("misalignment", "cross_noise", "roll_noise", "earth_exclusion")
        return (
            {f"{name}_rad": cases[f"star_tracker.{name}"] for name in angles}
            | glitch_fields(setup, self.name)
            | _moon_fields(setup)
            | {
                "queue_length": int(delay.max()) + 1,
                "in_orbit": not setup.scenario.on_bench,
                "boresight_body": cases["star_tracker.boresight"],
                "sun_exclusion_cosine": np.cos(cases["star_tracker.sun_exclusion"]),
                "max_rate_rad_s": cases["star_tracker.max_rate"],
                "period_s": np.maximum(cases["star_tracker.period"], setup.period_s),
                "age": np.floor(delay),
                "extra_delay_s": delay % 1 * setup.period_s,
            }
        )

    def columns(self, simulated: Simulated) -> Columns:
        flags = {name: simulated.state(f"sensed.{name}") for name in ("stars_valid", "stars_fresh")}
        return named("q_stars_{}", simulated.state("sensed.star_attitude"), "1234") | flags

    def cost_s(self, scenario: ScenarioView) -> float:
        return 15e-9

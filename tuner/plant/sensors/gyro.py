"""A rate gyro: reading = S R w + bias + noise, in rad/s, rounded to its resolution and clipped to its range.

R is the misalignment and S the scale. Noise of density n is n / sqrt(period) on each sample, and the bias moves by
`bias_walk` times sqrt(period). This is the model of Farrenkopf (1978). It reads the rate at the sample or,
with `sample_rate`, the mean of the part's own samples over the past period. Bias instability is flicker noise.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np

from tuner.inputs.fields import IN_OTHER_UNIT, ZERO3, Quantity, Vector3, key
from tuner.inputs.reporter import Reporter
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import clip
from tuner.kernel.noise import Noise, gauss_markov
from tuner.kernel.rotations import compose, rotation_between, rotation_quaternion, times
from tuner.kernel.simd import (
    Compiled,
    Lanes,
    Matrix,
    Quaternion,
    Record,
    Rows,
    Vector,
    compiled,
    cross,
    inline,
    lanes,
    vector,
    where,
)
from tuner.model.cases import Cases
from tuner.model.component import Component, Fields, Idle, Keys, Slot, named
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView
from tuner.plant.sensors.averaging import FULL_DITHER_COUNTS, mean_of_rounded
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
from tuner.plant.sensors.triaxial import digitise, per_sample, response

_Glitches: Any = glitch_keys("rad/s", '"5 deg/s"')
# Gauss-Markov processes of equal variance, a decade apart, add up to the spectrum B^2 / (2 pi f) of flicker noise.
_FLICKER_TIMES_S = np.array([1.0, 10.0, 100.0, 1e3, 1e4])
_FLICKER_COUNT = len(_FLICKER_TIMES_S)
_FLICKER_SIGMA = math.sqrt(math.log(10) / math.pi)  # of each, over the bias instability B
_SHORTEST_FILTER_TIME_S = 100.0  # over which a filter is taken to learn the bias


class GyroKeys(_Glitches):
    """The keys of `[gyro]`."""

    noise: Annotated[
        Vector3,
        Quantity("rad/s", '"0.014 deg/s/sqrt(Hz)"', "axes", low=0, other_unit="rad/s/sqrt(Hz)", sigma=True),
    ] = key('A density, also as `"0.15 deg/sqrt(h)"`; or 1 sigma per sample, as `"0.05 deg/s"`.', ZERO3)
    bias: Annotated[Vector3, Quantity("rad/s", '"[0.1, 0, 0] deg/s"', "axes")] = key(
        "The bias at the start of each phase, unless that keeps its estimator.", ZERO3
    )
    bias_walk: Annotated[
        Vector3, Quantity("rad/s/sqrt(s)", '"1e-4 deg/s/sqrt(s)"', "axes", low=0, sigma=True)
    ] = key("The rate random walk. A data sheet's bias instability is not this.", ZERO3)
    bias_instability: Annotated[Vector3 | None, Quantity("rad/s", '"3 deg/h"', "axes", low=0, sigma=True)] = (
        key("Flicker noise of the bias. The Allan deviation has a floor of 0.664 times this.", None)
    )
    scale: Annotated[
        Vector3, Quantity("", "[1.01, 0.99, 1]", "axes", low=-1e4, high=1e4, usual=(0.2, 5), is_scale=True)
    ] = key("Reading over true rate.", (1.0, 1.0, 1.0))
    misalignment: Annotated[Vector3, Quantity("rad", '"[0.1, 0, 0.2] deg"', "vector")] = key(
        "Rotation vector from the body's axes to the sensor's.", ZERO3
    )
    range: Annotated[float, Quantity("rad/s", '"250 deg/s"', positive=True)] = key(
        "Each axis reads within plus and minus this.", math.radians(1e4)
    )
    resolution: Annotated[float, Quantity("rad/s", '"0.008 deg/s"', low=0, per_count=True)] = key(
        "One count; 0 for none.", 0.0
    )
    sample_rate: Annotated[float | None, Quantity("Hz", '"104 Hz"', positive=True)] = key(
        "The part's own output rate. Each sample is rounded, and flight software averages them over the control"
        " period. Without it there is one sample a period.",
        None,
    )


class GyroValues(Record):
    """One case's gyro errors, with the state of its bias random walk."""

    noise_rad_s: Vector
    first_bias_rad_s: Vector
    walk_rad_s: Vector  # 1 sigma of the bias's change in one period
    walked_rad_s: Vector  # the bias's change since the phase began
    carried_rad_s: Vector  # its change in earlier phases, if the estimator runs on from them
    response: Matrix
    resolution_rad_s: Lanes
    range_rad_s: Lanes
    glitches: Glitches
    per_root_samples: Lanes  # one over the square root of the number of samples in a period
    flicker_rad_s: Annotated[Rows[Vector], _FLICKER_COUNT]  # 1 sigma of each process
    flicker_correlation: Annotated[Rows[Lanes], _FLICKER_COUNT]  # from one period to the next
    flicker_process: Annotated[Rows[Vector], _FLICKER_COUNT]  # in units of its sigma


class GyroMemory(Record):
    """The last reading, which the gyro repeats during a dropout, and the motion at the last sample."""

    reading_rad_s: Vector
    last_attitude: Quaternion
    last_rate_body_rad_s: Vector
    span_s: Lanes  # from the last sample to this one
    changed_rad_s: Vector  # the bias's change up to a hand-over


class GyroDraws(Record):
    """One control period's standard normal draws, and the bias and the glitch that follow from them."""

    noise: Vector
    walk: Vector
    bias_rad_s: Vector
    glitch: Glitch
    flicker: Annotated[Rows[Vector], _FLICKER_COUNT]


@compiled
def draw_gyro(
    config: Config, plant: Plant, environment: EnvironmentSample, values: GyroValues, draws: GyroDraws
) -> None:
    """Advance the bias random walk, and draw this period's glitch."""
    values.walked_rad_s = (
        values.walked_rad_s + values.walk_rad_s * draws.walk if environment.step else vector(0.0, 0.0, 0.0)
    )
    draws.bias_rad_s = values.first_bias_rad_s + values.walked_rad_s
    draw_glitch(environment, values.glitches, draws.glitch)


@compiled
def add_flicker(
    config: Config, plant: Plant, environment: EnvironmentSample, values: GyroValues, draws: GyroDraws
) -> None:
    """Advance the flicker noise, and add it to this period's bias."""
    for index in range(_FLICKER_COUNT):
        process = gauss_markov(
            values.flicker_process[index],
            draws.flicker[index],
            values.flicker_correlation[index],
            environment.step,
        )
        values.flicker_process[index] = process
        draws.bias_rad_s += values.flicker_rad_s[index] * process


@compiled
def continue_bias(
    config: Config, plant: Plant, environment: EnvironmentSample, values: GyroValues, draws: GyroDraws
) -> None:
    """Let the bias go on from where the phase before left it, without the step that fresh flicker would make."""
    if environment.step == 0:
        values.carried_rad_s -= draws.bias_rad_s - values.first_bias_rad_s
    draws.bias_rad_s += values.carried_rad_s


@compiled
def note_bias(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: GyroMemory,
    values: GyroValues,
    draws: GyroDraws,
) -> None:
    """Keep the bias's change in the lanes that are still running, for the next phase."""
    change_rad_s = draws.bias_rad_s - values.first_bias_rad_s
    memory.changed_rad_s = where(state.status == 0.0, change_rad_s, memory.changed_rad_s)


@inline
def _report(state: State, memory: GyroMemory, draws: GyroDraws, rate_body_rad_s: Vector) -> None:
    memory.reading_rad_s = where(draws.glitch.dropped > 0.0, memory.reading_rad_s, rate_body_rad_s)
    state.sensed.rate_body_rad_s = memory.reading_rad_s
    state.sensed.rate_valid = 1.0 - draws.glitch.dropped


@compiled
def read_gyro(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: GyroMemory,
    values: GyroValues,
    draws: GyroDraws,
) -> None:
    """Measure the body rate."""
    error_rad_s = draws.bias_rad_s + values.noise_rad_s * draws.noise + draws.glitch.spike
    rate_body_rad_s = digitise(
        times(values.response, state.body.rate_rad_s) + error_rad_s,
        values.resolution_rad_s,
        values.range_rad_s,
    )
    _report(state, memory, draws, rate_body_rad_s)


@inline
def _mean_rate_body_rad_s(state: State, memory: GyroMemory) -> Vector:
    """Return the true mean rate since the last sample: that of its two ends, plus the turn that they leave out."""
    first_rad_s = memory.last_rate_body_rad_s
    last_rad_s = state.body.rate_rad_s
    ends_rad_s = 0.5 * (first_rad_s + last_rad_s)
    coning_rad = (memory.span_s * memory.span_s * (1 / 12)) * cross(first_rad_s, last_rad_s)
    expected = compose(rotation_quaternion(memory.span_s * ends_rad_s + coning_rad), memory.last_attitude)
    return ends_rad_s + rotation_between(state.body.attitude, expected) / memory.span_s


@compiled
def read_averaged_gyro(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: GyroMemory,
    values: GyroValues,
    draws: GyroDraws,
) -> None:
    """Measure the mean body rate over the past period, from samples that are each rounded."""
    true_rad_s = state.body.rate_rad_s
    change_rad_s = vector(0.0, 0.0, 0.0)
    if environment.step:
        true_rad_s = _mean_rate_body_rad_s(state, memory)
        change_rad_s = times(values.response, state.body.rate_rad_s - memory.last_rate_body_rad_s)
    memory.last_attitude = state.body.attitude
    memory.last_rate_body_rad_s = state.body.rate_rad_s
    memory.span_s = lanes(environment.length_s)
    signal_rad_s = times(values.response, true_rad_s) + draws.bias_rad_s
    noise_rad_s = values.noise_rad_s
    count_rad_s = values.resolution_rad_s
    draw = values.per_root_samples * draws.noise
    mean_rad_s = vector(
        mean_of_rounded(signal_rad_s.x, change_rad_s.x, noise_rad_s.x, count_rad_s, draw.x),
        mean_of_rounded(signal_rad_s.y, change_rad_s.y, noise_rad_s.y, count_rad_s, draw.y),
        mean_of_rounded(signal_rad_s.z, change_rad_s.z, noise_rad_s.z, count_rad_s, draw.z),
    )
    _report(
        state, memory, draws, clip(mean_rad_s + draws.glitch.spike, -values.range_rad_s, values.range_rad_s)
    )


def _sample_noise_rad_s(cases: Cases) -> np.ndarray:
    """Return 1 sigma of each sample that is rounded, as (cases, 3)."""
    if "gyro.sample_rate" in cases and "gyro.noise" + IN_OTHER_UNIT in cases:
        return cases["gyro.noise"] * np.sqrt(cases["gyro.sample_rate"])[:, None]
    return per_sample(cases, "gyro.noise")


def _samples_per_period(cases: Cases) -> np.ndarray:
    return cases["gyro.sample_rate"] * cases.period_s if "gyro.sample_rate" in cases else np.ones(len(cases))


def _flicker_fields(cases: Cases) -> Fields:
    if "gyro.bias_instability" not in cases:
        return {}
    periods = cases.period_s[:, None] / _FLICKER_TIMES_S
    # A process that is faster than the control period keeps its power at low frequency, and not its variance.
    sigma = _FLICKER_SIGMA * np.sqrt(np.tanh(periods / 2) / (periods / 2))
    return {
        "flicker_rad_s": sigma[:, :, None] * cases["gyro.bias_instability"][:, None],
        "flicker_correlation": np.exp(-periods),
    }


def _check_sampling(scenario: ScenarioView, problems: Reporter) -> None:
    nominal = scenario.as_designed()
    is_averaged = "gyro.sample_rate" in nominal
    if is_averaged and scenario.extremes("gyro.sample_rate")[0] * scenario.period_range_s[0] < 1 - 1e-9:
        problems.error(
            "gyro.sample_rate",
            f"it can give less than one sample in a control period of phase {scenario.name}; raise it, or lengthen"
            " control_period",
        )
    if _sample_noise_rad_s(nominal).min() >= FULL_DITHER_COUNTS * nominal["gyro.resolution"][0]:
        return
    if not is_averaged:
        problems.warn(
            "gyro.resolution",
            "one sample is rounded in each control period, and its noise is under half a count, so the rounding acts"
            " as a bias that changes with the rate; if flight software averages the part's own samples, add"
            ' sample_rate = "104 Hz" or whichever it has',
        )
    elif _sample_noise_rad_s(nominal).min() < 0.7 * FULL_DITHER_COUNTS * nominal["gyro.resolution"][0]:
        problems.warn(
            "gyro.resolution",
            "the noise of a sample is too far under one count for averaging to remove the rounding, which then acts"
            " as a bias that changes with the rate; check the noise, or use a narrower range of the part",
        )


class Gyro(Component):
    """A three-axis rate gyro with angle random walk, rate random walk, and scale and alignment errors."""

    can_fail = (*GLITCH_KEYS, "noise", "bias", "scale")
    name = "gyro"
    measures = "rate"
    Memory = GyroMemory
    Values = GyroValues
    Draws = GyroDraws
    keys = (Keys(name, GyroKeys, "It takes the place of the rate in `[knowledge]`."),)

    def accuracy(self, scenario: ScenarioView) -> dict[str, Any]:
        nominal = scenario.as_designed()
        sigma_rad_s = math.hypot(
            _sample_noise_rad_s(nominal).max(), nominal["gyro.resolution"][0] / math.sqrt(12)
        )
        noise_rad_sqrt_s = sigma_rad_s * math.sqrt(nominal.period_s[0] / _samples_per_period(nominal)[0])
        walk_rad_s_sqrt_s = scenario.typical("gyro.bias_walk")
        bias_rad_s = scenario.typical("gyro.bias")
        if scenario.has("gyro.bias_instability") and (
            flicker_rad_s := scenario.typical("gyro.bias_instability")
        ):
            # A filter takes flicker as the random walk that has the same power where it outgrows the white noise.
            time_s = max((noise_rad_sqrt_s / flicker_rad_s) ** 2, _SHORTEST_FILTER_TIME_S)
            walk_rad_s_sqrt_s = math.hypot(walk_rad_s_sqrt_s, flicker_rad_s * math.sqrt(2 / time_s))
            bias_rad_s = math.hypot(bias_rad_s, flicker_rad_s * _FLICKER_SIGMA * math.sqrt(_FLICKER_COUNT))
        return {
            "gyro_noise_rad_sqrt_s": noise_rad_sqrt_s,
            "gyro_walk_rad_s_sqrt_s": walk_rad_s_sqrt_s,
            "gyro_bias_rad_s": bias_rad_s,
            "gyro_scale": math.hypot(
                scenario.typical("gyro.scale", 1), scenario.typical("gyro.misalignment")
            ),
        }

    def design(self, nominal: Cases) -> Fields:
        return {"rate_is_averaged": "gyro.sample_rate" in nominal}

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        _check_sampling(scenario, problems)
        check_glitches(scenario, self.name, problems)
        fastest_rad_s = np.abs(scenario.extremes("initial.rate")).max()
        if not scenario.previous and fastest_rad_s > scenario.extremes("gyro.range")[0]:
            problems.warn(
                "gyro.range", f"the initial rate can reach {math.degrees(fastest_rad_s):.0f} deg/s, beyond it"
            )

    def idle_keys(self, scenario: ScenarioView) -> Iterable[Idle]:
        yield from idle_glitches(scenario, self.name)
        yield Idle(not scenario.senses("rate"), ("gyro.",), "nothing on board reads the gyro")

    def why_unused(self, scenario: ScenarioView) -> str | None:
        estimator = scenario.estimator
        if estimator and "rate" in scenario.estimated and "rate" not in estimator.senses:
            return f'{estimator.name} finds the rate without the gyro; use estimator = "mekf"'
        return super().why_unused(scenario)

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.ENVIRONMENT, draw_gyro
        if scenario.has("gyro.bias_instability"):
            yield Slot.ENVIRONMENT, add_flicker
        if scenario.keeps_estimator:
            yield Slot.ENVIRONMENT, continue_bias
        if run.hands_over_estimator:
            yield Slot.SENSE, note_bias
        yield Slot.SENSE, read_averaged_gyro if scenario.has("gyro.sample_rate") else read_gyro

    def noise(self, scenario: ScenarioView) -> Iterable[Noise]:
        if scenario.has("gyro.noise", "gyro.sample_rate"):
            yield Noise("noise")
        if scenario.has("gyro.bias_walk"):
            yield Noise("walk")
        if scenario.has("gyro.bias_instability"):
            yield Noise("flicker", 3 * _FLICKER_COUNT)
        yield from glitch_noise(scenario, self.name)

    def values(self, setup: Setup) -> Fields:
        cases = setup.cases
        return (
            glitch_fields(setup, self.name)
            | _flicker_fields(cases)
            | {
                "noise_rad_s": _sample_noise_rad_s(cases),
                "per_root_samples": _samples_per_period(cases) ** -0.5,
                "first_bias_rad_s": cases["gyro.bias"],
                "carried_rad_s": setup.start.carried.get(self.name, {}).get("changed_rad_s", 0.0),
                "walk_rad_s": cases["gyro.bias_walk"] * np.sqrt(setup.period_s)[:, None],
                "response": response(
                    cases["gyro.misalignment"], cases["gyro.scale"], np.zeros((len(cases), 3))
                ),
                "resolution_rad_s": cases["gyro.resolution"],
                "range_rad_s": cases["gyro.range"],
            }
        )

    def hand_over(self, simulated: Simulated) -> Columns:
        return {"changed_rad_s": simulated.memory("changed_rad_s")}

    def columns(self, simulated: Simulated) -> Columns:
        readings = named("gyro_{}_rad_s", simulated.memory("reading_rad_s"))
        biases = named("gyro_bias_{}_rad_s", simulated.draws("bias_rad_s"))
        return readings | biases | {"rate_valid": simulated.state("sensed.rate_valid")}

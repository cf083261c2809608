"""The settings of the MEKF, their defaults from the hardware, and the filter that is built for a set of sensors."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tuner import quaternions
from tuner.flight.covariance import STRIDE
from tuner.flight.estimators.mekf import DRIFT_TIME_S, GyroRows, ObservationRows, Row, StarRows, update
from tuner.flight.estimators.triad import LEAST_SINE
from tuner.flight.guidance import BEFORE_A_FIX, MOST_FIX_VARIANCE_RAD2
from tuner.inputs.reporter import Reporter
from tuner.kernel.maths import TINY
from tuner.kernel.onboard import Craft, Estimate
from tuner.kernel.signals import BY_SECTION, MAX_SENSORS, READINGS, Reading, Sensed
from tuner.kernel.simd import Lanes, Quaternion, Vector, many
from tuner.kernel.timers import Instant
from tuner.model.design import Design
from tuner.model.gains import Fitted, Setting, Values
from tuner.model.law import Estimator, Traits, layout_of
from tuner.model.view import ScenarioView

# Every MEKF has settings for these directions, and for others only with their sensors.
_ALWAYS = ("field", "sun")
# By reading, the word in the names of its settings, and the endings of those that each of several sensors has.
_OWN_SETTINGS = {"rate": ("gyro", ("noise",)), "stars": ("star", ("noise", "roll_noise", "axis", "delay"))}


def _star_axes(boresight_body: np.ndarray) -> np.ndarray:
    along = boresight_body / np.maximum(np.linalg.norm(boresight_body, axis=1, keepdims=True), TINY)
    along = np.where(along.any(axis=1, keepdims=True), along, [0.0, 0.0, 1.0])
    across = quaternions.perpendicular(along)
    return np.stack([across, np.cross(along, across), along], axis=1)


def _axes_name(prefix: str) -> str:
    """Return the name of the axes that are derived for the star tracker whose settings have this prefix."""
    return f"{prefix.removeprefix('mekf_')}_axes"


def _prepare(star_prefixes: tuple[str, ...], values: Values, design: Design) -> Values:
    axes = {_axes_name(prefix): _star_axes(values[f"{prefix}_axis"]) for prefix in star_prefixes}
    return axes | {"lasting": np.maximum(2 * values["mekf_error_time"] / design.period_s, 1)}


def _own_settings(reading: Reading) -> tuple[str, tuple[str, ...]]:
    """Return the prefix of a single sensor's settings, and the endings of those that each of several has."""
    word, endings = _OWN_SETTINGS.get(reading.name, (reading.name, ("noise", "error")))
    return f"mekf_{word}", endings


def _defaults(scenario: ScenarioView) -> dict[str, Any]:
    """Return the settings that follow from the hardware, with those of each sensor in a list."""
    found = _single_defaults(scenario)
    for section, reading in BY_SECTION.items():
        prefix, endings = _own_settings(reading)
        items = scenario.items_of(section)
        for at, alone in enumerate(items):
            own = _single_defaults(alone)
            accuracy = alone.accuracy
            # All magnetometers meet the same error of the model, so together they must not average it down.
            own["mekf_field_error"] = math.hypot(
                accuracy.field_error_T, accuracy.model_error_T * len(items) ** 0.5
            )
            if len(items) > 1:  # Misaligned trackers disagree, and the gate would then refuse all but one.
                for name in ("mekf_star_noise", "mekf_star_roll_noise"):
                    own[name] = math.hypot(own[name], accuracy.star_misalignment_rad)
            found |= {f"{prefix}_{at}_{ending}": own[f"{prefix}_{ending}"] for ending in endings}
    return found


def _single_defaults(scenario: ScenarioView) -> dict[str, Any]:
    """Return the settings for one sensor of each kind. A noise has a floor, since zero means no sensor."""
    accuracy = scenario.accuracy
    has_stars = "stars" in scenario.measured
    has_sun = "sun" in scenario.measured
    has_field = scenario.states("magnetometer") or not has_stars
    further: dict[str, Any] = {}
    for name, (noise_rad, error_rad) in accuracy.directions_rad.items():
        further |= {f"mekf_{name}_noise": max(noise_rad, 1e-4), f"mekf_{name}_error": error_rad}
    return further | {
        "mekf_gyro_noise": max(accuracy.gyro_noise_rad_sqrt_s, 1e-8),
        "mekf_bias_walk": max(accuracy.gyro_walk_rad_s_sqrt_s, 1e-11),
        "mekf_initial_bias": max(accuracy.gyro_bias_rad_s, 1e-6),
        "mekf_gyro_averaged": 1.0,
        "mekf_gyro_scale": accuracy.gyro_scale,
        "mekf_field_noise": max(accuracy.field_noise_T, 1e-8) if has_field else 0.0,
        "mekf_field_error": math.hypot(accuracy.field_error_T, accuracy.model_error_T),
        "mekf_sun_noise": max(accuracy.sun_noise_rad, 1e-4) if has_sun else 0.0,
        "mekf_sun_error": accuracy.sun_error_rad,
        "mekf_star_noise": max(accuracy.star_noise_rad, 1e-6) if has_stars else 0.0,
        "mekf_star_roll_noise": max(accuracy.star_roll_noise_rad, 1e-6) if has_stars else 0.0,
        "mekf_star_axis": accuracy.star_axis_body,
        "mekf_star_delay": accuracy.star_delay_s,
    }


def _check(scenario: ScenarioView, problems: Reporter) -> None:
    where = "phases", scenario.name
    if "rate" not in scenario.measured:
        problems.error(
            (*where, "estimator"),
            'mekf runs on a gyro; add a [gyro] section, or use "kalman", which reads the magnetometer alone',
        )
    elif not (scenario.measured - {"rate", "field"} or scenario.states("magnetometer")):
        problems.warn(
            (*where, "estimator"),
            "the mission has no attitude sensor, so mekf reads an ideal magnetometer; add [magnetometer],"
            " [sun_sensors] or [star_tracker]",
        )
    for reading, name, section in (
        ("sun", "mekf_sun_noise", "sun_sensors"),
        ("stars", "mekf_star_noise", "star_tracker"),
    ):
        if (
            reading not in scenario.measured
            and name in scenario.parameters
            and scenario.parameters[name].value != 0
        ):
            problems.error((*where, name), f"there is no such sensor; add [{section}], or remove it")


_SETTINGS = {
    "mekf_gyro_noise": Fitted("rad/s/sqrt(Hz)", "The gyro's noise density.", sigma=True),
    "mekf_bias_walk": Fitted("rad/s/sqrt(s)", "The random walk of its bias.", sigma=True),
    "mekf_initial_bias": Fitted(
        "rad/s", "The 1-sigma uncertainty of the first bias estimate, which is zero.", sigma=True
    ),
    "mekf_gyro_scale": Fitted("", "Its scale error, as a fraction of the rate.", sigma=True),
    "mekf_field_noise": Fitted(
        "T", "The magnetometer's noise per axis and sample; 0 leaves it out.", sigma=True
    ),
    "mekf_field_error": Fitted("T", "Its correlated error, with the field model's.", sigma=True),
    "mekf_sun_noise": Fitted(
        "rad", "The noise of the Sun's direction per axis and sample; 0 leaves it out.", sigma=True
    ),
    "mekf_sun_error": Fitted("rad", "Its correlated error, such as albedo.", sigma=True),
    "mekf_star_noise": Fitted(
        "rad", "The star tracker's noise across its boresight; 0 leaves it out.", sigma=True
    ),
    "mekf_star_roll_noise": Fitted("rad", "Its noise about the boresight.", sigma=True),
    "mekf_star_axis": Fitted("", "The boresight.", size=3, low=-math.inf),
    "mekf_star_delay": Fitted("s", "The age of its reading."),
    "mekf_error_time": Setting("s", "The correlation time of those errors.", default=100.0),
    "mekf_gate": Setting(
        "", "A reading whose innovation exceeds this many sigmas is rejected.", low=1.0, default=5.0
    ),
    "mekf_restart_after": Setting(
        "s", "The filter starts afresh once it has rejected readings for this long.", default=20.0
    ),
}
_EQUATION = f"""State: q, bias, and the 6 x 6 covariance P of a small turn d of the body and the bias error; w = gyro - bias
lasting = max(2 * mekf_error_time / period, 1). star_axes are two unit vectors across mekf_star_axis, and that axis
Predict, with T = period: a = T * (w + w_previous) / 2 + T^2 * cross(w_previous, w) / 12; q turns by a
  P = F P F' + Q; F = [[R(a), -T R(a / 2)], [0, I]], where R(a) takes the old body axes to the new
  Q = [[Qd, -u T / 2], [-u T / 2, u]] on each axis; u = (mekf_bias_walk^2 + W) * T
  Qd = mekf_gyro_noise^2 * T + u T^2 / 3 + (mekf_gyro_scale * |a|)^2 * lasting + |a|^6 / 144, plus |a|^2 in a dropout
Readings, from each sensor that is valid and whose noise setting is above 0; s = min(trace of P's d block, 1):
  field and Sun, for each body axis i: v = to_body(q, model); miss = (measured - v)_i; H = [cross(i, v), 0]
    r = noise^2 + error^2 * lasting + 0.01 * |v|^2 * s^2; g = noise^2 + error^2 + |v|^2 * s^2
  stars, when fresh: the reading turns on by w * mekf_star_delay; z = the turn from q to it. For each row i of
    star_axes: miss = dot(i, z); H = [i, 0]; r = g = mekf_star_noise^2, or mekf_star_roll_noise^2 for the third,
    plus mekf_star_delay^2 * (2 mekf_gyro_noise^2 / T + the trace of P's bias block)
  a sensor is refused if any of its three has miss^2 > mekf_gate^2 * (H P H' + g)
Correct, from x = 0, one reading at a time: K = P H' / (H P H' + r); x += K * (miss - H x); P -= K H P
  then q turns by d; bias += the rest of x; P's d rows and columns are multiplied by R(d)
Drift, with k = {DRIFT_TIME_S:g} / ({DRIFT_TIME_S:g} + T), and W, S and V at first 0: W = k W; S = k S + d;
  V = k^2 V + what the readings took off the trace of P's d block. If |S|^2 > mekf_gate^2 * V:
  D = (4 |S| / {DRIFT_TIME_S:g})^2; P += diag(|S|^2 three times, D three times); W += D / {DRIFT_TIME_S:g}; S = 0
doubt, never below 0, gains T when all of the valid field and Sun are refused, and else loses T / 4; while stars
  are valid, only they count
Start, before the readings: on the first sample, when doubt > mekf_restart_after, or when there is a fix and the
  trace of P's d block > max({MOST_FIX_VARIANCE_RAD2}, 6 f). P = diag(f, f, f, b, b, b);
  b = mekf_initial_bias^2 + D, plus |bias|^2 once any D has been above 0; W += D / {DRIFT_TIME_S:g}; bias = doubt = S = 0
  D = (2 sin(half the turn from q to the fix) / the time since the last start)^2 if doubt caused the start and that
  exceeds (mekf_gate * mekf_initial_bias)^2, and else 0
  from the stars: f = (2 * the larger star noise)^2 + (2 * mekf_star_delay * mekf_initial_bias)^2;
  else by TRIAD, the better direction first, if the sine n
  between them > {LEAST_SINE}: f = min(the sum of their angular variances / n^2, 1); else q turns the short way
  to explain the field, or the Sun: f = 1
attitude_valid = the trace of P's d block < {MOST_FIX_VARIANCE_RAD2}
{BEFORE_A_FIX}"""
_AVERAGED = Fitted(
    "", "1 takes the gyro's reading as the mean over the past period, and 0 as the present rate.", high=1.0
)
_AVERAGED_EQUATION = """
The gyro is the mean of its samples over the past period: a gains mekf_gyro_averaged * T * (w - w_previous) / 2"""
_SEVERAL_EQUATIONS = {
    "rate": """
gyro = the mean of the valid gyros N, each weighted by 1 / mekf_gyro_N_noise^2; mekf_gyro_noise^2 = 1 / their total
  weight. Without any, both stay. When the set of valid gyros changes, P's bias block gains mekf_initial_bias^2 I""",
    "stars": """
Each star tracker N is read in turn, with mekf_star_N_ for mekf_star_ and its own star_axes. The stars are refused
  when all valid trackers are. A start takes the fresh one with the least mekf_star_N_noise""",
}
_SEVERAL_DIRECTIONS_EQUATION = """
Each [[{section}]] N is read in turn as a direction of its own, with {prefix}_N_noise and {prefix}_N_error"""
_FURTHER_EQUATION = """
The direction from {title} is read after the Sun's and in the same way, with mekf_{name}_noise and mekf_{name}_error.
  TRIAD takes the first valid direction, and the next that is far enough from it"""


def _further_settings(reading: Reading) -> dict[str, Setting]:
    assert reading.observed
    unit = reading.observed.unit
    return {
        f"mekf_{reading.name}_noise": Fitted(
            unit, f"The noise of {reading.title} per axis and sample; 0 leaves it out."
        ),
        f"mekf_{reading.name}_error": Fitted(unit, "Its correlated error."),
    }


class _Source(NamedTuple):
    """One sensor, as the prefix of its settings and the rows of `Sensed` that hold what it reads."""

    prefix: str
    measured: int
    flag: int
    fresh: int


def _sources(reading: Reading, count: int) -> list[_Source]:
    """Return each of a list of sensors, or the single one if the count is 0."""
    prefix = _own_settings(reading)[0]
    fields: dict[str, tuple[str, ...]] = {
        prefix: (reading.value, reading.flag, reading.fresh or reading.flag)
    }
    if count:
        parts = "vector", "valid", "fresh"
        fields = {
            f"{prefix}_{at}": tuple(f"{reading.each}.{at}.{part}" for part in parts) for at in range(count)
        }
    return [
        _Source(name, *(Sensed.layout.locate(path)[0].start for path in paths))
        for name, paths in fields.items()
    ]


def _for_several(settings: Mapping[str, Setting], reading: Reading, count: int) -> dict[str, Setting]:
    """Return the settings with those of a single sensor replaced by a set for each of a list."""
    prefix, endings = _own_settings(reading)
    found = dict(settings)
    single = {ending: found.pop(f"{prefix}_{ending}") for ending in endings}
    for at in range(count):
        for ending, setting in single.items():
            found[f"{prefix}_{at}_{ending}"] = replace(
                setting, doc=f"Of {reading.section}.{at}: {setting.doc}"
            )
    return found


def _place(reading: Reading, source: _Source, in_gains: Mapping[str, int]) -> ObservationRows:
    assert reading.observed
    return ObservationRows(
        source.measured,
        Sensed.layout.offsets[reading.observed.reference],
        source.flag,
        in_gains[f"{source.prefix}_noise"],
        in_gains[f"{source.prefix}_error"],
    )


def _tracker(source: _Source, in_gains: Mapping[str, int]) -> StarRows:
    return StarRows(
        source.measured,
        source.flag,
        source.fresh,
        in_gains[f"{source.prefix}_noise"],
        in_gains[f"{source.prefix}_roll_noise"],
        in_gains[f"{source.prefix}_delay"],
        in_gains[_axes_name(source.prefix)],
    )


@functools.cache
def mekf(further: tuple[str, ...], is_averaged: bool, counts: tuple[tuple[str, int], ...]) -> Estimator:
    """Return the filter that reads these directions beside the field and the Sun.

    `is_averaged` says that the gyro gives a mean. `counts` has each reading whose sensors are a list, and its length.
    """
    names = (*_ALWAYS, *further)
    settings = dict(_SETTINGS)
    equation = _EQUATION
    for name in further:
        settings |= _further_settings(READINGS[name])
        equation += _FURTHER_EQUATION.format(name=name, title=READINGS[name].title)
    if is_averaged:
        settings["mekf_gyro_averaged"] = _AVERAGED
        equation += _AVERAGED_EQUATION
    for name, count in counts:
        settings = _for_several(settings, READINGS[name], count)
        equation += _SEVERAL_EQUATIONS.get(name) or _SEVERAL_DIRECTIONS_EQUATION.format(
            section=READINGS[name].section, prefix=_own_settings(READINGS[name])[0]
        )
    sources = {
        name: _sources(READINGS[name], dict(counts).get(name, 0)) for name in (*names, "rate", "stars")
    }
    star_prefixes = tuple(source.prefix for source in sources["stars"])
    derived = {**{_axes_name(prefix): many(Vector, 3) for prefix in star_prefixes}, "lasting": Lanes}
    in_gains = layout_of(settings, derived).offsets
    places = tuple(_place(READINGS[name], source, in_gains) for name in names for source in sources[name])
    gyros = tuple(
        GyroRows(each.measured, each.flag, in_gains[f"{each.prefix}_noise"]) for each in sources["rate"]
    )
    trackers = tuple(_tracker(source, in_gains) for source in sources["stars"])
    averaged_row = in_gains.get("mekf_gyro_averaged", 0)

    def step(sensed: Sensed, craft: Craft, gains: Any, memory: Any, estimate: Estimate) -> None:
        update(sensed, craft, gains, memory, estimate, places, gyros, trackers, averaged_row)

    return Estimator(
        "mekf",
        step,
        settings=settings,
        derived=derived,
        memory={
            "attitude": Quaternion,
            "bias_rad_s": Vector,
            "rate_rad_s": Vector,
            "sampled": Instant,
            "lost_s": Lanes,
            "stars_rejected": many(Lanes, len(trackers)),
            "gyro_noise_rad_sqrt_s": Lanes,
            "gyro_members": Lanes,
            "started_s": Lanes,
            "corrections_rad": Vector,  # their fading sum
            "corrections_rad2": Lanes,  # the variance that this sum should have
            "extra_walk_rad2_s3": Lanes,
            "has_drifted": Lanes,
            "covariance": many(Vector, 6 * STRIDE),
            "rows": many(Row, 3 * (len(places) + len(trackers))),
        },
        prepare=functools.partial(_prepare, star_prefixes),
        senses=("field", "field-model", "rate", "sun", "stars", *further),
        estimates=("rate", "attitude", "variance", "bias"),
        traits=Traits(check=_check, defaults=_defaults, estimates_in_single=True, cost_s=130e-9),
        equation=equation,
        with_sensors=_with_sensors,
        times_in_memory=("sampled.rest_s", "started_s"),
        recipe=(mekf, (further, is_averaged, counts)),
    )


def _with_sensors(sections: frozenset[str]) -> Estimator:
    fitted = (name for name, reading in READINGS.items() if reading.observed and reading.section in sections)
    counts = {
        reading.name: sum(f"{section}.{at}" in sections for at in range(MAX_SENSORS))
        for section, reading in BY_SECTION.items()
    }
    listed = tuple((name, count) for name, count in counts.items() if count)
    return mekf(tuple(name for name in fitted if name not in _ALWAYS), "gyro.sample_rate" in sections, listed)


# With every setting of single sensors.
MEKF = _with_sensors(frozenset({"gyro.sample_rate", *(reading.section for reading in READINGS.values())}))

"""Finds signs that a log is not what its columns say. A fit can explain such a log well, with the wrong body."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tuner.environment.elements import shape_of_orbit
from tuner.fitting import unknowns as fit_keys
from tuner.fitting.axes import axes_text, axis_orders
from tuner.fitting.balance import Balance, Regression, distance_from_mission
from tuner.fitting.kinematics import MOST_STEP_RAD, MOST_UNEXPLAINED, SamplePairs, lags_s
from tuner.fitting.samples import at_times, some_rows, typical_magnitude, usual_interval_s
from tuner.kernel.constants import EARTH_RADIUS_M
from tuner.mission.scenario import Scenario
from tuner.model.cases import Nominal
from tuner.telemetry.log import Channel, Log

_SURFACE_FIELD_T = (22e-6, 67e-6)  # the weakest and the strongest on Earth
_FIELD_MARGIN = 1.25  # for a magnetometer's scale, and for an orbit that is not quite the flown one
_BENCH_MARGIN = 3.0
_UNIT_MISTAKES = {
    math.degrees(1): "deg/s against rad/s",
    math.radians(1000): "mrad/s against deg/s",
    **dict.fromkeys((2.0, 4.0, 8.0), "the size of a count in another range of the gyro"),
    1000.0: "a milli- in the rates or the time",
}
_GYRO_FACTORS = np.geomspace(1 / 1024, 1024, 121)
_MOST_GYRO_SCALE_ERROR = 1.2
_SMALL_MISFIT = 0.15  # Channels that agree better than this are on one clock and in the same axes.
_LAG_LEAVES = 0.7  # of the miss; the orbit's own turning of the field stays
_LEAST_TELLING_MISFIT = 0.03  # The regression itself leaves up to this much unexplained.
_SMALL_MISS = 0.06  # of the change between two samples; a sensor that is 3 deg out of line leaves less
MOST_SCALE_FACTOR = 3.0  # between the mission's inertia, rotors or coils and those that a log shows
_FAR_FROM_MISSION = 0.3  # in the logarithm of a ratio of two moments
_SLOWEST_UNEXPLAINED_RAD_S = 0.015  # The orbit and a gyro's bias together explain less.
_MOST_UNEXPLAINED_TURN = 0.25  # A sensor that is 10 deg out of line leaves less unexplained.


def _field_strength(log: Log, scenario: Scenario, bias_T: np.ndarray) -> Iterator[str]:
    """Yield a doubt if the logged field is stronger or weaker than any along the orbit."""
    field = log.channels["field"]
    strength_T = float(np.median(np.linalg.norm(field.values[some_rows(field)] - bias_T, axis=1)))
    if scenario.on_bench:
        least_T = most_T = scenario.design.field_T
        margin = _BENCH_MARGIN
        allowed = f"the bench has {1e6 * least_T:.3g} uT"
    else:
        [axis_m], [eccentricity], _ = shape_of_orbit(*scenario.as_designed().orbit_state())
        least_T = _SURFACE_FIELD_T[0] * (EARTH_RADIUS_M / (axis_m * (1 + eccentricity))) ** 3
        most_T = _SURFACE_FIELD_T[1] * (EARTH_RADIUS_M / (axis_m * (1 - eccentricity))) ** 3
        margin = _FIELD_MARGIN
        allowed = f"the orbit allows {1e6 * least_T:.3g} to {1e6 * most_T:.3g} uT"
    if not least_T / margin < strength_T < most_T * margin:
        yield (
            f"the logged field is {1e6 * strength_T:.3g} uT strong, but {allowed}, so its unit is likely wrong (1 uT"
            " is 10 mG, or 1,000 nT); mend the unit, or state magnetometer.bias if the sensor has a large offset"
        )


def _lag_text(what: str, lag_s: float) -> str:
    return (
        f"the {what} would follow the motion if stamped about {abs(lag_s):g} s {'earlier' if lag_s > 0 else 'later'},"
        " so the channels are likely on different clocks; export them with the times at which they were measured"
        ", or state the delay in the mission"
    )


def _gyro_against(name: str, pairs: SamplePairs, rate: Channel) -> Iterator[str]:
    """Yield a doubt if the field or the attitude follows the rates only at another scale or at other times."""
    rotations_rad = pairs.rotations_rad(rate)
    as_logged = pairs.steadily_unexplained(rotations_rad)
    if as_logged <= _SMALL_MISS * pairs.change:
        return
    enough = MOST_UNEXPLAINED * min(as_logged, pairs.steadily_unexplained(0 * rotations_rad))
    if_scaled, factor = min(
        (pairs.steadily_unexplained(rotations_rad / factor), factor) for factor in _GYRO_FACTORS
    )
    if_shifted, lag_s = pairs.best_lag(rate)
    if if_scaled < min(enough, if_shifted) and abs(math.log(factor)) > math.log(_MOST_GYRO_SCALE_ERROR):
        yield (
            f"the rates are about {factor:.2g} times those at which the {name} turns, so their unit, the gyro's range"
            " or the unit of the time is likely wrong"
        )
    elif if_shifted < min(_LAG_LEAVES * as_logged, MOST_UNEXPLAINED * pairs.change):
        yield _lag_text(name, lag_s)


def _turns_unexplained(name: str, pairs: SamplePairs, rate: Channel) -> Iterator[str]:
    """Yield a doubt if much of the way in which the field or the attitude turns is missing from the rates.

    Noise is told apart, since it changes from each pair of samples to the next.
    """
    misses = pairs.misses(pairs.rotations_rad(rate))
    follows_on = pairs.start_s[1:] == pairs.end_s[:-1]
    if follows_on.sum() < 10:
        return
    varying = typical_magnitude(misses - np.median(misses, axis=0))  # A gyro's bias does not vary.
    radian = typical_magnitude(pairs.before) if name == "field" else 1.0
    least = _SLOWEST_UNEXPLAINED_RAD_S * radian * float(np.median(pairs.end_s - pairs.start_s))
    noise = typical_magnitude(np.diff(misses, axis=0)[follows_on])
    if varying > max(least, noise, _MOST_UNEXPLAINED_TURN * pairs.change):
        yield (
            f"the {name} turns, but not as the rates say; one of the two likely holds old values, or has another"
            " clock or other axes; if the gyro has a large bias, add --estimate gyro.bias"
        )


def _other_gyro_readings(balance: Balance, scale_is_sure: bool) -> Iterator[tuple[str, Balance]]:
    """Yield other ways to read the rates that no second sensor rules out, each with the doubt that it stands for."""
    rate_rad_s = balance.rate_rad_s
    for ratio, mistake in () if scale_is_sure else _UNIT_MISTAKES.items():
        for factor in (ratio, 1 / ratio):
            text = f"with the rates {'divided' if factor > 1 else 'multiplied'} by {ratio:.4g}"
            text += f", so a unit is likely wrong ({mistake})"
            yield text, replace(balance, rate_rad_s=rate_rad_s / factor)
    for order, signs in axis_orders():
        text = f"with the rates read as {axes_text(order, signs)}, so the gyro likely has other axes"
        field_T = None if balance.field_body_T is None else balance.field_body_T[..., order] * signs
        yield text, replace(balance, rate_rad_s=rate_rad_s[..., order] * signs, field_body_T=field_T)


def _gyro_against_dynamics(balance: Balance, as_logged: Regression, scale_is_sure: bool) -> Iterator[str]:
    """Yield a doubt if another reading of the rates describes a body far nearer the mission's, or fits far better."""
    scenario = balance.scenario
    distance = distance_from_mission(as_logged.moments_kg_m2, scenario)
    is_far = distance >= _FAR_FROM_MISSION
    if not is_far and as_logged.misfit < max(_LEAST_TELLING_MISFIT, 2 * as_logged.noise):
        return
    found = {}
    for text, other in _other_gyro_readings(balance, scale_is_sure):
        misfit, moments_kg_m2, _ = other.regress()
        own_distance = distance_from_mission(moments_kg_m2, scenario)
        is_nearer = is_far and own_distance < distance / 2.5 and misfit < 2 * as_logged.misfit + 0.05
        fits_better = own_distance < _FAR_FROM_MISSION and misfit < MOST_UNEXPLAINED * min(
            as_logged.misfit, 1
        )
        if (is_nearer or fits_better) and misfit < MOST_UNEXPLAINED and not other.is_aliased:
            found[text] = own_distance
    if found:
        least = min(found.values())
        # Several readings tie. The first of them changes the least.
        text = next(text for text in found if found[text] < 1.1 * least + 0.01)
        yield (
            f"the log does not describe a body like the mission's, but would {text}; if the log is right, mend"
            " spacecraft.inertia"
        )


def _wheels_against_inertia(balance: Balance, as_logged: Regression) -> Iterator[str]:
    """Yield a doubt if the wheels move the body far more or far less than the mission says."""
    stated_kg_m2 = np.diag(balance.scenario.design.inertia_kg_m2)
    factors = as_logged.moments_kg_m2 / stated_kg_m2
    if as_logged.misfit < _SMALL_MISFIT and (
        factors.min() > MOST_SCALE_FACTOR or factors.max() < 1 / MOST_SCALE_FACTOR
    ):
        yield (
            f"the wheels move the body as if it had {np.median(factors):.2g} times the mission's inertia, so the unit"
            " of their speeds is likely wrong (1 rad/s is 9.55 rpm); if the log is right, mend wheels.inertia or"
            " spacecraft.inertia"
        )


def _actuators_against_dynamics(balance: Balance, as_logged: Regression, log: Log) -> Iterator[str]:
    """Yield a doubt if the wheels' speeds or the coils' commands explain the motion only at other times."""
    if as_logged.misfit < _SMALL_MISFIT:
        return
    for name, what in (("wheel_speed", "wheels' speeds"), ("dipole", "coils' commands")):
        if name not in log.channels:
            continue
        misfits = {}
        for lag_s in lags_s(usual_interval_s(log.channels[name])):
            moved = at_times(log.channels[name], balance.time_s + lag_s)
            other = (
                replace(balance, dipole_A_m2=moved)
                if name == "dipole"
                else replace(balance, wheel_speed_rad_s=moved)
            )
            misfits[lag_s] = other.regress().misfit
        if min(misfits.values(), default=math.inf) < MOST_UNEXPLAINED * as_logged.misfit:
            yield _lag_text(what, min(misfits, key=misfits.__getitem__))


def doubts_about(log: Log, unused_attitude: Channel | None, scenario: Scenario, values: Nominal) -> list[str]:
    """Return the reasons to distrust any estimate from a log, the likeliest first.

    `values` gives the sensors' biases.
    """
    found: list[str] = []
    field_bias_T = values[fit_keys.FIELD_BIAS]
    if rate := log.channels.get("rate"):
        for name, channel in (
            ("field", log.channels.get("field")),
            ("attitude", log.channels.get("attitude", unused_attitude)),
        ):
            if channel is None or not (pairs := SamplePairs.of(channel, rate)).start_s.size:
                continue
            pairs = replace(pairs, gyro_bias_rad_s=values[fit_keys.GYRO_BIAS])
            if name == "field":
                if pairs.orbit_can_explain(rate):
                    continue
                pairs, shown_T = pairs.without_bias(rate)
                field_bias_T = shown_T if shown_T.any() else field_bias_T
            against = list(_gyro_against(name, pairs, rate))
            if (
                not against
                and name in log.channels
                and typical_magnitude(pairs.rotations_rad(rate)) < MOST_STEP_RAD
            ):
                against += _turns_unexplained(name, pairs, rate)
            found += against
    if "field" in log.channels:
        found[:0] = _field_strength(log, scenario, field_bias_T)
    if not found and (balance := Balance.of(log, scenario)) and (balance.body_moves or balance.is_aliased):
        as_logged = balance.regress()
        found += _actuators_against_dynamics(balance, as_logged, log)
        found += _gyro_against_dynamics(
            balance, as_logged, bool(log.channels.keys() & {"attitude", "field"}) and rate is not None
        )
        found += _wheels_against_inertia(balance, as_logged)
    return found

"""PID attitude control on wheels as flight code usually has it: gains for each axis, in torque per angle.

The wheels take the whole torque. Coils, if there are any, only unload them, and the wheels answer the coils' torque.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.flight.attitude_error import ON_THE_ERROR, error_quaternion
from tuner.flight.declared import given_value
from tuner.flight.filters import filter_biquad
from tuner.flight.laws import avoidance, feedback_loop
from tuner.flight.laws.momentum import LEAST_RATE_GAIN, stored_momentum_N_m_s
from tuner.inputs.reporter import Reporter
from tuner.kernel.maths import TINY, clip, norm
from tuner.kernel.onboard import Craft
from tuner.kernel.rotations import times
from tuner.kernel.signals import Command, Sensed
from tuner.kernel.simd import (
    Lanes,
    Mask,
    Quaternion,
    Vector,
    any_lane,
    cross,
    dot,
    inline,
    lanes,
    many,
    maximum,
    minimum,
    vector,
    where,
)
from tuner.model.design import Design
from tuner.model.gains import Fitted, Gain, Option, Setting, Values, around
from tuner.model.law import Law
from tuner.model.view import ScenarioView

_MOST_NUTATION_LAG_RAD = 0.5  # At a quarter turn, rate feedback drives the nutation and no longer damps it.


@inline
def _feedback_N_m(
    sensed: Sensed, craft: Craft, gains: Any, memory: Any, error: Quaternion
) -> tuple[Vector, Mask, Vector]:
    """Return the PID torque before the filters, where the rate is capped, and the rate that it asks for."""
    error_rad = 2.0 * error[0]
    proportional_N_m = gains.k_p * error_rad
    wanted_rad_s = sensed.target_rate_body_rad_s - proportional_N_m / (gains.k_d + LEAST_RATE_GAIN)
    speed_rad_s = norm(wanted_rad_s)
    is_capped = (gains.max_rate > 0.0) & (speed_rad_s > gains.max_rate)

    # The integral stands still during a slew, which would only wind it up.
    integral_N_m = memory.integral_N_m + where(is_capped, 0.0, craft.period_s) * (gains.k_i * error_rad)
    limited_N_m = clip(integral_N_m, -gains.integral_limit, gains.integral_limit)
    memory.integral_N_m = where(gains.integral_limit > 0.0, limited_N_m, integral_N_m)

    capped_rad_s = wanted_rad_s * (gains.max_rate / (speed_rad_s + TINY))
    capped_N_m = gains.k_d * (capped_rad_s - sensed.rate_body_rad_s)
    free_N_m = gains.k_d * (sensed.target_rate_body_rad_s - sensed.rate_body_rad_s) - proportional_N_m
    torque_N_m = where(is_capped, capped_N_m, free_N_m) - memory.integral_N_m
    return torque_N_m, is_capped, where(is_capped, capped_rad_s, wanted_rad_s)


@inline
def _gyroscopic_N_m(sensed: Sensed, craft: Craft) -> Vector:
    momentum_N_m_s = times(craft.inertia_kg_m2, sensed.rate_body_rad_s) + stored_momentum_N_m_s(sensed, craft)
    return cross(sensed.rate_body_rad_s, momentum_N_m_s)


@inline
def _filtered_N_m(
    sensed: Sensed, craft: Craft, gains: Any, memory: Any, torque_N_m: Vector, is_capped: Mask
) -> Vector:
    """Return the filtered feedback, with the feed-forward."""
    torque_N_m = filter_biquad(gains.low_pass_b, gains.low_pass_a, memory.delays_N_m, 0, torque_N_m)
    torque_N_m = filter_biquad(gains.notch_b, gains.notch_a, memory.delays_N_m, 2, torque_N_m)

    if sensed.first:
        memory.target_rate_rad_s = sensed.target_rate_body_rad_s
    target_rad_s2 = (sensed.target_rate_body_rad_s - memory.target_rate_rad_s) / craft.period_s
    memory.target_rate_rad_s = sensed.target_rate_body_rad_s
    feedforward_N_m = _gyroscopic_N_m(sensed, craft)
    feedforward_N_m += times(craft.inertia_kg_m2, where(is_capped, 0.0, target_rad_s2))
    return torque_N_m + gains.feedforward * feedforward_N_m


@inline
def _body_torque_N_m(sensed: Sensed, craft: Craft, gains: Any, memory: Any) -> Vector:
    """Return the torque that takes the body straight to its target."""
    error = error_quaternion(sensed.primary_body, sensed.secondary_body, craft)
    torque_N_m, is_capped, _wanted_rad_s = _feedback_N_m(sensed, craft, gains, memory, error)
    return _filtered_N_m(sensed, craft, gains, memory, torque_N_m, is_capped)


@inline
def _avoiding_torque_N_m(sensed: Sensed, craft: Craft, gains: Any, memory: Any) -> Vector:
    """Return that torque, or the one that follows a detour where a keep-out cone is in the way."""
    error = error_quaternion(sensed.primary_body, sensed.secondary_body, craft)
    torque_N_m, is_capped, wanted_rad_s = _feedback_N_m(sensed, craft, gains, memory, error)
    is_blocked = avoidance.is_blocked(sensed, gains, wanted_rad_s)
    if any_lane(is_blocked):
        # Every axis follows equally fast, so that the rate keeps the direction that was asked for.
        change_rad_s = avoidance.detour_rad_s(sensed, gains, error, wanted_rad_s) - sensed.rate_body_rad_s
        detour_N_m = times(craft.inertia_kg_m2, change_rad_s) / gains.avoid_lag
        detour_N_m += (1.0 - gains.feedforward) * _gyroscopic_N_m(sensed, craft)
        torque_N_m = where(is_blocked, detour_N_m, torque_N_m)
        memory.integral_N_m = where(is_blocked, 0.0, memory.integral_N_m)
    return _filtered_N_m(sensed, craft, gains, memory, torque_N_m, is_capped | is_blocked)


@inline
def _unloading_dipole_A_m2(sensed: Sensed, craft: Craft, gains: Any, memory: Any) -> Vector:
    """Return a dipole that the coils can make in full, so that the wheels know what torque to answer."""
    excess_body_N_m_s = vector(0.0, 0.0, 0.0)
    largest_fraction = lanes(0.0)
    for index in range(craft.wheel_count):
        excess_N_m_s = sensed.wheel_momentum_N_m_s[index] - gains.wheel_bias
        excess_body_N_m_s += excess_N_m_s * craft.wheel_axis_body[index]
        largest_fraction = maximum(
            largest_fraction, abs(excess_N_m_s) / craft.wheel_max_momentum_N_m_s[index]
        )
    threshold = where(
        memory.is_unloading > 0.0, minimum(gains.unload_until, gains.unload_above), gains.unload_above
    )
    memory.is_unloading = where(largest_fraction > threshold, 1.0, 0.0)

    field_T = sensed.field_body_T
    gain = memory.is_unloading * sensed.field_valid * gains.k_unload
    dipole_A_m2 = cross(excess_body_N_m_s, field_T) * (gain / (dot(field_T, field_T) + TINY))
    return dipole_A_m2 * minimum(craft.max_dipole_A_m2 / (norm(dipole_A_m2) + TINY), 1.0)


@inline
def _command_wheels(craft: Craft, command: Command, body_torque_N_m: Vector) -> None:
    for index in range(craft.wheel_count):
        command.wheel_torque_N_m[index] = -dot(craft.wheel_allocation[index], body_torque_N_m)


def step_without_coils(sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command) -> None:
    """Command the torque of the wheels."""
    _command_wheels(craft, command, _body_torque_N_m(sensed, craft, gains, memory))


@inline
def _command_coils_N_m(sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command) -> Vector:
    """Command the unloading dipole, and return the torque that it makes."""
    command.dipole_body_A_m2 = _unloading_dipole_A_m2(sensed, craft, gains, memory)
    return craft.duty_cycle * cross(command.dipole_body_A_m2, sensed.field_body_T)


def step(sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command) -> None:
    """Command the unloading dipole, and the torque of the wheels less what that dipole makes."""
    coils_N_m = _command_coils_N_m(sensed, craft, gains, memory, command)
    _command_wheels(craft, command, _body_torque_N_m(sensed, craft, gains, memory) - coils_N_m)


def avoiding_step_without_coils(
    sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command
) -> None:
    """Command the torque of the wheels, which steers round the keep-out cones."""
    _command_wheels(craft, command, _avoiding_torque_N_m(sensed, craft, gains, memory))


def avoiding_step(sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command) -> None:
    """Command the unloading dipole, and the torque of the wheels, which steers round the keep-out cones."""
    coils_N_m = _command_coils_N_m(sensed, craft, gains, memory, command)
    _command_wheels(craft, command, _avoiding_torque_N_m(sensed, craft, gains, memory) - coils_N_m)


def _propose(design: Design) -> dict[str, Any]:
    """Return bounds about a loop of 0.7 damping that the delays and the wheels' torque both allow."""
    moments_kg_m2 = np.diag(design.inertia_kg_m2)
    delay_s = design.period_s / 2 + design.wheel_delay_s + design.wheel_lag_s
    # At the second of these, an error of 1 deg takes all the torque.
    natural_rad_s = np.minimum(
        0.15 / delay_s, np.sqrt(design.wheel_torque_N_m / moments_kg_m2 / math.radians(1))
    )

    def for_each_axis(centres: np.ndarray, below: float, above: float) -> tuple[np.ndarray, ...]:
        return tuple(np.transpose([around(centre, below, above) for centre in centres]))

    return {
        "k_p": for_each_axis(moments_kg_m2 * natural_rad_s**2, 100, 4),
        "k_d": for_each_axis(1.4 * moments_kg_m2 * natural_rad_s, 10, 3),
        "k_i": for_each_axis(moments_kg_m2 * natural_rad_s**3 / 10, 1e4, 3),
        "k_unload": around(design.orbit_rate_rad_s, 5, 30),
    }


def _stated_momenta_N_m_s(scenario: ScenarioView) -> Iterator[np.ndarray]:
    """Yield the wheels' total momentum in body axes at the start, and at the bias and the threshold of unloading."""
    axes = scenario.design.wheel_axes_body
    nominal = scenario.as_designed()
    if "initial.wheel_speed" in nominal:
        yield (nominal["initial.wheel_speed"] * nominal.rotor_inertia_kg_m2())[0] @ axes
    else:
        yield nominal["initial.wheel_momentum"][0] @ axes
    if scenario.law.drives_coils:
        bias_N_m_s = (given_value(scenario, "wheel_bias") or 0.0) * axes.sum(axis=0)
        threshold_N_m_s = (
            given_value(scenario, "unload_above") or 0.0
        ) * scenario.design.wheel_momentum_N_m_s
        yield from bias_N_m_s + threshold_N_m_s * np.vstack([axes, -axes])


def _check_nutation(scenario: ScenarioView, problems: Reporter) -> None:
    """Warn of stored momentum whose nutation the delayed loop can drive. The linear margins leave that out."""
    design = scenario.design
    if not len(design.wheel_axes_body):
        return
    inertia_kg_m2 = design.inertia_kg_m2
    largest = max(stored @ inertia_kg_m2 @ stored for stored in _stated_momenta_N_m_s(scenario))
    nutation_rad_s = math.sqrt(largest / np.linalg.det(inertia_kg_m2))
    lag_rad = nutation_rad_s * (design.period_s / 2 + design.wheel_delay_s + design.wheel_lag_s)
    if lag_rad > _MOST_NUTATION_LAG_RAD:
        problems.warn(
            ("phases", scenario.name, "law"),
            f"the wheels' stored momentum makes the body nutate at {nutation_rad_s:.2g} rad/s, where the loop lags by"
            f" {math.degrees(lag_rad):.0f} deg. The linear margins leave that out, so rely on a campaign, or store"
            " less momentum",
        )


def _check_rate_cap(scenario: ScenarioView, problems: Reporter) -> None:
    """Warn of a cap that is below the target's own rate, as far as that is known without an orbit."""
    target = scenario.target
    if target.rate != "follow":
        needed_rad_s = float(np.linalg.norm(target.rate))
    else:
        towards = (aim.toward for aim in (target.primary, target.secondary) if aim)
        turns_with_orbit = any(toward in ("nadir", "zenith", "velocity", "horizontal") for toward in towards)
        needed_rad_s = scenario.design.orbit_rate_rad_s if turns_with_orbit else 0.0
    if 0 < (given_value(scenario, "max_rate") or 0) < needed_rad_s:
        problems.warn(
            ("phases", scenario.name, "max_rate"),
            f"it is below the target's own {math.degrees(needed_rad_s):.2g} deg/s, so the body cannot keep up; raise it",
        )


def _check(scenario: ScenarioView, problems: Reporter) -> None:
    ON_THE_ERROR.check(scenario, problems)
    _check_nutation(scenario, problems)
    _check_rate_cap(scenario, problems)
    where = "phases", scenario.name
    width_Hz = given_value(scenario, "notch_width")
    if (
        width_Hz
        and given_value(scenario, "notch_frequency") == 0
        and not scenario.parameters["notch_frequency"].bounds
    ):
        problems.warn((*where, "notch_width"), "it has no effect without notch_frequency; add that")
    if given_value(scenario, "feedforward") not in (0, 1, None):
        problems.error((*where, "feedforward"), "it must be true or false")


def _check_unloading(scenario: ScenarioView, problems: Reporter) -> None:
    _check(scenario, problems)
    where = "phases", scenario.name
    design = scenario.design
    above = given_value(scenario, "unload_above")
    until = given_value(scenario, "unload_until")
    if above is not None and until is not None and until > above:
        problems.error((*where, "unload_until"), "it is more than unload_above; lower it, or raise that")
    if above and until == 0 and not scenario.parameters["unload_until"].bounds:
        problems.warn(
            (*where, "unload_above"),
            "with unload_until at 0, unloading never ends once it has begun; add that",
        )
    bias_N_m_s = given_value(scenario, "wheel_bias")
    axes = design.wheel_axes_body
    if bias_N_m_s is None or not bias_N_m_s or not len(axes):
        return
    reachable = np.linalg.pinv(axes.T) @ axes.sum(axis=0)
    if abs(bias_N_m_s) >= design.wheel_momentum_N_m_s:
        problems.error((*where, "wheel_bias"), "it is more than a wheel can hold; lower it")
    elif np.abs(reachable - 1).max() > 0.1 and not scenario.has(
        "initial.wheel_momentum", "initial.wheel_speed"
    ):
        problems.warn(
            (*where, "wheel_bias"),
            "part of it lies in the wheels' null space, which no coil can reach; start the wheels at it, with"
            " initial.wheel_momentum",
        )


def _cautions(values: Mapping[str, Any]) -> Iterator[str]:
    """Yield a warning for values that leave an axis without control. An unknown value is missing."""
    known = {name: values.get(name) for name in _GAINS}
    if known["k_d"] is not None and not np.all(known["k_d"]):
        axes = " and ".join(name for name, gain in zip("xyz", known["k_d"], strict=True) if not gain)
        yield f"k_d is zero about {axes}, so nothing damps the motion there; raise it"


_GAINS = {
    "k_p": Gain("N m/rad", "Torque per angle error.", size=3),
    "k_d": Gain("N m s/rad", "Torque per rate error.", size=3),
    "k_i": Gain("N m/(rad s)", "Torque per integral of the angle error.", size=3),
}
_SETTINGS = {
    "max_rate": Setting(
        "rad/s", "The fastest body rate to ask for, the target's own included; 0 for no limit."
    ),
    "integral_limit": Fitted("N m", "The most torque that the integral makes on an axis; 0 for no limit."),
    "feedforward": Option(
        "", "With `true`, add the gyroscopic torque and that of the target's acceleration."
    ),
    "filter_cutoff": Setting("Hz", "Of a second-order low-pass filter on the feedback torque; 0 for none."),
    "notch_frequency": Setting("Hz", "Of a notch filter on the feedback torque; 0 for none."),
    "notch_width": Setting("Hz", "Between the notch's -3 dB points; 0 for half its frequency."),
}
_FEEDBACK_EQUATION = """e = vector part of the error quaternion, scalar part positive
angle = 2 * e, which is in rad, converted to the gains' unit of angle
Gains and filters act axis by axis
w_wanted = w_target - k_p * angle / k_d; capped = max_rate > 0 and |w_wanted| > max_rate
if capped: t_pd = k_d * (w_wanted * max_rate / |w_wanted| - w)
if not capped: t_pd = k_d * (w_target - w) - k_p * angle; integral += period * k_i * angle
if integral_limit > 0, each axis of integral is clipped to +-integral_limit
t_feedback = notch(low_pass(t_pd - integral))
  each filter gives y = b0 x + b1 x_1 + b2 x_2 - a1 y_1 - a2 y_2, from its _b = (b0, b1, b2) and its _a = (1, a1, a2),
  where x_1 and x_2 are its inputs one and two samples earlier, and y_1 and y_2 its outputs
a_target = (w_target - w_target_previous) / period, or zero on the first sample and while capped
  w_target_previous is w_target of the sample before, capped or not, in the body axes of that sample
h = sum(axis_i * h_i); t = t_feedback + feedforward * (cross(w, J * w + h) + J * a_target),
  with w in rad/s and a_target in rad/s^2 in this line"""
_UNLOADING_EQUATION = """excess_i = h_i - wheel_bias; unloading lasts from any |excess_i| > unload_above * h_max_i
  until all are within min(unload_until, unload_above) * h_max_i
m = k_unload * cross(sum(axis_i * excess_i), B) / dot(B, B), scaled down to a length of m_max if longer
m is zero while not unloading, and also while the magnetometer has no valid reading
wheel torques = pinv(axes) * (duty_cycle * cross(m, B) - t)"""

_WITHOUT_COILS = Law(
    "wheel-feedback",
    step_without_coils,
    gains=_GAINS,
    settings=_SETTINGS,
    memory={"integral_N_m": Vector, "target_rate_rad_s": Vector, "delays_N_m": many(Vector, 4)},
    derived=dict.fromkeys(("low_pass_b", "low_pass_a", "notch_b", "notch_a"), Vector),
    prepare=feedback_loop.filter_coefficients,
    propose=lambda design: {name: bounds for name, bounds in _propose(design).items() if name in _GAINS},
    margins=feedback_loop.margins,
    senses=("rate", "attitude", "wheels"),
    drives=("wheels",),
    traits=replace(
        ON_THE_ERROR,
        check=_check,
        cautions=_cautions,
        defaults=lambda scenario: {"integral_limit": scenario.design.wheel_torque_N_m / 2},
        open_loop=feedback_loop.open_loop,
        uses_inertia=True,
        cost_s=10e-9,
    ),
    equation=f"{_FEEDBACK_EQUATION}\nwheel torques = -pinv(axes) * t",
)
_WITH_COILS = replace(
    _WITHOUT_COILS,
    step=step,
    gains=_GAINS
    | {"k_unload": Gain("1/s", "Unloading torque per momentum that the wheels hold beyond their bias.")},
    settings=_SETTINGS
    | {
        "wheel_bias": Setting(
            "N m s", "The momentum toward which each wheel is unloaded.", low=-math.inf, of_wheel="momentum"
        ),
        "unload_above": Setting(
            "",
            "Unloading begins when a wheel is this fraction of its limit from its bias.",
            high=1.0,
            of_wheel="fraction",
            counts_from="wheel_bias",
        ),
        "unload_until": Setting(
            "",
            "It ends when every wheel is within this fraction.",
            high=1.0,
            of_wheel="fraction",
            counts_from="wheel_bias",
        ),
    },
    memory={**_WITHOUT_COILS.memory, "is_unloading": Lanes},
    propose=_propose,
    senses=("field", *_WITHOUT_COILS.senses),
    drives=("magnetorquers", "wheels"),
    traits=replace(_WITHOUT_COILS.traits, check=_check_unloading),
    equation=f"{_FEEDBACK_EQUATION}\n{_UNLOADING_EQUATION}",
)


def _prepare_to_avoid(values: Values, design: Design) -> Values:
    return {**feedback_loop.filter_coefficients(values, design), **avoidance.limits_of_detour(values, design)}


def _avoiding(law: Law, its_step: Callable[..., None]) -> Law:
    """Return a form of the law for a mission in which a keep-out cone has `avoid`."""
    return replace(
        law,
        step=its_step,
        derived={**law.derived, **dict.fromkeys(avoidance.DERIVED, Lanes)},
        prepare=_prepare_to_avoid,
        traits=replace(law.traits, avoids_cones=True),
        equation=law.equation.replace("t_feedback = notch", f"{avoidance.EQUATION}\nt_feedback = notch"),
    )


WHEEL_FEEDBACKS = (
    _WITH_COILS,
    _WITHOUT_COILS,
    _avoiding(_WITH_COILS, avoiding_step),
    _avoiding(_WITHOUT_COILS, avoiding_step_without_coils),
)

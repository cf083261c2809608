"""PID attitude control on wheels with magnetic momentum management (Colagrossi 2023, eqs. 9 to 23)."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.flight.attitude_error import ON_THE_ERROR, attitude_error
from tuner.flight.declared import given_value
from tuner.flight.laws.momentum import (
    LEAST_RATE_GAIN,
    MOMENTUM_EQUATION,
    MOMENTUM_GAINS,
    MOMENTUM_MEMORY,
    allocate_to_wheels,
    allocate_torque,
    momentum_cautions,
    momentum_settings,
    without_coils,
)
from tuner.flight.laws.momentum_margins import shared_torque_margins, with_coupled_axes
from tuner.flight.laws.null_space import growth_rate_per_s
from tuner.flight.margins import (
    as_sensed,
    frequencies_rad_s,
    integral_response_s,
    least_margins,
    plant_responses,
)
from tuner.flight.three_axis import PlantResponse
from tuner.inputs.reporter import Reporter
from tuner.kernel.maths import TINY, norm
from tuner.kernel.onboard import Craft
from tuner.kernel.rotations import times
from tuner.kernel.signals import Command, Sensed
from tuner.kernel.simd import Vector, dot, inline, lanes, minimum, vector, where
from tuner.model.design import Design
from tuner.model.gains import Gain, Setting, Values, around
from tuner.model.law import Law
from tuner.model.view import ScenarioView

_AXIS_GAINS = ("k_p", "k_d", "k_i")


@inline
def _pid_torque_N_m(sensed: Sensed, craft: Craft, gains: Any, memory: Any) -> Vector:
    error = attitude_error(sensed, craft)
    memory.integral_s += craft.period_s * error
    rate_error_rad_s = sensed.target_rate_body_rad_s - sensed.rate_body_rad_s
    acceleration_rad_s2 = gains.k_d * rate_error_rad_s - gains.k_p * error - gains.k_i * memory.integral_s
    return times(craft.inertia_kg_m2, acceleration_rad_s2)


@inline
def _limited_torque_N_m(sensed: Sensed, craft: Craft, gains: Any, memory: Any) -> Vector:
    """Return the PID torque with the rate limit of Wie and Lu (1995)."""
    error = attitude_error(sensed, craft)
    integral_s = memory.integral_s + craft.period_s * error
    attitude_term_rad_s2 = gains.k_p * error + gains.k_i * integral_s
    slew_rad_s = norm(attitude_term_rad_s2 / (gains.k_d + LEAST_RATE_GAIN))
    limit_fraction = where(gains.rate_limit > 0.0, gains.rate_limit / (slew_rad_s + TINY), 1.0)
    memory.integral_s = where(limit_fraction < 1.0, memory.integral_s, integral_s)
    acceleration_rad_s2 = (
        gains.k_d * (sensed.target_rate_body_rad_s - sensed.rate_body_rad_s)
        - minimum(limit_fraction, 1.0) * attitude_term_rad_s2
    )
    return times(craft.inertia_kg_m2, acceleration_rad_s2)


@inline
def _unload_null_space(sensed: Sensed, craft: Craft, gains: Any, command: Command) -> None:
    excess_body_N_m_s = vector(0.0, 0.0, 0.0)
    for index in range(craft.wheel_count):
        excess_N_m_s = sensed.wheel_momentum_N_m_s[index] - gains.wheel_bias
        excess_body_N_m_s += excess_N_m_s * craft.wheel_axis_body[index]
    for index in range(craft.wheel_count):
        excess_N_m_s = sensed.wheel_momentum_N_m_s[index] - gains.wheel_bias
        null_space_N_m_s = excess_N_m_s - dot(craft.wheel_allocation[index], excess_body_N_m_s)
        command.wheel_torque_N_m[index] -= gains.k_null * null_space_N_m_s


def step(sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command) -> None:
    """Command the paper's PID torque, shared between the wheels and the coils."""
    torque_N_m = _pid_torque_N_m(sensed, craft, gains, memory)
    allocate_torque(sensed, craft, gains, memory, command, torque_N_m, lanes(0.0))


def limited_step(sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command) -> None:
    """Command the PID torque with a rate limit, a wheel bias, and null-space unloading."""
    torque_N_m = _limited_torque_N_m(sensed, craft, gains, memory)
    allocate_torque(sensed, craft, gains, memory, command, torque_N_m, gains.wheel_bias)
    _unload_null_space(sensed, craft, gains, command)


def step_without_coils(sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command) -> None:
    """Command the paper's PID torque of the wheels alone."""
    allocate_to_wheels(sensed, craft, command, _pid_torque_N_m(sensed, craft, gains, memory))


def limited_step_without_coils(
    sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command
) -> None:
    """Command the limited torque of the wheels alone."""
    allocate_to_wheels(sensed, craft, command, _limited_torque_N_m(sensed, craft, gains, memory))
    _unload_null_space(sensed, craft, gains, command)


def _by_axis(values: Values) -> list[Values]:
    """Return the values with the gains of each axis in turn, or as they are if all axes have the same."""
    if values["k_p"].ndim == 1:
        return [values]
    return [{**values, **{name: values[name][:, axis] for name in _AXIS_GAINS}} for axis in range(3)]


def _single_loop_margins(values: Values, design: Design) -> Values:
    frequency_rad_s = frequencies_rad_s(design.period_s)
    rate_s, angle_s2 = plant_responses(frequency_rad_s, design)
    rate_s = as_sensed(frequency_rad_s, design, rate_s, angle_s2)
    error_s2 = angle_s2 / 2  # The quaternion's vector part is half the angle.
    integral_s = integral_response_s(frequency_rad_s, design.period_s)
    gains = list(zip(values["k_p"], values["k_d"], values["k_i"], strict=True))
    loops = [k_d * rate_s + (k_p + k_i * integral_s) * error_s2 for k_p, k_d, k_i in gains]
    integrators = [3 if k_i else 2 for _, _, k_i in gains]
    # The law multiplies by the inertia, which therefore drops out of the loop.
    return shared_torque_margins(loops, integrators, values, design, np.eye(3))


def _margins(values: Values, design: Design) -> Values:
    single = least_margins([_single_loop_margins(own, design) for own in _by_axis(values)])
    if design.flexible_modes is None and values["k_p"].ndim == 1:
        return single

    def feedback(at: int, plant: PlantResponse) -> np.ndarray:
        k_p, k_d, k_i = (np.broadcast_to(values[name][at], 3)[:, None] for name in _AXIS_GAINS)
        on_error = k_p + k_i * integral_response_s(plant.frequency_rad_s, design.period_s)[:, None, None]
        return design.inertia_kg_m2 @ (k_d * plant.rate + on_error * plant.angle / 2)

    return with_coupled_axes(single, values, design, feedback)


def _limited_margins(values: Values, design: Design) -> Values:
    margins = _margins(values, design)
    if not design.failed_wheels:
        return margins
    for own, at in itertools.product(_by_axis(values), np.flatnonzero(values["k_null"])):
        gains = {name: own[name][at] for name in (*WHEEL_PID.gains, "k_null")}
        # A slower drift has no time to grow, since the field turns away from the direction that causes it.
        if growth_rate_per_s(gains, design) > design.orbit_rate_rad_s:
            for name in ("phase_margin_deg", "gain_margin_dB"):
                margins[name][at] = -abs(margins[name][at])
    return margins


def _propose(design: Design) -> dict[str, tuple[float, float]]:
    max_acceleration_rad_s2 = design.wheel_torque_N_m / design.mean_inertia_kg_m2
    k_p = min(max_acceleration_rad_s2, 0.02 / design.period_s**2)
    return {
        "k_p": around(k_p, 30, 10),
        "k_d": around(k_p**0.5, 10, 5),
        "k_i": around(k_p**1.5 / 50, 100, 30),
        "split": (0.05, 0.5),
        "k_des": around(k_p**0.5 / 50, 30, 10),
    }


_INTEGRAL = "integral starts at zero, is updated before it is used, and has no limit"
WHEEL_PID = Law(
    "wheel-pid",
    step,
    gains={
        "k_p": Gain("1/s^2", "Torque per inertia and error quaternion."),
        "k_d": Gain("1/s", "Torque per inertia and rate error.", multiplies_rate=True),
        "k_i": Gain("1/s^3", "Torque per inertia and integral of the error quaternion."),
        **MOMENTUM_GAINS,
    },
    settings=momentum_settings(cap=0.3),
    memory={"integral_s": Vector, **MOMENTUM_MEMORY},
    propose=_propose,
    margins=_margins,
    senses=("field", "rate", "attitude", "wheels"),
    drives=("magnetorquers", "wheels"),
    traits=replace(
        ON_THE_ERROR,
        symbols=lambda target: [*ON_THE_ERROR.symbols(target), _INTEGRAL],
        cautions=momentum_cautions,
        uses_inertia=True,
    ),
    equation=(
        "e = vector part of the error quaternion, scalar part positive; integral += period * e\n"
        f"t = -J * (k_p * e + k_d * (w - w_target) + k_i * integral)\n{MOMENTUM_EQUATION}"
    ),
)


def _check_bias(scenario: ScenarioView, problems: Reporter) -> None:
    ON_THE_ERROR.check(scenario, problems)
    design = scenario.design
    bias_N_m_s = given_value(scenario, "wheel_bias")
    if bias_N_m_s is None or not (bias_N_m_s and len(design.wheel_axes_body)):
        return
    where = ("phases", scenario.name, "wheel_bias")
    primary = scenario.target.primary
    net_N_m_s = abs(bias_N_m_s) * np.linalg.norm(design.wheel_axes_body.sum(axis=0))
    target_rotates = primary is not None and not isinstance(primary.toward, tuple) and primary.toward != "sun"
    if abs(bias_N_m_s) >= design.wheel_momentum_N_m_s:
        problems.error(where, "it is more than a wheel can hold; lower it")
    elif target_rotates and net_N_m_s > 0.1 * abs(bias_N_m_s):
        problems.warn(
            where,
            f"it adds up to {net_N_m_s:.2g} N m s, which must turn with the target, so the wheels may not reach it;"
            " look at a history, or reverse some axes so that they sum to zero",
        )


# A phase gets this one by naming any of its settings, so that the paper's law and its export stay as they are.
LIMITED_PID = replace(
    WHEEL_PID,
    step=limited_step,
    margins=_limited_margins,
    traits=replace(WHEEL_PID.traits, check=_check_bias),
    settings={
        **WHEEL_PID.settings,
        "rate_limit": Setting("rad/s", "The fastest slew, relative to the target; 0 for no limit."),
        "wheel_bias": Setting(
            "N m s", "The momentum toward which each wheel is unloaded.", low=-math.inf, of_wheel="momentum"
        ),
        "k_null": Setting("1/s", "Torque per momentum in the wheels' null space, which moves nothing else."),
    },
    equation=(
        "e = vector part of the error quaternion, scalar part positive; integral += period * e\n"
        "pull = k_p * e + k_i * integral; if rate_limit > 0 and pull is longer than k_d * rate_limit, it is scaled\n"
        "  down to that, and this sample's change of the integral is undone\n"
        f"t = -J * (pull + k_d * (w - w_target))\n{MOMENTUM_EQUATION}\n"
        "in h_des, and in the test against desaturate_above, x_i = h_i - wheel_bias takes the place of h_i\n"
        "last, wheel torques -= k_null * (x - pinv(axes) * sum(axis_i * x_i))"
    ),
)


def _for_each_axis(law: Law) -> Law:
    """Return the law with three values of each attitude gain. A phase gets it by giving three."""
    gains = {name: replace(gain, size=3) if name in _AXIS_GAINS else gain for name, gain in law.gains.items()}
    limit = "pull / k_d is longer than rate_limit, pull is scaled\n  down to match"
    equation = law.equation.replace(
        "pull is longer than k_d * rate_limit, it is scaled\n  down to that", limit
    )
    return replace(law, gains=gains, equation=f"{equation}\nk_p, k_d and k_i are applied axis by axis")


_FORMS = (
    WHEEL_PID,
    LIMITED_PID,
    without_coils(WHEEL_PID, step_without_coils),
    without_coils(LIMITED_PID, limited_step_without_coils),
)
WHEEL_PIDS = (*_FORMS, *map(_for_each_axis, _FORMS))

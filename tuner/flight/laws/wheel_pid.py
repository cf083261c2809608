"""PID attitude control on wheels with magnetic momentum management (Colagrossi 2023, eqs. 9 to 23)."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tuner.flight.attitude_error import attitude_error
from tuner.flight.law import Design, Gain, Law, Traits, Values, around
from tuner.flight.laws.momentum import (
    MOMENTUM_EQUATION,
    MOMENTUM_GAINS,
    MOMENTUM_MEMORY,
    momentum_settings,
    share_torque,
)
from tuner.flight.margins import frequencies_rad_s, worst_margins
from tuner.kernel.onboard import Command, Craft, Sensed
from tuner.kernel.rotations import times
from tuner.kernel.simd import Vector

if TYPE_CHECKING:
    from tuner.mission.checks.problems import Problems
    from tuner.mission.scenario import Scenario


def step(sensed: Sensed, craft: Craft, gains: Any, memory: Any, command: Command) -> None:
    error = attitude_error(sensed, craft)
    memory.integral_s += craft.period_s * error
    slip_rad_s = sensed.target_rate_body_rad_s - sensed.rate_body_rad_s
    wanted = gains.k_d * slip_rad_s - gains.k_p * error - gains.k_i * memory.integral_s
    share_torque(sensed, craft, gains, memory, command, times(craft.inertia_kg_m2, wanted))


def _margins(values: Values, design: Design) -> Values:
    period_s, frequency = design.period_s, frequencies_rad_s(design.period_s)
    less_one = np.expm1(1j * frequency * period_s)  # z - 1
    rate = period_s / less_one
    half_angle = 0.25 * period_s**2 * (less_one + 2) / less_one**2  # the quaternion's vector part
    gains = list(zip(values["k_p"], values["k_d"], values["k_i"], strict=True))
    loops = [k_d * rate + (k_p + k_i * (less_one + 1) * rate) * half_angle for k_p, k_d, k_i in gains]
    integrators = [3 if k_i else 2 for _, _, k_i in gains]
    return worst_margins(loops, frequency, integrators, values["split"], values["k_des"])


def _propose(design: Design) -> dict[str, tuple[float, float]]:
    agile = design.wheel_torque_N_m / design.mean_inertia_kg_m2
    k_p = min(agile, 0.02 / design.period_s**2)
    return {
        "k_p": around(k_p, 30, 10),
        "k_d": around(k_p**0.5, 10, 5),
        "k_i": around(k_p**1.5 / 50, 100, 30),
        "split": (0.05, 0.5),
        "k_des": around(k_p**0.5 / 50, 30, 10),
    }


def _review(scenario: "Scenario", problems: "Problems") -> None:
    if not scenario.target.primary:
        problems.error(
            ("phases", scenario.name, "target"),
            'wheel-pid needs a target, like target.primary = { body = [0, 0, 1], toward = "nadir" }',
        )


_ERROR = (
    "e = sin(a / 2) * n, where the right-handed turn through a (0 to pi) about the unit vector n is {}"
    " integral starts at zero, is updated before it is used, and has no limit"
)
_ONE_TARGET = "the shortest that carries primary onto primary_axis."
_TWO_TARGETS = (
    "the one that carries primary onto primary_axis, and unit(cross(primary, secondary)) onto"
    " unit(cross(primary_axis, secondary_axis)). If primary and secondary are parallel, it is "
) + _ONE_TARGET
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
    traits=Traits(
        review=_review,
        symbols=lambda target: [_ERROR.format(_TWO_TARGETS if target["secondary"] else _ONE_TARGET)],
        uses_inertia=True,
    ),
    equation=(
        "e = vector part of the error quaternion, scalar part positive; integral += period * e\n"
        f"t = -J * (k_p * e + k_d * (w - w_target) + k_i * integral)\n{MOMENTUM_EQUATION}"
    ),
)

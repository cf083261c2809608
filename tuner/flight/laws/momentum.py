"""Shares a torque between wheels and coils while unloading the wheels (Colagrossi 2023, eqs. 13 to 23)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.flight.laws.magnetic import across, dipole_for_torque
from tuner.kernel.maths import TINY, norm
from tuner.kernel.onboard import Craft
from tuner.kernel.signals import Command, Sensed
from tuner.kernel.simd import Lanes, Vector, cross, dot, inline, lanes, maximum, minimum, vector, where
from tuner.model.design import Design
from tuner.model.gains import Gain, Setting, Values
from tuner.model.law import Law, Traits

LEAST_RATE_GAIN = 1e-30  # It keeps a quotient finite.
_MIN_SPLIT = 1e-3  # the wheels unload at the rate split * k_des
MOMENTUM_GAINS = {
    "split": Gain(
        "",
        "Fraction of the control torque that goes to the magnetorquers (the paper's k).",
        high=1.0,
        is_size=True,
    ),
    "k_des": Gain("1/s", "Desaturation torque per stored momentum."),
}
MOMENTUM_MEMORY = {"emergency": Lanes}
MOMENTUM_EQUATION = (
    "h = sum(axis_i * h_i); h_des = the same sum over wheels with |h_i| >= desaturate_above * h_max_i\n"
    "t_des = -k_des * (part of h_des across B), shortened to desaturation_cap * m_max * |B| / split\n"
    "wheel torques = pinv(axes) * (t_des - (1 - split) * t - cross(w, h))\n"
    "m = cross(B, split * t) / dot(B, B)\n"
    "emergency, from any |h_i| > emergency_above * h_max_i until all are below emergency_until * h_max_i:\n"
    "  t_des = -(part of h across B) * m_max * |B| / |h|; m = cross(B, t_des) / dot(B, B)\n"
    "  wheel torques = pinv(axes) * (t_des - t - cross(w, h))"
)
_WHEELS_ALONE_EQUATION = "h = sum(axis_i * h_i); wheel torques = pinv(axes) * (-t - cross(w, h))"


def momentum_settings(cap: float) -> dict[str, Setting]:
    """Return the settings of momentum management, with this default for `desaturation_cap`."""
    return {
        "desaturate_above": Setting(
            "",
            "A wheel below this fraction of its limit is not unloaded.",
            high=1.0,
            of_wheel="fraction",
            counts_from="wheel_bias",
        ),
        "desaturation_cap": Setting(
            "", "The largest fraction of the magnetorquers' strength that unloading may use.", default=cap
        ),
        "emergency_above": Setting(
            "",
            "A wheel beyond this fraction of its limit starts emergency unloading; above 1 for never.",
            default=0.95,
            of_wheel="fraction",
        ),
        "emergency_until": Setting(
            "",
            "Emergency unloading ends when every wheel is below this fraction.",
            high=1.0,
            default=0.7,
            of_wheel="fraction",
        ),
    }


def momentum_cautions(values: Mapping[str, Any]) -> Iterator[str]:
    """Yield a warning for values at which `k_des` cannot unload the wheels."""
    # A value that is still to be searched is None. A name that the laws do not declare is a KeyError.
    known = {name: values.get(name) for name in (*MOMENTUM_GAINS, *momentum_settings(cap=0.0))}
    if known["k_des"] == 0:
        return
    if known["split"] is not None and known["split"] <= _MIN_SPLIT:
        yield (
            f"with split = {values['split']:g} the coils unload the wheels only in an emergency, and k_des only"
            " disturbs the pointing; raise split to 0.1 or more, or set k_des = 0"
        )
    elif known["desaturation_cap"] == 0:
        yield (
            "with desaturation_cap = 0 the coils unload the wheels only in an emergency, and k_des does nothing;"
            " raise the cap, or set k_des = 0"
        )


@inline
def stored_momentum_N_m_s(sensed: Sensed, craft: Craft) -> Vector:
    """Return the momentum of all the wheels together, in body axes."""
    stored_N_m_s = vector(0.0, 0.0, 0.0)
    for index in range(craft.wheel_count):
        stored_N_m_s += sensed.wheel_momentum_N_m_s[index] * craft.wheel_axis_body[index]
    return stored_N_m_s


@inline
def allocate_torque(
    sensed: Sensed,
    craft: Craft,
    gains: Any,
    memory: Any,
    command: Command,
    torque_N_m: Vector,
    bias_N_m_s: Lanes,
) -> None:
    """Command the wheels and the coils to make a body torque together, and to unload each wheel toward the bias."""
    field_T = sensed.field_body_T
    stored_N_m_s = unloadable_N_m_s = vector(0.0, 0.0, 0.0)
    largest_fraction = lanes(0.0)
    for index in range(craft.wheel_count):
        momentum_N_m_s = sensed.wheel_momentum_N_m_s[index]
        fraction = abs(momentum_N_m_s) / craft.wheel_max_momentum_N_m_s[index]
        stored_N_m_s += momentum_N_m_s * craft.wheel_axis_body[index]
        excess_N_m_s = momentum_N_m_s - bias_N_m_s
        small = abs(excess_N_m_s) / craft.wheel_max_momentum_N_m_s[index] < gains.desaturate_above
        unloadable_N_m_s += where(small, 0.0, excess_N_m_s) * craft.wheel_axis_body[index]
        largest_fraction = maximum(largest_fraction, fraction)

    # Uncapped, the unloading torque outruns the coils and the attitude is lost.
    strength_N_m = craft.max_dipole_A_m2 * norm(field_T)
    unload_N_m = -gains.k_des * across(unloadable_N_m_s, field_T)
    unload_N_m *= minimum(
        gains.desaturation_cap * strength_N_m / (gains.split * norm(unload_N_m) + TINY), 1.0
    )
    coils_N_m = gains.split * torque_N_m

    threshold = where(memory.emergency > 0.0, gains.emergency_until, gains.emergency_above)
    emergency = largest_fraction > threshold
    memory.emergency = where(emergency, 1.0, 0.0)
    emergency_N_m = across(stored_N_m_s, field_T) * (-strength_N_m / (norm(stored_N_m_s) + TINY))
    on_wheels_N_m = (
        where(emergency, emergency_N_m, unload_N_m + coils_N_m)
        - torque_N_m
        - cross(sensed.rate_body_rad_s, stored_N_m_s)
    )
    command.dipole_body_A_m2 = dipole_for_torque(field_T, where(emergency, emergency_N_m, coils_N_m))
    for index in range(craft.wheel_count):
        command.wheel_torque_N_m[index] = dot(craft.wheel_allocation[index], on_wheels_N_m)


@inline
def allocate_to_wheels(sensed: Sensed, craft: Craft, command: Command, torque_N_m: Vector) -> None:
    """Command the wheels alone to make a body torque, beyond the gyroscopic torque of their own momentum."""
    on_wheels_N_m = -torque_N_m - cross(sensed.rate_body_rad_s, stored_momentum_N_m_s(sensed, craft))
    for index in range(craft.wheel_count):
        command.wheel_torque_N_m[index] = dot(craft.wheel_allocation[index], on_wheels_N_m)


def without_coils(law: Law, step: Callable[..., None]) -> Law:
    """Return a law that shares its torque as it is on a spacecraft with wheels alone. Nothing then unloads them."""
    shared = (*MOMENTUM_GAINS, *momentum_settings(cap=0.0))
    with_coils = law.margins
    propose = law.propose
    assert with_coils and propose

    def margins(values: Values, design: Design) -> Values:
        zeros = np.zeros(len(next(iter(values.values()))))
        return with_coils({**values, "split": zeros, "k_des": zeros}, design)

    return replace(
        law,
        step=step,
        gains={name: gain for name, gain in law.gains.items() if name not in shared},
        settings={name: setting for name, setting in law.settings.items() if name not in shared},
        propose=lambda design: {
            name: bounds for name, bounds in propose(design).items() if name not in shared
        },
        margins=margins,
        senses=tuple(word for word in law.senses if word != "field"),
        drives=("wheels",),
        traits=replace(law.traits, cautions=Traits().cautions),
        equation=law.equation.replace(MOMENTUM_EQUATION, _WHEELS_ALONE_EQUATION),
    )

"""What a law's equation takes for granted, so that the law can be written from an export alone."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tuner.export.actuators import ExportedCoils, ExportedWheels
from tuner.export.cones import steers_round_cones
from tuner.export.conversion import Converter
from tuner.export.sites import site_key
from tuner.flight import ESTIMATORS, LAWS
from tuner.model.law import Traits
from tuner.registry import target_for
from tuner.results.schema import GainEntry

# A command's tolerance is a fraction of the phase's largest command, plus a fraction of the actuator's limit.
# Without the second, a body that rests on its target would be asked for digits that its inputs lack.
TOLERANCES = {"double": (1e-9, 1e-11), "float": (1e-3, 1e-4)}
# A detour depends on the angle to a cone, which the kernel's arccosine gives only within 2e-8 rad.
_TOLERANCES_WITH_CONES = TOLERANCES | {"double": (1e-9, 1e-5)}

_ATTITUDE = (
    "q = (q1, q2, q3, q4): the estimated attitude, scalar last. With u = (q1, q2, q3), an inertial vector x"
    " is in body axes to_body(q, x) = (q4^2 - dot(u, u)) * x + 2 * dot(u, x) * u - 2 * q4 * cross(u, x)"
)
_ORBIT = (
    "Inertial axes are GCRS. r, v: position from the Earth's centre, and velocity, in those axes (not"
    " Earth-fixed). sun_inertial: the unit vector from the spacecraft to the Sun, also in eclipse."
    " B_inertial: the on-board model's field, not the measured one"
)
_BENCH = (
    "Inertial axes are the laboratory's, with z up, and r = [0, 0, 1]. sun_inertial: the unit vector to the"
    " lamp. B_inertial: the cage's field, not the measured one"
)


@dataclass(frozen=True)
class Constant:
    """A constant is a number of the design that is not in the gain table."""

    value: Any
    unit: str = ""


def _constant(value: Any, unit: str = "") -> Constant:
    """Round to 13 digits, and clear the rounding errors that a pseudo-inverse leaves in place of zeros."""
    numbers = np.array(value, dtype=float)
    numbers = np.where(np.abs(numbers) < 1e-14 * np.abs(numbers).max(), 0.0, numbers)
    return Constant(np.vectorize(lambda number: float(f"{number:.13g}") + 0.0)(numbers).tolist(), unit)


def constants(
    inputs: Mapping[str, Any],
    coils: ExportedCoils | None,
    wheels: ExportedWheels | None,
    converter: Converter,
) -> dict[str, Constant]:
    """Return the numbers of the targets and actuators that the definitions refer to."""
    found = {}
    target = inputs["target"]
    for name in ("primary", "secondary"):
        if target[name] and isinstance(target[name]["toward"], list):
            found[f"{name}_inertial"] = _constant(target[name]["toward"])
    if coils:
        # As in the equation, where m stays in SI beside wheels.
        size, unit = (
            (1.0, "A m^2") if wheels else (converter.onboard.dipole_A_m2, converter.export.dipole_unit)
        )
        found |= {
            "coil_dipoles": _constant(coils.dipole_body_A_m2 / size, unit),
            "coil_allocation": _constant(coils.allocation_per_A_m2 * size, f"1/({unit})"),
            "m_max": _constant(coils.weakest_A_m2 / size, unit),
            "duty_cycle": _constant(coils.duty_cycle),
            "coil_delay": _constant(coils.delay_s, "s"),
        }
    if wheels:
        found |= {
            "wheel_axes": _constant(wheels.axes_body),
            "wheel_allocation": _constant(np.linalg.pinv(wheels.axes_body.T)),
            "wheel_inertia": _constant(wheels.inertia_kg_m2, "kg m^2"),
            "h_max": _constant(wheels.max_momentum_N_m_s, "N m s"),
            "wheel_max_torque": _constant(wheels.max_torque_N_m, "N m"),
        }
    if wheels and wheels.delay_s:
        found["wheel_delay"] = _constant(wheels.delay_s, "s")
    if wheels and wheels.time_constant_s is not None:
        found["wheel_time_constant"] = _constant(wheels.time_constant_s, "s")
    if wheels and wheels.torque_at_max_speed_N_m is not None:
        found["wheel_torque_at_max_speed"] = _constant(wheels.torque_at_max_speed_N_m, "N m")
    if target["profile"]:
        found["profile"] = Constant(target["profile"])
    return found


def frames(inputs: Mapping[str, Any]) -> str:
    """Return the statement that defines the inertial axes, and the vectors that are known in them."""
    return _BENCH if any(dotted.startswith("air_bearing.") for dotted in inputs["nominal"]) else _ORBIT


def _targets(inputs: Mapping[str, Any]) -> Iterator[str]:
    target = inputs["target"]
    if inputs.get("aims_by_sun_sensors"):
        yield "primary: the Sun's unit vector as the Sun sensors give it, and zero while they have none"
        yield "primary_axis: the unit body vector that should point along primary"
        return
    yield _ATTITUDE
    yield frames(inputs)
    if target["profile"]:
        yield (
            "profile: rows of (time in s since the phase began, q1, q2, q3, q4). q_profile turns at a steady"
            " rate, the short way, from each row to the next, and holds still before the first and after the"
            " last. to_inertial is the inverse of to_body"
        )
    for name in ("primary", "secondary"):
        if not (aim := target[name]):
            continue
        if target["profile"]:
            yield f"{name}_inertial = to_inertial(q_profile, {name}_axis)"
        elif isinstance(toward := aim["toward"], dict) and "site" in toward:
            site = site_key(toward["site"])
            yield f"{name}_inertial = unit(site - r), where site is the place of {site}, in inertial axes"
        elif not isinstance(toward, list):
            yield f"{name}_inertial = {target_for(toward).formula.format_map(toward if isinstance(toward, dict) else {})}"
        yield f"{name} = to_body(q, {name}_inertial)"
        yield f"{name}_axis: the unit body vector that should point along {name}"
    if target["primary"]["either_way"]:
        yield "Pointing straight away from primary counts as on target, but primary is never negated"


def _target_rate(target: Mapping[str, Any], converter: Converter) -> Iterator[str]:
    if target["rate"] != "follow":
        yield "w_target: the constant in the table, in body axes"
    elif not target["primary"]:
        yield "w_target = 0"
    else:
        yield "p = primary_inertial; a name that ends in _next is the same quantity one period later"
        if target["secondary"]:
            yield "n = cross(p, secondary_inertial)"
            yield "roll = dot(cross(n, n_next), p) / (dot(n, n) + 1e-12)"
        rotation = "cross(p, p_next) + roll * p" if target["secondary"] else "cross(p, p_next)"
        to_degrees = " * 180 / pi" if converter.onboard.angle_rad != 1 else ""
        yield f"w_target = to_body(q, {rotation}) / period{to_degrees}"


def _coils(coils: ExportedCoils) -> Iterator[str]:
    yield (
        "coil_dipoles has a row for each coil: its dipole in body axes at full drive. coil_allocation is its"
        " pseudo-inverse. m_max is what the coils can make along their weakest body axis"
    )
    yield "drive_i = dot(coil_allocation_i, m), as a fraction of full drive"
    if coils.keep_direction:
        yield "Saturation: every drive_i is divided by max(1, the largest |drive_i|)"
    else:
        yield "Saturation: each drive_i is clipped to [-1, 1] on its own"
    yield "saturated_dipole = sum(drive_i * coil_dipoles_i); the torque on the body is cross(dipole, B)"
    if coils.pwm_bits:
        yield f"The driver then rounds each drive_i to the nearest multiple of 1/{2**coils.pwm_bits - 1}"
    yield (
        "Hold: the drive starts coil_delay after the sample, stays constant for duty_cycle * period, and is"
        " zero until the next one starts. m is not scaled up to make good the duty cycle"
    )


def _wheels(wheels: ExportedWheels) -> Iterator[str]:
    yield (
        "axis_i: row i of wheel_axes, in body axes. h_i: wheel_inertia_i times the wheel's speed about axis_i"
        " in rad/s, relative to the body. pinv(axes) is wheel_allocation, with a row for each wheel"
    )
    yield (
        "A wheel torque acts on the wheel, about axis_i; the body feels the opposite. Saturation: each is"
        " clipped to +-wheel_max_torque_i on its own. It is held for one whole period, from the sample or"
        " from any wheel_delay after it, and the wheel's driver keeps |h_i| from passing h_max_i"
    )
    if wheels.time_constant_s is not None:
        yield "The motor follows that torque with a first-order lag of wheel_time_constant_i, which is not flight code"
    if wheels.torque_at_max_speed_N_m is not None:
        yield (
            "The most that the motor gives falls in a line from wheel_max_torque_i at rest to"
            " wheel_torque_at_max_speed_i at h_max_i. Flight code does not allow for that"
        )


def tolerances(stored: GainEntry) -> dict[str, tuple[float, float]]:
    """Return a phase's two fractions of tolerance, by precision."""
    return _TOLERANCES_WITH_CONES if steers_round_cones(stored) else TOLERANCES


def _tolerance(stored: GainEntry, coils: ExportedCoils | None, wheels: ExportedWheels | None) -> str:
    limits = []
    if coils:
        limits.append("m_max for a dipole")
    if wheels:
        limits.append("the least wheel_max_torque for a torque")
    bounds = ", or ".join(
        f"{peak:g} * peak + {limit:g} * limit in {precision}"
        for precision, (peak, limit) in tolerances(stored).items()
    )
    return (
        f"Tolerance for the test vectors: {bounds}. peak is the largest component of that command in the"
        f" phase's rows, before saturation; limit is {' and '.join(limits)}"
    )


def _traits(name: str | None) -> Traits:
    return next((law.traits for law in (*LAWS, *ESTIMATORS.values()) if law.name == name), Traits())


def _symbols(stored: GainEntry, used: set[str], target: Mapping[str, Any]) -> Iterator[str]:
    for name in ("primary", "secondary"):
        if name in used and not target[name]:
            yield f"There is no {name} target: {name} and {name}_axis are zero"
    if "B_previous" in used:
        yield "A name that ends in _previous is the same quantity one sample earlier"
    if "sun" in used:
        yield "sun: the unit vector to the Sun in body axes; zero while the Sun sensors have none"
    if stored["inertia_kg_m2"]:
        yield "J: the inertia tensor in body axes with the wheels locked, row by row"
    yield from _traits(stored["law"]).symbols(target)
    if "across" in used:
        yield (
            "The part of x across B is x - B * dot(x, B) / dot(B, B). Shortened to a length means scaled down"
            " to it if longer; with split = 0 there is no such limit"
        )
    yield from _traits(stored["estimator"]).symbols(target)


def definitions(
    stored: GainEntry,
    inputs: Mapping[str, Any],
    coils: ExportedCoils | None,
    wheels: ExportedWheels | None,
    converter: Converter,
) -> Iterator[str]:
    """Yield the statements that define an equation's symbols, under the mission file's names."""
    if not stored["drives"] and not inputs.get("wheel_orders"):
        return
    target = inputs["target"]
    used = set(re.findall(r"\w+", stored["equation"]))
    # A plug-in's equation is free text, so it may use anything.
    plug_in = bool(inputs["laws"][0]["plugin_sha256"])
    yield (
        "The law runs once every period = control_period_s, on one sample, and its state is zero when the"
        " phase begins. unit(x) = x / |x|; a division by a length of zero gives zero"
    )
    if plug_in or "w" in used:
        yield "w: the body's rate relative to inertial space, not to the orbit frame, in body axes"
    if target["primary"]:
        yield from _targets(inputs)
    if plug_in or "w_target" in used:
        unaimed = {"primary": None} if inputs.get("aims_by_sun_sensors") else {}
        yield from _target_rate(target | unaimed, converter)
    yield from _symbols(stored, used, target)
    if coils:
        yield from _coils(coils)
    if wheels:
        yield from _wheels(wheels)
    yield _tolerance(stored, coils, wheels)

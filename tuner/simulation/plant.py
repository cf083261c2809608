"""Lays the cases' hardware out for the kernel, one column for each case."""

import itertools
import math
from typing import Any

import numpy as np

from tuner import quaternions
from tuner.kernel.constants import STANDARD_GRAVITY_M_S2
from tuner.kernel.layout import Plant
from tuner.mission.cases import Cases
from tuner.mission.reading.inertia import symmetric
from tuner.mission.scenario import PERIOD_KEY, Scenario

Fields = dict[str, Any]


def _each(name: str, **fields: np.ndarray) -> Fields:
    """Fields of a list of records, from arrays of (cases, items, ...)."""
    return {
        f"{name}.{at}.{field}": values[:, at]
        for field, values in fields.items()
        for at in range(values.shape[1])
    }


def box_areas_m2(scenario: Scenario, cases: Cases) -> np.ndarray:
    if "spacecraft.size" not in cases or not scenario.document.spacecraft.box_faces:
        return np.zeros((len(cases), 3))
    return cases["spacecraft.size"].prod(axis=1, keepdims=True) / cases["spacecraft.size"]


def sides(scenario: Scenario) -> list[tuple[str, int]]:
    """The key and the sign of the normal of each exposed side of the user's faces."""
    return [
        (f"spacecraft.faces.{at}", sign)
        for at, face in enumerate(scenario.document.spacecraft.faces)
        for sign in (1, -1)[: 1 + face.two_sided]
    ]


def mean_area_m2(scenario: Scenario, cases: Cases) -> np.ndarray:
    """Averaged over all attitudes, a body shows a quarter of its surface."""
    return (
        2 * box_areas_m2(scenario, cases).sum(axis=1)
        + sum(cases[f"{face}.area"] for face, _ in sides(scenario))
    ) / 4


def _craft(scenario: Scenario, cases: Cases) -> Fields:
    design, nominal, target = scenario.design, cases.as_designed(), scenario.target
    fields: Fields = {
        "period_s": cases[PERIOD_KEY],
        "primary_axis_body": [target.primary.body] if target.primary else 0.0,
        "secondary_axis_body": [target.secondary.body] if target.secondary else 0.0,
        "inertia_kg_m2": design.inertia_kg_m2[None],
        "inverse_inertia": np.linalg.inv(design.inertia_kg_m2)[None],
        "max_dipole_A_m2": design.max_dipole_A_m2,
        "duty_cycle": nominal.get("magnetorquers.duty_cycle", 1.0),
        "weight_N": nominal["spacecraft.mass"] * STANDARD_GRAVITY_M_S2 * scenario.on_bench,
        "wheel_count": scenario.wheel_count,
    }
    if scenario.wheel_count:
        fields["wheel_axis_body"] = nominal["wheels.axes"]
        fields["wheel_allocation"] = np.linalg.pinv(nominal["wheels.axes"][0].T)[None]
        fields["wheel_max_momentum_N_m_s"] = nominal.wheel_limit_N_m_s()
    return {f"craft.{name}": value for name, value in fields.items()}


def _body(scenario: Scenario, cases: Cases) -> Fields:
    locked, fields = cases.inertia_kg_m2(), {}
    if scenario.on_bench:  # Borges et al., eq. 3
        offset_m, mass_kg = cases["air_bearing.offset"], cases["spacecraft.mass"][:, None]
        locked = locked + mass_kg[..., None] * (
            (offset_m**2).sum(1)[:, None, None] * np.eye(3) - offset_m[:, :, None] * offset_m[:, None, :]
        )
        fields = {
            "weight_arm_body_N_m": mass_kg * STANDARD_GRAVITY_M_S2 * offset_m,
            "offset_body_m": offset_m,
        }
    free = locked - cases.rotor_inertia_kg_m2()
    moments, diagonal = np.linalg.eigvalsh(free), np.diagonal(free, axis1=1, axis2=2)
    if scenario.on_bench:
        fields["pendulum_rate_squared"] = (
            np.linalg.norm(fields["weight_arm_body_N_m"], axis=1) / moments[:, 0]
        )
    return fields | {
        "inertia_kg_m2": free,
        "locked_inertia_kg_m2": locked,
        "inverse_inertia": np.linalg.inv(free),
        "inverse_moments": 1 / diagonal,
        "euler_factors": (diagonal[:, [1, 2, 0]] - diagonal[:, [2, 0, 1]]) / diagonal,
        "inverse_least_inertia": 1 / moments[:, 0],
        "inverse_determinant": 1 / moments.prod(axis=1),
        "residual_dipole_A_m2": cases["spacecraft.residual_dipole"] * ("residual-dipole" in scenario.torques),
        "wander_cone_rad": cases["spacecraft.residual_wander"],
        "wander_memory": np.exp(-cases[PERIOD_KEY] / cases["spacecraft.residual_wander_time"]),
        "least_tilt_cosine": np.cos(cases["air_bearing.tilt_limit"]) - 1e-12 if scenario.on_bench else -2.0,
    }


def _surfaces(scenario: Scenario, cases: Cases) -> Fields:
    fields = {
        "box_areas_m2": box_areas_m2(scenario, cases),
        "center_of_mass_m": cases["spacecraft.center_of_mass"],
        "drag_coefficient": cases["spacecraft.drag_coefficient"],
        "specular": cases["spacecraft.reflectivity"],
        "diffuse": cases["spacecraft.diffuse_reflectivity"],
    }
    for at, (face, sign) in enumerate(sides(scenario)):
        fields[f"faces.{at}.normal_body"] = sign * cases[f"{face}.normal"]
        fields[f"faces.{at}.arm_body_m"] = cases[f"{face}.center"] - cases["spacecraft.center_of_mass"]
        fields[f"faces.{at}.area_m2"] = cases[f"{face}.area"]
    return fields


def _coils(scenario: Scenario, cases: Cases) -> Fields:
    if not scenario.coil_count:
        return {}
    (dipole, current_A, power_W), nominal = cases.coil_ratings(), cases.as_designed()
    working, polarity = 1 - cases["magnetorquers.failed"], 1 - 2 * cases["magnetorquers.reversed"]
    bits = scenario.document.magnetorquers.pwm_bits if scenario.document.magnetorquers else 0
    return {
        "coil_levels": 2.0**bits - 1,
        "coil_nonlinearity": cases["magnetorquers.nonlinearity"],
        "coil_noise": cases["magnetorquers.noise"],
        "coil_time_constant_s": cases["magnetorquers.rise_time"] / math.log(9),
        "duty_cycle": cases["magnetorquers.duty_cycle"],
    } | _each(
        "coils",
        allocation_per_A_m2=scenario.coil_allocation[None],
        nominal_dipole_A_m2=nominal.coil_ratings()[0][..., None] * nominal["magnetorquers.axes"],
        dipole_A_m2=(dipole * working * polarity)[..., None] * cases["magnetorquers.axes"],
        current_A=current_A * working,
        power_W=power_W * working,
    )


def _wheels(scenario: Scenario, cases: Cases) -> Fields:
    if not scenario.wheel_count:
        return {}
    return _each(
        "wheels",
        axis_body=cases["wheels.axes"],
        across_body=quaternions.perpendicular(cases["wheels.axes"]),
        inertia_kg_m2=cases["wheels.inertia"],
        nominal_over_true_inertia=scenario.nominal["wheels.inertia"] / cases["wheels.inertia"],
        max_torque_N_m=cases["wheels.max_torque"],
        max_momentum_N_m_s=cases.wheel_limit_N_m_s(),
        coulomb_friction_N_m=cases["wheels.coulomb_friction"],
        viscous_decay_per_s=cases["wheels.viscous_friction"] / cases["wheels.inertia"],
        static_imbalance_kg_m=cases["wheels.static_imbalance"],
        dynamic_imbalance_kg_m2=cases["wheels.dynamic_imbalance"],
        position_body_m=cases["wheels.positions"],
    )


def _sensors(cases: Cases) -> Fields:
    turned = quaternions.to_body(quaternions.turn(cases["magnetometer.misalignment"])[:, None], np.eye(3))
    response = symmetric(cases["magnetometer.scale"], cases["magnetometer.skew"])
    fields = {
        "drift_memory": np.exp(-cases[PERIOD_KEY] / cases["knowledge.correlation_time"]),
        "field_response": (response[:, :, None, :] * turned[:, None, :, :]).sum(axis=-1),
        "field_coupling_T_per_A_m2": cases["magnetometer.coil_coupling"],
    }
    fields |= {
        f"field_{name}_T": cases[f"magnetometer.{name}"] for name in ("noise", "bias", "resolution", "range")
    }
    for error in ("noise", "bias", "drift"):
        fields |= {
            f"attitude_{error}_rad": cases[f"knowledge.attitude_{error}"],
            f"rate_{error}_rad_s": cases[f"knowledge.rate_{error}"],
        }
    return fields


def _cut_by(scenario: Scenario) -> tuple[bool, bool, bool]:
    """Whether the coils' delay, their duty cycle and the magnetometer's delay cut the period."""
    driven = "magnetorquers" in scenario.law.drives
    return (
        driven and scenario.has("magnetorquers.delay"),
        driven and scenario.has("magnetorquers.duty_cycle", ideal=1.0),
        scenario.senses("field") and scenario.has("magnetometer.delay"),
    )


def segment_count(scenario: Scenario) -> int:
    return 1 + sum(_cut_by(scenario))


def _segments(scenario: Scenario, cases: Cases) -> Fields:
    """Cuts the period wherever the drive changes or the magnetometer samples. Times here are in periods."""
    period_s = cases[PERIOD_KEY][:, None]
    delay, age = (
        np.round(cases.get(dotted)[:, None] / period_s, 9)
        for dotted in ("magnetorquers.delay", "magnetometer.delay")
    )
    duty, sampled = cases.get("magnetorquers.duty_cycle", 1.0)[:, None], np.ceil(age) - age
    cuts = [np.zeros_like(period_s), np.ones_like(period_s)]
    cuts += itertools.compress([delay % 1, np.round(delay + duty, 9) % 1, sampled], _cut_by(scenario))
    edges = np.sort(np.concatenate(cuts, axis=1), axis=1)
    since_command = (edges[:, 1:] + edges[:, :-1]) / 2 - delay
    return {"field_age": np.ceil(age) - 1} | _each(
        "segments",
        start_s=edges[:, :-1] * period_s,
        end_s=edges[:, 1:] * period_s,
        command_age=np.where(since_command % 1 <= duty, np.maximum(-np.floor(since_command), 0), -1),
        samples_field=(edges[:, 1:] == sampled).astype(float),
    )


def _aims(scenario: Scenario) -> Fields:
    phase, target = scenario.phase, scenario.target
    fields: Fields = {f"{name}_weight": weight for name, weight in phase.weights}
    for name, aim in (("primary", target.primary), ("secondary", target.secondary)):
        if aim is None:
            fields[f"{name}_weight"] = 0.0
        elif isinstance(aim.toward, tuple):
            fields[f"{name}_inertial"] = [aim.toward]
    return fields | {
        "target_rate_body_rad_s": 0.0 if target.rate == "follow" else [target.rate],
        "pointing_stop_rad": phase.stop_if.pointing_above or 4.0,
        "pointing_limit_rad": phase.pointing_limit,
        "settling_band_rad_s": phase.settling_band,
    }


def pack_plant(scenario: Scenario, cases: Cases, noise_keys: np.ndarray) -> np.ndarray:
    fields = (
        _craft(scenario, cases)
        | _body(scenario, cases)
        | _surfaces(scenario, cases)
        | _coils(scenario, cases)
    )
    fields |= _wheels(scenario, cases) | _sensors(cases) | _segments(scenario, cases) | _aims(scenario)
    # Any 62 bits make a finite double, which passes through memory unchanged.
    return Plant.layout.pack(
        fields | {"noise_key": (noise_keys >> np.uint64(2)).view(np.float64)}, len(cases)
    )

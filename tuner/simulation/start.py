"""The state in which each case begins a phase, and the limits that follow from it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tuner import quaternions
from tuner.kernel.layout import Plant, Status
from tuner.mission.cases import Cases
from tuner.mission.scenario import Scenario

_SPIN_ALLOWANCE_RAD_S = math.radians(30)
_STRONGEST_FIELD_T = 1.5e-4


@dataclass(frozen=True)
class Start:
    """One row for each case."""

    elapsed_s: np.ndarray  # in earlier phases
    position_m: np.ndarray
    velocity_m_s: np.ndarray
    attitude: np.ndarray
    rate_rad_s: np.ndarray
    wheel_momentum_N_m_s: np.ndarray  # relative to the body
    reached: np.ndarray


def first_start(scenario: Scenario, cases: Cases) -> Start:
    position_m, velocity_m_s = np.zeros((2, len(cases), 3)) if scenario.on_bench else cases.orbit_state()
    wheels = cases["initial.wheel_momentum"] if scenario.wheel_count else np.zeros((len(cases), 0))
    return Start(
        np.zeros(len(cases)),
        position_m,
        velocity_m_s,
        cases["initial.attitude"],
        cases["initial.rate"],
        wheels,
        np.ones(len(cases), bool),
    )


def relative_to_target(scenario: Scenario, cases: Cases, name: str) -> bool:
    """Whether `initial.NAME` is "target". A dispersion about the nominal is then an offset from it."""
    dotted = f"initial.{name}"
    absolute = dotted in cases.drawn and not scenario.dispersions[dotted].about_nominal
    return getattr(scenario.initial, name) == "target" and not absolute and scenario.previous is None


def _shortest_turn(body: np.ndarray, inertial: np.ndarray) -> np.ndarray:
    """The attitude nearest the identity in which an inertial direction lies along a body vector."""
    axis, cosine = np.cross(body, inertial), (body * inertial).sum(-1, keepdims=True)
    sine = np.linalg.norm(axis, axis=-1, keepdims=True)
    axis = np.where(sine > 1e-12, axis / np.maximum(sine, 1e-300), quaternions.perpendicular(inertial))
    return quaternions.turn(axis * np.arctan2(sine, cosine))


def target_attitude(scenario: Scenario, primary: np.ndarray, secondary: np.ndarray) -> np.ndarray:
    """From the target's inertial directions: the primary exactly, and the secondary as nearly as can be."""
    first, second = scenario.target.primary, scenario.target.secondary
    if first is None:
        return np.array([[0.0, 0.0, 0.0, 1.0]])
    axis = np.array(first.body)
    attitude = _shortest_turn(axis, primary)
    if second is None:
        return attitude
    wanted, seen = np.cross(axis, second.body), np.cross(axis, quaternions.to_body(attitude, secondary))
    roll_rad = np.arctan2((np.cross(wanted, seen) * axis).sum(-1), (wanted * seen).sum(-1))
    return quaternions.compose(quaternions.turn(roll_rad[:, None] * axis), attitude)


def rotor_momentum_N_m_s(cases: Cases, rate_rad_s: np.ndarray) -> np.ndarray:
    """What a locked wheel holds by turning with the body."""
    if "wheels.axes" not in cases:
        return np.zeros((len(cases), 0))
    return cases["wheels.inertia"] * (cases["wheels.axes"] * rate_rad_s[:, None]).sum(-1)


def state_fields(scenario: Scenario, cases: Cases, start: Start) -> dict[str, Any]:
    pending = ("calm_since_s", "detumble_time_s", "inside_since_s", "acquisition_time_s", "lost_since_s")
    fields = {
        "status": np.where(start.reached, Status.OK, Status.NOT_REACHED),
        "end_time_s": np.where(start.reached, 0.0, -1.0),
        "body.attitude": start.attitude,
        "body.rate_rad_s": start.rate_rad_s,
        "sensed.target_rate_body_rad_s": 0.0 if scenario.target.rate == "follow" else [scenario.target.rate],
        **{f"tally.{name}": -1.0 for name in pending},
    }
    if scenario.wheel_count:
        fields["body.wheel_momentum_N_m_s"] = start.wheel_momentum_N_m_s + rotor_momentum_N_m_s(
            cases, start.rate_rad_s
        )
    return fields


def limit_fields(scenario: Scenario, cases: Cases, start: Start, plant: np.ndarray) -> dict[str, Any]:
    """A body has spun up once it turns much faster than its own energy, its wheels or its target explain."""
    phase, rate = scenario.phase, start.rate_rad_s
    inertia = Plant.layout.read(plant, "locked_inertia_kg_m2").reshape(-1, 3, 3)
    per_least = Plant.layout.read(plant, "inverse_least_inertia")
    twice_energy_J = (rate * (inertia * rate[:, None]).sum(-1)).sum(-1)
    swing_squared = (
        Plant.layout.read(plant, "pendulum_rate_squared")
        + np.linalg.norm(cases["spacecraft.residual_dipole"], axis=1) * _STRONGEST_FIELD_T * per_least
    )
    limit_rad_s = 1.5 * np.sqrt(twice_energy_J * per_least + 4 * swing_squared) + _SPIN_ALLOWANCE_RAD_S
    if scenario.target.rate != "follow":
        limit_rad_s += 2 * np.linalg.norm(scenario.target.rate)
    if scenario.wheel_count:
        limit_rad_s += cases.wheel_limit_N_m_s().sum(axis=1) * per_least
    stated = phase.stop_if.rate_above
    return {
        "spin_limit_rad_s": stated or limit_rad_s,
        "spin_limit_status": Status.LIMIT if stated else Status.SPUN_UP,
        "detumbled_below": phase.detumbled.rate or (phase.detumbled.energy_ratio or 0.01) * twice_energy_J,
    }

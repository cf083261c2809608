"""The momentum budget: what must be held or removed, against what the wheels hold and the coils can unload."""

import math

import numpy as np

from tuner import quaternions
from tuner.mission.scenario import Scenario
from tuner.model.kicks import events_with, kicks
from tuner.model.setup import Columns
from tuner.plant.actuators.authority import spanned
from tuner.plant.actuators.failures import failed_coil_sets, failed_wheel_sets
from tuner.plant.actuators.magnetorquers import nominal_dipoles_A_m2
from tuner.plant.actuators.wheel_keys import first_momentum_N_m_s, limits_N_m_s
from tuner.results.budget_schema import MomentumBudget, StoredMomentum, WheelCapacity
from tuner.review.torque_balance import uncounted_torques

_DIRECTIONS = 400  # among which the coils' weakest is sought
_FIELD_SAMPLES = 200  # in one orbit


def _capacity_without(scenario: Scenario, failed: tuple[int, ...]) -> WheelCapacity:
    """Return the momentum at which the first wheel is full, when it is shared out by least squares as on board."""
    axes = np.delete(scenario.nominal["wheels.axes"], failed, axis=0)
    limits = np.delete(limits_N_m_s(scenario.as_designed())[0], failed)
    basis = spanned(axes)[0]
    momentum_N_m_s = 0.0
    if len(basis):
        momentum_N_m_s = float(1 / (np.linalg.norm(np.linalg.pinv(basis @ axes.T), axis=1) / limits).max())
    return {"momentum_N_m_s": momentum_N_m_s, "failed": [at + 1 for at in failed], "directions": len(basis)}


def wheel_capacity(scenario: Scenario) -> WheelCapacity:
    """Return the wheels' capacity under the worst set of failures that the phase can meet."""
    capacities = (_capacity_without(scenario, failed) for failed in failed_wheel_sets(scenario))
    return min(capacities, key=lambda each: (each["directions"], each["momentum_N_m_s"]))


def _events_N_m_s(scenario: Scenario) -> float:
    """Return the sum of the magnitudes of the nominal kicks and burns that fall within the phase."""
    cases = scenario.as_designed()
    duration_s = scenario.phase.duration
    impulses_N_m_s = [
        scenario.design.inertia_kg_m2 @ kick.rate_rad_s[0]
        for kick in kicks(cases)
        if kick.end_s[0] < duration_s
    ]
    for event in events_with(cases, "torque"):
        length_s = min(cases[f"{event}duration"][0], max(duration_s - cases[f"{event}at"][0], 0))
        impulses_N_m_s.append(cases[f"{event}torque"][0] * length_s)
    return float(sum(np.linalg.norm(impulse) for impulse in impulses_N_m_s))


def static_momentum(scenario: Scenario) -> MomentumBudget:
    """Return the part of the momentum budget that needs no simulation."""
    budget: MomentumBudget = {}
    if scenario.law.drives_wheels:
        budget["wheels"] = wheel_capacity(scenario)
    if not scenario.previous:
        cases = scenario.as_designed()
        momentum_N_m_s = scenario.design.inertia_kg_m2 @ cases["initial.rate"][0]
        if "wheels.axes" in cases:
            momentum_N_m_s += first_momentum_N_m_s(cases)[0] @ cases["wheels.axes"][0]
        budget["nominal_start_N_m_s"] = float(np.linalg.norm(momentum_N_m_s))
    if events_N_m_s := _events_N_m_s(scenario):
        budget["events_N_m_s"] = events_N_m_s
    return budget


def _coil_capacity_N_m_s(scenario: Scenario, history: Columns, times_s: np.ndarray) -> float:
    """Return the momentum that the coils could remove over these times whatever its direction, at full drive.

    Along an inertial direction each coil gives the magnitude of its torque's component, since it can take either sign.
    """
    middles_s = np.linspace(times_s[0], times_s[-1], 2 * _FIELD_SAMPLES + 1)[1::2]
    rows = np.searchsorted(history["t_s"], middles_s)
    dipoles_A_m2 = nominal_dipoles_A_m2(scenario.as_designed()) * scenario.design.duty_cycle
    torques_N_m = quaternions.to_body(
        quaternions.inverse(history["attitude"][rows]),
        np.cross(dipoles_A_m2[:, None], history["field_body_T"][rows]),
    )
    # Under a field that hardly turns the least is sharp, and lies along the field itself.
    principal = np.linalg.eigh(np.einsum("cti,ctj->ij", torques_N_m, torques_N_m))[1].T
    directions = np.concatenate([quaternions.spread_directions(_DIRECTIONS), principal])
    each_N_m_s = np.abs(torques_N_m @ directions.T).mean(axis=1) * (times_s[-1] - times_s[0])
    return min(
        float(np.delete(each_N_m_s, failed, axis=0).sum(axis=0).min())
        for failed in failed_coil_sets(scenario)
    )


def stored_momentum(scenario: Scenario, history: Columns) -> StoredMomentum:
    """Return what the disturbances of a `torque_history` store, in inertial axes.

    In each whole orbit, the secular part is the net change, and the cyclic part is the largest departure from a steady
    growth at that rate.
    """
    times_s = history["t_s"]
    torque_N_m = history["torque_inertial_N_m"]
    steps_N_m_s = (torque_N_m[1:] + torque_N_m[:-1]) / 2 * np.diff(times_s)[:, None]
    gained_N_m_s = np.concatenate([np.zeros((1, 3)), steps_N_m_s.cumsum(axis=0)])
    orbit_s = math.tau / scenario.design.orbit_rate_rad_s
    orbits = int(times_s[-1] / orbit_s + 1e-6)
    window_s = orbit_s if orbits else float(times_s[-1])
    fractions = np.linspace(0, 1, 4 * _FIELD_SAMPLES + 1)
    windows_s = window_s * (np.arange(max(orbits, 1))[:, None] + fractions)
    within_N_m_s = np.stack([np.interp(windows_s, times_s, axis) for axis in gained_N_m_s.T], axis=-1)
    within_N_m_s = within_N_m_s - within_N_m_s[:, :1]
    secular_N_m_s = within_N_m_s[:, -1:]
    body_N_m_s = np.linalg.norm(history["body_momentum_N_m_s"], axis=1)
    stored: StoredMomentum = {
        "window_s": window_s,
        "is_whole_orbit": orbits > 0,
        "secular_N_m_s": float(np.linalg.norm(secular_N_m_s, axis=-1).max()),
        "cyclic_N_m_s": float(
            np.linalg.norm(within_N_m_s - fractions[:, None] * secular_N_m_s, axis=-1).max()
        ),
        "slew_N_m_s": float((body_N_m_s - np.minimum.accumulate(body_N_m_s)).max()),
        "not_counted": uncounted_torques(scenario),
    }
    if scenario.law.drives_coils:
        stored["coil_capacity_N_m_s"] = min(
            _coil_capacity_N_m_s(scenario, history, each) for each in windows_s
        )
    return stored

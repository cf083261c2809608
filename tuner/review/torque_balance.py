"""The torque budget of a design review: each disturbance against the actuators that one phase drives."""

import math

import numpy as np

from tuner.mission.scenario import Scenario
from tuner.model.kicks import events_with
from tuner.plant.actuators.failures import failed_coil_sets, failed_wheel_sets
from tuner.results.budget_schema import TorqueBudget
from tuner.review.error_sources import torque_title
from tuner.simulation.budget import torque_budget

_ROUNDING = 1e-7  # A torque about one axis that is this far below that about another is zero.
_ACTUATOR_TITLES = {"magnetorquers": "coils"}
_ZERO_BY_DEFAULT = {
    "spacecraft.residual_dipole": ("residual-dipole", "the residual dipole"),
    "spacecraft.center_of_mass": ("drag", "the offset of the centre of mass"),
}


def uncounted_torques(scenario: Scenario) -> list[str]:
    """Return the torques that act in the campaign, and that the nominal case's closed forms know nothing of."""
    found = [f"the {torque_title(each.name)}" for each in scenario.plugged if each.name in scenario.torques]
    if scenario.has_section("hysteresis_rods"):
        found.append("the hysteresis rods")
    for dotted, (torque, title) in _ZERO_BY_DEFAULT.items():
        if (
            torque in scenario.torques
            and dotted in scenario.dispersions
            and not scenario.nominal[dotted].any()
        ):
            found.append(f"{title} (zero in the nominal case, but dispersed)")
    return found


def _later_failures(scenario: Scenario) -> list[str]:
    found = []
    if scenario.law.drives_wheels and len(failed_wheel_sets(scenario)) > 1:
        found.append("wheels that fail by an event or a dispersion")
    if scenario.law.drives_coils and len(failed_coil_sets(scenario)) > 1:
        found.append("coils that fail by an event or a dispersion")
    return found


def torque_balance(scenario: Scenario) -> TorqueBudget | None:
    """Return the torque budget, or None on an air bearing and for a phase that drives no actuator."""
    if scenario.on_bench or not scenario.law.drives:
        return None
    torques = torque_budget(scenario, math.tau / scenario.design.orbit_rate_rad_s)
    disturbances_N_m = {
        torque_title(name): each for name, each in torques["disturbance_N_m"].items() if each.any()
    }
    for each in disturbances_N_m.values():
        each[each < _ROUNDING * each.max()] = 0.0
    if burns := events_with(scenario.as_designed(), "torque"):
        each_N_m = [scenario.nominal[f"{event}torque"] for event in burns]
        disturbances_N_m["largest burn"] = np.abs(each_N_m).max(axis=0)
    total_N_m = sum(disturbances_N_m.values(), np.zeros(3)).tolist()
    controls_N_m = {
        _ACTUATOR_TITLES.get(name, name): each.tolist()
        for name, each in torques["control_N_m"].items()
        if name in scenario.law.drives
    }
    return {
        "disturbance_N_m": {title: each.tolist() for title, each in disturbances_N_m.items()},
        "total_N_m": total_N_m,
        "control_N_m": controls_N_m,
        "ratio": {
            title: [own / total if total else None for own, total in zip(each, total_N_m, strict=True)]
            for title, each in controls_N_m.items()
        },
        "not_counted": uncounted_torques(scenario) + _later_failures(scenario),
    }

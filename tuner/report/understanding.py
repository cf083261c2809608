"""What `tuner check` understood of a mission, and what follows from it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tuner.environment.clock import to_datetime
from tuner.environment.elements import shape_of_orbit
from tuner.flight.laws.rate_limit import bdot_rate_limit_rad_s
from tuner.kernel.constants import EARTH_RADIUS_M
from tuner.mission.checks.switches import machine_lines
from tuner.mission.mission import Mission
from tuner.mission.parameters import label
from tuner.mission.scenario import Scenario
from tuner.mission.schema.surroundings import FORCES
from tuner.simulation.budget import torque_budget
from tuner.simulation.cost import case_s
from tuner.simulation.findings import findings
from tuner.simulation.gains import known_values
from tuner.simulation.passes import nominal_passes
from tuner.simulation.stability import flexibility_notes
from tuner.tuning.space import Space
from tuner.tuning.tune import expected_cost_s


def _orbit(scenario: Scenario, period_s: float) -> dict[str, Any] | None:
    if scenario.on_bench:
        return None
    axis_m, eccentricity, inclination = (
        float(value[0]) for value in shape_of_orbit(*scenario.as_designed().orbit_state())
    )
    return {
        "epoch": f"{to_datetime(float(scenario.nominal['orbit.epoch'])):%Y-%m-%dT%H:%M:%S}Z",
        "period_s": period_s,
        "perigee_altitude_m": axis_m * (1 - eccentricity) - EARTH_RADIUS_M,
        "apogee_altitude_m": axis_m * (1 + eccentricity) - EARTH_RADIUS_M,
        "inclination_deg": math.degrees(inclination),
    }


def _phase(scenario: Scenario, workers: int) -> dict[str, Any]:
    known = known_values(scenario, {})
    return {
        "law": scenario.law.name,
        "variant": scenario.law.variant or None,
        "duration_s": scenario.phase.duration,
        "control_period_s": scenario.phase.control_period,
        "follows": scenario.previous and scenario.previous.name,
        "values": known,
        "given": {
            name: value
            for name, value in known.items()
            if scenario.parameters[name].is_gain or not scenario.parameters[name].is_default
        }
        | {
            label(name, parameter.declared, axis): value
            for name, parameter in scenario.parameters.items()
            for axis, value in parameter.components
            if name not in known
        },
        "units": {name: parameter.declared.unit for name, parameter in scenario.parameters.items()},
        "search": {
            gene.label: {"low": gene.low, "high": gene.high, "unit": gene.unit}
            for gene in Space.of(scenario, known).genes
        },
        "dispersed": [scenario.key_name(dotted) for dotted in scenario.dispersions],
        "bdot_rate_limit_deg_s": math.degrees(bdot_rate_limit_rad_s(scenario)),
        "notes": [line for each in scenario.in_modes or [scenario] for line in each.law.traits.describe(each)]
        + list(machine_lines(scenario))
        + flexibility_notes(scenario, known),
        "passes": [each._asdict() for each in nominal_passes(scenario)],
        "expected_tune_s": (cost_s := expected_cost_s(scenario)) and 1.5 + cost_s / workers,
        "expected_montecarlo_s": 1.5 + 100 * case_s(scenario) / workers,
    }


def understand(mission: Mission, scenarios: Sequence[Scenario], workers: int) -> dict[str, Any]:
    """Return what `check --json` prints."""
    first = scenarios[0]
    period_s = math.tau / first.design.orbit_rate_rad_s
    environment = first.document.environment
    moments, axes = np.linalg.eigh(first.design.inertia_kg_m2)
    models = {
        "gravity": "sgp4" if first.rules.tle else environment.gravity,
        "field": environment.field.model,
        "atmosphere": environment.atmosphere.model,
    }
    return {
        "command": "check",
        "mission": mission.name,
        "mass_kg": first.nominal["spacecraft.mass"],
        "inertia_kg_m2": first.design.inertia_kg_m2,
        "principal_moments_kg_m2": moments,
        "principal_axes": axes.T,
        **{name: fact for component in first.available for name, fact in component.facts(first).items()},
        "notes": [line for component in first.components for line in component.describe(first)],
        "orbit": _orbit(first, period_s),
        "models": {} if first.on_bench else models,
        "forces": first.forces,
        "torques": first.torques,
        "left_out": (
            []
            if first.on_bench
            else [f"{name} force" for name in FORCES if name not in first.forces and not first.rules.tle]
            + [f"{c.name} torque" for c in first.available if c.switchable and c not in first.components]
        ),
        **torque_budget(first, period_s),
        "workers": workers,
        "phases": {scenario.name: _phase(scenario, workers) for scenario in scenarios},
        "warnings": findings(mission),
    }

"""Lays the cases out for the kernel, one column for each: the rigid body, then each component's values."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tuner.kernel.layout import Plant, State, Status
from tuner.kernel.rigid_body import equivalent_rate_squared
from tuner.kernel.simd.records import Layout, allocate
from tuner.metrics.mode_errors import judged_modes
from tuner.mission.physical import total_contribution
from tuner.mission.scenario import Scenario
from tuner.model.cases import Cases
from tuner.model.component import Fields, SharedRows, each
from tuner.model.setup import Setup, Start
from tuner.simulation.assembly import Assembly
from tuner.simulation.faults import add_faults

_SPIN_ALLOWANCE_RAD_S = math.radians(30)
_STRONGEST_FIELD_T = 1.5e-4


class PlantTable(NamedTuple):
    """The kernel's `Plant` records and the components' values, with a column for each case."""

    rows: np.ndarray
    scalar_rows: dict[int, bool]  # as in `Layout.scalar_rows`; no stage may change a whole number
    tables: list[np.ndarray]  # whose addresses are among the rows


def set_up(assembly: Assembly, cases: Cases, start: Start) -> Setup:
    """Return a batch's `Setup`, with each case's segment edges and locked inertia."""
    scenario = assembly.scenario
    cuts = [cut for component in scenario.components for cut in component.cuts(scenario, cases)]
    edges = np.sort(np.stack([np.zeros(len(cases)), np.ones(len(cases)), *cuts], axis=1), axis=1)
    return Setup(
        scenario,
        assembly.run,
        cases,
        start,
        edges,
        cases.inertia_kg_m2() + total_contribution(cases).inertia_kg_m2,
        assembly.first_rows,
    )


def _craft(scenario: Scenario, setup: Setup) -> Fields:
    target = scenario.target
    fields: Fields = {
        "period_s": setup.period_s,
        "primary_axis_body": [target.primary.body] if target.primary else 0.0,
        "secondary_axis_body": [target.secondary.body] if target.secondary else 0.0,
        "inertia_kg_m2": scenario.design.inertia_kg_m2[None],
        "inverse_inertia": np.linalg.inv(scenario.design.inertia_kg_m2)[None],
        "duty_cycle": 1.0,
    }
    for component in scenario.components:
        fields |= component.craft(scenario.as_designed())
    return {f"craft.{name}": value for name, value in fields.items()}


def _body(scenario: Scenario, setup: Setup, commanded_rad_s: float) -> Fields:
    """Return the rigid body's fields of `Plant`, with the rate at which it counts as spun up.

    That rate is well above what its own energy, its components and its commands can explain.
    """
    added = total_contribution(setup.cases)
    stated = scenario.phase.stop_if.rate_above
    free = setup.locked_inertia_kg_m2 - added.rotor_inertia_kg_m2
    moments = np.linalg.eigvalsh(free)
    diagonal = np.diagonal(free, axis1=1, axis2=2)
    per_least = 1 / moments[:, 0]
    swing_squared = added.stiffness_N_m / moments[:, 0]
    most_swing_squared = swing_squared + added.fixed_dipole_A_m2 * _STRONGEST_FIELD_T * per_least
    limit_rad_s = (
        1.5 * np.sqrt(setup.twice_energy_J * per_least + 4 * most_swing_squared) + _SPIN_ALLOWANCE_RAD_S
    )
    limit_rad_s += 2 * commanded_rad_s
    return {
        "inertia_kg_m2": free,
        "locked_inertia_kg_m2": setup.locked_inertia_kg_m2,
        "inverse_inertia": np.linalg.inv(free),
        "inverse_moments": 1 / diagonal,
        "euler_factors": (diagonal[:, [1, 2, 0]] - diagonal[:, [2, 0, 1]]) / diagonal,
        "inverse_least_inertia": per_least,
        "inverse_determinant": 1 / moments.prod(axis=1),
        "swing_rate_squared": swing_squared + equivalent_rate_squared(added.substeps_per_s),
        "spin_limit_rad_s": stated or limit_rad_s + added.momentum_N_m_s * per_least,
        "spin_limit_status": Status.LIMIT if stated else Status.SPUN_UP,
    }


def _fixed_target_rate(setup: Setup) -> float | list[tuple[float, ...]]:
    return 0.0 if setup.scenario.target.rate == "follow" else [setup.scenario.target.rate]


def _aims(scenario: Scenario, setup: Setup) -> Fields:
    phase = scenario.phase
    fields: Fields = {f"{name}_weight": weight for name, weight in phase.weights}
    judged = [scenario.target, *(scenario.modes[at].target for at in judged_modes(scenario))]
    for role in ("primary", "secondary"):
        if not any(getattr(target, role) for target in judged):
            fields[f"{role}_weight"] = 0.0
    return fields | {
        "target_rate_body_rad_s": _fixed_target_rate(setup),
        "pointing_stop_rad": phase.stop_if.pointing_above or 4.0,
    }


def pack_plant(
    assembly: Assembly, setup: Setup, noise_keys: np.ndarray, commanded_rad_s: float
) -> PlantTable:
    """Return a batch's plant table. `commanded_rad_s` is the spin that the law asks for on purpose."""
    plant = PlantTable(allocate(assembly.plant_rows, len(setup.cases)), {}, [])
    edges_s = setup.edges * setup.period_s[:, None]

    def fill(layout: Layout, row: int, fields: Fields) -> None:
        for path, value in fields.items():
            if isinstance(value, SharedRows):
                plant.tables.append(value.rows)
                fields[path] = value.rows.ctypes.data
        layout.fill(plant.rows[row:], fields)
        plant.scalar_rows.update({row + own: whole for own, whole in layout.scalar_rows.items()})

    core = (
        _craft(assembly.scenario, setup)
        | _body(assembly.scenario, setup, commanded_rad_s)
        | _aims(assembly.scenario, setup)
        | each("segments", start_s=edges_s[:, :-1], end_s=edges_s[:, 1:])
    )
    # Any 62 bits make a finite double, which passes through memory unchanged.
    fill(Plant.layout, 0, core | {"noise_key": (noise_keys >> np.uint64(2)).view(np.float64)})
    for component, place in assembly.places.items():
        fill(component.Values.layout, place.values_row, component.values(setup))
    for scenario, aim, target, row in assembly.targets.values():
        fill(
            target.Values.layout, row, target.values(replace(setup, scenario=scenario), aim.body, aim.toward)
        )
    if setup.scenario.faults:
        add_faults(assembly, setup, plant.rows, plant.scalar_rows)
    return plant


def pack_states(assembly: Assembly, setup: Setup) -> np.ndarray:
    """Return the initial states, of shape (block rows, cases). The rows of the gains are left at zero."""
    states = np.zeros((assembly.block_rows, len(setup.cases)))
    start = setup.start
    for component, place in assembly.places.items():
        component.memory_layout.fill(states[place.memory_row :], component.first_memory(setup))
    first = {
        "status": np.where(start.reached, Status.OK, Status.NOT_REACHED),
        "end_time_s": np.where(start.reached, 0.0, -1.0),
        "mode": float(setup.scenario.first_mode),
        "body.attitude": start.attitude,
        "body.rate_rad_s": start.rate_rad_s,
        **{f"sensed.{reading}_valid": 1.0 for reading in ("field", "rate", "sun", "attitude")},
        "sensed.has_fix": float("attitude" not in setup.scenario.estimated),
        "sensed.star_attitude": [[0.0, 0.0, 0.0, 1.0]],
        "sensed.target_rate_body_rad_s": _fixed_target_rate(setup),
    }
    return State.layout.fill(states, first)

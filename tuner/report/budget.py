"""Control torque against the worst disturbance, about each body axis."""

import numpy as np

from tuner.kernel.constants import EARTH_MU_M3_S2, SOLAR_PRESSURE_PA, STANDARD_GRAVITY_M_S2
from tuner.kernel.layout import Node
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.quaternions import spread_directions
from tuner.simulation.plant import box_areas_m2, sides
from tuner.simulation.start import first_start
from tuner.simulation.tracks import Tracks

_DIRECTIONS = spread_directions(2000)


def _surface_arm_m3(scenario: Scenario) -> np.ndarray:
    """The largest torque about each axis, per unit of a pressure that pushes along the flow."""
    cases, centre_m = scenario.as_designed(), scenario.nominal["spacecraft.center_of_mass"]
    moment = -(np.abs(_DIRECTIONS) @ box_areas_m2(scenario, cases)[0])[:, None] * centre_m
    for face, sign in sides(scenario):
        shown_m2 = cases[f"{face}.area"] * np.maximum(sign * _DIRECTIONS @ cases[f"{face}.normal"][0], 0)
        moment = moment + shown_m2[:, None] * (cases[f"{face}.center"] - centre_m)
    return np.abs(np.cross(moment, _DIRECTIONS)).max(axis=0)


def _across(vector: np.ndarray) -> np.ndarray:
    """The length of a vector's part at right angles to each axis."""
    return np.sqrt(np.maximum(vector @ vector - vector**2, 0))


def torque_budget(scenario: Scenario, orbit_period_s: float) -> dict[str, dict[str, np.ndarray]]:
    """In N m. Coils count in the weakest field of one orbit, at its best angle; disturbances at their worst."""
    cases, nominal = scenario.as_designed(), scenario.nominal
    track = Tracks(scenario, cases, first_start(scenario, cases)).make(np.zeros(WIDTH, int), orbit_period_s)
    nodes = track.covering(0, orbit_period_s)[1]
    radius_m, speed_m_s, field_T = (
        np.linalg.norm(Node.layout.read(nodes, name)[:, 0], axis=1)
        for name in ("position_m", "velocity_m_s", "field_T")
    )
    control, arm_m3 = {}, _surface_arm_m3(scenario)
    if scenario.coil_count:
        dipoles = (cases.coil_ratings()[0][0] * (1 - nominal["magnetorquers.failed"]))[:, None] * nominal[
            "magnetorquers.axes"
        ]
        control["magnetorquers"] = (
            np.abs(np.cross(dipoles[:, None], _DIRECTIONS)).sum(axis=0).max(axis=0)
            * field_T.min()
            * nominal["magnetorquers.duty_cycle"]
        )
    if scenario.wheel_count:
        control["wheels"] = nominal["wheels.max_torque"] @ np.abs(nominal["wheels.axes"])
    dynamic_Pa = 0.5 * (Node.layout.read(nodes, "density_kg_m3")[:, 0] * speed_m_s**2).max()
    # An even inertia feels no gradient; taking that part off first leaves a cube with zero, not rounding.
    uneven_kg_m2 = scenario.design.inertia_kg_m2 - scenario.design.inertia_kg_m2[0, 0] * np.eye(3)
    worst = {
        "gravity-gradient": (
            3
            * EARTH_MU_M3_S2
            / radius_m.min() ** 3
            * np.abs(np.cross(_DIRECTIONS, _DIRECTIONS @ uneven_kg_m2)).max(axis=0)
        ),
        "residual-dipole": _across(nominal["spacecraft.residual_dipole"]) * field_T.max(),
        "drag": dynamic_Pa * nominal["spacecraft.drag_coefficient"] * arm_m3,
        "solar-pressure": (
            SOLAR_PRESSURE_PA
            * (1 + nominal["spacecraft.reflectivity"] + nominal["spacecraft.diffuse_reflectivity"])
            * arm_m3
        ),
    }
    disturbance = {name: worst[name] for name in scenario.torques}
    if scenario.on_bench:  # when level; the mock-up tilts until it balances
        disturbance["weight"] = (
            nominal["spacecraft.mass"]
            * STANDARD_GRAVITY_M_S2
            * np.abs(np.cross(nominal["air_bearing.offset"], [0, 0, 1]))
        )
    return {"control_N_m": control, "disturbance_N_m": disturbance}

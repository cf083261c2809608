"""The built-in disturbance torques along the nominal case's simulated attitude.

The integrator keeps no record of its torques, so they are worked out again here from what a history records. A test
holds their integral to the momentum that the simulated body gains.
"""

import functools
import math

import numpy as np

from tuner import quaternions
from tuner.mission.scenario import Scenario
from tuner.model.setup import Columns, Output, RunOptions, Setup
from tuner.plant.surfaces import surface_fields
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainTable, as_rows
from tuner.simulation.history import Snapshots, first_lane, record_times_s
from tuner.simulation.sampling import NOMINAL, Sample

_MOST_ORBITS = 16  # a day, in which the Earth turns its field once under the orbit
_MOST_ROWS = 10_000
_Face = tuple[float, np.ndarray, np.ndarray]  # its area in m^2, its normal, and its arm in m


def _faces(setup: Setup) -> list[_Face]:
    fields = {path.removeprefix("surfaces."): value for path, value in surface_fields(setup).items()}
    # The faces of a box push through its centre, as far as their sum goes.
    faces: list[_Face] = [
        (area_m2, sign * normal, -fields["center_of_mass_m"][0])
        for area_m2, normal in zip(fields["box_areas_m2"][0], np.eye(3), strict=True)
        for sign in (1, -1)
    ]
    for at in range(fields["side_count"]):
        area_m2, normal, arm_m = (
            fields[f"sides.{at}.{name}"][0] for name in ("area_m2", "normal_body", "arm_body_m")
        )
        faces.append((area_m2, normal, arm_m))
    return faces


def _drag_N_m(setup: Setup, air_body_m_s: np.ndarray, density_kg_m3: np.ndarray) -> np.ndarray:
    moment_m4_s = sum(
        area_m2 * np.maximum(air_body_m_s @ normal, 0)[:, None] * arm_m
        for area_m2, normal, arm_m in _faces(setup)
    )
    scale_kg_m3 = 0.5 * setup.cases["spacecraft.drag_coefficient"][0] * density_kg_m3
    return -scale_kg_m3[:, None] * np.cross(moment_m4_s, air_body_m_s)


def _solar_pressure_N_m(setup: Setup, sun_body: np.ndarray, sunlight_Pa: np.ndarray) -> np.ndarray:
    specular = setup.cases["spacecraft.reflectivity"][0]
    diffuse = setup.cases["spacecraft.diffuse_reflectivity"][0]
    torque_m3 = np.zeros_like(sun_body)
    for area_m2, normal, arm_m in _faces(setup):
        cosine = np.maximum(sun_body @ normal, 0)[:, None]
        direction = (1 - specular) * sun_body + 2 * (specular * cosine + diffuse / 3) * normal
        torque_m3 -= area_m2 * cosine * np.cross(arm_m, direction)
    return sunlight_Pa[:, None] * torque_m3


def _columns(setup: Setup, taken: Snapshots) -> Columns:
    read = taken.read
    attitude = read("body.attitude")
    in_body = functools.partial(quaternions.to_body, attitude)
    inertia_kg_m2 = setup.locked_inertia_kg_m2[0]
    torques = setup.scenario.torques
    torque_N_m = np.cross(read("fixed_dipole_body_A_m2"), read("field_body_T"))
    if "gravity-gradient" in torques:
        position_m = in_body(read("position_m"))
        torque_N_m += read("gradient_per_m2_s2")[:, None] * np.cross(position_m, position_m @ inertia_kg_m2)
    if "drag" in torques:
        torque_N_m += _drag_N_m(setup, in_body(read("air_curve_m_s")[:, :3]), read("density_kg_m3"))
    if "solar-pressure" in torques:
        torque_N_m += _solar_pressure_N_m(setup, in_body(read("sun_inertial")), read("sunlight_Pa"))
    return {
        "t_s": read("time_s"),
        "attitude": attitude,
        "field_body_T": read("field_body_T"),
        "body_momentum_N_m_s": read("body.rate_rad_s") @ inertia_kg_m2,
        "torque_inertial_N_m": quaternions.to_body(quaternions.inverse(attitude), torque_N_m),
    }


def torque_history(scenario: Scenario, seed: int, table: GainTable) -> Columns:
    """Simulate the nominal case, and return its total disturbance torque with its attitude, field and momentum.

    The columns are empty if the case never reaches the phase or ends early.
    """
    duration_s = min(scenario.phase.duration, _MOST_ORBITS * math.tau / scenario.design.orbit_rate_rad_s)
    run = RunOptions(Output.FITNESS, recording=True, duration_s=duration_s)
    batch = Batch(scenario, Sample(seed, NOMINAL), run, table)
    period_s = float(batch.cases.period_s[0])
    times_s = record_times_s(duration_s, period_s * math.ceil(duration_s / period_s / _MOST_ROWS))
    propagation = next(batch.propagations(as_rows(table[scenario.name])))
    columns = first_lane(batch, propagation, times_s, functools.partial(_columns, batch.setup))
    if len(columns["t_s"]) < len(times_s):
        return {name: values[:0] for name, values in columns.items()}
    return columns

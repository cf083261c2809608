"""Trajectories from an independent simulator."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import DATA, Q, R, angle_between_rad, fly

REFERENCE = pd.read_csv(DATA / "basilisk.csv", comment="#")
LIMIT_RAD = 1e-4
THREE_U = "[0.0065, 0.0409, 0.0409] kg m^2"
LOW_ORBIT = "[-3473.17108558, 3371.877710458, 5875.315014112] m/s"
PYRAMID = [[x * 0.375**0.5, y * 0.375**0.5, 0.5] for x, y in ((1, 1), (-1, 1), (-1, -1), (1, -1))]
PROBLEMS = {
    "torque_free": {
        "spacecraft.inertia": "[[0.12, 0.008, -0.005], [0.008, 0.095, 0.011], [-0.005, 0.011, 0.06]] kg m^2",
        "orbit.velocity": LOW_ORBIT,
        "initial.rate": "[12, -9, 13] deg/s",
    },
    "gravity_gradient": {
        "spacecraft.inertia": "[0.3, 0.36, 0.14] kg m^2",
        "orbit.velocity": "[-5462.074450239, -1095.038650869, 5244.302338484] m/s",
        "initial.rate": "[0.02, -0.05, 0.03] deg/s",
        "environment.torques": ["gravity-gradient"],
    },
    "residual_dipole": {
        "spacecraft.inertia": THREE_U,
        "spacecraft.residual_dipole": "[0.008, -0.004, 0.005] A m^2",
        "orbit.velocity": "[-1052.100201406, -6153.303296673, 4319.4773333] m/s",
        "initial.rate": "[0.3, -0.2, 0.4] deg/s",
        "environment.torques": ["gravity-gradient", "residual-dipole"],
    },
    "bdot": {
        "spacecraft.inertia": THREE_U,
        "orbit.velocity": "[350.369913726, -962.633426418, 7488.11753981] m/s",
        "initial.rate": "[5, -3, 3] deg/s",
        "law": "bdot",
        "gains.k": 3e4,
    },
    "drag": {
        "spacecraft.inertia": "[0.009, 0.04, 0.043] kg m^2",
        "spacecraft.size": "[0.34, 0.1, 0.12] m",
        "spacecraft.center_of_mass": "[0.02, 0.004, -0.003] m",
        "orbit.velocity": "[-5599.811133036, -3559.053948624, 3873.441273698] m/s",
        "initial.rate": "[0.1, -0.15, 0.08] deg/s",
        "environment.atmosphere": {
            "model": "exponential",
            "corotating": False,
            "reference_density": "3.725e-12 kg/m^3",
            "scale_height": "58515 m",
        },
        "environment.forces": ["drag"],
        "environment.torques": ["drag"],
    },
    "wheels": {
        "spacecraft.inertia": "[0.1067, 0.1068, 0.0455] kg m^2",
        "wheels": {
            "axes": PYRAMID,
            "inertia": "5e-5 kg m^2",
            "max_torque": "1 N m",
            "max_momentum": "1 N m s",
        },
        "orbit.velocity": LOW_ORBIT,
        "initial.rate": "[1, -2, 1.5] deg/s",
        "initial.wheel_momentum": "[0.005, -0.0075, 0.01, 0.0025] N m s",
        "law": "steady",
    },
}
PROBLEMS["friction"] = PROBLEMS["wheels"] | {
    "wheels.coulomb_friction": "1e-5 N m",
    "wheels.viscous_friction": "5e-8 N m s/rad",
    "initial.wheel_momentum": "[0.01, -0.0125, 0.02, 0.0075] N m s",
}
STEADY_TORQUES = """
from tuner.plugin import Law
def step(sensed, craft, gains, memory, command):
    for wheel in range(4):
        command.wheel_torque_N_m[wheel] = (2e-5, -1e-5, -3e-5, 1.5e-5)[wheel]
LAW = Law("steady", step, drives=("wheels",))
"""


def misses(name, step="auto"):
    """The largest errors of attitude in rad and of position in m."""
    rows = REFERENCE[REFERENCE["case"] == name]
    first, plugin = rows.iloc[0], Path("steady.py")
    plugin.write_text(STEADY_TORQUES)
    setting = {
        "orbit": {"epoch": "2020-01-01", "position": f"{first[R].astype(float).tolist()} m"},
        "environment": {"gravity": "point-mass", "field": "axial-dipole", "forces": [], "torques": []},
        "initial.attitude": first[Q].tolist(),
        "simulation": {"step": step, "record_every": f"{rows['t_s'].iloc[1]} s"},
        "duration": f"{rows['t_s'].iloc[-1]} s",
    }
    ours, _ = fly(setting, PROBLEMS[name], plugin=plugin if "wheels" in PROBLEMS[name] else None)
    return angle_between_rad(ours[Q], rows[Q]).max(), np.abs(ours[R].to_numpy() - rows[R].to_numpy()).max()


@pytest.mark.parametrize("step", ["auto", "0.05 s"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_matches_basilisk(name, step):
    attitude_rad, position_m = misses(name, step)
    assert attitude_rad < LIMIT_RAD
    assert position_m < (
        20 if name == "drag" else 0.02
    )  # our orbit feels the mean area, and theirs the real one


def test_friction_is_better_than_first_order_in_the_step():
    assert misses("friction", "0.125 s")[0] < misses("friction", "0.25 s")[0] / 3.5

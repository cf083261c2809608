import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support import (
    BDOT,
    FREE,
    PD,
    PID,
    WHEELS,
    Q,
    R,
    W,
    angle_between_rad,
    columns,
    fly,
    history,
    scenario,
)
from tuner.kernel.constants import ASTRONOMICAL_UNIT_M, EARTH_ROTATION_RAD_S


def inertial_momentum(of, rows):
    body = rows[W].to_numpy() @ of.design.inertia_kg_m2
    if of.wheel_count:
        body = body + columns(rows, "wheel_{}_N_m_s", "1234") @ of.nominal["wheels.axes"]
    return Rotation.from_quat(rows[Q]).apply(body)


@pytest.mark.parametrize("rate_deg_s", [1, 4, 8, 30, 180, 312, 400])
@pytest.mark.parametrize(
    "inertia",
    [
        "[0.0065, 0.0409, 0.0409]",
        "[0.01, 0.03, 0.04]",
        "[[0.12, 0.008, -0.005], [0.008, 0.095, 0.011], [-0.005, 0.011, 0.06]]",
    ],
)
def test_a_free_body_keeps_its_energy_and_momentum_over_an_orbit(rate_deg_s, inertia):
    for direction in ([1, 1, 1], [0.9, 0.1, 0.3], [0.2, -0.3, 1]):
        rate = (rate_deg_s * np.array(direction) / np.linalg.norm(direction)).tolist()
        of = scenario(
            FREE,
            {
                "spacecraft.inertia": f"{inertia} kg m^2",
                "initial.rate": f"{rate} deg/s",
                "duration": "1 orbit",
            },
        )
        rows, _ = history(of)
        energy = np.einsum("ti,ij,tj->t", rows[W], of.design.inertia_kg_m2, rows[W])
        momentum = inertial_momentum(of, rows)
        assert np.abs(energy / energy[0] - 1).max() < 1e-3
        assert np.linalg.norm(momentum - momentum[0], axis=1).max() < 1e-3 * np.linalg.norm(momentum[0])


def test_the_three_integrators_agree():
    nudges = [
        {},
        {
            "spacecraft.products_of_inertia": "[1e-18, 0, 0] kg m^2",
            "spacecraft.products_convention": "tensor",
        },
        {"magnetorquers.rise_time": "1e-12 s"},
    ]
    first, *others = (
        fly(PD, {"spacecraft.size": "20 cm", "spacecraft.center_of_mass": "[1, 2, 3] cm"}, nudge)[0]
        for nudge in nudges
    )
    assert max(angle_between_rad(first[Q], other[Q]).max() for other in others) < 1e-9


def test_wheels_only_exchange_momentum_even_with_friction_and_at_their_limits():
    rough = {
        "wheels.coulomb_friction": "20 uN m",
        "wheels.viscous_friction": "1e-7 N m s/rad",
        "initial.rate": "[30, 40, -35] deg/s",
    }
    of = scenario(
        FREE,
        PID,
        rough,
        {"gains.split": 0, "gains.k_des": 0, "emergency_above": 2, "simulation.record_every": "0.5 s"},
    )
    rows, metrics = history(of)
    momentum = inertial_momentum(of, rows)
    assert np.abs(momentum - momentum[0]).max() < 1e-7
    assert metrics["wheel_peak_fraction"] == pytest.approx(1, abs=0.005)
    assert np.abs(np.diff(columns(rows, "wheel_{}_N_m_s", "1234"), axis=0)).max() == pytest.approx(
        2e-3 * 0.5, rel=0.06
    )


def test_friction_runs_a_wheel_down_as_the_closed_form_says():
    rows, _ = fly(
        FREE,
        WHEELS,
        {
            "initial": {"wheel_momentum": "[0.01, -0.01, 0.01, -0.01] N m s"},
            "wheels.coulomb_friction": "30 uN m",
            "wheels.viscous_friction": "1e-7 N m s/rad",
            "control_period": "0.1 s",
        },
    )
    decay = 1e-7 / 3e-5
    expected = np.maximum((0.01 + 3e-5 / decay) * np.exp(-decay * rows["t_s"]) - 3e-5 / decay, 0)
    np.testing.assert_allclose(rows["wheel_1_N_m_s"], expected, atol=2e-6)
    assert rows["wheel_1_N_m_s"].iloc[-1] == pytest.approx(0, abs=1e-12)


def test_imbalance_shakes_the_body_as_its_torque_would():
    wheel = {
        "axes": ["z"],
        "inertia": "3e-5 kg m^2",
        "max_torque": "1 mN m",
        "max_speed": "6000 rpm",
        "dynamic_imbalance": "30 g mm^2",
        "static_imbalance": "1 g mm",
        "positions": "[[0, 0, 5]] cm",
    }
    rows, _ = fly(
        FREE,
        {
            "wheels": wheel,
            "spacecraft.inertia": "0.03 kg m^2",
            "initial": {"wheel_momentum": "0.003 N m s"},
            "duration": "1 s",
            "control_period": "1 ms",
        },
    )
    torque = 0.03 * np.gradient(rows[W].to_numpy(), 1e-3, axis=0)[1:-1]
    np.testing.assert_allclose(
        np.linalg.norm(torque, axis=1), np.hypot(3e-8, 1e-6 * 0.05) * 100**2, rtol=0.01
    )


BOX_AS_FACES = [
    {
        "area": f"{0.006 / size} m^2",
        "normal": (sign * np.eye(3)[axis]).tolist(),
        "center": f"{(sign * size / 2 * np.eye(3)[axis]).tolist()} m",
    }
    for axis, size in enumerate((0.1, 0.2, 0.3))
    for sign in (1, -1)
]
PANEL = {"area": "0.05 m^2", "normal": [1, 1, 0], "center": "[0, 0.3, 0.1] m", "two_sided": True}


@pytest.mark.parametrize("effect", ["drag", "solar-pressure"])
@pytest.mark.parametrize(
    "surfaces",
    [
        {"spacecraft.faces": [PANEL]},
        {"spacecraft.faces": [*BOX_AS_FACES, PANEL], "spacecraft.box_faces": False},
    ],
)
def test_surface_torques_equal_a_sum_over_faces(effect, surfaces):
    import erfa

    attitude, centre = Rotation.from_rotvec([0.4, -1.0, 0.7]), np.array([0.01, -0.02, 0.03])
    craft = {
        "spacecraft.size": "[0.1, 0.2, 0.3] m",
        "spacecraft.center_of_mass": f"{centre.tolist()} m",
        "spacecraft.reflectivity": 0.3,
        "spacecraft.diffuse_reflectivity": 0.2,
    }
    of = scenario(
        craft,
        surfaces,
        {
            "initial": {"attitude": attitude.as_quat().tolist()},
            "environment.torques": [effect],
            "duration": "0.01 s",
            "control_period": "0.01 s",
        },
    )
    rows, _ = history(of)
    position = rows[R].to_numpy()[0]
    air = attitude.inv().apply(
        of.as_designed().orbit_state()[1][0] - np.cross([0, 0, EARTH_ROTATION_RAD_S], position)
    )
    to_sun = -erfa.epv00(2458849.5, 0)[0]["p"] * ASTRONOMICAL_UNIT_M - position
    sun, pressure = (
        attitude.inv().apply(to_sun / np.linalg.norm(to_sun)),
        1361 / 299792458 * (ASTRONOMICAL_UNIT_M / np.linalg.norm(to_sun)) ** 2,
    )
    expected = np.zeros(3)
    for face in [*BOX_AS_FACES, PANEL, PANEL | {"normal": [-1, -1, 0]}]:
        normal, area = (
            np.array(face["normal"]) / np.linalg.norm(face["normal"]),
            float(face["area"].split()[0]),
        )
        if effect == "drag":
            force = -0.5 * rows["density_kg_m3"][0] * 2.2 * area * max(normal @ air, 0) * air
        else:
            cosine = max(normal @ sun, 0)
            force = -pressure * area * cosine * (0.7 * sun + 2 * (0.3 * cosine + 0.2 / 3) * normal)
        expected += np.cross(np.array(face["center"][1:-3].split(","), float) - centre, force)
    np.testing.assert_allclose(
        of.design.inertia_kg_m2 @ rows[W].to_numpy()[1] / 0.01, expected, atol=2e-4 * np.linalg.norm(expected)
    )


def test_recording_between_samples_is_exact_and_changes_nothing():
    plain, fine = (
        fly(BDOT, {"duration": "20.25 s", "simulation.record_every": every}) for every in ("5 s", "0.01 s")
    )
    assert plain[1].equals(fine[1])
    assert plain[0]["t_s"].tolist() == [0, 5, 10, 15, 20, 20.25]
    turned = angle_between_rad(fine[0][Q][1:], fine[0][Q][:-1])
    np.testing.assert_allclose(turned, 0.01 * np.linalg.norm(fine[0][W], axis=1)[1:], rtol=1e-3)

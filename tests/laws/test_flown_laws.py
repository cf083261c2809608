"""The laws of open designs: each against plain NumPy, and each with the property that it is known for."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import tuner
from tests.cli.test_commands import call
from tests.laws.test_laws import COMPENSATED, COMPENSATION, squared, vectors
from tests.plant.test_sensors import CUBE
from tests.support import (
    CAMPAIGNS,
    FREE,
    HORIZONTAL,
    NADIR,
    PID,
    W,
    cases,
    columns,
    fly,
    history,
    mission,
    scenario,
)
from tuner.errors import InputError
from tuner.export.write import export

J = np.diag([0.02, 0.03, 0.04])
RANDOM = {"dispersions": {"initial.attitude": "random", "orbit.true_anomaly": {"within": "180 deg"}}}
SUN_SPIN = {
    "law": "sun-spin",
    "gains": {"k": 1.0, "spin_tolerance": 0.26, "sun_tolerance": 0.1},
    "spin_rate": "3 deg/s",
}
SUN_SPIN |= {"gyro": {}, "sun_sensors.normals": CUBE}
ONE_WHEEL = (
    NADIR
    | HORIZONTAL
    | {
        "law": "one-wheel",
        "wheels": {
            "axes": ["y"],
            "inertia": "3e-5 kg m^2",
            "max_torque": "1 mN m",
            "max_momentum": "10 mN m s",
        },
        "gains": {
            "k_p": 0.005,
            "k_d": 0.1,
            "k_p_coils": 2e-6,
            "k_d_coils": 3e-4,
            "k_precess": 5e-4,
            "k_des": 5e-4,
        },
    }
)
LQR_GAINS = {"dipole_weight": 2e5, "rate_weight": 100.0, "k_damp": 3e-6}


def unit(vector):
    return vector / np.sqrt(squared(vector))


def error_of(rows):
    seen = zip(columns(rows, "primary_{}"), columns(rows, "secondary_{}"), strict=True)
    turns = [Rotation.align_vectors([[0, 0, 1], [1, 0, 0]], pair)[0] for pair in seen]
    return np.array([turn.as_quat(canonical=True)[:3] for turn in turns])


def slip_of(rows):
    return columns(rows, "rate_{}_rad_s") - columns(rows, "target_rate_{}_rad_s")


def test_bang_bang():
    coils = {"magnetorquers.max_dipole": "[0.1, 0.2, 0.3] A m^2"}
    _, field, dipole = vectors({"law": "bdot", "variant": "bang-bang", "gains.dead_band": 8e-7}, coils)
    change = np.diff(field, axis=0, prepend=field[:1])
    np.testing.assert_array_equal(dipole, -np.sign(change) * (np.abs(change) > 8e-7) * [0.1, 0.2, 0.3])
    assert 0.2 < (dipole == 0).mean() < 0.8


def test_b_cross_never_adds_energy():
    law = {"law": "b-cross", "gains.k": 1e-4, "control_period": "0.1 s"}
    rows, field, dipole = vectors(law, COMPENSATED)
    np.testing.assert_allclose(
        dipole, 1e-4 * np.cross(columns(rows, "rate_{}_rad_s"), field) / squared(field) - COMPENSATION
    )
    for case in range(4):
        rates = history(scenario(FREE, law, RANDOM, {"duration": "900 s"}), case)[0][W].to_numpy()
        energy_J = 0.5 * (rates**2 @ J).sum(axis=1)
        assert np.diff(energy_J).max() < 1e-8 * energy_J[0]
        assert energy_J[-1] < 0.5 * energy_J[0]


def test_quaternion_pd():
    k_p, k_d = np.array([1e-6, 2e-6, 3e-6]), np.array([3e-4, 2e-4, 1e-4])
    rows, field, dipole = vectors(
        {"law": "quaternion-pd", "gains": {"k_p": list(k_p), "k_d": list(k_d)}}, NADIR, HORIZONTAL
    )
    expected = np.cross(field, -k_p * error_of(rows) - k_d * slip_of(rows)) / squared(field)
    np.testing.assert_allclose(dipole, expected, atol=1e-9)


@pytest.mark.parametrize("rate", ["[3, -2, 4] deg/s", "[0.1, 0, 3] deg/s"])
def test_sun_spin(rate):
    rows, field, dipole = vectors(SUN_SPIN, {"initial.rate": rate, "orbit.true_anomaly": "-70 deg"})
    momentum, sun = columns(rows, "rate_{}_rad_s") @ J, columns(rows, "sun_{}")
    spin, aim = [0, 0, 1] - momentum / (0.04 * np.radians(3)), (sun - unit(momentum)) * squared(sun).round()
    error = np.where(squared(spin) > 0.26**2, spin, aim * (squared(aim) > 0.1**2))
    assert error.any()
    np.testing.assert_allclose(dipole, np.cross(unit(field), error), atol=1e-12)


def test_the_sun_spin_ends_on_the_suns_side_at_its_rate():
    flown = cases(scenario(SUN_SPIN, RANDOM, {"duration": "6 orbits", "steady_after": "5 orbits"}), 16)
    assert (flown["final_side"] == 1).all()
    assert flown["pointing_mean_deg"].max() < 20
    np.testing.assert_allclose(flown["final_rate_deg_s"], 3, rtol=0.27)


def test_one_wheel():
    rows, field, dipole = vectors(ONE_WHEEL, {"wheel_bias": "-2 mN m s", "initial.rate": "0.05 deg/s"})
    a, error, slip, stored = (
        np.array([0, 1, 0]),
        error_of(rows),
        slip_of(rows),
        rows[["wheel_1_N_m_s"]].to_numpy(),
    )
    torque = -(2e-6 * error + 3e-4 * slip) * (1 - a) - 1e-3 * stored * np.cross(error, a)
    cosine = unit(field)[:, 1:2]
    along = -(unit(field) * torque).sum(1, keepdims=True) * cosine / (cosine**2 + 0.09) - 5e-4 * (
        stored + 2e-3
    )
    expected = np.cross(field, torque + along * a) / squared(field)
    expected *= np.minimum(0.3 / np.sqrt(squared(expected)), 1)
    np.testing.assert_allclose(dipole, expected, atol=1e-9)
    wheel = np.cross(expected, field)[:, 1] + 0.03 * (0.005 * error + 0.1 * slip)[:, 1]
    np.testing.assert_allclose(rows["wheel_torque_1_N_m"], wheel, atol=1e-13)


@pytest.mark.parametrize("bias_N_m_s", [0, -3e-3])
def test_one_wheel_holds_nadir_with_or_without_a_bias(bias_N_m_s):
    start = {
        "initial": {"attitude": "target", "rate": "target"},
        "dispersions": {"initial.attitude": {"cone": "30 deg"}},
    }
    body = {"spacecraft.inertia": "[0.04, 0.042, 0.008] kg m^2", "wheel_bias": f"{bias_N_m_s} N m s"}
    longer = {"orbit.inclination": "50 deg", "duration": "6 orbits", "steady_after": "5 orbits"}
    of = scenario(ONE_WHEEL, start, body, longer)
    flown = cases(of, 8).median(numeric_only=True)
    assert flown[["pointing_max_deg", "secondary_max_deg"]].max() < 1
    assert flown["wheel_final_fraction"] == pytest.approx(abs(bias_N_m_s) / 0.01, abs=0.02)


def test_a_slew_keeps_its_rate_limit_and_winds_nothing_up():
    inertial = {
        "target.primary.toward": [0, 0, -1],
        "target.secondary.toward": [0, 1, 0],
        "initial.rate": "0 deg/s",
    }
    slew = (
        FREE | PID | inertial | {"gains": {"k_p": 0.05, "k_d": 0.4, "k_i": 3e-4, "split": 0.0, "k_des": 0.0}}
    )
    free, limited = (fly(slew, {"duration": "600 s"}, more)[0] for more in ({}, {"rate_limit": "1 deg/s"}))
    assert free["rate_error_deg_s"].max() > 5
    assert limited["rate_error_deg_s"].max() == pytest.approx(1, abs=0.002)
    assert limited.query("t_s > 220")["pointing_error_deg"].max() < 1.5


def test_the_three_settings_change_nothing_while_off_and_else_do_as_written():
    plain, off = fly(PID)[0], fly(PID, {"rate_limit": "0 deg/s", "k_null": "0 1/s"})[0]
    np.testing.assert_allclose(off, plain, rtol=1e-7, atol=1e-10)
    filled = FREE | PID | {"initial.wheel_momentum": "[8, -8, 8, -8] mN m s", "duration": "1000 s"}
    null = np.array([1, -1, 1, -1]) / 4
    kept, emptied = (
        fly(filled, {"k_null": f"{k} 1/s", "initial.rate": "0 deg/s", "rate_limit": "0.3 deg/s"})[0]
        for k in (0, 2e-3)
    )
    np.testing.assert_allclose(
        columns(emptied, "wheel_{}_N_m_s", "1234") @ null, 8e-3 * 0.999 ** (2 * emptied["t_s"]), rtol=1e-6
    )
    np.testing.assert_allclose(emptied[W], kept[W], atol=1e-9)
    inertial = {
        "target.primary.toward": [0, 0, 1],
        "target.secondary.toward": [1, 0, 0],
        "initial.rate": "0 deg/s",
    }
    biased = fly(filled, inertial, {"wheel_bias": "3 mN m s", "k_null": "0.01 1/s", "duration": "8 h"})[0]
    np.testing.assert_allclose(columns(biased, "wheel_{}_N_m_s", "1234")[-1], 3e-3, atol=3e-4)


def picosat(**changes):
    keys = {f"phases.nadir.{name}": value for name, value in {"gains": LQR_GAINS, **changes}.items()}
    return tuner.load(CAMPAIGNS / "picosat-lqr.toml", keys)


def test_lqr_holds_both_of_the_picosats_axes_from_a_tumble():
    both = [tuner.load(CAMPAIGNS / f"{name}.toml")._source for name in ("picosat", "picosat-lqr")]
    for section in ("spacecraft", "magnetorquers", "knowledge", "orbit", "initial", "dispersions"):
        assert both[0][section] == both[1][section]
    flown = cases(picosat()._scenarios["nadir"], 16)
    assert flown[["pointing_mean_deg", "secondary_mean_deg"]].to_numpy().max() < 10


def test_lqr_holds_an_inertial_attitude_and_feels_the_field_models_errors():
    target = {"primary": {"body": "z", "toward": [0, 0, 1]}, "secondary": {"body": "x", "toward": [1, 0, 0]}}
    of = picosat(target=target, duration="15 h")
    exact, wrong = (
        cases(each._scenarios["nadir"], 8)
        for each in (of, of.with_overrides({"field_model.rotation": "[0, 40, 0] deg"}))
    )
    slightly = picosat().with_overrides({"field_model": {"rotation": "[2, -2, 2] deg", "scale": 1.05}})
    assert cases(slightly._scenarios["nadir"], 8)["pointing_mean_deg"].max() < 10
    assert exact["pointing_mean_deg"].median() < min(15, wrong["pointing_mean_deg"].median())


def test_the_exported_schedule_is_a_plain_riccati_sweep_of_the_nonlinear_motion():
    of = picosat(duration="4 h", steady_after="0 s", roll_weight=2.0).with_overrides(
        {"simulation.record_every": "30 s"}
    )
    flown = tuner.simulate(of, out="out")
    call("export", "out", "--format", "schedule", "--span", "1 h")
    exported = pd.read_csv("out/export/schedule.csv", comment="#")
    assert (exported["t_s"].iloc[-1], exported["utc"][0][:19]) == (3600, "2017-03-21T00:00:00")
    rows, inertia = flown.trajectory["nadir"], of._scenarios["nadir"].design.inertia_kg_m2
    position = columns(rows, "r_{}_m")
    down = -unit(position)
    side = unit(np.cross(down[:-1], down[1:]))
    axes = np.stack([side, side, down[:-1]], axis=1)
    axes[:, 0] = np.cross(side, down[:-1])  # -x is along the motion
    axes[:, 1] = np.cross(axes[:, 2], axes[:, 0])
    frames = Rotation.from_matrix(axes)
    rates = -(frames[1:] * frames[:-1].inv()).as_rotvec() / 30
    fields = frames.apply(columns(rows, "b_{}_T")[:-1].copy())

    def motion(x, at):
        seen = Rotation.from_rotvec(x[:3]).inv()
        up, w = seen.apply([0, 0, -1]), rates[at] + x[3:6]
        gravity = 3 * 3.986004418e14 / np.linalg.norm(position[at]) ** 3 * np.cross(up, inertia @ up)
        return np.r_[
            w - seen.apply(rates[at]),
            np.linalg.solve(inertia, x[6:] + gravity - np.cross(w, inertia @ w)),
            0,
            0,
            0,
        ]

    cost, steps = np.zeros((9, 9)), np.diag([1e-5] * 3 + [1e-8] * 3 + [1e-14] * 3)
    for at in range(240, -1, -1):
        slope = np.transpose([(motion(step, at) - motion(-step, at)) / (2 * step.max()) for step in steps])
        drift, kick = expm(30 * slope), np.zeros((9, 3))
        kick[3:6] = 30 * np.linalg.solve(inertia, np.cross(np.eye(3), fields[at]).T)
        cost = drift.T @ cost @ drift + 30 * np.diag([1, 1, 2, 100, 100, 100, 0, 0, 0])
        cost -= cost @ kick @ np.linalg.solve(30 * 2e5 * np.eye(3) + kick.T @ cost @ kick, kick.T @ cost)
        if at in (0, 17, 39):
            expected = (-kick.T @ cost / (30 * 2e5)).T.reshape(3, 9)
            found = exported.filter(like="gain_").to_numpy()[at].reshape(3, 9)
            assert (np.abs(found - expected).max(axis=1) < 0.005 * np.abs(expected).max(axis=1)).all()
    assert "has gains for" in call("export", "out", "--format", "schedule", "--span", "1 d", status=2).stderr


def test_a_sign_convention_flips_no_size():
    flown = tuner.simulate(mission(SUN_SPIN, {"export.sign": -1}))
    export(flown, "json", Path("g.json"))
    assert json.loads(Path("g.json").read_text())["phases"]["p"]["gains"] == {
        "k": -1,
        "spin_tolerance": 0.26,
        "sun_tolerance": 0.1,
    }


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (NADIR | {"law": "magnetic-lqr"}, "give target.primary and target.secondary"),
        (SUN_SPIN | NADIR, 'toward = "sun"'),
        (ONE_WHEEL | {"wheels.axes": ["x", "y"]}, "one-wheel drives one"),
        ({"law": "quaternion-pd"}, "quaternion-pd needs a target"),
    ],
)
def test_errors_name_the_cure(changes, said):
    with pytest.raises(InputError, match=said):
        mission(changes)

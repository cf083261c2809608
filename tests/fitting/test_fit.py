"""Fits of logs whose truth is known. The validation page does the same with logs from Basilisk."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import tuner
from tests.fitting.logs import as_telemetry
from tests.support import BDOT, CAMPAIGNS, PID, Q, W, fly, mission
from tuner.cli.app import app
from tuner.errors import InputError
from tuner.fitting.replay import Replayer
from tuner.results.commands import command_line, own_words

J, DIPOLE = np.array([0.022, 0.029, 0.041]), np.array([0.05, -0.03, 0.04])
TRUE = {
    "spacecraft.inertia": f"{J.tolist()} kg m^2",
    "spacecraft.residual_dipole": f"{DIPOLE.tolist()} A m^2",
}
B, M = ([pattern.format(axis) for axis in "xyz"] for pattern in ("b_body_{}_T", "m_{}_A_m2"))
SPEEDS = [f"wheel_{n}_rad_s" for n in range(1, 5)]
SHORT = {"duration": "700 s"}
INERTIA, RESIDUAL, COILS = "spacecraft.inertia", "spacecraft.residual_dipole", "magnetorquers.max_dipole"


def fit(rows, keys, *changes, **options):
    rows.to_csv("log.csv", index=False)
    return tuner.fit(mission(*changes), "log.csv", keys, **options)


def check(results, key, truth, within):
    """Near the truth, and honest about how near."""
    found = results.summary["estimates"][key]
    miss = np.subtract(found["value"], truth)
    assert np.linalg.norm(miss) < within * np.linalg.norm(truth), found
    assert (np.abs(miss) < 4 * np.array(found["sigma"])).all(), found


def said(results):
    return " ".join(
        [*results.summary["warnings"], *next(iter(results.summary["phases"].values()))["fit"]["left_alone"]]
    )


@pytest.fixture(scope="module")
def detumbling():
    return fly(BDOT, TRUE, {"duration": "1000 s"})[0]


@pytest.fixture(scope="module")
def coasting():
    return fly(TRUE, SHORT, {"environment.torques": ["residual-dipole"]})[0]


def test_a_dipole_the_moments_a_reversed_coil_and_both_biases_without_an_attitude(detumbling):
    rows = detumbling[["t_s", *W, *B, *M]].copy()
    rows["m_y_A_m2"] *= -1
    rows[W] += [2e-3, -1e-3, 3e-3]
    rows[B] += [2e-6, 1e-6, -3e-6]
    keys = [INERTIA, RESIDUAL, "magnetorquers.reversed", "gyro.bias", "magnetometer.bias"]
    results = fit(as_telemetry(rows, 0), keys, BDOT)
    check(results, INERTIA, J, 0.03)
    assert np.ptp(results.summary["estimates"][INERTIA]["value"] / J) < 0.01
    check(results, RESIDUAL, DIPOLE, 0.05)
    check(results, "gyro.bias", [2e-3, -1e-3, 3e-3], 0.05)
    check(results, "magnetometer.bias", [2e-6, 1e-6, -3e-6], 0.05)
    assert results.summary["estimates"]["magnetorquers.reversed"]["value"] == [2]
    assert "coil 2: it acts against" in said(results)
    fitted = tuner.load(results.path / "fitted.toml")._scenarios["p"]
    assert (
        fitted.nominal["magnetorquers.reversed"].tolist() == [0, 1, 0] and fitted.nominal["gyro.noise"].all()
    )
    prediction = results.summary["phases"]["p"]["fit"]["prediction"]
    assert prediction["after"]["rms"] < np.radians(0.06) < prediction["before"]["rms"] / 3


def test_each_coils_strength_and_a_dead_one():
    rows = fly(BDOT, TRUE, {"duration": "2500 s", "magnetorquers.failed": [3], "gains.k": 3e4})[0]
    commands = -3e4 * rows[B].diff().fillna(0).to_numpy()
    rows = rows[["t_s", *W, *B]].assign(**dict(zip(M, (commands / [0.8, 1.1, 1]).T, strict=True)))
    results = fit(as_telemetry(rows, 1), [COILS], BDOT, TRUE)
    check(results, COILS, [0.24, 0.33, 0], 0.05)
    assert tuner.load(results.path / "fitted.toml")._scenarios["p"].nominal[
        "magnetorquers.failed"
    ].tolist() == [0, 0, 1]


@pytest.mark.parametrize("noisy", [True, False])
def test_the_common_scale_is_named_and_gets_no_confident_number(coasting, noisy):
    rows = coasting[["t_s", *W, *B]]
    results = fit(
        as_telemetry(rows, 2) if noisy else rows, [INERTIA, RESIDUAL], {INERTIA: "[0.04, 0.06, 0.08] kg m^2"}
    )
    inertia, dipole = (results.summary["estimates"][key] for key in (INERTIA, RESIDUAL))
    assert "the common scale" in said(results)
    assert np.prod(inertia["value"]) == pytest.approx(0.04 * 0.06 * 0.08, rel=1e-3)
    factor = np.mean(inertia["value"] / J)
    assert inertia["value"] == pytest.approx(factor * J, rel=0.005)
    assert dipole["value"] == pytest.approx(factor * DIPOLE, rel=0.1)
    assert (np.array(inertia["sigma"]) > 0.4 * np.array(inertia["value"])).all()


def test_what_the_log_lacks_is_left_alone(coasting):
    results = fit(coasting[["t_s", *W]], [RESIDUAL, COILS], TRUE)
    assert not results.summary["estimates"]
    assert "lacks the field" in said(results) and "lacks the coils' commands" in said(results)


def test_a_coil_that_was_never_driven_is_left_alone():
    rows = fly(BDOT, TRUE, SHORT, {"magnetorquers.failed": [1]})[0][["t_s", *W, *B, *M]]
    results = fit(as_telemetry(rows, 3), [COILS], BDOT, TRUE)
    assert results.summary["estimates"][COILS]["told"] == [False, True, True]
    assert results.summary["estimates"][COILS]["value"][0] == 0.3


@pytest.mark.parametrize(
    ("columns", "changed"),
    [
        ([*W, *Q], lambda rows: rows),
        (
            [*Q, *B],
            lambda rows: rows.assign(**dict(zip(Q, np.roll(rows[Q].to_numpy(), 1, axis=1).T, strict=True))),
        ),
        ([*W, *Q, *B], lambda rows: rows.assign(q4=-rows["q4"])),
    ],
    ids=["no field", "no rates and the scalar first", "the opposite turn"],
)
def test_whatever_was_logged_will_do(detumbling, columns, changed):
    rows = changed(detumbling[["t_s", *columns, *M]])
    check(
        fit(as_telemetry(rows, 4, field_noise_T=50e-9), [RESIDUAL], BDOT, {INERTIA: TRUE[INERTIA]}),
        RESIDUAL,
        DIPOLE,
        0.06,
    )


def test_the_field_alone_tells_little_and_says_so(detumbling):
    rows = as_telemetry(detumbling[["t_s", *B, *M]], 4, field_noise_T=50e-9)
    results = fit(rows, [RESIDUAL], BDOT, {INERTIA: TRUE[INERTIA]})
    assert not results.summary["estimates"]
    assert "does not predict the held-out arcs clearly better" in said(results)


def test_files_with_their_own_times_and_a_duty_cycle():
    timing = {
        "magnetorquers.duty_cycle": 0.5,
        "magnetorquers.delay": "0.2 s",
        "simulation.record_every": "0.1 s",
    }
    rows = fly(BDOT, TRUE, timing, {"duration": "500 s"})[0]
    for name, columns, chosen in (
        ("a", W, slice(3, None, 7)),
        ("b", B, slice(6, None, 20)),
        ("c", M, slice(0, None, 10)),
    ):
        rows[["t_s", *columns]][chosen].to_csv(f"{name}.csv", index=False)
    found = tuner.fit(mission(BDOT, timing), ["a.csv", "b.csv", "c.csv"], [INERTIA, RESIDUAL]).summary[
        "estimates"
    ]
    assert found[INERTIA]["value"] == pytest.approx(J, rel=0.005)
    assert found[RESIDUAL]["value"] == pytest.approx(DIPOLE, rel=0.03)


def test_a_mirrored_magnetometer_is_refused_by_name(detumbling):
    rows = detumbling[["t_s", *W, *B, *M]].assign(b_body_y_T=-detumbling["b_body_y_T"])
    with pytest.raises(tuner.InputError, match="x,-y,z"):
        fit(rows, [RESIDUAL], BDOT)


@pytest.fixture(scope="module")
def slewing():
    rough = {
        "wheels.coulomb_friction": "40 uN m",
        "wheels.viscous_friction": "2e-7 N m s/rad",
        "wheels.inertia": "4e-5 kg m^2",
    }
    swinging = {"gains.split": 0, "gains.k_des": 0, "gains.k_d": 0.02, "gains.k_p": 0.02, "duration": "300 s"}
    return fly(PID, rough, swinging, {INERTIA: TRUE[INERTIA], "environment.torques": []})[0]


def test_rotors_from_their_speeds_even_with_the_opposite_sign(slewing):
    rows = slewing[["t_s", *W, *SPEEDS]].assign(**{name: -slewing[name] for name in SPEEDS})
    results = fit(
        as_telemetry(rows, 5), [INERTIA, "wheels.coulomb_friction"], PID, {"wheels.inertia": "4e-5 kg m^2"}
    )
    check(results, INERTIA, J, 0.01)
    assert "sign of wheel 1, 2, 3, 4" in said(results) and "the wheels' commands" in said(results)


@pytest.mark.parametrize("sizes", [{}, {"wheels.inertia": None, "wheels.max_speed": "6000 rpm"}])
def test_friction_and_rotors_from_the_wheels_commands(sizes):
    """The log is made by a plain loop, with the body too heavy to move."""
    time_s = np.arange(0, 600, 0.5)
    torque_N_m = 3e-4 * np.sin(time_s[:, None] / [9, 13, 17, 21])
    speed, speeds = np.zeros(4), []
    for command in torque_N_m:
        speeds.append(speed)
        for _ in range(50):
            speed = speed + 0.01 * (command - 4e-5 * np.sign(speed) - 2e-7 * speed) / 4e-5
    commands = [f"tau_{n}" for n in range(4)]
    rows = pd.DataFrame(
        np.column_stack([time_s, speeds, torque_N_m, np.zeros((len(time_s), 3))]),
        columns=["t_s", *SPEEDS, *commands, *W],
    )
    heavy = {"spacecraft.mass": "4000 kg", INERTIA: "[2e3, 3e3, 4e3] kg m^2"}
    keys = {"wheels.inertia": 4e-5, "wheels.coulomb_friction": 4e-5, "wheels.viscous_friction": 2e-7}
    results = fit(
        as_telemetry(rows, 6),
        list(keys),
        PID,
        heavy,
        sizes,
        columns={"wheel_torque": f"{','.join(commands)} in N m"},
    )
    for key, truth in keys.items():
        assert results.summary["estimates"][key]["value"] == pytest.approx([truth] * 4, rel=0.03)
    fitted = tuner.load(results.path / "fitted.toml")._scenarios["p"]
    assert fitted.nominal["wheels.inertia"] == pytest.approx([4e-5] * 4, rel=0.03)


def test_an_air_bearings_offset():
    true = tuner.load(
        CAMPAIGNS / "air-bearing.toml",
        {"air_bearing.offset": "[0.15, -0.05, -2.4] mm", "phases.sdot.duration": "11 min"},
    )
    rows = tuner.simulate(true).trajectory["sdot"][["t_s", *W, *Q, *M]][:900]
    as_telemetry(rows, 7).to_csv("log.csv", index=False)
    results = tuner.fit(tuner.load(CAMPAIGNS / "air-bearing.toml"), "log.csv", "air_bearing.offset")
    check(results, "air_bearing.offset", [0.15e-3, -0.05e-3, -2.4e-3], 0.005)


def test_the_command_keeps_comments_and_its_results_repeat(detumbling):
    as_telemetry(detumbling[["t_s", *W, *B, *M]], 8).to_csv("log.csv", index=False)
    Path("m.toml").write_text(
        """format = 1  # my satellite
magnetorquers.max_dipole = "0.3 A m^2"
orbit = { epoch = 2020-01-01, altitude = "550 km", inclination = "80 deg" }

[spacecraft]
mass = "4 kg"
inertia = "[0.02, 0.03, 0.04] kg m^2"  # from CAD

[dispersions]
spacecraft.inertia.within = "10 %"
"initial.attitude" = "random"  # any

[phases.p]
law = "bdot"
duration = "1 min"
dispersions."spacecraft.inertia" = "none"
"""
    )
    words = [
        "fit",
        "m.toml",
        "log.csv",
        "--estimate",
        INERTIA,
        RESIDUAL,
        "--set",
        "orbit.altitude=500 km",
        "--json",
    ]
    results = tuner.open_results(json.loads(CliRunner().invoke(app, words).stdout)["path"])
    text, fitted = (
        (results.path / "fitted.toml").read_text(),
        tuner.load(results.path / "fitted.toml")._scenarios["p"],
    )
    assert all(comment in text for comment in ("# my satellite", "# from CAD", "# any"))
    assert fitted.nominal["orbit.altitude"] == 500e3
    for key, found in results.summary["estimates"].items():
        assert fitted.nominal[key] == pytest.approx(found["value"], rel=1e-5)
        assert fitted.dispersions[key].second == pytest.approx(found["sigma"], rel=0.05)
    assert {"prediction", "residuals"} <= tuner.figures(results)["p"].keys()
    again = [*shlex.split(command_line(own_words(results)))[1:], "--workers", "1", "--out", "again"]
    assert CliRunner().invoke(app, again).exit_code == 0
    assert tuner.open_results("again").summary["estimates"] == results.summary["estimates"]
    (results.path / "fitted.toml").write_text(text + "# mine\n")
    assert CliRunner().invoke(app, words).exit_code == 0
    assert (results.path / "fitted.toml").read_text().endswith("# mine\n")


@pytest.mark.parametrize(
    ("key", "rows", "cure"),
    [
        ("spacecraft.mass", 700, "cannot move"),
        ("wheels.inertia", 700, r"no \[wheels\]"),
        (INERTIA, 12, "under 4 arcs"),
    ],
)
def test_bad_input_names_its_cure(coasting, key, rows, cure):
    with pytest.raises(tuner.InputError, match=cure):
        fit(coasting[["t_s", *W]][:rows], [key])


def test_noisy_wheels_on_a_body_that_is_held_still_tell_no_inertia():
    held = {
        "initial.attitude": "target",
        "initial.rate": "target",
        "duration": "600 s",
        "gains.split": 0,
        "gains.k_des": 0,
    }
    rows = fly(PID, held, {INERTIA: TRUE[INERTIA]})[0][["t_s", *W, *SPEEDS]].copy()
    rows[SPEEDS] += 0.3 * np.random.default_rng(0).standard_normal((len(rows), 4))
    results = fit(as_telemetry(rows, 9, rate_noise_deg_s=0.005), [INERTIA], PID)
    assert INERTIA not in results.summary["estimates"] and "too little" in said(results)


def test_a_weak_coil_does_not_pass_for_a_heavy_body(detumbling):
    rows = detumbling[["t_s", *W, *B, *M]].assign(m_y_A_m2=detumbling["m_y_A_m2"] / 0.5)
    results = fit(
        as_telemetry(rows, 10, rate_noise_deg_s=0.005), [INERTIA, RESIDUAL], BDOT, {COILS: "0.7 A m^2"}
    )
    check(results, INERTIA, J, 0.5)
    assert f"add --estimate {COILS}" in said(results)


def test_an_inertial_field_is_turned_into_the_body(coasting):
    rows = coasting[["t_s", *W, *Q, "b_x_T", "b_y_T", "b_z_T"]]
    check(
        fit(rows, [RESIDUAL], {INERTIA: TRUE[INERTIA], "environment.torques": ["residual-dipole"]}),
        RESIDUAL,
        DIPOLE,
        0.01,
    )


def test_a_start_gives_the_same_motion_beside_its_perturbed_copies(detumbling, monkeypatch):
    """The logged field is written into the environment sample by each block, and the Jacobian magnifies any leak."""
    real = Replayer.simulate

    def compare(self, values, states):
        together = real(self, values, states)
        if len(states) > 1:
            np.testing.assert_array_equal(
                together.rate_rad_s[0], real(self, values, states[:1]).rate_rad_s[0]
            )
            raise InputError("compared")
        return together

    monkeypatch.setattr(Replayer, "simulate", compare)
    with pytest.raises(InputError, match="compared"):
        fit(as_telemetry(detumbling[["t_s", *W, *B, *M]], 0), [INERTIA, RESIDUAL], BDOT)

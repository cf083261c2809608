"""A fit gives an estimate only if the log supports it."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import tuner
from tests.fitting import spoilt
from tests.fitting.spoilt import DIPOLE, EPOCH, INERTIA, SPEEDS, B, outcome, true_log
from tests.support import PID, Q, R, W, fly, mission
from tuner import quaternions
from tuner.fitting import fit as whole_fit
from tuner.fitting.balance import Balance
from tuner.telemetry.log import Channel, Log

# What the fit says of each fault, in the first kind of log that can have it, or in the one named.
CAUSES = {
    "the rates' unit": "a unit is likely wrong",
    "the field's unit": "the orbit allows",
    "the wheels' unit": "9.55 rpm",
    "local time": "--time-offset",
    "the field on another clock": "different clocks",
    "the wheels on another clock": "different clocks",
    "the scalar first": "with its scalar first",
    "the inverse quaternion": "from body to inertial",
    "the wheels' order": "in another order",
    "a wheel's sign": "the sign of wheel",
    "a gyro axis reversed": "other axes",
}


def fit(kind, rows, *changes, keys=None, **options):
    rows = rows.copy()
    rows.insert(0, "time", EPOCH + pd.to_timedelta(rows.pop("t_s"), "s"))
    rows.to_csv("log.csv", index=False)
    given = mission(true_log(kind, 0).given, *changes)
    return tuner.fit(given, "log.csv", keys or spoilt.KINDS[kind][1], workers=1, **options).summary


def said(summary):
    return " ".join(summary["warnings"])


@pytest.mark.parametrize("kind", spoilt.KINDS)
def test_a_true_log_gives_the_truth(kind):
    found, text = outcome("nothing", kind, 0)
    assert found == "true", text


@pytest.mark.parametrize("spoiler", list(spoilt.SPOILERS)[1:])
def test_a_spoilt_log_gives_the_truth_or_no_estimate(spoiler):
    """The validation page tries every kind of log, with more seeds."""
    kind = "rates and attitude" if spoiler == "local time" else spoilt.kinds_for(spoiler)[0]
    found, text = outcome(spoiler, kind, 1 if spoiler == "local time" else 0)
    assert found != "wrong", text
    assert CAUSES.get(spoiler, "") in text


def test_the_regression_finds_the_moments_of_a_free_top_in_closed_form():
    time_s = np.arange(0, 60.0, 0.2)
    angle_rad = (0.01 / 0.04 - 1) * 0.8 * time_s  # so fast that a gyro's bias cannot stand in for a moment
    rate = np.column_stack([0.5 * np.cos(angle_rad), 0.5 * np.sin(angle_rad), 0.8 + 0 * time_s])
    log = Log({"rate": Channel(time_s, rate, "")}, None, True, [], [])
    [scenario] = mission({INERTIA: "[0.035, 0.035, 0.02] kg m^2"})._scenarios.values()
    misfit, moments, _ = Balance.of(log, scenario).regress()
    assert misfit < 1e-3
    assert moments / moments[0] == pytest.approx([1, 1, 0.25], rel=0.005)


def test_constant_rates_do_not_make_a_sphere():
    random = np.random.default_rng(3)
    rows = true_log("rates", 0).rows.copy()
    rows[W] = np.radians(random.normal([-1.8, 2.9, 1.1], 0.04, (len(rows), 3)))
    summary = fit("rates", rows)
    assert not summary["estimates"]
    assert summary["phases"]["p"]["fit"]["left_alone"]


@pytest.mark.parametrize("hours", [2, 5.5])
def test_local_time_is_found_from_the_torque_and_the_advice_mends_it(hours):
    truth = true_log("rates and attitude", 0)
    rows = truth.rows.assign(t_s=truth.rows["t_s"] + 3600 * hours)
    summary = fit("rates and attitude", rows)
    assert not summary["estimates"]
    assert f'--time-offset "{hours} h"' in said(summary)
    true_inertia = {INERTIA: f"{truth.values[INERTIA].tolist()} kg m^2"}
    mended = fit("rates and attitude", rows, true_inertia, keys=[DIPOLE], time_offset=f"{hours} h")
    assert mended["estimates"][DIPOLE]["value"] == pytest.approx(truth.values[DIPOLE], rel=0.02)


@pytest.fixture(scope="module")
def half_an_orbit():
    later = {"duration": "4 h", "simulation.record_every": "4 s", "initial.rate": "[1, -1, 2] deg/s"}
    rows = fly(true_log("rates", 0).given, later)[0]
    return rows[rows["t_s"] > 11_400].reset_index(drop=True)


@pytest.mark.parametrize("columns", [[*W, *B], [*W, *B, *Q]], ids=["its strength", "its direction"])
@pytest.mark.parametrize(("offset_s", "advice"), [(0, None), (-10_800, '"-3 h"'), (1000, '"16.7 min"')])
def test_a_logged_field_shows_the_clocks_offset(half_an_orbit, columns, offset_s, advice):
    rows = half_an_orbit[["t_s", *columns]].assign(t_s=half_an_orbit["t_s"] + offset_s)
    text = said(fit("rates", rows, keys=[DIPOLE]))
    assert f"--time-offset {advice}" in text if advice else "clock" not in text


def test_a_magnetometer_at_half_its_gain_is_seen_against_the_orbit(half_an_orbit):
    rows = half_an_orbit[["t_s", *W, *B]].copy()
    rows[B] *= 0.6
    summary = fit("rates", rows, keys=[DIPOLE])
    assert not summary["estimates"]
    assert "0.6 times the orbit's" in said(summary)


def test_a_large_magnetometer_offset_is_not_taken_for_a_wrong_unit():
    truth = true_log("rates and field", 0)
    rows = truth.rows.copy()
    rows[B] += [60e-6, -40e-6, 30e-6]
    estimates = fit("rates and field", rows, keys=[INERTIA, DIPOLE, "magnetometer.bias"])["estimates"]
    assert estimates["magnetometer.bias"]["value"] == pytest.approx([60e-6, -40e-6, 30e-6], rel=0.02)


def test_an_attitude_in_the_orbit_frame_is_made_inertial():
    truth = true_log("rates and attitude", 0)
    true = {
        key: f"{truth.values[key].tolist()} {unit}" for key, unit in ((INERTIA, "kg m^2"), (DIPOLE, "A m^2"))
    }
    rows = fly(truth.given, true)[0]
    position = rows[R].to_numpy()
    nadir = -position / np.linalg.norm(position, axis=1, keepdims=True)
    across = np.cross(nadir, np.gradient(position, axis=0, edge_order=2))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    frame = Rotation.from_matrix(np.stack([np.cross(across, nadir), across, nadir], axis=-1)).as_quat()
    relative = quaternions.compose(rows[Q].to_numpy(), quaternions.inverse(frame))
    lines = [
        f"{EPOCH + pd.Timedelta(seconds=time_s):%Y-%m-%dT%H:%M:%S} " + " ".join(f"{part:.9f}" for part in q)
        for time_s, q in zip(rows["t_s"], relative, strict=True)
    ]
    head = "REF_FRAME_A = LVLH\nREF_FRAME_B = SC_BODY_1\nTIME_SYSTEM = UTC\nATTITUDE_TYPE = QUATERNION"
    with open("log.aem", "w") as file:
        file.write(f"CCSDS_AEM_VERS = 2.0\nMETA_START\n{head}\nMETA_STOP\nDATA_START\n")
        file.write("\n".join([*lines, "DATA_STOP\n"]))
    results = tuner.fit(mission(truth.given, {INERTIA: true[INERTIA]}), "log.aem", DIPOLE, workers=1)
    assert results.summary["estimates"][DIPOLE]["value"] == pytest.approx(truth.values[DIPOLE], rel=0.02)
    with pytest.raises(tuner.InputError, match="needs the flown orbit"):
        tuner.fit(mission({"orbit.epoch": "2021-01-01"}), "log.aem", DIPOLE)


def test_no_arc_crosses_rows_that_where_left_out():
    """The body is kicked while the mode is another, for less time than a fit would bridge."""
    truth = true_log("rates", 0)
    pieces = [truth.rows[first : first + 30] for first in np.random.default_rng(0).integers(0, 560, 20)]
    rows = pd.concat(pieces, ignore_index=True).assign(t_s=np.arange(600.0))
    rows["mode"] = np.where(np.arange(600) % 30 < 27, "coast", "burn")
    found = fit("rates", rows, where="mode=coast")["estimates"][INERTIA]["value"]
    assert np.ptp(found / truth.values[INERTIA]) < 0.01


@pytest.mark.parametrize(
    ("moments", "reason"),
    [([0.03, 0.07, 0.01], "which no body has"), ([0.2, 0.2, 0.1], "times the mission's")],
)
def test_an_impossible_body_is_never_written(monkeypatch, moments, reason):
    real = whole_fit.conclude

    def conclude(*arguments):
        found = real(*arguments)
        found.values[INERTIA] = found.estimates[INERTIA].value = np.array(moments)
        return found

    monkeypatch.setattr(whole_fit, "conclude", conclude)
    truth = true_log("wheels", 0)
    summary = fit("wheels", truth.rows[["t_s", *W, *SPEEDS]])
    assert not summary["estimates"]
    assert reason in said(summary)
    [fitted] = tuner.load(f"{summary['path']}/fitted.toml")._scenarios.values()
    [given] = mission(truth.given)._scenarios.values()
    assert fitted.nominal[INERTIA].tolist() == given.nominal[INERTIA].tolist()


def test_an_estimate_that_predicts_no_better_is_withheld(monkeypatch):
    real = whole_fit.solve

    def solve(*arguments):
        solution = real(*arguments)
        solution.scaled[0] += 0.2
        return solution

    monkeypatch.setattr(whole_fit, "solve", solve)
    truth = true_log("rates", 0)
    summary = fit("rates", truth.rows, {INERTIA: f"{truth.values[INERTIA].tolist()} kg m^2"})
    assert not summary["estimates"]
    assert "does not predict the held-out arcs clearly better" in said(summary)


@pytest.mark.parametrize("raan_deg", [40, 220])
def test_a_design_orbit_gives_no_wrong_dipole(raan_deg):
    truth = true_log("rates and attitude", 0)
    other = {INERTIA: f"{truth.values[INERTIA].tolist()} kg m^2", "orbit.raan": f"{raan_deg} deg"}
    summary = fit("rates and attitude", truth.rows, other, {"orbit.true_anomaly": "70 deg"}, keys=[DIPOLE])
    assert not summary["estimates"]
    assert "the flown one" in said(summary)


@pytest.mark.parametrize("noise_rad_s", [0, 2e-5])
def test_a_body_that_wheels_hold_on_nadir_gives_its_dipole(noise_rad_s):
    held = PID | {
        "initial.attitude": "target",
        "initial.rate": "target",
        "duration": "1500 s",
        "gains.k_des": 0,
    }
    held |= {"gains.split": 0}
    rows = fly(held, {DIPOLE: "[0.02, -0.012, 0.03] A m^2"})[0][["t_s", *W, *Q, *B, *SPEEDS]].copy()
    rows[W] += np.random.default_rng(0).normal(0, noise_rad_s, (len(rows), 3))
    rows.to_csv("log.csv", index=False)
    summary = tuner.fit(mission(held), "log.csv", DIPOLE, workers=1).summary
    assert summary["estimates"][DIPOLE]["value"] == pytest.approx([0.02, -0.012, 0.03], rel=0.05)
    assert "reversed" not in said(summary)


def test_a_clean_attitude_of_a_fast_tumble_gives_a_small_dipole():
    tumbling = {"initial.rate": "[5, -5, 5] deg/s", "duration": "1200 s", "control_period": "0.5 s"}
    fly(tumbling, {DIPOLE: "[2, 1, 3] mA m^2"})[0][["t_s", *Q]].to_csv("log.csv", index=False)
    found = tuner.fit(mission(tumbling), "log.csv", DIPOLE, workers=1).summary["estimates"]
    assert found[DIPOLE]["value"] == pytest.approx([0.002, 0.001, 0.003], rel=0.01)


def test_a_stuck_tachometer_is_not_taken_for_a_quiet_log():
    summary = fit("wheels", true_log("wheels", 0).rows.assign(wheel_2_rad_s=100.0))
    assert not summary["estimates"]
    assert "no estimate of spacecraft.inertia is given" in said(summary)

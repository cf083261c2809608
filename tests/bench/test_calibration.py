"""Calibration from logs that are clipped, drift, or were taken carelessly."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tuner
from tests.support import run_tuner
from tuner import quaternions
from tuner.bench.calibration import calibrate
from tuner.bench.readings import read_readings_T

BIAS_UT = np.array([12.0, -7.0, 20.0])


def log_uT(count=400, turns=12, drift=0.0, noise_uT=0.1, seed=0):
    """A 48 uT field, with the sensor turned along a spiral from pole to pole."""
    fraction = (np.arange(count) + 0.5) / count
    z, angle = 1 - 2 * fraction, 2 * np.pi * turns * fraction
    directions = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    strength_uT = 48 * (1 + drift * np.sin(2 * np.pi * 6.5 * fraction))
    return strength_uT[:, None] * directions + BIAS_UT + jitter_uT(count, noise_uT, seed)


def jitter_uT(count, noise_uT, seed=0):
    return np.random.default_rng(seed).normal(0, noise_uT, (count, 3))


def fitted(readings_uT):
    return calibrate(readings_uT * 1e-6, 48e-6)


def assert_true_sensor(found):
    np.testing.assert_allclose(found.bias_T * 1e6, BIAS_UT, atol=0.06)
    np.testing.assert_allclose(found.response, np.eye(3), atol=3e-3)


@pytest.mark.parametrize(
    ("low", "high"),
    [(-50, 50), (-99, 66.5), (-45, 99), (BIAS_UT - 42, BIAS_UT + 42), (-99, [59, 99, 99])],
    ids=["three sides", "a few", "below", "six sides", "shallow"],
)
@pytest.mark.parametrize("form", ["exact", "counts", "noise after the limit", "noise, then counts"])
def test_clipped_readings_are_left_out_and_counted(low, high, form):
    free = log_uT(noise_uT=0 if "noise" in form else 0.1)
    logged = np.clip(free, low, high)
    count = (logged != free).any(axis=1).sum()
    if "noise" in form:
        logged += jitter_uT(400, 0.1)
    if "counts" in form:
        logged = np.round(logged / 0.15) * 0.15
    found = fitted(logged)
    assert_true_sensor(found)
    assert found.clipped == pytest.approx(count, abs=0 if form == "exact" else 2 + 0.1 * count)
    assert (found.readings, found.noise_T) == (400, pytest.approx(1e-7, rel=0.2))
    assert ["clipped" in warning for warning in found.warnings()] == [True]


def test_clipping_is_found_beside_a_spike_and_behind_an_overflow_mark():
    logged = np.minimum(log_uT(), 55)
    logged[200] = 900
    found = fitted(logged)
    assert_true_sensor(found)
    assert (found.clipped, found.outliers) == ((logged == 55).any(axis=1).sum(), 1)
    logged = log_uT()
    found = fitted(np.where(logged > 55, -409.6, logged))
    assert_true_sensor(found)
    assert found.clipped == (logged > 55).any(axis=1).sum()


@pytest.mark.parametrize("limit_uT", [20, 35])
def test_a_log_that_is_mostly_clipped_is_refused_as_such(limit_uT):
    with pytest.raises(tuner.InputError, match=r"clipped.*wider range"):
        fitted(np.clip(log_uT(), -limit_uT, limit_uT))


FORMS = {
    "as logged": lambda drift: log_uT(drift=drift),
    "turned quickly": lambda drift: log_uT(turns=153, drift=drift),
    "repeated rows": lambda drift: log_uT(drift=drift).repeat(5, axis=0),
    "in counts": lambda drift: np.round(log_uT(drift=drift) / 0.15) * 0.15,
}


@pytest.mark.parametrize("form", FORMS)
def test_noise_is_told_from_drift(form):
    steady, drifting = fitted(FORMS[form](0)), fitted(FORMS[form](0.03))
    assert (steady.noise_T, steady.misfit_T, steady.clipped) == (steady.residual_T, 0, 0)
    assert steady.warnings() == []
    assert (drifting.noise_T, drifting.clipped) == (pytest.approx(1e-7, rel=0.2), 0)
    assert drifting.misfit_T == pytest.approx(0.03 * 48e-6 / np.sqrt(2), rel=0.1)
    assert "the fit is poor" in drifting.warnings()[0]


def test_coarse_counts_of_a_slow_turn_are_noise_and_neither_drift_nor_clipping():
    found = fitted(np.round(log_uT(8000, noise_uT=0.02)))
    assert (found.noise_T, found.clipped) == (pytest.approx(1e-6 / np.sqrt(12), rel=0.15), 0)
    assert found.warnings() == []


def test_a_shuffled_log_still_shows_a_poor_fit():
    shuffle = np.random.default_rng(0).permutation
    found = fitted(shuffle(log_uT(drift=0.03)))
    assert found.shuffled
    assert "the fit is poor" in found.warnings()[0]
    field_uT = log_uT(3000, 40) - BIAS_UT
    found = fitted(shuffle(field_uT * (1 - 0.08 * (field_uT / 48) ** 2)))
    assert found.noise_T < 1.2e-7 < 2e-7 < found.misfit_T


def test_a_field_that_jumps_for_a_while_warns():
    logged = log_uT()
    logged[150:200] += [0, 0, 15]
    assert "the fit is poor" in fitted(logged).warnings()[-1]


def test_the_command_prints_the_white_noise_and_warns_of_the_rest():
    np.savetxt("log.csv", np.minimum(log_uT(drift=0.01), 55), delimiter=",", fmt="%.2f")
    done = run_tuner("calibrate", "log.csv", "--unit", "uT", "--json")
    found = json.loads(done.stdout)
    noise_nT = float(tomllib.loads(found["toml"])["magnetometer"]["noise"].split()[0])
    assert noise_nT == pytest.approx(100, rel=0.2)
    assert np.hypot(found["noise_T"], found["misfit_T"]) == pytest.approx(found["residual_T"])
    assert f"{found['clipped']} of 400 readings are clipped" in done.stderr
    assert "the fit is poor" in done.stderr


def capture(form, before="", after=""):
    lines = [
        form.format(*row, *np.round(row * 10).astype(int), t=f"12:00:{at / 10:06.3f}")
        for at, row in enumerate(log_uT())
    ]
    Path("log.txt").write_text(before + "\n".join(lines) + "\n" + after)
    return Path("log.txt")


XYZ = "{0:.2f},{1:.2f},{2:.2f}"


@pytest.mark.parametrize(
    ("form", "columns"),
    [
        ("{t} -> " + XYZ, ""),
        ("{t} -> " + XYZ, "1,2,3"),
        ("[2027-04-03 {t}] {0:.2f} {1:.2f} {2:.2f}", ""),
        ("{t}\t" + XYZ, ""),
        ("{t} {0:.2f} {1:.2f} {2:.2f}", "2,3,4"),
        ("\x1b[0;32mI (512) imu: " + XYZ + "\x1b[0m", ""),
        ("({0:.2f}, {1:.2f}, {2:.2f})", ""),
        ("X: {0:7.2f}  Y: {1:7.2f}  Z: {2:7.2f} uT", ""),
        ("{t} > mx={0:.2f}, my={1:.2f}, mz={2:.2f}", ""),
        ("Accel: 0.1,0.2,9.8 Mag: " + XYZ, ""),
        ("Acc: 0.1 0.2 9.8\nMag: {0:.2f} {1:.2f} {2:.2f}", ""),
        ("$ACC,0,0,1,25\n$MAG," + XYZ + "*5A", ""),
        ("Raw:1,{3},{4},{5}\nCal:1," + XYZ, "2,3,4"),
        ("A " + XYZ + "\nB {1:.2f},{0:.2f},{2:.2f}", "A:1,2,3"),
        ("25.0,1013\n" + XYZ, ""),
    ],
)
def test_a_terminals_capture_is_read_without_its_cut_lines(form, columns):
    notes = []
    path = capture(
        form, "1,4.5\n", form.split("\n")[-1].partition("{1")[0].format(1, 0, 0, 1, 1, 1, t="12:01:00.000")
    )
    found_T = read_readings_T(path, "uT", columns.split(",") if columns else (), on_note=notes.append)
    np.testing.assert_allclose(found_T * 1e6, log_uT(), atol=0.006)
    assert "skipped" in notes[-1]


@pytest.mark.parametrize(
    ("form", "after", "cause"),
    [
        (f"P:{XYZ}\nQ:{XYZ}", "", r"2 kinds, P \(line 1\) and Q \(line 2\)"),
        (XYZ + "\n{3},{4},{5}", "", "kinds seem to take turns"),
        (XYZ, "1.00,#N/A,3.00\n", "line 401: column 2 holds '#N/A'"),
    ],
)
def test_lines_that_cannot_be_told_apart_or_are_damaged_are_named(form, after, cause):
    with pytest.raises(tuner.InputError, match=cause):
        read_readings_T(capture(form, after=after), "uT")


def test_a_column_of_strengths_calibrates_a_log_from_orbit():
    strength_uT = 36 + 14 * np.sin(np.arange(400) / 23)
    logged = (
        (log_uT(noise_uT=0) - BIAS_UT) / 48 * strength_uT[:, None] * [1.05, 1, 0.9]
        + BIAS_UT
        + jitter_uT(400, 0.1)
    )
    logged[77] = 500
    header = "x (uT),y (uT),z (uT),IGRF (nT)"
    np.savetxt(
        "log.csv", np.column_stack([logged, strength_uT * 1e3]), "%.2f", ",", header=header, comments=""
    )
    found = json.loads(run_tuner("calibrate", "log.csv", "--field", "IGRF", "--json").stdout)
    np.testing.assert_allclose(np.array(found["bias_T"]) * 1e6, BIAS_UT, atol=0.06)
    np.testing.assert_allclose(found["response"], np.diag([1.05, 1, 0.9]), atol=3e-3)
    assert (found["noise_T"], found["outliers"], found["warnings"]) == (pytest.approx(1e-7, rel=0.2), 1, [])


@pytest.mark.parametrize("name", ["log.parquet", "log.csv"])
def test_a_log_with_a_row_for_each_value_is_read(name):
    field_uT = 40 * quaternions.spread_directions(60)
    rows = pd.DataFrame(
        [
            (at, f"mag_{axis}", value, round(7 * value), "uT")
            for at, row in enumerate(field_uT)
            for axis, value in zip("xyz", row, strict=True)
        ],
        columns=["time", "name", "value", "raw value", "unit"],
    )
    (rows.to_parquet if name.endswith("parquet") else rows.to_csv)(name, index=False)
    assert read_readings_T(Path(name)) == pytest.approx(1e-6 * field_uT)

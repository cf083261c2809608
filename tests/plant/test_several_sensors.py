"""Lists of sensors: their keys, their combined reading, and what the MEKF makes of them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tuner
from tests.laws.test_filters import call
from tests.support import BDOT, FREE, PID, cases, columns, fly, history, mission, scenario, write_mission
from tuner.campaign.grid import mission_at
from tuner.export.write import export
from tuner.simulation.cautions import case_cautions
from tuner.simulation.sampling import Sample, draw

CUBE = ["+x", "-x", "+y", "-y", "+z", "-z"]
TRACKERS = [
    {"boresight": [0, 1, -0.5], "cross_noise": "5 arcsec"},
    {"boresight": [0, -1, -0.5], "cross_noise": "20 arcsec", "delay": "1 s", "period": "2 s"},
]
GYRO = {"noise": "0.002 deg/s/sqrt(Hz)"}
FILTERED = {"estimator": "mekf", "gyro": GYRO, "star_tracker": TRACKERS}
SLOW = {**FREE, "initial.rate": "[0.8, -0.5, 0.4] deg/s", "duration": "1200 s"}
ON_TARGET = {**PID, "control_period": "1 s", "initial": {"attitude": "target", "rate": "target"}}
EVERYTHING = FILTERED | {
    "gyro": [GYRO, {"noise": "0.004 deg/s/sqrt(Hz)", "bias": "0.01 deg/s"}],
    "magnetometer": [{"noise": "100 nT"}, {"noise": "200 nT"}],
    "sun_sensors": [
        {"normals": CUBE, "noise": "1 %"},
        {"kind": "vector", "normals": ["-z"], "noise": "0.1 deg"},
    ],
    "horizon_sensor": [{"boresight": [0, side, 0.4], "noise": "0.2 deg"} for side in (0.9, -0.9)],
}


def test_each_tracker_sees_what_it_would_alone_and_the_stars_are_valid_while_any_does():
    rows, metrics = fly(SLOW, FILTERED)
    alone = [fly(SLOW, FILTERED, {"star_tracker": table})[0]["stars_valid"] for table in TRACKERS]
    for at, valid in enumerate(alone):
        np.testing.assert_array_equal(rows[f"star_tracker_{at}_stars_valid"], valid)
    np.testing.assert_array_equal(rows["stars_valid"], np.maximum(*alone))
    assert metrics["stars_valid_fraction"] == pytest.approx(np.maximum(*alone).mean(), abs=2e-3)
    first, second = (rows[f"star_tracker_{at}_stars_fresh"] > 0 for at in range(2))
    for at, chosen in enumerate((first, second & ~first)):
        assert chosen.any()
        own = columns(rows[chosen], f"star_tracker_{at}_q_stars_{{}}", "1234")
        np.testing.assert_array_equal(columns(rows[chosen], "q_stars_{}", "1234"), own)


@pytest.mark.parametrize(
    ("section", "unit", "pattern"), [("gyro", "rad/s", "{}_rad_s"), ("magnetometer", "T", "b_sensed_{}_T")]
)
def test_each_has_its_own_noise_and_the_mean_has_the_least(section, unit, pattern):
    listed = {section: [{"noise": f"1e-7 {unit}"}, {"noise": f"2e-7 {unit}"}], "duration": "2000 s"}
    rows = fly(FREE, FILTERED, listed)[0]
    truth = columns(rows, "w_{}_rad_s" if section == "gyro" else "b_body_{}_T")
    first, second = ((columns(rows, f"{section}_{at}_{pattern}") - truth).ravel() for at in range(2))
    combined = columns(rows, f"gyro_{pattern}" if section == "gyro" else pattern) - truth
    np.testing.assert_allclose(
        [first.std(), second.std(), combined.std()], [1e-7, 2e-7, 0.8**0.5 * 1e-7], rtol=0.04
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.05


def test_a_law_flies_on_with_the_magnetometer_that_is_left():
    events = [
        {"at": "100 s", "set": {"magnetometer.0.failed": True}},
        {"at": "200 s", "set": {"magnetometer.failed": True}},
    ]
    rows = fly(BDOT, {"magnetometer": [{"bias": "5 uT"}, {}], "events": events})[0]
    read = columns(rows, "b_sensed_{}_T")
    np.testing.assert_allclose(read[100:200], columns(rows, "b_body_{}_T")[100:200], atol=1e-15)
    np.testing.assert_array_equal(rows["field_valid"], rows["t_s"] < 200)
    assert (read[200:] == read[199]).all()


def test_a_key_without_a_number_means_each_and_is_drawn_separately():
    spread = {"star_tracker.1.cross_noise": {"within": "1 %"}, "star_tracker.cross_noise": {"within": "50 %"}}
    spread["star_tracker.misalignment"] = {"normal": "0.01 deg"}
    of = scenario(
        FILTERED,
        {"dispersions": spread, "star_tracker.max_rate": "3 rad/s"},
        {"star_tracker.1.max_rate": "4 rad/s"},
    )
    assert [of.nominal[f"star_tracker.{at}.max_rate"] for at in range(2)] == [3, 4]
    drawn = draw(pickle.loads(pickle.dumps(of)), Sample(0, "campaign", 0, 400))[0]
    noise = drawn.items("star_tracker", "cross_noise")
    np.testing.assert_allclose(np.ptp(noise, axis=0) / noise.mean(axis=0), [1, 0.02], rtol=0.1)
    assert abs(np.corrcoef(drawn.items("star_tracker", "misalignment")[:, :, 0].T)[0, 1]) < 0.15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"star_tracker.2.failed": True},
            "star_tracker.2.failed: there is no star_tracker 2; they count from 0 to 1",
        ),
        ({"gyro.0.failed": True}, "write gyro.failed"),
        ({"dispersions": {"star_tracker.2.misalignment": {"normal": "1 deg"}}}, "count from 0 to 1"),
        ({"events": [{"at": "1 s", "set": {"star_tracker.2.failed": True}}]}, "count from 0 to 1"),
        (
            {
                "sun_sensors": EVERYTHING["sun_sensors"],
                "events": [{"at": "1 s", "set": {"sun_sensors.noise": "5 %"}}],
            },
            "the mission has sun_sensors.1.noise in rad",
        ),
        ({"star_tracker.1.delay": "1 min"}, "star_tracker.1.delay: it can exceed"),
        ({"star_tracker.1.noise": "1 deg"}, "star_tracker.1.noise: unknown key"),
        ({"star_tracker": TRACKERS * 3}, "over the limit of 4"),
        ({"star_tracker": []}, "the list is empty"),
        (
            {"sun_sensors": [{"normals": CUBE}, {"normals": ["x"]}]},
            "sun_sensors.1.normals: photodiodes must span",
        ),
        ({"gyro": [GYRO | {"sample_rate": "100 Hz"}, GYRO]}, "gyro.1.sample_rate: it is missing"),
        ({"mekf_star_noise": "1 deg"}, "mekf_star_[01]_noise"),
        (BDOT | {"magnetometer": [{"delay": "0.1 s"}] * 4, "magnetorquers.duty_cycle": 0.8}, "fewer of them"),
    ],
)
def test_bad_input_names_the_key_and_the_cure(change, message):
    with pytest.raises(tuner.InputError, match=message):
        mission(FILTERED, change)


def test_the_mekf_uses_each_tracker_with_its_own_noise():
    unblinded = {"star_tracker.sun_exclusion": "0 deg", "star_tracker.earth_exclusion": "0 deg"}
    timing = {"duration": "900 s", "steady_after": "300 s", "gyro.noise": "0.005 deg/s/sqrt(Hz)"}
    square = [
        {"boresight": [side, 0, -1], "cross_noise": "2 arcsec", "roll_noise": "40 arcsec"} for side in (1, -1)
    ]
    both, one = (
        cases(scenario(ON_TARGET, FILTERED, {"star_tracker": tables}, unblinded, timing), 8)
        for tables in (square, square[0])
    )
    # Each tracker's good axes cover the other's roll, so the error is about that of 2, 2 and 1.4 arcsec.
    assert 3600 * both["attitude_estimate_error_deg"].mean() == pytest.approx(2.9, rel=0.1)
    assert one["attitude_estimate_error_deg"].mean() > 5 * both["attitude_estimate_error_deg"].mean()
    assert both["attitude_consistency"].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "fault",
    [
        {"gyro.0.failed": True},
        {"star_tracker.0.failed": True},
        {"star_tracker.failed": True},
        {"star_tracker.1.misalignment": "[1, 0, 0] deg"},
        {"star_tracker.failed": True, "magnetometer.0.failed": True, "sun_sensors.1.failed": [1]},
    ],
)
def test_with_two_of_everything_the_mekf_outlasts_a_fault_and_knows_its_error(fault):
    timing = {"duration": "4000 s", "steady_after": "1000 s", "events": [{"at": "1000 s", "set": fault}]}
    spread = {"dispersions": {"orbit.true_anomaly": {"within": "180 deg"}}}
    flown = cases(scenario(ON_TARGET, EVERYTHING, timing, spread), 16)
    assert flown["attitude_estimate_max_deg"].to_numpy().max() < 0.3
    assert flown["attitude_consistency"].mean() == pytest.approx(1, abs=0.35)


def test_modes_and_a_following_phase_see_the_combined_reading():
    modes = {
        "blind": {"law": "none", "switch": [{"to": "seeing", "when": "stars"}]},
        "seeing": {"law": "none", "switch": [{"to": "blind", "when": "no-stars"}]},
    }
    later = {"modes": modes, "duration": "900 s", "start": {"after": "p"}}
    later["dispersions"] = {"star_tracker.earth_exclusion": {"within": "5 deg"}}
    of = scenario(SLOW, FILTERED, {"phases.later": later})
    assert "star_tracker.1.earth_exclusion" in of.dispersions
    rows = history(of, 3)[0][:-1]
    assert rows["mode"].nunique() == 2
    np.testing.assert_array_equal(rows["mode"] == "seeing", rows["stars_valid"] == 1)


def test_exports_carry_the_settings_of_each_sensor():
    write_mission(Path("m.toml"), ON_TARGET, EVERYTHING)
    call("simulate", "m.toml", "--out", "out")
    call("report", "out")
    call("export", "out", "--format", "json", "--force", "--out", "gains.json")
    settings = json.loads(Path("gains.json").read_text())["phases"]["p"]["settings"]
    assert [settings[f"mekf_field_{at}_noise"] for at in range(2)] == [1e-7, 2e-7]
    assert settings["mekf_star_1_delay"] == 1
    assert "mekf_star_noise" not in settings


def test_a_key_of_all_sensors_does_not_silently_undo_that_of_one():
    both = {"star_tracker.1.max_rate": "4 rad/s", "star_tracker.max_rate": "3 rad/s"}
    base = mission(FILTERED)
    swept = mission_at(base, both)
    assert [swept._scenarios["p"].nominal[f"star_tracker.{at}.max_rate"] for at in range(2)] == [3, 4]
    assert swept.warnings == base.warnings
    assert "star_tracker.1.max_rate: it has no effect" in base.with_overrides(both).warnings[-1]


STAR_LAW = """
from tuner.plugin import Law

def step(sensed, craft, gains, memory, command):
    stars = sensed.stars_valid * (1.0 + sensed.stars_fresh) * sensed.star_attitude[0]
    horizon = sensed.horizon_valid * sensed.nadir_body
    command.dipole_body_A_m2 = 0.01 * (stars + horizon) + 100.0 * sensed.model_field_inertial_T

LAW = Law("starry", step, senses=("stars", "horizon", "field-model"))
"""


def test_a_plug_in_finds_all_that_it_reads_in_its_vectors():
    Path("law.py").write_text(STAR_LAW)
    sensors = {name: EVERYTHING[name] for name in ("star_tracker", "horizon_sensor")}
    of = mission(SLOW, sensors, {"law": "starry", "field_model.scale": 1.1}, plugin=Path("law.py"))
    export(tuner.simulate(of), "vectors", out=Path("vectors.csv"))
    rows = pd.read_csv("vectors.csv")
    stars = (rows.stars_valid * (1 + rows.stars_fresh)).to_numpy()[:, None] * columns(rows, "star_q{}", "123")
    horizon = rows.horizon_valid.to_numpy()[:, None] * columns(rows, "nadir_{}")
    assert stars.any()
    assert horizon.any()
    expected_A_m2 = 0.01 * (stars + horizon) + 100 * columns(rows, "model_field_{}_T")
    np.testing.assert_allclose(columns(rows, "dipole_{}_A_m2"), expected_A_m2, atol=1e-12)


@pytest.mark.parametrize(
    ("hardware", "fault", "column"),
    [
        (EVERYTHING, {}, ""),
        (EVERYTHING, {"magnetometer.1.bias": "10 uT"}, "magnetometer_1_field_refused"),
        (EVERYTHING, {"sun_sensors.0.gain": [3, 3, 1, 1, 0.3, 0.3]}, "sun_sensors_0_sun_refused"),
        (EVERYTHING, {"horizon_sensor.0.misalignment": "[9, 0, 0] deg"}, "horizon_sensor_0_horizon_refused"),
        (EVERYTHING, {"star_tracker.1.misalignment": "[1, 0, 0] deg"}, "star_tracker_1_stars_refused"),
        (FILTERED, {"star_tracker.1.misalignment": "[1, 0, 0] deg"}, "star_tracker_1_stars_refused"),
        (FILTERED | {"magnetometer.noise": "100 nT"}, {"magnetometer.bias": "10 uT"}, "field_refused"),
    ],
)
def test_a_sensor_that_the_mekf_refuses_is_counted_and_warned_of(hardware, fault, column):
    timing = {"duration": "300 s", "steady_after": "100 s", "star_tracker.sun_exclusion": "0 deg"}
    events = {"events": [{"at": "50 s", "set": fault}]} if fault else {}
    of = scenario(ON_TARGET, hardware, timing, events)
    rows, metrics = history(of)
    refused = rows[rows.t_s >= 100].filter(like="_refused")
    assert [name for name in refused if refused[name].mean() > 0.05] == ([column] if fault else [])
    fractions = metrics.filter(like="_refused_fraction")
    warnings = [text for text in case_cautions(of, metrics.to_frame().T) if "refuses most" in text]
    assert len(warnings) == bool(fault)
    if fault:
        assert fractions.pop(f"{column.split('_')[-2]}_refused_fraction") == pytest.approx(1)
    assert (fractions < 0.05).all()

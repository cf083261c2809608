"""TRIAD, the MEKF, and learning the residual dipole."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import tuner
from tests.cli.test_commands import call
from tests.plant.test_sensors import CUBE, STARS
from tests.support import BDOT, FREE, PD, SMALL_SEARCH, cases, columns, fly, mission, scenario, write_mission
from tuner.environment.ephemeris import sun_moon_pole
from tuner.errors import InputError

CHEAP = {
    "gyro": {"noise": "0.014 deg/s/sqrt(Hz)", "bias_walk": "1e-4 deg/s/sqrt(s)"},
    "magnetometer.noise": "300 nT",
    "sun_sensors": {"normals": CUBE, "field_of_view": "85 deg", "noise": "1 %", "albedo": True},
    "estimator": "mekf",
    "duration": "3 orbits",
    "steady_after": "1 orbit",
    "dispersions": {
        "initial.attitude": "random",
        "gyro.bias": {"normal": "0.1 deg/s"},
        "orbit.raan": {"within": "180 deg"},
    },
}
SUITES = {
    "photodiodes and a magnetometer": {},
    "the same, at rest": {"initial.rate": "0.06 deg/s"},
    "the same, with 300 nT of error in the field model": {"field_model.error": "300 nT"},
    "a magnetometer alone": {"sun_sensors": None},
    "two vector Sun sensors and a magnetometer": {
        "sun_sensors": {
            "kind": "vector",
            "normals": ["x", "-x"],
            "field_of_view": "60 deg",
            "noise": "0.3 deg",
        }
    },
    "a star tracker alone, often blind": STARS
    | {"sun_sensors": None, "magnetometer": None, "star_tracker.delay": "0.3 s"},
}


def over_farrenkopf(period_s, noise=4e-5, walk=1e-6, star_rad=5e-5):
    """The steady error over the closed form's: as it is, and as the filter believes."""
    rows = fly(
        {
            "orbit": None,
            "air_bearing": {"offset": "0 m", "field": "[30, 0, 0] uT"},
            "initial.rate": "0 deg/s",
        },
        {
            "gyro": {
                "noise": f"{noise} rad/s/sqrt(Hz)",
                "bias_walk": f"{walk} rad/s/sqrt(s)",
                "bias": "10 deg/h",
            }
        },
        {
            "star_tracker": {
                "boresight": "z",
                "cross_noise": f"{star_rad} rad",
                "roll_noise": f"{star_rad} rad",
            }
        },
        {"estimator": "mekf", "control_period": f"{period_s} s", "duration": "10000 s"},
    )[0].query("t_s > 1000")
    u, v = walk * period_s**1.5 / star_rad, noise * period_s**0.5 / star_rad
    gamma = np.sqrt(1 + v**2 / 4 + u**2 / 48)
    zeta = gamma + u / 4 + 0.5 * np.sqrt(2 * gamma * u + v**2 + u**2 / 3)
    after_update_deg = np.degrees(star_rad * np.sqrt(1 - zeta**-2))
    return [
        np.sqrt(np.mean(columns(rows, f"estimate_{kind}_{{}}_deg") ** 2)) / after_update_deg
        for kind in ("error", "sigma")
    ]


@pytest.mark.parametrize("period_s", [0.25, 2])
def test_the_mekfs_steady_error_is_farrenkopfs(period_s):
    flown, believed = over_farrenkopf(period_s)
    assert (flown, believed) == (pytest.approx(1, abs=0.1), pytest.approx(1, abs=1e-3))


@pytest.mark.parametrize("suite", SUITES)
def test_from_a_cold_start_and_through_eclipses_it_knows_its_own_error(suite):
    flown = cases(scenario(CHEAP, SUITES[suite]), 32)
    assert 0.5 < flown["attitude_consistency"].mean() < 2
    assert 0.5 < flown["rate_consistency"].mean() < 2
    assert flown["attitude_estimate_error_deg"].median() < 1.5


def test_it_refuses_outliers():
    spikes = {"magnetometer.spike_rate": "60 /h", "magnetometer.spike_size": "20 uT"}
    clean, gated, credulous = (
        fly(CHEAP, *changes)[1]["attitude_estimate_error_deg"]
        for changes in ([], [spikes], [spikes, {"mekf_gate": 1e6}])
    )
    assert gated < 1.1 * clean < 0.5 * credulous


def test_it_recovers_from_a_false_lock():
    # A spike in the gyro turns the estimate far, while its covariance stays narrow.
    jolted = CHEAP | {"gyro.spike_rate": "2 /h", "gyro.spike_size": "60 deg/s"}
    errors = [
        np.linalg.norm(
            columns(fly(jolted, {"mekf_restart_after": after})[0], "estimate_error_{}_deg"), axis=1
        )
        for after in ("20 s", "1 d")
    ]
    assert errors[0].max() > 30
    assert np.median(errors[0]) < 1
    assert np.median(errors[1]) > 10


def test_its_defaults_follow_the_sensors_and_can_be_searched():
    known = {name: parameter.value for name, parameter in scenario(CHEAP).parameters.items()}
    assert [
        known[f"mekf_{name}"] for name in ("gyro_noise", "initial_bias", "field_noise", "star_noise")
    ] == pytest.approx([np.radians(0.014), np.radians(0.1), 3e-7, 0], rel=0.05)
    short = {
        "duration": "600 s",
        "steady_after": "0 s",
        "mekf_gyro_noise": {"search": True},
        "tuning.max_runs": 1,
    }
    tuned = tuner.tune(mission(CHEAP, PD, SMALL_SEARCH, short))
    assert "mekf_gyro_noise" in tuned.summary["phases"]["p"]["tune"]["searched"]


@pytest.mark.parametrize("sun_first", [0, 1])
def test_triad_is_scipys_alignment_with_one_exact_direction(sun_first):
    of = CHEAP | {
        "estimator": "triad",
        "triad_sun_first": sun_first,
        "duration": "1 orbit",
        "steady_after": "0 s",
    }
    rows = fly(of)[0].query("sun_valid > 0")[:-1:97]
    sun = sun_moon_pole(scenario(of).nominal["orbit.epoch"] + rows["t_s"].to_numpy())[0] - columns(
        rows, "r_{}_m"
    )
    pairs = np.array(
        [[columns(rows, "b_{}_T"), sun], [columns(rows, "b_sensed_{}_T"), columns(rows, "sun_sensed_{}")]]
    )
    pairs /= np.linalg.norm(pairs, axis=-1, keepdims=True)
    for at, estimate in enumerate(columns(rows, "q_sensed_{}", "1234")):
        inertial, body = pairs[:, :: -1 if sun_first else 1, at]
        if np.linalg.norm(np.cross(*body)) > 0.1:
            expected = Rotation.align_vectors(inertial, body, [np.inf, 1])[0]
            assert (Rotation.from_quat(estimate) * expected.inv()).magnitude() < 1e-5


def test_exports_carry_the_filter_and_the_report_its_band():
    write_mission(Path("m.toml"), CHEAP, PD)
    call("simulate", "m.toml", "--out", "out")
    call("export", "out", "--format", "json", "--force", "--out", "gains.json")
    phase = json.loads(Path("gains.json").read_text())["phases"]["p"]
    assert phase["settings"]["mekf_field_noise"] == 3e-7
    assert "P = F P F' + Q" in "\n".join(phase["equation"])
    figure = tuner.figures("out")["p"]["history"]
    assert len(figure.layout.shapes) in (3, 4)
    assert sum(trace.name == "3 sigma" for trace in figure.data) == 6


RESIDUAL = {
    "spacecraft.residual_dipole": "[20, -10, 15] mA m^2",
    "knowledge.rate_noise": "0.01 deg/s",
    "duration": "4 orbits",
}


@pytest.mark.parametrize(
    "law", [BDOT, PD, {"law": "spin", "gains.k_omega": 1e-4}], ids=lambda law: law["law"]
)
def test_any_magnetic_law_can_learn_the_residual_dipole(law):
    learning, clean = (
        fly(law, RESIDUAL, {"learn_dipole": True})[0],
        fly(law, RESIDUAL, {"spacecraft.residual_dipole": "0 A m^2"})[0],
    )
    np.testing.assert_allclose(
        columns(learning, "learnt_dipole_{}_A_m2")[-1], [0.02, -0.01, 0.015], atol=0.002
    )
    late = [rows["rate_error_deg_s"][len(rows) // 2 :].mean() for rows in (learning, clean)]
    assert late[0] < 1.3 * late[1]


def test_a_law_that_commands_only_once_is_corrected_only_once():
    Path("once.py").write_text(
        "from tuner.plugin import *\ndef step(sensed, craft, gains, memory, command):\n    if sensed.first:\n"
        "        command.dipole_body_A_m2 = vector(0.01, 0.0, 0.0)\nLAW = Law('once', step)"
    )
    rows = fly(
        FREE,
        RESIDUAL,
        {"law": "once", "learn_dipole": True, "environment.torques": ["residual-dipole"]},
        plugin=Path("once.py"),
    )[0]
    np.testing.assert_allclose(columns(rows, "m_{}_A_m2")[-1], [-0.01, 0.01, -0.015], atol=0.001)
    with pytest.raises(InputError, match="cancelled twice"):
        mission(BDOT, {"learn_dipole": True, "dipole_compensation": "[1, 0, 0] mA m^2"})


def test_one_dead_photodiode_does_not_unseat_it():
    assert cases(scenario(CHEAP, {"sun_sensors.failed": [3]}), 8)["attitude_estimate_error_deg"].median() < 1


def test_a_late_star_tracker_is_trusted_no_more_than_it_deserves():
    late = {
        "star_tracker.period": "5 s",
        "star_tracker.delay": "2 s",
        "star_tracker.earth_exclusion": "0 deg",
    }
    clear = {"orbit": None, "air_bearing": {"offset": "0 m", "field": "[30, 0, 0] uT"}, "dispersions": None}
    flown = fly(
        CHEAP,
        STARS,
        late,
        clear,
        {"gyro": CHEAP["gyro"], "duration": "900 s", "steady_after": "100 s"},
        {"initial.rate": "[0, 0, 0.1] deg/s"},
    )[1]
    assert 0.5 < flown["attitude_consistency"] < 2


def test_stored_gains_do_not_switch_off_a_sensor_that_is_added_later():
    before = tuner.simulate(mission(CHEAP, {"duration": "60 s", "steady_after": "0 s"}))
    after = tuner.simulate(mission(CHEAP, STARS, {"duration": "60 s", "steady_after": "0 s"}), gains=before)
    assert after.summary["phases"]["p"]["settings"]["mekf_star_noise"] > 0
    assert any("mekf_star_noise follows the hardware" in text for text in after.summary["warnings"])

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tuner
from tests.export.flight_software import FlightSoftware
from tests.support import BDOT, DATA, NADIR, PD, PID, WHEELS, columns, mission
from tuner.export.write import export


def aims(primary, secondary=None):
    return {
        "target.primary": {"body": [0, 0.6, 0.8], "toward": primary},
        "target.secondary": secondary and {"body": [1, 0, 0], "toward": secondary},
    }


SKEWED = {
    "magnetorquers": {
        "axes": [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]],
        "turns": [100, 200, 300, 150],
        "area": "50 cm^2",
        "max_current": "80 mA",
        "saturation": "keep-direction",
    }
}
OFFSET = {"dipole_compensation": "[1, 2, 3] mA m^2"}
AT_REST = {"initial.attitude": "target", "initial.rate": "target"}
ERRORS = {"knowledge.attitude_bias": "2 deg", "magnetometer.noise": "100 nT"}
SLEW = {"target": {"profile": [[10, 0, 0, 0, 1], [40, 0.5, 0.5, 0.5, 0.5], [70, 0, -0.6, 0, -0.8]]}}
DAMPING = {"law": "wheel-damping", "gains": {"k_dmp": 0.02, "split": 0.2, "k_des": 0.01}, **WHEELS}
SPIN = {"law": "spin", "gains.k_omega": 1e-4}
FEEDBACK = PID | {
    "law": "wheel-feedback",
    "magnetorquers": None,
    "gains": {"k_p": [1e-3, 2e-3, 3e-3], "k_d": [6e-3, 8e-3, 1e-2], "k_i": [1e-5, 3e-5, 2e-5]},
}
COILS = {"magnetorquers": {"max_dipole": "0.3 A m^2", "duty_cycle": 0.8}, "gains.k_unload": 2e-3}
# The slew leaves the cap, the integral meets its limit, and unloading starts and stops, all within the vectors.
SHAPED = {
    "max_rate": "4 deg/s",
    "integral_limit": "0.002 mN m",
    "feedforward": True,
    "filter_cutoff": "0.6 Hz",
    "notch_frequency": "0.8 Hz",
}
THRESHOLDS = {"wheel_bias": "0.2 mN m s", "unload_above": 0.125, "unload_until": 0.121}
PHASES = {
    "bdot": (BDOT, OFFSET, {"derivative_cutoff": "0.1 Hz"}),
    "bdot-slow": (BDOT, {"initial.rate": "[0, 0, 0] deg/s", "control_period": "0.1 s"}),
    "orthogonal": (BDOT, SKEWED, {"variant": "orthogonal"}),
    "normalized": (BDOT, {"variant": "normalized", "gains.k": 3.0}),
    "b-pointing": ({"law": "b-pointing", "gains": {"k_p": 3e3, "k_d": 1e5}}, aims("field"), OFFSET),
    "sdot": ({"law": "sdot", "gains.k": 2.0}, OFFSET),
    "spin": (SPIN, {"target.rate": "[0, 2.5, 0] deg/s"}),
    "spin-follow": (SPIN, aims("zenith", "orbit-normal"), ERRORS),
    "pd": (PD, OFFSET, ERRORS, SKEWED),
    "pd-at-rest": (PD, AT_REST),
    "pd-sun-field": (PD, aims("sun", "field")),
    "pd-one-target": (PD, aims("velocity")),
    "pd-inertial": (PD, aims([1, 2, 3], "nadir"), {"estimator": "kalman"}),
    "pid": (PID, {"wheels.max_torque": "0.1 mN m", "desaturate_above": 0.05}),
    "pid-at-rest": (PID, AT_REST),
    "pid-one-target": (PID, aims("sun")),
    "pid-profile": (PID, SLEW),
    "feedback": (FEEDBACK,),
    "feedback-at-rest": (FEEDBACK, SHAPED, AT_REST),
    "feedback-shaped": (FEEDBACK, SHAPED),
    "feedback-profile": (FEEDBACK, SHAPED, SLEW, {"notch_width": "0.1 Hz"}),
    "feedback-one-target": (FEEDBACK, SHAPED, aims("sun")),
    "feedback-undamped-axis": (FEEDBACK, {"gains.k_d": [6e-3, 0, 1e-2]}),
    "feedback-coils": (FEEDBACK, COILS, SKEWED, ERRORS),
    "feedback-coils-shaped": (FEEDBACK, COILS, SHAPED, THRESHOLDS),
    "damping": (
        DAMPING,
        NADIR,
        {"initial.wheel_momentum": "[19.5, 0, 3, -5] mN m s", "emergency_until": 0.9},
    ),
}
ONBOARD = {
    "export.field_unit": "nT",
    "export.dipole_unit": "mA m^2",
    "export.angle_unit": "deg",
    "export.sign": -1,
}


def exported(results, form, overrides=None):
    path = export(results, form, overrides=overrides, overwrite=True)["files"][0]
    if form == "vectors":
        return pd.read_csv(path)
    return json.loads(path.read_text())["phases"] if form == "json" else path.read_text()


def worst_share_of_tolerance(phase, rows, precision):
    """Never reads the ready-made targets."""
    number = {"float": np.float32, "double": np.float64}[precision]

    def block(name):
        return rows.filter(regex=rf"^{name}_?[xyz\d](_|$)").to_numpy()

    surroundings = {
        "r": "position",
        "v": "velocity",
        "sun_inertial": "inertial_sun",
        "B_inertial": "inertial_field",
    }
    groups = [
        {symbol: block(name).astype(number) for symbol, name in names.items() if block(name).size}
        for names in (
            {"B": "field", "w": "rate", "q": "q"},
            surroundings,
            {symbol: f"next_{name}" for symbol, name in surroundings.items()},
        )
    ]
    if "attitude_valid" in rows:
        groups[0]["attitude_valid"] = rows["attitude_valid"].to_numpy()
    if (sigma := rows.filter(like="attitude_sigma")).size:
        groups[0]["attitude_sigma"] = sigma.to_numpy()[:, 0]
    software, momenta = FlightSoftware(phase, number), block("wheel").astype(number)
    commands = [
        software.step(time_s, *({s: x[at] for s, x in group.items()} for group in groups), momenta[at])
        for at, time_s in enumerate(rows["t_s"])
    ]
    return max(
        np.abs(np.array([command[name] for command in commands]) - block(name)).max()
        / rows.filter(like=f"tolerance_{precision}_{name.removeprefix('saturated_')}").iloc[0, 0]
        for name in commands[0]
    )


@pytest.mark.parametrize("name", PHASES)
def test_the_export_alone_reproduces_the_vectors(name):
    results = tuner.simulate(mission({"duration": "100 s"}, *PHASES[name]))
    for overrides in (None, ONBOARD):
        phase, rows = exported(results, "json", overrides)["p"], exported(results, "vectors", overrides)
        for precision in ("double", "float"):
            share = worst_share_of_tolerance(phase, rows, precision)
            print(f"{name}, {precision}: {share:.2g} of the tolerance")
            assert share < 1


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("unit(cross(cross(r, v), r))", "unit(v)"), (" + roll * p", ""), ("- 2 * q4", "+ 2 * q4")],
)
def test_a_wrong_construction_misses_the_vectors(right, wrong):
    results = tuner.simulate(
        mission(PD, {"duration": "20 s", "orbit.eccentricity": 0.02, "orbit.true_anomaly": "90 deg"})
    )
    phase = json.loads(json.dumps(exported(results, "json")["p"]).replace(right, wrong))
    assert worst_share_of_tolerance(phase, exported(results, "vectors"), "double") > 1


def test_every_setting_of_wheel_feedback_shows_in_the_vectors():
    results = tuner.simulate(mission({"duration": "100 s"}, *PHASES["feedback-coils-shaped"]))
    phase, rows = exported(results, "json")["p"], exported(results, "vectors")
    for name in ("max_rate", "integral_limit", "feedforward", *THRESHOLDS):
        without = phase | {"settings": phase["settings"] | {name: 0}}
        assert worst_share_of_tolerance(without, rows, "double") > 1, name


@pytest.mark.parametrize("coils", [{}, SKEWED], ids=["per-coil", "keep-direction"])
def test_the_saturated_command_is_the_one_that_was_flown(coils):
    results = tuner.simulate(mission(BDOT, coils, {"gains.k": 3e5}))
    rows, flown = exported(results, "vectors"), results.trajectory["p"][:200]
    assert rows.filter(like="drive_").abs().max(axis=None) == 1
    for ours, theirs in (("saturated_dipole_{}_A_m2", "m_{}_A_m2"), ("position_{}_m", "r_{}_m")):
        np.testing.assert_allclose(columns(rows, ours), columns(flown, theirs), rtol=1e-7, atol=1e-7)


def test_the_header_says_all_that_the_json_does():
    timing = {"magnetorquers.duty_cycle": 0.8, "magnetorquers.delay": "0.1 s", "magnetorquers.pwm_bits": 8}
    results = tuner.simulate(mission(PID, SLEW, timing))
    names = {"export.names": {"p.primary_axis": "BORESIGHT", "p.k_des": ""}, "export.sign": -1}
    phase = exported(results, "json", names)["p"]
    header = " ".join(re.sub(r"^ \*", "", exported(results, "c", names), flags=re.MULTILINE).split())
    assert all(statement in header for statement in phase["definitions"])
    for name, constant in phase["constants"].items():
        assert f"{name}={constant['value']}{constant['unit']}".replace(" ", "") in header.replace(" ", "")
    for fact in (
        "duty_cycle = 0.8",
        "coil_delay = 0.1 s",
        "1/255",
        "q_profile, BORESIGHT",
        "k_des = 0.002 1/s",
    ):
        assert fact in header


def test_a_stored_folder_gets_its_definitions_and_keeps_its_columns_in_place():
    results = tuner.open_results(shutil.copytree(DATA / "format-1" / "run", Path("run")))
    rows = exported(results, "vectors")
    assert list(rows)[:13] == [
        *(
            "phase",
            "t_s",
            "field_x_T",
            "field_y_T",
            "field_z_T",
            "dipole_x_A_m2",
            "dipole_y_A_m2",
            "dipole_z_A_m2",
        ),
        *("mission", "mission_fingerprint", "tool_version", "seed", "verdict"),
    ]
    assert worst_share_of_tolerance(exported(results, "json")["detumble"], rows, "double") < 1

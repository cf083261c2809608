"""The sensors and the MEKF against closed forms and Basilisk, and what perfect knowledge hides."""

import json
import subprocess

import erfa
import numpy as np

import tuner
from tests.laws.test_filters import CHEAP, SUITES, over_farrenkopf
from tests.plant.test_sensors import allan_over_settings, misses_against_basilisk
from tests.support import ROOT, cases, scenario
from tests.validation.page import percent, spread, table
from tests.validation.runs import load

HEADING = "## Sensors and filters"
REAL = {name: CHEAP[name] for name in ("gyro", "sun_sensors", "magnetometer.noise")}
REAL |= {
    'dispersions."gyro.bias"': {"normal": "0.1 deg/s"},
    "field_model.error": "300 nT",
    "phases.nadir.estimator": "mekf",
}


SMALL = {"tuning": {"population": 24, "stall_generations": 10, "max_runs": 2}}


def write_reference():
    utc = erfa.dtf2d("UTC", 2020, 1, 1, 0, 0, 0)
    tt = erfa.taitt(*erfa.utctai(*utc))
    first_m, later_m = (-erfa.epv00(tt[0], tt[1] + time_s / 86400)[0]["p"] * erfa.DAU for time_s in (0, 5760))
    sky = {
        "sun_m": first_m,
        "sun_m_s": (later_m - first_m) / 5760,
        "earth_axes": erfa.c2t06a(*tt, *utc, 0, 0),
    }
    sky["site_m"] = erfa.gd2gc(erfa.WGS84, *np.radians([-75, 20]), 0)
    command = [ROOT / ".bench-venv" / "bin" / "python", "-m", "tests.validation.basilisk.sensors"]
    subprocess.run(command, input=json.dumps(sky, default=np.ndarray.tolist), text=True, cwd=ROOT, check=True)


def hidden():
    plain, real = load("3u", SMALL), load("3u", SMALL | REAL)
    usual = tuner.tune(plain)
    given = {
        phase: {k: v for k, v in gains.items() if k.startswith("k")} for phase, gains in usual.gains.items()
    }
    retuned = tuner.tune(real, gains=given, phases="nadir")
    for title, of, gains in (
        ("`[knowledge]`: 1 deg and 0.02 deg/s", plain, given),
        ("the sensors, with the same gains", real, given),
        ("the sensors, after tuning on them", real, retuned),
    ):
        flown = tuner.montecarlo(of, phases="nadir", gains=gains, cases=200).cases["nadir"]
        known = spread(flown["attitude_estimate_error_deg"]) if of is real else ""
        yield [title, known, spread(flown["pointing_mean_deg"]), percent(flown["pointing_mean_deg"] < 20)]


def text():
    write_reference()
    periods_s, misses = (0.25, 2), misses_against_basilisk()
    forms = [
        [f"{T} s", *(f"{x:.3f}" for x in (*allan_over_settings(T), *over_farrenkopf(T)))] for T in periods_s
    ]
    flown = {name: cases(scenario(CHEAP, changes), 100) for name, changes in SUITES.items()}
    suites = [
        [name, spread(each["attitude_estimate_error_deg"]), f"{each['attitude_consistency'].mean():.2f}"]
        for name, each in flown.items()
    ]
    head = ["control period", "Allan deviation at 2 s", "20 s", "200 s", "MEKF's error", "its own sigma"]
    return f"""Each figure is ours over a closed form's: the gyro's Allan deviation over that of its settings, and the MEKF's steady error with a star tracker over Farrenkopf's.

{table(head, forms)}
Over one orbit of a tumbling body, the largest differences from Basilisk 2.12.1 are {misses[0]:.0e} of full sunlight for a photodiode, {misses[1]:.1f} s for an eclipse's edge, {misses[2]:.0e} rad for the direction of a ground target, and {misses[3]:.0e} rad/s for its rate. Albedo is checked only against the integral over the Earth's disc.

The MEKF starts cold on a tumbling body, with its default settings, and is judged on its second and third orbits. The gyro is a consumer part with 0.1 deg/s of bias, and a better one beside the star tracker. Consistency is 1 for a filter that knows its own error.

{table(["sensors", "mean error, deg", "mean consistency"], suites)}
What perfect knowledge hides: the nadir phase of `campaigns/3u.toml` on 200 cases, after searches of two runs with a population of 24. The sensors are those photodiodes, that gyro, and 300 nT each of magnetometer noise and of error in the field model, with the MEKF.

{table(["knowledge", "its mean error, deg", "mean pointing error, deg", "cases under 20 deg"], list(hidden()))}"""

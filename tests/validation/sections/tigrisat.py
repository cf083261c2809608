"""Carletta and Teofilatto (2018)."""

import numpy as np

from tests.support import W, columns
from tests.validation.page import claims, judged, percent, spread, table
from tests.validation.rule import about, at_least, at_most
from tests.validation.runs import campaign, history, in_phase

HEADING = "## Tigrisat: Carletta and Teofilatto (2018)"
TWO_ORBITS_S = 2 * 5801
# (altitude in km, inclination in deg, rate per axis in deg/s): detumble time, and the slowest axis's settling time.
TABLE_3 = {(600, 97.79, 10): (6363, 1500), (600, 97.79, 5): (5895, 1179), (600, 97.79, 1): (4623, 530)}
TABLE_4 = {
    (altitude, inclination, 10): claim
    for inclination, row in {
        0: ((9266, 1270), (9046, 1250), (8652, 1180), (8267, 1192)),
        30: ((9078, 1246), (8932, 1243), (8548, 1165), (8166, 1126)),
        60: ((8299, 1246), (6832, 1334), (5982, 1066), (5796, 1094)),
        90: ((7964, 1454), (6228, 1541), (5170, 1102), (4374, 1022)),
    }.items()
    for altitude, claim in zip((700, 600, 500, 400), row, strict=True)
}


def single_orbit(altitude_km, inclination_deg, rate_deg_s):
    orbit = {
        "orbit.altitude": f"{altitude_km} km",
        "orbit.inclination": f"{inclination_deg} deg",
        "initial.rate": f"{rate_deg_s} deg/s",
    }
    return orbit | in_phase("detumble", dispersions={}, estimator="magnetometer-rate")


def table_rows():
    for (altitude_km, inclination_deg, rate_deg_s), (detumble_s, settling_s) in (TABLE_3 | TABLE_4).items():
        cases = campaign("tigrisat", "detumble", single_orbit(altitude_km, inclination_deg, rate_deg_s), 48)
        yield [
            f"{altitude_km} km, {inclination_deg} deg",
            rate_deg_s,
            *judged(about(detumble_s, less_is_better=True), cases["detumble_time_s"]),
            *judged(about(settling_s, less_is_better=True), cases["rate_settling_time_s"]),
        ]


def text():
    whole = campaign("tigrisat", "detumble")
    done, inclined = whole["detumble_time_s"] < TWO_ORBITS_S, whole["orbit.inclination_deg"] > 20
    trace = history("tigrisat", "detumble", single_orbit(600, 97.79, "[5, -3, 3]")).query("t_s > 1500")
    good = np.degrees(np.abs(columns(trace, "w_sensed_{}_rad_s") - trace[W].to_numpy())).max(axis=1) < 0.2
    quiet, noisy = (
        campaign("tigrisat", "detumble", single_orbit(600, 97.79, 5) | more, 48)["rate_estimate_error_deg_s"]
        for more in ({}, {"magnetometer.noise": "10 nT"})
    )
    summary = [
        (
            "cases that detumble within two orbits",
            at_least(100, "%", words="all"),
            100 * done.mean(),
            f"{percent(done[inclined])} above 20 deg of inclination, {percent(done[~inclined])} below",
        ),
        (
            "time after 1500 s with the rate estimate within 0.2 deg/s, one case",
            at_least(100, "%", words="always"),
            100 * good.mean(),
        ),
        (
            "final rate error of a Y-Thomson spin on that estimate",
            at_most(0.5, "deg/s", words="reaches 2.5 deg/s"),
            campaign("tigrisat", "y-thomson")["final_rate_error_deg_s"],
        ),
    ]
    head = [
        "orbit",
        "rate, deg/s",
        "paper's detumbling, s",
        "here",
        "verdict",
        "paper's settling, s",
        "here",
        "verdict",
    ]
    return f"""{claims(summary)}
The paper has no sensor noise. Over 48 cases at 10 Hz, the estimate's mean error is {spread(quiet, "deg/s")} without noise, and {spread(noisy, "deg/s")} with 10 nT.

Tables 3 and 4 give one run each. Here each has 48 random attitudes and orbit phases, so the paper's run can lie within our spread and still be far from our median. The filter's cutoff of 0.05 Hz is our assumption. A run lasts three orbits: a settling time near 17,000 s means only that the estimate was still leaving its band.

{table(head, table_rows())}"""

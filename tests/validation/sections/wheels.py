"""Colagrossi (2023)."""

import numpy as np

from tests.validation.page import claims, percent, spread
from tests.validation.rule import about, at_least, at_most
from tests.validation.runs import campaign, in_phase, load
from tuner.simulation.gains import as_rows, complete_values

HEADING = "## Wheels: Colagrossi (2023)"
PAPERS_LAW = {"rate_limit": "0 deg/s", "k_null": "0 1/s"}
UNMANAGED = {"gains.k_des": 0, "gains.split": 0, "emergency_above": 2}
EMPTIED, SATURATED = about(10, "%", less_is_better=True), at_least(99, "%", words="saturates")


def flown(phase, overrides=None, cases=100, **keys):
    keys = PAPERS_LAW | keys if phase == "inertial" else keys
    return campaign("wheels", phase, in_phase(phase, **keys) | (overrides or {}), cases)


def final(cases):
    return 100 * cases["wheel_final_fraction"]


def peak(cases):
    return 100 * cases["wheel_peak_fraction"]


def pointing_rows():
    inertial = flown("inertial", duration="3 h")
    on_target = {"dispersions.initial.attitude": "none", "initial.attitude": [0, 0, 0, 1]}
    unslewed = flown("inertial", on_target, duration="3 h")
    yield (
        "inertial: fullest wheel after 3 h, from 75 %",
        EMPTIED,
        final(inertial),
        f"A wheel saturates in {percent(peak(inertial) >= SATURATED.low)}. Started on the target, one does in"
        f" {percent(peak(unslewed) >= SATURATED.low)}, and the fullest ends at {spread(final(unslewed), '%')}",
    )
    yield "inertial: coil load", about(30, "%"), 100 * inertial["coil_load_fraction"]
    yield "inertial: time to acquire", at_most(15, "min"), inertial["acquisition_time_s"] / 60
    tracking = flown("tracking", duration="3 h")
    yield "tracking: mean error", at_most(2, "deg", words="follows"), tracking["pointing_mean_deg"]


def nadir_rows():
    nadir = flown("nadir", cases=48)
    knowledge = about(3, "deg", words="set by the knowledge", less_is_better=True)
    yield "Table 1 nadir, 48 cases: mean error", knowledge, nadir["pointing_mean_deg"]
    yield "the same: fullest wheel after 24 h", EMPTIED, final(nadir)
    stronger = {"phases.nadir.dispersions.spacecraft.residual_dipole": {"normal": "0.2 A m^2"}}
    usual, disturbed = (flown("nadir", more, 48, duration="3.5 h", **UNMANAGED) for more in ({}, stronger))
    yield (
        "the same without management: a wheel's peak in 3.5 h",
        SATURATED,
        peak(usual),
        f"With ten times our assumed residual dipole: {spread(peak(disturbed), '%')}",
    )


def damping_rows():
    damped, unmanaged = flown("damping"), flown("damping", **UNMANAGED)
    yield "damping from 10 deg/s per axis to 0.5 deg/s", at_most(30, "min"), damped["detumble_time_s"] / 60
    yield (
        "the same without management: a wheel's peak",
        SATURATED,
        peak(unmanaged),
        f"The body ends at {spread(unmanaged['final_rate_deg_s'], 'deg/s')}",
    )


def text():
    of = load("wheels")._scenarios["inertial"]
    bandwidth_rad_s = of.law.margins(as_rows(complete_values(of, {})), of.design)["bandwidth_rad_s"][0]
    rows = [*pointing_rows(), *nadir_rows(), *damping_rows()]
    rows.append(("attitude loop's bandwidth, with our gains", about(50, "Hz"), bandwidth_rad_s / (2 * np.pi)))
    fast = {"phases.inertial.gains.k_des": 0.05}
    capped, free = (
        flown("inertial", fast, 48, duration="3 h", **cap)["pointing_mean_deg"]
        for cap in ({}, {"desaturation_cap": 1000})
    )
    return f"""The gains are assumed, within the paper's eqs. 12 and 20. We add a cap on the unloading torque. With `k_des` at eq. 20's bound of 0.05 /s, the mean inertial error of 48 cases is {spread(capped, "deg")} with the cap, and {spread(free, "deg")} without.

{claims(rows)}"""

"""Carletta and Teofilatto (2018), Farissi et al. (2019) and Colagrossi (2023)."""

import numpy as np

from tests.support import W, columns
from tests.validation.page import (
    campaign,
    claims,
    covers,
    figure,
    history,
    in_phase,
    load,
    ranked,
    spread,
    table,
    word,
)
from tuner.simulation.gains import as_rows, complete_values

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


def detumbling_word(ours, claim_s):
    if not np.isfinite(middle_s := ranked(ours, 0.5)):
        return word(False, "most never do")
    return word(covers(ours, claim_s), "sooner" if middle_s < claim_s else "later")


def carletta():
    def single_orbit(altitude, inclination, rate, **more):
        orbit = {
            "orbit.altitude": f"{altitude} km",
            "orbit.inclination": f"{inclination} deg",
            "initial.rate": f"{rate} deg/s",
        }
        return orbit | in_phase("detumble", dispersions={}, estimator="magnetometer-rate", **more)

    rows = []
    for (altitude, inclination, rate), (detumble_s, settling_s) in (TABLE_3 | TABLE_4).items():
        cases = campaign("tigrisat", "detumble", single_orbit(altitude, inclination, rate), 48)
        ours, settled = cases["detumble_time_s"], cases["rate_settling_time_s"]
        rows.append(
            [
                f"{altitude} km, {inclination} deg",
                rate,
                detumble_s,
                spread(ours),
                detumbling_word(ours, detumble_s),
                settling_s,
                spread(settled),
                word(covers(settled, settling_s)),
            ]
        )
    whole = campaign("tigrisat", "detumble")
    within = (whole["detumble_time_s"] < 2 * 5801).groupby(whole["orbit.inclination_deg"] > 20).mean()
    trace = history("tigrisat", "detumble", single_orbit(600, 97.79, "[5, -3, 3]"))
    good = np.degrees(np.abs(columns(trace, "w_sensed_{}_rad_s") - trace[W].to_numpy())).max(axis=1) < 0.2
    noisy = campaign(
        "tigrisat", "detumble", single_orbit(600, 97.79, 5) | {"magnetometer.noise": "10 nT"}, 16
    )
    spin = campaign("tigrisat", "y-thomson")["final_rate_error_deg_s"]
    summary = [
        [
            "100 cases detumble within two orbits",
            "all",
            f"{within[True]:.0%} above 20 deg of inclination, {within[False]:.0%} below",
            word(within.min() == 1, "near the equator the field hardly turns"),
        ],
        [
            "rate estimate within 0.2 deg/s",
            "always, after 1500 s",
            f"{good[trace['t_s'] > 1500].mean():.0%} of that time",
            word(good[trace["t_s"] > 1500].all(), "it keeps leaving the band, so it settles late or never"),
        ],
        [
            "the same with 10 nT of noise at 10 Hz",
            "not studied",
            f"mean error {spread(noisy['rate_estimate_error_deg_s'], 'deg/s')}",
            "useless",
        ],
        [
            "Y-Thomson spin on that estimate",
            "reaches 2.5 deg/s",
            f"final rate error {spread(spin, 'deg/s')}",
            word(spin.quantile(0.95) < 0.5),
        ],
    ]
    head = ["orbit", "rate, deg/s", "paper's detumbling, s", "here", "", "paper's settling, s", "here", ""]
    return f"""## Tigrisat: Carletta and Teofilatto (2018)

{claims(summary)}
Tables 3 and 4 give one run each. Here each has 48 random attitudes and orbit phases; it agrees when the paper's run lies within our spread. The paper's eqs. 16 to 18 do not give its own cutoffs, so the filter is at 0.05 Hz. A run lasts three orbits: a settling time near 17,000 s means only that the estimate was still leaving its band.

{table(head, rows)}"""


def farissi():
    first = campaign("farissi", "tc1")["final_rate_deg_s"]
    rows = [
        [
            "TC1, rate after 1.5 orbits",
            "0.10 deg/s",
            spread(first, "deg/s"),
            word(
                covers(first, 0.103),
                "it ends turning faster; its residual dipole is a third of the coils' own",
            ),
        ]
    ]
    for phase in ("tc2", "tc3"):
        cases = campaign("farissi", phase)
        rows.append(
            [
                f"{phase.upper()}, mean error over the last orbit",
                "within 10 deg",
                spread(cases["pointing_mean_deg"], "deg"),
                word(cases["pointing_mean_deg"].median() < 10),
            ]
        )
        rows.append(
            [
                f"{phase.upper()}, largest error",
                "within 20 deg",
                spread(cases["pointing_max_deg"], "deg"),
                word(cases["pointing_max_deg"].median() < 20),
            ]
        )
    return f"""## B-pointing: Farissi et al. (2019)

The paper's gains have no unit. Read as SI they do nothing, so they are taken for a field in mT. The paper has one run of each case, and is compared with our median.

{claims(rows)}"""


def wheels():
    off = {"gains.k_des": 0, "gains.split": 0, "emergency_above": 2}
    inertial, tracking = (
        campaign("wheels", phase, in_phase(phase, duration="3 h")) for phase in ("inertial", "tracking")
    )
    nadir, unmanaged = (
        campaign("wheels", "nadir", cases=48),
        campaign("wheels", "nadir", in_phase("nadir", **off), 48),
    )
    damped, stuck = (
        campaign("wheels", "damping", in_phase("damping", duration="30 min", **more)) for more in ({}, off)
    )

    def percent(cases, column):
        return spread(100 * cases[column], "%")

    rows = [
        [
            "inertial: wheels after 3 h, from 75 %",
            "about 10 %",
            percent(inertial, "wheel_final_fraction"),
            word(
                inertial["wheel_final_fraction"].median() < 0.15,
                "from a random attitude a wheel saturates in the first slew, and what that leaves in the null"
                " space is never dumped",
            ),
        ],
        [
            "inertial: coil load",
            "about 30 %",
            percent(inertial, "coil_load_fraction"),
            word(0.2 < inertial["coil_load_fraction"].median() < 0.4),
        ],
        [
            "inertial: time to acquire",
            "under 15 min",
            spread(inertial["acquisition_time_s"] / 60, "min"),
            word(inertial["acquisition_time_s"].median() < 900),
        ],
        [
            "tracking: mean error",
            "follows",
            spread(tracking["pointing_mean_deg"], "deg"),
            word(tracking["pointing_mean_deg"].quantile(0.95) < 2),
        ],
        [
            "Table 1 nadir case: mean error",
            "set by the 3 deg of knowledge",
            spread(nadir["pointing_mean_deg"], "deg"),
            word(nadir["pointing_mean_deg"].median() < 3),
        ],
        [
            "the same: wheels after 24 h",
            "about 10 %",
            percent(nadir, "wheel_final_fraction"),
            word(covers(nadir["wheel_final_fraction"], 0.1)),
        ],
        [
            "the same without management",
            "saturate in 2.5 h",
            (
                f"{(unmanaged['wheel_peak_fraction'] > 0.999).mean():.0%} saturate in 24 h; wheels end at"
                f" {percent(unmanaged, 'wheel_final_fraction')}"
            ),
            word(
                (unmanaged["wheel_peak_fraction"] > 0.999).mean() > 0.5, "our assumed disturbances are milder"
            ),
        ],
        [
            "damping from 10 deg/s per axis, after 30 min",
            "done",
            (
                f"{spread(damped['final_rate_deg_s'], 'deg/s')}, wheels at"
                f" {percent(damped, 'wheel_final_fraction')}"
            ),
            word(damped["final_rate_deg_s"].median() < 0.5),
        ],
        [
            "the same without management",
            "wheels saturate",
            f"wheels at {percent(stuck, 'wheel_final_fraction')}",
            word(
                stuck["wheel_final_fraction"].median() > 0.95, "they stay nearly full, and the body does stop"
            ),
        ],
    ]
    of = load("wheels")._scenarios["inertial"]
    bandwidth_Hz = of.law.margins(as_rows(complete_values(of, {})), of.design)["bandwidth_rad_s"][0] / (
        2 * np.pi
    )
    rows.append(
        [
            "attitude loop's bandwidth",
            "50 Hz",
            f"{figure(bandwidth_Hz)} Hz",
            word(bandwidth_Hz > 25, "it does not follow from the paper's own gains"),
        ]
    )
    return f"""## Wheels: Colagrossi (2023)

The gains are assumed, within the paper's eqs. 12 and 20. The unloading torque is capped, since the bound of eq. 20 alone loses the attitude.

{claims(rows)}"""

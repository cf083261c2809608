"""Colagrossi and Lavagna (2018)."""

import numpy as np

import tuner
from tests.validation.page import claims, figure, percent, spread
from tests.validation.rule import about, at_least, at_most, between
from tests.validation.runs import campaign, history, in_phase, load

HEADING = "## Picosat: Colagrossi and Lavagna (2018)"
DIPOLE, ERROR = "dispersions.spacecraft.residual_dipole", "pointing_mean_deg"
ACCURACY = between(10, 15, "deg", less_is_better=True)
OTHER_DIPOLES = {
    "constant, in any direction": {DIPOLE: "random"},
    "varying, near b1": {DIPOLE: "none", "spacecraft.residual_wander": "15 deg"},
    "varying, in any direction": {DIPOLE: "random", "spacecraft.residual_wander": "180 deg"},
}
MILDER = {
    "a tenth of our assumed offset of the centre of mass": {
        "spacecraft.center_of_mass": "[0.1, 0.2, 0.2] mm"
    },
    "a solar flux of 70": {"environment.f107": 70},
}


def altitude_rows(flown):
    held, lost = at_most(15, "deg", words="held"), at_least(15, "deg", words="lost below about 300 km")
    for altitude_km, claim in ((400, held), (350, held), (250, lost)):
        orbit = {"orbit.altitude": f"{altitude_km} km"}
        errors = flown(orbit, 48)[ERROR]
        notes = [f"{percent(errors < 15)} under 15 deg"]
        if altitude_km == 350:
            notes += [
                f"With {name}: {spread(flown(orbit | it, 48)[ERROR], 'deg')}" for name, it in MILDER.items()
            ]
        yield f"mean nadir error at {altitude_km} km, 48 cases", claim, errors, ". ".join(notes)


def daily_pattern(gains):
    """The correlation of each orbit's worst error with that a day later, and half a day later."""
    rows = history(
        "picosat",
        "nadir",
        in_phase("nadir", duration="14 d") | {"simulation.record_every": "1 min"},
        gains=gains,
    )
    by_orbit = rows.query("t_s > 36000").groupby(rows["t_s"] // 5800)["pointing_error_deg"].max()
    return by_orbit.autocorr(15), by_orbit.autocorr(7)


def text():
    tuned = tuner.tune(load("picosat"), phases="nadir")

    def flown(overrides=None, cases=100):
        return campaign("picosat", "nadir", overrides, cases, tuned)

    usual, fortnight = flown(), flown(in_phase("nadir", duration="14 d", pointing_limit="45 deg"), 32)
    aligned = {
        "phases.nadir.initial": {"attitude": "target", "rate": "target"},
        "dispersions.initial.attitude": "none",
        "dispersions.initial.rate": "none",
    }
    idle = campaign(
        "picosat",
        "nadir",
        aligned
        | in_phase(
            "nadir", duration="8 orbits", steady_after="1 orbit", gains={"k1": 0, "k2": 0, "k_omega": 0}
        ),
    )
    calm = in_phase("nadir", detumbled={"rate": "1 deg/s", "hold": "10 min"})
    tumbling = flown(calm | {"dispersions.initial.rate": {"uniform": ["-10 deg/s", "10 deg/s"]}})
    day, half_day = daily_pattern(tuned)
    rows = [
        (
            "mean nadir error with no control, from the target attitude",
            at_least(45, "deg", words="chaos"),
            idle[ERROR],
        ),
        ("mean nadir error after 10 h; the residual dipole constant, near b1", ACCURACY, usual[ERROR]),
        *((f"the same, {kind}", ACCURACY, flown(it)[ERROR]) for kind, it in OTHER_DIPOLES.items()),
        (
            "time to acquire 15 deg, from an assumed 3 deg/s per axis at most",
            about(10, "h", less_is_better=True),
            usual["acquisition_time_s"] / 3600,
            f"From 10 deg/s at most: {spread(tumbling['acquisition_time_s'] / 3600, 'h')}",
        ),
        (
            "detumbling to 1 deg/s, from an assumed 10 deg/s per axis at most",
            between(2, 15, "h", less_is_better=True),
            tumbling["detumble_time_s"] / 3600,
        ),
        (
            "mean error of the horizontal axis",
            at_most(45, "deg", words="held, less well than nadir"),
            usual["secondary_mean_deg"],
        ),
        (
            "longest spell beyond 45 deg in 14 days, the worst of 32 cases",
            at_most(360, "min", words="always recovers"),
            fortnight["lost_longest_s"].max(skipna=False) / 60,
            f"Mean nadir error {spread(fortnight[ERROR], 'deg')}",
        ),
        (
            "spells beyond 45 deg in those days",
            about(1, "a day", less_is_better=True),
            fortnight["lost_count"] / 14,
            f"An orbit's worst error correlates {day:.2f} with a day later, {half_day:.2f} with half a day",
        ),
        *altitude_rows(flown),
    ]
    gains = "; ".join(
        f"`{name}` {', '.join(map(figure, np.ravel(value)))}" for name, value in tuned.gains["nadir"].items()
    )
    return f"""The paper gives no gains, weights, cutoff or control period; `campaigns/picosat.toml` holds our assumptions. The search, at the paper's settings, gives (in SI) {gains}.

{claims(rows)}"""

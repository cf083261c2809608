"""Colagrossi and Lavagna (2018)."""

import numpy as np

import tuner
from tests.validation.page import campaign, claims, figure, history, in_phase, load, spread, table, word

DIPOLE = "dispersions.spacecraft.residual_dipole"
BOTH = {"phases.nadir.weights.secondary": 1.0}
WIDER = in_phase(
    "nadir",
    **{
        "filter_cutoff": {"search": ["0.01 Hz", "0.24 Hz"]},
        "gains.k1.search": [1e-10, 1e-3],
        "gains.k2.search": [1e-10, 1e-3],
        "gains.k_omega.search": [1e-8, 1e-3],
    },
)
COMPENSATED = {"phases.nadir.dipole_compensation": "[5e-4, 0, 0] A m^2"}
GENTLE = BOTH | in_phase(
    "nadir",
    **{
        "gains.k1.search": [1e-11, 3e-8],
        "gains.k2.search": [1e-11, 3e-8],
        "gains.k_omega.search": [1e-7, 1e-5],
    },
)
KNOWN_DIPOLE = COMPENSATED | {DIPOLE: {"cone": "0.5 deg"}}
QUIET_GYRO = {"knowledge.rate_noise": "0.001 rad/s"}
BALANCED = {"spacecraft.center_of_mass": "[0.1, 0.2, 0.2] mm"}
ATTEMPTS = {
    "equal weights, as in all rows below": BOTH,
    "searched cutoff, wider bounds": BOTH | WIDER,
    "the fixed body rate of eq. 36": BOTH | {"phases.nadir.target.rate": "[0, 0.062, 0] deg/s"},
    "compensation, the true dipole within 15 deg of it": BOTH | COMPENSATED,
    "gentle gains": GENTLE,
    "gentle gains, A and B": GENTLE | KNOWN_DIPOLE | QUIET_GYRO,
    "gentle gains, A and C": GENTLE | KNOWN_DIPOLE | BALANCED,
    "gentle gains, B and C, the dipole within 3 deg": (
        GENTLE | COMPENSATED | {DIPOLE: {"cone": "3 deg"}} | QUIET_GYRO | BALANCED
    ),
    "gentle gains, A, B and C": GENTLE | KNOWN_DIPOLE | QUIET_GYRO | BALANCED,
    "the usual bounds, A, B and C": BOTH | KNOWN_DIPOLE | QUIET_GYRO | BALANCED,
}


def both_axes():
    rows, holding = [], []
    for name, overrides in ATTEMPTS.items():
        overrides = overrides | {
            "tuning": {"max_runs": 2, "cases": 2, "stall_generations": 25, "validation_cases": 16}
        }
        cases = campaign(
            "picosat", "nadir", overrides, gains=tuner.tune(load("picosat", overrides), phases="nadir")
        )
        errors = cases[["pointing_mean_deg", "secondary_mean_deg"]]
        rows.append([name, *(spread(errors[column]) for column in errors)])
        holding += [name] * bool(errors.median().max() < 20)
    return f"""{table(["tuned with", "nadir error, deg", "horizontal error, deg"], rows)}
Both medians are under 20 deg only with: {"; ".join(holding) or "none of these"}.
"""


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


def section():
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
    tumbling = (
        flown(calm | {"dispersions.initial.rate": {"uniform": ["-10 deg/s", "10 deg/s"]}})["detumble_time_s"]
        / 3600
    )
    day, half_day = daily_pattern(tuned)
    rows = [
        [
            "no control, from the target attitude",
            "chaos",
            f"mean nadir error {spread(idle['pointing_mean_deg'], 'deg')}",
            word(idle["pointing_mean_deg"].min() > 45),
        ],
        [
            "mean nadir error after 10 h",
            "10 to 15 deg",
            spread(usual["pointing_mean_deg"], "deg"),
            word(usual["pointing_mean_deg"].quantile(0.95) < 15),
        ],
        [
            "time to acquire 15 deg",
            "about 10 h",
            spread(usual["acquisition_time_s"] / 3600, "h"),
            word(
                usual["acquisition_time_s"].median() > 5 * 3600,
                "much sooner, from our assumed 3 deg/s per axis",
            ),
        ],
        [
            "detumbling from up to 10 deg/s per axis, to 1 deg/s",
            "2 to 15 h",
            spread(tumbling, "h"),
            word(2 <= np.nanmedian(tumbling) <= 15, "sooner; the paper gives no rates"),
        ],
        [
            "horizontal axis",
            "held, less well than nadir",
            f"mean error {spread(usual['secondary_mean_deg'], 'deg')}",
            word(usual["secondary_mean_deg"].median() < 45, "it drifts freely; see below"),
        ],
        [
            "14 days",
            "always recovers",
            (
                f"mean {spread(fortnight['pointing_mean_deg'], 'deg')}; longest spell beyond 45 deg"
                f" {spread(fortnight['lost_longest_s'] / 60, 'min')}"
            ),
            word(fortnight["lost_longest_s"].max() < 6 * 3600),
        ],
        [
            "loss of pointing",
            "once a day",
            (
                f"{spread(fortnight['lost_count'] / 14)} short spells beyond 45 deg a day; an orbit's worst"
                f" error correlates {day:.2f} with a day later, {half_day:.2f} with half a day"
            ),
            word(
                day > 0.5 and 0.5 < fortnight["lost_count"].median() / 14 < 2,
                "losses are rare and last minutes",
            ),
        ],
    ]
    kinds = {
        "constant, near b1": {},
        "constant, any direction": {DIPOLE: "random"},
        "varying, near b1": {DIPOLE: "none", "spacecraft.residual_wander": "15 deg"},
        "varying, any direction": {DIPOLE: "random", "spacecraft.residual_wander": "180 deg"},
    }
    for kind, overrides in kinds.items():
        errors = flown(overrides)["pointing_mean_deg"]
        rows.append(
            [
                f"residual dipole {kind}",
                "within 10 to 15 deg",
                spread(errors, "deg"),
                word(
                    errors.quantile(0.95) < 15,
                    "gains tuned for a dipole near b1 do not serve every direction",
                ),
            ]
        )
    for altitude in (400, 350, 300, 250):
        cases = flown({"orbit.altitude": f"{altitude} km"}, 48)
        held, claimed = (cases["pointing_mean_deg"] < 15).mean(), altitude > 300
        rows.append(
            [
                f"at {altitude} km",
                "held" if claimed else "lost at about 300 km",
                f"{spread(cases['pointing_mean_deg'], 'deg')}; {held:.0%} under 15 deg",
                word(
                    (held > 0.9) == claimed,
                    "the limit depends on our assumed offset of the centre of mass and solar flux",
                ),
            ]
        )
    gains = "; ".join(
        f"`{name}` {', '.join(map(figure, np.ravel(value)))}" for name, value in tuned.gains["nadir"].items()
    )
    return f"""## Picosat: Colagrossi and Lavagna (2018)

The paper gives no gains, weights, cutoff or control period; `campaigns/picosat.toml` holds our assumptions. The search, at the paper's settings, gives (in SI) {gains}.

{claims(rows)}
### Nadir and the horizontal axis together

Each row is a search of its own (two runs, two tuning cases), then 100 unseen cases. Gentle gains are `k1` and `k2` searched up to 3e-8 N m only. Three changes are to the spacecraft:

- A: compensation, with the true dipole within 0.5 deg of it.
- B: a gyro ten times quieter.
- C: a tenth of the offset of the centre of mass.

{both_axes()}"""

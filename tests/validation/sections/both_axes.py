"""Ten searches for picosat gains that hold nadir and the horizontal axis."""

import tuner
from tests.validation.page import spread, table
from tests.validation.runs import campaign, in_phase, load

HEADING = "### Nadir and the horizontal axis together"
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


def text():
    rows, holding = [], []
    for name, overrides in ATTEMPTS.items():
        overrides = overrides | {
            "tuning": {"max_runs": 2, "cases": 2, "stall_generations": 25, "validation_cases": 16},
            "tuning.requirements": "ignore",
        }
        cases = campaign(
            "picosat", "nadir", overrides, gains=tuner.tune(load("picosat", overrides), phases="nadir")
        )
        errors = cases[["pointing_mean_deg", "secondary_mean_deg"]]
        rows.append([name, *(spread(errors[column]) for column in errors)])
        holding += [name] * bool(errors.median().max() < 20)
    return f"""Each row is a search of its own (the paper's method, two runs, two tuning cases), then 100 unseen cases. Gentle gains are `k1` and `k2` searched up to 3e-8 N m only. Three changes are to the spacecraft:

- A: compensation, with the true dipole within 0.5 deg of it.
- B: a gyro ten times quieter.
- C: a tenth of the offset of the centre of mass.

{table(["tuned with", "nadir error, deg", "horizontal error, deg"], rows)}
Both medians are under 20 deg only with: {"; ".join(holding) or "none of these"}.
"""

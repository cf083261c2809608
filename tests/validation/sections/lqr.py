"""Both of the picosat's axes, by the law that looks ahead."""

import tuner
from tests.validation.page import percent, spread, table
from tests.validation.runs import campaign, load

HEADING = "### Both axes, by looking ahead"
CHANGES = {
    "as shipped": {},
    "a field model that is off by up to 2 deg, 5 % and 500 nT": {
        'dispersions."field_model.rotation"': {"within": "2 deg"},
        'dispersions."field_model.scale"': {"within": "5 %"},
        "field_model.error": "500 nT",
    },
    "without learning a steady torque": {"phases.nadir.learning_steady_torque": "0 N m"},
}


def text():
    tuned, rows = tuner.tune(load("picosat-lqr")).gains["nadir"], []
    gains = {"nadir": {name: tuned[name] for name in ("dipole_weight", "rate_weight", "k_damp")}}
    for name, changes in CHANGES.items():
        errors = campaign("picosat-lqr", "nadir", changes, gains=gains)[
            ["pointing_mean_deg", "secondary_mean_deg"]
        ]
        rows.append([name, *(spread(errors[column]) for column in errors), percent(errors.max(axis=1) < 10)])
    return f"""`campaigns/picosat-lqr.toml` is the unchanged picosat under `magnetic-lqr`. The gains of one search fly 100 unseen cases in each row.

{table(["flown with", "nadir error, deg", "horizontal error, deg", "both under 10 deg"], rows)}"""

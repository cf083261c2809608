"""Margins against a dense sweep, and against linear theory."""

import numpy as np

import tuner
from tests.review.closed_forms import bdot_delay_margins_s, wheel_gain_margins
from tests.validation.page import figure, table
from tests.validation.sections.requirements import MISSIONS

HEADING = "## Margins and worst cases"
GAINS, CASES = np.geomspace(2e3, 4e4, 101), 256


def text():
    mission = tuner.load(MISSIONS / "battery.toml", {"phases.detumble.gains.k": 1e4})
    found = tuner.margins(mission, of="k").margins["detumble"].iloc[0]
    swept = tuner.sweep(mission, {"phases.detumble.gains.k": GAINS}, cases=CASES, seed=1).cases["detumble"]
    passes = swept.assign(time=swept["detumble_time_s"] < 17068.1, energy=swept["energy_J"] < 400)
    holding = GAINS[(passes.groupby("point")[["time", "energy"]].mean() >= 0.95).all(axis=1)]
    sweep = f"a sweep of k in steps of 3 %, on {CASES} other cases"
    rows = [
        ["`battery` at k = 1e4: the least k", sweep, found["low"], holding.min()],
        ["the same: the most", sweep, found["high"], holding.max()],
        ["B-dot at 30 deg/s: the most delay, s", "the quarter turn of lag", *bdot_delay_margins_s()],
        ["a gentle `wheel-pid`: the factor on `k_d`", "the sampled linear loop", *wheel_gain_margins()],
    ]
    cells = [[*row[:2], *map(figure, row[2:]), f"{100 * (row[2] / row[3] - 1):+.1f} %"] for row in rows]
    return table(["edge", "held against", "`tuner margins`", "that", "difference"], cells)

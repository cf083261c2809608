"""A trade-off against a dense sweep."""

import numpy as np

import tuner
from tests.validation.page import table
from tests.validation.sections.requirements import MISSIONS, SEEDS

HEADING = "### The front against a sweep"
COLUMNS, GAINS, CASES = ["detumble_time_s", "energy_J"], np.geomspace(2.6e3, 1e5, 60), 512


def text():
    mission = tuner.load(MISSIONS / "battery.toml")
    cases = tuner.sweep(mission, {"phases.detumble.gains.k": GAINS}, cases=CASES).cases["detumble"]
    swept = cases.fillna(1e9).groupby("point")[COLUMNS].quantile(0.95, interpolation="higher").to_numpy()
    on_front = swept[: swept[:, 0].argmin() + 1]
    rows = []
    for seed in SEEDS:
        found = tuner.tradeoff(mission, ["detumble_time", "energy"], seed=seed).tradeoff["detumble"]
        places, ours = np.log(found["k_A_m2_s_T"]), found[COLUMNS].to_numpy()
        there = np.exp([np.interp(places, np.log(GAINS), column) for column in np.log(swept).T]).T
        apart = np.abs(ours / there - 1)[(places >= np.log(GAINS[0])) & (there[:, 0] < 1e5)]
        reach = (ours[None] / on_front[:, None]).max(axis=2).min(axis=1)[on_front[:, 0] < 1e5] - 1
        rows.append([len(found), np.median(apart), apart.max(), np.median(reach), reach.max()])
    names = (
        "points",
        "a point's metrics against the sweep's at its gain: median difference",
        "the same: largest",
        "from a point of the sweep's front to the nearest that is as good in both: median",
        "the same: largest",
    )
    cells = [
        [
            name,
            *(
                f"{value:.0f}" if name == "points" else f"{100 * value:.1f} %"
                for value in np.quantile(column, [0, 0.5, 1])
            ),
        ]
        for name, column in zip(names, np.transpose(rows), strict=True)
    ]
    return f"""`tuner tradeoff` on `battery`, time against energy, from {len(SEEDS)} seeds. The sweep has {len(GAINS)} values of k, each on {CASES} other cases, so both sides have the scatter of a 95th percentile.

{table(["figure", "least of the seeds", "median", "most"], cells)}"""

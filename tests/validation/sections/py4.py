"""The PY4 detumbling study of Willis et al. (2024)."""

from pathlib import Path

import tuner
from tests.validation.page import claims
from tests.validation.rule import about

HEADING = "## PY4 detumbling: Willis et al. (2024)"
CASES = 400
# From their figure for 30 deg/s without noise: the share done in 2 h in %, and the median time in h.
QUOTED = {"B-cross": (55, 1.78), "B-dot": (73, 1.54)}


def text():
    flown, rows = tuner.montecarlo(tuner.load(Path(__file__).parents[1] / "py4.toml"), cases=CASES), []
    for law, (share, median_h) in QUOTED.items():
        times_h = flown.cases[law.lower()]["detumble_time_s"] / 3600
        rows += [
            (f"{law}, done in 2 h", about(share, "%"), 100 * times_h.notna().mean()),
            (f"{law}, time to detumble", about(median_h, "h", less_is_better=True), times_h),
        ]
    return f"""The satellite tumbles at 30 deg/s, with no sensor noise. The parameters and the quoted figures are those of Willis, Fisch, Seletskiy and Manchester, "Building a Better B-Dot" (IEEE Aerospace Conference, 2024), from their repository `RoboticExplorationLab/non-monotonic-detumbling`. Ours are computed from `tests/validation/py4.toml`, over {CASES} cases. We assume that an energy ratio of 1e-4 stands for their threshold on momentum.

{claims(rows, "quoted")}"""

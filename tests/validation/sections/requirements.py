"""Whether the search finds gains that pass, and what that costs."""

import json
import logging
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import tuner
from tests.validation.page import table

HEADING = "## Tuning to requirements"
MISSIONS, SEEDS = Path(__file__).parents[1] / "missions", range(10)
NAMES = ("battery", "slew", "three", "window", "tail", "beyond")


def trial(name, seed, method):
    """The verdict, simulations and processor seconds. The time is kept, since a finished search costs nothing."""
    logging.getLogger("tuner").setLevel(logging.ERROR)
    mission, started_s = (
        tuner.load(MISSIONS / f"{name}.toml", {"tuning.requirements": method}),
        time.process_time(),
    )
    tuned = tuner.tune(mission, seed=seed, workers=1)
    if not (timing := tuned.path / "seconds.json").exists():
        timing.write_text(json.dumps(time.process_time() - started_s))
    (phase,) = tuned.summary["phases"].values()
    passed = tuner.montecarlo(mission, gains=tuned, seed=seed, workers=1).verdict == "pass"
    return passed, phase["tune"]["simulations"], json.loads(timing.read_text())


def text():
    small = {"tuning": {"population": 8, "elites": 2, "max_generations": 2, "max_runs": 1}}
    for name in NAMES:  # so that no timed search compiles
        tuner.tune(tuner.load(MISSIONS / f"{name}.toml", small), workers=1)
    rows = []
    with ProcessPoolExecutor(2) as pool:
        for name in NAMES:
            jobs = [
                [pool.submit(trial, name, seed, method) for method in ("meet", "ignore")] for seed in SEEDS
            ]
            meet, ignore = np.sum([[job.result() for job in pair] for pair in jobs], axis=0)
            what = (MISSIONS / f"{name}.toml").read_text().partition("\n")[0].lstrip("# ")
            costs = (f"{ratio:.1f}" for ratio in meet[1:] / ignore[1:])
            rows.append([f"`{name}`: {what}", f"{meet[0]:.0f}", f"{ignore[0]:.0f}", *costs])
            print(rows[-1], flush=True)
    head = [
        "mission",
        "seeds that pass",
        "by the paper's method",
        "simulations, times the paper's",
        "processor time",
    ]
    return f"""Each mission of `tests/validation/missions` is tuned from {len(SEEDS)} seeds, and each winner flies a fresh campaign of 100 cases. "Not shown" counts as no pass. No weight reflects a requirement. The costs are sums over the seeds, with both methods run side by side. `battery` has the default search; the others have a population of 40 and a stall of 15, beside which the validation cases weigh more.

{table(head, rows)}"""

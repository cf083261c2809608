"""The gains of the last release and of this code, on the same fresh cases.

Run `python -m tests.benchmarks.quality [FOLDER [MISSION...]]`.

A folder keeps the release's searches, which take most of the time.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import tuner
from tests.benchmarks.speed import RELEASE, unpacked_release
from tests.support import CAMPAIGNS, TUNER, environment
from tuner.campaign.verdict import PASS, decide

MISSIONS = {name: [] for name in ("1u", "3u", "imager", "wheel-modes", "sun-safe", "picosat-lqr")} | {
    "picosat": ["nadir"]
}
SEEDS = range(int(os.environ.get("TUNER_SEEDS", "3")))
CAMPAIGN_CASES = 100
CAMPAIGNS_EACH = 10


def tuned(name, seed, out, **variables):
    phases = [word for phase in MISSIONS[name] for word in ("--phase", phase)]
    if not (out / "gains.json").exists():
        words = [*TUNER, "tune", CAMPAIGNS / f"{name}.toml", *phases, "--seed", str(seed), "--out", out]
        subprocess.run(words, cwd=out.parent, env=environment(**variables), check=True, capture_output=True)
    return out / "gains.json"


def flown(name, gains, out):
    """By phase: the mean fitness, and how many campaigns of the usual size pass."""
    mission, count = tuner.load(CAMPAIGNS / f"{name}.toml"), CAMPAIGN_CASES * CAMPAIGNS_EACH
    found = tuner.montecarlo(
        mission, phases=MISSIONS[name] or None, gains=gains, cases=count, seed=1000, out=out
    )
    scores = {}
    for phase, cases in found.cases.items():
        passes = np.ones(CAMPAIGNS_EACH, bool)
        for limit in mission._scenarios[phase].limits:
            kept = (limit.sign * cases[limit.metric.column] < limit.sign * limit.threshold) & (
                cases["status"] == "ok"
            )
            passed = kept.to_numpy().reshape(CAMPAIGNS_EACH, -1).sum(axis=1)
            passes &= decide(passed, CAMPAIGN_CASES, (limit.confidence,) * 2, limit.probability)[2] == PASS
        scores[phase] = cases["fitness_s"].mean(), passes.sum()
    return scores


def compare(name, old_code, kept, scratch):
    old, new = [], []
    for seed in SEEDS:
        gains = tuned(name, seed, kept / f"{name}-{seed}", PYTHONPATH=old_code)
        old.append(flown(name, gains, kept / f"{name}-{seed}-flown"))
        gains = tuned(name, seed, scratch / f"{name}-{seed}-now")
        new.append(flown(name, gains, scratch / f"{name}-{seed}-now-flown"))
    for phase in old[0]:
        (old_s, old_passes), (new_s, new_passes) = (
            np.transpose([found[phase] for found in each]) for each in (old, new)
        )
        by_seed = ", ".join(f"{100 * change:+.1f}" for change in new_s / old_s - 1)
        print(
            f"| `{name}` {phase} | {100 * (new_s.mean() / old_s.mean() - 1):+.1f} | {by_seed} |"
            f" {old_passes.sum():.0f} | {new_passes.sum():.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    print(f"| phase | fitness, % | by seed | passes at {RELEASE} | now |\n| --- | --- | --- | --- | --- |")
    with unpacked_release() as old_code, tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[2:] or MISSIONS:
            compare(name, old_code, Path(sys.argv[1] if sys.argv[1:] else scratch).resolve(), Path(scratch))

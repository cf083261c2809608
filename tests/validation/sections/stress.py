"""Whether `stress` finds failures that no campaign of its size would."""

import numpy as np

import tuner
from tests.validation.page import table
from tests.validation.sections.requirements import MISSIONS, SEEDS

HEADING = "### Planted corners"
NAMES, CASES, FAILURES = ("corner-wheels", "corner-delay", "corner-tumble"), 100_000, 10


def planted(name):
    """With its limit moved so that a few cases of a very large campaign break it."""
    mission = tuner.load(MISSIONS / f"{name}.toml")
    campaign = tuner.montecarlo(mission, cases=CASES, seed=99)
    (limit,) = campaign.summary["phases"]["p"]["montecarlo"]["requirements"]
    values = np.sort(campaign.cases["p"][limit["column"]].fillna(np.inf))
    threshold = f"{values[-FAILURES - 1 : -FAILURES + 1].mean():.5g} {limit['unit']}"
    return mission.with_overrides({"phases.p.requirements.0.below": threshold})


def text():
    rows = []
    for name in NAMES:
        mission = planted(name)
        found = [tuner.stress(mission, seed=seed).summary["phases"]["p"]["stress"] for seed in SEEDS]
        said = [1 / chance for stress in found if (chance := stress["requirements"][0]["chance"])]
        rarity = "{:,.0f} ({:,.0f} to {:,.0f})".format(
            *(float(f"{n:.2g}") for n in np.quantile(said, [0.5, 0, 1]))
        )
        what = (MISSIONS / f"{name}.toml").read_text().partition("\n")[0].lstrip("# ")
        most = max(stress["simulations"] for stress in found)
        rows.append([f"`{name}`: {what}", sum(s["broken"] for s in found), f"{most:,}", len(said), rarity])
        print(rows[-1], flush=True)
    head = [
        "mission",
        "seeds that find it",
        "most simulations",
        "seeds that give its rarity",
        "1 in: median (all)",
    ]
    return f"""Each limit is placed so that {FAILURES} of {CASES:,} random cases break it, 1 in {CASES // FAILURES:,}. `tuner stress` then runs from {len(SEEDS)} seeds with its defaults.

{table(head, rows)}"""

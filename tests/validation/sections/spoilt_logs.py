"""`tuner fit` on true logs that were spoilt in one way each."""

from collections import Counter

from tests.fitting.spoilt import KINDS, SPOILERS, kinds_for, outcome
from tests.validation.page import table

HEADING = "### Spoilt logs"
SEEDS = range(30, 33)  # The checks were not made on these.


def text():
    counts = {spoiler: Counter() for spoiler in SPOILERS}
    for seed in SEEDS:
        for spoiler, count in counts.items():
            count.update(outcome(spoiler, kind, seed)[0] for kind in kinds_for(spoiler))
    rows = [[spoiler, count["true"], count["none"], count["wrong"]] for spoiler, count in counts.items()]
    return f"""Each log is a few minutes of a random 3U, with noise. There are {len(KINDS)} kinds: rates; an attitude; rates with the field or with an attitude; B-dot; and a slew on four wheels. The mission's moments are up to 10 % off, and it has no dipole. Each kind that can have a fault is given it, for {len(SEEDS)} spacecraft. An estimate is true if it is within 4 sigma, or else within 2 % of a moment or 10 % of the dipole.

{table(["spoilt by", "true estimate", "no estimate", "wrong estimate"], rows)}"""

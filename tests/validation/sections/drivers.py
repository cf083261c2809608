"""How often a driver is named by luck, and how often a planted pair is found."""

import numpy as np

from tests.campaign.planted import NO_DRIVER, NO_PAIR, PAIR, named, pairs_of
from tests.validation.page import percent, table

HEADING = "## Drivers"
NULL_COUNTS, NULL_CAMPAIGNS = (100, 400), 500
COUNTS, CAMPAIGNS = (100, 200, 1000), 40


def text():
    luck = {
        name: [sum(map(bool, named(model, count, NULL_CAMPAIGNS, seed))) for count in NULL_COUNTS]
        for seed, (name, model) in enumerate(NO_DRIVER.items())
    }
    rows = [
        [
            name,
            "that pair",
            *(
                percent([keys in pairs_of(found) for found in named(model, count, CAMPAIGNS)])
                for count in COUNTS
            ),
        ]
        for name, (keys, model) in PAIR.items()
    ] + [
        [
            name,
            "any pair, wrongly",
            *(
                percent([bool(pairs_of(found)) for found in named(model, count, CAMPAIGNS)])
                for count in COUNTS
            ),
        ]
        for name, model in NO_PAIR.items()
    ]
    counts = np.array(list(luck.values()))
    return f"""Made-up campaigns have ten inputs: four uniform, four normal and two switches. With no real driver, {counts.sum()} of {counts.size * NULL_CAMPAIGNS:,} campaigns name anything, single or pair: {100 * counts.mean() / NULL_CAMPAIGNS:.2f} %, where 1 % is allowed.

{table(["no real driver", *(f"{count} cases" for count in NULL_COUNTS)], [[name, *(f"{part} of {NULL_CAMPAIGNS}" for part in found)] for name, found in luck.items()])}
With a planted cause, each figure is the share of {CAMPAIGNS} campaigns.

{table(["planted", "named", *(f"{count:,} cases" for count in COUNTS)], rows)}"""

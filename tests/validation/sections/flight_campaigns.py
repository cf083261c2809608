"""Each starter's campaign, flown on its flight code in float and on the built-in controller."""

import numpy as np

import tuner
from tests.flight_code.tools import STARTER_GAINS, starter
from tests.validation.page import table
from tests.validation.sections.flight_code import float_code
from tuner.kernel.layout import Status
from tuner.simulation.outcome import judged_cases, passes

HEADING = "### Campaigns on the C"
CASES = 100


def campaigns(name):
    """The built-in controller's results and the C's. The C's are flown again only if the code has changed."""
    mission = starter(name)
    return (
        tuner.montecarlo(mission, gains=STARTER_GAINS[name], cases=CASES),
        tuner.montecarlo(mission, flight_code=float_code(name), cases=CASES),
    )


def met(limits, results, phase):
    """Whether each case meets each requirement, or is left out of it."""
    cases = results.cases[phase]
    columns = {name: cases[name].to_numpy() for name in cases}
    columns["status"] = np.array([Status[name.upper()] for name in cases["status"]])
    counted = [entry["passed"] for entry in results.summary["phases"][phase]["montecarlo"]["requirements"]]
    assert [passes(limit, columns).sum() for limit in limits] == counted
    return np.array([passes(limit, columns) | ~judged_cases(limit, columns) for limit in limits])


def rows_of(name):
    both = campaigns(name)
    for phase, scenario in starter(name)._scenarios.items():
        if not scenario.limits:
            continue
        flags = [met(scenario.limits, results, phase) for results in both]
        verdicts = [results.summary["phases"][phase]["montecarlo"]["verdict"] for results in both]
        cells = [
            f"{verdict}, {each.all(axis=0).sum()}" for verdict, each in zip(verdicts, flags, strict=True)
        ]
        if verdicts[0] != verdicts[1]:
            cells[1] = f"**{cells[1]}**"
        yield [name, phase, *cells, (flags[0] != flags[1]).any(axis=0).sum()]


def text():
    rows = [row for name in STARTER_GAINS for row in rows_of(name)]
    same = sum("**" not in row[3] for row in rows)
    return f"""`--flight-code` flies each starter's C, in `float` and with its own on-board models, on the same {CASES} cases and noise as the built-in controller. The verdict is the same in {same} of the {len(rows)} phases that have a requirement. Each verdict is followed by the number of cases that meet every requirement. A case changes sides if it meets any requirement under one controller only.

{table(["starter", "phase", "built-in", "C in float", "cases that change sides"], rows)}"""

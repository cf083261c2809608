"""The reference trajectories that the tests use."""

from tests.kernel.test_references import LIMIT_RAD, PROBLEMS, misses
from tests.validation.page import table

HEADING = "## Independent trajectories"


def text():
    rows = [
        [name.replace("_", " "), f"{misses(name)[0]:.0e}", f"{misses(name, '0.05 s')[0]:.0e}"]
        for name in PROBLEMS
    ]
    return f"""The largest attitude error against Basilisk 2.12.1, in rad. The tests require {LIMIT_RAD:.0e}. `tests/data/make_basilisk.py` computes the references.

{table(["problem", "automatic step", "0.05 s step"], rows)}"""

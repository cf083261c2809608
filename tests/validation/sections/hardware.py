"""A tuned sweep over a parts table, against a separate `tuner run` for each part."""

import csv
import os
import subprocess
import tempfile
from pathlib import Path

import tuner
from tests.support import TUNER, environment
from tests.validation.page import figure, table
from tests.validation.sections.requirements import MISSIONS

HEADING = "### Choosing hardware"
MISSION, COILS = MISSIONS / "battery.toml", MISSIONS / "coils.csv"


def timed(out, *words):
    """A command's results, and the processor time that it took."""
    before = os.times()
    command = [*TUNER, *words, "--workers", "2", "--out", out]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True)
    assert done.returncode in (0, 1), done.stderr
    after = os.times()
    spent_s = after.children_user + after.children_system - before.children_user - before.children_system
    return tuner.open_results(out), spent_s


def text():
    runs = []
    with tempfile.TemporaryDirectory() as name:  # A finished folder would cost nothing.
        folder = Path(name)
        timed(folder / "compiling", "run", MISSION)
        swept, sweep_s = timed(folder / "sweep", "sweep", MISSION, "--table", COILS, "--tune")
        points = swept.sweep["detumble"].set_index("part")
        rows = []
        for part, dipole, resistance, _ in list(csv.reader(COILS.read_text("utf-8").splitlines()))[1:]:
            settings = ["--set", f"magnetorquers.max_dipole={dipole} A m^2"]
            settings += ["--set", f"magnetorquers.resistance={resistance} ohm"]
            alone, spent_s = timed(folder / part, "run", MISSION, *settings)
            runs.append(spent_s)
            point = points.loc[part]
            margins = [
                each["room"] for each in alone.summary["phases"]["detumble"]["montecarlo"]["requirements"]
            ]
            own = point[["detumble_time_margin_s", "energy_margin_J"]]
            same = all(
                a == b or (b is None and a == -float("inf")) for a, b in zip(own, margins, strict=True)
            )
            gains = figure(point["k_A_m2_s_T"]), figure(alone.gains["detumble"]["k"])
            rows.append([part, point["verdict"], alone.verdict, *gains, "equal" if same else "**differ**"])
    head = ["coil", "verdict in the sweep", "verdict alone", "k in the sweep", "k alone", "both margins"]
    return f"""`tuner sweep --tune` on `battery` with the {len(rows)} coils of `coils.csv`, against a `tuner run` with `--set` for each. Both have the default search, 100 cases and two workers.

{table(head, rows)}
The sweep took {sweep_s:.0f} s of processor time, and the runs {sum(runs):.0f} s together. They also find quick margins, and write a report and exports."""

"""Every command that is printed gives again what it is printed beside."""

import html
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tuner
from tests.cli.test_commands import call
from tests.support import BDOT, SPREAD, write_mission
from tuner.mission.schema.keys import parse_value
from tuner.report.page import write_report
from tuner.results.commands import setting_text

TINY = {"population": 8, "elites": 2, "max_generations": 2, "max_runs": 1, "cases": 1, "validation_cases": 2}
SECOND = {"law": "bdot", "gains": {"k": 2e4}, "duration": "30 s", "start": {"after": "p"}}
OVERRIDES = [
    {"phases.p.gains.k": 3e4},
    {"phases.p.law": "spin", "phases.p.gains": {"k_omega": 1e-4}},
    {"phases.p.derivative_cutoff": {"value": "0.01 Hz", "search": "[0.01, 0.4] Hz"}},
    {"phases.p.dipole_compensation[1]": "2 mA m^2", "initial.rate": "[9, 1, 2] deg/s"},
    {"orbit.raan": "1 rad", "orbit.ltan": "10:30", "dispersions.orbit.altitude": {"within": "9 km"}},
    {"magnetorquers.axes": np.eye(3)[::-1].tolist(), "spacecraft.mass": "4.5 kg", "name": "it's mine"},
]


@pytest.fixture(autouse=True)
def mission_file(in_a_folder_of_its_own):
    required = [{"metric": "final_rate", "below": "9 deg/s", "probability": 0.9}]
    phases = {"duration": "30 s", "requirements": required, "phases.on then": SECOND}
    write_mission(Path("my mission.toml"), BDOT, SPREAD, {"tuning": TINY}, phases)


def again(command, *more):
    from typer.testing import CliRunner

    from tuner.cli.app import app

    done = CliRunner().invoke(app, [*shlex.split(command)[1:], "--json", *more])
    assert done.exit_code in (0, 1), done.output
    return tuner.open_results(json.loads(done.stdout)["path"])


def study(command, random):
    """With a random choice of all that can be chosen."""
    overrides = {}
    for at in random.permutation(len(OVERRIDES))[:2]:
        overrides |= OVERRIDES[at]
    if "phases.p.law" in overrides:
        overrides = OVERRIDES[1]
    of = tuner.load("my mission.toml", overrides)
    options = {"seed": int(random.integers(3)), "phases": [None, "p", "on then"][random.integers(3)]}
    gains = {"on then": {"k": 7e4, "derivative_cutoff": 0.3}}
    options["gains"] = [None, gains, tuner.simulate(of, gains=gains, phases="on then")][random.integers(3)]
    if command in ("simulate", "montecarlo", "run"):
        options |= {"cases": 6, "sampling": ["random", "sobol", "latin-hypercube"][random.integers(3)]}
    if command == "sweep":
        vary = {"magnetometer.bias": ["1, 2, 3 uT", "[0, 0, 1] uT"], "spacecraft.drag_coefficient": [2, 2.5]}
        return tuner.sweep(of, vary, cases=[None, 2][random.integers(2)], **options)
    if command == "tradeoff":
        return tuner.tradeoff(of, ["final_rate", "coil_load_fraction"], **options | {"phases": "p"})
    from tuner.api import commands

    function = getattr(commands, "tune_and_test" if command == "run" else command)
    return function(
        of, **options, **({"case": [None, 4][random.integers(2)]} if command == "simulate" else {})
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("command", ["simulate", "tune", "montecarlo", "run", "sweep", "tradeoff"])
def test_the_reports_commands(command, seed, monkeypatch):
    monkeypatch.setattr("tuner.report.page.figures", lambda results: {phase: {} for phase in results.phases})
    results = study(command, np.random.default_rng([seed, len(command)]))
    *replays, own = map(
        html.unescape, re.findall(r"<code>(tuner .*?)</code>", write_report(results).read_text())
    )
    monkeypatch.setattr("tuner.report.page.write_report", lambda results: results.path / "report.html")
    twin = again(own, "--out", "twin")
    assert (twin.manifest["fingerprint"], twin.gains) == (results.manifest["fingerprint"], results.gains)
    for phase, cases in results.cases.items():
        pd.testing.assert_frame_equal(twin.cases[phase], cases, check_exact=True)
    for replay in replays[::3]:
        ((phase, cases),) = again(replay).cases.items()
        row = results.cases[phase].iloc[[cases["case"][0]]][cases.columns].reset_index(drop=True)
        pd.testing.assert_frame_equal(cases, row, check_exact=True)


def test_a_replay_keeps_a_setting_that_was_given_over_the_missions_own():
    of = tuner.load("my mission.toml", {"phases.p.derivative_cutoff": "0.01 Hz"})
    results = tuner.montecarlo(of, phases="p", cases=2, gains={"p": {"derivative_cutoff": 0.3}})
    worst = results.summary["phases"]["p"]["montecarlo"]["worst_cases"][0]
    assert again(worst["replay"]).cases["p"]["final_rate_deg_s"][0] == worst["value"]


def test_check_passes_its_phase_on():
    assert call("check", "my mission.toml", "--phase", "p").stdout.endswith(
        "run 'my mission.toml' --phase p\n"
    )


VALUES = st.recursive(
    st.floats(allow_nan=False) | st.booleans() | st.text("ab 1.,[]e#'\"\\-µ"),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab. "), inner, max_size=2),
    max_leaves=5,
)


@given(VALUES)
def test_a_printed_setting_reads_back_as_it_was(value):
    assert parse_value(setting_text(value)) == value

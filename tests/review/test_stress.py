import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import tuner
from tests.support import BDOT, FREE, SPREAD, mission, write_mission
from tuner.cli.app import app

COASTING = (FREE, {"spacecraft.inertia": "[0.03, 0.03, 0.03] kg m^2", "duration": "2 s"})
IDLE = {"dispersions": {"initial.attitude": "random", "orbit.true_anomaly": {"within": "90 deg"}}}


def below(limit, metric="final_rate"):
    return {"requirements": [{"metric": metric, "below": limit, "probability": 0.95}]}


def worst_of(results):
    return results.summary["phases"]["p"]["stress"]["requirements"][0]


@pytest.mark.parametrize("seed", range(3))
def test_a_corner_is_found_named_and_counted(seed):
    """A sphere keeps its rate, so the share that fails is a volume."""
    rates = {"dispersions.initial.rate": {"uniform": ["0 deg/s", "10 deg/s"]}}
    results = tuner.stress(mission(*COASTING, IDLE, rates, below("16.9 deg/s")), seed=seed)
    near = np.random.default_rng(0).uniform(9, 10, (400_000, 3))
    chance, worst = 1e-3 * np.mean(np.linalg.norm(near, axis=1) > 16.9), worst_of(results)
    assert chance < 1e-4 and worst["broken"] and worst["kind"] == "corner"
    assert worst["value"] == pytest.approx(10 * 3**0.5, rel=2e-3)
    assert {cause["name"] for cause in worst["causes"]} == {f"initial.rate_{axis}_deg_s" for axis in "xyz"}
    assert 1 / 3 < worst["chance"] / chance < 3
    assert results.summary["phases"]["p"]["stress"]["simulations"] <= 5000
    assert results.stress["p"]["final_rate_deg_s"].is_monotonic_decreasing
    assert results.verdict is None


@pytest.mark.parametrize(("sigmas", "truncate", "reach"), [(2, 5, 2), (4, 2.5, 2.5)])
def test_a_normal_dispersion_stays_within_its_sigmas(sigmas, truncate, reach):
    rates = {
        "initial.rate": "0 deg/s",
        "dispersions.initial.rate": {"normal": "1 deg/s", "truncate": truncate},
    }
    results = tuner.stress(mission(*COASTING, rates, below("9 deg/s")), sigmas=sigmas, simulations=1000)
    assert results.stress["p"].filter(like="initial.rate").abs().max(axis=None) == pytest.approx(
        reach, rel=1e-6
    )
    assert not worst_of(results)["broken"]


def test_unlucky_noise_is_not_called_a_corner():
    noisy = {"initial.rate": "0 deg/s", "magnetometer.noise": "3 uT", "duration": "6 s"}
    of = mission(FREE, BDOT, noisy, {"dispersions.spacecraft.mass": {"within": "5 %"}}, below("1 deg/s"))
    rare = tuner.montecarlo(of, cases=2000).cases["p"]["final_rate_deg_s"].quantile(0.995)
    worst = worst_of(
        tuner.stress(of.with_overrides({"phases.p.requirements.0.below": f"{rare} deg/s"}), simulations=1500)
    )
    assert worst["broken"] and worst["kind"] == "noise" and not worst["causes"]


def test_the_printed_command_replays_the_case_exactly_through_a_chain():
    later = {"law": "bdot", "gains": {"k": 2e5}, "duration": "40 s", "start": {"after": "p"}} | below(
        "6 deg/s"
    )
    more = {"magnetometer.noise": "500 nT", "dispersions.spacecraft.inertia": {"normal": "20 %"}}
    write_mission(Path("m.toml"), BDOT, SPREAD, more, {"duration": "20 s", "phases.later": later})
    words = ["stress", "m.toml", "--simulations", "600", "--seed", "4", "--out", "out"]
    assert CliRunner().invoke(app, words).exit_code == 1
    results = tuner.open_results("out")
    (worst,), table = results.summary["phases"]["later"]["stress"]["requirements"], results.stress["later"]
    done = CliRunner().invoke(app, [*shlex.split(worst["replay"])[1:], "--json"])
    metrics = json.loads(done.stdout)["phases"]["later"]["simulate"]["metrics"]
    assert metrics["final_rate_deg_s"] == worst["value"]
    assert metrics["fitness_s"] == table.set_index("case")["fitness_s"][worst["case"]]
    of = tuner.load("m.toml")
    assert list(table) == list(tuner.montecarlo(of, phases="later", cases=16).cases["later"])
    assert table["redraws"].max() == 0
    pd.testing.assert_frame_equal(table, tuner.stress(of, simulations=600, seed=4, workers=1).stress["later"])
    with pytest.raises(tuner.InputError, match="no such case"):
        tuner.simulate(of, phases="later", stress=results, case=10**6)
    with pytest.raises(tuner.InputError, match="other keys"):
        tuner.simulate(
            of.with_overrides({"dispersions.initial.rate": "none"}), phases="later", stress=results
        )


def test_it_needs_a_requirement_and_a_dispersion():
    with pytest.raises(tuner.InputError, match="no requirement"):
        tuner.stress(mission(BDOT, SPREAD))
    with pytest.raises(tuner.InputError, match="no dispersions"):
        tuner.stress(mission(BDOT, below("1 deg/s")))

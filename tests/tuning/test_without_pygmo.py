"""Every search works on SciPy alone."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest

import tuner
from tests.review.test_stress import COASTING, IDLE, below, worst_of
from tests.support import ROOT, SMALL_SEARCH, mission, run_tuner, write_mission
from tests.tuning.test_requirements import DAMPING, required
from tuner.mission.schema.plan import Tuning
from tuner.tuning import objective
from tuner.tuning.evolution import evolve_front


@pytest.fixture(autouse=True)
def no_pygmo(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygmo", None)


def test_it_meets_the_requirements_says_so_once_and_resumes(monkeypatch):
    of = mission(DAMPING, required())
    whole = tuner.tune(of, out="whole", workers=2)
    assert tuner.montecarlo(of, gains=whole).verdict == "pass"
    assert whole.manifest["algorithms"] == {"p": "differential-evolution"}
    assert sum("conda install" in text for text in whole.summary["warnings"]) == 1

    real, calls = objective.RunObjective._simulate, iter(range(10_000))

    def interrupted(self, gains, pace):
        if next(calls) == 9:
            raise KeyboardInterrupt
        return real(self, gains, pace)

    monkeypatch.setattr(objective.RunObjective, "_simulate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tuner.tune(of, out="resumed", workers=1)
    assert tuner.tune(of, out="resumed", workers=1).gains == whole.gains


def test_the_front_of_two_distances_is_the_line_between_their_centres():
    def distances(places):
        return np.stack([np.linalg.norm(places - centre, axis=1) for centre in (0.2, 0.8)], axis=1)

    *_, last = evolve_front(distances, 3, 24, Tuning(), 0, [])
    assert np.median(last.scores.sum(axis=1)) == pytest.approx(0.6 * 3**0.5, rel=0.02)
    assert last.scores.min(axis=0).max() < 0.05


def test_tradeoff_and_stress():
    front = tuner.tradeoff(mission(DAMPING, required()), ["detumble_time", "peak_current"]).tradeoff["p"]
    assert len(front) > 3 and front["meets"].any()
    rates = {"dispersions.initial.rate": {"uniform": ["0 deg/s", "10 deg/s"]}}
    assert worst_of(tuner.stress(mission(*COASTING, IDLE, rates, below("16.9 deg/s"))))["broken"]


def test_the_whole_command_in_a_python_that_cannot_import_it():
    Path("blocked").mkdir()
    # It fails slowly, as a broken binary does, so the runs ask for it at the same time.
    Path("blocked/pygmo.py").write_text("import time; time.sleep(0.1); raise ImportError('no wheel')")
    write_mission(Path("m.toml"), DAMPING, SMALL_SEARCH)
    done = run_tuner("run", "m.toml", "--out", "out", PYTHONPATH=os.pathsep.join(["blocked", str(ROOT)]))
    assert done.stderr.count("pygmo is not installed") == 1 and Path("out/export/adcs_gains.h").exists()

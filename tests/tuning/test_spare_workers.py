"""A rehearsal may save time, and may change nothing else."""

import logging
import threading

import pandas as pd
import pytest

import tuner
from tests.support import mission
from tests.tuning.test_requirements import DAMPING, required
from tuner.execution.pool import ThreadPool
from tuner.execution.rehearsal import Rehearsal
from tuner.tuning import objective
from tuner.tuning.run import Run
from tuner.tuning.search import Search


def hold_last_runs(monkeypatch):
    """Each round's second run waits to choose its winner, until one whole rehearsal has been made."""
    waiting, rehearsed, choose, rehearse = (
        threading.Event(),
        threading.Semaphore(0),
        Run._choose,
        Search._rehearse,
    )

    def holding(run):
        if run.number % 2 and not isinstance(run._judge.pool, Rehearsal):
            waiting.set()
            assert rehearsed.acquire(timeout=60)
        choose(run)

    def once_held(search, runs, pool):
        while not waiting.wait(0.01):
            pool.check()
        pool.check()
        try:
            rehearse(search, runs, pool)
        finally:
            waiting.clear()
            rehearsed.release()

    monkeypatch.setattr(Run, "_choose", holding)
    monkeypatch.setattr(Search, "_rehearse", once_held)


def counted_tasks(monkeypatch):
    """The runs whose generations were flown, and those that a rehearsal started."""
    flown, early, score, start = [], [], objective.score_task, ThreadPool.start_early

    def scoring(trial, *arguments):
        flown.append(trial.sample.purpose)
        return score(trial, *arguments)

    def starting(pool, function, trial, *arguments):
        early.extend([trial.sample.purpose] * (function is scoring))
        return start(pool, function, trial, *arguments)

    monkeypatch.setattr(objective, "score_task", scoring)
    monkeypatch.setattr(ThreadPool, "start_early", starting)
    return flown, early


def assert_same_search(one, other):
    assert (one.path / "gains.json").read_bytes() == (other.path / "gains.json").read_bytes()
    assert one.summary["phases"] == other.summary["phases"]
    for table in ("generations", "runs", "sensitivity"):
        pd.testing.assert_frame_equal(getattr(one, table)["p"], getattr(other, table)["p"], check_exact=True)


def test_a_right_guess_is_flown_once_and_leaves_no_trace(monkeypatch, caplog):
    of, (flown, early) = mission(DAMPING, required("7900 s", "1 A")), counted_tasks(monkeypatch)
    caplog.set_level(logging.INFO, "tuner.progress")
    alone = tuner.tune(of, out="alone", workers=1)
    needed, shown = sorted(flown), sorted(caplog.messages)
    assert not early
    flown.clear()
    caplog.clear()
    hold_last_runs(monkeypatch)
    assert_same_search(alone, tuner.tune(of, out="rehearsed", workers=2))
    assert early.count("tuning 3") == needed.count("tuning 3") > 0
    assert (sorted(flown), sorted(caplog.messages)) == (needed, shown)


@pytest.mark.parametrize("fault", [False, True])
def test_a_wrong_guess_or_a_fault_in_it_changes_nothing(monkeypatch, fault):
    of, (flown, early), real = mission(DAMPING, required()), counted_tasks(monkeypatch), Run.as_it_stands
    alone = tuner.tune(of, out="alone", workers=1)
    needed = len(flown)

    def mistaken(run, judge):
        other = real(run, judge)
        other.winner = other.winner * 0.97
        return other

    hold_last_runs(monkeypatch)
    monkeypatch.setattr(Run, "as_it_stands", (lambda run, judge: 1 / 0) if fault else mistaken)
    assert_same_search(alone, tuner.tune(of, out="rehearsed", workers=2))
    assert (len(flown) > 2 * needed, "tuning 2" in early) == (not fault, not fault)

"""A rehearsal may save time, and may change nothing else."""

import logging
import threading
import time

import pandas as pd
import pytest

import tuner
from tests.execution.test_cluster import until
from tests.support import mission
from tests.tuning.test_requirements import DAMPING, required
from tuner.execution.pool import ThreadPool
from tuner.execution.rehearsal import Rehearsal
from tuner.results.folder import Parts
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


def journals(results):
    return {
        path.stem: [array.tobytes() for array in Parts(path.parent).load(path.stem).values()]
        for path in results.path.glob(".parts/**/run-*.npz")
    }


def assert_same_search(one, other):
    assert (one.path / "gains.json").read_bytes() == (other.path / "gains.json").read_bytes()
    assert one.summary["phases"] == other.summary["phases"]
    for table in ("generations", "runs", "sensitivity"):
        pd.testing.assert_frame_equal(getattr(one, table)["p"], getattr(other, table)["p"], check_exact=True)
    assert journals(one) == journals(other) != {}


@pytest.mark.parametrize("limits", [("7900 s", "1 A"), ()], ids=["with room", "under hard cases"])
def test_a_right_guess_is_flown_once_and_shows_nothing(monkeypatch, caplog, limits):
    of, (flown, early) = mission(DAMPING, required(*limits)), counted_tasks(monkeypatch)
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


def test_a_wrong_guess_or_a_fault_in_it_changes_nothing(monkeypatch):
    of, (flown, early), real = mission(DAMPING, required()), counted_tasks(monkeypatch), Run.as_it_stands
    alone = tuner.tune(of, out="alone", workers=1)
    needed = len(flown)

    def mistaken(run, judge):
        other = real(run, judge)
        other.winner = other.winner * 0.97
        return other

    hold_last_runs(monkeypatch)
    monkeypatch.setattr(Run, "as_it_stands", mistaken)
    assert_same_search(alone, tuner.tune(of, out="mistaken", workers=2))
    assert len(flown) > 2 * needed
    assert "tuning 2" in early
    monkeypatch.setattr(Run, "as_it_stands", lambda run, judge: 1 / 0)
    assert_same_search(alone, tuner.tune(of, out="faulty", workers=2))


def test_rehearsals_beside_a_slow_run_in_uneven_rounds_and_across_a_kill(monkeypatch):
    rounds = {"tuning.runs_per_round": 3, "tuning.max_runs": 5, "tuning.stall_generations": 10}
    of, review, rehearse, begun = mission(DAMPING, required(), rounds), Run._review, Search._rehearse, []
    alone, kills = tuner.tune(of, out="alone", workers=1), [KeyboardInterrupt]

    def slow(run, *arguments):
        """From when it has settled, it takes a generation only once a rehearsal has begun."""
        if run.number == 1 and run.settled_s and not isinstance(run._judge.pool, Rehearsal):
            until(lambda: begun)
            if kills:
                raise kills.pop()
            time.sleep(0.01)
        return review(run, *arguments)

    monkeypatch.setattr(Run, "_review", slow)
    monkeypatch.setattr(Search, "_rehearse", lambda *arguments: begun.append(1) or rehearse(*arguments))
    with pytest.raises(KeyboardInterrupt):
        tuner.tune(of, out="broken", workers=2)
    begun.clear()
    assert_same_search(alone, tuner.tune(of, out="broken", workers=3))
    assert begun

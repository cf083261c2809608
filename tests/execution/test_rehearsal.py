import concurrent.futures as futures
import threading
from dataclasses import dataclass, field

import numpy as np
import pytest

from tuner.execution.pool import IMPLIED, Stopped, ThreadPool
from tuner.execution.rehearsal import Rehearsal


@dataclass
class Holder:
    values: dict = field(compare=False)
    note: str = field(default="", metadata=IMPLIED)


def test_an_early_task_serves_one_call_that_is_equal_in_content():
    pool, calls = ThreadPool(2), []

    def task(holder):
        calls.append(holder)
        return len(calls)

    rehearsal = Rehearsal(pool, 1, futures.Future(), lambda: True)
    zeros = np.zeros((2, 2))
    assert [rehearsal.run(task, Holder({"k": zeros})) for _ in range(2)] == [1, 1]
    others = [{"k": zeros + 1e-300}, {"k": zeros.ravel()}, {"k": zeros.astype(int)}, {"q": zeros}]
    assert [pool.run(task, Holder(values)) for values in others] == [2, 3, 4, 5]
    assert pool.run(lambda holder: "another function", Holder({"k": zeros})) == "another function"
    assert [pool.run(task, Holder({"k": zeros.copy()}, "noted")) for _ in range(2)] == [1, 6]


def test_it_keeps_to_its_workers_and_stops_without_waiting_for_its_task():
    pool, over, started, release, calls = (
        ThreadPool(3),
        futures.Future(),
        *(threading.Event() for _ in "ab"),
        [],
    )

    def task(number):
        calls.append(number)
        started.set()
        release.wait(30)
        calls.append(-number)
        return number

    def end():
        started.wait(30)
        over.set_result(None)

    threading.Thread(target=end).start()
    with pytest.raises(Stopped):
        Rehearsal(pool, 1, over, lambda: True).map(task, [(1,), (2,), (3,)])
    assert calls == [1]
    release.set()
    assert (pool.run(task, 1), pool.run(task, 2), calls) == (1, 2, [1, -1, 2, -2])


def test_it_starts_nothing_once_the_guess_has_failed():
    calls = []
    with pytest.raises(Stopped):
        Rehearsal(ThreadPool(2), 1, futures.Future(), lambda: not calls).map(calls.append, [(1,), (2,)])
    assert calls == [1]


def test_a_failed_early_task_is_not_handed_over_and_few_are_kept():
    pool, divisors, calls = ThreadPool(1), iter([0, 5]), []

    def task():
        return 10 / next(divisors)

    assert isinstance(pool.start_early(task).exception(), ZeroDivisionError)
    assert pool.submit(task).result() == 2
    futures.wait([pool.start_early(calls.append, number) for number in range(1000)])
    pool.map(calls.append, [(0,), (999,)])
    assert calls[1000:] == [0]

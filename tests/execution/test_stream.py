import pytest

import tuner
from tuner.execution.pool import ThreadPool
from tuner.execution.stream import stream


def test_tasks_in_flight_are_bounded():
    submitted, ahead = [], []
    spans = (range(at, at + 1) for at in range(200))
    for finished, _ in enumerate(
        stream(ThreadPool(3), spans, lambda span: submitted.append(span) or (len, (span,)))
    ):
        ahead.append(len(submitted) - finished)
    assert (len(ahead), max(ahead)) == (200, 6)


def test_when_every_case_fails_it_gives_up_early():
    tried = []
    with pytest.raises(tuner.RunError, match="all failed: ZeroDivisionError"):
        list(
            stream(
                ThreadPool(2),
                (range(at, at + 8) for at in range(0, 80_000, 8)),
                lambda span: tried.append(span) or (divmod, (1, 0)),
            )
        )
    assert len(tried) < 50


def test_a_task_that_fails_once_is_tried_again():
    outcomes = iter([0, 5])
    assert ThreadPool(1).run(lambda: 10 / next(outcomes)) == 2

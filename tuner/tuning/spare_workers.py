"""Keeps workers busy while a round waits for its last runs.

A settled run's generations are too short to share well, and seldom change what comes next. So the workers of
the runs that have ended rehearse that.
"""

import concurrent.futures as futures
import contextlib
import functools
import threading
from collections.abc import Callable, Sequence

from tuner.execution.pool import Pool, ThreadPool
from tuner.execution.rehearsal import Rehearsal
from tuner.tuning.run import Run

_LOOK_EVERY_S = 0.05


def rehearsing(
    jobs: Sequence[Callable[[], None]],
    runs: Sequence[Run],
    running: set[str],
    pool: ThreadPool,
    rehearse: Callable[[Pool], None],
) -> list[Callable[[], None]]:
    """The runs' jobs. The first to end goes on to `rehearse`, anew whenever another's best changes."""
    over, first, topic = futures.Future[None](), threading.Lock(), f"after {runs[0].topic}"

    def guess() -> list[float | None]:
        return [run.settled_s for run in runs if not run.finished]

    def rehearse_on(guessed: list[float | None]) -> None:
        running.add(topic)  # so that the runs leave it its share of the workers
        workers = max(pool.size // len(running), 1)
        with contextlib.suppress(Exception):  # a fault that is real comes again in its turn
            rehearse(Rehearsal(pool, workers, over, lambda: guess() == guessed))
        running.discard(topic)

    def keep_rehearsing() -> None:
        tried = None
        while not over.done():
            pool.check()
            if (now := guess()) == tried or None in now or len(running) >= pool.size:
                futures.wait([over], _LOOK_EVERY_S)
            else:
                rehearse_on(tried := now)

    def carry_out(job: Callable[[], None]) -> None:
        job()
        if all(run.finished for run in runs):
            with contextlib.suppress(futures.InvalidStateError):  # two may end together
                over.set_result(None)
        elif first.acquire(blocking=False):
            keep_rehearsing()

    return [functools.partial(carry_out, job) for job in jobs]

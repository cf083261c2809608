"""Picks the pool for a job."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from tuner.errors import InputError
from tuner.execution.pool import Pool, ThreadPool
from tuner.mission.scenario import Scenario
from tuner.simulation.cost import case_s
from tuner.simulation.warm_up import warm_up

_SMALL_JOB_S = 8.0  # Less work for each worker stays on threads, since a cluster takes about 3 s to start.
_THREADED_JOB_S = 60.0  # That limit, for a search and for long cases. Either loses less on threads.
_CASE_S_PER_THREAD = 1e-3  # Cases that take this long for each thread seldom wait for Python's lock.
_MOST_WORKERS = 1024


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Where:
    """Where the user wants work to run: on a Dask client, at a scheduler, or on workers of this machine."""

    client: Any = None
    scheduler: str | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and not 1 <= self.workers <= _MOST_WORKERS:
            raise InputError(f"--workers {self.workers}: it must be from 1 to {_MOST_WORKERS}")
        if self.client is not None and self.scheduler:
            raise InputError("scheduler: a client is given too; pass one of the two")


def _needs_processes(scenarios: Sequence[Scenario], work_s: float, workers: int, searching: bool) -> bool:
    """Return True if a job is long enough to earn back the start of a local cluster."""
    suits_threads = searching or all(case_s(each) > _CASE_S_PER_THREAD * workers for each in scenarios)
    return workers > 1 and work_s > (_THREADED_JOB_S if suits_threads else _SMALL_JOB_S) * workers


@contextlib.contextmanager
def open_pool(
    where: Where, scenarios: Sequence[Scenario], work_s: float, searching: bool = False
) -> Iterator[Pool]:
    """Yield a pool for a job that takes roughly `work_s` on one core, and close it afterwards.

    The pool is of threads, unless a cluster is given, the job is long, or a law in C could crash the process.
    """
    workers = where.workers or usable_cores()
    laws = [law for scenario in scenarios for link in scenario.chain for law in link.law.parts]
    risky = [getattr(law, "file", "") for law in laws if law.can_crash]
    risky += [each.flight_code.folder for each in scenarios if each.flight_code]
    remote = where.client is not None or bool(where.scheduler)
    with contextlib.ExitStack() as stack:
        pool: Pool
        if remote or risky or _needs_processes(scenarios, work_s, workers, searching):
            from tuner.execution.dask_pool import DaskPool, connect
            from tuner.execution.local_cluster import local_client, quiet_dask

            if where.scheduler:
                stack.enter_context(quiet_dask())
                stack.callback((client := connect(where.scheduler)).close, timeout=5)
            elif remote:
                client = where.client
            else:
                warm_up(scenarios, searching)
                client = stack.enter_context(local_client(workers))
            pool = DaskPool(client, 1 if remote else workers)
            pool.flight_code = ", ".join(sorted(set(risky)))
        else:
            pool = ThreadPool(workers)
        stack.callback(pool.close)
        yield pool

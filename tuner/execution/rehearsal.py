"""Starts tasks early, on a guess. The pool hands one over only when that very call is made, so no result changes."""

import concurrent.futures as futures
import threading
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from tuner.execution.pool import Pool, Stopped, ThreadPool

_Result = TypeVar("_Result")


class Rehearsal(Pool):
    """Uses `workers` of a pool's threads, until `over` is done or the guess no longer `holds`."""

    def __init__(
        self, pool: ThreadPool, workers: int, over: "futures.Future[None]", holds: Callable[[], bool]
    ) -> None:
        super().__init__()
        self._pool, self._workers, self._over, self._holds = pool, workers, over, holds
        self._flying: set[futures.Future[Any]] = set()
        self._turn = threading.Lock()

    @property
    def size(self) -> int:
        """The pool's own, so that work is cut into the same tasks."""
        return self._pool.size

    def check(self) -> None:
        super().check()
        self._pool.check()
        if self._over.done() or not self._holds():
            raise Stopped("stopped")

    def wait(self, pending: Collection["futures.Future[Any]"]) -> set["futures.Future[Any]"]:
        return super().wait([*pending, self._over])

    def submit(self, function: Callable[..., _Result], *arguments: Any) -> "futures.Future[_Result]":
        with self._turn:
            while len(self._flying) >= self._workers:
                self._flying -= self.wait(self._flying)
            self.check()
            self._flying.add(future := self._pool.start_early(function, *arguments))
        return future

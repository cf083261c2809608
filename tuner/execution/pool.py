"""The interface that studies use to run tasks."""

import concurrent.futures as futures
import contextvars
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from tuner.errors import InputError, RunError

_Result = TypeVar("_Result")
_ATTEMPTS = 4  # of one task, since a worker may die through no fault of that task


class WorkerLost(Exception):
    """The process that ran a task died."""


class Stopped(RunError):
    """The pool was closed while something waited on it."""


def explain(fault: BaseException, flight_code: str = "") -> str:
    """Say in the user's terms why a task failed. `flight_code` names any library that could have crashed."""
    if not isinstance(fault, WorkerLost):
        return f"{type(fault).__name__}: {fault}"
    return (
        f"the flight code in {flight_code} crashed"
        if flight_code
        else "its worker died each time; it may be short of memory"
    )


class Pool(ABC):
    """Somewhere to run tasks. A task is a function of its arguments alone, so it can be tried again."""

    flight_code = ""  # the library to blame when workers keep dying
    is_remote = True  # Its tasks run in other processes.

    def __init__(self) -> None:
        self._closed = threading.Event()
        self._alone = threading.Lock()

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of tasks that can run at once."""

    @abstractmethod
    def submit(self, function: Callable[..., _Result], *arguments: Any) -> "futures.Future[_Result]":
        """Start one call, and return its future."""

    def check(self) -> None:
        """Raise if waiting any longer is pointless."""
        if self._closed.is_set():
            raise Stopped("stopped")

    def close(self) -> None:
        """Make everything that waits on this pool raise `Stopped`."""
        self._closed.set()

    def wait(self, pending: Collection["futures.Future[Any]"]) -> set["futures.Future[Any]"]:
        """Wait until at least one of the futures is done, and return those that are."""
        while True:
            done, _ = futures.wait(pending, timeout=0.2, return_when=futures.FIRST_COMPLETED)
            self.check()
            if done:
                return done

    def _outcome(
        self, future: "futures.Future[_Result]", function: Callable[..., _Result], arguments: Sequence[Any]
    ) -> _Result:
        for _ in range(_ATTEMPTS - 1):
            self.wait([future])
            if (fault := future.exception()) is None or isinstance(fault, InputError | RunError):
                return future.result()
            with self._alone:  # so that one task's crash does not use up another's attempts
                future = self.submit(function, *arguments)
                self.wait([future])
        if (fault := future.exception()) is not None:
            raise RunError(f"a task failed {_ATTEMPTS} times: {explain(fault, self.flight_code)}") from fault
        return future.result()

    def map(self, function: Callable[..., _Result], calls: Iterable[Sequence[Any]]) -> list[_Result]:
        """Return the results of a few calls that must all succeed. One that fails is tried again."""
        started = [(self.submit(function, *arguments), arguments) for arguments in calls]
        return [self._outcome(future, function, arguments) for future, arguments in started]

    def each(self, function: Callable[..., _Result], calls: Iterable[Sequence[Any]]) -> Iterator[_Result]:
        """Yield results in order, as `map` returns them, but hold only a few calls' arguments at a time."""
        started: deque[tuple[futures.Future[_Result], Sequence[Any]]] = deque()
        for arguments in calls:
            started.append((self.submit(function, *arguments), arguments))
            if len(started) > 2 * self.size:
                yield self._outcome(started[0][0], function, started.popleft()[1])
        for future, arguments in started:
            yield self._outcome(future, function, arguments)

    def run(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """Return the result of one call, which is tried again if it fails."""
        return self.map(function, [arguments])[0]

    def side_by_side(self, jobs: Sequence[Callable[[], _Result]]) -> list[_Result]:
        """Run jobs that mostly wait on this pool, on a thread each. The first fault stops them all."""
        if len(jobs) == 1:
            return [jobs[0]()]
        with futures.ThreadPoolExecutor(max(len(jobs), 1)) as threads:
            started = [threads.submit(contextvars.copy_context().run, job) for job in jobs]
            try:
                pending = set(started)
                while pending:
                    done, pending = futures.wait(pending, timeout=0.2, return_when=futures.FIRST_EXCEPTION)
                    if any(future.exception() for future in done):
                        self._closed.set()
            except BaseException:
                self._closed.set()
                raise
        faults = [fault for future in started if (fault := future.exception())]
        if faults:
            raise next((fault for fault in faults if not isinstance(fault, Stopped)), faults[0])
        return [future.result() for future in started]


class PoolShare(Pool):
    """One study's use of a pool that others use too. A fault in that study stops only its own jobs."""

    def __init__(self, whole: Pool) -> None:
        super().__init__()
        self._whole = whole
        self._alone = whole._alone
        self.flight_code = whole.flight_code
        self.is_remote = whole.is_remote

    @property
    def size(self) -> int:
        """The number of tasks that the whole pool can run at once."""
        return self._whole.size

    def submit(self, function: Callable[..., _Result], *arguments: Any) -> "futures.Future[_Result]":
        """Start one call on the whole pool, and return its future."""
        super().check()
        return self._whole.submit(function, *arguments)

    def check(self) -> None:
        """Raise if this share or the whole pool has stopped."""
        super().check()
        self._whole.check()


class ThreadPool(Pool):
    """A pool of threads. The kernel releases the GIL, so they use every core with nothing to start."""

    is_remote = False

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        self._threads = futures.ThreadPoolExecutor(size)

    @property
    def size(self) -> int:
        """The number of threads."""
        return self._size

    def submit(self, function: Callable[..., _Result], *arguments: Any) -> "futures.Future[_Result]":
        """Start one call on a thread, and return its future."""
        self.check()
        return self._threads.submit(function, *arguments)

    def close(self) -> None:
        """Stop all waiting, and cancel the tasks that have not begun."""
        super().close()
        self._threads.shutdown(wait=False, cancel_futures=True)

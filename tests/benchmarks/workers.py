"""Two workers against one: python -m tests.benchmarks.workers [search] [campaign]

A shared machine's speed changes within seconds, so the commands take turns: one runs while the others are
suspended. Two separate commands of one worker each, side by side, show the most that the two cores can give.
A virtual machine's host may take the cores away for moments, which costs threads more than processes. So the
turns pause while it does, and each row says how much it took all the same.
"""

import contextlib
import hashlib
import signal
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from tests.benchmarks.speed import GAINS, PICOSAT, command
from tests.support import TUNER, environment

TURN_S = 2.0  # for one worker, and half as long for two, so that all end together
PATIENCE_S = 120.0  # of a pause
JOBS = {  # and how many seeds each gets
    "search": (["tune", *PICOSAT], 6),
    "campaign": (["montecarlo", *PICOSAT, *GAINS, "--cases", 6000], 2),
}


def to_each(processes, action):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            action(process)


def stolen_s():
    return getattr(psutil.cpu_times(), "steal", 0.0)


def wait_for_quiet():
    """Only a busy core can be stolen from, and hashing keeps two busy."""
    until_s, data = time.monotonic() + PATIENCE_S, bytes(1 << 20)
    while time.monotonic() < until_s:
        before_s, began_s = stolen_s(), time.monotonic()
        with ThreadPoolExecutor(2) as threads:
            while time.monotonic() < began_s + 0.4:
                list(threads.map(hashlib.sha256, [data] * 16))
        if stolen_s() - before_s < 0.015:
            return


class Contender:
    """Copies of a command that run together, and the mean time that they have had."""

    def __init__(self, folder, words, workers, copies):
        self._folder, self._words = folder, [*TUNER, *map(str, words), "--workers", str(workers)]
        self._log = Path(folder, f"{copies}x{workers}.log")
        self._copies, self._turn_s = copies, TURN_S / workers
        self._running, self._family, self.taken_s, self.stolen_s = [], [], 0.0, 0.0

    def _start(self):
        with self._log.open("a") as log:
            own = tempfile.mkdtemp(dir=self._folder)
            return psutil.Popen(self._words, cwd=own, env=environment(), stdout=log, stderr=log)

    def take_turn(self):
        """Whether it needs another."""
        before_s = stolen_s()
        began_s = last_s = time.perf_counter()
        self._running = self._running or [self._start() for _ in range(self._copies)]
        to_each(self._family, psutil.Process.resume)
        while self._running and last_s < began_s + self._turn_s:
            time.sleep(0.05)
            statuses, now_s = [process.poll() for process in self._running], time.perf_counter()
            assert set(statuses) <= {None, 0, 1}, f"{statuses}: {self._log.read_text()}"
            self.taken_s += (now_s - last_s) * len(statuses) / self._copies
            self._running, last_s = [each for each in self._running if each.returncode is None], now_s
        to_each(self._running + self._family, psutil.Process.suspend)
        self.stolen_s += stolen_s() - before_s
        self._family = list(self._running)
        to_each(self._running, lambda process: self._family.extend(process.children(recursive=True)))
        to_each(self._family, psutil.Process.suspend)
        return bool(self._running)

    def stop(self):
        to_each(self._running + self._family, psutil.Process.kill)


def times_s(words):
    """On two workers, on one, on one beside a copy of itself, and what the host took from them."""
    with tempfile.TemporaryDirectory() as folder:
        waiting = contenders = [Contender(folder, words, *size) for size in ((2, 1), (1, 1), (1, 2))]
        try:
            while waiting:
                wait_for_quiet()
                waiting = [contender for contender in waiting if contender.take_turn()]
        finally:
            for contender in contenders:
                contender.stop()
    return [*(each.taken_s for each in contenders), sum(each.stolen_s for each in contenders)]


def show(name, two_s, one_s, beside_s, lost_s):
    print(
        f"| {name} | {two_s:.1f} | {one_s:.1f} | {one_s / two_s:.2f} | {2 * one_s / beside_s:.2f} |"
        f" {lost_s / (2 * two_s + one_s + 2 * beside_s):.1%} |",
        flush=True,
    )


if __name__ == "__main__":
    print("| job | s on two workers | s on one | ratio | the most that the cores give | stolen |")
    print("| --- " * 6 + "|")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no command stays suspended
    for name in sys.argv[1:] or JOBS:
        (words, seeds), rows = JOBS[name], []
        command(*words)  # so that none compiles
        for seed in range(seeds):
            rows.append(times_s([*words, "--seed", seed]))
            show(f"{name}, seed {seed}", *rows[-1])
        show(f"{name}, all seeds", *np.mean(rows, axis=0))

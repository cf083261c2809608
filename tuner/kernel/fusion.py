"""Fuses the stages of a configuration that is simulated for long, with its switches and counts as constants.

That saves up to a fifth of the time and changes no digit, but compiling it takes from one to six seconds.
"""

import functools
import logging
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from tuner.kernel.layout import Config, State
from tuner.kernel.simd import WIDTH
from tuner.kernel.simd.linking import POINTER, WHOLE, Joined, join

WORTH_COMPILING_S = 8.0  # After this long in the kernel, a job is likely to earn back the compiling.
_WORTH_LOADING_S = 0.02  # Code that is already stored pays much sooner.
_ENTRIES = ("_period", "_sample_environment", "_complete_environment")
_log = logging.getLogger("tuner")

Counts = tuple[tuple[int, int], ...]  # rows of the plant, and the whole numbers that stay in them


def _row(builder: Any, record: Any, row: int, single: bool) -> Any:
    return builder.gep(record, [WHOLE(row * WIDTH * (4 if single else 8))], inbounds=True)


def _whole(builder: Any, record: Any, row: int, single: bool) -> Any:
    return builder.bitcast(_row(builder, record, row, single), WHOLE.as_pointer())


def _apart(records: Sequence[Any]) -> None:
    for record in records:
        record.add_attribute("noalias")


class Fusion:
    """Holds the `config` to simulate: at first as it was given, and later with the fused code."""

    def __init__(self, config: np.ndarray, counts: Counts) -> None:
        self.config = config
        self._counts = counts
        self._spent_s = 0.0
        self._due_s = _WORTH_LOADING_S
        self._lock = threading.Lock()  # It stays held after a success or a failure, so neither is repeated.

    def _read(self, path: str) -> int:
        return int(Config.layout.read(self.config, path)[0])

    def _assume_counts(self, builder: Any, plant: Any, single: bool) -> None:
        for row, count in self._counts:
            builder.assume(
                builder.icmp_signed(
                    "==", builder.load(_whole(builder, plant, row, single), align=4), WHOLE(count)
                )
            )

    def _write_period(self, joined: Joined) -> None:
        """Write one stage that does what `loop.advance` does with them all."""
        builder, (*_, plant, environment, state) = joined.function(
            f"{joined.module.name}_period", [POINTER] * 6
        )
        single = bool(self._read("narrow_samples"))
        before = self._read("stage_count")
        _apart([plant, environment, state])
        self._assume_counts(builder, plant, single)
        for segment in range(self._read("segment_count")):
            builder.store(
                WHOLE(segment), _whole(builder, state, State.layout.offsets["segment"], single), align=4
            )
            for at in range(before if segment else 0, before + self._read("motion_count")):
                own = [
                    _row(builder, record, self._read(f"stages.{at}.{name}_row"), single)
                    for record, name in ((state, "memory"), (plant, "values"), (environment, "draws"))
                ]
                joined.enter(
                    builder,
                    self._read(f"stages.{at}.address"),
                    [joined.table, plant, environment, state, *own],
                )
        builder.ret_void()

    def _write_environment(self, joined: Joined, field: str, records: int, numbers: int) -> None:
        """Write the function that this field of `Config` names. After `config` it takes the plant, and then the rest."""
        kinds = [POINTER] * (3 + records) + [WHOLE] * numbers
        builder, (_, _, _, *given) = joined.function(f"{joined.module.name}_{field}", kinds)
        _apart(given[:records])
        self._assume_counts(builder, given[0], single=False)
        joined.enter(builder, self._read(field), [joined.table, *given])
        builder.ret_void()

    def _write(self, joined: Joined) -> None:
        self._write_period(joined)
        self._write_environment(joined, "sample_environment", records=3, numbers=2)
        self._write_environment(joined, "complete_environment", records=2, numbers=1)

    def simulated_for(self, time_s: float) -> None:
        """Count time spent in the kernel, and fuse once that is worth it. Other threads go on meanwhile."""
        self._spent_s += time_s
        if self._spent_s < self._due_s or not self._lock.acquire(blocking=False):
            return
        may_compile = self._spent_s >= WORTH_COMPILING_S
        self._due_s = WORTH_COMPILING_S
        try:
            found = join(self.config, self._write, self._counts, _ENTRIES, may_compile)
        except Exception as fault:  # Fusion only saves time, so the user needs no warning.
            _log.debug("fusion gave up, and the stages stay apart: %r", fault, exc_info=True)
            return
        if not found:
            _log.debug("fusion waits: no code is stored, and it compiles after %g s", WORTH_COMPILING_S)
            self._lock.release()
            return
        fields = {"stage_count": 1, "motion_count": 0, "segment_count": 1, "stages.0.address": found[0]}
        fields |= {"sample_environment": found[1], "complete_environment": found[2]}
        self.config = Config.layout.fill(self.config.copy(), fields)


@functools.lru_cache(maxsize=256)
def _shared(config: bytes, counts: Counts) -> Fusion:
    return Fusion(np.frombuffer(config).reshape(-1, 1).repeat(WIDTH, axis=1), counts)


def fusion_for(config: np.ndarray, counts: Counts) -> Fusion:
    """Return the `Fusion` that all simulations with this configuration and these counts share."""
    return _shared(config[:, 0].tobytes(), counts)

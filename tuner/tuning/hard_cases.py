"""The few validation cases that stand for all of them during a run."""

import itertools
from dataclasses import dataclass

import numpy as np

from tuner.tuning.room import GUARD, LEVELS, SAFE, WEIGHTS, Standard, excess

_TOLERANCE = 0.02  # of a limit. A run aims this far inside it, so that a stand-in may be off by as much.
_NEAR = 0.15
_ADDED, _KEPT = (1, 1, 2), (2, 2, 4)  # for each limit, by level


@dataclass(frozen=True)
class HardCases:
    """`numbers[level][limit]` are cases that sat at the edge of the allowed share, under the best gains so far."""

    numbers: tuple[tuple[tuple[int, ...], ...], ...] = ()
    binding: tuple[int, ...] = ()  # one case for each limit that the best gains press against

    def __bool__(self) -> bool:
        return bool(self.numbers)

    def at(self, level: int) -> tuple[int, ...]:
        return tuple(sorted({number for own in self.numbers[level] for number in own}))

    def _worst(self, level: int, cases: tuple[int, ...], found: np.ndarray) -> np.ndarray:
        """`found` is (..., cases, limits). A case counts only for the limits that chose it."""
        counts = np.transpose([np.isin(cases, own) for own in self.numbers[level]])
        return np.where(counts, found, -np.inf).max(axis=-2)

    def shortfall(self, level: int, cases: tuple[int, ...], found: np.ndarray) -> np.ndarray:
        """One level's part, from the excess of some or all of its cases."""
        lacking = np.maximum(self._worst(level, cases, found) + GUARD[level] + _TOLERANCE, 0)
        return WEIGHTS[level] * np.linalg.norm(lacking, axis=-1)

    def mislead(self, standard: Standard, badness: np.ndarray) -> bool:
        """Whether all the validation cases tell another story than these, near or beyond a limit."""
        if not self:
            return standard.shortfall(badness) > 0
        true = excess(standard.levels(badness), standard.limits)
        each = excess(badness, standard.limits)
        seen = [self._worst(level, self.at(level), each[list(self.at(level))]) for level in LEVELS]
        true, believed = (np.maximum(found + GUARD, -3 * _TOLERANCE) for found in (true, np.array(seen)))
        if (true[SAFE] <= 0).all() and (believed[SAFE] <= 0).all():  # then the other levels play no part
            true, believed = true[SAFE], believed[SAFE]
        return bool(((np.abs(true - believed) > _TOLERANCE) | ((true > 0) & (believed <= 0))).any())

    def revised(self, standard: Standard, badness: np.ndarray) -> "HardCases":
        """Exact for these gains. Earlier cases stay, so that the run does not go back, unless they may now fail."""

        def chosen(level: int, at: int) -> tuple[int, ...]:
            ranked = standard.ranked_cases(badness, level, at).tolist()
            earlier = [number for number in (self.numbers[level][at] if self else ()) if number in ranked]
            return tuple(dict.fromkeys([*ranked[: _ADDED[level]], *earlier]))[: _KEPT[level]]

        numbers = tuple(tuple(chosen(level, at) for at in range(len(standard.limits))) for level in LEVELS)
        near = excess(standard.levels(badness), standard.limits)[SAFE] > -_NEAR
        return HardCases(numbers, tuple(sorted({own[0] for own in itertools.compress(numbers[SAFE], near)})))

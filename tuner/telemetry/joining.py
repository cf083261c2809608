"""Puts the rows of one channel in order of time, within a file and across files."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tuner.errors import InputError
from tuner.inputs.chunks import marked, selected, spans, spread, spread_steps

_MOST_LATE_ROWS = 10  # Plain seconds that go back by more rows than this have restarted.
_YEAR_S = 3.156e7
_SPLIT_ADVICE = (
    "split the file there and give one part, or name a clock that runs on, like --columns time=UTC"
)


@dataclass(frozen=True)
class Piece:
    """One file's part of a channel, in the file's order."""

    file: str
    columns: str
    unit: str
    time_s: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    scope: str = ""  # what picks it in --columns


def _fresh(time_s: np.ndarray, values: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """Return a mask of the rows that do not repeat an earlier one. `order` sorts the times, if they need it."""
    fresh = np.ones(len(time_s), bool)
    for span in spans(len(time_s)):
        # A time that many rows share is thinned out later in any case, so a short look back is enough.
        rows = np.arange(max(span.start - _MOST_LATE_ROWS, 0), span.stop)
        rows = rows if order is None else order[rows]
        sorted_s = time_s[rows]
        for back in range(1, _MOST_LATE_ROWS + 1):
            if not len(pairs := np.flatnonzero(sorted_s[back:] == sorted_s[:-back])):
                break
            later = rows[pairs + back]
            fresh[later[(values[later] == values[rows[pairs]]).all(axis=1)]] = False
    return fresh


def _refuse_restart(piece: Piece, forward: slice, order: np.ndarray, fresh: np.ndarray, dated: bool) -> None:
    """Raise InputError if the rows are out of order because the clock restarts. `order` sorts the fresh rows."""
    time_s = piece.time_s[forward]
    run = np.zeros(len(time_s), np.int32)  # how often the clock has gone back before each row
    back_s = 0.0
    line = 0
    last = np.zeros(1, int)
    for span in spans(len(time_s)):
        rows = np.r_[last, span.start + np.flatnonzero(fresh[span])]
        steps_s = np.diff(time_s[rows], prepend=time_s[last])
        run[rows] = run[last] + np.cumsum(steps_s < 0)
        if -steps_s.min() > back_s:
            back_s = -steps_s.min()
            line = piece.lines[forward][rows[steps_s.argmin()]]
        last = rows[-1:]
    clashes = marked(
        lambda rows: np.r_[False, (np.diff(time_s[order[rows]]) == 0) & (np.diff(run[order[rows]]) != 0)],
        len(order),
        1,
    )
    steps_s = time_s[spread(order[1:])] - time_s[spread(order[:-1])]
    # Dated packets may come down in any order. Plain seconds that go far back have restarted.
    most_back_s = _YEAR_S if dated or not steps_s.any() else _MOST_LATE_ROWS * np.median(steps_s[steps_s > 0])
    if back_s > most_back_s or clashes.sum() > max(3, 0.02 * len(order)):
        raise InputError(
            f"{piece.file}, line {line}: the clock restarts, going back {back_s:g} s; {_SPLIT_ADVICE}"
        )


def _in_order(piece: Piece, dated: bool, dropped: Counter[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return a piece's times and values in order of time, or raise InputError if its clock restarts."""
    is_newest_first = np.sign(spread_steps(piece.time_s)).sum() < 0
    forward = slice(None, None, -1 if is_newest_first else 1)
    time_s = piece.time_s[forward]
    values = piece.values[forward]
    if (time_s[1:] > time_s[:-1]).all():
        return time_s, values
    order = np.argsort(time_s, kind="stable").astype(np.int32) if (time_s[1:] < time_s[:-1]).any() else None
    fresh = _fresh(time_s, values, order)
    dropped["repeated rows"] += len(fresh) - int(np.count_nonzero(fresh))
    if order is None:
        return selected(time_s, fresh), selected(values, fresh, in_place=True)
    order = selected(order, fresh[order])
    _refuse_restart(piece, forward, order, fresh, dated)
    return time_s[order], values[order]


def _pairs_to_compare(ordered: Sequence[tuple[np.ndarray, ...]]) -> Iterator[list[int]]:
    """Yield the pieces that overlap in time, and each with the next, so that many files are not all compared."""
    by_start = sorted(range(len(ordered)), key=lambda at: ordered[at][0][0])
    for rank, earlier in enumerate(by_start):
        for later in by_start[rank + 1 :]:
            yield sorted([earlier, later])
            if ordered[later][0][0] >= ordered[earlier][0][-1]:
                break


def _check_continues(
    channel: str, pieces: Sequence[Piece], ordered: Sequence[tuple[np.ndarray, ...]]
) -> None:
    """Raise InputError if two files hold different data for the same times."""
    for pair in _pairs_to_compare(ordered):
        a, b = (pieces[at] for at in pair)
        (a_s, a_values), (b_s, b_values) = (ordered[at] for at in pair)
        advice = f'give one of them, or choose, like --columns "{channel}={a.scope}:{a.columns}"'
        if a_values.shape[1] != b_values.shape[1]:
            raise InputError(
                f"{a.file} and {b.file} hold {channel} in different numbers of columns; {advice}"
            )
        start_s = max(a_s[0], b_s[0])
        end_s = min(a_s[-1], b_s[-1])
        if start_s >= end_s:
            continue
        shared = min(np.searchsorted(s, end_s, "right") - np.searchsorted(s, start_s) for s in (a_s, b_s))
        _, in_a, in_b = np.intersect1d(a_s, b_s, return_indices=True)
        alike = np.isclose(a_values[in_a], b_values[in_b], rtol=1e-3, atol=0).all(axis=1).sum()
        if shared > 1 and alike < shared / 2:
            raise InputError(
                f"{a.file} and {b.file} hold different {channel} for the same times, so they are of two"
                f" sensors, or the clock restarts; {advice}"
            )


def _concatenated(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Put times and values end to end. The list is emptied on the way, so that the rows are not held twice."""
    if len(parts) == 1:
        return parts.pop()
    stop = sum(len(time_s) for time_s, _ in parts)
    time_s = np.empty(stop)
    values = np.empty((stop, parts[0][1].shape[1]))
    while parts:
        rows = slice(stop - len(parts[-1][0]), stop)
        time_s[rows], values[rows] = parts.pop()
        stop = rows.start
    return time_s, values


def join(
    channel: str, pieces: list[Piece], dated: bool, dropped: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Merge a channel's pieces into strictly increasing times and their values. Dropped rows are counted in `dropped`.

    This empties `pieces` and overwrites their values, to save memory.
    """
    ordered = [_in_order(piece, dated, dropped) for piece in pieces]
    _check_continues(channel, pieces, ordered)
    pieces.clear()
    ordered.sort(key=lambda part: part[0][0])
    time_s, values = _concatenated(ordered)
    if (time_s[1:] > time_s[:-1]).all():
        return time_s, values
    # Of rows with one time the first is kept, unless it is all zeros.
    order = np.lexsort((~values.any(axis=1), time_s))
    again = marked(lambda rows: np.r_[False, np.diff(time_s[order[rows]]) == 0], len(order), 1)
    alike = marked(
        lambda rows: np.r_[False, ~np.diff(values[order[rows]], axis=0).any(axis=1)], len(order), 1
    )
    dropped["repeated rows"] += int((again & alike).sum())
    dropped["rows with a repeated time and other values"] += int((again & ~alike).sum())
    order = selected(order, ~again)
    time_s = time_s[order]
    return time_s, values[order]

"""Works through long arrays a chunk at a time, so that temporary arrays stay small however long a log is."""

from collections.abc import Callable, Iterator

import numpy as np

CHUNK_ROWS = 2**15
_SPREAD_ROWS = 100_000


def spans(count: int) -> Iterator[slice]:
    """Yield the slices that cut `count` rows into chunks."""
    for start in range(0, count, CHUNK_ROWS):
        yield slice(start, min(start + CHUNK_ROWS, count))


def marked(mark: Callable[[slice], np.ndarray], count: int, margin: int = 0) -> np.ndarray:
    """Return the mask of `count` rows that `mark` gives for each slice of them.

    The slices overlap by `margin` rows, which must cover all the neighbours that `mark` looks at.
    """
    rows = np.empty(count, bool)
    for span in spans(count):
        start = max(span.start - margin, 0)
        found = mark(slice(start, min(span.stop + margin, count)))
        rows[span] = found[span.start - start : span.stop - start]
    return rows


def selected(values: np.ndarray, rows: np.ndarray, in_place: bool = False) -> np.ndarray:
    """Return the rows of a mask, or the array itself if that is all of them. `in_place` moves them to its start."""
    if rows.all():
        return values
    count = np.count_nonzero(rows)
    kept = values[:count] if in_place else np.empty((count, *values.shape[1:]), values.dtype)
    start = 0
    for span in spans(len(rows)):
        part = values[span][rows[span]]
        kept[start : start + len(part)] = part
        start += len(part)
    return kept


def counts_of(codes: np.ndarray, least: int = 0) -> np.ndarray:
    """Return how often each code from 0 on occurs, for at least `least` codes."""
    counts = np.zeros(max(int(codes.max(initial=-1)) + 1, least), int)
    for span in spans(len(codes)):
        counts += np.bincount(codes[span], minlength=len(counts))
    return counts


def spread(values: np.ndarray) -> np.ndarray:
    """Return enough rows from all over an array for its percentiles, or all rows of a short one."""
    if len(values) <= _SPREAD_ROWS:
        return values
    # Even steps could fall in with a period of the data.
    return values[np.sort(np.random.default_rng(0).integers(len(values), size=_SPREAD_ROWS))]


def spread_steps(values: np.ndarray) -> np.ndarray:
    """Return the differences between neighbouring rows, from all over an array."""
    return spread(values[1:]) - spread(values[:-1])

"""Works on a column of cells in Arrow, a chunk at a time."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.inputs.chunks import spans


def mask(truths: pa.Array) -> np.ndarray:
    """Convert Arrow booleans to a NumPy mask, with False for nulls."""
    return truths.fill_null(False).to_numpy(zero_copy_only=False)


def chunks_of(cells: pa.Array | pa.ChunkedArray) -> Iterator[tuple[slice, pa.Array]]:
    """Yield the rows and the cells of each chunk of a column. Cells that are stored as codes are decoded."""
    start = 0
    for stored in cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]:
        for span in spans(len(stored)):
            chunk = stored[span]
            if pa.types.is_dictionary(chunk.type):
                chunk = chunk.dictionary_decode()
            yield slice(start + span.start, start + span.stop), chunk
        start += len(stored)


def matches(cells: pa.Array | pa.ChunkedArray, pattern: str) -> np.ndarray:
    """Return a mask of the cells in whose text the regular expression is found."""
    found = np.empty(len(cells), bool)
    for rows, chunk in chunks_of(cells):
        found[rows] = mask(pc.match_substring_regex(chunk.cast(pa.string()), pattern))
    return found


def taken(cells: pa.Array | pa.ChunkedArray, rows: np.ndarray) -> pa.ChunkedArray:
    """Return the cells in these rows, which must ascend. Arrow's own `take` would first copy the whole column."""
    parts = []
    start = 0
    for stored in cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]:
        first, stop = np.searchsorted(rows, np.array([start, start + len(stored)], rows.dtype))
        if first < stop:
            parts.append(stored.take(rows[first:stop] - start))
        start += len(stored)
    return pa.chunked_array(parts, cells.type)

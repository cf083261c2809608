"""Works on a column of cells in Arrow, a chunk at a time."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.inputs.chunks import spans


@contextmanager
def system_allocator() -> Iterator[None]:
    """Let Arrow use the system's allocator. Its own keeps up to as much again as a table's cells take."""
    before = pa.default_memory_pool()
    pa.set_memory_pool(pa.system_memory_pool())
    try:
        yield
    finally:
        pa.set_memory_pool(before)


def mask(truths: pa.Array) -> np.ndarray:
    """Convert Arrow booleans to a NumPy mask, with False for nulls."""
    return truths.fill_null(False).to_numpy(zero_copy_only=False)


def is_text(cells: pa.Array | pa.ChunkedArray) -> bool:
    """Return True if a column holds text, as it is or as codes."""
    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    return kind in (pa.string(), pa.large_string())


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


def coded(cells: pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    """Return a code for each cell, and the text of each code, in the order of their first cells. A null is ""."""
    code_of: dict[str, int] = {}
    codes = np.empty(len(cells), np.int32)
    for rows, chunk in chunks_of(cells):
        own = chunk.cast(pa.string()).fill_null("").dictionary_encode()
        known = [code_of.setdefault(text, len(code_of)) for text in own.dictionary.to_pylist()]
        codes[rows] = np.array(known)[own.indices.to_numpy()]
    return codes, list(code_of)


def filtered(cells: pa.ChunkedArray, rows: np.ndarray) -> pa.ChunkedArray:
    """Return the cells of a mask. Chunks that lose no cell are shared, not copied."""
    parts = []
    start = 0
    for stored in cells.chunks:
        kept = rows[start : start + len(stored)]
        parts.append(stored if kept.all() else stored.filter(kept))
        start += len(stored)
    return pa.chunked_array(parts, cells.type)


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

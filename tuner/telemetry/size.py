"""Holds a log against the limits on its size before it is read, so that a refusal takes seconds."""

import gzip
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa

from tuner.errors import InputError
from tuner.inputs.limits import MAX_LOG_BYTES, MAX_LOG_FILES, MAX_LOG_ROWS
from tuner.inputs.tables import refuse_width
from tuner.telemetry.names import short_list

GZIP_MARK = b"\x1f\x8b"
PARQUET_MARK = b"PAR1"
_CURE = "export a shorter span, a slower rate or fewer parameters"


def _parquet_size(path: Path) -> tuple[int, int]:
    import pyarrow.parquet

    about = pyarrow.parquet.read_metadata(path)
    refuse_width(path, about.num_columns)
    groups = map(about.row_group, range(about.num_row_groups))
    columns = [group.column(at) for group in groups for at in range(group.num_columns)]
    # The size that Parquet calls uncompressed is still encoded, and a number takes 8 bytes once it is read.
    return sum(
        max(column.total_uncompressed_size, 8 * column.num_values) for column in columns
    ), about.num_rows


def _sizes(path: Path) -> Iterator[tuple[int, int]]:
    """Yield the unpacked bytes and the rows of each part of a file. A fault in it is left to its reader."""
    with suppress(OSError, EOFError, zlib.error, pa.ArrowException), path.open("rb") as file:
        start = file.peek(4)[:4]
        if start == PARQUET_MARK:
            yield _parquet_size(path)
            return
        stream = gzip.GzipFile(fileobj=file) if start.startswith(GZIP_MARK) else file
        while data := stream.read(1 << 20):
            yield len(data), data.count(b"\n") or data.count(b"\r")


def _refuse_size(files: Sequence[Path], named: str) -> None:
    if len(files) > MAX_LOG_FILES:
        raise InputError(
            f"{named}: it has {len(files):,} files, over the limit of {MAX_LOG_FILES:,}; name fewer"
        )
    files = [file for file in files if file.is_file()]  # A pipe can be read only once.
    limit = f"the limit of {MAX_LOG_BYTES / 1e6:,g} MB"
    if (stored := sum(file.stat().st_size for file in files)) > MAX_LOG_BYTES:
        raise InputError(f"{named}: it has {stored / 1e6:,.0f} MB, over {limit}; {_CURE}")
    unpacked = 0
    rows = 0
    for file in files:
        for more_bytes, more_rows in _sizes(file):
            if (rows := rows + more_rows) > MAX_LOG_ROWS:
                raise InputError(f"{named}: it is over the limit of {MAX_LOG_ROWS:,} rows; {_CURE}")
            if (unpacked := unpacked + more_bytes) > MAX_LOG_BYTES:
                raise InputError(f"{named}: unpacked, it is over {limit}; {_CURE}")


@contextmanager
def within_limits(files: Sequence[Path]) -> Iterator[None]:
    """Raise InputError if a log's files are over a limit, or if memory runs out while they are read."""
    named = short_list([str(file) for file in files], 3)
    _refuse_size(files, named)
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{named}: there is not enough memory to read it, which takes up to about three times its unpacked size;"
            f" free some, or {_CURE}"
        ) from None

"""Flattens nested values to plain columns: an object's members to `name.x`, and an array's items to `name[0]`."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_MOST_ITEMS = 64  # A longer array is a spectrum or an image, and is left out.


def flat_columns(name: str, column: pa.ChunkedArray) -> Iterator[tuple[str, pa.ChunkedArray]]:
    """Yield the name and the cells of each plain column within a column. Maps and unions are left out."""
    if pa.types.is_struct(column.type):
        for member, cells in zip(column.type, column.flatten(), strict=True):
            yield from flat_columns(f"{name}.{member.name}", cells)
    elif isinstance(column.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        lengths = pc.list_value_length(column)
        if (longest := pc.max(lengths).as_py() or 0) > _MOST_ITEMS:
            return
        for at in range(longest):
            long_enough = pc.if_else(pc.greater(lengths, at), column, pa.scalar(None, column.type))
            yield from flat_columns(f"{name}[{at}]", pc.list_element(long_enough, at))
    elif not pa.types.is_nested(column.type):
        yield name, column


def flat_values(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of each plain value within one that was read from JSON."""
    if isinstance(value, dict):
        for member, inner in value.items():
            yield from flat_values(f"{name}.{member}" if name else member, inner)
    elif isinstance(value, list):
        for at, inner in enumerate(value if len(value) <= _MOST_ITEMS else []):
            yield from flat_values(f"{name}[{at}]", inner)
    elif value is not None:
        yield name, value

"""Flattens nested values to plain columns: an object's members to `name.x`, and an array's items to `name[0]`."""

import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from tuner.telemetry.names import parse_name

_MOST_ITEMS = 64  # A longer array is a spectrum or an image, and is left out.


def with_unit_last(name: str) -> str:
    """Repeat a unit that flattening has left within a name, as in `rate_deg_s[0]`, at its end, where units are read."""
    found = re.fullmatch(r"(.+)(\[\d\]|\.[xyzXYZ])", name)
    unit = parse_name(found[1]).unit if found else None
    # One letter after a dot is the name of a member.
    return f"{name} [{unit}]" if found and unit and not re.search(r"\.\w$", found[1]) else name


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

"""Reads cells that hold arrays or structures, like [1, 2, 3] or {x: 1, y: 2, z: 3}, as a column for each element."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.inputs.tables import Lines, Table, mask, matches

_NUMBER = r"(?:[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|null|none|-?inf))"
_ELEMENT = rf"""(?:["']*[a-zA-Z]\w*["']* *[:=] *)?["']*{_NUMBER}["']*"""
_ARRAY = rf'"?[\[({{] *({_ELEMENT}(?:(?: *[,;] *| +){_ELEMENT})+) *[\])}}]"?'
_DELIMITER = r"[,;\t|] *"
# A packed array holds no delimiter, and passes for a number with a unit while the lines are split into cells.
PACKED = "0[¦"
_BETWEEN = "¦"
_AFTER_KEY = "»"
_EDGE = "\x02"
_MOST_ELEMENTS = 16  # A longer array is a spectrum or a buffer, and no channel.


def _packed(texts: pa.Array, before: str) -> pa.Array:
    """Return the texts with each array that follows the pattern `before` packed."""
    marked = pc.replace_substring_regex(texts, f"({before}){_ARRAY}", rf"\1{_EDGE}{PACKED}\2{_EDGE}")
    parts = pc.split_pattern(marked, _EDGE)
    flat = parts.flatten()
    is_array = pc.starts_with(flat, PACKED)
    arrays = flat.filter(is_array)
    arrays = pc.if_else(pc.match_substring(arrays, ";"), pc.replace_substring(arrays, ",", "."), arrays)
    for pattern, mark in (("[\"']", ""), (" *[:=] *", _AFTER_KEY), ("[ ,;]+", _BETWEEN)):
        arrays = pc.replace_substring_regex(arrays, pattern, mark)
    flat = pc.replace_with_mask(flat, is_array, arrays)
    return pc.binary_join(pa.ListArray.from_arrays(parts.offsets, flat), "")


def pack_arrays(lines: Lines) -> None:
    """Make one cell of each array in a table's lines, whether it is quoted or not."""
    sample = lines.sample()
    labelled = sum(bool(re.match(r"\s*[\[({]|[^,;\t|\[({]*[a-zA-Z\"']\s*[:=]", line)) for line in sample)
    if labelled > 0.3 * len(sample):  # a terminal's capture, whose brackets are read with its labels
        return
    for at, block in enumerate(lines.blocks):
        if matches(block, rf'{_DELIMITER}"?[\[({{]').any():
            lines.blocks[at] = _packed(block, _DELIMITER)


def is_array(cell: str) -> bool:
    """Return True if a cell holds an array, packed or as it was written."""
    return cell.startswith(PACKED) or bool(re.fullmatch(_ARRAY, cell))


def _elements(cells: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
    """Return a column of arrays by the ending of each element's name, such as "[0]" or ".x"."""
    texts = _packed(cells.cast(pa.string()).combine_chunks().fill_null(""), "^")
    rows = mask(pc.starts_with(texts, PACKED))
    texts = pc.utf8_slice_codeunits(texts, len(PACKED))
    shapes = pc.replace_substring_regex(texts, f"[^{_BETWEEN}{_AFTER_KEY}]+({_BETWEEN}|$)", r"\1")
    counts = Counter(
        {each["values"]: each["counts"] for each in shapes.filter(rows).value_counts().to_pylist()}
    )
    shape = counts.most_common(1)[0][0]
    if len(keys := shape.split(_BETWEEN)) > _MOST_ELEMENTS:
        return {}
    # In a row of another length, or with other members, nothing shows which element is which.
    rows = rows & mask(pc.equal(shapes, shape))
    parts = pc.split_pattern(pc.replace_substring_regex(texts, rf"\w+{_AFTER_KEY}", ""), _BETWEEN)
    starts = parts.offsets.to_numpy()[:-1]
    flat = parts.flatten()
    return {
        f".{key.rstrip(_AFTER_KEY)}" if key else f"[{at}]": pa.chunked_array(
            [flat.take(pa.array(starts + at, mask=~rows))]
        )
        for at, key in enumerate(keys)
    }


def _holds_arrays(cells: pa.ChunkedArray) -> bool:
    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    if kind not in (pa.string(), pa.large_string()):
        return False
    for stored in cells.chunks:
        chunk = stored.cast(pa.string())
        if len(filled := np.flatnonzero(matches(chunk, r"\d"))[:20]):
            return 2 * sum(map(is_array, chunk.take(filled).to_pylist())) > len(filled)
    return False


def _element_name(name: str, ending: str) -> str:
    """Return an element's name, with any bracketed unit still at its end."""
    stem, unit = re.findall(r"(?s)^(.*?)(\s*[\[(][^\[\]]*[a-zA-Z][^\[\]]*[\])])?$", name)[0]
    return f"{stem}{ending}{unit}" if name else ""


def with_elements(table: Table, among: range | None = None) -> Table:
    """Return the table with a column for each element of its arrays. Only the columns `among` are looked at."""
    header = list[str]()
    columns = list[pa.ChunkedArray]()
    for at, cells in enumerate(table.columns):
        name = table.header[at] if table.header else ""
        if (among is None or at in among) and _holds_arrays(cells):
            elements = _elements(cells) or {"": pa.chunked_array([pa.nulls(len(cells), pa.string())])}
            header += [_element_name(name, ending) for ending in elements]
            columns += elements.values()
        else:
            header.append(name)
            columns.append(cells)
    return replace(table, header=header if table.header else [], columns=columns)

"""Reads cells that hold arrays or structures, like [1, 2, 3] or {x: 1, y: 2, z: 3}, as a column for each element."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.inputs.cells import chunks_of, is_text, mask, matches, taken
from tuner.inputs.chunks import spread
from tuner.inputs.tables import Lines, Table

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


def _shapes(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Return what each cell's array holds, and its shape, which is that without the numbers. Both are null for others."""
    texts = cells.cast(pa.string()).fill_null("")
    if not pc.all(pc.starts_with(texts, PACKED)).as_py():
        texts = _packed(texts, "^")
    texts = pc.if_else(pc.starts_with(texts, PACKED), pc.utf8_slice_codeunits(texts, len(PACKED)), None)
    return texts, pc.replace_substring_regex(texts, f"[^{_BETWEEN}{_AFTER_KEY}]+({_BETWEEN}|$)", r"\1")


def _elements(cells: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
    """Return a column of arrays by the ending of each element's name, such as "[0]" or ".x"."""
    filled = spread(np.flatnonzero(matches(cells, r"\d")))
    counts = Counter(
        shape
        for _, chunk in chunks_of(taken(cells, filled))
        for shape in _shapes(chunk)[1].drop_null().to_pylist()
    )
    shape = counts.most_common(1)[0][0] if counts else ""
    if not counts or len(keys := shape.split(_BETWEEN)) > _MOST_ELEMENTS:
        return {}
    elements: list[list[pa.Array]] = [[] for _ in keys]
    for _, chunk in chunks_of(cells):
        texts, shapes = _shapes(chunk)
        # In a row of another length, or with other members, nothing shows which element is which.
        rows = mask(pc.equal(shapes, shape))
        parts = pc.split_pattern(pc.replace_substring_regex(texts, rf"\w+{_AFTER_KEY}", ""), _BETWEEN)
        starts = parts.offsets.to_numpy()[:-1]
        for at, element in enumerate(elements):
            element.append(parts.values.take(pa.array(starts + at, mask=~rows)))
    return {
        f".{key.rstrip(_AFTER_KEY)}" if key else f"[{at}]": pa.chunked_array(elements[at])
        for at, key in enumerate(keys)
    }


def _holds_arrays(cells: pa.ChunkedArray) -> bool:
    if not is_text(cells):
        return False
    for _, chunk in chunks_of(cells):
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

"""Sorts a table's lines into their kinds, and leaves out those that were cut."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from tuner.inputs.cells import coded, mask, matches
from tuner.inputs.chunks import counts_of, selected
from tuner.inputs.limits import MAX_LOG_BYTES
from tuner.inputs.tables import Table, named_width, read_lines
from tuner.telemetry.arrays import with_elements
from tuner.telemetry.names import parse_name, words_in
from tuner.telemetry.parameters import row_layout
from tuner.telemetry.terminal import LEAST_LINE_FRACTION

_TAGS = {"sensor", "type", "kind", "tag", "id", "source", "packet", "device"}
_COMMON_WIDTH_FRACTION = 0.2  # of the lines; cuts fall anywhere, so they share no width so often


def _titled(table: Table, words: set[str]) -> list[int]:
    return [at for at, name in enumerate(table.header) if words & set(words_in(name))]


def widened(table: Table) -> Table:
    """Return the table with a column for each element of its arrays.

    A table with a row for each value is returned as it is, since each of its parameters has a length of its own.
    """
    return table if row_layout(table) else with_elements(table)


def _time_title(title: str) -> str:
    """Return the name of a parameter's own times without the parameter, which would make it look like a channel."""
    unit = parse_name(title).unit
    return "time" + (" gps" if "gps" in words_in(title) else "") + (f" ({unit})" if unit else "")


def by_own_times(table: Table) -> list[Table]:
    """Split a table in which each parameter has a column of times before it. Any other is returned whole."""
    times = _titled(table, {"time", "timestamp", "t", "utc"})
    if len(times) < 3 or times != list(range(0, len(table.columns), 2)) or len(table.columns) % 2:
        return [table]
    pairs = [
        table.part([_time_title(table.header[at]), table.header[at + 1]], table.columns[at : at + 2])
        for at in times
    ]
    return [pair.only(matches(pair.columns[0], ".")) for pair in pairs]


def table_of_words(path: Path) -> list[Table]:
    """Return the table in a text file that has a header and times, but no numbers. The list is empty if it has none."""
    lines = read_lines(path, MAX_LOG_BYTES)
    texts = pa.chunked_array(lines.blocks, pa.string()).to_pylist()
    if len(texts) < 2 or not re.search(r"\d:\d\d", texts[-1]):
        return []
    try:
        reader = csv.reader(texts, delimiter=max(",;\t|", key=texts[0].count), skipinitialspace=True)
        header, *rows = ([cell.strip() for cell in row] for row in reader)
    except csv.Error:
        return []
    if len(header) < 2 or len(rows) != len(texts) - 1:
        return []
    columns = [
        pa.chunked_array([[row[at] if at < len(row) else None for row in rows]], pa.string())
        for at in range(len(header))
    ]
    return [Table(path, header, columns, lines.numbers[1:], np.array(list(map(len, rows))))]


def _by_tag(table: Table) -> list[Table]:
    """Split a table whose lines alternate between tags, like MAG,1,2,3 and ACC,4,5,6."""
    for at in _titled(table, _TAGS) if table.header else range(min(3, len(table.columns))):
        sample = table.sample(at)
        if 2 * sum(bool(re.fullmatch(r"[$@]?[a-zA-Z][\w ]*:?", cell)) for cell in sample) <= len(sample):
            continue
        codes, tags = coded(table.columns[at])
        counts = counts_of(codes)
        common = np.flatnonzero(counts >= max(LEAST_LINE_FRACTION * counts.max(), 3))
        alternations = np.count_nonzero(np.diff(selected(codes, np.isin(codes, common))))
        if 1 < len(common) <= 20 and alternations > max(len(codes) / 50, 2 * len(common)):
            kinds = [
                replace(table.only(codes == code), label=tags[code].strip("$@:"), skipped={})
                for code in common
            ]
            kinds[0].skipped["cut lines"] = (
                table.skipped.get("cut lines", 0) + len(codes) - int(counts[common].sum())
            )
            return kinds
    return [table]


def _whole(table: Table, cut: int, width: int, label: str) -> Table:
    skipped = table.skipped | {"cut lines": table.skipped.get("cut lines", 0) + cut}
    return replace(
        table, header=table.header[:width], columns=table.columns[:width], label=label, skipped=skipped
    )


def _ends_early(table: Table, width: int) -> bool:
    """Return True if the very last cell lacks the decimals that each one before it has."""
    *before, last = table.columns[min(width, len(table.columns)) - 1][-30:].to_pylist()
    decimals = {
        len(found[1]) if (found := re.fullmatch(r"[+-]?\d+\.(\d+)", cell or "")) else 0 for cell in before
    }
    return (
        len(before) == 29
        and len(decimals) == 1
        and len(set(before)) > 20
        and min(decimals) > 1
        and bool(last)
        and len(last.partition(".")[2]) < min(decimals) - 1
    )


def _by_width(table: Table) -> list[Table]:
    """Split a table by its lines' numbers of cells. Lines of a rare width are counted as cut."""
    counts = counts_of(table.widths)
    usual = int(counts.argmax())
    named = named_width(table)
    common = counts >= _COMMON_WIDTH_FRACTION * len(table.lines)
    common[usual] = True
    if named:
        if usual > named:
            table.refuse_wide_lines(table.widths > named, named)
        # A line that has all its delimiters is whole, though its last cells are empty.
        whole = (common[table.widths] | mask(table.columns[named - 1].is_valid())) & (table.widths <= named)
        whole[-1] &= not _ends_early(table, named)
        return [_whole(table.only(whole, in_place=True), int((~whole).sum()), named, table.label)]
    # Lines of words alone are messages, however many there are.
    has_number = np.any([matches(column, r"^[-+.]*\d") for column in table.columns], axis=0)
    whole = common[table.widths] & has_number
    whole[-1] &= not _ends_early(table, usual)
    widths = np.unique(table.widths[whole]).tolist()
    return [
        _whole(
            (table if width == widths[0] else replace(table, skipped={})).only(
                whole & (table.widths == width)
            ),
            int((~whole).sum()) if width == widths[0] else 0,
            width,
            table.label or (f"{width}-column" if len(widths) > 1 else ""),
        )
        for width in widths
    ]


def kinds_of_line(table: Table) -> list[Table]:
    """Return a table for each kind of line, as distinguished by a tag or by the number of cells.

    The given table cannot be used afterwards.
    """
    tables = [table] if row_layout(table) else _by_tag(table)
    return [kind for tagged in tables for kind in _by_width(tagged) if len(kind.lines)]

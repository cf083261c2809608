"""Reads JSON Lines, and JSON arrays of records, a block at a time."""

import io
import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.errors import InputError
from tuner.inputs.cells import mask
from tuner.inputs.limits import MAX_LOG_BYTES, MAX_TABLE_COLUMNS
from tuner.inputs.tables import NoTableError, Table
from tuner.inputs.text import read_blocks
from tuner.telemetry.names import unit_named, words_in
from tuner.telemetry.nested import flat_columns, flat_values, with_unit_last

_LINE = "\0line"  # The name of the column of line numbers, which no record has.
# The keys that name a record's one value, and those that name its kind. The earlier wins.
_PARAMETER_KEYS = (
    "axis name parameter param mnemonic channel signal item field metric point key id topic sensor"
)
_KIND_KEYS = "sensor packet topic measurement type kind tag name parameter mnemonic channel device id source"
_MOST_KINDS = 500
_MOST_RECORD_CHARACTERS = 1_000_000
_BATCH_RECORDS = 5000
# The array may follow comments, and may be a member of an object.
_ARRAY_START = re.compile(r"\s*(?:(?://|#|```).*\n\s*)*(?:\{[^\[]*:\s*)?\[\s*(?=\{)")
_BETWEEN_RECORDS = re.compile(r"[\s,]*")


def _record(line: str) -> dict[str, Any] | None:
    with suppress(ValueError, RecursionError):
        if isinstance(record := json.loads(line), dict):
            return record
    return None


def is_json_lines(head: str) -> bool:
    """Return True if most whole lines of the start of a file are JSON objects."""
    lines = [line for line in head.split("\n")[:-1][:50] if line.strip()]
    if _ARRAY_START.match(head) and _record(head.lstrip().partition("\n")[0]) is None:
        return False
    return 2 * sum(_record(line) is not None for line in lines) > max(len(lines), 2)


def is_json_array(head: str) -> bool:
    """Return True if a file that starts with this text is an array of JSON objects."""
    return bool(_ARRAY_START.match(head))


def _refuse_width(path: Path, count: int) -> None:
    if count > MAX_TABLE_COLUMNS:
        raise InputError(
            f"{path}: its records have more than {MAX_TABLE_COLUMNS:,} different keys; export only the attitude"
            " system's, with the time as a value in each record"
        )


def _from_records(path: Path, records: Sequence[Any], lines: Sequence[int]) -> pa.Table:
    """Return records as flat columns. A key whose values differ in type becomes text."""
    cells: dict[str, list[Any]] = defaultdict(lambda: [None] * len(records))
    for row, record in enumerate(records):
        for name, value in flat_values("", record):
            cells[name][row] = value
            _refuse_width(path, len(cells))
    columns = {}
    for name, values in cells.items():
        try:
            columns[name] = pa.array(values)
        except (pa.ArrowException, OverflowError):
            columns[name] = pa.array([None if value is None else str(value) for value in values])
    return pa.table(columns | {_LINE: pa.array(lines, pa.int64())})


def _with_dates_as_text(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_struct(kind):
        return pa.struct([(member.name, _with_dates_as_text(member.type)) for member in kind])
    if pa.types.is_list(kind):
        return pa.list_(_with_dates_as_text(kind.value_type))
    return pa.string() if pa.types.is_timestamp(kind) else kind


def _from_regular_lines(path: Path, lines: Sequence[str], first_line: int) -> pa.Table | None:
    """Return lines as flat columns, many times faster than Python can, or None if any is irregular."""
    import pyarrow.json

    data = "\n".join(lines).encode()
    whole = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
    if not all(line.startswith("{") for line in lines):
        return None
    # Arrow loses the nulls that start a file's first array, and so moves every later number to another axis.
    if b"null" in data and re.search(rb"[\[,]\s*null|\[\s*\{", data):
        return None
    try:
        read = pyarrow.json.read_json(io.BytesIO(data), whole)
        # Arrow takes some texts for dates, and would then drop their zones or add a time of day.
        if (schema := pa.schema(list(_with_dates_as_text(pa.struct(read.schema))))) != read.schema:
            read = pyarrow.json.read_json(io.BytesIO(data), whole, pyarrow.json.ParseOptions(schema))
        read.validate(full=True)
        columns = dict(flat for name in read.column_names for flat in flat_columns(name, read[name]))
    except pa.ArrowException:
        return None
    _refuse_width(path, len(columns))
    numbers = np.arange(first_line, first_line + len(lines))
    return pa.table(columns | {_LINE: numbers}) if len(read) == len(lines) else None


def _line_batches(path: Path, skipped: Counter[str]) -> Iterator[pa.Table]:
    count = 0
    for text in read_blocks(path, MAX_LOG_BYTES):
        block = text.removesuffix("\n").split("\n")
        for start in range(0, len(block), _BATCH_RECORDS):
            lines = block[start : start + _BATCH_RECORDS]
            if (batch := _from_regular_lines(path, lines, count + 1)) is None:
                read = {at: _record(line) for at, line in enumerate(lines, count + 1) if line.strip()}
                whole = {at: record for at, record in read.items() if record is not None}
                skipped["cut lines"] += len(read) - len(whole)
                batch = _from_records(path, list(whole.values()), list(whole))
            count += len(lines)
            yield batch


def _array_records(path: Path, skipped: Counter[str]) -> Iterator[Any]:
    """Yield the records of an array, without holding the whole file."""
    decoder = json.JSONDecoder()
    rest = ""
    start = None
    for text in read_blocks(path, MAX_LOG_BYTES):
        rest += text
        at = 0
        if start is None:
            if not (start := _ARRAY_START.match(rest)):
                continue
            at = start.end()
        with suppress(ValueError, RecursionError):
            while (gap := _BETWEEN_RECORDS.match(rest, at)) and rest.startswith("{", at := gap.end()):
                record, at = decoder.raw_decode(rest, at)
                yield record
        if len(rest := rest[at:]) > _MOST_RECORD_CHARACTERS:
            break
    if len(rest) > _MOST_RECORD_CHARACTERS or re.search(r"\}\s*,\s*\{|\[\s*\{", rest):
        raise InputError(
            f"{path}: it is not one array of records, from {' '.join(rest[:60].split())!r} on; export it as JSON"
            " Lines, with one record a line"
        )
    skipped["cut lines"] += rest.startswith("{")


def _array_batches(path: Path, skipped: Counter[str]) -> Iterator[pa.Table]:
    records = []
    count = 0
    for count, record in enumerate(_array_records(path, skipped), 1):
        records.append(record)
        if len(records) == _BATCH_RECORDS:
            yield _from_records(path, records, range(count - len(records) + 1, count + 1))
            records = []
    yield _from_records(path, records, range(count - len(records) + 1, count + 1))


def _joined(batches: Sequence[pa.Table]) -> pa.Table:
    """Return batches as one table. A column whose type differs between them becomes numbers, or else text."""
    types: dict[str, set[pa.DataType]] = defaultdict(set)
    for batch in batches:
        for column in batch.schema:
            types[column.name].add(column.type)
    common = {
        name: found.pop()
        if len(found) == 1
        else pa.float64()
        if found == {pa.int64(), pa.float64()}
        else pa.string()
        for name, found in types.items()
    }
    alike = [
        batch.cast(pa.schema([(name, common[name]) for name in batch.column_names]), safe=False)
        for batch in batches
    ]
    return pa.concat_tables(alike, promote_options="default")


def _without_empty_columns(batch: pa.Table) -> pa.Table:
    return batch.select([at for at, cells in enumerate(batch.columns) if cells.null_count < len(batch)])


def _text_key(batch: pa.Table, words: str, unfit: Collection[str | None] = ()) -> str | None:
    """Return the column of text whose name ends in the earliest of these words, or None."""
    texts = [
        column.name for column in batch.schema if column.type == pa.string() and column.name not in unfit
    ]
    return next((name for word in words.split() for name in texts if words_in(name)[-1:] == [word]), None)


def _one_value_a_row(batch: pa.Table, parameter: str, values: Sequence[str]) -> pa.Table:
    """Give each part of a value a row of its own, so that "gyro" with `value[0]` becomes "gyro[0]" with `value`."""
    parts = []
    for name in values:
        rows = batch.filter(batch[name].is_valid())
        names = pc.binary_join_element_wise(rows[parameter], name[len("value") :], "")
        others = rows.select([key for key in rows.column_names if key not in (parameter, "name", *values)])
        parts.append(others.append_column("name", names).append_column("value", rows[name]))
    return _joined(parts).sort_by(_LINE)


def _kinds(batch: pa.Table, serial_keys: set[str]) -> Iterator[tuple[str, pa.Table]]:
    """Yield the label and the rows of each kind of record in a batch.

    `serial_keys` gathers the keys that have too many different texts to name kinds.
    """
    values = [name for name in batch.column_names if re.fullmatch(r"(?i)value([.\[].*)?", name)]
    parameter = _text_key(batch, _PARAMETER_KEYS) if values else None
    while key := _text_key(batch, _KIND_KEYS, {parameter, *serial_keys}):
        if pc.count_distinct(batch[key]).as_py() <= min(_MOST_KINDS, max(len(batch) // 2, 8)):
            break
        serial_keys.add(key)
    labels = batch[key].fill_null("") if key else pa.repeat("", len(batch))
    for label in labels.unique().to_pylist():
        rows = batch.filter(mask(pc.equal(labels, label)))
        if parameter and rows[parameter].null_count < len(rows):
            rows = _one_value_a_row(rows.drop_columns([key] if key else []), parameter, values)
        if len(rows):
            yield label, _without_empty_columns(rows)


def _with_units(records: pa.Table) -> tuple[list[str], list[pa.ChunkedArray]]:
    """Return the names and the columns, where x, y, z and values take the unit that is stated beside them."""
    header = list(map(with_unit_last, records.column_names))
    columns = records.columns
    for key in records.column_names:
        if not (found := re.fullmatch(r"(?i)(.*\.|)units?", key)) or records[key].type != pa.string():
            continue
        units = records[key].drop_null().unique().to_pylist()
        sibling = re.escape(found[1]) + r"(?i:((values?|data)\.)?[xyz]|(values?|data)\[\d\])"
        for at, name in enumerate(header):
            if not re.fullmatch(sibling, name) or not any(map(unit_named, units)):
                continue
            if len(units) == 1:
                header[at] = f"{name} [{units[0]}]"
            else:
                cells = pc.binary_join_element_wise(columns[at].cast(pa.string()), records[key], " ")
                columns[at] = pc.utf8_trim_whitespace(cells)
    return header, columns


def read_json(path: Path, is_array: bool) -> list[Table]:
    """Return a table for each kind of record. In an array, the records are numbered in place of lines."""
    skipped = Counter[str]()
    kinds: dict[str, list[pa.Table]] = defaultdict(list)
    keys: set[str] = set()
    serial_keys: set[str] = set()
    try:
        for batch in (_array_batches if is_array else _line_batches)(path, skipped):
            keys.update(batch.column_names)
            _refuse_width(path, len(keys))
            if (batch := _without_empty_columns(batch)).num_columns > 1:
                for label, rows in _kinds(batch, serial_keys):
                    kinds[label].append(rows)
    except (RecursionError, UnicodeError):
        raise InputError(f"{path}: its records are nested too deeply, or garbled; export it again") from None
    tables: list[Table] = []
    for label, batches in kinds.items():
        records = _joined(batches)
        lines = records[_LINE].to_numpy()
        records = records.drop_columns(_LINE)
        widths = np.full(len(lines), records.num_columns)
        counts = {} if tables else dict(+skipped)
        tables.append(Table(path, *_with_units(records), lines, widths, label, counts))
    if not tables:
        raise NoTableError(f'{path}: it holds no records; write one on each line, like {{"time": 0, "x": 1}}')
    return tables

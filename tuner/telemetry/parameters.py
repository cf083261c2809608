"""Takes a table with a row for each value, under columns like time, name and value, apart into its parameters."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.errors import InputError
from tuner.inputs.cells import coded, mask, matches, taken
from tuner.inputs.limits import MAX_LOG_PARAMETERS
from tuner.inputs.tables import Table, count_numbers
from tuner.telemetry.arrays import is_array, with_elements
from tuner.telemetry.names import parse_name, unit_named, word_set, words_in

_NAME = word_set("name parameter param mnemonic channel signal item field metric point series variable key")
_GROUP = word_set("measurement sensor packet subsystem component group device type topic source tag id")
_ENGINEERING = word_set("eng engineering converted calibrated cal physical")
_VALUE = word_set("value values val reading data") | _ENGINEERING
_BESIDE_VALUE = word_set("raw parameter param item channel float double numeric num sample mean")
_BESIDE_NAME = word_set("id qualified full tm tlm telemetry")
_NO_UNIT = r"(?i)^(-*|n/?a|none|null|nan|1|unitless|dimensionless)$"
_F_PRIME_TIME = r"^\(\d+\(\d+\)-(?P<seconds>\d+):(?P<microseconds>\d+)\)$"
_FILE_ENDING = r"(?i)([-_ ]+(data|export))?[-_ ]*(\d{4}-?\d\d-?\d\d.*|(pass|part|day)[-_ ]?\d+|\(\d+\))$"


@dataclass(frozen=True)
class RowLayout:
    """The columns that say which parameter a row is of, and what its value is."""

    names: tuple[int, ...]  # empty if the file's name says it
    groups: tuple[int, ...]  # such as a sensor, which completes a name like "x"
    value: int
    unit: int | None
    spare: tuple[int, ...] = ()  # such as raw values


def file_parameter(table: Table) -> str:
    """Return the name of a table's kind of line or file, without the date or the number of a part."""
    return table.label or re.sub(_FILE_ENDING, "", table.path.stem) or table.path.stem


def _titled(table: Table, words: frozenset[str], beside: frozenset[str] = frozenset()) -> list[int]:
    """Return the columns whose names have one of `words`, and otherwise only words from `beside`."""
    named = (set(parse_name(title).words) if not parse_name(title).axis else set() for title in table.header)
    return [at for at, own in enumerate(named) if own & words and own <= words | beside]


def _holds_names(table: Table, at: int) -> bool:
    cells = table.sample(at)
    return 2 * sum(bool(re.fullmatch(r"[/_]?[a-zA-Z][^:]*(::[^:]+)*", cell)) for cell in cells) > len(cells)


def _is_f_prime(table: Table) -> bool:
    return len(table.columns) >= 5 and any(re.match(_F_PRIME_TIME, cell) for cell in table.sample(1))


def _without_header(table: Table) -> RowLayout | None:
    """Return the layout of rows like "time,name,value", with or without a unit, or of F Prime's channel log."""
    if _is_f_prime(table):
        return RowLayout((2,), (), 4, None, (0, 3, *range(5, len(table.columns))))
    if len(table.columns) not in (3, 4):
        return None
    texts = [at for at in range(len(table.columns)) if _holds_names(table, at)]
    if (
        texts[:1] in ([0], [1])
        and count_numbers(table.sample(2))
        and texts[1:] == [3][: len(table.columns) - 3]
    ):
        return RowLayout((texts[0],), (), 2, 3 if len(texts) > 1 else None)
    return None


def row_layout(table: Table) -> RowLayout | None:
    """Return the layout of a table that has a row for each value, or None for any other table."""
    if not table.header:
        return _without_header(table)
    values = _titled(table, _VALUE | {"raw"}, _BESIDE_VALUE)
    raw = [at for at in values if "raw" in words_in(table.header[at])]
    chosen = [at for at in values if _ENGINEERING & set(words_in(table.header[at]))]
    chosen = chosen or [at for at in values if at not in raw] or raw
    if len(chosen) != 1 or sum(bool(parse_name(title).axis) for title in table.header) >= 3:
        return None
    names = [at for at in _titled(table, _NAME, _BESIDE_NAME) if _holds_names(table, at)]
    groups = [at for at in _titled(table, _GROUP, word_set("name")) if _holds_names(table, at)]
    axes = _titled(table, word_set("axis index element"))
    if not names:
        names, groups = groups, []
    # The unit is that of the engineering value.
    units = [] if chosen == raw else _titled(table, word_set("unit units uom"), _ENGINEERING)
    spare = tuple(at for at in values if at not in chosen)
    return RowLayout(
        (*names, *(axes if names else ())), tuple(groups), chosen[0], next(iter(units), None), spare
    )


def _coded(table: Table, columns: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return a code for each row's cells in these columns, and the first row of each code."""
    codes = np.zeros(len(table.lines), np.int32)
    for at in columns:
        own, distinct = coded(table.columns[at])
        if codes.any():
            own = (
                pa.array(codes.astype(np.int64) * len(distinct) + own).dictionary_encode().indices.to_numpy()
            )
        codes = own
    # Codes are given in the order of their first rows.
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=np.int32(-1)))


def _names(table: Table, layout: RowLayout, rows: np.ndarray) -> list[str]:
    """Return the name of the parameter in each of these rows."""
    if not layout.names:
        return [file_parameter(table)]
    names = []
    for row in rows.tolist():
        own, groups = (
            [str(cell) for at in part if (cell := table.columns[at][row].as_py()) not in (None, "")]
            for part in (layout.names, layout.groups)
        )
        name = "/".join(own)
        if name and set(parse_name(name).words) <= _VALUE | {"speed"}:
            name = "/".join([*(groups or [file_parameter(table)]), name])
        names.append(name)
    return names


def _with_board_time(table: Table) -> Table:
    """Return F Prime's log with its second column as seconds. Its first is in the ground computer's time zone."""
    parts = pc.extract_regex(table.text(1), _F_PRIME_TIME).flatten()
    seconds, microseconds = (part.cast(pa.float64()) for part in parts)
    columns = [table.columns[0], pc.add(seconds, pc.divide(microseconds, 1e6)), *table.columns[2:]]
    return replace(table, columns=columns)


def _parameter(rows: Table, layout: RowLayout, name: str) -> tuple[Table, range]:
    """Return one parameter's rows with its values in the last columns, and the indices of those."""
    # Columns with a header are kept, since --where may name them.
    spent = (layout.value, *layout.spare, *(() if rows.header else (*layout.names, layout.unit)))
    others = [at for at in range(len(rows.columns)) if at not in spent]
    header = [rows.header[at] if rows.header else "time" for at in others]
    if rows.header and (unit := parse_name(rows.header[layout.value]).unit):
        name = f"{name} ({unit})"
    table = replace(
        rows, header=[*header, name], columns=[rows.columns[at] for at in (*others, layout.value)]
    )
    table = with_elements(table, range(len(others), len(others) + 1))
    own = range(len(others), len(table.columns))
    if layout.unit is None:
        return table, own
    units = rows.text(layout.unit).fill_null("")
    if matches(distinct := units.unique(), _NO_UNIT).all():
        return table, own
    for at in own:
        if len(distinct) == 1 and unit_named(distinct[0].as_py()) and not parse_name(name).unit:
            table.header[at] += f" ({distinct[0].as_py()})"
        else:
            stated = pc.replace_substring_regex(units, _NO_UNIT, "")
            cells = pc.binary_join_element_wise(table.text(at), stated, " ")
            table.columns[at] = pc.utf8_rtrim(cells, " ")
    return table, own


class ParameterRows:
    """The parameters of a table that has a row for each value."""

    def __init__(self, table: Table, layout: RowLayout) -> None:
        self._table = table
        self._layout = layout
        self._codes, first = _coded(table, (*layout.groups, *layout.names) if layout.names else ())
        if len(first) > MAX_LOG_PARAMETERS:
            raise InputError(
                f"{table.path}: it has {len(first):,} parameters, over the limit of {MAX_LOG_PARAMETERS:,}; export only"
                " those that are needed"
            )
        last = first.copy()
        np.maximum.at(last, self._codes, np.arange(len(self._codes)))
        self._first = first.tolist()
        self._last = last.tolist()
        self._name_of_code = _names(table, layout, first)
        self.names = [name for name in dict.fromkeys(self._name_of_code) if name]

    def _is_wanted(self, name: str, row: int, wants: Callable[[str, str | None], bool]) -> bool:
        table = self._table
        value = str(table.columns[self._layout.value][row].as_py())
        unit = None if self._layout.unit is None else table.columns[self._layout.unit][row].as_py()
        if table.header and not unit:
            unit = parse_name(table.header[self._layout.value]).unit
        if is_array(value):
            name += "[0]"
        else:
            unit = unit or value.rpartition(" ")[2]
        return wants(name, unit_named(str(unit)))

    def tables(self, wants: Callable[[str, str | None], bool]) -> Iterator[tuple[str, Table, range]]:
        """Yield the name, the table and the columns of values of each parameter whose name and unit `wants` accepts.

        The rows of the others are never copied.
        """
        places = dict[str, int]()
        place_of_code = np.full(len(self._first), -1, np.int32)
        for code, name in enumerate(self._name_of_code):
            # Either row may be garbled, or hold no value.
            probes = (self._first[code], self._last[code])
            if name in places or (name and any(self._is_wanted(name, row, wants) for row in probes)):
                place_of_code[code] = places.setdefault(name, len(places))
        place = place_of_code[self._codes]
        for at, name in enumerate(places):
            own = np.flatnonzero(place == at)
            table = self._table.part(
                self._table.header, [taken(column, own) for column in self._table.columns]
            )
            table = replace(table, lines=table.lines[own], widths=table.widths[own])
            if not table.header and _is_f_prime(table):
                table = _with_board_time(table)
            yield name, *_parameter(table, self._layout, name)

    def table(self, name: str) -> tuple[Table, range]:
        """Return the table and the columns of values of one of `names`."""
        return next(self.tables(lambda own, _: name in (own, own.removesuffix("[0]"))))[1:]


def is_filled(table: Table, at: int) -> np.ndarray:
    """Return a mask of a column's cells that hold something other than a mark for no value."""
    if pa.types.is_floating(table.columns[at].type):
        return mask(pc.invert(pc.is_nan(table.columns[at])))
    cells = table.columns[at]
    return mask(cells.is_valid()) & ~matches(cells, r"(?i)^(-?|nan?|n/a|null|undefined)$")

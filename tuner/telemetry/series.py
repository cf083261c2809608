"""Parameters with their own time stamps, from any file, and the channels that can be assembled from them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from tuner.errors import InputError
from tuner.inputs.tables import Table
from tuner.telemetry.channels import title
from tuner.telemetry.choosing import choose, is_element
from tuner.telemetry.mapping import ChannelColumns, Wanted, fitting_titles
from tuner.telemetry.names import parse_name, unit_named
from tuner.telemetry.parameters import file_parameter
from tuner.telemetry.recognition import GENERIC_WORDS, possible_channel, stated_unit
from tuner.telemetry.times import Times


@dataclass(frozen=True)
class ParameterSeries:
    """One file's samples of one parameter."""

    file: str
    cells: Table  # with one column, under the parameter's name
    times: Times | InputError  # A fault in the times matters only if the parameter is used.


def is_named(mapping: Mapping[str, Wanted | None], column: str) -> bool:
    """Return True if `--columns` names this parameter for a channel, by itself or as part of an array."""
    return any(
        not name.isdecimal()
        and (fitting_titles([column], name) or (len(wanted.names) == 1 and is_element(column, name)))
        for channel, wanted in mapping.items()
        if wanted and channel != "time"
        for name in wanted.names
    )


def is_wanted(mapping: Mapping[str, Wanted | None], column: str, unit: str | None) -> bool:
    """Return True if a parameter may be an axis of a channel."""
    channel = possible_channel(column, unit)
    if channel and (channel not in mapping or ((wanted := mapping[channel]) and not wanted.names)):
        return True
    return is_named(mapping, column)


def series_name(table: Table, at: int, mapping: Mapping[str, Wanted | None]) -> str:
    """Return a column's name, completed by its file's where it does not say enough, as "speed" in rw1.csv."""
    file = file_parameter(table)
    if not table.header or not table.header[at]:
        return file
    own = parse_name(table.header[at])
    if set(own.words) <= GENERIC_WORDS or (
        not own.axis and parse_name(file).axis and not is_named(mapping, table.header[at])
    ):
        return f"{file}/{table.header[at]}"
    return table.header[at]


def one_column(table: Table, at: int, name: str, rows: np.ndarray) -> Table:
    """Return some rows of one column as a table of their own."""
    return table.part([name], [table.columns[at]]).only(rows)


def _identity(series: ParameterSeries) -> tuple[object, ...]:
    """Return what the series of one parameter share, though files may spell its name and its unit differently."""
    column = title(series.cells, 0)
    name = parse_name(column)
    unit = stated_unit(series.cells, 0)
    return name.words, name.axis, possible_channel(column, unit), unit == "counts"


def _title_with_unit(cells: Table) -> str:
    """Return a parameter's name with the unit of its cells, so that axes group alike wherever their unit stands."""
    column = title(cells, 0)
    unit = unit_named(cells.cell_unit(0) or "")
    return f"{column} ({unit})" if unit and not parse_name(column).unit else column


def _catalogue(groups: Sequence[Sequence[ParameterSeries]]) -> Table:
    """Return a table of one row, with each parameter's name and unit, to choose from as from any other."""
    firsts = [group[0].cells for group in groups]
    columns = [pa.chunked_array([[f"0 {stated_unit(cells, 0) or ''}".strip()]]) for cells in firsts]
    header = list(map(_title_with_unit, firsts))
    return Table(firsts[0].path, header, columns, np.ones(1, int), np.array([len(header)]), label="-")


def assembled(
    pool: Sequence[ParameterSeries], mapping: Mapping[str, Wanted | None]
) -> Iterator[tuple[str, ChannelColumns, list[list[ParameterSeries]]]]:
    """Yield each channel that the parameters make, with how it was chosen and the series of each of its axes.

    Series of one name in several files continue one another.
    """
    # Parameters have no numbers, and the file of an entry is checked here.
    by_name = {
        channel: None if not wanted or any(map(str.isdecimal, wanted.names)) else replace(wanted, file="")
        for channel, wanted in mapping.items()
    }
    scoped = [channel for channel, wanted in mapping.items() if wanted and wanted.file and channel != "time"]
    for scope in [None, *scoped]:
        wanted = mapping[scope] if scope else None
        groups = defaultdict(list)
        for series in pool:
            if not wanted or wanted.is_for(series.cells):
                groups[_identity(series)].append(series)
        if not (axes := list(groups.values())):
            continue
        others = dict.fromkeys(channel for channel in scoped if channel != scope)
        for channel, choice in choose(_catalogue(axes), by_name | others, True).items():
            if scope in (None, channel):
                yield channel, choice, [axes[at] for at in choice.columns]

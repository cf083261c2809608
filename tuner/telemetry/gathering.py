"""Goes through a log's files, and takes out the pieces of each channel, in SI and with their times."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from tuner.errors import InputError
from tuner.inputs.chunks import selected
from tuner.inputs.tables import NoTableError, Table
from tuner.telemetry.channels import in_si, is_blank, title
from tuner.telemetry.choosing import choose, listed_columns
from tuner.telemetry.files import open_tables
from tuner.telemetry.garbage import garbage_dates
from tuner.telemetry.joining import Piece
from tuner.telemetry.mapping import KINDS, ChannelColumns, Wanted
from tuner.telemetry.names import parse_name, short_list
from tuner.telemetry.parameters import ParameterRows, is_filled, row_layout
from tuner.telemetry.recognition import axis_groups, names_coils, possible_channel, recognise, stated_unit
from tuner.telemetry.selection import Selection
from tuner.telemetry.series import ParameterSeries, assembled, is_named, is_wanted, one_column, series_name
from tuner.telemetry.sorting import by_own_times, table_of_words
from tuner.telemetry.sources import check_one_source
from tuner.telemetry.states import RowFilter
from tuner.telemetry.time_files import TimeReader
from tuner.telemetry.times import Times, time_columns


@dataclass
class Gathered:
    """The pieces of channels that the files have given, and the counts of dropped rows."""

    pieces: dict[str, list[Piece]] = field(default_factory=lambda: defaultdict(list))
    # For each channel whose axes have their own stamps, one or more sets of axes, with the pieces of each axis.
    loose: list[tuple[str, list[list[Piece]]]] = field(default_factory=list)
    counts: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    clocks: dict[bool, str] = field(default_factory=dict)  # a file that is dated, and one that is not
    starts_s: list[float] = field(default_factory=list)  # of each table, before any rows were left out
    unmet_s: np.ndarray = field(default_factory=lambda: np.empty(0))  # when --where does not hold
    time_forms: dict[str, None] = field(default_factory=dict)
    titles: dict[str, None] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    assumed_scalar: str = ""  # the column, if nothing settles the quaternion's order
    scalar_came_first: bool = False
    dipole_is_sure: bool = False  # whether the names or the mapping say that it is the coils'
    time_is_mapped: bool = False
    remarks: dict[str, None] = field(default_factory=dict)
    attitude_frames: set[str] = field(default_factory=set)


def _in_si(table: Table, channel: str, choice: ChannelColumns, listed: str) -> tuple[np.ndarray, str]:
    kind = KINDS[channel]
    values, unit = in_si(
        table,
        choice.columns,
        kind.si_unit,
        choice.unit,
        f'it gives no unit for {channel}; add one, like --columns "{channel}={listed} in {kind.example_unit}",'
        f" or ignore it with --columns {channel}=none",
        lambda stated: (
            f"--columns: {channel} is given in {choice.unit}, but {table.path} says {stated}; leave"
            " the unit away, or mend the file"
        ),
    )
    values *= choice.signs or 1.0
    return values, unit


def _start_s(times: Times) -> list[float]:
    """Return the first time that is no garbage, if there is one."""
    known_s = times.seconds[np.isfinite(times.seconds) & ~(garbage_dates([times.seconds])[0] & times.dated)]
    return [float(known_s.min())] if len(known_s) else []


class _Gatherer:
    """Takes the channels that a table holds whole at once, and keeps single parameters until all files are read."""

    def __init__(
        self, files: Sequence[Path], mapping: Mapping[str, Wanted | None], selection: Selection
    ) -> None:
        self.mapping = mapping
        self.counts_from_start = any(end and not end.dated for end in (selection.start, selection.end))
        self.filter = RowFilter(selection.conditions)
        self.clock = TimeReader(files, mapping.get("time"))
        self.found = Gathered()
        self.pool = list[ParameterSeries]()
        self.unused_titles = defaultdict[str, list[str]](list)

    def _timed(self, whole: Table, name: str, taken: set[int]) -> tuple[Table, Times] | None:
        """Return the rows that are chosen and have a time, and their times, or None if there are none."""
        counts = self.found.counts[name]
        table = self.filter.by_cells(whole, counts)
        if self.counts_from_start and table is not whole:
            with suppress(InputError):  # Choosing the rows may be what makes the clock readable.
                self.found.starts_s += _start_s(self.clock.read(whole, taken))
        if not len(table.lines):
            return None
        times = self.clock.read(table, taken, whole)
        if self.counts_from_start:
            self.found.starts_s += _start_s(times)
        timed = np.isfinite(times.seconds)
        counts["rows without a readable time"] += int((~timed).sum())
        if not (rows := timed & self.filter.by_states(table, name, times, counts)).any():
            return None
        return table.only(rows), times if rows.all() else replace(times, seconds=times.seconds[rows])

    def _note_use(self, table: Table, name: str, channel: str, times: Times) -> None:
        self.found.clocks.setdefault(times.dated, name)
        self.found.time_forms[f"{times.name} as {times.form}"] = None
        if table.remark:
            self.found.remarks[f"{name}: {table.remark}"] = None
        if channel == "attitude":
            self.found.attitude_frames.add(table.attitude_frame)

    def _accepts(
        self, name: str, channel: str, choice: ChannelColumns, axes: Sequence[tuple[Table, int]]
    ) -> bool:
        """Note how sure a channel's reading is, and return False if it is to be left unused for want of a unit.

        Only a sensor that the user did not ask for may be. A fit without a command or a wheel would be wrong.
        """
        titles = [title(*axis) for axis in axes]
        if channel == "attitude" and not choice.order_is_sure:
            self.found.assumed_scalar = titles[-1]
            self.found.scalar_came_first = parse_name(titles[-1]).axis == "0"
        elif channel == "attitude":
            self.found.scalar_came_first = choice.columns[3] < choice.columns[0]
        if channel == "dipole":
            self.found.dipole_is_sure |= channel in self.mapping or names_coils(titles[0])
        asked = {each for each, wanted in self.mapping.items() if wanted and each != "time"}
        if (
            channel in ("rate", "field")
            and asked
            and channel not in asked
            and not any(stated_unit(*axis) for axis in axes)
        ):
            self.found.unused.append(
                f"{name}: unused {channel}, since it has no unit; add one, like --columns"
                f' "{channel}={",".join(titles)} in {KINDS[channel].example_unit}"'
            )
            return False
        return True

    def _take_whole(
        self, table: Table, name: str, channel: str, choice: ChannelColumns, times: Times
    ) -> None:
        """Add a channel whose columns are all in this table."""
        listed = listed_columns(table, choice)
        values, unit = _in_si(table, channel, choice, listed)
        known = np.isfinite(values)
        good = known.all(axis=1)
        check_one_source(table, choice.columns, times.seconds, known[:, 0])
        self._note_use(table, name, channel, times)
        piece = Piece(name, listed, unit, times.seconds, values, table.lines, table.label or name)
        # Where tables are joined by time, axes that are stamped apart each have rows of their own.
        if known.any(axis=0).all() and good.sum() < 0.9 * known.sum(axis=0).min():
            axes = []
            for axis, rows in enumerate(known.T):
                own = replace(piece, columns=listed.split(",")[axis], values=values[:, axis : axis + 1])
                axes.append([only_rows(own, rows)])
            self.found.loose.append((channel, axes))
            return
        # Where channels share a table but not their times, a row without this one lacks nothing.
        blank = np.all([is_blank(table, at) for at in choice.columns], axis=0) if not good.all() else ~good
        self.found.counts[channel]["rows with a missing or unreadable number"] += int((~good & ~blank).sum())
        if 2 * blank.sum() < len(blank):
            self.found.counts[channel]["empty rows"] += int(blank.sum())
        if good.any():
            self.found.pieces[channel].append(only_rows(piece, good))
        else:
            self.found.unused.append(f"{name}: unused {channel}, since {listed} hold no whole row")

    def _keep(self, table: Table, name: str, names: Mapping[int, str], times: Times | InputError) -> None:
        """Put these columns into the pool, under these names."""
        for at, own in names.items():
            if not (rows := is_filled(table, at)).any():
                continue
            own_times = times
            if isinstance(times, Times):
                own_times = times if rows.all() else replace(times, seconds=times.seconds[rows])
                try:
                    check_one_source(table, [at], times.seconds, rows)
                except InputError as error:
                    own_times = error
            self.pool.append(ParameterSeries(name, one_column(table, at, own, rows), own_times))

    def _keep_timed(self, table: Table, name: str, names: Mapping[int, str]) -> None:
        try:
            if timed := self._timed(table, name, set(names)):
                self._keep(timed[0], name, names, timed[1])
        except InputError as error:
            self._keep(table, name, names, error)

    def _single_columns(self, table: Table, chosen: Mapping[str, ChannelColumns]) -> dict[int, str]:
        """Return the columns that may make a channel with those of other files, and their names as parameters."""
        taken = {at for choice in chosen.values() for at in choice.columns}
        # What is a whole channel here is no part of another, even if it was not chosen.
        taken.update(*(c.columns for found in recognise(table).values() for c in found if len(c.columns) > 2))
        grouped = {at for _, axes in axis_groups(table) if len(axes) > 2 for at in axes.values()}
        if not table.header and len(table.columns) > 2:
            return {}
        names = {}
        for at in range(0 if table.header else len(table.columns) - 1, len(table.columns)):
            own = series_name(table, at, self.mapping)
            if at in taken or (at in grouped and not is_named(self.mapping, own)):
                continue
            unit = stated_unit(table, at)
            if is_wanted(self.mapping, own, unit) and possible_channel(own, unit) not in chosen:
                names[at] = own
        clocks = time_columns(table, self.mapping.get("time"), taken) if names else []
        return {at: own for at, own in names.items() if not any(at in columns for columns in clocks)}

    def _add_columns(self, table: Table, name: str, alone: bool) -> None:
        """Add a table that has a column for each parameter."""
        titles = [title(table, at) for at in range(len(table.columns))]
        self.found.titles |= dict.fromkeys(titles)
        chosen = choose(table, self.mapping, alone)
        declined = set[int]()
        for channel, choice in list(chosen.items()):
            wanted = self.mapping.get(channel)
            at = choice.columns[0]
            # The other wheels may have files of their own.
            if len(choice.columns) == 1 and not (wanted and wanted.names):
                if is_wanted(self.mapping, series_name(table, at, self.mapping), stated_unit(table, at)):
                    del chosen[channel]
            elif not self._accepts(name, channel, choice, [(table, at) for at in choice.columns]):
                declined.update(chosen.pop(channel).columns)
        singles = self._single_columns(table, chosen)
        used = {at for choice in chosen.values() for at in choice.columns} | set(singles)
        if not used:
            self.found.unused.append(f"{name}: unused, since no channel was recognised in it")
        elif not chosen:
            self._keep_timed(table, name, singles)
            used.update(*time_columns(table, self.mapping.get("time"), used))
        elif timed := self._timed(table, name, used):
            for channel, choice in chosen.items():
                self._take_whole(timed[0], name, channel, choice, timed[1])
            self._keep(timed[0], name, singles, timed[1])
            used |= set(timed[1].columns)
        else:
            return
        if used:
            used |= declined
            self.unused_titles[name] += [own for at, own in enumerate(titles) if at not in used]

    def add(self, table: Table, name: str, alone: bool) -> None:
        """Take what a table holds of any channel. `alone` says that the log has no other table."""
        if not (layout := row_layout(table)):
            parts = by_own_times(table)
            for part in parts:
                self._add_columns(part, name, alone and len(parts) == 1)
            return
        parameters = ParameterRows(table, layout)
        self.found.titles |= dict.fromkeys(parameters.names)
        unused = dict.fromkeys(parameters.names)
        for parameter, own, columns in parameters.tables(
            lambda own, unit: is_wanted(self.mapping, own, unit)
        ):
            del unused[parameter]
            self._keep_timed(own, name, {at: own.header[at] for at in columns})
        self.unused_titles[name] += unused

    def _axis_piece(
        self, series: ParameterSeries, channel: str, choice: ChannelColumns, listed: str
    ) -> Piece:
        if isinstance(series.times, InputError):
            raise series.times
        self._note_use(series.cells, series.file, channel, series.times)
        values, unit = _in_si(series.cells, channel, choice, listed)
        good = np.isfinite(values[:, 0])
        self.found.counts[channel]["unreadable values"] += int((~good).sum())
        column = listed_columns(series.cells, choice)
        piece = Piece(
            series.file, column, unit, series.times.seconds, values, series.cells.lines, series.file
        )
        return only_rows(piece, good)

    def finish(self) -> Gathered:
        """Assemble the channels of the pool, and return all that was found."""
        used = set[int]()
        for channel, choice, axes in assembled(self.pool, self.mapping):
            used |= {id(series) for axis in axes for series in axis}
            if not self._accepts(axes[0][0].file, channel, choice, [(axis[0].cells, 0) for axis in axes]):
                continue
            listed = ",".join(title(axis[0].cells, 0) for axis in axes)
            pieces = [
                [
                    self._axis_piece(series, channel, ChannelColumns((0,), (sign,), choice.unit), listed)
                    for series in axis
                ]
                for axis, sign in zip(axes, choice.signs or [1.0] * len(axes), strict=True)
            ]
            self.found.loose.append((channel, pieces))
        for series in self.pool:
            if id(series) not in used:
                self.unused_titles[series.file].append(title(series.cells, 0))
        self.found.unused[:0] = [
            f"{name}: unused columns {short_list(titles)}"
            for name, titles in self.unused_titles.items()
            if titles
        ]
        self.found.unmet_s = self.filter.unmet_times_s()
        self.found.time_is_mapped = self.clock.is_mapped
        self.found.remarks |= self.filter.remarks
        return self.found


def only_rows(piece: Piece, rows: np.ndarray) -> Piece:
    """Return a piece with only the rows of this mask. The values of the given piece are overwritten."""
    if rows.all():
        return piece
    values = selected(piece.values, rows, in_place=True)
    return replace(
        piece, time_s=selected(piece.time_s, rows), values=values, lines=selected(piece.lines, rows)
    )


def _opened(
    files: Sequence[Path], named: Sequence[Path], with_words: bool
) -> Iterator[tuple[Path, list[Table]]]:
    """Yield each file with its tables. `with_words` admits a file without numbers, such as a list of modes."""
    for file in files:
        try:
            tables = open_tables(file)
        except NoTableError:
            tables = table_of_words(file) if with_words else []
            if file in named and not tables:
                raise
        pa.default_memory_pool().release_unused()  # The lines are done with.
        yield file, tables


def gather(
    files: Sequence[Path], named: Sequence[Path], mapping: Mapping[str, Wanted | None], selection: Selection
) -> Gathered:
    """Return the pieces of channels in these files, in the rows that meet `--where`.

    A file that holds no table is an error only if it is among the `named` ones.
    """
    gatherer = _Gatherer(files, mapping, selection)
    distinct = len({file.name for file in files}) == len(files)
    files = [file for file in files if file not in gatherer.clock.time_files]
    opened = _opened(files, named, bool(selection.conditions))
    if selection.conditions:
        # A state may be in any file. Several files are read twice, so that only one is in memory at a time.
        first_pass = list(opened) if len(files) == 1 else _opened(files, named, True)
        for _, tables in first_pass:
            for table in tables:
                gatherer.filter.learn(table, gatherer.clock.read)
        gatherer.filter.check()
        opened = iter(first_pass) if len(files) == 1 else opened
    for file, tables in opened:
        name = file.name if distinct else str(file)
        if not tables:
            gatherer.found.unused.append(f"{name}: unused, since it holds no table")
        for table in tables:
            gatherer.found.counts[name].update(table.skipped)
            kind = f"{name}, {table.label} lines" if len(tables) > 1 else name
            gatherer.add(table, kind, len(files) == len(tables) == 1)
    return gatherer.finish()

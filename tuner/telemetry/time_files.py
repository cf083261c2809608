"""Gives each table its times, from a column of its own or, row by row, from a file that holds only the time."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tuner.errors import InputError
from tuner.inputs.tables import NoTableError, Table
from tuner.telemetry.channels import title
from tuner.telemetry.files import open_tables
from tuner.telemetry.mapping import Wanted
from tuner.telemetry.times import Times, read_times, time_columns

_TIME_FILE_NAMES = ("time", "times", "t", "timestamps")


class TimeReader:
    """Reads the times of a log's tables, and remembers how."""

    def __init__(self, files: Sequence[Path], wanted: Wanted | None) -> None:
        self._wanted = wanted
        self.time_files = dict[Path, Table]()
        self.is_mapped = False  # whether the entry of --columns was found
        for file in files:
            if wanted.is_for_file(file) if wanted and wanted.file else file.stem.lower() in _TIME_FILE_NAMES:
                try:
                    table, *others = open_tables(file)
                except NoTableError:
                    continue
                if not others and len(table.columns) <= max(len(wanted.names) if wanted else 1, 1):
                    self.time_files[file] = table

    def _from_file(self, table: Table, clock: Table) -> Times:
        names = tuple(str(at + 1) for at in range(len(clock.columns)))
        times = read_times(
            clock, Wanted("", "", names, (), self._wanted.unit if self._wanted else None), set()
        )
        self.is_mapped = True
        name = f"{clock.path.name}:{title(clock, 0)}"
        return replace(
            times, seconds=times.seconds[np.searchsorted(clock.lines, table.lines)], columns=(), name=name
        )

    def _time_file(self, table: Table) -> Table | None:
        """Return the file that holds the times of a table without its own, or None."""
        clocks = list(self.time_files.values())
        clocks = [clock for clock in clocks if clock.path.parent == table.path.parent] or clocks
        return clocks[0] if len(clocks) == 1 and not time_columns(table, self._wanted, set()) else None

    def read(self, table: Table, taken: set[int], whole: Table | None = None) -> Times:
        """Return a table's times. `taken` are the channels' columns, and `whole` the table before rows were chosen."""
        if not (clock := self._time_file(table)):
            times = read_times(table, self._wanted, taken)
            self.is_mapped |= bool(self._wanted and self._wanted.find(table))
            return times
        lines = (whole or table).lines
        # A line that was cut keeps its place, so the rows after it are matched by their lines.
        if len(lines) == len(clock.lines) and not (whole or table).skipped.get("cut lines"):
            partners = clock.lines[np.searchsorted(lines, table.lines)]
        elif (
            np.ptp(lines) == np.ptp(clock.lines)
            and np.isin(lines - lines[0], clock.lines - clock.lines[0]).all()
        ):
            partners = table.lines - lines[0] + clock.lines[0]
        else:
            raise InputError(
                f"{table.path} has {len(lines):,} whole rows, but {clock.path.name} has {len(clock.lines):,} times, and"
                " they are matched by row; give the files of one run, or cut both to the same rows"
            )
        return self._from_file(replace(table, lines=partners), clock)

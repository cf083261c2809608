"""A log: the channels of one or more files, on one clock and in SI."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from tuner.environment.clock import to_datetime
from tuner.errors import InputError
from tuner.inputs.tables import NoTableError, Table
from tuner.telemetry import cleaning
from tuner.telemetry.channels import in_si, is_blank, title
from tuner.telemetry.files import folder_files, log_files, open_tables
from tuner.telemetry.joining import Piece, join
from tuner.telemetry.mapping import KINDS, ChannelColumns, Wanted, read_mapping
from tuner.telemetry.recognition import recognise
from tuner.telemetry.times import read_times

__all__ = ["Channel", "Log", "log_files", "read_log"]

_GAP_INTERVALS = 1.5  # A time step of more than this many usual intervals is reported as a gap.
_MOST_NORM_ERROR = 0.05  # of a unit quaternion


@dataclass(frozen=True)
class Channel:
    """The samples of one logged quantity, such as the body rate."""

    time_s: np.ndarray  # strictly increasing, on one clock for all channels
    values: np.ndarray  # (samples, components), SI, finite; bad rows are dropped, never filled in
    source: str  # file and columns, for messages


@dataclass(frozen=True)
class Log:
    """The cleaned channels of a log, with lines for the user on what was understood and what was dropped."""

    channels: dict[str, Channel]  # by the names of KINDS; quaternions have their scalar last
    epoch_s: float | None  # of time_s = 0 in a dated log; plain seconds are kept as they are
    order_is_sure: bool  # whether names or the mapping settle the quaternion's order
    understood: list[str]
    dropped: list[str]
    attitude_frame: str = ""  # "inertial" or an orbit frame, if the files state it
    scalar_came_first: bool = False  # whether the quaternion's first column was taken for its scalar


@dataclass
class _LogSoFar:
    """The pieces of channels that the files have given so far, and the counts of dropped rows."""

    pieces: dict[str, list[Piece]] = field(default_factory=lambda: defaultdict(list))
    counts: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    clocks: dict[bool, str] = field(default_factory=dict)  # a file that is dated, and one that is not
    time_forms: dict[str, None] = field(default_factory=dict)
    titles: dict[str, None] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    order_is_sure: bool = True
    time_is_mapped: bool = False
    scalar_came_first: bool = False
    remarks: dict[str, None] = field(default_factory=dict)
    attitude_frames: set[str] = field(default_factory=set)


def _short_list(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _singular(counted: str) -> str:
    return re.sub(r"(row|line|zero|spike|quaternion)s", r"\1", counted)


def _listed(table: Table, choice: ChannelColumns) -> str:
    signs = choice.signs or (1,) * len(choice.columns)
    return ",".join(
        ("-" if sign < 0 else "") + title(table, at) for at, sign in zip(choice.columns, signs, strict=True)
    )


def _choose(table: Table, mapping: Mapping[str, Wanted | None], alone: bool) -> dict[str, ChannelColumns]:
    """Return the table's columns for each channel: those that the mapping names, and then those that are recognised."""
    candidates = recognise(table)
    chosen = {}
    for channel, wanted in mapping.items():
        if channel != "time" and wanted and wanted.names and (choice := wanted.find(table)):
            # Many files may have an X, Y and Z. Those that are plainly something else are not meant.
            known_as = {
                name
                for name, found in candidates.items()
                for c in found
                if set(c.columns) & set(choice.columns)
            }
            if (
                alone
                or wanted.file
                or not known_as
                or channel in known_as
                or (len(title(table, choice.columns[0])) > 2 and not wanted.names[0].isdecimal())
            ):
                chosen[channel] = choice
    taken = {at for choice in chosen.values() for at in choice.columns}
    for channel, found in candidates.items():
        wanted = mapping.get(channel)
        found = [choice for choice in found if not taken & set(choice.columns)]
        if not found or (channel in mapping and (not wanted or wanted.names or not wanted.is_for(table))):
            continue
        if len(found) > 1:
            raise InputError(
                f"{table.path}: {channel} may be {' or '.join(_listed(table, choice) for choice in found)};"
                f' choose, like --columns "{channel}={_listed(table, found[0])}"'
            )
        chosen[channel] = ChannelColumns(
            found[0].columns, (), wanted.unit if wanted else None, found[0].order_is_sure
        )
    return chosen


def _values(table: Table, channel: str, choice: ChannelColumns) -> tuple[np.ndarray, str]:
    kind = KINDS[channel]
    listed = _listed(table, choice)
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


def _take(
    table: Table, name: str, chosen: Mapping[str, ChannelColumns], time: Wanted | None, found: _LogSoFar
) -> None:
    """Add the table's chosen channels to `found`, in SI and with their times."""
    taken = {at for choice in chosen.values() for at in choice.columns}
    times = read_times(table, time, taken)
    found.time_is_mapped |= bool(time and time.find(table))
    found.clocks.setdefault(times.dated, name)
    found.time_forms[f"{','.join(title(table, at) for at in times.columns)} as {times.form}"] = None
    if table.remark:
        found.remarks[f"{name}: {table.remark}"] = None
    if "attitude" in chosen:
        found.attitude_frames.add(table.attitude_frame)
        found.scalar_came_first = chosen["attitude"].columns[3] < chosen["attitude"].columns[0]
    timed = np.isfinite(times.seconds)
    found.counts[name]["rows without a readable time"] += int((~timed).sum())
    for channel, choice in chosen.items():
        values, unit = _values(table, channel, choice)
        good = timed & np.isfinite(values).all(axis=1)
        # Where channels share a table but not their times, a row without this one lacks nothing.
        blank = np.all([is_blank(table, at) for at in choice.columns], axis=0) if not good.all() else ~good
        found.counts[channel]["rows with a missing or unreadable number"] += int(
            (timed & ~good & ~blank).sum()
        )
        if 2 * blank.sum() < len(blank):
            found.counts[channel]["empty rows"] += int((timed & blank).sum())
        if good.any():
            piece = Piece(
                name, _listed(table, choice), unit, times.seconds[good], values[good], table.lines[good]
            )
            found.pieces[channel].append(replace(piece, scope=table.label or name))
            found.order_is_sure &= choice.order_is_sure
        else:
            found.unused.append(f"{name}: unused {channel}, since {_listed(table, choice)} hold no whole row")
    used = taken | set(times.columns)
    if unused := [title(table, at) for at in range(len(table.columns)) if at not in used]:
        found.unused.append(f"{name}: unused columns {_short_list(unused)}")


def _cleaned(channel: str, found: _LogSoFar) -> Channel:
    """Join a channel's pieces, and drop its stale zeros, spikes and invalid quaternions."""
    pieces = found.pieces[channel]
    counts = found.counts[channel]
    source = f"{_short_list([piece.file for piece in pieces], 3)}: {pieces[0].columns}"
    time_s, values = join(channel, pieces, True in found.clocks, counts)

    def drop(what: str, rows: np.ndarray) -> None:
        nonlocal time_s, values
        counts[what] += int(rows.sum())
        time_s = time_s[~rows]
        values = values[~rows]

    drop("stale zeros", cleaning.stale_zeros(channel, time_s, values))
    drop("spikes", cleaning.spikes(channel, time_s, values))
    if channel == "attitude" and len(values):
        norms = np.linalg.norm(values, axis=1)
        if abs(np.median(norms) - 1) > _MOST_NORM_ERROR:
            raise InputError(
                f"{source}: these have a length of {np.median(norms):.3g}, so they are no unit quaternions; name"
                f' others, like --columns "attitude={KINDS[channel].example}", or add --columns attitude=none'
            )
        values = values / norms[:, None]
        drop("quaternions not of length 1", np.abs(norms - 1) > _MOST_NORM_ERROR)
    return Channel(time_s, values, source)


def _described(name: str, channel: Channel, found: _LogSoFar) -> str:
    """Return the line that tells the user how a channel was read."""
    unit = " and ".join(dict.fromkeys(piece.unit for piece in found.pieces[name]))
    if name == "attitude":
        unit = "as x, y, z, scalar" if found.order_is_sure else "with the scalar taken to be last"
    else:
        unit = f"in {unit}"
    line = f"{name}: {channel.source} {unit}; {len(channel.time_s):,} rows"
    if not len(steps_s := np.diff(channel.time_s)):
        return line
    usual_s = np.median(steps_s)
    gaps = int((steps_s > _GAP_INTERVALS * usual_s).sum())
    return f"{line} over {steps_s.sum():,.7g} s, every {usual_s:.4g} s, " + (
        f"{gaps:,} gap{'s' if gaps > 1 else ''} of up to {steps_s.max():,.6g} s" if gaps else "no gaps"
    )


def _gather(files: Sequence[Path], named: Sequence[Path], mapping: Mapping[str, Wanted | None]) -> _LogSoFar:
    found = _LogSoFar()
    distinct = len({file.name for file in files}) == len(files)
    for file in files:
        name = file.name if distinct else str(file)
        try:
            tables = open_tables(file)
        except NoTableError:
            if file in named:
                raise
            found.unused.append(f"{name}: unused, since it holds no table")
            continue
        for table in tables:
            kind = f"{name}, {table.label} lines" if len(tables) > 1 else name
            found.counts[name].update(table.skipped)
            found.titles |= dict.fromkeys(title(table, at) for at in range(len(table.columns)))
            if chosen := _choose(table, mapping, len(files) == len(tables) == 1):
                _take(table, kind, chosen, mapping.get("time"), found)
            else:
                found.unused.append(f"{kind}: unused, since no channel was recognised in it")
    return found


def read_log(paths: Sequence[Path], columns: Mapping[str, str] = {}) -> Log:
    """Read files or folders as one log.

    `columns` names what cannot be recognised, like {"rate": "GX,GY,-GZ in deg/s"}.
    """
    mapping = read_mapping(columns)
    files = log_files(paths)
    found = _gather(files, [Path(path) for path in paths], mapping)
    pa.default_memory_pool().release_unused()  # Free the cells before cleaning needs memory of its own.
    available = (
        f"the columns are {_short_list(list(found.titles), 30)}"
        if found.titles
        else "there is no table of numbers"
    )
    for name, wanted in mapping.items():
        if wanted and not (
            found.time_is_mapped or not found.clocks if name == "time" else name in found.pieces
        ):
            raise InputError(f'--columns "{wanted.text}": no file has numbers in such columns; {available}')
    if len(found.clocks) > 1:
        raise InputError(
            f"{found.clocks[True]} has dates, but {found.clocks[False]} has plain seconds; export both with one"
            " clock, or name a time that both have, like --columns time=OBT"
        )
    channels = {name: _cleaned(name, found) for name in KINDS if name in found.pieces}
    if not (channels := {name: channel for name, channel in channels.items() if len(channel.time_s)}):
        raise InputError(
            f"{_short_list([str(path) for path in paths], 3)}: no channel was recognised; name them, like --columns"
            f' "rate={KINDS["rate"].example}"; {available}'
        )
    epoch_s = float(min(channel.time_s[0] for channel in channels.values())) if True in found.clocks else None
    if epoch_s is not None:
        # A float holds a date to a tenth of a microsecond, which would show as jitter.
        channels = {
            n: Channel(np.round(c.time_s - epoch_s, 6), c.values, c.source) for n, c in channels.items()
        }
    dropped = [
        f"{name}: {count:,} {what if count > 1 else _singular(what)}"
        for name, counts in found.counts.items()
        for what, count in counts.items()
        if count
    ]
    others = [f.name for p in map(Path, paths) if p.is_dir() for f in folder_files(p) if f not in files]
    dropped += found.unused
    if others:
        dropped.append(f"unused files: {_short_list(others)}")
    understood = [_described(name, channel, found) for name, channel in channels.items()]
    start = "" if epoch_s is None else f"; 0 s is {to_datetime(epoch_s):%Y-%m-%d %H:%M:%S} UTC"
    understood.append(f"time: {'; '.join(found.time_forms)}{start}")
    if len(found.attitude_frames - {""}) > 1:
        raise InputError(
            f"the attitudes are relative to different frames ({', '.join(sorted(found.attitude_frames - {''}))});"
            " fit the files of one frame"
        )
    frame = found.attitude_frames.pop() if len(found.attitude_frames) == 1 else ""
    return Log(
        channels,
        epoch_s,
        found.order_is_sure,
        [*understood, *found.remarks],
        dropped,
        frame,
        found.scalar_came_first,
    )

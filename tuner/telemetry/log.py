"""A log: the channels of one or more files, on one clock and in SI."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from tuner.environment.clock import to_datetime
from tuner.errors import InputError
from tuner.inputs.cells import system_allocator
from tuner.inputs.chunks import spread
from tuner.telemetry.cleaning import Samples, keep_measurements
from tuner.telemetry.files import folder_files, log_files
from tuner.telemetry.frames import INERTIAL
from tuner.telemetry.garbage import garbage_dates
from tuner.telemetry.gathering import Gathered, gather, only_rows
from tuner.telemetry.joining import Piece, join
from tuner.telemetry.mapping import KINDS, Wanted, read_mapping
from tuner.telemetry.names import short_list
from tuner.telemetry.pairing import MOST_SKEW_S, paired
from tuner.telemetry.selection import Selection, shown_time
from tuner.telemetry.size import within_limits

__all__ = ["Channel", "Log", "files_of_log", "read_log"]

_GAP_INTERVALS = 1.5  # A time step of more than this many usual intervals is reported as a gap.
_MOST_NORM_ERROR = 0.05  # of a unit quaternion
_LEAST_COMMAND_SPREAD = 0.1  # of its mean; a dipole that varies less is taken for the spacecraft's own
_ROUNDING_S = 1e-6  # of a date in a float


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
    # The start and the end of each gap that --where made. However short it is, no arc may cross it.
    left_out_s: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))


@dataclass(frozen=True)
class _Origin:
    """What messages say of a channel's pieces, which are not kept once they are joined."""

    files: str
    columns: str
    unit: str

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> "_Origin":
        """Return the origin of these pieces."""
        unit = " and ".join(dict.fromkeys(piece.unit for piece in pieces))
        return cls(short_list([piece.file for piece in pieces], 3), pieces[0].columns, unit)

    def __str__(self) -> str:
        return f"{self.files}: {self.columns}"


def _singular(counted: str) -> str:
    return re.sub(r"\b(row|line|zero|spike|quaternion|value)s", r"\1", counted, count=1)


def _piece_lists(found: Gathered) -> Iterator[tuple[str, str, list[Piece]]]:
    """Yield every list of pieces, with its channel and the word for what it has at each time."""
    for channel, pieces in found.pieces.items():
        yield channel, "rows", pieces
    for channel, axes in found.loose:
        for pieces in axes:
            yield channel, "values", pieces


def _set_clock(found: Gathered, offset_s: float) -> None:
    """Drop the rows with a garbage date, and subtract the clock's offset from the rest."""
    places = [
        (channel, noun, pieces, at)
        for channel, noun, pieces in _piece_lists(found)
        for at in range(len(pieces))
    ]
    if True in found.clocks and places:
        starts_s = np.array(found.starts_s)
        *masks, wrong = garbage_dates([*(pieces[at].time_s for *_, pieces, at in places), starts_s])
        found.starts_s = starts_s[~wrong].tolist()
        for (channel, noun, pieces, at), garbage in zip(places, masks, strict=True):
            found.counts[channel][f"{noun} with a garbage clock"] += int(garbage.sum())
            pieces[at] = only_rows(pieces[at], ~garbage)
    if offset_s:
        found.starts_s = [start_s - offset_s for start_s in found.starts_s]
        for *_, pieces, at in places:
            pieces[at] = replace(pieces[at], time_s=pieces[at].time_s - offset_s)


def _keep_span(found: Gathered, span_s: tuple[float, float]) -> None:
    """Leave out what is outside a span. Single axes keep a margin, so that no sample loses a partner."""
    for channel, noun, pieces in _piece_lists(found):
        margin_s = _ROUNDING_S + (MOST_SKEW_S if noun == "values" else 0)
        for at, piece in enumerate(pieces):
            inside = (piece.time_s >= span_s[0] - margin_s) & (piece.time_s <= span_s[1] + margin_s)
            found.counts[channel][f"{noun} left out by --from and --to"] += int((~inside).sum())
            pieces[at] = only_rows(piece, inside)
        pieces[:] = [piece for piece in pieces if len(piece.time_s)]


def _pair_axes(found: Gathered) -> None:
    """Turn each set of single axes into a piece of its channel."""
    while found.loose:
        channel, axes = found.loose.pop(0)
        if not all(axes):
            lone = sum(len(piece.time_s) for pieces in axes for piece in pieces)
            found.counts[channel]["values without a partner on the other axes"] += lone
            continue
        piece, skew_s = paired(channel, axes, True in found.clocks, found.counts[channel])
        found.pieces[channel].append(piece)
        if skew_s > _ROUNDING_S:
            found.remarks[
                f"{channel}: axes stamped up to {1e3 * skew_s:.3g} ms apart are read as one sample"
            ] = None


def _select(found: Gathered, selection: Selection) -> None:
    """Bring the pieces onto the true clock, keep the chosen span of them, and pair the single axes."""
    _set_clock(found, selection.offset_s)
    dated = True in found.clocks
    times_s = [piece.time_s for *_, pieces in _piece_lists(found) for piece in pieces if len(piece.time_s)]
    if not times_s:
        found.pieces.clear()
        return
    first_s = min(time_s.min() for time_s in times_s)
    last_s = max(time_s.max() for time_s in times_s)
    span_s = selection.span_s(min([first_s, *found.starts_s]) if dated else None)
    _keep_span(found, span_s)
    if found.loose:
        _pair_axes(found)
        _keep_span(found, span_s)
    found.pieces = {channel: pieces for channel, pieces in found.pieces.items() if pieces}
    if not found.pieces and (ends := [end for end in (selection.start, selection.end) if end]):
        raise InputError(
            f"{' '.join(f'{end.flag} {end.text}' for end in ends)}: no row is in that span; the rows"
            f"{' that meet --where' if selection.conditions else ''} run from {shown_time(first_s, dated)} to"
            f" {shown_time(last_s, dated)}{', after the offset' if selection.offset_s else ''}"
        )


def _left_out_s(channels: Mapping[str, Channel], unmet_s: np.ndarray) -> np.ndarray:
    """Return the start and the end of each gap of any channel in which `--where` ceases to hold."""
    gaps_s = [np.empty((0, 2))]
    for channel in channels.values():
        if len(unmet_s) and len(steps_s := np.diff(channel.time_s)):
            rows = np.flatnonzero(steps_s > _GAP_INTERVALS * np.median(steps_s))
            ends_s = np.column_stack([channel.time_s[rows], channel.time_s[rows + 1]])
            gaps_s.append(ends_s[np.diff(np.searchsorted(unmet_s, ends_s))[:, 0] > 0])
    return np.unique(np.concatenate(gaps_s), axis=0)


def _drop_own_moment(channels: dict[str, Channel], found: Gathered, origins: Mapping[str, _Origin]) -> None:
    """Remove a dipole that stands still and is not named as the coils', since that is the residual moment."""
    dipole = channels.get("dipole")
    if dipole is None or found.dipole_is_sure or len(dipole.time_s) < 10:
        return
    variation = np.linalg.norm(spread(dipole.values).std(axis=0))
    if variation < _LEAST_COMMAND_SPREAD * np.linalg.norm(dipole.values.mean(axis=0)):
        del channels["dipole"]
        found.unused.append(
            f"{dipole.source}: unused, since it is constant like a residual moment; if it is the coils' command, add"
            f' --columns "dipole={origins["dipole"].columns}"'
        )


def _normalise(attitude: Samples, origin: _Origin) -> None:
    """Scale quaternions to a length of 1, and drop those that are far from it."""
    norms = np.sqrt(np.einsum("ij,ij->i", attitude.values, attitude.values))
    if abs((usual := np.median(spread(norms))) - 1) > _MOST_NORM_ERROR:
        raise InputError(
            f"{origin}: these have a length of {usual:.3g}, so they are no unit quaternions; name others, like"
            f' --columns "attitude={KINDS["attitude"].example}", or add --columns attitude=none'
        )
    attitude.values /= norms[:, None]
    attitude.drop(
        "quaternions not of length 1", (norms < 1 - _MOST_NORM_ERROR) | (norms > 1 + _MOST_NORM_ERROR)
    )


def _cleaned(found: Gathered, origins: Mapping[str, _Origin]) -> dict[str, Channel]:
    """Join each channel's pieces, and drop the rows that are not measurements."""
    dated = True in found.clocks
    samples = {
        name: Samples(*join(name, found.pieces[name], dated, found.counts[name]), found.counts[name])
        for name in origins
    }
    keep_measurements(samples)
    if "attitude" in samples and len(samples["attitude"].time_s):
        _normalise(samples["attitude"], origins["attitude"])
    return {name: Channel(own.time_s, own.values, str(origins[name])) for name, own in samples.items()}


def _since(time_s: np.ndarray, epoch_s: float) -> np.ndarray:
    """Return dates as seconds from an epoch."""
    since_s = time_s - epoch_s
    # A float holds a date to a tenth of a microsecond, which would show as jitter.
    return since_s.round(6, out=since_s)


def _described(name: str, channel: Channel, unit: str, found: Gathered) -> str:
    """Return the line that tells the user how a channel was read."""
    if name == "attitude":
        unit = (
            f"with {found.assumed_scalar} taken for the scalar"
            if found.assumed_scalar
            else "as x, y, z, scalar"
        )
    else:
        unit = f"in {unit}"
    line = f"{name}: {channel.source} {unit}; {len(channel.time_s):,} rows"
    if not len(steps_s := np.diff(channel.time_s)):
        return line
    usual_s = np.median(spread(steps_s))
    gaps = int((steps_s > _GAP_INTERVALS * usual_s).sum())
    return f"{line} over {steps_s.sum():,.7g} s, every {usual_s:.4g} s, " + (
        f"{gaps:,} gap{'s' if gaps > 1 else ''} of up to {steps_s.max():,.6g} s" if gaps else "no gaps"
    )


def files_of_log(paths: Sequence[Path], columns: Mapping[str, str]) -> list[Path]:
    """Return the files that `read_log` reads. A folder also gives any file that `columns` names."""
    return log_files(paths, [wanted.file for wanted in read_mapping(columns).values() if wanted])


def _read(
    paths: Sequence[Path], files: Sequence[Path], mapping: Mapping[str, Wanted | None], selection: Selection
) -> Log:
    """Read a log's files, which `paths` named."""
    found = gather(files, [Path(path) for path in paths], mapping, selection)
    pa.default_memory_pool().release_unused()  # Free the cells before cleaning needs memory of its own.
    available = (
        f"the columns are {short_list(list(found.titles), 30)}"
        if found.titles
        else "there is no table of numbers"
    )
    held = {channel for channel, *_ in _piece_lists(found)}
    left_out = any(
        count and "--where" in what for counts in found.counts.values() for what, count in counts.items()
    )
    if left_out and not held:
        raise InputError(
            f"--where: no row of a channel has {' and '.join(map(str, selection.conditions))}; all conditions must hold"
            " at once, and a state holds from its time stamp until the next"
        )
    for name, wanted in mapping.items():
        if wanted and not (found.time_is_mapped or not found.clocks if name == "time" else name in held):
            among = " in the rows that meet --where" if left_out else ""
            raise InputError(
                f'--columns "{wanted.text}": no file has numbers in such columns{among}; {available}'
            )
    if len(found.clocks) > 1:
        raise InputError(
            f"{found.clocks[True]} has dates, but {found.clocks[False]} has plain seconds; export both with one"
            " clock, or name a time that both have, like --columns time=OBT"
        )
    _select(found, selection)
    origins = {name: _Origin.of(found.pieces[name]) for name in KINDS if name in found.pieces}
    channels = _cleaned(found, origins)
    _drop_own_moment(channels, found, origins)
    if not (channels := {name: channel for name, channel in channels.items() if len(channel.time_s)}):
        raise InputError(
            f"{short_list([str(path) for path in paths], 3)}: no channel was recognised; name them, like --columns"
            f' "rate={KINDS["rate"].example}"; {available}'
        )
    epoch_s = float(min(channel.time_s[0] for channel in channels.values())) if True in found.clocks else None
    if epoch_s is not None:
        channels = {name: replace(own, time_s=_since(own.time_s, epoch_s)) for name, own in channels.items()}
    dropped = [
        f"{name}: {count:,} {what if count > 1 else _singular(what)}"
        for name, counts in found.counts.items()
        for what, count in counts.items()
        if count
    ]
    others = [f.name for p in map(Path, paths) if p.is_dir() for f in folder_files(p) if f not in files]
    dropped += found.unused
    if others:
        dropped.append(f"unused files: {short_list(others)}")
    understood = [_described(name, channel, origins[name].unit, found) for name, channel in channels.items()]
    start = "" if epoch_s is None else f"; 0 s is {to_datetime(epoch_s):%Y-%m-%d %H:%M:%S} UTC"
    offset = f", less {selection.offset_text}" if selection.offset_s else ""
    understood.append(f"time: {'; '.join(list(found.time_forms)[:8])}{offset}{start}")
    if len(found.attitude_frames) > 1 and found.attitude_frames - {"", INERTIAL}:
        frames = ", ".join(sorted(frame or "none stated" for frame in found.attitude_frames))
        raise InputError(
            f"the attitudes are relative to different frames ({frames}); fit the files of one frame"
        )
    frame = found.attitude_frames.pop() if len(found.attitude_frames) == 1 else ""
    left_out_s = _left_out_s(channels, found.unmet_s - selection.offset_s - (epoch_s or 0.0))
    understood += found.remarks
    return Log(
        channels,
        epoch_s,
        not found.assumed_scalar,
        understood,
        dropped,
        frame,
        found.scalar_came_first,
        left_out_s,
    )


def read_log(
    paths: Sequence[Path], columns: Mapping[str, str] = {}, selection: Selection | None = None
) -> Log:
    """Read files or folders as one log.

    `columns` names what cannot be recognised, like {"rate": "GX,GY,-GZ in deg/s"}. `selection` chooses the rows.
    """
    selection = selection or Selection()
    mapping = read_mapping(columns)
    files = files_of_log(paths, columns)
    with within_limits(files), system_allocator():
        return _read(paths, files, mapping, selection)

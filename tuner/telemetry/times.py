"""Finds a table's time, and reads it as seconds or as dates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
import pyarrow as pa

from tuner.environment.clock import J2000_JD, to_epoch_s
from tuner.errors import InputError
from tuner.inputs.chunks import marked, selected, spread, spread_steps
from tuner.inputs.dates import zone_s
from tuner.inputs.tables import Table
from tuner.kernel.constants import DAY_S
from tuner.telemetry import dates
from tuner.telemetry.channels import title
from tuner.telemetry.garbage import garbage_dates
from tuner.telemetry.mapping import Wanted
from tuner.telemetry.names import converts, factor, parse_name, unit_named, word_set, words_in
from tuner.telemetry.recognition import stated_unit

_TIME = word_set(
    "t ts time times timestamp stamp utc gmt date datetime epoch obt met scet sclk clock unix unixtime posix"
    " elapsed uptime seconds secs sec millis micros ms mjd jd timeseconds zeit datum rtc"
)
_OTHER = word_set(
    "received receive reception rx ert ground downlink terminal since step delta dt zone temp valid mode"
    " recv rcv arrival ingest ingestion insert inserted stored storage archived created"
)
_UNIX_EPOCH_S = to_epoch_s(datetime(1970, 1, 1))
_GPS_EPOCH_S = to_epoch_s(datetime(1980, 1, 6)) - 18  # GPS time is ahead of UTC by 18 leap seconds.
_JULIAN = {"mjd": J2000_JD - 2400000.5, "jd": J2000_JD}
_UNIX_SPAN_S = (9.4e8, 4.2e9)  # the years 2000 to 2100
_UNIX_UNITS = ("s", "ms", "us", "ns")
_ALL_ONES = (2.0**32 - 1, 2.0**64)  # what a counter reads that was never written
_YEAR_S = 365 * DAY_S


@dataclass(frozen=True)
class Times:
    """The time of each row of a table, and the columns and the form that it was read from."""

    seconds: np.ndarray  # NaN where unreadable; an epoch if dated
    dated: bool
    columns: tuple[int, ...]
    form: str
    name: str = ""  # of those columns, for the user


def _named(table: Table, columns: tuple[int, ...]) -> str:
    return ",".join(title(table, at) for at in columns)


def _unix_unit(known: np.ndarray, units: Sequence[str]) -> str | None:
    """Return the unit in which these numbers are Unix time, or None. Many may be from before the clock was set."""
    for unit in units:
        seconds = known * factor(unit, "s")
        inside = (seconds > _UNIX_SPAN_S[0]) & (seconds < _UNIX_SPAN_S[1])
        unset = (seconds < _YEAR_S) | (seconds > _UNIX_SPAN_S[1])
        runs = inside.sum() >= 10 and np.ptp(seconds[inside]) > 0
        if inside.mean() > 0.5 or (runs and inside.mean() > 0.1 and (inside | unset).all()):
            return unit
    return None


def _without_unwritten(values: np.ndarray) -> np.ndarray:
    """Return a counter with NaN where it reads all ones, or zero between two readings that run on."""
    for unwritten in _ALL_ONES:
        values[values == unwritten] = np.nan
    if not (values[1:] == 0).any():
        return values
    live = np.flatnonzero(values > 0)
    zeros = np.flatnonzero(values == 0)
    after = np.searchsorted(live, zeros)
    if len(live) > 1:
        between = (after > 0) & (after < len(live))
        runs_on = values[live[after[between]]] > values[live[after[between] - 1]]
        values[zeros[between][runs_on]] = np.nan
    return values


def _usual_step(known: np.ndarray) -> float:
    """Return the median step between a counter's different readings, or 1 if it has only one."""
    steps = spread_steps(np.sort(known))
    return float(np.median(steps[steps > 0])) if steps.any() else 1.0


def _counted(table: Table, at: int, given: str | None) -> Times:
    """Read times from a column of numbers."""
    values, rows_of = table.measured(at)
    words = set(words_in(title(table, at)))
    unit = given or stated_unit(table, at) or unit_named(title(table, at))
    unit = None if title(table, at).lower() == "t" and unit == "T" else unit
    if not len(known := selected(values, np.isfinite(values))):
        return Times(values, False, (at,), "seconds")
    step = _usual_step(known)
    known = spread(known).copy()
    middle = np.median(known)
    for word in words & set(_JULIAN):
        values -= _JULIAN[word]
        values *= DAY_S
        return Times(values, True, (at,), "Julian dates")
    if not unit and 1.9e13 < middle < 2.2e13:  # digits alone, from the year down to the second
        return _written(table, at, None)
    if unit and not converts(unit, "s"):
        raise InputError(
            f'{table.path}: "{unit}" is no unit of time; name the time, like --columns "time=OBT in ms"'
        )
    if each := _unix_unit(known, [unit] if unit else _UNIX_UNITS):
        name, start_s = ("GPS", _GPS_EPOCH_S) if "gps" in words else ("Unix", _UNIX_EPOCH_S)
        values *= factor(each, "s")
        values += start_s
        return Times(values, True, (at,), f"{name} time in {each}")
    values = _without_unwritten(values)
    if not unit and 36526 < middle < 73050 and step < 9e-4:
        raise InputError(
            f"{table.path}: {title(table, at)} looks like a spreadsheet's count of days; save it as ISO dates, or"
            f' add --columns "time={title(table, at)} in days"'
        )
    if not unit and step >= 100 and not (known % 1).any():
        raise InputError(
            f"{table.path}: {title(table, at)} goes up by {step:g} a row, which may be seconds or milliseconds;"
            f' say which, like --columns "time={title(table, at)} in ms"'
        )
    is_bare = np.ones(len(values), bool)
    for own, rows in rows_of.items():
        np.multiply(values, factor(own, "s") if converts(own, "s") else np.nan, out=values, where=rows)
        is_bare &= ~rows
    np.multiply(values, factor(unit or "s", "s"), out=values, where=is_bare)
    return Times(values, False, (at,), unit or "s, for want of a unit")


def _written(table: Table, at: int, order: str | None) -> Times:
    """Read times from a column of dates with times, or of times of day."""
    zone = re.search(r"(?:UTC|GMT)\s*[+-]\d\d?(?::?\d\d)?", title(table, at))
    seconds, dated = dates.read_moments_s(table.columns[at], order, zone_s(zone[0]) if zone else 0)
    return Times(seconds, dated, (at,), "dates" if dated else "times of day")


def _is_day(table: Table, at: int) -> bool:
    cells = table.sample(at)
    day = r"\d+[-/.]\d+[-/.]\d+|\d{4}[-/]\d{3}|20\d\d[01]\d[0-3]\d|[^:]*[a-zA-Z]{3}[^:]*\d\d"
    return 2 * sum(bool(re.fullmatch(day, cell)) for cell in cells) > len(cells)


def _read(table: Table, columns: tuple[int, ...], given: str | None) -> Times:
    order, unit = (given, None) if given in dates.ORDERS else (None, given)
    *days, at = sorted(columns, key=lambda at: not _is_day(table, at))
    if pa.types.is_duration(table.columns[at].type):
        return Times(table.columns[at].to_numpy() / np.timedelta64(1, "s"), False, columns, "s")
    cells = table.sample(at)
    written = 2 * sum(bool(re.search(r"\d:\d\d|\d:\d:\d|\d[T_ ]\d\d", cell)) for cell in cells) > len(cells)
    try:
        times = _written(table, at, order) if written else _counted(table, at, unit)
        if days and not times.dated:
            seconds = dates.read_days_s(table.columns[days[0]], order)
            seconds += times.seconds
            return Times(seconds, True, columns, "dates")
    except dates.UnclearOrderError as error:
        raise InputError(
            f"{table.path}: {error} may have its day or its month first; say which, with --columns"
            f' "time={_named(table, columns)} in dmy" (or mdy, ymd)'
        ) from None
    if written and not times.dated:  # midnight is no restart
        known = np.isfinite(times.seconds)
        known_s = selected(times.seconds, known)
        midnights = marked(
            lambda rows: np.abs(np.diff(known_s[rows], prepend=known_s[rows][:1])) > 0.75 * DAY_S,
            len(known_s),
            1,
        )
        rows = np.flatnonzero(midnights)
        passed = np.zeros(len(known_s), np.int32)
        passed[rows] = np.sign(known_s[rows - 1] - known_s[rows])
        known_s += DAY_S * np.cumsum(passed, out=passed)
        times.seconds[known] = known_s
    return times


def _runs_like_unix_time(table: Table, at: int) -> bool:
    """Return True if a column holds Unix times that go one way, whatever its name."""
    known = np.array(
        [float(cell) for cell in table.sample(at) if re.fullmatch(r"\d+(\.\d*)?([eE]\+?\d+)?", cell)]
    )
    if len(known) < 3 or not (unit := _unix_unit(known, _UNIX_UNITS)):
        return False
    steps_s = np.diff(known) * factor(unit, "s")
    steps_s = steps_s[steps_s != 0]
    return len(steps_s) > 1 and abs(np.sign(steps_s).mean()) > 0.7 and np.median(np.abs(steps_s)) < DAY_S


def _candidates(table: Table, taken: set[int]) -> list[tuple[int, ...]]:
    free = [at for at in range(len(table.columns)) if at not in taken]
    names = {at: parse_name(title(table, at)) for at in free}
    named = [
        at
        for at, name in names.items()
        if _TIME & set(name.words)
        and (not name.unit or converts(name.unit, "s"))
        and (name.words != ("t",) or not name.axis)
        and not converts(table.cell_unit(at) or "s", "K")
    ]
    # A bare T beside a time is a temperature.
    named = [at for at in named if not _OTHER & set(names[at].words) and title(table, at) != "T"] or named
    days = [
        at
        for at in free
        if _is_day(table, at) and (at in named or "day" in names[at].words or not table.header)
    ]
    clocks = [at for at in named if at not in days] or [
        at for at in free if any(re.search(r"\d:\d[\d:]", cell) for cell in table.sample(at)[:3])
    ]
    clocks = clocks or [
        at for at in free if converts(names[at].unit or "s", "s") and _runs_like_unix_time(table, at)
    ]
    return [(*days[:1], at) for at in clocks]


def time_columns(table: Table, wanted: Wanted | None, taken: set[int]) -> list[tuple[int, ...]]:
    """Return the columns of each clock that a table may have. `taken` are the channels' columns."""
    choice = wanted.find(table) if wanted else None
    return [choice.columns] if choice and choice.columns else _candidates(table, taken)


def _agree(a: Times, b: Times) -> bool:
    if a is b:
        return True
    both = np.isfinite(a.seconds) & np.isfinite(b.seconds)
    for times in (a, b):
        if times.dated:
            both &= ~garbage_dates([times.seconds])[0]
    rows = spread(np.flatnonzero(both))
    return not both.any() or np.ptp(np.percentile(a.seconds[rows] - b.seconds[rows], [1, 99])) <= 1.001


def _count_distinct(times: Times) -> int:
    ordered_s = np.sort(times.seconds)
    return 1 + int(np.count_nonzero(ordered_s[1:] > ordered_s[:-1]))


def _without_wild(times: Times) -> Times:
    """Mark a row's time as unreadable if it is far from two neighbours that are close to each other."""
    known = np.isfinite(times.seconds)
    known_s = selected(times.seconds, known)
    if len(known_s) < 3 or not (usual_s := spread_steps(known_s)).any():
        return times
    near_s = 10 * np.median(np.abs(usual_s[usual_s != 0]))

    def is_wild(rows: slice) -> np.ndarray:
        steps_s = np.diff(known_s[rows])
        away_s = np.minimum(np.abs(steps_s[1:]), np.abs(steps_s[:-1]))
        wild = np.abs(steps_s[1:] + steps_s[:-1]) < near_s
        # Dates that are years away are found among those of the whole log.
        wild &= (away_s > max(near_s, DAY_S)) & (away_s < _YEAR_S) if times.dated else away_s > near_s
        return np.pad(wild, 1)

    known[known.copy()] = marked(is_wild, len(known_s), 1)
    times.seconds[known] = np.nan
    return times


def read_times(table: Table, wanted: Wanted | None, taken: set[int]) -> Times:
    """Find a table's time and read it, or raise InputError if it is ambiguous. `taken` are the channels' columns."""
    choice = wanted.find(table) if wanted else None
    if not (candidates := time_columns(table, wanted, taken)):
        raise InputError(
            f"{table.path}: cannot tell which column holds the time; name or number it, like --columns"
            f' "time={title(table, 0)} in ms"'
        )
    read = [_read(table, columns, choice.unit if choice else None) for columns in candidates]
    if not (readable := [times for times in read if np.isfinite(times.seconds).mean() >= 0.5]):
        cell = " ".join((table.sample(at) or [""])[0] for at in candidates[0])
        raise InputError(
            f"{table.path}: cannot read {cell!r} in {_named(table, candidates[0])} as a time; write it like"
            " 2027-04-03T12:00:00Z, with an offset such as +02:00 for another zone, or name another column"
            " with --columns time=NAME"
        )
    distinct = {times.columns: _count_distinct(times) if len(readable) > 1 else 0 for times in readable}
    best = max(readable, key=lambda times: (times.dated, distinct[times.columns]))
    if other := next((times for times in readable if not _agree(times, best)), None):
        raise InputError(
            f"{table.path}: {_named(table, best.columns)} and {_named(table, other.columns)} are clocks that"
            f' differ; choose, like --columns "time={_named(table, best.columns)}"'
        )
    finest = max(readable, key=lambda times: distinct[times.columns])
    # Dates in whole seconds may stand beside a finer counter.
    if distinct[finest.columns] > 1.5 * distinct[best.columns]:
        seconds = finest.seconds + np.nanpercentile(spread(best.seconds) - spread(finest.seconds), 99)
        best = replace(best, seconds=seconds, columns=best.columns + finest.columns)
    return _without_wild(replace(best, name=_named(table, best.columns)))

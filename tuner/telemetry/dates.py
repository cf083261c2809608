"""Reads dates and times of day in bulk. A log has few different days and zones, so each is read once."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.inputs.cells import chunks_of, mask, matches
from tuner.inputs.chunks import counts_of, spans
from tuner.inputs.dates import day_s, zone_s
from tuner.kernel.constants import DAY_S

ORDERS = ("dmy", "mdy", "ymd")
_MOMENT = (
    r"^(?:(?P<day>.*?\d)(?:[T\s_:/,-]+| at ))??(?P<hour>\d\d?):(?P<minute>\d\d?)"
    r"(?::(?P<second>\d\d?(?:[.,]\d+)?))?"
    r"\s*(?P<half>[aApP]\.?[mM]\.?|)\s*(?P<zone>[a-zA-Z]*\s*(?:[+-]\d\d?(?::?\d\d)?)?)(?: UTC)?(?P<year> ?\d{4}|)$"
)
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?Z?$"
_COMPACT = r"^(\d{4}-?\d\d-?\d\d|\d{4}-\d{3})[T_ -]?(\d\d)[-.]?(\d\d)[-.]?(\d\d)"


class UnclearOrderError(ValueError):
    """The day and the month cannot be distinguished. The message is one such date."""


def _days_s(texts: Sequence[str], rows: np.ndarray, order: str | None) -> np.ndarray:
    """Return the epoch of each date. `rows` counts each text, so that one garbled date does not decide the order."""
    if order:
        orders: Sequence[str] = [order]
    elif re.fullmatch(r"\d\d?\.\d\d?\.\d+", commonest := texts[int(rows.argmax())]):
        orders = ["dmy"]  # nobody puts the month first with dots
    else:
        orders = ORDERS if re.fullmatch(r"\d\d-\d\d-\d\d", commonest) else ORDERS[:2]
    readings = [np.array([day_s(text, each) for text in texts]) for each in orders]
    read = [rows[np.isfinite(days_s)].sum() for days_s in readings]
    readings = [days_s for days_s, count in zip(readings, read, strict=True) if count >= 0.99 * max(read)]
    if all(np.array_equal(days_s, readings[0], equal_nan=True) for days_s in readings):
        return readings[0]
    # A log that runs past midnight goes on to the next day, not to the next month.
    running = [days_s for days_s in readings if (np.diff(np.unique(days_s)) == DAY_S).any()]
    if len(running) != 1:
        raise UnclearOrderError(texts[int(rows.argmax())])
    return running[0]


def _each(cells: pa.Array, read: Callable[[str], float]) -> np.ndarray:
    """Apply `read` once to each distinct text, and return its result for every cell, with NaN for nulls."""
    coded = cells.dictionary_encode()
    results = np.array([*map(read, coded.dictionary.to_pylist()), np.nan])
    return results[coded.indices.fill_null(-1).to_numpy()]


class _Days:
    """The dates of a column. They are read once all are known, since any of them may settle the order."""

    def __init__(self, count: int) -> None:
        self._code_of: dict[str, int] = {}
        self._codes = np.empty(count, np.int32)  # 0 for no date

    def note(self, rows: slice, cells: pa.Array) -> None:
        """Take note of the dates in these rows."""
        codes = _each(cells, lambda text: self._code_of.setdefault(text, len(self._code_of) + 1))
        self._codes[rows] = np.nan_to_num(codes)

    def add_to(self, seconds: np.ndarray, order: str | None) -> np.ndarray:
        """Add the epoch of each row's midnight, or NaN, to `seconds`, and return them."""
        counts = counts_of(self._codes, len(self._code_of) + 1)
        days_s = np.r_[np.nan, _days_s(list(self._code_of), counts[1:], order) if self._code_of else []]
        for span in spans(len(seconds)):
            seconds[span] += days_s[self._codes[span]]
        return seconds


def read_days_s(cells: pa.ChunkedArray, order: str | None) -> np.ndarray:
    """Return the epoch of each date's midnight, or NaN. `order` is one of `ORDERS`, or None to infer it."""
    days = _Days(len(cells))
    for rows, chunk in chunks_of(cells):
        days.note(rows, chunk.cast(pa.string()))
    return days.add_to(np.zeros(len(cells)), order)


def _parts(cells: pa.Array) -> list[pa.Array]:
    """Return the groups of `_MOMENT` in each cell."""
    if not matches(cells, _ISO).all():
        return pc.extract_regex(
            pc.replace_substring_regex(cells, _COMPACT, r"\1T\2:\3:\4"), _MOMENT
        ).flatten()
    # The commonest form is cut at fixed places, which is several times faster.
    bare = pc.ascii_rtrim(cells, "Z").cast(pa.binary())
    places = ((0, 10), (11, 13), (14, 16), (17, 60))
    fields = [pc.binary_slice(bare, start, stop).cast(pa.string()) for start, stop in places]
    nothing = pa.repeat("", len(cells))
    return [*fields, nothing, pc.if_else(pc.ends_with(cells, "Z"), "Z", ""), nothing]


def read_moments_s(cells: pa.ChunkedArray, order: str | None, plain_zone_s: float) -> tuple[np.ndarray, bool]:
    """Return each cell's time, NaN if it is unreadable, and whether the cells have dates.

    Times with dates are epochs, and the others count from midnight. `plain_zone_s` is the offset from UTC of a
    time that states no zone.
    """
    seconds = np.empty(len(cells))
    days = _Days(len(cells))
    past_the_day = np.empty(len(cells), bool)
    readable = 0
    dated = 0
    for rows, chunk in chunks_of(cells):
        day, *clock, half, zone, year = _parts(chunk.cast(pa.string()))
        hour, minute, second = (
            pc.replace_substring(pc.ascii_lpad(part, 1, "0"), ",", ".")
            .cast(pa.float64())
            .to_numpy(zero_copy_only=False)
            for part in clock
        )
        noon = _each(half, lambda text: {"a": 0, "p": 12}.get(text[:1].lower(), -1))
        clock_s = 3600 * np.where(noon >= 0, hour % 12 + noon, hour) + 60 * minute + second
        # A minute of one digit with nothing after it was cut.
        is_cut = mask(pc.less(pc.binary_length(clock[1]), 2)) & mask(pc.equal(clock[2], ""))
        clock_s[(minute >= 60) | (second >= 61) | is_cut] = np.nan
        seconds[rows] = clock_s - _each(zone, lambda text: zone_s(text) if text else plain_zone_s)
        past_the_day[rows] = hour > 24
        readable += len(day) - day.null_count
        dated += int(mask(pc.not_equal(day, "")).sum())
        days.note(rows, pc.ascii_rtrim(pc.binary_join_element_wise(day, year, " "), " "))
    if not dated or 2 * dated < readable:
        return seconds, False
    seconds[past_the_day] = np.nan
    return days.add_to(seconds, order), True

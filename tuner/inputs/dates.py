"""Dates as people write them. A mission's single date must be beyond doubt; a log has its other rows to go by."""

import math
import re
from datetime import date, datetime, timedelta

import numpy as np

from tuner.environment.clock import to_datetime, to_epoch_s
from tuner.kernel.constants import DAY_S

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|(?:nov|dec)(?:ember)?)"
)
_WEEKDAY = rf"\b({'|'.join(_WEEKDAYS)})(?:s|rs?|[a-z]*day)?\b"
_ZONE = r"(?:z|utcg?|ut|gmt)(?![a-z])"
_CLOCK = re.compile(
    r"(?:(?<=\d)t)?(?<!\d)(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?(?![\d:])|(?= ?[ap]\.?m\b))"
    rf" ?(?:(?P<half>[ap])\.?m\b\.?)? ?\(?(?P<zone>(?:{_ZONE})? ?(?:[+-]\d\d?(?::?\d\d)?(?![\d-]))?)\)?"
)
# With their separators made spaces. A year has four digits, since "21 Mar 27" could be in 2021.
_DAY = re.compile(
    rf"\d\d? ?{_MONTH} ?\d{{4}}|{_MONTH} ?\d\d? \d{{4}}|\d{{4}} ?{_MONTH} ?\d\d?"
    r"|\d{4} \d\d? \d\d?|\d{4} ?\d{3}|\d{8}|\d\d? \d\d? \d{4}"
)
_MJD_OF_2000 = 51544
_JD_MINUS_MJD = 2400000.5


def _full_year(year: int) -> int:
    return year + 2000 if year < 100 else year


def day_s(text: str, order: str) -> float:
    """Return the epoch of a date's midnight, or NaN. `order`, like "dmy", counts only where the text leaves it open."""
    parts = re.findall(r"\d+", text)
    months = [at + 1 for at, name in enumerate(MONTHS) if name in text.lower()]
    if len(parts) == 1 and len(parts[0]) in (7, 8):
        parts = [parts[0][:4], *([parts[0][4:]] if len(parts[0]) == 7 else [parts[0][4:6], parts[0][6:]])]
    try:
        if months and len(parts) == 2:
            year, day = map(int, parts if len(parts[0]) == 4 else parts[::-1])
            found = date(_full_year(year), months[0], day)
        elif [len(part) for part in parts] == [4, 3]:
            found = date(int(parts[0]), 1, 1) + timedelta(int(parts[1]) - 1)
            if found.year != int(parts[0]):
                return np.nan
        else:
            named = dict(zip("ymd" if len(parts[0]) == 4 else order, map(int, parts), strict=True))
            found = date(_full_year(named["y"]), named["m"], named["d"])
    except (ValueError, IndexError, OverflowError):
        return np.nan
    return to_epoch_s(datetime(found.year, found.month, found.day)) if 1957 <= found.year <= 2200 else np.nan


def zone_s(text: str) -> float:
    """Return how far a time zone is ahead of UTC, or NaN if the text is no zone."""
    if not (found := re.fullmatch(r"(?:z|utc?|gmt)?\s*(?:([+-])(\d\d?):?(\d\d)?)?", text.strip().lower())):
        return np.nan
    return (-1 if found[1] == "-" else 1) * (3600 * int(found[2] or 0) + 60 * int(found[3] or 0))


def _clock_s(clock: re.Match[str]) -> float:
    """Return a time of day as seconds after midnight in UTC."""
    hour = int(clock["hour"])
    if hour > (12 if clock["half"] else 23):
        raise ValueError(f"has no such hour as {hour}")
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    ahead_s = zone_s(clock["zone"].replace("utcg", "utc"))
    if not abs(ahead_s) <= 14 * 3600:
        raise ValueError("has no such zone")
    second = float((clock["second"] or "0").replace(",", "."))
    return 3600 * hour + 60 * int(clock["minute"] or 0) + second - ahead_s


def _midnight_s(text: str) -> float:
    weekday = re.search(_WEEKDAY, text)
    text = re.sub(rf"{_WEEKDAY}|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|at|on|the|{_ZONE})\b", " ", text)
    text = re.sub(r"[\s,./:_()-]+", " ", text).strip()
    if found := re.fullmatch(r"(\d{4} )?(?:doy|day) ?(\d{1,3})(?(1)| (\d{4}))", text):
        text = f"{(found[1] or found[3]).strip()} {found[2]:0>3}"
    if not _DAY.fullmatch(text):
        if word := next((w for w in re.findall("[a-z]+", text) if not re.fullmatch(_MONTH, w)), None):
            raise ValueError(f'has "{word}", which is no English month, UTC or an offset such as +01:00')
        raise ValueError("is not a whole date with a year of four digits")
    readings = sorted({s for order in ("dmy", "mdy") if math.isfinite(s := day_s(text, order))})
    if len(readings) > 1:
        either = " or ".join(f"{to_datetime(s):%Y-%m-%d}" for s in readings)
        raise ValueError(f"is ambiguous: it could be {either}; put the year first, or name the month")
    if not readings:
        raise ValueError("is not a day of the calendar from 1957 to 2200")
    if weekday and _WEEKDAYS[to_datetime(readings[0]).weekday()] != weekday[1]:
        raise ValueError("does not fall on that day of the week")
    return readings[0]


def moment_s(text: str) -> float:
    """Return the epoch of a date that is not plain ISO 8601.

    The message of a ValueError continues a sentence that begins with the text.
    """
    text = " ".join(text[:200].lower().split())
    if found := re.fullmatch(
        r"(m?jd)[ =:]*(\d+\.?\d*)(?: utc)?", re.sub(r"^([\d.]+) (m?jd)", r"\2 \1", text)
    ):
        days = float(found[2]) - (_JD_MINUS_MJD if found[1] == "jd" else 0.0) - _MJD_OF_2000
        if not -43 * 365 < days < 200 * 365:  # GMAT's modified dates, which count from 1941, end here
            raise ValueError("is not from 1957 to 2200 (an MJD counts from 1858-11-17)")
        return to_epoch_s(datetime(2000, 1, 1)) + round(days * DAY_S, 3)
    if found := re.fullmatch(r"(\d{4}[-/: ]\d{3})(\.\d+)(?: utc)?", text):
        return _midnight_s(found[1]) + float(found[2]) * DAY_S
    if clock := _CLOCK.search(text):
        return _midnight_s(f"{text[: clock.start()]} {text[clock.end() :]}") + _clock_s(clock)
    return _midnight_s(text)

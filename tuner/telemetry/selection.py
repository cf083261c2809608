"""What the user chooses of a log: a span of time, the rows where columns have values, and the clock's offset."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from numbers import Real

import numpy as np

from tuner.environment.clock import to_datetime, to_epoch_s
from tuner.errors import InputError
from tuner.inputs.dates import moment_s
from tuner.telemetry.names import converts, factor

_DURATION = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([a-zA-Zµμ]*)"
_CLOCK = r"([+-]?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"


@dataclass(frozen=True)
class RowCondition:
    """One entry of `--where`."""

    column: str
    value: str

    def __str__(self) -> str:
        return f"{self.column}={self.value}"


@dataclass(frozen=True)
class SpanEnd:
    """One of `--from` and `--to`."""

    flag: str
    text: str
    seconds: float
    dated: bool

    def on_clock_s(self, first_s: float | None) -> float:
        """Return this end on the log's clock. `first_s` is the date of the first row, or None in a log without dates."""
        if self.dated and first_s is None:
            raise InputError(f'{self.flag} {self.text}: the log has no dates; give its seconds, like "600 s"')
        if not self.dated and first_s is not None and ":" in self.text:
            raise InputError(
                f"{self.flag} {self.text}: this may be a time of day or a duration; give the date too, like"
                f' {shown_time(first_s, True)}, or write a duration like "10 min"'
            )
        return self.seconds if self.dated else self.seconds + (first_s or 0.0)


@dataclass(frozen=True)
class Selection:
    """The parsed options that choose a log's data."""

    start: SpanEnd | None = None
    end: SpanEnd | None = None
    conditions: tuple[RowCondition, ...] = ()
    offset_text: str = ""
    offset_s: float = 0.0  # is subtracted from the log's times

    def as_options(self) -> dict[str, str | list[str]]:
        """Return the options that were given, as text under the names of their flags."""
        options: dict[str, str | list[str]] = {
            "from": self.start.text if self.start else "",
            "to": self.end.text if self.end else "",
            "where": list(map(str, self.conditions)),
            "time_offset": self.offset_text,
        }
        return {name: value for name, value in options.items() if value}

    def span_s(self, first_s: float | None) -> tuple[float, float]:
        """Return the chosen span on the log's clock, after the offset."""
        start_s = self.start.on_clock_s(first_s) if self.start else -np.inf
        end_s = self.end.on_clock_s(first_s) if self.end else np.inf
        if self.start and self.end and start_s >= end_s:
            raise InputError(
                f"--from {self.start.text} is not before --to {self.end.text}; swap or mend them"
            )
        return start_s, end_s


def shown_time(time_s: float, dated: bool) -> str:
    """Return a time of the log as `--from` would take it."""
    if dated and abs(time_s) < 3e10:
        return f"{to_datetime(round(time_s, 3)):%Y-%m-%dT%H:%M:%S}Z"
    return f"{time_s:.10g} s"


def _as_text(given: object) -> str:
    if isinstance(given, timedelta):
        return f"{given.total_seconds()!r} s"
    if isinstance(given, Real):
        return f"{float(given)!r} s"
    return given.isoformat() if isinstance(given, date) else str(given).strip().replace("\u2212", "-")


def _duration_s(flag: str, text: str) -> float | None:
    """Return the seconds in text like "2 h", "1 h 30 min" or "-02:00", or None if it is no duration."""
    if found := re.fullmatch(_CLOCK, text):
        seconds = 3600 * int(found[2]) + 60 * int(found[3]) + float(found[4] or 0)
        return -seconds if found[1] == "-" else seconds
    if found := re.fullmatch(_DURATION, text):
        if not found[2] and float(found[1]):
            raise InputError(f'{flag} {text}: it has no unit; add one, like "{text} s" or "{text} h"')
        terms = [(found[1], found[2] or "s")]
    elif re.fullmatch(r"[+-]?(?:\d+(?:\.\d+)?\s*[a-z]+\s*){2,4}", text):
        terms = [
            ("-" * text.startswith("-") + number, unit)
            for number, unit in re.findall(_DURATION, text.lstrip("+-"))
        ]
    else:
        return None
    if not all(converts(unit, "s") for _, unit in terms):
        return None
    seconds = sum(float(number) * factor(unit, "s") for number, unit in terms)
    return seconds if np.isfinite(seconds) else None


def _span_end(flag: str, given: object) -> SpanEnd | None:
    if given is None:
        return None
    text = _as_text(given)
    if (seconds := _duration_s(flag, text)) is not None:
        return SpanEnd(flag, text, seconds, False)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        try:
            return SpanEnd(flag, text, moment_s(text), True)
        except ValueError:
            raise InputError(
                f'{flag} {text}: write a date like 2027-04-03T12:00:00Z, or a duration like "10 min"'
            ) from None
    if moment.tzinfo:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return SpanEnd(flag, text, to_epoch_s(moment), True)


def _condition(text: str) -> RowCondition:
    column, _, value = text.partition("=")
    column = column.strip().strip("\"'")
    value = value.removeprefix("=").strip().strip("\"'")
    if not column or not value or column[-1] in "!<>~":
        raise InputError(
            f'--where "{text}": write COLUMN=VALUE, like --where "mode=DETUMBLE"; only equality is tested'
        )
    return RowCondition(column, value)


def read_selection(
    from_: object = None,
    to: object = None,
    where: str | Sequence[str] | Mapping[str, object] | None = None,
    time_offset: object = None,
) -> Selection:
    """Parse `--from`, `--to`, `--where` and `--time-offset`. From Python, a plain number is in seconds."""
    if isinstance(where, Mapping):
        where = [f"{column}={value}" for column, value in where.items()]
    conditions = tuple(dict.fromkeys(map(_condition, [where] if isinstance(where, str) else where or ())))
    offset_text = "" if time_offset is None else _as_text(time_offset)
    if (offset_s := _duration_s("--time-offset", offset_text or "0")) is None:
        raise InputError(
            f'--time-offset {offset_text}: write how far the clock is ahead, like "2 h" or "-18 s"'
        )
    return Selection(_span_end("--from", from_), _span_end("--to", to), conditions, offset_text, offset_s)

"""What a log may hold, and the `--columns` that say where."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tuner.errors import InputError, suggest
from tuner.inputs.tables import Table
from tuner.telemetry.dates import ORDERS
from tuner.telemetry.names import converts, factor, parse_name, short_list, words_in


@dataclass(frozen=True)
class ChannelKind:
    """A channel's SI unit and number of columns, with an example for messages."""

    si_unit: str
    counts: range  # of columns
    example_columns: str
    example_unit: str

    @property
    def example(self) -> str:
        """Return an example of this channel's entry in `--columns`."""
        return self.example_columns + (f" in {self.example_unit}" if self.example_unit else "")


KINDS = {
    "rate": ChannelKind("rad/s", range(3, 4), "GX,GY,GZ", "deg/s"),
    "field": ChannelKind("T", range(3, 4), "BX,BY,BZ", "uT"),
    "attitude": ChannelKind("", range(4, 5), "QX,QY,QZ,QW", ""),
    "dipole": ChannelKind("A m^2", range(3, 4), "MX,MY,MZ", "A m^2"),
    "wheel_speed": ChannelKind("rad/s", range(1, 9), "W1,W2,W3", "rpm"),
    "wheel_torque": ChannelKind("N m", range(1, 9), "T1,T2,T3", "mN m"),
    "wheel_acceleration": ChannelKind("rad/s^2", range(1, 9), "A1,A2,A3", "rpm/s"),
}
_TIME = ChannelKind("s", range(1, 3), "OBT", "ms")


@dataclass(frozen=True)
class ChannelColumns:
    """The columns of one table that make a channel."""

    columns: tuple[int, ...]
    signs: tuple[float, ...] = ()
    unit: str | None = None  # as given by the user
    order_is_sure: bool = True


def fitting_titles(titles: Sequence[str], name: str) -> list[int]:
    """Return the indices of the titles that fit a name best: whole, without the unit, or as the end of a path."""

    def without_unit(title: str) -> bool:
        own = parse_name(title)
        wanted = parse_name(name)
        return (own.words, own.axis, None) == (wanted.words, wanted.axis, wanted.unit)

    def ends_path(title: str) -> bool:
        return any(without_unit(title[mark.end() :]) for mark in re.finditer(r"[/.:](?=[a-zA-Z])", title))

    for same in (
        lambda title: title == name,
        lambda title: words_in(title.lower()) == words_in(name.lower()),
        without_unit,
        ends_path,
    ):
        if found := [at for at, title in enumerate(titles) if title and same(title)]:
            return found
    return []


def find_column(table: Table, name: str, option: str = "--columns") -> int | None:
    """Return the index of a column, given a name that fits it or its number from 1."""
    if name.isdecimal():
        return int(name) - 1 if 0 < int(name) <= len(table.columns) else None
    found = fitting_titles(table.header, name)
    if len(titles := list(dict.fromkeys(table.header[at] for at in found))) > 1:
        raise InputError(f"{option}: {name} fits {short_list(titles)} of {table.path}; give the whole name")
    if len(found) > 1:
        numbers = " and ".join(str(at + 1) for at in found[:12])
        raise InputError(f"{option}: {name} fits columns {numbers} of {table.path}; give its number")
    return found[0] if found else None


@dataclass(frozen=True)
class Wanted:
    """One parsed entry of `--columns`."""

    text: str
    file: str
    names: tuple[str, ...]
    signs: tuple[float, ...]
    unit: str | None

    def is_for(self, table: Table) -> bool:
        """Return True if the entry names this table's file or kind of line, or names none."""
        if not self.file or self.file.lower() == table.label.lower():
            return True
        return self.is_for_file(table.path)

    def is_for_file(self, file: Path) -> bool:
        """Return True if the entry names this file, with or without its suffix."""
        return any(path.match(self.file) for path in (file, file.with_suffix("")))

    def find(self, table: Table) -> ChannelColumns | None:
        """Return the named columns of this table, or None if it lacks any of them."""
        names = self.names
        if not self.is_for(table):
            if not names:
                return None
            names = (f"{self.file}:{names[0]}", *names[1:])  # the colon may be part of a name
        found = [find_column(table, name) for name in names]
        columns = tuple(at for at in found if at is not None)
        if len(set(columns)) < len(columns):
            raise InputError(f'--columns "{self.text}": it names one column twice')
        return ChannelColumns(columns, self.signs, self.unit) if len(columns) == len(found) else None


def split_unit(text: str) -> tuple[str, str | None]:
    """Split text like "GX,GY,GZ in deg/s" into the names and the unit, which may be None."""
    found = re.fullmatch(r"(.*?)(?:^|\s)in\s+([^,]+)", text.strip())
    return (found[1].strip(), found[2]) if found else (text.strip(), None)


def _wanted(channel: str, text: str, kind: ChannelKind) -> Wanted:
    whole = f"{channel}={text}"
    like = f'write it like --columns "{channel}={kind.example}"'
    listed, unit = split_unit(text)
    file = ""
    if found := re.fullmatch(r"([^,]*[^,.\s]):([^:]*)", listed):
        file, listed = found.groups()
    names = [name.strip() for name in listed.replace("\u2212", "-").split(",")] if listed.strip() else []
    # One name may stand for a whole array.
    is_count_right = len(names) in kind.counts or (len(names) == 1 and not names[0].strip("+- ").isdecimal())
    if (names or not unit) and not (is_count_right and all(name.strip("+- ") for name in names)):
        count = " to ".join(map(str, sorted({kind.counts[0], kind.counts[-1]})))
        raise InputError(f'--columns "{whole}": name {count} columns; {like}')
    if (
        unit
        and not (kind is _TIME and unit in ORDERS)
        and not (converts(unit, kind.si_unit) and factor(unit, kind.si_unit) > 0)
    ):
        raise InputError(f'--columns "{whole}": "{unit}" is no unit of {channel}; {like}')
    signs = tuple(-1.0 if name.startswith("-") else 1.0 for name in names)
    return Wanted(whole, file.strip(), tuple(name.lstrip("+- ").strip("\"'") for name in names), signs, unit)


def read_mapping(columns: Mapping[str, str]) -> dict[str, Wanted | None]:
    """Parse the entries of `--columns` by channel. None stands for a channel to ignore."""
    known = KINDS | {"time": _TIME}
    mapping = dict[str, Wanted | None]()
    for given, text in columns.items():
        if (channel := "_".join(words_in(given))) not in known:
            raise InputError(f"--columns: there is no channel {given}; {suggest(given, known)}")
        ignored = text.strip().lower() == "none" and channel != "time"
        mapping[channel] = None if ignored else _wanted(channel, text.strip(), known[channel])
    return mapping

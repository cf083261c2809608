"""Reads STK attitude files (.a)."""

import re
from collections import Counter
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from tuner.environment.clock import J2000_JD, to_epoch_s
from tuner.errors import InputError
from tuner.inputs.cells import matches
from tuner.inputs.dates import moment_s
from tuner.inputs.limits import MAX_LOG_BYTES
from tuner.inputs.tables import NoTableError, Table, read_lines
from tuner.kernel.constants import DAY_S
from tuner.telemetry import dates, frames
from tuner.telemetry.attitude_history import (
    AttitudeHistory,
    attitude_table,
    in_gcrs,
    rate_from_derivative_rad_s,
    read_rows,
    with_rates,
)

# Keywords and their values have no case in STK, so these are in lower case.
_EARTH_AXES = {
    "icrf": "GCRS",
    "inertial": "GCRS",
    "j2000": "J2000",
    "fixed": "ITRS",
    "meanofdate": "MOD",
    "trueofdate": "TOD",
    "temeofdate": "TEME",
}
_FROZEN_AXES = {"meanofepoch": "MOD", "trueofepoch": "TOD", "temeofepoch": "TEME", "alignmentatepoch": "ITRS"}
_ORBIT_AXES = {"vvlh": "LVLH", "lvlh": "RTN", "ric": "RTN", "vnc": "VNC"}
# How many numbers give the attitude, and how many its rate.
_FORMATS = {
    "quaternions": (4, 0),
    "quatscalarfirst": (4, 0),
    "quatangvels": (4, 3),
    "eulerangles": (3, 0),
    "euleranglesandrates": (3, 3),
    "yprangles": (3, 0),
    "ypranglesandrates": (3, 3),
    "dcm": (9, 0),
    "dcmangvels": (9, 3),
}
_ELAPSED_S = {"epsec": 1.0, "epmin": 60.0, "ephr": 3600.0, "epday": DAY_S}
_JULIAN_DATE_OF_J2000 = {"jdate": J2000_JD, "modjdate": J2000_JD - 2400000.5}
_DATE_SYSTEMS = {"utcg": "UTC", "iso-ymd": "UTC", "iso-yd": "UTC", "taig": "TAI", "tdtg": "TT", "gpsg": "GPS"}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_DATE = r"(?:\d\d?[ -]+[a-zA-Z]{3}[ -]+\d{4} +|\d{4}-[\d-]+T)\d\d?:\d\d:\d\d(?:\.\d+)?Z?"
_MOST_MATRIX_ERROR = 0.01


def is_stk(head: str) -> bool:
    """Return True if a file that starts with this text is one of STK's."""
    return bool(re.search(r"^\s*(stk\.v\.\d|BEGIN\s+Attitude\s*$)", head, re.MULTILINE | re.IGNORECASE))


def _epoch_s(path: Path, keywords: dict[str, str], keyword: str) -> float:
    like = f"write a line like {keyword} 3 Apr 2027 12:00:00"
    if not (text := keywords.get(keyword.lower(), "").strip('"')):
        raise InputError(f"{path}: its axes need a date; {like}")
    try:
        return to_epoch_s(datetime.fromisoformat(text))
    except ValueError:
        pass
    try:
        return moment_s(text)
    except ValueError as error:
        raise InputError(f'{path}: {keyword} "{text}" {error}; {like}') from None


def _axes(path: Path, keywords: dict[str, str]) -> tuple[str, str, float | None]:
    """Return the file's name for its reference axes, our name, and the epoch at which they are frozen, if any."""
    stated = keywords.get("coordinateaxes") or keywords.get("coordinatesystem") or "Inertial"
    name = stated.lower()
    owner = f"centralbody/{keywords.get('centralbody', 'earth').lower()}"
    if found := re.fullmatch(r"(?:custom|awb)\s+(\S+)\s+(\S+)", name):
        name, owner = found.groups()
    if name in _ORBIT_AXES and re.fullmatch(r"satellite/[^/]+|centralbody/earth", owner):
        return stated, _ORBIT_AXES[name], None
    if name in ("icrf", "j2000") or (name in _EARTH_AXES and owner == "centralbody/earth"):
        return stated, _EARTH_AXES[name], None
    if name in _FROZEN_AXES and owner == "centralbody/earth":
        return stated, _FROZEN_AXES[name], _epoch_s(path, keywords, "CoordinateAxesEpoch")
    raise InputError(
        f"{path}: the axes {stated} of {owner} are unknown; export it with CoordinateAxes ICRF, J2000 or Fixed,"
        " and CentralBody Earth"
    )


def _clock(
    path: Path, time_format: str, start_s: float
) -> tuple[str, Callable[[pa.ChunkedArray], np.ndarray]]:
    """Return the pattern of a row's time, and a function that reads such cells as epochs."""
    if time_format in _ELAPSED_S:
        return _NUMBER, lambda cells: start_s + _ELAPSED_S[time_format] * cells.cast(pa.float64()).to_numpy()
    if origin := _JULIAN_DATE_OF_J2000.get(time_format):
        return _NUMBER, lambda cells: (cells.cast(pa.float64()).to_numpy() - origin) * DAY_S
    if system := _DATE_SYSTEMS.get(time_format):
        return _DATE, lambda cells: frames.utc_epoch_s(dates.read_moments_s(cells, "ymd", 0.0)[0], system)
    raise InputError(f"{path}: TimeFormat {time_format} cannot be read; export it in EpSec, UTCG or ISO-YMD")


def _sequence(path: Path, keywords: dict[str, str], is_ypr: bool) -> str:
    sequence = keywords.get("sequence", "").upper().translate(str.maketrans("RPY", "123"))
    if (
        not re.fullmatch("[123]{3}", sequence)
        or sequence[1] in sequence[::2]
        or (is_ypr and len(set(sequence)) < 3)
    ):
        raise InputError(f"{path}: its angles need their order of axes; write a line like Sequence 321")
    return sequence


def _attitude(data_format: str, sequence: str, values: np.ndarray) -> np.ndarray:
    if data_format.startswith("quat"):
        return np.roll(values, -1, axis=1) if data_format == "quatscalarfirst" else values
    if data_format.startswith("euler"):
        return frames.from_euler_angles(np.radians(values), sequence)
    if data_format.startswith("ypr"):
        # These turn about the reference axes, which equals turning about the body's in the opposite order.
        # The columns are yaw, pitch and roll, whatever the sequence.
        columns = [3 - int(axis) for axis in sequence[::-1]]
        return frames.from_euler_angles(np.radians(values[:, columns]), sequence[::-1])
    matrix = values.reshape(-1, 3, 3)
    error = np.abs(matrix @ matrix.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    is_rotation = (error < _MOST_MATRIX_ERROR) & (np.linalg.det(matrix) > 0)
    return np.where(is_rotation[:, None], frames.from_matrix(matrix), np.nan)


def _rows_to_read(keywords: dict[str, str], present: int, is_closed: bool, skipped: Counter[str]) -> int:
    """Return how many rows count. Like STK, this reads no more than the file announces."""
    announced = re.fullmatch(r"(\d+)(\.0*)?", keywords.get("numberofattitudepoints", ""))
    expected = int(announced[1]) if announced else present
    skipped["rows that are announced but missing"] = max(expected - present, 0)
    skipped["rows past NumberOfAttitudePoints"] = max(present - expected, 0)
    if not is_closed and 0 < present <= expected:
        skipped["cut lines"] += 1  # The file breaks off, perhaps within its last number.
        return present - 1
    return min(present, expected)


def read_stk(path: Path) -> Table:
    """Read an attitude file as a table, or raise NoTableError for any other of STK's files."""
    lines = read_lines(path, MAX_LOG_BYTES)
    text = pa.chunked_array(lines.blocks, pa.string())
    if not len(starts := np.flatnonzero(matches(text, r"(?i)^\s*AttitudeTime\w+\s*$"))):
        raise NoTableError(f"{path}: this STK file holds no attitudes; export an attitude file (.a)")
    if len(starts) > 1:
        raise InputError(f"{path}: it holds {len(starts)} sets of attitudes; give each a file of its own")
    first = int(starts[0]) + 1
    *entries, (stated_format,) = (line.partition("#")[0].split() for line in text[:first].to_pylist())
    keywords = {words[0].lower(): " ".join(words[1:]) for words in entries if words}
    if (data_format := stated_format.lower().removeprefix("attitudetime")) not in _FORMATS:
        raise InputError(f"{path}: {stated_format} cannot be read; export it as AttitudeTimeQuaternions")
    attitude_count, rate_count = _FORMATS[data_format]
    sequence = _sequence(path, keywords, data_format.startswith("ypr")) if attitude_count == 3 else ""
    axes, frame, frame_epoch_s = _axes(path, keywords)
    time_format = keywords.get("timeformat", "EpSec")
    start_s = 0.0
    dated = time_format.lower() not in _ELAPSED_S
    if not dated and (
        "scenarioepoch" in keywords or (frame not in frames.DATELESS_FRAMES and frame_epoch_s is None)
    ):
        start_s = _epoch_s(path, keywords, "ScenarioEpoch")
        dated = True
    ends = np.flatnonzero(matches(text[first:], r"(?i)^\s*END\b"))
    skipped = Counter[str]()
    last = first + _rows_to_read(
        keywords, int(ends[0]) if len(ends) else len(text) - first, len(ends) > 0, skipped
    )
    time_s, values, numbers = read_rows(
        path,
        text[first:last],
        lines.numbers[first:last],
        *_clock(path, time_format.lower(), start_s),
        attitude_count + rate_count,
        skipped,
    )
    values, rates = np.hsplit(values, [attitude_count])
    to_attitude = partial(_attitude, data_format, sequence)
    form = f"{stated_format} {sequence}".strip()
    remark = f"{form} from {axes} to the body, in {time_format}" + ("" if dated else " with no epoch")
    history = AttitudeHistory(time_s, to_attitude(values), numbers, frame, remark)
    if rate_count and not sequence:
        history = with_rates(history, [np.radians(rates)], sure=True)
    elif rate_count:
        readings = [rate_from_derivative_rad_s(to_attitude, values, rates)]
        if data_format.startswith("ypr"):  # Their rates may stand in the order of the sequence instead.
            by_name = rates[:, [sequence.index(axis) for axis in "321"]]
            readings.append(rate_from_derivative_rad_s(to_attitude, values, by_name))
        history = with_rates(history, readings, sure=len(readings) == 1)
    return attitude_table(path, "STK attitude file", [in_gcrs(history, frame_epoch_s)], skipped, dated)

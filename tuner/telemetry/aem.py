"""Reads CCSDS Attitude Ephemeris Messages (504.0-B), versions 1 and 2, as keywords or as XML."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from tuner.errors import InputError
from tuner.inputs.cells import matches
from tuner.inputs.limits import MAX_LOG_BYTES
from tuner.inputs.tables import Lines, Table, read_lines
from tuner.inputs.text import read_blocks
from tuner.quaternions import inverse, to_body
from tuner.telemetry import dates, frames
from tuner.telemetry.attitude_history import (
    AttitudeHistory,
    attitude_table,
    in_gcrs,
    rate_from_derivative_rad_s,
    read_rows,
    with_rates,
)

_BODY = r"SC_BODY(_?\w+)?|BODY"
_REFERENCE_FRAMES = {
    r"[GI]CR[FS][-_]?\d?": "GCRS",
    r"EME2000|J2000": "J2000",
    r"MOD(_EARTH)?": "MOD",
    r"TOD(_EARTH)?": "TOD",
    r"TEME(OFDATE)?": "TEME",
    r"ITR[FS][-_ ]?\d*|GTOD|TDR|EFG|GRC|WGS84": "ITRS",
    r"LVLH(_ROTATING)?|VVLH": "LVLH",
    r"RTN|QSW|RIC|RSW(_ROTATING)?": "RTN",
    r"TNW(_ROTATING)?": "TNW",
    r"NTW(_ROTATING)?": "NTW",
    r"VNC(_ROTATING)?": "VNC",
}
# How many numbers follow the time.
_ATTITUDE_TYPES = {
    "QUATERNION": 4,
    "QUATERNION/DERIVATIVE": 8,
    "QUATERNION/RATE": 7,
    "QUATERNION/ANGVEL": 7,
    "EULER_ANGLE": 3,
    "EULER_ANGLE/DERIVATIVE": 6,
    "EULER_ANGLE/RATE": 6,
    "EULER_ANGLE/ANGVEL": 6,
}
_DATE = r"\d{4}-(?:\d\d-\d\d|\d{3})[T ]\d\d:\d\d:\d\d(?:\.\d+)?Z?"
_XML_ORDER = ("EPOCH", "Q1", "Q2", "Q3", "QC", "Q1_DOT", "Q2_DOT", "Q3_DOT", "QC_DOT")
_XML_BLOCK_LINES = 50_000


@dataclass
class _AemSegment:
    """The metadata of one segment, and where its rows are among the file's lines."""

    place: str  # the file and the line, for messages
    is_version_1: bool
    keywords: dict[str, str] = field(default_factory=dict)
    rows: list[range] = field(default_factory=list)

    def refusal(self, reason: str) -> InputError:
        """Return an error about this segment."""
        return InputError(f"{self.place}: {reason}")

    def choice(self, keyword: str, allowed: tuple[str, ...], in_version_2: str = "") -> str:
        """Return a keyword's value, which must be one of `allowed`. Version 2 fixes some that version 1 states."""
        value = self.keywords.get(keyword, "" if self.is_version_1 else in_version_2)
        if value not in allowed:
            fault = f"{keyword} = {value} cannot be read" if value else f"this segment lacks {keyword}"
            raise self.refusal(f"{fault}; export it with {keyword} as one of {', '.join(allowed)}")
        return value


def is_aem(head: str) -> bool:
    """Return True if a file that starts with this text is an attitude ephemeris message."""
    return bool(re.search(r"^\s*CCSDS_AEM_VERS\s*=|<(\w+:)?aem[\s>]", head, re.MULTILINE | re.IGNORECASE))


def _tag(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _xml_row(path: Path, state: ElementTree.Element) -> str:
    leaves = [element for element in state.iter() if not len(element)]
    if odd := {leaf.get("units", "deg") for leaf in leaves} - {"deg", "deg/s", "1/s"}:
        raise InputError(f"{path}: an AEM has no values in {odd.pop()}; export it in deg and deg/s")
    leaves.sort(key=lambda leaf: (*_XML_ORDER, _tag(leaf)).index(_tag(leaf)))
    return " ".join((leaf.text or "").strip() for leaf in leaves)


def _xml_as_keywords(path: Path) -> Iterator[str]:
    """Yield the lines that the message would have as keywords, with each quaternion's scalar last."""
    parser: ElementTree.XMLPullParser = ElementTree.XMLPullParser(["start", "end"])
    for text in read_blocks(path, MAX_LOG_BYTES):
        parser.feed(text)
        for event, element in parser.read_events():  # type: ignore[misc]
            assert isinstance(element, ElementTree.Element)
            if event == "start":
                if _tag(element) == "aem":
                    yield f"CCSDS_AEM_VERS = {element.get('version', '')}"
            elif _tag(element) == "metadata":
                yield "META_START"
                yield from (f"{_tag(entry)} = {entry.text or ''}" for entry in element)
                yield from ("QUATERNION_TYPE = LAST", "META_STOP")
            elif _tag(element) == "attitudeState":
                yield _xml_row(path, element)
                element.clear()
            elif _tag(element) == "data":
                yield "DATA_STOP"


def _xml_lines(path: Path) -> Lines:
    texts = _xml_as_keywords(path)
    blocks = []
    try:
        while block := list(islice(texts, _XML_BLOCK_LINES)):
            blocks.append(pa.array(block, pa.string()))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: its XML is damaged ({error}); export it again") from None
    return Lines(path, blocks, np.arange(1, sum(map(len, blocks)) + 1), [])


def _segments(lines: Lines, text: pa.ChunkedArray, skipped: Counter[str]) -> list[_AemSegment]:
    keyword_lines = np.flatnonzero(matches(text, r"^\s*[a-zA-Z]")).tolist()
    segments: list[_AemSegment] = []
    is_version_1 = True
    for at, end in pairwise([*keyword_lines, len(text)]):
        keyword, _, value = (part.strip() for part in text[at].as_py().upper().partition("="))
        place = f"{lines.path}, line {lines.numbers[at]}"
        if keyword == "CCSDS_AEM_VERS":
            if not re.fullmatch(r"[12](\.\d+)?", value):
                raise InputError(f"{place}: AEM version {value} is unknown; export it as version 1.0 or 2.0")
            is_version_1 = value[0] == "1"
        elif keyword == "META_START":
            segments.append(_AemSegment(place, is_version_1))
        elif segments and not segments[-1].rows and value:
            segments[-1].keywords[keyword] = value
        if end == len(text) and end > at + 1 and keyword != "DATA_STOP":
            end -= 1  # The file breaks off, perhaps within its last number.
            skipped["cut lines"] += 1
        if segments and end > at + 1 and keyword != "DATA_STOP":
            segments[-1].rows.append(range(at + 1, end))
        else:
            skipped["rows outside a segment"] += end - at - 1
    return [segment for segment in segments if segment.rows]


def _frames(segment: _AemSegment) -> tuple[str, str, str]:
    """Return the file's names for the body's frame and the reference frame, and our name for the latter."""
    named = [segment.keywords.get(f"REF_FRAME_{letter}", "(missing)") for letter in "AB"]
    if len(bodies := [name for name in named if re.fullmatch(_BODY, name)]) != 1:
        raise segment.refusal(
            f"it relates {named[0]} to {named[1]}, but a fit needs the body relative to an outside frame; export"
            " SC_BODY_1 relative to EME2000, or write SC_BODY_1 for an instrument that has the body's axes"
        )
    reference = named[1 - named.index(bodies[0])]
    for pattern, frame in _REFERENCE_FRAMES.items():
        if re.fullmatch(pattern, reference):
            return bodies[0], reference, frame
    raise segment.refusal(
        f"the frame {reference} is unknown; export it relative to EME2000, ICRF, TEME, TOD, MOD, ITRF or LVLH"
    )


def _dates_s(cells: pa.ChunkedArray) -> np.ndarray:
    return dates.read_moments_s(cells, "ymd", 0.0)[0]


def _useable_s(segment: _AemSegment, keyword: str, default_s: float) -> float:
    if not (text := segment.keywords.get(keyword) or segment.keywords.get(keyword.replace("USEA", "USA"))):
        return default_s
    if not re.fullmatch(_DATE, text) or np.isnan(moment_s := _dates_s(pa.chunked_array([[text]]))[0]):
        raise segment.refusal(f"{keyword} = {text} is no date; write it like 2027-04-03T12:00:00")
    return float(moment_s)


def _euler_sequence(segment: _AemSegment) -> str:
    sequence = segment.keywords.get("EULER_ROT_SEQ", "").translate(str.maketrans("XYZ", "123", "- "))
    if not re.fullmatch("[123]{3}", sequence) or sequence[1] in sequence[::2]:
        raise segment.refusal("its Euler angles need their sequence; state it, like EULER_ROT_SEQ = ZYX")
    return sequence


def _angular_velocities_rad_s(
    segment: _AemSegment, attitude: np.ndarray, stated_deg_s: np.ndarray, body: str, reference: str
) -> list[np.ndarray]:
    """Return an angular velocity in body axes, or both readings of it if the file does not name its axes."""
    axes = segment.keywords.get("ANGVEL_FRAME") or segment.keywords.get("RATE_FRAME", "")
    axes = segment.keywords.get(axes, axes)  # It may be given as REF_FRAME_A or REF_FRAME_B.
    stated_rad_s = np.radians(stated_deg_s)
    if axes == body:
        return [stated_rad_s]
    turned_rad_s = to_body(attitude, stated_rad_s)
    return [turned_rad_s] if axes == reference else [stated_rad_s, turned_rad_s]


def _history(
    segment: _AemSegment, lines: Lines, text: pa.ChunkedArray, skipped: Counter[str]
) -> AttitudeHistory:
    body, reference, frame = _frames(segment)
    time_system = segment.choice("TIME_SYSTEM", frames.TIME_SYSTEMS)
    attitude_type = segment.choice("ATTITUDE_TYPE", tuple(_ATTITUDE_TYPES))
    is_a_to_b = segment.choice("ATTITUDE_DIR", ("A2B", "B2A"), "A2B") == "A2B"
    is_to_body = is_a_to_b == (segment.keywords["REF_FRAME_B"] == body)
    if attitude_type.startswith("QUATERNION"):
        scalar = segment.choice("QUATERNION_TYPE", ("FIRST", "LAST"), "LAST")
        form = f"quaternions with the scalar {scalar.lower()}"
        sequence = ""
    else:
        sequence = _euler_sequence(segment)
        form = f"{sequence} Euler angles"

    def to_attitude(values: np.ndarray) -> np.ndarray:
        if sequence:
            stated = frames.from_euler_angles(np.radians(values), sequence)
        else:
            stated = np.roll(values, -1, axis=1) if scalar == "FIRST" else values
        return stated if is_to_body else inverse(stated)

    reading_s, values, numbers = read_rows(
        lines.path,
        pa.chunked_array([chunk for rows in segment.rows for chunk in text[rows.start : rows.stop].chunks]),
        np.concatenate([lines.numbers[rows.start : rows.stop] for rows in segment.rows]),
        _DATE,
        _dates_s,
        _ATTITUDE_TYPES[attitude_type],
        skipped,
    )
    useable = reading_s >= _useable_s(segment, "USEABLE_START_TIME", -np.inf)
    useable &= reading_s <= _useable_s(segment, "USEABLE_STOP_TIME", np.inf)
    skipped["rows outside the useable times"] += int((~useable).sum())
    values, rates = np.hsplit(values if useable.all() else values[useable], [3 if sequence else 4])
    direction = f"{reference} to {body}" if is_to_body else f"{body} to {reference}"
    history = AttitudeHistory(
        frames.utc_epoch_s(reading_s[useable], time_system),
        to_attitude(values),
        numbers[useable],
        frame,
        f"{form} from {direction}, in {time_system}",
    )
    if attitude_type.endswith("/DERIVATIVE"):
        history = with_rates(history, [rate_from_derivative_rad_s(to_attitude, values, rates)], sure=True)
    elif rates.shape[1]:
        readings = _angular_velocities_rad_s(segment, history.attitude, rates, body, reference)
        # Writers differ in whose rotation they give when the body comes first, and in what RATE means.
        if not is_to_body:
            readings += [-reading for reading in readings]
        if attitude_type == "EULER_ANGLE/RATE":
            readings.append(rate_from_derivative_rad_s(to_attitude, values, rates))
        history = with_rates(history, readings, len(readings) == 1 and attitude_type.endswith("/ANGVEL"))
    return in_gcrs(history)


def read_aem(path: Path, head: str) -> Table:
    """Read the segments of a message, which starts with the text `head`, as one table."""
    lines = _xml_lines(path) if head.lstrip().startswith("<") else read_lines(path, MAX_LOG_BYTES)
    text = pa.chunked_array(lines.blocks, pa.string())
    skipped = Counter[str]()
    segments = _segments(lines, text, skipped)
    bodies = {f"{_frames(s)[0]} of {s.keywords.get('OBJECT_NAME', 'the object')}" for s in segments}
    if len(bodies) > 1:
        raise InputError(f"{path}: it holds {' and '.join(sorted(bodies)[:3])}; keep the segments of one")
    histories = [_history(segment, lines, text, skipped) for segment in segments]
    histories = sorted((h for h in histories if len(h.time_s)), key=lambda history: history.time_s.min())
    for earlier, later in pairwise(histories):
        if later.time_s.min() < earlier.time_s.max() - 0.01:
            raise InputError(
                f"{path}, line {later.lines[0]}: this segment overlaps another; part them with"
                " USEABLE_START_TIME and USEABLE_STOP_TIME, or delete one"
            )
    return attitude_table(path, "CCSDS AEM", histories, skipped)

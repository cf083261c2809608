"""Takes apart what a terminal captures: a time before each line, and words between the numbers."""

import re
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.inputs.cells import coded, filtered, matches
from tuner.inputs.chunks import counts_of
from tuner.inputs.tables import Lines, Table, best_delimiter, count_numbers
from tuner.telemetry.names import parse_name, unit_named

_CLOCK = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T _])?\d\d?:\d\d?:\d\d?(?:[.,:]\d+)?(?:Z| ?[AP]M)?"
_ARROW = r"(?:[-=]*>+|<+-*|→|[RT][Xx]\s*[:<>]*|: |- )"
_PREFIX = (
    rf"[\[(<]\s*(?:{_CLOCK}|\d+(?:\.\d+)?)\s*[\])>]:?(?:\s*{_ARROW})?|{_CLOCK}\s*{_ARROW}"
    r"|\d+(?:\.\d+)?\s*-?>|[IWED] \(\d+\)"
)
_COLOUR = r"\x1b\[[\d;]*[a-zA-Z]|\*[0-9A-F]{2}$"  # and a checksum
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LABELLED = (
    r"^\s*[\[({]\s*[-+\d]|^\s*[a-zA-Z][\w ]* [-+]?[\d.]+,|[a-zA-Z\])\"']\d?\s*[:=]\s*[\[(]?\s*[-+]?\.?\d"
)
_MARK = "\x1f"
STAMP = "terminal time"  # the name of its column
LEAST_LINE_FRACTION = 0.05  # of the lines, for a kind of its own


def _fraction_matching(sample: list[str], pattern: str) -> float:
    return float(np.mean([bool(re.search(pattern, line)) for line in sample])) if sample else 0.0


def _replace(lines: Lines, pattern: str) -> None:
    for at, block in enumerate(lines.blocks):
        lines.blocks[at] = pc.replace_substring_regex(block, pattern, "")


def take_stamps(lines: Lines) -> pa.ChunkedArray | None:
    """Remove the terminal's own time stamps from the lines, and return them, or None if it wrote none."""
    if _fraction_matching(lines.sample(), _COLOUR):
        _replace(lines, _COLOUR)
    sample = lines.sample()
    pattern = rf"^\s*(?P<stamp>{_PREFIX})\s*"
    if _fraction_matching(sample, pattern) < 0.4:
        # With only a space after it, a time may be a column like the others.
        pattern = rf"^\s*(?P<stamp>{_CLOCK})\s+"
        rest = [re.sub(pattern, "", line) for line in sample]
        _, before = best_delimiter(sample)
        mark, after = best_delimiter(rest)
        frees_a_number = (
            mark not in " \t"
            and sum(after) > sum(before)
            and _fraction_matching(rest, r"^[+-]\d\d:?\d\d[,;|]") < 0.9
        )
        if _fraction_matching(sample, pattern) < 0.4 or not (
            frees_a_number or _fraction_matching(rest, _LABELLED) > 0.4
        ):
            return None
    stamps = pa.chunked_array([_stamps(block, pattern) for block in lines.blocks])
    _replace(lines, pattern)
    return stamps


def _stamps(block: pa.Array, pattern: str) -> pa.Array:
    """Return the stamp of each line, without what stands around it."""
    stamps = pc.struct_field(pc.extract_regex(block, pattern), "stamp")
    stamps = pc.replace_substring_regex(stamps, r"^[IWED] \((\d+)\)", r"\1 ms")
    stamps = pc.replace_substring_regex(stamps, r"(:\d\d?:\d\d?):(\d+)", r"\1.\2")
    return pc.replace_substring_regex(stamps, rf"^[\[(<]\s*|\s*[\])>]?:?\s*{_ARROW}?$", "")


def is_labelled(lines: Lines) -> bool:
    """Return True if words or brackets stand between the numbers, as in "Mag: 1,2,3" or "x=1 y=2 z=3"."""
    sample = lines.sample()
    if _fraction_matching(sample, _LABELLED) < 0.3:
        return False
    # A table may have such words in a column of notes. Then it has a header as wide as its rows.
    if _fraction_matching(sample, r"^\s*[\[({]|^[^,;\t|]*[a-zA-Z\"']\s*[:=]") > 0.3:
        return True
    mark = best_delimiter(sample)[0]
    width = np.median([line.count(mark) for line in sample])
    top = pa.chunked_array(lines.blocks)[:20].to_pylist()
    return (
        mark == " "
        or width < 2
        or not any(line.count(mark) == width and not count_numbers(line.split(mark)) for line in top)
    )


def _header(texts: list[str]) -> tuple[str, list[str]]:
    """Return a line's label and its numbers' names, from the texts before, between and after the numbers."""
    names = list[str]()
    units = list[str]()
    for text in texts:
        first, rest = re.findall(r"^[\s\])]*([^\s,;:=|\"']*)(.*)", text)[0]
        is_unit = bool(names and unit_named(first)) and not re.match(r"\s*[:=]", rest)
        units.append(first if is_unit else "")
        names.append(re.sub(r"[\s,;:=|\"'{}]+|[\[(]\W*$|^\W*[\])]", " ", rest if is_unit else text).strip())
    label = names[0]
    header = []
    starts = [at for at, name in enumerate(names[:-1]) if name or not at]
    for start, end in pairwise([*starts, len(names) - 1]):
        axes = {1: [""], 3: list("xyz")}.get(end - start) or [str(at + 1) for at in range(end - start)]
        name, unit = re.findall(r"^(.*?)\s*([\[(].*[\])])?$", names[start])[0]
        header += [f"{axis} {name}" if parse_name(name).unit else f"{name} {axis} {unit}" for axis in axes]
    # In "Mag X: 1 Y: 2 Z: 3 uT", the first name and the last unit go for all three.
    for at in range(len(header) - 2):
        x, y, z = (name.strip() for name in header[at : at + 3])
        if x[-1:].lower() == "x" and (y + z).lower() == "yz":
            header[at + 1 : at + 3] = x[:-1] + y, x[:-1] + z
            label = x[:-1].strip() if not at else label
        if z[-1:].lower() == "z" and not units[at + 1] and not units[at + 2]:
            units[at + 1 : at + 3] = [units[at + 3]] * 2
    return label, [" ".join(f"{name} {unit}".split()) for name, unit in zip(header, units[1:], strict=True)]


def _wordings(block: pa.Array) -> pa.Array:
    """Return each line with a mark in place of each number, as codes."""
    wordings = pc.replace_substring_regex(block, rf"(^|[^\w.^]){_NUMBER}", rf"\1{_MARK}").dictionary_encode()
    texts = pc.utf8_trim(pc.replace_substring_regex(wordings.dictionary, r"\s+", " "), " ")
    return pa.DictionaryArray.from_arrays(
        wordings.indices, pc.replace_substring_regex(texts, f" ?{_MARK} ?", _MARK)
    )


def labelled_tables(lines: Lines) -> list[Table]:
    """Return a table for each common wording of a line. Lines of a rare wording are cut, or are messages."""
    text = pa.chunked_array(lines.blocks)
    codes, wordings = coded(pa.chunked_array(map(_wordings, lines.blocks)))
    counts = {
        wording: int(count)
        for wording, count in zip(wordings, counts_of(codes), strict=True)
        if _MARK in wording
    }
    most = max(counts.values(), default=0)
    common = [wording for wording, count in counts.items() if count >= LEAST_LINE_FRACTION * most]
    tables = []
    for wording in sorted(common, key=counts.__getitem__, reverse=True)[:20]:
        bare = wording.rstrip(_MARK + ",; ")
        if any(
            (other.startswith(bare) or other.endswith(wording)) and counts[other] > 2 * counts[wording]
            for other in common
        ):
            continue  # a part of a commoner line
        texts = wording.split(_MARK)
        rows = codes == wordings.index(wording)
        fixed = [r"\s*" + r"\s+".join(map(re.escape, part.split())) + r"\s*" for part in texts]
        gaps = [
            r"\s+" if not part and 0 < at < len(texts) - 1 else fixed[at] for at, part in enumerate(texts)
        ]
        pattern = "".join(f"{gap}(?P<c{at}>{_NUMBER})" for at, gap in enumerate(gaps[:-1])) + gaps[-1]
        rows[rows] = matches(filtered(text, rows), f"^{pattern}$")
        label, header = _header(texts)
        columns = pc.extract_regex(filtered(text, rows), f"^{pattern}$").flatten()
        if rows.any():
            tables.append(
                Table(
                    lines.path,
                    header,
                    columns,
                    lines.numbers[rows],
                    np.full(rows.sum(), len(header), np.int16),
                    label,
                )
            )
    if tables:
        tables[0].skipped["cut lines"] = sum(counts.values()) - sum(len(table.lines) for table in tables)
    return tables

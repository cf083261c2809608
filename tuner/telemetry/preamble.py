"""Takes off what a ground system writes above its rows, such as a table of the parameters and their statistics."""

import re
from itertools import islice

import numpy as np
import pyarrow as pa

from tuner.errors import InputError
from tuner.inputs.limits import MAX_LOG_BYTES
from tuner.inputs.tables import Lines, best_delimiter, count_numbers
from tuner.inputs.text import read_blocks
from tuner.telemetry.names import parse_name, unit_named

_MOST_LINES = 5000  # of a preamble
_MOST_CHARACTERS = 100_000  # of a line that is looked at
_STAMP = r"\d{1,4}[-/.:]\w{1,3}(?:[-/.:]\d{1,4})?[T _:]\d\d?:\d\d"


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip(" \"'") for cell in line[:_MOST_CHARACTERS].rstrip(delimiter + " ").split(delimiter)]


def _comment_above(lines: Lines, row: int) -> str:
    """Return the last comment between a row and the one before it, or an empty string."""
    start = int(lines.numbers[row - 1])
    stop = int(lines.numbers[row]) - 1
    if start >= stop or not lines.path.is_file():
        return ""
    blocks = read_blocks(lines.path, MAX_LOG_BYTES)
    try:
        between = list(
            islice((line for text in blocks for line in text.removesuffix("\n").split("\n")), start, stop)
        )
    except InputError:  # The lines are a workbook's.
        return ""
    return next((text for line in reversed(between) if (text := line.strip(" \t#/%,;"))), "")


def _with_units(header: str, preamble: list[list[str]], delimiter: str) -> str:
    """Return the header with the unit that the table of parameters gives for each name."""
    units = {
        cells[0]: stated[0]
        for cells in preamble
        if len(stated := [cell for cell in cells[1:] if unit_named(cell)]) == 1
    }
    names = _cells(header, delimiter)
    if not units.keys() & names:
        return header
    return delimiter.join(
        f"{name} ({units[name]})" if name in units and not parse_name(name).unit else name for name in names
    )


def _replace_top(lines: Lines, count: int, texts: list[str], numbers: np.ndarray) -> None:
    rest = pa.chunked_array(lines.blocks)[count:].chunks
    lines.blocks = [pa.array(texts, pa.string()), *rest]
    lines.numbers = np.concatenate([numbers, lines.numbers[count:]])


def _first_row(top: list[str], sample: list[str], delimiter: str) -> int | None:
    """Return the index of the first run of lines that are like the sample's: dated, or else numbered and as wide."""
    places = [
        next((at for at, cell in enumerate(_cells(line, delimiter)) if re.match(_STAMP, cell)), -1)
        for line in sample
    ]
    place = max(places, key=places.count)
    widths = [line.count(delimiter) for line in sample]
    width = max(widths, key=widths.count)

    def is_row(line: str) -> bool:
        cells = _cells(line, delimiter)
        if place < 0:
            return line.count(delimiter) == width and count_numbers(cells[:1]) > 0
        return len(cells) > max(place, 1) and bool(re.match(_STAMP, cells[place]))

    return next((at for at in range(len(top)) if all(map(is_row, top[at : at + 3]))), None)


def drop_preamble(lines: Lines) -> None:
    """Leave only the header above the rows, if another table stands above that."""
    sample = lines.sample()[-20:]
    if not sample or (delimiter := best_delimiter(sample)[0]) == " ":
        return
    top = pa.chunked_array(lines.blocks)[:_MOST_LINES].to_pylist()
    first = _first_row(top, sample, delimiter)
    if first is None:
        return
    width = len(_cells(top[first], delimiter))

    def numbers_in(line: str) -> int:
        return count_numbers(_cells(line, delimiter))

    def is_header(line: str) -> bool:
        return len(_cells(line, delimiter)) >= width and not numbers_in(line)

    comment = _comment_above(lines, first) if first else ""
    # Rows of words alone, like a mode's, would be taken for a part of the header, so a row with a number leads.
    lead = next((at for at in range(first, len(top)) if numbers_in(top[at])), first)
    if lead > first:
        order = [*range(first), lead, *range(first, lead)]
        _replace_top(lines, lead + 1, [top[at] for at in order], lines.numbers[order])
    header = [comment] if is_header(comment) else [line for line in top[first - 1 : first] if is_header(line)]
    if not first or not header:
        return
    above = top[: first - (header != [comment])]
    if above and any(map(unit_named, _cells(header[0], delimiter)[1:])) and is_header(above[-1]):
        header.insert(0, above.pop())  # names, and then a row of units
    names = set(_cells(header[0], delimiter)[1:])
    preamble = [_cells(line, delimiter) for line in above]
    is_table = sum(numbers_in(line) > 1 and not re.match(r"\W*\d", line) for line in above) > 1
    if is_table or any(len(cells) > 1 and cells[0] in names for cells in preamble):
        if len(header) == 1:
            header = [_with_units(header[0], preamble, delimiter)]
        _replace_top(lines, first, header, lines.numbers[first - len(header) : first])
        lines.remarks = []

"""Turns the sheets of a workbook into lines of text, so that they are read by the same rules as CSV files."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from tuner.errors import InputError
from tuner.inputs.limits import MAX_LOG_BYTES
from tuner.inputs.tables import Lines, read_lines

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ZIP_MARK = b"PK\x03\x04"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"
_MOST_CELLS = (
    MAX_LOG_BYTES // 32
)  # The library keeps 32 bytes for each cell of a sheet's rectangle, filled or not.
_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_MOST_AXES = 4  # A merged cell that is wider is a title, not the name of a group of columns.


def is_workbook(start: bytes) -> bool:
    """Return True if a file that starts with these bytes is packed as workbooks are."""
    return start.startswith((_ZIP_MARK, _OLD_EXCEL_MARK))


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _refuse_stray_cells(path: Path, archive: zipfile.ZipFile, name: str) -> None:
    """Raise InputError if a sheet's filled cells are so far apart that their rectangle would not fit in memory."""
    with archive.open(name) as sheet:
        text = sheet.read(4096)
        stated = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', text)
        if not stated or _column_number(stated[1]) * int(stated[2]) <= _MOST_CELLS:
            return
        # The stated rectangle also counts cells that have only a format.
        width = 0
        while text:
            if cells := _FILLED_CELL.findall(text):
                width = max(width, *map(_column_number, {letters for letters, _ in cells}))
                if width * int(cells[-1][1]) > _MOST_CELLS:
                    raise InputError(
                        f"{path}: a sheet reaches to {stated[1].decode()}{stated[2].decode()}, which is over the limit"
                        f" of {_MOST_CELLS:,} cells; delete the stray cells, or save the sheet as CSV"
                    )
            text = sheet.read(1 << 22)


def _refuse_size(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_LOG_BYTES:
            raise InputError(
                f"{path}: unpacked, it is over the limit of {MAX_LOG_BYTES / 1e6:g} MB; save the sheets that you"
                " need as CSV"
            )
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                _refuse_stray_cells(path, archive, name)


def _cell_text(cell: Any, column_has_times: bool) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, str):
        text = " ".join(cell.split())
        # Quotes keep a cell's own commas and spaces from being taken for the delimiter.
        return '"' + text.replace('"', '""') + '"' if re.search(r'[ ,;|"]', text) and text[0] != "#" else text
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, date):
        return f"{cell}T00:00:00" if column_has_times else str(cell)  # Midnight comes as a bare date.
    return f"{cell.total_seconds()}s" if isinstance(cell, timedelta) else str(cell)


def _sheet_rows(sheet: "CalamineSheet") -> Iterator[str]:
    """Yield a sheet's rows with tabs between the cells, from cell A1 on, so that numbers in messages are the sheet's."""
    left = (sheet.start or (0, 0))[1]
    timed = {at for row in sheet.iter_rows() for at, cell in enumerate(row) if isinstance(cell, datetime)}
    groups: dict[int, list[range]] = {}
    for (top, first), (_, last) in sheet.merged_cell_ranges or []:
        if last - first < min(_MOST_AXES, sheet.width - 1) and left <= first <= last < left + sheet.width:
            groups.setdefault(top, []).append(range(first - left, last - left + 1))
    for number, row in enumerate(sheet.iter_rows()):
        cells = [_cell_text(cell, at in timed) for at, cell in enumerate(row)]
        for group in groups.get(number, []):
            if isinstance(row[group.start], str):  # A name that is merged over X, Y and Z goes for each.
                cells[group.start : group.stop] = [cells[group.start]] * len(group)
        yield "\t" * left + "\t".join(cells) + "\n"


def sheet_lines(path: Path) -> Iterator[tuple[str, Lines]]:
    """Yield the name and the lines of each worksheet that is not empty."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    try:
        _refuse_size(path)
        # From an open file, the library goes by the content and not by the suffix.
        with (
            path.open("rb") as file,
            CalamineWorkbook.from_filelike(file) as book,
            TemporaryDirectory() as folder,
        ):
            for about in book.sheets_metadata:
                if (
                    about.typ == SheetTypeEnum.WorkSheet
                    and (sheet := book.get_sheet_by_name(about.name)).height
                ):
                    saved = Path(folder, "sheet.tsv")
                    with saved.open("w", encoding="utf-8") as text:
                        text.writelines(_sheet_rows(sheet))
                    yield about.name, replace(read_lines(saved, MAX_LOG_BYTES), path=path)
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot read it as a workbook ({error}); save it as .xlsx with no password, or unpack it if it"
            " is an archive"
        ) from None

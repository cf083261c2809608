"""Finds the files of a log, and opens them as tables."""

import gzip
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from tuner.errors import InputError
from tuner.inputs.cells import taken
from tuner.inputs.limits import MAX_LOG_BYTES
from tuner.inputs.tables import Lines, NoTableError, Table, read_lines, split_table
from tuner.inputs.text import read_blocks
from tuner.telemetry.aem import is_aem, read_aem
from tuner.telemetry.arrays import pack_arrays
from tuner.telemetry.json_records import is_json_array, is_json_lines, read_json
from tuner.telemetry.nested import flat_columns, with_unit_last
from tuner.telemetry.preamble import drop_preamble
from tuner.telemetry.size import GZIP_MARK, PARQUET_MARK
from tuner.telemetry.sorting import kinds_of_line, widened
from tuner.telemetry.stk import is_stk, read_stk
from tuner.telemetry.terminal import STAMP, is_labelled, labelled_tables, take_stamps
from tuner.telemetry.workbook import WORKBOOK_SUFFIXES, is_workbook, sheet_lines

_PARQUET = (".parquet", ".pq")
_JSON = (".jsonl", ".ndjson", ".json")
_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".log",
    ".dat",
    ".42",
    ".aem",
    ".a",
    *_JSON,
    *_PARQUET,
    *WORKBOOK_SUFFIXES,
)
_HEAD_CHARACTERS = 100_000
_UNNAMED_SHEET = r"(Sheet|Tabelle|Feuil|Feuille|Hoja|Foglio|Planilha|Blad) ?1?"


def folder_files(folder: Path) -> list[Path]:
    """Return a folder's files that are not hidden. They are sorted as text, since Windows sorts paths without case."""
    try:
        return sorted(
            (path for path in folder.iterdir() if path.is_file() and path.name[0] not in ".~"), key=str
        )
    except OSError as error:
        raise InputError(f"{folder}: cannot read it ({error.strerror}); check the path") from None


def _head(path: Path) -> str:
    head = ""
    for text in read_blocks(path, MAX_LOG_BYTES):
        if len(head := head + text) >= _HEAD_CHARACTERS:
            break
    return head[:_HEAD_CHARACTERS]


def _is_log(path: Path, wanted_files: Sequence[str]) -> bool:
    if any(name.match(wanted) for wanted in wanted_files if wanted for name in (path, path.with_suffix(""))):
        return True
    if path.suffix.lower() == ".xml":
        with suppress(InputError):
            return is_aem(_head(path))
    return Path(path.name.lower().removesuffix(".gz")).suffix in _SUFFIXES


def _logs_in(folder: Path, wanted_files: Sequence[str]) -> list[Path]:
    trajectories = sorted([*folder.glob("trajectory.parquet"), *folder.glob("*/trajectory.parquet")])
    if len(trajectories) > 1:
        raise InputError(
            f"{folder}: it holds {len(trajectories)} trajectories; name one, like {trajectories[0]}"
        )
    if not (found := trajectories or [path for path in folder_files(folder) if _is_log(path, wanted_files)]):
        raise InputError(
            f"{folder}: it holds no log ({', '.join(_SUFFIXES)}); name the files, or their own folder"
        )
    return found


def log_files(paths: Sequence[Path], wanted_files: Sequence[str] = ()) -> list[Path]:
    """Return the files that `read_log` reads for these files and folders, each once.

    `wanted_files` are the names that `--columns` gives. A folder offers such files whatever their suffix.
    """
    found: dict[Path, Path] = {}
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder; check the path")
        if path.name.startswith("~$") and len(paths) > 1:
            continue  # A pattern like *.xlsx also finds the lock file of a workbook that is open.
        for file in _logs_in(path, wanted_files) if path.is_dir() else [path]:
            found.setdefault(file.resolve(), file)
    return list(found.values())


def _parquet(path: Path) -> Table:
    import pyarrow.parquet

    try:
        stored = pyarrow.parquet.read_table(path)
    except MemoryError:
        raise  # Arrow's own is an ArrowException too, but says nothing of the file.
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path}: cannot read it as Parquet ({error}); export it again") from None
    flat = [
        each
        for named in zip(stored.column_names, stored.columns, strict=True)
        for each in flat_columns(*named)
    ]
    if not stored.num_rows or not flat:
        raise NoTableError(f"{path}: it has no rows of plain columns; export it again")
    rows = np.arange(1, len(stored) + 1, dtype=np.int32)
    header = [name if name in stored.column_names else with_unit_last(name) for name, _ in flat]
    return Table(path, header, [cells for _, cells in flat], rows, np.full(len(rows), len(flat), np.int32))


def _text_tables(lines: Lines, least_numbers: int) -> list[Table]:
    """Return a table for each kind of line."""
    pack_arrays(lines)
    drop_preamble(lines)
    stamps = take_stamps(lines)
    if is_labelled(lines):
        tables = labelled_tables(lines)
    else:
        # A line of one word is a title, unless the file has only one column.
        is_one_column = not any(re.search(r"[;\t|,]|\s[-+.]*\d", line.strip()) for line in lines.sample())
        table = split_table(lines, max(least_numbers, 1 if is_one_column else 2), least_numbers)
        tables = [widened(kind) for kind in kinds_of_line(table)]
    if not tables:
        raise NoTableError(f"{lines.path}: found no rows of numbers that are alike; save it as plain CSV")
    if stamps is None:
        return tables
    # Last, so that columns are counted as the board sent them.
    return [
        replace(
            table,
            header=[*(table.header or [""] * len(table.columns)), STAMP],
            columns=[*table.columns, taken(stamps, np.searchsorted(lines.numbers, table.lines))],
        )
        for table in tables
    ]


def _workbook_tables(path: Path, least_numbers: int) -> list[Table]:
    """Return the tables of all sheets, each labelled with its sheet's name."""
    tables = []
    for name, lines in sheet_lines(path):
        try:
            found = _text_tables(lines, least_numbers)
        except NoTableError:
            continue
        except InputError as error:
            raise InputError(str(error).replace(str(path), f"{path}, sheet {name}", 1)) from None
        tables += [replace(t, label=f"{name} {t.label}" if len(found) > 1 else name) for t in found]
    if not tables:
        raise NoTableError(f"{path}: no sheet has rows of numbers; put each value in a cell of its own")
    if len(tables) == 1 and re.fullmatch(_UNNAMED_SHEET, tables[0].label):
        return [replace(tables[0], label="")]  # Then the file's name says what a bare X, Y and Z are.
    return tables


def _gzipped_tables(path: Path, least_numbers: int) -> list[Table]:
    with TemporaryDirectory() as folder:
        unpacked = Path(folder, path.stem)
        try:
            with gzip.open(path) as source, unpacked.open("wb") as target:
                while target.tell() <= MAX_LOG_BYTES and (data := source.read(1 << 22)):
                    target.write(data)
            if _start(unpacked).startswith(GZIP_MARK):
                raise InputError(f"{path}: it is packed twice; unpack it")
            return [replace(table, path=path) for table in open_tables(unpacked, least_numbers)]
        except InputError as error:
            raise type(error)(str(error).replace(str(unpacked), str(path))) from None
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: cannot unpack it ({error}); fetch it again") from None


def _start(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(4)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}); check the path") from None


def open_tables(path: Path, least_numbers: int = 1) -> list[Table]:
    """Read a file, and return a table for each kind of line, record or sheet in it.

    The format is told from the content, since a suffix may lie.
    """
    if path.exists() and not path.is_file():  # A pipe can be read only once.
        return _text_tables(read_lines(path, MAX_LOG_BYTES), least_numbers)
    start = _start(path)
    if path.name.startswith("~$"):
        raise NoTableError(f"{path}: this is the lock file of an open workbook; name the workbook itself")
    if start == PARQUET_MARK or path.suffix.lower() in _PARQUET:
        return [widened(_parquet(path))]
    if start.startswith(GZIP_MARK):
        return _gzipped_tables(path, least_numbers)
    if is_workbook(start):
        return _workbook_tables(path, least_numbers)
    if start == b"!<ar":
        raise NoTableError(f"{path}: this is a library of compiled code; name an STK attitude file")
    head = _head(path)
    if is_aem(head):
        return [read_aem(path, head)]
    if is_stk(head):
        return [read_stk(path)]
    is_array = is_json_array(head) and not is_json_lines(head)
    if is_array or is_json_lines(head) or (path.suffix.lower() in _JSON and head.lstrip().startswith("{")):
        return [widened(table) for table in read_json(path, is_array)]
    return _text_tables(read_lines(path, MAX_LOG_BYTES), least_numbers)

"""Finds the files of a log, and opens each as a table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from tuner.errors import InputError
from tuner.telemetry.sheet import Table

_PARQUET = (".parquet", ".pq")
_SUFFIXES = (".csv", ".tsv", ".txt", ".log", ".dat", *_PARQUET)


def folder_files(folder: Path) -> list[Path]:
    """Those that are not hidden, logs or not."""
    try:
        return sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] not in ".~")
    except OSError as fault:
        raise InputError(f"{folder}: cannot read it ({fault.strerror}); check the path") from None


def _logs_in(folder: Path) -> list[Path]:
    flown = sorted([*folder.glob("trajectory.parquet"), *folder.glob("*/trajectory.parquet")])
    if len(flown) > 1:
        raise InputError(f"{folder}: it holds {len(flown)} trajectories; name one, like {flown[0]}")
    if not (found := flown or [path for path in folder_files(folder) if path.suffix.lower() in _SUFFIXES]):
        raise InputError(
            f"{folder}: it holds no log ({', '.join(_SUFFIXES)}); name the files, or their own folder"
        )
    return found


def log_files(paths: Sequence[Path]) -> list[Path]:
    """The files that `read_log` reads, each once."""
    found: dict[Path, Path] = {}
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder; check the path")
        for file in _logs_in(path) if path.is_dir() else [path]:
            found.setdefault(file.resolve(), file)
    return list(found.values())


def open_table(path: Path, least_columns: int = 1) -> Table:
    if path.suffix.lower() not in _PARQUET:
        return _first(path)
    import pyarrow.parquet

    try:
        stored = pyarrow.parquet.read_table(path)
    except (OSError, pa.ArrowException) as fault:
        raise InputError(f"{path}: cannot read it as Parquet ({fault}); export it again") from None
    return Table(path, stored.column_names, stored.columns, np.arange(1, len(stored) + 1))


def _first(path: Path) -> Table:
    import pandas as pd

    stored = pa.Table.from_pandas(pd.read_csv(path, dtype=str, encoding="utf-8-sig"))
    return Table(path, stored.column_names, stored.columns, np.arange(2, len(stored) + 2))

"""Notices a table that mixes the rows of two satellites or two sensors."""

from collections.abc import Collection

import numpy as np

from tuner.errors import InputError
from tuner.inputs.chunks import marked, selected
from tuner.inputs.tables import Table
from tuner.telemetry.channels import title
from tuner.telemetry.names import short_list, word_set, words_in

_SOURCES = word_set("sat satellite spacecraft sc scid norad vehicle sensor device imu serial measurement")
_BESIDE_SOURCE = word_set("id name no number cat")
_MOST_SOURCES = 20
_LEAST_SOURCE_FRACTION = 0.02  # of the rows; rarer values are garbled cells


def is_source_tag(table: Table, at: int) -> bool:
    """Return True if a column's name says that it tells satellites or sensors apart."""
    words = set(words_in(title(table, at)))
    return bool(words & _SOURCES) and words <= _SOURCES | _BESIDE_SOURCE


def _common_values(table: Table, at: int, rows: np.ndarray) -> list[str]:
    if len(set(table.sample(at))) > _MOST_SOURCES:
        return []
    counted = table.text(at).filter(rows).value_counts().to_pylist()
    return [
        each["values"]
        for each in counted
        if each["values"] and each["counts"] >= _LEAST_SOURCE_FRACTION * rows.sum()
    ]


def _runs_one_way(time_s: np.ndarray) -> bool:
    """Return True if the times are in order, but for repeats that are too few to come from a second source."""
    moves = max(np.count_nonzero(time_s[1:] > time_s[:-1]), np.count_nonzero(time_s[1:] < time_s[:-1]))
    turns = (time_s[1:] > time_s[:-1]).any() and (time_s[1:] < time_s[:-1]).any()
    return bool(not turns and moves + 1 >= 0.8 * len(time_s))


def check_one_source(table: Table, columns: Collection[int], time_s: np.ndarray, rows: np.ndarray) -> None:
    """Raise InputError if a tag shows that these rows of `columns` come from several sources.

    A tag shows it by its name, or by telling apart rows that have the same time and different values.
    """
    if rows.sum() < 2:
        return
    order = again = np.empty(0, int)
    if not _runs_one_way(selected(time_s, rows)):
        order = np.flatnonzero(rows).astype(np.int32)
        order = order[np.argsort(selected(time_s, rows), kind="stable")]
        again = np.flatnonzero(
            marked(lambda span: np.r_[np.diff(time_s[order[span]]) == 0, False], len(order), 1)
        )
        again = again[:: len(again) // 200 + 1] if len(again) > 0.2 * len(order) else again[:0]

    def differs(at: int) -> bool:
        cells = table.columns[at]
        pairs = zip(order[again].tolist(), order[again + 1].tolist(), strict=True)
        return 2 * sum(cells[a].as_py() != cells[b].as_py() for a, b in pairs) > len(again)

    clash = any(map(differs, columns))
    for at in range(len(table.columns)):
        if at in columns or not (is_source_tag(table, at) or (clash and differs(at))):
            continue
        if len(values := _common_values(table, at, rows)) > 1 and (
            is_source_tag(table, at) or len(values) <= 4
        ):
            raise InputError(
                f"{table.path}: {title(table, min(columns))} has rows of more than one {title(table, at)}"
                f' ({short_list(values)}); choose, like --where "{title(table, at)}={values[0]}"'
            )

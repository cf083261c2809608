"""Takes the columns of a channel out of a table, in SI."""

from collections.abc import Callable, Sequence

import numpy as np

from tuner.errors import InputError
from tuner.inputs.cells import matches
from tuner.inputs.chunks import spans
from tuner.inputs.tables import Table
from tuner.telemetry.names import converts, factor, parse_name, unit_named


def title(table: Table, column: int) -> str:
    """Return a column's name, or its number from 1 if it has none."""
    return (table.header and table.header[column]) or str(column + 1)


def is_blank(table: Table, column: int) -> np.ndarray:
    """Return a mask of a column's cells that are empty or start with "na", as "nan" does."""
    return ~matches(table.columns[column], r"^[^n]|^n[^a]")


def in_si(
    table: Table,
    columns: Sequence[int],
    si_unit: str,
    given: str | None,
    advice: str,
    on_clash: Callable[[str], str],
) -> tuple[np.ndarray, str]:
    """Return these columns in SI, with NaN where a cell holds no number, and the units that they were in.

    `given` is the unit that the user stated, if any. `advice` is the message for a column that has no unit, and
    `on_clash` makes the message for a unit in the file that contradicts `given`.
    """
    si = np.empty((len(table.lines), len(columns)))
    read = [table.measured(column, si[:, axis]) for axis, column in enumerate(columns)]
    for column, (values, _) in zip(columns, read, strict=True):
        # Garbled cells are few. Many are a way of writing numbers, and dropping them would bias the rest.
        if (unread := np.isnan(values)).sum() > 3:
            unread &= matches(table.columns[column], r"\d")
            table.refuse_cells(column, unread & (unread.sum() > max(3, 0.1 * np.isfinite(values).sum())))
        for span in spans(len(values)):
            values[span][np.abs(values[span]) > 1e30] = np.nan  # a mark for no value
    if not si_unit:
        si *= factor(given, "") if given else 1
        return si, ""
    header_units = [parse_name(table.header[column]).unit if table.header else None for column in columns]
    for unit in header_units:
        # A name's last letter may pass for a unit by chance, but a longer unit is meant.
        if (
            unit
            and given
            and len(unit) > 2
            and unit not in ("counts", "gauss", "deg", "rad")
            and unit_named(unit)
            and not converts(unit, si_unit)
        ):
            raise InputError(on_clash(unit))
    header_units = [unit if unit and converts(unit, si_unit) else None for unit in header_units]
    # A unit that stands in one name, such as the last, goes for all.
    shared = next(filter(None, header_units)) if len(set(header_units) - {None}) == 1 else None
    used: dict[str, None] = {}
    for column, own, (values, rows_of) in zip(columns, header_units, read, strict=True):
        known = {unit: rows for unit, rows in rows_of.items() if converts(unit, si_unit)}
        for unit in filter(None, [own, *known]):
            if given and not np.isclose(factor(unit, si_unit), factor(given, si_unit), atol=0):
                raise InputError(on_clash(unit))
        bare = np.isfinite(values)
        for unit, rows in rows_of.items():
            if unit in known:
                np.multiply(values, factor(unit, si_unit), out=values, where=rows)
                used[unit] = None
            elif given and unit_named(unit) == "counts":
                continue
            elif 2 * rows.sum() > len(rows):
                raise InputError(
                    f'{table.path}: column {title(table, column)} is in "{unit}", which does not convert to'
                    f" {si_unit}; mend the file, or choose other columns with --columns"
                )
            else:
                values[rows] = np.nan
            bare &= ~rows
        if not bare.any():
            continue
        if default_unit := given or own or (None if known else shared):
            np.multiply(values, factor(default_unit, si_unit), out=values, where=bare)
            used[default_unit] = None
        elif known:  # among cells with units, one without was cut
            values[bare & (values != 0)] = np.nan
        else:
            raise InputError(f"{table.path}: {advice}")
    return si, " and ".join(used)

"""Gives a table with a row for each value a column for each name, for a reader that needs no times."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tuner.inputs.cells import mask
from tuner.inputs.tables import Table
from tuner.telemetry.names import word_set, words_in
from tuner.telemetry.parameters import row_layout

_TIME = word_set("time timestamp t utc date obt")


def pivoted(table: Table) -> Table:
    """Return a table with a row for each moment, if this one has columns like time, name and value."""
    layout = row_layout(table)
    times = [at for at, title in enumerate(table.header) if _TIME & set(words_in(title))]
    if layout is None or len(layout.names) != 1 or not times:
        return table
    names = table.text(layout.names[0])
    cells = table.text(layout.value)
    if layout.unit is not None:
        cells = pc.utf8_rtrim(
            pc.binary_join_element_wise(cells, table.text(layout.unit).fill_null(""), " "), " -"
        )
    moments = pd.factorize(
        pc.binary_join_element_wise(*map(table.text, times), " ").fill_null("").to_pandas()
    )[0]
    first_rows = np.unique(moments, return_index=True)[1]
    header = [table.header[at] for at in times]
    columns = [table.columns[at].take(first_rows) for at in times]
    for name in filter(None, names.unique().to_pylist()):
        rows = np.flatnonzero(mask(pc.equal(names, name)))[::-1]  # Of repeated rows, the first wins.
        source = np.full(len(first_rows), -1)
        source[moments[rows]] = rows
        header.append(name)
        columns.append(cells.take(pa.array(source, mask=source < 0)))
    widths = np.full(len(first_rows), len(header))
    return replace(table, header=header, columns=columns, lines=table.lines[first_rows], widths=widths)

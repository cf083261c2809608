"""Numbers as locales write them, and tables of any size."""

from pathlib import Path

import numpy as np
import pytest

from tuner import InputError
from tuner.inputs import chunks, text
from tuner.inputs.tables import read_table

FIELD_NT = np.round(30000 * np.sin(np.arange(600) / 20))
STRONG_NT = FIELD_NT / 10 + 20000


def table_of(*columns, delimiter=";"):
    rows = [[f"c{at}" for at in range(len(columns))], *zip(*columns, strict=True)]
    Path("a.csv").write_text("".join(delimiter.join(row) + "\n" for row in rows), encoding="utf-8")
    return read_table(Path("a.csv"), 2)


def written(values, decimals, group, point):
    return [f"{value:,.{decimals}f}".translate({ord(","): group, ord("."): point}) for value in values]


@pytest.mark.parametrize("delimiter", [";", "\t"])
@pytest.mark.parametrize("decimals", [0, 1, 3])
@pytest.mark.parametrize("marks", [".,", ",.", " ,", " .", "\u202f,", "'.", "’."])
def test_grouped_thousands_are_read(marks, decimals, delimiter):
    columns = (FIELD_NT / 1e4, 3), (FIELD_NT, decimals), (STRONG_NT, decimals)
    table = table_of(*(written(values, digits, *marks) for values, digits in columns), delimiter=delimiter)
    for at, (values, digits) in enumerate(columns):
        np.testing.assert_allclose(table.numbers(at), values, atol=0.6 * 10**-digits)


def test_one_grouped_cell_among_many_is_seen():
    values = np.r_[np.arange(5000) % 900, 1002, 5]
    assert table_of(["0,5"] * 5002, written(values, 0, ".", ",")).numbers(1).tolist() == values.tolist()


@pytest.mark.parametrize(
    ("beside", "cells"),
    [
        ("0,5", ["21.021", "22.210"]),
        ("0,5", ["21.021", "-999"]),
        ("1", ["-2.813", "-43", "3.107", "870"]),
        ("0.5", ["-2.813", "-43", "3.107", "870"]),
        ("0,5", ["-2,813", "-43", "3,107", "870"]),
        ("1", ["1,200", "2,300"]),
        ("1", ["1.200", "0,5"]),
        ("1", ["0.25", "0,5"]),
        ("1", ["1.234,5", "1,234.5"]),
    ],
)
def test_a_mark_that_may_group_or_not_is_refused(beside, cells):
    with pytest.raises(InputError, match=r"line \d: .*may group thousands.*no grouping"):
        table_of([beside] * len(cells), cells).numbers(1)


@pytest.mark.parametrize(
    ("beside", "cells", "first"),
    [
        ("1", ["21.021", "22.210"], 21.021),
        ("1", ["21.021", "-999", "21", "2"], 21.021),
        ("0,5", ["21.021", "0.043"], 21.021),
        ("0,5", ["21,021", "22,210"], 21.021),
        ("1", ["21.021", "1.022.210"], 21021),
    ],
)
def test_three_decimals_are_told_from_thousands(beside, cells, first):
    assert table_of([beside] * len(cells), cells).numbers(1)[0] == first


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_blocks_and_chunks_do_not_change_a_table(monkeypatch, end):
    lines = ["# note", "t,a,b", *(f'{at},"{at % 7}.5 uT",{"" if at % 5 else at}' for at in range(3000))]
    Path("a.csv").write_bytes(end.join(lines).encode())
    whole = read_table(Path("a.csv"), 2)
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 101)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 37)
    table = read_table(Path("a.csv"), 2)
    assert table.lines.tolist() == whole.lines.tolist() == list(range(3, 3003))
    for at in range(3):
        np.testing.assert_equal(table.measured(at), whole.measured(at))


@pytest.mark.parametrize(
    ("columns", "limit"),
    [(6000, "6,000 columns, over the limit of 5,000"), (300_000, "1,000,000 characters")],
)
def test_a_table_that_is_too_wide_is_refused_in_a_line(columns, limit):
    with pytest.raises(InputError, match=f"{limit}.*export only") as refusal:
        table_of(*[["1.25", "2.5"]] * columns)
    assert len(str(refusal.value)) < 200

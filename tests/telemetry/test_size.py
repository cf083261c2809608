"""A log over a limit is refused before it is read, and one within the limits is read the same in any chunks."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.benchmarks.logs import LAYOUTS, RATES, tumble
from tuner import InputError
from tuner.inputs import chunks, text
from tuner.telemetry import log, parameters, size
from tuner.telemetry.log import read_log


def write(name, rows):
    table = pd.DataFrame({"t (s)": 1.0, **dict.fromkeys(RATES, 2.0)}, range(rows))
    if name.endswith(".parquet"):
        table.to_parquet(name, index=False)
    else:
        table.to_csv(name, index=False)
    return Path(name)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
@pytest.mark.parametrize(
    ("limit", "most", "named"), [("MAX_LOG_BYTES", 200_000, "0.2 MB"), ("MAX_LOG_ROWS", 7000, "7,000 rows")]
)
def test_limits_count_all_files_as_unpacked(monkeypatch, suffix, limit, most, named):
    monkeypatch.setattr(size, limit, most)
    files = [write(f"{name}.{suffix}", 5000) for name in "abc"]
    read_log(files[:1])
    with pytest.raises(InputError, match=f"over the limit of {named}; export a shorter span"):
        read_log(files)


def test_too_many_files_columns_or_parameters_are_refused(monkeypatch):
    monkeypatch.setattr(size, "MAX_LOG_FILES", 2)
    with pytest.raises(InputError, match="3 files, over the limit of 2"):
        read_log([write(f"{name}.csv", 5) for name in "abc"])
    pd.DataFrame(np.ones((1, 5001))).add_prefix("c").to_parquet("wide.parquet", index=False)
    with pytest.raises(InputError, match="5,001 columns, over the limit of 5,000"):
        read_log([Path("wide.parquet")])
    monkeypatch.setattr(parameters, "MAX_LOG_PARAMETERS", 20)
    Path("long.csv").write_text("time,name,value\n" + "".join(f"{at},p{at},1.5\n" for at in range(30)))
    with pytest.raises(InputError, match="30 parameters, over the limit of 20"):
        read_log([Path("long.csv")])


def test_a_damaged_archive_is_left_to_its_reader():
    Path("a.csv.gz").write_bytes(gzip.compress(write("a.csv", 5000).read_bytes())[:-30])
    with pytest.raises(InputError, match="cannot unpack"):
        read_log([Path("a.csv.gz")])


def test_running_out_of_memory_is_said_plainly(monkeypatch):
    def exhaust(_):
        raise MemoryError

    monkeypatch.setattr(log, "keep_measurements", exhaust)
    with pytest.raises(InputError, match=r"a\.csv: there is not enough memory"):
        read_log([write("a.csv", 5)])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_chunks_do_not_change_a_log(monkeypatch, layout):
    layout(Path(), 3600)
    whole = read_log([Path()])
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 211)
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 9001)
    chunked = read_log([Path()])
    assert (chunked.understood, chunked.dropped) == (whole.understood, whole.dropped)
    for name, channel in whole.channels.items():
        np.testing.assert_array_equal(chunked.channels[name].time_s, channel.time_s)
        np.testing.assert_array_equal(chunked.channels[name].values, channel.values)
    rate = np.degrees(whole.channels["rate"].values[:20])
    np.testing.assert_allclose(rate, tumble(20)[RATES], atol=0.006)

"""Choosing a log's rows by time and by value, and dropping those with a garbage clock."""

import shlex
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import tuner
from tests.support import CAMPAIGNS, fly, mission
from tuner import InputError
from tuner.cli.app import app
from tuner.environment.clock import to_epoch_s
from tuner.results.commands import own_words
from tuner.telemetry.log import read_log
from tuner.telemetry.selection import read_selection

START = datetime(2027, 5, 14, 8)
RATES = "gx (deg/s),gy (deg/s),gz (deg/s)"


def iso(seconds, start=START):
    return f"{start + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S.%f}Z"


def unix(seconds, start=START):
    return int((start - datetime(1970, 1, 1)).total_seconds()) + seconds


def mode(row):
    return "SAFE" if row < 10 or 20 <= row < 23 else "Detumble"


DETUMBLING = [row for row in range(40) if mode(row) == "Detumble"]


def table(times, **more):
    """Return a log whose x rate, less one, is the row's index."""
    rows = zip(times, *more.values(), strict=True)
    lines = [",".join(map(str, [time, at + 1, 2, 3, *own])) for at, (time, *own) in enumerate(rows)]
    return "\n".join([",".join(["time", RATES, *more]), *lines]) + "\n"


def long_table(extra):
    lines = []
    for row in range(40):
        lines += (
            [f"{iso(row - 0.5)},mode,{mode(row)},"]
            if extra and (not row or mode(row) != mode(row - 1))
            else []
        )
        lines += [
            f"{iso(row + at / 1000)},gyro_{axis},{value},deg/s"
            for at, (axis, value) in enumerate(zip("xyz", (row + 1, 2, 3), strict=True))
        ]
    return "\n".join(["time,name,value,unit", *lines]) + "\n"


DATED = table(map(iso, range(40)))
MODES = "time,mode\n" + "".join(f"{iso(row - 0.5)},{mode(row)}\n" for row in (0, 10, 20, 23))


def read(files, **options):
    files = files if isinstance(files, dict) else {"log.csv": files}
    for name, text in files.items():
        Path(name).write_text(text)
    return read_log(list(map(Path, files)), {}, read_selection(**options))


def rows_of(log):
    return (np.round(np.degrees(log.channels["rate"].values[:, 0])).astype(int) - 1).tolist()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (DATED, {"from_": "2027-05-14T08:00:10Z", "to": "2027-05-14 10:00:30+02:00"}),
        (DATED, {"from_": "14 May 2027 08:00:10", "to": "0.5 min"}),
        (DATED, {"from_": 10, "to": START + timedelta(seconds=30)}),
        (DATED, {"from_": "2027-05-14T06:00:10", "to": "30 s", "time_offset": "2 h"}),
        (DATED, {"from_": "2027-05-14T09:30:10", "to": "30s", "time_offset": "-1 h 30 min"}),
        (long_table(False), {"from_": "10 s", "to": "30 s"}),
        (table(range(100, 140)), {"from_": "110 s", "to": "130 s"}),
        (table(range(100, 140)), {"from_": "10 s", "to": "30 s", "time_offset": "00:01:40"}),
    ],
    ids=range(8),
)
def test_a_span_includes_its_ends(text, options):
    assert rows_of(read(text, **options)) == list(range(10, 31))


def test_the_offset_is_subtracted_and_what_is_left_out_is_counted():
    log = read(DATED, time_offset="2 h", to="29 s")
    assert log.epoch_s == to_epoch_s(START) - 7200
    assert log.dropped == ["rate: 10 rows left out by --from and --to"]


@pytest.mark.parametrize(
    "files",
    [
        table(map(iso, range(40)), mode=map(mode, range(40))),
        table(map(iso, range(40)), mode=[mode(r) if r in (0, 10, 20, 23) else "" for r in range(40)]),
        long_table(True),
        {"log.csv": DATED, "states.csv": MODES},
        {"mode.csv": MODES.replace("mode", "value"), "log.csv": long_table(False)},
    ],
    ids=["column", "sparse column", "parameter", "file", "file's name"],
)
def test_a_state_holds_until_its_next_sample_and_leaves_a_gap(files):
    log = read(files, where="MODE=detumble")
    assert rows_of(log) == DETUMBLING
    np.testing.assert_allclose(log.left_out_s, [[9, 13]], atol=1e-5)
    assert "left out by --where MODE=detumble" in log.dropped[0]
    assert rows_of(read(files, where={"mode": "detumble"}, to="15 s")) == list(range(10, 16))


def test_numbers_are_compared_as_numbers_and_all_conditions_hold():
    text = table(range(40), mode=map(mode, range(40)), valid=["1.0"] * 30 + ["0"] * 10)
    assert rows_of(read(text, where=["mode=DETUMBLE", "valid=1"])) == [row for row in DETUMBLING if row < 30]


@pytest.mark.parametrize(("tag", "late_s"), [("sat_id", 0), ("sat_id", 0.5), ("sensor", 0), ("side", 0)])
def test_a_table_that_mixes_two_sources_is_refused_until_one_is_chosen(tag, late_s):
    text = table([iso(row // 2 + late_s * (row % 2)) for row in range(80)], **{tag: ["A", "B"] * 40})
    with pytest.raises(InputError):
        read(text)
    log = read(text, where=f"{tag}=b")
    assert (rows_of(log), len(log.left_out_s)) == (list(range(1, 80, 2)), 0)


def test_a_tag_chooses_among_rows_of_values():
    header, *lines = long_table(True).splitlines()
    other = [line.replace(",2,", ",7,").replace("SAFE", "Detumble") for line in lines]
    text = f"{header},satellite\n" + "".join(f"{a},1\n{b},2\n" for a, b in zip(lines, other, strict=True))
    with pytest.raises(InputError, match='--where "satellite=1"'):
        read(text)
    assert rows_of(read(text, where=["satellite=1", "mode=detumble"])) == DETUMBLING


def test_choosing_cures_a_clock_that_restarts():
    text = table([*range(100, 140), *range(30)], boot=[1] * 40 + [2] * 30)
    with pytest.raises(InputError, match="restarts"):
        read(text)
    assert rows_of(read(text, where="boot=2")) == list(range(40, 70))
    assert rows_of(read(text, from_="100 s")) == list(range(40))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": "mood=SAFE"}, "no file has values of mood; the columns are time, gx.*mode"),
        ({"where": "mode=SUN"}, "mode is never SUN; it is SAFE, Detumble"),
        ({"where": ["mode=SAFE", "mode=Detumble"]}, "no row of a channel has"),
        ({"where": "mode!=SAFE"}, "only equality"),
        ({"from_": "2028-01-01"}, "run from 2027-05-14T08:00:00Z to 2027-05-14T08:00:39Z"),
        ({"from_": "20 s", "to": "10 s"}, "is not before"),
        ({"from_": "08:00:10"}, "time of day or a duration"),
        ({"from_": "soon"}, "write a date"),
        ({"to": "10"}, "no unit"),
        ({"time_offset": "2 m"}, "how far the clock is ahead"),
    ],
)
def test_a_choice_of_nothing_says_what_there_is(options, cause):
    with pytest.raises(InputError, match=cause):
        read(table(map(iso, range(40)), mode=map(mode, range(40))), **options)


def test_a_date_cannot_choose_among_plain_seconds():
    with pytest.raises(InputError, match="the log has no dates"):
        read(table(range(9)), to="2027-05-14")


@pytest.mark.parametrize("form", [iso, unix])
@pytest.mark.parametrize(
    "reset", [datetime(1970, 1, 1), datetime(2000, 1, 1), datetime(2106, 2, 7, 6, 28, 15)]
)
@pytest.mark.parametrize("bad", [[0], [17], [59], range(8), range(20, 35), range(50, 60), range(40)], ids=str)
def test_rows_with_a_garbage_clock_are_dropped_and_counted(form, reset, bad):
    log = read(table(form(row - bad[0], reset) if row in bad else form(row) for row in range(60)))
    assert rows_of(log) == [row for row in range(60) if row not in bad]
    assert log.dropped == [f"rate: {len(bad)} row{'s' if len(bad) > 1 else ''} with a garbage clock"]


def test_a_counter_that_was_never_written_is_dropped():
    times = [*range(100, 120), 0, 0, 0, *range(123, 140), 2**32 - 1, 2**32 - 1]
    assert rows_of(read(table(times))) == [*range(20), *range(23, 40)]


@pytest.mark.parametrize("start", [START, datetime(2000, 1, 1)])
def test_passes_that_are_weeks_apart_stay_whole(start):
    times = [
        iso(86400 * day + row, start) for day, rows in ((0, 200), (20, 3), (90, 50)) for row in range(rows)
    ]
    assert len(rows_of(read(table(times)))) == 253


def test_the_choice_enters_the_command_that_repeats_a_fit():
    rows = fly({"duration": "400 s"})[0]
    rows[["t_s", "w_x_rad_s", "w_y_rad_s", "w_z_rad_s"]].assign(mode=3).to_csv("log.csv", index=False)
    chosen = {"from_": "20 s", "to": 380, "where": {"mode": 3}, "time_offset": "-5 s"}
    results = tuner.fit(mission({"environment.torques": []}), "log.csv", **chosen)
    words = list(map(str, own_words(results)))
    assert "--from '20 s' --to '380.0 s' --where mode=3 --time-offset '-5 s'" in shlex.join(words)
    assert results.manifest["options"]["where"] == ["mode=3"]


def test_the_command_line_takes_the_choice():
    Path("log.csv").write_text(table(map(iso, range(40)), mode=map(mode, range(40))))
    words = [
        "fit",
        str(CAMPAIGNS / "1u.toml"),
        "log.csv",
        "--where",
        "mode=safe",
        "--from",
        "1 h",
        "--time-offset",
        "-2 h",
    ]
    output = " ".join(CliRunner().invoke(app, words).output.split())
    assert "the rows that meet --where run from 2027-05-14T10:00:00Z to 2027-05-14T10:00:22Z" in output

"""One true series, stored as different ground systems store it, gives the same channels."""

import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tuner import InputError
from tuner.environment.clock import to_epoch_s
from tuner.telemetry.log import read_log

ROWS = 40
START = datetime(2027, 5, 14, 8)
UNIX_S = int(pd.Timestamp(START).timestamp())
TIME_S = 2.0 * np.arange(ROWS)
_ANGLES = TIME_S[:, None] / 30 + np.random.default_rng(1).uniform(0, 6, 6)
TRUE = np.round(np.sin(_ANGLES) * [3, 3, 3, 30, 30, 30], 4)
NAMES = [f"{sensor}_{axis}" for sensor in ("gyro", "mag") for axis in "xyz"]
UNITS = ["deg/s"] * 3 + ["uT"] * 3
WITH_UNITS = {"rate": "in deg/s", "field": "in uT"}


def iso(row, late_ms=0):
    return f"{pd.Timestamp(START) + pd.Timedelta(milliseconds=2000 * row + late_ms):%Y-%m-%dT%H:%M:%S.%f}Z"


def by_row(header, line):
    """Return a file with `line(row, rates, fields)` for each sample."""
    lines = [line(row, values[:3], values[3:]) for row, values in enumerate(TRUE.tolist())]
    return "\n".join(filter(None, [header, *lines])) + "\n"


def by_value(header, line, parameters=range(6)):
    """Return a file with `line(row, parameter, value)` for each value."""
    lines = [line(row, at, TRUE[row, at]) for row in range(ROWS) for at in parameters]
    return "\n".join(filter(None, [header, *lines])) + "\n"


def joined(*parts, mark=","):
    return mark.join(str(value) for part in parts for value in part)


def skew_ms(at):
    return at % 3


def f_prime(row, at, name, value):
    local = iso(row + 3600)[:-1]  # The ground computer is two hours ahead.
    return f"{local},(2(0)-{UNIX_S + 2 * row}:{1000 * skew_ms(at)}),Sat.adcs.{name},{4096 + at},{value}"


def member_text(values):
    return "{" + ", ".join(f"{axis}: {value}" for axis, value in zip("xyz", values, strict=True)) + "}"


TITLES = joined(f"{name} ({unit})" for name, unit in zip(NAMES, UNITS, strict=True))
PARAMETER_TABLE = "".join(f"P{at}A,{UNITS[at]},{NAMES[at]},FLOAT,9.1,-9.1,0.2,1.5\n" for at in range(6))
CODES = [f"P{at}A" for at in range(6)]
BY_CODE = {"rate": joined(CODES[:3]), "field": joined(CODES[3:])}
LAYOUTS = {
    "columns": (by_row(f"time,{TITLES}", lambda r, w, b: joined([iso(r)], w, b)), {}),
    "unix time under any name": (
        by_row(f"HK_CNT,{TITLES}", lambda r, w, b: joined([UNIX_S + 2 * r], w, b)),
        {},
    ),
    "parameters above, header in a comment": (
        by_row(
            f"# From:\n{iso(0)}\n# Samples:\n40,40,40,40,40,40,240\n{PARAMETER_TABLE}# DATE TIME,{joined(CODES)}",
            lambda r, w, b: joined([iso(r)], w, b),
        ),
        BY_CODE,
    ),
    "parameters above": (
        by_row(
            f"Name,Unit,Meaning,Type,Max,Min,Mean,Sigma\n{PARAMETER_TABLE}\ntime,{joined(CODES)}",
            lambda r, w, b: joined([UNIX_S + 2 * r], w, b),
        ),
        BY_CODE,
    ),
    "a row for each value": (
        by_value(
            f"time,name,value,unit\n{iso(0)},mode,SAFE,",
            lambda r, at, v: f"{iso(r, skew_ms(at))},{NAMES[at]},{v},{UNITS[at]}",
        ),
        {},
    ),
    "rows without a header": (by_value("", lambda r, at, v: f"{iso(r)},{NAMES[at]},{v},{UNITS[at]}"), {}),
    "reception time and raw values": (
        by_value(
            "reception_time,generation_time,parameter,raw_value,eng_value,unit",
            lambda r, at, v: (
                f"{iso(900, r + at)},{iso(r)},/SAT/ADCS/{NAMES[at]},{int(100 * v)},{v},{UNITS[at]}"
            ),
        ),
        {"rate": "gyro_x,gyro_y,gyro_z"},
    ),
    "series after series": (
        "Series;Time;Value\n"
        + "".join(
            by_value("", lambda r, at, v: f'"{NAMES[at]}";"{iso(r)}";{v}', [each]) for each in range(6)
        ),
        WITH_UNITS,
    ),
    "InfluxDB": (
        by_value(
            "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
            ",result,table,_start,_stop,_time,_value,_field,_measurement",
            lambda r, at, v: f",,{at},{iso(0)},{iso(99)},{iso(r)},{v},{NAMES[at][-1]},{NAMES[at][:-2]}",
        ),
        WITH_UNITS,
    ),
    "sensor and axis": (
        by_value(
            "timestamp,sensor,axis,value,unit",
            lambda r, at, v: f"{iso(r)},{NAMES[at][:-2]},{NAMES[at][-1]},{v},{UNITS[at]}",
        ),
        {},
    ),
    "target, packet and item": (
        by_value(
            "TIME,TARGET,PACKET,ITEM,VALUE", lambda r, at, v: f"{iso(r)},SAT,STATUS,{NAMES[at].upper()},{v}"
        ),
        WITH_UNITS,
    ),
    "F Prime": (by_value("", lambda r, at, v: f_prime(r, at, NAMES[at], v)), WITH_UNITS),
    "F Prime arrays": (
        by_row(
            "",
            lambda r, w, b: "\n".join(
                [f_prime(r, 0, "W", w), f_prime(r, 3, "B", member_text(b)), f_prime(r, 6, "Mode", "IDLE")]
            ),
        ),
        {"rate": "Sat.adcs.W in deg/s", "field": "B in uT"},
    ),
    "joined by time, with blanks": (
        by_value(
            f"Time,{TITLES}", lambda r, at, v: f"{iso(r, skew_ms(at))}{',' * (at + 1)}{v}{',' * (5 - at)}"
        ),
        {},
    ),
    "a time for each column": (
        by_row(
            joined(f"{name} time,{name}" for name in NAMES),
            lambda r, w, b: joined(f"{iso(r, skew_ms(at))},{v}" for at, v in enumerate(w + b)),
        ),
        WITH_UNITS,
    ),
    "a file for each parameter": (
        {
            f"export{each}.csv": by_value(
                f"Time,{NAMES[each]} ({UNITS[each]})", lambda r, at, v: f"{iso(r, skew_ms(at))},{v}", [each]
            )
            for each in range(6)
        },
        {},
    ),
    "files named for their parameters": (
        {
            f"{NAMES[each]}-data-2027-05-14.csv": by_value(
                "time,value", lambda r, at, v: f"{iso(r)},{v}", [each]
            )
            for each in range(6)
        },
        {"rate": "gyro_x,gyro_y,gyro_z in deg/s", "field": "in uT"},
    ),
    "files without headers": (
        {
            f"{NAMES[each]}.txt": by_value("", lambda r, at, v: f"{UNIX_S + 2 * r} {v}", [each])
            for each in range(6)
        },
        WITH_UNITS,
    ),
    "a file for each axis": (
        {
            f"{axis}.csv": by_row(
                f"time,gyro_{axis},mag_{axis}", lambda r, w, b, at=at: f"{iso(r, at)},{w[at]},{b[at]}"
            )
            for at, axis in enumerate("xyz")
        },
        WITH_UNITS,
    ),
    "Yamcs arrays": (
        by_row("Time\t/SAT/gyro\t/SAT/mag", lambda r, w, b: f"{iso(r)}\t{w}\t\n{iso(r)}\t\t{b}"),
        {"rate": "/SAT/gyro in deg/s", "field": "mag in uT"},
    ),
    "Yamcs aggregates": (
        by_row("Time\tgyro\tmag", lambda r, w, b: f"{iso(r)}\t{member_text(w)}\t{member_text(b)}"),
        WITH_UNITS,
    ),
    "COSMOS arrays": (
        by_row(
            "TIME,TARGET,GYRO (deg/s),MAG_uT",
            lambda r, w, b: f'{iso(r)},SAT,"{json.dumps(w)}","{json.dumps(b)}"',
        ),
        {},
    ),
    "NumPy arrays and tuples": (
        by_row(",time,gyro,mag", lambda r, w, b: f'{r},{iso(r)},[ {joined(w, mark="  ")} ],"{tuple(b)}"'),
        WITH_UNITS,
    ),
    "the time in its own file": (
        {
            "time.42": by_row("", lambda r, w, b: str(UNIX_S + 2 * r)),
            "wbn.42": by_row("", lambda r, w, b: joined(w, mark=" ")),
            "bvb.42": by_row("", lambda r, w, b: joined(b, mark=" ")),
        },
        {"rate": "wbn.42:1,2,3 in deg/s", "field": "bvb.42:1,2,3 in uT", "time": "time.42:1 in s"},
    ),
}


def read(files, **columns):
    files = files if isinstance(files, dict) else {"log.csv": files}
    for name, text in files.items():
        Path(name).write_text(text)
    return read_log(list(map(Path, files)), columns)


def check_true(log):
    assert log.epoch_s == pytest.approx(to_epoch_s(START), abs=1e-5)
    assert list(log.channels) == ["rate", "field"]
    for channel, values in zip(
        log.channels.values(), (np.radians(TRUE[:, :3]), 1e-6 * TRUE[:, 3:]), strict=True
    ):
        np.testing.assert_allclose(channel.time_s, TIME_S, atol=1e-5)
        np.testing.assert_allclose(channel.values, values, rtol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_channels(layout):
    files, columns = LAYOUTS[layout]
    check_true(read(files, **columns))


def test_parquet_may_have_a_row_for_each_value():
    rows = [(pd.Timestamp(iso(r)), NAMES[at], TRUE[r, at], UNITS[at]) for r in range(ROWS) for at in range(6)]
    frame = pd.DataFrame(rows, columns=["time", "variable", "value", "unit"])
    frame.astype({"variable": "category"}).to_parquet("log.parquet")
    check_true(read_log([Path("log.parquet")]))


def long_rates(late_ms=lambda at: 0, keep=lambda row, at: True, names=NAMES, unit="deg/s"):
    return by_value(
        "time,name,value,unit",
        lambda r, at, v: f"{iso(r, late_ms(at))},{names[at]},{v},{unit}" if keep(r, at) else "",
        range(3),
    )


def test_a_value_without_partners_is_counted_and_never_paired_with_a_neighbour():
    log = read(long_rates(skew_ms, lambda row, at: (row, at) not in ((0, 0), (7, 1), (20, 2))))
    rows = np.delete(np.arange(ROWS), [0, 7, 20])
    np.testing.assert_allclose(np.degrees(log.channels["rate"].values), TRUE[rows, :3])
    assert log.dropped == ["rate: 6 values without a partner on the other axes"]
    assert "rate: axes stamped up to 2 ms apart are read as one sample" in log.understood


@pytest.mark.parametrize(
    "text",
    [
        long_rates(lambda at: 600 * at),
        by_value(
            "time,gyro_x_dps,gyro_y_dps,gyro_z_dps",
            lambda r, at, v: f"{iso(r, 600 * at)}{',' * (at + 1)}{v}{',' * (2 - at)}",
            range(3),
        ),
        by_row(
            "time,wx_dps,time,wy_dps,time,wz_dps",
            lambda r, w, b: joined(f"{iso(r, 400 * at)},{v}" for at, v in enumerate(w)),
        ),
    ],
    ids=["rows", "blanks", "columns"],
)
def test_axes_that_are_sampled_in_turn_are_refused(text):
    with pytest.raises(InputError, match=r"are stamped [\d.]+ s apart.*rate=none"):
        read(text)


def test_commands_that_are_logged_only_when_they_change_are_refused():
    text = long_rates(keep=lambda row, at: at or row % 2, names=["mtq_x", "mtq_y", "mtq_z"], unit="Am2")
    with pytest.raises(InputError, match="only changes were logged"):
        read(text)


def test_each_wheel_may_have_files_of_its_own():
    def file(wheel, rows):
        return "time,speed (rpm),current (A)\n" + "".join(f"{iso(r)},{100 * wheel + r},0.1\n" for r in rows)

    files = {
        f"rw{n}_pass{part}.csv": file(n, range(5 * part, 5 * part + 5)) for n in (1, 2, 3) for part in (0, 1)
    }
    speeds_rpm = read(files).channels["wheel_speed"].values * 30 / np.pi
    np.testing.assert_allclose(speeds_rpm, np.arange(10)[:, None] + [100, 200, 300])


def test_an_array_of_another_length_is_dropped():
    text = by_row("time\tgyro", lambda r, w, b: f"{iso(r)}\t{w[1:] if r == 5 else w}")
    assert len(read(text, rate="gyro in deg/s").channels["rate"].time_s) == ROWS - 1


def test_an_array_does_not_settle_the_order_of_a_quaternion():
    log = read(by_row("time\tATT", lambda r, w, b: f"{iso(r)}\t[0.6, 0, 0, 0.8]"), attitude="ATT")
    assert (log.order_is_sure, log.scalar_came_first) == (False, True)
    assert "with ATT[0] taken for the scalar" in log.understood[0]


def test_a_time_file_is_matched_by_line_and_must_be_as_long():
    files, columns = LAYOUTS["the time in its own file"]
    lines = files["wbn.42"].splitlines(keepends=True)
    log = read(files | {"wbn.42": "".join([*lines[:9], "0.1 0\n", *lines[10:]])}, **columns)
    np.testing.assert_allclose(log.channels["rate"].time_s, np.delete(TIME_S, 9))
    with pytest.raises(InputError, match=r"wbn.42 has 37 whole rows, but time.42 has 40 times"):
        read(files | {"wbn.42": "".join(lines[3:])}, **columns)


def test_only_a_sensor_that_was_not_asked_for_may_lack_its_unit():
    text = LAYOUTS["series after series"][0]
    log = read(text, rate="in deg/s")
    assert list(log.channels) == ["rate"]
    assert "unused field, since it has no unit" in log.dropped[0]
    with pytest.raises(InputError, match="no unit for dipole"):
        read(text.replace("mag_", "mtq_"), rate="in deg/s")


@pytest.mark.parametrize(
    ("name", "varies", "is_command"),
    [
        ("spacecraft_magnetic_moment_b", True, False),
        ("rmm_b", True, False),
        ("magnetic_moment", False, False),
        ("magnetic_moment", True, True),
        ("mtq_moment", False, True),
    ],
)
def test_the_residual_moment_is_no_command(name, varies, is_command):
    header = f"time,{TITLES}," + joined(f"{name}_{axis}[Am2]" for axis in "xyz")
    log = read(by_row(header, lambda r, w, b: joined([iso(r)], w, b, w if varies else [0.02, -0.01, 0.03])))
    assert ("dipole" in log.channels) == is_command


def test_a_message_lists_few_parameters():
    text = "time,name,value\n" + "".join(f"{iso(0)},volt{at},1\n" for at in range(500))
    with pytest.raises(InputError, match=r"volt29 and 470 more$"):
        read(text)


@pytest.mark.parametrize(("old", "new"), [(f",{TRUE[0, 0]},", ",nan,"), (",deg/s", ",deg/")])
def test_a_garbled_first_row_costs_only_its_sample(old, new):
    text = LAYOUTS["rows without a header"][0].replace(old, new, 1)
    assert len(read(text).channels["rate"].time_s) == ROWS - 1

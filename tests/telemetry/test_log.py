"""Logs as ground systems export them."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tuner import InputError
from tuner.environment.clock import to_epoch_s
from tuner.telemetry.files import log_files
from tuner.telemetry.log import read_log

DEG, RPM = np.pi / 180, np.pi / 30
RATES = "gx (deg/s),gy (deg/s),gz (deg/s)"
START = datetime(2027, 4, 13, 23, 59, 58)


def read(text, **columns):
    """From one text, or from several by their files' names."""
    Path("log").mkdir(exist_ok=True)
    for name, content in (text if isinstance(text, dict) else {"a.csv": text}).items():
        Path("log", name).write_text(content)
    return read_log([Path("log")], columns)


def timed(times, name="time"):
    return f"{name},{RATES}\n" + "".join(f"{time},{at + 1},2,3\n" for at, time in enumerate(times))


@pytest.mark.parametrize(
    ("names", "channel", "scale"),
    [
        ("Gyro X (°/s),Gyro Y (°/s),Gyro Z (°/s)", "rate", DEG),
        ("ADCS_RATE_X_DPS,ADCS_RATE_Y_DPS,ADCS_RATE_Z_DPS", "rate", DEG),
        ("omega[0] [rad s^-1],omega[1] [rad s^-1],omega[2] [rad s^-1]", "rate", 1),
        ("wx,wy,wz (mrad/s)", "rate", 1e-3),
        ("roll_rate_deg_per_s,pitch_rate_deg_per_s,yaw_rate_deg_per_s", "rate", DEG),
        ("magX [nT],magY [nT],magZ [nT]", "field", 1e-9),
        ("Bx/mG,By/mG,Bz/mG", "field", 1e-7),
        ("MTQ X (A·m²),MTQ Y (A·m²),MTQ Z (A·m²)", "dipole", 1),
        ("RW1 (rpm),RW2 (rpm),RW3 (rpm)", "wheel_speed", RPM),
        ("rw1_torque_cmd_mNm,rw2_torque_cmd_mNm,rw3_torque_cmd_mNm", "wheel_torque", 1e-3),
        ("rw1_cmd (rpm/s),rw2_cmd (rpm/s),rw3_cmd (rpm/s)", "wheel_acceleration", RPM),
    ],
)
def test_channels_are_known_by_names_and_units(names, channel, scale):
    log = read(f"t,{names},ax (g),ay (g),az (g)\n5,1,2,3,0,0,1\n6,1,2,3,0,0,1\n")
    assert (list(log.channels), log.epoch_s, log.channels[channel].time_s.tolist()) == (
        [channel],
        None,
        [5, 6],
    )
    np.testing.assert_allclose(log.channels[channel].values, np.array([[1, 2, 3]] * 2) * scale)
    assert log.dropped == ["a.csv: unused columns ax (g), ay (g), az (g)"]


@pytest.mark.parametrize(
    ("names", "first", "sure"),
    [
        ("q0,q1,q2,q3", True, False),
        ("qw,qx,qy,qz", True, True),
        ("q1,q2,q3,q4", False, False),
        ("quat.x,quat.y,quat.z,quat.w", False, True),
    ],
)
def test_the_scalar_goes_last(names, first, sure):
    log = read(f"t,{names}\n0,0.6,0,0,0.8\n1,0,0,0,0\n2,0.6,0,0,0.8\n")
    np.testing.assert_allclose(
        log.channels["attitude"].values, [[0, 0, 0.8, 0.6] if first else [0.6, 0, 0, 0.8]] * 2
    )
    assert (log.order_is_sure, log.dropped) == (sure, ["attitude: 1 stale zero"])


def test_a_results_folder_gives_the_true_columns():
    patterns = ("b_{}_T", "b_sensed_{}_T", "gyro_{}_rad_s", "w_sensed_{}_rad_s", "b_body_{}_T", "w_{}_rad_s")
    columns = {pattern.format(axis): at + 1.0 for at, pattern in enumerate(patterns) for axis in "xyz"}
    Path("run/detumble").mkdir(parents=True)
    Path("run/notes.txt").write_text("1,2,3")
    path = Path("run/detumble/trajectory.parquet")
    pd.DataFrame({"t_s": [0.0, 1], "wheel_1_N_m_s": 8.0, "wheel_1_rad_s": 7.0} | columns).to_parquet(path)
    found = {name: channel.values[0, 0] for name, channel in read_log([Path("run")]).channels.items()}
    assert (found, log_files([Path("run"), path])) == ({"field": 5, "rate": 6, "wheel_speed": 7}, [path])


def test_files_with_bare_axes_and_their_own_times_are_joined():
    def file(seconds, unit):
        return '\ufeff"Time","X","Y","Z"\n' + "".join(
            f"2027-04-13 12:00:{s:02},{s} {unit},1 {unit},2 {unit}\n" for s in seconds
        )

    files = {"rates-b.csv": file([4, 6, 8], "°/s"), "rates-a.csv": file([12, 10, 10, 8], "°/s")}
    log = read(files | {"wheels.csv": file([3, 5], "rpm"), "readme.txt": "Hello"}, wheel_speed="-X,-Y,-Z")
    assert log.epoch_s == to_epoch_s(datetime(2027, 4, 13, 12, 0, 3))
    assert log.channels["rate"].time_s.tolist() == [1, 3, 5, 7, 9]
    np.testing.assert_allclose(log.channels["rate"].values[:, 0] / DEG, [4, 6, 8, 10, 12])
    np.testing.assert_allclose(log.channels["wheel_speed"].values / RPM, [[-3, -1, -2], [-5, -1, -2]])
    assert log.dropped == ["rate: 2 repeated rows", "readme.txt: unused, since it holds no table"]


def test_a_mapping_names_the_rest():
    files = {
        "a.csv": "OBT,GX,GY,GZ,q1,q2,q3,q4\n1000,1,2,3,0,0,0,1\n",
        "mag.csv": "OBT,a,b,c\n1500,10,20,30\n",
    }
    log = read(
        files, time="OBT in ms", rate="GX,GY,-GZ in deg/s", field="mag.csv:2,3,4 in 0.15 uT", attitude="none"
    )
    assert {name: channel.time_s[0] for name, channel in log.channels.items()} == {"rate": 1, "field": 1.5}
    np.testing.assert_allclose(log.channels["rate"].values / DEG, [[1, 2, -3]])
    np.testing.assert_allclose(log.channels["field"].values, [[1.5e-6, 3e-6, 4.5e-6]])


@pytest.mark.parametrize(
    "text",
    [
        "Pass 12 of 2027\n\nt;wx;wy;wz\ns;deg/s;deg/s;deg/s\n0;1,0;2;3\n1;4,0;5;6\n",
        "t,wx,wy,wz\ns,°/s,°/s,°/s\n0,1,2,3\n1,4,5,6\n",
        f"Pass,12,2027\nt,{RATES},note\n,-,-,-,\n0,1,2,3,mode=2 gain=3\n1,4,5,6,mode=2 gain=3\n",
        "mode,t,p (deg/s),q (deg/s),r (deg/s)\nMode 2,0,1,2,3\nMode 2,1,4,5,6\n",
        "# t wx_dps wy_dps wz_dps\n0  1 2 3\n1  4 5 6\n",
        f't,{RATES},mode\n0,1,2,3,"safe, slow"\n0.5,,,,x\n0.7,1\nt,{RATES},mode\n1,4,5,6,\n',
        "time,name,value,unit\n"
        + "".join(f"{at // 3},gyro_{'xyz'[at % 3]},{at + 1},deg/s\n" for at in range(6)),
        "[0.000] Gyro X: 1 Y: 2 Z: 3 dps\n[1.000] Gyro X: 4 Y: 5 Z: 6 dps\n",
        '{"t": 0, "rate_deg_s": [1, 2, 3]}\n{"t": 1, "rate_deg_s": [4, 5, 6]}\n',
    ],
)
def test_forms_of_file(text):
    rate = read(text).channels["rate"]
    np.testing.assert_allclose(
        np.column_stack([rate.time_s, rate.values / DEG]), [[0, 1, 2, 3], [1, 4, 5, 6]]
    )


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%jT%H:%M:%S",
        "%Y:%j:%H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H:%M:%S",
        "%d %b %Y %H:%M:%S UTC",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
        "%Y-%m-%d,%H:%M:%S",
        "zone",
        "s",
        "ms",
        "ns",
        "parquet",
    ],
)
def test_forms_of_date(form):
    moments = pd.date_range(START, periods=4, freq="s", tz="UTC")
    if form == "parquet":
        pd.DataFrame({"wx_dps": 1, "wy_dps": 2, "wz_dps": 3}, moments.tz_convert("Asia/Tokyo")).to_parquet(
            "a.parquet"
        )
        log = read_log([Path("a.parquet")])
    elif form == "zone":
        log = read(timed(moment.isoformat() for moment in moments.tz_convert("America/St_Johns")))
    elif "%" in form:
        log = read(timed(moments.strftime(form), "date,time" if "," in form else "time"))
    else:
        log = read(timed(moments.as_unit(form).astype("int64")))
    assert (log.epoch_s, log.channels["rate"].time_s.tolist()) == (
        pytest.approx(to_epoch_s(START), abs=1e-5),
        [0, 1, 2, 3],
    )


def test_the_order_of_day_and_month_is_settled_by_midnight_or_the_mapping():
    assert read(timed(["03/04/2027 23:00", "04/04/2027 01:00"])).epoch_s == to_epoch_s(
        datetime(2027, 4, 3, 23)
    )
    assert read(timed(["03/04/2027 23:00"]), time="in mdy").epoch_s == to_epoch_s(datetime(2027, 3, 4, 23))


def test_neither_midnight_nor_one_garbled_time_is_a_restart():
    assert read(timed(["23:59:59", "00:00:01"])).channels["rate"].time_s.tolist() == [86399, 86401]
    log = read(timed([500, 501, 502, 0, 504, 505, 506]))
    assert log.dropped == ["a.csv: 1 row without a readable time"]


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        (timed(["03/04/2027 12:00:00"]), {}, "03/04/2027 may have its day or its month first.*dmy"),
        (timed(["2027-04-03 12:00:00 CEST"]), {}, "cannot read.*offset"),
        (timed([*range(30), *range(20)]), {}, "line 32: the clock restarts"),
        (timed([0, 1000, 2000]), {}, "seconds or milliseconds"),
        (
            {"a.csv": timed([0, 1]), "b.csv": timed(["2027-04-03 12:00"])},
            {},
            "b.csv has dates, but a.csv has plain",
        ),
        ({"a.csv": timed([0, 1, 2, 3]), "b.csv": timed([1, 2, 3])}, {}, "different rate for the same times"),
        (timed(["0,0", "1,5", "2,9"], "obt,met"), {}, "clocks that differ"),
        (timed(range(9)).replace(",2,", ",(2),"), {}, r"line 2: column 3 holds '\(2\)'"),
        ("t;rw1 (rpm);rw2 (rpm)\n0;1.200;0,5\n", {}, "may group thousands"),
        (timed([0, 1], "n"), {}, "which column holds the time"),
        ("t,gyro_x,gyro_y,gyro_z\n0,1,2,3\n", {}, "no unit for rate.*rate=gyro_x,gyro_y,gyro_z in deg/s"),
        (
            f"t,{RATES},{RATES.replace('g', 'w', 1).replace(',g', ',w')}\n0,1,2,3,4,5,6\n",
            {},
            "rate may be gx",
        ),
        ("t,a,b,c\n0,1,2,3\n", {}, "no channel was recognised.*t, a, b, c"),
        ("t,q1,q2,q3,q4\n0,1,2,3,4\n", {}, "no unit quaternions"),
        (timed([0]), {"rates": "1,2,3"}, "did you mean rate"),
        (timed([0]), {"rate": "gx,gy"}, "name 3 columns"),
        (timed([0]), {"rate": "gx,gy,gq"}, "no file has"),
        (timed([0]), {"time": "OBT"}, "no file has"),
        (timed([0]), {"rate": "gx,gy,gz in uT"}, "no unit of rate"),
        (timed([0]), {"rate": "gx,gy,gz in rad/s"}, "says deg/s"),
    ],
)
def test_ambiguity_names_its_cause(text, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **columns)


@pytest.mark.parametrize("day", ["2027/04/13 ", ""])
def test_the_fields_of_a_time_need_no_leading_zeros(day):
    log = read(timed(f"{day}{clock}" for clock in ("9:59:58.5", "10:0:0.500", "10:00:2.500", "10:0:4.5")))
    assert (np.diff(log.channels["rate"].time_s).tolist(), log.dropped) == ([2, 2, 2], [])


def test_parameters_share_what_their_file_shows_of_its_decimal_mark():
    rows = [
        f"{at};{name};{value}"
        for at, x in enumerate(["-2.813", "-43", "870", "3.107"])
        for name, value in (("temp", "0,5"), *((f"mag_{axis} (nT)", x) for axis in "xyz"))
    ]
    field_T = read("\n".join(["time;name;value", *rows])).channels["field"].values
    np.testing.assert_allclose(field_T[:, 0], [-2813e-9, -43e-9, 870e-9, 3107e-9])

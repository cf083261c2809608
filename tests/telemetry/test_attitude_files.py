"""AEM and STK files of one known tumble, written with SciPy's rotations, give that tumble back."""

from datetime import datetime, timedelta
from pathlib import Path

import erfa
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tuner.environment.clock import to_epoch_s
from tuner.errors import InputError
from tuner.telemetry.frames import ORBIT_FRAMES, inertial_attitude
from tuner.telemetry.log import read_log

START = datetime(2027, 3, 1, 10)
TIME_S = np.arange(40.0)
RATE_DEG_S = np.array([1.0, -2.0, 1.5])
RATES_DEG_S = np.tile(RATE_DEG_S, (len(TIME_S), 1))


def body(time_s=TIME_S):
    """The body's axes in GCRS. SciPy's quaternion of this is ours from GCRS to the body."""
    return Rotation.from_rotvec([0.3, -0.5, 0.8]) * Rotation.from_rotvec(np.outer(time_s, RATE_DEG_S), True)


def derivative(of):
    return (of(body(TIME_S + 1e-4)) - of(body(TIME_S - 1e-4))) / 2e-4


QUATERNIONS = body().as_quat()


def rows(values, form="%Y-%m-%dT%H:%M:%S.%f", ahead_s=0.0):
    times = [(START + timedelta(seconds=t + ahead_s)).strftime(form) if form else str(t) for t in TIME_S]
    return [f"{t} " + " ".join(f"{v:.10f}" for v in row) for t, row in zip(times, values, strict=True)]


def segment(lines, **keywords):
    usual = {
        "REF_FRAME_A": "ICRF",
        "REF_FRAME_B": "SC_BODY_1",
        "TIME_SYSTEM": "UTC",
        "ATTITUDE_TYPE": "QUATERNION",
    }
    stated = [f"{key} = {value}" for key, value in (usual | keywords).items()]
    return [
        "META_START",
        "COMMENT a = 1",
        *stated,
        "META_STOP",
        "",
        "DATA_START",
        "COMMENT 1 2",
        *lines,
        "DATA_STOP",
    ]


def read(lines):
    Path("attitude.txt").write_text("\n".join(lines))
    return read_log([Path("attitude.txt")])


def aem(lines, version="2.0", **keywords):
    return read([f"CCSDS_AEM_VERS = {version}", *segment(lines, **keywords)])


def stk_lines(data_format, lines, **keywords):
    usual = {
        "NumberOfAttitudePoints": 40,
        "ScenarioEpoch": "1 Mar 2027 10:00:00.000000000",
        "CoordinateAxes": "ICRF",
    }
    stated = [f"  {key}\t{value}" for key, value in (usual | keywords).items() if value]
    return [
        "stk.v.11.0",
        "# a remark",
        "BEGIN Attitude",
        *stated,
        f"AttitudeTime{data_format}",
        *lines,
        "END Attitude",
    ]


def stk(data_format, values, **keywords):
    return read(stk_lines(data_format, rows(values, ""), **keywords))


def assert_true(log, with_rate=False, within_rad=1e-8):
    assert (log.attitude_frame, log.order_is_sure) == ("inertial", True)
    assert log.epoch_s == pytest.approx(to_epoch_s(START), abs=1e-4)
    assert log.channels["attitude"].time_s == pytest.approx(TIME_S, abs=1e-4)
    assert (Rotation.from_quat(log.channels["attitude"].values) * body().inv()).magnitude().max() < within_rad
    assert ("rate" in log.channels) == with_rate
    if with_rate:
        assert np.degrees(log.channels["rate"].values) == pytest.approx(RATES_DEG_S, abs=1e-4)


@pytest.mark.parametrize("scalar", ["FIRST", "LAST"])
@pytest.mark.parametrize("direction", ["A2B", "B2A"])
@pytest.mark.parametrize("named", [("ICRF", "SC_BODY_1"), ("SC_BODY_1", "ICRF")])
def test_an_aem_may_have_either_order_and_direction(scalar, direction, named):
    def stated(rotation):
        to_body = (direction == "A2B") == (named[0] == "ICRF")
        return (rotation if to_body else rotation.inv()).as_quat(scalar_first=scalar == "FIRST")

    log = aem(
        rows(np.hstack([stated(body()), derivative(stated)])),
        "1.0",
        REF_FRAME_A=named[0],
        REF_FRAME_B=named[1],
        ATTITUDE_DIR=direction,
        QUATERNION_TYPE=scalar,
        ATTITUDE_TYPE="QUATERNION/DERIVATIVE",
    )
    assert_true(log, with_rate=True)


@pytest.mark.parametrize(("system", "ahead_s"), [("UTC", 0), ("TAI", 37), ("GPS", 18), ("TT", 69.184)])
def test_times_become_utc(system, ahead_s):
    assert_true(aem(rows(QUATERNIONS, "%Y-%jT%H:%M:%S.%fZ", ahead_s), TIME_SYSTEM=system))


@pytest.mark.parametrize(
    ("ccsds", "in_stk"),
    [
        ("EME2000", "J2000"),
        ("MOD", "MeanOfDate"),
        ("TOD", "TrueOfDate"),
        ("TEME", "TEMEOfDate"),
        ("ITRF-97", "Fixed"),
    ],
)
def test_frames_of_the_earth_become_gcrs_and_rates_inertial(ccsds, in_stk):
    days = (to_epoch_s(START) + TIME_S) / 86400
    tt = (2451545.0, days + 69.184 / 86400)
    from_gcrs = {
        "EME2000": erfa.bp06(*tt)[0],
        "MOD": erfa.bp00(*tt)[2],
        "TOD": erfa.pnm06a(*tt),
        "TEME": erfa.rz(erfa.eqeq94(*tt), erfa.pnm80(*tt)),
        "ITRF-97": erfa.c2t06a(*tt, 2451545.0, days, 0, 0),
    }[ccsds]
    relative = Rotation.from_matrix(from_gcrs) * body()
    frame_deg_s = relative.inv().apply([0, 0, 360 / 86164.1 if in_stk == "Fixed" else 0])
    values = np.hstack([relative.as_quat(), RATES_DEG_S - frame_deg_s])
    log = aem(rows(values), REF_FRAME_A=ccsds, ATTITUDE_TYPE="QUATERNION/ANGVEL", ANGVEL_FRAME="REF_FRAME_B")
    assert_true(log, with_rate=True, within_rad=1e-6)
    assert_true(stk("QuatAngVels", values, CoordinateAxes=in_stk), with_rate=True, within_rad=1e-6)


def test_axes_of_an_epoch_stand_still():
    relative = Rotation.from_matrix(erfa.pnm06a(2451545.0, 3653.0)) * body()
    keywords = {"CoordinateAxes": "TrueOfEpoch", "CoordinateAxesEpoch": "1 Jan 2010 12:00:00"}
    assert_true(stk("Quaternions", relative.as_quat(), **keywords), within_rad=1e-7)


@pytest.mark.parametrize(("letters", "digits"), [("ZYX", "321"), ("ZXZ", "313"), ("YZX", "231")])
def test_euler_angles_follow_their_sequence(letters, digits):
    def angles(rotation):
        return rotation.as_euler(letters, degrees=True)

    values = np.hstack([angles(body()), derivative(angles)])
    assert_true(aem(rows(values), ATTITUDE_TYPE="EULER_ANGLE/DERIVATIVE", EULER_ROT_SEQ=letters), True)
    assert_true(
        aem(rows(values), "1.0", ATTITUDE_DIR="A2B", ATTITUDE_TYPE="EULER_ANGLE/RATE", EULER_ROT_SEQ=digits),
        True,
    )
    assert_true(stk("EulerAnglesAndRates", values, Sequence=digits), True)


@pytest.mark.parametrize(("letters", "digits"), [("zyx", "321"), ("xyz", "123"), ("yzx", "231")])
def test_yaw_pitch_and_roll_turn_about_the_reference_axes(letters, digits):
    angles_deg = body().as_euler(letters, degrees=True)[:, [letters.index(axis) for axis in "zyx"]]
    assert_true(stk("YPRAngles", angles_deg, Sequence=digits))


def test_the_other_forms_of_stk():
    assert_true(stk("QuatScalarFirst", body().as_quat(scalar_first=True)))
    assert_true(stk("DCMAngVels", np.hstack([body().inv().as_matrix().reshape(-1, 9), RATES_DEG_S])), True)
    for time_format, form in [("UTCG", "%d %b %Y %H:%M:%S.%f"), ("ISO-YMD", "%Y-%m-%dT%H:%M:%S")]:
        assert_true(read(stk_lines("Quaternions", rows(QUATERNIONS, form), TimeFormat=time_format)))
    assert stk("Quaternions", QUATERNIONS, ScenarioEpoch="").epoch_s is None


def test_rates_may_be_in_the_reference_axes():
    values = np.hstack([QUATERNIONS, body().apply(RATE_DEG_S)])
    assert_true(aem(rows(values), ATTITUDE_TYPE="QUATERNION/ANGVEL", ANGVEL_FRAME="ICRF"), with_rate=True)


def test_rates_that_the_attitudes_contradict_are_left_out():
    log = stk("QuatAngVels", np.hstack([QUATERNIONS, np.radians(RATES_DEG_S)]))
    assert_true(log)
    assert "rates are left out" in log.understood[-1]


def test_segments_keep_their_own_metadata_and_useable_times():
    first = segment(rows(QUATERNIONS)[:25], USEABLE_STOP_TIME="2027-03-01T10:00:19")
    turned = rows(body().inv().as_quat(), ahead_s=37)[20:]
    second = segment(turned, REF_FRAME_A="SC_BODY_1", REF_FRAME_B="GCRF", TIME_SYSTEM="TAI")
    log = read(["CCSDS_AEM_VERS = 2.0", *first, *second])
    assert_true(log)
    assert log.dropped == ["attitude.txt: 5 rows outside the useable times"]
    with pytest.raises(InputError, match="overlaps"):
        read(["CCSDS_AEM_VERS = 2.0", *segment(rows(QUATERNIONS)[:25]), *second])


def test_an_aem_in_xml_is_found_in_a_folder_and_read_by_its_tags():
    states = [
        f"<attitudeState><quaternionEphemeris><EPOCH>{t}</EPOCH><quaternion><QC>{w}</QC><Q1>{x}</Q1><Q2>{y}</Q2>"
        f"<Q3>{z}</Q3></quaternion></quaternionEphemeris></attitudeState>"
        for t, x, y, z, w in map(str.split, rows(QUATERNIONS))
    ]
    metadata = "".join("<{0}>{1}</{0}>".format(*line.split(" = ")) for line in segment([])[2:6])
    Path("pass.xml").write_text(
        f'<?xml version="1.0"?>\n<aem id="CCSDS_AEM_VERS" version="2.0"><body><segment><metadata>{metadata}</metadata>'
        f"<data>{''.join(states)}</data></segment></body></aem>"
    )
    assert_true(read_log([Path()]))


def test_a_file_that_breaks_off_loses_its_last_row_and_says_so():
    lines = stk_lines("Quaternions", rows(QUATERNIONS, ""))[:-11]
    log = read([*lines[:-1], lines[-1][:-9]])
    assert len(log.channels["attitude"].time_s) == 29
    assert "1 cut line" in log.dropped[1] and "10 rows that are announced" in log.dropped[0]
    assert read(["CCSDS_AEM_VERS = 2.0", *segment(rows(QUATERNIONS))[:-1]]).dropped == [
        "attitude.txt: 1 cut line"
    ]


def test_lvlh_means_one_frame_in_ccsds_and_another_in_stk():
    values = np.hstack([QUATERNIONS, RATES_DEG_S])
    logs = [
        aem(rows(values), REF_FRAME_A="LVLH", ATTITUDE_TYPE="QUATERNION/ANGVEL", ANGVEL_FRAME="SC_BODY_1"),
        stk("QuatAngVels", values, CoordinateAxes="Custom VVLH Satellite/Ours"),
        stk("QuatAngVels", values, CoordinateAxes="AWB LVLH Satellite/Ours"),
    ]
    assert [log.attitude_frame for log in logs] == ["LVLH", "LVLH", "RTN"]
    assert not any("rate" in log.channels for log in logs)


@pytest.mark.parametrize("frame", ORBIT_FRAMES)
def test_orbit_frames_have_their_axes(frame):
    along, outward = np.array([0.6, 0.8, 0]), np.array([0.8, -0.6, 0])
    x, y, z = np.eye(3)
    axes = {
        "LVLH": [y, -z, -x],
        "RTN": [x, y, z],
        "TNW": [along, -outward, z],
        "NTW": [outward, along, z],
        "VNC": [along, z, outward],
    }[frame]
    found = inertial_attitude(frame, QUATERNIONS, np.tile(7e6 * x, (40, 1)), np.tile(7e3 * along, (40, 1)))
    expected = Rotation.from_matrix(np.transpose(axes)) * body()
    assert (Rotation.from_quat(found) * expected.inv()).magnitude().max() < 1e-12


@pytest.mark.parametrize(
    ("keywords", "cure"),
    [
        ({"REF_FRAME_B": "STARTRACKER_1"}, "export SC_BODY_1 relative to EME2000"),
        ({"REF_FRAME_A": "MCI"}, "MCI is unknown; export it relative to"),
        ({"TIME_SYSTEM": "MET"}, "TIME_SYSTEM as one of UTC"),
        ({"ATTITUDE_TYPE": "SPIN"}, "ATTITUDE_TYPE as one of QUATERNION"),
        ({"ATTITUDE_TYPE": "QUATERNION/ANGVEL"}, "not a time and 7 numbers"),
        ({"ATTITUDE_TYPE": "EULER_ANGLE"}, "EULER_ROT_SEQ = ZYX"),
        ({"version": "1.0", "ATTITUDE_DIR": "A2B"}, "lacks QUATERNION_TYPE"),
        ({"version": "1.0", "QUATERNION_TYPE": "LAST"}, "lacks ATTITUDE_DIR"),
    ],
)
def test_an_unclear_aem_is_refused_with_the_cure(keywords, cure):
    with pytest.raises(InputError, match=cure):
        aem(rows(QUATERNIONS), **keywords)


@pytest.mark.parametrize(
    ("data_format", "keywords", "cure"),
    [
        ("ECIVector", {}, "export it as AttitudeTimeQuaternions"),
        ("YPRAngles", {}, "Sequence 321"),
        ("Quaternions", {"CoordinateAxes": "Custom Body Satellite/Other"}, "CoordinateAxes ICRF"),
        ("Quaternions", {"CoordinateAxes": "Fixed", "CentralBody": "Moon"}, "CentralBody Earth"),
        ("Quaternions", {"CoordinateAxes": "Fixed", "ScenarioEpoch": ""}, "ScenarioEpoch 3 Apr"),
        ("Quaternions", {"CoordinateAxes": "TrueOfEpoch"}, "CoordinateAxesEpoch 3 Apr"),
        ("Quaternions", {"TimeFormat": "LCLG"}, "export it in EpSec"),
    ],
)
def test_an_unclear_stk_file_is_refused_with_the_cure(data_format, keywords, cure):
    with pytest.raises(InputError, match=cure):
        stk(data_format, QUATERNIONS, **keywords)

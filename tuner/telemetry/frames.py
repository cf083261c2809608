"""The reference frames and time systems that attitude files name, and their relation to GCRS and UTC."""

import erfa
import numpy as np

from tuner.environment.clock import J2000_JD, TT_MINUS_UTC_S, earth_rotation_angle_rad
from tuner.kernel.constants import DAY_S
from tuner.quaternions import compose, from_rotation_vector

INERTIAL = "inertial"
# The x and z axes of each local orbit frame. LVLH is that of CCSDS; what STK calls LVLH is RTN.
ORBIT_FRAMES = {
    "LVLH": ("transverse", "nadir"),
    "RTN": ("zenith", "normal"),
    "TNW": ("velocity", "normal"),
    "NTW": ("outward", "normal"),
    "VNC": ("velocity", "outward"),
}
DATELESS_FRAMES = ("GCRS", "J2000")
# TDB is within 2 ms of TT.
_AHEAD_OF_TAI_S = {"TAI": 0.0, "GPS": -19.0, "TT": 32.184, "TDT": 32.184, "TDB": 32.184}
TIME_SYSTEMS = ("UTC", "UT1", *_AHEAD_OF_TAI_S)
_POLE_GRID_S = 600.0  # ERFA is slow, and the equator moves by 0.002 arcseconds in this time.


def utc_epoch_s(reading_s: np.ndarray, time_system: str) -> np.ndarray:
    """Return the epochs at which a clock in one of `TIME_SYSTEMS` showed these dates. UT1 is taken as UTC."""
    if time_system not in _AHEAD_OF_TAI_S:
        return reading_s
    tai_s = reading_s - _AHEAD_OF_TAI_S[time_system]
    leaps = erfa.leap_seconds.get()
    starts_s = (sum(erfa.cal2jd(leaps["year"], leaps["month"], 1)) - J2000_JD) * DAY_S + leaps["tai_utc"]
    return tai_s - leaps["tai_utc"][np.maximum(np.searchsorted(starts_s, tai_s, "right") - 1, 0)]


def from_matrix(matrix: np.ndarray) -> np.ndarray:
    """Return the quaternions of attitude matrices, whose rows are the new axes in the old ones."""
    return from_rotation_vector(erfa.rm2v(matrix))


def from_euler_angles(angles_rad: np.ndarray, sequence: str) -> np.ndarray:
    """Return the quaternions of three rotations in turn, each about an axis of the rotated frame, like "321"."""
    attitude = np.array([0.0, 0.0, 0.0, 1.0])
    for at, axis in enumerate(sequence):
        attitude = compose(from_rotation_vector(angles_rad[:, [at]] * np.eye(3)[int(axis) - 1]), attitude)
    return attitude


def earth_frame_attitude(frame: str, epoch_s: np.ndarray) -> np.ndarray:
    """Return the quaternions from GCRS to a frame: GCRS, J2000, MOD, TOD, TEME or ITRS.

    Polar motion is left out and UT1 is taken as UTC, which turns ITRS by at most 14 arcseconds.
    """
    if frame == "GCRS":
        return np.array([0.0, 0.0, 0.0, 1.0])
    if frame == "J2000":
        return from_matrix(erfa.bp06(J2000_JD, 0.0)[0])
    grid, nearest = np.unique(np.round(epoch_s / _POLE_GRID_S), return_inverse=True)
    days_utc = grid * _POLE_GRID_S / DAY_S
    days_tt = days_utc + TT_MINUS_UTC_S / DAY_S
    if frame in ("MOD", "TOD"):
        return from_matrix((erfa.pmat06 if frame == "MOD" else erfa.pnm00b)(J2000_JD, days_tt))[nearest]
    if frame == "TEME":
        angle_rad = (erfa.era00(J2000_JD, days_utc) - erfa.gmst82(J2000_JD, days_utc))[nearest]
    else:
        angle_rad = earth_rotation_angle_rad(epoch_s)
    equator = from_matrix(erfa.c2i00b(J2000_JD, days_tt))[nearest]
    return compose(from_rotation_vector(angle_rad[:, None] * [0.0, 0.0, 1.0]), equator)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def inertial_attitude(
    frame: str, attitude: np.ndarray, position_m: np.ndarray, velocity_m_s: np.ndarray
) -> np.ndarray:
    """Return attitudes relative to GCRS, given them relative to `INERTIAL` or to one of `ORBIT_FRAMES`.

    The position and the velocity are in GCRS, with a row for each attitude.
    """
    if frame == INERTIAL:
        return attitude
    zenith = _unit(position_m)
    normal = _unit(np.cross(position_m, velocity_m_s))
    directions = {
        "zenith": zenith,
        "nadir": -zenith,
        "normal": normal,
        "transverse": np.cross(normal, zenith),
        "velocity": _unit(velocity_m_s),
        "outward": np.cross(_unit(velocity_m_s), normal),
    }
    x, z = (directions[name] for name in ORBIT_FRAMES[frame])
    return compose(attitude, from_matrix(np.stack([x, np.cross(z, x), z], axis=-2)))

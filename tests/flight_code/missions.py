"""Short missions that between them use everything that runs on board."""

from tests.short_day import DAY, FEEDBACK, ON_PASS
from tests.support import BDOT, HORIZONTAL, NADIR, PD, PID, WHEELS

CUBE = ["+x", "-x", "+y", "-y", "+z", "-z"]
GLITCHES = {"dropout_rate": "0.1 Hz", "dropout_time": "3 s"}
GYRO = {"noise": "0.002 deg/s/sqrt(Hz)", "bias": "0.01 deg/s"}
SENSORS = {
    "gyro": GYRO | GLITCHES,
    "magnetometer": {"noise": "100 nT", **GLITCHES},
    "sun_sensors": {"normals": CUBE, "noise": "1 %", **GLITCHES},
}
TOWARD_SUN = {"target.primary": {"body": "z", "toward": "sun"}}
AIMED = {**NADIR, **HORIZONTAL}
ONE_WHEEL = {"wheels": WHEELS["wheels"] | {"axes": [[0, 1, 0]]}}


def phases(**listed):
    """Return the keys of some short phases. Sections of the mission itself are left out."""
    short = {"duration": "60 s", "control_period": "1 s"}
    own = {
        f"phases.{name}.{key}": value
        for name, keys in listed.items()
        for key, value in (short | keys).items()
        if key != "wheels" or isinstance(value, str)
    }
    return {"phases": {name: {} for name in listed}} | own


WITH_COILS = SENSORS | phases(
    classic=BDOT | {"derivative_cutoff": "0.2 Hz", "learn_dipole": False},
    orthogonal=BDOT | {"variant": "orthogonal"},
    normalized={"law": "bdot", "variant": "normalized", "gains.k": 2},
    bang={"law": "bdot", "variant": "bang-bang", "gains.dead_band": 1e-7},
    cross={"law": "b-cross", "gains.k": 1e-4, "estimator": "magnetometer-rate"},
    pd=PD | {"filter_cutoff": "0.1 Hz", "estimator": "triad", "learn_dipole": True},
    quaternion={"law": "quaternion-pd", "gains": {"k_p": 1e3, "k_d": 1e5}, "estimator": "kalman", **AIMED},
    spin={"law": "spin", "gains.k_omega": 1e-4, "target.rate": "[0, 2, 0] deg/s"},
    field={
        "law": "b-pointing",
        "gains": {"k_d": 1e5, "k_p": 1e3},
        "target.primary": {"body": "x", "toward": "field"},
    },
    along={**PD, "estimator": "mekf", "target.primary": {"body": "z", "toward": "field"}},
    sdot={"law": "sdot", "gains.k": 20},
    seen={**{key: PD[key] for key in ("law", "gains")}, **TOWARD_SUN},
    idle={"law": "none", "estimator": "mekf"},
)
WITH_WHEELS = {
    **WHEELS,
    "knowledge.attitude_noise": "0.01 deg",
    "magnetorquers.saturation": "keep-direction",
    "gyro": [GYRO | GLITCHES, GYRO],
    "magnetometer": [{"noise": "100 nT", **GLITCHES}, {"noise": "200 nT", **GLITCHES}],
    "sun_sensors": [SENSORS["sun_sensors"], {"kind": "vector", "normals": ["-z"], "noise": "0.1 deg"}],
    "horizon_sensor": {"boresight": [0, 0.9, 0.4], "noise": "0.2 deg"},
    "star_tracker": [
        {"boresight": [0, 1, -0.5], "cross_noise": "5 arcsec"},
        {"boresight": [0, -1, -0.5], "cross_noise": "20 arcsec", "delay": "1 s", "period": "2 s"},
    ],
    "initial": {"attitude": "target", "rate": "target"},
    **phases(
        pid=PID | {"estimator": "mekf", "rate_limit": "1 deg/s"},
        kept={
            **FEEDBACK,
            "gains.k_unload": 1e-3,
            "estimator": "mekf",
            "start": {"after": "pid", "keep_estimator": True},
            "target.primary": {"body": "x", "toward": {"latitude": "10 deg", "longitude": "-90 deg"}},
            "target.secondary": {"body": "y", "toward": [0, 0, 1]},
        },
        damping={"law": "wheel-damping", "gains": {"k_dmp": 0.1, "split": 0.2, "k_des": 1e-3}, **NADIR},
        held=BDOT | {"wheels": "hold", **NADIR},
        profile=PID
        | {
            "target.primary": {"body": "z"},
            "target.secondary": {"body": "x"},
            "target.profile": [[0, 0, 0, 0, 1], [40, 0.2, 0, 0, 0.9798]],
        },
    ),
}
CONES = {
    name: {"body": body, "away_from": name, "angle": "20 deg", "avoid": True}
    for name, body in {"sun": "x", "earth": "-z", "moon": "y", "velocity": "-x"}.items()
}
WITH_MODES = DAY | {
    "keep_out": CONES,
    "knowledge.attitude_noise": "0.01 deg",
    "gyro": GYRO,
    "modes.idle.switch": [
        ON_PASS,
        {"to": "rest", "when": "time", "above": "20 s"},
        {"to": "rest", "when": "battery", "below": 0.3},
        {"to": "rest", "when": "wheels", "above": 0.9},
    ],
    "modes.rest": {
        "law": "none",
        "wheels": "stop",
        "switch": [
            {"to": "idle", "when": "pointing", "above": "0.5 deg", "hold": "2 s"},
            {"to": "idle", "when": "rate", "above": "3 deg/s"},
            {"to": "idle", "when": "no-rate"},
            {"to": "idle", "when": "sunlight", "hold": "100 s"},
        ],
    },
}
ON_BOARD_UNITS = {
    "export": {"prefix": "sat", "field_unit": "nT", "angle_unit": "deg", "dipole_unit": "mA m^2"}
}

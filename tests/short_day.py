"""Ten minutes of a working satellite, which passes its station from about 200 to 400 s."""

from tests.support import NADIR, WHEELS

STATION = {"latitude": "18.5 deg", "longitude": "-98 deg", "min_elevation": "35 deg"}
FEEDBACK = {"law": "wheel-feedback", "gains": {"k_p": 4e-3, "k_d": 2e-2, "k_i": 1e-5}, "max_rate": "3 deg/s"}
ON_PASS = {"to": "talk", "when": "pass", "site": "Home-1", "lead": "1 min"}
AFTER_PASS = ON_PASS | {"to": "idle", "when": "no-pass"}
TALKING = {
    "id": "COM-1",
    "metric": "pointing_max",
    "during": ["talk", "Home-1"],
    "below": "5 deg",
    "probability": 0.5,
}
DAY = {
    **WHEELS,
    **NADIR,
    "magnetorquers": None,
    "law": None,
    "initial": {"attitude": "target", "rate": "target"},
    "sites": {"unused": {"latitude": "0 deg", "longitude": "0 deg"}, "Home-1": STATION},
    "battery": {"capacity": "10 Wh", "load": "2 W"},
    "duration": "600 s",
    "steady_after": "10 s",
    "control_period": "0.5 s",
    "modes.idle": FEEDBACK | {"switch": [ON_PASS]},
    "modes.talk": {
        "like": "idle",
        "load": "5 W",
        "target": {"primary": {"body": "z", "toward": {"site": "Home-1"}}},
        "switch": [AFTER_PASS],
    },
    "requirements": [TALKING],
}

"""Random slews of a 6U whose camera must keep clear of a cone."""

import numpy as np
import pandas as pd

from tests.support import cases, scenario

SLEWING = {
    "spacecraft": {"mass": "10 kg", "inertia": "[0.10, 0.14, 0.06] kg m^2"},
    "magnetorquers": None,
    "wheels": {"inertia": "2.5e-5 kg m^2", "max_torque": "2 mN m", "max_momentum": "15 mN m s"},
    "environment.forces": [],
    "environment.torques": ["gravity-gradient"],
    "keep_out.camera": {"body": "z", "away_from": "sun", "angle": "25 deg", "avoid": True},
    "initial.rate": "0 deg/s",
    "dispersions": {"initial.attitude": "random", "spacecraft.inertia": {"within": "5 %"}},
    "law": "wheel-feedback",
    "gains": {"k_p": 0.03, "k_d": 0.07, "k_i": 5e-4},
    "max_rate": "1.5 deg/s",
    "control_period": "0.5 s",
    "duration": "10 min",
    "steady_after": "590 s",
}
_STILL = {"duration": "0.5 s", "steady_after": "0 s"}


def slews(targets, count, *changes, seed=0):
    """Return `count` slews from random attitudes to each of some random ones, with the clearance of both ends."""
    random = np.random.default_rng(seed)
    tables = []
    for at in range(targets):
        primary, secondary = random.standard_normal((2, 3)).tolist()
        aims = {
            "target.primary": {"body": "z", "toward": primary},
            "target.secondary": {"body": "x", "toward": secondary},
        }
        flown = cases(scenario(SLEWING, aims, *changes), count, start=at * count)
        start = cases(scenario(SLEWING, aims, *changes, _STILL), count, start=at * count)
        end = cases(
            scenario(SLEWING, aims, *changes, _STILL, {"dispersions": None, "initial.attitude": "target"}), 1
        )
        tables.append(
            flown.assign(start_deg=start["keep_out_camera_deg"], end_deg=end["keep_out_camera_deg"][0])
        )
    return pd.concat(tables, ignore_index=True)


def between_clear_ends(table):
    return table[(table["start_deg"] > 0) & (table["end_deg"] > 0)]

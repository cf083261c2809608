"""Margins that theory also gives. Each function returns ours, then theory's."""

import math

import tuner
from tests.support import FREE, PID, mission


def bdot_delay_margins_s():
    """A spin about the major axis. The difference and the hold lag by one period between them."""
    slower = [{"metric": "final_rate", "below": "30 deg/s", "probability": 0.5}]
    spinning = {"law": "bdot", "gains.k": 2e4, "control_period": "0.5 s", "initial.rate": "[0, 0, 30] deg/s"}
    found = tuner.margins(mission(FREE, spinning, {"requirements": slower}), cases=1).margins["p"]
    return found.set_index("key")["high"]["magnetorquers.delay"], 90 / 30 - 0.5


def wheel_gain_margins():
    """Where the phase is a half turn, the rate term is nearly all of the loop's gain."""
    small = {"initial.attitude": "target", "initial.rate": "[0.001, 0.001, 0.001] deg/s", "gains.split": 0.0}
    held = [{"metric": "final_rate", "below": "0.001 deg/s", "probability": 0.5}]
    aims = {"target.primary.toward": [0, 0, 1], "target.secondary.toward": [1, 0, 0]}
    loop = mission(FREE, PID, aims, small, {"gains.k_des": 0.0, "gains.k_i": 0.0, "requirements": held})
    results = tuner.margins(loop, of="k_d", cases=1)
    found, linear = results.margins["p"].iloc[0], results.summary["phases"]["p"]["margins"]
    return found["high"] / found["nominal"], math.pow(10, linear["gain_margin_dB"] / 20)

"""The settling time of CSSWE, which flew a magnet and hysteresis rods."""

import numpy as np

from tests.validation.page import claims, percent, spread
from tests.validation.rule import between
from tests.validation.runs import campaign

HEADING = "## Passive control: CSSWE"
CASES = 48


def settling_d(most_deg_s, step="auto"):
    rates = {"uniform": [f"{-most_deg_s} deg/s", f"{most_deg_s} deg/s"]}
    overrides = {'dispersions."initial.rate"': rates, "simulation.step": step}
    return campaign("passive", "settle", overrides, CASES)["acquisition_time_s"] / 86400


def text():
    rows = []
    for most_deg_s in (1, 2, 4):
        usual, fine = settling_d(most_deg_s), settling_d(most_deg_s, "0.5 s")
        note = f"{percent(np.isfinite(usual))} settle in 14 d. With a 0.5 s step: {spread(fine, 'd')}"
        flown = between(3.5, 14, "d", words="about 7 days", less_is_better=True)
        rows.append((f"first rate within {most_deg_s} deg/s on each axis", flown, usual, note))
    return f"""The time until `campaigns/passive.toml` stays within 15 deg of the field, over {CASES} cases. CSSWE's hardware and its flight figure are second-hand, and good to a factor of two. We do not know its first rate, and the time depends strongly on that.

A case that does not settle turns as a rigid body about the field, which then stands still in the rods, so they damp nothing. That holds it at an angle a from the field, with cos a = m B / (w² (J across - J along)), whenever w is above about 2 deg/s.

{claims(rows, "flight")}"""

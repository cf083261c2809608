"""`tuner fit` on flight data. The files have no licence, so TUNER_INNOCUBE names the folder that holds them."""

import os
import sys
from pathlib import Path

import numpy as np

import tuner
from tests.support import write_mission
from tests.validation.page import figure, table

HEADING = "### InnoCube"
ROTOR_KG_M2, REFERENCE = 5e-5, {"innocube-1": (727, 770, 128), "innocube-2": (744, 778, 158)}
GUESS = {
    "spacecraft.inertia": "[0.025, 0.025, 0.01] kg m^2",
    "magnetorquers": None,
    "wheels": {"inertia": f"{ROTOR_KG_M2} kg m^2", "max_torque": "2 mN m", "max_speed": "6000 rpm"},
}


def text():
    if not (folder := os.environ.get("TUNER_INNOCUBE")):
        print("innocube: TUNER_INNOCUBE is not set, so the section stays as it is", file=sys.stderr)
        return None
    guess, rows = tuner.load(write_mission(Path("innocube.toml"), GUESS)), []
    for name, other in zip(REFERENCE, reversed(REFERENCE), strict=True):
        fitted = tuner.fit(guess, Path(folder, name), "spacecraft.inertia")
        found = fitted.summary["estimates"]["spacecraft.inertia"]
        value, sigma = (np.array(found[part]) / ROTOR_KG_M2 for part in ("value", "sigma"))
        missions = guess, tuner.load(fitted.path / "fitted.toml")
        checks = [
            tuner.fit(each, Path(folder, other)).summary["phases"]["p"]["fit"]["prediction"]
            for each in missions
        ]
        rows.append(
            [
                f"`{name}`",
                ", ".join(f"{v:.0f} ± {s:.0f}" for v, s in zip(value, sigma, strict=True)),
                ", ".join(map(str, REFERENCE[name])),
                ", ".join(f"{100 * apart:+.0f} %" for apart in value / REFERENCE[name] - 1),
                *(
                    "{} ({})".format(*(figure(np.degrees(own["after"][part])) for part in ("rms", "median")))
                    for own in checks
                ),
            ]
        )
    head = [
        "fitted on",
        "moments over a rotor's",
        "by Euler's equation",
        "difference",
        "the other's rates, from the guess",
        "from the fit",
    ]
    return f"""Two manoeuvres of a 3U with three wheels, flown on 15 and 17 December 2025. The data are by Djebko, Baumann, Dilger, Puppe and Montenegro (University of Würzburg, arXiv 2512.19576), in the repository kdjebko/lelar-in-orbit-data at 401ce58. They have no licence and are not in this project. To repeat this, put each manoeuvre's exports of rates, attitude and wheel speeds in a folder of that name, and set `TUNER_INNOCUBE` to their parent.

The reference is a plain least-squares fit of Euler's equation to the same rows; five other manoeuvres give it 686 to 756, 755 to 791, and mostly 157 to 171. The last two columns are the rms (median) miss in deg/s on the other manoeuvre, over arcs of up to {checks[0]["span_s"]:g} s whose first quarter sets the start. The logs have no field, so outside torques are unknown.

{table(head, rows)}"""

"""`tuner fit` on logs that Basilisk made, whose truth is known."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

import tuner
from tests.fitting.logs import as_telemetry
from tests.support import ROOT, mission
from tests.validation.page import percent, table

HEADING = "## Fitting telemetry"
LOGS, DURATION_S, LIMIT_A_M2 = 30, 17_000.0, 0.2
KEYS = ["spacecraft.inertia", "spacecraft.residual_dipole", "magnetorquers.reversed", "gyro.bias"]
CAD = {"spacecraft.inertia": "[0.04, 0.04, 0.008] kg m^2", "magnetorquers.max_dipole": f"{LIMIT_A_M2} A m^2"}


def spacecraft(number):
    random = np.random.default_rng(number)
    turn, tilt_rad = random.standard_normal(3), random.uniform(0.9, 1.7)
    return {
        "path": str(Path(f"basilisk-{number}.csv").absolute()),
        "duration_s": DURATION_S,
        "position_m": [6.9e6, 0, 0],
        "velocity_m_s": [0, 7600 * np.cos(tilt_rad), 7600 * np.sin(tilt_rad)],
        "attitude": random.standard_normal(4).tolist(),
        "rate_rad_s": np.radians(8 * turn / np.linalg.norm(turn)).tolist(),
        "inertia_kg_m2": ([0.04, 0.04, 0.011] * random.uniform(0.9, 1.1, 3)).tolist(),
        "residual_dipole_A_m2": (random.choice([-1, 1], 3) * random.uniform(0.005, 0.02, 3)).tolist(),
        "strength": np.where(np.arange(3) == number % 6, -1.0, 1.0).tolist(),
        "gyro_bias_rad_s": np.radians(random.normal(0, 0.1, 3)).tolist(),
        "k": 2e4,
        "max_dipole_A_m2": LIMIT_A_M2,
    }


def trial(number, craft):
    rows = pd.read_csv(craft["path"])
    rows[[f"w_{axis}_rad_s" for axis in "xyz"]] += craft["gyro_bias_rad_s"]
    as_telemetry(rows, number).to_csv(path := f"telemetry-{number}.csv", index=False)
    found = tuner.fit(mission(CAD), path, KEYS).summary["estimates"]
    truths = craft["inertia_kg_m2"], craft["residual_dipole_A_m2"], craft["gyro_bias_rad_s"]
    fitted = [found[key] for key in KEYS if key != "magnetorquers.reversed"]
    inertia, dipole, _ = misses = np.array(
        [np.subtract(own["value"], truth) for own, truth in zip(fitted, truths, strict=True)]
    )
    factors = 1 + inertia / truths[0]
    return (
        np.linalg.norm(dipole) / np.linalg.norm(truths[1]),
        factors.max() / factors.min() - 1,
        found["magnetorquers.reversed"]["value"]
        == (np.flatnonzero(np.less(craft["strength"], 0)) + 1).tolist(),
        np.abs(misses) < 2 * np.array([own["sigma"] for own in fitted]),
    )


def text():
    crafts = [spacecraft(number) for number in range(LOGS)]
    Path("telemetry.json").write_text(
        json.dumps([craft for craft in crafts if not Path(craft["path"]).exists()])
    )
    python, job = ROOT / ".bench-venv" / "bin" / "python", Path("telemetry.json").absolute()
    subprocess.run([python, "-m", "tests.validation.basilisk.telemetry", job], cwd=ROOT, check=True)
    dipole, ratios, polarity, held = map(np.array, zip(*map(trial, range(LOGS), crafts), strict=True))
    rows = [
        [name, f"{100 * np.median(errors):.2f} %, and at most {100 * errors.max():.2f} %"]
        for name, errors in (
            ("error of the residual dipole", dipole),
            ("error of the ratios of the moments", ratios),
        )
    ]
    rows.append(
        [
            "logs in which every coil's polarity is right; half have one reversed",
            f"{polarity.sum()} of {LOGS}",
        ]
    )
    shares = ", ".join(
        f"{percent(held[:, at])} for {name}"
        for at, name in enumerate(("the moments", "the dipole", "the gyro's bias"))
    )
    rows.append(["2-sigma intervals that hold the truth", f"{percent(held)}: {shares}"])
    return f"""Basilisk flies {LOGS} different 3Us under B-dot for three orbits, from 8 deg/s. Their logs have rates, field and coil commands at 1 Hz, with noise (0.02 deg/s, 150 nT), a biased gyro, 0.5 % spikes, and 13 % of the rows lost. They have no attitude, so the gravity gradient acts unknown to the fit. It starts from moments that are up to 50 % off, and no dipole.

{table(["figure", "found"], rows)}"""

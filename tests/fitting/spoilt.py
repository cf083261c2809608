"""True logs of random spacecraft, the ways in which a ground system spoils them, and what a fit makes of them."""

import tempfile
import zlib
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import tuner
from tests.support import BDOT, PID, Q, W, fly, mission

INERTIA = "spacecraft.inertia"
DIPOLE = "spacecraft.residual_dipole"
B = [f"b_body_{axis}_T" for axis in "xyz"]
M = [f"m_{axis}_A_m2" for axis in "xyz"]
SPEEDS = [f"wheel_{number}_rad_s" for number in range(1, 5)]
EPOCH = pd.Timestamp("2020-01-01")
NOISE = ((W, np.radians(0.01)), (B, 1e-7), (Q, 2e-5), (SPEEDS, 0.05))
SLEWING = PID | {"gains": {"k_p": 0.02, "k_d": 0.02, "k_i": 0, "split": 0, "k_des": 0}, "duration": "200 s"}
# Each kind of log has its columns, the keys that are estimated from it, and its phase.
KINDS = {
    "rates": (W, [INERTIA], {}),
    "attitude": (Q, [INERTIA], {}),
    "rates and field": (W + B, [INERTIA, DIPOLE], {}),
    "rates and attitude": (W + Q, [INERTIA, DIPOLE], {}),
    "coils": (W + B + M, [INERTIA, DIPOLE], BDOT | {"gains.k": 2e4}),
    "wheels": (W + SPEEDS, [INERTIA], SLEWING),
}


class Truth(NamedTuple):
    rows: pd.DataFrame
    values: dict
    given: dict  # the changes that make the user's mission, whose moments are up to 10 % off


@lru_cache(maxsize=8)
def true_log(kind, seed):
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    columns, keys, phase = KINDS[kind]
    drawing = random.permutation([0.036, 0.041, 0.014])
    moments = drawing * random.uniform(0.9, 1.1, 3)
    dipole = random.choice([-1, 1], 3) * random.uniform(0.01, 0.04, 3) * (DIPOLE in keys)
    rate = random.choice([-1, 1], 3) * random.uniform(1.5, 4, 3)
    common = {"duration": "600 s", "orbit.raan": f"{random.uniform(0, 360)} deg"} | phase
    true = {
        INERTIA: f"{moments.tolist()} kg m^2",
        DIPOLE: f"{dipole.tolist()} A m^2",
        "initial.rate": f"{rate.tolist()} deg/s",
        "initial.attitude": (lambda q: (q / np.linalg.norm(q)).tolist())(random.standard_normal(4)),
    }
    rows = fly(common, true)[0][["t_s", *columns]].copy()
    for noisy, sigma in NOISE:
        if noisy[0] in rows:
            rows[noisy] += sigma * random.standard_normal((len(rows), len(noisy)))
    return Truth(rows, {INERTIA: moments, DIPOLE: dipole}, common | {INERTIA: f"{drawing.tolist()} kg m^2"})


def scaled(columns, factors):
    def spoil(rows, random):
        rows[columns] *= random.choice(factors)

    return columns, spoil


def reordered(columns):
    def spoil(rows, random):
        while (order := random.permutation(columns).tolist()) == columns:
            pass
        rows[columns] = rows[order].to_numpy()

    return columns, spoil


def reversed_one(columns):
    def spoil(rows, random):
        rows[random.choice(columns)] *= -1

    return columns, spoil


def late(columns):
    def spoil(rows, random):
        rows[columns] = rows[columns].shift(round(random.choice([-18, 5, 18, 37]) / rows["t_s"][1]))

    return columns, spoil


def held(columns):
    def spoil(rows, random):
        every = random.integers(2, 7)
        rows[columns] = rows[columns].to_numpy()[np.arange(len(rows)) // every * every]

    return columns, spoil


def stuck_gyro(rows, random):
    rows[W] = random.normal(0, 0.03, 3) + random.normal(0, 1e-3, (len(rows), 3))


def scalar_first(rows, random):
    rows[Q] = np.roll(rows[Q].to_numpy(), 1, axis=1)


def inverted(rows, random):
    rows[Q[:3]] *= -1


def local_time(rows, random):
    rows["t_s"] += 3600 * random.choice([-5, 1, 2, 5.5, 8, 9])


def garbage_clock(rows, random):
    first = random.integers(len(rows) - 10)
    rows.loc[first : first + 5, "t_s"] = (pd.Timestamp("1970-01-01") - EPOCH).total_seconds() + np.arange(6)


# Each spoiler has the columns that it needs, and a function that changes the rows.
SPOILERS = {
    "nothing": ([], lambda rows, random: None),
    "the rates' unit": scaled(W, [np.degrees(1), np.radians(1), 1e-3]),
    "the gyro's range": scaled(W, [2, 0.5, 4]),
    "the field's unit": scaled(B, [10, 0.1, 100, 1e-3]),
    "the wheels' unit": scaled(SPEEDS, [30 / np.pi, np.pi / 30, np.degrees(1)]),
    "the commands' unit": scaled(M, [1e-3, 1e3]),
    "local time": ([], local_time),
    "a garbage clock": ([], garbage_clock),
    "the field on another clock": late(B),
    "the wheels on another clock": late(SPEEDS),
    "the commands on another clock": late(M),
    "the scalar first": (Q, scalar_first),
    "the inverse quaternion": (Q, inverted),
    "the wheels' order": reordered(SPEEDS),
    "a wheel's sign": reversed_one(SPEEDS),
    "a gyro axis reversed": reversed_one(W),
    "a stuck gyro": (W, stuck_gyro),
    "held rates": held(W),
    "a held field": held(B),
    "a held attitude": held(Q),
    "held wheel speeds": held(SPEEDS),
}


def kinds_for(spoiler):
    return [kind for kind, (columns, _, _) in KINDS.items() if set(SPOILERS[spoiler][0]) <= set(columns)]


def is_true(key, found, truth):
    """Within 4 sigma, or else 2 % of the moments or 10 % of the dipole. Only ratios count if the scale is unknown."""
    value = np.array(found["value"])
    if "sigma_given_scale" in found:
        scale = np.prod(np.divide(truth["found"], truth[INERTIA])) ** (1 / 3)
        miss, sigma = value - scale * truth[key], found["sigma_given_scale"]
    else:
        miss, sigma = value - truth[key], found["sigma"]
    least = 0.02 * value if key == INERTIA else 0.1 * np.linalg.norm(truth[key])
    return (np.abs(miss) < np.maximum(4 * np.array(sigma), least))[found["told"]].all()


def outcome(spoiler, kind, seed):
    """Returns "true", "none" or "wrong", and all that the fit said."""
    truth = true_log(kind, seed)
    rows = truth.rows.copy()
    SPOILERS[spoiler][1](rows, np.random.default_rng([seed, zlib.crc32(spoiler.encode())]))
    rows.insert(0, "time", EPOCH + pd.to_timedelta(rows.pop("t_s"), "s"))
    with tempfile.TemporaryDirectory() as folder:
        rows.dropna().to_csv(path := Path(folder, "log.csv"), index=False)
        try:
            results = tuner.fit(
                mission(truth.given), path, KINDS[kind][1], out=Path(folder, "fit"), workers=1
            )
        except tuner.InputError as error:
            return "none", str(error)
        tuner.load(results.path / "fitted.toml")
        estimates = results.summary["estimates"]
        said = f"{results.summary['warnings']} {estimates} {truth.values}"
    if not estimates:
        return "none", said
    values = truth.values | {"found": estimates.get(INERTIA, {"value": truth.values[INERTIA]})["value"]}
    return "true" if all(is_true(key, estimates[key], values) for key in estimates) else "wrong", said

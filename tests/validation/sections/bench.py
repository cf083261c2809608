"""The bench tools."""

import numpy as np

from tests.bench import test_bench as bench
from tests.validation.page import figure, table
from tuner.bench.cage import Cage
from tuner.bench.calibration import calibrate
from tuner.quaternions import spread_directions

HEADING = "## Bench tools"


def text():
    cage = Cage(*(np.full(3, value) for value in (54, 2.48, 0.5445 * 2.48, 9, 0)))
    summed = bench.biot_savart_T_per_A(54, 2.48, 0.5445 * 2.48)
    found = calibrate(bench.readings(spread_directions(600)), 48e-6)
    rows = [
        [
            "cage",
            (
                f"{cage.field_T_per_A[0] * 1e6:.4f} uT/A for Farissi's coils; a Biot-Savart sum gives"
                f" {summed * 1e6:.4f}"
            ),
        ],
        [
            "calibration",
            (
                "from 600 readings with 100 nT of noise: bias within"
                f" {figure(np.abs(found.bias_T - bench.BIAS).max() * 1e9)} nT, scale and skew within"
                f" {np.abs(found.response - bench.RESPONSE).max():.0e}"
            ),
        ],
    ]
    return f"""No physical hardware was tested: no cage, no magnetometer, no board.

{table(["tool", "check"], rows)}"""

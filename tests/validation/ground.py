"""Borges et al., the bench tools, and the independent references."""

import os
import tempfile

import numpy as np

from tests.bench import test_bench as bench
from tests.kernel.test_references import PROBLEMS, misses
from tests.support import fly
from tests.validation.page import campaign, claims, figure, spread, table, word
from tuner.bench.cage import Cage
from tuner.bench.calibration import calibrate
from tuner.mission.quaternions import spread_directions


def references():
    here = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        rows = [
            [name.replace("_", " "), f"{misses(name)[0]:.0e}", f"{misses(name, '0.05 s')[0]:.0e}"]
            for name in PROBLEMS
        ]
        os.chdir(here)
    return f"""## Independent trajectories

The largest attitude error against Basilisk 2.12.1, in rad. The tests require 1e-3.

{table(["problem", "automatic step", "0.05 s step"], rows)}"""


def _filter_row(name, cases):
    consistency = f"{spread(cases['attitude_consistency'])}; {spread(cases['rate_consistency'])}"
    return [name, spread(cases["attitude_estimate_error_deg"], "deg"), consistency]


def borges():
    known, filtered = campaign("sdot", "sun"), campaign("sdot", "no-sun-sensor")
    level = campaign("air-bearing", "sdot")
    vertical = campaign(
        "air-bearing",
        "sdot",
        {"air_bearing.field": "[0, 0, 140] uT", "initial.attitude": [0.04, 0, 0.5, 0.865]},
    )
    rows = [
        [
            "S-dot in orbit, after 12 h",
            "major axis on the Sun line",
            (
                f"{spread(known['pointing_mean_deg'], 'deg')}; its positive side in"
                f" {(known['final_side'] > 0).mean():.0%}"
            ),
            word(known["pointing_mean_deg"].median() < 5),
        ],
        [
            "the same with no Sun sensor",
            "works",
            spread(filtered["pointing_mean_deg"], "deg"),
            word(filtered["pointing_mean_deg"].median() < 5),
        ],
    ]
    for offset_mm, tilt_deg in ((0.1, 1.9), (1, 18.4)):
        found = (
            fly(bench.MOCK_UP, bench.TWO_AXES, {"air_bearing.offset": f"[{offset_mm}, 0, -3] mm"})[0][
                "tilt_deg"
            ].max()
            / 2
        )
        rows.append(
            [
                f"tilt for an offset of ({offset_mm}, 0, -3) mm",
                f"{tilt_deg} deg",
                f"{found:.2f} deg, the middle of its swing",
                word(abs(found - tilt_deg) < 0.05),
            ]
        )
    decay = fly(bench.MOCK_UP, bench.PLANAR)[0]
    miss = np.abs(np.degrees(decay["w_z_rad_s"]) / 0.5 - np.exp(-0.01 * decay["t_s"])).max()
    turned_deg = np.degrees(np.trapezoid(decay["w_z_rad_s"], decay["t_s"]))
    rows += [
        ["planar decay of eq. 6", "exponential", f"within {miss:.0e} of the first rate", word(miss < 1e-3)],
        [
            "angle turned meanwhile",
            "74 deg, from 6 to 80",
            f"{turned_deg:.1f} deg",
            word(abs(turned_deg - 74) < 5, "eq. 9 with the paper's own inputs gives 50"),
        ],
        [
            "filter on the bench",
            "works unless the field is vertical",
            "see below",
            word(
                level["attitude_estimate_error_deg"].median() < 1
                and not vertical["attitude_estimate_error_deg"].fillna(180).median() < 10
            ),
        ],
    ]
    filters = [
        _filter_row("in orbit", filtered),
        _filter_row("on the bench", level),
        _filter_row("on the bench, vertical field", vertical),
    ]
    return f"""## S-dot and the air bearing: Borges et al.

{claims(rows)}
The Kalman filter, from a cold start. Consistency is the squared error over the filter's own variance: 1 is honest, and more is overconfident. On the bench it finds the offset to {spread(1e6 * level["offset_estimate_error_m"], "um")}.

{table(["where", "attitude error", "consistency of attitude; of rate"], filters)}"""


def tools():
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
        [
            "board",
            (
                "a test runs the C example behind a pseudo-terminal for an hour of flight, and requires the"
                " built-in law's attitude within 1e-6 rad"
            ),
        ],
    ]
    return f"""## Bench tools

No physical hardware was tested: no cage, no magnetometer, no board.

{table(["tool", "check"], rows)}"""

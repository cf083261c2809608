"""Random slews past a keep-out cone, and the day that `tuner run` tunes."""

import subprocess
import time

import tuner
from tests.laws.slews import between_clear_ends, slews
from tests.support import CAMPAIGNS, TUNER, environment
from tests.validation.page import figure, table

HEADING = "### Steering round a cone, and tuning the day"
_LONGER = {"duration": "20 min", "steady_after": "1190 s"}
VARIANTS = {
    "as above": {},
    "a cone of 60 deg": {"keep_out.camera.angle": "60 deg"},
    "`max_rate` of 5 deg/s": {"max_rate": "5 deg/s"},
    "`k_d` ten times as high about y as about x": {
        "gains": {"k_p": [0.002, 0.05, 0.01], "k_d": [0.02, 0.2, 0.1], "k_i": 1e-5},
        **_LONGER,
    },
    "wheels with 1 s of delay and 0.5 s of lag": {
        "wheels.delay": "1 s",
        "wheels.time_constant": "0.5 s",
        "gains": {"k_p": [0.002, 0.003, 0.0012], "k_d": [0.025, 0.035, 0.015], "k_i": 1e-6},
        **_LONGER,
    },
    "wheels a third full": {"initial.wheel_momentum": "[5, -5, 4] mN m s"},
}


def slew_row(title, change):
    avoiding, plain = (
        between_clear_ends(slews(100, 24, change, {"keep_out.camera.avoid": avoid})).head(1000)
        for avoid in (True, False)
    )
    entering = [int((each["keep_out_camera_deg"] < 0).sum()) for each in (avoiding, plain)]
    arrived = int((avoiding["pointing_max_deg"] < 0.1).sum())
    return [title, len(avoiding), entering[0], arrived, f"{100 * entering[1] / len(plain):.1f} %"]


def day_text():
    started_s = time.monotonic()
    out = f"day-{time.time_ns()}"  # A finished folder would only be opened.
    subprocess.run(
        [*TUNER, "run", CAMPAIGNS / "day.toml", "--workers", "2", "--out", out], env=environment(), check=True
    )
    minutes = (time.monotonic() - started_s) / 60
    campaign = tuner.open_results(out).summary["phases"]["day"]["montecarlo"]
    rows = [
        [
            each["id"],
            f"{each['side']} {each['threshold']:g} {each['unit']}",
            figure(each["value"]),
            f"{each['passed']} of {each['cases']}",
            each["verdict"],
        ]
        for each in campaign["requirements"]
    ]
    return f"""`tuner run` on `campaigns/day.toml` takes {minutes:.1f} min of wall time on two cores. The value reached is the one that 95 % of the cases keep.

{table(["requirement", "limit", "reached", "cases that pass", "verdict"], rows)}"""


def text():
    rows = [slew_row(*variant) for variant in VARIANTS.items()]
    return f"""The 6U of `campaigns/day.toml`, with exact knowledge, slews from rest between random attitudes at 1.5 deg/s. Its camera must stay 25 deg from the Sun, and both ends of each slew are outside that cone. A slew has arrived if it ends within 0.1 deg.

{table(["variant", "slews", "enter with `avoid`", "arrive", "enter without it"], rows)}
{day_text()}"""

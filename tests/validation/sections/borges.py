"""Borges et al."""

import numpy as np

from tests.bench import test_bench as bench
from tests.support import fly
from tests.validation.page import claims, figure, percent, spread, table
from tests.validation.rule import about, at_least, at_most
from tests.validation.runs import campaign

HEADING = "## S-dot and the air bearing: Borges et al."
FIRST_RATE_DEG_S, DECAY_PER_S = 0.5, 0.01  # the paper's inputs to eqs. 6 and 9


def mock_up_rows():
    for offset_mm, tilt_deg in ((0.1, 1.9), (1, 18.4)):
        swing, _ = fly(bench.MOCK_UP, bench.TWO_AXES, {"air_bearing.offset": f"[{offset_mm}, 0, -3] mm"})
        subject = f"middle of the swing for an offset of ({offset_mm}, 0, -3) mm"
        yield subject, about(tilt_deg, "deg"), swing["tilt_deg"].max() / 2
    decay, _ = fly(bench.MOCK_UP, bench.PLANAR)
    rate_deg_s = np.degrees(decay["w_z_rad_s"])
    miss = np.abs(rate_deg_s / FIRST_RATE_DEG_S - np.exp(-DECAY_PER_S * decay["t_s"])).max()
    yield (
        "planar decay: departure from eq. 6, over the first rate",
        at_most(0.1, "%", words="exponential"),
        100 * miss,
    )
    yield (
        "angle turned meanwhile, from 6 deg",
        about(74, "deg", words="to 80 deg"),
        np.trapezoid(rate_deg_s, decay["t_s"]),
        f"Eq. 9 with the paper's inputs gives {figure(FIRST_RATE_DEG_S / DECAY_PER_S)} deg",
    )


def filter_row(name, cases):
    consistency = f"{spread(cases['attitude_consistency'])}; {spread(cases['rate_consistency'])}"
    return [name, spread(cases["attitude_estimate_error_deg"], "deg"), consistency]


def text():
    known, filtered = campaign("sdot", "sun"), campaign("sdot", "no-sun-sensor")
    level = campaign("air-bearing", "sdot")
    vertical = campaign(
        "air-bearing",
        "sdot",
        {"air_bearing.field": "[0, 0, 140] uT", "initial.attitude": [0.04, 0, 0.5, 0.865]},
    )
    aligned, error = at_most(5, "deg", words="aligned"), "attitude_estimate_error_deg"
    rows = [
        (
            "S-dot in orbit: major axis from the Sun line after 12 h",
            aligned,
            known["pointing_mean_deg"],
            f"Its positive side faces the Sun in {percent(known['final_side'] > 0)}",
        ),
        ("the same with no Sun sensor", aligned, filtered["pointing_mean_deg"]),
        *mock_up_rows(),
        ("the filter's attitude error on the bench", at_most(1, "deg", words="works"), level[error]),
        ("the same in a vertical field", at_least(10, "deg", words="does not work"), vertical[error]),
    ]
    filters = [
        filter_row("in orbit", filtered),
        filter_row("on the bench", level),
        filter_row("on the bench, vertical field", vertical),
    ]
    return f"""{claims(rows)}
The Kalman filter, from a cold start. Consistency is the squared error over the filter's own variance: 1 is honest, and more is overconfident. On the bench it finds the offset to {spread(1e6 * level["offset_estimate_error_m"], "um")}.

{table(["where", "attitude error", "consistency of attitude; of rate"], filters)}"""

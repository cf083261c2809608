"""What the switches' conditions on the orbit, the battery and the estimator mean, for an export's definitions."""

from collections.abc import Collection, Iterator

from tuner.flight.almanac import LOOK_SPACING_S, SAME_TIME_S
from tuner.kernel.constants import EARTH_MU_M3_S2, EARTH_RADIUS_M

FROM_THE_ORBIT = ("pass", "no-pass", "sunlight", "eclipse")
_MEANINGS = {
    ("pass", "no-pass"): (
        "switch_site[i] is the number of a switch's site, or -1 if it has none, and switch_lead[i] its lead. Each pair"
        " of a site and a lead has a time t_seen, which is kept up on every sample in every mode. At time t, if the"
        " site is in view, t_seen = max(t_seen, t). Then, if it will be in view at t + lead, t_seen = t + lead. For"
        f" that, r and v are carried on along a two-body ellipse with mu = {EARTH_MU_M3_S2:.13g} m^3/s^2, and the site"
        " turns on with the Earth. The first sample begins with t_seen = t - 1 s, and looks along the whole lead, in"
        f" equal steps of at most {LOOK_SPACING_S:g} s. pass holds while t_seen > t - {SAME_TIME_S:g} s, and no-pass"
        " otherwise"
    ),
    ("sunlight", "eclipse"): (
        f"sunlight holds while dot(r, sun_inertial) > 0 or |cross(r, sun_inertial)| > {EARTH_RADIUS_M:.13g} m, and"
        " eclipse otherwise. No sensor takes part"
    ),
    ("battery",): "battery: the stored energy as a fraction of the capacity, from 0 to 1",
    ("attitude", "no-attitude"): (
        "attitude holds while the estimator's flag attitude_valid is 1, and no-attitude while it is 0"
    ),
    ("no-rate",): "no-rate holds while rate_valid, the flag of the rate that the law is given, is 0",
}


def condition_definitions(used: Collection[str]) -> Iterator[str]:
    """Yield the meaning of each of these conditions that is neither a level of the motion nor a sensor's flag."""
    for conditions, meaning in _MEANINGS.items():
        if any(when in used for when in conditions):
            yield meaning

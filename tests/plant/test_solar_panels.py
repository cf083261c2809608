import numpy as np
import pytest

import tuner
from tests.support import FREE, fly, mission
from tuner.errors import InputError

BASILISK_W = 2.46270  # from tests/validation/basilisk/panels.py
TUMBLE = FREE | {
    "orbit": {"epoch": "2020-01-01", "position": "[6928137, 0, 0] m", "velocity": "[0, 5363.5, 5363.5] m/s"},
    "environment.gravity": "point-mass",
    "initial.rate": "[0.3, -0.2, 0.4] deg/s",
    "solar_panels": {"normals": [[1, 0, 0], [0, -1, 0], [0, 0.6, 0.8]], "peak_power": "[7, 5, 2] W"},
    "duration": "5760 s",
    "steady_after": "600 s",
}


def test_a_tumbling_body_through_an_eclipse_agrees_with_basilisk():
    assert fly(TUMBLE)[1]["solar_power_mean_W"] == pytest.approx(BASILISK_W, rel=3e-4)


def test_facing_the_sun_gives_the_peak_power_outside_a_cylinder_of_shadow():
    # At the equinox an equatorial orbit passes through the middle of the shadow.
    facing = {
        "orbit": {"epoch": "2021-03-20T09:37:00Z", "altitude": "550 km", "inclination": "0 deg"},
        "initial": {"attitude": "target", "rate": "0 deg/s"},
        "target.primary": {"body": "x", "toward": "sun"},
        "solar_panels": {"normals": ["x", "-x"], "peak_power": "10 W"},
        "duration": "1 orbit",
        "steady_after": "0 s",
    }
    lit = 1 - np.arcsin(6378.137 / 6928.137) / np.pi
    assert fly(TUMBLE, facing)[1]["solar_power_mean_W"] == pytest.approx(10 * lit, rel=1e-3)


def test_the_power_can_be_dispersed_and_required():
    required = {"requirements": [{"metric": "solar_power_mean", "above": "2400 mW", "probability": 0.9}]}
    spread = {"dispersions": {"solar_panels.peak_power": {"within": "20 %"}}}
    results = tuner.montecarlo(mission(TUMBLE, required, spread), cases=32)
    assert results.verdict == "fail"
    assert 0.8 < results.cases["p"]["solar_power_mean_W"].min() / BASILISK_W < 0.95
    with pytest.raises(InputError, match=r"solar_power_mean needs \[solar_panels\]"):
        mission(required)
    with pytest.raises(InputError, match=r"solar_panels.peak_power.*2 values for 3 panels"):
        mission(TUMBLE, {"solar_panels.peak_power": "[1, 2] W"})


def test_the_lamp_of_a_bench_is_never_eclipsed():
    bench = {
        "orbit": None,
        "air_bearing": {"offset": "0 m", "field": "[30, 0, 0] uT"},
        "initial.rate": "0 deg/s",
    }
    assert fly(TUMBLE, bench)[1]["solar_power_mean_W"] == pytest.approx(7)

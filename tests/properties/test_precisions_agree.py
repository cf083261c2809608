"""Every metric that a search can meet in single precision agrees with double precision, over days at 10 Hz."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import BDOT, FREE, PID, gain_table, scenario
from tuner.kernel.layout import Status
from tuner.metrics.metric import _OVER
from tuner.model.setup import RunOptions
from tuner.registry import COMPONENTS
from tuner.simulation.assembly import allows_single
from tuner.simulation.batch import Batch
from tuner.simulation.gains import as_rows
from tuner.simulation.outcome import metric_columns
from tuner.simulation.sampling import Sample

DAY_S = 86400
OWN_METRICS = (
    "from tuner.plugin import *\ndef sample(truth):\n    return norm(truth.field_body_T)\n"
    + "".join(f"{over.upper()} = Metric('field_{over}', 'T', sample, over='{over}')\n" for over in _OVER)
)


def in_both_precisions(of):
    """Return the columns of eight cases, in single and in double precision."""
    found = []
    for single in (True, False):
        batch = Batch(of, Sample(0, "t", 0, 8), RunOptions(single=single), {})
        found.append(metric_columns(batch, batch.simulate(as_rows(gain_table(of)["p"]))))
        assert (found[-1]["status"] == Status.OK).all()
    return found


def following_the_field(seed):
    """The motion is well damped, so the two precisions follow one trajectory and only their bookkeeping differs."""
    random = np.random.default_rng(seed)
    duration_s = random.uniform(2, 2.5) * DAY_S

    def mode(other):
        return {
            "law": "b-pointing",
            "gains": {"k_d": random.uniform(4e5, 5e5), "k_p": random.uniform(7e3, 8e3)},
            "switch": [
                {"to": other, "when": "time", "above": f"{random.integers(50, 99) / 10} s", "hold": "0.7 s"},
                # These never act, but have the gyro and the Sun sensors read.
                {"to": other, "when": "rate", "above": "30 deg/s"},
                {"to": other, "when": "sun", "hold": "1 h"},
            ],
        }

    return {
        "spacecraft.inertia": "[0.03, 0.03, 0.04] kg m^2",
        "magnetorquers": {"max_dipole": "0.3 A m^2", "voltage": "5 V", "resistance": "60 ohm"},
        "magnetometer": {"noise": "2 nT", "dropout_rate": "1 /h"},
        "gyro": {"noise": "0.001 deg/s", "dropout_rate": "2 /h", "dropout_time": "7 s"},
        "sun_sensors.normals": ["x", "-x", "y", "-y", "z", "-z"],
        "solar_panels": {"normals": [[0, 0, 1], [0, 0, -1]], "peak_power": "2 W"},
        # It runs down for the whole phase, by steps that are near the rounding of its charge.
        "battery": {"capacity": "100 W h", "load": "1.5 W", "efficiency": 0.9},
        "keep_out.lens": {"body": "x", "away_from": "earth", "angle": "150 deg"},
        "initial.rate": "[1, -1, 0] deg/s",
        "dispersions": {"initial.attitude": "random"},
        "law": None,
        "first_mode": "a",
        "modes": {"a": mode("b"), "b": mode("a")},
        "target.primary": {"body": [0, 0, 1], "toward": "field"},
        "target.secondary": {"body": [1, 0, 0], "toward": {"latitude": "70 deg", "longitude": "20 deg"}},
        "target.rate": "[0, 0, 0] deg/s",
        "control_period": "10 Hz",
        "duration": f"{duration_s:.2f} s",
        "steady_after": f"{random.uniform(0.2, 0.3) * DAY_S:.2f} s",
        "window": f"{random.uniform(30, 3000):.1f} s",
        "pointing_limit": "5 deg",
        "detumbled": {"rate": "0.5 deg/s", "hold": "600.1 s"},
        "events": [{"at": f"{duration_s - random.uniform(9000, 9900):.2f} s", "add_rate": "[2, 0, 0] deg/s"}],
    }


HOLDING_NADIR = PID | {
    "wheels.idle_power": "0.3 W",
    "battery": {"capacity": "200 W h", "load": "1 W"},
    "spacecraft.residual_dipole": "[10, -5, 8] mA m^2",
    "estimator": "mekf",
    "magnetometer.noise": "100 nT",
    "gyro": {"noise": "0.15 deg/sqrt(h)", "bias_walk": "5e-6 deg/s/sqrt(s)"},
    "sun_sensors": {"kind": "vector", "normals": ["y", "-y", "-z"], "noise": "0.3 deg"},
    "star_tracker": {"boresight": "-z", "cross_noise": "8 arcsec", "period": "1 s"},
    "horizon_sensor": {"boresight": "z", "noise": "0.5 deg"},
    "initial": {"attitude": "target", "rate": "target"},
    "control_period": "10 Hz",
    "duration": "2 d",
    "steady_after": "1 h",
}


def test_every_metric_in_the_registry():
    Path("own.py").write_text(OWN_METRICS)
    with_coils = scenario(following_the_field(0), plugin=Path("own.py"))
    measured = set()
    for of in (with_coils, scenario(HOLDING_NADIR)):
        single, double = in_both_precisions(of)
        for column, values in double.items():
            np.testing.assert_allclose(single[column], values, rtol=3e-3, err_msg=column)
        measured |= {column for column, values in double.items() if np.isfinite(values).all()}
    # No search meets the metrics of the other components in single precision. Nor does it those of an air bearing.
    components = [*(each for each in COMPONENTS if not each.needs_double), *with_coils.plugged]
    wanted = {
        metric.column for each in components for metric in each.metrics if "air bearing" not in metric.needs
    }
    assert wanted - measured == set(), "let one of the missions measure these"


@pytest.mark.parametrize("seed", range(2))
def test_holds_and_events_keep_to_the_sample_late_in_a_long_phase(seed):
    """A kick stops a spinning body, which is then calm for just the hold, or for one sample less."""
    random = np.random.default_rng(seed)
    calm_from_s = random.integers(45 * DAY_S // 10, 5 * DAY_S) + random.integers(10) / 10
    hold_s = random.integers(11, 99) / 10
    # An event that is a millisecond after a sample waits for the next.
    stops = [f"{calm_from_s + late_s:.3f} s" for late_s in (-0.099, 0.001)]
    of = scenario(
        FREE,
        {
            "initial.rate": "[0, 0, 2] deg/s",
            "control_period": "10 Hz",
            "duration": f"{calm_from_s + hold_s:.1f} s",
            "detumbled": {"rate": "1 deg/s", "hold": f"{hold_s} s"},
            "events": [{"at": stops[0], "add_rate": "[0, 0, -2] deg/s"}],
            "dispersions": {"phases.p.events.0.at": {"choice": stops}},
        },
    )
    single, double = in_both_precisions(of)
    np.testing.assert_allclose(np.unique(double["detumble_time_s"]), [calm_from_s, np.nan], rtol=1e-12)
    for column, values in double.items():
        np.testing.assert_allclose(single[column], values, rtol=1e-6, err_msg=column)


@pytest.mark.parametrize(
    "changes",
    [
        BDOT | {"gains.k": 10, "initial.rate": "[0, 0, 5] deg/s"},
        {"initial.rate": "[1e-4, 0, 0] deg/s", "target.primary": {"body": [0, 0, 1], "toward": [0.3, 0, 1]}},
    ],
    ids=["a weak torque on a spinner", "a slow turn"],
)
def test_a_motion_adds_up_though_each_step_is_below_the_rounding(changes):
    long = {"control_period": "10 Hz", "duration": "2 d", "window": "1 d"}
    symmetric = {"spacecraft.inertia": "[0.03, 0.03, 0.04] kg m^2"}
    single, double = in_both_precisions(scenario(FREE, long, symmetric, changes))
    for column, values in double.items():
        np.testing.assert_allclose(single[column], values, rtol=1e-3, err_msg=column)


def test_a_small_pointing_error_is_resolved():
    still = {"initial.rate": "0 deg/s", "target.primary": {"body": [0.6, 0, 0.8], "toward": [0.6, 1e-4, 0.8]}}
    for found in in_both_precisions(scenario(FREE, still)):
        np.testing.assert_allclose(found["pointing_mean_deg"], np.degrees(1e-4), rtol=1e-3)


@pytest.mark.parametrize(("duration", "allowed"), [("19 d", True), ("20 d", False)])
def test_a_phase_of_more_samples_than_single_precision_can_count_is_searched_in_double(duration, allowed):
    assert allows_single(scenario(BDOT, {"control_period": "10 Hz", "duration": duration})) == allowed

"""With `start.keep_estimator`, two phases estimate as one unbroken phase does."""

import numpy as np
import pytest

import tuner
from tests.operations.reference import DAY
from tests.support import BDOT, W, angle_between_rad, cases, columns, fly, history, mission, scenario
from tuner.flight import ESTIMATORS

# Each phase draws its own noise, so these sensors have almost none.
BIASED = {"noise": "1e-7 deg/s", "bias": "[0.05, -0.03, 0.02] deg/s"}
DIRECTIONS = {"sun_sensors": DAY["sun_sensors"] | {"noise": "1e-6 %"}}
SUITES = {
    "magnetometer-rate": {"estimator": "magnetometer-rate"},
    "kalman": {"estimator": "kalman"},
    "triad": {"estimator": "triad", "gyro": BIASED, **DIRECTIONS},
    "mekf": {"estimator": "mekf", "gyro": BIASED, **DIRECTIONS},
    "mekf with two gyros": {
        "estimator": "mekf",
        "gyro": [BIASED, BIASED | {"bias": "0 deg/s"}],
        **DIRECTIONS,
    },
}
# The phase ends in eclipse, where a cold start has no fix.
FIRST = BDOT | {
    "gains.k": 2e4,
    "duration": "1500 s",
    "detumbled": {"rate": "3.5 deg/s", "hold": "10 s"},
    "simulation.record_every": "1 s",
}


# A law starts afresh in each phase, and B-dot then loses a sample. Without one, any difference is the estimator's.
COASTING = {"law": "none", "gains": None, "detumbled": {"rate": "9 deg/s", "hold": "1400 s"}}


def following(suite, when="end", keep=True, name="q", after="p"):
    start = {"after": after, "when": when, "keep_estimator": keep}
    own = {"law": "none", "duration": "100 s", "estimator": suite["estimator"]}
    return {f"phases.{name}": own | {"start": start}}


def departures(suite, when, keep):
    """The largest differences of the estimates from those of one phase, in rad/s and in rad."""
    rows, metrics = fly(FIRST, COASTING, suite, following(suite, when, keep))
    start = round(metrics["start_time_s"])
    whole = fly(FIRST, COASTING, suite, {"duration": f"{start + 100} s"})[0][start:]
    rates = [columns(each, "w_sensed_{}_rad_s") for each in (rows, whole)]
    found = [np.abs(rates[0] - rates[1]).max()]
    if "q_sensed_1" in rows:
        found.append(
            angle_between_rad(*(columns(each, "q_sensed_{}", "1234") for each in (rows, whole))).max()
        )
    return np.array(found)


def test_every_estimator_is_tried():
    assert {suite["estimator"] for suite in SUITES.values()} == set(ESTIMATORS)


@pytest.mark.parametrize("when", ["end", "detumbled"])
@pytest.mark.parametrize("name", SUITES)
def test_a_kept_estimator_runs_on_as_in_one_phase(name, when):
    kept = departures(SUITES[name], when, keep=True)
    assert (kept < [1e-6, 1e-5][: len(kept)]).all(), kept


@pytest.mark.parametrize("name", SUITES)
def test_a_cold_estimator_does_not(name):
    assert departures(SUITES[name], "end", keep=False).max() > 0.01


@pytest.mark.parametrize("name", SUITES)
def test_a_hand_over_does_not_depend_on_the_lanes_that_run_on(name):
    spread = {"dispersions": {"initial.rate": {"within": "1 deg/s"}}, "duration": "4000 s"}
    of = scenario(FIRST, SUITES[name], spread, following(SUITES[name], "detumbled"))
    together = cases(of, 8)
    assert together["start_time_s"].nunique() > 4
    earliest = together["start_time_s"].idxmin()
    assert cases(of, 1, earliest).iloc[0].equals(together.iloc[earliest])


@pytest.mark.parametrize("count", [1, 2])
def test_each_gyros_bias_goes_on_from_where_it_had_walked_to(count):
    walking = BIASED | {"bias_walk": "1e-3 deg/s/sqrt(s)", "bias_instability": "20 deg/h"}
    suite = SUITES["mekf"] | {"gyro": walking if count == 1 else [walking] * count}
    chain = scenario(FIRST, suite, following(suite), following(suite, name="r", after="q")).chain
    first, second, third = (history(each)[0].filter(regex="bias_[xyz]_rad_s").to_numpy() for each in chain)
    assert first.shape[1] == 3 * count
    assert np.abs(first[-1] - first[0]).max() > 1e-4
    np.testing.assert_allclose([second[0], third[0]], [first[-1], second[-1]], rtol=1e-9)


def test_the_rate_from_differences_of_the_field_cannot_be_kept_at_another_period():
    suite = SUITES["magnetometer-rate"]
    with pytest.raises(tuner.InputError, match=r"keep_estimator: .* change of the control period"):
        mission(FIRST, suite, following(suite), {"phases.q.control_period": "0.2 s"})


@pytest.mark.parametrize("name", [name for name in SUITES if name != "magnetometer-rate"])
def test_any_other_kept_estimator_bears_a_change_of_the_control_period(name):
    faster = {"phases.q.control_period": "0.2 s"}
    rows = fly(FIRST, SUITES[name], following(SUITES[name]), faster)[0]
    same = fly(FIRST, SUITES[name], following(SUITES[name]))[0]
    errors = [np.abs(columns(each, "w_sensed_{}_rad_s") - each[W].to_numpy()).max() for each in (rows, same)]
    assert errors[0] < 1.5 * errors[1] + 1e-4, errors

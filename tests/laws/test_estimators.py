from typing import Annotated

import numpy as np
import pytest
from scipy import signal
from scipy.spatial.transform import Rotation

import tuner
from tests.support import BDOT, CAMPAIGNS, FREE, PID, SPREAD, W, cases, columns, fly, scenario
from tuner.flight.estimators.kalman import acceleration, error_rates
from tuner.kernel.onboard import Craft
from tuner.kernel.simd import Compiled, Record, Rows, Vector


def test_the_magnetometer_rate_follows_the_papers_equations():
    rows, metrics = fly(
        FREE,
        BDOT,
        {
            "estimator": "magnetometer-rate",
            "rate_cutoff": "0.1 Hz",
            "gyroscopic_term": 0,
            "control_period": "0.1 s",
            "duration": "300 s",
            "magnetometer.range": "1 mT",
        },
    )
    change = 10 * np.diff(columns(rows, "b_sensed_{}_T"), axis=0)
    raw = np.vstack(
        [
            np.zeros((2, 3)),
            10 * np.cross(change[1:], change[:-1]) / (change[1:] ** 2).sum(axis=1, keepdims=True),
        ]
    )
    cutoff = 20 * np.tan(np.pi * 0.01)
    expected = signal.lfilter(*signal.bilinear([3], [cutoff**-2, 3 / cutoff, 3], fs=10), raw, axis=0)
    np.testing.assert_allclose(columns(rows, "w_sensed_{}_rad_s"), expected, atol=1e-9)
    error = np.degrees(expected - rows[W].to_numpy())
    assert metrics["rate_estimate_error_deg_s"] == pytest.approx(
        np.linalg.norm(error, axis=1).mean(), rel=0.01
    )


def test_it_measures_a_pure_spin_and_says_when_it_settled():
    rows, metrics = fly(
        FREE,
        BDOT,
        {
            "gains.k": 0,
            "estimator": "magnetometer-rate",
            "initial.rate": "[10, 0, 0] deg/s",
            "control_period": "0.1 s",
            "settling_band": "0.5 deg/s",
        },
    )
    outside = np.degrees(np.abs(columns(rows, "w_sensed_{}_rad_s") - rows[W].to_numpy())).max(axis=1) > 0.5
    assert metrics["rate_settling_time_s"] == pytest.approx(rows["t_s"][outside].max() + 0.1)
    assert metrics["rate_settling_time_s"] < 30


class Point(Record):
    given: Annotated[Rows[Vector], 9]
    acceleration: Vector
    turning: Vector
    speeding: Vector


def linearise(craft, point):
    a = point.given
    point.acceleration = acceleration(craft, a[0], a[1], a[2], a[3], a[4], a[5])
    point.turning, point.speeding = error_rates(craft, a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8])


def test_the_kalman_jacobian_matches_finite_differences():
    random, inertia = np.random.default_rng(3), np.array([[1.3, 0.1, 0], [0.1, 1.7, -0.2], [0, -0.2, 1.5]])
    craft = Craft.layout.pack(
        {"inertia_kg_m2": inertia[None], "inverse_inertia": np.linalg.inv(inertia)[None], "weight_N": 2.0}
    )
    compiled = Compiled(linearise, [Craft.layout, Point.layout])

    def at(given):
        compiled(craft, point := Point.layout.pack({"given": np.array(given)[None]}))
        return [Point.layout.read(point, name)[0] for name in ("acceleration", "turning", "speeding")]

    rate, offset, field, down, dipole, stored = state = random.normal(size=(6, 3))
    for d_turn, d_rate, d_offset in 1e-6 * np.eye(9).reshape(9, 3, 3):
        base, turning, speeding = at([*state, d_turn, d_rate, d_offset])
        error = Rotation.from_rotvec(d_turn)
        moved = at(
            [
                rate + d_rate,
                offset + d_offset,
                error.inv().apply(field),
                error.inv().apply(down),
                dipole,
                stored,
                *np.zeros((3, 3)),
            ]
        )[0]
        np.testing.assert_allclose(speeding, moved - base, atol=2e-11)
        later = Rotation.from_rotvec(1e-4 * rate).inv() * error * Rotation.from_rotvec(1e-4 * (rate + d_rate))
        np.testing.assert_allclose(turning, (later.as_rotvec() - d_turn) / 1e-4, atol=1e-9)


KALMAN = {
    "estimator": "kalman",
    "magnetometer.noise": "100 nT",
    "kalman_field_noise": "100 nT",
    "duration": "3 h",
    "steady_after": "2 h",
}


def test_the_filter_converges_in_orbit_and_its_covariance_is_honest():
    # Noisy coils give the truth the white torque that the filter assumes: 0.3 A m^2 x 1 % x 30 uT, less a third.
    found = cases(
        scenario(
            FREE,
            SPREAD,
            KALMAN,
            {"law": "sdot", "gains.k": 0.2, "magnetorquers.noise": "1 %", "kalman_torque_noise": "1e-7 N m"},
        ),
        32,
    )
    assert found["attitude_estimate_error_deg"].quantile(0.9) < 1
    assert 0.5 < found["attitude_consistency"].median() < 2
    assert 0.5 < found["rate_consistency"].median() < 2


def test_the_filter_serves_a_wheel_law():
    _, metrics = fly(FREE, PID, KALMAN, {"initial.rate": "[0.5, 0, 0.5] deg/s"})
    assert metrics["pointing_mean_deg"] < 5


def bench(overrides):
    mission = tuner.load(CAMPAIGNS / "air-bearing.toml", overrides)
    return mission, cases(mission._scenarios["sdot"], 8)


def test_on_the_bench_it_finds_attitude_and_offset():
    _, found = bench({})
    assert found["attitude_estimate_max_deg"].max() < 0.5
    assert found["offset_estimate_error_m"].max() < 1e-5


def test_a_vertical_field_makes_it_fail_visibly():
    mission, found = bench({"air_bearing.field": "[0, 0, 140] uT", "initial.attitude": [0.04, 0, 0.5, 0.865]})
    assert "vertical" in mission.warnings[0]
    assert not (found["attitude_estimate_error_deg"] < 10).all()
    assert found["attitude_estimate_error_deg"].fillna(180).median() > 20

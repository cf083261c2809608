from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support import BDOT, FREE, PD, Q, W, columns, fly, history, scenario
from tuner.flight.laws.rate_limit import bdot_rate_limit_rad_s

HOLD = """
from tuner.plugin import Gain, Law
def step(sensed, craft, gains, memory, command):
    command.dipole_body_A_m2 = gains.m
LAW = Law("hold", step, gains={"m": Gain("A m^2", size=3, low=-10.0)}, senses=("field",))
"""
# A heavy body in a steady field along z: its rate is then the integral of the dipole.
STILL = {
    "orbit": None,
    "air_bearing": {"offset": "0 m", "field": "[0, 0, 1] uT"},
    "initial": {},
    "spacecraft.inertia": "1 kg m^2",
    "duration": "4 s",
}


def hold(command, *changes):
    Path("hold.py").write_text(HOLD)
    return fly(STILL, {"law": "hold", "gains.m": command}, *changes, plugin=Path("hold.py"))


@pytest.mark.parametrize(
    ("coils", "command", "made"),
    [
        ({}, [0.6, 0.15, -0.9], [0.3, 0.15, -0.3]),
        ({"saturation": "keep-direction"}, [0.6, 0.15, -0.9], [0.2, 0.05, -0.3]),
        ({"pwm_bits": 2}, [0.14, 0.16, -0.04], [0.1, 0.2, 0]),
        ({"nonlinearity": "10 %"}, [0.3, 0.15, 0], [0.27, 0.14625, 0]),
        ({"failed": [2], "reversed": [3]}, [0.1, 0.1, 0.1], [0.1, 0, -0.1]),
        ({"axes": ["x", "y"]}, [0.1, 0.2, 0.3], [0.1, 0.2, 0]),
        ({"axes": ["x", "y", "z", [1, 1, 0]]}, [0.35, 0.35, 0.1], [0.35, 0.35, 0.1]),
        ({"per_axis": 2, "failed": 1}, [0.5, 0.5, 0.9], [0.25, 0.5, 0.6]),
    ],
)
def test_coils_make_what_they_can(coils, command, made):
    rows, _ = hold(command, {"magnetorquers": {"max_dipole": "0.3 A m^2", **coils}})
    np.testing.assert_allclose(columns(rows, "m_{}_A_m2")[1], made, atol=1e-12)


def test_current_and_energy_follow_ohms_law():
    coils = {"turns": 64, "area": "54.326 cm^2", "voltage": "5 V", "resistance": "42 ohm", "duty_cycle": 0.8}
    full = 64 * 54.326e-4 * 5 / 42
    rows, metrics = hold([1.0, full / 2, 0], {"magnetorquers": coils, "weights": {"rate": 0, "energy": 2}})
    assert rows["m_x_A_m2"][1] == pytest.approx(full)
    assert metrics["peak_current_A"] == pytest.approx(1.5 * 5 / 42)
    assert metrics["energy_J"] == pytest.approx(1.25 * 25 / 42 * 0.8 * 4) == metrics["fitness_s"] / 2
    assert metrics["saturated_fraction"] == 1


@pytest.mark.parametrize(
    ("delay", "duty", "rise"),
    [(0.3, 1, 0), (0, 0.6, 0), (0.7, 0.6, 0), (2.25, 0.5, 0), (1, 1, 0), (0, 1, 0.4), (0.2, 0.7, 0.3)],
)
def test_delay_duty_and_rise_time_shape_the_drive(delay, duty, rise):
    timing = {
        "magnetorquers.delay": f"{delay} s",
        "magnetorquers.duty_cycle": duty,
        "magnetorquers.rise_time": f"{rise} s",
    }
    rows, _ = hold([0, 0.2, 0], timing, {"simulation.record_every": "0.05 s"})

    def response(since):  # the integral of a unit step through the lag
        since, constant = np.maximum(since, 0), rise / np.log(9) + 1e-300
        return since + constant * np.expm1(-since / constant)

    impulse = sum(
        response(rows["t_s"] - k - delay) - response(rows["t_s"] - k - delay - duty) for k in range(4)
    )
    np.testing.assert_allclose(rows["w_x_rad_s"], 0.2 * 1e-6 * impulse, atol=1e-15)


def test_the_quiet_window_keeps_the_coils_out_of_the_reading():
    coupled = {"magnetometer.coil_coupling": "10 uT/(A m^2)"}
    loud, quiet = (
        hold([0.2, 0, 0], coupled, {"magnetorquers.duty_cycle": duty})[0]["b_sensed_x_T"][2]
        for duty in (1, 0.9)
    )
    assert (loud, quiet) == pytest.approx((2e-6, 0), abs=1e-11)


def test_magnetometer_errors():
    errors = {
        "bias": "[1, -2, 3] uT",
        "scale": [1.1, 0.9, 1.0],
        "skew": [0.02, 0, -0.01],
        "misalignment": "[3, -4, 5] deg",
        "resolution": "250 nT",
        "range": "20 uT",
    }
    rows, _ = fly(BDOT, {"magnetometer": errors})
    turned = Rotation.from_rotvec([3, -4, 5], degrees=True).inv().apply(columns(rows, "b_body_{}_T").copy())
    exact = turned @ np.array([[1.1, 0.02, 0], [0.02, 0.9, -0.01], [0, -0.01, 1]]) + [1e-6, -2e-6, 3e-6]
    np.testing.assert_allclose(
        columns(rows, "b_sensed_{}_T"), np.clip(np.round(exact / 250e-9) * 250e-9, -20e-6, 20e-6), atol=1e-15
    )
    assert np.abs(exact).max() > 20e-6


@pytest.mark.parametrize("quarters", [1, 4, 11])
def test_a_delayed_reading_is_the_earlier_field(quarters):
    rows, _ = fly(
        BDOT,
        {"magnetometer.delay": f"{quarters / 4} s", "simulation.record_every": "0.25 s", "duration": "20 s"},
    )
    at = np.arange(16, 80, 4)
    np.testing.assert_allclose(
        columns(rows, "b_sensed_{}_T")[at], columns(rows, "b_body_{}_T")[at - quarters], atol=1e-11
    )


def errors_of(rows):
    attitude = (
        Rotation.from_quat(rows[Q]).inv() * Rotation.from_quat(columns(rows, "q_sensed_{}", "1234"))
    ).as_rotvec()
    return attitude, columns(rows, "w_sensed_{}_rad_s") - rows[W].to_numpy()


def test_noise_is_as_configured_and_independent_across_axes_sensors_and_cases():
    noisy = {
        "knowledge": {
            "attitude_noise": "[1, 2, 3] mrad",
            "rate_noise": "2e-4 rad/s",
            "rate_bias": "[1e-3, 0, 0] rad/s",
        },
        "magnetometer.noise": "100 nT",
        "magnetorquers.noise": "2 %",
    }
    of, series = scenario(PD, noisy, {"gains": {"k1": 0, "k2": 0, "k_omega": 0}, "duration": "10000 s"}), []
    for case in (0, 1):
        rows, _ = history(of, case)
        attitude, rate = errors_of(rows)
        field = columns(rows, "b_sensed_{}_T") - columns(rows, "b_body_{}_T")
        series += [
            attitude / [1e-3, 2e-3, 3e-3],
            (rate - [1e-3, 0, 0]) / 2e-4,
            field / 1e-7,
            columns(rows, "m_{}_A_m2") / (0.02 * 0.3),
        ]
    series = np.hstack(series)
    np.testing.assert_allclose(series.std(axis=0), 1, atol=0.03)
    np.testing.assert_allclose(series.mean(axis=0), 0, atol=0.04)
    np.testing.assert_allclose(np.corrcoef(np.hstack([series[1:], series[:-1]]).T), np.eye(48), atol=0.045)


def test_drift_has_its_size_and_correlation_time():
    rows, _ = fly(
        PD,
        {
            "knowledge": {"attitude_drift": "1 deg", "rate_drift": "1e-4 rad/s", "correlation_time": "5 s"},
            "duration": "10000 s",
        },
    )
    series = np.hstack(errors_of(rows)) / np.repeat([np.radians(1), 1e-4], 3)
    np.testing.assert_allclose(series.std(axis=0), 1, atol=0.06)
    np.testing.assert_allclose((series[5:] * series[:-5]).mean(axis=0), np.exp(-1), atol=0.07)


def test_the_residual_dipole_wanders_within_its_cone():
    rows, _ = fly(
        {
            "spacecraft.residual_dipole": "[3, 0, 4] mA m^2",
            "spacecraft.residual_wander": "15 deg",
            "spacecraft.residual_wander_time": "20 s",
            "duration": "5000 s",
        }
    )
    dipole = columns(rows, "residual_{}_A_m2")
    np.testing.assert_allclose(np.linalg.norm(dipole, axis=1), 5e-3)
    assert 13 < np.degrees(np.arccos(dipole @ [0.6, 0, 0.8] / 5e-3)).max() < 15


@pytest.mark.parametrize(
    ("timing", "limit_deg_s"),
    [
        ({}, 90),
        ({"magnetorquers.delay": "0.5 s"}, 60),
        ({"magnetometer.delay": "1 s"}, 45),
        ({"magnetorquers.duty_cycle": 0.5}, 120),
        ({"derivative_cutoff": "0.1 Hz"}, None),
        ({"magnetorquers.rise_time": "1 s"}, None),
    ],
)
def test_bdot_spins_up_beyond_the_limit_that_theory_gives(timing, limit_deg_s):
    found = np.degrees(bdot_rate_limit_rad_s(scenario(BDOT, timing)))
    assert limit_deg_s is None or found == pytest.approx(limit_deg_s, rel=1e-3)
    for share in (0.95, 1.05):
        _, metrics = fly(
            FREE,
            BDOT,
            timing,
            {"gains.k": 3e3, "initial.rate": f"[0, 0, {share * found}] deg/s", "duration": "1000 s"},
        )
        assert (metrics["final_rate_deg_s"] > share * found) == (share > 1)

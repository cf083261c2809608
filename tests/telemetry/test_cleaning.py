"""Spikes and stale zeros go, and real motion stays."""

import numpy as np
import pytest

from tuner.telemetry.cleaning import spikes, stale_zeros

TIME_S = np.arange(2000.0)


def tumble_T(time_s, noise_T):
    angle = np.radians(30) * time_s
    field_T = 3e-5 * np.column_stack([np.cos(angle), np.sin(angle), 0.5 * np.cos(0.1 * angle)])
    return field_T + np.random.default_rng(0).normal(0, noise_T, field_T.shape)


@pytest.mark.parametrize("noise_T", [0, 2e-7, 2e-6])
def test_a_fast_tumble_with_gaps_has_no_spikes(noise_T):
    time_s = TIME_S[np.random.default_rng(1).random(2000) > 0.3]
    assert not spikes("field", time_s, tumble_T(time_s, noise_T)).any()


def test_spikes_are_found_in_a_fast_tumble():
    field_T = tumble_T(TIME_S, 2e-7)
    field_T[[0, 500, 501, 700, 702], 0] += 1e-3
    field_T[[100, 903, 1207], 1] += 2e-5  # about one step
    assert np.flatnonzero(spikes("field", TIME_S, field_T)).tolist() == [
        0,
        100,
        500,
        501,
        700,
        702,
        903,
        1207,
    ]


@pytest.mark.parametrize("ramp_s", [0.1, 1.5, 2, 6.3])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_wheel_may_step_reverse_and_rest(ramp_s, noise):
    levels = [0, 300, 100, -100, 0, -250, 0]
    corners_s = (200 * np.arange(1, 7)[:, None] + [0, ramp_s]).ravel()
    speed = np.interp(TIME_S, corners_s, np.repeat(levels, 2)[1:-1])[:, None]
    speed = np.round(speed + np.random.default_rng(0).normal(0, noise, speed.shape))
    assert not (spikes("wheel_speed", TIME_S, speed) | stale_zeros("wheel_speed", TIME_S, speed)).any()


def test_stale_zeros_go_and_commands_stay():
    values = np.full((2000, 3), 50.0)
    values[[10, 30, 31]] = values[100:160] = values[500, 1] = 0
    whole = [10, 30, 31, *range(100, 160)]
    assert np.flatnonzero(stale_zeros("rate", TIME_S, values)).tolist() == whole
    assert np.flatnonzero(stale_zeros("wheel_speed", TIME_S, values)).tolist() == [*whole, 500]
    assert not (stale_zeros("dipole", TIME_S, values) | spikes("dipole", TIME_S, values)).any()

"""Values that were filled in go, and true repeats stay."""

from collections import Counter

import numpy as np
import pytest

from tuner.inputs import chunks
from tuner.telemetry.cleaning import Samples, keep_measurements

TIME_S = np.arange(1200.0)
SCALES = {"rate": 0.05, "field": 3e-5, "wheel_speed": 300.0, "dipole": 0.2}


def signal(channel, time_s, noise=0.003):
    """Return a tumble with noise, written with five digits."""
    values = np.sin(np.outer(time_s, [0.05, 0.037, 0.021]) + np.arange(3))
    values += np.random.default_rng(0).normal(0, noise, values.shape)
    return SCALES[channel] * np.round(values, 5)


def filled(sampled_s, values, time_s=TIME_S):
    return values[np.maximum(np.searchsorted(sampled_s, time_s + 1e-9) - 1, 0)]


def cleaned(time_s=TIME_S, **channels):
    samples = {name: Samples(time_s, values.copy(), Counter()) for name, values in channels.items()}
    keep_measurements(samples)
    return samples if len(samples) > 1 else samples.popitem()[1]


@pytest.mark.parametrize("channel", SCALES)
@pytest.mark.parametrize("period_s", [2, 2.5, 4, 4.1, 10])
def test_only_the_first_row_of_each_sample_stays(channel, period_s):
    sampled_s = np.arange(0, 1199, period_s)
    values = signal(channel, sampled_s)
    found = cleaned(**{channel: filled(sampled_s, values)})
    np.testing.assert_array_equal(found.values, values)
    np.testing.assert_array_equal(found.time_s, np.ceil(sampled_s - 1e-9))
    assert found.dropped == {"held values": 1200 - len(values)}


@pytest.mark.parametrize("steps_s", [[1.1], [1.5], [2, 3, 7, 4, 9, 1, 5], [4] * 100 + [1] * 300])
def test_a_sensor_need_not_be_regular_and_commands_come_with_it(steps_s):
    sampled_s = np.r_[0, np.cumsum(np.resize(steps_s, 1200))]
    sampled_s = sampled_s[sampled_s < 1199]
    field_T = signal("field", sampled_s)
    switching = 0.2 * np.sign(np.random.default_rng(0).normal(size=field_T.shape))
    found = cleaned(dipole=filled(sampled_s, switching), field=filled(sampled_s, field_T))
    np.testing.assert_array_equal(found["field"].values, field_T)
    np.testing.assert_array_equal(found["dipole"].values, switching)


def test_a_sample_from_before_the_log_or_a_gap_is_dropped():
    time_s = np.r_[TIME_S[2:500], TIME_S[601:]]
    field_T = filled(TIME_S[::4], signal("field", TIME_S[::4]), time_s)
    assert cleaned(time_s, field=field_T).time_s.tolist() == [t for t in time_s if t % 4 == 0]


def test_a_saturated_command_keeps_a_row_for_each_period():
    commands = signal("dipole", TIME_S[::4])
    commands[100:140] = 0.2
    assert cleaned(dipole=filled(TIME_S[::4], commands)).time_s.tolist() == TIME_S[::4].tolist()


def test_a_coarse_sensor_that_is_filled_down_keeps_its_true_repeats():
    counts = np.round(np.random.default_rng(0).normal(5, 0.35, (300, 3)))
    assert cleaned(rate=filled(TIME_S[::4], 1e-3 * counts)).time_s.tolist() == TIME_S[::4].tolist()


@pytest.mark.parametrize("noise_counts", [0, 0.2, 0.5, 1, 3])
@pytest.mark.parametrize("drift_counts", [0, 20, 300])
@pytest.mark.parametrize("calibrated", [False, True])
def test_a_coarse_sensor_on_a_quiet_body_truly_repeats(noise_counts, drift_counts, calibrated):
    random = np.random.default_rng(1)
    true = 7.3 + drift_counts * np.outer(TIME_S / 1200, [1, 0.37, 0])
    rate = 1e-3 * np.round(true + random.normal(0, noise_counts, true.shape))
    if calibrated:
        rate = np.round(rate @ (np.eye(3) + random.normal(0, 0.01, (3, 3))), 7)
    assert cleaned(rate=rate).dropped["held values"] <= calibrated  # a chance repeat on one axis


@pytest.mark.parametrize("ramp_s", [1.5, 3, 20])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_steady_wheel_truly_repeats(ramp_s, noise):
    random = np.random.default_rng(2)
    corners_s = (50 * np.arange(1, 24)[:, None] + [0, ramp_s]).ravel()
    speed = np.interp(TIME_S, corners_s, np.repeat(random.uniform(-600, 600, 24), 2)[1:-1])
    speed = np.array([[float(f"{value:.4g}")] for value in speed + random.normal(0, noise, 1200)])
    assert not cleaned(wheel_speed=speed).dropped["held values"]


def test_commands_that_are_truly_held_keep_every_row():
    random = np.random.default_rng(3)
    field_T = filled(TIME_S[::4], signal("field", TIME_S[::4]))
    for commands in (
        filled(TIME_S[::20], random.uniform(-0.2, 0.2, (60, 3))),
        np.sign(signal("dipole", TIME_S)),
        np.clip(signal("dipole", TIME_S), -0.05, 0.05),
        np.zeros((1200, 3)),
    ):
        assert not cleaned(dipole=commands, field=field_T)["dipole"].dropped


@pytest.mark.parametrize("channel", ["rate", "field", "wheel_speed"])
@pytest.mark.parametrize("axes", [slice(None), slice(1, 2)])
@pytest.mark.parametrize("period_rows", [1, 4])
def test_a_sensor_may_freeze_and_resume(channel, axes, period_rows):
    values = filled(TIME_S[::period_rows], signal(channel, TIME_S[::period_rows]))
    values[400:520, axes] = values[400, axes]
    expected_s = [t for t in TIME_S[::period_rows] if not 400 < t < 520]
    assert cleaned(**{channel: values}).time_s.tolist() == expected_s


@pytest.mark.parametrize("skew_s", [0.001, 1.0])
@pytest.mark.parametrize("channel", ["field", "dipole"])
def test_axes_may_be_filled_down_one_by_one(skew_s, channel):
    own_s = [TIME_S[::4] + axis * skew_s for axis in range(3)]
    time_s = np.unique(np.r_[TIME_S, *own_s])
    axes = [filled(s, signal(channel, s, 0)[:, axis], time_s) for axis, s in enumerate(own_s)]
    found = cleaned(time_s, **{channel: np.column_stack(axes)})
    assert 295 <= len(found.time_s) <= 300
    true = signal(channel, found.time_s, 0)
    np.testing.assert_allclose(found.values[4:], true[4:], atol=1e-3 * SCALES[channel])


@pytest.mark.parametrize("period_rows", [2, 4, 10])
def test_rows_on_straight_lines_between_samples_go(period_rows):
    sampled_s = TIME_S[::period_rows]
    time_s = TIME_S[: 1201 - period_rows]
    lines = [np.interp(time_s, sampled_s, axis) for axis in signal("field", sampled_s).T]
    found = cleaned(time_s, field=np.round(np.column_stack(lines), 10))
    assert (found.time_s.tolist(), list(found.dropped)) == (sampled_s.tolist(), ["interpolated values"])


@pytest.mark.parametrize("digits", [4, 5, 6, 8, 15])
def test_smooth_motion_and_true_ramps_are_not_taken_for_interpolation(digits):
    smooth = 0.05 * np.sin(np.outer(TIME_S, [0.05, 0.037, 0.021]) + np.arange(3))
    slews = np.outer(np.abs(TIME_S % 40 - 20), [1e-3, 0, 0]) + 1e-3
    for rate in (smooth, slews):
        assert not cleaned(rate=np.round(rate, digits)).dropped


def test_chunks_do_not_change_what_is_dropped(monkeypatch):
    random = np.random.default_rng(4)
    time_s = np.flatnonzero(random.random(4000) > 0.03).astype(float)
    sampled_s = np.arange(0, 4000, 2.5)
    channels = {name: signal(name, time_s) for name in ("rate", "wheel_speed")}
    for values in channels.values():
        values[random.integers(len(values), size=40)] *= 3
        values[random.integers(len(values), size=40)] = 0
        values[1000:1300] = values[1000]
        values[2000:2300] = 0
    channels |= {name: filled(sampled_s, signal(name, sampled_s), time_s) for name in ("field", "dipole")}
    whole = cleaned(time_s, **channels)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 97)
    for name, found in cleaned(time_s, **channels).items():
        np.testing.assert_array_equal(found.time_s, whole[name].time_s)
    assert set(whole["rate"].dropped) == {"held values", "stale zeros", "spikes"}


def test_a_tachometer_that_sticks_and_a_scalar_of_one_are_not_held():
    random = np.random.default_rng(5)
    moves = random.random((1200, 3)) < np.where(TIME_S % 40 < 25, 1, 0.2)[:, None]
    speed = 100 + np.cumsum(moves * random.normal(0, 0.3, (1200, 3)), axis=0).round(3)
    speed[:, 0] = signal("wheel_speed", TIME_S)[:, 0]
    assert not cleaned(wheel_speed=speed).dropped["held values"]
    vector = 0.5 * np.exp(-(TIME_S % 200) / 10)[:, None] + random.normal(0, 1e-3, (1200, 3))
    attitude = np.column_stack([vector, np.sqrt(1 - (vector**2).sum(axis=1)).round(3)])
    assert not cleaned(attitude=attitude).dropped

"""Stages that keep the metrics' running sums. A search needs only the fitness, and leaves them out."""

import math

from tuner.kernel.layout import Config, Frame, Plant, State, Tally, Window
from tuner.kernel.maths import TINY, acos, clip, log, norm, unit
from tuner.kernel.simd import Vector, any_lane, compiled, cross, dot, inline, maximum, minimum, vector, where
from tuner.kernel.simd.access import count_into

# The 95th percentile comes from a histogram whose bins are 2.8 % wide.
HISTOGRAM_BINS = 512
HISTOGRAM_LOW_RAD = 2e-6
HISTOGRAM_LOG_WIDTH = math.log(math.pi / HISTOGRAM_LOW_RAD) / HISTOGRAM_BINS


@inline
def _track_spells(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    """Pointing is acquired by the first spell within the limit that lasts; after that it can be lost."""
    tally, time_s = state.tally, frame.time_s
    inside = state.pointing_rad <= plant.pointing_limit_rad
    since_s = where(inside, where(tally.inside_since_s < 0.0, time_s, tally.inside_since_s), -1.0)
    held = inside & (since_s <= time_s - config.acquisition_hold_s + 1e-9) & (tally.acquisition_time_s < 0.0)
    tally.inside_since_s, tally.acquisition_time_s = since_s, where(held, since_s, tally.acquisition_time_s)
    tally.within_s += where(inside, frame.steady_weight_s, 0.0)

    lost, was_lost = ~inside & (tally.acquisition_time_s >= 0.0), tally.lost_since_s >= 0.0
    tally.lost_longest_s = maximum(tally.lost_longest_s, where(was_lost, time_s - tally.lost_since_s, 0.0))
    tally.lost_count += where(lost & ~was_lost, 1.0, 0.0)
    tally.lost_since_s = where(lost, where(was_lost, tally.lost_since_s, time_s), -1.0)


@inline
def _add_to_window(config: Config, tally: Tally, window: Window, error_rad: Vector) -> None:
    fresh = window.samples == 0.0
    window.sum_rad = where(fresh, error_rad, window.sum_rad + error_rad)
    window.low_rad = where(fresh, error_rad, minimum(window.low_rad, error_rad))
    window.high_rad = where(fresh, error_rad, maximum(window.high_rad, error_rad))
    window.samples += 1.0
    if any_lane(window.samples == config.window_steps):  # all lanes count alike
        mean_rad = window.sum_rad * (1.0 / config.window_steps)
        swing_rad = maximum(window.high_rad - mean_rad, mean_rad - window.low_rad)
        tally.mpe_rad = maximum(tally.mpe_rad, norm(mean_rad))
        tally.rpe_rad = maximum(tally.rpe_rad, norm(swing_rad))
        window.samples = 0.0


@compiled
def measure_pointing(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    tally, weight_s = state.tally, frame.steady_weight_s
    _track_spells(config, plant, frame, state)
    if weight_s == 0.0:
        return
    tally.pointing_integral += weight_s * state.pointing_rad
    tally.secondary_integral += weight_s * state.secondary_rad
    if frame.step < config.first_steady_step:
        return
    tally.pointing_max_rad = maximum(tally.pointing_max_rad, state.pointing_rad)
    tally.secondary_max_rad = maximum(tally.secondary_max_rad, state.secondary_rad)
    axis = plant.craft.primary_axis_body
    tally.side = where(dot(axis, state.primary_body) < 0.0, -1.0, 1.0)
    about = cross(axis, state.primary_body)
    # Exactly opposite the target, every axis across the boresight is the error's axis.
    about = where(dot(about, about) > 1e-24, about, cross(axis, vector(0.36, 0.48, 0.8)))
    error_rad = unit(about) * state.pointing_rad
    _add_to_window(config, tally, tally.window, error_rad)
    if frame.step >= config.last_window_step:
        _add_to_window(config, tally, tally.last_window, error_rad)


@compiled
def rank_pointing(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    weight_s = frame.steady_weight_s
    if weight_s == 0.0:
        return
    row = log(maximum(state.pointing_rad, HISTOGRAM_LOW_RAD) * (1 / HISTOGRAM_LOW_RAD)) * (
        1 / HISTOGRAM_LOG_WIDTH
    )
    count_into(
        state, config.histogram_row + where(row > 0.0, minimum(row, HISTOGRAM_BINS - 1.0), 0.0), weight_s
    )


@compiled
def measure_coils(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    tally, length_s = state.tally, frame.length_s
    if length_s > 0.0:
        tally.energy_J += length_s * state.power_W
        tally.peak_current_A = maximum(tally.peak_current_A, state.current_A)
        tally.saturated_s += where(state.drive > 1.0, length_s, 0.0)
        tally.drive_integral_s += length_s * minimum(state.drive, 1.0)


@compiled
def measure_estimate(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    tally, weight_s, estimate = state.tally, frame.steady_weight_s, state.estimate
    off = abs(state.sensed.rate_body_rad_s - state.body.rate_rad_s)
    settled = maximum(off.x, maximum(off.y, off.z)) <= plant.settling_band_rad_s
    next_s = min(frame.time_s + config.period_s, config.duration_s) if frame.length_s > 0.0 else math.inf
    tally.rate_unsettled_s = where(settled, tally.rate_unsettled_s, next_s)
    if weight_s == 0.0:
        return
    e, s = state.sensed.attitude
    true_e, true_s = state.body.attitude
    angle_rad = 2.0 * acos(clip(abs(dot(e, true_e) + s * true_s), 0.0, 1.0))
    tally.rate_estimate_integral += weight_s * norm(off)
    tally.attitude_estimate_integral += weight_s * angle_rad
    if frame.step >= config.first_steady_step:
        tally.attitude_estimate_max_rad = maximum(tally.attitude_estimate_max_rad, angle_rad)
    tally.attitude_consistency_integral += (
        weight_s * angle_rad * angle_rad / (estimate.attitude_variance_rad2 + TINY)
    )
    tally.rate_consistency_integral += weight_s * dot(off, off) / (estimate.rate_variance_rad2_s2 + TINY)
    tally.offset_error_m = norm(estimate.offset_body_m - plant.offset_body_m)

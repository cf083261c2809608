"""Drops the rows of a log's channels that are not measurements: filled-in values, stale zeros and spikes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tuner.inputs.chunks import marked, selected, spans, spread, spread_steps
from tuner.telemetry.filling import held_rows, interpolated_rows
from tuner.telemetry.resolution import COARSEST_RESOLUTION, count_size, resolution

_SHORT_RUN_ROWS = 5  # A run of zeros up to this long needs no further evidence of being stale.
_WINDOW_ROWS = 25  # of the running percentiles
_GAP_INTERVALS = 5  # A time step of more than this many usual intervals is a gap.
_MARGIN_ROWS = 3 * _WINDOW_ROWS  # A row's test looks no further than this.
_HELD = "held values"
_HELD_IN_TURN = "held values, in axes that take turns and are interpolated to the times of the slowest"


@dataclass
class Samples:
    """A channel's rows while they are being cleaned, with counts of those that were dropped, by cause."""

    time_s: np.ndarray  # may be shared with other channels
    values: np.ndarray  # are overwritten
    dropped: Counter[str]

    def drop(self, cause: str, rows: np.ndarray) -> None:
        """Drop and count the rows of a mask."""
        if count := int(np.count_nonzero(rows)):
            self.dropped[cause] += count
            self.values = selected(self.values, ~rows, in_place=True)
            self.time_s = selected(self.time_s, ~rows)


def _running_percentile(values: np.ndarray, percentile: float) -> np.ndarray:
    """Return a running percentile of the values."""
    from scipy.ndimage import percentile_filter

    return percentile_filter(values, percentile, size=min(_WINDOW_ROWS, len(values)), mode="mirror")


def _intervals(time_s: np.ndarray) -> np.ndarray:
    """Return each time step in units of the usual interval nearby, and at least one."""
    return np.maximum(np.diff(time_s) / _running_percentile(np.diff(time_s), 50), 1)


def _are_stale(
    channel: str, values: np.ndarray, live: np.ndarray, left: np.ndarray, rows: np.ndarray, least: float
) -> np.ndarray:
    """Return which runs of zeros the live rows on either side cannot have passed through.

    Each run has `rows` rows, and follows the live row `live[left]`. Values within `least` of zero prove nothing.
    """

    def live_values(at: np.ndarray) -> np.ndarray:
        return values[live[np.clip(at, 0, len(live) - 1)]]

    def magnitude(vectors: np.ndarray) -> np.ndarray:
        return np.linalg.norm(vectors, axis=-1)

    # At an end of the log, the one live row that a run has stands for both.
    at_end = (left < 0) | (left == len(live) - 1)
    before, later, earlier, latest = (live_values(left + by) for by in (0, 1, -1, 2))
    distance = np.minimum(magnitude(before), magnitude(later))
    far = distance > least
    width = min(_WINDOW_ROWS + 1, len(live))
    window = np.clip(left[far] - _WINDOW_ROWS // 2, 0, len(live) - width)[:, None] + np.arange(width)
    # What comes to rest or reverses heads for zero first.
    step = np.minimum(magnitude(before - earlier), magnitude(latest - later))
    step[far] = np.maximum(step[far], np.median(magnitude(np.diff(live_values(window), axis=1)), axis=1))
    if channel == "wheel_speed":
        far &= ~at_end & ((before * later)[:, 0] > 0) & (distance > 2 * step)
    else:  # three axes are not exactly zero at once by chance
        far &= distance > np.where(at_end, 5, 0.5) * step
    resumes = (distance > 5 * step) & (magnitude(later - before) < 0.5 * distance)
    return far & ((rows <= _SHORT_RUN_ROWS) | resumes | ((channel == "rate") & (distance > 2 * step)))


def _stale_runs(channel: str, time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a mask of the runs of zeros that are stale."""
    is_live = values.any(axis=1)
    stale = np.zeros(len(values), bool)
    if is_live.all() or np.count_nonzero(is_live) < 4:
        return stale
    follows_gap = marked(
        lambda rows: np.r_[False, _intervals(time_s[rows]) > _GAP_INTERVALS], len(time_s), _MARGIN_ROWS
    )
    follows_gap = np.r_[follows_gap, False]
    live = np.flatnonzero(is_live)
    least = 3 * resolution(channel, values)
    for span in spans(len(live) + 1):
        left = np.arange(span.start, span.stop) - 1
        first = np.where(left < 0, 0, live[left] + 1)
        after = np.where(left + 1 < len(live), live[(left + 1) % len(live)], len(values))
        runs = np.flatnonzero((first < after) & ~(follows_gap[first] & follows_gap[after]))
        for run in runs[_are_stale(channel, values, live, left[runs], (after - first)[runs], least)]:
            stale[first[run] : after[run]] = True
    return stale


def stale_zeros(channel: str, time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that are zero because the sensor gave no reading."""
    if channel in ("field", "attitude"):  # neither is ever zero
        return np.logical_not(values.any(axis=1))
    if channel == "rate":
        return _stale_runs(channel, time_s, values)
    stale = np.zeros(len(values), bool)
    if channel == "wheel_speed":
        for wheel in values.T:
            stale |= _stale_runs(channel, time_s, wheel[:, None])
    return stale


def _jumps(axis: np.ndarray, intervals: np.ndarray, least: float, usual_range: np.ndarray) -> np.ndarray:
    """Return a mask of single or double rows that jump away and back, by far more than the steps around them."""
    is_spike = np.zeros(len(axis), bool)
    step = np.diff(axis)
    slope = np.abs(step) / intervals
    if slope.max() <= least:
        return is_spike
    gap = intervals > _GAP_INTERVALS
    limit = np.maximum(8 * _running_percentile(slope, 60), least)
    beside = np.pad(slope, 1)
    for rows in (1, 2):
        away = step[:-rows]
        back = step[rows:]
        height = np.minimum(np.abs(away), np.abs(back))
        hit = (
            (away * back < 0)
            & (np.minimum(slope[:-rows], slope[rows:]) > limit[rows:])
            & ~(gap[:-rows] & gap[rows:])
        )
        # A short ramp up and down has such steps before and after too.
        hit &= height > 4 * (np.minimum if rows == 1 else np.maximum)(beside[: -rows - 2], beside[rows + 2 :])
        hit &= np.abs(away + back) < (1 if rows == 1 else 0.5) * height
        if rows == 2:  # the rows between two spikes are not spikes
            hit &= ~is_spike[:-3] & ~is_spike[3:] & (intervals[:-2] + intervals[1:-1] + intervals[2:] < 4.5)
        for by in range(rows):
            is_spike[1 + by : len(axis) - rows + by] |= hit
    # The first and the last row have one neighbour, so they must lie far outside all the rest.
    low, high = usual_range
    for end in (0, -1):
        outside = max(axis[end] - high, low - axis[end])
        is_spike[end] |= outside > high - low and slope[end] > 3 * limit[end] and not gap[end]
    return is_spike


def _weights(offsets_s: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the weights of neighbours at these offsets from a row, in the polynomial through them."""
    return [
        np.prod([other_s / (other_s - own_s) for other_s in offsets_s if other_s is not own_s], axis=0)
        for own_s in offsets_s
    ]


def _off_the_curves(time_s: np.ndarray, values: np.ndarray, least: Sequence[float]) -> np.ndarray:
    """Return a mask of the rows far off the cubic through their four neighbours, which follows even a fast tumble."""
    count = len(time_s) - 4
    offsets_s = [time_s[at : at + count] - time_s[2:-2] for at in (0, 1, 3, 4)]
    cubic = _weights(offsets_s)
    lines = _weights(offsets_s[:2]) + _weights(offsets_s[2:])
    reach = np.abs(np.prod(offsets_s, axis=0))  # a cubic's error grows with this
    reach = np.maximum(reach / _running_percentile(reach, 30), 1)
    hit = np.zeros(count, bool)
    for axis, height in zip(values.T, least, strict=True):
        near = [axis[at : at + count] - axis[2:-2] for at in (0, 1, 3, 4)]
        off = np.sum([weight * value for weight, value in zip(cubic, near, strict=True)], axis=0)
        from_left = lines[0] * near[0] + lines[1] * near[1]
        from_right = lines[2] * near[2] + lines[3] * near[3]
        if np.abs(off).max() > height:
            hit |= _stand_out(off, from_left, from_right, reach, height)
    return np.pad(hit, 2)


def _stand_out(
    off: np.ndarray, from_left: np.ndarray, from_right: np.ndarray, reach: np.ndarray, least: float
) -> np.ndarray:
    """Return a mask of one axis's spikes, from each row's distance to the cubic and to the line from either side."""
    scaled = np.abs(off) / reach
    hit = (scaled > 10 * _running_percentile(scaled, 60)) & (
        np.abs(off) > np.maximum(10 * _running_percentile(np.abs(off), 40), least)
    )
    hit &= np.abs(off) >= np.maximum(np.r_[0, np.abs(off[:-1])], np.r_[np.abs(off[1:]), 0])
    # In a manoeuvre, the rows that a spike would not touch are off their curves too.
    padded = np.pad(scaled, 4)
    hit &= scaled > 6 * np.median([padded[at : at + len(off)] for at in (0, 1, 7, 8)], axis=0)
    # At a step or a corner, the line from one side still meets the row.
    hit &= (from_left * off > 0.6 * off**2) & (from_right * off > 0.6 * off**2)
    hit &= np.abs(from_left - from_right) < 0.7 * np.abs(off)
    return hit


def spikes(channel: str, time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that are outliers on any axis. Commands and attitudes are never marked."""
    if channel not in ("rate", "field", "wheel_speed") or len(values) < 10:  # a command may be bang-bang
        return np.zeros(len(values), bool)
    floor = max(1e-3 * np.percentile(np.abs(spread(values)), 90), 4 * count_size(channel, values))
    least = [max(4 * resolution(channel, axis), floor) for axis in values.T]
    usual_ranges = np.percentile(spread(values[1:-1]), [1, 99], axis=0).T

    def jumps(rows: slice) -> np.ndarray:
        intervals = _intervals(time_s[rows])
        axes = zip(values[rows].T, least, usual_ranges, strict=True)
        return np.any([_jumps(axis, intervals, height, usual) for axis, height, usual in axes], axis=0)

    jumped = marked(jumps, len(values), _MARGIN_ROWS)

    def with_the_rest(rows: slice) -> np.ndarray:
        is_spike = jumped[rows].copy()
        if len(rest := np.flatnonzero(~is_spike)) >= 10:
            is_spike[rest] = _off_the_curves(time_s[rows][rest], values[rows][rest], least)
        return is_spike

    return marked(with_the_rest, len(values), _MARGIN_ROWS)


def _at_times(own_s: np.ndarray, axis: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """Return an axis at other times than its own, with NaN in its gaps and beyond its ends."""
    from scipy.interpolate import CubicSpline

    usual_s = np.median(spread_steps(own_s))
    values = np.empty(len(time_s))
    for span in spans(len(time_s)):
        wanted_s = time_s[span]
        after = np.clip(np.searchsorted(own_s, wanted_s), 1, len(own_s) - 1)
        near = slice(max(after[0] - _MARGIN_ROWS, 0), after[-1] + _MARGIN_ROWS)
        curve = CubicSpline(own_s[near], axis[near], extrapolate=False)(wanted_s)
        curve[own_s[after] - own_s[after - 1] > 1.6 * usual_s] = np.nan
        nearest = after - (wanted_s - own_s[after - 1] < own_s[after] - wanted_s)
        values[span] = np.where(np.abs(own_s[nearest] - wanted_s) <= 0.01 * usual_s, axis[nearest], curve)
    return values


def _drop_held_axes(channel: str, samples: Samples, count: float) -> None:
    """Drop the rows in which a single axis is held. Axes that take turns are brought to the times of the slowest."""
    held = [held_rows(channel, samples.time_s, axis[:, None], count) for axis in samples.values.T]
    in_any = np.any(held, axis=0)
    if channel not in COARSEST_RESOLUTION and not all(
        rows.any() or not np.ptp(axis) for rows, axis in zip(held, samples.values.T, strict=True)
    ):
        return  # The axes of a command that are not held would lose their changes.
    slowest = max(held, key=np.count_nonzero)
    if 2 * np.count_nonzero(~in_any) >= np.count_nonzero(~slowest):
        samples.drop(_HELD, in_any)
        return
    time_s = samples.time_s[~slowest]
    values = np.empty((len(time_s), len(held)))
    for at, rows in enumerate(held):
        values[:, at] = _at_times(
            selected(samples.time_s, ~rows), selected(samples.values[:, at], ~rows), time_s
        )
    samples.dropped[_HELD_IN_TURN] += len(slowest) - len(time_s)
    samples.time_s = time_s
    samples.values = values
    samples.drop(_HELD_IN_TURN, np.isnan(values.sum(axis=1)))


def keep_measurements(channels: Mapping[str, Samples]) -> None:
    """Drop and count each channel's held and interpolated values, stale zeros and spikes."""
    packets_s: list[np.ndarray] = []
    # The sensors come first, since those that were filled down show when a command was sampled.
    for channel in sorted(channels, key=lambda channel: channel not in COARSEST_RESOLUTION):
        samples = channels[channel]
        rows = len(samples.time_s)
        count = count_size(channel, samples.values)
        samples.drop(_HELD, held_rows(channel, samples.time_s, samples.values, count, packets_s))
        if len(samples.time_s) < 0.95 * rows:
            packets_s.append(samples.time_s)
        if samples.values.shape[1] > 1:
            _drop_held_axes(channel, samples, count)
        samples.drop("interpolated values", interpolated_rows(channel, samples.time_s, samples.values))
        samples.drop("stale zeros", stale_zeros(channel, samples.time_s, samples.values))
        samples.drop("spikes", spikes(channel, samples.time_s, samples.values))

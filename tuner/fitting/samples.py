"""Looks up a channel's samples by time. No function here costs more for a longer log."""

from dataclasses import replace

import numpy as np

from tuner.telemetry.log import Channel, Log

_MOST_PAIRS = 4000  # of consecutive samples, in one check
_RUN_ROWS = 10


def _spread_rows(count: int, most: int) -> np.ndarray:
    """Return up to `most` of the first `count` row numbers, in short runs that are spread evenly."""
    if count <= most:
        return np.arange(count)
    firsts = np.linspace(0, count - _RUN_ROWS, most // _RUN_ROWS).astype(int)
    return (firsts[:, None] + np.arange(_RUN_ROWS)).ravel()


def some_rows(channel: Channel) -> np.ndarray:
    """Return a few thousand rows from all over a channel. Each has a next row."""
    return _spread_rows(len(channel.time_s) - 1, _MOST_PAIRS)


def usual_interval_s(channel: Channel) -> float:
    """Return the median time between a channel's samples."""
    rows = some_rows(channel)
    return float(np.median(channel.time_s[rows + 1] - channel.time_s[rows]))


def _between(channel: Channel, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row before each time, and the fraction of the way to the next row."""
    before = np.clip(np.searchsorted(channel.time_s, time_s) - 1, 0, len(channel.time_s) - 2)
    start_s = channel.time_s[before]
    return before, np.clip((time_s - start_s) / (channel.time_s[before + 1] - start_s), 0, 1)


def at_times(channel: Channel, time_s: np.ndarray) -> np.ndarray:
    """Return a channel's values at these times, by linear interpolation."""
    before, fraction = _between(channel, time_s)
    fraction = fraction[..., None]
    return (1 - fraction) * channel.values[before] + fraction * channel.values[before + 1]


def nearest(channel: Channel, time_s: np.ndarray) -> np.ndarray:
    """Return the row of the channel's sample that is nearest to each time."""
    before, fraction = _between(channel, time_s)
    return before + (fraction > 0.5)


def is_sampled(channel: Channel, time_s: np.ndarray) -> np.ndarray:
    """Return a mask of the times that have a sample of the channel close by."""
    distance_s = np.abs(channel.time_s[nearest(channel, time_s)] - time_s)
    return distance_s < 1.5 * usual_interval_s(channel)


def neighbours(channel: Channel, other: Channel | None = None) -> np.ndarray:
    """Return the first rows of some pairs of consecutive samples, during which the other channel has samples too."""
    rows = some_rows(channel)
    rows = rows[channel.time_s[rows + 1] - channel.time_s[rows] < 1.5 * usual_interval_s(channel)]
    return rows if other is None else rows[is_sampled(other, channel.time_s[rows + 1])]


def typical_magnitude(vectors: np.ndarray) -> float:
    """Return the 80th percentile of the magnitudes, so that neither quiet intervals nor a few jumps decide."""
    return float(np.quantile(np.linalg.norm(vectors, axis=-1), 0.8)) if vectors.size else 0.0


def with_values(log: Log, name: str, values: np.ndarray) -> Log:
    """Return the log with other values in one channel."""
    return replace(log, channels=log.channels | {name: replace(log.channels[name], values=values)})


def without(log: Log, *names: str) -> Log:
    """Return the log without these channels."""
    return replace(log, channels={name: own for name, own in log.channels.items() if name not in names})

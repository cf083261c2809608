"""Finds the rows that an export or a frozen sensor filled in: held values, and straight lines between samples.

A repeat is not always filled in: a coarse sensor on a quiet body, a steady wheel and a saturated command all truly
repeat. So each test here asks for evidence that true repeats do not give. A run is a row with the repeats that
follow it, and a step is the change from one run to the next.
"""

from collections.abc import Sequence

import numpy as np

from tuner.inputs.chunks import marked, spans, spread, spread_steps
from tuner.telemetry.resolution import COARSEST_RESOLUTION, resolution

_NEAR_RUNS = 5  # on each side of a run, by which it is judged
_FEWEST_RUNS = 2 * _NEAR_RUNS + 1
_LIVELY_COUNTS = 4  # A signal whose steps are this large seldom repeats.
_SURE_LOG_ODDS = 11.0  # against a true repeat; about 60,000 to 1
_LATE_PERIODS = 3.5  # A sample that is awaited for longer than this was not merely lost.
_STUCK_ROWS = 20  # One axis that stands still for longer than this, and then jumps, was frozen.
_MOST_INTERPOLATED_ROWS = 100  # between two samples; a longer straight line may be a true ramp


def _changes(values: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that start a run."""
    return marked(lambda rows: np.r_[True, np.diff(values[rows], axis=0).any(axis=1)], len(values), 1)


def _period_s(time_s: np.ndarray, starts: np.ndarray, row_s: float) -> float | None:
    """Return the period of the changes, if they come on a regular grid that is slower than the rows."""
    if np.percentile(spread_steps(starts), 10) < 2:
        return None
    lasts_s = time_s[spread(starts[1:])] - time_s[spread(starts[:-1])]
    # A period that is no whole number of rows gives runs of two lengths.
    is_single = lasts_s < 1.1 * np.percentile(lasts_s, 10) + 1.05 * row_s
    period_s = float(lasts_s[is_single].mean())
    if is_single.mean() >= 0.8:
        return period_s
    # Where samples truly repeat, runs last for several periods.
    off_s = np.abs(lasts_s - period_s * np.rint(lasts_s / period_s))
    on_grid = off_s < (
        row_s if period_s > 3.5 * row_s else 0.6 * row_s if period_s > 2.2 * row_s else row_s / 4
    )
    return period_s if is_single.mean() >= 0.2 and on_grid.mean() >= 0.95 else None


def _is_sampled(channel: str, values: np.ndarray, starts: np.ndarray, count: float) -> bool:
    """Return True if regular steps are samples of a signal, and no true staircase."""
    before, here, after = (values[spread(starts[at : len(starts) - 2 + at])] for at in range(3))
    steps = np.linalg.norm(here - before, axis=1)
    is_lively = np.median(steps) >= _LIVELY_COUNTS * count
    if channel not in COARSEST_RESOLUTION:
        # A test may step through commands on a schedule, but those do not trace a smooth curve.
        return bool(
            is_lively and np.median(np.linalg.norm(after - 2 * here + before, axis=1)) < np.median(steps)
        )
    # On a slow ramp a coarse sensor ticks regularly too, but on one axis at a time, and in one direction.
    move_together = np.median(np.count_nonzero(np.abs(here - before) > count / 2, axis=1)) > 1
    reverses = np.mean(((here - before) * (after - here)).sum(axis=1) < 0) > 0.25
    return bool(is_lively or move_together or reverses)


def _between_samples(time_s: np.ndarray, starts: np.ndarray, period_s: float, row_s: float) -> np.ndarray:
    """Return a mask of all rows but the first of each period. A long run keeps a row for each of its periods."""

    def mark(span: slice) -> np.ndarray:
        rows = np.arange(span.start, span.stop)
        run = np.searchsorted(starts, rows, "right") - 1
        start_s = time_s[starts[run]]
        lasts_s = time_s[starts[np.minimum(run + 1, len(starts) - 1)]] - start_s
        periods = np.maximum(np.rint(lasts_s / period_s), 1)
        own_period_s = np.where(lasts_s > 0, lasts_s / periods, period_s)
        sample = np.floor((time_s[span] - start_s + row_s / 4) / own_period_s)
        sample = np.where(lasts_s > 0, np.minimum(sample, periods - 1), sample)
        is_new = rows == starts[run]
        # At the start of the log and after a gap, a run that is cut short was sampled before its first row.
        follows_gap = np.diff(time_s[span], prepend=-np.inf) > 1.5 * row_s
        is_late = (
            is_new & follows_gap & (lasts_s > 0) & (lasts_s < min(period_s - 0.95 * row_s, 0.9 * period_s))
        )
        return is_late | ~(is_new | (np.diff(sample, prepend=0) > 0))

    return marked(mark, len(time_s), 1)


def _local_counts(near: np.ndarray, count: float, coarsest: float) -> np.ndarray:
    """Return the size of a count on each axis, among values of the shape (runs, neighbours, axes).

    Numbers that are written with a fixed number of digits are coarser where they are large.
    """
    steps = np.abs(np.diff(near, axis=1))
    gaps = np.concatenate([steps, np.diff(np.sort(steps, axis=1), axis=1)], axis=1)
    smallest = np.where(gaps > 1e-5 * steps.max(axis=1, keepdims=True), gaps, coarsest).min(axis=1)
    multiples = steps / smallest[:, None]
    is_lattice = (np.abs(multiples - np.rint(multiples)) < 0.05).all(axis=1)
    return np.where(is_lattice, np.clip(smallest, count, coarsest), count)


def _are_held(
    channel: str, values: np.ndarray, edges: np.ndarray, runs: np.ndarray, count: float
) -> np.ndarray:
    """Return which of these runs a working sensor cannot have given. `edges` are all runs' starts, and the end."""
    last_run = len(edges) - 2
    window = np.clip(runs - _NEAR_RUNS, 0, last_run + 1 - _FEWEST_RUNS)[:, None] + np.arange(_FEWEST_RUNS)
    near = values[edges[window]]
    lengths = edges[window + 1] - edges[window]
    length = edges[runs + 1] - edges[runs]
    usual_step = np.median(np.abs(np.diff(near, axis=1)), axis=1)
    counts = _local_counts(near, count, COARSEST_RESOLUTION[channel])
    # With steps of n counts, an axis repeats by chance less than once in n rows.
    log_odds = np.log(np.maximum(usual_step / counts, 1)).sum(axis=1)
    # A coarse sensor also comes back to values that it had before.
    returns = np.count_nonzero(
        np.diff(np.sort(near @ np.sqrt(np.arange(2, 2 + values.shape[1])), axis=1)) == 0, axis=1
    )
    is_lively = (log_odds >= np.log(_LIVELY_COUNTS)) & (returns < 2)
    is_unlikely = is_lively & ((length - 1) * log_odds > _SURE_LOG_ODDS)

    usual_length = np.median(lengths, axis=1)
    is_staircase = (
        is_lively & (np.count_nonzero(lengths > 1, axis=1) >= 3) & (length <= _LATE_PERIODS * usual_length)
    )
    is_staircase &= np.minimum(lengths - 1, 8).sum(axis=1) * log_odds > 2 * _SURE_LOG_ODDS
    if channel == "wheel_speed":  # It may truly go from one steady speed to the next, over a few rows.
        is_staircase &= lengths.max(axis=1) <= _LATE_PERIODS * lengths.min(axis=1)

    def step_to(run: np.ndarray) -> np.ndarray:
        return values[edges[np.clip(run, 0, last_run)]] - values[edges[np.clip(run - 1, 0, last_run)]]

    # What truly comes to rest slows down first, or ends a straight ramp, and it sets off again without a jump.
    usual = np.linalg.norm(usual_step, axis=1)
    bend = np.median(np.linalg.norm(np.diff(near, 2, axis=1), axis=2), axis=1)
    is_noisy = bend > usual
    is_curved = (bend > _LIVELY_COUNTS * counts.max(axis=1)) & (channel != "wheel_speed")
    stops_dead = np.linalg.norm(step_to(runs), axis=1) > 0.5 * np.linalg.norm(step_to(runs - 1), axis=1)
    stops_dead &= np.linalg.norm(step_to(runs), axis=1) > 0.5 * usual
    jumps = np.linalg.norm(step_to(runs + 1), axis=1) > 1.7 * np.maximum(
        usual, np.linalg.norm(step_to(runs + 2), axis=1)
    )
    stands_out = np.sort(lengths, axis=1)[:, -3] <= np.maximum(length / 2, 2)
    is_frozen = is_unlikely & stands_out & (is_noisy | jumps | (is_curved & (stops_dead | (length == 2))))
    is_frozen &= values[edges[runs]].any(axis=1)  # Zeros have a test of their own.
    # One axis alone needs more evidence, since a real tachometer sticks for a while on a slow drift.
    is_alone = np.count_nonzero(usual_step, axis=1) < 2
    is_staircase &= ~is_alone | (np.count_nonzero(lengths == 1, axis=1) <= 1)
    is_frozen &= ~is_alone | (length > np.where(jumps, _STUCK_ROWS, 3 * _STUCK_ROWS))
    if channel == "attitude":  # A quaternion's largest part hardly changes.
        is_frozen &= ~is_alone | (np.abs(values[edges[runs]]).max(axis=1) < 0.9)
    return is_staircase | is_frozen


def _unlikely_repeats(
    channel: str, values: np.ndarray, is_new: np.ndarray, edges: np.ndarray, count: float
) -> np.ndarray:
    """Return a mask of the repeats in the runs that the steps around them show to be held."""
    is_held = np.zeros(len(edges) - 1, bool)
    for span in spans(len(is_held)):
        around = slice(max(span.start - _FEWEST_RUNS, 0), min(span.stop + _FEWEST_RUNS, len(is_held)))
        runs = span.start + np.flatnonzero(np.diff(edges[span.start : span.stop + 1]) > 1)
        if len(runs):
            # Most true repeats are passed over here, since the largest step nearby is too small to prove anything.
            steps = np.abs(np.diff(values[edges[around]], axis=0)).max(axis=1)
            near = np.clip(runs - _NEAR_RUNS, 0, len(is_held) - _FEWEST_RUNS)[:, None] + np.arange(
                _FEWEST_RUNS - 1
            )
            most_log_odds = values.shape[1] * np.log(
                np.maximum(steps[near - around.start].max(axis=1) / count, 1)
            )
            repeats = edges[near[:, -1] + 2] - edges[near[:, 0]] - _FEWEST_RUNS
            runs = runs[repeats * most_log_odds > _SURE_LOG_ODDS]
        for part in np.array_split(runs, len(runs) // 4000 + 1):
            is_held[part] = _are_held(channel, values, edges, part, count)
    return marked(
        lambda rows: (
            is_held[np.searchsorted(edges, np.arange(rows.start, rows.stop), "right") - 1] & ~is_new[rows]
        ),
        len(values),
    )


def _outside_packets(time_s: np.ndarray, is_new: np.ndarray, packets_s: np.ndarray) -> np.ndarray | None:
    """Return a mask of a command's repeats between a sensor's samples, if it changes only with those samples."""
    changes_s = time_s[is_new]
    packet = np.minimum(np.searchsorted(packets_s, changes_s), len(packets_s) - 1)
    # A schedule of steps may fall on the samples too, but it does not change with one sample after another.
    if np.mean(packets_s[packet] == changes_s) < 0.9 or np.count_nonzero(np.diff(packet) == 1) < _FEWEST_RUNS:
        return None
    late_s = _LATE_PERIODS * np.median(spread_steps(packets_s))

    def mark(rows: slice) -> np.ndarray:
        age_s = time_s[rows] - packets_s[np.maximum(np.searchsorted(packets_s, time_s[rows], "right") - 1, 0)]
        return ~is_new[rows] & (age_s > 0) & (age_s < late_s)

    return marked(mark, len(time_s))


def held_rows(
    channel: str, time_s: np.ndarray, values: np.ndarray, count: float, packets_s: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Return a mask of the rows that only hold an earlier sample.

    `count` is the channel's resolution. `packets_s` are the times of the samples of each sensor that was filled
    down. A command may come with them.
    """
    held = np.zeros(len(values), bool)
    is_new = _changes(values)
    if is_new.all() or np.count_nonzero(is_new) < _FEWEST_RUNS:
        return held
    is_command = channel not in COARSEST_RESOLUTION
    for sensor_s in packets_s if is_command else ():
        if (outside := _outside_packets(time_s, is_new, sensor_s)) is not None:
            return outside
    edges = np.flatnonzero(np.r_[is_new, True])
    row_s = float(np.median(spread_steps(time_s)))
    if (period_s := _period_s(time_s, edges[:-1], row_s)) and _is_sampled(channel, values, edges[:-1], count):
        held = _between_samples(time_s, edges[:-1], period_s, row_s)
    return held if is_command else held | _unlikely_repeats(channel, values, is_new, edges, count)


def _bends(time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return how far each row but the first and the last is off the line between its neighbours, on each axis."""
    fraction = ((time_s[1:-1] - time_s[:-2]) / (time_s[2:] - time_s[:-2]))[:, None]
    return np.abs(values[1:-1] - values[:-2] - fraction * (values[2:] - values[:-2]))


def interpolated_rows(channel: str, time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a mask of the rows on straight lines between regular corners, as no body moves.

    Wheels and commands may truly ramp, and the fit interpolates them in any case, so they are never marked.
    """
    nothing = np.zeros(len(values), bool)
    if channel not in ("rate", "field", "attitude") or len(values) < 2 * _FEWEST_RUNS:
        return nothing
    middle = slice(max(len(values) // 2 - 5000, 0), len(values) // 2 + 5000)
    bends = _bends(time_s[middle], values[middle])
    largest = bends.max(axis=1)
    # Interpolated rows are off their line by rounding alone. Noisy ones were measured, even between regular kicks.
    if np.percentile(largest, 40) > 2 * resolution(channel, values) + 1e-6 * np.abs(values[middle]).max():
        return nothing
    rounding = 3 * np.percentile(largest, 40) + 1e-12 * np.abs(values[middle]).max()
    rounding = max(rounding, min(1.5 * resolution(channel, values), np.percentile(largest, 99) / 100))
    is_corner = (
        (largest > 5 * rounding) & (largest >= np.r_[0, largest[:-1]]) & (largest > np.r_[largest[1:], 0])
    )
    corners = np.flatnonzero(is_corner[1:-1]) + 1
    if len(corners) < _FEWEST_RUNS:
        return nothing
    spacing = np.median(np.diff(corners))
    is_regular = (
        spacing <= _MOST_INTERPOLATED_ROWS and np.mean(np.abs(np.diff(corners) - spacing) <= 1) >= 0.8
    )
    # A spike bends the rows on both its sides, and a true corner of a slew need bend only one axis.
    is_sharp = np.median(np.minimum(largest[corners - 1], largest[corners + 1])) <= rounding
    bends_all = np.median(np.sort(bends[corners], axis=1)[:, 1]) > rounding
    moves = np.median(np.abs(np.diff(values[middle], axis=0)).max(axis=1)) > rounding
    if not (is_regular and is_sharp and bends_all and moves):
        return nothing
    return marked(
        lambda rows: np.r_[False, _bends(time_s[rows], values[rows]).max(axis=1) <= rounding, False],
        len(values),
        1,
    )

"""Finds the dates that come from a clock that was not set, such as 1970 or 2000-01-01 after a reboot."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from tuner.environment.clock import to_datetime, to_epoch_s
from tuner.inputs.chunks import spans
from tuner.kernel.constants import DAY_S

_APART_DAYS = 300  # Dates with no more than this between them are of one era.
_LEAST_ERA_FRACTION = 0.02  # of the rows; a smaller era is garbage, whatever its date
_POSSIBLE_S = (to_epoch_s(datetime(1990, 1, 1)), to_epoch_s(datetime(2099, 1, 1)))
# Where clocks start after a reset, and where counts of GPS weeks, of NTP seconds and of signed Unix seconds wrap.
_RESETS_S = np.array(
    [to_epoch_s(datetime(*day)) for day in ((1999, 8, 22), (2000, 1, 1), (2036, 2, 7), (2038, 1, 19))]
)
_AFTER_RESET_S = 60 * DAY_S


def _is_unset(start_s: float) -> bool:
    since_s = start_s - _RESETS_S
    after_reset = ((since_s > -2 * DAY_S) & (since_s < _AFTER_RESET_S)).any()
    if after_reset or not _POSSIBLE_S[0] < start_s < _POSSIBLE_S[1]:
        return True
    # A mission's own epoch is the first of January of some year. A day here may start at noon.
    return any(to_datetime(start_s + part * DAY_S).timetuple().tm_yday == 1 for part in (0.01, 0.99))


def garbage_dates(epochs_s: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return a mask of the garbage in each array of a log's dates.

    Garbage is most of a year away from the rest, and is either rare or where clocks start. A log that is wholly of
    one era has none.
    """
    chunks = (each[span] for each in epochs_s for span in spans(len(each)))
    counted = [np.unique(np.floor(each[np.isfinite(each)] / DAY_S), return_counts=True) for each in chunks]
    if not counted:
        return [np.zeros(0, bool) for _ in epochs_s]
    days, counts = (np.concatenate(part) for part in zip(*counted, strict=True))
    order = np.argsort(days)
    starts = np.flatnonzero(np.diff(days[order], prepend=-np.inf) > _APART_DAYS)
    if len(starts) < 2:
        return [np.zeros(len(each), bool) for each in epochs_s]
    starts_s = days[order][starts] * DAY_S
    rows = np.add.reduceat(counts[order], starts)
    is_set = np.array([not _is_unset(start_s) for start_s in starts_s])
    # A stray date that happens to be possible must not outvote a whole log that counts from a reset.
    if rows[is_set].max(initial=0) >= min(max(_LEAST_ERA_FRACTION * rows.sum(), 5), rows.max()):
        rows = rows * is_set
    else:
        is_set[:] = False
    real = is_set & (rows >= max(_LEAST_ERA_FRACTION * rows.sum(), 10 * len(epochs_s)))
    real[rows.argmax()] = True
    return [~real[np.searchsorted(starts_s, each, "right") - 1] & np.isfinite(each) for each in epochs_s]

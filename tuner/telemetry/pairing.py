"""Assembles a channel from axes that each have their own time stamps."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from tuner.errors import InputError
from tuner.telemetry.joining import Piece, join

# Stamps belong to one sample if they differ by no more than both of these. At 5 deg/s, 0.1 s is half a degree.
MOST_SKEW_S = 0.1
_MOST_SKEW_INTERVALS = 0.1
_COMMANDS = ("dipole", "wheel_torque", "wheel_acceleration")


def _nearest(time_s: np.ndarray, wanted_s: np.ndarray) -> np.ndarray:
    """Return the index of the time that is nearest to each wanted one."""
    return np.searchsorted((time_s[1:] + time_s[:-1]) / 2, wanted_s)


def paired(
    channel: str, axes: Sequence[list[Piece]], dated: bool, dropped: Counter[str]
) -> tuple[Piece, float]:
    """Return the samples that all axes have, each at its earliest stamp, and the most that their stamps differ by.

    Each axis is given as its pieces, of one column each. Nothing is interpolated: values without partners are counted
    in `dropped`, and axes that are sampled at different times are refused.
    """
    files = list(dict.fromkeys(piece.file for pieces in axes for piece in pieces))
    file = ", ".join(files[:4]) + (f" and {len(files) - 4:,} more" if len(files) > 4 else "")
    columns = ",".join(pieces[0].columns for pieces in axes)
    unit = " and ".join(dict.fromkeys(piece.unit for pieces in axes for piece in pieces))
    scope = axes[0][0].scope
    series = [join(channel, pieces, dated, dropped) for pieces in axes]
    intervals_s = [np.median(np.diff(time_s)) for time_s, _ in series if len(time_s) > 1]
    most_s = min([MOST_SKEW_S, *(_MOST_SKEW_INTERVALS * each for each in intervals_s)]) + 1e-6
    sparsest_s = min((time_s for time_s, _ in series), key=len)
    rows = [_nearest(time_s, sparsest_s) for time_s, _ in series]
    stamps_s = np.array([time_s[own] for (time_s, _), own in zip(series, rows, strict=True)])
    skew_s = np.ptp(stamps_s, axis=0)
    whole = skew_s <= most_s
    for own in rows:  # no value serves two samples
        kept = np.flatnonzero(whole)
        whole[kept[1:][np.diff(own[kept]) == 0]] = False
    total = sum(len(time_s) for time_s, _ in series)
    unpaired = total - len(series) * int(whole.sum())
    cure = f"export them with one time for all axes, such as their packet's, or add --columns {channel}=none"
    if whole.mean() < 0.5:
        raise InputError(
            f"{file}: {columns} are stamped {np.median(skew_s):.3g} s apart, and more than {most_s:.2g} s is not one"
            f" sample of {channel}; {cure}"
        )
    # A command holds until the next one, so one that is left out would be replaced by the wrong one.
    if channel in _COMMANDS and unpaired > max(0.1 * total, 2 * len(series)):
        raise InputError(
            f"{file}: {unpaired:,} of the {total:,} values of {columns} have no partner on the other axes, as if only"
            f" changes were logged; {cure}"
        )
    dropped["values without a partner on the other axes"] += unpaired
    values = np.column_stack([own[at[whole], 0] for (_, own), at in zip(series, rows, strict=True)])
    lines = np.arange(1, len(values) + 1, dtype=np.int32)
    piece = Piece(file, columns, unit, stamps_s.min(axis=0)[whole], values, lines, scope)
    return piece, float(skew_s[whole].max())

"""What the readers of attitude files share: rows of a time and numbers, checked rates, and the table they give."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.environment.clock import to_datetime64
from tuner.errors import InputError
from tuner.inputs.cells import mask
from tuner.inputs.tables import Table
from tuner.kernel.constants import EARTH_ROTATION_RAD_S
from tuner.quaternions import compose, inverse, rotation_vector_rad, to_body
from tuner.telemetry import frames

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_MOST_UNREADABLE_FRACTION = 0.1  # More are no damage, but rows of another type than the file states.
_MOST_STEP_RAD = 1.0  # Rows that are further apart say too little about the rate between them.
_MOST_MISMATCH = 0.2  # of rates whose meaning the format fixes, since a gyro has its bias
_MOST_UNSURE_MISMATCH = 0.02  # of rates that may mean something else
_RUN_ROWS = 64
_BLOCK_ROWS = 50_000  # at a time, to bound the memory


@dataclass(frozen=True)
class AttitudeHistory:
    """Attitudes of the body relative to one reference frame."""

    time_s: np.ndarray
    attitude: np.ndarray  # from the reference frame to the body, scalar last
    lines: np.ndarray
    frame: str
    remark: str
    rate_rad_s: np.ndarray | None = None  # in body axes, relative to the reference frame


def read_rows(
    path: Path,
    rows: pa.ChunkedArray,
    lines: np.ndarray,
    time_pattern: str,
    read_times_s: Callable[[pa.ChunkedArray], np.ndarray],
    count: int,
    skipped: Counter[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times, the numbers and the line numbers of the rows that hold a time and `count` numbers.

    The other rows are counted in `skipped`, or refused if they are many.
    """
    numbers = "".join(rf"\s+(?P<n{at}>{_NUMBER})" for at in range(count))
    pattern = rf'^\s*"?(?P<time>{time_pattern})"?{numbers}\s*$'
    values = np.full((len(rows), 1 + count), np.nan)
    start = 0
    for block in rows.chunks:
        parts = pc.extract_regex(block, pattern)
        found = start + np.flatnonzero(mask(parts.is_valid()))
        start += len(block)
        if not len(found):
            continue
        times, *columns = parts.drop_null().flatten()
        values[found, 0] = read_times_s(pa.chunked_array([times]))
        for at, cells in enumerate(columns, 1):
            # Fortran writes its exponents with a D.
            values[found, at] = pc.replace_substring(pc.ascii_lower(cells), "d", "e").cast(pa.float64())
    whole = (np.abs(values) < 1e30).all(axis=1)
    if (cut := int((~whole).sum())) > max(1, _MOST_UNREADABLE_FRACTION * len(rows)):
        row = int(whole.argmin())
        raise InputError(
            f"{path}, line {lines[row]}: {rows[row].as_py().strip()[:120]!r} is not a time and {count} numbers,"
            " as the keywords above it promise; mend them, or write the rows with spaces and decimal points"
        )
    skipped["cut lines"] += cut
    if cut:
        values = values[whole]
    return values[:, 0], values[:, 1:], lines[whole]


def rate_from_derivative_rad_s(
    to_attitude: Callable[[np.ndarray], np.ndarray], values: np.ndarray, derivative: np.ndarray
) -> np.ndarray:
    """Return body rates from the time derivative of the numbers that `to_attitude` turns into quaternions."""
    step_s = 1e-5
    after = _normalised(to_attitude(values + step_s * derivative))
    before = _normalised(to_attitude(values - step_s * derivative))
    return rotation_vector_rad(compose(after, inverse(before))) / (2 * step_s)


def _normalised(attitude: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(attitude, axis=-1, keepdims=True)
    return attitude / np.where(length > 0, length, np.nan)


def _mismatch(history: AttitudeHistory, rate_rad_s: np.ndarray) -> float:
    """Return how far rates are from the change of the attitudes, as a fraction, or NaN if that cannot be told."""
    rows = np.arange(len(rate_rad_s) - 1)
    # Runs of rows from all over a long file tell as much as the whole.
    rows = rows[rows // _RUN_ROWS % (1 + len(rows) // _BLOCK_ROWS) == 0]
    step = compose(history.attitude[rows + 1], inverse(history.attitude[rows]))
    seen_rad = rotation_vector_rad(_normalised(step))
    step_s = history.time_s[rows + 1] - history.time_s[rows]
    stated_rad = 0.5 * (rate_rad_s[rows + 1] + rate_rad_s[rows]) * step_s[:, None]
    close = np.maximum(np.linalg.norm(seen_rad, axis=1), np.linalg.norm(stated_rad, axis=1)) < _MOST_STEP_RAD
    if not close.any():
        return np.nan
    mismatches = []
    # The attitudes' noise cancels in a sum over neighbouring steps.
    for steps in (1, 8, _RUN_ROWS):
        starts = np.arange(0, close.sum(), steps)
        error_rad = np.linalg.norm(np.add.reduceat((seen_rad - stated_rad)[close], starts), axis=1)
        rotation_rad = np.linalg.norm(np.add.reduceat(seen_rad[close], starts), axis=1)
        mismatches.append(error_rad.sum() / max(rotation_rad.sum(), 1e-12))
    return float(min(mismatches))


def with_rates(history: AttitudeHistory, readings_rad_s: Sequence[np.ndarray], sure: bool) -> AttitudeHistory:
    """Add the reading of a file's rates that agrees with its attitudes, or remark on why there is none.

    Rates whose meaning is `sure` are kept unless the attitudes contradict them. Others must be confirmed.
    """
    if history.frame in frames.ORBIT_FRAMES:
        return replace(history, remark=f"{history.remark}; its rates are left out, since that frame rotates")
    mismatches = np.array([_mismatch(history, reading) for reading in readings_rad_s])
    best = int(np.nan_to_num(mismatches, nan=np.inf).argmin())
    if mismatches[best] <= _MOST_UNSURE_MISMATCH or (sure and not mismatches[best] > _MOST_MISMATCH):
        return replace(history, rate_rad_s=readings_rad_s[best])
    return replace(
        history, remark=f"{history.remark}; its rates are left out, since its attitudes do not confirm them"
    )


def in_gcrs(history: AttitudeHistory, frame_epoch_s: float | None = None) -> AttitudeHistory:
    """Return a history relative to GCRS, unless its frame is an orbit frame.

    `frame_epoch_s` is the time at which the frame's axes were frozen, if they were.
    """
    if history.frame in frames.ORBIT_FRAMES:
        return history
    attitude = np.empty_like(history.attitude)
    for start in range(0, len(attitude), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        epoch_s = history.time_s[rows] if frame_epoch_s is None else np.array([frame_epoch_s])
        attitude[rows] = compose(history.attitude[rows], frames.earth_frame_attitude(history.frame, epoch_s))
    rate_rad_s = history.rate_rad_s
    if rate_rad_s is not None and history.frame == "ITRS" and frame_epoch_s is None:
        rate_rad_s = rate_rad_s + to_body(history.attitude, np.array([0.0, 0.0, EARTH_ROTATION_RAD_S]))
    return replace(history, attitude=attitude, rate_rad_s=rate_rad_s, frame=frames.INERTIAL)


def _column(parts: Sequence[np.ndarray]) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array(part, from_pandas=True) for part in parts])


def attitude_table(
    path: Path, form: str, histories: Sequence[AttitudeHistory], skipped: Counter[str], dated: bool = True
) -> Table:
    """Return histories that follow one another as one table. `form` names the file's format for the user."""
    if not (histories := [history for history in histories if len(history.time_s)]):
        raise InputError(f"{path}: this {form} holds no usable attitudes; export it again")
    if len(found := sorted({history.frame for history in histories})) > 1:
        raise InputError(
            f"{path}: its attitudes are relative to different frames ({', '.join(found)}); export them in one"
        )
    header = ["time" if dated else "time_s", "qx", "qy", "qz", "qw"]
    columns = [_column([to_datetime64(h.time_s) if dated else h.time_s for h in histories])]
    columns += [_column([history.attitude[:, axis] for history in histories]) for axis in range(4)]
    if any(history.rate_rad_s is not None for history in histories):
        rates_rad_s = [
            np.full((len(h.time_s), 3), np.nan) if h.rate_rad_s is None else h.rate_rad_s for h in histories
        ]
        header += ["w_x_rad_s", "w_y_rad_s", "w_z_rad_s"]
        columns += [_column([rate_rad_s[:, axis] for rate_rad_s in rates_rad_s]) for axis in range(3)]
    lines = np.concatenate([history.lines for history in histories])
    return Table(
        path,
        header,
        columns,
        lines,
        np.full(len(lines), len(header)),
        skipped=dict(+skipped),
        remark=f"{form}, {'; then '.join(dict.fromkeys(history.remark for history in histories))}",
        attitude_frame=found[0],
    )

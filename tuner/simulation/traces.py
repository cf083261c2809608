"""Coarse histories of many cases, for the report's percentiles over time."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from tuner.kernel.recorder import MOST_WATCHED_ROWS, Snapshot
from tuner.mission.scenario import Scenario
from tuner.model.metric import DEGREES
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainSet, as_rows
from tuner.simulation.history import record_block

MODE = 2  # the place of the mode's number in a trace, after the rate and the pointing error
MOST_TRACED = MODE + 1 + MOST_WATCHED_ROWS


class Watched(NamedTuple):
    """A signal that a trace takes from the state. It is one row, or three that are an attitude error."""

    name: str
    unit: str  # as a column ends in it
    component: str  # whose memory holds it; empty for the state itself
    path: str
    scale: float = 1.0


# Each signal that may be watched, with the metrics that are taken from it.
_WATCHED = {
    Watched("rate_error", "deg_s", "", "rate_error_rad_s", DEGREES): ("detumble_time", "final_rate_error"),
    Watched("secondary", "deg", "", "secondary_rad", DEGREES): ("secondary_mean", "secondary_max"),
    Watched("wheel", "fraction", "", "momentum_fraction"): ("wheel_peak_fraction", "wheel_final_fraction"),
    Watched("battery", "fraction", "", "sensed.battery_fraction"): (
        "battery_min_fraction",
        "battery_final_fraction",
    ),
    Watched("estimate_error", "deg", "estimates", "attitude_error_rad", DEGREES): (
        "attitude_estimate_error",
        "attitude_estimate_max",
    ),
}


def watched_signals(scenario: Scenario) -> list[Watched]:
    """Return the signals, beyond the rate and the pointing error, that the phase's requirements limit."""
    required = {limit.metric.plain.name for limit in scenario.limits}
    signals = dict[Watched, tuple[str, ...]](_WATCHED)
    for component in scenario.components:
        if component.name == "keep_out":
            for at, metric in enumerate(component.offers(scenario)):
                signals[Watched(metric.name, "deg", component.name, f"now_rad.{at}", DEGREES)] = (
                    metric.name,
                )
    return [signal for signal, metrics in signals.items() if required.intersection(metrics)]


def traces_mode_error(scenario: Scenario) -> bool:
    """Return True if a trace holds the error from the present mode's target, since requirements name modes."""
    names_modes = any(limit.metric.scope.mode for limit in scenario.limits)
    return names_modes and any(mode.target.primary for mode in scenario.modes)


def _traced_error_rad(scenario: Scenario, table: np.ndarray) -> np.ndarray:
    """Return the pointing error of each snapshot and lane. It is NaN in a mode that has no target to err from."""
    if not traces_mode_error(scenario):
        return Snapshot.layout.read(table, "pointing_rad")
    modes = Snapshot.layout.read(table, "mode").astype(int)
    errors_rad = np.take_along_axis(
        Snapshot.layout.read(table, "mode_pointing_rad"), modes[..., None], axis=-1
    )
    has_target = np.array([mode.target.primary is not None for mode in scenario.modes])
    return np.where(has_target[modes], errors_rad[..., 0], np.nan)


def _angle_rad(error: np.ndarray) -> np.ndarray:
    """Return the angle of an attitude error that is kept as twice a quaternion's vector part."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(error, axis=-1) / 2, 1))


def _state_rows(batch: Batch, signal: Watched) -> list[int]:
    """Return the rows of the state that hold a signal, by reading it from a state that holds its row numbers."""
    views = {
        component.name: view
        for component, view in batch.simulated(np.arange(batch.assembly.block_rows)[:, None])
    }
    rows = (
        views[signal.component].memory(signal.path)
        if signal.component
        else next(iter(views.values())).state(signal.path)
    )
    return np.ravel(rows).astype(int).tolist()


def simulate_traced(batch: Batch, values: GainSet, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every case's last state, and its trace with the shape (cases, times, signals).

    The signals are the rate in deg/s, the pointing error in deg, the mode, and then `watched_signals`.
    """
    signals = watched_signals(batch.scenario)
    rows = [_state_rows(batch, signal) for signal in signals]
    ends = np.cumsum([len(own) for own in rows], dtype=int)
    final = np.empty((batch.assembly.block_rows, len(batch.cases)))
    traces = np.full((len(batch.cases), len(times_s), MODE + 1 + len(signals)), np.nan)
    for propagation in batch.propagations(as_rows(values)):
        done = 0
        for table, _ in record_block(batch.assembly, propagation, times_s, False, [*itertools.chain(*rows)]):
            read = functools.partial(Snapshot.layout.read, table)
            error_rad = _traced_error_rad(batch.scenario, table)
            angles_deg = np.degrees([np.linalg.norm(read("rate_rad_s"), axis=-1), error_rad])
            watched = [
                signal.scale * (part[..., 0] if part.shape[-1] == 1 else _angle_rad(part))
                for signal, part in zip(signals, np.split(read("watched"), ends, axis=-1), strict=False)
            ]
            traced = np.stack([*angles_deg, read("mode"), *watched], axis=-1)
            traced[read("valid") == 0] = np.nan
            traces[propagation.group.rows, done : done + len(table)] = traced.swapaxes(0, 1)
            done += len(table)
        final[:, propagation.group.rows] = propagation.states()[0]
    return final, traces

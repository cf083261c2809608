"""Time histories."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tuner.kernel.layout import Config, EnvironmentSample, State
from tuner.kernel.recorder import Recording, Snapshot
from tuner.kernel.simd import WIDTH
from tuner.kernel.simd.records import allocate
from tuner.mission.scenario import Scenario
from tuner.model.component import named
from tuner.model.metric import DEGREES
from tuner.model.setup import Columns, RunOptions
from tuner.simulation.assembly import Assembly
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainSet, GainTable, as_rows
from tuner.simulation.outcome import metric_columns
from tuner.simulation.propagation import Propagation
from tuner.simulation.sampling import Sample

_DEFAULT_ROWS = 10_000  # the most in a history, unless `record_every` is given
_SNAPSHOTS_AT_ONCE = 1024


class Snapshots(NamedTuple):
    """One lane's history, as (rows, times). The environment samples and the states include the components' records."""

    heads: np.ndarray
    environments: np.ndarray
    states: np.ndarray

    def read(self, path: str) -> np.ndarray:
        """Return a field at every time, from the first of the three tables that has it."""
        records = zip((Snapshot.layout, EnvironmentSample.layout, State.layout), self, strict=True)
        return next(
            layout.read(table, path) for layout, table in records if path.split(".")[0] in layout.fields
        )


def record_times_s(duration_s: float, every_s: float) -> np.ndarray:
    """Return evenly spaced times from zero, always with the end."""
    return np.append(np.arange(math.ceil(duration_s / every_s - 1e-6)) * every_s, duration_s)


def default_spacing_s(batch: Batch) -> float:
    """Return the time between a history's rows, unless `record_every` is given."""
    period_s = float(batch.cases.period_s[0])
    return period_s * math.ceil(batch.duration_s / period_s / _DEFAULT_ROWS)


def history_times_s(batch: Batch) -> np.ndarray:
    """Return the times of a history's rows."""
    every_s = batch.scenario.document.simulation.record_every or default_spacing_s(batch)
    return record_times_s(batch.duration_s, every_s)


def record_block(
    assembly: Assembly,
    propagation: Propagation,
    times_s: np.ndarray,
    detailed: bool,
    watched_rows: Sequence[int] = (),
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Simulate one block to its end. Yield (snapshots, rows, lanes) a few at a time, and the first lane's details."""
    group = propagation.group
    rows = assembly.environment_rows + assembly.recorded_rows
    # A simulation cannot stop within a control period, so there must be space for all the snapshots of one.
    in_one_period = (
        int((np.searchsorted(times_s, times_s + group.period_s) - np.arange(len(times_s))).max()) + 2
    )
    capacity = min(len(times_s), max(_SNAPSHOTS_AT_ONCE, in_one_period))
    first_row = Recording.layout.rows + rows
    recording = allocate(first_row + capacity * Snapshot.layout.rows, WIDTH)
    table = recording[first_row:].reshape(capacity, -1, WIDTH)
    details = allocate(capacity // WIDTH + 1 if detailed else 0, rows, WIDTH)
    Config.layout.fill(propagation.config, {"recording": recording.ctypes.data})
    Recording.layout.fill(
        recording, {"state_rows": assembly.recorded_rows, "details": details.ctypes.data if detailed else 0}
    )
    watching = {f"watched_rows.{at}": row for at, row in enumerate(watched_rows)}
    Recording.layout.fill(recording, watching | {"watched_count": len(watching)})
    while len(times_s):
        wanted = min(len(times_s), capacity)
        table[:wanted, Snapshot.layout.offsets["time_s"]] = times_s[:wanted, None]
        Recording.layout.fill(recording, {"wanted": wanted, "taken": 0})
        propagation.advance_to(
            group.steps
            if wanted == len(times_s)
            else max(int(times_s[wanted] / group.period_s), propagation.step + 1)
        )
        taken = int(Recording.layout.read(recording, "taken")[0])
        if not taken:
            break
        yield table[:taken], details.swapaxes(0, 1).reshape(rows, -1)[:, :taken]
        times_s = times_s[taken:]
    Recording.layout.fill(recording, {"wanted": 0})
    propagation.advance_to(group.steps)


def history_columns(batch: Batch, taken: Snapshots) -> Columns:
    """Return the columns of a history for these snapshots."""
    scenario = batch.scenario
    read = taken.read
    columns = {"t_s": read("time_s")}
    for wanted, pattern, path, parts in (
        (True, "q{}", "body.attitude", "1234"),
        (True, "w_{}_rad_s", "body.rate_rad_s", "xyz"),
        (not scenario.on_bench, "r_{}_m", "position_m", "xyz"),
        (True, "m_{}_A_m2", "commanded_dipole_A_m2", "xyz"),
        (scenario.senses("dipole"), "learnt_dipole_{}_A_m2", "command.learnt_dipole_A_m2", "xyz"),
        (True, "b_{}_T", "field_inertial_T", "xyz"),
        (True, "b_body_{}_T", "field_body_T", "xyz"),
        (scenario.senses_motion, "w_sensed_{}_rad_s", "sensed.rate_body_rad_s", "xyz"),
        (
            scenario.senses("attitude") or "attitude" in scenario.estimated,
            "q_sensed_{}",
            "sensed.attitude",
            "1234",
        ),
    ):
        if wanted:
            columns |= named(pattern, read(path), parts)
    for has, name, path in (
        (True, "rate_error_deg_s", "rate_error_rad_s"),
        (scenario.target.primary, "pointing_error_deg", "pointing_rad"),
        (scenario.target.secondary, "secondary_error_deg", "secondary_rad"),
    ):
        if has:
            columns[name] = read(path) * DEGREES
    for component, simulated in batch.simulated(taken.states, taken.environments, taken.heads):
        columns |= component.columns(simulated)
    return columns


def first_lane(
    batch: Batch, propagation: Propagation, times_s: np.ndarray, keep: Callable[[Snapshots], Columns]
) -> Columns:
    """Return the columns that `keep` makes of the first lane's snapshots, up to the moment at which it ended."""
    assembly = batch.assembly
    valid = Snapshot.layout.offsets["valid"]
    sizes = Snapshot.layout.rows, assembly.environment_rows, assembly.recorded_rows
    pieces = [keep(Snapshots(*(np.empty((rows, 0)) for rows in sizes)))]
    for table, details in record_block(assembly, propagation, times_s, detailed=True):
        count = int(table[:, valid, 0].sum())
        kept = keep(
            Snapshots(table[:count, :, 0].T, *np.split(details[:, :count], [assembly.environment_rows]))
        )
        pieces.append({name: values.copy() for name, values in kept.items()})  # the tables are used again
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def simulate_history(
    scenario: Scenario, sample: Sample, values: GainSet, earlier: GainTable, law_address: int = 0
) -> tuple[Columns, Columns]:
    """Return one case's trajectory and its metrics."""
    batch = Batch(scenario, sample, RunOptions(recording=True, law_address=law_address), earlier)
    propagation = next(batch.propagations(as_rows(values)))
    trajectory = first_lane(
        batch, propagation, history_times_s(batch), functools.partial(history_columns, batch)
    )
    return trajectory, metric_columns(batch, propagation.states()[0][:, :1])

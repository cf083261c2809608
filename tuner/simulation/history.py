"""Time histories."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tuner.component import DEGREES, Columns, RunOptions, named
from tuner.kernel.layout import Config, Frame, State
from tuner.kernel.recorder import Recording, Snapshot
from tuner.kernel.simd import WIDTH
from tuner.kernel.simd.records import allocate
from tuner.mission.scenario import Scenario
from tuner.simulation.assembly import Assembly
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainSet, GainTable, as_rows
from tuner.simulation.outcome import metric_columns
from tuner.simulation.propagation import Flight
from tuner.simulation.sampling import Sample

_DEFAULT_ROWS = 10_000
_SNAPSHOTS_AT_ONCE = 256


class Snapshots(NamedTuple):
    """Each is (..., rows, columns). The frames and the states have the components' records after them."""

    heads: np.ndarray
    frames: np.ndarray
    states: np.ndarray

    @classmethod
    def split(cls, table: np.ndarray, assembly: Assembly) -> "Snapshots":
        return cls(*np.split(table, np.cumsum([Snapshot.layout.rows, assembly.frame_rows]), axis=-2))

    def read(self, path: str) -> np.ndarray:
        """From the first of the three that has it."""
        records = zip((Snapshot.layout, Frame.layout, State.layout), self, strict=True)
        return next(
            layout.read(table, path) for layout, table in records if path.split(".")[0] in layout.fields
        )


def record_times_s(duration_s: float, every_s: float) -> np.ndarray:
    """From zero, and always with the end."""
    return np.append(np.arange(math.ceil(duration_s / every_s - 1e-6)) * every_s, duration_s)


def _snapshot_rows(assembly: Assembly) -> int:
    return Snapshot.layout.rows + assembly.frame_rows + assembly.recorded_rows


def _record(assembly: Assembly, flight: Flight, times_s: np.ndarray) -> Iterator[np.ndarray]:
    """Flies one block to its end, and yields (snapshots, rows, lanes) a few at a time."""
    group, rows = flight.group, _snapshot_rows(assembly)
    # A flight cannot stop within a control period, so there must be room for all the snapshots of one.
    in_one_period = int(np.unique(times_s // group.period_s, return_counts=True)[1].max()) + 2
    room = min(len(times_s), max(_SNAPSHOTS_AT_ONCE, in_one_period))
    recording = allocate(Recording.layout.rows + room * rows, WIDTH)
    table = recording[Recording.layout.rows :].reshape(-1, rows, WIDTH)
    Config.layout.fill(flight.config, {"recording": recording.ctypes.data})
    while len(times_s):
        wanted = min(len(times_s), len(table))
        table[:wanted, Snapshot.layout.offsets["time_s"]] = times_s[:wanted, None]
        Recording.layout.fill(recording, {"wanted": wanted, "taken": 0, "state_rows": assembly.recorded_rows})
        flight.advance_to(
            group.steps
            if wanted == len(times_s)
            else max(int(times_s[wanted] / group.period_s), flight.step + 1)
        )
        taken = int(Recording.layout.read(recording, "taken")[0])
        if not taken:
            break
        yield table[:taken]
        times_s = times_s[taken:]
    Recording.layout.fill(recording, {"wanted": 0})
    flight.advance_to(group.steps)


def _columns(batch: Batch, taken: Snapshots) -> Columns:
    scenario, read = batch.scenario, taken.read
    columns = {"t_s": read("time_s")}
    for wanted, pattern, path, parts in (
        (True, "q{}", "body.attitude", "1234"),
        (True, "w_{}_rad_s", "body.rate_rad_s", "xyz"),
        (not scenario.on_bench, "r_{}_m", "position_m", "xyz"),
        (True, "m_{}_A_m2", "commanded_dipole_A_m2", "xyz"),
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
    for flown in batch.flown(taken.states, taken.frames):
        columns |= flown.component.columns(flown)
    return columns


def first_lane(
    batch: Batch, flight: Flight, times_s: np.ndarray, keep: Callable[[Snapshots], Columns]
) -> Columns:
    """What `keep` makes of the first lane's snapshots, up to the moment at which it ended."""
    assembly, valid = batch.assembly, Snapshot.layout.offsets["valid"]
    pieces, rows = [], [np.empty((0, _snapshot_rows(assembly)))]

    def convert() -> None:
        kept = keep(Snapshots.split(np.concatenate(rows).T, assembly))
        pieces.append(
            {name: values.copy() for name, values in kept.items()}
        )  # a view would keep every row alive
        del rows[1:]

    for table in _record(assembly, flight, times_s):
        rows.append(table[table[:, valid, 0] > 0, :, 0])
        if len(rows) > 16:
            convert()
    convert()
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def fly_history(
    scenario: Scenario, sample: Sample, values: GainSet, earlier: GainTable, law_address: int = 0
) -> tuple[Columns, Columns]:
    """One case's trajectory, and its metrics."""
    batch = Batch(scenario, sample, RunOptions(recording=True, law_address=law_address), earlier)
    period_s = float(batch.cases.period_s[0])
    every_s = scenario.document.simulation.record_every or period_s * math.ceil(
        batch.duration_s / period_s / _DEFAULT_ROWS
    )
    flight = next(batch.flights(as_rows(values)))
    times_s = record_times_s(batch.duration_s, every_s)
    trajectory = first_lane(batch, flight, times_s, lambda taken: _columns(batch, taken))
    return trajectory, metric_columns(batch, flight.states()[0][:, :1])


def fly_traced(batch: Batch, values: GainSet, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every case's last state, and (cases, times, 2): its rate in deg/s and pointing error in deg."""
    final = np.empty((batch.assembly.block_rows, len(batch.cases)))
    traces = np.full((len(batch.cases), len(times_s), 2), np.nan)
    for flight in batch.flights(as_rows(values)):
        done = 0
        for table in _record(batch.assembly, flight, times_s):
            read = Snapshots.split(table, batch.assembly).read
            both = np.stack([np.linalg.norm(read("body.rate_rad_s"), axis=-1), read("pointing_rad")], axis=-1)
            both[read("valid") == 0] = np.nan
            traces[flight.group.rows, done : done + len(table)] = np.degrees(both).swapaxes(0, 1)
            done += len(table)
        final[:, flight.group.rows] = flight.states()[0]
    return final, traces

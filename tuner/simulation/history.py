"""Time histories."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from tuner.kernel.layout import Config
from tuner.kernel.recorder import TAPE_LENGTH, Snapshot, Tape
from tuner.kernel.scoring import score
from tuner.kernel.simd import WIDTH
from tuner.kernel.simd.records import allocate
from tuner.mission.scenario import PERIOD_KEY, Scenario
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainSet, GainTable, as_rows
from tuner.simulation.outcome import Columns, metric_columns
from tuner.simulation.pipeline import Plan, has_real_magnetometer, senses_motion
from tuner.simulation.propagation import Flight
from tuner.simulation.sampling import Sample

_DEFAULT_ROWS = 10_000


def record_times_s(duration_s: float, every_s: float) -> np.ndarray:
    """From zero, and always with the end."""
    return np.append(np.arange(math.ceil(duration_s / every_s - 1e-6)) * every_s, duration_s)


def snapshots(flight: Flight, times_s: np.ndarray) -> Iterator[np.ndarray]:
    """Flies one block to its end, and yields (snapshots, rows, lanes) a tapeful at a time."""
    start, group = Tape.layout.offsets["snapshots"], flight.group
    tape = allocate(start + min(len(times_s), TAPE_LENGTH) * Snapshot.layout.rows, WIDTH)
    taped = tape[start:].reshape(-1, Snapshot.layout.rows, WIDTH)
    Config.layout.fill(flight.config, {"tape": tape.ctypes.data})
    while len(times_s):
        wanted = min(len(times_s), TAPE_LENGTH)
        taped[:wanted, Snapshot.layout.offsets["time_s"]] = times_s[:wanted, None]
        Tape.layout.fill(tape, {"wanted": wanted, "taken": 0, "score": score.address})
        flight.advance_to(
            group.steps
            if wanted == len(times_s)
            else max(int(times_s[wanted] / group.period_s), flight.step + 1)
        )
        taken = int(Tape.layout.read(tape, "taken")[0])
        if not taken:
            break
        yield taped[:taken]
        times_s = times_s[taken:]
    Tape.layout.fill(tape, {"wanted": 0})
    flight.advance_to(group.steps)


def _columns(scenario: Scenario, table: np.ndarray) -> Columns:
    """`table` is (snapshot rows, snapshots)."""
    columns: Columns = {}

    def add(pattern: str, field: str, parts: str | range = "xyz", scale: float | np.ndarray = 1.0) -> None:
        values = Snapshot.layout.read(table, field)
        if values.ndim == 1:
            columns[pattern] = values * scale
        else:
            columns.update(
                {
                    pattern.format(part): column
                    for part, column in zip(parts, (values[:, : len(parts)] * scale).T, strict=True)
                }
            )

    degrees, wheels = 180 / math.pi, range(1, scenario.wheel_count + 1)
    add("t_s", "time_s")
    add("q{}", "attitude", "1234")
    add("w_{}_rad_s", "rate_rad_s")
    if not scenario.on_bench:
        add("r_{}_m", "position_m")
    add("m_{}_A_m2", "dipole_A_m2")
    add("b_{}_T", "field_inertial_T")
    add("b_body_{}_T", "field_body_T")
    add("rate_error_deg_s", "rate_error_rad_s", scale=degrees)
    estimates = scenario.estimator.drives if scenario.estimator else ()
    for wanted, *arguments in (
        (scenario.target.primary, "pointing_error_deg", "pointing_rad", "", degrees),
        (scenario.target.secondary, "secondary_error_deg", "secondary_rad", "", degrees),
        (wheels, "wheel_{}_N_m_s", "wheel_momentum_N_m_s", wheels),
        (any(metric.needs == "power" for metric in scenario.metrics), "current_A", "current_A"),
        ("drag" in scenario.torques, "density_kg_m3", "density_kg_m3"),
        ("solar-pressure" in scenario.torques, "sunlight_Pa", "sunlight_Pa"),
        (scenario.has("spacecraft.residual_wander"), "residual_{}_A_m2", "residual_dipole_A_m2"),
        (has_real_magnetometer(scenario), "b_sensed_{}_T", "sensed.field_body_T"),
        (senses_motion(scenario), "w_sensed_{}_rad_s", "sensed.rate_body_rad_s"),
        (scenario.senses("attitude") or "attitude" in estimates, "q_sensed_{}", "sensed.attitude", "1234"),
        (scenario.on_bench and "attitude" in estimates, "offset_sensed_{}_m", "estimated_offset_m"),
    ):
        if wanted:
            add(*arguments)
    if scenario.on_bench:
        columns["tilt_deg"] = 2 * degrees * np.arcsin(np.minimum(np.hypot(columns["q1"], columns["q2"]), 1))
    return columns


def first_lane(flight: Flight, times_s: np.ndarray, keep: Callable[[np.ndarray], Columns]) -> Columns:
    """What `keep` makes of the first lane's snapshots, up to the moment at which it ended."""
    pieces = [keep(np.empty((Snapshot.layout.rows, 0)))]
    for taped in snapshots(flight, times_s):
        pieces.append(keep(taped[taped[:, Snapshot.layout.offsets["valid"], 0] > 0, :, 0].T))
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def fly_history(
    scenario: Scenario, sample: Sample, values: GainSet, earlier: GainTable, law_address: int = 0
) -> tuple[Columns, Columns]:
    """One case's trajectory, and its metrics."""
    batch = Batch(scenario, sample, Plan(recording=True, law_address=law_address), earlier)
    period_s = float(batch.cases[PERIOD_KEY][0])
    every_s = scenario.document.simulation.record_every or period_s * math.ceil(
        batch.duration_s / period_s / _DEFAULT_ROWS
    )
    flight = next(batch.flights(as_rows(values)))
    trajectory = first_lane(
        flight, record_times_s(batch.duration_s, every_s), lambda table: _columns(scenario, table)
    )
    for wheel in range(scenario.wheel_count):
        trajectory[f"wheel_{wheel + 1}_rad_s"] = (
            trajectory[f"wheel_{wheel + 1}_N_m_s"] / batch.cases["wheels.inertia"][0, wheel]
        )
    return trajectory, metric_columns(batch, flight.states()[0][:, :1])


def fly_traced(batch: Batch, values: GainSet, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every case's last state, and (cases, times, 2): its rate in deg/s and pointing error in deg."""
    final, traces = (
        np.empty((batch.layout["block_rows"], len(batch.cases))),
        np.full((len(batch.cases), len(times_s), 2), np.nan),
    )
    for flight in batch.flights(as_rows(values)):
        done = 0
        for taped in snapshots(flight, times_s):
            both = np.stack(
                [
                    np.linalg.norm(Snapshot.layout.read(taped, "rate_rad_s"), axis=-1),
                    Snapshot.layout.read(taped, "pointing_rad"),
                ],
                axis=-1,
            )
            both[Snapshot.layout.read(taped, "valid") == 0] = np.nan
            traces[flight.group.rows, done : done + len(taped)] = np.degrees(both).swapaxes(0, 1)
            done += len(taped)
        final[:, flight.group.rows] = flight.states()[0]
    return final, traces

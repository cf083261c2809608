"""One simulation of one case, recorded at once for its history, its timeline and its playback."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tuner.mission.scenario import Scenario
from tuner.model.setup import Columns, RunOptions
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainTable, as_rows
from tuner.simulation.history import Snapshots, first_lane, history_columns, history_times_s
from tuner.simulation.outcome import metric_columns
from tuner.simulation.passes import Pass
from tuner.simulation.playback_rows import playback_columns, playback_times_s
from tuner.simulation.sampling import Sample
from tuner.simulation.scene import scene_of
from tuner.simulation.timeline import has_timeline, passes_of, timeline_columns, timeline_times_s


class RecordedCase(NamedTuple):
    """One simulated case. Its timeline has no columns if the phase has none to show."""

    trajectory: Columns
    metrics: Columns
    timeline: Columns
    passes: list[Pass]
    playback: Columns
    scene: dict[str, Any]


class _WantedTable(NamedTuple):
    """The times of a table's rows, and what makes its columns from snapshots and the history's columns."""

    times_s: np.ndarray
    columns: Callable[[Snapshots, Columns], Columns]


def record_case(scenario: Scenario, sample: Sample, table: GainTable) -> RecordedCase:
    """Simulate one case once, and return all that is stored of it."""
    batch = Batch(scenario, sample, RunOptions(recording=True), table)
    propagation = next(batch.propagations(as_rows(table[scenario.name])))
    passes = passes_of(batch)
    even_s = history_times_s(batch)
    with_passes_s = timeline_times_s(batch, passes)
    wanted = {
        "trajectory": _WantedTable(even_s, lambda taken, history: history),
        "playback": _WantedTable(
            playback_times_s(batch, with_passes_s),
            lambda taken, history: playback_columns(batch, propagation.config, taken, history),
        ),
    }
    if has_timeline(scenario):
        wanted["timeline"] = _WantedTable(
            np.union1d(even_s, with_passes_s), lambda taken, history: timeline_columns(batch, taken, history)
        )

    def keep(taken: Snapshots) -> Columns:
        history = history_columns(batch, taken)
        kept: Columns = {}
        for owner, (times_s, columns) in wanted.items():
            rows = times_s[np.searchsorted(times_s, history["t_s"]) % len(times_s)] == history["t_s"]
            kept |= {f"{owner}/{name}": values[rows] for name, values in columns(taken, history).items()}
        return kept

    all_times_s = np.unique(np.concatenate([each.times_s for each in wanted.values()]))
    tables: dict[str, Columns] = {"trajectory": {}, "timeline": {}, "playback": {}}
    for path, values in first_lane(batch, propagation, all_times_s, keep).items():
        owner, name = path.split("/", 1)
        tables[owner][name] = values
    metrics = metric_columns(batch, propagation.states()[0][:, :1])
    return RecordedCase(
        tables["trajectory"], metrics, tables["timeline"], passes, tables["playback"], scene_of(batch)
    )

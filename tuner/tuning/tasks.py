"""What a search asks of a worker."""

import threading
import uuid
from collections import OrderedDict
from dataclasses import dataclass, field

import numpy as np

from tuner.errors import InputError
from tuner.laws.law import Values
from tuner.mission.scenario import Scenario
from tuner.simulation import fitness
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainSet, GainTable, as_rows
from tuner.simulation.outcome import Columns, metric_columns
from tuner.simulation.pipeline import Plan, Want
from tuner.simulation.sampling import Sample

_KEPT_BATCHES, _KEPT_BYTES = 16, 400e6
_batches: OrderedDict[str, Batch] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True)
class Trial:
    """Cases on which sets of gains are scored."""

    scenario: Scenario
    sample: Sample
    earlier: GainTable
    refinement: int = 1
    single: bool = False
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def batch(self, want: Want = Want.FITNESS, keep: bool = False) -> Batch:
        return Batch(
            self.scenario,
            self.sample,
            Plan(want, refinement=self.refinement, single=self.single),
            self.earlier,
            keep,
        )


def race_task(trial: Trial, values: Values, cutoff_s: float) -> np.ndarray:
    """A run comes back with the same cases every generation, so the worker keeps their environment."""
    with _lock:
        batch = _batches.pop(trial.token, None) or trial.batch(keep=True)
        _batches[trial.token] = batch
        while len(_batches) > _KEPT_BATCHES or (
            len(_batches) > 1 and sum(kept.kept_bytes for kept in _batches.values()) > _KEPT_BYTES
        ):
            _batches.popitem(last=False)
    if not batch.start.reached.any():
        raise InputError(
            f"phases.{trial.scenario.name}.start: no tuning case gets to the hand-over; lengthen the earlier"
            " phase, mend its gains, or raise tuning.cases"
        )
    return fitness.race(batch, values, cutoff_s)


def by_case_task(trial: Trial, values: Values) -> np.ndarray:
    return fitness.fitness_by_case(trial.batch(), values)


def metrics_task(trial: Trial, values: GainSet) -> Columns:
    batch = trial.batch(Want.METRICS)
    return metric_columns(batch, batch.fly(as_rows(values)))

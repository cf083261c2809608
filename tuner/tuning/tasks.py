"""The tasks that a search sends to a worker.

`score_task` gives the one number that the optimiser minimises. Its ranges lie far apart, so that any gains
in one range beat all gains in the next:

1. Gains that are feasible on the hard cases score their fitness, in seconds.
2. Infeasible gains score `SHORTFALL_SCALE_S` times their shortfall.
3. Gains without the stated stability margins score `UNSTABLE_S` or more, and are never simulated.
"""

import functools
import threading
import uuid
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tuner.errors import NoHandOver
from tuner.mission.scenario import Scenario
from tuner.model.gains import Values
from tuner.model.metric import Limit
from tuner.model.setup import Columns, Output, RunOptions
from tuner.simulation import fitness
from tuner.simulation.batch import Batch
from tuner.simulation.cost import search_lane_s
from tuner.simulation.gains import GainSet, GainTable, as_rows
from tuner.simulation.outcome import metric_columns
from tuner.simulation.sampling import Sample
from tuner.simulation.signed_metrics import signed_metrics_by_case
from tuner.tuning.constraints import Level, is_perturbed, violation
from tuner.tuning.hard_cases import HardCases
from tuner.tuning.space import Space

INFEASIBLE_S = 1e15  # The least score of infeasible gains lies beyond any fitness.
SHORTFALL_SCALE_S = 1e30
UNSTABLE_S = 1e60  # This lies beyond any shortfall.

# The columns of what `score_task` returns.
SCORE = 0
SIMULATIONS = 1
INTEGRALS = slice(2, None)
SCORE_COLUMNS = 2 + len(fitness.CHECKPOINTS)

_PERTURBATION = 0.08  # the standard deviation of a perturbed gain's logarithm
_MOST_SIGMAS = 2.5  # A rare large perturbation would decide the safe level by itself.
_MOST_KEPT_BATCHES = 48
_MOST_KEPT_BYTES = 400e6
_ALWAYS_KEPT_CASE_S = 4e6  # Over all of a batch's cases, this much environment is 7 MB in single precision.
_batches: OrderedDict[tuple[object, ...], Batch] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True)
class Trial:
    """The cases on which sets of gains are simulated, with the step and the precision to use.

    Trials with one `token` have the same scenario and earlier gains, so a worker can tell a batch that it kept.
    """

    scenario: Scenario
    sample: Sample
    earlier: GainTable
    refinement: int = 1  # divides the integration step
    single: bool = False  # precision
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @functools.cached_property
    def lane_s(self) -> float:
        """The rough processor time of one set of gains on one case."""
        return search_lane_s(self.scenario)

    def batch(
        self, output: Output = Output.FITNESS, limits: Sequence[Limit] = (), keep: bool = False
    ) -> Batch:
        """Return a new batch of these cases, which also measures what `limits` need."""
        metrics = frozenset(name for limit in limits for name in limit.measured)
        run = RunOptions(output, refinement=self.refinement, single=self.single, metrics=metrics)
        return Batch(self.scenario, self.sample, run, self.earlier, keep)

    def kept_batch(self, limits: Sequence[Limit] = (), often: bool = True) -> Batch:
        """Return a batch that this worker keeps. It keeps a large environment only for cases that recur `often`."""
        name = self.token, self.sample, self.refinement, self.single, *(limit.metric.name for limit in limits)
        small = len(self.sample.numbers) * self.scenario.phase.duration < _ALWAYS_KEPT_CASE_S
        batch = _batches.get(name) or self.batch(limits=limits, keep=often or small)
        with _lock:
            batch = _batches.setdefault(name, batch)
            _batches.move_to_end(name)
            while len(_batches) > 1 and _keeps_too_much():
                _batches.popitem(last=False)
        return batch


def _keeps_too_much() -> bool:
    if len(_batches) > _MOST_KEPT_BATCHES:
        return True
    return sum(batch.kept_bytes for batch in _batches.values()) > _MOST_KEPT_BYTES


def _on_each_case(space: Space, gains: np.ndarray, sample: Sample, perturb: bool = True) -> Values:
    """Return a row for each set and case. A perturbed case changes each gain by a factor of its own."""
    if not perturb:
        return space.values(space.legal(gains).repeat(len(sample.numbers), axis=0))
    from scipy.special import ndtri

    uniform = sample.uniform("shaken gains", len(space))  # The name seeds the draws.
    sigmas = np.clip(ndtri(uniform), -_MOST_SIGMAS, _MOST_SIGMAS)
    perturbed = gains[:, None] * np.exp(_PERTURBATION * is_perturbed(sample.numbers)[:, None] * sigmas)
    return space.values(space.legal(perturbed.reshape(-1, len(space))))


class _Scores:
    """The scores of some sets of gains, which grow as their parts are simulated. `rows` is a mask of the sets."""

    def __init__(self, trial: Trial, hard: HardCases, space: Space, gains: np.ndarray) -> None:
        self._trial = trial
        self._hard = hard
        self._space = space
        self._gains = gains
        self._fitness_s = np.zeros(len(gains))
        self._simulations = np.zeros(len(gains))
        self._shortfalls = np.zeros((len(Level), len(gains)))
        self._integrals_s = np.full((len(gains), len(fitness.CHECKPOINTS)), np.nan)

    def feasible(self) -> np.ndarray:
        return self._shortfalls.sum(axis=0) == 0

    def at_most(self, score_s: float) -> np.ndarray:
        return np.maximum(self._fitness_s, SHORTFALL_SCALE_S * self._shortfalls.sum(axis=0)) <= score_s

    def add_fitness(self, rows: np.ndarray, pace: fitness.Pace) -> None:
        if not rows.any():
            return
        batch = self._trial.kept_batch()
        if not batch.start.reached.any():
            raise NoHandOver(
                f"phases.{self._trial.scenario.name}.start: no tuning case gets to the hand-over; lengthen the"
                " earlier phase, mend its gains, or raise tuning.cases"
            )
        self._integrals_s[rows] = fitness.race(batch, self._space.values(self._gains[rows]), pace)
        self._fitness_s[rows] = self._integrals_s[rows, -1]
        self._simulations[rows] += len(self._trial.sample.numbers)

    def add_hard_cases(self, rows: np.ndarray, level: Level, cases: tuple[int, ...]) -> None:
        if not cases or not rows.any():
            return
        limits = self._trial.scenario.limits
        sample = Sample(self._trial.sample.seed, "validation").only(cases)
        batch = replace(self._trial, sample=sample).kept_batch(limits)
        values = _on_each_case(self._space, self._gains[rows], sample)
        signed_metrics, _ = signed_metrics_by_case(batch, values, limits)
        self._shortfalls[level, rows] = self._hard.shortfall(level, cases, violation(signed_metrics, limits))
        self._simulations[rows] += len(cases)

    def table(self) -> np.ndarray:
        infeasible_s = np.maximum(SHORTFALL_SCALE_S * self._shortfalls.sum(axis=0), INFEASIBLE_S)
        score_s = np.where(self.feasible(), self._fitness_s, infeasible_s)
        return np.column_stack([score_s, self._simulations, self._integrals_s])


def score_task(
    trial: Trial,
    hard: HardCases,
    space: Space,
    gains: np.ndarray,
    best_s: float,
    pace: fitness.Pace,
    binding_first: bool,
) -> np.ndarray:
    """Return each set's score, the simulations that it took, and its fitness integral at each checkpoint.

    A score's parts are simulated in turn, and a set that is already out of the running skips the rest. Only
    a set that may beat `best_s`, the run's best score, is simulated on every hard case that concerns it. So any
    other set's score may be too good, though never better than `best_s`. With `binding_first`, the binding hard
    cases are simulated before the fitness, which is cheaper when many sets fail them.
    """
    scores = _Scores(trial, hard, space, gains)
    everyone = np.ones(len(gains), bool)
    if not hard:
        scores.add_fitness(everyone, pace)
    elif best_s < INFEASIBLE_S:
        # The best is feasible, so only feasible gains compete, and the safe level alone decides that.
        if binding_first:
            scores.add_hard_cases(everyone, Level.SAFE, hard.binding)
            scores.add_fitness(scores.feasible(), pace)
        else:
            scores.add_fitness(everyone, pace)
            scores.add_hard_cases(scores.at_most(pace.most_s[-1]), Level.SAFE, hard.binding)
        others = tuple(case for case in hard.at(Level.SAFE) if case not in hard.binding)
        scores.add_hard_cases(scores.at_most(best_s), Level.SAFE, others)
    else:
        # No gains are feasible yet, so the lower levels rank those that fail the safe one.
        scores.add_hard_cases(everyone, Level.SAFE, hard.at(Level.SAFE))
        feasible = scores.feasible()
        for level in (Level.EVEN, Level.MET):
            scores.add_hard_cases(scores.at_most(best_s) & ~feasible, level, hard.at(level))
        scores.add_fitness(feasible, pace)
    return scores.table()


def signed_metrics_task(
    trial: Trial,
    limits: Sequence[Limit],
    space: Space,
    gains: np.ndarray,
    perturb: bool = True,
    often: bool = False,
) -> np.ndarray:
    """Return (sets, cases, limits + 1): the signed metric for each limit, and then the fitness."""
    batch = trial.kept_batch(limits, often)
    values = _on_each_case(space, gains, trial.sample, perturb)
    signed_metrics, fitness_s = signed_metrics_by_case(batch, values, limits)
    return np.concatenate([signed_metrics, fitness_s[..., None]], axis=-1)


def fitness_task(trial: Trial, values: Values) -> np.ndarray:
    """Return the fitness as (sets, cases), without the cases that never reach this phase."""
    return fitness.fitness_by_case(trial.kept_batch(often=False), values)


def metrics_task(trial: Trial, values: GainSet) -> Columns:
    """Return every metric of one set of gains, with a row for each case."""
    batch = trial.batch(Output.METRICS)
    return metric_columns(batch, batch.simulate(as_rows(values)))

"""Searches by NSGA-II for the Pareto front: the gains that trade some metrics best."""

import math
from collections.abc import Sequence

import numpy as np

from tuner.model.metric import Limit
from tuner.simulation.sampling import Sample, seed_sequence
from tuner.simulation.signed_metrics import LEFT_OUT, MISSING, NOT_REACHED
from tuner.simulation.stability import margin_shortfall
from tuner.study import show
from tuner.tuning.differential import undominated
from tuner.tuning.evaluator import Evaluator, cases_differ
from tuner.tuning.evolution import evolve_front
from tuner.tuning.objective import Journal, split_into_tasks
from tuner.tuning.space import Space
from tuner.tuning.tasks import UNSTABLE_S, Trial, signed_metrics_task

_SCORE_WITHOUT_VALUE = 1e3  # This lies beyond the logarithm of any value.
_UNSTABLE_SCORE = _SCORE_WITHOUT_VALUE * UNSTABLE_S / MISSING / 2  # All unstable gains score more.
_MOST_POPULATION = 48  # Every point of the front is validated in full afterwards.
_CASES_PER_TUNING_CASE = 4  # A front is about the bad cases, so it needs more than a mean does.


def _quantiles(signed_metrics: np.ndarray, limits: Sequence[Limit]) -> np.ndarray:
    """Return, as (sets, limits), the signed metric of the worst case that each limit must cover."""
    reached = signed_metrics[0, :, 0] != NOT_REACHED
    if reached.any():
        signed_metrics = signed_metrics[:, reached]
    worst_first = -np.sort(-signed_metrics, axis=1)
    found = np.empty((len(signed_metrics), len(limits)))
    for at, limit in enumerate(limits):
        judged = max(int((worst_first[..., at] > LEFT_OUT).sum(axis=1).min()), 1)
        may_fail = min(math.ceil((1 - limit.probability) * judged), judged - 1)
        found[:, at] = worst_first[:, may_fail, at]
    return found


def search_front(
    evaluator: Evaluator, space: Space, limits: Sequence[Limit], inserted: Sequence[np.ndarray]
) -> tuple[np.ndarray, int]:
    """Return the gains on the front of these limits' metrics, and the number of simulations spent."""
    scenario = evaluator.scenario
    tuning = scenario.tuning
    count = _CASES_PER_TUNING_CASE * tuning.cases if cases_differ(scenario) else 1
    trial = Trial(
        scenario, Sample(evaluator.seed, "front", 0, count), evaluator.earlier, single=evaluator.single
    )
    journal = Journal(evaluator.parts, "front")
    asked: set[bytes] = set()
    scales: np.ndarray | None = None  # each metric's least magnitude in the first population

    def compute(gains: np.ndarray) -> np.ndarray:
        instability = margin_shortfall(scenario, space.values(gains))
        found = np.repeat(UNSTABLE_S * (1 + instability[:, None]), len(limits), axis=1)
        stable = instability == 0
        if stable.any():
            pieces = split_into_tasks(gains[stable], trial, evaluator.pool.size)
            calls = [(trial, limits, space, piece, False, True) for piece in pieces]  # unperturbed, and often
            found[stable] = _quantiles(np.concatenate(evaluator.pool.map(signed_metrics_task, calls)), limits)
        return found

    def objective(positions: np.ndarray) -> np.ndarray:
        nonlocal scales
        gains = space.gains_at(positions)
        asked.update(row.tobytes() for row in gains)
        quantiles = journal.answers(gains, compute)
        if scales is None:
            least = np.where((quantiles < MISSING) & (quantiles != 0), np.abs(quantiles), np.inf).min(axis=0)
            scales = np.where(np.isfinite(least), least, 1.0)
        # Logarithms spread the points evenly over decades. Gains that lack a value lose to all that have them.
        worst = quantiles.max(axis=1, keepdims=True)
        return np.where(
            worst < MISSING, np.arcsinh(quantiles / scales), _SCORE_WITHOUT_VALUE * worst / MISSING
        )

    size = max(min(tuning.population, _MOST_POPULATION) // 4 * 4, 8)  # pygmo needs a multiple of four.
    seed = int(seed_sequence(evaluator.seed, "front", scenario.name).generate_state(1)[0])
    positions = [space.positions_of(gains) for gains in inserted][:size]
    try:
        for generation in evolve_front(objective, len(space), size, tuning, seed, positions):
            kept = undominated(generation.scores) & (generation.scores[:, 0] < _UNSTABLE_SCORE)
            show(
                scenario.name,
                f"{scenario.name}: trade-off, generation {generation.number}, {kept.sum()} points, stalled"
                f" {generation.stalled}",
            )
    finally:
        journal.save()
        show(scenario.name, "")
    return np.unique(space.gains_at(generation.positions[kept]), axis=0), count * len(asked)

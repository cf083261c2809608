"""Says whether a search met the requirements, and if it did not, which limits could be met instead."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tuner.mission.scenario import Scenario
from tuner.model.metric import Limit
from tuner.results.folder import Folder
from tuner.simulation.signed_metrics import LEFT_OUT, MISSING
from tuner.simulation.stability import margin_shortfall
from tuner.tuning.constraints import ChanceConstraints, Level, guarded_threshold
from tuner.tuning.evaluator import ValidationResult
from tuner.tuning.search import Search
from tuner.tuning.tradeoff import UNREACHED, Front, limit_on

# The values of the summary's `requirements`. Stored results hold them, so they keep their spelling.
MET = "met"
LITTLE_MARGIN = "little room"
NOT_JUDGED = "not judged"
TOO_FEW_REACH = "too few reach it"
BEYOND_HELP = "beyond help"
NONE_FOUND = "none found"

_CAUTIONS = {
    LITTLE_MARGIN: (
        "the best gains found have little requirement margin, so 100 cases may not show a pass; use --cases auto"
    ),
    NOT_JUDGED: "every validation case is left out of a requirement, so the search could not test it",
    TOO_FEW_REACH: UNREACHED,
    BEYOND_HELP: "none found: too many cases end early or fail whatever the gains; these are the best for the rest",
    NONE_FOUND: "none found: the search has no gains that meet every requirement; these are its best compromise",
}
_REFINING_FRACTIONS = np.array([0.25, 0.5, 0.75])[:, None]  # of the way from one point of a front to the next
_REFINING_PASSES = 2  # Each one quarters the gap between two points.


def _demonstrable(front: Front, point: ValidationResult, at: int) -> float:
    """Return the signed metric that a campaign on these gains would stay within.

    It is the safe level's quantile plus half its distance from the met level's, so a long tail gets more slack.
    """
    met, _, safe = front.constraints.quantiles(point.signed_metrics, perturbed=False)[:, at]
    return float(safe + (safe - met) / 2)


def _best_keeping_others(front: Front, at: int) -> ValidationResult | None:
    """Return the point that is best in one requirement, of those that keep the others at the highest level."""
    others = [other for other in range(len(front.evaluator.scenario.limits)) if other != at]
    violations = np.array(
        [
            front.constraints.violations(point.signed_metrics, perturbed=False)[:, others]
            for point in front.points
        ]
    )
    for level in reversed(Level):
        if keeping := list(itertools.compress(front.points, violations[:, level].sum(axis=1) == 0)):
            return min(keeping, key=lambda point: _demonstrable(front, point, at))
    return None


def _refine(front: Front, requirement_count: int) -> None:
    """Add points where each requirement meets the edge of the others, since the front is coarse."""
    space = front.space
    between = []
    for at in range(requirement_count):
        found = _best_keeping_others(front, at)
        if not found:
            continue
        to_beat = _demonstrable(front, found, at)
        better = [point for point in front.points if _demonstrable(front, point, at) < to_beat]
        if better:
            here = space.positions_of(found.gains)
            ways = [space.positions_of(point.gains) - here for point in better]
            shortest = ways[np.argmin([np.linalg.norm(way) for way in ways])]
            between.append(space.gains_at(here + _REFINING_FRACTIONS * shortest))
    if between:
        gains = np.concatenate(between)
        front.add(gains[margin_shortfall(front.evaluator.scenario, space.values(gains)) == 0])


def _offer(front: Front, point: ValidationResult, at: int, limit: Limit) -> float | None:
    """Return an eased threshold that these gains could demonstrate, or None if none would be meaningful."""
    signed_metric = _demonstrable(front, point, at)
    if abs(signed_metric) >= MISSING:
        return None
    offer = guarded_threshold(signed_metric, limit)
    if limit.metric.plain.name.endswith("_fraction") and not 0 < offer < 1:
        return None
    return offer


def _alternative(front: Front, at: int, limit: Limit) -> tuple[dict[str, Any], ValidationResult | None]:
    """Return one requirement's entry in the summary's `conflict`, and the point that keeps the others."""
    alone = min(front.constraints.quantiles(point.signed_metrics)[Level.MET, at] for point in front.points)
    keeping_others = _best_keeping_others(front, at)
    offer = _offer(front, keeping_others, at, limit) if keeping_others else None
    entry = {
        "metric": limit.label,
        "side": limit.side,
        "threshold": limit.threshold,
        "unit": limit.metric.column_unit,
        "best_alone": limit.sign * alone if abs(alone) < MISSING else None,
        "met_alone": bool(alone < limit.sign * limit.threshold),
        "limit_with_compromise": _offer(front, front.best, at, limit),
        "limit_if_others_kept": offer,
    }
    return entry, None if offer is None else keeping_others


def _outcome_of_passing(constraints: ChanceConstraints, result: ValidationResult) -> str:
    """Return the summary's `requirements` for gains that pass once the excused cases are set aside."""
    signed_metrics = result.signed_metrics[:, : len(constraints.limits)]
    violations = constraints.strict.violations(signed_metrics)
    if violations[Level.MET].any():
        return TOO_FEW_REACH if result.unreached.any() else BEYOND_HELP
    if (signed_metrics <= LEFT_OUT).all(axis=0).any():
        return NOT_JUDGED
    return LITTLE_MARGIN if violations[Level.EVEN].any() else MET


def choose_gains(search: Search, folder: Folder) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the gains to keep, and the summary's fields on the requirements.

    They are the best run's winner, unless that fails a requirement at the met level. Then the requirements
    are traded against one another, or a lone one against the fitness, and the front's best point is kept. If
    that fails too, the front is written to the folder.
    """
    best = search.best
    space, constraints, _ = search.problem
    limits = constraints.limits
    if not limits or not best.validation:
        return best.winner, {"requirements": "ignored" if search.scenario.limits else None}
    if not constraints.violations(best.validation.signed_metrics)[Level.MET].any():
        return best.winner, {"requirements": _outcome_of_passing(constraints, best.validation)}

    traded = limits if len(limits) > 1 else (*limits, limit_on(search.scenario, "fitness"))
    winners = [best.winner, *(run.winner for run in search.runs if run.validation)]
    front = Front(search.evaluator, space, traded, winners, constraints.excused)
    for _ in range(_REFINING_PASSES):
        _refine(front, len(limits))
    chosen = front.best
    winner = best.winner if np.array_equal(chosen.gains, best.winner) else chosen.gains
    if not front.violations(chosen)[Level.MET].any():  # The front has found what the runs missed.
        return winner, {"requirements": _outcome_of_passing(constraints, chosen)}

    alternatives = [_alternative(front, at, limit) for at, limit in enumerate(limits)]
    table = front.write(folder, [point for _, point in alternatives if point])
    conflict = [
        entry | {"point": front.points.index(point) if point else None, "met": not violated}
        for (entry, point), violated in zip(alternatives, front.violations(chosen)[Level.MET], strict=True)
    ]
    return winner, {"requirements": NONE_FOUND, "conflict": conflict, "tradeoff": table}


def outcome_cautions(scenario: Scenario, outcome: Mapping[str, Any]) -> list[str]:
    """Return the caution, if any, that goes with the fields from `choose_gains`."""
    text = _CAUTIONS.get(outcome["requirements"])
    return [f"phase {scenario.name}: {text}"] if text else []

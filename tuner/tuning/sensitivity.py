"""The sensitivity check: how the winner's fitness depends on each gain, on the step and on the precision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tuner.model.metric import Limit
from tuner.model.setup import Columns
from tuner.simulation.fitness import combine
from tuner.tuning.constraints import violation
from tuner.tuning.evaluator import Evaluator
from tuner.tuning.space import Gene, Space

SIGNIFICANT_CHANGE = 0.03  # A smaller relative change of fitness does not tell two sets of gains apart.
REPEATED_IN_DOUBLE = (
    "single precision is too coarse here, so the search was made again in double; to save that time, set"
    ' tuning.precision = "double"'
)
_NEGLIGIBLE_CHANGE = 1e-3  # A gain that changes less over its whole range has no effect.
_PROFILE_POINTS = 7  # spread over a gain's whole range
_PROFILE_NEIGHBOUR = 0.06  # Two more points lie this fraction of the range from the winner.
_PROFILE_CASES = 16  # Few are enough, since every point meets the same ones.
_NEAR_LIMIT = -0.25  # Precision does not matter to a case whose violation stays below this.
_PLATEAU_WIDTH = 0.25  # of a gain's range
_NEAR_BOUND = 0.02  # of a gain's range
_LEAST_NUMERICAL_CHANGE = 0.02  # A smaller relative change under another step or precision is never reported.
_STANDARD_ERRORS = 3.0  # A mean change within so many may be chance.
_MOST_CHAOTIC_CHANGE = 0.2  # A larger one is always reported, however much the cases scatter.


@dataclass(frozen=True)
class FitnessProfile:
    """The fitness along one gene, with the others at the winner's values."""

    positions: np.ndarray
    fitness_s: np.ndarray
    at_winner_s: float

    @property
    def has_effect(self) -> bool:
        """True if the gene changes the fitness anywhere in its range."""
        return bool(np.ptp(self.fitness_s) > _NEGLIGIBLE_CHANGE * self.at_winner_s)

    def plateau(self) -> np.ndarray:
        """Return the positions at which the fitness is as good as at the winner."""
        return self.positions[self.fitness_s <= (1 + SIGNIFICANT_CHANGE) * self.at_winner_s]


class SensitivityCheck(NamedTuple):
    """What the sensitivity check found out about a winner."""

    profiles: list[FitnessProfile]  # by gene
    unseen: Columns  # its metrics on cases that took no part in the search
    half_step_change: float  # the relative change of fitness at half the integration step
    step_matters: bool


def _with_gene(base: np.ndarray, at: int, values: np.ndarray) -> np.ndarray:
    """Return a copy of `base` for each of `values`, with that value in gene `at`."""
    varied = np.tile(base, (len(values), 1))
    varied[:, at] = values
    return varied


def _profiles(evaluator: Evaluator, space: Space, winner: np.ndarray) -> list[FitnessProfile]:
    centre = space.positions_of(winner)
    grid = np.linspace(0, 1, _PROFILE_POINTS)
    by_gene = [
        np.unique(np.clip([*grid, position - _PROFILE_NEIGHBOUR, position + _PROFILE_NEIGHBOUR], 0, 1))
        for position in centre
    ]
    varied = [_with_gene(centre, at, tried) for at, tried in enumerate(by_gene)]
    found_s = evaluator.fitness_s(space.gains_at(np.concatenate([centre[None], *varied])), _PROFILE_CASES)
    at_winner_s = float(found_s[0])
    by_gene_s = np.split(found_s[1:], np.cumsum([len(tried) for tried in by_gene])[:-1])
    profiles = []
    for position, tried, fitness_s in zip(centre, by_gene, by_gene_s, strict=True):
        positions, order = np.unique(np.append(position, tried), return_index=True)
        profiles.append(FitnessProfile(positions, np.append(at_winner_s, fitness_s)[order], at_winner_s))
    return profiles


def _far_apart(gene: Gene, one: float, other: float, factor: float) -> bool:
    if gene.low > 0:
        return max(one, other) > factor * min(one, other)
    # A ratio means nothing near zero. On a linear gene, the default factor of 1.5 is a tenth of the range.
    return abs(one - other) > (gene.high - gene.low) * (factor - 1) / 5


def _by_chance(changes: np.ndarray) -> float:
    """Return the largest mean change that the scatter of these relative changes, one for each case, can explain."""
    return min(_STANDARD_ERRORS * float(np.std(changes) / np.sqrt(len(changes))), _MOST_CHAOTIC_CHANGE)


def disagreeing_gains(
    evaluator: Evaluator, space: Space, best: np.ndarray, other: np.ndarray, factor: float
) -> list[str]:
    """Return the gains that are over `factor` apart in two winners, and that change the fitness if swapped."""
    apart = [at for at, gene in enumerate(space.genes) if _far_apart(gene, best[at], other[at], factor)]
    if not apart:
        return []
    swapped = [_with_gene(best, at, other[at : at + 1]) for at in apart]
    by_case_s = evaluator.fitness_by_case(np.concatenate([best[None], *swapped]))
    best_s, *swapped_s = combine(by_case_s, evaluator.scenario.tuning.worst_share)
    # In a chaotic motion any change of a gain shuffles the cases, which moves their mean by chance.
    changes = (by_case_s[1:] - by_case_s[0]) / max(best_s, 1e-300)
    return [
        space.genes[at].label
        for at, fitness_s, by_case in zip(apart, swapped_s, changes, strict=True)
        if abs(fitness_s - best_s) > max(SIGNIFICANT_CHANGE, _by_chance(by_case)) * best_s
    ]


def _moves_a_requirement(evaluator: Evaluator, space: Space, winner: np.ndarray, at: int) -> bool:
    tried = space.gains_at(_with_gene(space.positions_of(winner), at, np.linspace(0, 1, 3)))
    cases = range(min(evaluator.case_count, _PROFILE_CASES))
    limits = evaluator.scenario.limits
    signed_metrics = evaluator.signed_metrics(tried, limits, cases, perturb=False, single=evaluator.single)[
        ..., :-1
    ]
    return not np.allclose(signed_metrics, signed_metrics[0], rtol=_NEGLIGIBLE_CHANGE, atol=0)


def gain_notes(
    evaluator: Evaluator, space: Space, winner: np.ndarray, profiles: list[FitnessProfile]
) -> dict[str, str]:
    """Return "no effect", "plateau", "at lower bound" or "at upper bound" for each gain that earns one."""
    notes = dict.fromkeys((gene.label for gene in space.held), "no effect")
    positions = space.positions_of(winner)
    for at, (gene, position, profile) in enumerate(zip(space.genes, positions, profiles, strict=True)):
        if not profile.has_effect and not _moves_a_requirement(evaluator, space, winner, at):
            notes[gene.label] = "no effect"
        elif np.ptp(profile.plateau()) > _PLATEAU_WIDTH:
            notes[gene.label] = "plateau"
        elif min(position, 1 - position) < _NEAR_BOUND:
            notes[gene.label] = "at lower bound" if position < 0.5 else "at upper bound"
    return notes


def _is_real(change: float, differences: np.ndarray) -> bool:
    """Return True if a mean change is worth reporting, and more than the scatter of the cases' `differences` explains."""
    return abs(change) > max(_LEAST_NUMERICAL_CHANGE, _by_chance(differences))


def _numerical_effect(evaluator: Evaluator, winner: np.ndarray, **variation: Any) -> tuple[float, bool]:
    """Return the relative change of fitness under another step or precision, and True if it is beyond chance."""
    usual_s = evaluator.fitness_by_case(winner[None], single=False)[0]
    varied_s = evaluator.fitness_by_case(winner[None], **variation)[0]
    mean_s = max(usual_s.mean(), 1e-300)
    change = float(varied_s.mean() / mean_s - 1) if usual_s.any() else 0.0
    # Another step may change which cases reach the phase.
    differences = (varied_s - usual_s) / mean_s if len(usual_s) == len(varied_s) else np.zeros(1)
    return change, _is_real(change, differences)


def precision_matters(evaluator: Evaluator, winner: np.ndarray, limits: Sequence[Limit]) -> bool:
    """Return True if single precision changes the winner's fitness, or a metric that is near its limit.

    A requirement can be too fine for single precision while the fitness, which a slew dominates, is not.
    """
    if _numerical_effect(evaluator, winner, single=True)[1]:
        return True
    if not limits:
        return False
    cases = range(min(evaluator.case_count, _PROFILE_CASES))
    violations = [
        violation(evaluator.signed_metrics(winner[None], limits, cases, False, single)[0, :, :-1], limits)
        for single in (False, True)
    ]
    in_double, in_single = np.maximum(violations, _NEAR_LIMIT)
    return any(_is_real(float(each.mean()), each) for each in (in_single - in_double).T)


def check_sensitivity(evaluator: Evaluator, space: Space, winner: np.ndarray) -> SensitivityCheck:
    """Check the winner of a search."""
    jobs: list[Callable[[], Any]] = [
        lambda: _profiles(evaluator, space, winner),
        lambda: evaluator.unseen(space.one(winner)),
        lambda: _numerical_effect(evaluator, winner, single=False, refinement=2),
    ]
    profiles, unseen, (change, step_matters) = evaluator.pool.side_by_side(jobs)
    return SensitivityCheck(profiles, unseen, change, step_matters)

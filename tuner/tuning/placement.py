"""Moves a search's winner away from a nearby failure, where that costs little fitness.

The least fitness often lies close to where a requirement breaks. A side of a gain is tight if the requirements do not
hold once that gain has risen, or fallen, by `LEAST_FACTOR`. The search for gains with no tight side is local:

1. Find the winner's tight sides. If there are none, it stays.
2. Try moving the tight gains away from those sides. If that is not enough, also try moving each other gain.
3. Of the moves that keep the stability margins and cost little fitness, take the one that fails least on the tight
   sides, and find its own tight sides. Go back to step 2 while there are any, and the failures have become fewer.
4. Keep the result only if it is feasible on all the validation cases. Otherwise the winner stays.

No case of the campaign takes part, so its verdict and its margins remain independent tests.
"""

from typing import NamedTuple

import numpy as np

from tuner.simulation.signed_metrics import LEFT_OUT
from tuner.simulation.stability import margin_shortfall
from tuner.tuning.constraints import is_perturbed, violation
from tuner.tuning.evaluator import Evaluator, ValidationResult
from tuner.tuning.run import Problem

LEAST_FACTOR = 1.5  # A gain should be able to change by this much. A smaller margin brings a warning.
_MOST_FITNESS_CHANGE = 0.1
_MOST_MOVES = 4
_SCREENING_CASES = 24  # A side on which none of these fails is taken to hold.
_COMPARING_CASES = 16  # Moves are tried on so many of the cases that fail on the tight sides.
# A side may use this part of the failures that a requirement allows, so that other cases seldom find it broken.
_USABLE_FAILURES = 0.5
_FACTORS_AWAY = (1.1, 1.2, 1.35, 1.5, 2.0)


class Placed(NamedTuple):
    """Gains that have no tight side, in place of a winner that had some."""

    gains: np.ndarray
    tight_gains: list[str]  # the winner's
    fitness_change: float  # relative, on the validation cases


class _Tight(NamedTuple):
    """The tight sides of one set of gains."""

    steps: np.ndarray  # (sides, genes): 1 for the gene that rises, -1 for one that falls, and otherwise 0
    cases: list[int]  # some that fail on them


class _Placement:
    """The search for better placed gains, around one winner."""

    def __init__(self, evaluator: Evaluator, problem: Problem, winner: ValidationResult) -> None:
        self._evaluator = evaluator
        self._space = problem.space
        self._constraints = problem.constraints
        self._limits = problem.constraints.limits
        self._winner = winner
        self._all_steps = np.concatenate(
            [np.eye(len(self._space)), -np.eye(len(self._space))]
        )  # as in `_Tight`
        # By default 128, of those on which the winner was simulated with its own gains.
        self._cases = np.flatnonzero(~is_perturbed(np.arange(len(winner.signed_metrics))))[
            : max(problem.constraints.case_count // 4, 1)
        ]
        # The cases that only just pass are the first to fail, so they do the screening.
        violations = violation(winner.signed_metrics[self._cases], self._limits)
        places = np.argsort(np.argsort(-violations, axis=0, kind="stable"), axis=0).min(axis=1)
        nearest_first = np.argsort(places, kind="stable")
        passes = violations.max(axis=1) <= 0
        self._screening_cases = np.sort(self._cases[nearest_first[passes[nearest_first]]][:_SCREENING_CASES])

    def _signed_metrics(self, gains: np.ndarray, steps: np.ndarray, cases: list[int]) -> np.ndarray:
        """Simulate these sides of each set of gains, and return (sets, sides, cases, limits)."""
        moved = (gains[:, None] * LEAST_FACTOR**steps).reshape(-1, len(self._space))
        found = self._evaluator.signed_metrics(moved, self._limits, cases, False, self._evaluator.single)
        return found[..., :-1].reshape(len(gains), len(steps), len(cases), -1)

    def _tight_sides(self, gains: np.ndarray) -> _Tight:
        steps = self._all_steps
        screened = self._signed_metrics(gains[None], steps, self._screening_cases.tolist())[0]
        steps = steps[(violation(screened, self._limits) > 0).any(axis=(1, 2))]
        if not len(steps):
            return _Tight(steps, [])
        signed_metrics = self._signed_metrics(gains[None], steps, self._cases.tolist())[0]
        fails = violation(signed_metrics, self._limits) > 0
        allowed = (signed_metrics > LEFT_OUT).sum(axis=1) * [1 - limit.probability for limit in self._limits]
        is_tight = (fails.sum(axis=1) > _USABLE_FAILURES * allowed).any(axis=1)
        # Each tight side gives its first failing cases in turn.
        by_side = fails[is_tight].any(axis=2)
        turns = np.where(by_side, by_side.cumsum(axis=1), np.inf).min(axis=0, initial=np.inf)
        chosen = np.argsort(turns, kind="stable")[:_COMPARING_CASES]
        return _Tight(steps[is_tight], sorted(self._cases[chosen].tolist()))

    def _fitness_changes(self, gains: np.ndarray) -> np.ndarray:
        found_s = self._evaluator.fitness_s(np.concatenate([self._winner.gains[None], gains]))
        return found_s[1:] / max(found_s[0], 1e-300) - 1

    def _failures(self, gains: np.ndarray, tight: _Tight) -> np.ndarray:
        """Return how many simulations fail for each set of gains: on the tight sides, and with the set itself."""
        steps = np.concatenate([tight.steps, np.zeros((1, len(self._space)))])
        fails = violation(self._signed_metrics(gains, steps, tight.cases), self._limits) > 0
        return fails.any(axis=3).sum(axis=(1, 2))

    def _best_of(self, moves: np.ndarray, tight: _Tight) -> tuple[np.ndarray, int] | None:
        """Return the affordable move that fails least, with its failures, or None if no move is affordable."""
        space = self._space
        moves = np.unique(space.gains_at(space.positions_of(moves)), axis=0)
        moves = moves[margin_shortfall(self._evaluator.scenario, space.values(moves)) == 0]
        changes = self._fitness_changes(moves)
        is_affordable = changes < _MOST_FITNESS_CHANGE
        if not is_affordable.any():
            return None
        moves = moves[is_affordable]
        failures = self._failures(moves, tight)
        best = np.lexsort([changes[is_affordable], failures])[0]
        return moves[best], int(failures[best])

    def _moved(self, gains: np.ndarray, tight: _Tight) -> np.ndarray | None:
        """Carry out step 2, and return the best move, or None if no move fails less than these gains."""
        away = -np.sign(tight.steps.sum(axis=0))
        moves = gains * np.array(_FACTORS_AWAY)[:, None] ** away
        best = self._best_of(moves, tight)
        if best is None or best[1] > 0:
            centre = gains if best is None else best[0]
            aside = centre * LEAST_FACTOR**self._all_steps
            best = self._best_of(np.concatenate([centre[None], aside]), tight)
        return best[0] if best and best[1] < self._failures(gains[None], tight)[0] else None

    def carry_out(self) -> Placed | None:
        """Return better placed gains, or None if the winner has no tight side or none are found."""
        gains = self._winner.gains
        if not len(self._screening_cases) or not len((first := self._tight_sides(gains)).steps):
            return None
        tight = first
        for _ in range(_MOST_MOVES):
            if (moved := self._moved(gains, tight)) is None:
                return None
            gains = moved
            if not len((tight := self._tight_sides(gains)).steps):
                break
        if len(tight.steps):
            return None
        constraints = self._constraints
        (result,) = self._evaluator.validate(
            gains[None], self._limits, constraints.case_count, self._evaluator.single
        )
        if constraints.shortfall(result.signed_metrics) > constraints.shortfall(self._winner.signed_metrics):
            return None
        labels = [
            gene.label for gene, steps in zip(self._space.genes, first.steps.T, strict=True) if steps.any()
        ]
        return Placed(gains, labels, float(self._fitness_changes(gains[None])[0]))


def better_placed(evaluator: Evaluator, problem: Problem, winner: ValidationResult) -> Placed | None:
    """Return gains near a winner that passes, of which each can change by `LEAST_FACTOR`, or None to keep the winner."""
    return _Placement(evaluator, problem, winner).carry_out()

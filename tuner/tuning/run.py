"""One run: an optimiser with its own seed and its own few tuning cases.

1. The optimiser minimises the fitness, one generation at a time. It keeps the stability margins, but is
   blind to the requirements until there are hard cases, which may also come from an earlier round.
2. Its best is reviewed whenever it has settled, which is a short stall, and at the last generation:
   a. If it lies at a proposed bound and gains beyond do better, the bound is widened.
   b. Otherwise, while there are no hard cases, it is screened on the first validation cases. If it is not
      feasible there, the cases that decide the chance constraints become the run's hard cases. A run that
      has not been screened by half of `tuning.max_generations` is screened then.
   c. Once there are hard cases, and always at the last generation, it is validated instead, on all the
      validation cases. If the hard cases have misjudged it, they are revised. Without hard cases, the first
      validation cases are enough for a best that has ample margin or loses to the incumbent.
3. After a long stall without feasible gains, failures that no change of one gain helps are excused. They no
   longer steer the search, but still count against the verdict.
4. If step 2 or 3 has changed the bounds, the hard cases or the excused cases, the optimiser restarts from the
   best of its population. Under hard cases it minimises the shortfall first, and then the fitness (tasks.py).
5. The run ends when the optimiser stops and the review changes nothing, or when it is out of generations or
   restarts. Its winner is the validated set with the least shortfall, and then the least fitness.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tuner.results.files import digest
from tuner.simulation.fitness import combine
from tuner.simulation.sampling import Sample, seed_sequence
from tuner.simulation.signed_metrics import ENDED_EARLY
from tuner.study import show
from tuner.tuning.constraints import GUARD_BANDS, ChanceConstraints, Level, violation
from tuner.tuning.evaluator import Evaluator, ValidationResult, cases_differ
from tuner.tuning.evolution import Generation, evolve, settling_generations
from tuner.tuning.hard_cases import HardCases
from tuner.tuning.objective import Journal, RunObjective
from tuner.tuning.space import Space
from tuner.tuning.tasks import INFEASIBLE_S, SHORTFALL_SCALE_S, UNSTABLE_S, Trial, fitness_task

_MOST_STARTS = 10  # of the optimiser in one run, since revisions need not come to an end
_SETBACK_RATIO = 0.9  # A restart is a setback if the score before it was below this fraction of the new one.
_PARTIAL_VALIDATION_DIVISOR = 8  # A partial validation takes one case in so many.
_AMPLE_MARGIN = 0.25  # It is enough if every case leaves this fraction of a limit unused.
_NEAR_BOUND = 0.04  # A best within this fraction of a gain's range may be held back by the bound.
_STEPS_BEYOND_BOUND = np.array([1, 2, 4, 8])  # in eighths of the way from the best to the widened bound
_RESCUE_STEPS = (-0.4, -0.15, -0.05, 0.05, 0.15, 0.4)  # of a gain's range, tried before a case is excused


class RunState(Enum):
    """What a run knows about the requirements. It only moves down this list."""

    UNSCREENED = auto()  # It minimises the fitness, and has not looked at the requirements.
    SCREENED = auto()  # It minimises the fitness, and its best was feasible at every check.
    CONSTRAINED = auto()  # It has hard cases, of its own or from an earlier round.


class Progress(Enum):
    """Where a generation stands. All but the first bring a review."""

    EVOLVING = auto()
    HALFWAY = auto()  # Half the allowed generations are gone, and the run is still unscreened.
    SETTLED = auto()  # The best has just stood for `settling_generations`.
    LAST = auto()  # The optimiser has stalled, or is out of generations.


class Validation(Enum):
    """How a run without hard cases validates its last best."""

    FULL = auto()
    PARTIAL_IF_AMPLE = auto()  # The search completes it later, if these gains are about to be chosen.


class Problem(NamedTuple):
    """The optimisation problem as it stands. Runs revise it, and the next round starts from the result."""

    space: Space
    constraints: ChanceConstraints
    hard: HardCases


class Incumbent(NamedTuple):
    """The best gains of the earlier rounds."""

    gains: np.ndarray
    validation: ValidationResult | None


@dataclass(frozen=True)
class Step:
    """One generation, as generations.parquet shows it."""

    generation: int
    best: np.ndarray
    score_s: float
    stalled: int  # generations without progress
    simulations: int  # since the run began

    @property
    def fitness_s(self) -> float:
        """The best gains' fitness, or NaN if they fail the hard cases or lack the stability margins."""
        return self.score_s if self.score_s < INFEASIBLE_S else math.nan

    @property
    def shortfall(self) -> float:
        """The best gains' shortfall on the hard cases, or NaN if they lack the stability margins."""
        if self.score_s < INFEASIBLE_S:
            return 0.0
        return self.score_s / SHORTFALL_SCALE_S if self.score_s < UNSTABLE_S else math.nan


def _has_ample_margin(violations: np.ndarray) -> bool:
    """Return True if further cases are unlikely to break a limit, given the first few as (cases, limits).

    For each limit, the worst of them must be far inside it, or further from it than from the median.
    """
    worst = violations.max(axis=0)
    beyond_worst = 2 * worst - np.median(violations, axis=0)
    return bool(((worst <= -_AMPLE_MARGIN) | (beyond_worst <= -GUARD_BANDS[Level.SAFE])).all())


class SearchRun:
    """One run of a search. `carry_out` fills in its results."""

    def __init__(
        self, evaluator: Evaluator, problem: Problem, number: int, round_number: int, validating: Validation
    ) -> None:
        self.arguments = (problem, number, round_number, validating)  # to make it again on a worker
        self.problem = problem
        self.number = number
        self.round = round_number
        self._evaluator = evaluator
        self._validating = validating
        self._scenario = evaluator.scenario
        self._tuning = evaluator.scenario.tuning
        # A long stall is two thirds of the stall that ends the run, which leaves time to act on it.
        self._long_stall = self._tuning.stall_generations * 2 // 3
        cases = self._tuning.cases if cases_differ(self._scenario) else 1
        sample = Sample(evaluator.seed, f"tuning {number}", 0, cases)
        self.trial = Trial(
            self._scenario, sample, evaluator.earlier, single=evaluator.single, token=evaluator.token
        )
        self.topic = f"{self._scenario.name} run {number}"

        self.steps: list[Step] = []
        self.stop_reason = ""
        self.winner = np.empty(0)
        self.validation: ValidationResult | None = None  # the winner's, if there are requirements
        self.fitness_s = 0.0  # the winner's, on this run's own cases
        self.validation_fitness_s = 0.0  # the winner's, on the shared cases; the search sets it

        self._candidates: list[ValidationResult] = []  # the bests validated so far; only these can win
        self._incumbent_validation: ValidationResult | None = None
        self._checked_score_s = math.inf  # the last score screened or validated since the optimiser started
        self._feasible_score_s = math.inf  # the best score that a validation has found feasible
        self._margins_text: str | None = None  # from the latest check of the requirements
        self._simulations = 0  # without those of the objective in use

    @property
    def state(self) -> RunState:
        """What the run knows about the requirements so far."""
        if self.problem.hard:
            return RunState.CONSTRAINED
        return RunState.UNSCREENED if self._margins_text is None else RunState.SCREENED

    def carry_out(self, incumbent: Incumbent | None, active: set[str]) -> None:
        """Evolve until the run ends, and choose its winner.

        `active` holds the topics of the runs that share the workers, over all phases. This run leaves it.
        """
        inserted = self.problem.space.given
        if incumbent:
            inserted = [incumbent.gains, *inserted]
            self._adopt(incumbent)
        try:
            for start in range(_MOST_STARTS):
                inserted = self._optimise(start, inserted, lambda: len(active))
                if not inserted:
                    break
        finally:
            active.discard(self.topic)
            show(self.topic, "")
        self._choose_winner()

    def _adopt(self, incumbent: Incumbent) -> None:
        """Make a feasible incumbent the candidate to beat."""
        result = self._incumbent_validation = incumbent.validation
        if self.state is RunState.CONSTRAINED and result and self._is_feasible(result):
            self._candidates = [result]
            self._feasible_score_s = self.own_fitness_s(result.gains)
            self._note_margins(result)

    def _optimise(
        self, start: int, inserted: Sequence[np.ndarray], active_runs: Callable[[], int]
    ) -> list[np.ndarray]:
        """Evolve under the present problem. Return the gains to restart from, or none if the run has ended.

        `start` counts the optimiser's earlier starts in this run. The `inserted` gains join its first
        population, and the rest of that is random.
        """
        evaluator = self._evaluator
        space = self.problem.space
        journal = Journal(evaluator.parts, f"run-{self.number}-{start}")
        objective = RunObjective(self.trial, self.problem.hard, space, evaluator.pool, journal, active_runs)
        if start == 0:
            seeds = seed_sequence(evaluator.seed, "optimiser", self._scenario.name, self.number)
            counters = (0, 0)
        else:
            seeds = seed_sequence(evaluator.seed, "optimiser", self._scenario.name, self.number, start)
            # The stall count carries over, but is capped so that a third of `stall_generations` is left.
            counters = (self.steps[-1].generation + 1, min(self.steps[-1].stalled, self._long_stall))
        seed = int(seeds.generate_state(1)[0])
        positions = [space.positions_of(gains) for gains in inserted[: self._tuning.population]]
        self._checked_score_s = math.inf
        try:
            for generation in evolve(objective, len(space), self._tuning, seed, positions, start=counters):
                evaluator.pool.check()  # Generations from the journal wait on no task, which would check it.
                best = space.gains_at(generation.best[None])[0]
                step = Step(generation.number, best, generation.best_fitness, generation.stalled, 0)
                restart_from = self._review(objective, generation, step)
                self.steps.append(replace(step, simulations=self._simulations + objective.simulations))
                self.stop_reason = generation.stop or ""
                self._show(step)
                if restart_from and step.generation < self._tuning.max_generations:
                    self.stop_reason = "stalled"  # This stands if no start is left.
                    return restart_from
        finally:
            self._simulations += objective.simulations
            journal.save()
        return []

    def _progress(self, generation: Generation, step: Step) -> Progress:
        if generation.stop:
            return Progress.LAST
        # A restart inherits its stall, but a best that new hard cases have set back has not settled.
        set_back = bool(self.steps) and self.steps[-1].score_s < _SETBACK_RATIO * step.score_s
        if step.stalled == settling_generations(self._tuning) and not set_back:
            return Progress.SETTLED
        if self.state is RunState.UNSCREENED and step.generation == self._tuning.max_generations // 2:
            return Progress.HALFWAY
        return Progress.EVOLVING

    def _review(self, objective: RunObjective, generation: Generation, step: Step) -> list[np.ndarray]:
        """Carry out steps 2 and 3. Return the gains to restart from, or none if the problem is unchanged."""
        space = self.problem.space
        state = self.state
        progress = self._progress(generation, step)

        beyond_bounds = []
        if progress in (Progress.SETTLED, Progress.LAST):
            beyond_bounds = self._widen_bounds(objective, step)
        changed = bool(beyond_bounds)

        if self.problem.constraints.limits and step.score_s < UNSTABLE_S:
            if progress is Progress.LAST:  # The run may end here, even if its bounds have just moved.
                changed |= self._validate(step)
            elif progress is not Progress.EVOLVING and not changed:
                changed = self._validate(step) if state is RunState.CONSTRAINED else self._screen(step)

        if not changed and step.shortfall > 0 and step.stalled == self._long_stall and self._candidates:
            changed = self._excuse_unavoidable_failures()
        if not changed:
            return []

        kept = self._tuning.population * 3 // 4
        if self.state is RunState.CONSTRAINED and state is not RunState.CONSTRAINED:
            # A population bred without the requirements has little to offer under them.
            kept = self._tuning.elites
        return [*beyond_bounds, *space.given, *space.gains_at(generation.ranked()[:kept])]

    def _widen_bounds(self, objective: RunObjective, step: Step) -> list[np.ndarray]:
        """Move the proposed bounds that hold the best back, and return the better gains found beyond them."""
        space = self.problem.space
        sides = []
        better = []
        for at, (gene, position) in enumerate(zip(space.genes, space.positions_of(step.best), strict=True)):
            upward = bool(position > 0.5)
            wider = gene.widened(upward)
            if min(position, 1 - position) > _NEAR_BOUND or wider == gene:
                continue
            eighths = np.linspace(wider.position(step.best[at]), 1.0 if upward else 0.0, 9)
            probes = np.tile(step.best, (len(_STEPS_BEYOND_BOUND), 1))
            probes[:, at] = wider.value(eighths[_STEPS_BEYOND_BOUND])
            scores_s = objective.scores(probes, in_population=False)
            if scores_s.min() < step.score_s * (1 - self._tuning.stall_tolerance):
                sides.append((at, upward))
                better.append(probes[scores_s.argmin()])
        self.problem = self.problem._replace(space=space.widened(sides))
        return better

    def _improves_on(self, step: Step, score_s: float) -> bool:
        return step.score_s <= score_s * (1 - self._tuning.stall_tolerance)

    def _screen(self, step: Step) -> bool:
        """Check a new best on the first validation cases. Return True if that brings hard cases."""
        if not self._improves_on(step, self._checked_score_s):
            return False
        self._checked_score_s = step.score_s
        count = min(self._tuning.validation_cases, self.problem.constraints.case_count)
        return self._revise_hard_cases(self._check_requirements(step.best, count))

    def _validate(self, step: Step) -> bool:
        """Make the best a candidate, unless it cannot win. Return True if that changes the hard cases."""
        constrained = self.state is RunState.CONSTRAINED
        if constrained and not self._improves_on(step, min(self._checked_score_s, self._feasible_score_s)):
            return False
        self._checked_score_s = step.score_s
        if constrained and self._loses_to_a_feasible_candidate(step.best):
            return False
        result = self._validation_of(step.best)
        self._candidates.append(result)
        if constrained and self._is_feasible(result):
            self._feasible_score_s = min(self._feasible_score_s, step.score_s)
        return self._revise_hard_cases(result)

    def _loses_to_a_feasible_candidate(self, gains: np.ndarray) -> bool:
        feasible = [result for result in self._candidates if self._is_feasible(result)]
        return bool(feasible) and self._loses_to(min(feasible, key=lambda result: result.fitness_s), gains)

    def _loses_to_the_incumbent(self, gains: np.ndarray) -> bool:
        rival = self._incumbent_validation
        return rival is not None and self._is_feasible(rival) and self._loses_to(rival, gains)

    def _loses_to(self, rival: ValidationResult, gains: np.ndarray) -> bool:
        """Return True if the rival's fitness is at least as low on the first validation cases.

        Those are used because progress on a run's few tuning cases is often luck.
        """
        new_s, rival_s = self._evaluator.fitness_s(np.array([gains, rival.gains]))
        self._simulations += 2 * self._evaluator.case_count
        return bool(new_s >= rival_s)

    def _validation_of(self, gains: np.ndarray) -> ValidationResult:
        """Simulate all the validation cases, or only the first few for gains that have ample margin or cannot win."""
        constraints = self.problem.constraints
        if self.state is not RunState.CONSTRAINED:
            cannot_win = self._loses_to_the_incumbent(gains)
            if cannot_win or self._validating is Validation.PARTIAL_IF_AMPLE:
                few = max(constraints.case_count // _PARTIAL_VALIDATION_DIVISOR, 1)
                result = self._check_requirements(gains, few)
                if cannot_win or _has_ample_margin(violation(result.signed_metrics, constraints.limits)):
                    return result
        return self._check_requirements(gains, constraints.case_count)

    def _check_requirements(self, gains: np.ndarray, count: int) -> ValidationResult:
        """Simulate the first `count` validation cases, and excuse those that never reach this phase."""
        constraints = self.problem.constraints
        (result,) = self._evaluator.validate(gains[None], constraints.limits, count, self.trial.single)
        excused = constraints.excused.copy()
        excused[:count] |= result.unreached
        self.problem = self.problem._replace(constraints=replace(constraints, excused=excused))
        self._simulations += count
        self._note_margins(result)
        return result

    def _is_feasible(self, result: ValidationResult) -> bool:
        return self.problem.constraints.shortfall(result.signed_metrics) == 0

    def _revise_hard_cases(self, result: ValidationResult) -> bool:
        """Revise the hard cases if they misjudge these gains, and return True if so."""
        _, constraints, hard = self.problem
        if not hard.misjudge(constraints, result.signed_metrics):
            return False
        self.problem = self.problem._replace(hard=hard.revised(constraints, result.signed_metrics))
        return True

    def _excusable_failures(self, result: ValidationResult) -> np.ndarray:
        """Return, as (cases, limits), the failures that may be excused if no change of one gain helps them.

        One kind is a failure of a requirement that is met but not safe, if such failures are at most twice
        the fraction that it allows. The other is a case that ends early, if fewer than half of them do.
        """
        constraints = self.problem.constraints
        violations = constraints.violations(result.signed_metrics)
        met_but_not_safe = (violations[Level.MET] == 0) & (violations[Level.SAFE] > 0)
        failing = self._fails(result.signed_metrics) & ~constraints.excused & met_but_not_safe
        few = failing.mean(axis=0) <= [2 * (1 - limit.probability) for limit in constraints.limits]
        ended = result.signed_metrics >= ENDED_EARLY
        return (failing & few) | (ended & ~constraints.excused & (ended.mean(axis=0) < 0.5))

    def _fails(self, signed_metrics: np.ndarray) -> np.ndarray:
        return violation(signed_metrics, self.problem.constraints.limits) > -GUARD_BANDS[Level.SAFE]

    def _excuse_unavoidable_failures(self) -> bool:
        """Excuse the failures that no change of one gain helps, and return True if there are any."""
        space, constraints, hard = self.problem
        result = self._candidates[-1]
        unavoidable = self._excusable_failures(result)
        cases = np.flatnonzero(unavoidable.any(axis=1))
        if not cases.size:
            return False
        moves = np.concatenate([step * np.eye(len(space)) for step in _RESCUE_STEPS])
        probes = space.gains_at(np.clip(space.positions_of(result.gains) + moves, 0, 1))
        with_fitness = self._evaluator.signed_metrics(
            probes, constraints.limits, cases.tolist(), single=self.trial.single
        )
        tried = with_fitness[..., :-1]
        self._simulations += len(probes) * len(cases)
        ended = result.signed_metrics[cases] >= ENDED_EARLY
        unavoidable[cases] &= np.where(ended, tried >= ENDED_EARLY, self._fails(tried)).all(axis=0)
        if not unavoidable.any():
            return False
        constraints = replace(constraints, excused=constraints.excused | unavoidable)
        self.problem = Problem(space, constraints, hard.revised(constraints, result.signed_metrics))
        return True

    def _choose_winner(self) -> None:
        last = self.steps[-1]
        constraints = self.problem.constraints
        if constraints.limits and not self._candidates and last.score_s < UNSTABLE_S:
            # The run was out of starts before it came to a validation.
            self._candidates.append(self._check_requirements(last.best, constraints.case_count))
        self.winner = last.best
        if self._candidates:
            self.validation = min(
                self._candidates,
                key=lambda result: (constraints.shortfall(result.signed_metrics), result.fitness_s),
            )
            self.winner = self.validation.gains
        if not self.trial.single and last.score_s < INFEASIBLE_S and np.array_equal(self.winner, last.best):
            self.fitness_s = last.score_s
        else:
            self.fitness_s = self.own_fitness_s(self.winner)

    @property
    def is_partly_validated(self) -> bool:
        """True if the winner has been simulated on only the first of the validation cases."""
        return (
            self.validation is not None
            and len(self.validation.signed_metrics) < self.problem.constraints.case_count
        )

    def complete_validation(self) -> bool:
        """Simulate the winner on all the validation cases, and return True if its validation was partial."""
        if not self.is_partly_validated:
            return False
        count = self.problem.constraints.case_count
        self.validation = self._check_requirements(self.winner, count)
        self.steps[-1] = replace(self.steps[-1], simulations=self.steps[-1].simulations + count)
        return True

    def own_fitness_s(self, gains: np.ndarray) -> float:
        """Return the fitness of one set of gains on this run's tuning cases, in double precision."""
        trial = replace(self.trial, single=False)
        values = self.problem.space.values(gains[None])
        found = self._evaluator.parts.remember(
            f"rescored-{self.number}-{digest(gains)}",
            lambda: {"fitness": self._evaluator.pool.run(fitness_task, trial, values)},
        )
        return float(combine(found["fitness"][0], self._tuning.worst_share))

    def _note_margins(self, result: ValidationResult) -> None:
        constraints = self.problem.constraints
        margins = zip(constraints.limits, constraints.requirement_margins(result.signed_metrics), strict=True)
        self._margins_text = ", ".join(limit.margin_text(margin) for limit, margin in margins)

    def _show(self, step: Step) -> None:
        best = (
            "seeking feasible gains" if math.isnan(step.fitness_s) else f"best fitness {step.fitness_s:.5g} s"
        )
        text = (
            f"{self.topic}: generation {step.generation}, {best},"
            f" stalled {step.stalled}/{self._tuning.stall_generations}"
        )
        if self._margins_text:
            text += f"; margin: {self._margins_text}"
        show(self.topic, text)

"""The search for one phase's gains.

It minimises the fitness, subject to the stability margins and to the requirements as chance constraints
(constraints.py). One run of an optimiser may stick on a poor optimum or fit only its own few cases, so runs
are repeated until they agree:

1. Gains that change nothing are held, and leave the search (held_gains.py).
2. A round makes `tuning.runs_per_round` runs side by side (run.py). Each has its own seed and its own tuning
   cases, and has the incumbent, the best gains so far, in its first population.
3. The winners of all runs are ranked on the shared validation cases: by stability margins, then by their
   shortfall in the requirements, then by fitness.
4. What the runs learnt is merged for the next round: widened bounds, excused cases and hard cases. The first
   time that the best gains fail a requirement even at the met level, every proposed bound is widened.
5. The search has converged if the round's best agrees with the incumbent or, under hard cases, makes no
   progress on it. Otherwise it goes back to step 2, until `tuning.max_runs` runs are made.
6. Before the last round, and before the search ends, a best that was only partly validated is validated in
   full. If it then proves infeasible, the search has not converged.

tune.py then takes the best run's winner. If single precision has misjudged it, the search is made again in double.
If it fails a requirement, a compromise is sought (conflict.py). If it passes, it is moved away from any nearby
failure (placement.py). Last, its sensitivity is checked (sensitivity.py).
"""

import functools
import itertools
import math
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tuner.mission.scenario import Scenario
from tuner.model.metric import Limit
from tuner.simulation.assembly import allows_single
from tuner.simulation.gains import GainTable, known_values
from tuner.simulation.stability import margin_shortfall
from tuner.study import Study, show
from tuner.tuning.constraints import ChanceConstraints, Level
from tuner.tuning.evaluator import Evaluator, full_validation_cases
from tuner.tuning.hard_cases import HardCases
from tuner.tuning.held_gains import hold_gains_without_effect
from tuner.tuning.remote import carry_out_remotely
from tuner.tuning.run import Incumbent, Problem, SearchRun, Validation
from tuner.tuning.sensitivity import SIGNIFICANT_CHANGE, disagreeing_gains
from tuner.tuning.space import Space

# From this many runs in a round, each goes to a worker whole: the main process cannot breed for more.
MANY_RUNS = 8
_SHORTFALL_PROGRESS = 0.8  # A round that brings the shortfall below this fraction of the last has progressed.
# Partly validated gains must lower the fitness by this fraction to displace any that are validated in full.
_WORTH_VALIDATING = 0.003
_MARGINS_DIFFER = "their requirement margins"  # It ends the warning "the last two bests differ in".


class SearchState(Enum):
    """What the latest round has shown."""

    NOT_COMPARED = auto()  # There has been no second round yet.
    DISAGREEING = auto()  # The round's best and the incumbent differ in `Search.differences`.
    CONVERGED = auto()


class Bounds(Enum):
    """How far the search has looked beyond the proposed bounds."""

    WIDENED_AS_NEEDED = auto()  # Only those have moved that held a run's best back.
    ALL_WIDENED = auto()  # All have moved once, because no gains met the requirements.


class Rank(NamedTuple):
    """What orders the winners of runs. Less is better, and an earlier field outweighs a later one."""

    instability: float
    shortfall: float
    validation_fitness_s: float


def searches_in_single(scenario: Scenario) -> bool:
    """Return True if this phase and its laws can be searched in single precision."""
    if not allows_single(scenario):
        return False
    try:
        return all(law.compiled.single.address for law in scenario.law.parts)
    except Exception:  # A user's law may mix types in a way that only double precision allows.
        return False


def limits_to_meet(scenario: Scenario) -> tuple[Limit, ...]:
    """Return the requirements that constrain the search, which are none if it is told to ignore them."""
    return scenario.limits if scenario.tuning.requirements == "meet" else ()


def open_evaluator(
    study: Study, scenario: Scenario, table: GainTable, topic: str, in_double: bool = False
) -> Evaluator:
    """Return an evaluator whose space has only the gains that matter. It saves its work under `topic`.

    It works in single precision where it can, unless `in_double` is True.
    """
    earlier = {link.name: table[link.name] for link in scenario.chain[:-1] if link.name in table}
    space = Space.of(scenario, known_values(scenario, table))
    parts = study.folder.parts / scenario.name / topic
    single = not in_double and searches_in_single(scenario)
    evaluator = Evaluator(study.seed, study.pool, scenario, space, earlier, parts, single)
    return replace(evaluator, space=hold_gains_without_effect(evaluator))


class Search:
    """The rounds of runs for one phase. After `carry_out`, `best` is the run that won."""

    def __init__(self, study: Study, scenario: Scenario, table: GainTable, in_double: bool = False) -> None:
        self._study = study
        self.scenario = scenario
        self.evaluator = open_evaluator(
            study, scenario, table, "tune-in-double" if in_double else "tune", in_double
        )
        limits = limits_to_meet(scenario)
        excused = np.zeros((full_validation_cases(scenario, limits), len(limits)), bool)
        self.problem = Problem(self.evaluator.space, ChanceConstraints(limits, excused), HardCases())
        self.runs: list[SearchRun] = []
        self.state = SearchState.NOT_COMPARED
        self.differences: list[str] = []
        self._bounds = Bounds.WIDENED_AS_NEEDED
        self._instabilities: dict[SearchRun, float] = {}  # of each winner, since the ranking asks often

    @property
    def best(self) -> SearchRun:
        """The finished run whose winner ranks first."""
        return min(self.runs, key=self._rank)

    def carry_out(self, active: set[str]) -> None:
        """Make rounds until the search converges or is out of runs.

        `active` holds the topics of the runs that share the workers, over all phases.
        """
        name = self.scenario.name
        while self._rounds_left() > 0:
            runs = self._next_round()
            self._carry_out_runs(runs, active)
            show(name, f"{name}: comparing the winners of round {runs[0].round}")
            self._conclude_round(runs)
            self._write_tables()
            show(name, "")

    def _rounds_left(self) -> int:
        if self.state is SearchState.CONVERGED:
            return 0
        tuning = self.scenario.tuning
        return math.ceil((tuning.max_runs - len(self.runs)) / tuning.runs_per_round)

    def _next_round(self) -> list[SearchRun]:
        tuning = self.scenario.tuning
        done = len(self.runs)
        # A partial validation may prove wrong, so it needs a later round or feasible gains to fall back on.
        can_recover = self._rounds_left() > 1 or bool(self.runs and self._shortfall(self.best) == 0)
        validating = Validation.PARTIAL_IF_AMPLE if can_recover else Validation.FULL
        return [
            SearchRun(self.evaluator, self.problem, number, done // tuning.runs_per_round, validating)
            for number in range(done, min(done + tuning.runs_per_round, tuning.max_runs))
        ]

    def _carry_out_runs(self, runs: list[SearchRun], active: set[str]) -> None:
        pool = self.evaluator.pool
        name = self.scenario.name
        incumbent = Incumbent(self.best.winner, self.best.validation) if self.runs else None
        if len(runs) >= MANY_RUNS and pool.is_remote:
            show(name, f"{name}: round {runs[0].round}, {len(runs)} runs on the workers")
            jobs = [functools.partial(carry_out_remotely, self.evaluator, run, incumbent) for run in runs]
        else:
            active.update(run.topic for run in runs)
            jobs = [functools.partial(run.carry_out, incumbent, active) for run in runs]
        pool.side_by_side(jobs)

    def _conclude_round(self, runs: list[SearchRun]) -> None:
        """Carry out steps 3 to 6."""
        incumbent = self.best if self.runs else None
        fitnesses_s = self.evaluator.fitness_s(np.array([run.winner for run in runs]))
        for run, fitness_s in zip(runs, fitnesses_s, strict=True):
            run.validation_fitness_s = float(fitness_s)
        self.runs += runs
        self._merge_problems(runs)
        if incumbent:
            self._note_differences(self._differences_between(incumbent, min(runs, key=self._rank)))
        if self._rounds_left() <= 1:  # This includes a search that has just converged.
            proved_infeasible = self._validate_best_in_full()
            if proved_infeasible and incumbent:
                self._note_differences([_MARGINS_DIFFER])

    def _note_differences(self, differences: list[str]) -> None:
        self.differences = differences
        self.state = SearchState.DISAGREEING if differences else SearchState.CONVERGED

    def _shortfall(self, run: SearchRun) -> float:
        constraints = self.problem.constraints
        if not constraints.limits:
            return 0.0
        return constraints.shortfall(run.validation.signed_metrics) if run.validation else math.inf

    def _rank(self, run: SearchRun) -> Rank:
        if run not in self._instabilities:
            values = self.problem.space.values(run.winner[None])
            self._instabilities[run] = float(margin_shortfall(self.scenario, values)[0])
        fitness_s = run.validation_fitness_s * (1 + _WORTH_VALIDATING * run.is_partly_validated)
        return Rank(self._instabilities[run], self._shortfall(run), fitness_s)

    def _merge_problems(self, runs: list[SearchRun]) -> None:
        """Carry out step 4: join these runs' bounds and excused cases, and fit the hard cases to the best gains.

        Hard cases are chosen from all the validation cases, so the best's validation is completed for them.
        """
        space = functools.reduce(Space.joined, (run.problem.space for run in runs))
        excused = np.any([run.problem.constraints.excused for run in runs], axis=0)
        constraints = replace(self.problem.constraints, excused=excused)
        self.problem = Problem(space, constraints, self.problem.hard)  # The ranking depends on it.
        best = self.best
        hard = next((run.problem.hard for run in (best, *runs) if run.problem.hard), HardCases())
        if hard:
            best.complete_validation()
        if best.validation:
            signed_metrics = best.validation.signed_metrics
            if hard:
                hard = hard.revised(constraints, signed_metrics)
            fails_met_level = constraints.violations(signed_metrics)[Level.MET].any()
            if fails_met_level and self._bounds is Bounds.WIDENED_AS_NEEDED:
                # The way to a pass may lie beyond a bound that the best is not near.
                space = space.widened(itertools.product(range(len(space)), (False, True)))
                self._bounds = Bounds.ALL_WIDENED
        self.problem = Problem(space, constraints, hard)

    def _differences_between(self, incumbent: SearchRun, challenger: SearchRun) -> list[str]:
        """Return what the incumbent and the round's best differ in, which is nothing if they agree.

        The first rule that applies decides:

        1. They differ if the shortfall has fallen markedly, but is still above zero.
        2. Under hard cases, they agree unless the one that ranks first has a significantly lower fitness than
           the incumbent. So they agree whenever the incumbent stays the best.
        3. They differ in each gain that is far apart and changes the fitness, whichever of them ranks first.
        """
        better, worse = sorted([incumbent, challenger], key=self._rank)
        if 0 < self._shortfall(better) < _SHORTFALL_PROGRESS * self._shortfall(incumbent):
            return [_MARGINS_DIFFER]
        # On a requirement's limit many gains are equally good, so only progress in fitness counts.
        to_beat_s = (1 - SIGNIFICANT_CHANGE) * incumbent.validation_fitness_s
        if self.problem.hard and better.validation_fitness_s > to_beat_s:
            return []
        factor = self.scenario.tuning.agreement
        return disagreeing_gains(self.evaluator, self.problem.space, better.winner, worse.winner, factor)

    def _validate_best_in_full(self) -> bool:
        """Complete the best gains' validation, if it was partial.

        If they then prove infeasible, revise the hard cases and return True.
        """
        if not self.best.complete_validation():
            return False
        self._merge_problems(self.runs)
        while self.best.complete_validation():  # The full result may have put another run first.
            self._merge_problems(self.runs)
        best = self.best
        if self._shortfall(best) == 0:
            return False
        assert best.validation
        hard = self.problem.hard.revised(self.problem.constraints, best.validation.signed_metrics)
        self.problem = self.problem._replace(hard=hard)
        return True

    def _write_tables(self) -> None:
        folder = self._study.folder
        space = self.problem.space
        steps = [step for run in self.runs for step in run.steps]
        generations = {
            "run": [run.number for run in self.runs for _ in run.steps],
            "generation": [step.generation for step in steps],
            "best_fitness_s": [step.fitness_s for step in steps],
            "shortfall": [step.shortfall for step in steps],
            "evaluations": [step.simulations for step in steps],
            "stalled": [step.stalled for step in steps],
        }
        bests = space.columns(np.array([step.best for step in steps]))
        folder.write_table(self.scenario.name, "generations", generations | bests)
        best = self.best
        runs = {
            "run": [run.number for run in self.runs],
            "round": [run.round for run in self.runs],
            "fitness_s": [run.fitness_s for run in self.runs],
            "validation_fitness_s": [run.validation_fitness_s for run in self.runs],
            "shortfall": [self._shortfall(run) for run in self.runs],
            "generations": [run.steps[-1].generation for run in self.runs],
            "evaluations": [run.steps[-1].simulations for run in self.runs],
            "stop_reason": [run.stop_reason for run in self.runs],
            "chosen": [run is best for run in self.runs],
        }
        winners = space.columns(np.array([run.winner for run in self.runs]))
        folder.write_table(self.scenario.name, "runs", runs | winners)

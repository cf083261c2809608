"""Sends a whole run to a worker as one task. Many runs would otherwise wait for the main process to breed them."""

import contextlib
import json
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from tuner.execution.pool import ThreadPool
from tuner.mission.scenario import Scenario
from tuner.results.folder import Arrays, Unsaved
from tuner.simulation.gains import GainTable
from tuner.tuning.evaluator import Evaluator, ValidationResult
from tuner.tuning.hard_cases import HardCases
from tuner.tuning.run import Incumbent, Problem, SearchRun, Step
from tuner.tuning.space import Space


def _as_arrays(run: SearchRun) -> Arrays:
    """Return a finished run's results in a form that the folder can keep."""
    space, constraints, hard = run.problem
    validation = run.validation
    steps = [
        [step.generation, step.score_s, step.stalled, step.simulations, *step.best] for step in run.steps
    ]
    rest = [run.stop_reason, run.fitness_s, validation.fitness_s if validation else None, astuple(hard)]
    return {
        "steps": np.array(steps),
        "winner": run.winner,
        "bounds": np.array([(gene.low, gene.high) for gene in space.genes]),
        "excused": constraints.excused,
        "signed_metrics": validation.signed_metrics if validation else np.empty(0),
        "rest": np.array(json.dumps(rest)),
    }


def _restore(run: SearchRun, found: Arrays) -> None:
    """Give a run the results that `_as_arrays` took from its copy."""
    space, constraints, _ = run.problem
    run.stop_reason, run.fitness_s, validated_s, (cases, binding) = json.loads(str(found["rest"]))
    genes = tuple(
        replace(gene, low=low, high=high)
        for gene, (low, high) in zip(space.genes, found["bounds"].tolist(), strict=True)
    )
    hard = HardCases(tuple(tuple(map(tuple, level)) for level in cases), tuple(binding))
    run.problem = Problem(replace(space, genes=genes), replace(constraints, excused=found["excused"]), hard)
    run.steps = [
        Step(int(row[0]), row[4:], float(row[1]), int(row[2]), int(row[3])) for row in found["steps"]
    ]
    run.winner = found["winner"]
    if validated_s is not None:
        run.validation = ValidationResult(run.winner, found["signed_metrics"], validated_s)


def run_task(
    seed: int,
    scenario: Scenario,
    space: Space,
    earlier: GainTable,
    single: bool,
    arguments: tuple[Any, ...],
    incumbent: Incumbent | None,
) -> Arrays:
    """Carry out a run on a worker. That may not see the folder, so a lost run starts again, to the same result."""
    with contextlib.closing(ThreadPool(1)) as pool:
        run = SearchRun(Evaluator(seed, pool, scenario, space, earlier, Unsaved(), single), *arguments)
        run.carry_out(incumbent, {run.topic})
    return _as_arrays(run)


def carry_out_remotely(evaluator: Evaluator, run: SearchRun, incumbent: Incumbent | None) -> None:
    """Do on a worker what `run.carry_out` does here, and give `run` the results."""
    call = (
        evaluator.seed,
        evaluator.scenario,
        evaluator.space,
        evaluator.earlier,
        evaluator.single,
        run.arguments,
        incumbent,
    )
    found = evaluator.parts.remember(f"whole-run-{run.number}", lambda: evaluator.pool.run(run_task, *call))
    _restore(run, found)

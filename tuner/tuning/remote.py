"""A whole run as one task. Many runs side by side would otherwise wait for the one command that breeds them all."""

import json
from dataclasses import astuple, replace
from typing import Any, cast

import numpy as np

from tuner.execution.pool import ThreadPool
from tuner.results.folder import Arrays, Parts
from tuner.study import Study
from tuner.tuning.hard_cases import HardCases
from tuner.tuning.judge import Judge, Standing
from tuner.tuning.room import Standard
from tuner.tuning.run import Ground, Run, Step


class _Nowhere(Parts):
    """A worker may not see the folder. A run that is lost is made again, to the same result."""

    def __init__(self) -> None:
        self._kept: dict[str, Arrays] = {}

    def save(self, name: str, arrays: Any) -> None:
        self._kept[name] = arrays

    def load(self, name: str) -> Arrays | None:
        return self._kept.get(name)


def _as_arrays(run: Run) -> Arrays:
    (space, standard, hard), standing = run.ground, run.standing
    return {
        "steps": np.array(
            [
                [step.generation, step.score_s, step.stalled, step.simulations, *step.best]
                for step in run.steps
            ]
        ),
        "winner": run.winner,
        "bounds": np.array([(gene.low, gene.high) for gene in space.genes]),
        "excused": standard.excused,
        "badness": standing.badness if standing else np.empty(0),
        "rest": np.array(
            json.dumps([run.stop, run.fitness_s, standing and standing.fitness_s, astuple(hard)])
        ),
    }


def _restore(run: Run, found: Arrays) -> None:
    (space, standard, _), (run.stop, run.fitness_s, standing_s, (numbers, binding)) = (
        run.ground,
        json.loads(str(found["rest"])),
    )
    genes = (
        replace(gene, low=low, high=high)
        for gene, (low, high) in zip(space.genes, found["bounds"].tolist(), strict=True)
    )
    hard = HardCases(tuple(tuple(map(tuple, level)) for level in numbers), tuple(binding))
    run.ground = Ground(replace(space, genes=tuple(genes)), Standard(standard.limits, found["excused"]), hard)
    run.steps = [
        Step(int(row[0]), row[4:], float(row[1]), int(row[2]), int(row[3])) for row in found["steps"]
    ]
    run.winner = found["winner"]
    run.standing = None if standing_s is None else Standing(run.winner, found["badness"], standing_s)


def run_task(
    judge: Judge, seed: int, arguments: tuple[Any, ...], incumbent: tuple[np.ndarray, Standing | None] | None
) -> Arrays:
    pool = ThreadPool(1)
    try:
        alone = Study(cast(Any, None), seed, pool, cast(Any, None))
        run = Run(replace(judge, study=alone, parts=_Nowhere()), *arguments)
        run.carry_out(incumbent, set())
    finally:
        pool.close()
    return _as_arrays(run)


def carry_out_remotely(judge: Judge, run: Run, incumbent: tuple[np.ndarray, Standing | None] | None) -> None:
    bare = replace(judge, study=cast(Any, None), parts=cast(Any, None))
    _restore(
        run,
        judge.parts.remember(
            f"whole-run-{run.number}",
            lambda: judge.study.pool.run(run_task, bare, judge.study.seed, run.arguments, incumbent),
        ),
    )

"""Measures the search itself on the picosat: fitness on unseen cases against simulations spent.

    python -m tests.benchmarks.search [algorithms|operators|cases] [SEEDS]

Each figure is the excess of the unseen fitness over the best that any run of the study found.
"""

import functools
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import tuner
from tests.support import CAMPAIGNS
from tuner.execution.choose import usable_cores
from tuner.execution.pool import ThreadPool
from tuner.mission.schema.plan import ALGORITHMS
from tuner.results.folder import Parts
from tuner.simulation.gains import known_values
from tuner.simulation.sampling import Sample
from tuner.tuning.evolution import evolve
from tuner.tuning.genetic import Genetic
from tuner.tuning.hard_cases import HardCases
from tuner.tuning.objective import Journal, RunObjective
from tuner.tuning.space import Space
from tuner.tuning.tasks import Trial, fitness_task

BUDGETS = (1000, 2000, 4000, 8000)
UNSEEN_CASES = 64
# Each entry gives keys of [tuning], and operators of the genetic algorithm.
STUDIES = {
    "algorithms": {
        **{name: ({"algorithm": name}, {}) for name in ALGORITHMS},
        "genetic, double precision, none dropped": ({"precision": "double", "drop_hopeless": False}, {}),
    },
    "operators": {
        "the defaults": ({}, {}),
        **{f"tournament of {size}": ({}, {"tournament": size}) for size in (2, 8)},
        **{f"crossover index {index}": ({}, {"crossover_index": index}) for index in (5, 20)},
        **{f"mutation index {index}": ({}, {"mutation_index": index}) for index in (5, 50)},
        "half the mutations": ({}, {"mutations": 0.5}),
    },
    "cases": {f"cases = {count}": ({"cases": count}, {}) for count in (1, 2, 4, 8)},
}


def one_run(settings, operators, seed):
    overrides = {f"tuning.{key}": value for key, value in (settings | {"stall_generations": 700}).items()}
    scenario = tuner.load(CAMPAIGNS / "picosat.toml", overrides)._scenarios["nadir"]
    space, tuning = Space.of(scenario, known_values(scenario, {})), scenario.tuning
    trial = Trial(scenario, Sample(seed, "tuning 0", 0, tuning.cases), {}, single=tuning.precision == "auto")
    algorithm, bests = Genetic(tuning.elites, seed, **operators) if operators else None, {}
    with tempfile.TemporaryDirectory() as folder:
        objective = RunObjective(
            trial, HardCases(), space, ThreadPool(1), Journal(Parts(Path(folder)), "run"), lambda: 1
        )

        def without_shortlist(positions, objective=objective, space=space):
            return objective.scores(space.gains_at(positions))

        for generation in evolve(without_shortlist, len(space), tuning, seed, algorithm=algorithm):
            bests |= {budget: generation.best for budget in BUDGETS if objective.simulations <= budget}
            if objective.simulations >= BUDGETS[-1]:
                break
    values = space.values(space.gains_at(np.array(list(bests.values()))))
    return fitness_task(Trial(scenario, Sample(0, "unseen", 0, UNSEEN_CASES), {}), values).mean(axis=1)


def main(study="algorithms", seeds="6"):
    with ProcessPoolExecutor(usable_cores()) as processes:
        started = {
            name: processes.map(functools.partial(one_run, *entry), range(int(seeds)))
            for name, entry in STUDIES[study].items()
        }
        found = {name: np.array(list(runs)) for name, runs in started.items()}
    best = min(runs.min() for runs in found.values())
    print(f"Best unseen fitness {best:.0f} s. Median (worst) excess in % over {seeds} seeds:\n")
    print(
        "| simulations | "
        + " | ".join(f"{budget:,}" for budget in BUDGETS)
        + " |\n"
        + "| --- " * (len(BUDGETS) + 1)
        + "|"
    )
    for name, runs in found.items():
        excess = 100 * (runs / best - 1)
        print(f"| {name} | " + " | ".join(f"{np.median(at):.1f} ({at.max():.1f})" for at in excess.T) + " |")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The whole search for one phase: rounds of re-seeded runs, until successive bests agree."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tuner.mission.scenario import Scenario
from tuner.simulation.fitness import combine
from tuner.simulation.gains import GainTable, known_values
from tuner.simulation.pipeline import allows_single
from tuner.simulation.sampling import Sample, seed_sequence
from tuner.study import Study, show
from tuner.tuning.diagnosis import disagreement
from tuner.tuning.evolution import Generation, evolve
from tuner.tuning.judge import Judge, cases_differ
from tuner.tuning.objective import INFEASIBLE_S, RunObjective
from tuner.tuning.space import Space
from tuner.tuning.tasks import Trial, by_case_task


def searches_in_single(scenario: Scenario) -> bool:
    if not allows_single(scenario):
        return False
    try:
        return bool(scenario.law.compiled.single.address)
    except Exception:  # a user's law may mix types in a way that only double precision allows
        return False


@dataclass
class Run:
    number: int
    round: int
    generations: list[Generation]
    simulations: list[int]
    fitness_s: float = 0.0  # on its own cases, in double precision
    validation_s: float = 0.0

    @property
    def last(self) -> Generation:
        return self.generations[-1]


class Search:
    def __init__(self, study: Study, scenario: Scenario, table: GainTable, running: set[Any]) -> None:
        """`running` is shared by all phases: it holds the runs that are competing for workers."""
        self._study, self.scenario, self._running = study, scenario, running
        self._earlier = {link.name: table[link.name] for link in scenario.chain[:-1] if link.name in table}
        self._parts = study.folder.parts / scenario.name / "tune"
        self.space = Space(scenario, known_values(scenario, table))
        self.judge = Judge(study, scenario, self.space, self._earlier, self._parts)
        self.case_count = scenario.tuning.cases if cases_differ(scenario) else 1
        self.single = searches_in_single(scenario)
        self.runs: list[Run] = []
        self.differing: list[str] | None = None  # between the last two bests; None before there are two

    @property
    def best(self) -> Run:
        return min(self.runs, key=lambda run: run.validation_s)

    def _run(self, number: int, round_number: int, inserted: list[np.ndarray]) -> Run:
        scenario, study, topic = self.scenario, self._study, f"{self.scenario.name} run {number}"
        trial = Trial(
            scenario,
            Sample(study.seed, f"tuning {number}", 0, self.case_count),
            self._earlier,
            single=self.single,
        )
        objective = RunObjective(
            trial, self.space, study.pool, self._parts, f"run-{number}", lambda: len(self._running)
        )
        seed = int(seed_sequence(study.seed, "optimiser", scenario.name, number).generate_state(1)[0])
        run = Run(number, round_number, [], [])
        self._running.add(topic)
        try:
            for generation in evolve(objective, len(self.space), scenario.tuning, seed, inserted):
                run.generations.append(generation)
                run.simulations.append(objective.simulations)
                show(
                    topic,
                    f"{topic}: generation {generation.number}, best fitness {generation.best_fitness:.5g} s,"
                    f" stalled {generation.stalled}/{scenario.tuning.stall_generations}",
                )
        finally:
            self._running.discard(topic)
            show(topic, "")
            objective.save()
        run.fitness_s = run.last.best_fitness
        if self.single and run.fitness_s < INFEASIBLE_S:
            values = self.space.values(self.space.numbers(run.last.best[None]))
            again = functools.partial(study.pool.run, by_case_task, replace(trial, single=False), values)
            by_case = self._parts.remember(f"rescored-{number}", lambda: {"fitness": again()})["fitness"]
            run.fitness_s = float(combine(by_case[0], scenario.tuning.worst_share))
        return run

    def _write_tables(self) -> None:
        history = [
            (run, generation, count)
            for run in self.runs
            for generation, count in zip(run.generations, run.simulations, strict=True)
        ]
        generations = {
            "run": [run.number for run, _, _ in history],
            "generation": [generation.number for _, generation, _ in history],
            "best_fitness_s": [generation.best_fitness for _, generation, _ in history],
            "evaluations": [count for _, _, count in history],
            "stalled": [generation.stalled for _, generation, _ in history],
        }
        self._study.folder.write_table(
            self.scenario.name,
            "generations",
            generations | self.space.columns(np.array([g.best for _, g, _ in history])),
        )
        runs = {
            "run": [run.number for run in self.runs],
            "round": [run.round for run in self.runs],
            "fitness_s": [run.fitness_s for run in self.runs],
            "validation_fitness_s": [run.validation_s for run in self.runs],
            "generations": [run.last.number for run in self.runs],
            "evaluations": [run.simulations[-1] for run in self.runs],
            "stop_reason": [run.last.stop for run in self.runs],
            "chosen": [run is self.best for run in self.runs],
        }
        self._study.folder.write_table(
            self.scenario.name,
            "runs",
            runs | self.space.columns(np.array([run.last.best for run in self.runs])),
        )

    def carry_out(self) -> None:
        tuning, round_number = self.scenario.tuning, 0
        while len(self.runs) < tuning.max_runs and self.differing != []:
            incumbent = self.best if self.runs else None
            inserted = [*([incumbent.last.best] if incumbent else []), *self.space.given]
            numbers = range(len(self.runs), min(len(self.runs) + tuning.runs_per_round, tuning.max_runs))
            finished = self._study.pool.side_by_side(
                [functools.partial(self._run, number, round_number, inserted) for number in numbers]
            )
            show(self.scenario.name, f"{self.scenario.name}: comparing the winners of round {round_number}")
            for run, fitness_s in zip(
                finished, self.judge.ranking_s(np.array([run.last.best for run in finished])), strict=True
            ):
                run.validation_s = float(fitness_s)
            self.runs += finished
            if incumbent:
                # The round's own winner is compared, even when the incumbent stays: that proves nothing.
                pair = sorted(
                    [incumbent, min(finished, key=lambda run: run.validation_s)],
                    key=lambda run: run.validation_s,
                )
                self.differing = disagreement(
                    self.judge, self.space, pair[0].last.best, pair[1].last.best, tuning.agreement
                )
            self._write_tables()
            show(self.scenario.name, "")
            round_number += 1

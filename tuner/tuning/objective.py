"""Scores a generation: from the journal where its gains are known, and on the pool where they are not.

Most new sets of gains have no chance of becoming elites. Two shortcuts spare them. Only a shortlist is simulated,
and the rest get a predicted score (surrogate.py). A set on the shortlist is dropped once it lags the elites. Either
way the set ranks behind the elites, so every elite has been simulated in full.
"""

import math
import time
from collections.abc import Callable

import numpy as np

from tuner.execution.pool import Pool
from tuner.kernel.simd import WIDTH
from tuner.results.folder import Parts
from tuner.simulation.fitness import Pace
from tuner.simulation.stability import margin_shortfall
from tuner.tuning.evolution import settling_generations
from tuner.tuning.hard_cases import HardCases
from tuner.tuning.space import Space
from tuner.tuning.surrogate import Surrogate
from tuner.tuning.tasks import (
    INFEASIBLE_S,
    INTEGRALS,
    SCORE,
    SCORE_COLUMNS,
    SIMULATIONS,
    UNSTABLE_S,
    Trial,
    score_task,
)

_SHORTEST_TASK_S = 0.05  # This is several times what a task costs to send.
_SAVE_EVERY_S = 1.0  # An interruption loses about this much work.
_PROGRESS_GENERATIONS = 4  # The elites' recent progress is measured over this many.
_ALLOWANCE_PER_PROGRESS = 3.0  # A lagging set is assumed to make up at most this multiple of it.
_LEAST_ALLOWANCE = 0.02  # of the remaining integral, so that stalled elites can still be overtaken
_PACESETTERS_PER_ELITE = 4  # So many of a first population go ahead, so that the rest can be dropped early.
_SHORTLIST_FRACTION = 0.25  # of a generation
_CONSTRAINED_FRACTION = 0.5  # Under hard cases the best gains lie on a cliff, which the surrogate blurs.
_SHORTEST_SHORTLIST = 8
_SETS_IN_A_PASS = 4  # A pair of blocks holds so many, on the usual four cases.
# Once the elites have settled without hard cases, one generation in so many is simulated. The others evolve on the
# surrogate.
_QUIET_STRIDE = 4


def split_into_tasks(gains: np.ndarray, trial: Trial, workers: float) -> list[np.ndarray]:
    """Split sets of gains into no more pieces than workers, since each piece samples the environment anew."""
    cases = len(trial.sample.numbers)
    blocks = math.ceil(len(gains) * min(cases, WIDTH) / WIDTH)
    worth_sending = int(len(gains) * cases * trial.lane_s / _SHORTEST_TASK_S)
    return np.array_split(gains, max(min(math.ceil(workers), blocks, worth_sending), 1))


class Journal:
    """Every answer that an optimiser got, kept in the folder, so that no set of gains is simulated twice.

    A run is resumed by starting it again from its seed. The optimiser then asks for the same gains, and gets
    the saved answers until it passes the point of the interruption.
    """

    def __init__(self, parts: Parts, name: str) -> None:
        self._parts = parts
        self._name = name
        self._answers: dict[bytes, np.ndarray] = {}
        if saved := parts.load(name):
            self._answers.update(
                zip((row.tobytes() for row in saved["numbers"]), saved["answers"], strict=True)
            )
        self._saved_count = len(self._answers)
        self._saved_at = time.monotonic()

    def save(self) -> None:
        """Write the journal to the folder, if it has new answers."""
        if len(self._answers) > self._saved_count:
            gains = np.frombuffer(b"".join(self._answers), dtype=float).reshape(len(self._answers), -1)
            self._parts.save(
                self._name, {"numbers": gains, "answers": np.array(list(self._answers.values()))}
            )
        self._saved_count = len(self._answers)
        self._saved_at = time.monotonic()

    def answers(self, gains: np.ndarray, compute: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return a row for each set of gains. `compute` is called only for the sets that are new."""
        if unknown := {row.tobytes(): row for row in gains if row.tobytes() not in self._answers}:
            self._answers.update(zip(unknown, compute(np.array(list(unknown.values()))), strict=True))
            if time.monotonic() - self._saved_at > _SAVE_EVERY_S:
                self.save()
        return np.array([self._answers[row.tobytes()] for row in gains])


class RunObjective:
    """The function that an optimiser minimises, for as long as a run's hard cases and bounds stay the same.

    `active_runs` gives the number of runs that share the pool at the moment.
    """

    def __init__(
        self,
        trial: Trial,
        hard: HardCases,
        space: Space,
        pool: Pool,
        journal: Journal,
        active_runs: Callable[[], int],
    ) -> None:
        self._trial = trial
        self._hard = hard
        self._space = space
        self._pool = pool
        self._journal = journal
        self._active_runs = active_runs
        self._seen: dict[bytes, float] = {}  # the score of each set, in the order of their simulation
        self._surrogate: Surrogate | None = None  # made when it is first needed after a simulation
        self._quiet_generations = 0
        self._elites = np.empty((0, SCORE_COLUMNS))  # their rows from `score_task`, best first
        self._cutoffs_s: list[float] = []  # the last elite's score, by simulated generation
        self._binding_first = False
        self.simulations = 0

    def _pace(self, in_population: bool) -> Pace:
        """Return what a set of gains must keep up with, or be dropped as hopeless.

        A probe beyond a bound decides too much to be dropped on a guess. It goes on until it is past the last elite.
        """
        tuning = self._trial.scenario.tuning
        if not tuning.drop_hopeless or len(self._elites) < tuning.elites:
            return Pace.under(math.inf)
        cutoff_s = self._elites[-1, SCORE]
        if not in_population or np.isnan(self._elites).any() or cutoff_s >= INFEASIBLE_S:
            return Pace.under(cutoff_s)
        # The faster the elites have been improving, the more a set that lags may yet make up.
        earlier_s = math.inf
        if len(self._cutoffs_s) >= _PROGRESS_GENERATIONS:
            earlier_s = self._cutoffs_s[-_PROGRESS_GENERATIONS]
        allowance = _ALLOWANCE_PER_PROGRESS * (1 - cutoff_s / max(earlier_s, 1e-300))
        return Pace.of_elites(self._elites[:, INTEGRALS], min(max(allowance, _LEAST_ALLOWANCE), 1.0))

    def _simulate(self, gains: np.ndarray, pace: Pace) -> np.ndarray:
        best_s = self._elites[0, SCORE] if math.isfinite(pace.most_s[-1]) else math.inf
        calls = [
            (self._trial, self._hard, self._space, piece, best_s, pace, self._binding_first)
            for piece in split_into_tasks(gains, self._trial, self._pool.size / self._active_runs())
        ]
        return np.concatenate(self._pool.map(score_task, calls))

    def _compute(self, gains: np.ndarray, pace: Pace) -> np.ndarray:
        instability = margin_shortfall(self._trial.scenario, self._space.values(gains))
        found = np.full((len(gains), SCORE_COLUMNS), np.nan)
        found[:, SCORE] = UNSTABLE_S * (1 + instability)
        found[:, SIMULATIONS] = 0
        stable = instability == 0
        if stable.any():
            found[stable] = self._simulate(gains[stable], pace)
        return found

    def _learn_from(self, new: np.ndarray) -> None:
        """Update the elites, and the order of a score's parts, from a generation's new rows."""
        # Once more is wasted on the fitness of infeasible gains than the binding cases cost, those go first.
        wasted_sets = ((new[:, SCORE] >= INFEASIBLE_S) & np.isfinite(new[:, -1])).sum()
        if wasted_sets * len(self._trial.sample.numbers) > len(new) * len(self._hard.binding):
            self._binding_first = True
        candidates = np.concatenate([self._elites, new])
        best_first = np.argsort(candidates[:, SCORE], kind="stable")
        self._elites = candidates[best_first[: self._trial.scenario.tuning.elites]]
        self._cutoffs_s.append(self._elites[-1, SCORE])

    def scores(self, gains: np.ndarray, in_population: bool = True) -> np.ndarray:
        """Return the score of each set of gains. Only those `in_population` can become elites."""
        pacesetters = _PACESETTERS_PER_ELITE * self._trial.scenario.tuning.elites
        if in_population and not self._seen and len(gains) > 2 * pacesetters:
            return np.concatenate([self.scores(part) for part in np.split(gains, [pacesetters])])
        found = self._journal.answers(gains, lambda new: self._compute(new, self._pace(in_population)))
        fresh = {row.tobytes(): at for at, row in enumerate(gains) if row.tobytes() not in self._seen}
        self._seen |= {name: found[at, SCORE] for name, at in fresh.items()}
        self._surrogate = None
        new = found[list(fresh.values())]
        self.simulations += int(new[:, SIMULATIONS].sum())
        if in_population:
            self._learn_from(new)
        return found[:, SCORE]

    def _shortlist_size(self, set_count: int) -> int:
        """Return how many new sets to simulate in this generation."""
        tuning = self._trial.scenario.tuning
        window = settling_generations(tuning)
        cutoffs_s = self._cutoffs_s
        is_quiet = (
            len(cutoffs_s) > window and cutoffs_s[-1] > (1 - tuning.stall_tolerance) * cutoffs_s[-1 - window]
        )
        if is_quiet and not self._hard:
            self._quiet_generations += 1
            if self._quiet_generations % _QUIET_STRIDE:
                return 0
        wanted = set_count * (_CONSTRAINED_FRACTION if self._hard else _SHORTLIST_FRACTION)
        return max(_SETS_IN_A_PASS * math.ceil(wanted / _SETS_IN_A_PASS), _SHORTEST_SHORTLIST)

    def _shortlisted_scores(self, gains: np.ndarray) -> np.ndarray:
        """Simulate the most promising of the new sets, and return every set's true or predicted score."""
        names = [row.tobytes() for row in gains]
        new = np.array(
            list({name: at for at, name in enumerate(names) if name not in self._seen}.values()), int
        )
        size = self._shortlist_size(len(gains))
        if len(new) <= size:
            return self.scores(gains)
        if self._surrogate is None:
            simulated = np.frombuffer(b"".join(self._seen)).reshape(len(self._seen), -1)
            self._surrogate = Surrogate(
                self._space.positions_of(simulated), np.array(list(self._seen.values()))
            )
        ranks = self._surrogate.ranks(self._space.positions_of(gains))
        predicted_s = self._surrogate.scores_at(ranks)
        if size:
            self.scores(gains[new[np.argsort(ranks[new], kind="stable")[:size]]])
        predicted_s = np.maximum(predicted_s, np.nextafter(self._elites[-1, SCORE], np.inf))
        return np.array([self._seen.get(name, each) for name, each in zip(names, predicted_s, strict=True)])

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Return the scores of a population in the unit cube."""
        gains = self._space.gains_at(positions)
        if self._cutoffs_s and self._trial.scenario.tuning.drop_hopeless:
            return self._shortlisted_scores(gains)
        return self.scores(gains)

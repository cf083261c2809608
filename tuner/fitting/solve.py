"""Finds the keys: on short arcs first, where any guess converges, then on longer ones while the model holds."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tuner.errors import InputError
from tuner.fitting import unknowns as u
from tuner.fitting.arcs import FEWEST_SAMPLES, Arcs, cut, lay_out
from tuner.fitting.axes import usual_interval_s
from tuner.fitting.plan import Plan
from tuner.fitting.residuals import NUDGE, Reduced, Sigmas, reduce_task
from tuner.study import Study, show
from tuner.telemetry.log import Log

_SPANS_S = (15.0, 60.0, 240.0)
_HELD_OUT, _FEWEST_ARCS, _TRIAL_STEPS, _TRIAL_ARCS = 5, 12, 8000, 128
_TASK_STEPS = 4000
_STILL_HOLDS = 1.3  # the growth of the misses that longer arcs may bring
_BLOCKS = 24
_SCALE_TOLD, _HELD = 0.15, 1e-5  # 1 sigma of the logarithm of the common scale
# A real magnetometer's scale and alignment are off by more than its noise, so it must not outweigh a gyro.
_FIRST_SIGMAS = {"rate": 5e-3, "attitude": 0.05, "field": 3e-6, "wheel_speed": 10.0}
_LEAST_SIGMAS = {"rate": 2e-6, "attitude": 2e-5, "field": 1e-7, "wheel_speed": 1e-4}


def robust_sigma(values: np.ndarray) -> np.ndarray:
    return 1.4826 * np.median(np.abs(np.nan_to_num(values, nan=1e30)), axis=0)


@dataclass(frozen=True)
class Solution:
    span_s: float
    scaled: np.ndarray
    sigmas: Sigmas
    noise: Sigmas  # the part of the misses that is white
    gradients: np.ndarray  # by block of arcs, in order of time
    curvatures: np.ndarray
    holds_scale: bool = False


@dataclass(frozen=True)
class Problem:
    study: Study
    log: Log
    plan: Plan
    surroundings: Any
    unknowns: u.Unknowns
    on_trial: bool = False  # a sample of the arcs is enough

    def arcs(self, span_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of those to fit, and of those to predict."""
        bounds = cut(self.log, self.plan, span_s)
        held_out = (np.arange(len(bounds)) % _HELD_OUT == 2) | (not self.unknowns.each)
        return bounds[~held_out], bounds[held_out]

    def pieces(self, bounds_s: np.ndarray) -> list[Arcs]:
        size = 8 * math.ceil(_TASK_STEPS * self.plan.step_s / np.diff(bounds_s).max() / 8)
        return [
            lay_out(self.log, self.plan, self.surroundings, bounds_s[at : at + size])
            for at in range(0, len(bounds_s), size)
        ]

    @property
    def scale_row(self) -> np.ndarray:
        """It gives the logarithm of the moments' mean factor."""
        row = np.zeros(len(self.unknowns.priors))
        row[self.unknowns.spans.get(u.INERTIA, slice(0))] = 1 / 3
        return row

    def prior_curvature(self, holds_scale: bool) -> np.ndarray:
        holds_scale |= self.unknowns.scale_is_given
        return (
            np.diag(self.unknowns.priors**-2.0)
            + holds_scale * np.outer(self.scale_row, self.scale_row) / _HELD**2
        )


class _Objective:
    """For SciPy. All the samples are folded into a few residuals with the same loss, gradient and curvature."""

    def __init__(self, problem: Problem, pieces: list[Arcs], start: Solution) -> None:
        self._problem, self._pieces, self.sigmas = problem, pieces, start.sigmas
        self._prior = problem.prior_curvature(start.holds_scale)
        self.at, self.best, self._least = start.scaled, list[Reduced](), math.inf
        self._asked, self._answer, self._offset = b"", (np.empty(0), np.empty(0)), 0.0

    def _evaluate(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem = self._problem
        steps = NUDGE * np.eye(len(scaled))
        if (inertia := problem.unknowns.spans.get(u.INERTIA)) is not None:
            # One step goes exactly along the common scale. Else the error of differencing would seem to tell it.
            steps[inertia.start] = problem.unknowns.rescaled(scaled, NUDGE) - scaled
        variants, back = (
            list(map(problem.unknowns.values, [scaled, *(scaled + steps)])),
            np.linalg.inv(steps / NUDGE),
        )
        states = [done.state + done.state_slope @ (scaled - self.at) for done in self.best]
        calls = zip(self._pieces, states or [arcs.first_guess for arcs in self._pieces], strict=True)
        found = problem.study.pool.map(
            reduce_task, [(problem.plan, arcs, variants, state, self.sigmas) for arcs, state in calls]
        )
        found = [
            done._replace(
                gradient=done.gradient @ back.T,
                curvature=back @ done.curvature @ back.T,
                state_slope=done.state_slope @ back.T,
            )
            for done in found
        ]
        loss = sum(done.loss.sum() for done in found) + scaled @ self._prior @ scaled
        if loss < self._least:
            self.at, self.best, self._least = scaled.copy(), found, loss
        gradient = sum(done.gradient.sum(axis=0) for done in found) + self._prior @ scaled
        sizes, axes = np.linalg.eigh(sum(done.curvature.sum(axis=0) for done in found) + self._prior)
        roots = np.sqrt(np.maximum(sizes, 1e-2))
        pull, self._offset = axes.T @ gradient / roots, self._offset or 10 * loss
        rest = math.sqrt(max(loss + self._offset - pull @ pull, 0))
        return np.append(pull, rest), np.vstack([roots[:, None] * axes.T, 0 * roots])

    def __call__(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if scaled.tobytes() != self._asked:
            self._asked, self._answer = scaled.tobytes(), self._evaluate(scaled)
        return self._answer

    def minimise(self, close: float) -> None:
        """Until a step gains less than `close`. Moving one key by its sigma is worth 1."""
        from scipy.optimize import least_squares

        self._least, self._asked, self._offset = math.inf, b"", 0.0
        least = self._problem.unknowns.least
        start = np.maximum(self.at, least + 1e-4)
        total = float((self(start)[0] ** 2).sum())
        # SciPy's first step is as long as the vector that it starts from, or 1 if that is zero.
        least_squares(
            lambda step: self(start + step)[0],
            0 * start,
            lambda step: self(start + step)[1],
            bounds=(least - start, np.inf),
            ftol=max(close / total, 1e-15),
            xtol=1e-9,
            gtol=None,
            max_nfev=25,
        )


def _measure_misses(found: list[Reduced]) -> tuple[Sigmas, Sigmas]:
    sigmas, noise = {}, {}
    for name in found[0].misses:
        pairs = np.concatenate([done.misses[name] for done in found])
        spread = robust_sigma(pairs[:, 0]) if len(pairs) else np.full(pairs.shape[2], _FIRST_SIGMAS[name])
        sigmas[name] = np.maximum(
            spread.mean() + 0 * spread if name == "field" else spread, _LEAST_SIGMAS[name]
        )
        noise[name] = robust_sigma(pairs[:, 1] - pairs[:, 0]) / math.sqrt(2) if len(pairs) else spread
    return sigmas, noise


def _solve(problem: Problem, name: str, bounds_s: np.ndarray, start: Solution, rounds: int) -> Solution:
    """After each round the channels are weighed anew, by their own misses."""

    def compute() -> dict[str, np.ndarray]:
        objective = _Objective(problem, problem.pieces(bounds_s), start)
        for done in range(rounds):
            show(
                "fit",
                f"fit: {len(bounds_s):,} arcs of up to {start.span_s:g} s, round {done + 1} of {rounds}",
            )
            weighed_by = objective.sigmas
            objective.minimise(2.0)
            objective.sigmas, noise = _measure_misses(objective.best)
            if all(np.abs(np.log(objective.sigmas[key] / weighed_by[key])).max() < 0.2 for key in noise):
                break
        edges = np.unique(np.linspace(0, len(bounds_s), _BLOCKS, endpoint=False).astype(int))
        sums = {
            part: np.add.reduceat(np.concatenate([getattr(done, part) for done in objective.best]), edges)
            for part in ("gradient", "curvature")
        }
        return {"scaled": objective.at, **sums, **objective.sigmas} | {
            f"noise {key}": own for key, own in noise.items()
        }

    found = (problem.study.folder.parts / f"fit {len(start.scaled)} {problem.on_trial}").remember(
        f"{name}-{start.span_s:g}".replace(".", "_"), compute
    )
    sigmas, noise = ({key: found[prefix + key] for key in start.sigmas} for prefix in ("", "noise "))
    return replace(
        start,
        scaled=found["scaled"],
        sigmas=sigmas,
        noise=noise,
        gradients=found["gradient"],
        curvatures=found["curvature"],
    )


def _pull_of_wheel_noise(problem: Problem, solution: Solution) -> np.ndarray:
    """The gradient that noise in replayed speeds adds. It shakes the model, which a heavier body would calm."""
    unknowns, pull = problem.unknowns, 0 * solution.scaled
    if problem.plan.wheels != "speeds" or "rate" not in solution.sigmas:
        return pull
    values, axes = unknowns.values(solution.scaled), problem.plan.scenario.nominal["wheels.axes"]
    noise_rad_s = robust_sigma(np.diff(problem.log.channels["wheel_speed"].values, 2, axis=0)) / math.sqrt(6)
    shares = (
        axes * (values[u.ROTORS] * noise_rad_s)[:, None] / values[u.INERTIA] / solution.sigmas["rate"]
    ) ** 2
    shares *= len(problem.log.channels["rate"].time_s) / np.maximum(shares.sum(axis=0), 1)
    for key, axis in ((u.INERTIA, 0), (u.ROTORS, 1)):
        if key in unknowns.spans:
            pull[unknowns.spans[key]] = shares.sum(axis=axis)
    return pull


def _jackknife(solution: Solution, prior: np.ndarray, stretches: int) -> np.ndarray:
    """Widened by Student's factor, so that two sigmas hold as often with few stretches as with many."""
    from scipy.special import ndtr, stdtrit

    edges = np.unique(np.linspace(0, len(solution.gradients), stretches, endpoint=False).astype(int))
    pulls, bends = (np.add.reduceat(part, edges) for part in (solution.gradients, solution.curvatures))
    moves = np.linalg.solve(bends.sum(axis=0) + prior - bends, (pulls - pulls.mean(axis=0))[..., None])[
        ..., 0
    ]
    return (1 - 1 / len(edges)) * moves.T @ moves * (stdtrit(len(edges) - 1, ndtr(2)) / 2) ** 2


def covariance(problem: Problem, solution: Solution) -> np.ndarray:
    """The larger of what white noise explains and what leaving out one stretch of the log after another shows."""
    prior = problem.prior_curvature(solution.holds_scale)
    formal = np.linalg.inv(solution.curvatures.sum(axis=0) + prior)
    if len(solution.gradients) < 3:
        return 100 * formal
    # A torque that the replay lacks changes over an orbit, so only long stretches show all of it.
    scattered, slow = (
        _jackknife(solution, prior, count) + formal @ prior @ formal for count in (_BLOCKS, _BLOCKS // 3)
    )
    wider = np.sqrt(
        np.max(np.abs([np.diag(each) for each in (formal, scattered, slow)]), axis=0) / np.diag(scattered)
    )
    return scattered * np.outer(wider, wider) + np.diag(
        (np.abs(formal) @ _pull_of_wheel_noise(problem, solution)) ** 2
    )


def _trial(problem: Problem, span_s: float) -> np.ndarray:
    bounds_s = problem.arcs(span_s)[0]
    share = max(np.diff(bounds_s).sum() / problem.plan.step_s / _TRIAL_STEPS, len(bounds_s) / _TRIAL_ARCS, 1)
    return bounds_s[np.arange(0, len(bounds_s) - 0.5, share).astype(int)]


def spans_s(problem: Problem) -> list[float]:
    """The first that gives any arcs, and the longer ones that give enough."""
    least_s = 2.5 * FEWEST_SAMPLES * usual_interval_s(problem.log.channels[problem.plan.main])
    most_s = float(np.diff(cut(problem.log, problem.plan, _SPANS_S[-1])).sum()) / _FEWEST_ARCS // 1
    tried = sorted({max(min(span_s, most_s), _SPANS_S[0], least_s) for span_s in _SPANS_S})
    counts = {span_s: len(cut(problem.log, problem.plan, span_s)) for span_s in tried}
    if max(counts.values()) < 4:
        raise InputError(
            f"the log gives under 4 arcs of {FEWEST_SAMPLES} samples in which all its channels run without a gap; check"
            ' that their times overlap, or leave one out, like --columns "attitude=none"'
        )
    first = next(span_s for span_s, count in counts.items() if count >= 4)
    return [
        span_s
        for span_s, count in counts.items()
        if span_s == first or (span_s > 1.2 * first and count >= _FEWEST_ARCS - 2)
    ]


def first_solution(problem: Problem) -> Solution:
    widths = {
        name: problem.log.channels[name].values.shape[1] if name == "wheel_speed" else 3
        for name in problem.plan.observed
    }
    sigmas = {name: np.full(width, _FIRST_SIGMAS[name]) for name, width in widths.items()}
    return Solution(
        spans_s(problem)[0], 0 * problem.unknowns.priors, sigmas, sigmas, np.empty(0), np.empty(0)
    )


def _longest_that_holds(problem: Problem) -> Solution:
    main, (first_s, *longer_s) = problem.plan.main, spans_s(problem)
    found = _solve(problem, "trial", _trial(problem, first_s), first_solution(problem), 4)
    for span_s in longer_s:
        longer = _solve(problem, "trial", _trial(problem, span_s), replace(found, span_s=span_s), 3)
        if longer.sigmas[main].mean() > _STILL_HOLDS * found.sigmas[main].mean():
            break
        found = longer
    return found


def solve(problem: Problem, start: Solution | None = None) -> Solution:
    found = start or _longest_that_holds(problem)
    everything = _trial(problem, found.span_s) if problem.on_trial else problem.arcs(found.span_s)[0]
    if start or len(everything) > len(_trial(problem, found.span_s)):
        found = _solve(problem, "whole", everything, found, 2)
    inertia = next((unknown for unknown in problem.unknowns.each if unknown.key == u.INERTIA), None)
    if (
        inertia
        and inertia.asked
        and problem.scale_row @ covariance(problem, found) @ problem.scale_row > _SCALE_TOLD**2
    ):
        back = problem.unknowns.rescaled(found.scaled, -float(problem.scale_row @ found.scaled))
        found = _solve(problem, "held", everything, replace(found, scaled=back, holds_scale=True), 2)
    show("fit", "")
    return found

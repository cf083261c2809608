"""Estimates the keys, first on short arcs, where any guess converges, and then on longer ones while the model holds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from tuner.errors import InputError
from tuner.fitting import unknowns as fit_keys
from tuner.fitting.arcs import FEWEST_SAMPLES, Arcs, cut, lay_out
from tuner.fitting.plan import Plan
from tuner.fitting.residuals import DIFFERENCE_STEP, Sigmas, reduce_task
from tuner.fitting.samples import some_rows, usual_interval_s
from tuner.fitting.surroundings import LogSurroundings
from tuner.study import Study, show
from tuner.telemetry.log import Log

_SPANS_S = (15.0, 60.0, 240.0)
_HOLD_OUT_EVERY = 5  # One arc in this many is kept back, to test the prediction.
_FEWEST_ARCS = 12
_TRIAL_STEPS = 8000  # A trial fit samples the arcs, to at most this many steps and arcs.
_TRIAL_ARCS = 128
_TASK_STEPS = 4000  # in one worker's task
_CONVERGED_LOSS = 2.0
_CONVERGED_LOSS_EACH_ARC = 0.05
_MOST_KEPT_TASKS = 25  # The residuals of this many tasks are enough to measure the noise.
_MOST_ARC_SAMPLES = 2400  # A fast log has shorter arcs, which bounds a task's memory.
_MOST_RESIDUAL_GROWTH = 1.3  # the factor by which longer arcs may increase the residuals
_JACKKNIFE_BLOCKS = 24  # The jackknife divides the log into this many intervals.
# Sigmas of the logarithm of the common scale: the widest that is identifiable, and the prior that holds it fixed.
_IDENTIFIABLE_SCALE_SIGMA = 0.15
_HELD_SCALE_SIGMA = 1e-5
# A real magnetometer's scale and alignment are off by more than its noise, so it must not outweigh a gyro.
_FIRST_SIGMAS = {"rate": 5e-3, "attitude": 0.05, "field": 3e-6, "wheel_speed": 10.0}
_LEAST_SIGMAS = {"rate": 2e-6, "attitude": 2e-5, "field": 1e-7, "wheel_speed": 1e-4}


def robust_sigma(values: np.ndarray) -> np.ndarray:
    """Return the standard deviation of zero-mean columns from their median magnitude, which outliers do not move."""
    return 1.4826 * np.median(np.abs(np.nan_to_num(values, nan=1e30)), axis=0)


@dataclass(frozen=True)
class Solution:
    """The fitted keys for arcs of one length, with what their covariance is computed from."""

    span_s: float
    scaled: np.ndarray  # the keys, as `Unknowns` scales them
    sigmas: Sigmas  # of each channel's residuals
    noise: Sigmas  # the part of the residuals that is white
    gradients: np.ndarray  # by block of arcs, in order of time
    hessians: np.ndarray
    holds_scale: bool = False


@dataclass(frozen=True)
class LeastSquares:
    """A log, the plan for replaying it, and the keys to estimate from it."""

    study: Study
    log: Log
    plan: Plan
    surroundings: LogSurroundings | None
    unbroken_s: np.ndarray  # the intervals in which all the channels run
    unknowns: fit_keys.Unknowns
    on_trial: bool = False  # a sample of the arcs is enough

    def cut(self, span_s: float) -> np.ndarray:
        """Return the bounds of all the arcs of about this length."""
        return cut(self.log, self.plan, self.unbroken_s, span_s)

    def arcs(self, span_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds of the arcs to fit, and of those that are held out for prediction."""
        bounds = self.cut(span_s)
        held_out = (np.arange(len(bounds)) % _HOLD_OUT_EVERY == 2) | (not self.unknowns.each)
        return bounds[~held_out], bounds[held_out]

    def pieces(self, bounds_s: np.ndarray) -> Iterator[Arcs]:
        """Lay out these arcs in groups, one for each worker's task. They are not kept, since a log may be long."""
        interval_s = min(self.plan.step_s, usual_interval_s(self.log.channels[self.plan.main]))
        size = 8 * math.ceil(_TASK_STEPS * interval_s / np.diff(bounds_s).max() / 8)
        for at in range(0, len(bounds_s), size):
            yield lay_out(self.log, self.plan, self.surroundings, bounds_s[at : at + size])

    @property
    def scale_row(self) -> np.ndarray:
        """Return the row vector that takes the scaled keys to the logarithm of the moments' mean factor."""
        row = np.zeros(len(self.unknowns.priors))
        row[self.unknowns.spans.get(fit_keys.INERTIA, slice(0))] = 1 / 3
        return row

    def prior_information(self, holds_scale: bool) -> np.ndarray:
        """Return the prior's information matrix, which with `holds_scale` also fixes the common scale."""
        holds_scale |= self.unknowns.scale_is_given
        return (
            np.diag(self.unknowns.priors**-2.0)
            + holds_scale * np.outer(self.scale_row, self.scale_row) / _HELD_SCALE_SIGMA**2
        )


class DivergenceError(ArithmeticError):
    """The search has run away from any real body, or the replay gives no finite numbers."""


class _Converged(Exception):
    """Ends SciPy's search, and carries the last Newton step, which is too small to need a pass of its own."""


@dataclass
class _Pass:
    """The sums of one pass over all the arcs."""

    gradients: np.ndarray  # by block of arcs, in order of time
    hessians: np.ndarray
    loss: float = 0.0
    states: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # with their Jacobians, by task
    residuals: list[dict[str, np.ndarray]] = field(default_factory=list)


class _LeastSquares:
    """The problem as SciPy sees it. All the samples are folded into a few residuals with the same loss and derivatives."""

    def __init__(self, problem: LeastSquares, bounds_s: np.ndarray, start: Solution) -> None:
        self._problem = problem
        self._bounds_s = bounds_s
        self.sigmas = start.sigmas
        self._prior = problem.prior_information(start.holds_scale)
        self.at = start.scaled
        self.best = _Pass(np.empty(0), np.empty(0))
        self._least = math.inf
        self._asked = b""
        self._answer = (np.empty(0), np.empty(0))
        self._offset = 0.0
        # Each arc's state is found only so closely, which blurs the loss. One key's sigma is worth a loss of 1.
        self._close = max(_CONVERGED_LOSS, _CONVERGED_LOSS_EACH_ARC * len(bounds_s))

    def _pass(self, scaled: np.ndarray) -> _Pass:
        """Fit every arc's starting state for these keys, and sum the normal equations by jackknife block."""
        problem = self._problem
        size = len(scaled)
        steps = DIFFERENCE_STEP * np.eye(size)
        if (inertia := problem.unknowns.spans.get(fit_keys.INERTIA)) is not None:
            # One step goes exactly along the common scale. Otherwise differencing error would make it seem identifiable.
            steps[inertia.start] = problem.unknowns.rescaled(scaled, DIFFERENCE_STEP) - scaled
        variants = list(map(problem.unknowns.values, [scaled, *(scaled + steps)]))
        to_key_axes = np.linalg.inv(steps / DIFFERENCE_STEP)
        states = (state + jacobian @ (scaled - self.at) for state, jacobian in self.best.states)
        calls = (
            (problem.plan, arcs, variants, next(states, arcs.first_guess), self.sigmas)
            for arcs in problem.pieces(self._bounds_s)
        )
        count = len(self._bounds_s)
        edges = np.unique(np.linspace(0, count, _JACKKNIFE_BLOCKS, endpoint=False).astype(int))
        found = _Pass(np.zeros((len(edges), size)), np.zeros((len(edges), size, size)))
        first = 0
        for done in problem.study.pool.each(reduce_task, calls):
            blocks = np.searchsorted(edges, first + np.arange(len(done.loss)), "right") - 1
            first += len(blocks)
            np.add.at(found.gradients, blocks, done.gradient @ to_key_axes.T)
            np.add.at(found.hessians, blocks, to_key_axes @ done.hessian @ to_key_axes.T)
            found.loss += done.loss.sum()
            found.states.append((done.state, done.state_jacobian @ to_key_axes.T))
            stride = count // (len(blocks) * _MOST_KEPT_TASKS) + 1
            found.residuals.append({name: pairs[::stride].copy() for name, pairs in done.residuals.items()})
        return found

    def _refusal(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the answer that makes SciPy take a shorter step, or raise DivergenceError if it has taken none."""
        if self._least == math.inf:
            raise DivergenceError
        return np.full(len(self.at) + 1, np.inf), self._answer[1]

    def _evaluate(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._problem.unknowns.is_far_off(scaled):
            return self._refusal()  # So light a body would also take minutes to simulate.
        with np.errstate(all="ignore"):
            found = self._pass(scaled)
            loss = found.loss + scaled @ self._prior @ scaled
            gradient = found.gradients.sum(axis=0) + self._prior @ scaled
            hessian = found.hessians.sum(axis=0) + self._prior
        if not np.isfinite(loss + gradient.sum() + hessian.sum()):
            return self._refusal()
        if loss < self._least:
            self.at = scaled.copy()
            self.best = found
            self._least = loss
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        roots = np.sqrt(np.maximum(eigenvalues, 1e-2))
        folded = eigenvectors.T @ gradient / roots
        if found is self.best and folded @ folded < self._close:
            raise _Converged(-eigenvectors @ (folded / roots))
        self._offset = self._offset or 10 * loss
        rest = math.sqrt(max(loss + self._offset - folded @ folded, 0))
        return np.append(folded, rest), np.vstack([roots[:, None] * eigenvectors.T, 0 * roots])

    def __call__(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if scaled.tobytes() != self._asked:
            self._answer = self._evaluate(scaled)
            self._asked = scaled.tobytes()
        return self._answer

    def minimise(self) -> None:
        """Iterate until a step gains too little loss to matter."""
        from scipy.optimize import least_squares

        self._least = math.inf
        self._asked = b""
        self._offset = 0.0
        lower_bounds = self._problem.unknowns.lower_bounds
        start = np.maximum(self.at, lower_bounds + 1e-4)
        try:
            total = float((self(start)[0] ** 2).sum())
            # SciPy's first step is as long as the vector that it starts from, or 1 if that is zero.
            least_squares(
                lambda step: self(start + step)[0],
                0 * start,
                lambda step: self(start + step)[1],
                bounds=(lower_bounds - start, np.inf),
                ftol=max(self._close / total, 1e-15),
                xtol=1e-9,
                gtol=None,
                max_nfev=25,
            )
        except _Converged as converged:
            [step] = converged.args
            if (self.at + step > lower_bounds).all():
                self.best.states = [
                    (state + jacobian @ step, jacobian) for state, jacobian in self.best.states
                ]
                self.at = self.at + step


def _residual_sigmas(found: list[dict[str, np.ndarray]]) -> tuple[Sigmas, Sigmas]:
    """Return each channel's residual sigma, and its white-noise sigma from the differences between neighbours."""
    sigmas = {}
    noise = {}
    for name in found[0]:
        pairs = np.concatenate([task[name] for task in found])
        spread = robust_sigma(pairs[:, 0]) if len(pairs) else np.full(pairs.shape[2], _FIRST_SIGMAS[name])
        sigmas[name] = np.maximum(
            spread.mean() + 0 * spread if name == "field" else spread, _LEAST_SIGMAS[name]
        )
        noise[name] = robust_sigma(pairs[:, 1] - pairs[:, 0]) / math.sqrt(2) if len(pairs) else spread
    return sigmas, noise


def _solve(problem: LeastSquares, name: str, bounds_s: np.ndarray, start: Solution, rounds: int) -> Solution:
    """Fit the keys on these arcs. After each round, the channels are weighted again by their own residuals."""

    def compute() -> dict[str, np.ndarray]:
        objective = _LeastSquares(problem, bounds_s, start)
        for done in range(rounds):
            show(
                "fit",
                f"fit: {len(bounds_s):,} arcs of up to {start.span_s:g} s, round {done + 1} of {rounds}",
            )
            weighed_by = objective.sigmas
            objective.minimise()
            objective.sigmas, noise = _residual_sigmas(objective.best.residuals)
            if all(np.abs(np.log(objective.sigmas[key] / weighed_by[key])).max() < 0.2 for key in noise):
                break
        sums = {"gradient": objective.best.gradients, "curvature": objective.best.hessians}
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
        hessians=found["curvature"],
    )


def _wheel_noise_gradient(problem: LeastSquares, solution: Solution) -> np.ndarray:
    """Return the gradient that noise in replayed wheel speeds adds.

    The noise shakes the model, and a larger inertia would calm it, so the estimate is biased.
    """
    unknowns = problem.unknowns
    gradient = 0 * solution.scaled
    if problem.plan.wheels != "speeds" or "rate" not in solution.sigmas:
        return gradient
    values = unknowns.values(solution.scaled)
    axes = problem.plan.scenario.nominal["wheels.axes"]
    speed = problem.log.channels["wheel_speed"]
    triples_rad_s = speed.values[some_rows(speed)[1:, None] + [-1, 0, 1]]
    noise_rad_s = robust_sigma(np.diff(triples_rad_s, 2, axis=1)[:, 0]) / math.sqrt(6)
    contributions = (
        axes
        * (values[fit_keys.ROTOR_INERTIA] * noise_rad_s)[:, None]
        / values[fit_keys.INERTIA]
        / solution.sigmas["rate"]
    ) ** 2
    contributions *= len(problem.log.channels["rate"].time_s) / np.maximum(contributions.sum(axis=0), 1)
    for key, axis in ((fit_keys.INERTIA, 0), (fit_keys.ROTOR_INERTIA, 1)):
        if key in unknowns.spans:
            gradient[unknowns.spans[key]] = contributions.sum(axis=axis)
    return gradient


def _jackknife(solution: Solution, prior: np.ndarray, intervals: int) -> np.ndarray:
    """Return the jackknife covariance, widened by Student's factor so that two sigmas hold as often with few intervals."""
    from scipy.special import ndtr, stdtrit

    edges = np.unique(np.linspace(0, len(solution.gradients), intervals, endpoint=False).astype(int))
    gradients, hessians = (np.add.reduceat(part, edges) for part in (solution.gradients, solution.hessians))
    shifts = np.linalg.solve(
        hessians.sum(axis=0) + prior - hessians, (gradients - gradients.mean(axis=0))[..., None]
    )[..., 0]
    return (1 - 1 / len(edges)) * shifts.T @ shifts * (stdtrit(len(edges) - 1, ndtr(2)) / 2) ** 2


def covariance(problem: LeastSquares, solution: Solution) -> np.ndarray:
    """Return the covariance of the scaled keys.

    Each variance is the larger of what white noise explains and what the jackknife over intervals of the log
    shows.
    """
    prior = problem.prior_information(solution.holds_scale)
    formal = np.linalg.inv(solution.hessians.sum(axis=0) + prior)
    if len(solution.gradients) < 3:
        return 100 * formal
    # A torque that the replay lacks changes over an orbit, so only long intervals show all of it.
    scattered, slow = (
        _jackknife(solution, prior, count) + formal @ prior @ formal
        for count in (_JACKKNIFE_BLOCKS, _JACKKNIFE_BLOCKS // 3)
    )
    wider = np.sqrt(
        np.max(np.abs([np.diag(each) for each in (formal, scattered, slow)]), axis=0) / np.diag(scattered)
    )
    return scattered * np.outer(wider, wider) + np.diag(
        (np.abs(formal) @ _wheel_noise_gradient(problem, solution)) ** 2
    )


def _trial(problem: LeastSquares, span_s: float) -> np.ndarray:
    """Return the bounds of an evenly spaced sample of the arcs."""
    bounds_s = problem.arcs(span_s)[0]
    stride = max(np.diff(bounds_s).sum() / problem.plan.step_s / _TRIAL_STEPS, len(bounds_s) / _TRIAL_ARCS, 1)
    return bounds_s[np.arange(0, len(bounds_s) - 0.5, stride).astype(int)]


def spans_s(problem: LeastSquares) -> list[float]:
    """Return the arc lengths to try: the shortest that gives any arcs, and the longer ones that give enough."""
    interval_s = usual_interval_s(problem.log.channels[problem.plan.main])
    least_s = 2.5 * FEWEST_SAMPLES * interval_s
    most_s = float(np.diff(problem.cut(_SPANS_S[-1])).sum()) / _FEWEST_ARCS // 1
    tried = sorted(
        {
            max(min(span_s, most_s, _MOST_ARC_SAMPLES * interval_s // 1), _SPANS_S[0], least_s)
            for span_s in _SPANS_S
        }
    )
    counts = {span_s: len(problem.cut(span_s)) for span_s in tried}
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


def first_solution(problem: LeastSquares) -> Solution:
    """Return the starting point of a fit: the mission's values, with generous sigmas for the channels."""
    widths = {
        name: problem.log.channels[name].values.shape[1] if name == "wheel_speed" else 3
        for name in problem.plan.observed
    }
    sigmas = {name: np.full(width, _FIRST_SIGMAS[name]) for name, width in widths.items()}
    return Solution(
        spans_s(problem)[0], 0 * problem.unknowns.priors, sigmas, sigmas, np.empty(0), np.empty(0)
    )


def _longest_that_holds(problem: LeastSquares) -> Solution:
    main = problem.plan.main
    first_s, *longer_s = spans_s(problem)
    found = _solve(problem, "trial", _trial(problem, first_s), first_solution(problem), 4)
    for span_s in longer_s:
        longer = _solve(problem, "trial", _trial(problem, span_s), replace(found, span_s=span_s), 3)
        if longer.sigmas[main].mean() > _MOST_RESIDUAL_GROWTH * found.sigmas[main].mean():
            break
        found = longer
    return found


def solve(problem: LeastSquares, start: Solution | None = None) -> Solution:
    """Estimate the keys on the longest arcs that the model supports. If the common scale is not identifiable, hold it."""
    solution = start or _longest_that_holds(problem)
    everything = _trial(problem, solution.span_s) if problem.on_trial else problem.arcs(solution.span_s)[0]
    if start or len(everything) > len(_trial(problem, solution.span_s)):
        solution = _solve(problem, "whole", everything, solution, 2)
    inertia = next((unknown for unknown in problem.unknowns.each if unknown.key == fit_keys.INERTIA), None)
    if (
        inertia
        and inertia.asked
        and problem.scale_row @ covariance(problem, solution) @ problem.scale_row
        > _IDENTIFIABLE_SCALE_SIGMA**2
    ):
        rescaled = problem.unknowns.rescaled(solution.scaled, -float(problem.scale_row @ solution.scaled))
        solution = _solve(
            problem, "held", everything, replace(solution, scaled=rescaled, holds_scale=True), 2
        )
    show("fit", "")
    return solution

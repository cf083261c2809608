"""Turns a solution into estimates with their sigmas, and a list of what is not identifiable from the log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tuner.fitting import unknowns as fit_keys
from tuner.fitting.samples import some_rows
from tuner.fitting.solve import LeastSquares, Solution, covariance
from tuner.inputs.fields import Quantity
from tuner.model.cases import Nominal

_WIDEST_IDENTIFIABLE_SIGMA = 0.3  # the widest sigma that still counts as an estimate, in a key's rough size
_UNKNOWN_SCALE_SIGMA = 0.5  # the relative sigma of a scale that only the mission gives
# A key that was not asked for brings a warning if it moves by more than both of these.
_LEAST_SHIFT_SIGMAS = 3.0
_LEAST_SHIFT = 0.02  # in rough sizes
_DEAD_COIL_FRACTION = 0.05  # of a coil's stated strength


@dataclass
class KeyEstimate:
    """The estimate of one key, with an entry for each of its components."""

    before: np.ndarray  # the mission's value
    value: np.ndarray
    sigma: np.ndarray
    identifiable: np.ndarray
    unit: str
    # The sigma if the mission's common scale is right. It is set only where that scale is not identifiable.
    sigma_given_scale: np.ndarray | None = None

    def summary(self) -> dict[str, Any]:
        """Return the key's entry in summary.json."""
        found = {
            "value": self.value,
            "sigma": self.sigma,
            "unit": self.unit,
            "before": self.before,
            "told": self.identifiable,
        }
        return found | (
            {} if self.sigma_given_scale is None else {"sigma_given_scale": self.sigma_given_scale}
        )


@dataclass
class Findings:
    """All that a fit concludes: its estimates, the coils' polarity, and its warnings."""

    estimates: dict[str, KeyEstimate] = field(default_factory=dict)
    not_identifiable: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    reversed: list[int] | None = None  # coils, counted from 1; None if the log does not show it
    failed: list[int] = field(default_factory=list)
    strengths_differ: bool = False  # from the mission's, where they were not asked for
    polarity_identifiable: bool = False
    values: Nominal = field(default_factory=dict)  # as the fitted mission has them
    coil_warnings: list[str] = field(default_factory=list)  # of reversed and dead coils
    unsupported: dict[str, str] = field(
        default_factory=dict
    )  # the reason for each key whose estimate is withheld

    def withhold(self, reasons: Mapping[str, str], stated: Nominal) -> None:
        """Take back the estimates of these keys, so that they keep the mission's values."""
        for key, reason in reasons.items():
            has_changed = not np.array_equal(self.values[key], stated[key])
            if self.estimates.pop(key, None):
                self.unsupported[key] = reason
            elif has_changed:  # Only the coils' polarity changes without being asked for.
                self.unsupported[fit_keys.POLARITY] = reason
            self.values[key] = stated[key]
        if fit_keys.COILS in reasons:
            self.reversed = None
            self.failed = []
            self.polarity_identifiable = False
            self.coil_warnings = []


def component_names(key: str, count: int) -> list[str]:
    """Return the labels of a key's components: numbers for coils and wheels, and axes for the rest."""
    if key.startswith(("magnetorquers.", "wheels.")):
        return [str(at + 1) for at in range(count)]
    return ["xy", "xz", "yz"] if key == fit_keys.PRODUCTS else list("xyz")


def _unit(problem: LeastSquares, key: str) -> str:
    kind = problem.plan.scenario.kind_of(key)
    assert isinstance(kind, Quantity)
    return kind.unit


def _judge_coils(
    problem: LeastSquares, coils: KeyEstimate, rating_A_m2: np.ndarray, found: Findings, trusted: bool
) -> None:
    """Split the coils' signed strengths into magnitudes and lists of reversed and failed coils, in place."""
    per_axis = fit_keys.coils_per_axis(problem.plan.scenario)
    before = coils.before

    def numbers(chosen: np.ndarray) -> list[int]:
        return (np.flatnonzero(np.repeat(chosen, per_axis)) + 1).tolist()

    sigma = coils.sigma if coils.sigma_given_scale is None else coils.sigma_given_scale
    dead = coils.identifiable & (
        np.abs(coils.value) < np.maximum(3 * sigma, _DEAD_COIL_FRACTION * rating_A_m2)
    )
    # Commands that the replay has wrong look like a dead coil too.
    dead &= (
        (np.abs(coils.value) + 2 * sigma < rating_A_m2 / 2) & trusted & (not problem.plan.guesses_commands)
    )
    sure = (np.abs(coils.value) > 3 * sigma) & coils.identifiable & ~dead
    backward = np.where(sure, coils.value, before) < 0
    found.reversed = numbers(backward)
    found.failed = numbers(dead | (~sure & (before == 0)))
    found.polarity_identifiable = bool((sure | dead).all())
    if unsure := numbers(~sure & ~dead):
        found.not_identifiable.append(f"the polarity of coil {', '.join(map(str, unsure))}")
    if newly_reversed := numbers(sure & (coils.value * before <= 0) & backward):
        found.coil_warnings.append(
            f"coil {' and coil '.join(map(str, newly_reversed))}: it acts against its command. No gain cures that:"
            " flip its sign on board, and then remove it from magnetorquers.reversed in fitted.toml"
        )
    if lost := numbers(dead & (before != 0)):
        found.coil_warnings.append(
            f"coil {' and coil '.join(map(str, lost))}: it does nothing, and fitted.toml has it as failed"
        )
    coils.identifiable = sure
    coils.sigma = np.where(sure | dead, coils.sigma, np.hypot(coils.sigma, rating_A_m2 - np.abs(coils.value)))
    found.values[fit_keys.COILS] = np.where(
        dead,
        0,
        np.where(backward, -1, 1) * np.where(sure, np.abs(found.values[fit_keys.COILS]), np.abs(before)),
    )
    coils.before = rating_A_m2
    coils.value = np.where(sure | dead, np.abs(coils.value), rating_A_m2)


def _estimate(
    problem: LeastSquares, solution: Solution, unknown: fit_keys.Unknown, scaled_sigma: np.ndarray
) -> KeyEstimate:
    scaled = solution.scaled[problem.unknowns.spans[unknown.key]]
    identifiable = scaled_sigma < _WIDEST_IDENTIFIABLE_SIGMA
    if unknown.key == fit_keys.INERTIA and solution.holds_scale:
        identifiable &= identifiable.all()  # With only their mean given, each moment depends on the others.
    value = unknown.value(scaled)
    sigma = np.where(
        identifiable,
        scaled_sigma * unknown.derivative(scaled),
        np.hypot(scaled_sigma, scaled) * unknown.derivative(0 * scaled),
    )
    estimate = KeyEstimate(
        unknown.nominal,
        np.where(identifiable, value, unknown.nominal),
        sigma,
        identifiable,
        _unit(problem, unknown.key),
    )
    if solution.holds_scale and unknown.key in fit_keys.SCALED_TOGETHER:
        estimate.sigma_given_scale = sigma
        estimate.sigma = np.hypot(sigma, _UNKNOWN_SCALE_SIGMA * estimate.value)
    return estimate


def conclude(problem: LeastSquares, solution: Solution, asked: Sequence[str], found: Findings) -> Findings:
    """Add the solution's estimates and warnings to `found`, and return it."""
    unknowns = problem.unknowns
    found.values = dict(problem.unknowns.stated)
    found.not_identifiable += [
        f"{key}: {reason}" for key in asked if (reason := problem.plan.why_unobservable(key))
    ]
    sigmas = np.sqrt(np.diag(covariance(problem, solution))) if unknowns.each else np.empty(0)
    for unknown, span in zip(unknowns.each, unknowns.spans.values(), strict=True):
        key = unknown.key
        estimate = _estimate(problem, solution, unknown, sigmas[span])
        found.values[key] = estimate.value if unknown.asked else unknown.nominal
        if key == fit_keys.COILS and unknown.asked:
            _judge_coils(
                problem,
                estimate,
                unknown.derivative(unknown.nominal),
                found,
                not misfit_warning(problem, solution),
            )
        elif not unknown.asked:
            moved = np.abs(solution.scaled[span])
            stands_out = (moved > np.maximum(_LEAST_SHIFT_SIGMAS * sigmas[span], _LEAST_SHIFT)).any()
            if key != fit_keys.CENTER_OF_MASS and (
                stands_out or (key == fit_keys.COILS and found.strengths_differ)
            ):
                found.warnings.append(
                    f"the log also shows {key} to differ from the mission's; add --estimate {key}"
                )
        if unknown.asked and estimate.identifiable.any():
            found.estimates[key] = estimate
        # A dead coil has a warning of its own.
        unidentifiable = ~estimate.identifiable & ((found.values[key] != 0) | (key != fit_keys.COILS))
        if unknown.asked and unidentifiable.any():
            names = np.array(component_names(key, unidentifiable.size))[unidentifiable]
            which = f" ({', '.join(names)})" if estimate.identifiable.any() else ""
            found.not_identifiable.append(f"{key}{which}: too little in this log depends on it")
    if solution.holds_scale:
        together = [key for key in found.estimates if key in fit_keys.SCALED_TOGETHER]
        found.not_identifiable.append(
            f"the common scale of {' and '.join(together) or fit_keys.INERTIA}: no known torque acts, so only ratios"
            " show. The moments keep the mission's geometric mean, and each sigma includes"
            f" {_UNKNOWN_SCALE_SIGMA:.0%} for that"
        )
    return found


def polarity(problem: LeastSquares, solution: Solution) -> Findings:
    """Return each coil's polarity, at its stated strength, from a fit in which the strengths were free."""
    coils = next(unknown for unknown in problem.unknowns.each if unknown.key == fit_keys.COILS)
    sigma = np.sqrt(np.diag(covariance(problem, solution)))[problem.unknowns.spans[fit_keys.COILS]]
    estimate = _estimate(problem, solution, coils, sigma)
    rating_A_m2 = coils.derivative(coils.nominal)
    found = Findings(values={fit_keys.COILS: estimate.value})
    _judge_coils(problem, estimate, rating_A_m2, found, not misfit_warning(problem, solution))
    alive = found.values[fit_keys.COILS] != 0
    if alive.any():
        fractions = np.abs(
            coils.value(solution.scaled[problem.unknowns.spans[fit_keys.COILS]]) / rating_A_m2
        )[alive]
        # Without a scale, only a difference between the coils shows.
        expected = np.median(fractions) if solution.holds_scale else 1.0
        found.strengths_differ = (
            np.abs(fractions - expected) > np.maximum(_LEAST_SHIFT_SIGMAS * sigma[alive], 0.03 * expected)
        ).any()
    found.values[fit_keys.COILS] = np.sign(found.values[fit_keys.COILS]) * rating_A_m2
    return found


def misfit_warning(problem: LeastSquares, solution: Solution) -> list[str]:
    """Return a warning if the residuals are over twice the noise, or else an empty list."""
    main = problem.plan.main
    ratio = float(solution.sigmas[main].mean() / max(solution.noise[main].mean(), 1e-300))
    channel = problem.log.channels[main]
    moving = float(np.std(channel.values[some_rows(channel)], axis=0).mean())
    if ratio < 2 or solution.sigmas[main].mean() < 1e-3 * moving:
        return []
    return [
        f"the fitted model misses the logged {main} by {ratio:.1f} times its noise, so something acts that it lacks,"
        " and the sigmas may be too small; estimate more keys, and check the log's timing and axes"
    ]

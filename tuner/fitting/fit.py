"""A whole fit: from a log to fitted.toml, its tables and its summary."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.errors import InputError, listed
from tuner.fitting import unknowns as fit_keys
from tuner.fitting.arcs import unbroken_s
from tuner.fitting.doubts import doubts_about
from tuner.fitting.findings import Findings, component_names, conclude, misfit_warning, polarity
from tuner.fitting.fitted_file import fitted_text
from tuner.fitting.prediction import HeldOut
from tuner.fitting.preparation import PreparedLog
from tuner.fitting.solve import DivergenceError, LeastSquares, Solution, first_solution, solve, spans_s
from tuner.fitting.support import CHECK_THE_LOG, Support, impossible_body
from tuner.mission.mission import Mission, parse_mission
from tuner.model.cases import Nominal
from tuner.results.files import write_bytes
from tuner.study import Study

FITTED = "fitted.toml"
_CHECK_SPAN_S = 60.0  # the arcs' length when nothing is estimated


def _fitted_text(problem: LeastSquares, solution: Solution, found: Findings) -> tuple[str, bool]:
    noise_rad_s = float(solution.noise["rate"].mean()) if "rate" in solution.noise else 0.0
    study = problem.study
    return fitted_text(study.mission, problem.plan.scenario, found, noise_rad_s, study.folder.path)


def _unloadable(problem: LeastSquares, solution: Solution, found: Findings) -> list[str]:
    """Return the reason why fitted.toml would not load with these estimates, if there is one."""
    study = problem.study
    origin = replace(study.mission._origin, path=study.folder.path / FITTED, overrides={}, warnings=())
    text = _fitted_text(problem, solution, found)[0]
    try:
        Mission(parse_mission(text, origin.path), replace(origin, text=text))
    except InputError as error:
        return [f"the mission would not load with the fitted values: {error}"]
    return []


def _write_mission(problem: LeastSquares, solution: Solution, found: Findings) -> bool:
    """Write fitted.toml if it loads, and return True if the folder then has one."""
    study = problem.study
    path = study.folder.path / FITTED
    text, commented = _fitted_text(problem, solution, found)
    if path.exists() and path.read_bytes() != text.encode():
        study.warn(f"{path} was edited, so it is left as it is")
        return True
    if reasons := _unloadable(problem, solution, found):
        study.warn(f"{FITTED} is not written: {reasons[0]}")
        return False
    write_bytes(path, text.encode())
    if not commented:
        study.warn(f"{FITTED} lacks the mission's comments, since its layout could not be edited in place")
    return True


def _write_table(study: Study, phase: str, found: Findings) -> None:
    rows = [
        {"key": key, "component": name, "unit": estimate.unit}
        | {part: getattr(estimate, part)[at] for part in ("before", "value", "sigma")}
        | {"told": estimate.identifiable[at]}
        for key, estimate in found.estimates.items()
        for at, name in enumerate(component_names(key, estimate.value.size))
    ]
    if rows:
        study.folder.write_table(phase, "fit", {name: [row[name] for row in rows] for name in rows[0]})


def _carried_over(trial: LeastSquares, tried: Solution, problem: LeastSquares) -> Solution:
    """Return the trial's solution as a start for `problem`. If the trial left the scale free, the coils' rating sets it."""
    scaled = tried.scaled
    stated = problem.unknowns.stated[fit_keys.COILS]
    if tried.holds_scale and stated.any():
        factor = np.median(
            np.abs(trial.unknowns.values(scaled)[fit_keys.COILS][stated != 0] / stated[stated != 0])
        )
        scaled = trial.unknowns.rescaled(scaled, -float(np.log(np.clip(factor, 0.1, 10))))
    return replace(tried, scaled=problem.unknowns.scaled(trial.unknowns.values(scaled)), holds_scale=False)


def _only_predicting(problem: LeastSquares) -> Solution:
    """Return the mission's own values, as a solution on arcs of a handy length."""
    spans = spans_s(problem)
    span_s = max(span_s for span_s in spans if span_s <= max(_CHECK_SPAN_S, spans[0]))
    return replace(first_solution(problem), span_s=span_s)


def _estimate(unsolved: LeastSquares, asked: Sequence[str]) -> tuple[LeastSquares, Solution, Findings]:
    """Choose the unknowns, solve for them, and return the problem with its solution and what that shows."""
    plan = unsolved.plan
    stated = unsolved.unknowns.stated
    found = Findings()
    observable = [key for key in stated if not plan.why_unobservable(key)]
    wanted = [key for key in asked if not plan.why_unobservable(key)]
    known = functools.partial(fit_keys.Unknowns.of, plan.scenario, observable=observable)
    problem = replace(unsolved, unknowns=known(wanted, stated=stated))
    start = None
    # One reversed coil would spoil every other estimate.
    if wanted and fit_keys.COILS in observable and fit_keys.COILS not in wanted:
        trial = replace(problem, unknowns=known([*wanted, fit_keys.COILS], stated=stated), on_trial=True)
        tried = solve(trial)
        found = polarity(trial, tried)
        loose = [fit_keys.COILS] if found.strengths_differ else []
        problem = replace(problem, unknowns=known(wanted, stated=stated | found.values, loose=loose))
        start = _carried_over(trial, tried, problem) if problem.unknowns.each else None
    solution = solve(problem, start) if problem.unknowns.each else _only_predicting(problem)
    return problem, solution, conclude(problem, solution, asked, found)


def _estimate_unless_doubtful(
    ready: PreparedLog, unsolved: LeastSquares, asked: Sequence[str]
) -> tuple[LeastSquares, Solution, Findings, list[str]]:
    """Return what `_estimate` does, and the doubts about the log. A doubtful log is only predicted."""

    def doubts_with(values: Nominal) -> list[str]:
        return ready.doubts + doubts_about(ready.log, ready.unused_attitude, ready.plan.scenario, values)

    doubts = doubts_with(unsolved.unknowns.stated)
    # A large bias raises doubts that its estimate may settle.
    if not doubts or {fit_keys.GYRO_BIAS, fit_keys.FIELD_BIAS} & set(asked):
        try:
            problem, solution, found = _estimate(unsolved, asked)
        except (DivergenceError, np.linalg.LinAlgError):
            doubts = doubts or [f"the fit does not converge. {CHECK_THE_LOG}"]
        else:
            return problem, solution, found, doubts and doubts_with(problem.unknowns.values(solution.scaled))
    problem, solution, found = _estimate(unsolved, ())
    found.unsupported = {key: doubts[0] for key in asked if not ready.plan.why_unobservable(key)}
    return problem, solution, found, doubts


def _keep_supported(
    problem: LeastSquares, solution: Solution, found: Findings, held_out: HeldOut, doubts: list[str]
) -> None:
    """Withhold every estimate that the log does not support."""
    stated = fit_keys.stated_values(problem.plan.scenario)
    doubts = doubts or list(impossible_body(problem, found))
    if not doubts:
        support = Support(problem, solution, found, held_out)
        found.withhold(support.unsupported(), stated)
        wanted = [unknown.key for unknown in problem.unknowns.each if unknown.asked]
        if (
            wanted
            and not (found.estimates or found.unsupported or found.coil_warnings)
            and (reason := support.why_nothing_shows())
        ):
            found.unsupported = dict.fromkeys(wanted, reason)
        doubts = _unloadable(problem, solution, found)
    if doubts:
        found.withhold(dict.fromkeys(stated, doubts[0]), stated)


def _warnings(problem: LeastSquares, solution: Solution, found: Findings, doubts: list[str]) -> list[str]:
    """Return what the user must know: why estimates are withheld, and what is doubtful about the others."""
    reasons = dict.fromkeys(found.unsupported.values())
    withheld = [
        f"no estimate of {listed([key for key, own in found.unsupported.items() if own == reason])} is given: {reason}"
        for reason in reasons
    ]
    withheld += [doubt for doubt in doubts if doubt not in reasons]
    if withheld and not found.estimates:
        return [*withheld, *found.coil_warnings]  # The rest describes a fit that was rejected.
    misfit = misfit_warning(problem, solution) if problem.unknowns.each else []
    return [*withheld, *found.coil_warnings, *found.warnings, *misfit]


def fit_log(study: Study, ready: PreparedLog, asked: Sequence[str]) -> dict[str, Any]:
    """Estimate the `asked` keys, write the results, and return the phase's part of the summary.

    With no keys to estimate, it only measures how well the mission predicts the log.
    """
    plan = ready.plan
    stated = fit_keys.stated_values(plan.scenario)
    nothing = fit_keys.Unknowns.of(plan.scenario, (), (), stated)
    problem = LeastSquares(study, ready.log, plan, ready.surroundings, unbroken_s(ready.log, plan), nothing)
    problem, solution, found, doubts = _estimate_unless_doubtful(ready, problem, asked)
    unknowns = problem.unknowns
    held_out = HeldOut(problem, solution)
    if asked:
        _keep_supported(problem, solution, found, held_out, doubts)
    if found.unsupported and not found.estimates:
        found.not_identifiable = [
            f"{key}: {reason}" for key in asked if (reason := plan.why_unobservable(key))
        ]
    found.not_identifiable += [f"{key}: the log does not support an estimate" for key in found.unsupported]
    prediction = held_out.write({"before": stated, "after": found.values})
    study.caution(_warnings(problem, solution, found, doubts))
    if found.estimates and prediction["after"]["median"] > 1.2 * prediction["before"]["median"]:
        study.warn(
            "the estimates predict the held-out arcs no better than the mission does, so keep its values"
        )
    _write_table(study, plan.scenario.name, found)
    is_written = bool(asked) and _write_mission(problem, solution, found)
    estimates = {key: estimate.summary() for key, estimate in found.estimates.items()}
    if fit_keys.POLARITY in asked and (found.reversed or found.polarity_identifiable):
        estimates[fit_keys.POLARITY] = {"value": found.reversed, "sigma": None}
    moved = {unknown.key for unknown in unknowns.each}
    return {
        "estimates": estimates,
        "left_alone": found.not_identifiable,
        "taken_as_exact": [
            key
            for key in stated
            if key not in moved
            and not plan.why_unobservable(key)
            and key in fit_keys.SCALED_TOGETHER
            and key not in (fit_keys.PRODUCTS, fit_keys.CENTER_OF_MASS)
        ],
        "scale_is_given": unknowns.scale_is_given,
        "torques": plan.torques,
        "arcs": len(problem.arcs(solution.span_s)[0]),
        "prediction": prediction,
        "fitted": FITTED if is_written else None,
    }

"""A whole fit: from a log to fitted.toml, its tables and its summary."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.errors import InputError
from tuner.fitting import unknowns as u
from tuner.fitting.findings import Findings, component_names, conclude, misfit_warning, polarity
from tuner.fitting.fitted_file import fitted_text
from tuner.fitting.plan import Plan
from tuner.fitting.prediction import predict
from tuner.fitting.solve import Problem, Solution, first_solution, solve, spans_s
from tuner.mission.mission import load
from tuner.results.files import write_bytes
from tuner.study import Study
from tuner.telemetry.log import Log

FITTED = "fitted.toml"
_CHECK_SPAN_S = 60.0


def _write_mission(problem: Problem, solution: Solution, found: Findings) -> None:
    study, path = problem.study, problem.study.folder.path / FITTED
    noise_rad_s = float(solution.noise["rate"].mean()) if "rate" in solution.noise else 0.0
    text, commented = fitted_text(study.mission, problem.plan.scenario, found, noise_rad_s, path.parent)
    if path.exists() and path.read_bytes() != text.encode():
        study.warn(f"{path} was edited, so it is left as it is")
        return
    write_bytes(path, text.encode())
    study.caution(
        [f"{FITTED} lacks the mission's comments, since its layout could not be edited in place"]
        * (not commented)
    )
    try:
        load(path, plugins=study.mission._origin.plugin_paths)
    except InputError as fault:
        study.warn(f"{FITTED} does not load; if an estimate is the cause, distrust the fit: {fault}")


def _write_table(study: Study, phase: str, found: Findings) -> None:
    rows = [
        {"key": key, "component": name, "unit": estimate.unit}
        | {part: getattr(estimate, part)[at] for part in ("before", "value", "sigma", "told")}
        for key, estimate in found.estimates.items()
        for at, name in enumerate(component_names(key, estimate.value.size))
    ]
    if rows:
        study.folder.write_table(phase, "fit", {name: [row[name] for row in rows] for name in rows[0]})


def _carried_over(trial: Problem, tried: Solution, problem: Problem) -> Solution:
    """Where the trial left the scale free, the coils' stated strength now sets it."""
    scaled, stated = tried.scaled, problem.unknowns.stated[u.COILS]
    if tried.holds_scale and stated.any():
        factor = np.median(np.abs(trial.unknowns.values(scaled)[u.COILS][stated != 0] / stated[stated != 0]))
        scaled = trial.unknowns.rescaled(scaled, -float(np.log(np.clip(factor, 0.1, 10))))
    return replace(tried, scaled=problem.unknowns.scaled(trial.unknowns.values(scaled)), holds_scale=False)


def fit_log(study: Study, log: Log, plan: Plan, surroundings: Any, asked: Sequence[str]) -> dict[str, Any]:
    """Without keys to estimate, it only holds the mission against the log."""
    stated, found = u.stated_values(plan.scenario), Findings()
    felt = [key for key in stated if not plan.why_unfelt(key)]
    wanted = [key for key in asked if not plan.why_unfelt(key)]
    known = functools.partial(u.Unknowns.of, plan.scenario, felt=felt)
    problem, start = Problem(study, log, plan, surroundings, known(wanted, stated=stated)), None
    # One reversed coil would spoil every other estimate.
    if wanted and u.COILS in felt and u.COILS not in wanted:
        trial = replace(problem, unknowns=known([*wanted, u.COILS], stated=stated), on_trial=True)
        found = polarity(trial, tried := solve(trial))
        problem = replace(
            problem,
            unknowns=known(
                wanted, stated=stated | found.values, loose=[u.COILS] * bool(found.strengths_differ)
            ),
        )
        start = _carried_over(trial, tried, problem) if problem.unknowns.each else None
    if (unknowns := problem.unknowns).each:
        solution = solve(problem, start)
    else:
        spans = spans_s(problem)
        solution = replace(
            first_solution(problem), span_s=max(s for s in spans if s <= max(_CHECK_SPAN_S, spans[0]))
        )
    found = conclude(problem, solution, asked, found)
    prediction = predict(problem, solution, {"before": stated, "after": found.values})
    study.caution(found.warnings + (misfit_warning(problem, solution) if unknowns.each else []))
    if prediction["after"]["median"] > 1.2 * prediction["before"]["median"]:
        study.warn(
            "the fitted mission predicts the other arcs worse than the given one, so distrust it; estimate more keys"
        )
    _write_table(study, plan.scenario.name, found)
    if asked:
        _write_mission(problem, solution, found)
    estimates = {key: estimate.summary() for key, estimate in found.estimates.items()}
    if u.POLARITY in asked and (found.reversed or found.polarity_told):
        estimates[u.POLARITY] = {"value": found.reversed, "sigma": None}
    moved = {unknown.key for unknown in unknowns.each}
    return {
        "estimates": estimates,
        "left_alone": found.left_alone,
        "taken_as_exact": [
            key
            for key in felt
            if key not in moved and key in u.SCALED_TOGETHER and key not in (u.PRODUCTS, u.LEVER)
        ],
        "scale_is_given": unknowns.scale_is_given,
        "torques": plan.torques,
        "arcs": len(problem.arcs(solution.span_s)[0]),
        "prediction": prediction,
        "fitted": FITTED if asked else None,
    }

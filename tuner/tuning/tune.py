"""Tunes each phase, and says how far the result can be trusted."""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any, cast

import numpy as np

from tuner.errors import RunError
from tuner.kernel.layout import Status
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.results.schema import Percentiles, RequirementResult, SearchSummary
from tuner.simulation.cautions import case_cautions
from tuner.simulation.cost import case_s, environment_s, lane_s, search_lane_s
from tuner.simulation.fitness import combine
from tuner.simulation.gains import GainSet, GainTable, complete_values, known_values
from tuner.simulation.outcome import percentiles, requirement_margin, status_counts
from tuner.simulation.stability import margin_shortfall
from tuner.study import Study, show
from tuner.tuning.conflict import MET, NONE_FOUND, choose_gains, outcome_cautions
from tuner.tuning.evaluator import cases_differ, full_validation_cases
from tuner.tuning.evolution import algorithm_in_use
from tuner.tuning.placement import better_placed
from tuner.tuning.search import Search, SearchState, limits_to_meet
from tuner.tuning.sensitivity import (
    REPEATED_IN_DOUBLE,
    FitnessProfile,
    check_sensitivity,
    gain_notes,
    precision_matters,
)
from tuner.tuning.space import Gene, Space, searched

_OVERFIT_RATIO = 1.5  # Gains whose fitness is this much worse on unseen cases fit only their own.
# These three only serve the estimate of a search's cost, and are fitted to the starter missions.
_SETS_TRIED_OF_ONE_GAIN = 250  # The lattice leaves a run no more to try.
_UNDROPPED_GENERATIONS = 14  # With its shortcuts, a run costs as much as this many whole generations.
_BREEDING_S = 4e-5  # for each child


class NoStableGains(RunError):
    """The search found no gains that keep the stability margins."""


def expected_cost_s(scenario: Scenario) -> float:
    """Return the rough time on one core of a search that ends after two rounds of typical runs."""
    tuning = scenario.tuning
    genes = sum(parameter.declared.size for parameter in searched(scenario))
    if not genes:
        return 0.0
    generations = min(tuning.max_generations, 1.25 * tuning.stall_generations) + 1
    runs = min(tuning.max_runs, 2 * tuning.runs_per_round)
    cases = tuning.cases if cases_differ(scenario) else 1
    sets = 1 / (1 / (0.8 * generations * tuning.population) + 0.2 ** (genes - 1) / _SETS_TRIED_OF_ONE_GAIN)
    full_validation = full_validation_cases(scenario, limits_to_meet(scenario))
    checked_cases = 2 * full_validation + 10 * tuning.validation_cases + 100 * genes
    # However few sets are left in a generation, it is bred and needs a block of environment samples.
    each_generation_s = WIDTH * environment_s(scenario) + _BREEDING_S * tuning.population
    # A short run ends before its elites have settled, and until then few children are dropped.
    simulating_s = min(_UNDROPPED_GENERATIONS / generations, 1.5) * sets * cases * search_lane_s(scenario)
    checking_s = case_s(scenario) - lane_s(scenario) + search_lane_s(scenario)
    return runs * (simulating_s + generations * each_generation_s) + checked_cases * checking_s


def check_tunable(scenarios: Sequence[Scenario], table: GainTable) -> None:
    """Raise an InputError for missing bounds or missing earlier gains, before any work starts."""
    tuned = {scenario.name for scenario in scenarios}
    for scenario in scenarios:
        Space.of(scenario, known_values(scenario, table))
        for link in scenario.chain:
            if link.name not in tuned:
                complete_values(link, table)


def unweighted_requirements(scenario: Scenario) -> list[str]:
    """Warn of requirements that a search on the fitness alone would give away, since their weight is zero."""
    return [
        f"phase {scenario.name}: the search ignores the requirement on {limit.label}, since"
        f' weights.{weight} is 0; set tuning.requirements = "meet", or that weight above 0'
        for limit in scenario.limits
        if (weight := limit.metric.weight)
        and not getattr(scenario.phase.weights, weight)
        and searched(scenario)
        and not limits_to_meet(scenario)
    ]


def _bound_cautions(scenario: Scenario, gene: Gene, end: str) -> list[str]:
    """Warn of a winner at a bound, unless the search has looked beyond it, or no value lies there."""
    bound = gene.low if end == "lower" else gene.high
    # The bounds of a switch say what operations allow, and a search usually wants all of that.
    is_of_a_switch = "switch" in scenario.parameters[gene.name].within[2:3]
    if bound in gene.legal or bound not in gene.reach or is_of_a_switch:
        return []
    if scenario.parameters[gene.name].bounds:
        return [f"{gene.label} is at its {end} bound ({bound:g}); widen its search"]
    return [
        f"{gene.label} is at {bound:g}, as far as the search goes by itself; to go further, write"
        f" {gene.name} = {{ search = [low, high] }}"
    ]


def _cautions(search: Search, summary: SearchSummary) -> list[str]:
    cautions = []
    tuning = search.scenario.tuning
    for gene in search.problem.space.genes:
        note = summary["notes"].get(gene.label, "")
        if note == "no effect":
            cautions.append(f"{gene.label} has no effect on the fitness, so its value is arbitrary")
        elif note.endswith("bound"):
            cautions += _bound_cautions(search.scenario, gene, "lower" if "lower" in note else "upper")
    if summary["requirements"] == NONE_FOUND:
        pass  # More runs are not the cure, and the conflict has its own caution.
    elif search.state is SearchState.NOT_COMPARED:
        cautions.append(
            "the search did not converge: it had one round, with nothing to compare it with; raise"
            " tuning.max_runs"
        )
    elif search.state is SearchState.DISAGREEING:
        cautions.append(
            f"the search did not converge in {len(search.runs)} runs: the last two bests differ in"
            f" {', '.join(search.differences)}; raise tuning.cases or tuning.max_runs"
        )
    if search.best.stop_reason == "max_generations":
        cautions.append(
            f"the best run reached tuning.max_generations ({tuning.max_generations}) before it stalled;"
            " raise it"
        )
    if summary["step_matters"]:
        cautions.append(
            f"the fitness changes by {summary['half_step_change']:+.1%} at half the integration step; set a"
            " shorter simulation.step and tune again"
        )
    if summary["precision_matters"]:
        cautions.append(REPEATED_IN_DOUBLE)
    # The median counts too, since a few rare cases can raise the mean however many cases the search has.
    unseen_s = summary["unseen_fitness_s"], summary["unseen_percentiles"]["fitness_s"]["p50"]
    if all(each is None or each > _OVERFIT_RATIO * summary["tuning_fitness_s"] for each in unseen_s):
        cautions.append(
            "the fitness on unseen cases is much worse than on the tuning cases; raise tuning.cases"
        )
    if ended := {status: count for status, count in summary["unseen_status"].items() if status != "ok"}:
        cautions.append(
            f"of {search.evaluator.case_count} unseen cases, some ended early:"
            f" {', '.join(f'{count} {status}' for status, count in ended.items())}"
        )
    return [f"phase {search.scenario.name}: {caution}" for caution in cautions]


def _sensitivity_table(space: Space, winner: np.ndarray, profiles: list[FitnessProfile]) -> dict[str, Any]:
    by_gene = list(zip(space.genes, profiles, space.positions_of(winner), strict=True))
    return {
        "gain": [gene.label for gene, profile, _ in by_gene for _ in profile.positions],
        "value_si": np.concatenate([gene.value(profile.positions) for gene, profile, _ in by_gene]),
        "fitness_s": np.concatenate([profile.fitness_s for profile in profiles]),
        "chosen": np.concatenate([profile.positions == chosen for _, profile, chosen in by_gene]),
    }


def _conclude(study: Study, search: Search, was_repeated: bool) -> tuple[GainSet, SearchSummary]:
    """Choose a finished search's gains, check their sensitivity, and return them with the summary."""
    scenario = search.scenario
    space = search.problem.space
    best = search.best
    if margin_shortfall(scenario, space.values(best.winner[None]))[0]:
        raise NoStableGains(
            f"phases.{scenario.name}.margins: the search found no gains within its bounds that keep these margins;"
            " raise tuning.population and tuning.max_generations, widen the bounds, or shorten control_period"
        )
    winner, outcome = choose_gains(search, study.folder)
    placed = None
    if outcome["requirements"] == MET and winner is best.winner and best.validation:
        show(scenario.name, f"{scenario.name}: checking the winner's margins")
        if placed := better_placed(search.evaluator, search.problem, best.validation):
            winner = placed.gains
    show(scenario.name, f"{scenario.name}: checking the winner's sensitivity")
    values = space.one(winner)
    check = check_sensitivity(search.evaluator, space, winner)
    study.folder.write_table(scenario.name, "sensitivity", _sensitivity_table(space, winner, check.profiles))
    tuning_fitness_s = best.fitness_s if winner is best.winner else best.own_fitness_s(winner)
    validation_fitness_s = float(search.evaluator.fitness_s(winner[None], single=False)[0])
    unseen = check.unseen
    reached = unseen["fitness_s"][unseen["status"] != Status.NOT_REACHED]
    summary: SearchSummary = {
        "algorithm": algorithm_in_use(scenario.tuning),
        "stop_reason": "converged" if search.state is SearchState.CONVERGED else "max_runs",
        "runs": len(search.runs),
        "simulations": sum(run.steps[-1].simulations for run in search.runs),
        "tuning_cases": len(best.trial.sample.numbers),
        "unseen_cases": search.evaluator.case_count,
        "tuning_fitness_s": tuning_fitness_s,
        "validation_fitness_s": validation_fitness_s,
        **cast(SearchSummary, outcome),
        "room": [cast(RequirementResult, requirement_margin(limit, unseen)) for limit in scenario.limits],
        "unseen_fitness_s": (
            float(combine(reached, scenario.tuning.worst_share)) if reached.size else math.inf
        ),
        "cautions": study.caution(case_cautions(scenario, unseen) + outcome_cautions(scenario, outcome)),
        "unseen_status": status_counts(unseen),
        "unseen_percentiles": cast(dict[str, Percentiles], percentiles(scenario, unseen)),
        "half_step_change": check.half_step_change,
        "step_matters": check.step_matters,
        "precision": "single" if search.evaluator.single else "double",
        "precision_matters": was_repeated,
        "searched": {
            gene.label: {"column": gene.column, "unit": gene.unit, "low": gene.low, "high": gene.high}
            for gene in space.genes
        },
        "held": {gene.label: gene.plain for gene in space.held},
        "widened": [
            gene.label
            for gene, first in zip(space.genes, search.evaluator.space.genes, strict=True)
            if gene != first
        ],
        "notes": gain_notes(search.evaluator, space, winner, check.profiles),
    }
    if placed:
        summary["moved_for_margin"] = {"gains": placed.tight_gains, "fitness_change": placed.fitness_change}
    show(scenario.name, "")
    return values, summary


def tune_phases(
    study: Study, scenarios: Sequence[Scenario], table: GainTable
) -> tuple[dict[str, GainSet], dict[str, SearchSummary]]:
    """Search each phase, and return the gains and the summaries, both by phase.

    Independent phases go side by side. One that follows another waits for its gains.
    """
    found: dict[str, Future[GainSet]] = {scenario.name: Future() for scenario in scenarios}
    active_runs: set[str] = set()
    # Warnings wait for the last phase, so that their order does not depend on which ends first.
    warnings: dict[str, list[str]] = {scenario.name: [] for scenario in scenarios}

    def tune_one(scenario: Scenario) -> SearchSummary:
        known = dict(table)
        for link in scenario.chain[:-1]:
            if link.name in found:
                study.pool.wait([found[link.name]])
                known[link.name] = found[link.name].result()
        if not searched(scenario):
            found[scenario.name].set_result(complete_values(scenario, known))
            return {"stop_reason": "nothing to search"}
        search = Search(study, scenario, known)
        search.carry_out(active_runs)
        is_repeated = search.evaluator.single and precision_matters(
            search.evaluator, search.best.winner, scenario.limits
        )
        if is_repeated:
            search = Search(study, scenario, known, in_double=True)
            search.carry_out(active_runs)
        values, summary = _conclude(study, search, is_repeated)
        warnings[scenario.name] = _cautions(search, summary)
        found[scenario.name].set_result(values)
        return summary

    summaries = study.pool.side_by_side([functools.partial(tune_one, scenario) for scenario in scenarios])
    for texts in warnings.values():
        study.caution(texts)
    return {name: future.result() for name, future in found.items()}, dict(zip(found, summaries, strict=True))

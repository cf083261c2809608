"""simulate, tune, montecarlo and run."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace

from tuner.api.options import MonteCarlo, Run, Simulate, Tune
from tuner.api.session import Request, campaign_sample, campaign_size, sample_identity
from tuner.api.signatures import takes
from tuner.campaign.montecarlo import run_campaign
from tuner.campaign.single import run_history, run_timeline, run_worst_case
from tuner.inputs.fields import Count
from tuner.inputs.limits import MAX_CASES
from tuner.mission.schema.keys import quoted
from tuner.results.commands import command_line, words_to_simulate
from tuner.results.reader import Results
from tuner.results.schema import PhaseSummary, SearchSummary
from tuner.review.budgets import budgets, static_budgets
from tuner.review.margins import quick_margins
from tuner.review.stress import stored_sample
from tuner.simulation.cost import case_s, search_lane_s
from tuner.simulation.gains import GainTable
from tuner.simulation.sampling import NOMINAL, Sample
from tuner.study import Study
from tuner.tuning.space import searched
from tuner.tuning.tune import check_tunable, expected_cost_s, tune_phases, unweighted_requirements

_OVERHEAD_S = 4.0  # of any run: imports, the report and the exports
_AUTO_GROWTH = 8  # a guess at how far `--cases auto` extends a campaign, to choose the workers


def history_sample(seed: int, options: Simulate) -> Sample:
    """Return the sample that holds the one case to simulate."""
    if options.case is None:
        return Sample(seed, NOMINAL)
    whole = campaign_sample(seed, options.cases, options.sampling)
    count = whole.total if whole.method == "latin-hypercube" else MAX_CASES
    case = Count(0, count - 1).read_option("--case", options.case)
    return replace(whole, start=case, stop=case + 1)


@takes(Simulate)
def simulate(options: Simulate) -> Results:
    """Simulate one time history for each phase: the nominal case, or a case of the campaign."""
    request = Request(options)
    table = request.complete_gains()
    sample = history_sample(request.seed, options)
    identity = {"case": options.case, **sample_identity(sample)}
    samples = dict.fromkeys(request.scenarios, sample)
    if options.stress is not None:
        stressed = options.stress if isinstance(options.stress, Results) else Results(options.stress)
        samples = {
            scenario: stored_sample(stressed, scenario, options.case, request.warnings)
            for scenario in request.scenarios
        }
        identity |= {"stress": str(stressed.path), "stress_fingerprint": stressed.manifest["fingerprint"]}
    with request.study(identity, 0.0) as study:
        request.write_gains(study, table)
        jobs = [functools.partial(run_history, study, *pair, table) for pair in samples.items()]
        request.add(study.pool.side_by_side(jobs))
        request.add({"budgets": static_budgets(scenario)} for scenario in request.scenarios)
        request.write_vectors(study, table)
    return Results(request.path)


def prepare_to_tune(request: Request) -> float:
    """Check that the phases can be tuned, and return the search's expected cost in seconds on one core."""
    request.check_dispersions()
    # For a phase being tuned, given gains are only a start. What the mission fixes stays fixed.
    seeds = {
        scenario.name: {parameter.name for parameter in searched(scenario)} for scenario in request.scenarios
    }
    request.given = {
        phase: {name: value for name, value in values.items() if name in seeds.get(phase, values)}
        for phase, values in request.given.items()
    }
    check_tunable(request.scenarios, request.given)
    request.note_algorithms()
    request.warnings += [text for scenario in request.scenarios for text in unweighted_requirements(scenario)]
    return sum(map(expected_cost_s, request.scenarios))


def _add_offered_commands(request: Request, study: Study, phase: str, summary: SearchSummary) -> None:
    """Add the campaigns that test the eased limits: each on its own, or else all together on the compromise."""
    entries = summary.get("conflict", [])

    def command(point: int, limits: Mapping[int, float | None]) -> str:
        words = [
            "montecarlo",
            *words_to_simulate(request.mission, study.folder.path, point),
            "--phase",
            phase,
        ]
        for at, limit in limits.items():
            key = f"phases.{quoted(phase)}.requirements.{at}.{entries[at]['side']}"
            words += ["--set", f"{key}={limit:g} {entries[at]['unit']}".rstrip()]
        return command_line([*words, "--cases", "auto"])

    for at, entry in enumerate(entries):
        if entry["point"] is not None:
            entry["command"] = command(entry["point"], {at: entry["limit_if_others_kept"]})
    eased = {at: entry["limit_with_compromise"] for at, entry in enumerate(entries) if not entry["met"]}
    if eased and None not in eased.values() and not any("command" in entry for entry in entries):
        summary["compromise_command"] = command(summary["tradeoff"]["chosen"], eased)


def search_gains(request: Request, study: Study) -> GainTable:
    """Tune the request's phases, write their gains, and return those of every phase."""
    if request.point is not None:
        study.warn(
            f"--point {request.point} only starts the search; to simulate those very gains, use montecarlo"
        )
    found, summaries = tune_phases(study, request.scenarios, request.given)
    request.given = {**request.given, **found}
    table = request.complete_gains()
    request.write_gains(study, table)
    for phase, summary in summaries.items():
        _add_offered_commands(request, study, phase, summary)
    request.add({"tune": summary} for summary in summaries.values())
    # The summary of a run that is being extended has the same search, and a verdict that must not be lost.
    if not (study.folder.path / "summary.json").exists():
        request.write_summary(study)
    return table


@takes(Tune)
def tune(options: Tune) -> Results:
    """Search each phase's gains. `gains` joins the first population, and serves any earlier phase not tuned here."""
    request = Request(options)
    with request.study(options.own_values(), prepare_to_tune(request)) as study:
        request.write_vectors(study, search_gains(request, study))
    return Results(request.path)


def add_campaigns(request: Request, study: Study, sample: Sample, auto: bool, table: GainTable) -> None:
    """Run each phase's campaign, and add it to the summary."""
    if sample.method != "random" and any(scenario.limits for scenario in request.scenarios):
        study.warn(
            f"the confidence bounds assume independent cases, so with {sample.method} sampling they are only"
            " approximate"
        )
    for scenario in request.scenarios:
        if not any(link.dispersions for link in scenario.chain):
            study.warn(
                f"phase {scenario.name} has no dispersions, so its cases differ in their noise at most, and a"
                " verdict means little; add a [dispersions] section"
            )
    jobs = [
        functools.partial(run_campaign, study, scenario, sample, auto, table)
        for scenario in request.scenarios
    ]
    request.add({"montecarlo": found} for found in study.pool.side_by_side(jobs))
    if not study.failures:
        request.write_vectors(study, table)


def campaign_cost_s(request: Request, sample: Sample, auto: bool) -> float:
    """Return the campaigns' expected cost in seconds on one core."""
    cases = sample.stop * (_AUTO_GROWTH if auto else 1)
    return cases * sum(map(case_s, request.scenarios))


@takes(MonteCarlo)
def montecarlo(options: MonteCarlo) -> Results:
    """Simulate dispersed cases of each phase, and judge each requirement. More `cases`, or "auto", extend it."""
    request = Request(options)
    table = request.complete_gains()
    sample, auto = campaign_size(request.seed, options.cases, options.sampling)
    request.check_dispersions()
    with request.study(sample_identity(sample), campaign_cost_s(request, sample, auto)) as study:
        request.write_gains(study, table)
        add_campaigns(request, study, sample, auto, table)
        request.add({"budgets": static_budgets(scenario)} for scenario in request.scenarios)
    return Results(request.path)


def _add_histories(request: Request, study: Study, sample: Sample, table: GainTable) -> None:
    """Add each phase's nominal timeline, and the history of its campaign's worst case."""
    jobs: list[Callable[[], PhaseSummary]] = []
    for scenario in request.scenarios:
        campaign = request.summary[scenario.name]["montecarlo"]
        jobs.append(functools.partial(run_timeline, study, scenario, table))
        jobs.append(functools.partial(run_worst_case, study, scenario, sample, table, campaign))
    found = study.pool.side_by_side(jobs)
    request.add(found[::2])
    request.add(found[1::2])


def _add_budgets(request: Request, study: Study, sample: Sample, table: GainTable) -> None:
    for scenario in request.scenarios:
        phase = request.summary[scenario.name]
        count = phase["montecarlo"]["cases"]
        phase["budgets"] = budgets(study, scenario, table, replace(sample, stop=count, total=count))


def _add_quick_margins(request: Request, study: Study, table: GainTable) -> None:
    for scenario in request.scenarios if not study.failures else ():
        phase = request.summary[scenario.name]
        campaign = phase["montecarlo"]
        holds = all(
            each["cases"] and each["passed"] >= each["probability"] * each["cases"]
            for each in campaign["requirements"]
        )
        if scenario.limits and holds and phase["gains"]:
            spent_s = _OVERHEAD_S / len(request.scenarios) + campaign["cases"] * case_s(scenario)
            spent_s += 0.4 * phase["tune"].get("simulations", 0) * search_lane_s(scenario)
            phase["ranges"] = quick_margins(
                study, scenario, table, spent_s, phase["tune"].get("precision") == "single"
            )


@takes(Run)
def tune_and_test(options: Run) -> Results:
    """Do the first two steps of `tuner run`, into one folder."""
    request = Request(options)
    sample, auto = campaign_size(request.seed, options.cases, options.sampling)
    work_s = prepare_to_tune(request) + campaign_cost_s(request, sample, auto)
    with request.study(sample_identity(sample), work_s) as study:
        table = search_gains(request, study)
        add_campaigns(request, study, sample, auto, table)
        request.write_summary(study)  # The verdict stands even if the margins are interrupted.
        if not study.failures:
            _add_histories(request, study, sample, table)
            _add_budgets(request, study, sample, table)
        _add_quick_margins(request, study, table)
    return Results(request.path)

"""tradeoff."""

import functools
from collections.abc import Sequence

from tuner.api.commands import prepare_to_tune
from tuner.api.options import Phases, Trade
from tuner.api.session import Request, suited_phases
from tuner.api.signatures import takes
from tuner.errors import InputError
from tuner.inputs.fields import Choice
from tuner.mission.mission import Mission
from tuner.mission.scenario import Scenario
from tuner.registry import METRICS
from tuner.results.reader import Results
from tuner.tuning.space import searched
from tuner.tuning.tradeoff import trade


def _metric_names(mission: Mission, metrics: Sequence[str]) -> list[str]:
    scenarios = mission._select(None) if isinstance(mission, Mission) else []
    known = METRICS | {
        name: metric for scenario in scenarios for name, metric in scenario.known_metrics.items()
    }
    by_column = {metric.column: name for name, metric in known.items()}
    given = [metrics] if isinstance(metrics, str) else metrics
    for name in given:
        meant = {limit.metric.name for scenario in scenarios for limit in scenario.limits if limit.id == name}
        if len(meant) > 1:
            raise InputError(
                f"--metric {name}: it means another metric in each phase; choose one with --phase"
            )
        if meant:
            by_column[name] = meant.pop()
    names = [Choice(tuple(known)).read_option("--metric", by_column.get(name, name)) for name in given]
    if len(set(names)) != len(names) or len(names) not in (2, 3):
        raise InputError(
            "--metric: name two or three different ones, like --metric detumble_time --metric energy"
        )
    return names


def _why_not(scenario: Scenario, names: Sequence[str]) -> str | None:
    if unknown := [name for name in names if name not in scenario.known_metrics]:
        return f"--metric {unknown[0]}: phase {scenario.name} has no such mode or requirement"
    for metric in (scenario.known_metrics[name] for name in names):
        if metric not in scenario.metrics:
            return (
                f"--metric {metric.name}: in phase {scenario.name} it needs {metric.needs.replace('`', '')}"
            )
    return (
        None if searched(scenario) else f"phases.{scenario.name}.gains: none is free to search; leave one out"
    )


def _traded_phases(mission: Mission, phases: Phases, names: Sequence[str]) -> list[str]:
    """Return the phases that were named, or else every one that has the metrics."""
    chosen = list(suited_phases(mission, phases, lambda scenario: _why_not(scenario, names)) or ())
    for scenario in mission._select(chosen):
        if earlier := [link.name for link in scenario.chain[:-1] if link.name in chosen]:
            raise InputError(f"--phase: {scenario.name} follows {earlier[0]}; choose one of the two")
    return chosen


@takes(Trade)
def tradeoff(options: Trade) -> Results:
    """Find the gains that trade two or three metrics best. `gains` joins the first population, and serves earlier phases."""
    names = _metric_names(options.mission, options.metrics)
    if isinstance(options.mission, Mission):
        options.phases = _traded_phases(options.mission, options.phases, names)
    request = Request(options)
    with request.study({"metrics": names}, prepare_to_tune(request)) as study:
        jobs = [
            functools.partial(trade, study, scenario, request.given, names) for scenario in request.scenarios
        ]
        chosen, summaries = zip(*study.pool.side_by_side(jobs), strict=True)
        request.given = {**request.given, **dict(zip(request.summary, chosen, strict=True))}
        request.write_gains(study, table := request.complete_gains())
        request.add({"tradeoff": summary} for summary in summaries)
        request.write_vectors(study, table)
    return Results(request.path)

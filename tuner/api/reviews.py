"""margins, stress and compare."""

import functools
from collections.abc import Mapping
from typing import Any

from tuner.api.options import Compare, Margins, Stress
from tuner.api.points import mission_of_point
from tuner.api.session import Request, campaign_sample, suited_phases
from tuner.api.signatures import takes
from tuner.errors import InputError
from tuner.inputs.fields import Count, Quantity
from tuner.mission.mission import Mission
from tuner.mission.scenario import Scenario
from tuner.results.files import digest
from tuner.results.gain_file import read_gains
from tuner.results.reader import Results
from tuner.review import numbers
from tuner.review.compare import compare_gains
from tuner.review.margins import expected_cost_s, find_margins
from tuner.review.stress import stress_phase
from tuner.simulation.cost import case_s
from tuner.simulation.gains import GainTable, complete_values


def _lacks_requirements(scenario: Scenario) -> str | None:
    cure = f"add [[phases.{scenario.name}.requirements]], with a metric, a limit and a probability"
    return None if scenario.limits else f"phase {scenario.name} has no requirement that could break; {cure}"


def _changed(request: Request, name: str, overrides: Mapping[str, Any]) -> tuple[Scenario, GainTable]:
    """Return a phase as `--set` would make it, with this folder's gains."""
    mission = request.mission.with_overrides(overrides)
    scenario = mission._scenarios[name]
    given = read_gains(request.gain_source, mission, [], request.point)
    return scenario, {link.name: complete_values(link, given) for link in scenario.chain}


@takes(Margins)
def margins(options: Margins) -> Results:
    """Find how far each gain and the delay, or each key of `of`, can move before a requirement breaks."""
    keys = list(dict.fromkeys(map(str, [options.of] if isinstance(options.of, str) else options.of or ())))
    options.phases = suited_phases(options.mission, options.phases, _lacks_requirements)
    request = Request(options)
    table = request.complete_gains()
    count = campaign_sample(request.seed, options.cases, "random").stop
    request.check_dispersions()
    all_gains = {name for scenario in request.scenarios for name in scenario.parameters}
    named = {key: {s: numbers.named(s, table, key, all_gains) for s in request.scenarios} for key in keys}
    moved = {
        s: [number for found in named.values() for number in found[s]]
        if keys
        else numbers.by_default(s, table)
        for s in request.scenarios
    }
    for key, found in named.items():
        if not any(found.values()):
            raise InputError(f"--of {key}: no phase among {', '.join(request.summary)} has it")
        request.warnings += [text for scenario in moved for text in numbers.cautions(scenario, key)]
    if not any(moved.values()):
        raise InputError("--of: the mission has no gains to move; name a key, like --of orbit.altitude")
    work_s = sum(expected_cost_s(scenario, own, count) for scenario, own in moved.items())
    with request.study({"of": keys, "cases": count}, work_s) as study:
        request.write_gains(study, table)
        ranges = find_margins(
            study, table, moved, count, lambda name: functools.partial(_changed, request, name)
        )
        request.add({"ranges": found} for found in ranges)
        request.write_vectors(study, table)
    return Results(request.path)


def _cannot_be_stressed(scenario: Scenario) -> str | None:
    alike = f"phase {scenario.name} has no dispersions to search; add a [dispersions] section"
    return _lacks_requirements(scenario) or (
        None if any(link.dispersions for link in scenario.chain) else alike
    )


@takes(Stress)
def stress(options: Stress) -> Results:
    """Find the worst case of each requirement inside the dispersions. It changes no verdict."""
    options.phases = suited_phases(options.mission, options.phases, _cannot_be_stressed)
    request = Request(options)
    table = request.complete_gains()
    sigmas = Quantity("", "3", low=0.5, high=6).read_option("--sigmas", options.sigmas)
    fewest = 400 * max(len(scenario.limits) for scenario in request.scenarios)
    count = Count(fewest, 200_000).read_option("--simulations", options.simulations)
    request.note_algorithms()
    request.check_dispersions()
    with request.study(
        {"sigmas": sigmas, "simulations": count}, count * sum(map(case_s, request.scenarios))
    ) as study:
        request.write_gains(study, table)
        jobs = [functools.partial(stress_phase, study, s, table, count, sigmas) for s in request.scenarios]
        request.add({"stress": found} for found in study.pool.side_by_side(jobs))
    return Results(request.path)


@takes(Compare)
def compare(options: Compare) -> Results:
    """Compare two sets of gains on the same cases: each metric's paired difference, B less A, with its interval."""
    sources: list[Any] = list(options.gains) if isinstance(options.gains, list | tuple) else [options.gains]
    if len(sources) not in (1, 2):
        raise InputError("--gains: give it twice, like --gains heritage.json --gains tuned")
    first, second = [None, *sources][-2:]
    about_point: list[str] = []
    if isinstance(options.mission, Mission):  # Both sets of gains are simulated on the hardware of B's point.
        options.mission = mission_of_point(options.mission, second, options.point, about_point)
    request = Request(options)
    request.warnings += about_point
    request.take_gains(second, options.point)
    request.earlier_source = first
    given = read_gains(first, options.mission, request.warnings)
    sample = campaign_sample(request.seed, options.cases, "random")
    tables = [{link.name: complete_values(link, given) for link in request.links}, request.complete_gains()]
    request.check_dispersions()
    if digest(tables[0]) == digest(tables[1]):
        request.warnings.append("the two sets of gains are the same; a gain given with --set wins over both")
    work_s = 2 * sample.stop * sum(map(case_s, request.scenarios))
    with request.study({"cases": sample.stop, "other_gains": tables[0]}, work_s) as study:
        jobs = [functools.partial(compare_gains, study, s, sample, tables) for s in request.scenarios]
        request.add({"compare": found} for found in study.pool.side_by_side(jobs))
    return Results(request.path)

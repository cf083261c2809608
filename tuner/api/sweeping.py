"""sweep."""

import functools
from typing import Any

from tuner.api.options import Sweep
from tuner.api.session import Request, campaign_sample
from tuner.api.signatures import takes
from tuner.campaign import grid
from tuner.campaign.sweep import run_sweep
from tuner.errors import InputError
from tuner.inputs.limits import MAX_CASES
from tuner.mission.checks.shadowing import shadow_warnings
from tuner.results.files import digest
from tuner.results.gain_file import read_gains
from tuner.results.provenance import flight_fingerprint
from tuner.results.reader import Results
from tuner.simulation.cost import case_s, single_s
from tuner.simulation.findings import gain_findings
from tuner.simulation.gains import complete_values
from tuner.simulation.sampling import NOMINAL, Sample
from tuner.simulation.stability import loop_stability


@takes(Sweep)
def sweep(options: Sweep) -> Results:
    """Simulate a grid over dotted keys. Each point runs its nominal case, or the campaign's first `cases`."""
    request = Request(options)
    request.gain_source = options.gains
    request.point = options.point
    sample = Sample(request.seed, NOMINAL)
    if options.cases is not None:
        sample = campaign_sample(request.seed, options.cases, "random")
    settings = grid.grid_points(options.vary)
    if len(settings) * sample.stop > MAX_CASES:
        raise InputError(
            f"--cases: with {len(settings):,} points that is over the limit of {MAX_CASES:,} simulations; use"
            " fewer"
        )
    points: dict[str, list[Any]] = {name: [] for name in request.summary}
    at_points: list[str] = []
    for setting in settings:
        varied = grid.mission_at(options.mission, setting)
        noted: list[str] = []
        given = read_gains(options.gains, varied, noted, options.point)
        request.warnings += [text for text in noted if "is overridden" not in text]
        at_points += [text for text in varied.warnings if text not in request.findings]
        for name, found in points.items():
            scenario = varied._scenarios[name]
            table = {link.name: complete_values(link, given) for link in scenario.chain}
            found.append((scenario, table))
            if margin_warning := loop_stability(scenario, table[name])["margin_warning"]:
                at_points.append(margin_warning)
            at_points += [
                text for text in gain_findings(scenario, table[name]) if text not in request.findings
            ]
    request.warnings += [
        *grid.point_warnings(at_points),
        *grid.idle_keys(request.scenarios, list(options.vary)),
        *shadow_warnings(request.links, list(options.vary)),
    ]
    flat = [point for found in points.values() for point in found]
    work_s = sum(max(single_s(scenario), sample.stop * case_s(scenario)) for scenario, _ in flat)
    # By what each point resolves to, since a value may name a file or a plug-in's law.
    identity = {
        "vary": list(options.vary),
        "points": settings,
        "cases": options.cases,
        "flown": digest([flight_fingerprint(*point) for point in flat]),
    }
    with request.study(identity, work_s, [scenario for scenario, _ in flat]) as study:
        columns = grid.point_columns(options.mission, settings)
        jobs = [functools.partial(run_sweep, study, found, columns, sample) for found in points.values()]
        request.add({"sweep": found} for found in study.pool.side_by_side(jobs))
    return Results(request.path)

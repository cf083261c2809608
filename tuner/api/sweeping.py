"""sweep."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tuner.api.options import DEFAULT_CASES, Sweep
from tuner.api.session import Request, campaign_sample, campaign_size
from tuner.api.signatures import takes
from tuner.api.sweep_tuning import HARDWARE_FAULTS, prepare_point, tune_points
from tuner.campaign import grid
from tuner.campaign.parts_table import read_parts_table
from tuner.campaign.sweep import Point, PointResult, check_labels, simulate_points, write_phase
from tuner.campaign.sweep_verdicts import unmet_requirements
from tuner.campaign.verdict import FAIL, NOT_SHOWN, PASS, overall
from tuner.errors import InputError
from tuner.inputs.limits import MAX_CASES
from tuner.mission.checks.shadowing import shadow_warnings
from tuner.mission.schema.keys import in_order
from tuner.results.commands import as_toml
from tuner.results.files import digest, write_bytes
from tuner.results.gain_file import as_gain_file, read_gains
from tuner.results.points import POINTS_FILE, TABLE_FILE, StoredPoint, design_fingerprint, point_folder
from tuner.results.provenance import flight_fingerprint, resolved_inputs
from tuner.results.reader import Results
from tuner.results.schema import PointVerdict
from tuner.simulation.cautions import pooled_cautions
from tuner.simulation.cost import case_s, single_s
from tuner.simulation.findings import gain_findings
from tuner.simulation.gains import complete_values
from tuner.simulation.sampling import NOMINAL, Sample
from tuner.simulation.stability import loop_stability
from tuner.study import Study
from tuner.version import FORMAT


def _sample(options: Sweep, seed: int) -> tuple[Sample, bool]:
    """Return each point's first cases, and whether more are added until its verdicts are decided."""
    if options.tune:
        return campaign_size(seed, DEFAULT_CASES if options.cases is None else options.cases, "random")
    if isinstance(options.cases, str):
        raise InputError(f'--cases: it must be a whole number, or auto with --tune, not "{options.cases}"')
    if options.cases is None:
        return Sample(seed, NOMINAL), False
    return campaign_sample(seed, options.cases, "random"), False


def _identity(options: Sweep, swept: grid.Grid) -> dict[str, Any]:
    identity: dict[str, Any] = {
        "vary": list(options.vary or ()),
        "points": [p.settings for p in swept.points],
    }
    if swept.table:
        identity["labels"] = [point.labels for point in swept.points]
    return identity


def _record_points(
    options: Sweep, study: Study, swept: grid.Grid, gains: Sequence[Mapping[str, Any]] = ()
) -> None:
    """Write what `--point` and the printed command need. Tuned points keep their gains in their own folders."""
    # A sweep that starts from a point of another has that point's hardware too.
    given = {dotted: as_toml(value) for dotted, value in options.mission._origin.overrides.items()}
    inherited = [
        (dotted, value)
        for dotted, value in study.mission._origin.overrides.items()
        if given.get(dotted) != as_toml(value)
    ]
    stored: list[StoredPoint] = [
        {
            "settings": {
                dotted: as_toml(value)
                for dotted, value in in_order([*inherited, *point.settings.items()]).items()
            },
            "design_fingerprint": design_fingerprint(point.mission),
        }
        for point in swept.points
    ]
    for entry, table in zip(stored, gains, strict=False):
        entry["phases"] = as_gain_file(table)["phases"]
    study.folder.write_json(POINTS_FILE, {"format": FORMAT, "points": stored})
    if swept.table:
        write_bytes(study.folder.path / TABLE_FILE, swept.table.text.encode())


def _point_verdict(results: Sequence[PointResult], error: Exception | None) -> str | None:
    if error:
        return FAIL if isinstance(error, HARDWARE_FAULTS) else NOT_SHOWN
    return overall(result.verdict for result in results)


def _conclude(
    request: Request,
    study: Study,
    swept: grid.Grid,
    results: Mapping[str, Sequence[PointResult]],
    errors: Sequence[Exception | None] | None = None,
) -> None:
    """Write each phase's tables, and say which points pass. Only a tuned sweep has `errors`."""
    verdicts = [
        _point_verdict(own, errors[number] if errors else None)
        for number, own in enumerate(zip(*results.values(), strict=True))
    ]
    phases = {name: write_phase(study, swept, found, verdicts) for name, found in results.items()}
    request.add({"sweep": found} for found in phases.values())
    points: list[PointVerdict] = []
    for number, (point, verdict) in enumerate(zip(swept.points, verdicts, strict=True)):
        entry: PointVerdict = {
            "point": number,
            "name": point.name,
            "verdict": verdict,
            "stopped_by": unmet_requirements(phases, number),
        }
        if errors:
            entry["folder"] = point_folder(Path(), number).as_posix()
            if errors[number]:
                entry["error"] = str(errors[number])
        points.append(entry)
    request.sweep_verdicts = {
        "tuned": errors is not None,
        "passing": [number for number, verdict in enumerate(verdicts) if verdict == PASS],
        "points": points,
        "label_axes": swept.label_axes,
    }


def _with_given_gains(options: Sweep, request: Request, swept: grid.Grid, sample: Sample) -> None:
    points: dict[str, list[Point]] = {name: [] for name in request.summary}
    tables: list[dict[str, Any]] = []
    at_points: list[str] = []
    for point in swept.points:
        noted: list[str] = []
        tables.append({})
        with grid.naming(point.place):
            given = read_gains(options.gains, point.mission, noted, options.point)
            request.warnings += [text for text in noted if "is overridden" not in text]
            at_points += point.mission.warnings
            for name, found in points.items():
                scenario = point.mission._scenarios[name]
                table = {link.name: complete_values(link, given) for link in scenario.chain}
                found.append((scenario, table))
                tables[-1] |= table
                if margin_warning := loop_stability(scenario, table[name])["margin_warning"]:
                    at_points.append(margin_warning)
                at_points += gain_findings(scenario, table[name])
    request.warnings += grid.point_warnings([text for text in at_points if text not in request.findings])
    flat = [point for found in points.values() for point in found]
    work_s = sum(max(single_s(scenario), sample.stop * case_s(scenario)) for scenario, _ in flat)
    # By what each point resolves to, since a value may name a file or a plug-in's law.
    identity = _identity(options, swept) | {
        "cases": options.cases,
        "flown": digest([flight_fingerprint(*point) for point in flat]),
    }
    with request.study(identity, work_s, [scenario for scenario, _ in flat]) as study:
        _record_points(options, study, swept, tables)
        jobs = [functools.partial(simulate_points, study, found, sample) for found in points.values()]
        results = dict(zip(points, study.pool.side_by_side(jobs), strict=True))
        for own in results.values():
            study.caution(pooled_cautions([(result.scenario, result.columns) for result in own]))
        _conclude(request, study, swept, results)


def _with_tuned_gains(options: Sweep, request: Request, swept: grid.Grid, sample: Sample, auto: bool) -> None:
    points = []
    for point in swept.points:
        with grid.naming(point.place):
            points.append(prepare_point(options, point, sample, auto))
    known = [point.request.warnings for point in points]
    request.warnings += grid.numbered_warnings(known, request.warnings)
    # The number of cases is left out, so that more of them extend the campaigns without a new search.
    identity = _identity(options, swept) | {
        "tune": True,
        "flown": digest([(resolved_inputs(point.request.mission), point.request.given) for point in points]),
    }
    scenarios = [scenario for point in points for scenario in point.request.scenarios]
    with request.study(identity, sum(point.work_s for point in points), scenarios) as study:
        study.folder.manifest["cases"] = "auto" if auto else sample.stop
        study.folder.mark(complete=False)
        _record_points(options, study, swept)
        tune_points(study, points, sample, auto)
        later = [[text for text in each.warnings if text not in each.request.warnings] for each in points]
        study.caution(grid.numbered_warnings(later, study.warnings))
        results = {
            scenario.name: [
                point.phases.get(scenario.name) or PointResult(point.request.scenarios[at])
                for point in points
            ]
            for at, scenario in enumerate(request.scenarios)
        }
        _conclude(request, study, swept, results, [point.error for point in points])


@takes(Sweep)
def sweep(options: Sweep) -> Results:
    """Simulate a grid over dotted keys, the rows of a parts table, or every combination of the two.

    Each point runs its nominal case, or the campaign's first `cases`. With `tune`, each has its own search and
    campaign. `summary["sweep"]["passing"]` lists the points that pass in every phase.
    """
    request = Request(options)
    request.gain_source = options.gains
    request.point = options.point
    sample, auto = _sample(options, request.seed)
    table = None
    if options.table is not None:
        table = read_parts_table(Path(options.table), request.mission, request.warnings)
    count = grid.point_count(options.vary or {}, table)
    if count * sample.stop > MAX_CASES:
        raise InputError(
            f"--cases: with {count:,} points that is over the limit of {MAX_CASES:,} simulations; use fewer"
        )
    swept = grid.build_grid(request.mission, options.vary or {}, table)
    check_labels(swept, list(request.summary))
    request.warnings += [
        *grid.idle_keys(request.scenarios, list(options.vary or ()), "--vary"),
        *grid.idle_keys(request.scenarios, table.keys if table else [], "--table, column"),
        *shadow_warnings(request.links, swept.keys),
    ]
    if options.tune:
        _with_tuned_gains(options, request, swept, sample, auto)
    else:
        _with_given_gains(options, request, swept, sample)
    return Results(request.path)

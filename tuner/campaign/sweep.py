"""Simulates a phase at every point of a sweep, and writes its tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tuner.campaign.cases import CaseTable, batch_size, cases_task, drawn_inputs
from tuner.campaign.grid import Grid
from tuner.campaign.sweep_verdicts import requirement_cells, swept_requirements
from tuner.campaign.verdict import decide, overall
from tuner.errors import InputError
from tuner.execution.stream import Failure, stream
from tuner.kernel.layout import Status
from tuner.mission.scenario import Scenario
from tuner.model.metric import Limit
from tuner.results.schema import Campaign, SweepSummary
from tuner.simulation.cost import case_s
from tuner.simulation.gains import GainTable
from tuner.simulation.outcome import STATUS_NAMES, judged_cases, passes, percentiles, requirement_margin
from tuner.simulation.sampling import NOMINAL, Sample
from tuner.study import Study, show

if TYPE_CHECKING:
    import pandas as pd

Point = tuple[Scenario, GainTable]
_OWN_COLUMNS = (
    "point",
    "verdict",
    "mission_verdict",
    "cases",
    "ok_fraction",
    "pass_fraction",
    "judged_cases",
)


@dataclass(frozen=True)
class PointResult:
    """One phase at one point. A point that could not finish has only its scenario."""

    scenario: Scenario
    gains: GainTable = field(default_factory=dict)
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # the metrics, and each status as a number
    inputs: dict[str, np.ndarray] = field(default_factory=dict)
    requirements: Sequence[Mapping[str, Any]] = ()

    @property
    def verdict(self) -> str | None:
        """The worst of the requirements' verdicts, or None if none was judged."""
        return overall(requirement.get("verdict") for requirement in self.requirements)


def stored_result(
    scenario: Scenario, gains: GainTable, cases: "pd.DataFrame", campaign: Campaign
) -> PointResult:
    """Return the result of a point that had a campaign of its own."""
    inputs = {name: cases[name].to_numpy() for name in cases if name != "case"}
    codes = {name: code for code, name in enumerate(STATUS_NAMES)}
    columns = {"status": np.array([codes[name] for name in inputs.pop("status")])}
    columns |= {metric.column: inputs.pop(metric.column) for metric in scenario.metrics}
    return PointResult(scenario, gains, columns, inputs, campaign["requirements"])


def _stacked(tables: Sequence[Mapping[str, Any]], rows: Sequence[int]) -> dict[str, np.ndarray]:
    """Concatenate the points' tables. Their columns can differ when a law or a dispersion is swept."""
    stacked = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        kind = np.asarray(next(table[name] for table in tables if name in table)).dtype.kind
        blank = {"M": np.datetime64("NaT"), "O": None, "U": None}.get(kind, np.nan)
        stacked[name] = np.concatenate(
            [
                np.broadcast_to(table.get(name, blank), count)
                for table, count in zip(tables, rows, strict=True)
            ]
        )
    return stacked


def _gain_columns(scenario: Scenario) -> dict[str, tuple[str, int]]:
    """Return the parameter and the axis of each column that holds a gain or a searched setting."""
    return {
        parameter.column(axis): (name, axis)
        for name, parameter in scenario.parameters.items()
        if parameter.is_gain or parameter.searched or parameter.value is None
        for axis in range(parameter.declared.size)
    }


def check_labels(swept: Grid, phases: Sequence[str]) -> None:
    """Raise InputError for a label that has the name of one of sweep.parquet's own columns."""
    if not swept.table:
        return
    taken = {*_OWN_COLUMNS, *swept.columns}
    for scenario in (point.mission._scenarios[name] for point in swept.points for name in phases):
        taken.update(_gain_columns(scenario), (metric.column for metric in scenario.metrics))
        for each in swept_requirements(scenario):
            taken.update((each["value_column"], each["margin_column"], each["verdict_column"]))
    for label in swept.points[0].labels:
        if label in taken:
            raise InputError(
                f'{swept.table.path}: the results have a column "{label}" of their own; rename the label, such'
                f' as to "part {label}"'
            )


def _summary_row(scenario: Scenario, columns: dict[str, np.ndarray]) -> dict[str, Any]:
    row: dict[str, Any] = {"ok_fraction": float(np.mean(columns["status"] == Status.OK))}
    for name, by_percentile in percentiles(scenario, columns).items():
        row[name] = by_percentile["p50"] if math.isfinite(by_percentile["p50"]) else math.nan
    if scenario.limits:
        judged = np.all([judged_cases(limit, columns) for limit in scenario.limits], axis=0)
        passed = np.all([passes(limit, columns) for limit in scenario.limits], axis=0)
        # A case that fails one requirement counts, even if the orbit leaves it out of another.
        judged |= np.any(
            [judged_cases(each, columns) & ~passes(each, columns) for each in scenario.limits], axis=0
        )
        row["pass_fraction"] = float(passed[judged].mean()) if judged.any() else math.nan
        row["judged_cases"] = int(judged.sum())
    return row


def _judged(limit: Limit, columns: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return a requirement's margin and verdict. How many cases would decide it is too slow to find for a grid."""
    margin = requirement_margin(limit, columns)
    confidences = limit.confidence, limit.confidence
    verdict = decide(margin["passed"], margin["cases"], confidences, limit.probability)[2]
    return margin | {"verdict": verdict.item()}


def simulate_points(study: Study, points: Sequence[Point], sample: Sample) -> list[PointResult]:
    """Simulate one phase at every point, with the gains that are given.

    Every point is simulated on the same cases, so differences between points are not sampling noise.
    """
    first = points[0][0]
    count = sample.stop
    parts = study.folder.parts / first.name / "sweep"
    results = [CaseTable(count, traced=False) for _ in points]
    for name in parts.names("cases-"):
        if (batch := parts.load(name)) is not None:
            point, start = divmod(int(name.split("-")[1]), count)
            results[point].add(start, batch)
    size = batch_size(case_s(first), len(points) * count, study.pool.size, 1)
    spans = [
        range(index * count + gap.start, index * count + gap.stop)
        for index, table in enumerate(results)
        for gap in table.gaps(size)
    ]

    def call_for(span: range) -> tuple:
        point, start = divmod(span.start, count)
        return cases_task, (
            points[point][0],
            replace(sample, start=start, stop=start + len(span)),
            points[point][1],
            False,
        )

    remaining = sum(map(len, spans))
    for span, batch in stream(study.pool, spans, call_for):
        point, start = divmod(span.start, count)
        if isinstance(batch, Failure):
            study.failures.append(f"phase {first.name}, point {point}, case {start}: {batch.reason}")
        else:
            parts.save(f"cases-{span.start}-{span.stop}", batch)
            results[point].add(start, batch)
        remaining -= len(span)
        show(
            first.name,
            f"{first.name}: {len(points) * count - remaining:,} of {len(points) * count:,} simulations",
        )
    show(first.name, "")

    found = []
    assess = requirement_margin if sample.purpose == NOMINAL else _judged
    for (scenario, gains), table in zip(points, results, strict=True):
        columns = table.finished(scenario)
        drawn = drawn_inputs(scenario, sample)[0].values()
        inputs = {name: values for key in drawn for name, values in key.items()}
        requirements = [assess(limit, columns) for limit in scenario.limits]
        found.append(PointResult(scenario, gains, columns, inputs, requirements))
    return found


def _result_cells(result: PointResult) -> dict[str, Any]:
    scenario = result.scenario
    gains = {
        column: float(np.ravel(result.gains[scenario.name][name])[axis])
        for column, (name, axis) in _gain_columns(scenario).items()
    }
    return {
        **gains,
        **_summary_row(scenario, result.columns),
        "cases": len(result.columns["status"]),
        **requirement_cells(scenario, result.requirements),
    }


def write_phase(
    study: Study, swept: Grid, results: Sequence[PointResult], mission_verdicts: Sequence[str | None]
) -> SweepSummary:
    """Write one phase's cases.parquet and sweep.parquet, and return its part of the summary."""
    phase = results[0].scenario.name
    cases: list[dict[str, Any]] = []
    rows = []
    for index, (point, result) in enumerate(zip(swept.points, results, strict=True)):
        where = {"point": index} | {name: values[index] for name, values in swept.columns.items()}
        rows.append(where | point.labels)
        if any(mission_verdicts):
            rows[-1]["verdict"] = result.verdict if result.columns else mission_verdicts[index]
            rows[-1]["mission_verdict"] = mission_verdicts[index]
        if result.columns:
            rows[-1] |= _result_cells(result)
            status = STATUS_NAMES[result.columns["status"]]
            inputs = {f"drawn.{name}" if name in where else name: own for name, own in result.inputs.items()}
            cases.append(
                where | {"case": np.arange(len(status)), **inputs, **result.columns, "status": status}
            )
    counts = [len(table["case"]) for table in cases]
    if cases:
        study.folder.write_table(phase, "cases", _stacked(cases, counts))
    study.folder.write_table(phase, "sweep", _stacked(rows, [1] * len(rows)))
    scenarios = [result.scenario for result in results]
    headline = [limit.metric.column for scenario in scenarios for limit in scenario.limits] or [
        name for name in ("pointing_mean_deg", "detumble_time_s") if name in rows[0]
    ][:1]
    requirements = {each["margin_column"]: each for one in scenarios for each in swept_requirements(one)}
    return {
        "varied": list(swept.columns),
        "labels": list(swept.points[0].labels),
        "gains": list(dict.fromkeys(column for scenario in scenarios for column in _gain_columns(scenario))),
        "requirements": list(requirements.values()),
        "cases": max(counts, default=0),
        "headline": list(dict.fromkeys([*headline, "fitness_s"])),
        "points": rows,
    }

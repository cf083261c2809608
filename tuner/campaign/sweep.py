"""A grid of missions, each on its nominal case or on the campaign's first cases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.campaign.cases import CaseTable, batch_size, cases_task, drawn_inputs
from tuner.execution.stream import Failure, stream
from tuner.kernel.layout import Status
from tuner.mission.scenario import Scenario
from tuner.results.schema import SweepSummary
from tuner.simulation.cautions import pooled_cautions
from tuner.simulation.cost import case_s
from tuner.simulation.gains import GainTable
from tuner.simulation.outcome import STATUS_NAMES, judged_cases, passes, percentiles
from tuner.simulation.sampling import Sample
from tuner.study import Study, show

Point = tuple[Scenario, GainTable]


def _stacked(tables: Sequence[Mapping[str, Any]], rows: int) -> dict[str, np.ndarray]:
    """Concatenate the points' tables. Their columns can differ when a law or a dispersion is swept."""
    stacked = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        kind = np.asarray(next(table[name] for table in tables if name in table)).dtype.kind
        blank = {"M": np.datetime64("NaT"), "O": None, "U": None}.get(kind, np.nan)
        stacked[name] = np.concatenate([np.broadcast_to(table.get(name, blank), rows) for table in tables])
    return stacked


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


def run_sweep(
    study: Study, points: Sequence[Point], varied: Mapping[str, list[Any]], sample: Sample
) -> SweepSummary:
    """Simulate one phase at every point, write its tables, and return its part of the summary.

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

    rows = []
    summaries = []
    finished = [
        (scenario, table.finished(scenario)) for (scenario, _), table in zip(points, results, strict=True)
    ]
    for index, (scenario, columns) in enumerate(finished):
        where = {"point": index} | {name: values[index] for name, values in varied.items()}
        inputs = {
            f"drawn.{name}" if name in varied else name: values
            for key in drawn_inputs(scenario, sample)[0].values()
            for name, values in key.items()
        }
        rows.append(
            where | {"case": np.arange(count), **inputs, **columns, "status": STATUS_NAMES[columns["status"]]}
        )
        summaries.append(where | _summary_row(scenario, columns))
    study.folder.write_table(first.name, "cases", _stacked(rows, count))
    study.caution(pooled_cautions(finished))
    study.folder.write_table(first.name, "sweep", _stacked(summaries, 1))
    headline = [limit.metric.column for scenario, _ in points for limit in scenario.limits] or [
        name for name in ("pointing_mean_deg", "detumble_time_s") if name in summaries[0]
    ][:1]
    return {
        "varied": list(varied),
        "cases": count,
        "headline": list(dict.fromkeys([*headline, "fitness_s"])),
        "points": summaries,
    }

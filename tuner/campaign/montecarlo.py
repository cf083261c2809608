"""A Monte Carlo campaign for one phase."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from tuner.campaign import drivers, quantities, verdict
from tuner.campaign.cases import CaseTable, cases_task, drawn_inputs, trace_times_s
from tuner.campaign.looks import run_and_judge
from tuner.campaign.rows import case_rows
from tuner.kernel.layout import Status
from tuner.mission.scenario import Scenario
from tuner.model.metric import Limit
from tuner.registry import FITNESS
from tuner.results.commands import command_line, words_to_simulate
from tuner.results.folder import Parts
from tuner.results.schema import Campaign, Percentiles, RequirementVerdict
from tuner.simulation.cautions import case_cautions
from tuner.simulation.gains import GainTable
from tuner.simulation.outcome import (
    STATUS_NAMES,
    Columns,
    judged_cases,
    nearest_rank,
    passes,
    percentiles,
    signed_metric,
    status_counts,
    worst_last,
)
from tuner.simulation.sampling import Sample
from tuner.simulation.traces import MODE, traces_mode_error, watched_signals
from tuner.study import Study

_WORST_CASES_LISTED = 3


def campaign_parts(study: Study, scenario: Scenario) -> Parts:
    """Return the store of a phase's finished batches, from which an interrupted campaign resumes."""
    return study.folder.parts / scenario.name / "montecarlo"


def _worst_rows(signed_values: np.ndarray, columns: Columns) -> np.ndarray:
    # All the cases that empty the battery reach the same least charge, and the one that does so first is worst.
    lasts_s = np.nan_to_num(columns.get("battery_lasts_s", np.zeros(len(signed_values))))
    return np.lexsort((-np.nan_to_num(columns["fitness_s"]), lasts_s, -signed_values))[:_WORST_CASES_LISTED]


def _worst_cases_and_drivers(
    study: Study,
    scenario: Scenario,
    sample: Sample,
    inputs: dict[str, Columns],
    physical: Columns,
    columns: Columns,
    limit: Limit | None,
) -> dict[str, Any]:
    """Return the worst cases and the drivers of a requirement, or of the fitness if `limit` is None."""
    column = limit.metric.column if limit else "fitness_s"
    signed_values = signed_metric(limit, columns) if limit else worst_last(columns, FITNESS)
    judged = judged_cases(limit, columns) if limit else np.ones(len(signed_values), bool)
    failed = ~passes(limit, columns)[judged] if limit else None
    if not judged.all():
        inputs = {key: {name: values[judged] for name, values in own.items()} for key, own in inputs.items()}
        physical = {name: values[judged] for name, values in physical.items()}
    stems = quantities.stems(scenario)
    offered = {name: drivers.PhysicalQuantity(values, stems[name]) for name, values in physical.items()}
    # Each requirement is another chance of a false driver, so they divide the significance level.
    significance = drivers.SIGNIFICANCE / max(len(scenario.limits), 1)
    words = ["simulate", *words_to_simulate(study.mission, study.folder.path), "--phase", scenario.name]
    words += ["--seed", str(study.seed)]
    if sample.method != "random":
        words += ["--sampling", sample.method, "--cases", str(sample.total)]
    return {
        "worst_cases": [
            {
                "case": row,
                "status": STATUS_NAMES[columns["status"][row]],
                "value": columns[column][row],
                "replay": command_line([*words, "--case", row]),
            }
            for row in _worst_rows(signed_values, columns).tolist()
            if judged[row] or not judged.any()
        ],
        "drivers": drivers.strongest(inputs, signed_values[judged], offered, failed, significance)
        if judged.any()
        else [],
    }


def _write_bands(
    study: Study, scenario: Scenario, sample: Sample, table: GainTable, results: CaseTable, worst: int
) -> None:
    """Write the percentiles of the traced cases against time, with the worst case's trace beside them."""
    if worst < len(results.traces) or results.columns["status"][worst] == Status.ERROR:
        worst_trace = results.traces[worst] if worst < len(results.traces) else results.traces[0] * np.nan
    else:
        alone = replace(sample, start=worst, stop=worst + 1)
        worst_trace = campaign_parts(study, scenario).remember(
            f"trace-{worst}", lambda: study.pool.run(cases_task, scenario, alone, table, True)
        )["traces"][0]
    # A case that has ended counts as worse than any still running, as in the tables.
    ranked = np.sort(results.traces, axis=0)
    bands = {"t_s": trace_times_s(scenario)}
    signals = {0: ("rate", "deg_s")}
    if traces_mode_error(scenario):
        signals[1] = "mode_error", "deg"
    elif scenario.target.primary:
        signals[1] = "pointing", "deg"
    signals |= {
        at: (signal.name, signal.unit) for at, signal in enumerate(watched_signals(scenario), MODE + 1)
    }
    for index, (name, unit) in signals.items():
        bands |= {
            f"{name}_p{percent}_{unit}": nearest_rank(ranked, percent / 100)[:, index]
            for percent in (5, 25, 50, 75, 95)
        }
        bands[f"{name}_worst_case_{unit}"] = worst_trace[:, index]
    for index, mode in enumerate(scenario.modes):
        bands[f"mode_{mode.name}_fraction"] = (results.traces[..., MODE] == index).mean(axis=0)
    study.folder.write_table(scenario.name, "bands", bands)


def _tightest(requirements: list[dict[str, Any]], medians: dict[str, Any]) -> int:
    """Return the index of the requirement that most cases break, or else that its worst case comes closest to."""

    def slack(requirement: dict[str, Any]) -> tuple[float, float]:
        if not requirement["cases"] or not requirement["worst_cases"]:
            return math.inf, math.inf
        limit = requirement["threshold"]
        margin = (limit - requirement["worst_cases"][0]["value"]) * (
            1 if requirement["side"] == "below" else -1
        )
        # A limit of zero, as of a cone, has no size of its own.
        size = abs(limit) or abs(medians[requirement["column"]]["p50"]) or 1.0
        return requirement["passed"] / requirement["cases"], np.nan_to_num(margin / size, nan=-math.inf)

    return min(range(len(requirements)), key=lambda at: slack(requirements[at]))


def run_campaign(study: Study, scenario: Scenario, sample: Sample, auto: bool, table: GainTable) -> Campaign:
    """Run one phase's campaign, write its tables, and return its part of the summary."""
    judged = run_and_judge(study, scenario, sample, auto, table, campaign_parts(study, scenario))
    sample = judged.sample
    results = judged.results
    simulated = results.finished(scenario)
    columns, physical = quantities.split(scenario, simulated)
    inputs, redraws = drawn_inputs(scenario, sample)
    study.folder.write_table(
        scenario.name, "cases", case_rows(scenario, sample, simulated, (inputs, redraws))
    )

    requirements = [
        requirement | _worst_cases_and_drivers(study, scenario, sample, inputs, physical, columns, limit)
        for limit, requirement in zip(scenario.limits, judged.requirements, strict=True)
    ]
    overview = (
        requirements[0]
        if requirements
        else _worst_cases_and_drivers(study, scenario, sample, inputs, physical, columns, None)
    )
    spread = percentiles(scenario, columns)
    tightest = _tightest(requirements, spread) if requirements else None
    worst = (overview if tightest is None else requirements[tightest])["worst_cases"][0]["case"]
    _write_bands(study, scenario, sample, table, results, worst)
    summary: Campaign = {
        "cases": sample.stop,
        "traced_cases": len(results.traces),
        "sampling": sample.method,
        "verdict": verdict.overall(requirement["verdict"] for requirement in requirements),
        "status": status_counts(columns),
        "redraws": {key: int(count.sum()) for key, count in redraws.items() if count.any()},
        "requirements": cast(list[RequirementVerdict], requirements),
        "cautions": study.caution(case_cautions(scenario, columns)),
        "percentiles": cast(dict[str, Percentiles], spread),
        "worst_cases": overview["worst_cases"],
        "drivers": overview["drivers"],
        "shown_case": {"case": worst, "requirement": tightest},
    }
    if judged.first_look:
        summary["first_look"] = judged.first_look
    return summary

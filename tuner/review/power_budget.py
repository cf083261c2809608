"""The power budget: the mean power of each consumer against that of the panels, from the campaign's cases."""

from dataclasses import replace

import numpy as np

from tuner.campaign.cases import cases_task
from tuner.kernel.layout import Status
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.model.setup import Columns
from tuner.results.budget_schema import MedianAndWorst, PowerBudget, PowerCase
from tuner.simulation.gains import GainTable
from tuner.simulation.outcome import nearest_rank
from tuner.simulation.sampling import Sample, draw
from tuner.study import Study


def median_and_worst(values: np.ndarray, high_is_good: bool = False) -> MedianAndWorst:
    """Return the values of the median and the worst case, among those that have one."""
    ranked = np.sort(values[np.isfinite(values)])
    return {"median": float(nearest_rank(ranked, 0.5)), "worst": float(ranked[0 if high_is_good else -1])}


def _consumers_W(scenario: Scenario, sample: Sample, columns: Columns) -> Columns:
    """Return each known consumer's mean power over the whole phase, in every case."""
    offered = {metric.column for metric in scenario.metrics}
    found = {
        title: columns[column] / scenario.phase.duration
        for title, column in (("coils", "energy_J"), ("wheels", "wheel_energy_J"))
        if column in offered
    }
    phase_W = scenario.phase.load or 0.0
    if scenario.has("battery.load") or phase_W:
        found["constant load"] = draw(scenario, sample)[0].get("battery.load") + phase_W
    for mode, load_W in zip(scenario.modes, scenario.loads_W, strict=False):
        if load_W != phase_W:
            found[f"load of mode {mode.name}"] = (load_W - phase_W) * columns[f"mode_{mode.name}_fraction"]
    return found


def _uncounted(scenario: Scenario, consumers_W: Columns) -> list[str]:
    found = []
    if scenario.law.drives_coils and "coils" not in consumers_W:
        found.append("the coils")
    if scenario.has_section("wheels") and "wheels.idle_power" not in scenario.nominal:
        found.append("the wheels' idle power" if "wheels" in consumers_W else "the wheels")
    if not consumers_W.keys() - {"coils", "wheels"}:
        found.append("the rest of the satellite")
    return found


def _panels_throughout_task(scenario: Scenario, sample: Sample, table: GainTable) -> np.ndarray:
    """Return the panels' mean power over the whole phase, for a few cases. The metric begins at `steady_after`."""
    stop_if = scenario.phase.stop_if.model_copy(update={"pointing_above": None})  # It also begins there.
    phase = scenario.phase.model_copy(update={"steady_after": 0.0, "stop_if": stop_if})
    return cases_task(replace(scenario, phase=phase), sample, table, False)["solar_power_mean_W"]


def _panels_throughout_W(
    study: Study, scenario: Scenario, sample: Sample, table: GainTable, cases: list[int]
) -> np.ndarray:
    """Return that mean for these cases, in their order."""
    calls = [(scenario, replace(sample, start=case, stop=case + 1), table) for case in cases]
    if sample.method == "random":  # Its cases can share a block.
        calls = [(scenario, sample.only(cases), table)]
    return np.concatenate(study.pool.map(_panels_throughout_task, calls))


def power_budget(
    study: Study, scenario: Scenario, sample: Sample, table: GainTable, columns: Columns
) -> PowerBudget | None:
    """Return the power budget, or None if the mission has no data on power or no case ran to its end.

    Medians of the terms would not add up, so each column is one real case.
    """
    consumers_W = _consumers_W(scenario, sample, columns)
    offered = {metric.column for metric in scenario.metrics}
    panels_W = columns["solar_power_mean_W"] if "solar_power_mean_W" in offered else None
    finished = np.flatnonzero(columns["status"] == Status.OK)
    if not finished.size or (not consumers_W and panels_W is None):
        return None
    total_W = sum(consumers_W.values(), np.zeros(sample.stop))
    deficit_W = total_W if panels_W is None else total_W - panels_W
    ranked = finished[np.argsort(deficit_W[finished], kind="stable")]
    median = int(nearest_rank(ranked, 0.5))
    worst = int(ranked[-1])
    if panels_W is not None and scenario.phase.steady_after:
        again = sorted({median, *ranked[1 - WIDTH :].tolist()})
        panels_W = panels_W.copy()
        panels_W[again] = _panels_throughout_W(study, scenario, sample, table, again)
        deficit_W = total_W - panels_W
        worst = max(again, key=lambda case: deficit_W[case])

    def powers(case: int) -> PowerCase:
        found: PowerCase = {
            "case": case,
            "consumers_W": {title: float(each_W[case]) for title, each_W in consumers_W.items()},
            "total_W": float(total_W[case]),
        }
        if panels_W is not None:
            found["panels_W"] = float(panels_W[case])
            if consumers_W:
                found["margin_W"] = float(-deficit_W[case])
        return found

    budget: PowerBudget = {
        "cases": sample.stop,
        "ended_early": sample.stop - finished.size,
        "median": powers(median),
        "worst": powers(worst),
        "not_counted": _uncounted(scenario, consumers_W),
    }
    if "battery_min_fraction" in offered:
        budget["battery_min_fraction"] = median_and_worst(columns["battery_min_fraction"], high_is_good=True)
    return budget

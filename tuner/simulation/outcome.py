"""From the kernel's running sums to a table's columns."""

import math
from typing import Any

import numpy as np

from tuner.environment.clock import to_datetime64
from tuner.inputs import units
from tuner.inputs.fields import Attitude, ItemNumbers, Quantity
from tuner.inputs.moments import Epoch, LocalTime
from tuner.kernel.layout import State, Status
from tuner.mission.scenario import Scenario
from tuner.model.cases import Cases
from tuner.model.metric import Limit, MetricInfo, Precondition
from tuner.model.setup import Columns
from tuner.simulation.batch import Batch
from tuner.simulation.ends_faster import ends_faster
from tuner.simulation.fitness import fitness_s, worst_integrand

PERCENTILES = {"min": 0.0, "p5": 0.05, "p50": 0.5, "p95": 0.95, "max": 1.0}
STATUS_NAMES = np.array([status.name.lower() for status in Status])


def metrics_in_si(batch: Batch, final: np.ndarray) -> Columns:
    """Return every measured metric by name, in SI, from last states that are (..., block rows, cases)."""
    return {
        name: values
        for component, simulated in batch.simulated(final)
        for name, values in component.measure(simulated).items()
    }


def metric_columns(batch: Batch, final: np.ndarray) -> Columns:
    """Return the columns of a table of cases. A case that ended early has a status and a fitness, and nothing else."""
    status = State.layout.read(final, "status").astype(int)
    columns = {
        "status": status.astype(np.int8),
        "fitness_s": fitness_s(final, worst_integrand(batch), batch.duration_s),
    }
    with np.errstate(all="ignore"):
        known = batch.scenario.known_metrics
        for name, values in metrics_in_si(batch, final).items():
            valid = (status == Status.OK) & (known[name] in batch.scenario.metrics)
            columns[known[name].column] = np.where(valid, values * known[name].scale, np.nan)
    columns["ends_faster"] = ends_faster(batch, final).astype(float)
    if batch.scenario.previous:
        columns["start_time_s"] = np.where(batch.start.reached, batch.start.elapsed_s, np.nan)
    return columns


def key_columns(scenario: Scenario, dotted: str, values: np.ndarray) -> Columns:
    """Return a physical key's values as columns: one for each component, ending in the unit."""
    kind = scenario.kind_of(dotted)
    name = scenario.key_name(dotted)
    if isinstance(kind, Epoch):
        return {f"{name}_utc": to_datetime64(values)}
    suffix, scale = units.column_suffix(
        kind.unit if isinstance(kind, Quantity) else "s" if isinstance(kind, LocalTime) else ""
    )
    numbered = isinstance(kind, ItemNumbers) or (isinstance(kind, Quantity) and kind.shape == "each")
    if isinstance(kind, Attitude):
        component_names = ["q1", "q2", "q3", "q4"]
    elif dotted.endswith(("products_of_inertia", "skew")):
        component_names = ["xy", "xz", "yz"]
    else:
        component_names = ["x", "y", "z"]
    columns = {}
    for index in np.ndindex(values.shape[1:]):
        parts = [
            component_names[at] if depth == len(index) and not numbered else str(at + 1)
            for depth, at in enumerate(index, 1)
        ]
        columns["_".join([name, *parts]) + suffix] = values[(slice(None), *index)] * scale
    return columns


def input_columns(scenario: Scenario, cases: Cases) -> dict[str, Columns]:
    """Return the columns of each dispersed key, under the key's name in the mission file."""
    return {
        scenario.key_name(dotted): key_columns(scenario, dotted, values)
        for dotted, values in cases.drawn.items()
    }


def status_counts(columns: Columns) -> dict[str, int]:
    """Return the number of cases that ended with each status, by its name."""
    statuses, counts = np.unique(columns["status"], return_counts=True)
    return dict(zip(STATUS_NAMES[statuses].tolist(), counts.tolist(), strict=True))


def worst_last(columns: Columns, metric: MetricInfo, high_is_good: bool | None = None) -> np.ndarray:
    """Return the metric, with an infinite value on the bad side for each case that has none."""
    good_high = metric.high_is_good if high_is_good is None else high_is_good
    values = columns[metric.column]
    return np.where(
        np.isnan(values) | (columns["status"] != Status.OK), -np.inf if good_high else np.inf, values
    )


def nearest_rank(ranked: np.ndarray, fraction: float) -> np.ndarray:
    """Return the first of the sorted rows that has this fraction of them at or below it."""
    return ranked[max(math.ceil(fraction * len(ranked) - 1e-9) - 1, 0)]


def percentiles(scenario: Scenario, columns: Columns) -> dict[str, dict[str, float]]:
    """Return each metric's percentiles. Each is the value of a real case, and is infinite where that case has none."""
    found = {}
    for metric in scenario.metrics:
        ranked = np.sort(worst_last(columns, metric))
        found[metric.column] = {
            name: float(nearest_rank(ranked, fraction)) for name, fraction in PERCENTILES.items()
        }
    return found


def lacking(precondition: Precondition, columns: Columns) -> np.ndarray:
    """Return the cases that ran to their end without meeting a precondition."""
    return (columns["status"] == Status.OK) & precondition.is_lacking(columns[precondition.metric.column])


def _lacking_any(limit: Limit, columns: Columns, by_orbit: bool) -> np.ndarray:
    found = np.zeros(len(columns["status"]), bool)
    for precondition in limit.preconditions:
        if precondition.by_orbit == by_orbit:
            found |= lacking(precondition, columns)
    return found


def judged_cases(limit: Limit, columns: Columns) -> np.ndarray:
    """Return False for the cases whose orbit never brings what the requirement is about."""
    return ~_lacking_any(limit, columns, by_orbit=True)


def signed_metric(limit: Limit, columns: Columns) -> np.ndarray:
    """Return the metric, signed so that more is worse.

    It is infinite for a case that fails without a value or without a fix, and minus infinity for one that is left out.
    """
    signed = limit.sign * worst_last(columns, limit.metric, high_is_good=limit.sign < 0)
    signed = np.where(_lacking_any(limit, columns, by_orbit=False), np.inf, signed)
    return np.where(judged_cases(limit, columns), signed, -np.inf)


def passes(limit: Limit, columns: Columns) -> np.ndarray:
    """Return the cases that are judged, and meet the requirement."""
    return judged_cases(limit, columns) & (signed_metric(limit, columns) < limit.sign * limit.threshold)


def requirement_margin(limit: Limit, columns: Columns) -> dict[str, Any]:
    """Return the value that the required fraction of the judged cases keeps, and how far inside the limit that is."""
    judged = judged_cases(limit, columns)
    ranked = np.sort(signed_metric(limit, columns)[judged])
    value = limit.sign * float(nearest_rank(ranked, limit.probability)) if judged.any() else math.nan
    return {
        "metric": limit.metric.plain.name,
        **limit.naming,
        "column": limit.metric.column,
        "side": limit.side,
        "threshold": limit.threshold,
        "unit": limit.metric.column_unit,
        "probability": limit.probability,
        "confidence": limit.confidence,
        "cases": int(judged.sum()),
        "left_out": int((~judged).sum()),
        "passed": int(passes(limit, columns).sum()),
        "value": value,
        "room": limit.sign * (limit.threshold - value),
    }

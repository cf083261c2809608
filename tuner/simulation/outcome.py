"""From the kernel's running sums to a table's columns."""

import math
from typing import Any

import numpy as np

from tuner.component import Columns, MetricInfo
from tuner.environment.clock import to_datetime64
from tuner.kernel.layout import State, Status
from tuner.mission.cases import Cases
from tuner.mission.reading import units
from tuner.mission.reading.fields import Attitude, ItemNumbers, Quantity
from tuner.mission.reading.moments import Epoch, LocalTime
from tuner.mission.scenario import Limit, Scenario
from tuner.simulation.batch import Batch
from tuner.simulation.fitness import fitness_s, worst_integrand

PERCENTILES = {"min": 0.0, "p5": 0.05, "p50": 0.5, "p95": 0.95, "max": 1.0}
_ENERGY_GROWTH, _CALM_RAD_S = 1.05, math.radians(0.2)
STATUS_NAMES = np.array([status.name.lower() for status in Status])


def metrics_in_si(batch: Batch, final: np.ndarray) -> Columns:
    """`final` is (..., block rows, cases)."""
    return {
        name: values
        for flown in batch.flown(final)
        for name, values in flown.component.measure(flown).items()
    }


def _ends_faster(batch: Batch, final: np.ndarray) -> np.ndarray:
    """A free body's rate swings while its energy stays, and a target may ask for a spin; neither counts.

    A platform on an air bearing also gains speed as it swings, and so does a kicked or a spun body;
    then only the status counts.
    """
    status, first = State.layout.read(final, "status"), batch.start.rate_rad_s
    inertia = batch.plant("locked_inertia_kg_m2").reshape(-1, 3, 3)
    first_error = np.linalg.norm(first - batch.plant("target_rate_body_rad_s"), axis=1)
    meant = any(event.add_rate for event in batch.scenario.phase.events)
    meant |= any(law.traits.spins for law in batch.scenario.law.parts)
    with np.errstate(all="ignore"):
        before, after = (
            np.einsum("ci,cij,cj->c", rate, inertia, rate)
            for rate in (first, State.layout.read(final, "body.rate_rad_s"))
        )
        grew = (after > _ENERGY_GROWTH * before) & (
            State.layout.read(final, "rate_error_rad_s") > np.maximum(first_error, _CALM_RAD_S)
        )
    return (status == Status.SPUN_UP) | (
        (status == Status.OK) & grew & (not batch.scenario.on_bench and not meant)
    )


def metric_columns(batch: Batch, final: np.ndarray) -> Columns:
    """A case that ended early has a status and a fitness, and nothing else."""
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
    columns["ends_faster"] = _ends_faster(batch, final).astype(float)
    if batch.scenario.previous:
        columns["start_time_s"] = np.where(batch.start.reached, batch.start.elapsed_s, np.nan)
    return columns


def key_columns(scenario: Scenario, dotted: str, values: np.ndarray) -> Columns:
    """A physical key's values as columns: one for each component, ending in the unit."""
    kind, name = scenario.kind_of(dotted), scenario.key_name(dotted)
    if isinstance(kind, Epoch):
        return {f"{name}_utc": to_datetime64(values)}
    suffix, scale = units.column_suffix(
        kind.unit if isinstance(kind, Quantity) else "s" if isinstance(kind, LocalTime) else ""
    )
    numbered = isinstance(kind, ItemNumbers) or (isinstance(kind, Quantity) and kind.shape == "each")
    last = (
        ["q1", "q2", "q3", "q4"]
        if isinstance(kind, Attitude)
        else ["xy", "xz", "yz"]
        if dotted.endswith(("products_of_inertia", "skew"))
        else ["x", "y", "z"]
    )
    columns = {}
    for index in np.ndindex(values.shape[1:]):
        parts = [
            last[at] if depth == len(index) and not numbered else str(at + 1)
            for depth, at in enumerate(index, 1)
        ]
        columns["_".join([name, *parts]) + suffix] = values[(slice(None), *index)] * scale
    return columns


def input_columns(scenario: Scenario, cases: Cases) -> dict[str, Columns]:
    """By key."""
    return {
        scenario.key_name(dotted): key_columns(scenario, dotted, values)
        for dotted, values in cases.drawn.items()
    }


def status_counts(columns: Columns) -> dict[str, int]:
    statuses, counts = np.unique(columns["status"], return_counts=True)
    return dict(zip(STATUS_NAMES[statuses].tolist(), counts.tolist(), strict=True))


def worst_last(columns: Columns, metric: MetricInfo, high_is_good: bool | None = None) -> np.ndarray:
    """The metric, with a case that has none placed beyond every case that has."""
    good_high = metric.high_is_good if high_is_good is None else high_is_good
    values = columns[metric.column]
    return np.where(
        np.isnan(values) | (columns["status"] != Status.OK), -np.inf if good_high else np.inf, values
    )


def nearest_rank(ranked: np.ndarray, share: float) -> np.ndarray:
    """The first of the sorted rows that has this share of them at or below it."""
    return ranked[max(math.ceil(share * len(ranked) - 1e-9) - 1, 0)]


def percentiles(scenario: Scenario, columns: Columns) -> dict[str, dict[str, float]]:
    """Each is the value of a real case, and is infinite where that case has none."""
    found = {}
    for metric in scenario.metrics:
        ranked = np.sort(worst_last(columns, metric))
        found[metric.column] = {
            name: float(nearest_rank(ranked, share)) for name, share in PERCENTILES.items()
        }
    return found


def room_of(limit: Limit, columns: Columns) -> dict[str, Any]:
    """The value that the required share of the cases keeps, and how far inside the limit that is."""
    badness = np.sort(limit.sign * worst_last(columns, limit.metric, high_is_good=limit.sign < 0))
    value = limit.sign * float(nearest_rank(badness, limit.probability))
    return {
        "metric": limit.metric.name,
        "column": limit.metric.column,
        "side": limit.side,
        "threshold": limit.threshold,
        "unit": limit.metric.column_unit,
        "probability": limit.probability,
        "confidence": limit.confidence,
        "cases": len(badness),
        "passed": int((badness < limit.sign * limit.threshold).sum()),
        "value": value,
        "room": limit.sign * (limit.threshold - value),
    }

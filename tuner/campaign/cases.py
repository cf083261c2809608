"""Runs a phase's cases in batches, and keeps each batch as it finishes."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tuner.campaign.quantities import ObservedBatch, quantity_columns
from tuner.execution.stream import Failure, stream
from tuner.kernel.layout import Status
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.model.cases import OWN, PERIOD_KEY
from tuner.model.setup import Columns, RunOptions
from tuner.results.folder import Parts
from tuner.simulation.batch import Batch
from tuner.simulation.cost import case_s
from tuner.simulation.gains import GainTable, as_rows
from tuner.simulation.outcome import input_columns, key_columns, metric_columns
from tuner.simulation.sampling import Sample, draw
from tuner.simulation.traces import MOST_TRACED, simulate_traced
from tuner.study import Study, show

TRACED_CASES = 200  # The first cases keep a coarse history, for the report's percentile bands.
TRACE_POINTS = 241  # samples in each such history
_TARGET_BATCH_S = 1.5
_MOST_CASES_PER_BATCH = 1024
_HANDLING_S = 0.016  # what it costs the command to send a batch and store its result


def batch_size(one_case_s: float, count: int, workers: int, batches_per_worker: int = 4) -> int:
    """Return the number of cases in a batch, as a multiple of the SIMD width.

    A batch is short, so that a lost worker loses little work, but long enough for one command to keep every
    worker busy.
    """
    short_size = min(count / (batches_per_worker * workers), _TARGET_BATCH_S / one_case_s)
    # The root is where handing all batches out takes as long as running one.
    busy_size = min(math.sqrt(count * _HANDLING_S / one_case_s), 3 * workers * _HANDLING_S / one_case_s)
    return WIDTH * max(
        math.ceil(min(max(short_size, busy_size), max(_MOST_CASES_PER_BATCH, 4 * workers)) / WIDTH), 1
    )


def trace_times_s(scenario: Scenario) -> np.ndarray:
    """Return the times at which a traced case is sampled."""
    return np.linspace(0, scenario.phase.duration, TRACE_POINTS)


def cases_task(
    scenario: Scenario, sample: Sample, table: GainTable, traced: bool, observed: bool = False
) -> Columns:
    """Simulate a batch on a worker, and return its metrics and, if `observed`, its physical quantities.

    The inputs are not returned, since they are cheaper to draw again than to store twice.
    """
    batch_class = ObservedBatch if observed else Batch
    batch = batch_class(scenario, sample, RunOptions(recording=traced), table)
    extra_columns: Columns = {}
    if traced:
        final, extra_columns["traces"] = simulate_traced(batch, table[scenario.name], trace_times_s(scenario))
    else:
        final = batch.simulate(as_rows(table[scenario.name]))
    if isinstance(batch, ObservedBatch):
        extra_columns |= quantity_columns(batch)
    return metric_columns(batch, final) | extra_columns


def drawn_inputs(scenario: Scenario, sample: Sample) -> tuple[dict[str, Columns], dict[str, np.ndarray]]:
    """Return the drawn columns and each case's number of redraws, both by key, over the whole chain of phases."""
    pieces = []
    for piece in [sample] if sample.chosen else sample.pieces(16384):
        cases, redraws = draw(scenario, piece)
        inputs = input_columns(scenario, cases)
        for link in scenario.chain[:-1]:
            for dotted in (dotted for dotted in link.dispersions if dotted.startswith(OWN)):
                inputs[link.key_name(dotted)] = key_columns(link, dotted, draw(link, piece)[0][dotted])
        pieces.append((inputs, redraws))
    columns = {
        key: {name: np.concatenate([inputs[key][name] for inputs, _ in pieces]) for name in first}
        for key, first in pieces[0][0].items()
    }
    return columns, {
        scenario.key_name(key): np.concatenate([redraws[key] for _, redraws in pieces])
        for key in pieces[0][1]
    }


class CaseTable:
    """The results of a campaign's cases, one row each.

    It fills in as batches arrive, so memory holds the table and little else. A case that never arrives keeps
    the status `ERROR`.
    """

    def __init__(self, count: int, traced: bool = True) -> None:
        self.done = np.zeros(count, bool)
        self.columns: Columns = {"status": np.full(count, Status.ERROR, np.int8)}
        traced_count = min(count, TRACED_CASES) if traced else 0
        self.traces = np.full((traced_count, TRACE_POINTS, MOST_TRACED), np.nan)

    def add(self, start: int, batch: Columns) -> None:
        """Store a batch whose first case has the number `start`."""
        rows = slice(start, start + len(batch["status"]))
        self.done[rows] = True
        for name, values in batch.items():
            if name != "traces" and name not in self.columns:
                self.columns[name] = np.full(len(self.done), np.nan)
            target = (
                self.traces[rows, :, : values.shape[-1]] if name == "traces" else self.columns[name][rows]
            )
            target[:] = values[: len(target)]

    def finished(self, scenario: Scenario) -> Columns:
        """Return the columns, with one for every metric even if no case could be simulated."""
        missing = [metric.column for metric in scenario.metrics if metric.column not in self.columns]
        return self.columns | dict.fromkeys(missing, np.full(len(self.done), np.nan))

    def gaps(self, size: int) -> Iterator[range]:
        """Yield the missing cases in ranges of at most `size`. No range mixes traced and untraced cases."""
        edges = np.flatnonzero(np.diff(self.done, prepend=True, append=True)).tolist()
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            for low, high in ((start, min(stop, len(self.traces))), (max(start, len(self.traces)), stop)):
                yield from (range(at, min(at + size, high)) for at in range(low, high, size))


def stored_count(parts: Parts) -> int:
    """Return the end of the highest range of cases that the folder holds, or 0."""
    return max(
        (
            int(name.split("-")[2])
            for name in parts.names("cases-")
            if name.count("-") == 2 and name.split("-")[2].isdigit()
        ),
        default=0,
    )


def run_cases(study: Study, scenario: Scenario, sample: Sample, table: GainTable, parts: Parts) -> CaseTable:
    """Simulate the sample's cases that `parts` lacks, store each batch, and return all the cases.

    A batch that cannot be simulated is recorded in `study.failures`, and the others go on.
    """
    count = sample.stop
    results = CaseTable(sample.stop)
    for name in parts.names("cases-"):
        if (batch := parts.load(name)) is not None:
            results.add(int(name.split("-")[1]), batch)
    remaining = count - int(results.done.sum())
    # Cases with different control periods cannot share a block, so then small batches waste lanes.
    size = batch_size(
        case_s(scenario), remaining, study.pool.size, 1 if PERIOD_KEY in scenario.dispersions else 4
    )
    chain = {link.name: table[link.name] for link in scenario.chain}

    def call_for(span: range) -> tuple:
        return cases_task, (
            scenario,
            replace(sample, start=span.start, stop=span.stop),
            chain,
            span.start < TRACED_CASES,
            True,
        )

    for span, batch in stream(study.pool, list(results.gaps(size)), call_for):
        if isinstance(batch, Failure):
            study.failures.append(f"phase {scenario.name}, case {span.start}: {batch.reason}")
        else:
            parts.save(f"cases-{span.start}-{span.stop}", batch)
            results.add(span.start, batch)
        remaining -= len(span)
        show(scenario.name, f"{scenario.name}: {count - remaining:,} of {count:,} cases")
    show(scenario.name, "")
    return results

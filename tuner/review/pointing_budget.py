"""The pointing error by source: the campaign's first cases are simulated again with each source off in turn."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.model.metric import Limit
from tuner.model.setup import Output, RunOptions
from tuner.results.budget_schema import PointingBudget, SourceEffect
from tuner.results.files import digest
from tuner.review.error_sources import ErrorSource, error_sources, idealised, uncovered_sources
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainTable, as_rows
from tuner.simulation.outcome import metric_columns, signed_metric
from tuner.simulation.sampling import Sample
from tuner.study import Study

_MOST_CASES = 4 * WIDTH
_MOST_PERIODS = (
    5e6  # over all cases and sources, unless one block of cases takes more; it is about a second's work
)
_CONFIDENCE = 0.99  # A table has about ten sources, and each is another chance of a false effect.
_LEAST_UNANIMOUS = 8  # So many cases move the same way by chance under 1 % of the time.


def pointing_limits(scenario: Scenario) -> list[Limit]:
    """Return the tightest requirement on each pointing angle, or else one without a threshold on the mean error."""
    tightest: dict[str, Limit] = {}
    for limit in scenario.limits:
        is_angle = limit.metric.is_of_target and limit.metric.unit == "rad" and limit.side == "below"
        if is_angle and limit.threshold <= tightest.get(limit.metric.name, limit).threshold:
            tightest[limit.metric.name] = limit
    return list(tightest.values()) or [
        Limit(metric, "below", math.inf, 1.0, 1.0, scenario.preconditions(metric))
        for metric in scenario.metrics
        if metric.name == "pointing_mean"
    ]


def sources_off_task(
    scenario: Scenario, sample: Sample, table: GainTable, variants: Sequence[Sequence[ErrorSource]]
) -> np.ndarray:
    """Return the signed metrics as (variants, pointing limits, cases), with each variant's sources off."""
    limits = pointing_limits(scenario)
    # A search validates with these very options, so its fused code is there already.
    measured = frozenset(name for limit in (*scenario.limits, *limits) for name in limit.measured)
    run = RunOptions(Output.FITNESS, metrics=measured)
    shared = Batch(scenario, sample, run, table, keep=True)
    found = []
    for sources in variants:
        batch = shared
        sensing = [source for source in sources if source.is_sensing]
        if sensing and scenario.keeps_estimator:
            # A filter that had learnt a bias in the phase before would go on correcting for it.
            alter = functools.partial(idealised, sensing)
            batch = Batch(scenario, sample, run, table, alter_earlier=alter)
        torques = [name for source in sources for name in source.torques]
        batch = batch.altered(idealised(sources, batch.cases), torques)
        columns = metric_columns(batch, batch.simulate(as_rows(table[scenario.name])))
        found.append([signed_metric(limit, columns) for limit in limits])
    return np.array(found)


def source_effect(title: str, all_on: np.ndarray, off: np.ndarray) -> SourceEffect:
    """Return what turning a source off does, from each case's signed metric with it on and off.

    The change is distinguishable if a paired t-test says so, or if every one of enough cases moves the same way.
    """
    from scipy.special import stdtrit

    effect: SourceEffect = {
        "source": title,
        "value": None,
        "change": None,
        "scatter": None,
        "share": None,
        "distinguishable": False,
        "failed": int((~np.isfinite(off[all_on != -np.inf])).sum()),
    }
    compared = np.isfinite(all_on)
    # A mean of the cases that are left would make the loss of the worst ones look like a gain.
    if not compared.any() or not np.isfinite(off[compared]).all():
        return effect
    changes = off[compared] - all_on[compared]
    count = len(changes)
    change = float(changes.mean())
    whole = float(all_on[compared].mean())
    effect["value"] = float(off[compared].mean())
    effect["change"] = change
    effect["share"] = -change / whole if whole > 0 else None
    if count > 1:
        scatter = float(stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * changes.std(ddof=1) / math.sqrt(count))
        is_unanimous = count >= _LEAST_UNANIMOUS and abs(np.sign(changes).sum()) == count
        effect["scatter"] = scatter
        effect["distinguishable"] = bool(abs(change) > scatter or is_unanimous)
    return effect


def _case_count(scenario: Scenario, variant_count: int) -> int:
    periods = scenario.phase.duration / scenario.phase.control_period
    blocks = int(_MOST_PERIODS / (periods * variant_count * WIDTH))
    return min(max(blocks, 1) * WIDTH, _MOST_CASES)


def _by_source(
    scenario: Scenario, limit: Limit, sources: Sequence[ErrorSource], signed: np.ndarray
) -> PointingBudget:
    """Return one metric's budget. The rows of `signed` have all sources on, each one off, and last all off."""
    all_on = signed[0]
    compared = np.isfinite(all_on)
    effects = [source_effect(source.title, all_on, signed[at]) for at, source in enumerate(sources, 1)]
    budget: PointingBudget = {
        "metric": limit.metric.plain.name,
        "column": limit.metric.column,
        "unit": limit.metric.column_unit,
        "threshold": limit.threshold if math.isfinite(limit.threshold) else None,
        "cases": len(all_on),
        "left_out": int((all_on == -np.inf).sum()),
        "failed": int((all_on == np.inf).sum()),
        "all_on": float(all_on[compared].mean()) if compared.any() else None,
        "sources": sorted(effects, key=lambda each: math.inf if each["change"] is None else each["change"]),
        "all_off": source_effect("all", all_on, signed[-1]),
        "not_covered": uncovered_sources(scenario),
    }
    return cast(PointingBudget, {**budget, **limit.naming})


def pointing_budgets(
    study: Study, scenario: Scenario, table: GainTable, campaign: Sample
) -> list[PointingBudget]:
    """Return a budget for each pointing metric. A phase without a target, a controller or a source has none."""
    limits = pointing_limits(scenario)
    sources = error_sources(scenario, table[scenario.name])
    if not (limits and sources and scenario.law.drives):
        return []
    variants: list[list[ErrorSource]] = [[], *([source] for source in sources)]
    if len(sources) > 1:
        variants.append(sources)
    sample = replace(campaign, stop=min(campaign.stop, _case_count(scenario, len(variants))))
    chain = {link.name: table[link.name] for link in scenario.chain}

    def simulate() -> dict[str, np.ndarray]:
        size = math.ceil(len(variants) / study.pool.size)
        calls = [(scenario, sample, chain, variants[at : at + size]) for at in range(0, len(variants), size)]
        return {"signed": np.concatenate(study.pool.map(sources_off_task, calls))}

    titles = [source.title for source in sources]
    name = digest([titles, [limit.metric.name for limit in limits], repr(sample), chain])
    signed = (study.folder.parts / scenario.name / "budgets").remember(f"pointing-{name}", simulate)["signed"]
    return [_by_source(scenario, limit, sources, signed[:, at]) for at, limit in enumerate(limits)]

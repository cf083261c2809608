"""The fraction of the time in which the spacecraft is above the horizon of the ground site that it points at.

A site is tracked through the Earth just as well as in view, so a case that never sees it says nothing about a pass.
"""

from collections.abc import Iterable
from typing import Annotated

import numpy as np

from tuner.environment.sites import Place, Site, is_in_view, site_fields
from tuner.kernel.layout import MAX_MODES, Config, EnvironmentSample, Plant, State
from tuner.kernel.simd import Compiled, Lanes, Record, Rows, compiled, lanes, where
from tuner.kernel.sums import Sum, accumulate
from tuner.model.component import Component, Fields, Slot
from tuner.model.metric import MetricInfo, Precondition, ScopedMetric
from tuner.model.scoped import Sampled, ScopedSignal
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView

_MAX_SITES = 2 * MAX_MODES
_LACK = "the site is never in view"
IN_VIEW = MetricInfo(
    "site_in_view_fraction",
    "",
    "Fraction of the time after `steady_after` in which the site is in view; of several sites, the least.",
    "a target on the ground",
    neutral=True,
)


class Horizons(Record):
    """The sites at which one case points."""

    count: int
    sites: Annotated[Rows[Site], _MAX_SITES]


class InView(Record):
    """Whether each site is in view (1) or not (0) in one control period."""

    flags: Annotated[Rows[Lanes], _MAX_SITES]


class TimeInView(Record):
    """The time for which each site has been in view after `steady_after`."""

    time_s: Annotated[Rows[Sum], _MAX_SITES]


@compiled
def find_view(
    config: Config, plant: Plant, environment: EnvironmentSample, values: Horizons, draws: InView
) -> None:
    """Decide which sites have the spacecraft above their horizon."""
    for index in range(values.count):
        in_view = is_in_view(values.sites[index], environment.position_curve_m[0], environment.time_s)
        draws.flags[index] = where(in_view, 1.0, 0.0)


@compiled
def count_view(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: TimeInView,
    values: Horizons,
    draws: InView,
) -> None:
    """Add this period to the time in view of each site that is."""
    for index in range(values.count):
        accumulate(memory.time_s[index], environment.steady_weight_s * draws.flags[index])


def _all_in_view(at: Sampled, memory: TimeInView, values: Horizons) -> Lanes:
    flag = lanes(1.0)
    for index in range(values.count):
        in_view = is_in_view(values.sites[index], at.environment.position_curve_m[0], at.environment.time_s)
        flag = where(in_view, flag, 0.0)
    return flag


def _sites_of(scenario: ScenarioView, *roles: str) -> list[Place]:
    aims = (getattr(scenario.target, role) for role in roles)
    return [aim.toward for aim in aims if aim and isinstance(aim.toward, dict)]


def _sites(scenario: ScenarioView) -> list[Place]:
    """Return the site that the phase is judged by, or else those of its modes."""
    judged_by = _sites_of(scenario, "primary", "secondary")[:1]
    return judged_by or [
        site for mode in scenario.in_modes for site in _sites_of(mode, "primary", "secondary")
    ]


class Visibility(Component):
    """Leaves the cases that never see their site out of every verdict that rests on it."""

    name = "visibility"
    Memory = TimeInView
    Values = Horizons
    Draws = InView
    metrics = (IN_VIEW,)

    def in_use(self, scenario: ScenarioView) -> bool:
        return bool(_sites(scenario)) and not scenario.on_bench

    def preconditions(self, scenario: ScenarioView, metric: MetricInfo) -> Iterable[Precondition]:
        roles = ("primary", "secondary") if metric.weight == "secondary" else ("primary",)
        if metric != IN_VIEW and _sites_of(scenario, *roles):
            yield Precondition(IN_VIEW, 0.0, True, _LACK)

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedSignal(metric, self, _all_in_view, "mean")

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        return run.measures(self.metrics)

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        return (Slot.ENVIRONMENT, find_view), (Slot.MEASURE, count_view)

    def values(self, setup: Setup) -> Fields:
        sites = _sites(setup.scenario)
        fields: Fields = {"count": len(sites)}
        for at, site in enumerate(sites):
            fields |= site_fields(site, setup.epoch_s, f"sites.{at}.")
        return fields

    def measure(self, simulated: Simulated) -> Columns:
        count = len(_sites(simulated.setup.scenario))
        least_s = np.min([simulated.memory(f"time_s.{at}.total") for at in range(count)], axis=0)
        return {IN_VIEW.name: np.minimum(least_s / simulated.steady_s, 1)}

    def cautions(self, scenario: ScenarioView, columns: Columns) -> Iterable[tuple[np.ndarray, str]]:
        # Where a requirement rests on the site, its own caution says so.
        is_reported = any(each.metric == IN_VIEW for limit in scenario.limits for each in limit.preconditions)
        named = {name for limit in scenario.limits for name in limit.metric.scope.sites}
        is_reported |= all(site.get("site") in named for site in _sites(scenario))
        if IN_VIEW.column in columns and not is_reported:
            yield columns[IN_VIEW.column] == 0, _LACK

"""Which samples a requirement with `during` or `settle` judges, and the evidence that there were any.

Sites and sunlight are the true ones, and depend on the orbit alone. A mode depends on the controller. So a case that
the orbit gives no occasion is left out, and one that has an occasion but is never judged fails.
"""

from collections.abc import Iterable, Iterator
from typing import Annotated, ClassVar

import numpy as np

from tuner.environment.sites import Place, Site, is_in_view, site_fields
from tuner.errors import listed
from tuner.inputs.reporter import Reporter
from tuner.kernel.layout import MAX_SCOPED_METRICS, Config, EnvironmentSample, Plant, State
from tuner.kernel.simd import Compiled, Lanes, Mask, Record, Rows, compiled, inline, lanes, where
from tuner.kernel.sums import Sum, accumulate
from tuner.kernel.target_errors import TargetErrors, errors_of_mode, errors_of_phase
from tuner.kernel.timers import SAME_TIME_S, Timer, elapsed_s, run_while
from tuner.model.component import Component, Fields, Need, Slot
from tuner.model.metric import MetricInfo, Precondition, Scope, ScopedMetric
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView

LIGHTS = ("sunlight", "eclipse")
MAX_SCOPE_SITES = 4


class ScopeValues(Record):
    """What must hold on a sample for it to be judged."""

    has_mode: int
    mode: int  # its index
    has_own_target: int  # The mode's target is not the phase's.
    site_count: int
    aims_at_site: int  # The mode's target is the next of `sites`, which `during` does not name.
    needs_sunlight: int
    needs_eclipse: int
    whole_phase: int  # The metric does not wait for `steady_after`.
    is_held: int  # A sample stands for the control period that it begins, and not for the time around it.
    settle_s: float  # less an allowance for rounding, like the next
    span_s: float  # that an interval needs before it gives the metric a value
    sites: Annotated[Rows[Site], MAX_SCOPE_SITES + 1]


class Occasion(Record):
    """What the orbit gives in one control period. A flag is 1 or 0."""

    holds: Lanes  # The named sites are in view, and the light is right.
    target_in_view: Lanes


class ScopeMemory(Record):
    """Whether this sample is judged, and the times so far."""

    judged: Lanes  # 1 or 0
    weight_s: Lanes  # zero unless it is judged
    stay: Timer  # in the mode or, without one, in the occasion
    interval: Timer  # of judged samples
    occasion: Timer
    judged_s: Sum
    occasion_s: Sum


@compiled
def find_occasion(
    config: Config, plant: Plant, environment: EnvironmentSample, values: ScopeValues, draws: Occasion
) -> None:
    """Decide whether the sites are in view and the light is right. Sunlight is over half of the Sun's disc."""
    position_m = environment.position_curve_m[0]
    holds = lanes(1.0)
    if values.needs_sunlight:
        holds = where(environment.sunlit > 0.5, 1.0, 0.0)
    if values.needs_eclipse:
        holds = where(environment.sunlit > 0.5, 0.0, 1.0)
    for index in range(values.site_count):
        holds = where(is_in_view(values.sites[index], position_m, environment.time_s), holds, 0.0)
    draws.holds = holds
    draws.target_in_view = lanes(1.0)
    if values.aims_at_site:
        in_view = is_in_view(values.sites[values.site_count], position_m, environment.time_s)
        draws.target_in_view = where(in_view, 1.0, 0.0)


@inline
def _began_by(timer: Timer, time_s: float) -> Mask:
    return (timer.running > 0.0) & (elapsed_s(timer.start, time_s) >= 0.0)


@compiled
def judge_sample(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: ScopeMemory,
    values: ScopeValues,
    draws: Occasion,
) -> None:
    """Decide which lanes judge this sample, and with what weight."""
    time_s = environment.time_s
    weight_s = environment.length_s if values.is_held else environment.weight_s
    if environment.step < config.first_steady_step and not values.whole_phase:
        weight_s = 0.0
    holds = draws.holds > 0.0
    staying = state.mode == values.mode if values.has_mode else holds
    run_while(memory.stay, staying, time_s)
    settling = staying & ~_began_by(memory.stay, time_s - values.settle_s)
    holds &= lanes(weight_s) > 0.0
    judged = holds & ~settling
    if values.has_mode and not values.site_count:  # A pass is judged whichever mode the spacecraft is in.
        judged &= staying
    memory.judged = where(judged, 1.0, 0.0)
    memory.weight_s = memory.judged * weight_s
    run_while(memory.interval, judged, time_s)
    run_while(memory.occasion, holds & (draws.target_in_view > 0.0), time_s)
    # An interval counts once it has lasted the metric's span.
    latest_start_s = time_s - values.span_s
    accumulate(memory.judged_s, where(_began_by(memory.interval, latest_start_s), weight_s, 0.0))
    accumulate(memory.occasion_s, where(_began_by(memory.occasion, latest_start_s), weight_s, 0.0))


@inline
def judged_errors(
    config: Config, plant: Plant, environment: EnvironmentSample, state: State, values: ScopeValues
) -> TargetErrors:
    """Return the errors from the named mode's target, or else from the phase's."""
    if values.has_own_target:
        return errors_of_mode(config.modes[values.mode], environment, state)
    return errors_of_phase(plant, state)


def _time_of(metric: ScopedMetric, kind: str, doc: str) -> MetricInfo:
    return MetricInfo(f"{metric.name}_{kind}", "s", doc, neutral=True)


def _judged_time(metric: ScopedMetric) -> MetricInfo:
    return _time_of(metric, "judged", "The time over which the metric was taken.")


def _occasion_time(metric: ScopedMetric) -> MetricInfo:
    return _time_of(metric, "occasion", "The time for which the orbit allowed that.")


def _aimed_site(scenario: ScenarioView, scope: Scope) -> Place | None:
    """Return the site at which the named mode points, unless the scope names sites of its own."""
    for mode in scenario.modes:
        if mode.name == scope.mode and not scope.sites and (aim := mode.target.primary):
            return aim.toward if isinstance(aim.toward, dict) else None
    return None


def _needs_occasion(scenario: ScenarioView, scope: Scope) -> bool:
    """Return True if both the controller and the orbit decide whether a sample is judged."""
    return bool(scope.mode and (scope.sites or scope.light or _aimed_site(scenario, scope)))


def _long_enough(metric: ScopedMetric) -> str:
    """Return what a metric that is taken over windows adds to a lack of time to judge."""
    return " for a whole window" if metric.plain.name in ("mpe", "rpe") else ""


def _no_occasion(scenario: ScenarioView, metric: ScopedMetric) -> str:
    scope = metric.scope
    sites = [f"the site of mode {scope.mode}"] if _aimed_site(scenario, scope) else scope.sites
    together = " together" if len(sites) > 1 else ""
    light = f" in {scope.light}" if scope.light else ""
    lack = f"there is no pass of {listed(sites)}{together}{light}" if sites else f"there is no time{light}"
    if scope.settle_s and not scope.mode:
        lack += f" longer than {scope.settle_s:g} s"
    return f"{lack} to judge{_long_enough(metric)}"


def scope_preconditions(scenario: ScenarioView, metric: ScopedMetric) -> Iterator[Precondition]:
    """Yield what must happen in a case for a requirement on a scoped metric to be about anything."""
    scope = metric.scope
    if not scope.mode:
        yield Precondition(_judged_time(metric), 0.0, bool(scope.during), _no_occasion(scenario, metric))
        return
    if _needs_occasion(scenario, scope):
        yield Precondition(_occasion_time(metric), 0.0, True, _no_occasion(scenario, metric))
    if scope.sites:
        fraction = next(each for each in scenario.metrics if each.name == f"mode_{scope.mode}_fraction")
        yield Precondition(fraction, 0.0, False, f"mode {scope.mode} is never entered")
    if scope.settle_s or not scope.sites:  # Without `settle`, every pass is judged.
        light = f" in {scope.light}" if scope.light else ""
        longer = f" beyond its first {scope.settle_s:g} s" if scope.settle_s else ""
        lack = f"there is no time to judge in mode {scope.mode}{light}{longer}{_long_enough(metric)}"
        yield Precondition(_judged_time(metric), 0.0, False, lack)


class Scoped(Component):
    """One metric, taken over the samples of one scope.

    A subclass's `Memory` and `Values` begin with a field `scope`. Its `stage` runs once that is up to date.
    """

    Draws = Occasion
    stage: Compiled
    whole_phase = False  # as in `ScopeValues`, like the next
    is_held = False
    why_empty: ClassVar[str] = ""  # what leaves a judged case without a value, as a clause

    def __init__(self, metric: ScopedMetric, owner: Component) -> None:
        self.name = metric.name
        self.metric = metric
        self.owner = owner
        self.bulky = owner.bulky
        self.needs_double = owner.needs_double
        self.needs = (*owner.needs, Need.ECLIPSE) if metric.scope.light else owner.needs

    def span_s(self, setup: Setup) -> np.ndarray | float:
        """Return how long an interval must have lasted to give the metric a value."""
        return 0.0

    def result(self, simulated: Simulated) -> np.ndarray:
        """Return the metric in SI. It may be anything in a case that was never judged."""
        raise NotImplementedError

    def owner_values(self, setup: Setup, field: str) -> Fields:
        """Return the values of the plain metric's component, as a field of this one's."""
        return {f"{field}.{name}": value for name, value in self.owner.values(setup).items()}

    def in_use(self, scenario: ScenarioView) -> bool:
        return bool(scenario.modes) or not self.metric.scope.mode

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        count = len({limit.metric for limit in scenario.limits if isinstance(limit.metric, ScopedMetric)})
        if count > MAX_SCOPED_METRICS:
            problems.error(
                ("phases", scenario.name, "requirements"),
                f"they take {count} metrics with during or settle, and the limit is {MAX_SCOPED_METRICS}; remove some,"
                " or split the phase",
            )

    def offers(self, scenario: ScenarioView) -> Iterable[MetricInfo]:
        yield self.metric
        yield _judged_time(self.metric)
        if _needs_occasion(scenario, self.metric.scope):
            yield _occasion_time(self.metric)

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        return run.measures(self.offers(scenario))

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        return (Slot.ENVIRONMENT, find_occasion), (Slot.MEASURE, judge_sample), (Slot.MEASURE, self.stage)

    def values(self, setup: Setup) -> Fields:
        scenario = setup.scenario
        scope = self.metric.scope
        mode = next((at for at, mode in enumerate(scenario.modes) if mode.name == scope.mode), 0)
        aimed_site = _aimed_site(scenario, scope)
        fields: Fields = {
            "has_mode": bool(scope.mode),
            "mode": mode,
            "has_own_target": bool(scope.mode) and has_own_target(scenario, mode),
            "site_count": len(scope.sites),
            "aims_at_site": bool(aimed_site),
            "needs_sunlight": scope.light == "sunlight",
            "needs_eclipse": scope.light == "eclipse",
            "whole_phase": self.whole_phase,
            "is_held": self.is_held,
            "settle_s": scope.settle_s - SAME_TIME_S,
            "span_s": self.span_s(setup) - SAME_TIME_S,
        }
        places = [aimed_site] if aimed_site else [scenario.sites[name] for name in scope.sites]
        for at, place in enumerate(places):
            fields |= site_fields(place, setup.epoch_s, f"sites.{at}.")
        return {f"scope.{name}": value for name, value in fields.items()}

    def measure(self, simulated: Simulated) -> Columns:
        judged_s = simulated.memory("scope.judged_s.total")
        found = (
            np.where(judged_s > 0, self.result(simulated), np.nan),
            judged_s,
            simulated.memory("scope.occasion_s.total"),
        )
        return dict(
            zip((metric.name for metric in self.offers(simulated.setup.scenario)), found, strict=False)
        )

    def cautions(self, scenario: ScenarioView, columns: Columns) -> Iterable[tuple[np.ndarray, str]]:
        if self.why_empty and self.metric.column in columns:
            is_empty = np.isnan(columns[self.metric.column]) & (columns[_judged_time(self.metric).column] > 0)
            name = self.metric.plain.name + self.metric.scope.clause
            yield is_empty, f"{name} has no value, so the case fails: {self.why_empty}"

    def cost_s(self, scenario: ScenarioView) -> float:
        return 3e-9


def has_own_target(scenario: ScenarioView, mode: int) -> bool:
    """Return True if the mode with this index has another target than the phase."""
    return scenario.modes[mode].target != scenario.target

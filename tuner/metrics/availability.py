"""How much of the time each reading is valid, and when the estimator first knows the attitude.

A spacecraft that starts on its target may stay there with every sensor dead. These metrics keep that from passing.
"""

from collections.abc import Iterable

import numpy as np

from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.signals import READINGS
from tuner.kernel.simd import Lanes, Record, compiled, many, where
from tuner.kernel.simd.access import view_as
from tuner.kernel.sums import Sum, accumulate
from tuner.metrics.metric import Measurement
from tuner.model.component import Component, Fields
from tuner.model.metric import MetricInfo, Precondition, ScopedMetric
from tuner.model.scoped import Sampled, ScopedSignal
from tuner.model.setup import Columns, Setup, Simulated
from tuner.model.view import ScenarioView

_ROWS = view_as(many(Lanes))
_OF_THE_RATE_ESTIMATE = ("rate_estimate_error", "rate_settling_time", "rate_consistency")
# These say something true of a phase that never knows where it points.
_NEED_NO_FIX = ("fitness", "detumble_time", "detumble_energy", "final_rate", "rate_max")


class FlagValues(Record):
    """The place of the validity flag that is watched."""

    row: int  # of the state


class Validity(Record):
    """How long a reading has been valid, and when it first was."""

    valid_s: Sum
    has_been_valid: Lanes
    first_valid_s: Lanes


@compiled
def watch_flag(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Validity,
    values: FlagValues,
) -> None:
    """Add up the time for which a flag is set, and note when it is first set."""
    valid = _ROWS(state, 0)[values.row] > 0.0
    accumulate(memory.valid_s, where(valid, environment.steady_weight_s, 0.0))
    memory.first_valid_s = where(memory.has_been_valid > 0.0, memory.first_valid_s, environment.time_s)
    memory.has_been_valid = where(valid, 1.0, memory.has_been_valid)


def _flag(at: Sampled, memory: Validity, values: FlagValues) -> Lanes:
    return where(_ROWS(at.state, 0)[values.row] > 0.0, 1.0, 0.0)


def _steers_by(scenario: ScenarioView, reading: str) -> bool:
    """Return True if a law or a switch needs this reading, "attitude" or "sun", to find its target."""
    for each in scenario.in_modes or [scenario]:
        senses = {*each.law.senses, *each.watches}
        has_sun_sensors = "sun" in each.measured
        if reading == "sun":
            steers = has_sun_sensors and (each.aims_by_sun_sensors or "sun" in each.law.senses)
        else:
            steers = "attitude" in senses or ("sun" in senses and not has_sun_sensors)
        # A plug-in that does not state its senses is given them all, and may use none.
        if steers and each.target.primary:
            return True
    return False


def _rests_on_pointing(metric: MetricInfo) -> bool:
    return metric.name not in _NEED_NO_FIX and not metric.name.endswith(("_valid_fraction", "_fix_time"))


class ValidFraction(Measurement):
    """The fraction of the time after `steady_after` in which one reading is marked valid."""

    Memory = Validity
    Values = FlagValues
    stage = watch_flag
    scarce_fraction = 0.05  # Below it, a campaign warns.

    def __init__(self, reading: str, needs: str = "") -> None:
        source = READINGS[reading].title
        needs = needs or f"a `[{READINGS[reading].section}]` that something reads"
        self.name = f"{reading}-validity"
        self._reading = reading
        self._source = source
        doc = f"Fraction of the time after `steady_after` with a valid reading from {source}."
        self.fraction = MetricInfo(f"{reading}_valid_fraction", "", doc, needs, high_is_good=True)
        self.metrics = (self.fraction,)

    def in_use(self, scenario: ScenarioView) -> bool:
        return self._reading in scenario.measured and scenario.senses(self._reading)

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedSignal(metric, self, _flag, "mean") if metric.plain == self.fraction else None

    def values(self, setup: Setup) -> Fields:
        return {"row": State.layout.locate(f"sensed.{self._reading}_valid")[0].start}

    def measure(self, simulated: Simulated) -> Columns:
        return {self.fraction.name: np.minimum(simulated.memory("valid_s.total") / simulated.steady_s, 1)}

    def cautions(self, scenario: ScenarioView, columns: Columns) -> Iterable[tuple[np.ndarray, str]]:
        if self.fraction.column in columns:
            after = " after steady_after" if scenario.phase.steady_after else ""
            span_s = scenario.phase.duration - scenario.phase.steady_after
            fractions = columns[self.fraction.column]
            lack = f"there is no valid reading from {self._source} in"
            yield fractions == 0, f"{lack} all the {span_s:.0f} s{after}"
            is_scarce = (fractions > 0) & (fractions < self.scarce_fraction)
            yield (
                is_scarce,
                f"{lack} over {100 * (1 - self.scarce_fraction):g} % of the {span_s:.0f} s{after}",
            )


class FallibleFraction(ValidFraction):
    """The valid fraction of a sensor that is always valid, unless the mission gives it dropouts or a failure."""

    scarce_fraction = 0.5

    def __init__(self, reading: str) -> None:
        self._section = READINGS[reading].section
        super().__init__(reading, f"a `[{self._section}]` that can drop out or fail")

    def in_use(self, scenario: ScenarioView) -> bool:
        can_fail = scenario.has(f"{self._section}.dropout_rate", f"{self._section}.failed")
        return can_fail and scenario.senses(self._reading)

    def preconditions(self, scenario: ScenarioView, metric: MetricInfo) -> Iterable[Precondition]:
        if scenario.estimator and metric.name in _OF_THE_RATE_ESTIMATE:
            source = "rate" if "rate" in scenario.estimator.senses else "field"
            if source == self._reading:
                yield Precondition(
                    self.fraction, 0.0, False, f"the estimator gets nothing from {self._source}"
                )


class FirstFix(ValidFraction):
    """The valid fraction and the first fix of a reading that a law may steer by. A case with no fix fails."""

    def __init__(self, reading: str, needs: str) -> None:
        super().__init__(reading, needs)
        doc = f"When the first valid reading came from {self._source}; empty if never."
        self.fix_time = MetricInfo(f"{reading}_fix_time", "s", doc, needs)
        self.metrics = (self.fraction, self.fix_time)

    def in_use(self, scenario: ScenarioView) -> bool:
        return self._reading in scenario.estimated or super().in_use(scenario)

    def preconditions(self, scenario: ScenarioView, metric: MetricInfo) -> Iterable[Precondition]:
        is_its_error = metric.name.startswith(f"{self._reading}_") and metric not in self.metrics
        if is_its_error or (_rests_on_pointing(metric) and _steers_by(scenario, self._reading)):
            yield Precondition(self.fix_time, -1.0, False, f"there is never a fix from {self._source}")

    def measure(self, simulated: Simulated) -> Columns:
        fix_time_s = np.where(
            simulated.memory("has_been_valid") > 0, simulated.memory("first_valid_s"), np.nan
        )
        return super().measure(simulated) | {self.fix_time.name: fix_time_s}

    def columns(self, simulated: Simulated) -> Columns:
        return {f"{self._reading}_valid": simulated.state(f"sensed.{self._reading}_valid")}


AVAILABILITY = (
    FallibleFraction("field"),
    FallibleFraction("rate"),
    FirstFix("sun", "`[sun_sensors]` that something reads"),
    *(ValidFraction(name) for name, reading in READINGS.items() if not reading.can_be_assumed),
    FirstFix("attitude", "an `estimator` of the attitude"),
)

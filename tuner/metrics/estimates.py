"""How far an estimator's rate (rad/s), attitude (rad) and offset (m) are from the truth, and its consistency."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import TINY, acos, norm, small_asin
from tuner.kernel.rotations import compose, inverse, rotation_between
from tuner.kernel.simd import Lanes, Record, Vector, compiled, dot, inline, maximum, where
from tuner.kernel.sums import Sum, accumulate
from tuner.metrics.metric import Measurement
from tuner.model.component import Component, Fields, named
from tuner.model.metric import DEGREES, MetricInfo, ScopedMetric
from tuner.model.scoped import Sampled, ScopedSignal, Signals
from tuner.model.setup import Columns, Setup, Simulated
from tuner.model.view import Estimated, ScenarioView

_SMALL_SINE = 0.05
_NEEDS_RATE = "an `estimator` of the rate"
_NEEDS_ATTITUDE = "an `estimator` of the attitude"
_NEEDS_OFFSET = "the Kalman filter on an air bearing"
_NEEDS_FILTER = '`estimator = "kalman"` or `"mekf"`'


class EstimateValues(Record):
    """One case's settling band, and the true offset of its centre of mass on an air bearing."""

    settling_band_rad_s: Lanes
    offset_body_m: Vector


class EstimateErrors(Record):
    """The running totals and extremes of the estimation errors."""

    rate_integral: Sum
    rate_unsettled_s: Lanes
    attitude_integral: Sum
    attitude_max_rad: Lanes
    attitude_consistency_integral: Sum
    rate_consistency_integral: Sum
    offset_m: Lanes
    attitude_error_rad: Vector  # from the truth to the estimate, at the last sample


@inline
def _attitude_error_rad(state: State) -> Lanes:
    e, s = compose(state.sensed.attitude, inverse(state.body.attitude))
    # Near zero the cosine hardly changes, so there the angle comes from the sine.
    sine = norm(e)
    return 2.0 * where(sine < _SMALL_SINE, small_asin(sine), acos(abs(s)))


@compiled
def measure_estimate(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: EstimateErrors,
    values: EstimateValues,
) -> None:
    """Compare this sample's estimate with the truth."""
    weight_s = environment.steady_weight_s
    estimate = state.estimate
    rate_error_rad_s = abs(state.sensed.rate_body_rad_s - state.body.rate_rad_s)
    settled = (
        maximum(rate_error_rad_s.x, maximum(rate_error_rad_s.y, rate_error_rad_s.z))
        <= values.settling_band_rad_s
    )
    next_s = (
        min(environment.time_s + config.period_s, config.duration_s)
        if environment.length_s > 0.0
        else math.inf
    )
    memory.rate_unsettled_s = where(settled, memory.rate_unsettled_s, next_s)
    memory.attitude_error_rad = rotation_between(state.sensed.attitude, state.body.attitude)
    if weight_s == 0.0:
        return
    angle_rad = _attitude_error_rad(state)
    accumulate(memory.rate_integral, weight_s * norm(rate_error_rad_s))
    accumulate(memory.attitude_integral, weight_s * angle_rad)
    if environment.step >= config.first_steady_step:
        memory.attitude_max_rad = maximum(memory.attitude_max_rad, angle_rad)
    attitude_ratio = angle_rad * angle_rad / (estimate.attitude_variance_rad2 + TINY)
    rate_ratio = dot(rate_error_rad_s, rate_error_rad_s) / (estimate.rate_variance_rad2_s2 + TINY)
    accumulate(memory.attitude_consistency_integral, weight_s * attitude_ratio)
    accumulate(memory.rate_consistency_integral, weight_s * rate_ratio)
    memory.offset_m = norm(estimate.offset_body_m - values.offset_body_m)


def _rate_error(at: Sampled, memory: Any, values: Any) -> Lanes:
    return norm(at.state.sensed.rate_body_rad_s - at.state.body.rate_rad_s)


def _attitude_error(at: Sampled, memory: Any, values: Any) -> Lanes:
    return _attitude_error_rad(at.state)


def _rate_ratio(at: Sampled, memory: Any, values: Any) -> Lanes:
    error_rad_s = at.state.sensed.rate_body_rad_s - at.state.body.rate_rad_s
    return dot(error_rad_s, error_rad_s) / (at.state.estimate.rate_variance_rad2_s2 + TINY)


def _attitude_ratio(at: Sampled, memory: Any, values: Any) -> Lanes:
    return _attitude_error_rad(at.state) ** 2 / (at.state.estimate.attitude_variance_rad2 + TINY)


_SIGNALS: Signals = {
    "rate_estimate_error": (_rate_error, "mean"),
    "attitude_estimate_error": (_attitude_error, "mean"),
    "attitude_estimate_max": (_attitude_error, "max"),
    "attitude_consistency": (_attitude_ratio, "mean"),
    "rate_consistency": (_rate_ratio, "mean"),
}


class Estimates(Measurement):
    """The errors of the phase's estimator, and their consistency with its covariance."""

    name = "estimates"
    Memory = EstimateErrors
    Values = EstimateValues
    stage = measure_estimate
    metrics = (
        MetricInfo(
            "rate_estimate_error",
            "rad/s",
            "Mean magnitude of the rate estimate's error after `steady_after`.",
            _NEEDS_RATE,
        ),
        MetricInfo(
            "rate_settling_time",
            "s",
            "When that error last left `settling_band`; empty if it ends outside.",
            _NEEDS_RATE,
            guide="rate_estimate_error",
        ),
        MetricInfo(
            "attitude_estimate_error",
            "rad",
            "Mean error of the attitude estimate after `steady_after`.",
            _NEEDS_ATTITUDE,
        ),
        MetricInfo(
            "attitude_estimate_max", "rad", "The largest error of the attitude estimate.", _NEEDS_ATTITUDE
        ),
        MetricInfo(
            "attitude_consistency",
            "",
            "Mean of the squared attitude error over the filter's own variance: near 1 if consistent, far above if lost.",
            _NEEDS_FILTER,
            neutral=True,
        ),
        MetricInfo("rate_consistency", "", "The same ratio for the rate.", _NEEDS_FILTER, neutral=True),
        MetricInfo(
            "offset_estimate_error",
            "m",
            "Error of the estimated offset of the centre of mass at the end.",
            _NEEDS_OFFSET,
        ),
    )

    def in_use(self, scenario: ScenarioView) -> bool:
        return scenario.estimator is not None

    def offers(self, scenario: ScenarioView) -> Iterable[MetricInfo]:
        kinds: dict[str, Estimated] = {
            _NEEDS_RATE: "rate",
            _NEEDS_ATTITUDE: "attitude",
            _NEEDS_FILTER: "variance",
        }
        has = {needs: kind in scenario.estimated for needs, kind in kinds.items()}
        has[_NEEDS_OFFSET] = "offset" in scenario.estimated and scenario.on_bench
        return [metric for metric in self.metrics if has[metric.needs]]

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        signal = _SIGNALS.get(metric.plain.name)
        return signal and ScopedSignal(metric, self, *signal)

    def values(self, setup: Setup) -> Fields:
        offset_m = setup.cases["air_bearing.offset"] if setup.scenario.on_bench else 0.0
        return {"settling_band_rad_s": setup.scenario.phase.settling_band, "offset_body_m": offset_m}

    def measure(self, simulated: Simulated) -> Columns:
        unsettled_s = simulated.memory("rate_unsettled_s")
        found = {
            "rate_estimate_error": simulated.memory("rate_integral.total") / simulated.steady_s,
            "rate_settling_time": np.where(np.isfinite(unsettled_s), unsettled_s, np.nan),
            "attitude_estimate_error": simulated.memory("attitude_integral.total") / simulated.steady_s,
            # A maximum passes over a sample that is not a number, and the integral does not.
            "attitude_estimate_max": simulated.memory("attitude_max_rad")
            + 0 * simulated.memory("attitude_integral.total"),
            "attitude_consistency": simulated.memory("attitude_consistency_integral.total")
            / simulated.steady_s,
            "rate_consistency": simulated.memory("rate_consistency_integral.total") / simulated.steady_s,
            "offset_estimate_error": simulated.memory("offset_m"),
        }
        return {metric.name: found[metric.name] for metric in self.offers(simulated.setup.scenario)}

    def columns(self, simulated: Simulated) -> Columns:
        scenario = simulated.setup.scenario
        attitude_error_rad = simulated.memory("attitude_error_rad")
        sine = np.maximum(np.linalg.norm(attitude_error_rad, axis=-1, keepdims=True) / 2, TINY)
        columns: Columns = {}
        for kind, pattern, values in (
            (
                "attitude",
                "estimate_error_{}_deg",
                attitude_error_rad * DEGREES * np.arcsin(np.minimum(sine, 1)) / sine,
            ),
            ("variance", "estimate_sigma_{}_deg", simulated.state("estimate.attitude_sigma_rad") * DEGREES),
            ("bias", "gyro_bias_sensed_{}_rad_s", simulated.state("estimate.gyro_bias_rad_s")),
        ):
            if kind in scenario.estimated:
                columns |= named(pattern, values)
        if scenario.on_bench and "offset" in scenario.estimated:
            columns |= named("offset_sensed_{}_m", simulated.state("estimate.offset_body_m"))
        return columns

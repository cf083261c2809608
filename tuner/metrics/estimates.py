"""How far an estimator's rate (rad/s), attitude (rad) and offset (m) are from the truth, and whether it knows."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from tuner.component import Columns, Fields, Flown, MetricInfo, Setup, named
from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.maths import TINY, acos, clip, norm
from tuner.kernel.simd import Lanes, Record, Vector, compiled, dot, maximum, where
from tuner.metrics.metric import Measurement

if TYPE_CHECKING:
    from tuner.mission.scenario import Scenario


_ANY, _ATTITUDE, _OFFSET = (
    "an `estimator`",
    "an `estimator` of the attitude",
    "the Kalman filter on an air bearing",
)


class Truths(Record):
    settling_band_rad_s: Lanes
    offset_body_m: Vector


class Misses(Record):
    rate_integral: Lanes
    rate_unsettled_s: Lanes
    attitude_integral: Lanes
    attitude_max_rad: Lanes
    attitude_consistency_integral: Lanes
    rate_consistency_integral: Lanes
    offset_m: Lanes


@compiled
def measure_estimate(
    config: Config, plant: Plant, frame: Frame, state: State, memory: Misses, values: Truths
) -> None:
    weight_s, estimate = frame.steady_weight_s, state.estimate
    off = abs(state.sensed.rate_body_rad_s - state.body.rate_rad_s)
    settled = maximum(off.x, maximum(off.y, off.z)) <= values.settling_band_rad_s
    next_s = min(frame.time_s + config.period_s, config.duration_s) if frame.length_s > 0.0 else math.inf
    memory.rate_unsettled_s = where(settled, memory.rate_unsettled_s, next_s)
    if weight_s == 0.0:
        return
    e, s = state.sensed.attitude
    true_e, true_s = state.body.attitude
    angle_rad = 2.0 * acos(clip(abs(dot(e, true_e) + s * true_s), 0.0, 1.0))
    memory.rate_integral += weight_s * norm(off)
    memory.attitude_integral += weight_s * angle_rad
    if frame.step >= config.first_steady_step:
        memory.attitude_max_rad = maximum(memory.attitude_max_rad, angle_rad)
    memory.attitude_consistency_integral += (
        weight_s * angle_rad * angle_rad / (estimate.attitude_variance_rad2 + TINY)
    )
    memory.rate_consistency_integral += weight_s * dot(off, off) / (estimate.rate_variance_rad2_s2 + TINY)
    memory.offset_m = norm(estimate.offset_body_m - values.offset_body_m)


class Estimates(Measurement):
    name, Memory, Values, stage = "estimates", Misses, Truths, measure_estimate
    metrics = (
        MetricInfo(
            "rate_estimate_error",
            "rad/s",
            "Mean size of the rate estimate's error after `steady_after`.",
            _ANY,
        ),
        MetricInfo(
            "rate_settling_time",
            "s",
            "When that error last left `settling_band`; empty if it ends outside.",
            _ANY,
            guide="rate_estimate_error",
        ),
        MetricInfo(
            "attitude_estimate_error",
            "rad",
            "Mean error of the attitude estimate after `steady_after`.",
            _ATTITUDE,
        ),
        MetricInfo("attitude_estimate_max", "rad", "Its largest value.", _ATTITUDE),
        MetricInfo(
            "attitude_consistency",
            "",
            "Mean of the squared attitude error over the filter's own variance: near 1 when honest, far above when lost.",
            _ATTITUDE,
        ),
        MetricInfo("rate_consistency", "", "The same for the rate.", _ATTITUDE),
        MetricInfo(
            "offset_estimate_error",
            "m",
            "Error of the estimated offset of the centre of mass at the end.",
            _OFFSET,
        ),
    )

    def in_use(self, scenario: "Scenario") -> bool:
        return scenario.estimator is not None

    def offers(self, scenario: "Scenario") -> Iterable[MetricInfo]:
        has = {_ANY: True, _ATTITUDE: "attitude" in scenario.estimated}
        has[_OFFSET] = "offset" in scenario.estimated and scenario.on_bench
        return [metric for metric in self.metrics if has[metric.needs]]

    def values(self, setup: Setup) -> Fields:
        offset_m = setup.cases["air_bearing.offset"] if setup.scenario.on_bench else 0.0
        return {"settling_band_rad_s": setup.scenario.phase.settling_band, "offset_body_m": offset_m}

    def measure(self, flown: Flown) -> Columns:
        unsettled_s = flown.memory("rate_unsettled_s")
        found = {
            "rate_estimate_error": flown.memory("rate_integral") / flown.steady_s,
            "rate_settling_time": np.where(unsettled_s <= flown.setup.duration_s, unsettled_s, np.nan),
            "attitude_estimate_error": flown.memory("attitude_integral") / flown.steady_s,
            "attitude_estimate_max": flown.memory("attitude_max_rad"),
            "attitude_consistency": flown.memory("attitude_consistency_integral") / flown.steady_s,
            "rate_consistency": flown.memory("rate_consistency_integral") / flown.steady_s,
            "offset_estimate_error": flown.memory("offset_m"),
        }
        return {metric.name: found[metric.name] for metric in self.offers(flown.setup.scenario)}

    def columns(self, flown: Flown) -> Columns:
        offered = self.metrics[-1] in self.offers(flown.setup.scenario)
        return named("offset_sensed_{}_m", flown.state("estimate.offset_body_m")) if offered else {}

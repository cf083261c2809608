"""Every metric: its unit, its meaning, and what a phase needs in order to have it."""

from dataclasses import dataclass

from tuner.mission.reading.units import column_suffix


@dataclass(frozen=True)
class Metric:
    name: str
    unit: str  # SI
    needs: str
    doc: str
    high_is_good: bool = False
    guide: str = "fitness"  # the metric that shows a search the way while this one has no value

    @property
    def column(self) -> str:
        return self.name + column_suffix(self.unit)[0]

    @property
    def scale(self) -> float:
        """From SI to the column's unit."""
        return column_suffix(self.unit)[1]

    @property
    def column_unit(self) -> str:
        return self.unit.replace("rad", "deg")


NEEDS = {
    "": "",
    "primary": "`target.primary`",
    "secondary": "`target.secondary`",
    "coils": "`[magnetorquers]`",
    "power": "two of the coils' resistance, voltage and current",
    "wheels": "`[wheels]`",
    "estimator": "an `estimator`",
    "kalman": '`estimator = "kalman"`',
    "offset": "the Kalman filter on an air bearing",
}
_ALL = (
    Metric("fitness", "s", "", "The fitness integral, or the penalty of a case that ended early."),
    Metric(
        "detumble_time", "s", "", "When `detumbled` began to hold; empty if never.", guide="final_rate_error"
    ),
    Metric("final_rate", "rad/s", "", "Size of the body rate at the end."),
    Metric("final_rate_error", "rad/s", "", "Size of its difference from the target's."),
    Metric(
        "acquisition_time",
        "s",
        "primary",
        "Start of the first spell within `pointing_limit` that lasts `acquisition_hold`; empty if never.",
        guide="pointing_mean",
    ),
    Metric("pointing_mean", "rad", "primary", "Mean error of the primary direction after `steady_after`."),
    Metric("pointing_max", "rad", "primary", "Its largest value."),
    Metric("pointing_p95", "rad", "primary", "Its 95th percentile over time, to within 3 %."),
    Metric(
        "pointing_within_fraction",
        "",
        "primary",
        "Share of that time within `pointing_limit`.",
        high_is_good=True,
    ),
    Metric(
        "lost_count",
        "",
        "primary",
        "Times that the limit was broken after acquisition; empty if never acquired.",
        guide="pointing_mean",
    ),
    Metric("lost_longest", "s", "primary", "The longest such spell.", guide="pointing_mean"),
    Metric(
        "mpe",
        "rad",
        "primary",
        "Mean pointing error: the largest mean of the error vector over one `window`. Windows follow one"
        " another from `steady_after`, and one more ends with the run if time is left over.",
    ),
    Metric(
        "rpe",
        "rad",
        "primary",
        "Relative pointing error: the largest departure from a window's mean, per body axis, joined as a root"
        " sum of squares. Empty if a window has under three samples.",
    ),
    Metric(
        "final_side",
        "",
        "primary",
        "1 if the body vector ends on the target's side, -1 if its opposite does.",
        high_is_good=True,
    ),
    Metric(
        "secondary_mean", "rad", "secondary", "Mean error of the secondary direction after `steady_after`."
    ),
    Metric("secondary_max", "rad", "secondary", "Its largest value."),
    Metric("energy", "J", "power", "Heat in the coils."),
    Metric("peak_current", "A", "power", "Largest sum of the coils' currents."),
    Metric(
        "saturated_fraction", "", "coils", "Share of the time in which a coil was asked for more than it has."
    ),
    Metric("coil_load_fraction", "", "coils", "Mean drive of the hardest-driven coil."),
    Metric("wheel_peak_fraction", "", "wheels", "Largest share of its limit that any wheel held."),
    Metric("wheel_final_fraction", "", "wheels", "The fullest wheel at the end."),
    Metric(
        "rate_estimate_error",
        "rad/s",
        "estimator",
        "Mean size of the rate estimate's error after `steady_after`.",
    ),
    Metric(
        "rate_settling_time",
        "s",
        "estimator",
        "When that error last left `settling_band`; empty if it ends outside.",
        guide="rate_estimate_error",
    ),
    Metric(
        "attitude_estimate_error",
        "rad",
        "kalman",
        "Mean error of the attitude estimate after `steady_after`.",
    ),
    Metric("attitude_estimate_max", "rad", "kalman", "Its largest value."),
    Metric(
        "attitude_consistency",
        "",
        "kalman",
        "Mean of the squared attitude error over the filter's own variance: near 1 when honest, far above"
        " when lost.",
    ),
    Metric("rate_consistency", "", "kalman", "The same for the rate."),
    Metric(
        "offset_estimate_error",
        "m",
        "offset",
        "Error of the estimated offset of the centre of mass at the end.",
    ),
)
METRICS = {metric.name: metric for metric in _ALL}

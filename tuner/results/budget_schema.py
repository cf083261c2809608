"""The types of a phase's `budgets` in summary.json. Numbers are in SI unless a name or a `unit` says otherwise."""

from typing import NotRequired, TypedDict


class TorqueBudget(TypedDict):
    """These are the nominal case's torques about the body's x, y and z axes, each at its worst attitude."""

    disturbance_N_m: dict[str, list[float]]
    total_N_m: list[float]
    control_N_m: dict[str, list[float]]  # of the actuators that this phase drives
    ratio: dict[str, list[float | None]]  # of each control torque to the total; None where that is zero
    not_counted: list[str]


class MedianAndWorst(TypedDict):
    """This is a quantity over the campaign's cases that have a value."""

    median: float
    worst: float


class WheelCapacity(TypedDict):
    """This is what the wheels hold in their weakest direction, after the worst failures that the phase has."""

    momentum_N_m_s: float
    failed: list[int]  # counted from 1
    directions: int  # that the working wheels span; the momentum is within these


class StoredMomentum(TypedDict):
    """This is what happens along the nominal case's simulated attitude, in the worst of its whole orbits."""

    window_s: float  # one orbit, or the whole of a shorter phase
    is_whole_orbit: bool
    secular_N_m_s: float
    cyclic_N_m_s: float
    slew_N_m_s: float  # the largest rise of the body's own momentum
    coil_capacity_N_m_s: NotRequired[float]  # within a window, in the weakest direction
    not_counted: list[str]


class MomentumBudget(TypedDict, total=False):
    """This is the momentum to hold or to remove. Only `run` stores the fields after the first three."""

    wheels: WheelCapacity
    nominal_start_N_m_s: float  # of the body and the wheels together
    events_N_m_s: float
    stored: StoredMomentum
    start_N_m_s: MedianAndWorst
    wheel_peak_fraction: MedianAndWorst
    cases: int
    ended_early: int


class PowerCase(TypedDict):
    """These are the mean powers of one case of the campaign."""

    case: int
    consumers_W: dict[str, float]
    total_W: float
    panels_W: NotRequired[float]
    margin_W: NotRequired[float]


class PowerBudget(TypedDict):
    """These are two real cases, ranked by their margin or, without panels, by their total."""

    cases: int
    ended_early: int
    median: PowerCase
    worst: PowerCase
    battery_min_fraction: NotRequired[MedianAndWorst]
    not_counted: list[str]


class SourceEffect(TypedDict):
    """This is a pointing metric with one source of error off, or with all of them off."""

    source: str
    value: float | None  # None if a case that has a value with everything on has none now
    change: float | None  # from the value with everything on
    scatter: float | None  # the half-width of the change's 99 % confidence interval
    share: float | None  # the fraction of the error that goes with the source; negative if the error grows
    distinguishable: bool
    failed: int  # the cases without a value


class PointingBudget(TypedDict):
    """This is one pointing metric by source, as means over the same cases."""

    metric: str
    id: NotRequired[str]
    during: NotRequired[list[str]]
    settle_s: NotRequired[float]
    column: str
    unit: str
    threshold: float | None  # None if no requirement limits it
    cases: int  # that were simulated
    left_out: int  # since their orbit never brings what the metric is about
    failed: int  # that have no value with everything on; they are in no mean
    all_on: float | None
    sources: list[SourceEffect]  # the largest share first
    all_off: SourceEffect
    not_covered: list[str]


class Budgets(TypedDict, total=False):
    """These are a phase's budgets. One that does not apply is absent."""

    torque: TorqueBudget
    momentum: MomentumBudget
    power: PowerBudget
    pointing: list[PointingBudget]

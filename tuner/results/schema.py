"""The types of gains.json and summary.json.

A field is `NotRequired` if only some studies write it, or if release 0.1.0 could lack it. Numbers are in SI
unless a name or a `unit` says otherwise. A number that is not finite is stored as None.
"""

from typing import Any, NotRequired, TypedDict

from tuner.results.budget_schema import Budgets

Value = Any  # a gain or a setting: one number, or a list of them


class Switch(TypedDict):
    """A switch leads out of a mode. Its `threshold` and `hold` are the names of settings."""

    to: str
    when: str
    side: str | None
    threshold: str | None
    hold: str
    site: NotRequired[str]  # of a switch on a pass, like the next
    lead_s: NotRequired[float]


class Control(TypedDict):
    """A phase and each of its modes have a law and a target."""

    law: str
    variant: str | None
    equation: str
    drives: list[str]
    primary_axis_body: list[float] | None
    secondary_axis_body: list[float] | None
    target_rate_rad_s: list[float] | None


class ModeEntry(Control):
    """This is one mode of a phase in gains.json."""

    name: str
    like: NotRequired[str]  # the mode under whose name its gains and settings stand
    switches: list[Switch]


class LoopMargins(TypedDict, total=False):
    """These are the linear loop's stability margins. A law without a linear model has none."""

    phase_margin_deg: float
    gain_margin_dB: float
    bandwidth_rad_s: float
    bandwidth_separation: float
    failed_wheels: list[int]
    wheel_sets: int
    axes: str


class GainEntry(Control):
    """This is one phase in gains.json, with all that an export needs."""

    estimator: str | None
    gains: dict[str, Value]
    settings: dict[str, Value]
    units: dict[str, str]
    control_period_s: float
    filter: dict[str, Value]
    per_rate: list[str]
    plugin_torques: NotRequired[list[str]]
    from_hardware: NotRequired[list[str]]
    sizes: NotRequired[list[str]]  # gains that are magnitudes, and so take no sign
    stays_in_si: NotRequired[bool]
    margins: LoopMargins
    partial_margins: NotRequired[LoopMargins]
    margin_warning: str | None
    estimator_settings: list[str]
    inertia_kg_m2: list[list[float]] | None
    flight_fingerprint: str
    modes: NotRequired[list[ModeEntry]]
    first_mode: NotRequired[int]


class GainFile(TypedDict):
    """This is the whole of gains.json."""

    format: int
    mission: str
    mission_fingerprint: str
    tool_version: str
    seed: int
    phases: dict[str, GainEntry]


class GivenEntry(TypedDict, total=False):
    """This is what `--gains` reads of a phase. The file may be written by hand, with `gains` alone."""

    law: str
    variant: str | None
    gains: dict[str, Value]
    settings: dict[str, Value]
    units: dict[str, str]
    control_period_s: float
    plugin_torques: list[str]
    from_hardware: list[str]
    given_directly: bool  # in Python, as a dict
    sign: int  # Only an export has it, and an export is refused.


class History(TypedDict):
    """This is what `simulate` found. The nominal case has no number."""

    case: int | None
    status: str
    cautions: NotRequired[list[str]]
    metrics: dict[str, float | None]
    start_epoch_s: NotRequired[float]  # of t = 0, in UTC seconds since 2000-01-01 12:00


class SitePass(TypedDict):
    """This is one pass over a site, in time since the phase began. An unnamed site goes by its target's key."""

    site: str
    start_s: float
    end_s: float
    max_elevation_deg: float


class DrawnLimit(TypedDict):
    """This is a requirement as a timeline shows it, with the value of its metric in that one case."""

    metric: str
    id: NotRequired[str]
    during: NotRequired[list[str]]
    settle_s: NotRequired[float]
    side: str
    threshold: float
    unit: str
    value: float | None
    signal: str  # what it limits
    column: str  # of timeline.parquet, which holds what it judges and is empty elsewhere


class Timeline(TypedDict):
    """This goes with timeline.parquet, which `simulate` and `run` write. The nominal case has no number."""

    case: int | None
    status: str
    modes: list[str]
    sites: list[str]
    passes: list[SitePass]
    limits: list[DrawnLimit]


class DrawnFace(TypedDict):
    """This is one of `spacecraft.faces`."""

    area_m2: float
    normal_body: list[float]
    center_body_m: list[float]


class DrawnDirection(TypedDict):
    """This is a named direction in body axes, such as a sensor's boresight."""

    name: str
    axis_body: list[float]


class DrawnCone(DrawnDirection):
    """This is a keep-out cone."""

    away_from: str


class DrawnTarget(TypedDict):
    """This is a primary target: the body vector, and the name of what it should point at."""

    axis_body: list[float]
    toward: str
    either_way: bool


class DrawnSite(TypedDict):
    """This is a ground site, in Earth-fixed axes."""

    name: str
    position_fixed_m: list[float]


class DrawnEarth(TypedDict):
    """This is the Earth as the phase begins. Each row of `axes_inertial` is an Earth-fixed axis."""

    axes_inertial: list[list[float]]
    rate_rad_s: float
    radius_m: float
    sites: list[DrawnSite]


class Playback(TypedDict):
    """This goes with playback.parquet, and holds what does not move. The nominal case has no number."""

    case: int | None
    status: str
    size_m: list[float]
    size_from_inertia: bool
    faces: list[DrawnFace]
    solar_normals_body: list[list[float]]
    boresights: list[DrawnDirection]
    cones: list[DrawnCone]
    modes: list[str]
    targets: list[DrawnTarget | None]  # one for each mode, or one for a phase without modes
    earth: DrawnEarth | None  # None on an air bearing


class Percentiles(TypedDict):
    """These describe one metric over all cases."""

    min: float | None
    p5: float | None
    p50: float | None
    p95: float | None
    max: float | None


class RequirementResult(TypedDict):
    """This states a requirement, and how a set of cases fared against it."""

    metric: str
    id: NotRequired[str]
    during: NotRequired[list[str]]
    settle_s: NotRequired[float]
    column: str
    side: str
    threshold: float
    unit: str
    probability: float
    confidence: float
    cases: int
    left_out: NotRequired[int]
    passed: int
    value: NotRequired[float | None]
    room: NotRequired[float | None]  # the requirement margin


class WorstCase(TypedDict):
    """This is one of a campaign's worst cases, with the command that simulates it again."""

    case: int
    status: str
    value: float | None
    replay: str


class Cause(TypedDict):
    """This is a dispersed input, or a physical quantity that stems from some."""

    key: str
    column: str
    columns: list[str]
    stems_from: NotRequired[list[str]]


class Cut(TypedDict):
    """This bounds a corner in one input. A date is stored as text."""

    side: str
    cut: float | str


class CornerCount(TypedDict):
    """This counts the cases on one side of a corner's boundary."""

    cases: int
    bad: int


class Driver(Cause):
    """A driver explains part of a metric's spread. Only a pair of inputs has the last four fields."""

    explained: float
    rank_correlation: float
    trend: str
    pair: NotRequired[list[Cause]]
    corners: NotRequired[list[list[Cut]]]
    inside: NotRequired[CornerCount]
    outside: NotRequired[CornerCount]


class RequirementVerdict(RequirementResult):
    """This is a campaign's verdict on one requirement."""

    lower_bound: float
    upper_bound: float
    verdict: str
    cases_needed: int | None
    worst_cases: list[WorstCase]
    drivers: list[Driver]


class ShownCase(TypedDict):
    """This is the worst case that a report shows: that of the tightest requirement, or else of the fitness."""

    case: int
    requirement: int | None  # its index


class Campaign(TypedDict):
    """This is what `montecarlo` found."""

    cases: int
    first_look: NotRequired[int]  # with `--cases auto`
    traced_cases: int
    sampling: str
    verdict: str | None
    status: dict[str, int]
    redraws: dict[str, int]
    requirements: list[RequirementVerdict]
    cautions: NotRequired[list[str]]
    percentiles: dict[str, Percentiles]
    worst_cases: list[WorstCase]
    drivers: list[Driver]
    shown_case: NotRequired[ShownCase]


class SweptRequirement(TypedDict):
    """This names a requirement's columns in sweep.parquet. Its `name` is its id, or else its metric."""

    name: str
    unit: str
    value_column: str
    margin_column: str
    verdict_column: str


class UnmetRequirement(TypedDict):
    """This is a requirement that a point of a sweep fails, or does not show."""

    phase: str
    requirement: str
    verdict: str


class PointVerdict(TypedDict):
    """This is the verdict on one point of a sweep, over all phases. A nominal case gives none."""

    point: int
    name: str
    verdict: str | None
    stopped_by: list[UnmetRequirement]
    folder: NotRequired[str]  # of a tuned point, within the sweep's
    error: NotRequired[str]  # why it has no campaign


class LabelAxis(TypedDict):
    """These are the numbers that a label reads as, one for each point, in the label's own unit."""

    unit: str
    values: list[float | None]


class SweepVerdicts(TypedDict):
    """This says which points of a sweep pass."""

    tuned: bool
    passing: list[int]
    points: list[PointVerdict]
    label_axes: dict[str, LabelAxis]


class SweepSummary(TypedDict):
    """This is what `sweep` found. A point is a row of sweep.parquet."""

    varied: list[str]
    labels: NotRequired[list[str]]
    gains: NotRequired[list[str]]  # their columns
    requirements: NotRequired[list[SweptRequirement]]
    cases: int
    headline: list[str]
    points: list[dict[str, Any]]


class TradedMetric(TypedDict):
    """This is one axis of a trade-off. A metric without a requirement has no threshold."""

    column: str
    side: str
    threshold: float | None
    probability: float


class Tradeoff(TypedDict):
    """This is a Pareto front. A point has some of the columns of tradeoff.parquet."""

    metrics: list[TradedMetric]
    cases: int
    simulations: int
    chosen: int
    required: bool
    points: list[dict[str, Any]]
    cautions: NotRequired[list[str]]


class Conflict(TypedDict):
    """This says what one requirement could have, when no gains meet them all."""

    metric: str
    side: str
    threshold: float
    unit: str
    best_alone: float | None
    met_alone: bool
    limit_with_compromise: float | None
    limit_if_others_kept: float | None
    point: int | None
    met: bool
    command: NotRequired[str]


class SearchBounds(TypedDict):
    """These bound the search for one number."""

    column: str
    unit: str
    low: float
    high: float


class MovedForMargin(TypedDict):
    """This says why the gains are not those of the least fitness, and what that costs."""

    gains: list[str]  # those that had a margin under a factor of 1.5
    fitness_change: float


class SearchSummary(TypedDict, total=False):
    """This is what `tune` found. A phase with nothing to search has only `stop_reason`."""

    algorithm: str
    stop_reason: str
    runs: int
    simulations: int
    tuning_cases: int
    unseen_cases: int
    tuning_fitness_s: float
    validation_fitness_s: float | None
    requirements: str | None
    conflict: list[Conflict]
    tradeoff: Tradeoff
    compromise_command: str
    room: list[RequirementResult]  # the requirement margins on the unseen cases
    unseen_fitness_s: float | None
    cautions: list[str]
    unseen_status: dict[str, int]
    unseen_percentiles: dict[str, Percentiles]
    half_step_change: float
    step_matters: bool
    precision: str
    precision_matters: bool
    moved_for_margin: MovedForMargin
    searched: dict[str, SearchBounds]
    held: dict[str, float]
    widened: list[str]
    notes: dict[str, str]


class RangeRow(TypedDict):
    """This is the range of one number over which the requirements hold."""

    key: str
    nominal: float
    unit: str
    label: str
    holds: bool
    phase: str
    gain: str | None
    axis: int | None
    low: float | None
    low_held: float
    low_at_its_end: bool
    low_shown: float | None
    low_refuted: float | None
    low_broken_at: float | None
    low_passed: int | None
    low_judged: NotRequired[int | None]
    low_breaks: str | None
    low_replay: NotRequired[str]
    low_safe: NotRequired[float | None]
    high: float | None
    high_held: float
    high_at_its_end: bool
    high_shown: float | None
    high_refuted: float | None
    high_broken_at: float | None
    high_passed: int | None
    high_judged: NotRequired[int | None]
    high_breaks: str | None
    high_replay: NotRequired[str]
    high_safe: NotRequired[float | None]
    safe_values: NotRequired[list[float]]


class Ranges(TypedDict):
    """This is what `margins` found, or the quick margins of `run`."""

    quick: bool
    cases: int
    values: int
    rows: list[RangeRow]
    cautions: list[str]


class StressCause(TypedDict):
    """This is an input that makes a worst case bad. Drawing it afresh undoes the fraction `part` of the harm."""

    key: str
    name: str
    values: list[float | str]
    share_below: float | None  # the fraction of the dispersion that lies below the value
    sigmas: float | None
    part: float
    means: dict[str, float | None]


class StressedRequirement(RequirementResult):
    """This is one requirement's worst case. The counts are those of the random cases."""

    case: int
    status: str
    broken: bool
    judged: NotRequired[bool]
    beyond_sigmas: NotRequired[bool]
    chance: float | None
    chance_above: NotRequired[float | None]
    chance_below: float | None
    examined_case: NotRequired[int]
    other_noises: int
    other_noises_broken: int
    kind: str | None
    causes: list[StressCause]
    replay: str


class StressSummary(TypedDict):
    """This is what `stress` found."""

    simulations: int
    sigmas: float
    broken: bool
    requirements: list[StressedRequirement]
    cautions: NotRequired[list[str]]


class Difference(TypedDict):
    """This is a paired difference, B less A, with its confidence interval."""

    difference: float | None
    low: float | None
    high: float | None
    better: str | None


class ComparedMetric(Difference):
    """This compares a metric's means."""

    metric: str
    column: str
    unit: str
    a: float | None
    b: float | None
    pairs: int
    a_missing: int
    b_missing: int


class ComparedRequirement(Difference):
    """This compares the fractions of the cases that meet a requirement."""

    a: RequirementResult
    b: RequirementResult


class Comparison(TypedDict):
    """This is what `compare` found."""

    cases: int
    gains: dict[str, dict[str, Value]]
    metrics: list[ComparedMetric]
    requirements: list[ComparedRequirement]
    cautions: NotRequired[list[str]]


class FittedKey(TypedDict):
    """This is the estimate of one key. That of the coils' polarity has only a value."""

    value: Any
    sigma: list[float | None] | None
    unit: NotRequired[str]
    before: NotRequired[list[float]]
    told: NotRequired[list[bool]]  # whether each component is identifiable
    sigma_given_scale: NotRequired[list[float | None]]


class PredictionError(TypedDict):
    """This is the size of a model's residuals."""

    rms: float | None
    median: float | None


class Prediction(TypedDict):
    """This tests the given and the fitted mission on the arcs outside the fit."""

    channel: str
    unit: str
    arcs: int
    span_s: float
    before: PredictionError
    after: PredictionError
    pattern: str


class FitSummary(TypedDict):
    """This is what `fit` found."""

    understood: list[str]
    dropped: list[str]
    estimates: dict[str, FittedKey]
    left_alone: list[str]  # what is not identifiable
    taken_as_exact: list[str]
    scale_is_given: bool
    torques: list[str]
    arcs: int
    prediction: Prediction
    fitted: str | None


class PhaseSummary(TypedDict, total=False):
    """This is one phase in summary.json: part of its entry in gains.json, and a field for each study."""

    law: str
    variant: str | None
    gains: dict[str, Value]
    settings: dict[str, Value]
    units: dict[str, str]
    margins: LoopMargins
    partial_margins: LoopMargins
    flight_fingerprint: str
    simulate: History
    timeline: Timeline
    worst: History
    worst_timeline: Timeline
    playback: Playback
    tune: SearchSummary
    montecarlo: Campaign
    budgets: Budgets
    sweep: SweepSummary
    tradeoff: Tradeoff
    ranges: Ranges | None  # None if the phase has no number to move
    stress: StressSummary
    compare: Comparison
    fit: FitSummary


class FlownCode(TypedDict):
    """This is the exported C that took the place of the built-in controller."""

    digest: str
    folder: str


class Summary(TypedDict):
    """This is the whole of summary.json."""

    format: int
    command: str
    mission: str
    path: str
    seed: int
    estimates: NotRequired[dict[str, FittedKey]]
    flight_code: NotRequired[FlownCode]
    sweep: NotRequired[SweepVerdicts]
    verdict: str | None
    phases: dict[str, PhaseSummary]
    warnings: list[str]
    findings: NotRequired[list[str]]

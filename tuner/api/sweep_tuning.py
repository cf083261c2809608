"""Searches the gains of each point of a sweep, and tests them, as `tuner run` would.

Each point has a results folder of its own. It resumes, reports and exports like any other, and its gains and its
verdict cannot be parted from its hardware.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from tuner.api.commands import add_campaigns, campaign_cost_s, prepare_to_tune, search_gains
from tuner.api.options import Run, Sweep
from tuner.api.session import Request, sample_identity
from tuner.campaign.grid import GridPoint
from tuner.campaign.sweep import PointResult, stored_result
from tuner.errors import InputError, NoHandOver, RunError
from tuner.execution.pool import PoolShare
from tuner.results.gain_file import is_set_by
from tuner.results.points import point_folder
from tuner.results.reader import Results
from tuner.simulation.sampling import Sample
from tuner.study import Study, part_of_study, show
from tuner.tuning.space import searched
from tuner.tuning.tune import NoStableGains

_TOPIC = " points"  # The space sorts its line above those of the points.
# These end a point's search because of its hardware, so the point fails and the sweep is still whole.
HARDWARE_FAULTS = (NoStableGains, NoHandOver)


@dataclass
class TunedPoint:
    """A point's checked request, and what came of it."""

    request: Request
    work_s: float
    phases: Mapping[str, PointResult] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None


def prepare_point(options: Sweep, point: GridPoint, sample: Sample, auto: bool) -> TunedPoint:
    """Check that a point can be tuned, before any work starts."""
    request = Request(Run(point.mission, phases=options.phases, seed=options.seed))
    for scenario in request.scenarios:
        for parameter in searched(scenario):
            if is_set_by(point.settings, scenario.name, parameter):
                key = parameter.key(scenario.name)
                raise InputError(
                    f"{key}: --tune searches it, so the swept value would not hold; leave --tune away, or sweep"
                    f" {key}.value with --set {key}.search=false"
                )
    request.take_gains(options.gains, options.point)
    return TunedPoint(request, prepare_to_tune(request) + campaign_cost_s(request, sample, auto))


def _tune_point(sweep: Study, number: int, point: TunedPoint, sample: Sample, auto: bool) -> None:
    request = point.request
    request.out = point_folder(sweep.folder.path, number)
    request.is_point_of_sweep = True
    try:
        with (
            part_of_study(f"point {number}"),
            request.study(sample_identity(sample), point.work_s, pool=PoolShare(sweep.pool)) as study,
        ):
            point.warnings = study.warnings
            table = search_gains(request, study)
            add_campaigns(request, study, sample, auto, table)
    except (RunError, NoHandOver) as error:
        sweep.pool.check()  # An interruption or a lost cluster is no fault of this point.
        point.error = error
        return
    results = Results(request.path)
    point.phases = {
        scenario.name: stored_result(
            scenario, table, results.cases[scenario.name], request.summary[scenario.name]["montecarlo"]
        )
        for scenario in request.scenarios
    }


def tune_points(study: Study, points: Sequence[TunedPoint], sample: Sample, auto: bool) -> None:
    """Tune and test every point. One that cannot finish does not stop the others.

    No point starts from another's gains, so each has the result that it would have alone.
    """
    waiting = iter(list(enumerate(points)))
    done: list[int] = []

    def work_through_points() -> None:
        for number, point in waiting:
            show(_TOPIC, f"{len(done)} of {len(points)} points are done")
            _tune_point(study, number, point, sample, auto)
            done.append(number)

    # A search leaves workers idle between its generations, and other points fill those gaps.
    at_once = min(len(points), max(study.pool.size, 2) if study.pool.is_remote else study.pool.size)
    study.pool.side_by_side([work_through_points] * at_once)
    show(_TOPIC, "")
    study.failures += [
        f"point {number}: {point.error}"
        for number, point in enumerate(points)
        if point.error and not isinstance(point.error, HARDWARE_FAULTS)
    ]

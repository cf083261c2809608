"""One time history."""

from typing import cast

from tuner.mission.scenario import Scenario
from tuner.model.setup import Columns
from tuner.results.schema import DrawnLimit, History, PhaseSummary, SitePass, Timeline
from tuner.simulation.cautions import case_cautions
from tuner.simulation.gains import GainTable
from tuner.simulation.history import simulate_history
from tuner.simulation.outcome import STATUS_NAMES
from tuner.simulation.passes import used_sites
from tuner.simulation.sampling import NOMINAL, Sample
from tuner.simulation.timeline import Day, drawn_limits, has_timeline, simulate_day
from tuner.study import Study


def keep_history(
    study: Study, scenario: Scenario, sample: Sample, trajectory: Columns, metrics: Columns
) -> History:
    """Write one case's trajectory and metrics, and return the phase's part of the summary."""
    case = None if sample.purpose == NOMINAL else sample.start
    status = str(STATUS_NAMES[metrics["status"][0]])
    study.folder.write_table(scenario.name, "trajectory", trajectory)
    study.folder.write_table(
        scenario.name, "cases", {"case": [-1 if case is None else case], **metrics, "status": [status]}
    )
    if status != "ok":
        when = f" at t = {trajectory['t_s'][-1]:g} s or soon after" if len(trajectory["t_s"]) else ""
        study.warn(f"phase {scenario.name}: the run ended with status {status}{when}")
    return {
        "case": case,
        "status": status,
        "cautions": study.caution(case_cautions(scenario, metrics)),
        "metrics": {name: values[0] for name, values in metrics.items() if name != "status"},
    }


def _keep_timeline(study: Study, scenario: Scenario, sample: Sample, day: Day) -> Timeline:
    study.folder.write_table(scenario.name, "timeline", day.timeline)
    return {
        "case": None if sample.purpose == NOMINAL else sample.start,
        "status": str(STATUS_NAMES[day.metrics["status"][0]]),
        "modes": [mode.name for mode in scenario.modes],
        "sites": list(used_sites(scenario)),
        "passes": [cast(SitePass, each._asdict()) for each in day.passes],
        "limits": cast(list[DrawnLimit], drawn_limits(scenario, day.metrics)),
    }


def run_history(study: Study, scenario: Scenario, sample: Sample, table: GainTable) -> PhaseSummary:
    """Simulate one case on a worker, and write it as `keep_history` does, with its timeline if it has one."""
    arguments = scenario, sample, table[scenario.name], table
    if not has_timeline(scenario):
        return {
            "simulate": keep_history(study, scenario, sample, *study.pool.run(simulate_history, *arguments))
        }
    day = study.pool.run(simulate_day, *arguments)
    return {
        "simulate": keep_history(study, scenario, sample, day.trajectory, day.metrics),
        "timeline": _keep_timeline(study, scenario, sample, day),
    }


def run_timeline(study: Study, scenario: Scenario, table: GainTable) -> PhaseSummary:
    """Simulate the nominal case for its timeline alone, if the phase has one."""
    if not has_timeline(scenario):
        return {}
    sample = Sample(study.seed, NOMINAL)
    day = study.pool.run(simulate_day, scenario, sample, table[scenario.name], table)
    return {"timeline": _keep_timeline(study, scenario, sample, day)}

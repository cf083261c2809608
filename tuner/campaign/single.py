"""The time history of one case: that of `simulate`, or the worst of a campaign."""

from dataclasses import replace
from typing import cast

from tuner.mission.scenario import Scenario
from tuner.model.setup import Columns
from tuner.results.schema import Campaign, DrawnLimit, History, PhaseSummary, Playback, SitePass, Timeline
from tuner.simulation.cautions import case_cautions
from tuner.simulation.gains import GainTable
from tuner.simulation.outcome import STATUS_NAMES
from tuner.simulation.passes import used_sites
from tuner.simulation.recorded_case import RecordedCase, record_case
from tuner.simulation.sampling import NOMINAL, Sample, draw
from tuner.simulation.timeline import drawn_limits, has_timeline
from tuner.study import Study


def _case_number(sample: Sample) -> int | None:
    return None if sample.purpose == NOMINAL else sample.start


def _status(metrics: Columns) -> str:
    return str(STATUS_NAMES[metrics["status"][0]])


def _history(scenario: Scenario, sample: Sample, metrics: Columns) -> History:
    """Return what a summary keeps of one case."""
    history: History = {
        "case": _case_number(sample),
        "status": _status(metrics),
        "metrics": {name: values[0] for name, values in metrics.items() if name != "status"},
    }
    if not scenario.on_bench:
        earlier_s = metrics["start_time_s"][0] if "start_time_s" in metrics else 0.0
        history["start_epoch_s"] = float(draw(scenario, sample)[0]["orbit.epoch"][0] + earlier_s)
    return history


def keep_history(
    study: Study, scenario: Scenario, sample: Sample, trajectory: Columns, metrics: Columns
) -> History:
    """Write one case's trajectory and metrics, and return the phase's part of the summary."""
    case = _case_number(sample)
    status = _status(metrics)
    study.folder.write_table(scenario.name, "trajectory", trajectory)
    study.folder.write_table(
        scenario.name, "cases", {"case": [-1 if case is None else case], **metrics, "status": [status]}
    )
    if status != "ok":
        when = f" at t = {trajectory['t_s'][-1]:g} s or soon after" if len(trajectory["t_s"]) else ""
        study.warn(f"phase {scenario.name}: the run ended with status {status}{when}")
    history = _history(scenario, sample, metrics)
    history["cautions"] = study.caution(case_cautions(scenario, metrics))
    return history


def _keep_timeline(
    study: Study, scenario: Scenario, sample: Sample, recorded: RecordedCase, table_name: str = "timeline"
) -> Timeline:
    study.folder.write_table(scenario.name, table_name, recorded.timeline)
    return {
        "case": _case_number(sample),
        "status": _status(recorded.metrics),
        "modes": [mode.name for mode in scenario.modes],
        "sites": list(used_sites(scenario)),
        "passes": [cast(SitePass, each._asdict()) for each in recorded.passes],
        "limits": cast(list[DrawnLimit], drawn_limits(scenario, recorded.metrics)),
    }


def _keep_playback(study: Study, scenario: Scenario, sample: Sample, recorded: RecordedCase) -> PhaseSummary:
    """Write what the report's playback draws, unless the case ended at once and has no motion to show."""
    if len(recorded.playback["t_s"]) < 2:
        return {}
    study.folder.write_table(scenario.name, "playback", recorded.playback)
    case = {"case": _case_number(sample), "status": _status(recorded.metrics)}
    return {"playback": cast(Playback, case | recorded.scene)}


def run_history(study: Study, scenario: Scenario, sample: Sample, table: GainTable) -> PhaseSummary:
    """Simulate one case on a worker, and write it as `keep_history` does, with its playback and any timeline."""
    recorded = study.pool.run(record_case, scenario, sample, table)
    summary: PhaseSummary = {
        "simulate": keep_history(study, scenario, sample, recorded.trajectory, recorded.metrics)
    }
    if has_timeline(scenario):
        summary["timeline"] = _keep_timeline(study, scenario, sample, recorded)
    return summary | _keep_playback(study, scenario, sample, recorded)


def run_timeline(study: Study, scenario: Scenario, table: GainTable) -> PhaseSummary:
    """Simulate the nominal case for its timeline alone, if the phase has one."""
    if not has_timeline(scenario):
        return {}
    sample = Sample(study.seed, NOMINAL)
    recorded = study.pool.run(record_case, scenario, sample, table)
    return {"timeline": _keep_timeline(study, scenario, sample, recorded)}


def run_worst_case(
    study: Study, scenario: Scenario, sample: Sample, table: GainTable, campaign: Campaign
) -> PhaseSummary:
    """Simulate a campaign's worst case again, and write its history, its playback and any timeline.

    `sample` is the one that the campaign began with. The campaign has already counted this case and warned of it.
    """
    tightest = campaign["shown_case"]["requirement"]
    worst = (campaign if tightest is None else campaign["requirements"][tightest])["worst_cases"][0]
    if worst["status"] == "error":  # It would only crash its worker again.
        return {}
    # A hypercube's cases depend on their total, and a campaign can end with more than it was asked for.
    alone = replace(sample, start=worst["case"], stop=worst["case"] + 1, total=campaign["cases"])
    recorded = study.pool.run(record_case, scenario, alone, table)
    study.folder.write_table(scenario.name, "worst", recorded.trajectory)
    summary: PhaseSummary = {"worst": _history(scenario, alone, recorded.metrics)}
    if has_timeline(scenario):
        summary["worst_timeline"] = _keep_timeline(study, scenario, alone, recorded, "worst-timeline")
    return summary | _keep_playback(study, scenario, alone, recorded)

"""One case's day on one time axis: its modes, passes and light, and what each requirement sees of it.

A history's rows are evenly spaced, and a short pass can fall between two. A timeline has further rows in each pass.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tuner.mission.scenario import Scenario
from tuner.model.metric import DEGREES, Limit
from tuner.model.scope import Scoped
from tuner.model.setup import Columns
from tuner.plant.actuators.wheel_keys import limits_N_m_s
from tuner.simulation.batch import Batch
from tuner.simulation.history import Snapshots, default_spacing_s, record_times_s
from tuner.simulation.orbit_path import OrbitPath
from tuner.simulation.passes import Pass, in_time_order, used_sites, views_along

_ROWS_IN_A_PASS = 40
_ROWS_IN_A_LEAD = 20
# The metrics whose limit can be read against the error at one instant, unlike that of a jitter.
_OF_THE_ERROR = ("pointing_max", "pointing_mean", "pointing_p95", "mpe")


def has_timeline(scenario: Scenario) -> bool:
    """Return True if the phase has modes, sites or a battery, or a cone or a scope that a timeline would show."""
    return bool(
        scenario.modes or used_sites(scenario) or scenario.has_section("battery") or _cones(scenario)
    ) or any(limit.metric.scope.during for limit in scenario.limits)


def _cones(scenario: Scenario) -> dict[str, str]:
    """Return the column of each cone, by the name of its metric."""
    owners = (component for component in scenario.components if component.name == "keep_out")
    return {metric.name: metric.column for owner in owners for metric in owner.offers(scenario)}


def _signal(scenario: Scenario, limit: Limit) -> str | None:
    """Return the timeline's column against which a limit can be drawn, if there is one."""
    signals = dict.fromkeys(_OF_THE_ERROR, "error_deg") | _cones(scenario)
    signals |= {"battery_min_fraction": "battery_fraction", "wheel_peak_fraction": "wheel_fraction"}
    return signals.get(limit.metric.plain.name)


def _drawn(scenario: Scenario) -> Iterator[tuple[Limit, str, str]]:
    """Yield each requirement that a timeline shows, with its signal and the column of what it judges."""
    for at, limit in enumerate(scenario.limits):
        if signal := _signal(scenario, limit):
            yield limit, signal, f"requirement_{at}_{signal}"


def drawn_limits(scenario: Scenario, metrics: Columns) -> list[dict[str, Any]]:
    """Return what a summary keeps of the requirements that a timeline shows."""
    return [
        {
            "metric": limit.metric.plain.name,
            **limit.naming,
            "side": limit.side,
            "threshold": limit.threshold,
            "unit": limit.metric.column_unit,
            "value": metrics[limit.metric.column][0],
            "signal": signal,
            "column": column,
        }
        for limit, signal, column in _drawn(scenario)
    ]


def timeline_columns(batch: Batch, taken: Snapshots, history: Columns) -> Columns:
    """Return the timeline's rows. A requirement's column is NaN where it does not judge."""
    scenario = batch.scenario
    cones = _cones(scenario).values()
    kept = ("t_s", "mode", "sunlit_fraction", "battery_fraction", *cones)
    columns = {name: history[name] for name in kept if name in history}
    if any(each.target.primary for each in scenario.in_modes or [scenario]):
        columns["error_deg"] = history["mode_error_deg" if scenario.modes else "pointing_error_deg"]
    if scenario.has_section("wheels"):
        for number, limit_N_m_s in enumerate(limits_N_m_s(batch.cases)[0], 1):
            columns[f"wheel_{number}_fraction"] = history[f"wheel_{number}_N_m_s"] / limit_N_m_s
    # The simulation's own flags, so that the picture cannot differ from what was judged.
    is_judged = {
        component.metric.name: simulated.memory("scope.judged") > 0
        for component, simulated in batch.simulated(taken.states, taken.environments, taken.heads)
        if isinstance(component, Scoped)
    }
    for limit, signal, column in _drawn(scenario):
        from_s = 0.0
        if signal == "error_deg":
            from_s = scenario.phase.steady_after
            values = _judged_error_deg(scenario, limit, taken)
        else:
            values = taken.read("momentum_fraction") if signal == "wheel_fraction" else columns[signal]
        columns[column] = np.where(is_judged.get(limit.metric.name, history["t_s"] >= from_s), values, np.nan)
    return columns


def _judged_error_deg(scenario: Scenario, limit: Limit, taken: Snapshots) -> np.ndarray:
    """Return the error from the target that a requirement is about, which need not be the present mode's."""
    if not (mode := limit.metric.scope.mode):
        return taken.read("pointing_rad") * DEGREES
    return taken.read("mode_pointing_rad")[:, list(scenario.phase.modes).index(mode)] * DEGREES


def timeline_times_s(batch: Batch, passes: Sequence[Pass]) -> np.ndarray:
    """Return the default rows, and more on the samples of each pass and of its longest lead."""
    period_s = float(batch.cases.period_s[0])
    awaited = batch.scenario.awaited_passes
    found_s = [record_times_s(batch.duration_s, default_spacing_s(batch))[:-1]]
    for each in passes:
        lead_s = max((lead_s for site, lead_s in awaited if site == each.site), default=0.0)
        edges_s = np.array([each.start_s - lead_s, each.start_s, each.end_s])
        found_s += [
            np.linspace(edges_s[0], edges_s[1], _ROWS_IN_A_LEAD),
            np.linspace(edges_s[1], edges_s[2], _ROWS_IN_A_PASS),
            edges_s - period_s,
            edges_s + period_s,
        ]
    times_s = np.unique(np.round(np.concatenate(found_s) / period_s)) * period_s
    return times_s[(times_s >= 0) & (times_s < batch.duration_s - 1e-3 * period_s)]


def passes_of(batch: Batch) -> list[Pass]:
    """Return the first case's passes over the sites that the phase uses, in time order."""
    scenario = batch.scenario
    if not used_sites(scenario) or not batch.start.reached[0]:
        return []
    return in_time_order(views_along(scenario, OrbitPath(scenario, batch.cases, batch.start)))

"""What flown cases show that no requirement asked about. Summaries and exports carry it beside the verdict."""

import numpy as np

from tuner.component import Columns
from tuner.mission.scenario import Scenario

_BLURRED_DEG = 30.0


def _share(flags: np.ndarray) -> str:
    return f"in {int(flags.sum()):,} of {len(flags):,} cases " if len(flags) > 1 else ""


def flight_cautions(scenario: Scenario, columns: Columns) -> list[str]:
    found, nothing = [], np.zeros(len(columns["status"]))
    if scenario.law.drives and (faster := columns.get("ends_faster", nothing) > 0).any():
        found.append(
            f"{_share(faster)}the body ends faster than it began, so the control spins it up; check the signs of"
            " coils and magnetometer, the delays and the gains"
        )
    turn_deg = columns.get("final_rate_error_deg_s", nothing) * scenario.phase.control_period
    if (
        any(limit.metric.weight in ("primary", "secondary") for limit in scenario.limits)
        and (blurred := turn_deg > _BLURRED_DEG).any()
    ):
        found.append(
            f"{_share(blurred)}the body turns over {_BLURRED_DEG:g} deg between samples, so the pointing metrics"
            " may miss errors; shorten control_period"
        )
    return [f"phase {scenario.name}: {text}" for text in found]

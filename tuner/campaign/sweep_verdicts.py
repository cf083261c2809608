"""The verdicts and requirement margins of a sweep's points, as columns and as the answer to which points pass."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from tuner.campaign.verdict import PASS
from tuner.inputs.units import si_suffix
from tuner.mission.scenario import Scenario
from tuner.results.schema import SweepSummary, SweptRequirement, UnmetRequirement


def swept_requirements(scenario: Scenario) -> list[SweptRequirement]:
    """Return the name and the columns of each of a phase's requirements."""
    found: list[SweptRequirement] = []
    seen: Counter[str] = Counter()
    for limit in scenario.limits:
        suffix = si_suffix(limit.metric.column_unit)
        name = limit.id or limit.metric.column.removesuffix(suffix)
        seen[name] += 1
        if seen[name] > 1:
            name = f"{name}_{seen[name]}"
        found.append(
            {
                "name": name,
                "unit": limit.metric.column_unit,
                "value_column": f"{name}_value{suffix}",
                "margin_column": f"{name}_margin{suffix}",
                "verdict_column": f"{name}_verdict",
            }
        )
    return found


def requirement_cells(scenario: Scenario, judged: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return a point's cells for each requirement, from a campaign's entries. A nominal case has no verdict."""
    cells = {}
    for requirement, entry in zip(swept_requirements(scenario), judged, strict=True):
        cells[requirement["value_column"]] = entry["value"]
        cells[requirement["margin_column"]] = entry["room"]
        if "verdict" in entry:
            cells[requirement["verdict_column"]] = entry["verdict"]
    return cells


def unmet_requirements(phases: Mapping[str, SweepSummary], point: int) -> list[UnmetRequirement]:
    """Return the requirements that a point fails or does not show, over all phases."""
    return [
        {"phase": phase, "requirement": requirement["name"], "verdict": verdict}
        for phase, sweep in phases.items()
        for requirement in sweep["requirements"]
        if (verdict := sweep["points"][point].get(requirement["verdict_column"])) not in (None, PASS)
    ]

"""What simulated cases show that no requirement asked about. Summaries and exports carry it beside the verdict."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from tuner.errors import listed
from tuner.kernel.layout import Status
from tuner.mission.scenario import Scenario
from tuner.model.setup import Columns
from tuner.simulation.outcome import judged_cases, lacking

_MAX_ROTATION_DEG = 30.0  # between two samples, beyond which the pointing metrics are unreliable


def _preconditions(scenario: Scenario, columns: Columns) -> Iterator[tuple[np.ndarray, str]]:
    for precondition in dict.fromkeys(each for limit in scenario.limits for each in limit.preconditions):
        if precondition.metric.column in columns:
            affected = [limit for limit in scenario.limits if precondition in limit.preconditions]
            outcome = "is left out of the verdict on" if precondition.by_orbit else "fails"
            labels = listed(list(dict.fromkeys(limit.label for limit in affected)))
            text = f"{precondition.lack}, and such a case {outcome} {labels}"
            is_judged = precondition.by_orbit | np.any(
                [judged_cases(limit, columns) for limit in affected], axis=0
            )
            yield lacking(precondition, columns) & is_judged, text


def _suspects(scenario: Scenario) -> str:
    if scenario.design.flexible_modes:
        return "whether it shakes the flexible modes"
    return "the linear margins" if scenario.law.margins else "the signs of coils and magnetometer"


def _motion(scenario: Scenario, columns: Columns) -> Iterator[tuple[np.ndarray, str]]:
    zeros = np.zeros(len(columns["status"]))
    if scenario.previous:
        text = f"phase {scenario.previous.name} never gets to the hand-over, and such a case fails this phase"
        yield columns["status"] == Status.NOT_REACHED, text
    if scenario.law.drives:
        kicked = any(event.add_rate or event.torque for event in scenario.phase.events)
        yield (
            columns.get("ends_faster", zeros) > 0,
            f"the body ends faster than it began{', or than its last kick left it' if kicked else ''}, so the"
            f" control spins it up; check {_suspects(scenario)}, the delays and the gains",
        )
    if any(limit.metric.is_of_target for limit in scenario.limits):
        rotation_deg = columns.get("final_rate_error_deg_s", zeros) * scenario.phase.control_period
        yield (
            rotation_deg > _MAX_ROTATION_DEG,
            f"the body turns over {_MAX_ROTATION_DEG:g} deg between samples, so the pointing metrics may miss errors;"
            " shorten control_period",
        )


def pooled_cautions(parts: Sequence[tuple[Scenario, Columns]]) -> list[str]:
    """Return a warning, with its count, for each thing that some cases show. The parts are variants of one phase."""
    counts: Counter[str] = Counter()
    for scenario, columns in parts:
        found = [*_preconditions(scenario, columns), *_motion(scenario, columns)]
        for component in scenario.components:
            found += component.cautions(scenario, columns)
        counts.update({text: int(flags.sum()) for flags, text in found})
    total = sum(len(columns["status"]) for _, columns in parts)
    cautions = []
    for text, count in counts.items():
        if count:
            among = f"in {count:,} of {total:,} cases " if total > 1 else ""
            cautions.append(f"phase {parts[0][0].name}: {among}{text}")
    return cautions


def case_cautions(scenario: Scenario, columns: Columns) -> list[str]:
    """Return a warning, with its count, for each thing that some of these cases show."""
    return pooled_cautions([(scenario, columns)])

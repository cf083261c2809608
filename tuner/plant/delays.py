"""Delays of more or less than a control period."""

from typing import TYPE_CHECKING

import numpy as np

from tuner.kernel.layout import MAX_DELAY_PERIODS

if TYPE_CHECKING:
    from tuner.mission.cases import Cases
    from tuner.mission.checks.problems import Problems
    from tuner.mission.scenario import Scenario


def in_periods(cases: "Cases", dotted: str) -> np.ndarray:
    """Rounded, so that a whole number of periods is whole."""
    return np.round(cases[dotted] / cases.period_s, 9)


def check_delay(scenario: "Scenario", dotted: str, problems: "Problems") -> None:
    shortest_s = scenario.period_range_s[0]
    if shortest_s > 0 and scenario.extremes(dotted)[1] > MAX_DELAY_PERIODS * shortest_s:
        problems.error(
            dotted, f"it can exceed {MAX_DELAY_PERIODS} control periods of phase {scenario.name}; shorten it"
        )

"""The linear margins of a phase's loop."""

import math
from typing import Any

from tuner.laws.law import Values
from tuner.laws.margins import shortfall
from tuner.mission.plan import Margins
from tuner.mission.scenario import Scenario
from tuner.simulation.gains import GainSet, as_rows


def _margin_warning(scenario: Scenario, found: Values) -> str | None:
    wanted = scenario.phase.margins or Margins.model_construct()
    if not found or not shortfall(found, wanted.phase, wanted.gain, wanted.separation)[0]:
        return None
    has = f"{found['phase_margin_deg'][0]:.1f} deg and {found['gain_margin_dB'][0]:.1f} dB"
    needs = f"{math.degrees(wanted.phase):g} deg and {wanted.gain:g} dB"
    if wanted.separation:
        has += f", with a separation of {found['bandwidth_separation'][0]:.3g}"
        needs += f", with {wanted.separation:g}"
    stated, cure = ("stated", "") if scenario.phase.margins else ("usual", " with margins = {} in the phase")
    return (
        f"phase {scenario.name}: the loop has margins of {has}; that is short of the {stated} {needs}; tune"
        f" it{cure}"
    )


def loop_stability(scenario: Scenario, values: GainSet) -> dict[str, Any]:
    margins = scenario.law.margins(as_rows(values), scenario.design) if scenario.law.margins else {}
    return {
        "margins": {name: value[0] for name, value in margins.items()},
        "margin_warning": _margin_warning(scenario, margins),
    }

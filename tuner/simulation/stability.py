"""The linear margins of a phase's loop."""

import math
from typing import Any

from tuner.flight.law import Values
from tuner.flight.margins import shortfall
from tuner.mission.scenario import Scenario
from tuner.mission.schema.plan import Margins
from tuner.plant.actuators.authority import axis_names, spanned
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
    return f"the loop has margins of {has}; that is short of the {stated} {needs}; tune it{cure}"


def loop_stability(scenario: Scenario, values: GainSet) -> dict[str, Any]:
    """`margins` hold about every axis. Those of wheels that span fewer go under another name, with their axes."""
    margins = scenario.law.margins(as_rows(values), scenario.design) if scenario.law.margins else {}
    found, warning = {name: value[0] for name, value in margins.items()}, _margin_warning(scenario, margins)
    if (
        not found
        or not scenario.law.drives_wheels
        or not len((axes := spanned(scenario.design.wheel_axes_body))[1])
    ):
        return {
            "margins": found,
            "partial_margins": {},
            "margin_warning": warning and f"phase {scenario.name}: {warning}",
        }
    held, idle = map(axis_names, axes)
    unheld = f"phase {scenario.name}: the loop has no margins about {idle}, where no wheel acts"
    return {
        "margins": {},
        "partial_margins": found | {"axes": held},
        "margin_warning": f"{unheld}; about {held}, {warning}" if warning else unheld,
    }

"""Everything that can be said against a mission before it is simulated.

This is the one source of the warnings of `check`. Every other command, report and export repeats them.
"""

import math
from collections.abc import Iterator

import numpy as np

from tuner.mission.checks.shadowing import shadow_warnings
from tuner.mission.mission import Mission
from tuner.mission.scenario import Scenario
from tuner.simulation.budget import torque_budget
from tuner.simulation.gains import GainSet, known_values
from tuner.simulation.pass_findings import pass_findings
from tuner.simulation.sampling import redraw_warnings


def _weak_control(scenario: Scenario) -> Iterator[str]:
    if scenario.on_bench or not scenario.law.drives:
        return
    budget = torque_budget(scenario, math.tau / scenario.design.orbit_rate_rad_s)
    control_N_m = sum((budget["control_N_m"].get(name, 0) for name in scenario.law.drives), np.zeros(3))
    disturbance_N_m = sum(budget["disturbance_N_m"].values(), np.zeros(3))
    if weak := [axis for axis, is_weak in zip("xyz", control_N_m < disturbance_N_m, strict=True) if is_weak]:
        yield (
            f"the worst disturbance torque exceeds the control torque about {' and '.join(weak)};"
            " pointing may be lost for part of each orbit"
        )


def _centred_mass(scenario: Scenario) -> Iterator[str]:
    craft = scenario.document.spacecraft
    is_plain_box = craft.size and not craft.faces and not scenario.has("spacecraft.center_of_mass")
    if is_plain_box and "drag" in scenario.torques and not scenario.on_bench:
        yield (
            "spacecraft.center_of_mass: at the box's centre, drag and solar radiation pressure make no torque;"
            " give the real offset"
        )


def gain_findings(scenario: Scenario, values: GainSet) -> Iterator[str]:
    """Yield what the phase's laws say against these values, wherever they come from. Some may be missing."""
    owners = {
        f"phase {scenario.name}, mode {mode.name}": (mode.law, mode.own(values)) for mode in scenario.modes
    }
    for owner, (law, own) in (owners or {f"phase {scenario.name}": (scenario.law, dict(values))}).items():
        for text in law.traits.cautions(own):
            yield f"{owner}: {text}"


def findings(mission: Mission) -> list[str]:
    """Return the warnings about a whole mission, whichever of its phases a command is asked for."""
    scenarios = list(mission._scenarios.values())
    found = [*mission.warnings, *shadow_warnings(scenarios, list(mission._origin.overrides))]
    for scenario in scenarios:
        found += _weak_control(scenario)
        found += _centred_mass(scenario)
        found += redraw_warnings(scenario)
        found += pass_findings(scenario)
        found += gain_findings(scenario, known_values(scenario, {}))
    return list(dict.fromkeys(found))

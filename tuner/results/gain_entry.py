"""A phase in gains.json: every number with its unit and its law, so that it can be exported with nothing else at hand."""

from typing import Any

import numpy as np

from tuner.flight.machine import Mode, ModeSwitch
from tuner.mission.scenario import Scenario
from tuner.model.gains import Fitted
from tuner.plant.actuators.speed_loop import speed_loop_equation
from tuner.results.files import plain
from tuner.results.provenance import flight_fingerprint
from tuner.results.schema import GainEntry, ModeEntry, Switch
from tuner.simulation.gains import GainTable, as_rows
from tuner.simulation.stability import loop_stability


def _switch_entry(switch: ModeSwitch) -> Switch:
    entry: Switch = {
        "to": switch.to,
        "when": switch.when,
        "side": switch.side or None,
        "threshold": switch.threshold if switch.side else None,
        "hold": switch.hold,
    }
    if switch.site:
        entry["site"] = switch.site
        entry["lead_s"] = switch.lead_s
    return entry


def _mode_entry(mode: Mode) -> ModeEntry:
    target = mode.target
    entry: ModeEntry = {
        "name": mode.name,
        "law": mode.law.name,
        "variant": mode.law.variant or None,
        "equation": mode.law.equation,
        "drives": list(mode.law.drives),
        "primary_axis_body": plain(target.primary and target.primary.body),
        "secondary_axis_body": plain(target.secondary and target.secondary.body),
        "target_rate_rad_s": plain(None if target.rate == "follow" else target.rate),
        "switches": list(map(_switch_entry, mode.switches)),
    }
    if mode.like:
        entry["like"] = mode.like
    return entry


def phase_entry(scenario: Scenario, table: GainTable) -> GainEntry:
    """Return a phase's entry in gains.json."""
    parameters = scenario.parameters
    target = scenario.target
    values = table[scenario.name]
    uses_inertia = any(law.traits.uses_inertia for law in scenario.laws)
    derived: dict[str, Any] = {}
    for law in scenario.laws:
        everything = law.all_values(as_rows({name: values[name] for name in law.parameters}), scenario.design)
        derived |= {
            name: np.broadcast_to(everything[name], (1, *np.shape(everything[name])[1:]))[0]
            for name in law.derived
        }
    stability = plain(loop_stability(scenario, values))
    equations = [
        law.equation for law in (scenario.estimator, scenario.law, scenario.learner) if law and law.equation
    ]
    entry: GainEntry = {
        "law": scenario.law.name,
        "variant": scenario.law.variant or None,
        "estimator": scenario.estimator.name if scenario.estimator else None,
        "gains": {name: values[name] for name, parameter in parameters.items() if parameter.is_gain},
        "settings": {name: values[name] for name, parameter in parameters.items() if not parameter.is_gain},
        "units": {name: parameter.declared.unit for name, parameter in parameters.items()},
        "control_period_s": scenario.phase.control_period,
        "filter": derived,
        "primary_axis_body": plain(target.primary and target.primary.body),
        "secondary_axis_body": plain(target.secondary and target.secondary.body),
        "equation": "\n".join([*equations, *speed_loop_equation(scenario)]),
        "drives": list(scenario.law.drives),
        "per_rate": [name for name, parameter in parameters.items() if parameter.declared.multiplies_rate],
        "plugin_torques": [own.name for own in scenario.plugged if own.name in scenario.torques],
        "from_hardware": [
            name
            for name, parameter in parameters.items()
            if isinstance(parameter.declared, Fitted)
            and parameter.is_default
            and np.all(values[name] == parameter.value)
        ],
        "sizes": [name for name, parameter in parameters.items() if parameter.declared.is_size],
        "stays_in_si": scenario.law.traits.stays_in_si,
        "margins": stability["margins"],
        "partial_margins": stability["partial_margins"],
        "margin_warning": stability["margin_warning"],
        "estimator_settings": [name for law in scenario.laws[1:] for name in law.settings],
        "target_rate_rad_s": plain(None if target.rate == "follow" else target.rate),
        "inertia_kg_m2": plain(scenario.design.inertia_kg_m2 if uses_inertia else None),
        "flight_fingerprint": flight_fingerprint(scenario, table),
    }
    if scenario.modes:
        entry["modes"] = list(map(_mode_entry, scenario.modes))
        entry["first_mode"] = scenario.first_mode
    return plain(entry)

"""Puts a folder of flight code in place of a mission's built-in controller, and says what it then does not fly."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tuner.errors import InputError
from tuner.export.flight.description import code_digest, design_of, read_folder, shape_of
from tuner.export.flight.harness import compiled, table_values, wires_by_use
from tuner.export.flight.nominal import sun_keys
from tuner.mission.mission import Mission
from tuner.mission.scenario import Scenario
from tuner.model.cases import PERIOD_KEY
from tuner.plugin.flight_link import FlightCode, opened
from tuner.results.files import plain
from tuner.simulation.gains import GainSet, GainTable, known_values


def _refuse_misfit(scenario: Scenario, phases: Mapping[str, Any], folder: Path) -> None:
    where = f"--flight-code {folder}"
    if scenario.name not in phases:
        raise InputError(
            f"{where}: it has no phase {scenario.name}, only {', '.join(phases)}; export that one too, or choose"
            " others with --phase"
        )
    made_for = phases[scenario.name]["shape"]
    for part, value in plain(shape_of(scenario)).items():
        if value != made_for[part]:
            raise InputError(
                f"{where}: phase {scenario.name} differs from this code in its {part}, with {value} for"
                f" {made_for[part]}; simulate this mission, and export its own code"
            )
    if PERIOD_KEY in scenario.dispersions and not phases[scenario.name]["period"]:
        raise InputError(
            f"{where}: export.names leaves the period out of its table, so it cannot be dispersed"
        )
    reads_diodes = any("photodiode" in wire.path for wire in phases[scenario.name]["inputs"])
    for dotted in filter(scenario.has, sun_keys(scenario, "spike_rate") if reads_diodes else ()):
        raise InputError(
            f"{dotted}: a spike turns the solved Sun vector, so it cannot reach code that reads photodiodes;"
            f' add --set "{dotted}=0 Hz"'
        )


def _untested(scenario: Scenario) -> Iterator[str]:
    """Yield a warning for each error that the simulator puts in at a place which the code's inputs do not reach."""
    has_profile = any(each.profile is not None for each in scenario.in_modes or [scenario])
    if has_profile and scenario.has("navigation.clock_error"):
        yield f"phase {scenario.name}: flight code times a profile from the phase's start, so clock_error does not shift it"
    if scenario.senses("forecast") and (
        scenario.has("field_model.rotation") or scenario.has("field_model.scale", ideal=1.0)
    ):
        yield f"phase {scenario.name}: flight code looks ahead without the errors of [field_model], which flatters it"


def _differences(link: Scenario, wanted: GainSet, own: GainSet) -> list[str]:
    return [
        name for name in link.parameters if name in wanted and not np.array_equal(wanted[name], own[name])
    ]


def _not_flown(link: Scenario, phase: Mapping[str, Any], flown: GainSet) -> Iterator[str]:
    """Yield a warning for what the mission states, where the code flies something else."""
    if parts := [part for part, value in design_of(link).items() if value != phase["design"][part]]:
        yield f"phase {link.name}: the flight code keeps its own {', '.join(parts)}, and the mission has others"
    if names := _differences(link, known_values(link, {}), flown):
        yield (
            f"phase {link.name}: the flight code's own {', '.join(names)} flies, and not the mission's; to load"
            " another, use --set or --gains"
        )


def _loaded(
    mission: Mission, link: Scenario, phase: Mapping[str, Any], own: GainSet, given: GainSet
) -> GainSet:
    """Return those values of `--gains` and `--set` that differ from the code's own."""
    overrides = mission._origin.overrides
    stated = known_values(link, {})
    wanted = {
        **given,
        **{name: stated[name] for name in stated if link.parameters[name].key(link.name) in overrides},
    }
    changed = _differences(link, wanted, own)
    if absent := set(changed) - {number["key"] for number in phase["table"]}:
        raise InputError(
            f"export.names leaves {link.name}.{min(absent)} out of the table, so it cannot be changed"
        )
    return {name: wanted[name] for name in changed}


def with_flight_code(
    mission: Mission, links: list[Scenario], folder: Path, given: GainTable, warnings: list[str]
) -> tuple[Mission, GainTable]:
    """Return the mission with these phases flown on a folder's code, and the gains that it then has.

    Those are its own table's, unless others are `given`, which are loaded as they would be in orbit.
    """
    description, sources = read_folder(folder)
    digest = code_digest(sources)
    if digest != description["digest"]:
        warnings.append(
            f"the flight code {digest} was changed after its export, so these results hold for it alone"
        )
    for link in links:
        _refuse_misfit(link, description["phases"], folder)
    phases = {link.name: description["phases"][link.name] for link in links}
    library = compiled(folder, sources, description, links)
    entries = opened(library, str(folder))
    table = table_values(phases, entries)
    codes = {}
    for link in links:
        phase = phases[link.name]
        if loaded := _loaded(mission, link, phase, table[link.name], given.get(link.name, {})):
            warnings.append(
                f"phase {link.name}: the flight code runs with another {', '.join(loaded)} than its own table's"
            )
        table[link.name].update(loaded)
        warnings += [*_untested(link), *_not_flown(link, phase, table[link.name])]
        has_many_periods = PERIOD_KEY in link.dispersions  # Each then has a table of its own.
        codes[link.name] = FlightCode(
            digest,
            str(folder),
            library,
            f"tuner_fly_{phase['number']}",
            entries.tuner_state_bytes(),
            tuple(itertools.chain(*wires_by_use(link, phase).values())),
            loads_table=bool(loaded) or has_many_periods,
            carries=any(each.keeps_estimator for each in links),
        )
    return mission._flying(codes), table

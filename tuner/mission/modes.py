"""Reads a phase's modes into one law."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.environment.sites import Place
from tuner.errors import listed, suggest
from tuner.flight.laws.none import NONE
from tuner.flight.machine import THRESHOLD_UNITS, Machine, Mode, ModeSwitch, Side, machine
from tuner.inputs.fields import Quantity
from tuner.kernel.layout import MAX_MODES, MAX_SWITCHES
from tuner.mission.laws import find_law, read_parameters, read_target
from tuner.mission.parameters import Parameter, read_parameter
from tuner.mission.problems import Problems
from tuner.mission.schema.keys import Path
from tuner.mission.schema.plan import Phase, SwitchKeys
from tuner.model.cases import Nominal
from tuner.model.law import Law

_SIDES: tuple[Side, ...] = ("above", "below")
_KEYS_BESIDE_LIKE = ("target", "load", "wheels", "switch")
_NO_LAW = replace(NONE, name="a phase with modes")


def _in_seconds(raw: Any, orbit_period_s: float | None) -> Any:
    """Convert any time in orbits to seconds, since the reader of gains does not know that unit."""
    if isinstance(raw, dict):
        return {name: _in_seconds(part, orbit_period_s) for name, part in raw.items()}
    if isinstance(raw, list):
        return [_in_seconds(part, orbit_period_s) for part in raw]
    if isinstance(raw, str) and "orbit" in raw.lower():
        return f"{np.array(Quantity('s', '2 orbits', 'any').read(raw, orbit_period_s)).tolist()} s"
    return raw


def _switches(name: str, phase: Phase, where: Path, problems: Problems) -> Iterator[ModeSwitch]:
    taken: list[str] = []
    for at, given in enumerate(phase.modes[name].switch):
        sides = [side for side in _SIDES if getattr(given, side) is not None]
        place = (*where, "switch", str(at))
        if given.to not in phase.modes or given.to == name:
            cure = suggest(given.to, phase.modes.keys() - {name})
            problems.error((*place, "to"), f'there is no other mode "{given.to}"; {cure}')
        if len(sides) != (given.when in THRESHOLD_UNITS):
            needs = (
                "exactly one of above and below"
                if given.when in THRESHOLD_UNITS
                else "neither above nor below"
            )
            problems.error(place, f'when = "{given.when}" takes {needs}')
        # Named by what it does, so that stored gains still fit when the list is reordered.
        taken.append(stem := f"{name}_to_{given.to}_{given.when.replace('-', '_')}")
        count = taken.count(stem)
        side: Side = sides[0] if sides and given.when in THRESHOLD_UNITS else ""
        _check_pass_keys(given, place, problems)
        unique = f"{stem}_{count}" if count > 1 else stem
        yield ModeSwitch(unique, given.to, given.when, side, given.site or "", given.lead or 0.0)


def _check_pass_keys(given: SwitchKeys, place: Path, problems: Problems) -> None:
    if given.when in ("pass", "no-pass"):
        if not given.site:
            problems.error(
                place, f'when = "{given.when}" needs a site; add site = "NAME", with one of [sites]'
            )
        return
    for name in sorted({"site", "lead"} & given.model_fields_set):
        problems.error((*place, name), 'it goes with when = "pass" or "no-pass"; remove it')


def _owner(name: str, phase: Phase, place: Path, problems: Problems) -> str | None:
    """Return the mode that states this one's law, which may be itself, or None after reporting an error."""
    given = phase.modes[name]
    if given.like is None:
        if given.law is None:
            problems.error((*place, "law"), 'it is missing; add law = "bdot" or another, or like = "MODE"')
            return None
        return name
    shared = f"shares the law, settings and gains of {given.like}"
    for key in sorted({"law", "variant", "gains"} & given.model_fields_set):
        problems.error((*place, key), f"the mode {shared}; move the key there, or remove like")
    for key in given.model_extra or ():
        problems.error(
            (*place, key),
            f"the mode {shared}, and its own keys are {listed(_KEYS_BESIDE_LIKE)}; if this is a setting, move it"
            " there, or remove like",
        )
    seen = [name]
    while (other := phase.modes[seen[-1]].like) is not None:
        if other not in phase.modes:
            if seen == [name]:
                cure = suggest(other, phase.modes.keys() - {name})
                problems.error((*place, "like"), f'there is no mode "{other}"; {cure}')
            return None
        if other in seen:
            problems.error(
                (*place, "like"), "it leads in a circle; give one of these modes a law in its place"
            )
            return None
        seen.append(other)
    return seen[-1] if phase.modes[seen[-1]].law else None


def _parameters(
    mode: Mode, phase: Phase, orbit_period_s: float | None, nominal: Nominal, where: Path, problems: Problems
) -> Iterator[Parameter]:
    given = phase.modes[mode.name]
    period_s = phase.control_period
    own = {} if mode.like else read_parameters(given, mode.law, (), period_s, nominal, where, problems)
    for name, found in own.items():
        yield replace(found, name=f"{mode.name}_{name}", within=("modes", mode.name, *found.path("")[2:]))
    for at, switch in enumerate(mode.switches):
        for name, setting in switch.settings.items():
            within = "modes", mode.name, "switch", str(at), name.rpartition("_")[2]
            with problems.at((*where[:2], *within)):
                raw = _in_seconds(getattr(given.switch[at], within[-1]), orbit_period_s)
                yield replace(read_parameter(name, setting, raw, period_s, nominal), within=within)


def read_modes(
    phase: Phase,
    laws: Sequence[Law],
    helpers: Sequence[Law],
    orbit_period_s: float | None,
    nominal: Nominal,
    where: Path,
    problems: Problems,
) -> tuple[Law, dict[str, Parameter]] | None:
    """Return a phase's modes as one law, with all its parameters by name, or None after reporting errors."""
    errors_before = len(problems.errors)
    modes = []
    parameters: list[Parameter] = []
    for key in {"variant", "gains"} & phase.model_fields_set:
        problems.error((*where, key), "in a phase with modes, each mode has its own; move it there")
    first = phase.first_mode or next(iter(phase.modes))
    if first not in phase.modes:
        problems.error((*where, "first_mode"), f'there is no mode "{first}"; {suggest(first, phase.modes)}')
    if len(phase.modes) > MAX_MODES or sum(len(mode.switch) for mode in phase.modes.values()) > MAX_SWITCHES:
        problems.error(
            (*where, "modes"), f"the limit is {MAX_MODES} modes and {MAX_SWITCHES} switches; split the phase"
        )
    for name in phase.modes:
        place = *where, "modes", name
        if not re.fullmatch(r"[a-z][a-z\d_]{0,30}", name):
            problems.error(
                place,
                "a mode's name goes into columns and code, so use small letters, digits and underscores",
            )
        elif (owner := _owner(name, phase, place, problems)) and (
            law := find_law(phase.modes[owner], laws, (*where, "modes", owner), problems)
        ):
            switches = tuple(_switches(name, phase, place, problems))
            modes.append(Mode(name, law, None, None, switches, "" if owner == name else owner))
            parameters += _parameters(modes[-1], phase, orbit_period_s, nominal, place, problems)
    shared = read_parameters(
        phase.model_copy(update={"gains": None}),
        _NO_LAW,
        helpers,
        phase.control_period,
        nominal,
        where,
        problems,
    )
    names = [
        *shared,
        *(parameter.name for parameter in parameters),
        *(n for m in modes if not m.like for n in m.prefixed(m.law.derived)),
    ]
    for name in {name for name in names if names.count(name) > 1}:
        problems.error((*where, "modes"), f"two parameters would both be called {name}; rename a mode")
    if len(problems.errors) > errors_before:
        return None
    by_name = {found.name: found for found in parameters}
    return machine(tuple(modes), list(phase.modes).index(first)), by_name | shared


def with_targets(
    law: Law,
    phase: Phase,
    inertia_kg_m2: np.ndarray,
    sites: Mapping[str, Place],
    where: Path,
    problems: Problems,
) -> Law:
    """Return the law with each mode's target filled in. This comes last, as a default may need the inertia."""
    if not isinstance(law, Machine):
        return law
    modes = []
    for mode in law.modes:
        own = phase.modes[mode.name].target
        place = (*where, "modes", mode.name) if own else where
        target, profile = read_target(own or phase.target, mode.law, inertia_kg_m2, sites, place, problems)
        modes.append(mode._replace(target=target, profile=profile))
    return machine(tuple(modes), law.first)

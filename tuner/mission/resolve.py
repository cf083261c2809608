"""From a parsed TOML table to scenarios. Sections are read one by one, so one error hides few others."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from tuner.environment.elements import period_s, shape_of_orbit
from tuner.errors import listed, suggest
from tuner.inputs.fields import plain_word
from tuner.inputs.limits import MAX_PHASES
from tuner.kernel.signals import BY_SECTION, MAX_SENSORS
from tuner.mission import nominal as values_of
from tuner.mission.chains import join_phases
from tuner.mission.checks import unused
from tuner.mission.checks.cautions import check
from tuner.mission.laws import (
    built_in_laws,
    find_law,
    helpers_of,
    read_parameters,
    with_own_settings,
    written_keys,
)
from tuner.mission.modes import read_modes
from tuner.mission.onboard import read_onboard
from tuner.mission.parameters import Parameter
from tuner.mission.phases import Shared, build_scenario, check_timing
from tuner.mission.physical import unphysical_orbits
from tuner.mission.problems import Problems
from tuner.mission.scenario import Scenario
from tuner.mission.schema.document import Document
from tuner.mission.schema.keys import Path, section_in
from tuner.mission.schema.plan import Phase
from tuner.mission.schema.surroundings import Orbit
from tuner.model.cases import Cases, Nominal, Rules
from tuner.model.component import Declared, Keys
from tuner.model.law import Law
from tuner.model.numbering import numbered
from tuner.plant.sensors.several import ItemReporter
from tuner.registry import COMPONENTS, SECTIONS, built_in
from tuner.version import FORMAT

_TO_VALUES: dict[str, Callable[[Any, Problems], Nominal]] = {
    "spacecraft": values_of.spacecraft_values,
    "environment": values_of.environment_values,
    "air_bearing": values_of.bench_values,
}


def _read_named(keys: Keys, raw: Any, problems: Problems) -> dict[str, Any] | None:
    """Return a section's tables by their names, or None if any is wrong."""
    if not isinstance(raw, dict) or not all(isinstance(table, dict) for table in raw.values()):
        needed = listed([name for name, field in keys.section.model_fields.items() if field.is_required()])
        problems.error(
            keys.name,
            f"each needs a name and a table; give its {needed} under a header like [{keys.name}.NAME]",
        )
        return None
    if len(raw) > keys.most_items:
        problems.error(keys.name, f"there are {len(raw)}, over the limit of {keys.most_items}; remove some")
    for name in raw:
        is_unique = sum(plain_word(other) == plain_word(name) for other in raw) == 1
        if not re.fullmatch(r"[A-Za-z][A-Za-z\d_-]{0,30}", name) or not is_unique:
            problems.error(
                (keys.name, name),
                "a name goes into columns and code, so use up to 31 letters, digits, hyphens and underscores, and"
                " let names differ by more than letter case",
            )
    tables = {name: problems.read(keys.section, table, (keys.name, name)) for name, table in raw.items()}
    return tables if tables and all(tables.values()) else None


def _read_section(
    name: str, section: type[BaseModel], raw: Any, orbit_period_s: float | None, problems: Problems
) -> Any:
    """Return a section, or the items of a list of tables, or None if it is wrong or empty."""
    if name in SECTIONS and SECTIONS[name].named:
        return _read_named(SECTIONS[name], raw, problems)
    most_items = SECTIONS[name].most_items if name in SECTIONS else 0
    if name in BY_SECTION and isinstance(raw, list):
        most_items = MAX_SENSORS
        if not raw:
            problems.error(name, f"the list is empty; give each sensor as a [[{name}]], or remove it")
    if not most_items:
        return problems.read(section, raw, (name,), orbit_period_s)
    if not isinstance(raw, list):
        problems.error(name, f"it is a list of tables; write its header in double brackets, as [[{name}]]")
        return None
    if len(raw) > most_items:
        problems.error(
            name, f"there are {len(raw)}, over the limit of {most_items}; keep those that matter most"
        )
        return None
    items = tuple(
        problems.read(section, item, (name, str(at)), orbit_period_s) for at, item in enumerate(raw)
    )
    return items if items and all(items) else None


def _values_of_sensors(name: str, items: Sequence[BaseModel], problems: Problems) -> Nominal:
    """Return the values of a list of sensors. Each is completed as a single table, and then gets its number."""
    values: Nominal = {}
    for at, item in enumerate(items):
        own = values_of.flatten(name, item)
        built_in(name).complete(own, item, ItemReporter(problems, name, at))
        values |= {numbered(dotted, name, at): value for dotted, value in own.items()}
    return values


def _nominal_values(name: str, section: Any, problems: Problems) -> Nominal:
    if name in BY_SECTION and isinstance(section, tuple):
        return _values_of_sensors(name, section, problems)
    values: Nominal = {}
    if name in _TO_VALUES:
        values = _TO_VALUES[name](section, problems)
    elif isinstance(section, dict):
        return values  # Named tables are the same in every case.
    elif isinstance(section, tuple):
        for at, item in enumerate(section):
            values |= values_of.flatten(f"{name}.{at}", item)
    else:
        values = values_of.flatten(name, section)
    for component in COMPONENTS:
        if any(keys.name == name for keys in component.keys):
            component.complete(values, section, problems)
    return values


def _check_outline(source: Mapping[str, Any], problems: Problems) -> None:
    given = source.get("format")
    if isinstance(given, int) and given > FORMAT:
        problems.error(
            "format", f"this release reads format {FORMAT}; upgrade adcs-tuner to read format {given}"
        )
        problems.stop_if_any()
    if given != FORMAT or isinstance(given, bool):
        problems.error("format", f"start the file with format = {FORMAT}")
    for name in source.keys() - Document.model_fields.keys():
        problems.error((name,), f"unknown key; {suggest(name, Document.model_fields)}")
    if not isinstance(source.get("name", ""), str):
        problems.error("name", "it must be text, in quotes")
    if "spacecraft" not in source:
        problems.error("spacecraft", "it is missing; add a [spacecraft] section with mass and inertia")
    if ("orbit" in source) == ("air_bearing" in source):
        problems.error("orbit", "give exactly one of [orbit] and [air_bearing]")


def _read_orbit(raw: Any, problems: Problems) -> tuple[Orbit | None, Nominal, Rules, float | None]:
    errors_before = len(problems.errors)
    orbit = problems.read(Orbit, raw, ("orbit",))
    values, tle = values_of.orbit_values(orbit, problems) if orbit else ({}, None)
    if orbit and len(problems.errors) == errors_before:
        rules = Rules(sun_synchronous=orbit.inclination == "sun-synchronous", tle=tle)
        cases = Cases.undispersed(values, rules)
        violations = [unphysical for unphysical in unphysical_orbits(cases) if unphysical.where.any()]
        if not violations:
            return orbit, values, rules, period_s(float(shape_of_orbit(*cases.orbit_state())[0][0]))
        problems.error(violations[0].keys[0], violations[0].message)
    # A stand-in period keeps durations in orbits from adding errors of their own.
    return None, {}, Rules(), 5800.0


def _read_phases(
    raw: Any, laws: Sequence[Law], orbit_period_s: float | None, problems: Problems
) -> dict[str, Phase]:
    if not isinstance(raw, dict) or not 0 < len(raw) <= MAX_PHASES:
        problems.error(
            "phases", f"give 1 to {MAX_PHASES} phases, each as a [phases.NAME] section with law and duration"
        )
        return {}
    phases = {}
    for name, table in raw.items():
        if (
            not name.strip()
            or len(name) > 100
            or sum(other.casefold() == name.casefold() for other in raw) > 1
        ):
            problems.error(
                ("phases", name),
                "a phase's name needs 1 to 100 characters, and must differ from the others by more than"
                " letter case",
            )
        elif phase := problems.read(Phase, with_own_settings(table, laws), ("phases", name), orbit_period_s):
            check_timing(phase, ("phases", name), problems)
            phases[name] = phase
    return phases


def _read_law(
    phase: Phase,
    laws: Sequence[Law],
    helpers: Sequence[Law],
    orbit_period_s: float | None,
    nominal: Nominal,
    where: Path,
    problems: Problems,
) -> tuple[Law, dict[str, Parameter]] | None:
    if phase.law is not None and phase.modes:
        problems.error((*where, "law"), "a phase has either a law or modes; remove one")
    elif phase.modes:
        return read_modes(phase, laws, helpers, orbit_period_s, nominal, where, problems)
    elif phase.law is None:
        problems.error((*where, "law"), 'it is missing; add law = "bdot" or another, or give the phase modes')
    elif phase.first_mode:
        problems.error((*where, "first_mode"), "the phase has no modes; remove it")
    elif law := find_law(phase, laws, where, problems):
        return law, read_parameters(phase, law, helpers, phase.control_period, nominal, where, problems)
    return None


def resolve(
    source: Mapping[str, Any], plugged: Sequence[Law | Declared], problems: Problems
) -> tuple[Document, dict[str, Scenario]]:
    """Validate a parsed mission, and return its document and each phase's scenario, or raise one InputError."""
    laws = (*built_in_laws(source), *(item for item in plugged if isinstance(item, Law)))
    _check_outline(source, problems)
    orbit, nominal, rules, orbit_period_s = (
        _read_orbit(source["orbit"], problems) if "orbit" in source else (None, {}, Rules(), None)
    )
    errors_before = len(problems.errors)
    sections: dict[str, Any] = {
        "format": FORMAT,
        "name": source.get("name", ""),
        "dispersions": source.get("dispersions"),
        "orbit": orbit,
    }
    for name, field in Document.model_fields.items():
        section = section_in(field.annotation)
        if section and name not in ("orbit", "phases") and (name in source or not field.is_required()):
            sections[name] = (
                _read_section(name, section, source[name], orbit_period_s, problems)
                if name in source
                else field.default
            )
            if sections[name] and name in (*_TO_VALUES, *SECTIONS):
                nominal |= _nominal_values(name, sections[name], problems)
    is_valid = (
        len(problems.errors) == errors_before
        and "spacecraft" in source
        and bool(orbit or sections["air_bearing"])
    )

    phases = _read_phases(source.get("phases"), laws, orbit_period_s, problems)
    written = written_keys(source)
    found = {
        name: law_and_parameters
        for name, phase in phases.items()
        if (
            law_and_parameters := _read_law(
                phase, laws, helpers_of(phase, written), orbit_period_s, nominal, ("phases", name), problems
            )
        )
    }
    if not is_valid:
        problems.stop_if_any()
    document = Document.model_construct(set(source), **sections, phases=phases)
    rules = replace(
        rules,
        inertia_from_box=document.spacecraft.inertia is None,
        products_sign=-1.0 if document.spacecraft.products_convention == "integral" else 1.0,
        mean_flux_follows=document.environment.f107_mean is None,
    )
    shared = Shared(
        document,
        nominal,
        rules,
        orbit_period_s,
        tuple(item for item in plugged if isinstance(item, Declared)),
        written,
    )
    built = {
        name: build_scenario(name, *law_and_parameters, shared, problems)
        for name, law_and_parameters in found.items()
    }
    scenarios: dict[str, Scenario] = {}
    if phases and len(built) == len(source["phases"]):
        scenarios = join_phases(built, problems)
        for scenario in scenarios.values():
            check(scenario, problems)
            unused.warn_of_idle_dispersions(scenario, scenarios.values(), problems)
            unused.warn_of_idle_events(scenario, problems)
            unused.warn_of_rival_events(scenario, problems)
        unused.warn_of_unused_hardware(scenarios.values(), problems)
        read_onboard(document.export, list(scenarios), problems)
    problems.stop_if_any()
    return document, scenarios

"""Builds a scenario from one `[phases.NAME]` table and the sections that all phases share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from tuner.errors import suggest
from tuner.flight import DIPOLE_LEARNER
from tuner.inputs import items, limits
from tuner.inputs.fields import ItemNumbers, Section, frozen
from tuner.kernel.layout import MAX_SEGMENTS
from tuner.mission import dispersions
from tuner.mission.events import event_values, read_faults
from tuner.mission.laws import estimator_of, read_target
from tuner.mission.modes import with_targets
from tuner.mission.nominal import PHYSICAL, flatten, stated_kind
from tuner.mission.parameters import Parameter
from tuner.mission.physical import unphysical_bodies
from tuner.mission.problems import Problems
from tuner.mission.requirements import read_requirements
from tuner.mission.scenario import Scenario, sites_of
from tuner.mission.schema.aliases import rivals
from tuner.mission.schema.document import Document
from tuner.mission.schema.keys import Path, kind_at
from tuner.mission.schema.plan import Initial, Phase
from tuner.mission.schema.surroundings import FORCES
from tuner.model.cases import OWN, PERIOD_KEY, Cases, Nominal, Rules
from tuner.model.component import Declared
from tuner.model.law import Law
from tuner.model.numbering import check_number, item_count
from tuner.plant.surfaces import why_bare
from tuner.registry import COMPONENTS, METRICS, SECTIONS, target_for

_Section = TypeVar("_Section", bound=Section)


@dataclass(frozen=True)
class Shared:
    """The parts of a mission that all its phases have in common."""

    document: Document
    nominal: Nominal
    rules: Rules
    orbit_period_s: float | None
    plugged: tuple[Declared, ...]
    written: frozenset[str]  # see `written_keys`


def with_defaults(scenario: Scenario) -> Scenario:
    """Return the scenario with the default settings that follow from the hardware and its dispersions."""
    parameters = dict(scenario.parameters)
    for law in scenario.laws:
        for name, default in law.traits.defaults(scenario).items():
            if (given := parameters.get(name)) is None:
                continue
            default = np.reshape([float(f"{number:.4g}") for number in np.ravel(default)], np.shape(default))
            value = given.pinned(default) if given.is_default else given.value
            parameters[name] = replace(
                given, declared=replace(given.declared, default=frozen(default)), value=value
            )
    return replace(scenario, parameters=parameters)


def _merged(shared: _Section, own: _Section) -> _Section:
    fields = type(shared).model_fields
    displaced = {rival: fields[rival].default for name in own.model_fields_set for rival in rivals(name)}
    return shared.model_copy(update=displaced | {name: getattr(own, name) for name in own.model_fields_set})


def _initial(document: Document, name: str, problems: Problems) -> Initial:
    own = document.phases[name].initial
    for where, section in ((("initial",), document.initial), (("phases", name, "initial"), own)):
        for stated in sorted(section.model_fields_set):
            if (
                first := min(section.model_fields_set.intersection(rivals(stated)), default=stated)
            ) != stated:
                problems.error((*where, stated), f"it clashes with {first}; keep one")
    return _merged(document.initial, own)


def _dispersions(
    name: str, phase: Phase, shared: Shared, nominal: Nominal, problems: Problems
) -> dict[str, dispersions.Dispersion]:
    given: dict[str, tuple[Path, Any]] = {}
    where: Path
    for where, table in (
        (("dispersions",), shared.document.dispersions),
        (("phases", name, "dispersions"), phase.dispersions),
    ):
        if not isinstance(table, dict | None):
            problems.error(where, "it must be a table of dotted keys")
            continue
        meant = dispersions.for_each_item(dispersions.entries(table or {}), nominal)
        given |= {dotted: ((*where, written), raw) for dotted, (written, raw) in meant.items()}
    prefix = f"phases.{name}."
    periods = [f"phases.{other}.control_period" for other in shared.document.phases]
    others = tuple(
        f"phases.{other}.{part}" for other in shared.document.phases for part in ("control_period", "events.")
    )
    found = {}
    physical = [dotted for dotted in nominal if kind_at(dotted.split("."))]
    for dotted, (where, raw) in given.items():
        own = OWN + dotted.removeprefix(prefix) if dotted.startswith(prefix) else dotted
        if (isinstance(raw, str) and raw.lower() == "none") or own.startswith(others):
            continue
        if phase.start and where[0] == "dispersions" and own.startswith("initial.") and own not in nominal:
            continue  # the first phase of its chain may state the start in its own way
        with problems.at(where):
            check_number(dotted, item_count(dotted.partition(".")[0], nominal))
            kind = kind_at(("phases.NAME." + own.removeprefix(OWN) if own != dotted else own).split("."))
            kind = stated_kind(kind, own, nominal)
            if own not in nominal or kind is None:
                if own.startswith(f"{OWN}events.") and kind:
                    raise ValueError(
                        f"the phase's {len(phase.events)} events, counted from 0, have no such value; add it"
                    )
                if dotted.startswith(tuple(f"{name}." for name, keys in SECTIONS.items() if keys.named)):
                    raise ValueError("it is the same in every case; vary it with `tuner sweep`")
                if dotted.startswith("phases."):
                    raise ValueError(
                        "of a phase's keys only control_period and its events' at, add_rate, torque and"
                        " duration are physical; vary gains and settings with"
                        " `tuner sweep`"
                    )
                raise ValueError(
                    f"{dotted} has no number in this mission to vary; give it a nominal value first"
                    if isinstance(kind, (*PHYSICAL, ItemNumbers))
                    else "it is a count or a choice, which cannot vary from case to case; use `tuner sweep`"
                    if kind
                    else f"not a physical key; {suggest(dotted, [*physical, *periods])}"
                )
            found[own] = dispersions.read_dispersion(kind, raw, nominal[own], shared.orbit_period_s)
    return dict(sorted(found.items()))


def _effects(scenario: Scenario) -> dict[str, dict[str, str | None]]:
    """Return the forces and the torques by name, each with the reason that it cannot act, or None."""
    forces: dict[str, str | None] = dict.fromkeys(FORCES, why_bare(scenario))
    forces["third-body"] = "it needs an orbit" if scenario.on_bench else None
    return {
        "forces": forces,
        "torques": {c.name: c.cannot_act(scenario) for c in scenario.available if c.switchable},
    }


def with_effects(scenario: Scenario) -> Scenario:
    """Return the scenario with the forces and torques that act, which depends on what is dispersed."""
    acting = {}
    unused = {c.name for c in scenario.available if c.switchable and not c.in_use(scenario)}
    for kind, lacking in _effects(scenario).items():
        asked = getattr(scenario.document.environment, kind)
        acting[kind] = tuple(
            name
            for name in (lacking if asked is None else asked)
            if not lacking.get(name) and name not in unused
        )
    return replace(scenario, forces=() if scenario.rules.tle else acting["forces"], torques=acting["torques"])


def _check_effects(scenario: Scenario, problems: Problems) -> None:
    for kind, lacking in _effects(scenario).items():
        for name in getattr(scenario.document.environment, kind) or ():
            if name not in lacking:
                advice = suggest(name, lacking)
                problems.error(
                    f"environment.{kind}", f'"{name}" is not known (your own needs --plugin FILE); {advice}'
                )
            elif lacking[name]:
                problems.error(f"environment.{kind}", f"{name} cannot act: {lacking[name]}, or remove it")
    asked = scenario.document.environment.torques
    for own in scenario.plugged:
        if own.switchable and asked is None and (reason := own.cannot_act(scenario)):
            problems.warn(("phases", scenario.name), f'your torque "{own.name}" does not act: {reason}')
        if own.switchable and asked is not None and own.name not in asked:
            problems.warn(
                "environment.torques", f'it leaves out your torque "{own.name}"; add it, for it to act'
            )


def check_timing(phase: Phase, where: Path, problems: Problems) -> None:
    """Report errors in a phase's durations and in its criterion for detumbling."""
    if phase.steady_after >= phase.duration:
        problems.error(
            (*where, "steady_after"),
            f"it is not less than the duration of {phase.duration:g} s, so nothing would be measured;"
            " shorten it",
        )
    if phase.duration / phase.control_period > limits.MAX_STEPS:
        problems.error(
            (*where, "duration"),
            f"it takes more than {limits.MAX_STEPS:,} control steps; shorten it, or lengthen control_period",
        )
    if len(items.given(phase.detumbled, "energy_ratio", "rate", "momentum")) > 1:
        problems.error((*where, "detumbled"), "give either energy_ratio or rate or momentum")
    if np.shape(phase.detumbled.rate or 0) not in ((), (3,)):
        problems.error((*where, "detumbled", "rate"), "it needs one value, or three for x, y and z")


def _check_wheel_orders(scenario: Scenario, problems: Problems) -> None:
    """Report each key `wheels` of the phase or its modes that has no wheels to act on."""
    where = ("phases", scenario.name)
    owners: list[tuple[Path, str | None, tuple[Law, ...]]] = [
        (where, scenario.phase.wheels, scenario.law.parts)
    ]
    for mode in scenario.modes:
        owners.append(((*where, "modes", mode.name), scenario.phase.modes[mode.name].wheels, (mode.law,)))
    for place, order, laws in owners:
        if order and not scenario.has_section("wheels"):
            problems.error((*place, "wheels"), "there are no wheels; add a [wheels] section, or remove it")
        elif order and all(law.drives_wheels for law in laws):
            problems.error((*place, "wheels"), f"{laws[0].name} drives the wheels itself; remove it")


def _check_loads(scenario: Scenario, problems: Problems) -> None:
    """Warn of each `load` of the phase or its modes that has no battery to drain."""
    owners: dict[Path, Any] = {("modes", name): mode for name, mode in scenario.phase.modes.items()}
    for within, keys in {(): scenario.phase, **owners}.items():
        if keys.load and not scenario.has_section("battery"):
            problems.warn(
                ("phases", scenario.name, *within, "load"), "it has no effect; add a [battery] section"
            )


def _check_cuts(scenario: Scenario, problems: Problems) -> None:
    """Report more instants in a control period than the integrator can stop at, which takes a list of magnetometers."""
    if not scenario.items_of("magnetometer"):
        return
    cuts = [
        cut for component in scenario.components for cut in component.cuts(scenario, scenario.as_designed())
    ]
    if len(cuts) >= MAX_SEGMENTS:
        problems.error(
            "magnetometer",
            f"their delays, with the actuators' timing, cut the control period of phase {scenario.name} at"
            f" {len(cuts)} instants, over the limit of {MAX_SEGMENTS - 1}; give fewer of them a delay",
        )


def _check(scenario: Scenario, problems: Problems) -> None:
    where = ("phases", scenario.name)
    phase = scenario.phase
    tuning = scenario.tuning
    _check_effects(scenario, problems)
    _check_cuts(scenario, problems)
    _check_wheel_orders(scenario, problems)
    _check_loads(scenario, problems)
    for actuator in scenario.law.drives:
        if all(component.name != actuator for component in scenario.components):
            problems.error(
                (*where, "law"),
                f"{'a mode' if scenario.modes else scenario.law.name} drives {actuator}; add a [{actuator}] section",
            )
    if tuning.elites >= tuning.population:
        problems.error("tuning.elites", f"it must be less than the population of {tuning.population}")
    if phase.margins and not scenario.law.margins:
        problems.error(
            (*where, "margins"), f"{scenario.law.name} has no linear loop to take margins from; remove it"
        )
    for name in ("energy", "momentum"):
        metric = next(metric for metric in METRICS.values() if metric.weight == name)
        if getattr(phase.weights, name) and metric not in scenario.metrics:
            problems.error((*where, "weights", name), f"it needs {metric.needs.replace('`', '')}")
    if scenario.initial.attitude == "target" and not scenario.target.primary and not phase.start:
        problems.error(
            "initial.attitude",
            f'it is "target", but phase {scenario.name} has no target.primary; give a quaternion',
        )
    if phase.start and phase.initial.model_fields_set:
        problems.error(
            (*where, "initial"),
            "a phase with a start takes its state from the earlier phase; remove one of the two",
        )
    simulation = scenario.document.simulation
    if simulation.step != "auto" and phase.duration / simulation.step > limits.MAX_STEPS:
        problems.error(
            "simulation.step",
            f"phase {scenario.name} would take more than {limits.MAX_STEPS:,} steps; lengthen it",
        )
    if simulation.record_every and phase.duration / simulation.record_every > limits.MAX_RECORDS:
        problems.error(
            "simulation.record_every",
            f"phase {scenario.name} would have more than {limits.MAX_RECORDS:,} rows; lengthen it",
        )
    if (
        simulation.record_every
        and phase.control_period / simulation.record_every > limits.MAX_RECORDS_PER_PERIOD
    ):
        problems.error(
            "simulation.record_every",
            f"it gives more than {limits.MAX_RECORDS_PER_PERIOD} rows in one control period; lengthen it",
        )
    targets = (scenario.target, *(mode.target for mode in scenario.modes))
    for name, aim in (
        (name, getattr(target, name)) for target in targets for name in ("primary", "secondary")
    ):
        if scenario.on_bench and aim and target_for(aim.toward).needs_orbit:
            problems.error(
                (*where, "target", name),
                f"the air bearing has no {aim.toward if isinstance(aim.toward, str) else 'ground'}; give a vector in"
                " laboratory axes",
            )


def build_scenario(
    name: str, law: Law, parameters: Mapping[str, Parameter], shared: Shared, problems: Problems
) -> Scenario:
    """Return one phase's scenario, checked on its own but not yet joined to the phases before it."""
    document = shared.document
    where = ("phases", name)
    phase = document.phases[name]
    initial = _initial(document, name, problems)
    start = {
        "initial.attitude": np.array([0.0, 0.0, 0.0, 1.0]),
        "initial.rate": np.zeros(3),
        **flatten("initial", initial),
    }
    nominal = {**shared.nominal, **start, PERIOD_KEY: np.array(phase.control_period)}
    nominal |= event_values(phase, where, problems)
    for component in COMPONENTS:
        component.complete_start(nominal, problems)
    designed = Cases.undispersed(nominal, shared.rules)
    for unphysical in unphysical_bodies(designed):
        if unphysical.where.any():
            problems.error(unphysical.keys[0], unphysical.message)
    sites = sites_of(document)
    target, profile = read_target(phase.target, law, designed.inertia_kg_m2()[0], sites, where, problems)
    scenario = Scenario(
        name=name,
        document=document,
        phase=phase,
        initial=initial,
        tuning=_merged(document.tuning, phase.tuning),
        target=target,
        profile=profile,
        law=with_targets(law, phase, designed.inertia_kg_m2()[0], sites, where, problems),
        estimator=estimator_of(phase, shared.written),
        learner=DIPOLE_LEARNER if phase.learn_dipole else None,
        parameters=parameters,
        nominal=nominal,
        rules=shared.rules,
        dispersions=_dispersions(name, phase, shared, nominal, problems),
        plugged=shared.plugged,
        faults=read_faults(phase, nominal, where, problems),
    )
    _check(scenario, problems)
    return replace(scenario, limits=read_requirements(scenario, shared.orbit_period_s, problems))

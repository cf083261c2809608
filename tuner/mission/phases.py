"""Builds a scenario from one `[phases.NAME]` table and the sections that all phases share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from tuner.errors import suggest
from tuner.flight import ESTIMATORS
from tuner.flight.law import Law
from tuner.mission import dispersions
from tuner.mission.cases import Cases, Rules
from tuner.mission.checks.problems import Problems
from tuner.mission.metrics import METRICS, NEEDS
from tuner.mission.nominal import Nominal, flatten, spread
from tuner.mission.parameters import Parameter, read_parameter
from tuner.mission.reading import limits, units
from tuner.mission.reading.fields import Choice, Quantity, Section, frozen, plain_word
from tuner.mission.reading.profile import read_profile
from tuner.mission.scenario import PERIOD_KEY, Limit, Scenario
from tuner.mission.schema.document import Document
from tuner.mission.schema.keys import Path, kind_at
from tuner.mission.schema.plan import Aim, Phase, Target
from tuner.mission.schema.surroundings import FORCES, TORQUES

_Section = TypeVar("_Section", bound=Section)


@dataclass(frozen=True)
class Shared:
    document: Document
    nominal: Nominal
    rules: Rules
    orbit_period_s: float | None


def find_law(phase: Phase, laws: Sequence[Law], where: Path, problems: Problems) -> Law | None:
    named = [
        law for law in laws if plain_word(law.name).replace("-", "") == plain_word(phase.law).replace("-", "")
    ]
    if not named:
        cure = suggest(phase.law, dict.fromkeys(law.name for law in laws))
        problems.error(
            (*where, "law"), f'there is no law "{phase.law}" (your own needs --plugin FILE); {cure}'
        )
        return None
    if phase.variant is None:
        return named[0]
    with problems.at((*where, "variant")):
        if not named[0].variant:
            raise ValueError(f"{named[0].name} has no variants; remove it")
        variant = Choice(tuple(law.variant for law in named)).read(
            phase.variant.lower().replace("ised", "ized")
        )
        return next(law for law in named if law.variant == variant)
    return None


def read_parameters(phase: Phase, law: Law, where: Path, problems: Problems) -> dict[str, Parameter]:
    settings = {**law.settings, **(ESTIMATORS[phase.estimator].settings if phase.estimator != "none" else {})}
    gains, extra = phase.gains or {}, phase.model_extra or {}
    if not isinstance(gains, dict):
        problems.error((*where, "gains"), "it must be a table, like gains.k = 3e4")
        return {}
    for name in gains.keys() - law.gains.keys():
        cure = (
            f"it is a setting, so write {name} without gains."
            if name in settings
            else suggest(name, law.gains)
        )
        problems.error((*where, "gains", name), f"{law.name} has no such gain; {cure}")
    for name in extra.keys() - settings.keys():
        cure = (
            f"it is a gain, so write gains.{name}"
            if name in law.gains
            else suggest(name, [*Phase.model_fields, *settings])
        )
        problems.error((*where, name), f"unknown key for {law.name}; {cure}")
    found = {}
    for declared, given, table in ((law.gains, gains, (*where, "gains")), (settings, extra, where)):
        for name, gain in declared.items():
            with problems.at((*table, name)):
                units.measure(gain.unit)  # a plug-in may declare anything
                found[name] = read_parameter(name, gain, given.get(name), phase.control_period)
    return found


def _merged(shared: _Section, own: _Section) -> _Section:
    return shared.model_copy(update={name: getattr(own, name) for name in own.model_fields_set})


def _target(
    phase: Phase, law: Law, inertia_kg_m2: np.ndarray, where: Path, problems: Problems
) -> tuple[Target, np.ndarray | None]:
    target, profile = phase.target, None
    if target.profile is not None:
        with problems.at((*where, "target", "profile")):
            profile = read_profile(target.profile)
        axes = {"primary": Aim(body=(0, 0, 1)), "secondary": Aim(body=(1, 0, 0))}
        target = target.model_copy(update={name: getattr(target, name) or aim for name, aim in axes.items()})
    elif law.name == "sdot" and target.primary is None:
        major = np.linalg.eigh(inertia_kg_m2)[1][:, -1]
        major *= np.sign(major[np.argmax(np.abs(major))])
        target = target.model_copy(update={"primary": Aim(body=frozen(major), toward="sun", either_way=True)})
    for name, aim in (("primary", target.primary), ("secondary", target.secondary)):
        if aim and (aim.toward is None) == (target.profile is None):
            problems.error(
                (*where, "target", name, "toward"),
                'give either toward = "nadir" (or another direction), or a target.profile',
            )
    if target.secondary and target.secondary.either_way:
        problems.error(
            (*where, "target", "secondary", "either_way"), "only the primary can point either way; remove it"
        )
    if target.secondary and not target.primary:
        problems.error((*where, "target", "secondary"), "there is no primary; call this one target.primary")
    elif (
        target.secondary
        and target.primary
        and (
            np.linalg.norm(np.cross(target.primary.body, target.secondary.body)) < 1e-3
            or (profile is None and target.primary.toward == target.secondary.toward)
        )
    ):
        problems.error(
            (*where, "target", "secondary"),
            "it is parallel to the primary, so it fixes nothing; choose another vector",
        )
    if law.name == "b-pointing" and not (target.primary and target.primary.toward == "field"):
        problems.error(
            (*where, "target"), 'b-pointing needs target.primary = { body = [1, 0, 0], toward = "field" }'
        )
    if law.name == "wheel-pid" and not target.primary:
        problems.error(
            (*where, "target"),
            'wheel-pid needs a target, like target.primary = { body = [0, 0, 1], toward = "nadir" }',
        )
    return target, profile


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
        given |= {dotted: ((*where, dotted), raw) for dotted, raw in dispersions.entries(table or {})}
    periods = [f"phases.{other}.control_period" for other in shared.document.phases]
    found = {}
    for dotted, (where, raw) in given.items():
        own = PERIOD_KEY if dotted == f"phases.{name}.control_period" else dotted
        if (isinstance(raw, str) and raw.lower() == "none") or own in periods:
            continue
        with problems.at(where):
            kind = kind_at(("phases", name, "control_period") if own == PERIOD_KEY else dotted.split("."))
            if own not in nominal or kind is None:
                if dotted.startswith("phases."):
                    raise ValueError(
                        "of a phase's keys only control_period is physical; vary gains and settings with"
                        " `tuner sweep`"
                    )
                raise ValueError(
                    "this key has no number in this mission to vary; give it a nominal value first"
                    if kind
                    else f"not a physical key; {suggest(dotted, [*nominal.keys() - {PERIOD_KEY}, *periods])}"
                )
            found[own] = dispersions.read_dispersion(kind, raw, nominal[own], shared.orbit_period_s)
    return dict(sorted(found.items()))


def _lacking(scenario: Scenario) -> dict[str, str]:
    """The effects that cannot act, each with its cure."""
    craft = scenario.document.spacecraft
    if scenario.on_bench:
        return dict.fromkeys(
            ("drag", "solar-pressure", "third-body", "gravity-gradient"), "it needs an orbit"
        )
    if craft.faces or (craft.size and craft.box_faces):
        return {}
    return dict.fromkeys(("drag", "solar-pressure"), "give spacecraft.size or spacecraft.faces")


def with_effects(scenario: Scenario) -> Scenario:
    """With the forces and torques that act, which depends on what is dispersed."""
    environment = scenario.document.environment
    idle = {*_lacking(scenario), *([] if scenario.has("spacecraft.residual_dipole") else ["residual-dipole"])}
    forces = () if scenario.rules.tle else FORCES if environment.forces is None else environment.forces
    torques = TORQUES if environment.torques is None else environment.torques
    return replace(
        scenario,
        forces=tuple(name for name in forces if name not in idle),
        torques=tuple(name for name in torques if name not in idle),
    )


def _limits(scenario: Scenario, orbit_period_s: float | None, problems: Problems) -> tuple[Limit, ...]:
    found = []
    for index, given in enumerate(scenario.phase.requirements):
        where, metric = ("phases", scenario.name, "requirements", str(index)), METRICS[given.metric]
        side = "below" if given.above is None else "above"
        if (given.below is None) == (given.above is None):
            problems.error(where, "give exactly one of below and above")
        elif metric not in scenario.metrics:
            problems.error((*where, "metric"), f"{metric.name} needs {NEEDS[metric.needs].replace('`', '')}")
        else:
            with problems.at((*where, side)):
                quantity = Quantity(metric.unit, f'"10 {metric.column_unit}"' if metric.unit else "0.3")
                threshold = quantity.read(getattr(given, side), orbit_period_s) * metric.scale
                found.append(
                    Limit(metric, side, float(f"{threshold:.14g}"), given.probability, given.confidence)
                )
    return tuple(found)


def check_timing(phase: Phase, where: Path, problems: Problems) -> None:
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
    if phase.detumbled.rate and phase.detumbled.energy_ratio:
        problems.error((*where, "detumbled"), "give either energy_ratio or rate")


def _check(scenario: Scenario, problems: Problems) -> None:
    where, phase, tuning = ("phases", scenario.name), scenario.phase, scenario.tuning
    lacking = _lacking(scenario)
    for name in ("forces", "torques"):
        for effect in lacking.keys() & set(getattr(scenario.document.environment, name) or ()):
            problems.error(f"environment.{name}", f"{effect} cannot act: {lacking[effect]}, or remove it")
    for actuator, count in (("magnetorquers", scenario.coil_count), ("wheels", scenario.wheel_count)):
        if actuator in scenario.law.drives and not count:
            problems.error(
                (*where, "law"), f"{scenario.law.name} drives {actuator}; add a [{actuator}] section"
            )
    if tuning.elites >= tuning.population:
        problems.error("tuning.elites", f"it must be less than the population of {tuning.population}")
    if phase.margins and not scenario.law.margins:
        problems.error(
            (*where, "margins"), f"{scenario.law.name} has no linear loop to take margins from; remove it"
        )
    for name, metric in (("energy", "energy"), ("momentum", "wheel_peak_fraction")):
        if getattr(phase.weights, name) and METRICS[metric] not in scenario.metrics:
            problems.error(
                (*where, "weights", name), f"it needs {NEEDS[METRICS[metric].needs].replace('`', '')}"
            )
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
    for name, aim in (("primary", scenario.target.primary), ("secondary", scenario.target.secondary)):
        if scenario.on_bench and aim and aim.toward in ("horizontal", "velocity", "orbit-normal"):
            problems.error(
                (*where, "target", name),
                f"the air bearing has no {aim.toward}; give a vector in laboratory axes",
            )


def build_scenario(
    name: str, law: Law, parameters: Mapping[str, Parameter], shared: Shared, problems: Problems
) -> Scenario:
    document, where = shared.document, ("phases", name)
    phase = document.phases[name]
    initial = _merged(document.initial, phase.initial)
    start = {
        "initial.attitude": np.array([0.0, 0.0, 0.0, 1.0]),
        "initial.rate": np.zeros(3),
        **flatten("initial", initial),
    }
    if document.wheels:
        spread(start, len(shared.nominal["wheels.axes"]), "wheels", problems)
    elif start.pop("initial.wheel_momentum").any():
        problems.error("initial.wheel_momentum", "there are no wheels; add a [wheels] section, or remove it")
    nominal = {**shared.nominal, **start, PERIOD_KEY: np.array(phase.control_period)}
    designed = Cases.undispersed(nominal, shared.rules)
    for fault in designed.body_faults():
        if fault.where.any():
            problems.error(fault.keys[0], fault.message)
    target, profile = _target(phase, law, designed.inertia_kg_m2()[0], where, problems)
    scenario = Scenario(
        name=name,
        document=document,
        phase=phase,
        initial=initial,
        tuning=_merged(document.tuning, phase.tuning),
        target=target,
        profile=profile,
        law=law,
        estimator=ESTIMATORS.get(phase.estimator),
        parameters=parameters,
        nominal=nominal,
        rules=shared.rules,
        dispersions=_dispersions(name, phase, shared, nominal, problems),
    )
    _check(scenario, problems)
    return replace(scenario, limits=_limits(scenario, shared.orbit_period_s, problems))

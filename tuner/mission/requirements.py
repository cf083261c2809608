"""Reads a phase's requirements: each one's metric, its limit, and the part of the phase over which it is judged."""

import re
from typing import Any

from tuner.errors import suggest
from tuner.inputs.fields import Quantity
from tuner.mission.problems import Problems
from tuner.mission.scenario import Scenario
from tuner.mission.schema.keys import Path
from tuner.mission.schema.plan import RequirementKeys
from tuner.model.metric import Limit, MetricInfo, Scope, ScopedMetric
from tuner.model.scope import LIGHTS, MAX_SCOPE_SITES

_MAX_ID_LENGTH = 60
_LEAST_PERCENTAGE = 2.0  # A wheel can pass its limit by a little, so a limit just over 1 may be meant.


def _cure_for_during(written: str, known: list[str]) -> str:
    """Return advice on an unknown name. The nearest known one would be only a part of a phrase, or its opposite."""
    if re.search(r"[\s,&+!]|^no[nt]?[-_]", written.strip(), re.IGNORECASE):
        return f'name what must hold, and several as a list like ["downlink", "station"], from: {", ".join(known)}'
    return suggest(written, known)


def _read_during(scenario: Scenario, raw: Any) -> Scope:
    """Return the scope that `during` names, or raise ValueError."""
    names = [raw] if isinstance(raw, str) else raw
    if not isinstance(names, list) or not names or not all(isinstance(name, str) for name in names):
        raise ValueError('give a name or a list of names, like ["downlink", "station"]')
    kinds = {"mode": list(scenario.phase.modes), "site": list(scenario.sites), "light": list(LIGHTS)}
    for name in names:
        meanings = [kind for kind, known in kinds.items() if name in known]
        if not meanings:
            cure = _cure_for_during(name, [known for each in kinds.values() for known in each])
            raise ValueError(
                f'"{name}" is no mode of this phase, no site, and not sunlight or eclipse; {cure}'
            )
        if len(meanings) > 1:
            other = "a site" if meanings[1] == "site" else f"the true {name}"
            raise ValueError(f'"{name}" is both a {meanings[0]} and {other}; rename the {meanings[0]}')
    modes, sites, lights = ([name for name in known if name in names] for known in kinds.values())
    for rivals in (modes, lights):
        if len(rivals) > 1:
            raise ValueError(
                f"all in the list must hold at once, and {rivals[0]} and {rivals[1]} never do; write a requirement"
                " for each"
            )
    if len(sites) > MAX_SCOPE_SITES:
        raise ValueError(
            f"all in the list must be in view at once, and the limit is {MAX_SCOPE_SITES} sites; write a requirement"
            " for each"
        )
    if lights and scenario.on_bench:
        raise ValueError(f"the air bearing has no eclipse; remove {lights[0]}")
    return Scope("".join(modes), tuple(sites), "".join(lights))


def _read_scope(scenario: Scenario, given: RequirementKeys, where: Path, problems: Problems) -> Scope | None:
    if (given.settle or 0.0) >= scenario.phase.duration:
        problems.error(
            (*where, "settle"), "it is as long as the phase, so nothing would be judged; shorten it"
        )
    with problems.at((*where, "during")):
        scope = Scope() if given.during is None else _read_during(scenario, given.during)
        return scope._replace(settle_s=given.settle or 0.0)
    return None


def _find_metric(scenario: Scenario, written: str, scope: Scope) -> MetricInfo:
    """Return the metric that a requirement names, within its scope, or raise ValueError."""
    known = scenario.known_metrics
    metric = known.get(written) or next((each for each in known.values() if each.column == written), None)
    if metric is None:
        raise ValueError(
            f'"{written}" is not a metric (your own needs --plugin FILE); {suggest(written, known)}'
        )
    owner = scenario.owner_of(metric)
    # A user's metric may read the errors too, and those are from the named mode's target.
    by_mode = scope.mode and (metric.is_of_target or owner in scenario.plugged)
    if metric not in (scenario.in_mode(scope.mode) if by_mode else scenario).metrics:
        within = f" in mode {scope.mode}" if by_mode else ""
        raise ValueError(f"{metric.name} needs {metric.needs.replace('`', '')}{within}")
    if not scope.suffix:
        return metric
    scoped = ScopedMetric.of(metric, scope)
    if owner is None or owner.scoped(scenario, scoped) is None:
        raise ValueError(f"{metric.name} is not taken over time, so it has no during or settle; remove those")
    return scoped


def _check_names(scenario: Scenario, limits: list[Limit], where: Path, problems: Problems) -> None:
    """Report a last requirement that cannot be told from an earlier one."""
    *earlier, last = limits
    if not last.id.isprintable() or len(last.id) > _MAX_ID_LENGTH:
        problems.error((*where, "id"), f"it must be one line of up to {_MAX_ID_LENGTH} characters")
    if last.id and any(other.id == last.id for other in earlier):
        problems.error((*where, "id"), f'an earlier requirement is also called "{last.id}"; rename one')
    if any(
        last.id in (each.name, each.column) for each in scenario.known_metrics.values() if each != last.metric
    ):
        problems.error(
            (*where, "id"), f'"{last.id}" is the name of another metric, which --metric could mean; rename it'
        )
    if any(other.metric.name == last.metric.name and other.metric != last.metric for other in earlier):
        problems.error(
            (*where, "during"), f"two columns would be called {last.metric.column}; rename a mode or a site"
        )


def _warn_of_percent(limit: Limit, where: Path, problems: Problems) -> None:
    """Warn of a limit on a fraction that looks like a percentage, since every case or none would meet it."""
    if limit.metric.plain.name.endswith("_fraction") and limit.threshold >= _LEAST_PERCENTAGE:
        problems.warn(
            (*where, limit.side),
            f"{limit.metric.plain.name} is a fraction, in which 1 is the whole, so {limit.threshold:g} decides nothing;"
            f' for a percentage, write "{limit.threshold:g} %"',
        )


def _warn_of_other_targets(scenario: Scenario, limit: Limit, where: Path, problems: Problems) -> None:
    """Warn of a pass that is judged from the phase's target, while a mode turns to that site."""
    scope = limit.metric.scope
    if scope.mode or not limit.metric.is_of_target:
        return
    for mode in scenario.modes:
        toward = mode.target.primary and mode.target.primary.toward
        if mode.target != scenario.target and isinstance(toward, dict) and toward.get("site") in scope.sites:
            problems.warn(
                (*where, "during"),
                f"it names no mode, so the error is from the phase's target; for that of mode {mode.name}, add"
                f' "{mode.name}" to the list',
            )


def read_requirements(
    scenario: Scenario, orbit_period_s: float | None, problems: Problems
) -> tuple[Limit, ...]:
    """Return the phase's requirements, and report those that are wrong."""
    found = []
    for index, given in enumerate(scenario.phase.requirements):
        where = ("phases", scenario.name, "requirements", str(index))
        side = "below" if given.above is None else "above"
        if (given.below is None) == (given.above is None):
            problems.error(where, "give exactly one of below and above")
            continue
        metric = None
        if (scope := _read_scope(scenario, given, where, problems)) is not None:
            with problems.at((*where, "metric")):
                metric = _find_metric(scenario, given.metric, scope)
        if metric is None:
            continue
        with problems.at((*where, side)):
            quantity = Quantity(metric.unit, f'"10 {metric.column_unit}"' if metric.unit else "0.3")
            threshold = quantity.read(getattr(given, side), orbit_period_s) * metric.scale
            rounded = float(f"{threshold:.14g}")
            preconditions = scenario.preconditions(metric)
            name = (given.id or "").strip()
            found.append(
                Limit(metric, side, rounded, given.probability, given.confidence, preconditions, name)
            )
            _check_names(scenario, found, where, problems)
            _warn_of_percent(found[-1], where, problems)
            _warn_of_other_targets(scenario, found[-1], where, problems)
    return tuple(found)

"""Overrides that would be silently undone, by a later one, by a phase's own keys or by a dispersion."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from tuner.mission.dispersions import entries
from tuner.mission.scenario import Scenario
from tuner.mission.schema import keys
from tuner.mission.schema.aliases import can_be_displaced, rivals
from tuner.model.cases import OWN
from tuner.model.numbering import keys_meant, unnumbered


def physical_key(scenario: Scenario, dotted: str) -> str:
    """Return the name of a mission file's dotted key among the scenario's nominal values."""
    path = keys.split_key(dotted)
    if path[:2] == ("phases", scenario.name):
        prefix = OWN if path[2:3] in (("control_period",), ("events",)) else ""
        return prefix + ".".join(path[2:])
    return ".".join(path)


def _is_absolute(scenario: Scenario, dotted: str) -> bool:
    return dotted in scenario.dispersions and not scenario.dispersions[dotted].about_nominal


def undoing_dispersions(
    scenarios: Iterable[Scenario], overridden: Iterable[str]
) -> Iterator[tuple[str, str]]:
    """Yield each key whose dispersion ignores its nominal value, with the key that switches that dispersion off."""
    for scenario in scenarios:
        for dotted in overridden:
            own = physical_key(scenario, dotted)
            if own == "initial.roll_pitch_yaw" and _is_absolute(scenario, "initial.attitude"):
                own = "initial.attitude"
            inherited = scenario.previous is not None and own.startswith(("initial.", "orbit."))
            for meant in keys_meant(own, scenario.nominal):
                if _is_absolute(scenario, meant) and not inherited:
                    yield (
                        dotted,
                        f"phases.{keys.quoted(scenario.name)}.dispersions.{scenario.key_name(meant)}",
                    )


def shadow_warnings(scenarios: Sequence[Scenario], overridden: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each override of a shared key that a phase replaces with its own."""
    for scenario in scenarios:
        phase = scenario.phase
        own = {
            "initial": {same for name in phase.initial.model_fields_set for same in (name, *rivals(name))},
            "tuning": phase.tuning.model_fields_set,
            "dispersions": dict(entries(phase.dispersions or {})).keys(),
        }
        for dotted in overridden:
            section, *rest = keys.split_key(dotted)
            if rest and rest[0] in own.get(section, ()):
                better = f"phases.{keys.quoted(scenario.name)}.{dotted}"
                yield f"{dotted}: it has no effect on phase {scenario.name}, which has its own; use {better}"


def _table_at(source: Mapping[str, Any], path: keys.Path) -> Any:
    node: Any = source
    for part in path:
        if isinstance(node, list) and part.isdigit() and int(part) < len(node):
            node = node[int(part)]
        else:
            node = node.get(part) if isinstance(node, dict) else None
    return node


def undone_overrides(source: Mapping[str, Any], overridden: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield each override that a later one has undone in this parsed mission, with what to say of it."""
    paths = [keys.split_key(dotted) for dotted in overridden]
    names = [".".join(path) for path in paths]
    for at, (dotted, path) in enumerate(zip(overridden, paths, strict=True)):
        of_each = unnumbered(names[at])
        table = _table_at(source, path[:-1])
        if of_each != names[at] and of_each in names[at + 1 :]:
            yield (
                dotted,
                f"it has no effect, since {of_each} comes after it and sets every sensor of the list; put that"
                " first, or give it a number too",
            )
        elif can_be_displaced(path[-1]) and isinstance(table, dict) and path[-1] not in table:
            yield dotted, "it has no effect, since later overrides fix the same thing; leave one of them out"

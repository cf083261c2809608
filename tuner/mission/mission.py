"""A loaded mission."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from tuner.errors import InputError, suggest
from tuner.flight import LAWS
from tuner.inputs import limits
from tuner.inputs.profile import read_profile_file
from tuner.inputs.text import PLAIN, read_text
from tuner.mission.checks.shadowing import undone_overrides
from tuner.mission.problems import Problems
from tuner.mission.resolve import resolve
from tuner.mission.scenario import Scenario
from tuner.mission.schema import keys
from tuner.mission.schema.document import Document
from tuner.model.component import Declared
from tuner.model.law import Law
from tuner.plugin.flight_link import FlightCode
from tuner.plugin.loading import kind_name, load_plugin
from tuner.registry import COMPONENTS, METRICS

_STRAIGHT_QUOTES = str.maketrans({"\u201c": '"', "\u201d": '"', "\u201e": '"'})


@dataclass(frozen=True, eq=False, repr=False)
class Origin:
    """The file, the overrides and the plug-ins that a mission came from, as a command line would give them."""

    path: Path
    text: str = ""
    overrides: Mapping[str, Any] = field(default_factory=dict)
    plugin_paths: tuple[Path, ...] = ()
    plugged: tuple[Law | Declared, ...] = ()
    warnings: tuple[str, ...] = ()


class Mission:
    """A validated mission. `name`, `phases`, `warnings` and `with_overrides` are its public parts."""

    def __init__(self, source: Mapping[str, Any], origin: Origin) -> None:
        problems = Problems(str(origin.path), origin.text, list(origin.overrides))
        self._origin = origin
        self._source = _with_files(source, origin.path.parent, problems)
        document, scenarios = resolve(self._source, origin.plugged, problems)
        for dotted, reason in undone_overrides(self._source, list(origin.overrides)):
            problems.warn(keys.split_key(dotted), reason)
        self._document: Document = document
        self._scenarios: Mapping[str, Scenario] = scenarios
        self.name: str = document.name or origin.path.stem
        self.phases: tuple[str, ...] = tuple(scenarios)
        self.warnings: tuple[str, ...] = (*origin.warnings, *problems.warnings)

    def __repr__(self) -> str:
        return f"<Mission {self.name}: {', '.join(self.phases)}>"

    def with_overrides(self, overrides: Mapping[str, Any]) -> "Mission":
        """Return a copy with some dotted keys changed, like `--set`.

        Parameters
        ----------
        overrides
            Values by dotted key.
        """
        changed = replace(
            self._origin, overrides=keys.in_order([*self._origin.overrides.items(), *overrides.items()])
        )
        return Mission(keys.overridden(self._source, overrides, self._origin.overrides), changed)

    def _flying(self, codes: Mapping[str, FlightCode]) -> "Mission":
        """Return a copy in which these phases run exported C in place of the built-in controller."""

        def flown(scenario: Scenario) -> Scenario:
            previous = scenario.previous and flown(scenario.previous)
            return replace(scenario, previous=previous, flight_code=codes.get(scenario.name))

        mission = copy.copy(self)
        mission._scenarios = {name: flown(scenario) for name, scenario in self._scenarios.items()}
        return mission

    def _select(self, phases: str | Iterable[str] | None) -> list[Scenario]:
        wanted = [phases] if isinstance(phases, str) else list(phases or self.phases)
        for name in wanted:
            if name not in self.phases:
                raise InputError(
                    f"--phase {name}: the mission has no such phase; {suggest(name, self.phases)}"
                )
        return [scenario for name, scenario in self._scenarios.items() if name in wanted]


def _with_files(source: Mapping[str, Any], folder: Path, problems: Problems) -> dict[str, Any]:
    """Return the source with the files that it names read in, so that the mission stands alone."""
    whole = keys.overridden(source, {})
    orbit = whole.get("orbit")
    phases = whole.get("phases")
    for name in ("tle", "omm"):
        if (
            isinstance(orbit, dict)
            and isinstance(orbit.get(name), str)
            and re.fullmatch(r"[^\n{<=]+\.[a-zA-Z]\w*|[^\s{<=]+", orbit[name])
        ):
            with problems.at(("orbit", name)):
                orbit[name] = read_text(folder / orbit[name], limits.MAX_MISSION_BYTES)
    for name, phase in phases.items() if isinstance(phases, dict) else ():
        modes = phase.get("modes") if isinstance(phase, dict) else None
        owners = {("modes", mode): table for mode, table in modes.items()} if isinstance(modes, dict) else {}
        for within, table in [((), phase), *owners.items()]:
            target = table.get("target") if isinstance(table, dict) else None
            if isinstance(target, dict) and isinstance(target.get("profile"), str):
                with problems.at(("phases", name, *within, "target", "profile")):
                    target["profile"] = read_profile_file(folder / target["profile"])
    problems.stop_if_any()
    return whole


def parse_mission(text: str, path: Path) -> dict[str, Any]:
    """Parse a mission's text as TOML, forgiving a word processor's punctuation. `path` is only for messages."""
    if keys.nesting(text) > limits.MAX_NESTING:
        raise InputError(
            f"{path}: tables or lists nest more than {limits.MAX_NESTING} deep; no mission needs that"
        )
    try:
        return tomllib.loads(text)
    except ValueError:
        pass  # perhaps only because a word processor changed the punctuation
    try:
        return tomllib.loads(text.translate(PLAIN).translate(_STRAIGHT_QUOTES))
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip()[:120] if found else ""
        advice = 'put a value with a unit in quotes, like "600 km", and use a decimal point'
        if "overwrite" in str(error) or "twice" in str(error):
            advice = "this key or section is given twice; keep one"
        raise InputError(
            f"{path}{', line ' + found[1] if found else ''}: {line}: not valid TOML"
            f" ({str(error).split(' (at')[0]}); {advice}"
        ) from None


def _taken_names(item: Law | Declared, plugged: Sequence[Law | Declared]) -> set[str]:
    rivals = (*LAWS, *COMPONENTS, *plugged)
    names = {other.name for other in rivals if isinstance(other, Law) == isinstance(item, Law)}
    columns = {"case", "status", "ends_faster", "start_time", *METRICS, *(m.column for m in METRICS.values())}
    columns |= {
        "start_time_s",
        *(metric.column for other in plugged for metric in getattr(other, "metrics", ())),
    }
    return names if isinstance(item, Law) else names | columns


def load(
    path: str | PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    plugins: Sequence[str | PathLike[str]] = (),
) -> Mission:
    """Read a mission file.

    Parameters
    ----------
    path
        The TOML file.
    overrides
        Values by dotted key, as `--set` gives them.
    plugins
        Files that hold your own laws, torques or metrics.
    """
    path = Path(path)
    warnings: list[str] = []
    text = read_text(path, limits.MAX_MISSION_BYTES, warnings.append)
    source = keys.overridden(parse_mission(text, path), overrides or {})
    paths = (Path(plugins),) if isinstance(plugins, str | PathLike) else tuple(map(Path, plugins))
    return Mission(
        source, Origin(path, text, dict(overrides or {}), paths, load_plugins(paths), tuple(warnings))
    )


def load_plugins(paths: Iterable[Path]) -> tuple[Law | Declared, ...]:
    """Return all that these files declare, and refuse a name that is taken."""
    plugged: list[Law | Declared] = []
    for plugin in paths:
        for item in load_plugin(plugin):
            if {item.name, *(m.column for m in getattr(item, "metrics", ()))} & _taken_names(item, plugged):
                raise InputError(
                    f'{plugin}: there is already a {kind_name(item)} called "{item.name}"; give yours another name'
                )
            plugged.append(item)
    return tuple(plugged)

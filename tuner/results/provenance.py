"""What a result was made from."""

import os
import re
import shlex
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from datetime import date, time
from importlib import metadata
from json import dumps
from typing import Any

from pydantic import BaseModel

from tuner.mission.keys import split_key
from tuner.mission.mission import Mission
from tuner.mission.scenario import Scenario
from tuner.results.files import digest, plain
from tuner.simulation.gains import GainTable

_LIBRARIES = (
    "numpy",
    "numba",
    "scipy",
    "pygmo",
    "distributed",
    "pandas",
    "pyarrow",
    "ppigrf",
    "pyerfa",
    "pymsis",
    "sgp4",
)
_ALREADY_RESOLVED = (
    "gains",
    "dispersions",
    "initial",
    "tuning",
    "requirements",
    "target",
    "law",
    "variant",
    "estimator",
)


def _dump(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return {name: _dump(getattr(value, name)) for name in type(value).model_fields}
    return [_dump(item) for item in value] if isinstance(value, tuple) else value


def resolved(scenario: Scenario) -> dict[str, Any]:
    document = scenario.document
    return {
        "laws": [
            {"name": law.name, "variant": law.variant, "plugin_sha256": law.digest} for law in scenario.laws
        ],
        "settings": {
            name: value for name, value in _dump(scenario.phase).items() if name not in _ALREADY_RESOLVED
        },
        "target": _dump(scenario.target) | {"profile": scenario.profile},
        "starts_on_target": [name for name, value in scenario.initial if value == "target"],
        "parameters": {
            name: {"value": p.value, "search": p.bounds or p.searched, "components": p.components}
            for name, p in scenario.parameters.items()
        },
        "nominal": {scenario.key_name(dotted): value for dotted, value in scenario.nominal.items()},
        "rules": asdict(scenario.rules),
        "dispersions": {
            scenario.key_name(dotted): asdict(given) for dotted, given in scenario.dispersions.items()
        },
        "requirements": [{**asdict(limit), "metric": limit.metric.column} for limit in scenario.limits],
        "tuning": _dump(scenario.tuning),
        "models": {
            "gravity": document.environment.gravity,
            "field": _dump(document.environment.field),
            "atmosphere": _dump(document.environment.atmosphere),
            "forces": scenario.forces,
            "torques": scenario.torques,
            "box_faces": document.spacecraft.box_faces,
            "two_sided_faces": [face.two_sided for face in document.spacecraft.faces],
            "saturation": document.magnetorquers and document.magnetorquers.saturation,
            "pwm_bits": document.magnetorquers and document.magnetorquers.pwm_bits,
            **_dump(document.simulation),
        },
    }


def resolved_inputs(mission: Mission) -> dict[str, Any]:
    """Every phase in SI. `[export]` is left out, so changing it costs no new search."""
    return plain({name: resolved(scenario) for name, scenario in mission._scenarios.items()})


def flight_fingerprint(scenario: Scenario, table: GainTable) -> str:
    """Of all that a campaign's verdict on a phase rests on, and not of how its gains were found."""
    inputs = [resolved(link) | {"tuning": None, "parameters": table[link.name]} for link in scenario.chain]
    return digest([scenario.name, inputs])


def library_versions() -> dict[str, str | None]:
    versions: dict[str, str | None] = {}
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = None
    return versions


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{dumps(name)} = {_toml(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return value.isoformat() if isinstance(value, date | time) else dumps(plain(value), ensure_ascii=False)


def setting_text(value: Any) -> str:
    """As `--set` would take it."""
    return value if isinstance(value, str) and re.search(r"\s\S*[a-zA-Z]|^[a-z]+-", value) else _toml(value)


def command_line(words: Iterable[Any]) -> str:
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["tuner", *map(str, words)])


def _without_values(mission: Mission) -> Iterator[tuple[str, Any]]:
    """The overrides, less those that would displace a value from `--gains`."""
    for dotted, value in mission._origin.overrides.items():
        path = split_key(dotted)
        if path[0] == "phases" and len(path) > 2:
            setting = mission._scenarios[path[1]].parameters.get(path[2])
            if path[2] == "gains" or (setting and setting.searched and path[3:] not in ((), ("search",))):
                continue
            if setting and setting.searched and isinstance(value, dict):
                value = {"search": value["search"]}
        yield dotted, value


def mission_words(mission: Mission, for_gains: bool = False) -> list[str]:
    """The arguments that load this mission again; `for_gains` if a gain file is to go with them."""
    origin = mission._origin
    kept = dict(_without_values(mission)) if for_gains else origin.overrides
    words = [str(origin.path)]
    for dotted, value in kept.items():
        words += ["--set", f"{dotted}={setting_text(value)}"]
    for plugin in origin.plugin_paths:
        words += ["--plugin", str(plugin)]
    return words

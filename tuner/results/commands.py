"""The commands that are printed beside results. Each gives the same numbers again."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, time
from json import dumps
from pathlib import Path
from typing import Any

import numpy as np

from tuner.mission.mission import Mission
from tuner.mission.schema.keys import in_order, parse_value, split_values
from tuner.results.gain_file import read_gains, stored_phases
from tuner.results.points import TABLE_FILE
from tuner.results.quoting import shell_words
from tuner.results.reader import Results
from tuner.simulation.gains import known_values

# Any other option of a manifest is printed as the flag of its own name, so a new study needs no line here.
_SPELLED_OTHERWISE = (
    "case",
    "cases",
    "total",
    "sampling",
    "logs",
    "estimate",
    "columns",
    "metrics",
    "of",
    "vary",
)
_NOT_FLAGS = (
    "points",
    "labels",
    "flown",
    "other_gains",
    "stress_fingerprint",
    "log_sha256",
    "mission_text",
    "started_ns",
)


def as_toml(value: Any) -> str:
    """Return a value as one line of TOML."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{dumps(name)} = {as_toml(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    if isinstance(value, float) and not math.isfinite(value):
        return repr(value)
    return (
        value.isoformat() if isinstance(value, date | time) else dumps(value, ensure_ascii=False, default=str)
    )


def setting_text(value: Any) -> str:
    """Return a value as `--set` would take it."""
    wordy = isinstance(value, str) and re.search(r"\s\S*[a-zA-Z]|^[a-z]+-", value)
    return value if wordy and parse_value(value) == value else as_toml(value)


def command_line(words: Iterable[Any]) -> str:
    """Return the `tuner` command with these arguments, quoted for this system's shell."""
    return shell_words(["tuner", *words])


def repeated(option: str, values: Iterable[Any] | None) -> list[str]:
    """Return the arguments that give an option once for each value."""
    return [word for value in values or () for word in (option, str(value))]


def mission_words(mission: Mission, more: Mapping[str, Any] | None = None) -> list[str]:
    """Return the arguments that load this mission again, with `more` overrides after its own."""
    origin = mission._origin
    settings = in_order([*origin.overrides.items(), *(more or {}).items()])
    return [
        str(origin.path),
        *repeated("--set", (f"{dotted}={setting_text(value)}" for dotted, value in settings.items())),
        *repeated("--plugin", origin.plugin_paths),
        *repeated(
            "--flight-code",
            {each.flight_code.folder for each in mission._scenarios.values() if each.flight_code},
        ),
    ]


def words_to_simulate(
    mission: Mission, folder: Path | str, point: int | None = None, more: Mapping[str, Any] | None = None
) -> list[str]:
    """Return the arguments that simulate a folder's gains.

    A value that the mission or `--set` would displace is set again.
    """
    given = read_gains(folder, mission, [], point)
    restored = {}
    for phase, entry in stored_phases(folder, point)[1].items():
        scenario = mission._scenarios[phase]
        would_use = known_values(scenario, given)
        for name, value in (entry["gains"] | entry["settings"]).items():
            if not np.array_equal(would_use[name], value):
                parameter = scenario.parameters[name]
                with_unit = f"{value} {parameter.declared.unit}".strip()
                restored[parameter.key(phase)] = value if parameter.is_gain else with_unit
    return [
        *mission_words(mission, in_order([*restored.items(), *(more or {}).items()])),
        "--gains",
        str(folder),
        *repeated("--point", None if point is None else [point]),
    ]


def _vary_words(points: Sequence[Mapping[str, Any]], varied: Sequence[str]) -> list[str]:
    lists = []
    for dotted in varied:
        values = list({as_toml(point[dotted]): point[dotted] for point in points}.values())
        text = ",".join(map(setting_text, values))
        lists.append(f"{dotted}={text if split_values(text) == values else ','.join(map(as_toml, values))}")
    return repeated("--vary", lists)


def own_words(results: Results, cases: int | str | None = None) -> list[Any]:
    """Return the command that made a folder, or the same with other `cases`."""
    manifest = results.manifest
    options = manifest["options"]
    words = [manifest["command"], *manifest["mission_arguments"], *options.get("logs", ())]
    words += repeated("--estimate", options.get("estimate"))
    words += repeated("--columns", map("=".join, options.get("columns", {}).items()))
    if list(results.phases) != list(manifest["inputs"]):
        words += repeated("--phase", results.phases)
    if "gain_arguments" in manifest:
        words += manifest["gain_arguments"]
    elif manifest["given_gains"] and words[0] in ("simulate", "montecarlo"):
        # The first release did not record where its gains came from, but it kept them in its own folder.
        words += ["--gains", results.path]
    campaigns = [p["montecarlo"] for p in results.summary.get("phases", {}).values() if "montecarlo" in p]
    if campaigns:
        counted = "auto" if any("first_look" in campaign for campaign in campaigns) else campaigns[0]["cases"]
        cases = cases or counted
    more = {
        "--case": options.get("case"),
        "--cases": cases or options.get("total") or options.get("cases") or manifest.get("cases"),
        "--sampling": None if options.get("sampling") == "random" else options.get("sampling"),
        **{
            f"--{name.replace('_', '-')}": value
            for name, value in options.items()
            if name not in _SPELLED_OTHERWISE + _NOT_FLAGS
        },
        "--seed": manifest["seed"],
    }
    words += repeated("--metric", options.get("metrics")) + repeated("--of", options.get("of"))
    if "labels" in options:
        words += ["--table", results.path / TABLE_FILE]
    words += _vary_words(options.get("points", ()), options.get("vary", ()))
    for flag, value in more.items():
        if value is True:
            words.append(flag)
        elif isinstance(value, list):
            words += repeated(flag, value)
        elif value is not None and value is not False:
            words += [flag, value]
    return words

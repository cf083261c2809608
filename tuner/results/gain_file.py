"""Reads given gains: from gains.json, or from a mapping."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np

from tuner.errors import InputError, suggest
from tuner.inputs import units
from tuner.inputs.fields import Count, plain_word
from tuner.mission.mission import Mission
from tuner.mission.parameters import Parameter, quantity_of
from tuner.mission.scenario import Scenario
from tuner.mission.schema import keys
from tuner.results.points import is_sweep, point_folder, stored_point
from tuner.results.reader import Results, read_json
from tuner.results.schema import GivenEntry
from tuner.version import FORMAT

GainSource = str | PathLike[str] | Results | Mapping[str, Mapping[str, Any]]


def as_gain_file(given: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Return gains given in Python as a file that `--gains` reads to the same effect."""
    phases: dict[str, GivenEntry] = {
        phase: {"gains": cast(dict[str, Any], gains), "given_directly": True}
        for phase, gains in given.items()
    }
    return {"format": FORMAT, "phases": phases}


def _entries(source: GainSource) -> tuple[str, Mapping[str, GivenEntry]]:
    if isinstance(source, Mapping):
        return "gains", as_gain_file(source)["phases"]
    path = source.path if isinstance(source, Results) else Path(source)
    if path.is_dir():
        if not (path / "gains.json").is_file():
            Results(path)
            raise InputError(
                f"--gains {path}: it has no gains.json yet; run the same `tuner tune` again to finish it"
            )
        path /= "gains.json"
    phases = read_json(path).get("phases")
    if not isinstance(phases, dict):
        raise InputError(f'{path}: it needs "phases": {{NAME: {{"law": ..., "gains": {{...}}}}}}')
    return str(path), phases


def _at_point(entry: GivenEntry, row: Mapping[str, Any]) -> GivenEntry:
    def value(name: str, given: Any) -> Any:
        suffix = units.si_suffix(entry["units"][name])
        if isinstance(given, list):
            return [row.get(f"{name}_{axis}{suffix}", part) for axis, part in zip("xyz", given, strict=True)]
        return row.get(name + suffix, given)

    return {
        **entry,
        "gains": {name: value(name, given) for name, given in entry["gains"].items()},
        "settings": {name: value(name, given) for name, given in entry["settings"].items()},
    }


def _of_sweep(folder: Path, point: int | None) -> tuple[str, Mapping[str, GivenEntry]]:
    stored = stored_point(folder, point)
    if "phases" in stored:
        return f"{folder}, point {point}", stored["phases"]
    assert point is not None
    if not (point_folder(folder, point) / "gains.json").is_file():
        raise InputError(
            f"--point {point}: {folder} has no gains for it; its search failed, or the sweep must be finished; choose a"
            " point that has some"
        )
    return _entries(point_folder(folder, point))


def stored_phases(
    source: GainSource | None, point: int | None = None
) -> tuple[str, Mapping[str, GivenEntry]]:
    """Return where the gains come from, and each phase's entry.

    A point of a trade-off takes the place of the chosen one. A sweep has no chosen point.
    """
    if source is not None and not isinstance(source, Mapping):
        path = source.path if isinstance(source, Results) else Path(source)
        if is_sweep(path):
            return _of_sweep(path, point)
    if point is None:
        return ("", {}) if source is None else _entries(source)
    if source is None or isinstance(source, Mapping):
        raise InputError(
            "--point: it chooses from a trade-off or a sweep; add --gains with the folder that holds one"
        )
    origin, entries = _entries(source)
    tables = Results(Path(origin).parent).tradeoff
    if not tables:
        raise InputError(
            f"--point: {Path(origin).parent} holds no trade-off, and no sweep of this release; make one with"
            " `tuner tradeoff` or `tuner sweep`"
        )
    point = Count(0, max(map(len, tables.values())) - 1).read_option("--point", point)
    # A phase whose front is shorter has no such point, and so no gains.
    return origin, {
        phase: _at_point(entry, tables[phase].iloc[point].to_dict()) if phase in tables else entry
        for phase, entry in entries.items()
        if phase not in tables or point < len(tables[phase])
    }


def is_set_by(overrides: Iterable[str], phase: str, parameter: Parameter) -> bool:
    """Return True if one of these dotted keys gives a gain or a setting its value."""
    own = parameter.path(phase)
    paths = map(keys.split_key, overrides)
    return parameter.value is not None and any(
        path in (own, (*own, "value")) or (len(path) > 2 and path == own[: len(path)]) for path in paths
    )


def _read_phase(
    mission: Mission, scenario: Scenario, entry: GivenEntry, where: str, warnings: list[str]
) -> dict[str, np.ndarray]:
    if (
        not isinstance(entry, Mapping)
        or "gains" not in entry
        or not all(isinstance(entry.get(part, {}), Mapping) for part in ("gains", "settings", "units"))
    ):
        raise InputError(f'{where}: it needs {{"law": ..., "gains": {{...}}}}')
    law = scenario.law
    if "sign" in entry:
        raise InputError(
            f"{where}: this is an export, in on-board units and signs; pass the results folder that it came"
            " from"
        )
    made_for = f"{entry.get('law') or law.name} {entry.get('variant') or law.variant}".strip()
    if plain_word(made_for) != plain_word(f"{law.name} {law.variant}"):
        raise InputError(
            f"{where}: these gains are for {made_for}, but the phase uses"
            f" {law.name}{f' {law.variant}'.rstrip()}; tune it again"
        )
    if entry.get("control_period_s", scenario.phase.control_period) != scenario.phase.control_period:
        warnings.append(
            f"{where}: these gains were made for a control period of {entry['control_period_s']} s, and the"
            f" mission has {scenario.phase.control_period:g} s"
        )
    for torque in set(entry.get("plugin_torques", ())) - set(scenario.torques):
        warnings.append(
            f'{where}: these gains were simulated with your torque "{torque}", which is now left out; add --plugin'
        )
    if unused := sorted(entry.get("settings", {}).keys() - scenario.parameters.keys()):
        warnings.append(
            f"{where}: these gains were simulated with {', '.join(unused)}, which this phase does not have"
        )
    values = {}
    for name, raw in {**entry.get("settings", {}), **entry.get("gains", {})}.items():
        if name not in scenario.parameters:
            if name in entry.get("gains", {}):
                raise InputError(
                    f"{where}.gains.{name}: {law.name} has no such gain; {suggest(name, scenario.parameters)}"
                )
            continue
        parameter = scenario.parameters[name]
        if name in entry.get("from_hardware", ()) and parameter.value is not None:
            if parameter.is_default and np.any(parameter.value != raw):
                warnings.append(
                    f"{where}: {name} follows the hardware, so it is no longer {raw}; set it, to keep that"
                )
            continue
        quantity = quantity_of(
            parameter.declared, scenario.phase.control_period, bare=True, equivalents=parameter.equivalents
        )
        try:
            scale = (
                1.0
                if isinstance(raw, str)
                else units.factor(str(entry.get("units", {}).get(name, quantity.unit)), quantity.unit, True)
            )
            value = np.array(quantity.read(raw)) * scale
        except ValueError as fault:
            raise InputError(f"{where}.gains.{name}: {fault}") from None
        # A setting that the mission fixes is part of the design under test, not a result of the search.
        fixed = (
            not (parameter.is_gain or parameter.is_default)
            and parameter.value is not None
            and not parameter.searched
            and "given_directly" not in entry
        )
        if is_set_by(mission._origin.overrides, scenario.name, parameter):
            if not np.array_equal(value, np.asarray(parameter.value)):
                warnings.append(f"{where}: {name} is overridden, so the value from here is not used")
        elif fixed and not np.array_equal(value, np.asarray(parameter.value)):
            warnings.append(
                f"{where}: these gains were made with {name} = {value.tolist()}, and the mission sets"
                f" {np.asarray(parameter.value).tolist()}"
            )
        elif not fixed:
            values[name] = value
    return values


def read_gains(
    source: GainSource | None, mission: Mission, warnings: list[str], point: int | None = None
) -> dict[str, dict[str, np.ndarray]]:
    """Return the given gains by phase, in SI. A value given with `--set` wins over the file's."""
    origin, entries = stored_phases(source, point)
    if source is None:
        return {}
    if not entries.keys() & set(mission.phases):
        raise InputError(
            f"{origin}: it has gains for {', '.join(entries) or 'no phase'}, but the mission's phases are"
            f" {', '.join(mission.phases)}"
        )
    for name in entries.keys() - set(mission.phases):
        warnings.append(f"{origin}: the mission has no phase {name}; {suggest(name, mission.phases)}")
    return {
        name: _read_phase(mission, scenario, entries[name], f"{origin}: phases.{name}", warnings)
        for name, scenario in mission._scenarios.items()
        if name in entries
    }

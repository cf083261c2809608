"""What a result was made from."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib import metadata
from typing import Any

from pydantic import BaseModel

from tuner.flight.machine import ModeSwitch
from tuner.inputs.fields import Raw
from tuner.mission.mission import Mission
from tuner.mission.scenario import Scenario
from tuner.mission.schema.keys import kind_at
from tuner.model.cases import Nominal
from tuner.model.metric import Limit
from tuner.registry import SECTIONS
from tuner.results.files import digest, plain
from tuner.simulation.gains import GainTable

_AFFECT_NUMBERS = (
    "numpy",
    "numba",
    "llvmlite",
    "scipy",
    "pygmo",
    "pint",
    "ppigrf",
    "pyerfa",
    "pymsis",
    "sgp4",
)
_ONLY_CARRY = ("distributed", "pandas", "pyarrow")
# Sections that are resolved for each phase, or that change no number.
_ELSEWHERE = ("format", "name", "initial", "dispersions", "tuning", "export", "phases")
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
    "modes",
    "first_mode",
    "events",
    "wheels",
    "load",
)


def _dump(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return {name: _dump(getattr(value, name)) for name in type(value).model_fields}
    return [_dump(item) for item in value] if isinstance(value, tuple) else value


def _other_keys(section: BaseModel, nominal: Nominal, prefix: str = "") -> dict[str, Any]:
    """Return every key that is not among the nominal numbers. It follows the schema, so no new key is left out."""
    found: dict[str, Any] = {}
    for name, value in section:
        dotted = prefix + name
        if isinstance(value, BaseModel) and dotted not in _ELSEWHERE:
            found |= _other_keys(value, nominal, f"{dotted}.")
        elif isinstance(value, tuple) and value and isinstance(value[0], BaseModel):
            for at, item in enumerate(value):
                found |= _other_keys(item, nominal, f"{dotted}.{at}.")
        elif name in SECTIONS and not prefix and isinstance(value, dict):
            for own, table in value.items():
                found |= _other_keys(table, nominal, f"{dotted}.{own}.")
        elif value is None:  # so that a new optional key changes no fingerprint
            continue
        elif dotted not in (*nominal, *_ELSEWHERE) and not isinstance(kind_at(dotted.split(".")), Raw):
            found[dotted] = value
    return found


def _requirement(limit: Limit) -> dict[str, Any]:
    stated = {name: getattr(limit, name) for name in ("side", "threshold", "probability", "confidence")}
    metric = limit.metric
    if metric.scope.suffix or metric.name.startswith("keep_out_"):  # No list of metrics has its column.
        stated |= {"name": metric.plain.name, "unit": metric.unit}
    return {"metric": metric.column, **stated, **limit.naming}


def _switch(switch: ModeSwitch) -> dict[str, Any]:
    """Return a switch's fields. Only one on a pass has a site and a lead, so that others keep their fingerprints."""
    return {
        name: value
        for name, value in switch._asdict().items()
        if switch.site or name not in ("site", "lead_s")
    }


def _settings(scenario: Scenario) -> dict[str, Any]:
    settings = {name: value for name, value in _dump(scenario.phase).items() if name not in _ALREADY_RESOLVED}
    if settings["start"] and not scenario.keeps_estimator:
        del settings["start"]["keep_estimator"]
    return settings


def resolved(scenario: Scenario) -> dict[str, Any]:
    """Return all of a phase's inputs in SI, as the manifest stores them."""
    document = scenario.document
    other = _other_keys(scenario.document, scenario.nominal)
    plugins = [
        {"name": own.name, "plugin_sha256": own.digest, "metrics": list(map(asdict, own.metrics))}
        for own in scenario.plugged
    ]
    optional: dict[str, Any] = {"plugins": plugins, "aims_by_sun_sensors": scenario.aims_by_sun_sensors}
    optional |= {"faults": scenario.faults, "first_mode": scenario.first_mode}
    if set(scenario.wheel_orders) != {"coast"}:
        optional["wheel_orders"] = scenario.wheel_orders
    if scenario.flight_code:
        optional["flight_code"] = scenario.flight_code.digest
    if any(scenario.loads_W):
        optional["loads_W"] = scenario.loads_W
    optional["modes"] = {
        mode.name: {part: resolved(alone).get(part) for part in ("laws", "target", "aims_by_sun_sensors")}
        | {"switches": [_switch(switch) for switch in mode.switches]}
        | ({"like": mode.like} if mode.like else {})
        for mode, alone in zip(scenario.modes, scenario.in_modes, strict=True)
    }
    return {name: value for name, value in optional.items() if value} | {
        "laws": [
            {"name": law.name, "variant": law.variant, "plugin_sha256": law.digest} for law in scenario.laws
        ],
        "settings": _settings(scenario),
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
        "requirements": list(map(_requirement, scenario.limits)),
        "tuning": _dump(scenario.tuning),
        # Format 1 has these under their own names, which exports read.
        "models": {
            "gravity": document.environment.gravity,
            "field": _dump(document.environment.field),
            "atmosphere": _dump(document.environment.atmosphere),
            "forces": scenario.forces,
            "torques": scenario.torques,
            "box_faces": document.spacecraft.box_faces,
            "two_sided_faces": [face.two_sided for face in document.spacecraft.faces],
            "saturation": other.get("magnetorquers.saturation"),
            "pwm_bits": other.get("magnetorquers.pwm_bits"),
            **_dump(document.simulation),
        },
        "other_keys": other,
    }


def resolved_inputs(mission: Mission) -> dict[str, Any]:
    """Return every phase's inputs in SI. `[export]` is left out, so changing it costs no new search."""
    return plain({name: resolved(scenario) for name, scenario in mission._scenarios.items()})


def _chain_fingerprint(chain: Mapping[str, Mapping[str, Any]], values: Mapping[str, Any]) -> str:
    inputs = [{**link, "tuning": None, "parameters": values[name]} for name, link in chain.items()]
    return digest([list(chain)[-1], inputs])


def flight_fingerprint(scenario: Scenario, table: GainTable) -> str:
    """Return a hash of all that a verdict on a phase rests on, and not of how its gains were found."""
    return _chain_fingerprint({link.name: resolved(link) for link in scenario.chain}, table)


def stored_chain(inputs: Mapping[str, Any], phase: str) -> list[str]:
    """Return the phases of a manifest's inputs that lead to this one, and then itself."""
    start = inputs[phase]["settings"]["start"]
    return [*stored_chain(inputs, start["after"]), phase] if start else [phase]


def stored_flight_fingerprint(inputs: Mapping[str, Any], phase: str, values: Mapping[str, Any]) -> str:
    """Return `flight_fingerprint` from a manifest's inputs and each phase's gains and settings."""
    return _chain_fingerprint({name: inputs[name] for name in stored_chain(inputs, phase)}, values)


def library_versions(affecting_numbers: bool = False) -> dict[str, str | None]:
    """Return the installed version of each library, or only of those that compute numbers."""
    versions: dict[str, str | None] = {}
    for name in _AFFECT_NUMBERS + (() if affecting_numbers else _ONLY_CARRY):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = None
    return versions

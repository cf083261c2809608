"""The value that a mission gives a dotted key, and how to write another."""

from typing import Any

import numpy as np
from pydantic import BaseModel

from tuner.errors import InputError, suggest
from tuner.inputs.fields import InOtherUnit, Quantity
from tuner.mission.checks.shadowing import physical_key
from tuner.mission.scenario import Scenario
from tuner.mission.schema import keys
from tuner.model.numbering import keys_meant


def with_unit(value: Any, unit: str) -> Any:
    """Return a value as a mission file would state it, rounded to 14 digits to remove arithmetic noise."""
    rounded = np.vectorize(lambda number: float(f"{number:.14g}"))(value)
    listed = rounded.item() if rounded.size == 1 else rounded.tolist()
    return f"{listed} {unit}" if unit else listed


def _walk(node: Any, path: keys.Path) -> Any:
    for part in path:
        if isinstance(node, BaseModel):
            node = getattr(node, part, None)
        elif isinstance(node, dict):
            node = node.get(part)
        elif isinstance(node, tuple) and part.isdigit() and int(part) < len(node):
            node = node[int(part)]
        else:
            return None
    return node


def stated_value(
    scenario: Scenario, dotted: str, option: str, each: bool = False
) -> tuple[np.ndarray, Quantity]:
    """Return a key's value in SI, and its kind.

    The value has the shape that the file gives it, or else follows from other keys. With `each`, a single value
    for all the coils or wheels is repeated for each. `option` names the command's option in an error.
    """
    path = keys.split_key(dotted)
    links = {link.name: link for link in scenario.chain}
    kind = keys.kind_at(path)
    if not isinstance(kind, Quantity):
        known = [key for key in scenario.nominal if isinstance(scenario.kind_of(key), Quantity)]
        raise InputError(
            f"{option} {dotted}: this is no key that holds a number;"
            f" {suggest(dotted, [*map(scenario.key_name, known), *scenario.parameters])}"
        )
    if (meant := keys_meant(dotted, scenario.nominal)) != [dotted]:
        stated = [stated_value(scenario, own, option, each) for own in meant]
        if any(kind != stated[0][1] or not np.array_equal(value, stated[0][0]) for value, kind in stated):
            raise InputError(f"{option} {dotted}: the sensors differ in it; name one, like {meant[0]}")
        return stated[0]
    if path[0] == "phases":
        scenario = links[path[1]]
        value = _walk(scenario, path[2:]) if path[2] == "initial" else _walk(scenario.phase, path[2:])
    else:
        value = _walk(scenario.chain[0] if path[0] == "initial" else scenario.document, path)
    kind = kind.stated(isinstance(value, InOtherUnit))
    if value is None or isinstance(value, str):
        value = None if value == "target" else scenario.nominal.get(physical_key(scenario, dotted))
    if value is None:
        raise InputError(f"{option} {dotted}: the mission gives it no number to start from; add one")
    if each and kind.shape == "each" and np.size(value) == 1:
        count = scenario.nominal[physical_key(scenario, dotted)].size
        value = np.repeat(value, count // (_walk(scenario.document, (path[0], "per_axis")) or 1))
    return np.array(value, float), kind

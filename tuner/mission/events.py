"""Reads a phase's events."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tuner.errors import suggest
from tuner.inputs.fields import ItemNumbers, Quantity
from tuner.inputs.items import item_mask
from tuner.mission.dispersions import for_each_item
from tuner.mission.nominal import stated_kind
from tuner.mission.problems import Problems
from tuner.mission.schema.keys import Path, kind_at
from tuner.mission.schema.plan import Phase
from tuner.model.cases import OWN, Nominal
from tuner.model.numbering import check_number, item_count, unnumbered
from tuner.plant.events import MAX_EVENTS
from tuner.registry import COMPONENTS

_SETTABLE = [f"{component.keys[0].name}.{name}" for component in COMPONENTS for name in component.can_fail]


def event_values(phase: Phase, where: Path, problems: Problems) -> Nominal:
    """Return the events' times, kicks and torques as physical keys, so that they can be dispersed."""
    if len(phase.events) > MAX_EVENTS:
        problems.error((*where, "events"), f"there are more than {MAX_EVENTS}; join some, or split the phase")
    values = {}
    for at, event in enumerate(phase.events):
        place = *where, "events", str(at)
        values[f"{OWN}events.{at}.at"] = np.array(event.at)
        if event.add_rate is not None:
            values[f"{OWN}events.{at}.add_rate"] = np.array(event.add_rate)
        if event.torque is not None and event.duration is not None:
            values[f"{OWN}events.{at}.torque"] = np.array(event.torque)
            values[f"{OWN}events.{at}.duration"] = np.array(event.duration)
        elif event.torque is not None:
            problems.error((*place, "duration"), 'a torque needs it; add duration = "30 s"')
        elif event.duration is not None:
            problems.error(
                (*place, "duration"),
                'only a torque lasts for a time; add torque = "[0, 0.2, 0] mN m", or remove it. To end a'
                " fault, add a second event",
            )
        elif event.add_rate is None and not event.set:
            problems.error(
                place,
                'give add_rate = "[5, 0, 0] deg/s", or set = { "magnetorquers.failed" = [1] }, or a torque'
                " and its duration",
            )
    return values


def _flat(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, raw in table.items():
        if isinstance(raw, dict):
            yield from ((f"{name}.{inner}", value) for inner, value in _flat(raw))
        else:
            yield name, raw


def _value(dotted: str, raw: Any, nominal: Nominal) -> np.ndarray:
    if unnumbered(dotted) not in _SETTABLE:
        raise ValueError(f"an event cannot set this key; {suggest(unnumbered(dotted), _SETTABLE)}")
    check_number(dotted, item_count(dotted.partition(".")[0], nominal))
    if dotted not in nominal:
        raise ValueError(f"the mission has no [{dotted.partition('.')[0]}]; add it, or remove this")
    either = kind_at(dotted.split("."))
    kind = stated_kind(either, dotted, nominal)
    if isinstance(either, Quantity) and isinstance(kind, Quantity) and either.other_unit:
        either.read(raw)  # What is wrong in both units gets its own message.
        if either.is_in_other_unit(raw) != (kind.unit == either.other_unit):
            raise ValueError(
                f"the mission has {dotted} in {kind.unit or '%'}, and an event cannot change that; write both in"
                " units of one kind"
            )
    if isinstance(kind, ItemNumbers):
        return item_mask(kind, raw, len(nominal[dotted]))
    assert kind
    value = np.array(kind.read(raw), dtype=float)
    if value.size not in (1, nominal[dotted].size):
        raise ValueError(f"give one value, or {nominal[dotted].size} to match the key")
    return np.resize(value, nominal[dotted].shape)


def read_faults(
    phase: Phase, nominal: Nominal, where: Path, problems: Problems
) -> tuple[tuple[str, Nominal], ...]:
    """Return the events that change hardware, in order of time, each as the key of its time and the new values."""
    faults = []
    for at, event in sorted(enumerate(phase.events), key=lambda pair: pair[1].at):
        place = (*where, "events", str(at), "set")
        changed = {}
        if not isinstance(event.set, dict | None):
            problems.error(place, 'it must be a table, like { "magnetorquers.failed" = [1] }')
            continue
        for dotted, (written, raw) in for_each_item(_flat(event.set or {}), nominal).items():
            with problems.at((*place, written)):
                changed[dotted] = _value(dotted, raw, nominal)
        if changed:
            faults.append((f"{OWN}events.{at}.at", changed))
    return tuple(faults)

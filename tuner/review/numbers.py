"""One number of a mission, and the values to either side of it that can be tried."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tuner.errors import InputError, suggest
from tuner.inputs.fields import Quantity
from tuner.mission.checks.relevance import why_no_effect
from tuner.mission.checks.shadowing import physical_key, shadow_warnings, undoing_dispersions
from tuner.mission.dispersions import Dispersion
from tuner.mission.lookup import stated_value, with_unit
from tuner.mission.parameters import Parameter, label, quantity_of
from tuner.mission.scenario import Scenario
from tuner.mission.schema import keys
from tuner.simulation.gains import GainSet, GainTable

DOWN = -1
UP = 1


@dataclass(frozen=True)
class Number:
    """One number of a mission that a margin search can move.

    Its distance from the nominal value is the logarithm of a factor. Where a factor makes no sense, as for a
    nominal value of zero, the value moves by `step` times (factor - 1).
    """

    key: str  # as `--set` takes it
    label: str
    nominal: float
    unit: str
    settings: Callable[[float], dict[str, Any]]  # the overrides that give it a value
    step: float = 0.0
    sides: tuple[int, ...] = (DOWN, UP)
    legal: tuple[float, float] = (-math.inf, math.inf)
    parameter: tuple[str, int | None] | None = None  # of a law, with its axis
    phase: str = ""  # whose law that is

    def shrinks(self, side: int) -> bool:
        """Return True if moving to this side scales the value toward zero."""
        return not self.step and side * self.nominal < 0

    def at(self, side: int, distance: float) -> float:
        """Return the value at a distance to one side, in four digits, so that the printed value is the simulated one."""
        if not distance:
            return self.nominal
        if self.step:
            value = self.nominal + side * self.step * math.expm1(distance)
        else:
            value = self.nominal * math.exp(-distance if self.shrinks(side) else distance)
        return min(max(float(f"{value:.4g}"), self.legal[0]), self.legal[1])

    def gains(self, values: GainSet, value: float) -> GainSet:
        """Return the set of gains with this number changed to `value`."""
        assert self.parameter
        name, axis = self.parameter
        return {**values, name: np.where(axis is None or np.arange(3) == axis, value, values[name])}


def _open_sides(nominal: float, legal: tuple[float, float]) -> tuple[int, ...]:
    return tuple(side for side, bound in zip((DOWN, UP), legal, strict=True) if bound != nominal)


def _typical(scenario: Scenario, parameter: Parameter) -> float:
    """Return a small step for a gain whose nominal value is zero."""
    offer = (scenario.law.propose(scenario.design) if scenario.law.propose else {}).get(parameter.name)
    low, high = (float(np.abs(bound).max()) for bound in parameter.bounds or offer or (0.0, 1.0))
    return max(low, high / 1000)


def _of_parameter(scenario: Scenario, parameter: Parameter, values: GainSet) -> Iterator[Number]:
    declared = parameter.declared
    whole = parameter.key(scenario.name)
    quantity = quantity_of(declared, scenario.phase.control_period)
    for at, nominal in enumerate(np.ravel(values[parameter.name]).tolist()):
        axis = at if declared.size == 3 else None
        legal = (quantity.low, quantity.high)
        key = whole if axis is None else f"{whole}[{at}]"
        yield Number(
            key,
            label(parameter.name, declared, at),
            nominal,
            declared.unit,
            lambda value, key=key: {key: value if parameter.is_gain else with_unit(value, declared.unit)},  # type: ignore[misc]
            0.0 if nominal else _typical(scenario, parameter),
            _open_sides(nominal, legal),
            legal,
            (parameter.name, axis),
            scenario.name,
        )


def gains_of(scenario: Scenario, values: GainSet) -> list[Number]:
    """Return a number for each axis of every gain, and of every setting that a search may move."""
    chosen = [p for p in scenario.parameters.values() if p.is_gain or p.searched]
    return [number for parameter in chosen for number in _of_parameter(scenario, parameter, values)]


def added_delays(scenario: Scenario) -> list[Number]:
    """Return the delay of each kind of actuator that the law drives, as a number that can only grow."""
    return [
        replace(_of_key(scenario, f"{driven}.delay"), step=scenario.period_range_s[0] / 4, sides=(UP,))
        for driven in scenario.law.drives
    ]


def _largest(values: np.ndarray) -> float:
    return float(values.flat[np.abs(values).argmax()])


def _spread(dispersion: Dispersion, unit: str) -> tuple[float, str, Callable[[float], Any]] | None:
    """Return a dispersion's largest sigma, half-width or cone, its unit, and a function that sets another width."""
    first = dispersion.first
    second = dispersion.second
    if dispersion.form in ("cone", "attitude"):
        return second, "rad", lambda angle: {"cone": with_unit(angle, "rad")}
    if dispersion.form == "normal":
        truncation = {"truncate": dispersion.truncate} if dispersion.truncate < math.inf else {}
        largest_sigma = second.max()
        return (
            float(largest_sigma),
            unit,
            lambda sigma: {"normal": with_unit(second / largest_sigma * sigma, unit), **truncation},
        )
    if dispersion.form != "uniform":
        return None
    middle = (second + first) / 2
    half = (second - first) / 2

    def widened(most: float) -> dict[str, Any]:
        half_width = half / half.max() * most
        if dispersion.about_nominal:
            return {"within": with_unit(half_width, unit)}
        return {"uniform": [with_unit(middle - half_width, unit), with_unit(middle + half_width, unit)]}

    return float(f"{half.max():.12g}"), unit, widened


def _of_dispersion(scenario: Scenario, key: str, dispersed: str) -> Number:
    own = physical_key(scenario, dispersed)
    if own not in scenario.dispersions:
        known = map(scenario.key_name, scenario.dispersions)
        raise InputError(
            f"--of {key}: phase {scenario.name} does not disperse it; {suggest(dispersed, known)}"
        )
    kind = scenario.kind_of(own)
    dispersion = scenario.dispersions[own]
    dated = not isinstance(kind, Quantity) and dispersion.form == "uniform" and not dispersion.about_nominal
    found = None if dated else _spread(dispersion, kind.unit if isinstance(kind, Quantity) else "s")
    if found is None:
        raise InputError(f"--of {key}: this dispersion has no width; use `tuner sweep`")
    width, unit, changed = found
    owner = scenario if own != dispersed else scenario.chain[0]
    override_key = f"phases.{keys.quoted(owner.name)}.dispersions.{dispersed}"
    return Number(key, key, width, unit, lambda value: {override_key: changed(value)})


def _of_key(scenario: Scenario, key: str) -> Number:
    """Return the number for a mission key. Several values move by one factor, and the largest stands for them."""
    whole = _whole(key)
    stated, kind = stated_value(scenario, whole, "--of", each=whole != key)
    moved = (
        (np.arange(stated.size).reshape(stated.shape) == int(keys.split_key(key)[-1]))
        if whole != key
        else stated == stated
    )
    if not moved.any():
        raise InputError(f"--of {key}: it has {stated.size} values; count from 0")
    nominal = _largest(stated[moved])
    shape = stated / nominal if nominal else np.ones_like(stated)
    undone = {switch: "none" for _, switch in undoing_dispersions(scenario.chain, [whole])}
    legal = kind.low, kind.high
    return Number(
        key,
        key,
        nominal,
        kind.unit,
        lambda value: {whole: with_unit(np.where(moved, shape * value, stated), kind.unit), **undone},
        0.0 if nominal else kind.example_size() / 8,
        _open_sides(nominal, legal),
        legal,
    )


def _labelled(scenario: Scenario, found: Iterable[Number]) -> list[Number]:
    return [n if n.phase == scenario.name else replace(n, label=f"{n.label} of {n.phase}") for n in found]


def by_default(scenario: Scenario, table: GainTable) -> list[Number]:
    """Return the numbers that move without `--of`: the gains and the actuators' delays.

    The gains of earlier phases are included, since they decide how this one starts.
    """
    gains = (number for link in scenario.chain[::-1] for number in gains_of(link, table[link.name]))
    return _labelled(scenario, gains) + added_delays(scenario)


def named(scenario: Scenario, table: GainTable, key: str, all_gains: Collection[str] = ()) -> list[Number]:
    """Return the numbers that `--of` names in one phase, or none if the key belongs to another phase.

    A gain may go by its bare name.
    """
    if not (path := keys.split_key(key)):
        raise InputError("--of: no key is given; name one, like --of orbit.altitude")
    own = [
        number
        for link in scenario.chain[::-1]
        for parameter in link.parameters.values()
        for number in _of_parameter(link, parameter, table[link.name])
    ]
    if found := [number for number in own if path in _spellings(number)]:
        return _labelled(scenario, found)
    if _whole(key) in all_gains or (
        path[0] == "phases" and path[1:2] not in [(link.name,) for link in scenario.chain]
    ):
        return []
    if path[0] == "phases" and path[2:3] == ("requirements",):
        raise InputError(
            f"--of {key}: the requirements are what a margin is judged by; vary this with `tuner sweep`"
        )
    if "dispersions" in path[:-1][:1] + path[:-1][2:3]:
        return [_of_dispersion(scenario, key, path[path.index("dispersions") + 1])]
    if shadowed := next(shadow_warnings(scenario.chain[:1], [key]), None):
        raise InputError(f"--of {shadowed}")
    return [_of_key(scenario, key)]


def _spellings(number: Number) -> list[keys.Path]:
    """Return the paths that name a number, with and without its axis."""
    return [keys.split_key(text) for name in (number.key, number.label) for text in (name, _whole(name))]


def _whole(key: str) -> str:
    return re.sub(r"\[\d+\]$", "", key)


def cautions(scenario: Scenario, key: str) -> Iterator[str]:
    """Yield warnings if moving this key drops its dispersion, or may have no effect."""
    whole = _whole(key)
    for _ in undoing_dispersions(scenario.chain, [whole]):
        yield (
            f"--of {key}: its dispersion would ignore the value, so it is left out and every case has the same;"
            f" --of dispersions.{whole} widens the dispersion instead"
        )
    if whole in scenario.nominal and all(why_no_effect(link, whole) for link in scenario.chain):
        yield f"--of {key}: it may have no effect on phase {scenario.name}: {why_no_effect(scenario, whole)}"

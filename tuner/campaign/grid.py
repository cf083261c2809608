"""The points of a sweep."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tuner.errors import InputError
from tuner.inputs import units
from tuner.inputs.fields import Quantity
from tuner.inputs.limits import MAX_SWEEP_POINTS
from tuner.mission.checks.relevance import why_no_effect
from tuner.mission.checks.shadowing import undoing_dispersions
from tuner.mission.mission import Mission
from tuner.mission.parameters import quantity_of
from tuner.mission.scenario import Scenario
from tuner.mission.schema import keys
from tuner.model.numbering import unnumbered
from tuner.results.commands import setting_text


def grid_points(vary: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Return every combination of the varied values, each as overrides by key."""
    if not vary or not all(len(values) and not isinstance(values, str) for values in vary.values()):
        raise InputError(
            '--vary: give at least one key with a list of values, like --vary "orbit.altitude=400,500,600 km"'
        )
    if (count := math.prod(map(len, vary.values()))) > MAX_SWEEP_POINTS:
        raise InputError(
            f"--vary: the grid has {count:,} points, over the limit of {MAX_SWEEP_POINTS:,}; use fewer values"
        )
    lists = [
        [value.tolist() if isinstance(value, np.generic | np.ndarray) else value for value in values]
        for values in vary.values()
    ]
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*lists)]


def _names_one_sensor(written: str) -> bool:
    dotted = ".".join(keys.split_key(written))
    return unnumbered(dotted) != dotted


def mission_at(mission: Mission, point: Mapping[str, Any]) -> Mission:
    """Return the mission at one point of the grid.

    A dispersion that ignores the nominal value would undo the sweep, so it is left out. A key of one sensor
    wins over the same key of all in its list, whichever was given first.
    """
    point = dict(sorted(point.items(), key=lambda item: _names_one_sensor(item[0])))
    undone = {switch: "none" for _, switch in undoing_dispersions(mission._scenarios.values(), point)}
    return mission.with_overrides({**point, **undone})


def point_columns(mission: Mission, points: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Return a column for each varied key: numbers with the unit in the name if all are scalars, or else text."""
    columns: dict[str, list[Any]] = {}
    for dotted in points[0]:
        values = [point[dotted] for point in points]
        path = keys.split_key(dotted)
        kind = keys.kind_at(path)
        gain = None
        if path[0] == "phases" and len(path) > 2:
            gain = next(
                (
                    parameter
                    for parameter in mission._scenarios[path[1]].parameters.values()
                    if path[: len(own := parameter.path(path[1]))] == own
                ),
                None,
            )
            if gain:
                # A speed is no one momentum in a sweep that also changes the wheels, so it then stays text.
                varies_wheels = any(keys.split_key(other)[0] == "wheels" for other in points[0])
                kind = quantity_of(gain.declared, equivalents=() if varies_wheels else gain.equivalents)
        try:
            if not isinstance(kind, Quantity):
                raise ValueError
            kind = kind.stated(kind.is_in_other_unit(values[0]))
            suffix, scale = (units.si_suffix(kind.unit), 1.0) if gain else units.column_suffix(kind.unit)
            period_s = math.tau / next(iter(mission._scenarios.values())).design.orbit_rate_rad_s
            columns[dotted + suffix] = [
                float(f"{kind.unbounded('scalar').read(value, period_s) * scale:.12g}") for value in values
            ]
        except ValueError:
            numeric = all(isinstance(value, int | float) for value in values)
            columns[dotted] = (
                values
                if numeric
                else [value if isinstance(value, str) else setting_text(value) for value in values]
            )
    return columns


def idle_keys(scenarios: Sequence[Scenario], varied: Sequence[str]) -> list[str]:
    """Return a warning for each varied key that the mission as written does not use."""
    return [
        f"--vary {dotted}: it may have no effect on phase {scenario.name}: {why_no_effect(scenario, dotted)}"
        for scenario in scenarios
        for dotted in varied
        if dotted in scenario.nominal
        and scenario.has(dotted)
        and all(why_no_effect(link, dotted) for link in scenario.chain)
    ]


def point_warnings(texts: Sequence[str]) -> list[str]:
    """Return the first of each kind among the points' own warnings. Those of one kind differ only in their figures."""
    first_of_kind: dict[str, str] = {}
    for text in texts:
        first_of_kind.setdefault(re.sub(r"[-+.e\d]*\d", "", text), text)
    return [f"at a point of the sweep: {text.removeprefix('override: ')}" for text in first_of_kind.values()]

"""The points of a sweep."""

import contextlib
import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tuner.campaign.parts_table import PartRow, PartsTable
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
from tuner.results.schema import LabelAxis


@dataclass(frozen=True)
class GridPoint:
    """One point of a sweep. `name` is what a summary calls it, and `place` what an error does."""

    settings: dict[str, Any]
    labels: dict[str, str]
    name: str
    place: str
    mission: Mission


@dataclass(frozen=True)
class Grid:
    """All the points of a sweep, with a column of sweep.parquet for each of its keys."""

    points: list[GridPoint]
    keys: list[str]
    columns: dict[str, list[Any]]
    table: PartsTable | None
    label_axes: dict[str, LabelAxis]


def point_count(vary: Mapping[str, Sequence[Any]], table: PartsTable | None) -> int:
    """Return the number of points, or raise InputError if there is none or there are too many."""
    if not (vary or table) or not all(len(each) and not isinstance(each, str) for each in vary.values()):
        raise InputError(
            '--vary: give at least one key with a list of values, like --vary "orbit.altitude=400,500,600 km",'
            " or a parts table with --table"
        )
    count = math.prod(map(len, vary.values())) * (len(table.rows) if table else 1)
    if count > MAX_SWEEP_POINTS:
        raise InputError(
            f"--vary: the grid has {count:,} points, over the limit of {MAX_SWEEP_POINTS:,}; use fewer values"
        )
    return count


def grid_points(vary: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Return every combination of the varied values, each as overrides by key."""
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


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Return a context in which an InputError says which point it is about."""
    try:
        yield
    except InputError as error:
        lines = [line.removeprefix("override: ") for line in str(error).split("\n")]
        raise InputError("\n".join(f"{place}: {line}" for line in lines)) from None


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else setting_text(value)


def _names_parts(label: str, numeric: Collection[str]) -> bool:
    """Return False for a label such as a price or a mass. A part number may read as a number too."""
    return label not in numeric or bool(re.search(r"(?i)\b(part|name|number|no|id|model|sku)\b", label))


def build_grid(mission: Mission, vary: Mapping[str, Sequence[Any]], table: PartsTable | None) -> Grid:
    """Return every row of the table with every combination of the varied values, each as a checked mission."""
    of_table = table.keys if table else []
    for dotted in vary:
        if keys.split_key(dotted) in map(keys.split_key, of_table):
            raise InputError(f"--vary {dotted}: the table has a column for it too; keep one of the two")
    combinations = grid_points(vary)
    numeric = table.label_axes if table else {}
    points: list[GridPoint] = []
    for row in table.rows if table else [PartRow(0, {}, {})]:
        first_label = next((text for label, text in row.labels.items() if _names_parts(label, numeric)), "")
        for varied in combinations:
            own_name = [first_label] if first_label else map(_shown, row.settings.values())
            name = ", ".join([*own_name, *map(_shown, varied.values())]) or "as written"
            place = f"{table.path}, line {row.line} ({name})" if table else f"point {len(points)} ({name})"
            settings = row.settings | varied
            with naming(place):
                points.append(GridPoint(settings, row.labels, name, place, mission_at(mission, settings)))
    label_axes: dict[str, LabelAxis] = {
        label: {"unit": axis["unit"], "values": [value for value in axis["values"] for _ in combinations]}
        for label, axis in numeric.items()
    }
    swept = [*of_table, *vary]
    values = [{dotted: _value_at(point, dotted) for dotted in swept} for point in points]
    return Grid(points, swept, point_columns(mission, values), table, label_axes)


def _value_at(point: GridPoint, dotted: str) -> Any:
    """Return a key's value as the point or else the mission file gives it, or None if it has its default."""
    if dotted in point.settings:
        return point.settings[dotted]
    node: Any = point.mission._source
    for part in keys.split_key(dotted):
        if isinstance(node, list) and part.isdigit():
            node = dict(enumerate(node)).get(int(part))
        else:
            node = node.get(part) if isinstance(node, dict) else None
    return node


def point_columns(mission: Mission, points: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Return a column for each varied key: numbers with the unit in the name if all are scalars, or else text."""
    columns: dict[str, list[Any]] = {}
    for dotted in points[0]:
        values = [point[dotted] for point in points]
        given = [value for value in values if value is not None]
        path = keys.split_key(dotted)
        kind = keys.kind_at(path)
        gain = None
        if path[0] == "phases" and len(path) > 2 and path[1] in mission.phases:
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
            kind = kind.stated(kind.is_in_other_unit(given[0] if given else None))
            suffix, scale = (units.si_suffix(kind.unit), 1.0) if gain else units.column_suffix(kind.unit)
            period_s = math.tau / next(iter(mission._scenarios.values())).design.orbit_rate_rad_s
            scalar = kind.unbounded("scalar")
            columns[dotted + suffix] = [
                math.nan if value is None else float(f"{scalar.read(value, period_s) * scale:.12g}")
                for value in values
            ]
        except ValueError:
            if all(isinstance(value, int | float) for value in given):
                columns[dotted] = [math.nan if value is None else value for value in values]
            else:
                columns[dotted] = ["" if value is None else _shown(value) for value in values]
    return columns


def idle_keys(scenarios: Sequence[Scenario], varied: Sequence[str], option: str) -> list[str]:
    """Return a warning for each varied key that the mission as written does not use."""
    return [
        f"{option} {dotted}: it may have no effect on phase {scenario.name}: {why_no_effect(scenario, dotted)}"
        for scenario in scenarios
        for dotted in varied
        if dotted in scenario.nominal
        and scenario.has(dotted)
        and all(why_no_effect(link, dotted) for link in scenario.chain)
    ]


def _kind_of_warning(text: str) -> str:
    return re.sub(r"[-+.e\d]*\d", "", text)


def numbered_warnings(by_point: Sequence[Sequence[str]], known: Collection[str]) -> list[str]:
    """Return the points' warnings that are not `known`: the first of each kind, with the points that have one."""
    of_kind: dict[str, dict[int, str]] = {}
    for number, texts in enumerate(by_point):
        for text in (text for text in texts if text not in known):
            # A warning that differs in more than its figures, or is a point's second, is another kind.
            kind = _kind_of_warning(text)
            while number in of_kind.setdefault(kind, {}):
                kind += "+"
            of_kind[kind][number] = text.removeprefix("override: ")
    found = []
    for texts_by_point in of_kind.values():
        (first, text), *others = texts_by_point.items()
        alike = (
            f" (and, with figures of their own, {', '.join(str(number) for number, _ in others)})"
            if others
            else ""
        )
        found.append(f"point {first}{alike}: {text}")
    return found


def point_warnings(texts: Sequence[str]) -> list[str]:
    """Return the first of each kind among the points' own warnings. Those of one kind differ only in their figures."""
    first_of_kind: dict[str, str] = {}
    for text in texts:
        first_of_kind.setdefault(_kind_of_warning(text), text)
    return [f"at a point of the sweep: {text.removeprefix('override: ')}" for text in first_of_kind.values()]

"""Dotted keys: what the schema says about one, where it stands in a file, and overriding it."""

import copy
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import UnionType
from typing import Any, Union, get_args, get_origin

from pydantic import BaseModel

from tuner.errors import InputError, suggest
from tuner.inputs.fields import Kind
from tuner.inputs.limits import MAX_NESTING
from tuner.kernel.signals import BY_SECTION
from tuner.mission.schema import aliases
from tuner.mission.schema.document import Document
from tuner.mission.schema.plan import ModeKeys, Phase
from tuner.model.cases import OWN
from tuner.model.keys import declare
from tuner.model.numbering import check_number

Path = tuple[str, ...]
NEWER_KEYS = {"wheels", "load", "like"}  # of a phase or a mode; a plug-in law may have a setting of that name
_PART = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^."'\[\]]+))\s*|\[(\d+)\]""")


def section_in(annotation: Any) -> type[BaseModel] | None:
    """Return the section class within a field's annotation, or None if the field is a plain value."""
    if isinstance(annotation, type) and get_origin(annotation) is None and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_in, get_args(annotation))), None)


def is_collection(annotation: Any) -> bool:
    """Return True for a table or a list of sections, even an optional one."""
    if get_origin(annotation) in (Union, UnionType):
        return any(map(is_collection, get_args(annotation)))
    return get_origin(annotation) in (dict, tuple)


def _all_keys(section: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        if inner := section_in(field.annotation):
            yield from _all_keys(inner, f"{prefix}{name}.")


declare([*_all_keys(Document), *_all_keys(Phase, OWN)])


def section_at(path: Sequence[str]) -> type[BaseModel] | None:
    """Return the class of the section at this path of a mission file, or None if there is none."""
    section: type[BaseModel] | None = Document
    if len(path) > 1 and path[0] in BY_SECTION and path[1].isdigit():
        path = path[0], *path[2:]
    parts = iter(path)
    for part in parts:
        if section is None or part not in section.model_fields:
            return None
        annotation = section.model_fields[part].annotation
        section = section_in(annotation)
        if is_collection(annotation):
            next(parts, None)
    return section


def kind_at(path: Sequence[str]) -> Kind | None:
    """Return the `Kind` that reads the key at this path, or None if the key has none or is unknown."""
    section = section_at(path[:-1])
    if section is None or path[-1] not in section.model_fields:
        return None
    return next((item for item in section.model_fields[path[-1]].metadata if isinstance(item, Kind)), None)


def split_key(dotted: str) -> Path:
    """Split a dotted key into its path. Below `dispersions`, `set` and `names`, the rest is one key."""
    parts = [next(filter(None, found), "").strip() for found in _PART.findall(dotted)]
    for at, part in enumerate(parts[:-1]):
        if (
            (part == "dispersions" and at in (0, 2))
            or (part == "set" and at == 4)
            or parts[: at + 1] == ["export", "names"]
        ):
            options = (
                [parts.pop()]
                if len(parts) > at + 2
                and parts[-1] in ("uniform", "within", "normal", "truncate", "choice", "cone")
                else []
            )
            return (*parts[: at + 1], aliases.own_key(".".join(parts[at + 1 :])), *options)
    return with_own_name(tuple(parts))


def with_own_name(path: Path) -> Path:
    """Return a path with any alias replaced by the schema's name."""
    if len(path) == 3 and path[0] == "sites":
        return (*path[:2], *aliases.own_place({path[2]: None}))
    at = 3 if path[:1] == ("phases",) else 1
    return (*path[:at], aliases.own_name(*path[at - 1 : at + 1]), *path[at + 1 :]) if len(path) > at else path


def quoted(name: str) -> str:
    """Return a name as one part of a dotted key, in quotes if TOML needs them."""
    if re.fullmatch(r"[\w-]+", name):
        return name
    return f"'{name}'" if '"' in name else f'"{name}"'


def nesting(text: str) -> int:
    """Return how deeply TOML text nests, so that it can be refused before it exhausts the parser's stack."""
    depth = deepest = 0
    for mark in re.findall(r"[\[\]{}]", re.sub(r'"[^"\n]*"|#.*', "", text)):
        depth = max(depth + (1 if mark in "[{" else -1), 0)
        deepest = max(deepest, depth)
    keys = re.findall(r"^\s*\[*([\w.\- ]+)[\]=]", text, re.MULTILINE)
    return max([deepest, *(dotted.count(".") for dotted in keys)])


def parse_value(text: str) -> Any:
    """Return the TOML value that this text spells, or the text itself if it is not valid TOML."""
    try:
        return tomllib.loads(f"value = {text}")["value"] if nesting(text) <= MAX_NESTING else text
    except ValueError:
        return text.strip()


def split_values(text: str) -> list[Any]:
    """Parse values that are separated by commas. In "400,500,600 km" the last unit applies to all."""
    pieces = [""]
    depth = 0
    quoted = False
    for character in text:
        quoted ^= character == '"'
        depth += 0 if quoted else (character in "[{(") - (character in "]})")
        if character == "," and not depth and not quoted:
            pieces.append("")
        else:
            pieces[-1] += character
    values = [parse_value(piece) for piece in pieces if piece.strip()]
    last = (
        re.fullmatch(r"[-+\d.eE]+\s*([^\d\s.:].*)", values[-1])
        if values and isinstance(values[-1], str)
        else None
    )
    if last and all(isinstance(value, int | float) for value in values[:-1]):
        return [*(f"{value} {last[1]}" for value in values[:-1]), values[-1]]
    return values


def in_order(overrides: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return the overrides by key. A repeated key moves to the end, so that it wins over those in between."""
    found: dict[str, Any] = {}
    for dotted, value in overrides:
        found.pop(dotted, None)
        found[dotted] = value
    return found


def parse_setting(setting: str, option: str = "--set") -> tuple[str, str]:
    """Split an option's KEY=VALUE into the key and the value's text, or raise InputError."""
    dotted, equals, value = setting.partition("=")
    if not equals or not split_key(dotted):
        raise InputError(f'{option} {setting}: write KEY=VALUE, like {option} "orbit.altitude=500 km"')
    return dotted.strip(), value


def _child(node: Any, part: str, dotted: str) -> Any:
    if not isinstance(node, list):
        return part
    if not part.isdigit() or int(part) >= len(node):
        raise InputError(f"{dotted}: this is a list of {len(node)}; count from 0, or set the whole list")
    return int(part)


def _is_parameter(path: Path) -> bool:
    """Return True if the path leads to a gain, a setting, or a switch's threshold or hold."""
    owner, rest = (ModeKeys, path[4:]) if path[2:3] == ("modes",) else (Phase, path[2:])
    if path[0] != "phases" or not rest:
        return False
    lengths = {"gains": 2, "switch": 3}
    if rest[0] in lengths:
        return len(rest) == lengths[rest[0]]
    return len(rest) == 1 and (rest[0] not in owner.model_fields or rest[0] in NEWER_KEYS)


def _paths_meant(source: Mapping[str, Any], dotted: str) -> list[Path]:
    """Return the paths that an override sets. In a list of sensors, a key without a number means each."""
    path = split_key(dotted)
    if len(path) < 2 or path[0] not in BY_SECTION:
        return [path]
    items = source.get(path[0])
    count = len(items) if isinstance(items, list) else 0
    try:
        check_number(".".join(path), count)
    except ValueError as error:
        raise InputError(f"{dotted}: {error}") from None
    if count and not path[1].isdigit():
        return [(path[0], str(at), *path[1:]) for at in range(count)]
    return [path]


def overridden(
    source: Mapping[str, Any], overrides: Mapping[str, Any], earlier: Iterable[str] = ()
) -> dict[str, Any]:
    """Return a copy of a parsed mission with these dotted keys set, in order. The `earlier` ones are set already."""
    done = [split_key(dotted) for dotted in earlier]
    result = copy.deepcopy(dict(source))
    aliases.rename(result)
    # The paths of each override are found in its turn, since an earlier one may have set a whole list.
    meant = ((written, each) for written in overrides for each in _paths_meant(result, written))
    for dotted, path in meant:
        value = overrides[dotted]
        *parents, last = path
        phases = result.get("phases")
        if len(path) > 2 and path[0] == "phases" and isinstance(phases, dict) and path[1] not in phases:
            raise InputError(f"{dotted}: there is no phase {path[1]}; {suggest(path[1], phases)}")
        node: Any = result
        for depth, part in enumerate(parents):
            at = _child(node, part, dotted)
            inner = node[at] if isinstance(node, list) else node.get(at)
            # A plain value is short for a table, such as a gain's or a model's.
            if _is_parameter(path[: depth + 1]) and len(path) - 2 == depth and not isinstance(inner, dict):
                node[at] = {} if inner is None else {"value": inner}
            elif inner is None or (path[0] == "environment" and isinstance(inner, str)):
                node[at] = {} if inner is None else {"model": inner}
            elif not isinstance(inner, dict | list):
                raise InputError(f"{dotted}: {'.'.join(path[: depth + 1])} is one value; set it as a whole")
            node = node[at]
        if isinstance(node, dict):
            siblings = [other[-1] for other in done if other[:-1] == path[:-1]]
            for rival in aliases.displaced(last, node, siblings):
                node.pop(rival, None)
        node[_child(node, last, dotted)] = copy.deepcopy(value)
        done.append(path)
    return result


def line_numbers(text: str) -> dict[Path, int]:
    """Return the line of each table and key in TOML text, since tomllib keeps no positions."""
    found: dict[Path, int] = {}
    table: Path = ()
    repeats: dict[Path, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.fullmatch(r"""\s*(\[\[?)((?:"[^"]*"|[^\[\],#"])+)\]\]?\s*(#.*)?""", line):
            path = table = split_key(header[2])
            if header[1] == "[[":
                repeats[table] = repeats.get(table, -1) + 1
                path = table = (*table, str(repeats[table]))
        elif entry := re.match(r"""\s*((?:"[^"]*"|'[^']*'|[\w.\- ])+)=""", line):
            path = with_own_name((*table, *split_key(entry[1])))
        else:
            continue
        for length in range(1, len(path) + 1):
            found.setdefault(path[:length], number)
    return found

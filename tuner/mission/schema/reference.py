"""The JSON Schema and the key reference, both made from the classes that read the file."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import BaseModel

from tuner.flight import LAWS, ON_BOARD
from tuner.inputs import units
from tuner.inputs.fields import Choice, Count, Kind, Quantity
from tuner.kernel.signals import BY_SECTION, MAX_SENSORS
from tuner.mission.schema.document import Document
from tuner.mission.schema.keys import is_collection, section_in
from tuner.model.gains import Fitted
from tuner.registry import METRICS, SECTIONS


def _strip(schema: Any) -> None:
    """Remove titles and defaults. Defaults are in SI or None, so an editor must not offer them as values."""
    if isinstance(schema, dict):
        for part in schema.get("properties", {}).values():
            part.pop("default", None)
            part.pop("title", None)
        for part in schema.get("$defs", {}).values():
            _strip(part)


def json_schema() -> str:
    """Return the JSON Schema of a mission file, as text for an editor."""
    schema = Document.model_json_schema()
    _strip(schema)
    for name in BY_SECTION:
        sensor = schema["properties"][name]
        forms = sensor.pop("anyOf", None) or [{"$ref": sensor.pop("$ref")}]
        sensor["anyOf"] = [*forms, {"type": "array", "items": forms[0], "maxItems": MAX_SENSORS}]
    phase = schema["$defs"]["Phase"]["properties"]
    phase["law"]["examples"] = list(dict.fromkeys(law.name for law in LAWS))
    for law in ON_BOARD:
        phase |= {name: {"description": setting.doc} for name, setting in law.settings.items()}
    return (
        json.dumps(
            {
                "$schema": "https://json-schema.org/draft/2020-12/schema",
                **schema,
                "title": "adcs-tuner mission",
            },
            indent=1,
        )
        + "\n"
    )


def _default(value: Any, unit: str = "") -> str:
    if value is None or value in ((), "", {}) or isinstance(value, BaseModel):
        return ""
    if isinstance(value, bool | str):
        return f"`{json.dumps(value)}`"
    suffix, scale = units.column_suffix(unit)
    numbers = [f"{number * scale:.6g}" for number in np.ravel(value)]
    text = numbers[0] if len(set(numbers)) == 1 else f"[{', '.join(numbers)}]"
    return f"{text} {unit.replace('rad', 'deg') if suffix.startswith('_deg') else unit}".strip()


def _tables(section: type[BaseModel], path: str, doc: str, done: set[type]) -> Iterator[str]:
    yield (
        f"## {f'[{path}]' if path else 'Top level'}\n\n{doc}\n\n| key | meaning | example | default |\n| ---"
        " | --- | --- | --- |"
    )
    inner = []
    for name, field in section.model_fields.items():
        kind = next((item for item in field.metadata if isinstance(item, Kind)), None)
        example = f"`{kind.example}`" if kind and kind.example else ""
        if isinstance(kind, Choice):
            example = "see Metrics" if kind.open else ", ".join(f"`{word}`" for word in kind.words)
        elif isinstance(kind, Count):
            example = f"{kind.low:,} to {kind.high:,}"
        default = (
            "required"
            if field.is_required()
            else _default(field.default, kind.unit if isinstance(kind, Quantity) else "")
        )
        nested = None if kind else section_in(field.annotation)
        if nested and nested not in done:
            done.add(nested)
            nested_path = f"{path}.{name}".lstrip(".")
            if name in ("phases", "modes") or (name in SECTIONS and SECTIONS[name].named):
                nested_path += ".NAME"
            elif is_collection(field.annotation):
                nested_path += ".N"
            inner.append((nested, nested_path, field.description))
        if path or not nested:
            yield f"| `{name}` | {field.description} | {example} | {default} |"
    yield ""
    for nested, nested_path, nested_doc in inner:
        yield from _tables(nested, nested_path, nested_doc or "", done)


def key_reference() -> str:
    """Return docs/keys.md, which lists every key, gain, setting and metric."""
    lines = [
        "# Keys and metrics",
        "",
        (
            "`make docs` writes this page from the code that reads mission files. [Mission files](mission.md)"
            " explains the forms of values."
        ),
        "",
    ]
    lines += _tables(Document, "", "In a heading, N stands for an item of a list of tables.", set())
    lines += [
        "## Gains and settings",
        "",
        "Gains go under `gains`; settings are keys of the phase.",
        "",
        "| law or estimator | key | meaning | unit | default |",
        "| --- | --- | --- | --- | --- |",
    ]
    owners: dict[tuple[str, Any], list[str]] = {}
    for law in ON_BOARD:
        for name, declared in law.parameters.items():
            # A variant is named only where it declares the key otherwise than the first does.
            usual = next(other for other in ON_BOARD if other.name == law.name).parameters.get(name)
            dotted = f"gains.{name}" if name in law.gains else name
            owners.setdefault((dotted, declared), []).append(
                law.name if declared == usual else f"{law.name} {law.variant}".strip()
            )
    lines += [
        f"| {', '.join(dict.fromkeys(laws))} | `{name}` | {declared.doc} | {declared.unit} |"
        f" {'from the hardware' if isinstance(declared, Fitted) else _default(declared.default, declared.unit)} |"
        for (name, declared), laws in owners.items()
    ]
    lines += [
        "",
        "## Metrics",
        "",
        "A requirement names a metric without the unit that ends its column.",
        "",
        "| column | meaning | needs |",
        "| --- | --- | --- |",
    ]
    lines += [f"| `{metric.column}` | {metric.doc} | {metric.needs} |" for metric in METRICS.values()]
    return "\n".join(lines) + "\n"

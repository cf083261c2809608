"""What the parts of a gain table are built from, before their conversion to on-board units."""

from collections.abc import Mapping
from typing import Any

Row = tuple[str, str, str, Any]  # key, kind, SI unit and value


def named_tables(inputs: Mapping[str, Any], section: str) -> dict[str, dict[str, Any]]:
    """Return the tables of a section such as `[sites.NAME]` from a phase's stored inputs, in the mission's order."""
    tables: dict[str, dict[str, Any]] = {}
    for dotted, value in inputs.get("other_keys", {}).items():
        if dotted.startswith(f"{section}."):
            _, name, key = dotted.split(".")
            tables.setdefault(name, {})[key] = value
    return tables

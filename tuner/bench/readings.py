"""Finds the three field columns of a magnetometer log, and their unit."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tuner.errors import InputError, suggest
from tuner.mission.reading import units
from tuner.mission.reading.tables import Table, read_table

_UNIT = r"(?<![a-z])([nuµμ] T|[nuµμm]?T|[nuµμm]?tesla|microtesla|m?gauss|m?G)\W*$"
_FIELD = r"(?:b|m|h|mag|magn|magnet\w*|field|magnetic ?field|compass)"


def _unit_in(name: str) -> str | None:
    found = re.search(_UNIT, name.replace("_", " "), re.IGNORECASE)
    spellings = {
        "t": "T",
        "nt": "nT",
        "ut": "uT",
        "µt": "uT",
        "μt": "uT",
        "mt": "mT",
        "g": "gauss",
        "mg": "mgauss",
    }
    return found and spellings.get(found[1].lower().replace(" ", ""), found[1].lower())


def _field_columns(table: Table, wanted: Sequence[str]) -> list[int]:
    if wanted:
        names = [name.lower() for name in table.header]
        for name in wanted:
            if name.lower() not in names and not (name.isdigit() and 0 < int(name) <= len(table.rows[0])):
                raise InputError(
                    f"--columns: {table.path} has no column {name};"
                    f" {suggest(name, table.header or ['1', '2', '3'])}"
                )
        if len(set(wanted)) != 3:
            raise InputError(
                "--columns: name three, for x, y and z, like --columns mx,my,mz or --columns 2,3,4"
            )
        return [names.index(name.lower()) if name.lower() in names else int(name) - 1 for name in wanted]
    bare = [
        re.sub(r"[\W_]+", " ", re.sub(_UNIT, "", name.replace("_", " "), flags=re.IGNORECASE).lower()).strip()
        for name in table.header
    ]
    for prefix in (_FIELD, ""):
        found = [
            [at for at, name in enumerate(bare) if re.fullmatch(rf"{prefix} ?{axis}|{axis} ?{prefix}", name)]
            for axis in "xyz"
        ]
        if all(len(matches) == 1 for matches in found):
            return [matches[0] for matches in found]
    if len(numeric := table.numeric_columns()) == 3:
        return numeric
    raise InputError(
        f"{table.path}: cannot tell which columns hold the field; name them, like --columns mx,my,mz or"
        " --columns 2,3,4"
    )


def read_readings_T(path: Path, unit: str | None = None, columns: Sequence[str] = ()) -> np.ndarray:
    table = read_table(path, 3)
    chosen = _field_columns(table, columns)
    stated = {_unit_in(table.header[at]) if at < len(table.header) else None for at in chosen}
    if unit is None and (len(stated) != 1 or None in stated):
        raise InputError(
            f"{path}: its header does not give one unit for the field; add --unit uT (or nT, gauss), or for"
            ' raw counts the size of one, like --unit "0.15 uT"'
        )
    given = unit or str(stated.pop())
    try:
        size, name = units.split(given) if given.strip()[:1].isdigit() else (np.array(1.0), given)
        scale = float(size) * units.factor(name, "T")
    except (ValueError, TypeError) as fault:
        raise InputError(f"--unit: {fault}; write it like uT") from None
    if unit and (
        other := next((s for s in stated if s and not np.isclose(units.factor(s, "T"), scale, atol=0)), None)
    ):
        raise InputError(
            f"--unit {unit}: the header of {path} says {other}; leave --unit away, or mend the header"
        )
    return np.stack([table.numbers(at) for at in chosen], axis=1) * scale

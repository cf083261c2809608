"""Finds a table's time, and reads it as seconds or as dates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tuner.errors import InputError
from tuner.telemetry.mapping import Wanted
from tuner.telemetry.names import factor, parse_name
from tuner.telemetry.recognition import stated_unit
from tuner.telemetry.sheet import Table


@dataclass(frozen=True)
class Times:
    seconds: np.ndarray  # NaN where unreadable; for dates, since 2000-01-01 12:00
    dated: bool
    columns: tuple[int, ...]
    form: str


def read_times(table: Table, wanted: Wanted | None) -> Times:
    choice = wanted.find(table) if wanted else None
    named = [
        at
        for at, name in enumerate(table.header)
        if {"t", "time", "timestamp", "utc"} & set(parse_name(name).words)
    ]
    if not (found := choice.columns if choice and choice.columns else named):
        raise InputError(f'{table.path}: no time; add --columns "time=OBT in ms"')
    at = found[0]
    values = table.measured(at)[0]
    if np.isfinite(values).any():
        unit = (choice and choice.unit) or stated_unit(table, at) or "s"
        return Times(values * factor(unit, "s"), False, (at,), unit)
    moments = pd.to_datetime(table.columns[at].to_pandas(), format="ISO8601", utc=True, errors="coerce")
    return Times(
        (moments - pd.Timestamp("2000-01-01T12:00Z")).dt.total_seconds().to_numpy(), True, (at,), "dates"
    )

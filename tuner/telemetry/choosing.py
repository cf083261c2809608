"""Chooses the columns of each channel, from what `--columns` names and from what is recognised."""

import re
from collections.abc import Mapping
from dataclasses import replace

from tuner.errors import InputError
from tuner.inputs.tables import Table
from tuner.telemetry.channels import title
from tuner.telemetry.mapping import KINDS, ChannelColumns, Wanted, fitting_titles
from tuner.telemetry.names import parse_name, short_list, words_in
from tuner.telemetry.recognition import axis_groups, in_order, recognise

_MOST_LISTED = 6  # of the candidates for one channel


def listed_columns(table: Table, choice: ChannelColumns) -> str:
    """Return a channel's columns as `--columns` would name them."""
    signs = choice.signs or (1,) * len(choice.columns)
    return ",".join(
        ("-" if sign < 0 else "") + title(table, at) for at, sign in zip(choice.columns, signs, strict=True)
    )


def is_element(column: str, name: str) -> bool:
    """Return True if a column is an element or an axis of what `name` stands for, as gyro[0] is of gyro."""
    parsed = parse_name(column)
    whole = re.sub(r"(\[\d+\]|\.\w)(?=\s*([\[(]\D.*)?$)", "", column)
    return bool(parsed.axis) and (
        list(parsed.words) == words_in(name) or (whole != column and bool(fitting_titles([whole], name)))
    )


def _named(table: Table, channel: str, wanted: Wanted) -> ChannelColumns | None:
    """Return the columns that an entry names, each by itself or all as one array, or None if the table lacks them."""
    if len(wanted.names) > 1:
        return wanted.find(table)
    groups = [
        choice
        for _, axes in (axis_groups(table) if wanted.is_for(table) else ())
        if all(is_element(table.header[at], wanted.names[0]) for at in axes.values())
        and (choice := in_order(channel, axes))
    ]
    if len(groups) > 1:
        found = short_list([listed_columns(table, choice) for choice in groups], _MOST_LISTED)
        raise InputError(f'--columns "{wanted.text}": it may mean {found}; give the whole names')
    if groups:
        return replace(groups[0], signs=wanted.signs * len(groups[0].columns), unit=wanted.unit)
    return wanted.find(table) if 1 in KINDS[channel].counts else None


def choose(table: Table, mapping: Mapping[str, Wanted | None], alone: bool) -> dict[str, ChannelColumns]:
    """Return the table's columns for each channel: those that the mapping names, and then those that are recognised."""
    candidates = recognise(table)
    chosen = {}
    for channel, wanted in mapping.items():
        if channel != "time" and wanted and wanted.names and (choice := _named(table, channel, wanted)):
            # Many files may have an X, Y and Z. Those that are plainly something else are not meant.
            known_as = {
                name
                for name, found in candidates.items()
                for c in found
                if set(c.columns) & set(choice.columns)
            }
            if (
                alone
                or wanted.file
                or not known_as
                or channel in known_as
                or (
                    len(wanted.names[0]) > 1
                    and len(title(table, choice.columns[0])) > 2
                    and not wanted.names[0].isdecimal()
                )
            ):
                chosen[channel] = choice
    taken = {at for choice in chosen.values() for at in choice.columns}
    for channel, found in candidates.items():
        wanted = mapping.get(channel)
        found = [choice for choice in found if not taken & set(choice.columns)]
        if not found or (channel in mapping and (not wanted or wanted.names or not wanted.is_for(table))):
            continue
        if len(found) > 1:
            options = " or ".join(listed_columns(table, choice) for choice in found[:_MOST_LISTED])
            raise InputError(
                f"{table.path}: {channel} may be {options}{' or others' if found[_MOST_LISTED:] else ''};"
                f' choose, like --columns "{channel}={listed_columns(table, found[0])}"'
            )
        chosen[channel] = ChannelColumns(
            found[0].columns, (), wanted.unit if wanted else None, found[0].order_is_sure
        )
    return chosen

"""Recognises the channels of a table from its names, its units and the name of its file."""

from collections import defaultdict
from collections.abc import Collection

from tuner.inputs.tables import Table
from tuner.telemetry.mapping import KINDS, ChannelColumns
from tuner.telemetry.names import FIELD_WORDS, Name, converts, parse_name, unit_named, word_set, words_in

_WHEEL = word_set("wheel wheels rw rws rwa rwl whl mw flywheel tach tacho")
_COMMAND = word_set("cmd cmds command commands commanded demand request setpoint")
_COIL = word_set("mtq mtqs mtb mtr coil coils torquer torquers magnetorquer magnetorquers")
_DIPOLE = word_set("dipole dipoles moment")
# A moment with one of these words, and without a coil's, is the spacecraft's own, which disturbs it.
_OWN_MOMENT = word_set("spacecraft satellite total est estimate estimated permanent static")
GENERIC_WORDS = word_set("value raw speed torque body rpm") | _COMMAND
_RATE = word_set("w omega rate rates gyro gyr gyros gyroscope angular angvel")
_ATTITUDE = word_set("q quat quats quaternion quaternions att attitude orientation")
# Like a channel in name or unit, but something else.
_OTHER = word_set(
    "bias offset error err sigma std var cov target tgt ref reference desired goal model igrf residual learnt"
    " rods temp temperature current voltage valid flag status sun momentum friction disturbance dot limit"
    " max duty pwm saturated tolerance rmm rmd remanent remnant parasitic resid"
)
_OTHER_FRAME = word_set("eci ecef inertial ned lvlh orbit teme")
# The names of trajectory.parquet win over the sensed ones beside them. Its plain b is inertial.
_RANKS = {("w",): -1, ("b", "body"): -1, ("q",): -1, ("b",): 1}
# Numbers do not settle the order: q0 to q3 are written with the scalar first, and with it last.
_QUATERNIONS = (("xyzw", True), ("1230", False), ("123w", True), ("1234", False))


def stated_unit(table: Table, at: int) -> str | None:
    """Return the unit in a column's name, or else the one in its cells, or None."""
    return (table.header and parse_name(table.header[at]).unit) or table.cell_unit(at)


def _channel(words: set[str], unit: str | None, count: int) -> str | None:
    """Return the channel that a group of `count` columns with these words and this unit holds, or None."""

    def fits(channel: str) -> bool:
        return unit is not None and converts(unit, KINDS[channel].si_unit)

    if words & _OTHER or ("torque" in words and not words & _WHEEL and not fits("dipole")):
        return None
    unknown = unit is None or unit == "counts" or not unit_named(unit)
    commanded = bool(words & _COMMAND)
    if words & _WHEEL or "rpm" in words or (unit and "rpm" in unit.lower() and not words & (_RATE - {"w"})):
        if fits("wheel_torque") or (unknown and words & {"torque", "torques", "trq"}):
            return "wheel_torque"
        if fits("wheel_acceleration") or (unknown and words & {"acceleration", "accel", "acc"}):
            return "wheel_acceleration"
        return "wheel_speed" if (fits("wheel_speed") or unknown) and not commanded else None
    if fits("dipole") or (unknown and words & (_COIL | _DIPOLE)):
        return None if words & _OWN_MOMENT and not words & (_COIL | _COMMAND) else "dipole"
    if commanded:
        return None
    if unknown and count == 4 and words & _ATTITUDE:
        return "attitude"
    if words & (_OTHER_FRAME | {"a", "acc", "accel", "acceleration", "accelerometer"}):
        return None
    if fits("rate") or (unknown and words & _RATE):
        return "rate"
    # A g or mg may be an accelerometer's.
    surely_field = fits("field") and (not words or "T" in (unit_named(unit or "") or ""))
    return (
        "field"
        if surely_field
        or (words & (FIELD_WORDS | {"m", "h"}) and fits("field"))
        or (unknown and words & FIELD_WORDS)
        else None
    )


def possible_channel(column: str, unit: str | None) -> str | None:
    """Return the channel that a single parameter may be an axis of, or None. `unit` is the one in its cells."""
    name = parse_name(column)
    if not (name.axis or set(name.words) & _WHEEL or name.unit == "rpm"):
        return None
    return _channel(set(name.words), name.unit or unit, 4)


def names_coils(column: str) -> bool:
    """Return True if a column's name says that it is of the coils, or a command."""
    return bool(set(parse_name(column).words) & (_COIL | _COMMAND))


def in_order(channel: str, axes: dict[str, int]) -> ChannelColumns | None:
    """Return the columns in the channel's order of axes, or None if the axes do not make up such a channel."""
    if channel.startswith("wheel"):
        return ChannelColumns(tuple(axes[axis] for axis in sorted(axes))) if len(axes) <= 8 else None
    for order, sure in (
        _QUATERNIONS if channel == "attitude" else (("xyz", True), ("123", True), ("012", True))
    ):
        if set(order) == set(axes):
            return ChannelColumns(tuple(axes[axis] for axis in order), order_is_sure=sure)
    return None


def _dimension(unit: str | None) -> str | None:
    """Return the SI unit of the same kind. The axes of a channel may differ in their unit, but not in its kind."""
    return unit and next((kind.si_unit for kind in KINDS.values() if converts(unit, kind.si_unit)), unit)


def axis_groups(table: Table, taken: Collection[int] = ()) -> list[tuple[Name, dict[str, int]]]:
    """Return the groups of columns whose names differ only in the axis, each as its shared name and its columns by axis."""
    groups: dict[tuple[Name, int], dict[str, int]] = defaultdict(dict)
    for at, name in enumerate(map(parse_name, table.header)):
        if at not in taken and (name.axis or set(name.words) & _WHEEL or name.unit == "rpm"):
            stem = Name(name.words, "", _dimension(name.unit))
            # A second X beside the first starts another group, so that neither is picked in silence.
            copy = next(n for n in range(at + 1) if name.axis not in groups[stem, n])
            groups[stem, copy][name.axis] = at
    for stem, copy in list(groups):  # a unit may stand after the last axis only
        bare = Name(stem.words, "", None), copy
        if (
            stem.unit
            and len(groups.get((stem, copy), ())) == 1
            and bare in groups
            and not groups[bare].keys() & groups[stem, copy].keys()
        ):
            groups[stem, copy] |= groups.pop(bare)
    return [(stem, axes) for (stem, _), axes in groups.items()]


def recognise(table: Table, taken: Collection[int] = ()) -> dict[str, list[ChannelColumns]]:
    """Return the best candidates for each channel, outside the `taken` columns. More than one is a tie."""
    ranked: dict[str, dict[int, list[ChannelColumns]]] = defaultdict(lambda: defaultdict(list))
    file_words = {word for word in words_in(table.label or table.path.stem) if len(word) > 1 or table.label}
    for stem, axes in axis_groups(table, taken):
        if len(axes) < 3 and not set(stem.words) & _WHEEL and not file_words & _WHEEL:
            continue
        words = set(stem.words)
        unit = next(filter(None, (stated_unit(table, at) for at in axes.values())), None)
        if words <= GENERIC_WORDS:
            words |= file_words
            words |= {"q"} if set(axes) == set("xyzw") else set()
        if (channel := _channel(words, unit, len(axes))) and (choice := in_order(channel, axes)):
            # The lowest rank wins.
            rank = _RANKS.get(stem.words, 0) if unit in ("rad/s", "T", None) else 0
            if channel != "attitude" and unit in (None, "counts"):
                rank += 2
            if channel in ("dipole", "wheel_torque") and words & _COMMAND:
                rank -= 1
            if channel == "dipole" and words & _COIL and words & _DIPOLE:
                rank -= 1
            if "" in axes:
                rank += 4
            ranked[channel][rank].append(choice)
    return {channel: by_rank[min(by_rank)] for channel, by_rank in ranked.items()}

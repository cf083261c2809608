"""The stage that runs a phase's modes. Each lane switches by itself, on what it senses.

A law runs on all the lanes of a block, and only its own lanes keep its command. What it leaves in the others' memory
does no harm, since a law starts afresh when its mode is entered.
"""

import math
from typing import Annotated, NamedTuple

from tuner.flight.conditions import fullest_wheel_fraction, is_due, pointing_rad, time_in_mode_s
from tuner.flight.guidance import show_aims
from tuner.kernel.layout import (
    MAX_SWITCHES,
    Aims,
    Config,
    EnvironmentSample,
    ModeRows,
    Plant,
    State,
    SwitchRows,
)
from tuner.kernel.maths import norm
from tuner.kernel.signals import READINGS, Command, Sensed
from tuner.kernel.simd import Lanes, Mask, Record, Rows, any_lane, compiled, inline, lanes, many, where
from tuner.kernel.simd.access import call, shifted, view_as
from tuner.kernel.timers import Instant, Timer, mark


class FlagCondition(NamedTuple):
    """A condition that holds while a field of `Sensed` is 1, or while it is 0."""

    number: int  # in exports
    field: str
    is_set: bool
    reading: str = ""  # that it needs


# Each condition that has a threshold, with its number in exports.
LEVELS = {"rate": 0, "pointing": 1, "wheels": 2, "time": 3, "battery": 17}
_RATE = LEVELS["rate"]
_POINTING = LEVELS["pointing"]
_WHEELS = LEVELS["wheels"]
_TIME = LEVELS["time"]
_BATTERY = LEVELS["battery"]
SENSOR_FLAGS = {
    prefix + reading.name: FlagCondition(
        reading.condition + bool(prefix), reading.flag, not prefix, reading.name
    )
    for reading in READINGS.values()
    for prefix in ("", "no-")
    if reading.condition
}
FLAGS = SENSOR_FLAGS | {
    "attitude": FlagCondition(10, "attitude_valid", True, "attitude"),
    "no-attitude": FlagCondition(11, "attitude_valid", False, "attitude"),
    "no-rate": FlagCondition(12, "rate_valid", False, "rate"),
    "sunlight": FlagCondition(13, "in_sunlight", True),
    "eclipse": FlagCondition(14, "in_sunlight", False),
    "pass": FlagCondition(15, "in_pass", True),
    "no-pass": FlagCondition(16, "in_pass", False),
}
_NUMBERS = LEVELS | {when: flag.number for when, flag in FLAGS.items()}
WHEN = tuple(sorted(_NUMBERS, key=_NUMBERS.__getitem__))
assert [_NUMBERS[when] for when in WHEN] == list(range(len(WHEN))), (
    "a new condition takes the next free number"
)


class Switching(Record):
    """The memory of a mode machine, apart from that of its laws."""

    entered: Instant
    command: Command  # of the law that is being run
    timers: Annotated[Rows[Timer], MAX_SWITCHES]  # of each switch's condition


_SWITCHING = view_as(Switching.layout)
_AIMS = view_as(Aims.layout)
_ROWS = view_as(many(Lanes))


@inline
def _show_target(mode: ModeRows, plant: Plant, environment: EnvironmentSample, sensed: Sensed) -> None:
    """Give flight software this mode's target."""
    plant.craft.primary_axis_body = mode.primary_axis_body
    plant.craft.secondary_axis_body = mode.secondary_axis_body
    sensed.target_rate_body_rad_s = mode.target_rate_body_rad_s
    show_aims(sensed, _AIMS(environment, mode.known_aims_row), mode.follow and not mode.by_sun_sensors)
    if mode.by_sun_sensors:
        sensed.primary_body = sensed.sun_body


@inline
def _holds(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    own: Switching,
    switch: SwitchRows,
) -> Mask:
    """Return the lanes in which a switch's condition holds on this sample."""
    sensed = state.sensed
    known = state.status == 0.0
    level = time_in_mode_s(own.entered, environment.time_s, switch.above)
    if switch.when == _BATTERY:
        level = sensed.battery_fraction
    elif switch.when > _TIME:
        flag = _ROWS(sensed, switch.threshold_row)[0]
        return flag > 0.0 if switch.above else flag == 0.0
    if switch.when == _RATE:
        level = norm(sensed.rate_body_rad_s)
        known &= sensed.rate_valid > 0.0
    elif switch.when == _POINTING:
        mode = config.modes[switch.source]
        _show_target(mode, plant, environment, sensed)
        level = pointing_rad(sensed, plant.craft, mode.either_way)
        known &= (sensed.sun_valid if mode.by_sun_sensors else sensed.attitude_valid) > 0.0
    elif switch.when == _WHEELS:
        level = fullest_wheel_fraction(sensed, plant.craft)
    threshold = _ROWS(state, switch.threshold_row)[0]
    return known & (level > threshold if switch.above else level < threshold)


@inline
def _switch(
    config: Config, plant: Plant, environment: EnvironmentSample, state: State, own: Switching
) -> Mask:
    """Take at most one switch in each lane, and return the lanes that took one."""
    before = state.mode
    moved = before < 0.0
    for index in range(config.switch_count):
        switch = config.switches[index]
        here = (before == switch.source) & (state.status == 0.0)
        if any_lane(here):
            holds = here & _holds(config, plant, environment, state, own, switch)
            hold_s = _ROWS(state, switch.hold_row)[0]
            going = is_due(own.timers[index], holds, environment.time_s, hold_s) & ~moved
            state.mode = where(going, lanes(switch.to), state.mode)
            moved = moved | going
    if any_lane(moved):
        mark(own.entered, moved, environment.time_s)
        for index in range(config.switch_count):
            own.timers[index].running = where(moved, 0.0, own.timers[index].running)
    return moved


@inline
def _run_law(mode: ModeRows, plant: Plant, state: State, own: Switching, members: Mask, first: int) -> None:
    """Run a mode's law, and keep its command in the lanes of `members`."""
    kept = _ROWS(state.command, 0)
    made = _ROWS(own.command, 0)
    sensed = state.sensed
    for row in range(mode.command_rows):
        made[row] = lanes(0.0) if first else kept[row]
    if mode.law.address:
        field_T = sensed.field_body_T
        sensed.first = first
        if mode.lane_by_lane:
            sensed.field_body_T = where(members, field_T, math.nan)
        gains = shifted(state, mode.law.values_row)
        memory = shifted(state, mode.law.memory_row)
        call(mode.law.address, sensed, plant.craft, gains, memory, own.command)
        sensed.field_body_T = field_T
    for row in range(mode.command_rows):
        kept[row] = where(members, made[row], kept[row])


@inline
def _start(config: Config, mode: ModeRows, plant: Plant, state: State, own: Switching, fresh: Mask) -> None:
    """Run a mode's law from zeroed memory, and leave the memory that it makes in the spare rows."""
    memory = _ROWS(state, mode.law.memory_row)
    spare = _ROWS(state, config.spare_row)
    for row in range(mode.memory_rows):
        spare[row] = memory[row]
        memory[row] = lanes(0.0)
    _run_law(mode, plant, state, own, fresh, 1)
    for row in range(mode.memory_rows):
        spare[row], memory[row] = memory[row], spare[row]


@compiled
def run_modes(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Take the switches that are due, and then run each mode's law for the lanes that are in that mode."""
    if environment.length_s <= 0.0:
        return
    own = _SWITCHING(state, config.law.memory_row)
    sensed = state.sensed
    craft = plant.craft
    phase_axes = craft.primary_axis_body, craft.secondary_axis_body
    primary = sensed.primary_body
    secondary = sensed.secondary_body
    rate = sensed.target_rate_body_rad_s
    entering = _switch(config, plant, environment, state, own) | (lanes(environment.step) == 0.0)
    for index in range(config.mode_count):
        mode = config.modes[index]
        members = (state.mode == index) & (state.status == 0.0)
        if not any_lane(members):
            continue
        _show_target(mode, plant, environment, sensed)
        primary = where(members, sensed.primary_body, primary)
        secondary = where(members, sensed.secondary_body, secondary)
        rate = where(members, sensed.target_rate_body_rad_s, rate)
        fresh = members & entering
        if any_lane(fresh):
            _start(config, mode, plant, state, own, fresh)
        if mode.law.address and any_lane(members & ~fresh):
            _run_law(mode, plant, state, own, members & ~fresh, 0)
        if any_lane(fresh):
            memory = _ROWS(state, mode.law.memory_row)
            spare = _ROWS(state, config.spare_row)
            for row in range(mode.memory_rows):
                memory[row] = where(fresh, spare[row], memory[row])
    sensed.primary_body = primary
    sensed.secondary_body = secondary
    sensed.target_rate_body_rad_s = rate
    craft.primary_axis_body, craft.secondary_axis_body = phase_axes
    sensed.first = int(environment.step == 0)

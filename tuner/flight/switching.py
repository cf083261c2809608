"""The stage that runs a phase's modes. Each lane switches by itself, on what it senses.

A law runs on all the lanes of a block, and only its own lanes keep its command. What it leaves in the others' memory
does no harm, since a law starts afresh when its mode is entered.
"""

import math
from typing import Annotated, NamedTuple

from tuner.flight.guidance import known_attitude_matrix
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
from tuner.kernel.maths import acos, norm
from tuner.kernel.rotations import times
from tuner.kernel.signals import READINGS, Command, Sensed
from tuner.kernel.simd import (
    Lanes,
    Mask,
    Record,
    Rows,
    any_lane,
    compiled,
    dot,
    inline,
    lanes,
    many,
    maximum,
    where,
)
from tuner.kernel.simd.access import call, shifted, view_as
from tuner.kernel.timers import SAME_TIME_S, Instant, Timer, elapsed_s, mark, run_while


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
    aims = _AIMS(environment, mode.known_aims_row)
    matrix = known_attitude_matrix(sensed)
    sensed.primary_body = sensed.sun_body if mode.by_sun_sensors else times(matrix, aims.primary_inertial)
    sensed.secondary_body = times(matrix, aims.secondary_inertial)
    sensed.target_rate_body_rad_s = mode.target_rate_body_rad_s
    if mode.follow and not mode.by_sun_sensors:
        sensed.target_rate_body_rad_s = times(matrix, aims.target_rate_inertial_rad_s)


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
    # A time that equals the threshold is neither above nor below it, however it was rounded.
    level = elapsed_s(own.entered, environment.time_s + (-SAME_TIME_S if switch.above else SAME_TIME_S))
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
        cosine = dot(sensed.primary_body, plant.craft.primary_axis_body)
        level = acos(abs(cosine) if mode.either_way else cosine)
        known &= (sensed.sun_valid if mode.by_sun_sensors else sensed.attitude_valid) > 0.0
    elif switch.when == _WHEELS:
        level = lanes(0.0)
        for index in range(plant.craft.wheel_count):
            level = maximum(
                level, abs(sensed.wheel_momentum_N_m_s[index]) / plant.craft.wheel_max_momentum_N_m_s[index]
            )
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
            run_while(own.timers[index], holds, environment.time_s)
            held_s = elapsed_s(own.timers[index].start, environment.time_s + SAME_TIME_S)
            going = holds & ~moved & (held_s >= _ROWS(state, switch.hold_row)[0])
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

"""The loop that holds or stops the wheels while no law drives them."""

from typing import Annotated

from tuner.kernel.layout import MAX_MODES
from tuner.kernel.maths import clip
from tuner.kernel.onboard import Craft
from tuner.kernel.signals import MAX_WHEELS, Command, Sensed
from tuner.kernel.simd import Lanes, Record, Rows, inline, lanes, where

ORDERS = ("coast", "hold", "stop")  # what the key `wheels` of a phase or a mode can be
_COAST = ORDERS.index("coast")
_HOLD = ORDERS.index("hold")


class SpeedLoopValues(Record):
    """The loop's gains and limits, and its order in each mode as an index of `ORDERS`."""

    mode_count: int
    gain_per_s: Lanes
    integral_gain_per_s2: Lanes
    max_torque_N_m: Annotated[Rows[Lanes], MAX_WHEELS]
    orders: Annotated[Rows[Lanes], MAX_MODES]


class SpeedLoopMemory(Record):
    """The momentum that each wheel is held at, and the integral that answers its friction."""

    mode: Lanes  # at the last sample
    held_N_m_s: Annotated[Rows[Lanes], MAX_WHEELS]
    integral_N_m: Annotated[Rows[Lanes], MAX_WHEELS]


@inline
def hold_or_stop(
    sensed: Sensed,
    craft: Craft,
    mode: Lanes,
    values: SpeedLoopValues,
    memory: SpeedLoopMemory,
    command: Command,
) -> None:
    """Command the wheels where the present mode holds or stops them."""
    order = lanes(0.0)
    for at in range(values.mode_count):
        order = where(mode == at, values.orders[at], order)
    holds = order == _HOLD
    entering = mode != memory.mode
    memory.mode = mode
    for index in range(craft.wheel_count):
        momentum_N_m_s = sensed.wheel_momentum_N_m_s[index]
        memory.held_N_m_s[index] = where(entering, momentum_N_m_s, memory.held_N_m_s[index])
        integral_N_m = where(entering, 0.0, memory.integral_N_m[index])
        error_N_m_s = where(holds, memory.held_N_m_s[index], 0.0) - momentum_N_m_s
        asked_N_m = values.gain_per_s * error_N_m_s + integral_N_m
        limit_N_m = values.max_torque_N_m[index]
        command.wheel_torque_N_m[index] = where(
            order == _COAST, command.wheel_torque_N_m[index], clip(asked_N_m, -limit_N_m, limit_N_m)
        )
        gained_N_m = values.integral_gain_per_s2 * craft.period_s * error_N_m_s
        memory.integral_N_m[index] = integral_N_m + where(
            holds & (abs(asked_N_m) < limit_N_m), gained_N_m, 0.0
        )

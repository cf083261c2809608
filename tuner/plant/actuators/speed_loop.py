"""Runs flight software's own speed loop, which holds or stops the wheels while no law drives them.

Its torque is a command like a law's, so it meets the same limits, delay and lag, and the body feels the opposite.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from tuner.flight.speed_loop import ORDERS, SpeedLoopMemory, SpeedLoopValues, hold_or_stop
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.simd import Compiled, compiled
from tuner.model.cases import PERIOD_KEY, Nominal
from tuner.model.component import Component, Fields, Slot
from tuner.model.setup import RunOptions, Setup
from tuner.model.view import ScenarioView


@compiled
def control_speeds(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: SpeedLoopMemory,
    values: SpeedLoopValues,
) -> None:
    """Command the wheels of the lanes whose mode holds or stops them."""
    if environment.length_s <= 0.0:
        return
    hold_or_stop(state.sensed, plant.craft, state.mode, values, memory, state.command)


def _gains(nominal: Nominal) -> tuple[float, float]:
    """Return the proportional gain in 1/s and the integral gain in 1/s^2, as an export rounds them.

    The first is about the highest with which a wheel stops without overshoot, given all that delays its torque.
    """
    lag_s = np.max(nominal.get("wheels.time_constant", 0.0))
    gain_per_s = 1 / (3 * (nominal[PERIOD_KEY] + nominal["wheels.delay"] + lag_s))
    return float(f"{gain_per_s:.4g}"), float(f"{gain_per_s**2 / 8:.4g}")


def speed_loop_equation(scenario: ScenarioView) -> Iterator[str]:
    """Yield the lines that state the speed loop in an export, or none if the phase has no such loop."""
    if set(scenario.wheel_orders) == {"coast"}:
        return
    gain_per_s, integral_gain_per_s2 = _gains(scenario.nominal)
    owners = [f"mode {mode.name}" for mode in scenario.modes] or ["the phase"]
    for owner, order in zip(owners, scenario.wheel_orders, strict=True):
        if order == "hold":
            yield f"In {owner} the wheels are held. On its first sample, h_held_i = h_i and integral_i = 0"
            yield f"  wheel_torque_i = {gain_per_s:g} * (h_held_i - h_i) + integral_i"
            yield f"  then, unless that is clipped, integral_i += {integral_gain_per_s2:g} * period * (h_held_i - h_i)"
        elif order == "stop":
            yield f"In {owner} the wheels are stopped"
            yield f"  wheel_torque_i = -{gain_per_s:g} * h_i"
    inertias = ", ".join(f"{value:.13g}" for value in scenario.nominal["wheels.inertia"])
    limits = ", ".join(f"{value:.13g}" for value in scenario.nominal["wheels.max_torque"])
    yield f"In that speed loop, h_i is a wheel's speed relative to the body in rad/s, times [{inertias}] kg m^2"
    yield f"  wheel_torque_i is in N m, acts on the wheel, and is clipped to +-[{limits}]"


class SpeedLoop(Component):
    """The loop that `wheels = "hold"` or `"stop"` asks for, in a phase or a mode."""

    name = "speed_loop"
    Memory = SpeedLoopMemory
    Values = SpeedLoopValues

    def in_use(self, scenario: ScenarioView) -> bool:
        return scenario.has_section("wheels") and set(scenario.wheel_orders) != {"coast"}

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.CONTROL, control_speeds

    def values(self, setup: Setup) -> Fields:
        orders = setup.scenario.wheel_orders
        gain_per_s, integral_gain_per_s2 = _gains(setup.cases.nominal)
        return {
            "mode_count": len(orders),
            "gain_per_s": gain_per_s,
            "integral_gain_per_s2": integral_gain_per_s2,
            "max_torque_N_m": setup.cases.nominal["wheels.max_torque"][None],
            "orders": np.array([[ORDERS.index(order) for order in orders]], dtype=float),
        }

    def first_memory(self, setup: Setup) -> Fields:
        return {"mode": -1.0}

"""A battery. Its charge gains the panels' energy and loses that of the loads, the coils and the wheels, in J.

The balance is struck once a control period. Of a surplus, the fraction `efficiency` is stored. The charge stays between
empty and full, and nothing is switched off when it is empty.
"""

from collections.abc import Iterable
from typing import Annotated

import numpy as np

from tuner.inputs.fields import Equivalent, Quantity, Section, key
from tuner.inputs.reporter import Reporter
from tuner.kernel.layout import MAX_MODES, Config, EnvironmentSample, Plant, State
from tuner.kernel.maths import clip
from tuner.kernel.rotations import to_body
from tuner.kernel.simd import Compiled, Lanes, Record, Rows, compiled, minimum, where
from tuner.kernel.sums import Sum, accumulate
from tuner.model.component import Component, Fields, Keys, Need, Slot
from tuner.model.metric import MetricInfo, ScopedMetric
from tuner.model.scoped import Sampled, ScopedSignal
from tuner.model.setup import Columns, Output, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView
from tuner.operations.solar_panels import Panels, panel_fields, panel_power_W

_LEAST = MetricInfo(
    "battery_min_fraction",
    "",
    "The least charge over the whole phase, as a fraction of the capacity.",
    "`[battery]`",
    high_is_good=True,
)
_FINAL = MetricInfo("battery_final_fraction", "", "The charge at the end.", "`[battery]`", high_is_good=True)
_LASTS = MetricInfo(
    "battery_lasts",
    "s",
    "When it is first empty, or else the phase's duration.",
    "`[battery]`",
    high_is_good=True,
)


_CHARGE = Equivalent(
    "A s", None, "that is a charge, not an energy; multiply it by the pack's nominal voltage"
)


class BatteryKeys(Section):
    """The keys of `[battery]`."""

    capacity: Annotated[float, Quantity("J", '"30 W h"', positive=True, equivalents=(_CHARGE,))] = key(
        "The energy that it holds when full. For a rating in A h, multiply by the voltage."
    )
    initial_charge: Annotated[float, Quantity("", '"90 %"', low=0, high=1)] = key(
        "At the start. A phase that follows another goes on with the charge that was left.", 1.0
    )
    load: Annotated[float, Quantity("W", '"7 W"', low=0)] = key(
        "What is always drawn, apart from the coils and the wheels. A phase or a mode can add its own.", 0.0
    )
    efficiency: Annotated[float, Quantity("", '"90 %"', positive=True, high=1)] = key(
        "The fraction of the panels' surplus that is stored.", 1.0
    )


class BatteryValues(Record):
    """One case's battery, loads and panels."""

    capacity_J: Lanes
    efficiency: Lanes
    loads_W: Annotated[Rows[Lanes], MAX_MODES]  # in each mode
    panels: Panels


class BatteryMemory(Record):
    """The charge, and what the balance needs from the sample before."""

    charge_J: Sum
    least_fraction: Lanes
    empty_at_s: Lanes  # -1 until it has been empty
    length_s: Lanes
    panels_W: Lanes
    wheel_energy_J: Lanes


@compiled
def balance_energy(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: BatteryMemory,
    values: BatteryValues,
) -> None:
    """Add the past control period to the charge. The mode and the coils' power are still those of that period."""
    sun_body = to_body(state.body.attitude, environment.sun_inertial)
    panels_W = panel_power_W(values.panels, sun_body, environment.sunlit)
    load_W = values.loads_W[0]
    for index in range(1, config.mode_count):
        load_W = where(state.mode == index, values.loads_W[index], load_W)
    surplus_J = (0.5 * (panels_W + memory.panels_W) - load_W - state.power_W) * memory.length_s
    surplus_J -= state.wheel_energy_J.total - memory.wheel_energy_J
    stored_J = where(surplus_J > 0.0, values.efficiency * surplus_J, surplus_J)
    accumulate(memory.charge_J, where(state.status == 0.0, stored_J, 0.0))
    memory.charge_J.total = clip(memory.charge_J.total, 0.0, values.capacity_J)
    memory.length_s = environment.length_s + 0.0 * state.status
    memory.panels_W = panels_W
    memory.wheel_energy_J = state.wheel_energy_J.total

    fraction = memory.charge_J.total / values.capacity_J
    state.sensed.battery_fraction = fraction
    memory.least_fraction = minimum(memory.least_fraction, fraction)
    is_first_empty = (fraction <= 0.0) & (memory.empty_at_s < 0.0)
    memory.empty_at_s = where(is_first_empty, environment.time_s, memory.empty_at_s)


def _fraction(at: Sampled, memory: BatteryMemory, values: BatteryValues) -> Lanes:
    return at.state.sensed.battery_fraction


class Battery(Component):
    """The battery's charge, which switches can read exactly."""

    name = "battery"
    Memory = BatteryMemory
    Values = BatteryValues
    needs = (Need.ECLIPSE,)
    keys = (
        Keys(name, BatteryKeys, "It is fed by `[solar_panels]`, and drained by loads, coils and wheels."),
    )
    metrics = (_LEAST, _FINAL, _LASTS)

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        if not scenario.has_section("solar_panels") and not scenario.on_bench:
            problems.warn(self.name, "nothing charges it; add [solar_panels]")
        knows_coils = any(metric.name == "energy" for metric in scenario.metrics_of("magnetorquers"))
        if scenario.law.drives_coils and not knows_coils:
            problems.warn(
                self.name,
                "the coils' power is not known, so they draw nothing; add magnetorquers.power, or"
                " their voltage and resistance",
            )
        if scenario.has_section("wheels") and "wheels.idle_power" not in scenario.as_designed():
            problems.warn(self.name, "the wheels draw only their mechanical power; add wheels.idle_power")

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        if metric.plain == _LASTS:
            return None
        return ScopedSignal(
            metric, self, _fraction, "min" if metric.plain == _LEAST else "final", whole_phase=True
        )

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        is_read = run.recording or run.output == Output.HANDOVER or scenario.switches_on("battery")
        return is_read or run.measures(self.metrics)

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.SENSE, balance_energy

    def values(self, setup: Setup) -> Fields:
        cases = setup.cases
        return {
            "capacity_J": cases["battery.capacity"],
            "efficiency": cases["battery.efficiency"],
            "loads_W": cases["battery.load"][:, None] + setup.scenario.loads_W,
            **{f"panels.{name}": value for name, value in panel_fields(cases).items()},
        }

    def first_memory(self, setup: Setup) -> Fields:
        carried = setup.start.carried.get(self.name, {})
        charge_J = carried.get(
            "charge_J", setup.cases["battery.initial_charge"] * setup.cases["battery.capacity"]
        )
        return {"charge_J.total": charge_J, "least_fraction": 1.0, "empty_at_s": -1.0}

    def hand_over(self, simulated: Simulated) -> Columns:
        return {"charge_J": simulated.memory("charge_J.total")}

    def measure(self, simulated: Simulated) -> Columns:
        empty_at_s = simulated.memory("empty_at_s")
        return {
            _LEAST.name: simulated.memory("least_fraction"),
            _FINAL.name: simulated.state("sensed.battery_fraction"),
            _LASTS.name: np.where(empty_at_s < 0, simulated.setup.duration_s, empty_at_s),
        }

    def columns(self, simulated: Simulated) -> Columns:
        return {"battery_fraction": simulated.state("sensed.battery_fraction")}

    def cautions(self, scenario: ScenarioView, columns: Columns) -> Iterable[tuple[np.ndarray, str]]:
        if _LEAST.column in columns and (is_empty := columns[_LEAST.column] <= 0).any():
            earliest = "at the earliest " if len(is_empty) > 1 else ""
            when = f"{earliest}after {columns[_LASTS.column][is_empty].min():.0f} s"
            yield is_empty, f"the battery is empty {when}, and the simulation goes on as if there were power"

    def describe(self, scenario: ScenarioView) -> Iterable[str]:
        nominal = scenario.nominal
        yield (
            f"Battery: {nominal['battery.capacity'] / 3600:.4g} W h, {100 * nominal['battery.initial_charge']:.3g} %"
            f" full, with a load of {nominal['battery.load']:.3g} W."
        )

    def cost_s(self, scenario: ScenarioView) -> float:
        return 3e-9

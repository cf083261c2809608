"""Reaction wheels: dh/dt = motor - coulomb sign(h) - viscous h / I for each, in N m, and the body feels the opposite.

This file holds the component and its tachometers. The physics is in rotors.py, friction.py, motors.py and
imbalance.py. Source: Colagrossi (2023), section 1.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from tuner import quaternions
from tuner.inputs.inertia import INERTIA_KEYS, is_possible
from tuner.inputs.items import given, item_mask, spread
from tuner.inputs.reporter import Reporter
from tuner.kernel.hooks import Term
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State, Status
from tuner.kernel.scoring import end_lanes
from tuner.kernel.signals import MAX_WHEELS
from tuner.kernel.simd import Compiled, Lanes, any_lane, compiled, lanes, maximum
from tuner.model.cases import Cases, Nominal
from tuner.model.component import (
    BudgetKind,
    Component,
    Contribution,
    Extremes,
    Fields,
    Idle,
    Keys,
    Slot,
    Unphysical,
    each,
    named,
)
from tuner.model.design import MARGIN_SIGMAS
from tuner.model.metric import MetricInfo, ScopedMetric
from tuner.model.scoped import Sampled, ScopedSignal, Signals
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView
from tuner.plant.actuators.authority import axis_names, once_failed, spanned
from tuner.plant.actuators.failures import failed_wheel_sets
from tuner.plant.actuators.imbalance import add_jitter, remove_jitter
from tuner.plant.actuators.motors import account_for_motors, drive_motors
from tuner.plant.actuators.rotors import (
    WheelMemory,
    WheelValues,
    add_step_demand,
    exchange_momentum,
    exchange_momentum_with_friction,
    relative_momentum,
)
from tuner.plant.actuators.wheel_keys import (
    WHEEL_NUMBERS,
    InitialWheelKeys,
    WheelKeys,
    are_commanded,
    first_momentum_N_m_s,
    for_each_wheel,
    limits_N_m_s,
)

_SIZES = ("inertia", "max_momentum", "max_speed")
_POWER_KEYS = ("wheels.idle_power", "wheels.efficiency", "battery.capacity")
_MOTOR_KEYS = ("wheels.time_constant", "wheels.torque_at_max_speed", *_POWER_KEYS)
_IMBALANCE_KEYS = ("wheels.static_imbalance", "wheels.dynamic_imbalance")
_ENERGY = MetricInfo(
    "wheel_energy",
    "J",
    "What the wheels drew over the whole phase.",
    "`wheels.idle_power`, `wheels.efficiency` or `[battery]`",
)


@compiled
def sense_wheels(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: WheelMemory,
    values: WheelValues,
) -> None:
    """Read the tachometers. They are exact, but flight software turns speed into momentum with the nominal inertia."""
    largest_fraction = lanes(0.0)
    for index in range(values.count):
        wheel = values.wheels[index]
        momentum = memory.relative_N_m_s[index] = relative_momentum(
            wheel, memory.momentum_N_m_s[index], state.body.rate_rad_s
        )
        state.sensed.wheel_momentum_N_m_s[index] = momentum * wheel.nominal_over_true_inertia
        largest_fraction = maximum(largest_fraction, abs(momentum) / wheel.bearing.max_momentum_N_m_s)
    state.momentum_fraction = largest_fraction
    memory.peak_fraction = maximum(memory.peak_fraction, largest_fraction)


@compiled
def check_commands(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: WheelMemory,
    values: WheelValues,
) -> None:
    """End a lane as diverged if its torque command is not finite."""
    total_N_m = lanes(0.0)
    for index in range(values.count):
        total_N_m += abs(state.command.wheel_torque_N_m[index])
    diverged = ~(total_N_m < 1e300)
    if any_lane(diverged):
        end_lanes(environment, state, diverged, lanes(Status.DIVERGED.value))


def _fullest(at: Sampled, memory: WheelMemory, values: WheelValues) -> Lanes:
    return at.state.momentum_fraction


def _energy_J(at: Sampled, memory: WheelMemory, values: WheelValues) -> Lanes:
    return at.state.wheel_energy_J.total


_SIGNALS: Signals = {
    "wheel_peak_fraction": (_fullest, "max"),
    "wheel_final_fraction": (_fullest, "final"),
    _ENERGY.name: (_energy_J, "growth"),
}


def _locked_N_m_s(cases: Cases, rate_rad_s: np.ndarray) -> np.ndarray:
    """Return the momentum that each wheel would have if it were locked to the rotating body."""
    return cases.rotor_inertia_kg_m2() * (cases["wheels.axes"] * rate_rad_s[:, None]).sum(-1)


def _states_any(nominal: Nominal, keys: Iterable[str]) -> bool:
    return any(dotted in nominal for dotted in keys)


def _complete_sizes(nominal: Nominal, section: WheelKeys, problems: Reporter) -> None:
    """Check that two of the three sizes are given, and work out the inertia if it is not among them."""
    stated = given(section, *_SIZES)
    if len(stated) == len(_SIZES):
        problems.error(
            "wheels.max_momentum",
            "inertia, max_momentum and max_speed are all given, and any two fix the third; remove one",
        )
    elif len(stated) < 2:
        missing = next(name for name in _SIZES if name not in stated)
        problems.error(
            f"wheels.{missing}",
            'give two of inertia = "3e-5 kg m^2", max_momentum = "20 mN m s" and max_speed = "6500 rpm"',
        )
    elif section.inertia is None:
        nominal["wheels.inertia"] = nominal["wheels.max_momentum"] / nominal["wheels.max_speed"]


def _motor_values(cases: Cases) -> Fields:
    """Return the fields of each `Motor`. One that a draw or a fault has weakened never gains torque with speed."""
    at_rest_N_m = cases["wheels.max_torque"] * (1 - cases["wheels.failed"])
    at_max_speed_N_m = for_each_wheel(cases, "wheels.torque_at_max_speed", at_rest_N_m)
    return each(
        "motors",
        time_constant_s=for_each_wheel(cases, "wheels.time_constant", 0.0),
        torque_lost_at_max_speed_N_m=np.maximum(at_rest_N_m - at_max_speed_N_m, 0.0),
        idle_power_W=for_each_wheel(cases, "wheels.idle_power", 0.0),
        efficiency=for_each_wheel(cases, "wheels.efficiency", 1.0),
    )


def _of_motors(simulated: Simulated, field: str) -> np.ndarray:
    """Return a field of each motor's memory, with the wheels along the last axis."""
    count = simulated.setup.cases["wheels.axes"].shape[1]
    return np.stack([simulated.memory(f"motors.{index}.{field}") for index in range(count)], axis=-1)


class Wheels(Component):
    """Reaction wheels with torque and speed limits, lag, friction, imbalance and power."""

    can_fail = ("failed", "max_torque", "coulomb_friction", "viscous_friction")
    name = "wheels"
    Memory = WheelMemory
    Values = WheelValues
    inertia_keys = ("wheels.inertia",)
    keys = (Keys(name, WheelKeys, "Up to 8 reaction wheels."), Keys("initial", InitialWheelKeys))
    metrics = (
        MetricInfo(
            "wheel_peak_fraction",
            "",
            "Largest fraction of its limit that any wheel held.",
            "`[wheels]`",
            "momentum",
        ),
        MetricInfo("wheel_final_fraction", "", "The fullest wheel at the end.", "`[wheels]`", "momentum"),
        _ENERGY,
    )

    def complete(self, nominal: Nominal, section: WheelKeys, problems: Reporter) -> None:
        count = len(nominal.setdefault("wheels.axes", np.eye(3)))
        nominal.setdefault("wheels.positions", np.zeros((count, 3)))
        spread(nominal, self.name, WheelKeys, count, "wheels", problems)
        with problems.at("wheels.failed"):
            nominal["wheels.failed"] = item_mask(WHEEL_NUMBERS, section.failed, count)
        if count > MAX_WHEELS:
            problems.error("wheels.axes", f"there are {count} wheels, over the limit of {MAX_WHEELS}")
        _complete_sizes(nominal, section, problems)
        if (nominal.get("wheels.torque_at_max_speed", 0.0) > nominal["wheels.max_torque"]).any():
            problems.error(
                "wheels.torque_at_max_speed",
                "it is more than max_torque, which is the torque at rest; lower it",
            )
        if any(section.static_imbalance) and section.positions is None:
            problems.error(
                "wheels.static_imbalance", "it makes a torque only through an arm; add the wheels' positions"
            )

    def complete_start(self, nominal: Nominal, problems: Reporter) -> None:
        stated = "initial.wheel_speed" if "initial.wheel_speed" in nominal else "initial.wheel_momentum"
        if stated == "initial.wheel_speed":
            del nominal["initial.wheel_momentum"]
        if "wheels.axes" in nominal:
            spread(nominal, "initial", InitialWheelKeys, len(nominal["wheels.axes"]), "wheels", problems)
        elif nominal.pop(stated).any():
            problems.error(stated, "there are no wheels; add a [wheels] section, or remove it")

    def unphysical(self, cases: Cases) -> Iterable[Unphysical]:
        if "wheels.axes" not in cases:
            return
        sizes: tuple[str, ...] = ("wheels.max_momentum", "wheels.max_speed")
        if not all(dotted in cases for dotted in sizes):
            sizes = ()  # They set the rotors' inertia only together.
        tensor = cases.inertia_kg_m2()
        too_heavy = is_possible(tensor) & (
            np.linalg.eigvalsh(tensor - self.contribution(cases).rotor_inertia_kg_m2)[:, 0] <= 0
        )
        yield Unphysical(
            (*self.inertia_keys, *sizes, *INERTIA_KEYS),
            too_heavy,
            "the rotors have more inertia than the whole spacecraft; check the unit",
        )
        stated = "initial.wheel_speed" if "initial.wheel_speed" in cases else "initial.wheel_momentum"
        yield Unphysical(
            (stated, "wheels.max_momentum", "wheels.max_speed"),
            (np.abs(first_momentum_N_m_s(cases)) > limits_N_m_s(cases)).any(axis=1),
            "it is more than a wheel can hold; lower it",
        )

    def offers(self, scenario: ScenarioView) -> Iterable[MetricInfo]:
        knows_power = _states_any(scenario.nominal, _POWER_KEYS)
        return [metric for metric in self.metrics if knows_power or metric is not _ENERGY]

    def design(self, nominal: Cases) -> Fields:
        return {
            "wheel_torque_N_m": float(nominal["wheels.max_torque"].min()),
            "wheel_momentum_N_m_s": float(limits_N_m_s(nominal).min()),
            "wheel_lag_s": float(nominal.get("wheels.time_constant").max()),
            "wheel_axes_body": nominal["wheels.axes"][0],
            "failed_wheels": tuple(np.flatnonzero(nominal["wheels.failed"][0]).tolist()),
        }

    def design_variants(self, scenario: ScenarioView) -> Iterable[Fields]:
        """Yield the nominal wheels, and the slowest that their dispersions allow."""
        yield {}
        names = {"wheels.delay": "wheel_delay_s", "wheels.time_constant": "wheel_lag_s"}
        slowest = {
            name: float(scenario.extremes(dotted, MARGIN_SIGMAS)[1].max())
            for dotted, name in names.items()
            if dotted in scenario.dispersions
        }
        if slowest:
            yield slowest

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        law = scenario.law
        if not law.drives_wheels:
            return
        for failed in failed_wheel_sets(scenario):
            working, uncontrolled = spanned(np.delete(scenario.nominal["wheels.axes"], failed, axis=0))
            if not len(working) or (len(uncontrolled) and not law.traits.coils_fill_in):
                problems.warn(
                    ("phases", scenario.name, "law"),
                    f"{once_failed('wheel', failed)}no wheel acts about {axis_names(uncontrolled)}, so {law.name} has no"
                    " authority there beyond what it asks of the coils; add wheels, or use a magnetic law",
                )
                return

    def why_unused(self, scenario: ScenarioView) -> str | None:
        keys = ("initial.wheel_momentum", "initial.wheel_speed")
        if are_commanded(scenario) or scenario.has(*keys, "wheels.idle_power"):
            return None
        return "no law drives or spins the wheels"

    def idle_keys(self, scenario: ScenarioView) -> Iterable[Idle]:
        yield Idle(
            not are_commanded(scenario),
            ("wheels.max_torque", "wheels.torque_at_max_speed", "wheels.time_constant", "wheels.efficiency"),
            "its law does not drive the wheels",
        )
        yield Idle(
            not scenario.has("wheels.static_imbalance"),
            ("wheels.positions",),
            "the wheels have no static imbalance",
        )

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedSignal(metric, self, *_SIGNALS[metric.plain.name], whole_phase=True)

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.DERIVE, sense_wheels
        if scenario.law.drives_wheels:
            yield Slot.ACT, check_commands
        if scenario.has(*_IMBALANCE_KEYS):
            yield Slot.DISTURB, add_jitter
            yield Slot.RESTORE, remove_jitter

    def hooks(self, scenario: ScenarioView) -> Iterable[tuple[Term, Callable[..., Any]]]:
        has_friction = scenario.has("wheels.coulomb_friction", "wheels.viscous_friction")
        has_motors = _states_any(scenario.nominal, _MOTOR_KEYS)
        if has_motors:
            yield Term.EXCHANGE, drive_motors
        yield Term.EXCHANGE, exchange_momentum_with_friction if has_friction else exchange_momentum
        if has_motors:
            yield Term.EXCHANGE, account_for_motors
        yield Term.DEMAND, add_step_demand

    def contribution(self, cases: Cases) -> Contribution:
        if "wheels.axes" not in cases:
            return Contribution()
        axes = cases["wheels.axes"]
        each_kg_m2 = cases.rotor_inertia_kg_m2()[..., None, None] * axes[..., None] * axes[..., None, :]
        rotors_kg_m2 = each_kg_m2.sum(axis=1)
        return Contribution(rotor_inertia_kg_m2=rotors_kg_m2, momentum_N_m_s=limits_N_m_s(cases).sum(axis=1))

    def craft(self, nominal: Cases) -> Fields:
        axes = nominal["wheels.axes"]
        return {
            "wheel_count": axes.shape[1],
            "wheel_axis_body": axes,
            "wheel_allocation": np.linalg.pinv(axes[0].T)[None],
            "wheel_max_momentum_N_m_s": limits_N_m_s(nominal),
        }

    def values(self, setup: Setup) -> Fields:
        cases = setup.cases
        bearing = {
            "bearing.max_momentum_N_m_s": limits_N_m_s(cases),
            "bearing.coulomb_friction_N_m": cases["wheels.coulomb_friction"],
            "bearing.viscous_decay_per_s": cases["wheels.viscous_friction"] / cases.rotor_inertia_kg_m2(),
        }
        fields: Fields = {
            "count": cases["wheels.axes"].shape[1],
            "has_imbalance": setup.scenario.has(*_IMBALANCE_KEYS),
        }
        if _states_any(cases.nominal, _MOTOR_KEYS):
            fields |= {"has_motors": True, **_motor_values(cases)}
        return fields | each(
            "wheels",
            axis_body=cases["wheels.axes"],
            across_body=quaternions.perpendicular(cases["wheels.axes"]),
            inertia_kg_m2=cases.rotor_inertia_kg_m2(),
            nominal_over_true_inertia=cases.nominal["wheels.inertia"] / cases.rotor_inertia_kg_m2(),
            max_torque_N_m=cases["wheels.max_torque"] * (1 - cases["wheels.failed"]),
            static_imbalance_kg_m=cases["wheels.static_imbalance"],
            dynamic_imbalance_kg_m2=cases["wheels.dynamic_imbalance"],
            position_body_m=cases["wheels.positions"],
            **bearing,
        )

    def first_memory(self, setup: Setup) -> Fields:
        carried = setup.start.carried.get(self.name, {})
        relative_N_m_s = carried.get("relative_N_m_s", first_momentum_N_m_s(setup.cases))
        fields = {"momentum_N_m_s": relative_N_m_s + _locked_N_m_s(setup.cases, setup.start.rate_rad_s)}
        if "lagged_N_m" in carried:
            fields |= each("motors", lagged_N_m=carried["lagged_N_m"])
        return fields

    def hand_over(self, simulated: Simulated) -> Columns:
        locked_N_m_s = _locked_N_m_s(simulated.setup.cases, simulated.state("body.rate_rad_s"))
        carried = {
            "relative_N_m_s": simulated.memory("momentum_N_m_s")[:, : locked_N_m_s.shape[1]] - locked_N_m_s
        }
        if "wheels.time_constant" in simulated.setup.cases:
            carried["lagged_N_m"] = _of_motors(simulated, "lagged_N_m")
        return carried

    def measure(self, simulated: Simulated) -> Columns:
        measured = {
            "wheel_peak_fraction": simulated.memory("peak_fraction"),
            "wheel_final_fraction": simulated.state("momentum_fraction"),
        }
        if _states_any(simulated.setup.cases.nominal, _POWER_KEYS):
            measured[_ENERGY.name] = simulated.state("wheel_energy_J.total")
        return measured

    def columns(self, simulated: Simulated) -> Columns:
        cases = simulated.setup.cases
        inertia_kg_m2 = cases.rotor_inertia_kg_m2()[0]
        momentum = simulated.memory("relative_N_m_s")[:, : len(inertia_kg_m2)]
        numbers = range(1, len(inertia_kg_m2) + 1)
        speed_rad_s = momentum / inertia_kg_m2
        columns = named("wheel_{}_N_m_s", momentum, numbers) | named("wheel_{}_rad_s", speed_rad_s, numbers)
        if not _states_any(cases.nominal, _MOTOR_KEYS):
            return columns
        torque_N_m = _of_motors(simulated, "applied_N_m")
        columns |= named("wheel_motor_{}_N_m", torque_N_m, numbers)
        if _states_any(cases.nominal, _POWER_KEYS):
            driving_W = np.abs(speed_rad_s * torque_N_m) / for_each_wheel(cases, "wheels.efficiency", 1.0)
            columns["wheel_power_W"] = (for_each_wheel(cases, "wheels.idle_power", 0.0) + driving_W).sum(
                axis=1
            )
        return columns

    def cost_s(self, scenario: ScenarioView) -> float:
        return 15e-9 * len(scenario.nominal["wheels.axes"])

    def budget(self, scenario: ScenarioView, along: Extremes) -> Iterable[tuple[BudgetKind, np.ndarray]]:
        yield (
            "control",
            (scenario.nominal["wheels.max_torque"] * (1 - scenario.nominal["wheels.failed"]))
            @ np.abs(scenario.nominal["wheels.axes"]),
        )

"""Magnetorquers: from a commanded dipole, in A m^2, to the one that they make.

A command is allocated by the pseudo-inverse of the nominal coils, saturated, quantised and disturbed. A drive u
then gives u (1 - n u^2) of a true coil's dipole, from `delay` for `duty_cycle` of a period, through a first-order
lag. Sources: Colagrossi and Lavagna (2018), section 4, and Farissi et al. (2019), section 3.3.
"""

import math
from collections.abc import Callable, Iterable
from typing import Annotated, Any

import numpy as np

from tuner import quaternions
from tuner.flight.allocation import asked_drive, saturated, saturation_scale
from tuner.inputs.fields import Choice, Count, Delay, Direction, ItemNumbers, Quantity, Section, Vector3, key
from tuner.inputs.items import given, item_mask, spread
from tuner.inputs.limits import MAX_CONTROL_PERIOD_S
from tuner.inputs.reporter import Reporter
from tuner.kernel.hooks import SubStep, Term
from tuner.kernel.layout import (
    MAX_DELAY_PERIODS,
    MAX_SEGMENTS,
    Config,
    EnvironmentSample,
    Plant,
    State,
    Status,
)
from tuner.kernel.maths import clip, exp
from tuner.kernel.noise import Noise
from tuner.kernel.onboard import MAX_COILS
from tuner.kernel.scoring import end_lanes
from tuner.kernel.simd import (
    Compiled,
    Lanes,
    Record,
    Rows,
    Vector,
    any_lane,
    compiled,
    dot,
    floor,
    lanes,
    maximum,
    minimum,
    vector,
    where,
)
from tuner.kernel.sums import Sum, accumulate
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
    each,
)
from tuner.model.metric import MetricInfo, ScopedMetric
from tuner.model.scoped import Sampled, ScopedSignal, Signals
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView
from tuner.plant.actuators.authority import axis_names, once_failed, spanned
from tuner.plant.actuators.duty import check_duty, duty_fraction, is_pulsed
from tuner.plant.actuators.failures import failed_coil_sets
from tuner.plant.delays import check_delay, in_periods

_COILS = ItemNumbers("coil")
_NEEDS_POWER = "two of the coils' resistance, voltage and current"
_ELECTRICAL = ("voltage", "resistance", "max_current")
_POWER_TOLERANCE = 0.1  # for a data sheet's rounding


class CoilKeys(Section):
    """The keys of `[magnetorquers]`."""

    axes: Annotated[Any, Direction(many=True)] = key("Each coil's axis. By default x, y and z.", None)
    per_axis: Annotated[int, Count(1, 4)] = key(
        "Identical coils on each axis. They are numbered axis by axis.", 1
    )
    max_dipole: Annotated[Vector3 | None, Quantity("A m^2", '"0.2 A m^2"', "each", positive=True)] = key(
        "Dipole of a coil at full drive. Without it, turns times area times current.", None
    )
    turns: Annotated[Vector3 | None, Quantity("", "64", "each", positive=True)] = key(
        "Turns of an air-core coil.", None
    )
    area: Annotated[Vector3 | None, Quantity("m^2", '"54 cm^2"', "each", positive=True)] = key(
        "Mean area of a turn.", None
    )
    resistance: Annotated[Vector3 | None, Quantity("ohm", '"42 ohm"', "each", positive=True)] = key(
        "Any two of resistance, voltage and current give the current and energy metrics.", None
    )
    voltage: Annotated[Vector3 | None, Quantity("V", '"5 V"', "each", positive=True)] = key(
        "Supply voltage.", None
    )
    max_current: Annotated[Vector3 | None, Quantity("A", '"83 mA"', "each", positive=True)] = key(
        "Current limit of the driver.", None
    )
    power: Annotated[Vector3 | None, Quantity("W", '"0.6 W"', "each", positive=True)] = key(
        "Of one coil at full drive. With one of resistance, voltage and current, it stands for a second.",
        None,
    )
    saturation: Annotated[str, Choice(("per-coil", "keep-direction"))] = key(
        "Clip each coil on its own, or scale them all together.", "per-coil"
    )
    pwm_bits: Annotated[int, Count(0, 32)] = key("Bits of the drive's magnitude; 0 for a smooth drive.", 0)
    delay: Delay = key("From the sample to the start of the drive, up to 8 control periods.", 0.0)
    rise_time: Delay = key("From 10 to 90 % of a step, as a first-order lag.", 0.0)
    noise: Annotated[float, Quantity("", '0.2 or "20 %"', low=0, high=1, sigma=True)] = key(
        "1 sigma per coil and period, as a fraction of full drive.", 0.0
    )
    nonlinearity: Annotated[float, Quantity("", '"5 %"', low=0, high=1 / 3)] = key(
        "Fraction of the dipole that a cubic term takes away at full drive.", 0.0
    )
    duty_cycle: Annotated[
        float,
        Quantity(
            "", '"90 %" or "900 ms"', positive=True, high=1, other_unit="s", other_high=MAX_CONTROL_PERIOD_S
        ),
    ] = key(
        "Fraction or time of each period with the coils on. The rest is quiet, for the magnetometer.", 1.0
    )
    failed: Annotated[tuple[int, ...], _COILS] = key("Coils that do nothing, counted from 1.", ())
    reversed: Annotated[tuple[int, ...], _COILS] = key("Coils wired the wrong way round.", ())


class Coil(Record):
    """One coil, as flight software assumes it and as it really is. Current and power are those at full drive."""

    allocation_per_A_m2: Vector  # nominal: fraction of full drive per unit of commanded dipole
    nominal_dipole_A_m2: Vector
    dipole_A_m2: Vector  # what full drive really gives
    current_A: Lanes
    power_W: Lanes


class CoilValues(Record):
    """One case's coils, and the driver that they share."""

    count: int
    queue_length: int
    is_given: int  # Exported flight code sets each coil's drive itself.
    keep_direction: int
    imperfect: int  # whether the drive is quantised, noisy or non-linear
    reports_dipole: int  # whether flight software is told what its command made
    levels: Lanes  # of the PWM drive; 0 for a continuous drive
    nonlinearity: Lanes
    noise: Lanes
    time_constant_s: Lanes
    duty_cycle: Lanes
    command_age: Annotated[Rows[Lanes], MAX_SEGMENTS]  # in periods; negative while the coils are off
    coils: Annotated[Rows[Coil], MAX_COILS]


class LagFactors(Record):
    """The fractions of an error that the first-order lag leaves at the end of a sub-step, and on average over it.

    They are cached, since a segment's step seldom changes.
    """

    step_s: Lanes
    at_end: Lanes
    mean: Lanes


class CoilMemory(Record):
    """The driver's delayed commands, and the running totals behind the coil metrics."""

    demand: Lanes  # of the hardest-driven coil, as a fraction of full drive
    current_A: Lanes
    energy_J: Sum
    peak_current_A: Lanes
    saturated_s: Sum
    drive_integral_s: Sum
    queue_A_m2: Annotated[Rows[Vector], MAX_DELAY_PERIODS + 2]  # the latest commands, newest first
    lag_factors: Annotated[Rows[LagFactors], MAX_SEGMENTS]
    given_drives: Annotated[Rows[Lanes], MAX_COILS]


class CoilDraws(Record):
    """The noise on each coil's drive in one control period."""

    noise: Annotated[Rows[Lanes], MAX_COILS]


@compiled
def scale_noise(
    config: Config, plant: Plant, environment: EnvironmentSample, values: CoilValues, draws: CoilDraws
) -> None:
    """Scale the standard normal draws to fractions of full drive."""
    for index in range(values.count):
        draws.noise[index] *= values.noise


@compiled
def drive_coils(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: CoilMemory,
    values: CoilValues,
    draws: CoilDraws,
) -> None:
    """Allocate the commanded dipole to the coils, and find the dipole, current and power that they really give."""
    command_A_m2 = state.command.dipole_body_A_m2
    diverged = ~(dot(command_A_m2, command_A_m2) < 1e300)
    if any_lane(diverged):
        end_lanes(environment, state, diverged, lanes(Status.DIVERGED.value))

    scale = saturation_scale(values, command_A_m2)
    true_A_m2 = nominal_A_m2 = vector(0.0, 0.0, 0.0)
    demand = power_W = current_A = lanes(0.0)
    for index in range(values.count):
        coil = values.coils[index]
        drive = asked_drive(coil, command_A_m2)
        demand = maximum(demand, abs(drive))
        drive = clip(memory.given_drives[index], -1.0, 1.0) if values.is_given else saturated(drive, scale)
        if values.reports_dipole:
            nominal_A_m2 += drive * coil.nominal_dipole_A_m2
        output = drive
        if values.imperfect:
            levels = values.levels
            drive = where(levels > 0.0, floor(drive * levels + 0.5) / levels, drive)
            drive = clip(drive + draws.noise[index], -1.0, 1.0)
            output = drive * (1.0 - values.nonlinearity * drive * drive)
        true_A_m2 += output * coil.dipole_A_m2
        power_W += drive * drive * coil.power_W
        current_A += abs(drive) * coil.current_A

    state.commanded_dipole_A_m2 = state.driven_dipole_A_m2 = true_A_m2
    if values.reports_dipole:
        state.sensed.last_dipole_body_A_m2 = nominal_A_m2 * plant.craft.duty_cycle
    memory.demand = demand
    state.power_W = power_W * values.duty_cycle
    memory.current_A = current_A


@compiled
def switch_coils(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: CoilMemory,
    values: CoilValues,
) -> None:
    """Choose the delayed command that drives the coils in this segment, or zero while they are off."""
    if state.segment == 0:
        for age in range(values.queue_length - 1, 0, -1):
            memory.queue_A_m2[age] = memory.queue_A_m2[age - 1]
        memory.queue_A_m2[0] = state.commanded_dipole_A_m2
    driven_A_m2 = vector(0.0, 0.0, 0.0)
    for age in range(values.queue_length):
        driven_A_m2 = where(values.command_age[state.segment] == age, memory.queue_A_m2[age], driven_A_m2)
    state.driven_dipole_A_m2 = driven_A_m2


@compiled
def apply_without_lag(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Set the acting dipole to the driven one, for coils with no rise time."""
    segment = plant.segments[state.segment]
    live = (state.status == 0.0) & (minimum(segment.end_s, environment.length_s) > segment.start_s)
    state.acting_dipole_A_m2 = where(live, state.driven_dipole_A_m2, state.acting_dipole_A_m2)


def apply_lag(driven_A_m2: Vector, at: SubStep, memory: CoilMemory, values: CoilValues) -> Vector:
    """Advance the first-order lag, and return the exact mean dipole over the sub-step."""
    state = at.state
    lag_factors = memory.lag_factors[at.state.segment]
    if any_lane(lag_factors.step_s != at.step_s):
        ratio = maximum(at.step_s / (values.time_constant_s + 1e-30), 1e-6)
        decay = exp(-ratio)
        lag_factors.step_s = at.step_s
        lag_factors.at_end = decay
        lag_factors.mean = (1.0 - decay) / ratio
    error_A_m2 = state.acting_dipole_A_m2 - driven_A_m2
    state.acting_dipole_A_m2 = where(
        at.moving, driven_A_m2 + lag_factors.at_end * error_A_m2, state.acting_dipole_A_m2
    )
    return driven_A_m2 + lag_factors.mean * error_A_m2


@compiled
def measure_coils(
    config: Config, plant: Plant, environment: EnvironmentSample, state: State, memory: CoilMemory
) -> None:
    """Add this control period to the energy, peak current, saturation and load metrics."""
    length_s = environment.length_s
    if length_s > 0.0:
        accumulate(memory.energy_J, length_s * state.power_W)
        memory.peak_current_A = maximum(memory.peak_current_A, memory.current_A)
        accumulate(memory.saturated_s, where(memory.demand > 1.0, length_s, 0.0))
        accumulate(memory.drive_integral_s, length_s * minimum(memory.demand, 1.0))


def _power_W(at: Sampled, memory: CoilMemory, values: CoilValues) -> Lanes:
    return at.state.power_W


def _current_A(at: Sampled, memory: CoilMemory, values: CoilValues) -> Lanes:
    return memory.current_A


def _is_saturated(at: Sampled, memory: CoilMemory, values: CoilValues) -> Lanes:
    return where(memory.demand > 1.0, 1.0, 0.0)


def _drive(at: Sampled, memory: CoilMemory, values: CoilValues) -> Lanes:
    return minimum(memory.demand, 1.0)


_SIGNALS: Signals = {
    "energy": (_power_W, "integral"),
    "peak_current": (_current_A, "max"),
    "saturated_fraction": (_is_saturated, "mean"),
    "coil_load_fraction": (_drive, "mean"),
}


def _electrical(cases: Cases, name: str) -> np.ndarray:
    """Return one electrical key as (cases, coils), or NaN if the mission lacks it."""
    values = cases.get(f"magnetorquers.{name}", np.nan).reshape(len(cases), -1)
    return values * np.ones_like(cases["magnetorquers.failed"])


def _circuit(cases: Cases) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each coil's voltage, resistance and current limit in SI, or NaN for those that are unknown.

    A stated power holds at the nominal voltage or current, so that a lower supply draws less, as in a real coil.
    """
    volts = _electrical(cases, "voltage")
    ohms = _electrical(cases, "resistance")
    amperes = _electrical(cases, "max_current")
    stated = [name for name in _ELECTRICAL if f"magnetorquers.{name}" in cases]
    if "magnetorquers.power" not in cases or len(stated) != 1:
        return volts, ohms, amperes
    watts = _electrical(cases, "power")
    rated = _electrical(cases.as_designed(), stated[0])
    if stated == ["voltage"]:
        return volts, rated**2 / watts, amperes
    if stated == ["max_current"]:
        return volts, watts / rated**2, amperes
    return np.sqrt(watts * rated), ohms, amperes


def _check_power(scenario: ScenarioView, problems: Reporter) -> None:
    """Refuse a stated power that the other electrical keys cannot complete, or that they contradict."""
    designed = scenario.as_designed()
    if "magnetorquers.power" not in designed:
        return
    power_W = ratings(designed)[2][0]
    if not power_W.all():
        problems.error("magnetorquers.power", 'it gives no current by itself; add voltage = "5 V"')
    elif not np.allclose(power_W, designed["magnetorquers.power"][0], rtol=_POWER_TOLERANCE, atol=0):
        problems.error(
            "magnetorquers.power",
            f"the other keys give {', '.join(f'{watts:.3g}' for watts in power_W)} W for the coils at full drive;"
            " remove it, or keep only one of voltage, resistance and max_current",
        )


def ratings(cases: Cases) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each coil's dipole in A m^2, current in A and power in W at full drive. Unknown ones are zero."""
    volts, ohms, amperes = _circuit(cases)
    amperes = np.fmin(amperes, volts / ohms)
    watts = np.where(np.isnan(ohms), volts * amperes, amperes**2 * ohms)
    dipole = (
        cases["magnetorquers.max_dipole"]
        if "magnetorquers.max_dipole" in cases
        else cases["magnetorquers.turns"] * cases["magnetorquers.area"] * amperes
    )
    return dipole, np.nan_to_num(amperes), np.nan_to_num(watts)


def nominal_dipoles_A_m2(nominal: Cases) -> np.ndarray:
    """Return each coil's dipole at full drive as flight software assumes it, as (coils, 3) in body axes."""
    return ratings(nominal)[0][0, :, None] * nominal["magnetorquers.axes"][0]


def _check_authority(scenario: ScenarioView, problems: Reporter) -> None:
    """Warn of the fewest failures that leave the law without torque. A coil acts about every axis but its own."""
    law = scenario.law
    for failed in failed_coil_sets(scenario):
        working = spanned(np.delete(scenario.nominal["magnetorquers.axes"], failed, axis=0))[0]
        if law.drives_wheels and not len(working):
            text = f"{law.name} has no magnetic torque, so nothing unloads the wheels"
        elif not len(working):
            text = f"{law.name} has no torque at all"
        elif not law.drives_wheels and len(working) == 1:
            text = (
                f"the working coils make no torque about {axis_names(working)}, so {law.name} has no authority"
                " there; add a coil across it"
            )
        else:
            continue
        problems.warn(("phases", scenario.name, "law"), once_failed("coil", failed) + text)
        return


class Magnetorquers(Component):
    """Coils that turn a law's dipole command into a true dipole, which the field then torques."""

    can_fail = ("failed", "reversed")
    name = "magnetorquers"
    Memory = CoilMemory
    Values = CoilValues
    Draws = CoilDraws
    keys = (Keys(name, CoilKeys, "Up to 12 coils. A list gives one value for each axis."),)
    metrics = (
        MetricInfo("energy", "J", "Heat in the coils.", _NEEDS_POWER, "energy"),
        MetricInfo("peak_current", "A", "Largest sum of the coils' currents.", _NEEDS_POWER, "energy"),
        MetricInfo(
            "saturated_fraction",
            "",
            "Fraction of the time in which a coil was asked for more than it has.",
            "`[magnetorquers]`",
        ),
        MetricInfo("coil_load_fraction", "", "Mean drive of the hardest-driven coil.", "`[magnetorquers]`"),
    )

    def complete(self, nominal: Nominal, section: CoilKeys, problems: Reporter) -> None:
        axes = nominal.setdefault("magnetorquers.axes", np.eye(3))
        spread(nominal, self.name, CoilKeys, len(axes), "coil axes", problems)
        nominal |= {
            dotted: np.repeat(value, section.per_axis, axis=0)
            for dotted, value in nominal.items()
            if value.ndim
        }
        if (count := len(axes) * section.per_axis) > MAX_COILS:
            problems.error("magnetorquers.axes", f"there are {count} coils, over the limit of {MAX_COILS}")
        for name in ("failed", "reversed"):
            with problems.at(f"magnetorquers.{name}"):
                nominal[f"magnetorquers.{name}"] = item_mask(_COILS, getattr(section, name), count)
        has_current = section.max_current or len(given(section, "voltage", "resistance", "power")) > 1
        if section.max_dipole and given(section, "turns", "area"):
            problems.error(
                "magnetorquers.max_dipole", "the dipole is given twice; keep either this, or turns and area"
            )
        elif not section.max_dipole and not (section.turns and section.area and has_current):
            problems.error(
                "magnetorquers.max_dipole",
                'it is missing; add max_dipole = "0.2 A m^2", or give turns, area, voltage and resistance',
            )
        if np.linalg.matrix_rank(axes) < 3:
            problems.warn(
                "magnetorquers.axes", "the coils do not span all three axes, so part of every command is lost"
            )

    def offers(self, scenario: ScenarioView) -> Iterable[MetricInfo]:
        """Offer the energy and the current only if every coil's power is known."""
        power_W = ratings(scenario.as_designed())[2]
        return [metric for metric in self.metrics if power_W.all() or metric.needs != _NEEDS_POWER]

    def design(self, nominal: Cases) -> Fields:
        largest_drive_per_A_m2 = np.abs(np.linalg.pinv(nominal_dipoles_A_m2(nominal).T)).max(axis=0)
        return {
            "max_dipole_A_m2": float(1 / largest_drive_per_A_m2.max()),
            "axis_dipoles_A_m2": (largest_drive_per_A_m2 > 1e-9) / np.maximum(largest_drive_per_A_m2, 1e-9),
            "duty_cycle": float(duty_fraction(nominal)[0]),
            "coil_delay_s": float(nominal["magnetorquers.delay"][0]),
            "coil_rise_time_s": float(nominal["magnetorquers.rise_time"][0]),
        }

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        check_delay(scenario, "magnetorquers.delay", problems)
        check_duty(scenario, problems)
        _check_power(scenario, problems)
        if scenario.law.drives_coils:
            _check_authority(scenario, problems)
        if scenario.law.drives != (self.name,):
            return
        if not scenario.on_bench and math.sin(scenario.design.inclination_rad) < math.sin(math.radians(20)):
            problems.warn(
                "orbit.inclination",
                "the orbit is within 20 deg of the equator, where the field hardly turns, so magnetorquers"
                " have little control about north",
            )

    def idle_keys(self, scenario: ScenarioView) -> Iterable[Idle]:
        yield Idle(not scenario.law.drives_coils, ("magnetorquers.",), "its law does not drive the coils")
        powered = (
            scenario.phase.weights.energy
            or scenario.has_section("battery")
            or any(limit.metric.weight == "energy" for limit in scenario.limits)
        )
        yield Idle(
            "magnetorquers.max_dipole" in scenario.as_designed() and not powered,
            (
                "magnetorquers.voltage",
                "magnetorquers.resistance",
                "magnetorquers.max_current",
                "magnetorquers.power",
            ),
            "max_dipole is given, so it changes only current and energy",
        )
        yield Idle(
            sum(f"magnetorquers.{name}" in scenario.as_designed() for name in _ELECTRICAL) > 1,
            ("magnetorquers.power",),
            "two of voltage, resistance and max_current already give the power",
        )

    def scoped(self, scenario: ScenarioView, metric: ScopedMetric) -> Component | None:
        return ScopedSignal(metric, self, *_SIGNALS[metric.plain.name], whole_phase=True, is_held=True)

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        if not scenario.law.drives_coils:
            return
        if scenario.has("magnetorquers.noise"):
            yield Slot.ENVIRONMENT, scale_noise
        yield Slot.ACT, drive_coils
        if run.measures(self.metrics):
            yield Slot.MEASURE, measure_coils
        if self.cuts(scenario, scenario.as_designed()):
            yield Slot.BEFORE_SEGMENT, switch_coils
        if scenario.feels_actuators and not scenario.has("magnetorquers.rise_time"):
            yield Slot.BEFORE_SEGMENT, apply_without_lag

    def hooks(self, scenario: ScenarioView) -> Iterable[tuple[Term, Callable[..., Any]]]:
        if scenario.has("magnetorquers.rise_time"):
            yield Term.DIPOLE, apply_lag

    def noise(self, scenario: ScenarioView) -> Iterable[Noise]:
        if scenario.has("magnetorquers.noise"):
            count = len(scenario.nominal["magnetorquers.axes"])
            yield Noise("noise", count, range(18, 18 + count))

    def cuts(self, scenario: ScenarioView, cases: Cases) -> Iterable[np.ndarray]:
        if not scenario.law.drives_coils:
            return []
        delay = in_periods(cases, "magnetorquers.delay")
        switching = []
        if scenario.has("magnetorquers.delay"):
            switching.append(delay % 1)
        if is_pulsed(scenario):
            switching.append(np.round(delay + duty_fraction(cases), 9) % 1)
        return switching

    def contribution(self, cases: Cases) -> Contribution:
        if "magnetorquers.axes" not in cases:
            return Contribution()
        return Contribution(power_W=sum((ratings(cases)[2] * (1 - cases["magnetorquers.failed"])).T))

    def craft(self, nominal: Cases) -> Fields:
        design = self.design(nominal)
        return {name: design[name] for name in ("max_dipole_A_m2", "duty_cycle")} | {
            "axis_dipoles_A_m2": design["axis_dipoles_A_m2"][None]
        }

    def values(self, setup: Setup) -> Fields:
        scenario = setup.scenario
        cases = setup.cases
        section = setup.scenario.section(CoilKeys)
        (dipole, current_A, power_W) = ratings(cases)
        nominal_A_m2 = nominal_dipoles_A_m2(cases.as_designed())
        working = 1 - cases["magnetorquers.failed"]
        polarity = 1 - 2 * cases["magnetorquers.reversed"]
        delay = in_periods(cases, "magnetorquers.delay")
        duty = duty_fraction(cases)
        since_command = (setup.edges[:, 1:] + setup.edges[:, :-1]) / 2 - delay[:, None]
        return {
            "count": len(nominal_A_m2),
            "queue_length": 1 + math.ceil(delay.max()),
            "is_given": scenario.runs_flight_code,
            "keep_direction": section.saturation == "keep-direction",
            "imperfect": bool(section.pwm_bits)
            or scenario.has("magnetorquers.noise", "magnetorquers.nonlinearity"),
            "reports_dipole": scenario.estimator is not None or scenario.senses("dipole"),
            "levels": 2.0**section.pwm_bits - 1,
            "nonlinearity": cases["magnetorquers.nonlinearity"],
            "noise": cases["magnetorquers.noise"],
            "time_constant_s": cases["magnetorquers.rise_time"] / math.log(9),
            "duty_cycle": duty,
            "command_age": np.where(
                since_command % 1 <= duty[:, None], np.maximum(-np.floor(since_command), 0), -1
            ),
        } | each(
            "coils",
            allocation_per_A_m2=np.linalg.pinv(nominal_A_m2.T)[None],
            nominal_dipole_A_m2=nominal_A_m2[None],
            dipole_A_m2=(dipole * working * polarity)[..., None] * cases["magnetorquers.axes"],
            current_A=current_A * working,
            power_W=power_W * working,
        )

    def measure(self, simulated: Simulated) -> Columns:
        return {
            "energy": simulated.memory("energy_J.total"),
            "peak_current": simulated.memory("peak_current_A"),
            "saturated_fraction": np.minimum(
                simulated.memory("saturated_s.total") / simulated.setup.duration_s, 1
            ),
            "coil_load_fraction": simulated.memory("drive_integral_s.total") / simulated.setup.duration_s,
        }

    def columns(self, simulated: Simulated) -> Columns:
        if self.metrics[0] not in simulated.setup.scenario.metrics:
            return {}
        return {"current_A": simulated.memory("current_A")}

    def facts(self, scenario: ScenarioView) -> dict[str, Any]:
        return {
            "coil_dipoles_A_m2": ratings(scenario.as_designed())[0][0].tolist()
            if self.in_use(scenario)
            else []
        }

    def describe(self, scenario: ScenarioView) -> Iterable[str]:
        yield f"Coils: [{', '.join(f'{dipole:.4g}' for dipole in ratings(scenario.as_designed())[0][0])}] A m^2"

    def budget(self, scenario: ScenarioView, along: Extremes) -> Iterable[tuple[BudgetKind, np.ndarray]]:
        """Yield the largest control torque in the orbit's weakest field, with that field at its best angle."""
        dipoles = (
            nominal_dipoles_A_m2(scenario.as_designed())
            * (1 - scenario.nominal["magnetorquers.failed"])[:, None]
        )
        largest_A_m2 = (
            np.abs(np.cross(dipoles[:, None], quaternions.spread_directions(2000))).sum(axis=0).max(axis=0)
        )
        yield "control", largest_A_m2 * along.least_field_T * duty_fraction(scenario.as_designed())[0]

"""Decides how a log is replayed: the source of the field, what drives the wheels, the known torques and the step."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from tuner.errors import InputError
from tuner.fitting import unknowns as fit_keys
from tuner.fitting.drift import drift_rad_s2
from tuner.fitting.samples import some_rows, usual_interval_s
from tuner.mission.scenario import Scenario
from tuner.plant.actuators.magnetorquers import nominal_dipoles_A_m2
from tuner.plant.sensors.triaxial import response
from tuner.telemetry.log import Log

_LONGEST_STEP_S = 2.0
_SHORTEST_STEP_S = 0.1


@dataclass(frozen=True)
class Plan:
    """The choices that govern the replay of one log, which `make_plan` derives from its channels."""

    scenario: Scenario
    channels: frozenset[str]
    interval_s: float  # between the logged commands
    step_s: float
    keeps_timing: (
        bool  # The step is the control period, so the actuators' delays and duty cycle are simulated.
    )
    wheels: str  # "speeds", "torques" or "": what they are made to follow
    in_surroundings: bool  # the mission's orbit or bench is the log's
    drift_rad_s2: float  # 1 sigma of each arc's own steady acceleration

    @property
    def main(self) -> str:
        """Return the name of the channel that shows the motion best."""
        return next(name for name in ("rate", "attitude", "field") if name in self.channels)

    @property
    def observed(self) -> list[str]:
        """Return the channels that the replay must predict."""
        wheels = ["wheel_speed"] if self.wheels == "torques" else []
        return [name for name in ("rate", "attitude", "field", *wheels) if name in self.channels]

    @property
    def has_field(self) -> bool:
        """Return True if the field is known, from the log or from the orbit."""
        return "field" in self.channels or self.in_surroundings

    @property
    def torques(self) -> tuple[str, ...]:
        """Return the disturbance torques that are replayed.

        Without the orbit, those are the ones that need only the field.
        """
        known = (
            component
            for component in self.scenario.available
            if component.name in self.scenario.torques or component.name == "residual-dipole"
        )
        return tuple(
            component.name
            for component in known
            if self.has_field and (self.in_surroundings or not component.needs)
        )

    @property
    def guesses_commands(self) -> bool:
        """Return True if the log skips commands, so that some must be interpolated."""
        return not self.keeps_timing and self.interval_s > self.scenario.phase.control_period

    @property
    def coil_duty_factor(self) -> float:
        """Return the factor on the coils' strength that stands for a duty cycle that is not simulated."""
        return 1.0 if self.keeps_timing else self.scenario.design.duty_cycle

    @functools.cached_property
    def responses(self) -> dict[str, np.ndarray]:
        """Return the gyro's and the magnetometer's response matrices, as the mission knows them."""
        nominal = self.scenario.nominal
        ideal = {"misalignment": np.zeros(3), "scale": np.ones(3), "skew": np.zeros(3)}
        return {
            name: response(*(nominal.get(f"{name}.{part}", value)[None] for part, value in ideal.items()))[0]
            for name in ("gyro", "magnetometer")
        }

    def why_unobservable(self, key: str) -> str | None:
        """Return what the log lacks for a key to be observable in it, or None if it lacks nothing."""
        field = self.has_field, "the field, or the attitude in the mission's orbit"
        coils = [("dipole" in self.channels, "the coils' commands"), field]
        friction = [(self.wheels == "torques", "the wheels' commands, as torques")]
        needs = {
            fit_keys.DIPOLE: [field],
            fit_keys.COILS: coils,
            fit_keys.POLARITY: coils,
            fit_keys.ROTOR_INERTIA: [(bool(self.wheels), "the wheels' speeds")],
            **dict.fromkeys(fit_keys.FRICTION, friction),
            fit_keys.GYRO_BIAS: [("rate" in self.channels, "rates")],
            fit_keys.FIELD_BIAS: [("field" in self.channels, "the field")],
            fit_keys.OFFSET: [(self.in_surroundings, "the attitude")],
            fit_keys.CENTER_OF_MASS: [(bool({"drag", "solar-pressure"} & set(self.torques)), "the orbit")],
        }
        return next((f"the log lacks {what}" for has, what in needs.get(key, ()) if not has), None)


def make_plan(
    scenario: Scenario, log: Log, asked: Collection[str], in_surroundings: bool, notes: list[str]
) -> Plan:
    """Return the plan for replaying a log. Assumptions are added to `notes`."""
    for section in ("gyro", "magnetometer"):
        if scenario.items_of(section):
            raise InputError(
                f"{section}: a fit reads one of them; keep the one that made the log, as [{section}]"
            )
    channels = log.channels
    period_s = scenario.phase.control_period
    commanded = "wheel_torque" in channels and (
        "wheel_speed" not in channels or bool(set(fit_keys.FRICTION) & set(asked))
    )
    wheels = "torques" if commanded else "speeds" if "wheel_speed" in channels else ""
    clock = next(channels[name] for name in clocks(wheels) if name in channels)
    interval_s = usual_interval_s(clock)
    keeps_timing = abs(interval_s / period_s - 1) < 0.1
    step_s = (
        interval_s
        / math.ceil(interval_s / _LONGEST_STEP_S - 1e-6)
        * math.ceil(_SHORTEST_STEP_S / interval_s - 1e-6)
    )
    plan = Plan(
        scenario,
        frozenset(channels),
        interval_s,
        period_s if keeps_timing else step_s,
        keeps_timing,
        wheels,
        in_surroundings,
        drift_rad_s2(scenario, "field" in channels or in_surroundings, in_surroundings),
    )
    if ("dipole" in channels or commanded) and plan.guesses_commands:
        notes.append(
            f"commands are logged every {interval_s:g} s, and phase {scenario.name} makes one every {period_s:g} s;"
            " those between are interpolated, which fails for a law that switches or follows noise"
        )
    if "dipole" in channels:
        commands_A_m2 = channels["dipole"].values[some_rows(channels["dipole"])]
        drives = commands_A_m2 @ np.linalg.pinv(nominal_dipoles_A_m2(scenario.as_designed()))
        if (fraction := np.mean(np.abs(drives).max(axis=1) > 1.05)) > 0.01:
            notes.append(
                f"{fraction:.0%} of the commands exceed the coils' rating, and are clipped to it. If they were logged after"
                " the limit, their unit or magnetorquers.max_dipole is wrong, and so is the scale of every estimate"
            )
    for section, logged, assumed in (
        ("magnetorquers", "dipole" in channels, "off"),
        ("wheels", wheels, "undriven, from rest"),
    ):
        if f"{section}.axes" in scenario.nominal and not logged:
            notes.append(f"the log has nothing on the {section}, so they are taken to be {assumed}")
    return plan


def clocks(wheels: str) -> list[str]:
    """Return the channels on whose samples an arc may start, the best first."""
    commands = ["dipole", "wheel_torque"] if wheels == "torques" else ["dipole"]
    return [*commands, "wheel_speed", "rate", "attitude", "field"]

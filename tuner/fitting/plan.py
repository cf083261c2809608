"""What a log allows: where the field comes from, what drives the wheels, which torques are known, and the step."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tuner import quaternions
from tuner.fitting import unknowns as u
from tuner.fitting.axes import at_times, usual_interval_s
from tuner.fitting.drift import drift_rad_s2
from tuner.kernel.constants import DAY_S
from tuner.kernel.layout import Node
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.plant.actuators.magnetorquers import nominal_dipoles_A_m2
from tuner.plant.sensors.triaxial import response
from tuner.simulation.start import first_start
from tuner.simulation.tracks import Tracks
from tuner.telemetry.log import Log

_LONGEST_STEP_S, _SHORTEST_STEP_S = 2.0, 0.1
_LATEST_S, _AGREES_RAD = 30 * DAY_S, math.radians(10)


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    channels: frozenset[str]
    interval_s: float  # between the logged commands
    step_s: float
    keeps_timing: (
        bool  # the step is the control period, so the actuators' own delays and duty cycle are flown
    )
    wheels: str  # "speeds", "torques" or "": what they are made to follow
    in_surroundings: bool  # the mission's orbit or bench is the log's
    drift_rad_s2: float  # 1 sigma of each arc's own steady acceleration

    @property
    def main(self) -> str:
        """The channel that shows the motion best."""
        return next(name for name in ("rate", "attitude", "field") if name in self.channels)

    @property
    def observed(self) -> list[str]:
        wheels = ["wheel_speed"] * (self.wheels == "torques")
        return [name for name in ("rate", "attitude", "field", *wheels) if name in self.channels]

    @property
    def has_field(self) -> bool:
        return "field" in self.channels or self.in_surroundings

    @property
    def torques(self) -> tuple[str, ...]:
        """Without the orbit, only those that need nothing but the field."""
        known = (
            c
            for c in self.scenario.available
            if c.name in self.scenario.torques or c.name == "residual-dipole"
        )
        return tuple(c.name for c in known if self.has_field and (self.in_surroundings or not c.needs))

    @property
    def guesses_commands(self) -> bool:
        return not self.keeps_timing and self.interval_s > self.scenario.phase.control_period

    @property
    def coil_share(self) -> float:
        return 1.0 if self.keeps_timing else self.scenario.design.duty_cycle

    @functools.cached_property
    def responses(self) -> dict[str, np.ndarray]:
        """Each sensor's matrix, as the mission knows it."""
        nominal, ideal = (
            self.scenario.nominal,
            {"misalignment": np.zeros(3), "scale": np.ones(3), "skew": np.zeros(3)},
        )
        return {
            name: response(*(nominal.get(f"{name}.{part}", value)[None] for part, value in ideal.items()))[0]
            for name in ("gyro", "magnetometer")
        }

    def why_unfelt(self, key: str) -> str | None:
        """What the log lacks, for a key to change anything in it."""
        field = self.has_field, "the field, or the attitude in the mission's orbit"
        coils = [("dipole" in self.channels, "the coils' commands"), field]
        friction = [(self.wheels == "torques", "the wheels' commands, as torques")]
        needs = {
            u.DIPOLE: [field],
            u.COILS: coils,
            u.POLARITY: coils,
            u.ROTORS: [(bool(self.wheels), "the wheels' speeds")],
            **dict.fromkeys(u.FRICTION, friction),
            u.GYRO_BIAS: [("rate" in self.channels, "rates")],
            u.FIELD_BIAS: [("field" in self.channels, "the field")],
            u.OFFSET: [(self.in_surroundings, "the attitude")],
            u.LEVER: [(bool({"drag", "solar-pressure"} & set(self.torques)), "the orbit")],
        }
        return next((f"the log lacks {what}" for has, what in needs.get(key, ()) if not has), None)


def _surroundings(scenario: Scenario, log: Log) -> Any:
    """A spline of the environment's nodes over the log's own clock. None if the log lies outside the orbit's reach."""
    from scipy.interpolate import CubicSpline

    first_s, last_s = log.channels["attitude"].time_s[[0, -1]]
    cases, ahead_s = (
        scenario.as_designed(),
        -first_s if scenario.on_bench and log.epoch_s is not None else 0.0,
    )
    if log.epoch_s is not None and not scenario.on_bench:
        ahead_s = log.epoch_s - float(scenario.nominal["orbit.epoch"])
        if scenario.rules.tle and abs(ahead_s) < _LATEST_S:
            cases = replace(cases, nominal=cases.nominal | {"orbit.epoch": np.array(log.epoch_s + first_s)})
            ahead_s = -first_s
    if not -1 <= first_s + ahead_s < _LATEST_S:
        return None
    end_s = last_s + ahead_s + 600
    track = Tracks(scenario, cases, first_start(scenario, cases)).make(np.zeros(WIDTH, int), end_s)
    first, nodes = track.covering(max(first_s + ahead_s, 0), end_s)
    if track.decay_time_s[0] < end_s:
        return None
    return CubicSpline((first + np.arange(len(nodes))) * track.spacing_s - ahead_s, nodes[..., 0])


def _field_agrees(log: Log, surroundings: Any) -> bool:
    attitude = log.channels["attitude"]
    time_s, seen = (
        values[:: len(attitude.time_s) // 5000 + 1] for values in (attitude.time_s, attitude.values)
    )
    modelled = quaternions.to_body(seen, surroundings(time_s)[:, Node.layout.locate("field_T")[0]])
    logged = at_times(log.channels["field"], time_s)
    apart = np.arctan2(np.linalg.norm(np.cross(modelled, logged), axis=1), (modelled * logged).sum(axis=1))
    return bool(np.quantile(apart, 0.8) < _AGREES_RAD)


def _usable_surroundings(scenario: Scenario, log: Log, asked: Collection[str], notes: list[str]) -> Any:
    """A logged attitude may be relative to anything. So the orbit is used if the field confirms it, or must be."""
    has = log.channels.keys()
    needed = scenario.on_bench or "dipole" in has or {u.DIPOLE, u.COILS, u.POLARITY} & set(asked)
    if "attitude" not in has or not ("field" in has or needed):
        return None
    if (found := _surroundings(scenario, log)) is None:
        notes.append("the mission's orbit is not used: its epoch must lie before the log, by under 30 days")
    elif "field" not in has and not scenario.on_bench:
        notes.append(
            "the field comes from the mission's orbit, which nothing in the log confirms. That orbit must be the"
            " flown one, and the attitude inertial" + (", and t = 0 its epoch" if log.epoch_s is None else "")
        )
    elif not scenario.on_bench and not _field_agrees(log, found):
        notes.append(
            "the mission's orbit is not used: its field and the logged attitude do not give the logged field"
        )
        return None
    return found


def make_plan(scenario: Scenario, log: Log, asked: Collection[str], notes: list[str]) -> tuple[Plan, Any]:
    has, period_s = log.channels, scenario.phase.control_period
    commanded = "wheel_torque" in has and ("wheel_speed" not in has or bool(set(u.FRICTION) & set(asked)))
    wheels = "torques" if commanded else "speeds" if "wheel_speed" in has else ""
    clock = next(has[name] for name in clocks(wheels) if name in has)
    interval_s = usual_interval_s(clock)
    keeps_timing = abs(interval_s / period_s - 1) < 0.1
    step_s = (
        interval_s
        / math.ceil(interval_s / _LONGEST_STEP_S - 1e-6)
        * math.ceil(_SHORTEST_STEP_S / interval_s - 1e-6)
    )
    surroundings = _usable_surroundings(scenario, log, asked, notes)
    known = surroundings is not None
    plan = Plan(
        scenario,
        frozenset(has),
        interval_s,
        period_s if keeps_timing else step_s,
        keeps_timing,
        wheels,
        known,
        drift_rad_s2(scenario, "field" in has or known, known),
    )
    if ("dipole" in has or commanded) and plan.guesses_commands:
        notes.append(
            f"commands are logged every {interval_s:g} s, and phase {scenario.name} makes one every {period_s:g} s;"
            " those between are interpolated, which fails for a law that switches or follows noise"
        )
    if "dipole" in has:
        drives = has["dipole"].values @ np.linalg.pinv(nominal_dipoles_A_m2(scenario.as_designed()))
        if (share := np.mean(np.abs(drives).max(axis=1) > 1.05)) > 0.01:
            notes.append(
                f"{share:.0%} of the commands exceed the coils' rating, and are clipped to it. If they were logged after"
                " the limit, their unit or magnetorquers.max_dipole is wrong, and so is the scale of every estimate"
            )
    for section, logged, assumed in (
        ("magnetorquers", "dipole" in has, "off"),
        ("wheels", wheels, "undriven, from rest"),
    ):
        if f"{section}.axes" in scenario.nominal and not logged:
            notes.append(f"the log has nothing on the {section}, so they are taken to be {assumed}")
    return plan, surroundings


def clocks(wheels: str) -> list[str]:
    """The channels on whose samples an arc may start, the best first."""
    return ["dipole", *["wheel_torque"] * (wheels == "torques"), "wheel_speed", "rate", "attitude", "field"]

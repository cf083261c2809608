"""The sources of pointing error that a phase has, and how each is turned off.

A source is a group of keys with their ideal values, or a torque. Only the truth of the drawn cases changes. The
mission does not, so filters and laws keep all that they derive from it, and every random number stays the same.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tuner.flight.declared import COMPENSATION_KEY
from tuner.kernel.signals import BY_SECTION
from tuner.mission.scenario import Scenario
from tuner.model.cases import OWN, Cases
from tuner.model.numbering import keys_meant
from tuner.plant.actuators.magnetorquers import CoilKeys
from tuner.plant.actuators.wheel_keys import are_commanded
from tuner.plant.torques.torque import Disturbance
from tuner.simulation.gains import GainSet

Ideals = Mapping[str, float | None]  # None stands for the nominal value, which flight software knows
_NEVER_S = 1e12
_TORQUE_TITLES = {
    "gravity-gradient": "gravity gradient",
    "drag": "drag",
    "solar-pressure": "solar radiation pressure",
    "residual-dipole": "residual dipole",
    "magnet": "permanent magnet",
}
_SENSOR_TITLES = {"sun_sensors": "Sun sensor"}
_SENSOR_ERRORS: dict[str, Ideals] = {
    "noise": dict.fromkeys(
        ("noise", "cross_noise", "roll_noise", "resolution", "bias_walk", "bias_instability"), 0.0
    ),
    "bias and misalignment": {
        **dict.fromkeys(("bias", "misalignment", "skew", "coil_coupling"), 0.0),
        **dict.fromkeys(("scale", "gain"), 1.0),
        "normals": None,
    },
    "albedo": {"albedo": 0.0},
    "delay": {"delay": 0.0},
    "spikes, dropouts and failures": dict.fromkeys(("spike_rate", "dropout_rate", "failed"), 0.0),
}
# The filter allows for these at their nominal values, so taking them to zero would add an error.
_ALLOWED_FOR = ("star_tracker.delay",)
_MODEL_ERRORS: dict[str, dict[str, Ideals]] = {
    "knowledge": {
        "attitude knowledge noise": {"attitude_noise": 0.0},
        "attitude knowledge bias and drift": {"attitude_bias": 0.0, "attitude_drift": 0.0},
        "rate knowledge noise": {"rate_noise": 0.0},
        "rate knowledge bias and drift": {"rate_bias": 0.0, "rate_drift": 0.0},
    },
    "navigation": {
        "navigation": dict.fromkeys(
            ("position_error", "along_track_error", "along_track_drift", "clock_error"), 0.0
        )
    },
    "field_model": {"field model": {"error": 0.0, "rotation": 0.0, "scale": 1.0}},
}
_ROTOR_ERRORS: dict[str, Ideals] = {
    "wheel friction": {"coulomb_friction": 0.0, "viscous_friction": 0.0},
    "wheel imbalance": {"static_imbalance": 0.0, "dynamic_imbalance": 0.0},
    "wheel misalignment and rotor inertia": {"axes": None, "inertia": None},
}
_MOTOR_ERRORS: dict[str, Ideals] = {
    "wheel delay and lag": {"delay": 0.0, "time_constant": 0.0},
    "failed wheels": {"failed": 0.0},
}
_COIL_ERRORS: dict[str, Ideals] = {
    "coil noise and nonlinearity": {"noise": 0.0, "nonlinearity": 0.0},
    "coil delay and lag": {"delay": 0.0, "rise_time": 0.0},
    "coil misalignment and strength": dict.fromkeys(
        ("axes", "max_dipole", "turns", "area", "resistance", "voltage", "max_current", "power")
    ),
    "failed and reversed coils": {"failed": 0.0, "reversed": 0.0},
}


@dataclass(frozen=True)
class ErrorSource:
    """A source of error, with the values that its keys take and the torques that stop when it is off."""

    title: str
    ideals: Mapping[str, np.ndarray] = field(default_factory=dict)
    torques: tuple[str, ...] = ()
    is_sensing: bool = False  # An estimator can learn it, and carry that into a later phase.


def torque_title(name: str) -> str:
    """Return the words for a disturbance torque. A plug-in's goes by its name."""
    return _TORQUE_TITLES.get(name, f"{name} torque")


def idealised(sources: Sequence[ErrorSource], cases: Cases) -> Cases:
    """Return the cases with the keys of these sources at their ideal values."""
    ideals = {
        dotted: np.broadcast_to(value, cases[dotted].shape).copy()
        for source in sources
        for dotted, value in source.ideals.items()
        if dotted in cases.nominal
    }
    return replace(cases, drawn={**cases.drawn, **ideals})


def _departing(scenario: Scenario, ideals: Mapping[str, float | np.ndarray | None]) -> dict[str, np.ndarray]:
    """Return the ideal value of each key that departs from it in some case, for every item of a list of sensors."""
    found = {}
    for stated, ideal in ideals.items():
        for dotted in keys_meant(stated, scenario.nominal):
            if dotted not in scenario.nominal:
                continue
            nominal = scenario.nominal[dotted]
            value = nominal if ideal is None or stated in _ALLOWED_FOR else np.asarray(ideal, float)
            if dotted in scenario.dispersions or (nominal != value).any():
                found[dotted] = value
    return found


def _of_section(
    scenario: Scenario, section: str, groups: Mapping[str, Ideals], is_sensing: bool = False
) -> Iterator[ErrorSource]:
    for title, ideals in groups.items():
        keys = {f"{section}.{name}": ideal for name, ideal in ideals.items()}
        yield ErrorSource(title, _departing(scenario, keys), is_sensing=is_sensing)


def _residual_dipole(scenario: Scenario, gains: GainSet) -> ErrorSource:
    """Return the part of the dipole that the law does not cancel, since it would go on cancelling the rest."""
    compensations_A_m2 = (
        np.asarray(value) for name, value in gains.items() if name.endswith(COMPENSATION_KEY)
    )
    compensation_A_m2 = next((each for each in compensations_A_m2 if each.any()), np.zeros(3))
    ideals = {
        "spacecraft.residual_dipole": compensation_A_m2 * scenario.design.duty_cycle,
        "spacecraft.residual_wander": np.zeros(()),
    }
    title = "uncompensated residual dipole" if compensation_A_m2.any() else "residual dipole"
    return ErrorSource(title, _departing(scenario, ideals))


def _torques(scenario: Scenario, gains: GainSet) -> Iterator[ErrorSource]:
    for component in scenario.components:
        if isinstance(component, Disturbance):
            yield ErrorSource(torque_title(component.name), torques=(component.name,))
    if "residual-dipole" in scenario.torques:
        yield _residual_dipole(scenario, gains)
    yield ErrorSource(torque_title("magnet"), _departing(scenario, {"spacecraft.magnet": 0.0}))
    yield ErrorSource("offset of the centre of mass", _departing(scenario, {"air_bearing.offset": 0.0}))


def _sensors(scenario: Scenario) -> Iterator[ErrorSource]:
    for section, reading in BY_SECTION.items():
        if scenario.senses(reading.name):
            sensor = _SENSOR_TITLES.get(section, section.replace("_", " "))
            groups = {f"{sensor} {error}": ideals for error, ideals in _SENSOR_ERRORS.items()}
            yield from _of_section(scenario, section, groups, is_sensing=True)
    for component in scenario.components:
        yield from _of_section(scenario, component.name, _MODEL_ERRORS.get(component.name, {}), True)


def _actuators(scenario: Scenario) -> Iterator[ErrorSource]:
    yield from _of_section(scenario, "wheels", _ROTOR_ERRORS)
    if are_commanded(scenario):
        yield from _of_section(scenario, "wheels", _MOTOR_ERRORS)
    if scenario.law.drives_coils:
        yield from _of_section(scenario, "magnetorquers", _COIL_ERRORS)


def _body_and_events(scenario: Scenario) -> Iterator[ErrorSource]:
    names = ["inertia", "products_of_inertia"]
    if scenario.rules.inertia_from_box:
        names += ["mass", "size"]
    yield from _of_section(scenario, "spacecraft", {"inertia error": dict.fromkeys(names)})
    modes = {dotted: 0.0 for dotted in scenario.nominal if dotted.endswith(".modal_inertia")}
    yield ErrorSource("flexible modes", _departing(scenario, modes))
    times_s = {f"{OWN}events.{at}.at": _NEVER_S for at in range(len(scenario.phase.events))}
    yield ErrorSource("events", _departing(scenario, times_s))


def error_sources(scenario: Scenario, gains: GainSet) -> list[ErrorSource]:
    """Return the sources that the phase really has. What an event does, a fault too, belongs to the events."""
    candidates = (
        *_torques(scenario, gains),
        *_sensors(scenario),
        *_actuators(scenario),
        *_body_and_events(scenario),
    )
    return [source for source in candidates if source.ideals or source.torques]


def uncovered_sources(scenario: Scenario) -> list[str]:
    """Return the sources that the phase has and that cannot be turned off, so that they stay in what is left."""
    found = []
    if scenario.has_section("hysteresis_rods"):
        found.append("the hysteresis rods")
    if scenario.law.drives_coils and scenario.section(CoilKeys).pwm_bits:
        found.append("the steps of the coils' drive")
    if scenario.senses("stars") and scenario.has("star_tracker.delay"):
        found.append("the star tracker's nominal delay, which the filter allows for")
    return found

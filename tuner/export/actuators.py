"""A phase's nominal coils and wheels, as flight software must know them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tuner.model.cases import PERIOD_KEY, Cases, Rules
from tuner.plant.actuators.duty import duty_fraction
from tuner.plant.actuators.magnetorquers import nominal_dipoles_A_m2
from tuner.plant.actuators.wheel_keys import limits_N_m_s


@dataclass(frozen=True)
class ExportedCoils:
    """These are a phase's nominal magnetorquers."""

    dipole_body_A_m2: np.ndarray  # (coils, 3), at full drive
    keep_direction: bool
    pwm_bits: int
    duty_cycle: float
    delay_s: float

    @property
    def allocation_per_A_m2(self) -> np.ndarray:
        """Return the matrix that turns a dipole in body axes into each coil's drive."""
        return np.linalg.pinv(self.dipole_body_A_m2.T)

    @property
    def weakest_A_m2(self) -> float:
        """Return the dipole that the coils can make along their weakest body axis."""
        return float(1 / np.abs(self.allocation_per_A_m2).max())

    def drives(self, command_body_A_m2: np.ndarray) -> np.ndarray:
        """Return the saturated drives as fractions of full drive, with the shape (samples, coils)."""
        asked = command_body_A_m2 @ self.allocation_per_A_m2.T
        if self.keep_direction:
            asked /= np.maximum(np.abs(asked).max(axis=1, keepdims=True), 1.0)
        return np.clip(asked, -1.0, 1.0)


@dataclass(frozen=True)
class ExportedWheels:
    """These are a phase's nominal reaction wheels."""

    axes_body: np.ndarray  # (wheels, 3)
    max_torque_N_m: np.ndarray
    max_momentum_N_m_s: np.ndarray
    inertia_kg_m2: np.ndarray
    delay_s: float
    time_constant_s: np.ndarray | None = None
    torque_at_max_speed_N_m: np.ndarray | None = None


def read_actuators(
    inputs: Mapping[str, Any], drives: list[str]
) -> tuple[ExportedCoils | None, ExportedWheels | None]:
    """Return the actuators that the law or the speed loop drives.

    They come from the manifest, which every release's folders have.
    """
    nominal = {
        dotted: np.array(value, dtype=float)
        for dotted, value in inputs["nominal"].items()
        if dotted.startswith(("magnetorquers.", "wheels."))
    }
    nominal[PERIOD_KEY] = np.array(inputs["settings"]["control_period"])
    case = Cases.undispersed(nominal, Rules())
    coils = None
    wheels = None
    if "magnetorquers" in drives:
        coils = ExportedCoils(
            nominal_dipoles_A_m2(case),
            inputs["models"]["saturation"] == "keep-direction",
            inputs["models"]["pwm_bits"],
            float(duty_fraction(case)[0]),
            float(nominal["magnetorquers.delay"]),
        )
    if "wheels" in drives or inputs.get("wheel_orders"):
        wheels = ExportedWheels(
            nominal["wheels.axes"],
            nominal["wheels.max_torque"],
            limits_N_m_s(case)[0],
            nominal["wheels.inertia"],
            float(nominal.get("wheels.delay", 0.0)),
            nominal.get("wheels.time_constant"),
            nominal.get("wheels.torque_at_max_speed"),
        )
    return coils, wheels

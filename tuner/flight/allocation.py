"""Shares a dipole command among the coils, as fractions of their full drive, and saturates them."""

from typing import Any

from tuner.kernel.maths import clip
from tuner.kernel.simd import Lanes, Rows, Vector, dot, inline, lanes, maximum, vector


@inline
def asked_drive(coil: Any, command_A_m2: Vector) -> Lanes:
    """Return the drive that a command asks of one coil, which may be beyond its limit."""
    return dot(coil.allocation_per_A_m2, command_A_m2)


@inline
def saturation_scale(driver: Any, command_A_m2: Vector) -> Lanes:
    """Return the factor that brings every coil within its limit, or 1 if each is to be clipped on its own."""
    if not driver.keep_direction:
        return lanes(1.0)
    largest_drive = lanes(1.0)
    for index in range(driver.count):
        largest_drive = maximum(largest_drive, abs(asked_drive(driver.coils[index], command_A_m2)))
    return 1.0 / largest_drive


@inline
def saturated(drive: Lanes, scale: Lanes) -> Lanes:
    """Return a coil's drive within its limit."""
    return clip(drive * scale, -1.0, 1.0)


@inline
def drive_each_coil(driver: Any, command_A_m2: Vector, drives: Rows[Lanes]) -> Vector:
    """Set every coil's drive, and return the dipole that nominal coils make of them."""
    scale = saturation_scale(driver, command_A_m2)
    nominal_A_m2 = vector(0.0, 0.0, 0.0)
    for index in range(driver.count):
        drives[index] = saturated(asked_drive(driver.coils[index], command_A_m2), scale)
        nominal_A_m2 += drives[index] * driver.coils[index].nominal_dipole_A_m2
    return nominal_A_m2

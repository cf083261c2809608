"""The inputs and outputs of a law that runs outside the kernel, in the order of tuner_law.h."""

import numpy as np

from tuner.kernel.simd.records import Layout

CRAFT_FIELDS = ("period_s", "primary_axis_body", "secondary_axis_body", "inertia_kg_m2")
SENSED_FIELDS = (
    "time_s",
    "field_body_T",
    "rate_body_rad_s",
    "attitude",
    "primary_body",
    "secondary_body",
    "target_rate_body_rad_s",
    "sun_body",
    "wheel_momentum_N_m_s",
)
READINGS_FIELDS = (
    "field_valid",
    "rate_valid",
    "sun_valid",
    "attitude_valid",
    "stars_valid",
    "stars_fresh",
    "star_attitude",
    "model_field_inertial_T",
    "model_sun_inertial",
    "model_position_inertial_m",
)
COMMAND_FIELDS = ("dipole_body_A_m2", "wheel_torque_N_m")


def rows_for(layout: Layout, fields: tuple[str, ...]) -> np.ndarray:
    """The record's row for each number of the C struct."""
    return np.concatenate([np.arange(layout.rows)[layout.locate(name)[0]] for name in fields])

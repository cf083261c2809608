"""The axes about which a phase's actuators can make no torque."""

import numpy as np

from tuner.mission.checks.problems import Problems
from tuner.mission.scenario import Scenario

_WEAK = 0.05  # of one actuator's strength


def _split(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that span the directions, and rows that span the rest of space."""
    strengths, axes = np.linalg.eigh(directions.T @ directions)
    return axes.T[strengths >= _WEAK**2], axes.T[strengths < _WEAK**2]


def axis_names(rows: np.ndarray) -> str:
    """By the body axes where those span the same space, else as vectors."""
    within = [name for name, share in zip("xyz", (rows**2).sum(axis=0), strict=True) if share > 0.999]
    if len(within) != len(rows):
        within = [str((np.round(row * np.sign(row[np.abs(row).argmax()]), 2) + 0.0).tolist()) for row in rows]
    return " and ".join(filter(None, [", ".join(within[:-1]), *within[-1:]]))


def wheel_axes(scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """The axes that the wheels act about, and those that they do not."""
    return _split(scenario.nominal["wheels.axes"])


def warn_of_authority(scenario: Scenario, problems: Problems) -> None:
    drives, where = scenario.law.drives, ("phases", scenario.name, "law")
    if "wheels" in drives:
        if len(idle := wheel_axes(scenario)[1]):
            problems.warn(
                where,
                f"no wheel acts about {axis_names(idle)}, so {scenario.law.name} has no authority there beyond"
                " what it asks of the coils; add wheels, or use a magnetic law",
            )
    elif "magnetorquers" in drives:
        working = _split(
            scenario.nominal["magnetorquers.axes"][scenario.nominal["magnetorquers.failed"] == 0]
        )[0]
        if len(working) < 2:  # a coil makes torque about every axis but its own
            problems.warn(
                where,
                f"the working coils make no torque about {axis_names(working if len(working) else np.eye(3))}, so"
                f" {scenario.law.name} has no authority there; add a coil across it",
            )

"""The axes about which actuators can make no torque."""

from collections.abc import Sequence

import numpy as np

from tuner.errors import listed

_MIN_AUTHORITY = 0.05  # as a fraction of one actuator's; an axis with less counts as uncontrolled


def spanned(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal bases, as rows, of the space that these directions span and of the rest."""
    strengths, axes = np.linalg.eigh(directions.T @ directions)
    return axes.T[strengths >= _MIN_AUTHORITY**2], axes.T[strengths < _MIN_AUTHORITY**2]


def axis_names(rows: np.ndarray) -> str:
    """Return words for a basis: the body axes, such as "x and z", if they span the same space, or else its vectors."""
    within = [name for name, fraction in zip("xyz", (rows**2).sum(axis=0), strict=True) if fraction > 0.999]
    if len(within) != len(rows):
        within = [str((np.round(row * np.sign(row[np.abs(row).argmax()]), 2) + 0.0).tolist()) for row in rows]
    return listed(within)


def numbered(noun: str, numbers: Sequence[int]) -> str:
    """Return words like "wheel 2" or "wheels 1 and 3"."""
    return f"{noun}{'' if len(numbers) == 1 else 's'} {listed([str(number) for number in numbers])}"


def once_failed(noun: str, failed: Sequence[int]) -> str:
    """Return the clause that begins a warning about these failures, which are indices from 0."""
    return f"for as long as it has lost {numbered(noun, [index + 1 for index in failed])}, " if failed else ""

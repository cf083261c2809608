"""Magnetometer bias, scale and skew, from readings of one steady field in many attitudes.

The readings lie on an ellipsoid: reading = response x field + bias, with a symmetric response. A turn of
the whole sensor leaves the ellipsoid as it was, so misalignment cannot be found this way.
"""

from dataclasses import dataclass

import numpy as np

from tuner.errors import InputError
from tuner.mission.inertia import symmetric
from tuner.mission.quaternions import spread_directions

_LEAST_READINGS, _LEAST_COVERAGE, _REACH_RAD = 20, 0.8, np.radians(25)
_MOST_RESIDUAL, _MOST_STRETCH = 0.1, 2.5
_TURN_MORE = "turn the sensor through all attitudes, upside down too, while logging"


@dataclass(frozen=True)
class Calibration:
    bias_T: np.ndarray
    response: np.ndarray
    field_T: float
    residual_T: float  # root mean square, in field strength
    raw_spread_T: float
    coverage: float
    readings: int
    outliers: int

    def as_toml(self) -> str:
        def listed(values: np.ndarray, digits: int) -> str:
            return "[" + ", ".join(f"{round(value, digits) + 0.0:.{digits}f}" for value in values) + "]"

        skew = self.response[(0, 0, 1), (1, 2, 2)]
        return (
            f'[magnetometer]\nbias = "{listed(self.bias_T * 1e9, 1)} nT"\nscale ='
            f" {listed(np.diag(self.response), 5)}\nskew = {listed(skew, 5)}\nnoise ="
            f' "{self.residual_T * 1e9:.1f} nT"\n'
        )


def _corrected(shape: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`shape` is the centre, then the diagonal and the upper part of the inverse response."""
    return (points - shape[:3]) @ symmetric(shape[3:6], shape[6:])


def _misfit(shape: np.ndarray, points: np.ndarray) -> np.ndarray:
    # In the readings' own scale: otherwise a huge, distant ellipsoid would fit anything.
    return (np.linalg.norm(_corrected(shape, points), axis=1) - 1) / np.cbrt(
        abs(np.linalg.det(symmetric(shape[3:6], shape[6:])))
    )


def _fit(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape, and which points are no spikes. The start is the best sphere."""
    from scipy.optimize import least_squares

    near = points[np.linalg.norm(points, axis=1) < 3]
    *centre, constant = np.linalg.lstsq(
        np.column_stack([2 * near, np.ones(len(near))]), (near**2).sum(axis=1), rcond=None
    )[0]
    start = np.array([*centre, *[(constant + np.dot(centre, centre)) ** -0.5] * 3, 0, 0, 0])
    rough = least_squares(_misfit, start, args=(points,), loss="cauchy", f_scale=0.05, max_nfev=100)
    kept = np.abs(rough.fun) <= max(9 * np.median(np.abs(rough.fun)), 0.01)
    return least_squares(_misfit, rough.x, args=(points[kept],), max_nfev=100).x, kept


def calibrate(readings_T: np.ndarray, field_T: float | None = None) -> Calibration:
    """Without the field's true strength, the response is scaled to a determinant of 1."""
    if len(np.unique(readings_T, axis=0)) < _LEAST_READINGS:
        raise InputError(f"there are fewer than {_LEAST_READINGS} different readings; {_TURN_MORE}")
    middle_T = np.percentile(readings_T, [2, 98], axis=0).mean(axis=0)
    size_T = float(np.percentile(np.linalg.norm(readings_T - middle_T, axis=1), 90)) or 1.0
    shape, kept = _fit(points := (readings_T - middle_T) / size_T)
    corrected, inverse = _corrected(shape, points[kept]), symmetric(shape[3:6], shape[6:])
    lengths, stretches = np.linalg.norm(corrected, axis=1), np.linalg.eigvalsh(inverse)
    directions = corrected / lengths[:, None]
    coverage = float(
        np.mean([(directions @ probe).max() > np.cos(_REACH_RAD) for probe in spread_directions(200)])
    )
    if coverage < _LEAST_COVERAGE or not 0 < stretches[-1] < _MOST_STRETCH * stretches[0]:
        raise InputError(
            "the readings cover too little of the"
            f" sphere{f' ({coverage:.0%}, where {_LEAST_COVERAGE:.0%} is needed)' if coverage < _LEAST_COVERAGE else ''};"
            f" {_TURN_MORE}"
        )
    if lengths.std() > _MOST_RESIDUAL:
        raise InputError(
            "the readings lie on no ellipsoid, so they cover too little of the sphere or the field was not"
            f" steady; {_TURN_MORE}"
        )
    axes_T = size_T * np.linalg.inv(inverse)
    seen_T = float(np.cbrt(np.linalg.det(axes_T)))
    if field_T and not 1 / _MOST_STRETCH < seen_T / field_T < _MOST_STRETCH:
        raise InputError(
            f"--field: the readings show about {seen_T * 1e6:.4g} uT, far from {field_T * 1e6:.4g} uT; check"
            " both units"
        )
    strength_T = field_T or seen_T
    residual_T = float(np.sqrt(((lengths - 1) ** 2).sum() / (len(lengths) - len(shape)))) * seen_T
    raw_spread_T = float(np.linalg.norm(readings_T[kept], axis=1).std())
    return Calibration(
        middle_T + size_T * shape[:3],
        axes_T / strength_T,
        strength_T,
        residual_T,
        raw_spread_T,
        coverage,
        len(points),
        int((~kept).sum()),
    )

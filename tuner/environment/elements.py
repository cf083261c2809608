"""Keplerian elements, for arrays of cases."""

import numpy as np

from tuner.environment.gravity import J2
from tuner.kernel.constants import DAY_S, EARTH_MU_M3_S2, EARTH_RADIUS_M

_YEAR_S = 365.2422 * DAY_S


def period_s(semi_major_axis_m: float) -> float:
    return float(2 * np.pi * np.sqrt(semi_major_axis_m**3 / EARTH_MU_M3_S2))


def sun_synchronous_cosine(semi_major_axis_m: np.ndarray, eccentricity: np.ndarray) -> np.ndarray:
    """Cosine of the inclination at which J2 turns the node once a year; below -1 there is none."""
    motion = np.sqrt(EARTH_MU_M3_S2 / semi_major_axis_m**3)
    semi_latus = semi_major_axis_m * (1 - eccentricity**2) / EARTH_RADIUS_M
    return -(2 * np.pi / _YEAR_S) * semi_latus**2 / (1.5 * J2 * motion)


def true_anomaly_rad(mean_anomaly_rad: np.ndarray, eccentricity: np.ndarray) -> np.ndarray:
    """Kepler's equation by Newton's method, which always converges from pi."""
    mean, eccentric = mean_anomaly_rad % (2 * np.pi), np.full(np.shape(mean_anomaly_rad), np.pi)
    for _ in range(20):  # a fixed count, so that a case does not depend on its batch
        eccentric -= (eccentric - eccentricity * np.sin(eccentric) - mean) / (
            1 - eccentricity * np.cos(eccentric)
        )
    return np.arctan2(np.sqrt(1 - eccentricity**2) * np.sin(eccentric), np.cos(eccentric) - eccentricity)


def state_from_elements(
    semi_major_axis_m: np.ndarray,
    eccentricity: np.ndarray,
    inclination_rad: np.ndarray,
    raan_rad: np.ndarray,
    perigee_rad: np.ndarray,
    anomaly_rad: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Inertial position in m and velocity in m/s."""
    node = np.stack([np.cos(raan_rad), np.sin(raan_rad), np.zeros_like(raan_rad)], axis=-1)
    tilt = np.cos(inclination_rad)
    ahead = np.stack([-np.sin(raan_rad) * tilt, np.cos(raan_rad) * tilt, np.sin(inclination_rad)], axis=-1)
    latitude = (perigee_rad + anomaly_rad)[..., None]
    outward, along = (
        np.cos(latitude) * node + np.sin(latitude) * ahead,
        np.cos(latitude) * ahead - np.sin(latitude) * node,
    )
    semi_latus_m = (semi_major_axis_m * (1 - eccentricity**2))[..., None]
    nearness, climb = (
        (1 + eccentricity * np.cos(anomaly_rad))[..., None],
        (eccentricity * np.sin(anomaly_rad))[..., None],
    )
    return semi_latus_m / nearness * outward, np.sqrt(EARTH_MU_M3_S2 / semi_latus_m) * (
        climb * outward + nearness * along
    )


def shape_of_orbit(
    position_m: np.ndarray, velocity_m_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Semi-major axis in m (negative when unbound), eccentricity, and inclination in rad."""
    with np.errstate(all="ignore"):
        inverse_axis = 2 / np.linalg.norm(position_m, axis=-1) - (velocity_m_s**2).sum(-1) / EARTH_MU_M3_S2
        momentum = np.cross(position_m, velocity_m_s)
        eccentricity = np.sqrt(np.maximum(1 - (momentum**2).sum(-1) * inverse_axis / EARTH_MU_M3_S2, 0))
        return (
            1 / inverse_axis,
            eccentricity,
            np.arctan2(np.hypot(momentum[..., 0], momentum[..., 1]), momentum[..., 2]),
        )

"""Orbits from two-line elements, through SGP4."""

from dataclasses import dataclass

import erfa
import numpy as np

from tuner.environment.clock import J2000_JD, earth_rotation_angle_rad
from tuner.environment.ephemeris import sun_moon_pole
from tuner.kernel.constants import DAY_S

_SGP4_DAY_ZERO_JD = 2433281.5


@dataclass(frozen=True)
class MeanElements:
    """SGP4's inputs as plain numbers, since its own record cannot travel to a worker."""

    epoch_s: float
    bstar: float
    eccentricity: float
    perigee_rad: float
    inclination_rad: float
    mean_anomaly_rad: float
    mean_motion_rad_min: float
    raan_rad: float

    def state(self, epoch_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """GCRS position in m and velocity in m/s; NaN where SGP4 finds the orbit decayed."""
        from sgp4.api import WGS72, Satrec

        record = Satrec()
        start = self.epoch_s / DAY_S + (J2000_JD - _SGP4_DAY_ZERO_JD)
        record.sgp4init(
            WGS72,
            "i",
            0,
            start,
            self.bstar,
            0.0,
            0.0,
            self.eccentricity,
            self.perigee_rad,
            self.inclination_rad,
            self.mean_anomaly_rad,
            self.mean_motion_rad_min,
            self.raan_rad,
        )
        flat_s = np.ravel(epoch_s)
        whole = np.full(flat_s.shape, J2000_JD)
        faults, position_km, velocity_km_s = record.sgp4_array(whole, flat_s / DAY_S)
        # TEME and CIRS share the pole, and differ by sidereal time less the Earth's rotation angle.
        to_cirs = erfa.rz(erfa.gmst82(whole, flat_s / DAY_S) - earth_rotation_angle_rad(flat_s), np.eye(3))
        to_gcrs = erfa.rxr(erfa.tr(sun_moon_pole(flat_s)[2]), to_cirs)
        scale = np.where(faults == 0, 1e3, np.nan)[:, None]
        position_m, velocity_m_s = (
            (scale * erfa.rxp(to_gcrs, teme)).reshape(*np.shape(epoch_s), 3)
            for teme in (position_km, velocity_km_s)
        )
        return position_m, velocity_m_s

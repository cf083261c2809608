"""What exported flight code checks before it trusts an input. Each test also fails for a NaN."""

from tuner.kernel.simd import Lanes, Mask, Quaternion, Vector, dot, inline

# No sensor reads as much, so a larger number is garbled.
_MOST_FIELD_T = 0.01
MOST_RATE_RAD_S = 100.0
MOST_FRACTION = 10.0  # of full sunlight, or of a full battery
_MOST_TIME_S = 1e10
_MOST_FROM_EPOCH_S = 15 * 365.25 * 86400
_LEAST_FIELD_T = 1e-8
_LEAST_SPEED_M_S = 100.0
_LOWEST_RADIUS_M = 6.3e6
_HIGHEST_RADIUS_M = 1e9
_MOST_SPEED_M_S = 2e4


@inline
def is_within(reading: Vector, limit: float) -> Mask:
    """Return where a reading's magnitude is below a limit."""
    return dot(reading, reading) < limit * limit


@inline
def is_field(reading_T: Vector) -> Mask:
    """Return where a reading can be a magnetic field. A sensor that does not answer often reads zero."""
    return is_within(reading_T, _MOST_FIELD_T) & ~is_within(reading_T, _LEAST_FIELD_T)


@inline
def is_direction(reading: Vector) -> Mask:
    """Return where a reading is roughly a unit vector."""
    return abs(dot(reading, reading) - 1.0) < 0.5


@inline
def is_rotation(reading: Quaternion) -> Mask:
    """Return where a reading is roughly a unit quaternion."""
    return abs(dot(reading[0], reading[0]) + reading[1] * reading[1] - 1.0) < 0.5


@inline
def is_time(time_s: Lanes) -> Mask:
    """Return where a time lies within three centuries of its origin."""
    return abs(time_s) < _MOST_TIME_S


@inline
def is_date(epoch_s: Lanes, mission_epoch_s: Lanes) -> Mask:
    """Return where an epoch is within 15 years of the mission's. Unix time fails this, as does a clock that is unset."""
    return abs(epoch_s - mission_epoch_s) < _MOST_FROM_EPOCH_S


@inline
def is_orbit(position_m: Vector, velocity_m_s: Vector) -> Mask:
    """Return where a position and a velocity can be those of an Earth satellite. Kilometres fail this."""
    is_aloft = is_within(position_m, _HIGHEST_RADIUS_M) & ~is_within(position_m, _LOWEST_RADIUS_M)
    return is_aloft & is_within(velocity_m_s, _MOST_SPEED_M_S) & ~is_within(velocity_m_s, _LEAST_SPEED_M_S)

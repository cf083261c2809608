"""What flight software stores and what its estimators report. Its measurements and commands are in signals.py."""

from typing import Annotated

from tuner.kernel.signals import MAX_SENSORS, MAX_WHEELS, READINGS
from tuner.kernel.simd import Lanes, Matrix, Record, Rows, Vector

MAX_COILS = 12
FORECAST_STEP_S = 30.0
FORECAST_USED = 40  # steps until the next forecast is made: 20 min
FORECAST_SPAN_S = FORECAST_STEP_S * FORECAST_USED
FORECAST_STEPS = 240  # steps that a forecast covers: 2 h
_MAX_GATED = MAX_SENSORS * (1 + sum(bool(reading.observed) for reading in READINGS.values()))


class Foreseen(Record):
    """One step of a forecast, in the axes that the body would have on target."""

    field_T: Vector
    up: Vector
    rate_rad_s: Vector
    gradient_per_s2: Lanes  # 3 mu / r^3


class Forecast(Record):
    """The field and the orbit ahead, as the on-board models predict them for a law that plans its gains."""

    start_s: float
    steps: Annotated[Rows[Foreseen], FORECAST_STEPS + 1]


class Craft(Record):
    """The nominal spacecraft, as it is stored on board."""

    period_s: Lanes
    primary_axis_body: Vector  # what should point at the primary target; zero without one
    secondary_axis_body: Vector
    inertia_kg_m2: Matrix
    inverse_inertia: Matrix
    max_dipole_A_m2: Lanes  # what the coils can make along their weakest body axis
    axis_dipoles_A_m2: Vector  # and along each body axis alone
    weight_N: Lanes  # on an air bearing; zero in orbit
    duty_cycle: Lanes
    wheel_count: int
    wheel_axis_body: Annotated[Rows[Vector], MAX_WHEELS]
    wheel_allocation: Annotated[Rows[Vector], MAX_WHEELS]  # rows of the axes' pseudo-inverse
    wheel_max_momentum_N_m_s: Annotated[Rows[Lanes], MAX_WHEELS]


class Estimate(Record):
    """What an estimator reports beside the attitude and rate that it writes into `Sensed`."""

    attitude_variance_rad2: Lanes  # trace of the covariance
    rate_variance_rad2_s2: Lanes
    offset_body_m: Vector
    attitude_sigma_rad: Vector  # about each body axis
    gyro_bias_rad_s: Vector
    # For each direction's sensors and then each star tracker: 1 if its reading was used, -1 if refused, 0 if none.
    verdicts: Annotated[Rows[Lanes], _MAX_GATED]

"""The control laws and estimators, one to a file."""

from dataclasses import replace
from typing import TypeVar

from tuner.flight.estimators.kalman import KALMAN
from tuner.flight.estimators.magnetometer_rate import MAGNETOMETER_RATE
from tuner.flight.law import Law
from tuner.flight.laws.b_pointing import B_POINTING
from tuner.flight.laws.bdot import BDOT
from tuner.flight.laws.magnetic_pd import MAGNETIC_PD
from tuner.flight.laws.none import NONE
from tuner.flight.laws.sdot import SDOT
from tuner.flight.laws.spin import SPIN
from tuner.flight.laws.wheel_damping import WHEEL_DAMPING
from tuner.flight.laws.wheel_pid import WHEEL_PID

_Law = TypeVar("_Law", bound=Law)


def built_in(name: str, variant: str = "") -> Law:
    return next(law for law in (*LAWS, *ESTIMATORS.values()) if (law.name, law.variant) == (name, variant))


def _registered(*laws: _Law) -> tuple[_Law, ...]:
    return tuple(replace(law, recipe=(built_in, (law.name, law.variant))) for law in laws)


LAWS = _registered(NONE, *BDOT, MAGNETIC_PD, SPIN, B_POINTING, SDOT, WHEEL_PID, WHEEL_DAMPING)
ESTIMATORS = {estimator.name: estimator for estimator in _registered(MAGNETOMETER_RATE, KALMAN)}

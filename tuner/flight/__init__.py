"""The control laws and estimators, one to a file."""

import itertools
from dataclasses import replace
from typing import TypeVar

from tuner.flight.estimators.dipole import LEARNER
from tuner.flight.estimators.kalman import KALMAN
from tuner.flight.estimators.magnetometer_rate import MAGNETOMETER_RATE
from tuner.flight.estimators.mekf_settings import MEKF
from tuner.flight.estimators.triad import TRIAD
from tuner.flight.laws.b_cross import B_CROSS
from tuner.flight.laws.b_pointing import B_POINTING
from tuner.flight.laws.bang_bang import BANG_BANG
from tuner.flight.laws.bdot import BDOT
from tuner.flight.laws.magnetic_lqr import MAGNETIC_LQR
from tuner.flight.laws.magnetic_pd import MAGNETIC_PD
from tuner.flight.laws.none import NONE
from tuner.flight.laws.one_wheel import ONE_WHEEL
from tuner.flight.laws.quaternion_pd import QUATERNION_PD
from tuner.flight.laws.sdot import SDOT
from tuner.flight.laws.spin import SPIN
from tuner.flight.laws.sun_spin import SUN_SPIN
from tuner.flight.laws.wheel_damping import WHEEL_DAMPINGS
from tuner.flight.laws.wheel_feedback import WHEEL_FEEDBACKS
from tuner.flight.laws.wheel_pid import WHEEL_PIDS
from tuner.kernel.signals import ACTUATORS, READINGS
from tuner.model.law import Law

_Law = TypeVar("_Law", bound=Law)
_numbers = itertools.count()


def built_in(number: int) -> Law:
    """Return the law or estimator with this number. A worker finds a built-in law again this way."""
    return ON_BOARD[number]


def _registered(*laws: _Law) -> tuple[_Law, ...]:
    for law in laws:
        # A misspelt word would leave a sensor or an actuator off without an error.
        if unknown := (set(law.senses) - set(READINGS)) | (set(law.drives) - set(ACTUATORS)):
            raise KeyError(f"{law.name} names no such reading or actuator: {', '.join(sorted(unknown))}")
    return tuple(replace(law, recipe=(built_in, (next(_numbers),))) for law in laws)


LAWS = _registered(
    NONE,
    *BDOT,
    BANG_BANG,
    B_CROSS,
    MAGNETIC_PD,
    QUATERNION_PD,
    MAGNETIC_LQR,
    SPIN,
    B_POINTING,
    SDOT,
    SUN_SPIN,
    ONE_WHEEL,
    *WHEEL_FEEDBACKS,
    *WHEEL_PIDS,
    *WHEEL_DAMPINGS,
)
ESTIMATORS = {estimator.name: estimator for estimator in _registered(MAGNETOMETER_RATE, KALMAN, TRIAD, MEKF)}
(DIPOLE_LEARNER,) = _registered(LEARNER)
ON_BOARD = (*LAWS, *ESTIMATORS.values(), DIPOLE_LEARNER)

"""Decides whether a log supports an estimate.

It does if the body is possible, and if the estimate either agrees with the mission or predicts the held-out
arcs clearly better.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tuner.fitting import unknowns as fit_keys
from tuner.fitting.doubts import MOST_SCALE_FACTOR
from tuner.fitting.findings import Findings, misfit_warning
from tuner.fitting.prediction import HeldOut
from tuner.fitting.samples import clipped_rms
from tuner.fitting.solve import LeastSquares, Solution, spans_s
from tuner.fitting.surroundings import CHECK_THE_ORBIT
from tuner.inputs import inertia
from tuner.model.cases import Nominal

_AGREEING_SIGMAS = 3.0
_AGREEING_SHIFT = 0.01  # in rough sizes; so little agrees, however small the sigma is
_AGREEING_SHIFT_IN_MISFIT = 0.1  # Where the model misses the log, a wide sigma is no agreement.
_MOST_EXCESS_LEFT = 0.5  # of the mean square error that noise does not explain
_MOST_EXCESS_LEFT_BY_ORBIT = 0.03  # The wrong field can explain nine tenths of a short log by chance.
_TELLING_SPAN_S = 120.0  # Arcs this long show a dipole's torque well above a gyro's noise.
_NEAR_THE_NOISE = 1.7  # A prediction also carries the error of its starting state.
_NEED_THE_FIELD = (fit_keys.DIPOLE, fit_keys.COILS)
_MOST_ERROR_LEFT = 0.97  # of the rms error
_MOST_STEADY_ERROR_LEFT = 0.6  # of the rms error of rates that stay as they are
_MOST_WORSENING = 1.2
_MOTION = ("rate", "attitude")
# The channels in which a key shows, where those are more than the motion's.
_SHOWS_IN = {
    fit_keys.GYRO_BIAS: (*_MOTION, "field"),
    fit_keys.ROTOR_INERTIA: (*_MOTION, "wheel_speed"),
    **dict.fromkeys(fit_keys.FRICTION, (*_MOTION, "wheel_speed")),
}
_STEADY = (
    "constant rates predict the log about as well as the fit does. A gyro that is stuck, or that reads little but its"
    " bias, looks like a sphere; use a log of a tumble or a slew, or add the field or the attitude"
)
CHECK_THE_LOG = (
    "Most likely a unit is wrong, the channels are on different clocks, the wheels, the axes or the quaternion are in"
    " another order, or a sensor is stuck or holds old values"
)


def impossible_body(problem: LeastSquares, found: Findings) -> Iterator[str]:
    """Yield the reasons why the estimates cannot be those of this spacecraft."""
    values = found.values
    stated = problem.unknowns.stated
    if not inertia.is_possible(inertia.symmetric(values[fit_keys.INERTIA], values[fit_keys.PRODUCTS])):
        moments = ", ".join(f"{moment:.3g}" for moment in values[fit_keys.INERTIA])
        yield (
            f"the fit ends at moments of {moments} kg m^2, which no body has, since one principal moment exceeds the"
            f" other two together. {CHECK_THE_LOG}"
        )
    for key in (fit_keys.INERTIA, fit_keys.ROTOR_INERTIA, fit_keys.COILS):
        if key not in found.estimates or not (working := values[key] * stated[key] != 0).any():
            continue
        factor = math.exp(np.log(np.abs(values[key][working] / stated[key][working])).mean())
        if not 1 / MOST_SCALE_FACTOR < factor < MOST_SCALE_FACTOR:
            yield (
                f"the fit ends at {factor:.3g} times the mission's {key}, so the unit of the wheels' speeds, of the"
                " commands or of the rates is likely wrong; if the log is right, put a closer value in the mission"
            )


class Support:
    """Holds one solution's estimates against the mission on the held-out arcs."""

    def __init__(self, problem: LeastSquares, solution: Solution, found: Findings, held_out: HeldOut) -> None:
        self._problem = problem
        self._solution = solution
        self._found = found
        self._held_out = held_out
        self._stated = fit_keys.stated_values(problem.plan.scenario)
        # The keys that were not asked for may have moved too, and fitted.toml does not get those.
        self._whole = problem.unknowns.values(solution.scaled)
        self._misses_the_log = bool(problem.unknowns.each and misfit_warning(problem, solution))

    def _error(self, model: Nominal, channel: str) -> float:
        return clipped_rms(self._held_out.residuals(model)[channel].judged)

    def _noise(self, channel: str) -> float:
        return float(np.linalg.norm(self._solution.noise[channel]))

    def _is_clearly_better(
        self, model: Nominal, other: Nominal, channels: list[str], most_left: float = _MOST_EXCESS_LEFT
    ) -> bool:
        """Return True if, in some channel, the model removes most of the other's error beyond the noise."""
        for channel in channels:
            error = self._error(model, channel)
            others = self._error(other, channel)
            excess, other_excess = (rms**2 - self._noise(channel) ** 2 for rms in (error, others))
            if error < _MOST_ERROR_LEFT * others and excess < most_left * other_excess:
                return True
        return False

    def _is_near_the_noise(self) -> bool:
        """Return True if the fit predicts the motion about as well as the noise allows."""
        main = self._problem.plan.main
        return self._error(self._whole, main) < _NEAR_THE_NOISE * self._noise(main)

    def _orbit_is_unconfirmed(self) -> bool:
        """Return True if the field comes from the orbit, and its torque leaves much of the motion unexplained."""
        plan = self._problem.plan
        if "field" in plan.channels or not plan.in_surroundings or plan.scenario.on_bench:
            return False
        without_field = self._whole | {
            key: 0 * self._whole[key] for key in _NEED_THE_FIELD if key in self._whole
        }
        # The fit falls back on short arcs where its model fails, and those would hide the failure.
        span_s = max(
            span_s
            for span_s in [*spans_s(self._problem), self._solution.span_s]
            if span_s <= max(_TELLING_SPAN_S, self._solution.span_s)
        )
        on_long_arcs = self
        if span_s != self._solution.span_s:
            longer = replace(self._solution, span_s=span_s)
            on_long_arcs = Support(self._problem, longer, self._found, HeldOut(self._problem, longer))
        return not on_long_arcs._is_near_the_noise() and not on_long_arcs._is_clearly_better(
            self._whole, without_field, [plan.main], _MOST_EXCESS_LEFT_BY_ORBIT
        )

    def why_nothing_shows(self) -> str | None:
        """Return why nothing is identifiable, if that is because of a fault in the log."""
        main = self._problem.plan.main
        ratio = self._error(self._whole, main) / max(self._noise(main), 1e-300)
        if ratio < 2 * _NEAR_THE_NOISE or self._is_clearly_better(self._whole, self._stated, [main]):
            return _STEADY if self._rates_are_steady() and not self._problem.plan.wheels else None
        return f"even the best fit misses the logged {main} by {ratio:.2g} times its noise. {CHECK_THE_LOG}"

    def _agrees(self, key: str) -> bool:
        """Return True if a key's estimate cannot be told from the mission's value."""
        found = self._found
        if key == fit_keys.COILS and (np.sign(found.values[key]) != np.sign(self._stated[key])).any():
            return False
        if (estimate := found.estimates.get(key)) is None:
            return True
        unknown = next(unknown for unknown in self._problem.unknowns.each if unknown.key == key)
        size = unknown.derivative(0 * unknown.nominal)
        sigma = estimate.sigma if estimate.sigma_given_scale is None else estimate.sigma_given_scale
        allowed = np.maximum(_AGREEING_SIGMAS * sigma, _AGREEING_SHIFT * size)
        if self._misses_the_log:
            allowed = np.minimum(allowed, _AGREEING_SHIFT_IN_MISFIT * size)
        return bool((np.abs(estimate.value - estimate.before) <= allowed)[estimate.identifiable].all())

    def _predicts(self, key: str) -> bool:
        """Return True if the fit predicts the channels in which a key shows clearly better than the mission does."""
        plan = self._problem.plan
        fitted = self._found.values
        channels = [name for name in plan.observed if name in (plan.main, *_SHOWS_IN.get(key, _MOTION))]
        if key == fit_keys.FIELD_BIAS:  # It alone leaves the motion as it is.
            channels = ["field"]
        if self._is_clearly_better(fitted, self._stated, channels):
            return True
        # A key that was not asked for, such as a gyro's bias, can hide the gain.
        return (
            all(
                self._error(fitted, name) < _MOST_WORSENING * self._error(self._stated, name)
                for name in channels
            )
            and self._is_clearly_better(self._whole, self._stated, channels)
            and self._is_clearly_better(self._whole, self._whole | {key: self._stated[key]}, channels)
        )

    def _rates_are_steady(self) -> bool:
        """Return True if only the gyro shows the motion, and the fit predicts it hardly better than constant rates do."""
        if self._problem.plan.observed != ["rate"]:
            return False
        steady_rad_s = clipped_rms(self._held_out.steady_rate_residuals())
        return self._error(self._whole, "rate") >= _MOST_STEADY_ERROR_LEFT * steady_rad_s

    def unsupported(self) -> dict[str, str]:
        """Return the reason for each key whose estimate the log does not support."""
        keys = [key for key in self._stated if key in self._found.estimates or key == fit_keys.COILS]
        failed = [key for key in keys if not self._agrees(key) and not self._predicts(key)]
        reason = "the fit differs from the mission, but does not predict the held-out arcs clearly better"
        if failed and self._misses_the_log:
            return dict.fromkeys(keys, f"{reason}, and it misses the log. {CHECK_THE_LOG}")
        reasons = dict.fromkeys(failed, f"{reason}; use a longer log, or estimate more keys")
        if self._orbit_is_unconfirmed():
            reasons |= {
                key: f"the orbit's field does not explain the motion. {CHECK_THE_ORBIT}"
                for key in keys
                if key in _NEED_THE_FIELD
            }
        if self._rates_are_steady():
            reasons |= {key: _STEADY for key in keys if key in (fit_keys.INERTIA, fit_keys.PRODUCTS)}
        return reasons

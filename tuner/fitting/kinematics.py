"""Compares the rotation that the gyro reports with the one that the attitude or the field shows."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tuner import quaternions
from tuner.fitting.samples import at_times, neighbours, typical_magnitude, usual_interval_s
from tuner.telemetry.log import Channel

MOST_UNEXPLAINED = 0.5  # An interpretation fits if it leaves under this fraction of the change unexplained.
MOST_STEP_RAD = 2.0  # A body that turns further between two samples is sampled too slowly to check.
_ORBIT_FIELD_RAD_S = 0.005  # The orbit alone turns the field more slowly than this.
_RUN_PAIRS = 5
_LAGS_S = (2, 3, 4, 6, 8, 11, 14, 18, 23, 30, 37, 48, 60)  # GPS time is 18 s ahead of UTC, and TAI 37 s.


def lags_s(interval_s: float) -> list[float]:
    """Return the lags to try between two channels. One of less than a sample's interval is a matter of convention."""
    return [sign * lag_s for lag_s in _LAGS_S if lag_s > interval_s for sign in (1, -1)]


def gyro_rotations_rad(rate: Channel, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
    """Return the rotation vector over each interval, from the logged rate at its middle."""
    return at_times(rate, (start_s + end_s) / 2) * (end_s - start_s)[:, None]


def rotations_between_rad(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the rotation vector from each attitude to the next."""
    return quaternions.rotation_vector_rad(quaternions.compose(after, quaternions.inverse(before)))


def attitude_steps_rad(attitude: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the rotation vector from the attitude in each row to that in the next."""
    return rotations_between_rad(attitude[rows], attitude[rows + 1])


@dataclass(frozen=True)
class SamplePairs:
    """Pairs of consecutive attitudes or field readings, with the times of both."""

    start_s: np.ndarray
    end_s: np.ndarray
    before: np.ndarray
    after: np.ndarray
    gyro_bias_rad_s: np.ndarray | float = 0.0

    @classmethod
    def of(cls, channel: Channel, other: Channel) -> "SamplePairs":
        """Return some pairs of the channel's samples, during which the other channel has samples too."""
        rows = neighbours(channel, other)
        time_s = channel.time_s
        return cls(time_s[rows], time_s[rows + 1], channel.values[rows], channel.values[rows + 1])

    def without_bias(self, rate: Channel) -> tuple["SamplePairs", np.ndarray]:
        """Return pairs of field readings less the sensor's bias, and that bias. It is zero unless it plainly shows."""
        rotations_rad = self.rotations_rad(rate)
        rotations = quaternions.from_rotation_vector(rotations_rad)
        # A bias does not turn with the field: after - A before = (1 - A) bias.
        terms = np.eye(3) - quaternions.to_body(rotations[:, None], np.eye(3)).swapaxes(1, 2)
        bias = np.linalg.lstsq(terms.reshape(-1, 3), self.misses(rotations_rad).ravel(), rcond=0.1)[0]
        unbiased = replace(self, before=self.before - bias, after=self.after - bias)
        left = unbiased.unexplained(rotations_rad)
        if left < MOST_UNEXPLAINED * min(self.unexplained(rotations_rad), MOST_UNEXPLAINED * self.change):
            return unbiased, bias
        return self, np.zeros(3)

    def best_lag(self, rate: Channel) -> tuple[float, float]:
        """Return the least `steadily_unexplained` if the pairs are stamped late or early, and that lag in s."""
        interval_s = max(float(np.median(self.end_s - self.start_s)), usual_interval_s(rate))
        tried = [
            (self.steadily_unexplained(self.rotations_rad(rate, lag_s)), lag_s)
            for lag_s in lags_s(interval_s)
        ]
        return min(tried, default=(np.inf, 0.0))

    def rotations_rad(self, rate: Channel, lag_s: float = 0.0) -> np.ndarray:
        """Return the gyro's rotation during each pair, if the pairs are stamped `lag_s` too late."""
        bias_rad = self.gyro_bias_rad_s * (self.end_s - self.start_s)[:, None]
        return gyro_rotations_rad(rate, self.start_s - lag_s, self.end_s - lag_s) - bias_rad

    def misses(self, rotations_rad: np.ndarray) -> np.ndarray:
        """Return the change within each pair that these rotations of the body leave unexplained, in rad or in T."""
        if self.before.shape[1] == 4:
            return rotations_between_rad(self.before, self.after) - rotations_rad
        return self.after - quaternions.to_body(quaternions.from_rotation_vector(rotations_rad), self.before)

    def unexplained(self, rotations_rad: np.ndarray) -> float:
        """Return the typical magnitude of the misses."""
        return typical_magnitude(self.misses(rotations_rad))

    def steadily_unexplained(self, rotations_rad: np.ndarray) -> float:
        """Return the typical mean miss of a few pairs in a row, in which most of the readings' noise cancels."""
        misses = self.misses(rotations_rad)
        if len(misses) < _RUN_PAIRS:
            return typical_magnitude(misses)
        span_s = self.end_s[_RUN_PAIRS - 1 :] - self.start_s[: 1 - _RUN_PAIRS]
        in_a_row = span_s < (_RUN_PAIRS + 0.5) * np.median(self.end_s - self.start_s)
        if not in_a_row.any():
            return typical_magnitude(misses)
        return typical_magnitude(sliding_window_view(misses, _RUN_PAIRS, axis=0).mean(axis=-1)[in_a_row])

    @property
    def change(self) -> float:
        """Return the typical change within a pair, in rad or in T."""
        return self.unexplained(np.zeros((len(self.start_s), 3)))

    def orbit_can_explain(self, rate: Channel) -> bool:
        """Return True if field readings and rates both turn so slowly that the orbit's own part hides how they agree."""
        most_rad = _ORBIT_FIELD_RAD_S * float(np.median(self.end_s - self.start_s))
        is_slow = typical_magnitude(self.rotations_rad(rate)) < most_rad
        return is_slow and self.change < most_rad * typical_magnitude(self.before)

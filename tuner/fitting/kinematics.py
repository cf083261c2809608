"""Compares the rotation that the gyro reports with the one that the attitude or the field shows."""

from dataclasses import dataclass, replace

import numpy as np

from tuner import quaternions
from tuner.fitting.samples import at_times, neighbours, typical_magnitude
from tuner.telemetry.log import Channel

MOST_UNEXPLAINED = 0.5  # An interpretation fits if it leaves under this fraction of the change unexplained.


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

    @classmethod
    def of(cls, channel: Channel, other: Channel) -> "SamplePairs":
        """Return some pairs of the channel's samples, during which the other channel has samples too."""
        rows = neighbours(channel, other)
        time_s = channel.time_s
        return cls(time_s[rows], time_s[rows + 1], channel.values[rows], channel.values[rows + 1])

    def less(self, bias: np.ndarray) -> "SamplePairs":
        """Return the pairs with a bias subtracted from each reading."""
        return replace(self, before=self.before - bias, after=self.after - bias)

    def rotations_rad(self, rate: Channel, lag_s: float = 0.0) -> np.ndarray:
        """Return the gyro's rotation during each pair, if the pairs are stamped `lag_s` too late."""
        return gyro_rotations_rad(rate, self.start_s - lag_s, self.end_s - lag_s)

    def unexplained(self, rotations_rad: np.ndarray) -> float:
        """Return the typical change within a pair that these rotations of the body leave unexplained."""
        if self.before.shape[1] == 4:
            return typical_magnitude(rotations_between_rad(self.before, self.after) - rotations_rad)
        rotations = quaternions.from_rotation_vector(rotations_rad)
        return typical_magnitude(self.after - quaternions.to_body(rotations, self.before))

    @property
    def change(self) -> float:
        """Return the typical change within a pair, in rad or in T."""
        return self.unexplained(np.zeros((len(self.start_s), 3)))

"""How a phase's times fall on its samples."""

import math
from dataclasses import dataclass

from tuner.mission.schema.plan import Phase

FEWEST_WINDOW_SAMPLES = 3


@dataclass(frozen=True)
class Sampling:
    """Samples are numbered from 0, one control period apart. Number `steps` closes the run, and may come sooner."""

    steps: int
    first_steady_step: int
    window_steps: int

    @classmethod
    def of(cls, phase: Phase, period_s: float, duration_s: float) -> "Sampling":
        return cls(
            max(math.ceil(duration_s / period_s - 1e-6), 1),
            math.ceil(phase.steady_after / period_s - 1e-6),
            max(round(phase.window / period_s), 1),
        )

    @property
    def steady_samples(self) -> int:
        return self.steps - self.first_steady_step + 1

    @property
    def has_window(self) -> bool:
        return self.steady_samples >= self.window_steps

    @property
    def last_window_step(self) -> int:
        """Where one more window begins, to end with the run. Past the end, if the others leave no time out."""
        left_over = self.steady_samples % self.window_steps > 1
        return self.steps + 1 - self.window_steps * (self.has_window and left_over)

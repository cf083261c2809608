"""The body rate at the end, in rad/s."""

import numpy as np

from tuner.component import Columns, Flown, MetricInfo
from tuner.metrics.metric import Measurement


class FinalRates(Measurement):
    name = "final-rates"
    metrics = (
        MetricInfo("final_rate", "rad/s", "Size of the body rate at the end."),
        MetricInfo("final_rate_error", "rad/s", "Size of its difference from the target's."),
    )

    def measure(self, flown: Flown) -> Columns:
        return {
            "final_rate": np.linalg.norm(flown.state("body.rate_rad_s"), axis=-1),
            "final_rate_error": flown.state("rate_error_rad_s"),
        }

"""Makes a true history look like telemetry."""

import numpy as np


def as_telemetry(history, seed, rate_noise_deg_s=0.02, field_noise_T=150e-9):
    """With noise, 3 % of the rows lost, a few long gaps, and spikes in 0.5 % of the readings."""
    random, rows = np.random.default_rng(seed), history.copy()
    for prefix, sigma in (("w_", np.radians(rate_noise_deg_s)), ("b_body_", field_noise_T), ("wheel_", 0.1)):
        columns = [name for name in rows if name.startswith(prefix)]
        shape = len(rows), len(columns)
        rows[columns] += (
            sigma * random.standard_normal(shape) * np.where(random.random(shape) < 0.005, 100, 1)
        )
    kept = random.random(len(rows)) > 0.03
    for start in random.integers(len(rows), size=3):
        kept[start : start + len(rows) // 30] = False
    return rows[kept]

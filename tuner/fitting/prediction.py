"""Predicts arcs that took no part in the fit, with the mission and with fitted models."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tuner.fitting.kinematics import rotations_between_rad
from tuner.fitting.residuals import predict_task
from tuner.fitting.solve import LeastSquares, Solution
from tuner.model.cases import Nominal
from tuner.model.component import named

_MOST_ARCS = 200
_MOST_SAMPLES = 50_000
PATTERNS = {"rate": "w_{}_rad_s", "attitude": "turn_{}_rad", "field": "b_body_{}_T"}
_UNITS = {"rate": "rad/s", "attitude": "rad", "field": "T"}


@dataclass(frozen=True)
class Residuals:
    """One model's prediction less the measurements, on all the held-out samples of one channel."""

    values: np.ndarray
    sets_the_start: np.ndarray

    @property
    def judged(self) -> np.ndarray:
        """Return those that the model predicted blindly, or all if every sample set the start."""
        blind = ~self.sets_the_start | self.sets_the_start.all()
        return np.nan_to_num(self.values[blind], nan=np.inf)


class HeldOut:
    """The arcs that took no part in the fit. Each model starts them from the state that fits their first quarter."""

    def __init__(self, problem: LeastSquares, solution: Solution) -> None:
        self._problem = problem
        self._solution = solution
        bounds_s = problem.arcs(solution.span_s)[1]
        samples = np.diff(np.searchsorted(problem.log.channels[problem.plan.main].time_s, bounds_s)).sum()
        stride = max(len(bounds_s) // _MOST_ARCS, samples // _MOST_SAMPLES) + 1
        self._pieces = list(problem.pieces(bounds_s[::stride]))
        self._predicted: dict[bytes, dict[str, Residuals]] = {}

    def _column(self, name: str, parts: Iterable[np.ndarray]) -> np.ndarray:
        """Join the samples of a channel that all the pieces hold."""
        return np.concatenate(
            [part[arcs.measured[name].valid] for part, arcs in zip(parts, self._pieces, strict=True)]
        )

    def residuals(self, model: Nominal) -> dict[str, Residuals]:
        """Return a model's residuals, by channel."""
        plan = self._problem.plan
        identity = b"".join(np.asarray(model[key], float).tobytes() for key in sorted(model))
        if identity not in self._predicted:
            calls = [(plan, arcs, model, self._solution.sigmas) for arcs in self._pieces]
            found = self._problem.study.pool.map(predict_task, calls)
            self._predicted[identity] = {
                name: Residuals(*(self._column(name, (task[name][at] for task in found)) for at in (0, 1)))
                for name in plan.observed
            }
        return self._predicted[identity]

    def steady_rate_residuals(self) -> np.ndarray:
        """Return the residuals of the plainest model, in which the rates stay as they were in each arc's first quarter."""
        parts = []
        for arcs in self._pieces:
            rate = arcs.measured["rate"]
            early = np.arange(rate.valid.shape[1]) < np.maximum(rate.valid.sum(axis=1, keepdims=True) // 4, 1)
            mean_rad_s = (rate.values * early[..., None]).sum(axis=1) / early.sum(axis=1, keepdims=True)
            parts.append((mean_rad_s[:, None] - rate.values)[rate.valid & ~early])
        return np.concatenate(parts)

    def write(self, models: Mapping[str, Nominal]) -> dict[str, Any]:
        """Write each model's prediction to prediction.parquet, and return its summary.

        An attitude is shown as the rotation since its arc began.
        """
        plan = self._problem.plan
        main = plan.main
        measurements = [arcs.measured[main] for arcs in self._pieces]
        start_s = self._column(
            main, (arcs.start_s[:, None] + 0 * arcs.measured[main].steps for arcs in self._pieces)
        )
        parts = [each.values for each in measurements]
        if main == "attitude":
            parts = [rotations_between_rad(attitudes[:, :1], attitudes) for attitudes in parts]
        values = self._column(main, parts)
        table = {
            "arc": np.unique(start_s, return_inverse=True)[1],
            "t_s": start_s + plan.step_s * self._column(main, (each.steps for each in measurements)),
        }
        summary = {
            "channel": main,
            "unit": _UNITS[main],
            "arcs": sum(map(len, self._pieces)),
            "span_s": self._solution.span_s,
        }
        table |= named(PATTERNS[main], values)
        for name, model in models.items():
            residuals = self.residuals(model)[main]
            table["sets_the_start"] = residuals.sets_the_start
            table |= named(f"{name}_{PATTERNS[main]}", values + residuals.values)
            judged = residuals.judged
            with np.errstate(over="ignore"):
                summary[name] = {"rms": np.sqrt(np.mean(judged**2)), "median": np.median(np.abs(judged))}
        self._problem.study.folder.write_table(plan.scenario.name, "prediction", table)
        return summary | {"pattern": PATTERNS[main]}

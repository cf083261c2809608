"""Pass, fail or not shown, from exact binomial (Clopper-Pearson) bounds."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from tuner.mission.limits import MAX_CASES
from tuner.mission.scenario import Limit
from tuner.simulation.outcome import Columns, worst_last

PASS, FAIL, NOT_SHOWN = "pass", "fail", "not shown"


def bounds(passed: Any, cases: Any, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """The one-sided lower and upper bounds on the share that passes, each at this confidence."""
    from scipy.special import betaincinv

    failed = cases - passed
    lower = np.where(passed > 0, betaincinv(np.maximum(passed, 1), failed + 1, 1 - confidence), 0.0)
    return lower, np.where(failed > 0, betaincinv(passed + 1, np.maximum(failed, 1), confidence), 1.0)


def cases_needed(passed: int, cases: int, probability: float, confidence: float) -> int | None:
    """How many would decide it, if failures keep coming at the rate seen. None if no number would."""
    if passed == cases:
        return max(math.ceil(math.log(1 - confidence) / math.log(probability) - 1e-9), cases + 1)
    counts = np.unique(
        np.concatenate(
            [
                np.arange(cases + 1, cases + 2000),
                np.geomspace(cases + 1, max(MAX_CASES, cases + 1), 2000).astype(int),
            ]
        )
    )
    failures = counts * (cases - passed) / cases
    # The failures are rounded against the verdict, so that the number is not too hopeful.
    passes = bounds(counts - np.ceil(failures - 1e-9), counts, confidence)[0] >= probability
    fails = bounds(counts - np.floor(failures + 1e-9), counts, confidence)[1] < probability
    return int(counts[passes | fails][0]) if (passes | fails).any() else None


def badness(limit: Limit, columns: Columns) -> np.ndarray:
    """The metric, turned so that more is worse. A case that has none is worst of all."""
    above = limit.side == "above"
    return worst_last(columns, limit.metric, high_is_good=above) * (-1 if above else 1)


def passes(limit: Limit, columns: Columns) -> np.ndarray:
    return badness(limit, columns) < (-limit.threshold if limit.side == "above" else limit.threshold)


def judge(limit: Limit, columns: Columns) -> dict[str, Any]:
    cases, passed = len(columns["status"]), int(passes(limit, columns).sum())
    lower, upper = map(float, bounds(passed, cases, limit.confidence))
    verdict = PASS if lower >= limit.probability else FAIL if upper < limit.probability else NOT_SHOWN
    return {
        "metric": limit.metric.name,
        "column": limit.metric.column,
        "side": limit.side,
        "threshold": limit.threshold,
        "unit": limit.metric.column_unit,
        "probability": limit.probability,
        "confidence": limit.confidence,
        "cases": cases,
        "passed": passed,
        "lower_bound": lower,
        "upper_bound": upper,
        "verdict": verdict,
        "cases_needed": (
            cases_needed(passed, cases, limit.probability, limit.confidence) if verdict == NOT_SHOWN else None
        ),
    }


def overall(verdicts: Iterable[str | None]) -> str | None:
    given = set(verdicts)
    return next((verdict for verdict in (FAIL, NOT_SHOWN, PASS) if verdict in given), None)

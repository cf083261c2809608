"""The one rule by which a figure of ours is held against a claim."""

import math
from dataclasses import dataclass

import numpy as np

MARGIN = 0.2
RULE = f"""One rule gives every verdict. A claim is a range, a bound, or a value, which stands for the range within {100 * MARGIN:.0f} % of it. Where a paper has only words, "read as" gives our number for them. A claim about all cases is held against their share or the worst of them. No figure is judged twice.

| verdict | our median |
| --- | --- |
| agrees | meets the claim |
| better | misses it on the good side: a smaller error or rate, a shorter time, emptier wheels. The claim is not reproduced, and our model may be too kind |
| **disagrees** | misses it otherwise |
"""


@dataclass(frozen=True)
class Claim:
    low: float
    high: float
    unit: str
    wording: str
    less_is_better: bool = False


def _number(value):
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _claim(low, high, unit, numbers, words="", less_is_better=False):
    numbers = f"{numbers} {unit}".strip()
    return Claim(low, high, unit, f"{words}, read as {numbers}" if words else numbers, less_is_better)


def about(value, unit="", **more):
    return _claim(*sorted((value * (1 - MARGIN), value * (1 + MARGIN))), unit, _number(value), **more)


def between(low, high, unit="", **more):
    return _claim(low, high, unit, f"{_number(low)} to {_number(high)}", **more)


def at_most(high, unit="", **more):
    return _claim(-math.inf, high, unit, f"at most {_number(high)}", **more)


def at_least(low, unit="", **more):
    return _claim(low, math.inf, unit, f"at least {_number(low)}", **more)


def ranked(values, shares):
    """Quantiles, in which a case without a value ranks last."""
    values = np.asarray(values, float)
    return np.quantile(np.where(np.isnan(values), np.inf, values), shares, method="inverted_cdf")


def verdict(claim, values):
    middle = ranked(values, 0.5)
    if math.isfinite(middle) and claim.low <= middle <= claim.high:
        return "agrees"
    return "better" if claim.less_is_better and middle < claim.low else "**disagrees**"

"""A metric, and a requirement on it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from tuner.errors import listed
from tuner.inputs import units

DEGREES = units.column_suffix("rad")[1]


def scope_clause(during: Sequence[str], settle_s: float) -> str:
    """Return what a requirement's `during` and `settle` add to its metric in a sentence."""
    return (f" during {listed(during)}" if during else "") + (f" after {settle_s:g} s" if settle_s else "")


def stated_metric(stored: Mapping[str, Any], metric: str) -> str:
    """Return a metric's name with the id and the scope of a stored requirement, as in "A-1: mpe during image"."""
    name = f"{stored['id']}: " if stored.get("id") else ""
    return name + metric + scope_clause(stored.get("during", ()), stored.get("settle_s", 0.0))


class Scope(NamedTuple):
    """The part of a phase over which a requirement is judged: its `during` and its `settle`."""

    mode: str = ""
    sites: tuple[str, ...] = ()
    light: str = ""  # "sunlight" or "eclipse"
    settle_s: float = 0.0

    @property
    def during(self) -> list[str]:
        """The names of all that must hold."""
        return [name for name in (self.mode, *self.sites, self.light) if name]

    @property
    def suffix(self) -> str:
        """What it adds to the name of a metric."""
        during = "_".join(["_during", *self.during]) if self.during else ""
        settle = f"_after_{self.settle_s:.10g}s".replace(".", "p") if self.settle_s else ""
        return during + settle

    @property
    def clause(self) -> str:
        """What it adds to a metric in a sentence."""
        return scope_clause(self.during, self.settle_s)


@dataclass(frozen=True)
class MetricInfo:
    """The description of a metric: a number that sums up one case, and that a requirement can limit."""

    name: str
    unit: str  # SI
    doc: str
    needs: str = ""  # what a phase must have, in words
    weight: str = ""  # the weight of the fitness that bears on it
    high_is_good: bool = False
    guide: str = "fitness"  # the metric that shows a search the way while this one has no value
    neutral: bool = False  # neither more nor less is better, unless a requirement says so

    @property
    def column(self) -> str:
        """The name of its column in a table of cases, which ends in the unit."""
        return self.name + units.column_suffix(self.unit)[0]

    @property
    def scale(self) -> float:
        """The factor from SI to the column's unit."""
        return units.column_suffix(self.unit)[1]

    @property
    def column_unit(self) -> str:
        """The column's unit, as it is shown to a user."""
        return units.column_unit(self.unit)

    @property
    def plain(self) -> "MetricInfo":
        """The same metric over the whole phase."""
        return self

    @property
    def scope(self) -> Scope:
        """The part of the phase over which it is taken. An empty one stands for the whole."""
        return Scope()

    @property
    def is_of_target(self) -> bool:
        """Whether it measures the error from a target."""
        return self.weight in ("primary", "secondary")


@dataclass(frozen=True, kw_only=True)
class ScopedMetric(MetricInfo):
    """A metric that is taken over a part of the phase. It has a name and a column of its own."""

    whole: MetricInfo
    part: Scope

    @classmethod
    def of(cls, metric: MetricInfo, scope: Scope) -> "ScopedMetric":
        """Return a metric as it is taken within a scope."""
        own: dict[str, Any] = {"name": metric.name + scope.suffix, "guide": "fitness"}
        return cls(**asdict(metric) | own, whole=metric, part=scope)

    @property
    def plain(self) -> MetricInfo:
        return self.whole

    @property
    def scope(self) -> Scope:
        return self.part


class Precondition(NamedTuple):
    """Something that must happen in a case for a requirement to be about anything.

    Where it does not, the case is left out if the orbit decides that. Otherwise the case fails, or a search would
    learn to avoid being judged.
    """

    metric: MetricInfo
    above: float  # it has happened where the metric is above this
    by_orbit: bool
    lack: str  # what did not happen, as a clause

    def is_lacking(self, values: np.ndarray) -> np.ndarray:
        """Return where these values of its metric show that it never happened."""
        return ~(values > self.above)


@dataclass(frozen=True)
class Limit:
    """A requirement, with its threshold in the unit of the metric's column."""

    metric: MetricInfo
    side: str  # "above" or "below": the side of the threshold on which a case passes
    threshold: float
    probability: float
    confidence: float
    preconditions: tuple[Precondition, ...] = ()
    id: str = ""

    @property
    def label(self) -> str:
        """How a message names it: by its id, or else by its metric and its scope."""
        return self.id or self.metric.plain.name + self.metric.scope.clause

    @property
    def naming(self) -> dict[str, Any]:
        """Its `id`, `during` and `settle_s` as results store them, as far as it has them."""
        scope = self.metric.scope
        stated = {"id": self.id, "during": scope.during, "settle_s": scope.settle_s}
        return {name: value for name, value in stated.items() if value}

    @property
    def sign(self) -> int:
        """The factor, 1 or -1, that makes a larger value of the metric a worse one."""
        return 1 if self.side == "below" else -1

    @property
    def measured(self) -> set[str]:
        """The names of the metrics that it takes to judge a case, and to guide a search."""
        names = {self.metric.name, self.metric.guide, *(each.metric.name for each in self.preconditions)}
        if not self.metric.is_of_target:  # A scoped metric may read the memory of the plain one's component.
            names.add(self.metric.plain.name)
        return names

    def margin_text(self, margin: float) -> str:
        """Return a requirement margin as text, with its label and unit. NaN reads as "none"."""
        amount = "none" if math.isnan(margin) else f"{float(f'{margin:.3g}'):+g} {self.metric.column_unit}"
        return f"{self.label} {amount}".strip()

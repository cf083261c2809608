"""What campaigns have shown about a phase's gains."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from tuner.component import MetricInfo
from tuner.errors import InputError
from tuner.registry import METRICS
from tuner.results.reader import Results

NO_CAMPAIGN, NO_REQUIREMENT = "no campaign", "no requirement"
_WORDS = {
    "fail": "failed their campaign",
    "not shown": "are not shown to meet their requirements",
    NO_CAMPAIGN: "have had no campaign",
}


@dataclass(frozen=True)
class Requirement:
    metric: str
    side: str
    threshold: float
    unit: str
    probability: float
    confidence: float
    passed: int = 0
    cases: int = 0
    verdict: str = NO_CAMPAIGN

    def __str__(self) -> str:
        limit = f"{self.threshold:.10g} {self.unit}".strip()
        count = f", {self.passed} of {self.cases} cases passed" if self.cases else ""
        return (
            f"{self.metric} {self.side} {limit} with probability {self.probability:.10g} at confidence"
            f" {self.confidence:.10g}: {self.verdict}{count}"
        )


@dataclass(frozen=True)
class Evidence:
    verdict: str
    cases: int
    requirements: tuple[Requirement, ...]
    warnings: tuple[str, ...]


def studies_beside(results: Results, phase: str, study: str) -> Iterator[tuple[Results, Mapping[str, Any]]]:
    """In this folder, and in the finished ones beside it."""
    for path in sorted(found.parent for found in results.path.parent.glob("*/summary.json")):
        try:
            other = Results(path)
            summary = other.summary["phases"][phase]
            if summary[study] and summary["flight_fingerprint"] and (other.complete or path == results.path):
                yield other, summary
        except (InputError, KeyError, TypeError):
            continue


def _untested(results: Results, phase: str) -> Iterator[Requirement]:
    plugged = results.manifest["inputs"][phase].get("plugins", ())
    own = [MetricInfo(**metric) for plugin in plugged for metric in plugin["metrics"]]
    by_column = {metric.column: metric for metric in (*METRICS.values(), *own)}
    for limit in results.manifest["inputs"][phase]["requirements"]:
        metric = by_column.get(limit["metric"]) or MetricInfo(limit["metric"], "", "")  # a mode's share
        yield Requirement(
            metric.name,
            limit["side"],
            limit["threshold"],
            metric.column_unit,
            limit["probability"],
            limit["confidence"],
        )


def _judged(campaign: Mapping[str, Any]) -> Iterator[Requirement]:
    for judged in campaign["requirements"]:
        yield Requirement(**{name: judged[name] for name in Requirement.__annotations__})


def evidence(results: Results, phase: str, entry: Mapping[str, Any]) -> Evidence:
    """The largest campaign gives the verdict, but a failure anywhere stands."""
    found, warnings = [], [entry["margin_warning"]] if entry["margin_warning"] else []
    for other, summary in studies_beside(results, phase, "montecarlo"):
        campaign = summary["montecarlo"]
        if summary["flight_fingerprint"] == entry["flight_fingerprint"]:
            found.append(campaign)
        elif campaign["verdict"] == "fail" and summary["gains"] == entry["gains"]:
            warnings.append(
                f"the gains of phase {phase} failed a campaign with other inputs, in {other.path.name}"
            )
    found.sort(key=lambda campaign: (campaign["verdict"] == "fail", campaign["cases"]), reverse=True)

    own = results.summary.get("phases", {}).get(phase, {})
    for study in ("simulate", "tune", "montecarlo"):
        warnings += (own.get(study) or {}).get("cautions", ())
    # A campaign from a release that recorded no cautions must not hide those of a smaller one.
    warnings += next((campaign["cautions"] for campaign in found if campaign.get("cautions")), ())

    verdict = (found[0]["verdict"] or NO_REQUIREMENT) if found else NO_CAMPAIGN
    if verdict in _WORDS:
        warnings.append(f"the gains of phase {phase} {_WORDS[verdict]}")
    return Evidence(
        verdict,
        found[0]["cases"] if found else 0,
        tuple(_judged(found[0]) if found else _untested(results, phase)),
        tuple(dict.fromkeys(warnings)),
    )

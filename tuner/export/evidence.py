"""What campaigns have shown about a phase's gains."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from tuner.export.neighbours import Neighbour
from tuner.model.metric import MetricInfo, stated_metric
from tuner.registry import METRICS
from tuner.results.schema import Campaign, PhaseSummary

NO_CAMPAIGN = "no campaign"
NO_REQUIREMENT = "no requirement"
_NAMING = ("id", "during", "settle_s")
_WORDS = {
    "fail": "failed their campaign",
    "not shown": "are not shown to meet their requirements",
    NO_CAMPAIGN: "have had no campaign",
}


@dataclass(frozen=True)
class Requirement:
    """This is a requirement as an export states it, with its campaign's counts."""

    metric: str
    side: str
    threshold: float
    unit: str
    probability: float
    confidence: float
    passed: int = 0
    cases: int = 0
    verdict: str = NO_CAMPAIGN
    left_out: int = 0  # cases in which what it is about never happens
    id: str = ""
    during: tuple[str, ...] = ()
    settle_s: float = 0.0

    @property
    def fields(self) -> dict[str, Any]:
        """Return its fields, with the id and the scope only as far as it has them."""
        return {name: value for name, value in asdict(self).items() if value or name not in _NAMING}

    def __str__(self) -> str:
        limit = f"{self.threshold:.10g} {self.unit}".strip()
        count = f", {self.passed} of {self.cases} cases passed" if self.cases else ""
        count += f", {self.left_out} left out" if self.left_out else ""
        metric = stated_metric(self.fields, self.metric)
        return (
            f"{metric} {self.side} {limit} with probability {self.probability:.10g} at confidence"
            f" {self.confidence:.10g}: {self.verdict}{count}"
        )


@dataclass(frozen=True)
class Evidence:
    """This is what the campaigns in and beside a folder have shown about one phase."""

    verdict: str
    cases: int
    requirements: tuple[Requirement, ...]
    warnings: tuple[str, ...]


def _naming(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "id": stored.get("id", ""),
        "during": tuple(stored.get("during", ())),
        "settle_s": stored.get("settle_s", 0.0),
    }


def _untested(inputs: Mapping[str, Any]) -> Iterator[Requirement]:
    plugged = inputs.get("plugins", ())
    own = [MetricInfo(**metric) for plugin in plugged for metric in plugin["metrics"]]
    by_column = {metric.column: metric for metric in (*METRICS.values(), *own)}
    for limit in inputs["requirements"]:
        metric = by_column.get(limit["metric"]) or MetricInfo(
            limit.get("name", limit["metric"]), limit.get("unit", ""), ""
        )
        yield Requirement(
            metric.name,
            limit["side"],
            limit["threshold"],
            metric.column_unit,
            limit["probability"],
            limit["confidence"],
            **_naming(limit),
        )


def _judged(campaign: Campaign) -> Iterator[Requirement]:
    for judged in campaign["requirements"]:
        yield Requirement(
            judged["metric"],
            judged["side"],
            judged["threshold"],
            judged["unit"],
            judged["probability"],
            judged["confidence"],
            judged["passed"],
            judged["cases"],
            judged["verdict"],
            judged.get("left_out", 0),
            **_naming(judged),
        )


def _cautions(summary: PhaseSummary) -> Iterator[str]:
    for study in ("simulate", "tune", "tradeoff", "stress", "montecarlo"):
        if study in summary:
            yield from summary[study].get("cautions", ())


def _campaigns(folders: Sequence[Neighbour], phase: str, warnings: list[str]) -> Iterator[Neighbour]:
    """Yield the folders whose campaigns count. A failure counts in any state of its folder, and a pass does not."""
    entry = folders[0].entries[phase]
    for folder in folders:
        name = folder.path.name
        summary = folder.summaries.get(phase, {})
        if not folder.simulated(phase, entry["flight_fingerprint"]):
            if summary.get("gains") == entry["gains"] and folder.has_failed(phase):
                warnings.append(f"the gains of phase {phase} failed a campaign with other inputs, in {name}")
            continue
        is_campaign = folder.manifest.get("command") in ("montecarlo", "run")
        has_begun = summary.get("montecarlo") or (is_campaign and phase in folder.manifest.get("phases", ()))
        if folder.has_failed(phase) or (summary.get("montecarlo") and not folder.defect):
            yield folder
        elif has_begun and folder.defect:
            warnings.append(
                f"the campaign of phase {phase} in {name} does not count, since that folder {folder.defect}; run"
                " its command again"
            )


def evidence(folders: Sequence[Neighbour], phase: str) -> Evidence:
    """Return the evidence for a phase's gains. The exported folder comes first in `folders`.

    The largest campaign gives the verdict, but a failure anywhere stands.
    """
    own = folders[0]
    margin_warning = own.entries[phase]["margin_warning"]
    warnings = list(own.findings)
    if margin_warning:
        warnings.append(margin_warning)
    release = own.manifest["tool_version"]

    def weight(folder: Neighbour) -> tuple[bool, int]:
        return folder.manifest["tool_version"] == release, folder.summaries[phase]["montecarlo"]["cases"]

    counted = list(_campaigns(folders, phase, warnings))
    failed = [folder for folder in counted if folder.has_failed(phase)]
    intact = sorted((folder for folder in counted if not folder.edited), key=weight, reverse=True)
    # The figures of an edited folder are never quoted, though its failure stands.
    deciding = next((folder for folder in intact if folder in failed or not failed), None)
    warnings += [
        f"the failed campaign of phase {phase} is in {folder.path.name}, which {folder.defect}"
        for folder in failed
        if folder.defect
    ]
    # An export names one release, and releases differ in how they judge a case.
    if deciding and (judged_by := deciding.manifest["tool_version"]) != release:
        warnings.append(
            f"the verdict on phase {phase} comes from {deciding.path.name}, which adcs-tuner {judged_by} made; run"
            " `tuner montecarlo` with these gains again"
        )

    warnings += _cautions(own.summaries.get(phase, {}))
    # A campaign from a release that recorded no cautions must not hide those of a smaller one.
    campaigns = [folder.summaries[phase]["montecarlo"] for folder in (deciding, *intact) if folder]
    warnings += next((campaign["cautions"] for campaign in campaigns if campaign.get("cautions")), ())

    verdict = "fail" if failed else NO_CAMPAIGN
    if deciding:
        verdict = campaigns[0]["verdict"] or NO_REQUIREMENT
    if verdict in _WORDS:
        warnings.append(f"the gains of phase {phase} {_WORDS[verdict]}")
    return Evidence(
        verdict,
        campaigns[0]["cases"] if deciding else 0,
        tuple(_judged(campaigns[0]) if deciding else _untested(own.manifest["inputs"][phase])),
        tuple(dict.fromkeys(warnings)),
    )

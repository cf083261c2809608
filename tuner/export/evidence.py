"""What campaigns have shown about a phase's gains."""

from collections.abc import Iterator, Mapping
from typing import Any

from tuner.errors import InputError
from tuner.results.reader import Results

NO_CAMPAIGN, NO_REQUIREMENT = "no campaign", "no requirement"
_WORDS = {
    "fail": "failed their campaign",
    "not shown": "are not shown to meet their requirements",
    NO_CAMPAIGN: "have had no campaign",
}


def _campaigns(results: Results, phase: str) -> Iterator[tuple[Results, Mapping[str, Any]]]:
    """In this folder, and in the finished ones beside it."""
    for path in sorted(found.parent for found in results.path.parent.glob("*/summary.json")):
        try:
            other = Results(path)
            summary = other.summary["phases"][phase]
            if (
                summary["montecarlo"]
                and summary["flight_fingerprint"]
                and (other.complete or path == results.path)
            ):
                yield other, summary
        except (InputError, KeyError, TypeError):
            continue


def evidence(results: Results, phase: str, entry: Mapping[str, Any]) -> tuple[str, int, list[str]]:
    """The verdict, its number of cases, and warnings. A failure anywhere stands."""
    found, warnings = [], [entry["margin_warning"]] if entry["margin_warning"] else []
    for other, summary in _campaigns(results, phase):
        campaign = summary["montecarlo"]
        if summary["flight_fingerprint"] == entry["flight_fingerprint"]:
            found.append((campaign["verdict"] or NO_REQUIREMENT, campaign["cases"]))
        elif campaign["verdict"] == "fail" and summary["gains"] == entry["gains"]:
            warnings.append(
                f"the gains of phase {phase} failed a campaign with other inputs, in {other.path.name}"
            )
    verdict, cases = max(
        found, key=lambda campaign: (campaign[0] == "fail", campaign[1]), default=(NO_CAMPAIGN, 0)
    )
    return (
        verdict,
        cases,
        warnings + ([f"the gains of phase {phase} {_WORDS[verdict]}"] if verdict in _WORDS else []),
    )

"""The verification table: one row for each requirement, for the page and as CSV."""

import csv
import io
from collections.abc import Mapping
from typing import NamedTuple

from tuner.report import wording
from tuner.results.schema import Campaign, PhaseSummary, RequirementVerdict

CSV_NAME = "verification.csv"


class Verified(NamedTuple):
    """One requirement, and what its campaign showed."""

    id: str
    phase: str
    campaign: Campaign
    requirement: RequirementVerdict

    @property
    def cells(self) -> list[str]:
        """Return the requirement, the value reached, the margin and the cases, as the page shows them."""
        found = self.requirement
        left_out = f", {found['left_out']:,} left out" if found.get("left_out") else ""
        amounts = ["not stored"] * 2  # by the first release
        if "room" in found:
            amounts = [
                wording.amount(found["value"], found["unit"]),
                wording.amount(found["room"], found["unit"], "+"),
            ]
        return [wording.demand_text(found), *amounts, f"{found['passed']:,} of {found['cases']:,}{left_out}"]

    @property
    def evidence(self) -> str:
        """Return the bound behind the verdict, and what to do if it is not decided."""
        found = self.requirement
        advice = wording.undecided_text(self.campaign, found) if found["verdict"] == "not shown" else ""
        lack = ""
        if found["cases"] and "value" in found and found["value"] is None:
            lack = f"Too many cases give it no value. {wording.status_text(self.campaign)}"
        return " ".join(filter(None, (wording.evidence_text(found), lack, advice)))


def verified(phases: Mapping[str, PhaseSummary]) -> list[Verified]:
    """Return every requirement that a campaign judged."""
    return [
        Verified(wording.requirement_id(name, at, requirement), name, phase["montecarlo"], requirement)
        for name, phase in phases.items()
        if "montecarlo" in phase
        for at, requirement in enumerate(phase["montecarlo"]["requirements"])
    ]


def _as_text(name: str) -> str:
    """Return a user's name so that a spreadsheet does not take it for a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def as_csv(rows: list[Verified]) -> str:
    """Return the table with plain numbers, each in the row's unit."""
    records = [
        {
            "id": _as_text(row.id),
            "phase": _as_text(row.phase),
            "requirement": wording.demand_text(row.requirement),
            "limit": row.requirement["threshold"],
            "reached": row.requirement.get("value"),
            "margin": row.requirement.get("room"),
            "unit": row.requirement["unit"],
            "passed": row.requirement["passed"],
            "cases": row.requirement["cases"],
            "left_out": row.requirement.get("left_out", 0),
            "probability": row.requirement["probability"],
            "confidence": row.requirement["confidence"],
            "lower_bound": row.requirement["lower_bound"],
            "verdict": row.requirement["verdict"],
        }
        for row in rows
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    for record in records:
        writer.writerow(
            {name: f"{value:.10g}" if isinstance(value, float) else value for name, value in record.items()}
        )
    return text.getvalue()

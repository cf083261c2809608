"""Every figure that a results folder allows."""

from collections.abc import Iterator, Sequence
from os import PathLike
from typing import Any

from tuner.errors import listed
from tuner.report import (
    band_figure,
    campaign_figures,
    fit_parts,
    history_figures,
    loop_figures,
    review_figures,
    search_figures,
    sweep_figures,
    timeline_figure,
    tradeoff_figures,
)
from tuner.report.budget_figures import budget_figures
from tuner.results.reader import Results
from tuner.results.schema import RequirementVerdict


def _of_phase(results: Results, phase: str) -> Iterator[tuple[str, Any]]:
    summary = results._phase_summary(phase)
    # A case that ended at once has nothing to draw.
    if "timeline" in summary and len(results.timeline.get(phase, ())) > 1:
        yield "timeline", timeline_figure.timeline(results.timeline[phase], summary["timeline"])
    if (
        front := summary.get("tradeoff") or summary.get("tune", {}).get("tradeoff")
    ) and phase in results.tradeoff:
        yield "tradeoff", tradeoff_figures.front(results.tradeoff[phase], front)
    if ranges := summary.get("ranges"):
        yield "margins", review_figures.ranges(ranges)
    if any(worst["causes"] for worst in summary.get("stress", {}).get("requirements", ())):
        yield "stress", review_figures.causes(summary["stress"])
    if "compare" in summary and phase in results.cases:
        yield "compare", review_figures.pairs(results.cases[phase], summary["compare"])
    if "fit" in summary and phase in results.prediction:
        yield "prediction", fit_parts.prediction(results.prediction[phase], summary["fit"]["prediction"])
        yield "residuals", fit_parts.residuals(results.prediction[phase], summary["fit"]["prediction"])
    for loop in results._tables("loop", [phase]).values():
        for modes, rows in loop_figures.distinct_loops(loop):
            yield f"bode_{modes[0]}".rstrip("_"), loop_figures.bode(rows, listed(modes))
            yield f"nichols_{modes[0]}".rstrip("_"), loop_figures.nichols(rows, listed(modes))
    if phase in results.generations:
        yield "convergence", search_figures.convergence(results.generations[phase])
    if (
        (searched := summary.get("tune", {}).get("searched"))
        and phase in results.runs
        and phase in results.sensitivity
    ):
        yield "gain_spread", search_figures.gain_spread(results.runs[phase], searched)
        yield "sensitivity", search_figures.sensitivity(results.sensitivity[phase], searched)
    if (campaign := summary.get("montecarlo")) and phase in results.bands and phase in results.cases:
        yield (
            "bands",
            band_figure.bands(
                results.bands[phase], phase, campaign, results.manifest["inputs"][phase]["settings"]
            ),
        )
        requirements: Sequence[RequirementVerdict | None] = campaign["requirements"]
        for at, requirement in enumerate(requirements or [None], 1):
            column = requirement["column"] if requirement else "fitness_s"
            found = (requirement or campaign)["drivers"]
            yield (
                f"distribution_{at}",
                campaign_figures.distribution(results.cases[phase], column, requirement),
            )
            if alone := [driver for driver in found if "pair" not in driver]:
                yield (
                    f"drivers_{at}",
                    campaign_figures.drivers(results.cases[phase], column, alone, requirement),
                )
            for number, pair in enumerate((driver for driver in found if "pair" in driver), 1):
                yield (
                    f"pair_{at}_{number}",
                    campaign_figures.pair(results.cases[phase], column, pair, requirement),
                )
    yield from sweep_figures.figures_of(results, phase)
    yield from budget_figures(summary.get("budgets", {}))
    if (
        "worst_timeline" in summary
        and len(rows := results._tables("worst-timeline", [phase]).get(phase, ())) > 1
    ):
        yield "worst_timeline", timeline_figure.timeline(rows, summary["worst_timeline"])
    if "worst" in summary and len(rows := results.worst.get(phase, ())) > 1:
        yield "worst_history", history_figures.history(rows)
    if len(results.trajectory.get(phase, ())) > 1:
        yield "history", history_figures.history(results.trajectory[phase])


def figures(results: Results | str | PathLike[str]) -> dict[str, dict[str, Any]]:
    """Return the report's Plotly figures, by phase and then by name.

    Parameters
    ----------
    results
        What a study returned, or `open_results` read.
    """
    opened = results if isinstance(results, Results) else Results(results)
    return {phase: dict(_of_phase(opened, phase)) for phase in opened.phases}

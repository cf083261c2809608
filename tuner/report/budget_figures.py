"""The figure of a phase's budgets: how much of the pointing error goes with each source."""

from collections.abc import Iterator
from typing import Any

from tuner.report.budget_wording import capitalised, is_negligible, pointing_title
from tuner.report.style import BLUE, GREY, panels, safe
from tuner.results.budget_schema import Budgets, PointingBudget, SourceEffect

_BAR_HEIGHT = 24  # in pixels
_PANEL_MARGIN = 110


def _is_clear(effect: SourceEffect) -> bool:
    return effect["distinguishable"] or is_negligible(effect)


def _label(effect: SourceEffect) -> str:
    title = "All sources together" if effect["source"] == "all" else capitalised(effect["source"])
    return safe(title + (" (unknown)" if effect["change"] is None else ""))


def pointing_by_source(budgets: list[PointingBudget]) -> Any:
    """Return a panel for each metric, with a bar for the fall of its mean when each source is off."""
    titles = [
        safe(f"{pointing_title(budget)}; {budget['all_on']:.3g} {budget['unit']} with everything on")
        for budget in budgets
    ]
    height = _PANEL_MARGIN + _BAR_HEIGHT * (len(budgets[0]["sources"]) + 1)
    figure, places = panels("Pointing error by source", len(budgets), height=height, subplot_titles=titles)
    in_legend = set()
    for budget, place in zip(budgets, places, strict=True):
        effects = [*budget["sources"], budget["all_off"]]
        for is_clear, name, colour in (
            (True, "clear of the scatter", BLUE),
            (False, "not distinguishable", GREY),
        ):
            chosen = [effect for effect in effects if _is_clear(effect) == is_clear]
            if not chosen:
                continue
            figure.add_bar(
                y=[_label(effect) for effect in chosen],
                x=[None if effect["change"] is None else -effect["change"] for effect in chosen],
                error_x={"array": [effect["scatter"] for effect in chosen], "thickness": 1, "width": 3},
                orientation="h",
                marker_color=colour,
                name=name,
                legendgroup=name,
                showlegend=name not in in_legend,
                **place,
            )
            in_legend.add(name)
        order = [_label(effect) for effect in reversed(effects)]
        figure.update_yaxes(categoryorder="array", categoryarray=order, automargin=True, dtick=1, **place)
        figure.update_xaxes(zerolinecolor=GREY, **place)
    axis_title = f"fall of the mean with the source off, {budgets[-1]['unit']}, with its 99 % interval"
    figure.update_xaxes(title_text=axis_title, **places[-1])
    figure.update_annotations(font_size=12)
    figure.update_layout(barmode="overlay", showlegend=True, margin={"t": 70})
    return figure


def budget_figures(budgets: Budgets) -> Iterator[tuple[str, Any]]:
    """Yield the name and the Plotly figure of each budget that has one."""
    if pointing := [budget for budget in budgets.get("pointing", []) if budget["all_on"] is not None]:
        yield "budget_pointing", pointing_by_source(pointing)

"""A sweep's figures: each requirement's margin against a key or a label, and maps of its metrics."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tuner.report.style import BLUE, GREY, RED, panels, safe
from tuner.report.sweep_wording import with_unit
from tuner.results.reader import Results
from tuner.results.schema import SweepSummary, SweepVerdicts, SweptRequirement

# The shapes differ too, for a page that is printed in grey.
_MARKERS = {
    "pass": ("#23804f", "circle"),
    "not shown": ("#a9650c", "diamond"),
    "fail": (RED, "x"),
    None: (BLUE, "circle"),
}
_MOST_NAMED_POINTS = 12  # More names would cover one another.
_LOG_SPAN = 25  # An axis whose values span this factor is logarithmic.


def sweep_map(table: Any, varied: Sequence[str], column: str, cases: int) -> Any:
    """Draw a line over one key, or a map over two. Further keys are folded in by the median."""
    folded = f", median over {', '.join(varied[2:])}" if varied[2:] else ""
    figure, _ = panels(
        f"{column}{f', median of {cases} cases' if cases > 1 and column != 'pass_fraction' else ''}{folded}",
        1,
        height=300,
    )
    labels = [
        table[name].map(lambda value: safe(f"{value:g}" if isinstance(value, float) else str(value)))
        for name in varied[:2]
    ]
    if len(varied) == 1:
        figure.add_scatter(x=labels[0], y=table[column], mode="lines+markers", line_color=BLUE).update_yaxes(
            title=column
        )
    else:
        grid = (
            table[column]
            .groupby(labels[::-1])
            .median()
            .unstack()
            .reindex(index=labels[1].unique(), columns=labels[0].unique())
        )
        figure.add_heatmap(
            x=grid.columns,
            y=grid.index,
            z=grid.to_numpy(),
            colorscale="Viridis",
            texttemplate="%{z:.4g}" if grid.size <= 100 else None,
        )
        figure.update_yaxes(title=safe(varied[1]), type="category", showgrid=False)
    return figure.update_xaxes(title=safe(varied[0]), type="category", showgrid=len(varied) == 1)


def _add_margins(
    figure: Any, place: dict[str, int], along: Any, margins: np.ndarray, verdicts: SweepVerdicts
) -> None:
    """Draw one requirement. A point whose cases have no value is drawn open, below all the others."""
    finite = np.append(margins[np.isfinite(margins)], 0.0)
    span = float(np.ptp(finite)) or 1.0
    has_no_value = np.isneginf(margins)
    heights = np.where(has_no_value, finite.min() - 0.3 * span, margins)
    names = np.array([safe(point["name"]) for point in verdicts["points"]], object)
    names[has_no_value] += " (no value)"
    for verdict, (colour, symbol) in _MARKERS.items():
        chosen = np.array([point["verdict"] == verdict for point in verdicts["points"]])
        if chosen.any():
            figure.add_scatter(
                x=along[chosen],
                y=heights[chosen],
                text=names[chosen],
                mode="markers+text" if len(names) <= _MOST_NAMED_POINTS else "markers",
                textposition="top center",
                cliponaxis=False,
                marker={
                    "color": colour,
                    "size": 11,
                    "symbol": [f"{symbol}-open" if lacks else symbol for lacks in has_no_value[chosen]],
                },
                hoverinfo=["x+text" if lacks else "x+y+text" for lacks in has_no_value[chosen]],
                name=verdict or "no verdict",
                legendgroup=str(verdict),
                showlegend=verdict is not None and place == {"row": 1, "col": 1},
                **place,
            )
    figure.add_hline(0, line={"color": GREY, "dash": "dash"}, **place)
    lowest = finite.min() - (0.45 if has_no_value.any() else 0.15) * span
    figure.update_yaxes(range=[lowest, finite.max() + 0.25 * span], zeroline=False, **place)
    if 1e-3 < span < 1e6:
        figure.update_yaxes(exponentformat="none", **place)


def margins_against(
    title: str, along: Any, table: Any, requirements: Sequence[SweptRequirement], verdicts: SweepVerdicts
) -> Any:
    """Draw each requirement's margin against one quantity, with each point's verdict over all requirements."""
    is_judged = any(point["verdict"] for point in verdicts["points"])
    note = "marked by each point's whole verdict" if is_judged else "in the nominal case"
    figure, places = panels(f"Requirement margins against {title}, {note}", len(requirements), 2, 280)
    for requirement, place in zip(requirements, places, strict=True):
        _add_margins(figure, place, along, table[requirement["margin_column"]].to_numpy(float), verdicts)
        name = with_unit(f"{requirement['name']} margin", requirement["unit"])
        figure.update_yaxes(title=safe(name), **place)
    if len(requirements) > 1:  # The usual gap has no room for the second column's title.
        figure.update_xaxes(domain=[0, 0.44], col=1).update_xaxes(domain=[0.56, 1], col=2)
    kind = "category"
    if along.dtype.kind == "f":
        is_wide = 0 < _LOG_SPAN * np.nanmin(along) <= np.nanmax(along)
        kind = "log" if is_wide else "linear"
        if is_wide:
            figure.update_xaxes(
                tickformat="~g", dtick="D2" if np.nanmax(along) < 300 * np.nanmin(along) else 1
            )
    else:
        figure.update_xaxes(categoryorder="array", categoryarray=list(dict.fromkeys(along)))
    return figure.update_xaxes(title=safe(title), type=kind, zeroline=False)


def _axes(table: Any, sweep: SweepSummary, verdicts: SweepVerdicts) -> Iterator[tuple[str, str, Any]]:
    """Yield the name, the title and the values of each numeric label and key that differs between points."""
    for label, axis in verdicts["label_axes"].items():
        if len(set(axis["values"]) - {None}) > 1:
            title = label if label.endswith(("]", ")")) else with_unit(label, axis["unit"])
            yield label, title, np.array(axis["values"], float)
    for name in sweep["varied"]:
        if table[name].dtype.kind in "fiu" and table[name].nunique() > 1:
            yield name, name, table[name].to_numpy(float)


def figures_of(results: Results, phase: str) -> Iterator[tuple[str, Any]]:
    """Yield the name and the figure of each plot of a sweep's phase, or nothing for another study."""
    sweep = results._phase_summary(phase).get("sweep")
    if not sweep or phase not in results.sweep:
        return
    table = results.sweep[phase]
    verdicts = results.summary.get("sweep")
    requirements = [each for each in sweep.get("requirements", ()) if each["margin_column"] in table]
    names = np.array(
        [safe(f"{each['point']}: {each['name']}") for each in verdicts["points"]] if verdicts else []
    )
    if verdicts and requirements:
        for name, title, along in list(_axes(table, sweep, verdicts)) or [("point", "point", names)]:
            yield f"sweep_margins_{name}", margins_against(title, along, table, requirements, verdicts)
        if verdicts["tuned"]:
            return
    varied = sweep["varied"]
    if "labels" in results.manifest["options"]:  # A table's keys change together, so they make no grid.
        table = table.assign(point=names)
        varied = ["point"]
    for column in [*sweep["headline"], *(["pass_fraction"] if sweep["cases"] > 1 else [])]:
        if column in table:
            yield f"sweep_{column}", sweep_map(table, varied, column, sweep["cases"])

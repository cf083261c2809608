"""The figure of a campaign over time: percentiles of its cases and its worst case, against each limit."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from tuner.report.style import BLUE, LEAST_ERROR_DEG, PALETTE, RED, panels, safe, time_axis
from tuner.report.wording import number, requirement_id, scope_text
from tuner.results.schema import Campaign, RequirementVerdict

_LIMIT = "#1d2630"
_LOG_RANGE = 30  # A panel is logarithmic if its signal exceeds its limit by this factor.
_POINTING = ("pointing_max", "pointing_mean", "pointing_p95", "mpe", "acquisition_time")


class _Panel(NamedTuple):
    name: str
    unit: str
    title: str
    metrics: tuple[str, ...]  # whose limits it shows
    scale: float = 1.0

    def column(self, statistic: str) -> str:
        return f"{self.name}_{statistic}_{self.unit}"


def _panels(table: Any, has_modes: bool) -> list[_Panel]:
    """Return a panel for each signal that the table has."""
    of_error = ("detumble_time", "final_rate_error")
    rates = [
        _Panel("rate", "deg_s", "body rate, deg/s", ("rate_max", "final_rate")),
        _Panel("rate_error", "deg_s", "rate error, deg/s", of_error),
    ]
    if "rate_error_p50_deg_s" in table and np.allclose(
        table["rate_error_p50_deg_s"], table["rate_p50_deg_s"], rtol=0.05, equal_nan=True
    ):
        rates = [rates[0]._replace(metrics=rates[0].metrics + of_error)]  # The target does not turn.
    cones = [found[1] for name in table if (found := re.fullmatch(r"keep_out_(.+)_p50_deg", name))]
    known = [
        *rates,
        _Panel(
            "pointing",
            "deg",
            "error from the<br>phase's target, deg" if has_modes else "pointing error, deg",
            _POINTING,
        ),
        _Panel("mode_error", "deg", "error from the present<br>mode's target, deg", _POINTING),
        _Panel("secondary", "deg", "secondary error, deg", ("secondary_mean", "secondary_max")),
        _Panel(
            "estimate_error",
            "deg",
            "attitude estimate's<br>error, deg",
            ("attitude_estimate_error", "attitude_estimate_max"),
        ),
        _Panel(
            "wheel", "fraction", "fullest wheel, %", ("wheel_peak_fraction", "wheel_final_fraction"), 100.0
        ),
        _Panel(
            "battery", "fraction", "battery, %", ("battery_min_fraction", "battery_final_fraction"), 100.0
        ),
        *(
            _Panel(f"keep_out_{cone}", "deg", f"outside the cone<br>{safe(cone)}, deg", (f"keep_out_{cone}",))
            for cone in cones
        ),
    ]
    return [panel for panel in known if panel.column("p50") in table]


class _Line(NamedTuple):
    """A limit as it is drawn: along a span of time, or as a deadline."""

    label: str
    times_s: tuple[float, float]
    level: float | None


def _lines(
    panel: _Panel, label: str, requirement: RequirementVerdict, settings: Mapping[str, Any], end_s: float
) -> Iterator[_Line]:
    metric = requirement["metric"]
    limit = requirement["threshold"]
    if metric in ("detumble_time", "acquisition_time"):
        yield _Line(f"{label}: by {number(limit)} s", (limit, limit), None)
        bound = (
            (settings.get("detumbled") or {}).get("rate")
            if metric == "detumble_time"
            else settings.get("pointing_limit")
        )
        if isinstance(bound, float):
            yield _Line(
                "detumbled" if metric == "detumble_time" else "acquired", (0.0, end_s), np.degrees(bound)
            )
        return
    start_s = 0.0
    if metric.startswith("final_") or metric.endswith("_final_fraction"):
        start_s = 0.95 * end_s
    elif panel.name in ("pointing", "secondary", "estimate_error", "mode_error") and not scope_text(
        requirement
    ):
        start_s = settings.get("steady_after") or 0.0
    yield _Line(f"{label}: {metric} {scope_text(requirement)}".strip(), (start_s, end_s), panel.scale * limit)


def _add_percentiles(
    figure: Any, place: Any, time: Any, values: Mapping[str, Any], worst: str, first: bool
) -> None:
    for low, high, opacity in ((5, 95, 0.15), (25, 75, 0.3)):
        both = values[f"p{high}"].notna()
        figure.add_scatter(
            x=np.concatenate([time[both], time[both][::-1]]),
            y=np.concatenate([values[f"p{low}"][both], values[f"p{high}"][both][::-1]]),
            mode="none",
            fill="toself",
            fillcolor=f"rgba(31,111,178,{opacity})",
            name=f"{low} to {high} %",
            showlegend=first,
            **place,
        )
    for statistic, name, line in (
        ("p50", "median", {"color": BLUE}),
        ("worst_case", worst, {"color": RED, "width": 1}),
    ):
        figure.add_scatter(
            x=time, y=values[statistic], mode="lines", line=line, name=name, showlegend=first, **place
        )


def _add_limits(figure: Any, place: Any, lines: list[_Line], time_unit_s: float, end_s: float) -> None:
    style = {"color": _LIMIT, "dash": "dash", "width": 1.2}
    for at, line in enumerate(sorted(lines, key=lambda line: line.level is None)):
        times = np.divide(line.times_s, time_unit_s)
        if line.level is None:
            late = line.times_s[0] > 0.7 * end_s
            figure.add_vline(
                min(times[0], end_s / time_unit_s),
                line=style,
                annotation_text=safe(line.label),
                annotation_position="top left" if late else "top right",
                **place,
            )
            continue
        # Labels take turns at the two ends, so that limits close together stay readable.
        at_start = at % 2 == 1 and line.times_s[0] < 0.5 * end_s
        figure.add_scatter(
            x=times,
            y=[line.level] * 2,
            mode="lines+text",
            line=style,
            text=[safe(line.label), ""] if at_start else ["", safe(line.label)],
            textposition=["top right", "top left"],
            textfont={"color": _LIMIT},
            showlegend=False,
            name=safe(line.label),
            cliponaxis=False,
            **place,
        )


def _add_modes(figure: Any, place: Any, time: Any, table: Any, columns: list[str]) -> None:
    for at, column in enumerate(columns):
        figure.add_scatter(
            x=time,
            y=100 * table[column],
            mode="lines",
            line={"width": 0, "color": PALETTE[(at + 1) % len(PALETTE)]},
            stackgroup="modes",
            name=safe(column.removeprefix("mode_").removesuffix("_fraction")),
            **place,
        )
    figure.update_yaxes(title="cases in each mode, %", range=[0, 100], **place)


def bands(table: Any, phase: str, campaign: Campaign, settings: Mapping[str, Any]) -> Any:
    """Draw a campaign's percentiles over time and its worst case, with each limit that is on such a signal."""
    modes = [name for name in table if name.startswith("mode_") and name.endswith("_fraction")]
    shown = _panels(table, bool(modes))
    title = (
        f"{'All' if campaign['traced_cases'] == campaign['cases'] else 'The first'} {campaign['traced_cases']} cases"
        f" over time, sampled every {number(table['t_s'].iloc[1], 3)} s; a shorter peak may not show"
    )
    figure, places = panels(title, len(shown) + bool(modes), height=220, shared_xaxes=True)
    time, time_title = time_axis(table["t_s"])
    end_s = float(table["t_s"].iloc[-1])
    worst = f"worst: case {campaign.get('shown_case', campaign['worst_cases'][0])['case']}"
    for place, panel in zip(places, shown, strict=False):
        lines = [
            line
            for at, requirement in enumerate(campaign["requirements"])
            if requirement["metric"] in panel.metrics
            for line in _lines(panel, requirement_id(phase, at, requirement), requirement, settings, end_s)
        ]
        statistics = ("p5", "p25", "p50", "p75", "p95", "worst_case")
        values = {statistic: panel.scale * table[panel.column(statistic)] for statistic in statistics}
        least = min((line.level for line in lines if line.level), default=np.inf)
        # A slew or a tumble would dwarf the errors that are judged.
        if panel.name == "mode_error" or (
            values["p95"].max() > _LOG_RANGE * least > 0 and not panel.name.startswith("keep_out")
        ):
            values = {
                statistic: own.clip(lower=min(LEAST_ERROR_DEG, least / 100))
                for statistic, own in values.items()
            }
            figure.update_yaxes(type="log", dtick=1, exponentformat="none", **place)
        _add_percentiles(figure, place, time, values, worst, place is places[0])
        _add_limits(figure, place, lines, end_s / time.iloc[-1], end_s)
        figure.update_yaxes(title=panel.title, rangemode="tozero", **place)
    if modes:
        _add_modes(figure, places[-1], time, table, modes)
    return figure.update_xaxes(range=[0, time.iloc[-1]]).update_xaxes(title=time_title, **places[-1])

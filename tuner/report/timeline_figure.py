"""The figure of one case's day: modes, passes and eclipses above the signals that requirements limit."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tuner.report.style import GREY, LEAST_ERROR_DEG, PALETTE, RED, panels, safe, time_axis
from tuner.report.thinning import extremes, intervals
from tuner.report.wording import number, scope_text
from tuner.results.schema import DrawnLimit, Timeline

_DARK = "#4a5561"
_LIMIT_COLOURS = tuple(colour for colour in PALETTE if colour != RED)
_BAR_PX = 22
_PANEL_PX = 160
_ERROR_PX = 260


class _Panel(NamedTuple):
    title: str
    pattern: str  # of its columns; a group names each of several lines
    signals: str  # the pattern of the signals whose limits it shows
    scale: float = 1.0


_ERROR = _Panel("error from the<br>present target, deg", "error_deg", "error_deg")
_PANELS = (
    _ERROR,
    _Panel("battery, %", "battery_fraction", "battery_fraction", 100.0),
    _Panel("wheels,<br>% of their limit", r"(wheel_\d+)_fraction", "wheel_fraction", 100.0),
    _Panel("outside the<br>cone, deg", r"keep_out_(.+)_deg", r"keep_out_.+"),
)


class _Bar(NamedTuple):
    label: str
    colour: str
    spans_s: np.ndarray  # (intervals, 2)
    notes: Sequence[str] = ()


def _spans_s(time_s: np.ndarray, holds: np.ndarray) -> np.ndarray:
    """Return each interval from its first row to the first that is not in it."""
    return time_s[np.minimum(intervals(holds), len(time_s) - 1)]


def _bars(table: Any, timeline: Timeline) -> list[_Bar]:
    time_s = table["t_s"].to_numpy()
    bars = [
        _Bar(f"mode {name}", PALETTE[3], _spans_s(time_s, (table["mode"] == name).to_numpy()))
        for name in timeline["modes"]
    ]
    for site in timeline["sites"]:
        passes = [each for each in timeline["passes"] if each["site"] == site]
        spans_s = np.reshape([(each["start_s"], each["end_s"]) for each in passes], (-1, 2))
        notes = [f", up to {each['max_elevation_deg']:.0f} deg" for each in passes]
        bars.append(_Bar(f"pass of {site}", PALETTE[5], spans_s, notes))
    if "sunlit_fraction" in table:
        bars.append(_Bar("eclipse", GREY, _spans_s(time_s, table["sunlit_fraction"].to_numpy() <= 0.5)))
    return bars


def _broken(pairs: np.ndarray) -> np.ndarray:
    """Return the points of a line that joins each pair, and has a gap after it."""
    return np.column_stack([pairs, np.full(len(pairs), np.nan)]).ravel()


def _add_bars(figure: Any, place: dict[str, int], bars: Sequence[_Bar], per_s: float) -> None:
    for row, bar in enumerate(bars):
        notes = bar.notes or [""] * len(bar.spans_s)
        texts = [
            f"{safe(bar.label)}: {start_s:.0f} to {end_s:.0f} s{note}"
            for (start_s, end_s), note in zip(bar.spans_s, notes, strict=True)
        ]
        # A mark at each end keeps an interval in sight when it is narrower than a pixel.
        figure.add_scatter(
            x=_broken(bar.spans_s * per_s),
            y=np.full(3 * len(bar.spans_s), row),
            mode="lines+markers",
            line={"width": 12, "color": bar.colour},
            marker={"symbol": "line-ns", "size": 8.5, "line": {"width": 1.5, "color": bar.colour}},
            text=np.repeat(texts, 3).tolist(),
            hoverinfo="text",
            name=safe(bar.label),
            showlegend=False,
            **place,
        )
    figure.update_yaxes(
        tickvals=list(range(len(bars))),
        ticktext=[safe(bar.label) for bar in bars],
        range=[len(bars) - 0.4, -0.6],
        zeroline=False,
        fixedrange=True,
        **place,
    )


def _shown(panel: _Panel, values: Any) -> np.ndarray:
    scaled = panel.scale * np.asarray(values, float)
    return np.maximum(scaled, LEAST_ERROR_DEG) if panel is _ERROR else scaled


def _add_line(figure: Any, time: np.ndarray, values: np.ndarray, **style: Any) -> None:
    rows = extremes(values)
    figure.add_scatter(x=time[rows], y=values[rows], mode="lines", **style)


def _limit_text(limit: DrawnLimit) -> str:
    def amount(value: float) -> str:
        return f"{number(value, 3)} {limit['unit']}".strip()

    name = f"{limit['id']}: " if limit.get("id") else ""
    stated = f"{limit['metric']} {limit['side']} {number(limit['threshold'], 6)} {limit['unit']}".strip()
    found = "no value" if limit["value"] is None else amount(limit["value"])
    return safe(f"{name}{stated} {scope_text(limit)}".strip() + f"; {found} in this case")


def _add_limit(
    figure: Any,
    place: dict[str, int],
    panel: _Panel,
    time: np.ndarray,
    table: Any,
    limit: DrawnLimit,
    colour: str,
) -> None:
    """Draw a limit over the intervals in which it is judged. A pointing limit comes with the error that it judges."""
    judged = _shown(panel, table[limit["column"]])
    spans = time[intervals(np.isfinite(judged)) - [0, 1]]
    levels = _shown(panel, [limit["threshold"]])
    if limit["signal"] == "wheel_fraction":
        levels = np.append(levels, -levels)
    group = {"legendgroup": limit["column"], **place}
    if panel is _ERROR:
        name = safe(f"the error that {limit.get('id') or limit['metric']} judges")
        _add_line(
            figure, time, judged, line={"width": 1.5, "color": colour}, name=name, showlegend=False, **group
        )
    # A limit that is never judged keeps its line in the legend.
    ends = _broken(spans) if len(spans) else np.array([np.nan])
    figure.add_scatter(
        x=np.tile(ends, len(levels)),
        y=np.repeat(levels, len(ends)),
        mode="lines+markers",
        line={"width": 2, "color": colour, "dash": "dash"},
        marker={"symbol": "line-ns", "size": 6, "line": {"width": 1.5, "color": colour}},
        name=_limit_text(limit),
        hoverinfo="name",
        hoverlabel={"namelength": -1},
        **group,
    )
    if len(spans):
        is_late = spans[0, 0] > time[-1] / 2
        figure.add_scatter(
            x=spans[0, :1],
            y=levels[:1],
            mode="text",
            text=[safe(limit.get("id") or limit["metric"])],
            textposition="top left" if is_late else "top right",
            textfont={"color": colour},
            cliponaxis=False,
            hoverinfo="skip",
            showlegend=False,
            **group,
        )


def _add_signals(
    figure: Any,
    place: dict[str, int],
    panel: _Panel,
    time: np.ndarray,
    table: Any,
    found: Sequence[re.Match[str]],
) -> None:
    for at, match in enumerate(found):
        colour = GREY if panel is _ERROR else (_DARK, *PALETTE[::-1])[at % (len(PALETTE) + 1)]
        name = safe(match[match.lastindex or 0].replace("_", " "))
        line = {"width": 1, "color": colour}
        _add_line(
            figure, time, _shown(panel, table[match[0]]), line=line, name=name, showlegend=False, **place
        )
        if match.lastindex:
            figure.add_annotation(
                text=name,
                font={"color": colour},
                xref="x domain",
                yref="y domain",
                x=1,
                y=1,
                xanchor="left",
                yanchor="top",
                yshift=-15 * at,
                showarrow=False,
                **place,
            )
    figure.update_yaxes(title=panel.title, **place)
    if panel is _ERROR:
        figure.update_yaxes(type="log", dtick=1, exponentformat="none", **place)
    else:
        figure.update_yaxes(rangemode="tozero", **place)


def _matches(pattern: str, names: Iterable[str]) -> list[re.Match[str]]:
    return [match for name in names if (match := re.fullmatch(pattern, name))]


def timeline(table: Any, summary: Timeline) -> Any:
    """Draw a timeline, with a panel for each signal that it has."""
    shown = [(panel, found) for panel in _PANELS if (found := _matches(panel.pattern, table))]
    bars = _bars(table, summary)
    heights_px = [
        _BAR_PX * (len(bars) + 1),
        *(_ERROR_PX if panel is _ERROR else _PANEL_PX for panel, _ in shown),
    ]
    case = "the nominal case" if summary["case"] is None else f"case {summary['case']}"
    ending = "" if summary["status"] == "ok" else f", which ended with status {summary['status']}"
    figure, places = panels(
        f"Timeline of {case}{ending}",
        len(heights_px),
        height=sum(heights_px) // len(heights_px) + 25,
        shared_xaxes=True,
        row_heights=heights_px,
    )
    time_s = table["t_s"].to_numpy()
    time, time_title = time_axis(time_s)
    _add_bars(figure, places[0], bars, time[-1] / time_s[-1])
    for place, (panel, found) in zip(places[1:], shown, strict=True):
        _add_signals(figure, place, panel, time, table, found)
        for at, limit in enumerate(summary["limits"]):
            if re.fullmatch(panel.signals, limit["signal"]):
                _add_limit(figure, place, panel, time, table, limit, _LIMIT_COLOURS[at % len(_LIMIT_COLOURS)])
    legend_px = 20 * len(summary["limits"])
    figure.update_layout(
        height=figure.layout.height + legend_px,
        margin={"r": 80, "b": 60 + legend_px},
        legend={"x": 0, "y": 0, "yref": "container", "yanchor": "bottom", "tracegroupgap": 0},
        showlegend=bool(summary["limits"]),
    )
    return figure.update_xaxes(range=[0, time[-1]]).update_xaxes(title=time_title, **places[-1])

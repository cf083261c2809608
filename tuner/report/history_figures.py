"""The figure of one time history."""

import re
from typing import Any

import numpy as np

from tuner.report.style import GREY, PALETTE, panels, time_axis
from tuner.report.thinning import extremes, intervals

_MOST_ECLIPSES = 100
_PAGE_PX = 1300  # The panels together must fit on one printed page.
_NAMES_WITH_MODES = {"pointing": "from the phase's target", "mode": "from the mode's target"}
_PANELS = (
    ("error, deg", r"(pointing|secondary|mode)_error_deg|(tilt)_deg", 1.0),
    *((f"{axis} estimate, deg off", rf"estimate_error_({axis})_deg", 1.0) for axis in "xyz"),
    ("body rate, deg/s", r"w_([xyz])_rad_s", 180 / np.pi),
    ("dipole, A m^2", r"m_([xyz])_A_m2", 1.0),
    ("body field, uT", r"b_body_([xyz])_T", 1e6),
    ("wheels, rpm", r"(wheel_\d)_rad_s", 30 / np.pi),
)


def _add_band(
    figure: Any, place: Any, time: np.ndarray, error: np.ndarray, sigma: np.ndarray, first: bool
) -> None:
    """Draw a 3 sigma band. The later part sets the view, since a cold start would dwarf it."""
    rows = extremes(sigma)
    for sign, fill in ((1, "none"), (-1, "tonexty")):
        figure.add_scatter(
            x=time[rows],
            y=3 * sign * sigma[rows],
            mode="lines",
            line={"width": 0},
            fill=fill,
            fillcolor="rgba(31, 111, 178, 0.15)",
            name="3 sigma",
            legendgroup="3 sigma",
            showlegend=first and sign < 0,
            **place,
        )
    reach = 1.1 * np.maximum(3 * sigma, np.abs(error))[len(sigma) // 10 :].max()
    figure.update_yaxes(range=[-reach, reach], **place)


def _add_modes(figure: Any, place: Any, time: np.ndarray, modes: np.ndarray) -> None:
    rows = [0, *(1 + np.flatnonzero(modes[1:] != modes[:-1])), len(modes) - 1]
    line = {"shape": "hv", "width": 2, "color": PALETTE[3]}
    figure.add_scatter(
        x=time[rows], y=modes[rows].tolist(), mode="lines", line=line, name="mode", showlegend=False, **place
    )
    figure.update_yaxes(title="mode", type="category", **place)


def _shade_eclipses(figure: Any, time: np.ndarray, sunlit: np.ndarray) -> None:
    edges = intervals(sunlit < 0.5)
    style = {
        "type": "rect",
        "yref": "paper",
        "y0": 0,
        "y1": 1,
        "fillcolor": GREY,
        "opacity": 0.15,
        "line": {"width": 0},
    }
    # Many more would be a grey wash.
    shapes = [
        style
        | {
            "x0": time[start],
            "x1": time[stop - 1],
            "layer": "below",
            "name": "eclipse",
            "showlegend": at == 0,
        }
        for at, (start, stop) in enumerate(edges if len(edges) <= _MOST_ECLIPSES else ())
    ]
    figure.update_layout(shapes=shapes)


def history(trajectory: Any) -> Any:
    """Draw a time history, with a panel for each quantity that it has."""
    shown = [
        (title, found, scale)
        for title, pattern, scale in _PANELS
        if (found := [m for name in trajectory if (m := re.fullmatch(pattern, name))])
    ]
    count = len(shown) + ("mode" in trajectory)
    figure, places = panels("Time history", count, height=min(190, _PAGE_PX // count), shared_xaxes=True)
    time, time_title = time_axis(trajectory["t_s"].to_numpy())
    colours = {"x": PALETTE[0], "y": PALETTE[1], "z": PALETTE[2]}
    listed = set()
    if "mode" in trajectory:
        _add_modes(figure, places.pop(0), time, trajectory["mode"].to_numpy())
    for place, (title, found, scale) in zip(places, shown, strict=True):
        for match in found:
            name = match[match.lastindex or 0].replace("_", " ")
            if "mode_error_deg" in trajectory:
                name = _NAMES_WITH_MODES.get(name, name)
            values = trajectory[match[0]].to_numpy() * scale
            rows = extremes(values)
            colour = colours.setdefault(name, PALETTE[len(colours) % len(PALETTE)])
            if (sigma := match[0].replace("_error_", "_sigma_")) != match[0] and sigma in trajectory:
                _add_band(figure, place, time, values, trajectory[sigma].to_numpy(), first=name == "x")
            figure.add_scatter(
                x=time[rows],
                y=values[rows],
                mode="lines",
                line={"width": 1, "color": colour},
                name=name,
                legendgroup=name,
                showlegend=name not in listed,
                **place,
            )
            listed.add(name)
        figure.update_yaxes(title=title, **place)
    if "sunlit_fraction" in trajectory:
        _shade_eclipses(figure, time, trajectory["sunlit_fraction"].to_numpy())
    return figure.update_xaxes(title=time_title, **places[-1])

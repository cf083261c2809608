"""The figure of one time history."""

import re
from typing import Any

import numpy as np

from tuner.report.style import PALETTE, panels, time_axis

_BINS = 1200
_PANELS = (
    ("error, deg", r"(pointing|secondary)_error_deg|(tilt)_deg", 1.0),
    ("body rate, deg/s", r"w_([xyz])_rad_s", 180 / np.pi),
    ("dipole, A m^2", r"m_([xyz])_A_m2", 1.0),
    ("body field, uT", r"b_body_([xyz])_T", 1e6),
    ("wheels, rpm", r"(wheel_\d)_rad_s", 30 / np.pi),
)


def _extremes(values: np.ndarray) -> np.ndarray:
    """Rows that keep each stretch's least and greatest value, so that thinning hides no peak."""
    if len(values) <= 2 * _BINS:
        return np.arange(len(values))
    size = -(-len(values) // _BINS)
    padded = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    starts = size * np.arange(len(padded))
    return np.unique(
        [*(starts + padded.argmin(axis=1)), *(starts + padded.argmax(axis=1)), 0, len(values) - 1]
    )


def history(trajectory: Any) -> Any:
    shown = [
        (title, found, scale)
        for title, pattern, scale in _PANELS
        if (found := [m for name in trajectory if (m := re.fullmatch(pattern, name))])
    ]
    figure, places = panels("Time history", len(shown), height=190, shared_xaxes=True)
    time, time_title = time_axis(trajectory["t_s"].to_numpy())
    colours = {"x": PALETTE[0], "y": PALETTE[1], "z": PALETTE[2]}
    listed = set()
    for place, (title, found, scale) in zip(places, shown, strict=True):
        for match in found:
            name, values = (
                match[match.lastindex or 0].replace("_", " "),
                trajectory[match[0]].to_numpy() * scale,
            )
            rows, colour = _extremes(values), colours.setdefault(name, PALETTE[len(colours) % len(PALETTE)])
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
    return figure.update_xaxes(title=time_title, **places[-1])

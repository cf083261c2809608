"""The Bode and the Nichols plot of a phase's open loop."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tuner.report.style import GREY, PALETTE, RED, panels, safe

_GAIN_RANGE_DB = 50.0  # Far from 0 dB, a loop says nothing about its margins.
_DASHES = ("solid", "dot", "dash")
_GUIDE = {"color": GREY, "width": 1}


def _curves(loop: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield each locus from where its gain comes into range, with its style. The worst cases are broken lines."""
    cases = list(loop["case"].unique())
    in_range = loop["frequency_rad_s"] >= loop["frequency_rad_s"][loop["gain_dB"] < _GAIN_RANGE_DB].min()
    for (case, number), rows in loop[in_range].groupby(["case", "locus"], sort=False):
        name = safe(f"locus {number + 1}, {case}")
        line = {"color": PALETTE[number], "dash": _DASHES[cases.index(case)], "width": 1.5}
        yield rows, {"name": name, "legendgroup": name, "mode": "lines", "line": line}


def _phase_range_deg(loop: Any) -> list[float]:
    """Return limits that take in the phase wherever the gain matters, within two turns."""
    phase_deg = loop["phase_deg"][loop["gain_dB"].abs() < _GAIN_RANGE_DB]
    return [float(np.clip(phase_deg.min() - 20, -740, -280)), float(np.clip(phase_deg.max() + 20, -80, 200))]


def distinct_loops(table: Any) -> list[tuple[list[str], Any]]:
    """Return each open loop once, with the names of the modes that share it."""
    found: dict[bytes, tuple[list[str], Any]] = {}
    for mode, rows in table.groupby("mode", sort=False):
        found.setdefault(rows[["gain_dB", "phase_deg"]].to_numpy().tobytes(), ([], rows))[0].append(mode)
    return list(found.values())


def _title(kind: str, mode: str) -> str:
    return f"{kind} plot of the open loop" + (f" in mode {mode}" if mode else "")


def bode(loop: Any, mode: str) -> Any:
    """Draw the gain and the phase of each locus against frequency."""
    figure, (gain, phase) = panels(_title("Bode", mode), 2, height=230, shared_xaxes=True)
    for rows, style in _curves(loop):
        frequency_Hz = rows["frequency_rad_s"] / (2 * np.pi)
        figure.add_scatter(x=frequency_Hz, y=rows["gain_dB"], **style, **gain)
        figure.add_scatter(x=frequency_Hz, y=rows["phase_deg"], showlegend=False, **style, **phase)
    figure.add_hline(y=0, line=_GUIDE, **gain)
    figure.add_hline(y=-180, line=_GUIDE, **phase)
    figure.update_yaxes(title="gain, dB", range=[-_GAIN_RANGE_DB, _GAIN_RANGE_DB], **gain)
    figure.update_yaxes(title="phase, deg", range=_phase_range_deg(loop), dtick=90, **phase)
    return figure.update_xaxes(type="log").update_xaxes(title="frequency, Hz", **phase)


def nichols(loop: Any, mode: str) -> Any:
    """Draw gain against phase. A stable loop with good margins stays well clear of the crosses."""
    figure, (place,) = panels(_title("Nichols", mode), 1, height=380)
    for rows, style in _curves(loop):
        frequency_Hz = rows["frequency_rad_s"] / (2 * np.pi)
        hover = "%{customdata:.3g} Hz"
        figure.add_scatter(
            x=rows["phase_deg"],
            y=rows["gain_dB"],
            customdata=frequency_Hz,
            hovertemplate=hover,
            **style,
            **place,
        )
    marker = {"symbol": "x", "color": RED, "size": 10}
    figure.add_scatter(
        x=[-540, -180, 180], y=[0, 0, 0], mode="markers", marker=marker, name="critical points", **place
    )
    figure.update_xaxes(title="phase, deg", range=_phase_range_deg(loop), dtick=90)
    return figure.update_yaxes(title="gain, dB", range=[-_GAIN_RANGE_DB, _GAIN_RANGE_DB])

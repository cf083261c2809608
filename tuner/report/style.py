"""What all the figures share."""

import html
import math
from typing import Any

BLUE = "#1f6fb2"
RED = "#c8372d"
GREY = "#8a949e"
LEAST_ERROR_DEG = 1e-4  # A logarithmic axis cannot show an error of zero.
PALETTE = ("#1f6fb2", "#e08a1e", "#2e9b62", "#8f5bb5", "#c8372d", "#1ba3b5", "#8c6239", "#d665a6")


def safe(text: str) -> str:
    """Escape a label, since Plotly reads tags in it."""
    return html.escape(text, quote=False)


def panels(
    title: str, count: int, columns: int = 1, height: int = 260, **options: Any
) -> tuple[Any, list[dict[str, int]]]:
    """Return a figure, and the place of each of its panels."""
    from plotly.subplots import make_subplots  # a command that draws nothing starts without it

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    gap = (25 if options.get("shared_xaxes") else 75) / (height * rows)
    figure = make_subplots(rows=rows, cols=columns, vertical_spacing=gap, horizontal_spacing=0.08, **options)
    figure.update_layout(
        title={"text": safe(title), "x": 0, "font": {"size": 15}},
        template="plotly_white",
        height=height * rows + 90,
        colorway=PALETTE,
        margin={"l": 70, "r": 20, "t": 50, "b": 50},
        font={"family": "system-ui, sans-serif", "size": 12},
    )
    figure.update_xaxes(exponentformat="e")
    figure.update_yaxes(exponentformat="e")
    return figure, [{"row": at // columns + 1, "col": at % columns + 1} for at in range(count)]


def time_axis(time_s: Any) -> tuple[Any, str]:
    """Return the times in seconds or hours, and the axis's title."""
    return (time_s / 3600, "time, h") if len(time_s) and time_s.max() > 7200 else (time_s, "time, s")

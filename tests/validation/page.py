"""Figures and tables for the validation page."""

import numpy as np

from tests.validation.rule import ranked, verdict


def figure(value):
    return "never" if not np.isfinite(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(values, unit=""):
    """The median, then the 5th and 95th percentiles if there are several values."""
    middle, low, high = map(figure, ranked(values, [0.5, 0.05, 0.95]))
    middle += f" {unit}" if unit and middle != "never" else ""
    return f"{middle} ({low} to {high})" if np.ndim(values) else middle


def percent(flags):
    return f"{100 * np.mean(flags):.0f} %"


def table(head, rows):
    return (
        "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (head, ["---"] * len(head), *rows))
        + "\n"
    )


def judged(claim, values):
    """Three cells: the claim, our figure and the verdict."""
    return [claim.wording, spread(values, claim.unit), verdict(claim, values)]


def claims(rows, source="paper"):
    """A row is a subject, a claim, our values, and perhaps a note."""
    noted = any(len(row) > 3 for row in rows)
    cells = [
        [subject, *judged(claim, values), *(note or [""] * noted)] for subject, claim, values, *note in rows
    ]
    return table(["subject", source, "here", "verdict", *["also measured"] * noted], cells)

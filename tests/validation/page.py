"""Words and tables for the validation page."""

import numpy as np

import tuner
from tests.support import CAMPAIGNS, ROOT

WORK = ROOT / "results" / "validation"


def load(name, overrides=None):
    return tuner.load(CAMPAIGNS / f"{name}.toml", overrides)


def campaign(name, phase, overrides=None, cases=100, gains=None):
    return tuner.montecarlo(load(name, overrides), phases=phase, cases=cases, gains=gains).cases[phase]


def history(name, phase, overrides=None, **options):
    return tuner.simulate(load(name, overrides), phases=phase, **options).trajectory[phase]


def in_phase(phase, **keys):
    return {f"phases.{phase}.{key}": value for key, value in keys.items()}


def figure(value):
    return "never" if not np.isfinite(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def ranked(values, shares):
    return np.quantile(
        np.nan_to_num(np.asarray(values, float), nan=np.inf, posinf=np.inf), shares, method="inverted_cdf"
    )


def spread(values, unit=""):
    """The median, then the 5th and 95th percentiles."""
    middle, low, high = map(figure, ranked(values, [0.5, 0.05, 0.95]))
    return f"{middle}{' ' + unit if unit and middle != 'never' else ''} ({low} to {high})"


def covers(values, claim):
    low, high = ranked(values, [0.05, 0.95])
    return low <= claim <= high


def word(agrees, otherwise=""):
    return "agrees" if agrees else f"**disagrees**{': ' + otherwise if otherwise else ''}"


def table(head, rows):
    return (
        "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (head, ["---"] * len(head), *rows))
        + "\n"
    )


def claims(rows):
    return table(["subject", "paper", "here", ""], rows)

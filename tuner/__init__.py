"""Finds, tests and exports attitude-control gains for small satellites.

mission = tuner.load("picosat.toml")
tuned = tuner.tune(mission)
campaign = tuner.montecarlo(mission, gains=tuned)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tuner.errors import InputError, RunError
from tuner.version import __version__

if TYPE_CHECKING:
    from tuner.api.commands import montecarlo, simulate, tune
    from tuner.api.fitting import fit
    from tuner.api.reviews import compare, margins, stress
    from tuner.api.sweeping import sweep
    from tuner.api.trading import tradeoff
    from tuner.mission.mission import Mission, load
    from tuner.report.figures import figures
    from tuner.results.reader import Results, open_results

__all__ = [
    "InputError",
    "Mission",
    "Results",
    "RunError",
    "__version__",
    "compare",
    "figures",
    "fit",
    "load",
    "margins",
    "montecarlo",
    "open_results",
    "simulate",
    "stress",
    "sweep",
    "tradeoff",
    "tune",
]

# Imported on first use, so that `tuner --help` does not wait for numba.
_HOMES = {
    **dict.fromkeys(("montecarlo", "simulate", "tune"), "tuner.api.commands"),
    "sweep": "tuner.api.sweeping",
    **dict.fromkeys(("Mission", "load"), "tuner.mission.mission"),
    **dict.fromkeys(("Results", "open_results"), "tuner.results.reader"),
    **dict.fromkeys(("compare", "margins", "stress"), "tuner.api.reviews"),
    "fit": "tuner.api.fitting",
    "tradeoff": "tuner.api.trading",
    "figures": "tuner.report.figures",
}


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'tuner' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)

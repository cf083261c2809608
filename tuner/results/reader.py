"""Reads a results folder."""

import functools
import json
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from tuner.errors import InputError
from tuner.results.files import folder_name
from tuner.results.schema import GainFile, PhaseSummary, Summary, Value
from tuner.version import FORMAT

if TYPE_CHECKING:
    import pandas as pd


def read_json(path: Path) -> dict[str, Any]:
    """Read one of tuner's own files, and refuse a format that this release does not know."""
    from tuner.inputs.limits import MAX_TABLE_BYTES
    from tuner.inputs.text import read_text

    try:
        content = json.loads(read_text(path, MAX_TABLE_BYTES))
    except (json.JSONDecodeError, RecursionError) as fault:
        raise InputError(
            f"{path}: it is not valid JSON ({fault}); if tuner wrote it, the command that did will write it"
            " again"
        ) from None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise InputError(f'{path}: it has no "format": {FORMAT}, so it is not one of tuner\'s files')
    if content["format"] > FORMAT:
        raise InputError(
            f"{path}: it has format {content['format']}, and this release reads up to {FORMAT}; upgrade"
            " adcs-tuner"
        )
    return content


class Results:
    """This reads a results folder. Each kind of table is a dict from phase name to DataFrame, read on first use."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path).absolute()
        if not (self.path / "manifest.json").is_file():
            inside = sorted(
                str(found.parent)
                for pattern in ("*/manifest.json", "*/*/manifest.json")
                for found in Path(path).glob(pattern)
            )
            raise InputError(
                f"{path}: this is not a results folder; "
                + (
                    f"did you mean {' or '.join(inside[:3])}?"
                    if inside
                    else "give the folder that a command printed"
                )
            )
        self.manifest = read_json(self.path / "manifest.json")

    def __repr__(self) -> str:
        return (
            f"<Results of {self.manifest['command']}{'' if self.complete else ', incomplete'}: {self.path}>"
        )

    def _json(self, name: str) -> dict[str, Any]:
        return read_json(self.path / name) if (self.path / name).is_file() else {}

    def _tables(self, name: str, phases: Sequence[str] = ()) -> Mapping[str, "pd.DataFrame"]:
        import pandas as pd

        tables = {}
        for phase in phases or self.phases:
            if (path := self.path / folder_name(phase) / f"{name}.parquet").is_file():
                try:
                    tables[phase] = pd.read_parquet(path, page_checksum_verification=True)
                except (OSError, ValueError):
                    raise InputError(
                        f"{path}: it is damaged; run the same command again, and it is rebuilt from the"
                        " finished work"
                    ) from None
        return tables

    @property
    def complete(self) -> bool:
        """Return True if the folder's command ran to its end."""
        return bool(self.manifest["complete"])

    @property
    def phases(self) -> tuple[str, ...]:
        """Return the names of the phases that were studied."""
        return tuple(self.manifest["phases"])

    @functools.cached_property
    def summary(self) -> Summary:
        """Return what `--json` prints. It is empty until the folder's command has written it."""
        return cast(Summary, self._json("summary.json"))

    def _gain_file(self) -> GainFile:
        return cast(GainFile, self._json("gains.json"))

    def _phase_summary(self, phase: str) -> PhaseSummary:
        return self.summary.get("phases", {}).get(phase, {})

    @functools.cached_property
    def gains(self) -> dict[str, dict[str, Value]]:
        """Return each phase's gains, in SI."""
        return {phase: entry["gains"] for phase, entry in self._gain_file().get("phases", {}).items()}

    @property
    def verdict(self) -> str | None:
        """Return "pass", "fail" or "not shown" over all requirements, or None if none was tested."""
        return self.summary.get("verdict")

    @functools.cached_property
    def trajectory(self) -> Mapping[str, "pd.DataFrame"]:
        """Return the time histories of `simulate`."""
        return self._tables("trajectory")

    @functools.cached_property
    def worst(self) -> Mapping[str, "pd.DataFrame"]:
        """Return the time history of the campaign's worst case, from `run`."""
        return self._tables("worst")

    @functools.cached_property
    def timeline(self) -> Mapping[str, "pd.DataFrame"]:
        """Return one case's modes, light and limited signals over time, from `simulate` or `run`."""
        return self._tables("timeline")

    @functools.cached_property
    def generations(self) -> Mapping[str, "pd.DataFrame"]:
        """Return the search's progress, with a row for each run and generation."""
        return self._tables("generations")

    @functools.cached_property
    def runs(self) -> Mapping[str, "pd.DataFrame"]:
        """Return the search's outcomes, with a row for each run."""
        return self._tables("runs")

    @functools.cached_property
    def sensitivity(self) -> Mapping[str, "pd.DataFrame"]:
        """Return the fitness along each gain, about the chosen gains."""
        return self._tables("sensitivity")

    @functools.cached_property
    def cases(self) -> Mapping[str, "pd.DataFrame"]:
        """Return each case's status, drawn inputs and metrics."""
        return self._tables("cases")

    @functools.cached_property
    def bands(self) -> Mapping[str, "pd.DataFrame"]:
        """Return a campaign's percentiles over time."""
        return self._tables("bands")

    @functools.cached_property
    def sweep(self) -> Mapping[str, "pd.DataFrame"]:
        """Return a row for each point of a sweep."""
        return self._tables("sweep")

    @functools.cached_property
    def tradeoff(self) -> Mapping[str, "pd.DataFrame"]:
        """Return a row for each point of a trade-off."""
        return self._tables("tradeoff")

    @functools.cached_property
    def margins(self) -> Mapping[str, "pd.DataFrame"]:
        """Return the range of each number over which the requirements hold."""
        return self._tables("margins")

    @functools.cached_property
    def stress(self) -> Mapping[str, "pd.DataFrame"]:
        """Return the worst cases that `stress` found, worst first."""
        return self._tables("stress")

    @functools.cached_property
    def compare(self) -> Mapping[str, "pd.DataFrame"]:
        """Return each metric's paired difference between two sets of gains."""
        return self._tables("compare")

    @functools.cached_property
    def fit(self) -> Mapping[str, "pd.DataFrame"]:
        """Return a row for each component of each estimated key."""
        return self._tables("fit")

    @functools.cached_property
    def prediction(self) -> Mapping[str, "pd.DataFrame"]:
        """Return the measured and predicted values on the arcs outside a fit."""
        return self._tables("prediction")


def open_results(path: str | PathLike[str]) -> Results:
    """Read back what a command wrote.

    Parameters
    ----------
    path
        A results folder, of this release or an earlier one.
    """
    return Results(path)

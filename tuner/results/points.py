"""The points of a sweep's folder, as `--gains DIR --point N` finds them."""

from pathlib import Path
from typing import NotRequired, TypedDict

from tuner.errors import InputError
from tuner.inputs.fields import Count
from tuner.mission.mission import Mission
from tuner.results.files import digest
from tuner.results.provenance import resolved_inputs
from tuner.results.reader import Results, read_json
from tuner.results.schema import GivenEntry

POINTS_FILE = "points.json"
TABLE_FILE = "table.csv"  # a copy of the parts table, for the printed command to name
_POINT_FOLDERS = "points"


class StoredPoint(TypedDict):
    """This is one point in points.json. A tuned point has its gains in a folder of its own."""

    settings: dict[str, str]  # each as TOML, since JSON has no dates and no infinity
    design_fingerprint: str
    phases: NotRequired[dict[str, GivenEntry]]


def design_fingerprint(mission: Mission) -> str:
    """Return a hash of a mission's inputs, without its gains and how to search them."""
    inputs = resolved_inputs(mission)
    return digest({name: {**phase, "tuning": None, "parameters": None} for name, phase in inputs.items()})


def point_folder(sweep_folder: Path, point: int) -> Path:
    """Return the results folder of one point of a tuned sweep."""
    return sweep_folder / _POINT_FOLDERS / str(point)


def is_sweep(folder: Path) -> bool:
    """Return True if a folder holds a sweep whose points can be simulated again."""
    return (folder / POINTS_FILE).is_file()


def sweep_holding(folder: Path) -> Path | None:
    """Return the sweep's folder if this is the folder of one of its points."""
    own = folder.resolve()
    is_point = own.parent.name == _POINT_FOLDERS and own.name.isdigit() and is_sweep(own.parent.parent)
    return own.parent.parent if is_point else None


def stored_point(folder: Path, point: int | None) -> StoredPoint:
    """Return a point of a sweep, or raise InputError unless one of its points is named."""
    points: list[StoredPoint] = read_json(folder / POINTS_FILE)["points"]
    if point is None:
        passing = Results(folder).summary.get("sweep", {}).get("passing", [])
        hint = f" (these pass: {', '.join(map(str, passing[:20]))})" if passing else ""
        raise InputError(
            f"--gains {folder}: it is a sweep, whose points each have their own gains and hardware; add --point"
            f" with a number from 0 to {len(points) - 1}{hint}"
        )
    return points[Count(0, len(points) - 1).read_option("--point", point)]

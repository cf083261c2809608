"""The options that commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from tuner.mission.mission import Mission

MissionFile = Annotated[Path, Argument(metavar="MISSION", help="A mission file.")]
ResultsFolder = Annotated[Path, Argument(metavar="DIR", help="A results folder.")]
Phases = Annotated[list[str] | None, Option("--phase", metavar="NAME", help="Only this phase. Repeatable.")]
Gains = Annotated[Path | None, Option("--gains", metavar="PATH", help="A tune folder or a gains.json.")]
Point = Annotated[int | None, Option("--point", metavar="N", help="A point of the trade-off in --gains.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a dotted key. Repeatable.")
]
Plugins = Annotated[
    list[Path] | None,
    Option(
        "--plugin", metavar="FILE", help="A Python file or C library with your own laws, torques or metrics."
    ),
]
Seed = Annotated[int, Option("--seed", metavar="N", help="Fixes every random draw.")]
Out = Annotated[
    Path | None, Option("--out", metavar="DIR", help="The results folder; by default under results/.")
]
Workers = Annotated[int | None, Option("--workers", metavar="N", help="Local cores to use; by default all.")]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, or its scheduler file.")
]
Cases = Annotated[
    str,
    Option(
        "--cases", metavar="N", help="Cases for each phase; auto adds cases until each verdict is decided."
    ),
]
Sampling = Annotated[str, Option("--sampling", metavar="METHOD", help="random, latin-hypercube or sobol.")]
Json = Annotated[bool, Option("--json", help="Print one JSON summary and nothing else.")]
Force = Annotated[bool, Option("--force", help="Export even gains that failed their campaign.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a file that differs.")]


def overrides(settings: list[str] | None) -> dict[str, Any]:
    from tuner.mission.schema.keys import in_order, parse_setting, parse_value

    return in_order((dotted, parse_value(value)) for dotted, value in map(parse_setting, settings or ()))


def case_count(text: str) -> Any:
    """A whole number, or else the word as typed."""
    try:
        return int(text)
    except ValueError:
        return text


def load_mission(path: Path, settings: list[str] | None, plugins: list[Path] | None) -> "Mission":
    from tuner.mission.mission import load

    return load(path, overrides(settings), plugins or ())

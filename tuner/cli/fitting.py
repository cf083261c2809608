"""fit."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tuner.cli import options as o
from tuner.cli.studies import finish_study, report_words


def fit(
    mission: o.MissionFile,
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Files of telemetry, or folders of them.")],
    estimate: Annotated[
        list[str] | None,
        Option("--estimate", metavar="KEY", help="A key to fit. Repeatable. Without any, it only predicts."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        Option("--columns", metavar="NAME=COLUMNS", help='Like "rate=GX,GY,-GZ in deg/s". Repeatable.'),
    ] = None,
    phase: Annotated[
        str | None, Option("--phase", metavar="NAME", help="The one that was flown; by default the first.")
    ] = None,
    settings: o.Settings = None,
    plugin: o.Plugins = None,
    seed: o.Seed = 0,
    out: o.Out = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Estimate keys from telemetry, and write the mission with them in place."""
    from tuner.api import fitting
    from tuner.cli.printing import near
    from tuner.errors import InputError
    from tuner.fitting.unknowns import KEYS
    from tuner.results.commands import repeated

    # One --estimate may be followed by several keys, which then arrive among the logs.
    keys = [key for given in estimate or () for key in given.split(",")]
    keys += [str(path) for path in logs if str(path) in KEYS and not path.exists()]
    if unsplit := [text for text in columns or () if "=" not in text]:
        raise InputError(
            f'--columns {unsplit[0]}: write NAME=COLUMNS, like --columns "rate=GX,GY,-GZ in deg/s"'
        )
    results = fitting.fit(
        o.load_mission(mission, settings, plugin),
        [path for path in logs if str(path) not in keys],
        keys,
        columns={name.strip(): own for name, _, own in (text.partition("=") for text in columns or ())},
        phases=phase,
        seed=seed,
        out=out,
        workers=workers,
        scheduler=scheduler,
    )
    tune_again = ["run", near(results.path / "fitted.toml"), *repeated("--plugin", plugin)]
    finish_study(results, as_json, tune_again if results.summary["estimates"] else report_words(results))

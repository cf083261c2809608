"""Each study's options, stated once for the command line and for Python.

A study is a dataclass here. Its fields are the Python function's parameters, their `Flag`s are the command's
options, and its docstring is the command's help. `tuner --help` reads this file, so it imports nothing heavy.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, Field, dataclass, fields
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

if TYPE_CHECKING:
    from tuner.mission.mission import Mission
    from tuner.results.gain_file import GainSource
    from tuner.results.reader import Results

DEFAULT_CASES = 100
Out = str | PathLike[str] | None
Phases = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Flag:
    """A flag says how an option is written on the command line, and what it means."""

    name: str  # empty for a positional argument
    metavar: str
    help: str
    doc: str = ""  # for the Python docstring, where the help does not suit it
    typed_as: Any = None  # the type on the command line, where it is not the field's


MISSION = Flag("", "MISSION", "A mission file.", "From `tuner.load`.", Path)
PHASES = Flag(
    "--phase",
    "NAME",
    "Only this phase. Repeatable.",
    "A phase's name, or several. By default all.",
    list[str] | None,
)
WORKERS = Flag(
    "--workers", "N", "Local cores to use; by default all.", "How many local cores to use. By default all."
)
_GAINS = Flag(
    "--gains",
    "PATH",
    "A tune folder or a gains.json.",
    "A results folder, a gains.json, a `Results`, or `{phase: {gain: value}}`.",
    Path | None,
)
_POINT = Flag(
    "--point",
    "N",
    "A point of the trade-off or the sweep in --gains. A sweep's brings its hardware.",
    "A point of the trade-off or the sweep in `gains`. A sweep's brings its hardware.",
)
_SEED = Flag(
    "--seed",
    "N",
    "Fixes every random draw.",
    "The same seed gives the same numbers, on any number of workers.",
)
_OUT = Flag(
    "--out",
    "DIR",
    "The results folder; by default under results/.",
    "The results folder; by default one under `results/`. Unfinished work in it is resumed.",
    Path | None,
)
_SCHEDULER = Flag(
    "--scheduler",
    "ADDRESS",
    "A Dask scheduler, or its scheduler file.",
    "A Dask scheduler's address, or its scheduler file.",
)
_SAMPLING = Flag(
    "--sampling", "METHOD", "random, latin-hypercube or sobol.", '"random", "latin-hypercube" or "sobol".'
)
_FLIGHT_CODE = Flag(
    "--flight-code",
    "FOLDER",
    "Fly this exported C, with its own gains, in place of the built-in controller.",
    "A folder of exported C, which is compiled and flown in place of the built-in controller.",
    Path | None,
)
# A description without a flag is for Python alone.
_Client = Annotated[Any, "A Dask client. Without it or `scheduler`, local cores are used."]


@dataclass
class CommonOptions:
    """Every study has these options. `client` is declared later, since it follows any positional ones."""

    command: ClassVar[str]
    mission: Annotated["Mission", MISSION]
    _: KW_ONLY
    phases: Annotated[Phases, PHASES] = None
    seed: Annotated[int, _SEED] = 0
    out: Annotated[Out, _OUT] = None
    workers: Annotated[int | None, WORKERS] = None
    scheduler: Annotated[str | None, _SCHEDULER] = None

    def own_values(self) -> dict[str, Any]:
        """Return the values of the options that are this study's alone."""
        shared = {field.name for field in fields(StudyOptions)}
        return {name: value for name, value in vars(self).items() if name not in shared}


@dataclass(kw_only=True)
class GainOptions(CommonOptions):
    """A study that takes one set of gains has these options."""

    gains: Annotated["GainSource | None", _GAINS] = None
    point: Annotated[int | None, _POINT] = None


@dataclass
class StudyOptions(GainOptions):
    """A study whose own options are all keywords starts from these."""

    client: _Client = None


@dataclass(kw_only=True)
class Simulate(StudyOptions):
    """One time history for each phase."""

    command = "simulate"
    case: Annotated[
        int | None,
        Flag(
            "--case",
            "N",
            "A case of the campaign, in place of the nominal one.",
            "The number of a campaign's case, in place of the nominal one.",
        ),
    ] = None
    cases: Annotated[
        int,
        Flag(
            "--cases",
            "N",
            "The size of the Latin hypercube that --case belongs to.",
            "That campaign's size, which matters only for a Latin hypercube.",
        ),
    ] = DEFAULT_CASES
    sampling: Annotated[str, _SAMPLING] = "random"
    stress: Annotated[
        "Results | Out",
        Flag(
            "--stress",
            "DIR",
            "Take --case from this folder's worst cases.",
            "The results of `stress`, whose case is meant instead; by default its worst.",
            str | None,
        ),
    ] = None
    flight_code: Annotated[Out, _FLIGHT_CODE] = None


@dataclass(kw_only=True)
class Tune(StudyOptions):
    """Search each phase's gains."""

    command = "tune"


@dataclass(kw_only=True)
class CampaignOptions(StudyOptions):
    """A study that ends in a campaign has these options."""

    cases: Annotated[
        int | str,
        Flag(
            "--cases",
            "N",
            "Cases for each phase; auto adds cases until each verdict is decided.",
            'How many, or "auto" to go on until every verdict is decided.',
            str,
        ),
    ] = DEFAULT_CASES
    sampling: Annotated[str, _SAMPLING] = "random"


@dataclass(kw_only=True)
class MonteCarlo(CampaignOptions):
    """Dispersed cases, and a verdict on each requirement."""

    command = "montecarlo"
    flight_code: Annotated[Out, _FLIGHT_CODE] = None


@dataclass(kw_only=True)
class Run(CampaignOptions):
    """Tune, montecarlo, report and export, into one folder."""

    command = "run"


@dataclass
class Sweep(GainOptions):
    """A grid over any keys, or a table of parts. With --tune, which of them pass."""

    command = "sweep"
    vary: Annotated[
        Mapping[str, Sequence[Any]] | None,
        Flag(
            "--vary",
            "KEY=V1,V2,...",
            "A key and its values. Repeat it for a grid.",
            "The values to try, by dotted key.",
            list[str] | None,
        ),
    ] = None
    client: _Client = None
    _: KW_ONLY
    cases: Annotated[
        int | str | None,
        Flag(
            "--cases",
            "N",
            "Dispersed cases at each point; by default the nominal case. With --tune, 100 by default, or auto.",
            'Dispersed cases at each point. With `tune`, 100 by default, or "auto".',
            str | None,
        ),
    ] = None
    table: Annotated[
        Out,
        Flag(
            "--table",
            "FILE",
            "A CSV file with a row for each point. A column named as a key sets it; others are labels.",
            typed_as=Path | None,
        ),
    ] = None
    tune: Annotated[bool, Flag("--tune", "", "Search the gains anew at each point, and test them there.")] = (
        False
    )


@dataclass
class Trade(GainOptions):
    """The gains that trade two or three metrics best."""

    command = "tradeoff"
    metrics: Annotated[
        Sequence[str],
        Flag(
            "--metric",
            "NAME",
            "A metric to trade. Give two or three.",
            "Two or three, by name or by column.",
            list[str],
        ),
    ]
    client: _Client = None


@dataclass(kw_only=True)
class Margins(StudyOptions):
    """How far each gain, or any number, can move before a requirement breaks."""

    command = "margins"
    of: Annotated[
        str | Sequence[str],
        Flag(
            "--of",
            "KEY",
            "Any number, in place of the gains and the delay. Repeatable.",
            "Dotted keys of any numbers, in place of the gains and the added delay.",
            list[str] | None,
        ),
    ] = ()
    cases: Annotated[int, Flag("--cases", "N", "Cases at each value.")] = 200


@dataclass(kw_only=True)
class Stress(StudyOptions):
    """The worst cases inside the dispersions."""

    command = "stress"
    sigmas: Annotated[float, Flag("--sigmas", "X", "How far from its mean a normal dispersion may go.")] = 3.0
    simulations: Annotated[int, Flag("--simulations", "N", "The most to spend on each phase.")] = 5000


@dataclass
class Compare(CommonOptions):
    """Two sets of gains on the same cases."""

    command = "compare"
    gains: Annotated[
        "Sequence[GainSource] | GainSource",
        Flag(
            "--gains",
            "PATH",
            "Twice, for A and B. Once, for B against the mission's own.",
            "Two sets, A and B, each as the other functions take it. Of one set, A is the mission's own.",
            list[Path],
        ),
    ]
    client: _Client = None
    _: KW_ONLY
    cases: Annotated[int, Flag("--cases", "N", "Cases to simulate with each set.")] = DEFAULT_CASES
    point: Annotated[int | None, Flag("--point", "N", "A point of the trade-off or the sweep in B.")] = None


@dataclass
class Fit(CommonOptions):
    """Estimate keys from telemetry, and write the mission with them in place."""

    command = "fit"
    logs: Annotated[
        str | PathLike[str] | Sequence[str | PathLike[str]],
        Flag("", "LOG...", "Files of telemetry, or folders of them.", typed_as=list[Path]),
    ]
    estimate: Annotated[
        str | Sequence[str],
        Flag(
            "--estimate",
            "KEY",
            "A key to fit. Repeatable. Without any, it only predicts.",
            "Dotted keys. Without any, the mission is only held against the log.",
            list[str] | None,
        ),
    ] = ()
    client: _Client = None
    _: KW_ONLY
    columns: Annotated[
        Mapping[str, str] | None,
        Flag(
            "--columns",
            "NAME=COLUMNS",
            'Like "rate=GX,GY,-GZ in deg/s". Repeatable.',
            'Those that are not recognised, like `{"rate": "GX,GY,-GZ in deg/s"}`.',
            list[str] | None,
        ),
    ] = None
    from_: Annotated[
        str | float | datetime | None,
        Flag(
            "--from",
            "TIME",
            'Leave out what is before this date, or this time into the log, like "10 min".',
            'The first time to use: a date, in UTC after the offset, or a time into the log, like "10 min".',
            str | None,
        ),
    ] = None
    to: Annotated[
        str | float | datetime | None,
        Flag(
            "--to",
            "TIME",
            "Leave out what is after this.",
            "The last time to use, written like `from_`.",
            str | None,
        ),
    ] = None
    where: Annotated[
        str | Sequence[str] | Mapping[str, Any] | None,
        Flag(
            "--where",
            "COLUMN=VALUE",
            "Only the rows where this holds. Repeatable.",
            'Conditions that must all hold, like `"mode=DETUMBLE"` or `{"mode": "DETUMBLE"}`.',
            list[str] | None,
        ),
    ] = None
    time_offset: Annotated[
        str | float | None,
        Flag(
            "--time-offset",
            "DURATION",
            'How far the clock is ahead, like "2 h". It is subtracted from the times.',
            typed_as=str | None,
        ),
    ] = None
    phases: Annotated[
        Phases,
        Flag(
            "--phase",
            "NAME",
            "The one that was flown; by default the first.",
            "The one that was flown, for its control period. By default the first.",
            str | None,
        ),
    ] = None
    seed: Annotated[int, Flag("--seed", "N", _SEED.help, "Recorded only: a fit draws no random numbers.")] = 0


# The command line offers these, in this order. `run` comes after `report` and `export`, which it includes.
STUDIES = (Simulate, Tune, MonteCarlo, Sweep, Trade, Margins, Stress, Compare, Fit)
_SHARED_ORDER = ("phases", "gains", "point", "seed", "out", "workers", "scheduler")


def ordered_fields(study: type[CommonOptions]) -> list[Field[Any]]:
    """Return a study's positional options, then its own keywords, then the shared ones."""

    def place(field: Field[Any]) -> tuple[bool, int]:
        is_shared = field.kw_only and field.name in _SHARED_ORDER
        return field.kw_only is True, _SHARED_ORDER.index(field.name) if is_shared else -1

    return sorted(fields(study), key=place)

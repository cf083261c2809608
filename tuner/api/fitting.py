"""fit."""

import hashlib
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from tuner.api.parameters import documented
from tuner.api.session import DEFAULT_SEED, Out, Phases, Request
from tuner.errors import InputError
from tuner.execution.choose import Where
from tuner.fitting.arcs import true_field
from tuner.fitting.axes import settled
from tuner.fitting.fit import fit_log
from tuner.fitting.plan import make_plan
from tuner.fitting.unknowns import asked_keys
from tuner.mission.mission import Mission
from tuner.results.reader import Results
from tuner.telemetry.log import log_files, read_log


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@documented(
    logs="Files of telemetry, or folders of them.",
    estimate="Dotted keys. Without any, the mission is only held against the log.",
    columns='Those that are not recognised, like `{"rate": "GX,GY,-GZ in deg/s"}`.',
    phases="The one that was flown, for its control period. By default the first.",
    seed="Recorded only: a fit draws no random numbers.",
)
def fit(
    mission: Mission,
    logs: str | PathLike[str] | Sequence[str | PathLike[str]],
    estimate: str | Sequence[str] = (),
    client: Any = None,
    *,
    columns: Mapping[str, str] | None = None,
    phases: Phases = None,
    seed: int = DEFAULT_SEED,
    out: Out = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Results:
    """Keys' values from telemetry. The folder's `fitted.toml` is the mission with them in place."""
    phases = phases or (mission.phases[0] if isinstance(mission, Mission) else None)
    request = Request("fit", mission, phases, None, seed, out, Where(client, scheduler, workers))
    scenario, *others = request.scenarios
    if others:
        raise InputError("--phase: a log is of one phase; name that one")
    asked = asked_keys(scenario, [estimate] if isinstance(estimate, str) else estimate)
    paths = [Path(logs)] if isinstance(logs, str | PathLike) else list(map(Path, logs))
    read, notes = read_log(paths, dict(columns or {})), list[str]()
    log = settled(read, scenario, notes)
    plan, surroundings = make_plan(scenario, log, asked, notes)
    request.warnings += notes
    options = {
        "logs": list(map(str, paths)),
        "log_sha256": list(map(_checksum, log_files(paths))),
        "estimate": asked,
        "columns": dict(columns or {}),
        "mission_text": mission._origin.text,  # its comments go into fitted.toml
    }
    with request.study(options, 0.0) as study:
        found = fit_log(study, true_field(log, plan), plan, surroundings, asked)
        request.overall["estimates"] = found["estimates"]
        request.add("fit", [{"understood": read.understood, "dropped": read.dropped} | found])
    return Results(request.path)

"""fit."""

import hashlib
from os import PathLike
from pathlib import Path
from typing import cast

from tuner.api.options import Fit
from tuner.api.session import Request
from tuner.api.signatures import takes
from tuner.errors import InputError
from tuner.fitting.fit import fit_log
from tuner.fitting.preparation import prepare
from tuner.fitting.unknowns import asked_keys
from tuner.mission.mission import Mission
from tuner.results.reader import Results
from tuner.results.schema import FitSummary
from tuner.telemetry.log import files_of_log, read_log
from tuner.telemetry.selection import read_selection


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@takes(Fit)
def fit(options: Fit) -> Results:
    """Estimate keys from telemetry. The folder's `fitted.toml` is the mission with them in place."""
    if not options.phases and isinstance(options.mission, Mission):
        options.phases = options.mission.phases[0]
    request = Request(options)
    scenario, *others = request.scenarios
    if others:
        raise InputError("--phase: a log is of one phase; name that one")
    asked = asked_keys(
        scenario, [options.estimate] if isinstance(options.estimate, str) else options.estimate
    )
    paths = (
        [Path(options.logs)] if isinstance(options.logs, str | PathLike) else list(map(Path, options.logs))
    )
    columns = dict(options.columns or {})
    selection = read_selection(options.from_, options.to, options.where, options.time_offset)
    ready = prepare(read_log(paths, columns, selection), scenario, asked)
    request.warnings += ready.notes
    identity = {
        "logs": list(map(str, paths)),
        "log_sha256": list(map(_checksum, files_of_log(paths, columns))),
        "estimate": asked,
        "columns": columns,
        **selection.as_options(),
        "mission_text": options.mission._origin.text,  # its comments go into fitted.toml
    }
    with request.study(identity, 0.0) as study:
        found = fit_log(study, ready, asked)
        summary = cast(FitSummary, {"understood": ready.log.understood, "dropped": ready.log.dropped} | found)
        request.estimates = summary["estimates"]
        request.add([{"fit": summary}])
    return Results(request.path)

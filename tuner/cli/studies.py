"""What the commands do beyond calling their study: the next step to print, and the exit status.

A study that is not in `HANDLERS` gets `run_plainly`. A handler's parameters after the first two are options that
only the command has.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import tuner
from tuner.api.options import (
    CommonOptions,
    Fit,
    Margins,
    MonteCarlo,
    Out,
    Run,
    Simulate,
    Stress,
    Sweep,
    Trade,
    Tune,
)
from tuner.cli import options as o
from tuner.errors import InputError

if TYPE_CHECKING:
    from tuner.mission.mission import Mission
    from tuner.results.reader import Results

_RUN_EXPORTS = ("json", "csv", "c", "vectors")


def _finish(
    results: "Results",
    as_json: bool,
    following: Sequence[Any] = (),
    more: Mapping[str, Any] | None = None,
    lines: Sequence[str] = (),
    out: Out = None,
) -> None:
    """Print the summary and the next command, which by default is `report`. Exit with 1 unless it passed."""
    from tuner.cli.advice import after_campaign, after_conflict
    from tuner.cli.printing import finish, study_lines
    from tuner.results.commands import command_line

    summary = results.summary.copy()
    summary["path"] = str(results.path)
    advice = after_conflict(results) or after_campaign(results, out)
    finish(
        {**summary, **(more or {})},
        as_json,
        [*study_lines(summary), *lines],
        advice or command_line(following or ["report", _folder(results)]),
    )
    if results.verdict not in (None, "pass"):
        raise Exit(1)


def _folder(results: "Results") -> str:
    from tuner.cli.printing import near

    return near(results.path)


def _call(options: CommonOptions) -> "Results":
    return getattr(tuner, options.command)(**vars(options))


def _studied_mission(options: Tune | Trade) -> "Mission":
    """Return the mission as the study had it, with the hardware of any point that it was given."""
    from tuner.api.points import mission_of_point

    return mission_of_point(options.mission, options.gains, options.point, [])


def run_plainly(options: CommonOptions, as_json: bool) -> None:
    """Call the public function that has the command's name, and print its summary."""
    _finish(_call(options), as_json)


def _simulate(
    options: Simulate,
    as_json: bool,
    board: Annotated[
        str | None, Option("--board", metavar="PORT", help="Run the law on a board at this serial port.")
    ] = None,
    baud: Annotated[int, Option("--baud", min=1, metavar="N", help="Of the board's line.")] = 115200,
    pace: Annotated[
        float | None,
        Option(
            "--pace", min=1e-3, metavar="X", help="Hold the board to X times real time; by default, lockstep."
        ),
    ] = None,
    board_timeout: Annotated[
        str, Option("--board-timeout", metavar="TIME", help="How long the board may take to answer.")
    ] = "2 s",
) -> None:
    if board and options.stress:
        raise InputError("--stress: a board runs the nominal case or a campaign's; leave one of the two away")
    if board and options.flight_code:
        raise InputError("--flight-code: a board runs its own code; leave one of the two away")
    if board:
        from tuner.api.on_board import simulate_on_board
        from tuner.inputs.fields import Quantity

        timeout_s = Quantity("s", '"2 s"', positive=True, high=3600).read_option(
            "--board-timeout", board_timeout
        )
        results = simulate_on_board(options, board, baud, timeout_s, pace)
    elif pace:
        raise InputError("--pace: it paces a board; add --board PORT")
    else:
        results = _call(options)
    _finish(results, as_json)


def _tune(options: Tune, as_json: bool) -> None:
    from tuner.results.commands import repeated, words_to_simulate

    results = _call(options)
    following = ["montecarlo", *words_to_simulate(_studied_mission(options), _folder(results))]
    following += repeated("--phase", options.phases)
    if options.seed:
        following += ["--seed", str(options.seed)]
    _finish(results, as_json, following)


def _montecarlo(options: MonteCarlo, as_json: bool) -> None:
    _finish(_call(options), as_json, out=options.out)


def _sweep(options: Sweep, as_json: bool) -> None:
    from tuner.api.points import words_for_point
    from tuner.results.commands import own_words, repeated

    results = _call(options)
    if not options.tune:
        _finish(results, as_json)
        return
    found = results.summary["sweep"]
    verdicts = {point["verdict"] for point in found["points"]}
    following: list[Any] = []
    if found["passing"]:
        following = ["montecarlo", *words_for_point(options.mission, _folder(results), found["passing"][0])]
        following += repeated("--phase", options.phases)
        following += repeated("--cases", [] if options.cases is None else [options.cases])
        following += repeated("--seed", [options.seed] if options.seed else [])
    elif "not shown" in verdicts and results.manifest["cases"] != "auto":
        following = [*own_words(results, "auto"), *(["--out", options.out] if options.out else [])]
    _finish(results, as_json, following)
    if None not in verdicts and not found["passing"]:  # A point without requirements has no verdict.
        raise Exit(1)


def _tradeoff(options: Trade, as_json: bool) -> None:
    from tuner.results.commands import words_to_simulate

    results = _call(options)
    first = results.phases[0]
    chosen = results.summary["phases"][first]["tradeoff"]["chosen"]
    words = words_to_simulate(_studied_mission(options), _folder(results), chosen)
    _finish(results, as_json, ["montecarlo", *words, "--phase", first])


def _margins(options: Margins, as_json: bool) -> None:
    results = _call(options)
    _finish(results, as_json)
    if not all(table["holds"].all() for table in results.margins.values()):
        raise Exit(1)


def _stress(options: Stress, as_json: bool) -> None:
    results = _call(options)
    _finish(results, as_json)
    for phase in results.summary["phases"].values():
        if any(worst["broken"] or not worst["judged"] for worst in phase["stress"]["requirements"]):
            raise Exit(1)


def _fit(options: Fit, as_json: bool) -> None:
    from tuner.cli.printing import near
    from tuner.fitting.unknowns import KEYS
    from tuner.results.commands import repeated

    assert isinstance(options.logs, list)
    # One --estimate may be followed by several keys, which then arrive among the logs.
    keys = [key for given in options.estimate for key in given.split(",")]
    keys += [str(path) for path in options.logs if str(path) in KEYS and not Path(path).exists()]
    options.estimate = keys
    options.logs = [path for path in options.logs if str(path) not in keys]
    results = _call(options)
    plugins = repeated("--plugin", options.mission._origin.plugin_paths)
    tune_again = ["run", near(results.path / "fitted.toml"), *plugins]
    _finish(results, as_json, tune_again if results.summary["estimates"] else ())


def _export_all(results: "Results", force: bool) -> list[Any]:
    from tuner.export.write import default_path, export
    from tuner.study import log

    files = []
    warnings = []
    for form in _RUN_EXPORTS:
        if form == "vectors" and not results._tables("vectors"):
            continue  # No law commands anything.
        try:
            done = export(results, form, force=force, overwrite=True)
            files += done["files"]
            warnings += done["warnings"]
        except InputError as fault:
            default_path(results, form).unlink(missing_ok=True)  # it would carry a smaller campaign's verdict
            warnings.append(f"not exported: {fault}")
    for text in dict.fromkeys(warnings):
        if text not in (*results.summary["warnings"], *results.summary["findings"]):
            log.warning(text)
    return files


def _run(options: Run, as_json: bool, force: o.Force = False) -> None:
    from tuner.api.commands import tune_and_test
    from tuner.cli.printing import near
    from tuner.report.page import write_report

    results = tune_and_test(**vars(options))
    report = write_report(results)
    files = _export_all(results, force)
    lines = [f"Report: {near(report)}"]
    following = []
    if files:
        lines.append(f"Exports: {near(files[0].parent)}")
        following = ["export", _folder(results), "--format", "fprime"]
    _finish(results, as_json, following, {"report": report, "exports": files}, lines, options.out)


HANDLERS: dict[type[CommonOptions], Callable[..., None]] = {
    Simulate: _simulate,
    Tune: _tune,
    MonteCarlo: _montecarlo,
    Sweep: _sweep,
    Trade: _tradeoff,
    Margins: _margins,
    Stress: _stress,
    Fit: _fit,
    Run: _run,
}

"""The commands that run no study: init, check, report, export and schema."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tuner.cli import options as o
from tuner.errors import InputError


def init(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="What to copy; without it, the list.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Copy a commented starting file to this folder."""
    import json

    from tuner.cli.starters import copy_starter, starters

    if name is None:
        found = {name: starter.title for name, starter in starters().items()}
        listing = [*(f"  {name:<13}{title}" for name, title in found.items()), "Next: tuner init 3u"]
        print(
            json.dumps({"command": "init", "available": found}, indent=2) if as_json else "\n".join(listing)
        )
        return
    files, title, following = copy_starter(name)
    print(
        json.dumps({"command": "init", "files": files})
        if as_json
        else f"Wrote {', '.join(files)}\n{title}\nNext: {following}"
    )


def check(
    mission: o.MissionFile,
    phase: o.Phases = None,
    settings: o.Settings = None,
    plugin: o.Plugins = None,
    workers: o.Workers = None,
    as_json: o.Json = False,
) -> None:
    """Validate a mission, and print what was understood."""
    loaded = o.load_mission(mission, settings, plugin)

    from tuner.cli.printing import check_lines, finish
    from tuner.execution.choose import Where, usable_cores
    from tuner.report.understanding import understand
    from tuner.results.commands import command_line, mission_words, repeated
    from tuner.study import log

    found = understand(loaded, loaded._select(phase), Where(workers=workers).workers or usable_cores())
    for text in found["warnings"]:
        log.warning(text)
    finish(
        found,
        as_json,
        check_lines(found),
        command_line(["run", *mission_words(loaded), *repeated("--phase", phase)]),
    )


def report(folder: o.ResultsFolder, as_json: o.Json = False) -> None:
    """Write DIR/report.html."""
    from tuner.cli.printing import finish, near
    from tuner.report.page import write_report
    from tuner.results.commands import command_line
    from tuner.results.reader import Results
    from tuner.study import log

    results = Results(folder)
    if not results.complete:
        log.warning("this folder is incomplete, and the report says so")
    path = write_report(results)
    exportable = (
        results.complete
        and results.manifest["command"] in ("tune", "montecarlo", "run")
        and results.verdict != "fail"
    )
    following = command_line(["export", folder, "--format", "c"]) if exportable else "open it in a browser"
    finish(
        {"command": "report", "path": path, "complete": results.complete},
        as_json,
        [f"Report: {near(path)}"],
        following,
    )


def export(
    folder: o.ResultsFolder,
    form: Annotated[
        str | None,
        Option(
            "--format",
            metavar="F",
            help="json (the default), csv, c, flight-c, fprime, cfs, vectors, schedule or template; aem or stk for"
            " a history.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option("--out", metavar="PATH", help="The file or folder to write; by default in DIR/export."),
    ] = None,
    precision: Annotated[
        str | None, Option("--precision", metavar="TYPE", help="For C: float (the default) or double.")
    ] = None,
    fixed_point: Annotated[
        str | None, Option("--fixed-point", metavar="Q", help="For C: a format such as Q16.16, or auto.")
    ] = None,
    template: Annotated[
        Path | None, Option("--template", metavar="FILE", help="Your own Jinja template.")
    ] = None,
    span: Annotated[
        str | None, Option("--span", metavar="TIME", help="For a schedule; by default the whole phase.")
    ] = None,
    phase: o.Phases = None,
    settings: o.Settings = None,
    force: o.Force = False,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Write the gain table or the code for flight software, or a history for other tools."""
    from tuner.cli.printing import finish, near
    from tuner.export import attitude, write
    from tuner.export.numbers import Storage
    from tuner.inputs.fields import Choice, Quantity
    from tuner.results.commands import command_line, repeated
    from tuner.results.quoting import shell_words
    from tuner.results.reader import Results
    from tuner.study import log

    form = Choice((*write.DEFAULT_NAMES, *attitude.DEFAULT_NAMES)).read_option(
        "--format", form or ("template" if template else "json")
    )
    if form in attitude.DEFAULT_NAMES:
        if precision or fixed_point or template or span or settings:
            raise InputError(
                f"--format {form}: it writes a history as it is, so it takes only --out and --phase"
            )
        done = attitude.export_attitude(Results(folder), form, out, phase or (), overwrite)
        for text in done["warnings"]:
            log.warning(text)
        lines = [f"Wrote {done['rows']:,} attitudes to {near(done['files'][0])}.", *done["histories"]]
        finish(done, as_json, lines, "open it in your orbit or visualisation tool")
        return
    storage = (
        Storage(Choice(("float", "double")).read_option("--precision", precision or "float"), fixed_point)
        if precision or fixed_point
        else None
    )
    done = write.export(
        Results(folder),
        form,
        out,
        phases=phase or (),
        overrides=o.overrides(settings),
        storage=storage,
        template=template,
        span_s=(span and Quantity("s", '"6 h"', positive=True).read_option("--span", span)) or None,
        force=force,
        overwrite=overwrite,
    )
    for text in done["warnings"]:
        log.warning(text)
    lines = [f"Wrote {', '.join(map(near, done['files']))}. Verdict: {done['verdict']}."]
    if form == "flight-c":
        lines = [
            f"Wrote the flight code {done['digest']} to {near(done['folder'])}. Verdict: {done['verdict']}."
        ]
        finish(done, as_json, lines, shell_words(["make", "-C", near(done["folder"]), "check"]))
        return
    if "crc32" in done:
        lines.append(f"CRC-32 {done['crc32']}. Largest relative rounding error {done['rounding_error']:.2g}.")
    if "layout_id" in done:
        lines.append(f"Layout ID {done['layout_id']}.")
    same = [*repeated("--set", settings), *repeated("--phase", phase)]
    if force:
        same.append("--force")
    finish(
        done,
        as_json,
        lines,
        (
            "run your flight code on them"
            if form == "vectors"
            else command_line(["export", folder, "--format", "vectors", *same])
        ),
    )


def schema(
    keys: Annotated[bool, Option("--keys", help="Print the key reference, in Markdown.")] = False,
) -> None:
    """Print the mission file's JSON Schema, for editors."""
    from tuner.mission.schema.reference import json_schema, key_reference

    print(key_reference() if keys else json_schema(), end="")

"""One self-contained HTML page."""

import json
from pathlib import Path

import jinja2
from plotly.offline import get_plotlyjs

from tuner.report import fit_parts, review_wording, wording
from tuner.report.figures import figures
from tuner.results.commands import command_line, own_words
from tuner.results.files import write_bytes
from tuner.results.reader import Results


def write_report(results: Results) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tuner.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    manifest, summaries = results.manifest, results.summary.get("phases", {})
    page = environment.get_template("page.html.j2").render(
        manifest=manifest,
        summary=results.summary,
        phases={name: summaries.get(name, {}) for name in results.phases},
        figures={
            phase: [json.loads(figure.to_json()) for figure in found.values()]
            for phase, found in figures(results).items()
        },
        command=command_line(own_words(results)),
        words=wording,
        fitting=fit_parts,
        review=review_wording,
        plotly=get_plotlyjs(),
    )
    write_bytes(path := results.path / "report.html", page.encode())
    return path

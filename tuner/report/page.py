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
from tuner.results.schema import PhaseSummary, SearchSummary

_OPTIONAL_FIELDS = PhaseSummary.__optional_keys__ | SearchSummary.__optional_keys__


class _Absent(jinja2.StrictUndefined):
    """The page may ask whether an optional field is there. Any other use of a missing name is an error."""

    def __bool__(self) -> bool:  # type: ignore[override]
        if self._undefined_name not in _OPTIONAL_FIELDS:
            self._fail_with_undefined_error()
        return False


def write_report(results: Results) -> Path:
    """Write the folder's report.html, and return its path."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tuner.report", "."),
        undefined=_Absent,
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html.j2").render(
        manifest=results.manifest,
        verdict=results.verdict,
        flight_code=results.summary.get("flight_code"),
        warnings=results.summary.get("warnings", []),
        phases={name: results._phase_summary(name) for name in results.phases},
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

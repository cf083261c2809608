"""One self-contained HTML page."""

import json
import re
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape
from plotly.offline import get_plotlyjs

from tuner.report import budget_wording, fit_parts, review_wording, sweep_wording, verification, wording
from tuner.report.figures import figures
from tuner.report.playback import playback_data
from tuner.results.commands import command_line, own_words
from tuner.results.files import write_bytes
from tuner.results.points import sweep_holding
from tuner.results.reader import Results
from tuner.results.schema import PhaseSummary, SearchSummary

_OPTIONAL_FIELDS = PhaseSummary.__optional_keys__ | SearchSummary.__optional_keys__


class _Absent(jinja2.StrictUndefined):
    """The page may ask whether an optional field is there. Any other use of a missing name is an error."""

    def __bool__(self) -> bool:  # type: ignore[override]
        if self._undefined_name not in _OPTIONAL_FIELDS:
            self._fail_with_undefined_error()
        return False


def _with_code_marked(value: Any) -> Any:
    """Return a text with what it quotes in backticks set as code, as messages do for the terminal."""
    if not isinstance(value, str) or isinstance(value, Markup) or "`" not in value:
        return value
    return Markup(re.sub(r"`([^`\n]+)`", r'<code class="quoted">\1</code>', str(escape(value))))


def _point_name(results: Results) -> str:
    """Return which point of a sweep a folder is, or nothing if it is none."""
    if (sweep := sweep_holding(results.path)) is None:
        return ""
    number = int(results.path.resolve().name)
    points = Results(sweep).summary.get("sweep", {}).get("points", [])
    return f"point {number}" + (f" ({points[number]['name']})" if number < len(points) else "")


def write_report(results: Results) -> Path:
    """Write the folder's report.html, and its verification table as CSV. Return the page's path."""
    phases = {name: results._phase_summary(name) for name in results.phases}
    rows = verification.verified(phases)
    table_csv = verification.as_csv(rows) if rows else ""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tuner.report", "."),
        undefined=_Absent,
        autoescape=True,
        finalize=_with_code_marked,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["like"] = fnmatchcase
    page = environment.get_template("page.html.j2").render(
        manifest=results.manifest,
        verdict=results.verdict,
        flight_code=results.summary.get("flight_code"),
        warnings=results.summary.get("warnings", []),
        phases=phases,
        verification=rows,
        verification_csv=table_csv,
        figures={
            phase: {name: json.loads(figure.to_json()) for name, figure in found.items()}
            for phase, found in figures(results).items()
        },
        playbacks={name: data for name in results.phases if (data := playback_data(results, name))},
        point_name=_point_name(results),
        settings=[
            value
            for flag, value in pairwise(results.manifest.get("mission_arguments", ()))
            if flag == "--set"
        ],
        command=command_line(own_words(results)),
        words=wording,
        budgeting=budget_wording,
        sweeps=sweep_wording,
        summary=results.summary,
        fitting=fit_parts,
        review=review_wording,
        plotly=get_plotlyjs(),
    )
    if rows and results.complete:
        write_bytes(results.path / verification.CSV_NAME, table_csv.encode())
    write_bytes(path := results.path / "report.html", page.encode())
    return path

"""The timeline of a day, and the tables of scoped requirements."""

import shutil

import numpy as np
import pytest

import tuner
from tests.report.browser import rendered
from tests.simulation.test_passes import day, site
from tests.support import BDOT, DATA, SMALL_SEARCH, fly, mission
from tuner.api.commands import tune_and_test
from tuner.cli.printing import study_lines
from tuner.report.page import write_report
from tuner.report.thinning import extremes

BATTERY = {"battery": {"capacity": "30 W h", "load": "3 W"}}


def required(name, metric, **more):
    return {"id": name, "metric": metric, "probability": 0.5, **more}


JUDGED = BATTERY | {
    "initial.attitude": "target",
    "steady_after": "60 s",
    "requirements": [
        required("A-1", "pointing_max", during="rest", settle="200 s", below="2 deg"),
        required("A-<2>", "pointing_max", during=["at_a", "a"], below="1 deg"),
        required("E-1", "battery_min_fraction", above=0.5),
        required("W-1", "wheel_peak_fraction", below=0.8),
    ],
}


def limit_line(figure, name):
    (line,) = (trace for trace in figure.data if (trace.name or "").startswith(f"{name}: "))
    return np.reshape(line.x, (-1, 3))[:, :2], line.y[0]


def test_each_limit_is_drawn_where_it_is_judged():
    results = tuner.simulate(mission(day(), JUDGED))
    figure = tuner.figures(results)["p"]["timeline"]
    first, _ = results.summary["phases"]["p"]["timeline"]["passes"]
    spans_s, level = limit_line(figure, "A-&lt;2&gt;")
    assert level == pytest.approx(1)
    np.testing.assert_allclose(spans_s, [[first["start_s"], first["end_s"]]], atol=1)
    spans_s, level = limit_line(figure, "A-1")
    assert spans_s[0, 0] == pytest.approx(200, abs=1)
    assert spans_s[1, 0] == pytest.approx(first["end_s"] + 200, abs=2)
    assert limit_line(figure, "E-1")[1] == 50
    assert figure.layout.yaxis.ticktext == (
        *("mode rest", "mode at_a", "mode at_b"),
        *("pass of a", "pass of b", "eclipse"),
    )
    dom, logged = rendered(write_report(results))
    assert logged == []
    assert "Timeline of the nominal case" in dom
    assert "_judged_s" not in dom


def test_a_missed_pass_shows_the_error_that_is_judged():
    """The body stays on the target of its present mode, which is not the one that the requirement is about."""
    late = {
        "modes.rest.switch": [{"to": name, "when": "time", "above": "99 min"} for name in ("at_a", "at_b")]
    }
    table = (
        tuner.simulate(mission(day(), JUDGED, late)).timeline["p"].dropna(subset="requirement_1_error_deg")
    )
    assert table["error_deg"].max() < 1
    np.testing.assert_allclose(table["requirement_1_error_deg"], 60, atol=1)


def test_a_pass_between_two_rows_of_the_history_is_drawn():
    changes = day(), JUDGED, {"sites.a": site(0, least_deg=89), "duration": "2 d", "control_period": "0.5 s"}
    results = tuner.simulate(mission(*changes))
    history = results.trajectory["p"]
    passes = [each for each in results.summary["phases"]["p"]["timeline"]["passes"] if each["site"] == "a"]
    assert (history["site_a_elevation_deg"] > 89).sum() < len(passes)
    assert len(limit_line(tuner.figures(results)["p"]["timeline"], "A-&lt;2&gt;")[0]) == len(passes)
    np.testing.assert_array_equal(history["q1"], fly(*changes)[0]["q1"])


def test_thinning_keeps_a_short_stretch_and_its_gaps():
    values = np.full(100_000, np.nan)
    values[[5000, 5002]] = 1.0
    assert {4999, 5000, 5001, 5002, 5003} <= set(extremes(values))


def test_a_run_has_the_nominal_timeline_and_bands_of_the_error_from_each_mode():
    spread = {"dispersions": {"spacecraft.inertia": {"within": "2 %"}}}
    results = tune_and_test(
        mission(day(), JUDGED, spread, SMALL_SEARCH, {"tuning.max_runs": 1}), cases=8, out="out"
    )
    figures = tuner.figures(results)["p"]
    assert next(iter(figures)) == "timeline"
    assert len(results.cases["p"]) == 8
    bands = results.bands["p"]
    assert bands["mode_error_p50_deg"][bands["mode_at_a_fraction"] == 1].iloc[-1] < 1
    assert "present" in figures["bands"].layout.yaxis2.title.text
    text = "\n".join(study_lines(results.summary))
    assert "A-1: pointing_max below 2 deg during rest (after 200 s to settle) in 50 % of cases" in text
    assert "_judged_s" not in text
    assert "_occasion_s" not in text


@pytest.mark.parametrize(
    "changes",
    [BATTERY, {"target.primary": {"body": "z", "toward": {"latitude": "0 deg", "longitude": "0 deg"}}}],
)
def test_a_battery_or_a_site_alone_has_a_timeline(changes):
    assert list(tuner.figures(tuner.simulate(mission(BDOT, changes)))["p"]) == ["timeline", "history"]


def test_old_folders_still_open():
    for manifest in (DATA / "format-1").rglob("manifest.json"):
        folder = shutil.copytree(manifest.parent, manifest.parent.name)
        assert write_report(tuner.open_results(folder)).exists()

import json
import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tuner
from tests.report.browser import chromium, rendered
from tests.support import BDOT, PD, PID, SMALL_SEARCH, SPREAD, mission, source
from tuner.api.commands import tune_and_test
from tuner.report import campaign_figures, history_figures
from tuner.report.page import write_report
from tuner.report.understanding import understand

HOSTILE = '</script><img src=x onerror="document.title=1">'


def test_the_page_draws_every_figure_offline_and_keeps_names_as_text():
    phase = source(PD, {"requirements": [{"metric": "fitness", "below": "1 h", "probability": 0.8}]})[
        "phases"
    ]["p"]
    results = tune_and_test(
        mission(SPREAD, SMALL_SEARCH, {"tuning.max_runs": 1, "phases": {HOSTILE: phase}, "name": HOSTILE}),
        cases=100,
        out="out",
    )
    figures = tuner.figures(results)[HOSTILE]
    assert list(figures) == [
        "margins",
        "convergence",
        "gain_spread",
        "sensitivity",
        "bands",
        "distribution_1",
        "drivers_1",
        "budget_pointing",
        "worst_history",
    ]
    dom, logged = rendered(write_report(results))
    assert dom.count('js-plotly-plot"') == len(figures)
    assert logged == []
    assert "<img" not in dom
    sections = ["verification", "behaviour", "budgets", "gains", "spread", "inputs", "search"]
    assert re.findall(r'<(?:h2|details) id="(\w+)"', dom) == re.findall(r'href="#(\w+)"', dom) == sections
    assert '<details id="search">' in dom  # folded
    with chromium() as browser:
        browser.open(results.path / "report.html")
        browser.drag("a[href='#search']")
        widths = "[...document.querySelectorAll('.figure .main-svg')].map((svg) => svg.clientWidth)"
        for _ in range(300):  # Plotly resizes them a moment later.
            if len(found := set(browser.run(widths))) == 1:
                break
            time.sleep(0.1)
    assert len(found) == 1  # The folded figures open as wide as the rest.


def test_histories_and_sweeps_have_their_figures():
    assert list(tuner.figures(tuner.simulate(mission(PID)))["p"]) == ["history"]
    swept = tuner.sweep(
        mission(BDOT),
        {
            "phases.p.gains.k": [1e5, 1e4],
            "phases.p.variant": ["classic", "orthogonal"],
            "orbit.raan": ["0 deg"],
        },
    )
    np.testing.assert_array_equal(
        tuner.figures(swept)["p"]["sweep_fitness_s"].data[0].z.T.ravel(), swept.sweep["p"]["fitness_s"]
    )
    assert "orthogonal" in write_report(swept).read_text("utf-8")


def test_an_incomplete_folder_says_so():
    manifest = tuner.simulate(mission(BDOT), out="out").manifest
    Path("out/manifest.json").write_text(json.dumps(manifest | {"complete": False}))
    Path("out/summary.json").unlink()
    assert "This folder is incomplete" in write_report(tuner.open_results("out")).read_text("utf-8")


def test_figures_stay_small_at_100_000_cases_and_hide_no_peak():
    values = np.random.default_rng(0).normal(size=100_000)
    cases = pd.DataFrame({"case": range(100_000), "status": "ok", "x": values, "fitness_s": values})
    histogram = campaign_figures.distribution(cases, "fitness_s", {"side": "below", "threshold": 1})
    assert [bar.y.sum() for bar in histogram.data] == [(values < 1).sum(), (values >= 1).sum()]
    assert (
        len(
            histogram.to_json()
            + campaign_figures.drivers(cases, "fitness_s", [{"column": "x"}], None).to_json()
        )
        < 150_000
    )
    line = history_figures.history(pd.DataFrame({"t_s": cases["case"], "pointing_error_deg": values})).data[0]
    assert (len(line.y) < 2500, line.y.max()) == (True, values.max())


def test_check_gives_the_textbook_figures():
    of = mission(
        BDOT,
        {
            "environment.field": {"model": "axial-dipole", "g10": "-30 uT"},
            "spacecraft.residual_dipole": "[1, 0, 0] A m^2",
            "environment.gravity": "point-mass",
        },
    )
    found, radius_m = understand(of, of._select(None), 2), 6378137 + 550e3
    assert found["orbit"]["period_s"] == pytest.approx(5739, abs=0.1)
    assert found["disturbance_N_m"]["gravity-gradient"] == pytest.approx(
        1.5 * 3.986e14 / radius_m**3 * np.array([0.01, 0.02, 0.01]), rel=0.01
    )
    assert found["control_N_m"]["magnetorquers"] == pytest.approx(
        0.3 * np.sqrt(2) * 30e-6 * (6371200 / radius_m) ** 3, rel=0.01
    )
    assert "exceeds the control torque about y and z" in found["warnings"][0]
    assert "drag torque" in found["left_out"]

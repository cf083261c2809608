"""What a review board reads first: the verification table, and the campaign against each limit."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tuner
from tests.support import BDOT, CAMPAIGNS, DATA, PID, SPREAD, WHEELS, mission, source
from tuner.report.page import write_report

REQUIREMENTS = [
    {"id": "=A-1", "metric": "final_rate", "below": "100 deg/s", "probability": 0.5},
    {"metric": "rate_max", "below": "6 deg/s", "probability": 0.9},
    {"metric": "detumble_time", "below": "200 s", "probability": 0.5},
]


@pytest.fixture
def campaign():
    judged = {"requirements": REQUIREMENTS, "detumbled": {"rate": "1 deg/s"}}
    return tuner.montecarlo(mission(BDOT, SPREAD, judged), cases=20)


def visible_text(page):
    return re.sub(r"<(script|style).*?</\1>", "", page.read_text("utf-8"), flags=re.DOTALL)


def test_the_csv_follows_from_the_cases(campaign):
    write_report(campaign)
    table = pd.read_csv(campaign.path / "verification.csv", index_col="id")
    cases = campaign.cases["p"]
    assert list(table.index) == ["'=A-1", "p-2", "p-3"]
    peak = table.loc["p-2"]
    reached = np.sort(cases["rate_max_deg_s"])[17]  # 90 % of 20 cases
    assert peak[["limit", "reached", "margin"]].tolist() == pytest.approx([6, reached, 6 - reached])
    assert peak[["passed", "cases", "unit"]].tolist() == [(cases["rate_max_deg_s"] < 6).sum(), 20, "deg/s"]
    assert table["verdict"].tolist() == ["pass", "fail", "fail"]
    assert table.loc["p-3"][["reached", "margin"]].isna().all()  # No case detumbles.


def test_the_worst_case_is_that_of_the_tightest_requirement_and_each_limit_is_drawn(campaign):
    summary = campaign.summary["phases"]["p"]["montecarlo"]
    assert summary["shown_case"] == {
        "case": summary["requirements"][2]["worst_cases"][0]["case"],
        "requirement": 2,
    }
    figure = tuner.figures(campaign)["p"]["bands"]
    levels = {trace.name: trace.y[0] for trace in figure.data if trace.mode == "lines+text"}
    assert levels == pytest.approx({"=A-1: final_rate": 100, "p-2: rate_max": 6, "detumbled": 1})
    assert [shape.x0 for shape in figure.layout.shapes] == [200]


def test_the_bands_of_limited_signals_follow_the_worst_cases_own_history():
    gains = json.loads((DATA / "starter-gains.json").read_text())["day"]
    more = {"phases.day.duration": "20 min", "simulation.record_every": "5 s"}
    more["phases.day.requirements"] = [
        {"metric": metric, side: limit, "probability": 0.5}
        for metric, side, limit in (
            ("keep_out_camera", "above", "0 deg"),
            ("battery_min_fraction", "above", 0.5),
            ("attitude_estimate_max", "below", "1 deg"),
            ("wheel_peak_fraction", "below", 0.9),
        )
    ]
    day = tuner.load(CAMPAIGNS / "day.toml", more)
    results = tuner.montecarlo(day, gains=gains, cases=3)
    case = results.summary["phases"]["day"]["montecarlo"]["shown_case"]["case"]
    replayed = tuner.simulate(day, gains=gains, case=case)
    history = replayed.trajectory["day"]
    bands = results.bands["day"]
    estimate_error_deg = np.linalg.norm(history.filter(regex="^estimate_error_._deg"), axis=1)
    assert bands["estimate_error_worst_case_deg"][1:].to_numpy() == pytest.approx(
        estimate_error_deg[1:], rel=1e-3
    )
    for signal, unit in (("keep_out_camera", "deg"), ("battery", "fraction")):
        assert bands[f"{signal}_worst_case_{unit}"].to_numpy() == pytest.approx(
            history[f"{signal}_{unit}"].to_numpy()
        )
    wheels = replayed.timeline["day"].set_index("t_s").filter(regex="^wheel_._fraction").abs().max(axis=1)
    assert bands["wheel_worst_case_fraction"].to_numpy() == pytest.approx(
        wheels[bands["t_s"]].to_numpy(), abs=1e-3
    )


def test_backticks_become_code():
    results = tuner.simulate(mission(PID))
    summary = results.summary | {"warnings": ["run `tuner <b>` again"]}
    Path(results.path, "summary.json").write_text(json.dumps(summary))
    text = visible_text(write_report(tuner.open_results(results.path)))
    assert '<code class="quoted">tuner &lt;b&gt;</code>' in text
    assert "`" not in text
    assert not (results.path / "verification.csv").exists()


def test_more_cases_renew_a_report_that_is_there():
    judged = mission(
        BDOT, SPREAD, {"requirements": [{"metric": "final_rate", "below": "99 deg/s", "probability": 0.8}]}
    )
    write_report(tuner.montecarlo(judged, cases=4, out="out"))
    assert pd.read_csv("out/verification.csv")["verdict"].tolist() == ["not shown"]
    tuner.montecarlo(judged, cases=20, out="out")
    assert pd.read_csv("out/verification.csv")["verdict"].tolist() == ["pass"]


def test_a_case_that_never_begins_has_a_report_and_a_notice():
    first = source({"detumbled": {"rate": "0.1 deg/s"}})["phases"]["p"]
    second = source(PID, {"start": {"after": "p", "when": "detumbled"}, "estimator": "mekf"})["phases"]["p"]
    sensors = {"gyro.noise": "0.01 deg/s", "star_tracker": {"boresight": "-z", "cross_noise": "10 arcsec"}}
    chained = mission(WHEELS, sensors, {"phases": {"p": first, "q": second}})
    assert "not_reached" in visible_text(write_report(tuner.simulate(chained, phases="q")))
    assert "never begin" in visible_text(write_report(tuner.montecarlo(chained, cases=2, phases="q")))

"""`run` keeps the history of the very case that its campaign found worst."""

import numpy as np
import pandas as pd
import pytest

import tuner
from tests.support import BDOT, SMALL_SEARCH, SPREAD, mission, source
from tuner.api.commands import tune_and_test

NOISY = {"magnetometer.noise": "200 nT", "tuning.max_runs": 1}
LOOSE = {"requirements": [{"metric": "final_rate", "below": "50 deg/s", "probability": 0.6}]}
CONE = {"keep_out.camera": {"body": "z", "away_from": "sun", "angle": "25 deg"}}


def run(*changes, **options):
    return tune_and_test(mission(BDOT, SPREAD, SMALL_SEARCH, NOISY, LOOSE, *changes), out="out", **options)


def assert_same_case(results, phase="p"):
    summary = results.summary["phases"][phase]
    worst = summary["worst"]
    assert worst["case"] == summary["montecarlo"]["worst_cases"][0]["case"]
    assert len(results.cases[phase]) == summary["montecarlo"]["cases"]
    row = results.cases[phase].iloc[worst["case"]]
    assert worst["status"] == row["status"]
    np.testing.assert_array_equal(
        np.array(list(worst["metrics"].values()), float), row[list(worst["metrics"])].to_numpy(float)
    )
    return summary


@pytest.mark.parametrize("sampling", ["random", "latin-hypercube", "sobol"])
def test_the_worst_case_is_the_campaigns_own(sampling):
    results = run(cases=16, sampling=sampling)
    summary = assert_same_case(results)
    case = summary["worst"]["case"]
    assert summary["playback"]["case"] == case
    assert "worst_timeline" not in summary
    again = tuner.simulate(
        mission(BDOT, SPREAD, SMALL_SEARCH, NOISY, LOOSE),
        gains=results,
        case=case,
        cases=16,
        sampling=sampling,
        out="again",
    )
    pd.testing.assert_frame_equal(pd.read_parquet("out/p/worst.parquet"), again.trajectory["p"])


def test_it_is_found_in_a_campaign_that_chose_its_own_size():
    strict = {"requirements": [{"metric": "final_rate", "below": "50 deg/s", "probability": 0.9}]}
    assert "first_look" in assert_same_case(run(strict, cases="auto"))["montecarlo"]


def test_its_timeline_stands_beside_the_nominal_one():
    results = run(CONE, cases=16)
    summary = assert_same_case(results)
    assert summary["timeline"]["case"] is None
    assert summary["worst_timeline"]["case"] == summary["worst"]["case"]
    timeline = pd.read_parquet("out/p/worst-timeline.parquet")
    assert list(timeline) == list(results.timeline["p"])
    assert timeline["keep_out_camera_deg"].min() == summary["worst"]["metrics"]["keep_out_camera_deg"]


@pytest.mark.parametrize(("when", "status"), [("end", "ok"), ("detumbled", "not_reached")])
def test_a_later_phase_starts_as_it_did_in_the_campaign(when, status):
    later = source(BDOT, LOOSE, {"start": {"after": "p", "when": when}})["phases"]["p"]
    coast = {"law": "none", "gains": None, "detumbled": {"rate": "6 deg/s", "hold": "10 s"}}
    results = run(coast, {"phases.later": later}, cases=16)
    summary = assert_same_case(results, "later")
    assert summary["worst"]["status"] == status
    assert ("playback" in summary) == (status == "ok")


def test_a_case_that_ended_early_adds_no_warning():
    upset = {"events": [{"at": "100 s", "add_rate": "[40, 0, 0] deg/s"}], "stop_if.rate_above": "30 deg/s"}
    results = run(upset, cases=16)
    assert assert_same_case(results)["worst"]["status"] != "ok"
    assert pd.read_parquet("out/p/worst.parquet")["t_s"].max() < 110
    assert not any("the run ended" in warning for warning in results.summary["warnings"])

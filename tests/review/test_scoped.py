"""Margins and sweeps of a phase with sites, loads and scoped requirements."""

import pytest

import tuner
from tests.short_day import DAY, TALKING
from tests.support import mission

CHARGED = {"metric": "battery_final_fraction", "above": 0.9, "probability": 0.5}


def test_the_margin_of_a_modes_load_is_what_the_battery_has_left():
    day = mission(DAY, {"requirements": [CHARGED]})
    metrics = tuner.simulate(day).summary["phases"]["p"]["simulate"]["metrics"]
    most_W = 5 + (metrics["battery_final_fraction"] - 0.9) * 36000 / (600 * metrics["mode_talk_fraction"])
    row = tuner.margins(day, of=["phases.p.modes.talk.load"], cases=2).margins["p"].iloc[0]
    assert row["high_held"] == pytest.approx(most_W, rel=0.03)


def test_a_margin_does_not_run_on_where_there_is_no_pass_to_judge():
    row = tuner.margins(mission(DAY), of=["sites.Home-1.latitude"], cases=2).margins["p"].iloc[0]
    assert row["high_held"] < 0.8  # rad; the phase ends at a latitude of 0.65, and sees a little further


def test_a_requirement_has_no_margin_of_its_own():
    day = mission(DAY, {"requirements.0.settle": "10 s"})
    with pytest.raises(tuner.InputError, match="tuner sweep"):
        tuner.margins(day, of=["phases.p.requirements.0.settle"], cases=2)


def test_a_case_without_a_pass_still_fails_a_sweep_by_another_requirement():
    day = mission(DAY, {"requirements": [TALKING, CHARGED], "sites.Home-1.latitude": "-60 deg"})
    table = tuner.sweep(day, {"battery.load": ["1 W", "50 W"]}).sweep["p"]
    assert table["pass_fraction"].fillna(-1).tolist() == [-1, 0]

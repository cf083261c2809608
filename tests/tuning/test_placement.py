"""A winner near a failure is moved away from it, but only where that costs under 10 % of fitness."""

import pytest

import tuner
from tests.support import mission
from tests.tuning.test_requirements import DAMPING, required, tune_summary, verdict_of
from tuner.report.wording import search_lines
from tuner.tuning import tune


def tuned_with_and_without(of, monkeypatch):
    placed = tuner.tune(of)
    monkeypatch.setattr(tune, "better_placed", lambda *arguments: None)
    return placed, tuner.tune(of, out="least-fitness")


def failures(of, gain):
    """Return the most cases of 200 that fail a requirement."""
    campaign = tuner.montecarlo(of, gains={"p": {"k_omega": gain}}, cases=200).summary["phases"]["p"][
        "montecarlo"
    ]
    return max(each["cases"] - each["passed"] for each in campaign["requirements"])


def test_a_gain_on_a_flat_fitness_is_moved_until_it_has_its_margin(monkeypatch):
    of = mission(DAMPING, required("7900 s", "12 mA"))
    placed, least = tuned_with_and_without(of, monkeypatch)
    gain = placed.gains["p"]["k_omega"]
    assert failures(of, 1.5 * least.gains["p"]["k_omega"]) > 10
    assert max(failures(of, 1.5 * gain), failures(of, gain / 1.5)) <= 10
    assert verdict_of(of, placed) == "pass"

    moved = tune_summary(placed)["moved_for_margin"]
    ratio = tune_summary(placed)["validation_fitness_s"] / tune_summary(least)["validation_fitness_s"]
    assert moved == {"gains": ["k_omega"], "fitness_change": pytest.approx(ratio - 1, abs=2e-3)}
    assert ratio < 1.1
    assert any("moved to give k_omega a wider margin" in line for line in search_lines(tune_summary(placed)))


@pytest.mark.parametrize(
    "limits",
    [("7900 s", "2 mA"), ("6000 s", "3.5 mA"), ("7900 s", "1 A")],
    ids=["too dear", "no such gain", "no need"],
)
def test_otherwise_the_winner_stays(limits, monkeypatch):
    placed, least = tuned_with_and_without(mission(DAMPING, required(*limits)), monkeypatch)
    assert placed.gains == least.gains
    assert "moved_for_margin" not in tune_summary(placed)

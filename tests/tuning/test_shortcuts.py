"""The surrogate spares simulations and loses nothing, and single precision gives way where it is too coarse."""

import numpy as np
import pytest
from scipy.stats import spearmanr

import tuner
from tests.support import FREE, PID, mission
from tuner.api.commands import tune_and_test
from tuner.tuning import objective
from tuner.tuning.surrogate import Surrogate
from tuner.tuning.tasks import SHORTFALL_SCALE_S

SLEW = (
    PID
    | FREE
    | {
        "magnetorquers": None,
        "gains": {"k_i": 0},
        "initial": {"attitude": "target", "rate": "target"},
        "dispersions": {"initial.attitude": {"cone": "30 deg"}},
        "duration": "120 s",
        "steady_after": "90 s",
    }
)


FIXED = {
    "target.primary": {"body": "z", "toward": [1, 2, 3]},
    "target.secondary": {"body": "x", "toward": [3, -1, 0]},
}


def summary_of(results):
    return results.summary["phases"]["p"]["tune"]


@pytest.mark.parametrize("seed", range(3))
def test_the_surrogate_ranks_a_bowl_with_a_cliff_and_an_idle_gene(seed):
    def scores(positions):
        bowl = 1 + ((positions[:, :3] - 0.4) ** 2 * [30, 10, 3]).sum(axis=1)
        return np.where(positions[:, 0] > 0.6, SHORTFALL_SCALE_S * positions[:, 0], bowl)

    known, new = np.random.default_rng(seed).random((2, 150, 4))
    assert spearmanr(Surrogate(known, scores(known)).ranks(new), scores(new)).statistic > 0.9


def test_a_search_simulates_under_half_the_sets_and_finds_as_good_gains():
    of = mission(SLEW, {"gains": {}})
    quick = summary_of(tuner.tune(of))
    whole = summary_of(tuner.tune(of.with_overrides({"tuning.drop_hopeless": False})))
    assert quick["simulations"] < 0.5 * whole["simulations"]
    assert quick["unseen_fitness_s"] < 1.02 * whole["unseen_fitness_s"]


def test_a_surrogate_that_flatters_every_set_makes_no_elite(monkeypatch):
    monkeypatch.setattr(Surrogate, "scores_at", lambda self, ranks: np.zeros(len(ranks)))
    real = objective.RunObjective._shortlisted_scores
    predicted_counts = []

    def watched(self, gains):
        scores = real(self, gains)
        is_predicted = np.array([row.tobytes() not in self._seen for row in gains])
        predicted_counts.append(is_predicted.sum())
        assert (scores[is_predicted] > np.sort(list(self._seen.values()))[4]).all()
        return scores

    monkeypatch.setattr(objective.RunObjective, "_shortlisted_scores", watched)
    tuner.tune(mission(SLEW, {"tuning": {"max_generations": 5, "max_runs": 1}}))
    assert sum(predicted_counts) > 100


@pytest.mark.parametrize(("limit", "precision"), [("0.01 deg", "single"), ("0.002 arcsec", "double")])
def test_a_limit_that_is_too_fine_for_single_precision_is_searched_again_in_double(limit, precision):
    required = {"requirements": [{"metric": "pointing_max", "below": limit, "probability": 0.95}]}
    small = {"tuning": {"population": 24, "stall_generations": 6, "max_runs": 4, "validation_cases": 16}}
    found = tune_and_test(mission(SLEW, FIXED, required, small))
    assert found.verdict == "pass"
    assert all(row["holds"] for row in found.summary["phases"]["p"]["ranges"]["rows"])
    summary = summary_of(found)
    assert (summary["precision"], summary["requirements"]) == (precision, "met")
    assert any("made again in double" in text for text in found.summary["warnings"]) == (
        precision == "double"
    )


@pytest.mark.parametrize(("noise", "is_repeated"), [("0.01 deg", False), ("0 deg", True)])
def test_a_trade_of_an_error_that_single_precision_cannot_resolve_is_searched_again(noise, is_repeated):
    small = {
        "tuning": {"population": 16, "stall_generations": 5, "max_generations": 8, "validation_cases": 8}
    }
    of = mission(SLEW, FIXED, small, {"knowledge.attitude_noise": noise})
    found = tuner.tradeoff(of, metrics=["pointing_max", "wheel_peak_fraction"])
    assert any("made again in double" in text for text in found.summary["warnings"]) == is_repeated

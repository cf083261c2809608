import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tuner
from tests.support import CAMPAIGNS, FREE, PD, PID, SMALL_SEARCH, SPREAD, WHEELS, mission
from tuner.tuning import objective

DETUMBLE = {**SPREAD, **SMALL_SEARCH, "law": "bdot", "duration": "3000 s", "gains.k": {"search": [1e2, 1e8]}}


def test_the_picosat_is_tuned_to_point_at_nadir_and_passes_its_campaign():
    smaller = {"tuning": {"max_generations": 20, "max_runs": 2}}  # less passes for some seeds only
    picosat = tuner.load(CAMPAIGNS / "picosat.toml", smaller)
    tuned = tuner.tune(picosat, phases="nadir", workers=1)
    notes = tuned.summary["phases"]["nadir"]["tune"]["notes"]
    assert [name for name, note in notes.items() if note == "no effect"] == ["k1[2]", "k2[0]"]
    assert (tuned.gains["nadir"]["k1"][2], tuned.gains["nadir"]["k2"][0]) == (1e-10, 1e-10)
    campaign = tuner.montecarlo(picosat, phases="nadir", gains=tuned)
    assert campaign.verdict == "pass"
    assert campaign.cases["nadir"]["pointing_mean_deg"].median() < 10


def test_the_result_is_the_best_on_a_fine_grid_and_the_same_on_any_worker_count():
    one, two = (tuner.tune(mission(DETUMBLE), workers=workers, out=f"w{workers}") for workers in (1, 2))
    assert one.gains == two.gains != tuner.tune(mission(DETUMBLE), seed=1).gains
    pd.testing.assert_frame_equal(one.generations["p"], two.generations["p"], check_exact=True)
    grid = tuner.sweep(
        mission(DETUMBLE), {"phases.p.gains.k": [one.gains["p"]["k"], *np.geomspace(1e3, 1e8, 16)]}, cases=32
    ).cases["p"]
    fitness = grid.groupby("point")["fitness_s"].mean()
    assert fitness[0] < 1.03 * fitness.min()
    assert one.summary["phases"]["p"]["tune"]["stop_reason"] == "converged"
    assert (one.generations["p"].groupby("run")["best_fitness_s"].diff().dropna() <= 0).all()


def test_no_gains_are_simulated_twice_and_a_finished_search_costs_nothing(monkeypatch):
    seen, real = [], objective.score_task

    def spy(trial, hard, space, numbers, *cutoffs):
        seen.extend((trial.sample.purpose, k) for k in numbers[:, 0])
        return real(trial, hard, space, numbers, *cutoffs)

    monkeypatch.setattr(objective, "score_task", spy)
    first = tuner.tune(mission(DETUMBLE))
    assert len(set(seen)) == len(seen) == first.runs["p"]["evaluations"].sum() / 2
    seen.clear()
    assert tuner.tune(mission(DETUMBLE)).gains == first.gains
    assert seen == []


@pytest.mark.parametrize("algorithm", ["genetic", "cma-es", "particle-swarm"])
def test_an_interrupted_search_ends_with_the_uninterrupted_result(algorithm, monkeypatch):
    of = mission(DETUMBLE, {"tuning.algorithm": algorithm, "tuning.runs_per_round": 1})
    whole, real, calls = (
        tuner.tune(of, out="whole", workers=1),
        objective.RunObjective._simulate,
        iter(range(1000)),
    )

    def failing(self, gains, pace):
        if next(calls) == 10:
            raise KeyboardInterrupt
        return real(self, gains, pace)

    monkeypatch.setattr(objective.RunObjective, "_simulate", failing)
    with pytest.raises(KeyboardInterrupt):
        tuner.tune(of, out="broken", workers=1)
    assert not tuner.open_results("broken").complete
    pd.testing.assert_frame_equal(
        tuner.tune(of, out="broken", workers=1).generations["p"], whole.generations["p"], check_exact=True
    )
    assert next(calls) <= len(whole.generations["p"]) + 1


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"gains.k": {"search": [1e4, 1e5]}}, "k is at its upper bound"),
        ({"tuning.max_runs": 1}, "did not converge"),
        ({"magnetorquers.failed": [1, 2, 3]}, "k has no effect"),
    ],
)
def test_warnings(changes, warning):
    assert warning in " ".join(tuner.tune(mission(DETUMBLE, changes)).summary["warnings"])


def test_a_winner_that_exploits_the_step_is_called_out(monkeypatch):
    from tuner.kernel import rigid_body

    # One step a sample, however fast the body turns, so that the integrator drains its energy.
    monkeypatch.setattr(rigid_body, "SUBSTEP_DENSITY", 1e-3)
    fast = {
        "initial.rate": "[60, 60, 60] deg/s",
        "spacecraft.inertia": "[0.0065, 0.0409, 0.0409] kg m^2",
        "gains.k": {"search": [1, 10]},
    }
    assert "at half the integration step" in " ".join(tuner.tune(mission(DETUMBLE, fast)).summary["warnings"])


LAWS = {
    "bdot": {"law": "bdot", "variant": "normalized", "derivative_cutoff": {"search": ["0.01 Hz", "0.4 Hz"]}},
    "magnetic-pd": PD | {"gains": {}, "filter_cutoff": {"search": "[0.01, 0.4] Hz"}},
    "spin": {"law": "spin", "target.rate": "[0, 2, 0] deg/s", "estimator": "magnetometer-rate"},
    "b-pointing": {"law": "b-pointing", "target.primary": {"body": "x", "toward": "field"}},
    "sdot": {
        "law": "sdot",
        "estimator": "kalman",
        "kalman_torque_noise": {"search": ["1e-9 N m", "1e-5 N m"]},
    },
    "wheel-pid": PID | {"margins": {"separation": 5}, "weights.momentum": 0.1},
    "wheel-damping": WHEELS | {"law": "wheel-damping", "margins": {}},
    "my-law": {"law": "my-law"},
}


@pytest.mark.parametrize("law", LAWS)
def test_every_law_works_in_every_study(law):
    of = mission(
        FREE,
        SPREAD,
        SMALL_SEARCH,
        {"tuning.max_runs": 1},
        LAWS[law],
        plugin=Path(shutil.copy(CAMPAIGNS / "laws" / "my_law.py", ".")),
    )
    tuned = tuner.tune(of)
    campaign = tuner.montecarlo(of, gains=tuned, cases=8).cases["p"]
    assert (campaign["status"] == "ok").all()
    assert tuner.simulate(of, gains=tuned, case=5).cases["p"]["fitness_s"][0] == campaign["fitness_s"][5]
    assert (
        tuner.sweep(of, {"orbit.altitude": ["550 km", "700 km"]}, gains=tuned, cases=8)
        .cases["p"]["fitness_s"][:8]
        .equals(campaign["fitness_s"])
    )
    if margins := tuned.summary["phases"]["p"]["margins"]:
        assert margins["phase_margin_deg"] >= 45
        assert margins["gain_margin_dB"] >= 6


def test_margins_that_no_gains_keep_are_an_error():
    with pytest.raises(tuner.RunError, match=r"phases\.p\.margins"):
        tuner.tune(mission(SMALL_SEARCH, PID, {"margins.phase": "120 deg"}))


def test_a_chain_is_tuned_in_order_and_tested_as_a_whole():
    follower = {
        "phases.q": {
            "law": "spin",
            "duration": "600 s",
            "target": {"rate": "[0, 1, 0] deg/s"},
            "start": {"after": "p", "when": "detumbled"},
        }
    }
    of = mission(DETUMBLE, {"detumbled.rate": "2 deg/s"}, follower)
    tuned = tuner.tune(of)
    cases = tuner.montecarlo(of, gains=tuned, cases=8).cases
    assert cases["q"]["start_time_s"].equals(cases["p"]["detumble_time_s"])
    with pytest.raises(tuner.InputError, match=r"phases\.p\.gains\.k: no value yet.*tuner tune"):
        tuner.tune(of, phases="q")


def test_given_gains_never_replace_one_that_the_mission_fixes():
    pinned = {"gains.k": 3e3, "derivative_cutoff": {"search": "[0.01, 0.4] Hz"}}
    assert tuner.tune(mission(DETUMBLE, pinned), gains={"p": {"k": 1e5}}).gains["p"]["k"] == 3e3


@pytest.mark.parametrize("weight", [0, 0.3])
def test_a_requirement_that_the_fitness_cannot_see_is_called_out(weight):
    required = {"requirements": [{"metric": "wheel_final_fraction", "below": 0.3, "probability": 0.9}]}
    required["tuning.requirements"] = "ignore"
    results = tuner.tune(
        mission(PID, SMALL_SEARCH, required, {"duration": "60 s", "weights.momentum": weight})
    )
    assert any("weights.momentum is 0" in text for text in results.summary["warnings"]) == (weight == 0)

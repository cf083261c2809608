"""The search under requirements, on a mission whose answers a sweep can give."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import tuner
from tests.cli.test_commands import call
from tests.support import FREE, PD, mission, write_mission
from tuner.execution.local_cluster import local_client
from tuner.model.metric import Limit
from tuner.registry import METRICS
from tuner.simulation.signed_metrics import MISSING
from tuner.tuning import objective, search
from tuner.tuning.constraints import allowed_failure_fractions, guarded_threshold, violation
from tuner.tuning.differential import undominated

# More gain detumbles sooner and draws more current.
DAMPING = FREE | {
    "spacecraft": {"mass": "1 kg", "inertia": "[0.0019, 0.0021, 0.0023] kg m^2"},
    "magnetorquers": {"max_dipole": "0.2 A m^2", "voltage": "5 V", "resistance": "50 ohm"},
    "environment.field": "axial-dipole",
    "environment.gravity": "point-mass",
    "initial.rate": "[1, -1, 1] deg/s",
    "dispersions": {"initial.attitude": "random", "orbit.true_anomaly": {"within": "180 deg"}},
    "tuning": {"population": 16, "elites": 2, "stall_generations": 6, "max_runs": 4, "validation_cases": 32},
    "law": "spin",
    "target.rate": "0 deg/s",
    "duration": "8000 s",
    "control_period": "10 s",
    "detumbled.rate": "0.2 deg/s",
}


def required(time="6000 s", current="3.5 mA", probability=0.95):
    return {
        "requirements": [
            {"metric": "detumble_time", "below": time, "probability": probability},
            {"metric": "peak_current", "below": current, "probability": 0.95},
        ]
    }


def verdict_of(of, gains, **options):
    return tuner.montecarlo(of, gains=gains, **options).verdict


def tune_summary(results):
    return results.summary["phases"]["p"]["tune"]


def test_it_passes_where_the_papers_method_fails_and_is_away_from_the_edges():
    of = mission(DAMPING, required())
    tuned, ignored = tuner.tune(of), tuner.tune(of.with_overrides({"tuning.requirements": "ignore"}))
    k = tuned.gains["p"]["k_omega"]
    assert (tune_summary(tuned)["requirements"], verdict_of(of, ignored)) == ("met", "fail")
    assert [verdict_of(of, {"p": {"k_omega": k * factor}}) for factor in (0.9, 1, 1.1)] == ["pass"] * 3
    # Fitness falls as the gain rises, so the winner must not be needlessly low either.
    assert verdict_of(of, {"p": {"k_omega": k * 1.7}}) == "fail"
    assert all(
        entry["room"] == entry["threshold"] - entry["value"] > 0 for entry in tune_summary(tuned)["room"]
    )


def test_where_the_optimum_has_margin_the_answer_is_the_papers_to_the_last_digit():
    of = mission(DAMPING, required("7900 s", "1 A"))
    assert tuner.tune(of).gains == tuner.tune(of.with_overrides({"tuning.requirements": "ignore"})).gains


def test_the_same_gains_on_any_worker_count_and_after_a_kill(monkeypatch):
    of, real, calls = mission(DAMPING, required()), objective.RunObjective._simulate, iter(range(10_000))
    whole = tuner.tune(of, out="whole", workers=1)
    monkeypatch.setattr(objective, "_SHORTEST_TASK_S", 1e-9)  # so that generations are split

    def failing(self, gains, pace):
        if next(calls) in (15, 40):
            raise KeyboardInterrupt
        return real(self, gains, pace)

    monkeypatch.setattr(objective.RunObjective, "_simulate", failing)
    for workers in (2, 3):
        with pytest.raises(KeyboardInterrupt):
            tuner.tune(of, out="broken", workers=workers)
    resumed = tuner.tune(of, out="broken", workers=4)
    assert (whole.path / "gains.json").read_bytes() == (resumed.path / "gains.json").read_bytes()
    pd.testing.assert_frame_equal(whole.generations["p"], resumed.generations["p"], check_exact=True)


def rarely(rate, in_every):
    return {
        "dispersions.initial.rate": {
            "choice": [f"[{rate}, 0, 0] deg/s", *["[1, -1, 1] deg/s"] * (in_every - 1)]
        }
    }


def test_a_failure_too_rare_for_the_tuning_cases_steers_the_search():
    of = mission(DAMPING, rarely(4, 30), required("7900 s", "9 mA"))
    cases = tuner.montecarlo(of, gains=tuner.tune(of), cases=600).cases["p"]
    assert (cases["peak_current_A"] < 9e-3).mean() > 0.995
    assert (
        cases.query("`initial.rate_x_deg_s` < 2")["peak_current_A"].max() < 6e-3
    )  # these alone would allow more


def test_failures_that_no_gain_helps_are_excused_if_the_requirement_allows_them():
    broken = {"dispersions.magnetorquers.failed": {"choice": [[1, 2, 3], *[[]] * 19]}}
    of = mission(DAMPING, broken, required(probability=0.8))
    tuned = tuner.tune(of)
    assert verdict_of(of, tuned) == "pass"
    assert tuned.gains["p"]["k_omega"] == pytest.approx(
        tuner.tune(mission(DAMPING, required())).gains["p"]["k_omega"], rel=0.25
    )


GENTLE = {"requirements": [{"metric": "peak_current", "below": "0.05 mA", "probability": 0.95}]}


def test_the_laws_bounds_widen_toward_a_pass_and_a_users_never_do():
    of = mission(DAMPING, GENTLE)
    least = of._scenarios["p"].law.propose(of._scenarios["p"].design)["k_omega"][0]
    tuned = tuner.tune(of)
    assert tuned.gains["p"]["k_omega"] < least
    assert (tune_summary(tuned)["widened"], verdict_of(of, tuned)) == (["k_omega"], "pass")
    bound = tuner.tune(mission(DAMPING, GENTLE, {"gains.k_omega": {"search": [least, 1e-4]}}))
    assert (tune_summary(bound)["requirements"], tune_summary(bound)["widened"]) == ("none found", [])
    assert bound.tradeoff["p"]["k_omega_N_m_s_rad"].min() >= least
    assert not tune_summary(bound)["conflict"][0]["met_alone"]


def test_gains_that_cannot_matter_are_held_at_plain_values():
    changes = {"gains": {"k1": {"value": [1e-6, 1e-6, 2e-6], "search": True}}, "target.secondary": None}
    small = {
        "tuning": {"population": 8, "elites": 2, "max_generations": 1, "max_runs": 1, "validation_cases": 2}
    }
    tuned = tuner.tune(mission(PD, changes, small, {"duration": "60 s"}))
    assert tune_summary(tuned)["held"] == {"k1[2]": 2e-6, "k2[0]": 0, "k2[1]": 0, "k2[2]": 0}
    assert list(tune_summary(tuned)["searched"]) == ["k1[0]", "k1[1]", "k_omega"]
    assert (tuned.gains["p"]["k1"][2], tuned.gains["p"]["k2"]) == (2e-6, [0, 0, 0])


def test_a_conflict_is_named_and_each_limit_that_it_offers_can_be_shown():
    write_mission(Path("m.toml"), DAMPING, required("4000 s", "1.5 mA"))
    printed = call("run", "m.toml", "--out", "out", status=1).stdout
    assert "NONE FOUND" in printed
    assert "In conflict: detumble_time and peak_current." in printed
    results = tuner.open_results("out")
    front, offers = results.tradeoff["p"], tune_summary(results)["conflict"]
    assert not front["meets"].any()
    assert front.query("chosen")["k_omega_N_m_s_rad"].tolist() == [results.gains["p"]["k_omega"]]
    assert printed.splitlines()[-1].removeprefix("Next: ") in [
        offer["command"] for offer in offers if "command" in offer
    ]
    for offer in filter(lambda offer: "command" in offer, offers):
        call(*shlex.split(offer["command"])[1:])
    assert "tradeoff" in tuner.figures(results)["p"]


def test_the_front_agrees_with_a_sweep_and_any_point_can_be_simulated_and_exported():
    write_mission(Path("m.toml"), DAMPING, required())
    following = call(
        "tradeoff", "m.toml", "--metric", "detumble_time", "--metric", "peak_current_A", "--out", "front"
    )
    call(*shlex.split(following.stdout.splitlines()[-1])[2:])
    front, of = tuner.open_results("front").tradeoff["p"], tuner.load("m.toml")
    both = ["detumble_time_s", "peak_current_A"]
    assert len(front) >= 8
    assert undominated(front[both].to_numpy()).all()
    assert front["meets"].equals((front[both] < [6000, 3.5e-3]).all(axis=1))
    inner = front.query("detumble_time_s < 7500")
    swept = tuner.sweep(
        of, {"phases.p.gains.k_omega": inner["k_omega_N_m_s_rad"].to_numpy()}, cases=256
    ).cases["p"]
    np.testing.assert_allclose(inner[both], swept.fillna(1e9).groupby("point")[both].quantile(0.95), rtol=0.1)

    call("simulate", "m.toml", "--gains", "front", "--point", 2, "--out", "two")
    call("export", "two", "--format", "csv", "--out", "two.csv")
    assert pd.read_csv("two.csv").query("parameter == 'k_omega'")["value"].tolist() == [
        front["k_omega_N_m_s_rad"][2]
    ]
    assert "--point" in call("simulate", "m.toml", "--gains", "front", "--point", 99, status=2).stderr
    assert "holds no trade-off" in call("simulate", "m.toml", "--gains", "two", "--point", 0, status=2).stderr


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        (["energy"], "two or three"),
        (["energy", "enrgy"], "did you mean energy"),
        (["energy", "mpe"], "target.primary"),
    ],
)
def test_metrics_that_cannot_be_traded_are_refused(metrics, message):
    with pytest.raises(tuner.InputError, match=message):
        tuner.tradeoff(mission(DAMPING), metrics)


def test_the_levels_give_a_campaign_the_chances_that_they_name():
    met, even, safe = allowed_failure_fractions(0.95, 0.95)
    assert (met, binom.cdf(1, 100, even), binom.cdf(1, 100, safe)) == pytest.approx((0.05, 0.5, 0.98))


@pytest.mark.parametrize(
    ("side", "threshold"), [("below", 5.0), ("above", 0.9), ("above", 0.0), ("above", 3.0)]
)
def test_violation_keeps_the_order_and_an_offered_limit_has_its_guard(side, threshold):
    limit = Limit(METRICS["pointing_within_fraction"], side, threshold, 0.9, 0.95)
    signed_metrics = np.append(
        limit.sign * threshold + np.array([-1, -0.01, 0, 0.01, 1, 1e9]), [1.2 * MISSING, 2.5 * MISSING]
    )
    found = violation(signed_metrics[:, None], [limit])[:, 0]
    assert (np.diff(found) > 0).all()
    assert found[2] == 0
    eased = Limit(limit.metric, side, guarded_threshold(signed_metrics[3], limit), 0.9, 0.95)
    assert violation(signed_metrics[3:4], [eased])[0] < -0.03


def test_cases_that_end_early_whatever_the_gains_do_not_spoil_the_rest():
    platform = {
        "spacecraft": {"mass": "5 kg", "inertia": "[0.05, 0.06, 0.04] kg m^2"},
        "magnetorquers": {"max_dipole": "1 A m^2", "voltage": "5 V", "resistance": "30 ohm"},
        "magnetometer": {"noise": "200 nT"},
        "air_bearing": {"offset": "[0, 0, -1] mm", "tilt_limit": "12 deg", "field": "[130, 0, 50] uT"},
        "initial": {"rate": "[0, 0, 3] deg/s"},
        "dispersions": {"initial.attitude": {"cone": "13 deg"}},
        "tuning": {"population": 24, "stall_generations": 10, "max_runs": 4},
    }
    phase = {"law": "bdot", "duration": "1 min", "control_period": "0.5 s"}
    phase["requirements"] = [{"metric": "energy", "below": "10 J", "probability": 0.95}]
    of = mission(platform, {"orbit": None}, phase)
    results = tuner.montecarlo(of, gains=(tuned := tuner.tune(of)))
    cases = results.cases["p"]
    assert 5 < (cases["status"] == "tilt_limit").sum() < 30
    assert (cases.query("status == 'ok'")["energy_J"] < 10).all()
    assert any("end early or fail whatever the gains" in text for text in tuned.summary["warnings"])
    assert not any("spins it up" in text for text in results.summary["warnings"])


def test_a_front_without_values_is_not_called_a_best():
    of = mission(DAMPING, {"duration": "500 s", "detumbled.rate": "0.001 deg/s"})
    (said,) = tuner.tradeoff(of, ["energy", "detumble_time"]).summary["warnings"]
    assert "no gains tried give detumble_time a value" in said


def test_where_no_single_limit_can_be_eased_the_compromise_is_offered():
    beyond = {"final_rate": "1e-6 deg/s", "final_rate_error": "1e-6 deg/s", "energy": "0.001 J"}
    limits = {
        "requirements": [{"metric": name, "below": beyond[name], "probability": 0.9} for name in beyond]
    }
    write_mission(Path("m.toml"), DAMPING, limits)
    printed = call("tune", "m.toml").stdout
    assert "The compromise could show" in printed
    call(*shlex.split(printed.splitlines()[-1])[2:])


def test_whole_runs_on_workers_give_the_same_search(monkeypatch):
    of = mission(DAMPING, required())
    here = tuner.tune(of, out="here", workers=1)
    monkeypatch.setattr(search, "MANY_RUNS", 2)
    with local_client(1) as client:
        there = tuner.tune(of, client, out="there")
    assert list(there.path.glob(".parts/**/whole-run-*"))
    for table in ("generations", "runs"):
        pd.testing.assert_frame_equal(getattr(here, table)["p"], getattr(there, table)["p"], check_exact=True)

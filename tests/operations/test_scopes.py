"""A metric within a scope is that of the scope's samples, and a verdict rests on something that happened."""

from pathlib import Path

import numpy as np
import pytest

import tuner
from tests.operations.reference import (
    DAY,
    POWER,
    SCOPES,
    SITE,
    compared,
    errors_rad,
    has_scope,
    judged_samples,
    requirement,
    windows,
    with_every_metric,
)
from tests.support import cases, fly, gain_table, history, mission, scenario
from tuner.kernel.layout import MAX_SCOPED_METRICS
from tuner.metrics.metric import _OVER
from tuner.model.metric import Scope
from tuner.model.setup import Output, RunOptions
from tuner.registry import METRICS
from tuner.simulation.assembly import allows_single
from tuner.simulation.batch import Batch
from tuner.simulation.cautions import _preconditions
from tuner.simulation.gains import as_rows
from tuner.simulation.outcome import judged_cases, metric_columns, passes
from tuner.simulation.sampling import Sample

# Each is a time at which something happens, a sum up to that time, or a value at the phase's end.
NOT_TAKEN_OVER_TIME = {
    "fitness",
    "detumble_time",
    "detumble_energy",
    "final_rate",
    "final_rate_error",
    "rate_settling_time",
    "offset_estimate_error",
    "sun_fix_time",
    "attitude_fix_time",
    "battery_lasts",
}
# The first is the width of a bin. The second's reference has the body's rate only on the samples.
WITHIN = {"pointing_p95": 0.03, "wheel_energy": 1e-5}
FOLLOWING = {"law": "b-pointing", "gains": {"k_d": 4e5, "k_p": 7e3}}
# Coils alone follow the field, which single precision can do. Each case meets its pass at a time of its own.
MAGNETIC = {
    **POWER,
    "spacecraft.inertia": "[0.03, 0.03, 0.04] kg m^2",
    "sites.north": SITE,
    "keep_out.glare": DAY["keep_out.glare"],
    "initial.rate": "[0.3, -0.3, 0] deg/s",
    "dispersions": {"orbit.true_anomaly": {"within": "40 deg"}},
    "law": None,
    "duration": "9000 s",
    "pointing_limit": "60 deg",
    "target.primary": {"body": "z", "toward": "field"},
    "target.rate": "[0, 0, 0] deg/s",
    "first_mode": "charge",
    "modes.charge": FOLLOWING
    | {"switch": [{"to": "talk", "when": "pass", "site": "north", "lead": "200 s"}]},
    "modes.talk": {
        "like": "charge",
        "target": {"primary": {"body": [0.3, 0, 1], "toward": "field"}, "rate": "[0, 0, 0] deg/s"},
        "switch": [{"to": "charge", "when": "no-pass", "site": "north", "lead": "200 s"}],
    },
}


def named(scope):
    return scope.suffix[1:]


def required(metric, during=None, **more):
    stated = {"metric": metric, "below": "200 deg", "probability": 0.9, "during": during} | more
    return {name: value for name, value in stated.items() if value is not None}


def measured(of, run, start=0, stop=8):
    batch = Batch(of, Sample(0, "campaign", start, stop), run, {})
    return metric_columns(batch, batch.simulate(as_rows(gain_table(of)["p"])))


@pytest.mark.parametrize("scope", SCOPES, ids=named)
def test_every_metric_equals_numpy_within_a_scope(scope):
    found = compared(scope)
    assert {f"own_{over}" for over in _OVER} <= found.keys()
    for name, (ours, numpys) in found.items():
        assert ours == pytest.approx(numpys, rel=WITHIN.get(name, 1e-6), abs=1e-9, nan_ok=True), name


@pytest.mark.parametrize("window_s", [150, 701.3, 2200])
def test_long_windows_in_two_scopes_equal_numpy_at_each_of_two_periods(window_s):
    scopes = Scope("charge", settle_s=10), Scope(light="sunlight")
    wanted = [requirement(METRICS[name], scope) for name in ("mpe", "rpe") for scope in scopes]
    periods = {"dispersions": {"phases.p.control_period": {"choice": ["1 s", "0.5 s"]}}}
    common = DAY, periods, {"window": f"{window_s} s", "requirements": wanted, "steady_after": "0 s"}
    of = scenario(*common)
    found = cases(of, 16)
    periods_s = Batch(of, Sample(0, "campaign", 0, 16), RunOptions(), {}).cases.period_s.tolist()
    for period_s in (1, 0.5):
        case = periods_s.index(period_s)
        rows = history(scenario(*common, {"simulation.record_every": f"{period_s} s"}), case)[0]
        for scope in scopes:
            size = round(window_s / period_s)
            for name, value in windows(errors_rad(rows, "")[0], judged_samples(rows, scope), size).items():
                # A long window is kept in blocks, as over a whole phase.
                assert found[f"{name}{scope.suffix}_deg"][case] == pytest.approx(np.degrees(value), rel=0.03)


def test_a_mode_is_judged_from_its_target_in_a_phase_that_has_none():
    own = {f"modes.charge.{name}": DAY[name] for name in ("target.primary", "target.secondary")}
    names = "pointing_mean", "secondary_max", "pointing_p95", "rpe", "lost_longest"
    wanted = {
        "requirements": [requirement(METRICS[name], Scope("talk")) for name in names],
        "duration": "2000 s",
    }
    without, with_one = (
        fly(DAY, wanted, each)[1].filter(like="during") for each in (own | {"target": None}, {})
    )
    assert without.notna().all()
    assert without.equals(with_one)


def test_every_metric_in_the_registry_has_a_scope_or_is_not_taken_over_time():
    of = scenario(DAY)
    assert {name for name, metric in METRICS.items() if not has_scope(of, metric)} == NOT_TAKEN_OVER_TIME


def test_a_scope_on_a_metric_that_is_not_taken_over_time_is_refused():
    with pytest.raises(tuner.InputError, match="final_rate is not taken over time"):
        mission(DAY, {"requirements": [required("final_rate", "talk", below="1 deg/s")]})


def test_sunlight_and_eclipse_make_up_the_whole_of_a_metric_that_no_history_shows():
    parts = [Scope(light="sunlight"), Scope(light="eclipse")]
    wanted = [requirement(METRICS["rate_consistency"], scope) for scope in parts]
    metrics = fly(DAY, {"steady_after": "100.5 s", "requirements": wanted})[1]
    names = [f"rate_consistency{scope.suffix}" for scope in parts]
    whole = np.average(metrics[names], weights=metrics[[f"{name}_judged_s" for name in names]])
    assert whole == pytest.approx(metrics["rate_consistency"], rel=1e-9)


def test_a_scoped_acquisition_counts_the_slew_that_comes_before_steady_after():
    wanted = {"requirements": [required("acquisition_time", "charge", below="1 h")], "duration": "600 s"}
    metrics = fly(DAY, {"events": None, "steady_after": "400 s"}, wanted)[1]
    assert metrics["acquisition_time_during_charge_s"] == metrics["acquisition_time_s"] > 30


def test_a_sample_without_a_value_leaves_only_its_own_scope_without_one():
    Path("own.py").write_text(
        "from tuner.plugin import *\n"
        "def sample(truth):\n    return sqrt(abs(truth.time_s - 50.0) - 5.0)\n"
        + "".join(f"{over.upper()} = Metric('gap_{over}', '', sample, over='{over}')\n" for over in _OVER[:3])
    )
    wanted = [
        required(f"gap_{over}", below=1, settle=settle) for over in _OVER[:3] for settle in ("10 s", "60 s")
    ]
    metrics = fly({"requirements": wanted}, plugin=Path("own.py"))[1]
    assert metrics.filter(regex="after_10s$").isna().tolist() == [True] * 3
    assert metrics.filter(regex="after_60s$").isna().tolist() == [False] * 3


@pytest.mark.parametrize("scope", [SCOPES[3], SCOPES[7]], ids=named)
def test_a_case_alone_equals_the_same_case_among_lanes_in_other_modes(scope):
    of = with_every_metric(scope, DAY, {"dispersions": MAGNETIC["dispersions"], "duration": "4000 s"})
    together = cases(of, 8)
    assert together["mode_talk_fraction"].nunique() > 4
    for case in (0, 5):
        assert cases(of, 1, case).iloc[0].equals(together.iloc[case])


@pytest.mark.parametrize("scope", [SCOPES[3], SCOPES[7]], ids=named)
def test_single_precision_agrees_with_double(scope):
    of = with_every_metric(scope, MAGNETIC)
    assert allows_single(scenario(MAGNETIC))
    single, double = (measured(of, RunOptions(single=each)) for each in (True, False))
    assert np.isfinite(double[f"rpe{scope.suffix}_deg"]).all()
    for column, values in double.items():
        # A pass has few samples, so one that falls into the next bin moves a percentile by a part of its width.
        within = WITHIN["pointing_p95"] if column.startswith("pointing_p95_during") else 3e-3
        np.testing.assert_allclose(single[column], values, rtol=within, err_msg=column)


def test_a_search_that_measures_one_requirement_gets_the_campaigns_figure():
    of = with_every_metric(Scope("talk", light="eclipse"), DAY, {"duration": "2000 s"})
    everything = measured(of, RunOptions(), stop=1)
    for limit in of.limits:
        alone = measured(of, RunOptions(Output.FITNESS, metrics=frozenset(limit.measured)), stop=1)
        for metric in (limit.metric, *(each.metric for each in limit.preconditions)):
            np.testing.assert_array_equal(alone[metric.column], everything[metric.column], metric.name)


def verdict(during, *changes, metric="pointing_max", **more):
    """The outcome of the one case, and the warnings beside it."""
    wanted = {"requirements": [required(metric, during, **more)], "duration": "3000 s"}
    of = scenario(MAGNETIC, {"dispersions": None}, wanted, *changes)
    found = measured(of, RunOptions(), stop=1)
    (limit,) = of.limits
    warnings = " ".join(text for chosen, text in _preconditions(of, found) if chosen.any())
    outcome = (
        "passes" if passes(limit, found)[0] else "fails" if judged_cases(limit, found)[0] else "left out"
    )
    return outcome, warnings


NO_PASS = {"sites.north.latitude": "-75 deg"}
NO_ECLIPSE = {"orbit.raan": "10 deg", "orbit.inclination": "113 deg"}
NEVER_ENTERED = {"modes.charge.switch": [{"to": "talk", "when": "battery", "below": 0.01}]}
AT_THE_SITE = {
    "modes.talk": DAY["modes.talk"] | {"target": {"primary": {"body": "z", "toward": {"site": "north"}}}}
}


@pytest.mark.parametrize(
    ("during", "changes", "outcome", "warning"),
    [
        ("north", {}, "passes", ""),
        (["talk", "north"], {}, "passes", ""),
        (["talk", "eclipse"], {}, "passes", ""),
        ("north", NO_PASS, "left out", "no pass of north"),
        (["talk", "north"], NO_PASS, "left out", "no pass of north"),
        (["north", "sunlight"], {}, "left out", "no pass of north in sunlight"),
        ("eclipse", NO_ECLIPSE, "left out", "no time in eclipse"),
        (["charge", "eclipse"], NO_ECLIPSE, "left out", "no time in eclipse"),
        ("talk", NEVER_ENTERED, "fails", "no time to judge in mode talk"),
        (["talk", "north"], NEVER_ENTERED, "fails", "mode talk is never entered"),
        (["talk", "eclipse"], NEVER_ENTERED, "fails", "no time to judge in mode talk in eclipse"),
    ],
)
def test_the_orbit_leaves_a_case_out_and_the_controller_fails_it(during, changes, outcome, warning):
    found, warnings = verdict(during, changes)
    assert found == outcome
    assert warning in warnings
    assert bool(warnings) == bool(warning)


@pytest.mark.parametrize("during", ["talk", ["talk", "north"]])
def test_a_stay_that_ends_before_it_has_settled_fails_and_says_why(during):
    outcome, warnings = verdict(during, settle="1500 s")
    assert outcome == "fails"
    assert "beyond its first 1500 s" in warnings


def test_a_pass_that_is_shorter_than_the_window_is_left_out_and_says_why():
    outcome, warnings = verdict("north", {"window": "900 s"}, metric="mpe")
    assert outcome == "left out"
    assert "a whole window" in warnings


def test_a_mode_that_points_at_a_site_is_left_out_without_a_pass_of_it():
    wanted = {"requirements": [required("pointing_max", "talk")], "duration": "2000 s"}
    for changes, is_judged in (({}, True), (NO_PASS, False)):
        of = scenario(DAY, AT_THE_SITE, wanted, changes)
        assert judged_cases(of.limits[0], measured(of, RunOptions(), stop=1)).tolist() == [is_judged]


def test_a_window_of_too_few_samples_is_refused_where_only_a_mode_has_a_target():
    own = {"target": None, "modes.charge.target.primary": DAY["target.primary"], "window": "1 s"}
    with pytest.raises(tuner.InputError, match=r"window: it holds 1 sample"):
        mission(DAY, own, {"requirements": [required("rpe", "talk")]})


def test_the_most_scoped_metrics_can_be_flown_and_one_more_is_refused():
    def wanted(count):
        each = [required("pointing_max", settle=f"{at + 1} s") for at in range(count)]
        return {"requirements": each, "duration": "200 s", "events": None}

    metrics = fly(DAY, wanted(MAX_SCOPED_METRICS))[1]
    assert metrics.filter(regex=r"after_\d+s_deg").count() == MAX_SCOPED_METRICS
    with pytest.raises(tuner.InputError, match=f"requirements: .* the limit is {MAX_SCOPED_METRICS}"):
        mission(DAY, wanted(MAX_SCOPED_METRICS + 1))


@pytest.mark.parametrize("during", [None, "north", "charge", "talk", ["talk", "north"]])
def test_the_fitness_follows_only_the_modes_that_requirements_name(during):
    wanted = {"requirements": [required("pointing_max", during)], "weights.rate": 0, "duration": "2500 s"}
    rows, metrics = fly(DAY, {"events": None}, wanted)
    totals_rad = [
        np.linalg.norm(primary, axis=1) + secondary
        for primary, secondary in (errors_rad(rows, mode) for mode in ("talk", "charge"))
    ]
    follows = (rows["mode"] == "talk") & ("talk" in (during or ""))
    assert metrics["fitness_s"] == pytest.approx(np.trapezoid(np.where(follows, *totals_rad), rows["t_s"]))


def test_the_error_of_the_present_mode_is_right_between_samples():
    rows = fly(DAY, {"events": None, "duration": "1900 s", "simulation.record_every": "0.7 s"})[0]
    errors_deg = [
        np.degrees(np.linalg.norm(errors_rad(rows, mode)[0], axis=1)) for mode in ("talk", "charge")
    ]
    assert set(rows["mode"]) == {"talk", "charge"}
    np.testing.assert_allclose(
        rows["mode_error_deg"], np.where(rows["mode"] == "talk", *errors_deg), atol=1e-5
    )

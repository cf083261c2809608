"""Each point of a tuned sweep is a run of its own, and keeps its hardware."""

import json
import shlex
import threading
from pathlib import Path

import distributed
import pandas as pd
import pytest
from typer.testing import CliRunner

import tuner
from tests.results.test_schema import assert_typed
from tests.support import BDOT, SMALL_SEARCH, SPREAD, WHEELS, mission, source, write_mission
from tests.support import PID as WHEEL_PID
from tuner.api import sweep_tuning
from tuner.api.commands import tune_and_test
from tuner.cli.app import app
from tuner.report.page import write_report
from tuner.results.commands import own_words

DIPOLE = "magnetorquers.max_dipole"
SLOW_AT_END = {"id": "R1", "metric": "final_rate", "below": "4 deg/s", "probability": 0.8}
DETUMBLE = BDOT, SPREAD, SMALL_SEARCH, {"requirements": [SLOW_AT_END], "duration": "1500 s"}
PARTS = f"part,{DIPOLE},price\n007,0.001 A m^2,300\nstrong,1 A m^2,900\n"


@pytest.fixture(autouse=True)
def inputs(in_a_folder_of_its_own):
    write_mission(Path("m.toml"), *DETUMBLE)
    Path("parts.csv").write_text(PARTS)


def call(*words, status=0):
    done = CliRunner().invoke(app, list(map(str, words)))
    assert done.exit_code == status, done.output
    return done


def swept(*changes, **options):
    of = mission(*DETUMBLE, *changes)
    return tuner.sweep(of, **{"table": "parts.csv", "tune": True, "cases": 24} | options)


def test_each_point_has_the_gains_and_the_verdict_of_a_separate_run():
    results = swept()
    table = results.sweep["p"]
    assert list(table["part"]) == ["007", "strong"]
    assert list(table["verdict"]) == ["fail", "pass"]
    for point, dipole in enumerate(("0.001 A m^2", "1 A m^2")):
        alone = tune_and_test(mission(*DETUMBLE, {DIPOLE: dipole}), cases=24)
        assert table["verdict"][point] == alone.verdict
        assert table["k_A_m2_s_T"][point] == alone.gains["p"]["k"]
        requirement = alone.summary["phases"]["p"]["montecarlo"]["requirements"][0]
        assert table["R1_margin_deg_s"][point] == requirement["room"]
    assert results.summary["sweep"]["passing"] == [1]
    stopped_by = results.summary["sweep"]["points"][0]["stopped_by"]
    assert stopped_by == [{"phase": "p", "requirement": "R1", "verdict": "fail"}]
    assert len(results.cases["p"]) == 48
    assert_typed(results.path)
    figure = tuner.figures(results)["p"]["sweep_margins_price"]
    assert {trace.name: list(trace.x) for trace in figure.data} == {"pass": [900], "fail": [300]}
    assert "1 of 2 points passes: 1 (strong)" in write_report(results).read_text("utf-8")


def test_workers_and_an_interruption_change_nothing(monkeypatch):
    expected = swept(workers=1, out="one").sweep["p"]
    with (
        distributed.LocalCluster(n_workers=2, processes=False, dashboard_address=None) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        pd.testing.assert_frame_equal(swept(client=client, out="dask").sweep["p"], expected, check_exact=True)

    searched = threading.Barrier(len(expected))

    def interrupt(*arguments):
        searched.wait(timeout=600)  # A search that is cut short would rightly write its checkpoint again.
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweep_tuning, "add_campaigns", interrupt)
        swept(workers=3, out="resumed")
    assert not tuner.open_results("resumed").complete
    assert write_report(tuner.open_results("resumed")).exists()
    saved = {path: path.stat().st_mtime_ns for path in Path("resumed").rglob("*.npz")}
    pd.testing.assert_frame_equal(swept(workers=3, out="resumed").sweep["p"], expected, check_exact=True)
    assert saved and all(path.stat().st_mtime_ns == time_ns for path, time_ns in saved.items())


def test_the_printed_commands_lead_from_the_table_to_an_export_of_that_hardware():
    # Both overrides lose to the point, in the sweep and afterwards.
    losing = "--set", f"{DIPOLE}=0.3 A m^2", "--set", "phases.p.gains.k=123"
    done = call("sweep", "m.toml", *losing, "--table", "parts.csv", "--tune", "--cases", 24, "--out", "s")
    tested = call(*shlex.split(done.stdout.rpartition("Next: tuner ")[2]), "--out", "chosen")
    assert "differs" not in tested.stderr
    own, chosen = (tuner.open_results(path).summary["phases"]["p"] for path in ("s/points/1", "chosen"))
    assert chosen["flight_fingerprint"] == own["flight_fingerprint"]
    for folder in ("chosen", "s/points/1"):
        call("export", folder)
    assert "failed their campaign" in call("export", "s/points/0", status=2).stderr
    call("export", "s", status=2)
    for summary in (own, chosen):
        worst = summary["montecarlo"]["worst_cases"][0]
        replayed = json.loads(call(*shlex.split(worst["replay"])[1:], "--json").stdout)
        assert replayed["phases"]["p"]["simulate"]["metrics"]["final_rate_deg_s"] == worst["value"]
    Path("parts.csv").unlink()
    call(*own_words(tuner.open_results("s")), "--out", "s")


def test_every_study_takes_a_point_with_its_hardware():
    results = swept()
    of = mission(*DETUMBLE)
    point = {"gains": results, "point": 1}
    expected = tuner.open_results(results.path / "points" / "1").manifest["mission_fingerprint"]
    for study in (
        tuner.simulate(of, **point),
        tuner.margins(of, cases=8, **point),
        tuner.stress(of, simulations=400, **point),
        tuner.compare(of, cases=8, **point),
        tuner.tune(of, **point),
    ):
        assert study.manifest["mission_fingerprint"] == expected
    with pytest.raises(tuner.InputError, match=r"add --point .* 0 to 1 \(these pass: 1\)"):
        tuner.simulate(of, gains=results)
    with pytest.raises(tuner.InputError, match="--point"):
        tuner.simulate(of, gains=results, point=2)
    changed = tuner.simulate(of.with_overrides({DIPOLE: "2 A m^2"}), **point)
    assert changed.manifest["inputs"]["p"]["nominal"][DIPOLE] == [2, 2, 2]
    assert "verdict does not hold" in " ".join(changed.summary["warnings"])
    bare = tuner.simulate(of, gains=results.path / "points" / "1")
    assert "without its hardware" in " ".join(bare.summary["warnings"])


def test_a_point_passes_only_if_every_phase_does():
    limit = {"metric": "final_rate", "below": "1e-6 deg/s", "probability": 0.8}
    later = {"law": "bdot", "duration": "100 s", "start": {"after": "p"}, "requirements": [limit]}
    results = swept({"phases.later": later})
    assert results.sweep["p"].loc[1, ["verdict", "mission_verdict"]].tolist() == ["pass", "fail"]
    assert not results.summary["sweep"]["passing"]
    assert [each["phase"] for each in results.summary["sweep"]["points"][1]["stopped_by"]] == ["later"]


def test_the_exit_status_is_1_until_a_point_is_shown_to_pass():
    done = call(
        "sweep", "m.toml", "--vary", f"{DIPOLE}=1 A m^2", "--tune", "--cases", 4, "--out", "s", status=1
    )
    advice = shlex.split(done.stdout.rpartition("Next: tuner ")[2])
    assert "auto" in advice
    assert "1 of 1 points passes" in call(*advice).stdout


def test_a_point_without_stable_gains_fails_and_the_others_go_on():
    stiff = {"gains.k_p": {"search": [0.01, 0.02]}, "margins": {}, "duration": "60 s"}
    of = mission(WHEEL_PID, WHEELS, SPREAD, SMALL_SEARCH, stiff)
    results = tuner.sweep(of, {"phases.p.control_period": ["0.5 s", "20 s"]}, tune=True, cases=4)
    first, second = results.summary["sweep"]["points"]
    assert "error" not in first
    assert second["verdict"] == "fail" and "margins" in second["error"]
    assert write_report(results).exists()
    with pytest.raises(tuner.InputError, match="no gains for it"):
        tuner.simulate(of, gains=results, point=1)


def test_a_part_that_never_hands_over_fails_and_the_others_go_on():
    first = source(BDOT, {"duration": "1500 s", "detumbled": {"rate": "4 deg/s"}})["phases"]["p"]
    second = {"law": "bdot", "duration": "100 s", "start": {"after": "p", "when": "detumbled"}}
    of = mission(SMALL_SEARCH, {"phases": {"p": first, "q": second}})
    results = tuner.sweep(of, {"magnetorquers.max_dipole": ["1e-5 A m^2", "0.3 A m^2"]}, tune=True, cases=4)
    weak, strong = results.summary["sweep"]["points"]
    assert weak["verdict"] == "fail" and "hand-over" in weak["error"]
    assert "error" not in strong
    assert write_report(results).exists()
    page = write_report(tuner.open_results(results.path / strong["folder"])).read_text("utf-8")
    assert "This is point 1" in page and "file: magnetorquers.max_dipole=0.3 A m^2" in page


def test_a_swept_gain_that_would_be_searched_is_refused():
    with pytest.raises(tuner.InputError, match=r"point 0 .*--tune searches it"):
        swept(table=None, vary={"phases.p.gains.k": [1e4, 1e5]})
    assert not Path("results").exists()
    held = swept({"gains.k.search": False}, table=None, vary={"phases.p.gains.k.value": [1e4, 1e5]})
    assert list(held.sweep["p"]["k_A_m2_s_T"]) == [1e4, 1e5]


def test_a_table_without_tuning_combines_with_a_grid_and_its_points_can_be_simulated():
    Path("parts.csv").write_text(PARTS + "as now,,0\n")
    results = swept(tune=False, vary={"orbit.altitude": ["400 km", "600 km"]})
    table = results.sweep["p"]
    assert list(table[f"{DIPOLE}_A_m2"]) == [0.001, 0.001, 1, 1, 0.3, 0.3]
    assert list(table["orbit.altitude_m"]) == [4e5, 6e5] * 3
    again = tuner.montecarlo(mission(*DETUMBLE), gains=results, point=3, cases=24)
    requirement = again.summary["phases"]["p"]["montecarlo"]["requirements"][0]
    assert (again.verdict, requirement["value"]) == tuple(table.loc[3, ["verdict", "R1_value_deg_s"]])
    assert write_report(results).exists()
    assert "verdict" not in swept(tune=False, cases=None).sweep["p"]


def test_a_sweep_from_a_point_hands_that_points_hardware_on():
    of = mission(*DETUMBLE)
    first = tuner.sweep(of, table="parts.csv")
    second = tuner.sweep(of, {"orbit.altitude": ["400 km", "600 km"]}, gains=first, point=1)
    again = tuner.simulate(of, gains=second, point=1)
    assert again.manifest["inputs"]["p"]["nominal"][DIPOLE] == [1, 1, 1]
    assert (
        again.summary["phases"]["p"]["simulate"]["metrics"]["fitness_s"] == second.sweep["p"]["fitness_s"][1]
    )
    assert "differs" not in " ".join(again.summary["warnings"])

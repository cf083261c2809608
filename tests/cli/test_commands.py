import json
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import tuner
from tests.support import BDOT, SMALL_SEARCH, SPREAD, environment, run_tuner, write_mission
from tuner.cli.app import app

REQUIRED = {
    "duration": "3000 s",
    "requirements": [{"metric": "final_rate", "below": "4 deg/s", "probability": 0.9}],
}


def call(*words, status=0):
    """In this process, which is quicker."""
    done = CliRunner().invoke(app, list(map(str, words)))
    assert done.exit_code == status, done.output
    return done


@pytest.fixture(autouse=True)
def mission_file(in_a_folder_of_its_own):
    write_mission(Path("m.toml"), BDOT, SPREAD, SMALL_SEARCH, REQUIRED)


def test_help_imports_nothing_heavy():
    program = (
        "import sys, tuner.cli; print(sorted({'numpy', 'numba', 'pandas', 'pydantic', 'dask'} &"
        " sys.modules.keys()))"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", program], capture_output=True, text=True, env=environment(), check=True
        ).stdout
        == "[]\n"
    )


def test_each_printed_next_command_works():
    words, followed = ["tune", "m.toml", "--set", "orbit.altitude=500 km"], []
    while words[0] != "run":
        followed.append(words[0])
        words = shlex.split(
            call(*words).stdout.splitlines()[-1].removeprefix("Next: ").removeprefix("tuner ")
        )
    assert followed == ["tune", "montecarlo", "report", "export", "export"]


def test_run_puts_everything_in_one_folder_and_json_is_alone_on_stdout():
    summary = json.loads(run_tuner("run", "m.toml", "--json", "--out", "out").stdout)
    assert summary["verdict"] == "pass"
    names = {path.name for path in Path("out").rglob("*")}
    assert names >= {
        "manifest.json",
        "gains.json",
        "generations.parquet",
        "runs.parquet",
        "cases.parquet",
        "report.html",
        "adcs_gains.h",
    }


def test_a_requirement_that_fails_or_is_not_shown_exits_1():
    assert (
        "--cases auto adds cases"
        in call("montecarlo", "m.toml", "--cases", 5, "--set", "phases.p.gains.k=1e6", status=1).stdout
    )
    failed = call(
        "run", "m.toml", "--set", "phases.p.requirements.0.below=1e-5 deg/s", "--out", "out", status=1
    )
    assert "not exported" in failed.stderr
    assert not Path("out/export").exists()


def test_the_replay_command_reproduces_its_row_exactly():
    settings = [
        "--set",
        "dispersions.orbit.raan={within='1 rad'}",
        "--set",
        "initial.rate=[9, 1, 2] deg/s",
        "--set",
        "phases.p.gains.k=1e6",
        "--seed",
        7,
    ]
    summary = json.loads(call("montecarlo", "m.toml", *settings, "--json", "--out", "my results").stdout)
    worst = summary["phases"]["p"]["montecarlo"]["worst_cases"][0]
    replayed = (
        tuner.open_results(json.loads(call(*shlex.split(worst["replay"])[1:], "--json").stdout)["path"])
        .cases["p"]
        .iloc[0]
    )
    row = pd.read_parquet("my results/p/cases.parquet").iloc[worst["case"]]
    pd.testing.assert_series_equal(replayed, row[replayed.index], check_exact=True, check_names=False)


def test_set_wins_over_a_gain_file():
    call("simulate", "m.toml", "--out", "first")
    assert json.loads(
        call("simulate", "m.toml", "--gains", "first", "--set", "phases.p.gains.k=7", "--json").stdout
    )["phases"]["p"]["gains"] == {"k": 7}


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["check", "missing.toml"], "missing.toml"),
        (["simulate", "m.toml", "--set", "orbit.altitude=500"], "orbit.altitude"),
        (["simulate", "m.toml", "--set", "orbit"], "KEY=VALUE"),
        (["simulate", "m.toml", "--set", "phases.q.duration=1 s"], "no phase q"),
        (["simulate", "m.toml", "--set", "phases.p.gains.k={search=[1, 2]}"], "tuner tune"),
        (["simulate", "m.toml", "--phase", "q"], "--phase"),
        (["simulate", "m.toml", "--case", "-1"], "--case"),
        (["simulate", "m.toml", "--seed", "-1"], "--seed"),
        (["simulate", "m.toml", "--gains", "m.toml"], "not valid JSON"),
        (["simulate", "m.toml", "--out", "m.toml"], "--out"),
        (["simulate", "m.toml", "--board", "no-such-port"], "--board"),
        (["tune", "m.toml", "--workers", "0"], "--workers"),
        (["montecarlo", "m.toml", "--cases", "1000000000"], "--cases"),
        (["montecarlo", "m.toml", "--sampling", "sobel"], "did you mean sobol"),
        (["sweep", "m.toml", "--vary", "orbit.altitude=400 km,5 kg"], "orbit.altitude"),
        (["report", "."], "not a results folder"),
        (["export", ".", "--format", "xml"], "--format"),
        (["init", "picosta"], "did you mean picosat"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing_behind(words, named):
    assert named in call(*words, status=2).stderr
    assert not Path("results").exists()


def test_every_starter_can_be_copied_and_checked_and_is_never_overwritten():
    for name in json.loads(call("init", "--json").stdout)["available"]:
        following = call("init", name).stdout.splitlines()[-1]
        if following.startswith("Next: tuner"):
            assert "Next: tuner run" in call(*following.split()[2:]).stdout
    Path("3u.toml").write_text("mine")
    call("init", "3u", status=2)
    assert Path("3u.toml").read_text() == "mine"


def test_the_public_names():
    assert all(hasattr(tuner, name) for name in tuner.__all__)
    assert {"load", "simulate", "tune", "montecarlo", "sweep", "open_results"} <= set(tuner.__all__)


@pytest.mark.parametrize(
    "setting",
    [
        "phases.p.gains.k=2000",
        "phases.p.gains.k.value=2000",
        "phases.p.derivative_cutoff={value='0.01 Hz', search='[0.01, 0.4] Hz'}",
    ],
)
def test_the_command_printed_after_tuning_tests_the_tuned_values(setting):
    following = call("tune", "m.toml", "--set", setting, "--out", "tuned").stdout.splitlines()[-1]
    done = CliRunner().invoke(app, [*shlex.split(following)[2:], "--json", "--cases", "4"])
    tested, tuned = json.loads(done.stdout)["phases"]["p"], tuner.open_results("tuned").summary["phases"]["p"]
    assert (tested["gains"], tested["settings"]) == (tuned["gains"], tuned["settings"])


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        (
            ["phases.p.initial.rate=1 deg/s", "initial.rate=2 deg/s"],
            "which has its own; use phases.p.initial.rate",
        ),
        (["phases.p.initial.attitude=[1, 0, 0, 0]"], "add --set phases.p.dispersions.initial.attitude=none"),
        (
            ["magnetorquers.voltage=5 V", "dispersions.magnetorquers.voltage={within='1 V'}"],
            "only current and energy",
        ),
    ],
)
def test_an_override_that_would_be_undone_is_called_out(settings, warning):
    words = [word for setting in settings for word in ("--set", setting)]
    assert warning in call("montecarlo", "m.toml", "--cases", 2, *words, status=1).stderr

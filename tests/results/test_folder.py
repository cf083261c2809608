import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import filelock
import pandas as pd
import pytest

import tuner
from tests.support import BDOT, DATA, PD, SPREAD, mission
from tuner.export.write import DEFAULT_NAMES, export
from tuner.report.page import write_report


def campaign(**options):
    return tuner.montecarlo(mission(BDOT, SPREAD), **{"cases": 64, "out": "out"} | options)


def contents():
    return {
        path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file() and path.name != ".lock"
    }


def test_a_folder_of_other_inputs_or_other_files_is_refused_and_untouched():
    campaign()
    before = contents()
    with pytest.raises(tuner.InputError, match="other inputs"):
        campaign(seed=1)
    assert contents() == before
    Path("mine").mkdir()
    Path("mine/notes.txt").touch()
    with pytest.raises(tuner.InputError, match="other files"):
        campaign(out="mine")
    assert os.listdir("mine") == ["notes.txt"]


def test_a_second_command_on_a_folder_waits_its_turn():
    campaign()
    with filelock.FileLock("out/.lock"), pytest.raises(tuner.RunError, match="another command"):
        campaign()
    assert tuner.open_results("out").complete


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:] if len(data) > 900 else b"",
        lambda data: b"",
    ],
    ids=["cut", "flipped", "emptied"],
)
def test_damage_anywhere_is_found_and_mended(damage):
    table = campaign().cases["p"]
    for path, data in contents().items():
        path.write_bytes(damage(data))
    pd.testing.assert_frame_equal(campaign().cases["p"], table, check_exact=True)


def test_a_disk_that_fills_at_any_write_loses_nothing(monkeypatch):
    real = os.fsync

    def on_disk_with_room_for(writes, out):
        calls = itertools.count()

        def fsync(descriptor):
            if next(calls) >= writes:
                raise OSError(errno.ENOSPC, "No space left on device")
            real(descriptor)

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fsync)
            return campaign(out=out, workers=2).cases["p"], next(calls)

    whole, needed = on_disk_with_room_for(1000, "whole")
    assert needed > 6
    for writes in range(needed):
        with pytest.raises(tuner.RunError, match="No space left"):
            on_disk_with_room_for(writes, f"out-{writes}")
        assert not list(Path().rglob("*.draft"))
        pd.testing.assert_frame_equal(campaign(out=f"out-{writes}").cases["p"], whole, check_exact=True)


def test_phase_names_never_leave_the_folder():
    names = ["../up", "a/b", "CON", "export", "é"]
    results = tuner.simulate(
        mission({"phases": {name: {"law": "none", "duration": "5 s"} for name in names}, "name": "../../x"})
    )
    assert list(results.trajectory) == names
    assert (
        len(list(Path("results").glob("*/*/*/trajectory.parquet")))
        == len(list(Path().resolve().parent.glob(f"{Path.cwd().name}/**/trajectory.parquet")))
        == 5
    )


def test_gain_files_are_read_with_their_units_and_checked_against_the_law():
    def flown(entry, *changes):
        Path("g.json").write_text(json.dumps({"format": 1, "phases": {"p": entry}}))
        return tuner.simulate(mission(*changes or [BDOT]), gains="g.json").gains["p"]

    assert flown({"law": "bdot", "gains": {"k": 2e-5}, "units": {"k": "A m^2 s/nT"}}) == {
        "k": pytest.approx(2e4)
    }
    with pytest.raises(tuner.InputError, match="these gains are for bdot"):
        flown({"law": "bdot", "gains": {"k": 1}}, PD)
    with pytest.raises(tuner.InputError, match="it needs"):
        flown({"law": "bdot", "k": 1})
    with pytest.raises(tuner.InputError, match="this is an export"):
        flown({"law": "bdot", "gains": {"k": 1}, "sign": -1})


def test_what_format_1_stored_still_opens_whole():
    folder = Path(shutil.copytree(DATA / "format-1", "stored"))
    results = tuner.open_results(folder / "run")
    assert (results.complete, results.verdict, len(results.cases["detumble"])) == (True, "pass", 16)
    assert results.runs["detumble"].query("chosen")["k_A_m2_s_T"].item() == results.gains["detumble"]["k"]
    assert set(tuner.figures(results)["detumble"]) >= {
        "convergence",
        "gain_spread",
        "sensitivity",
        "bands",
        "distribution_1",
    }
    assert "PASS" in write_report(results).read_text("utf-8")
    for form in DEFAULT_NAMES.keys() - {"template", "schedule", "flight-c"}:
        assert export(results, form, overwrite=True)["verdict"] == "pass"
    again = tuner.montecarlo(
        tuner.load(folder / "mission.toml"), gains=folder / "run" / "gains.json", cases=16
    ).cases["detumble"]
    pd.testing.assert_frame_equal(
        again[results.cases["detumble"].columns], results.cases["detumble"], rtol=1e-4
    )


def test_a_later_format_asks_for_an_upgrade():
    Path("manifest.json").write_text('{"format": 2}')
    with pytest.raises(tuner.InputError, match="upgrade"):
        tuner.open_results(".")

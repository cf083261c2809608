"""Folders that release 0.1.0 stored for modes, margins, a stress search and a fit."""

import json
import shutil
from pathlib import Path

import pytest

import tuner
from tests.support import DATA
from tuner.export.write import DEFAULT_NAMES, export
from tuner.report.page import write_report


@pytest.fixture(autouse=True)
def stored_studies(in_a_folder_of_its_own):
    shutil.copytree(DATA / "format-1" / "studies", ".", dirs_exist_ok=True)


@pytest.mark.parametrize(
    ("folder", "tables", "reported"),
    [
        ("modes", ["cases", "bands"], "mode_brake_fraction"),
        ("margins", ["margins"], "k of detumble"),
        ("stress", ["stress"], "KEEPS"),
        ("fit", ["fit", "prediction"], "spacecraft.residual_dipole"),
    ],
)
def test_a_stored_folder_opens_whole_and_reports(folder, tables, reported):
    results = tuner.open_results(folder)
    assert results.complete
    for phase in results.phases:
        assert all(len(getattr(results, table)[phase]) for table in tables)
        assert tuner.figures(results)[phase]
    assert reported in write_report(results).read_text("utf-8")


@pytest.mark.parametrize(
    ("folder", "verdict", "gain"),
    [("modes", "pass", "brake_k"), ("stress", "pass", "brake_k"), ("margins", "no campaign", "k")],
)
def test_a_stored_folder_exports(folder, verdict, gain):
    results = tuner.open_results(folder)
    forms = DEFAULT_NAMES.keys() - {"template", "schedule", "flight-c"}
    if folder == "stress":  # It stores no test vectors.
        forms.remove("vectors")
    assert {export(results, form)["verdict"] for form in forms} == {verdict}
    phases = json.loads(Path(folder, "export", "gains.json").read_text())["phases"]
    assert phases[results.phases[0]]["gains"] == {gain: 1e5}


def test_a_stored_worst_case_replays():
    (worst,) = tuner.open_results("stress").summary["phases"]["safe"]["stress"]["requirements"]
    again = tuner.simulate(tuner.load("modes.toml"), gains="stress", stress="stress", case=worst["case"])
    assert again.cases["safe"]["final_rate_deg_s"].item() == pytest.approx(worst["value"], rel=1e-4)


def test_a_stored_fit_gives_a_mission_and_no_gains():
    fitted = tuner.load("fit/fitted.toml")._scenarios["coast"]
    assert fitted.nominal["spacecraft.residual_dipole"] == pytest.approx([0.05, -0.03, 0.04], abs=1e-3)
    with pytest.raises(tuner.InputError, match="holds no gains"):
        export(tuner.open_results("fit"), "json")

"""Histories as CCSDS AEM and STK attitude files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ccsds_ndm.ndm_io import NdmIo
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import tuner
from tests.support import BDOT, CAMPAIGNS, FREE, Q, W, angle_between_rad, mission, source
from tuner.cli.app import app
from tuner.environment.clock import to_epoch_s
from tuner.export.attitude import export_attitude
from tuner.telemetry.log import read_log

FORMS = ["aem", "stk"]
EPOCH_S = to_epoch_s(pd.Timestamp("2020-01-01").to_pydatetime())


def read_back(results, form, **options):
    [path] = export_attitude(results, form, **options)["files"]
    return read_log([path])


@pytest.mark.parametrize("form", FORMS)
def test_the_fits_reader_gets_the_history_back_and_the_fit_its_inertia(form):
    results = tuner.simulate(mission({"name": "Größe\nzwei", "orbit.epoch": "2020-01-01T00:00:00.25"}))
    log = read_back(results, form)
    history = results.trajectory["p"]
    assert log.epoch_s == pytest.approx(EPOCH_S + 0.25, abs=1e-6)
    assert log.attitude_frame == "inertial"
    assert log.channels["attitude"].time_s == pytest.approx(history["t_s"], abs=1e-6)
    assert angle_between_rad(log.channels["attitude"].values, history[Q]).max() < 1e-11
    [path] = (results.path / "export").iterdir()
    assert path.read_bytes().isascii()
    guess = mission({"spacecraft.inertia": "[0.022, 0.028, 0.039] kg m^2"})
    found = tuner.fit(guess, path, "inertia").summary["estimates"]["spacecraft.inertia"]["value"]
    assert np.ptp(np.divide(found, [0.02, 0.03, 0.04])) < 0.01


def test_an_outside_reader_takes_the_aem():
    results = tuner.simulate(mission())
    [path] = export_attitude(results, "aem")["files"]
    [segment] = NdmIo().from_path(path).body.segment
    metadata = segment.metadata
    assert (metadata.ref_frame_a, metadata.ref_frame_b, metadata.attitude_dir.value) == (
        "GCRF",
        "SC_BODY_1",
        "A2B",
    )
    states = [state.quaternion_state for state in segment.data.attitude_state]
    assert (states[0].epoch, states[-1].epoch) == (metadata.start_time, metadata.stop_time)
    read = [[getattr(state.quaternion, part) for part in ("q1", "q2", "q3", "qc")] for state in states]
    assert angle_between_rad(read, results.trajectory["p"][Q]).max() < 1e-11


def test_the_quaternion_turns_icrf_axes_into_the_bodys():
    """A free body's angular momentum stays put in ICRF only if direction and order are as the file says."""
    results = tuner.simulate(mission(FREE))
    [path] = export_attitude(results, "aem")["files"]
    rows = path.read_text().split("DATA_START\n")[1].splitlines()[:-1]
    quaternions = np.array([row.split()[1:] for row in rows], float)
    momentum = Rotation.from_quat(quaternions).apply(
        results.trajectory["p"][W].to_numpy() * [0.02, 0.03, 0.04]
    )
    assert np.ptp(momentum, axis=0).max() < 1e-9
    assert ((quaternions[1:] * quaternions[:-1]).sum(axis=1) > 0).all()


@pytest.mark.parametrize("form", FORMS)
def test_chained_phases_join_at_the_hand_over_on_the_cases_own_date(form):
    first = source(BDOT, {"duration": "3000 s", "detumbled": {"rate": "4 deg/s"}})["phases"]["p"]
    second = {"law": "none", "duration": "100 s", "start": {"after": "p", "when": "detumbled"}}
    dates = {"orbit.epoch": {"uniform": ["2021-01-01", "2022-01-01"]}}
    chained = mission({"phases": {"p": first, "q": second}, "dispersions": dates})
    results = tuner.simulate(chained, case=2)
    log = read_back(results, form)
    drawn = tuner.montecarlo(chained, cases=3, phases="p").cases["p"].filter(like="orbit.epoch").iloc[2, 0]
    assert log.epoch_s == pytest.approx(to_epoch_s(drawn.to_pydatetime()), abs=1)
    handed_over_s = results.summary["phases"]["q"]["simulate"]["metrics"]["start_time_s"]
    assert 0 < handed_over_s < 2900
    attitude = log.channels["attitude"]
    assert attitude.time_s[-1] == pytest.approx(handed_over_s + 100)
    assert np.degrees(angle_between_rad(attitude.values[1:], attitude.values[:-1])).max() < 7


def test_phases_that_overlap_must_be_chosen_between():
    phase = source()["phases"]["p"]
    results = tuner.simulate(mission({"phases": {"p": phase, "q": phase}}))
    with pytest.raises(tuner.InputError, match="--phase q"):
        export_attitude(results, "aem")
    assert export_attitude(results, "aem", phases=["q"])["rows"] == 301


def test_what_has_no_inertial_history_is_refused():
    with pytest.raises(tuner.InputError, match="tuner simulate"):
        export_attitude(tuner.montecarlo(mission(), cases=2), "aem")
    bench = tuner.load(CAMPAIGNS / "air-bearing.toml", {"phases.sdot.duration": "11 min"})
    with pytest.raises(tuner.InputError, match="air bearing"):
        export_attitude(tuner.simulate(bench), "stk")


def test_the_command_warns_of_sparse_rows_and_replaces_nothing():
    tuner.simulate(mission({"simulation.record_every": "20 s"}), out="out")
    words = ["export", "out", "--format", "stk", "--json"]
    [warning] = json.loads(CliRunner().invoke(app, words).stdout)["warnings"]
    assert "record_every" in warning
    Path("mine.a").write_text("mine")
    for more in (
        ["--out", "mine.a"],
        ["--out", "out/p/trajectory.parquet", "--overwrite"],
        ["--precision", "float"],
    ):
        assert CliRunner().invoke(app, [*words, *more]).exit_code == 2
    assert Path("mine.a").read_text() == "mine"

"""`--flight-code`, which flies the exported C in place of the built-in controller."""

import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import tuner
from tests.flight_code import missions
from tests.flight_code.tools import exported
from tests.support import BDOT, DATA, PD, SPREAD, mission, run_tuner, write_mission
from tuner.export.write import export

CALM = {"requirements": [{"metric": "final_rate", "below": "4 deg/s", "probability": 0.5}]}
SLOWING = BDOT | CALM | {"duration": "1500 s", "dispersions": {"initial.attitude": "random"}}


@pytest.fixture(scope="module")
def client():
    """Threads of this process, since starting workers for every campaign would take most of the time."""
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as found:
        yield found


@pytest.fixture(scope="module")
def slowing(tmp_path_factory):
    return exported(mission(SLOWING), tmp_path_factory.mktemp("slowing"))


def assert_alike(flown, built_in, rtol):
    for phase, expected in built_in.cases.items():
        assert list(flown.cases[phase]["status"]) == list(expected["status"])
        assert not flown.cases[phase]["stopped_step_count"].any()
        for column in expected.select_dtypes("number"):
            scale = np.nanmax(np.abs(expected[column].fillna(0)))
            np.testing.assert_allclose(
                flown.cases[phase][column], expected[column], atol=rtol * scale + 1e-9, err_msg=column
            )


@pytest.mark.parametrize(
    "changes",
    [
        (missions.WITH_MODES, {"dispersions": {"initial.rate": {"within": "0.2 deg/s"}}}),
        (
            missions.WITH_WHEELS,
            {"navigation": {"clock_error": "3 s", "along_track_error": "2 km"}, "phases.profile": None},
        ),
        (
            missions.SENSORS,
            PD,
            SPREAD,
            {"estimator": "triad", "field_model": {"rotation": "[0, 0, 5] deg", "error": "900 nT"}},
        ),
        (
            BDOT,
            {
                "derivative_cutoff": "0.1 Hz",
                "dispersions": {"phases.p.control_period": {"choice": ["0.5 s", "2 s"]}},
            },
        ),
    ],
    ids=[
        "modes",
        "a kept estimator, with errors of navigation",
        "errors of the field model",
        "a dispersed period",
    ],
)
def test_a_campaign_gives_what_the_built_in_controller_gives(changes, client):
    of = mission(*changes)
    flown = tuner.montecarlo(of, flight_code=exported(of, ".", precision="double"), cases=8, client=client)
    # The code's own Sun is up to 0.004 deg from the true one, which shows in errors of a thousandth of a degree.
    assert_alike(flown, tuner.montecarlo(of, cases=8, workers=1), 0.02)


def test_edited_code_is_what_flies_and_the_verdict_names_it(slowing, client):
    sound = tuner.montecarlo(mission(SLOWING), flight_code=slowing, cases=16, client=client)
    joined = b"".join((slowing / name).read_bytes() for name in ("adcs.h", "adcs.c", "adcs_gains.h"))
    assert sound.verdict == "pass"
    assert sound.summary["flight_code"]["digest"] == hashlib.sha256(joined).hexdigest()[:16]
    code = shutil.copytree(slowing, Path("edited")) / "adcs.c"
    code.write_text(code.read_text().replace("-gains->k", "gains->k"))
    edited = tuner.montecarlo(mission(SLOWING), flight_code="edited", cases=16, client=client)
    assert edited.verdict == "fail"
    assert edited.path != sound.path
    said = f"the flight code {edited.summary['flight_code']['digest']} was changed after its export"
    assert any(said in text for text in edited.summary["warnings"])
    for form in ("json", "flight-c"):
        with pytest.raises(tuner.InputError, match="its verdict is about the flight code"):
            export(sound, form, force=True)


def test_what_the_code_does_not_fly_is_named(slowing, client):
    other = mission(SLOWING, {"derivative_cutoff": "0.1 Hz", "spacecraft.inertia": "[3, 3, 4] kg m^2"})
    said = "\n".join(tuner.simulate(other, flight_code=slowing, client=client).summary["warnings"])
    assert "keeps its own inertia" in said
    assert "own derivative_cutoff flies" in said
    assert not tuner.simulate(mission(SLOWING), flight_code=slowing, client=client).summary["warnings"]


def test_steps_without_commands_are_counted(slowing, client):
    code = shutil.copytree(slowing, Path("edited")) / "adcs.c"
    code.write_text(code.read_text().replace("gains.k = table->k", "gains.k = NAN"))
    flown = tuner.montecarlo(mission(SLOWING), flight_code="edited", cases=8, client=client)
    assert (flown.cases["p"]["stopped_step_count"] == 1500).all()
    assert any("withholds its commands" in text for text in flown.summary["warnings"])


@pytest.mark.parametrize("way", ["gains", "set", "header"])
def test_other_gains_are_loaded_without_new_code(slowing, client, way):
    weak = mission(SLOWING).with_overrides({"phases.p.gains.k": 2e3})
    if way == "header":
        header = shutil.copytree(slowing, Path("edited")) / "adcs_gains.h"
        header.write_text(header.read_text().replace("1.0e+05f", "2.0e+03f"))
    options = {
        "flight_code": "edited" if way == "header" else slowing,
        "gains": {"p": {"k": 2e3}} if way == "gains" else None,
    }
    flown = tuner.montecarlo(weak if way == "set" else mission(SLOWING), cases=8, client=client, **options)
    assert flown.gains["p"]["k"] == 2e3
    assert_alike(flown, tuner.montecarlo(weak, cases=8, workers=1), 1e-4)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"control_period": "0.5 s"}, "its control period"),
        ({"variant": "orthogonal"}, "its laws"),
        ({"magnetorquers.axes": ["x", "y", "z", "x"]}, "its hardware"),
        ({"phases.q": {"law": "none", "duration": "9 s"}}, "no phase q"),
    ],
)
def test_code_for_another_mission_is_refused(slowing, change, said):
    with pytest.raises(tuner.InputError, match=said):
        tuner.simulate(mission(SLOWING, change), flight_code=slowing)


def test_what_cannot_be_compiled_says_why(slowing, monkeypatch):
    with pytest.raises(tuner.InputError, match=r"adcs\.h cannot be read there"):
        tuner.simulate(mission(SLOWING), flight_code=".")
    (shutil.copytree(slowing, Path("broken")) / "adcs.c").write_text("oops")
    with pytest.raises(tuner.InputError, match=r"(?s)does not compile.*adcs\.c:1"):
        tuner.simulate(mission(SLOWING), flight_code="broken")
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    assert (exported(mission(SLOWING), "without") / "adcs.c").exists()
    with pytest.raises(tuner.InputError, match="apt install gcc"):
        tuner.simulate(mission(SLOWING), flight_code=slowing)


def test_a_folder_of_an_earlier_release_says_how_to_get_its_code():
    with pytest.raises(tuner.InputError, match="an earlier release wrote it; run `tuner montecarlo"):
        export(tuner.open_results(DATA / "format-1" / "run"), "flight-c", Path("flight"), force=True)


def test_the_commands_lead_from_a_campaign_to_one_on_the_code():
    write_mission(Path("m.toml"), SLOWING)
    tuner.montecarlo(tuner.load("m.toml"), cases=16, out="tested", workers=1)
    assert (
        "make -C flight check"
        in run_tuner("export", "tested", "--format", "flight-c", "--out", "flight").stdout
    )
    said = run_tuner(
        "montecarlo", "m.toml", "--flight-code", "flight", "--cases", "16", "--workers", "1"
    ).stdout
    assert "Verdict PASS, for the flight code" in said
    assert "tuner simulate m.toml --flight-code flight" in said

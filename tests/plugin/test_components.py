"""A user's own torque and metric."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import tuner
from tests.cli.test_commands import call
from tests.support import BDOT, FREE, NADIR, SMALL_SEARCH, SPREAD, W, fly, mission, scenario, write_mission
from tests.test_docs import blocks
from tuner.errors import InputError
from tuner.results.provenance import resolved_inputs

HEAD = "from tuner.plugin import *\n"


def plugin(text, name="own.py"):
    Path(name).write_text(HEAD + text)
    return Path(name)


def test_a_copy_of_a_built_in_torque_flies_as_that_does():
    own = plugin(
        "def add(truth):\n    return cross(vector(0.01, 0.0, 0.02), truth.field_body_T)\n"
        "T = Torque('loop', add)"
    )
    theirs = fly({"spacecraft.residual_dipole": "[0.01, 0, 0.02] A m^2"}, {"simulation.step": "0.05 s"})[0]
    ours = fly({"simulation.step": "0.05 s"}, plugin=own)[0]
    np.testing.assert_allclose(ours[W], theirs[W], atol=1e-8)
    assert np.abs(ours[W] - fly()[0][W]).to_numpy().max() > 1e-4


def test_a_torque_with_memory_and_the_switch_that_leaves_it_out():
    own = plugin(
        "def add(truth, memory):\n    memory.open_s += truth.step_s\n"
        "    return vector(0.0, 0.0, 1e-8 * (memory.open_s - 0.5 * truth.step_s))\n"
        "T = Torque('leak', add, memory={'open_s': Number})"
    )
    still = FREE | {"initial.rate": "0 deg/s", "simulation.record_every": "0.7 s"}
    rows = fly(still, {"environment.torques": ["leak"]}, plugin=own)[0]
    np.testing.assert_allclose(rows["w_z_rad_s"], 0.5e-8 * rows["t_s"] ** 2 / 0.04, rtol=1e-9)
    assert 'leaves out your torque "leak"' in mission(still, plugin=own).warnings[0]
    with pytest.raises(InputError, match=r'"leak" is not known \(your own needs --plugin'):
        mission({"environment.torques": ["leak"]})


@pytest.mark.parametrize("over", ["mean", "max", "min", "integral", "final"])
def test_a_metric_is_reduced_as_its_history_would_be(over):
    own = plugin(
        f"def sample(truth):\n    return truth.rate_body_rad_s.x\nM = Metric('roll', 'rad/s', sample, '{over}')"
    )
    rows, metrics = fly({"steady_after": "100 s"}, plugin=own)
    late = np.degrees(rows.query("t_s >= 100")["w_x_rad_s"].to_numpy())
    expected = {"max": late.max(), "min": late.min(), "final": late[-1], "integral": np.trapezoid(late)}
    assert metrics["roll_deg_s"] == pytest.approx(expected.get(over, np.trapezoid(late) / 200), rel=1e-9)


def test_the_manuals_example_carries_a_requirement_from_search_to_export():
    Path("own.py").write_text(blocks("plugins", "python")[1])
    required = {"requirements": [{"metric": "camera_sun_angle", "above": "0.1 deg", "probability": 0.8}]}
    write_mission(Path("m.toml"), BDOT, SPREAD, SMALL_SEARCH, required)
    call("tune", "m.toml", "--plugin", "own.py", "--out", "tuned")
    call("export", "tuned", "--format", "json", "--force")
    assert "camera_sun_angle" in next(Path("tuned/export").glob("*.json")).read_text()
    said = call("run", "m.toml", "--plugin", "own.py", "--cases", 24, "--out", "all").stdout
    assert "PASS: camera_sun_angle above 0.1 deg" in said
    assert tuner.open_results("all").cases["p"]["camera_sun_angle_deg"].between(0.1, 180).all()
    assert "your own needs --plugin" in call("check", "m.toml", status=2).stderr


def test_it_is_in_the_fingerprint_and_travels_to_workers():
    text = "def sample(truth):\n    return {} * truth.pointing_error_rad\nM = Metric('twice', 'rad', sample)"
    inputs = [resolved_inputs(mission(plugin=plugin(text.format(factor)))) for factor in (2.0, 3.0)]
    assert inputs[0] != inputs[1]
    sent = pickle.loads(pickle.dumps(scenario(NADIR, plugin=Path("own.py"))))
    assert sent.metrics[-1].column == "twice_deg"


@pytest.mark.parametrize(
    ("body", "declaration", "said"),
    [
        (
            "def f(truth):\n    return truth.sun",
            "Metric('m', '', f)",
            "line 3.*\n.*truth has no sun; did you mean",
        ),
        ("def f(truth):\n    return truth.sun_body", "Metric('m', '', f)", "must return a number"),
        ("def f(truth):\n    return truth.sunlit", "Metric('m', 'deg', f)", "must be an SI one"),
        ("def f(truth):\n    return truth.sunlit", "Metric('m', '', f, 'sum')", "use one of: mean"),
        (
            "def f(truth):\n    return truth.sunlit",
            "Metric('energy', 'J', f)",
            'already a metric called "energy"',
        ),
        ("def f(truth):\n    return truth.sunlit", "Metric('final_rate_deg', 's', f)", "already a metric"),
        ("def f(truth):\n    return truth.sunlit", "Torque('t', f)", "must return its torque"),
        ("def f(truth):\n    torque = truth.sun_body", "Torque('t', f)", "must return its torque"),
        ("def f(truth):\n    raise ValueError", "Torque('t', f)", "cannot stop a run"),
        ("def f(a, b, c):\n    return a", "Torque('t', f)", r"torque\(truth\)"),
        (
            "def f(t):\n    return t.sun_body if t.sunlit > 0 else -t.sun_body",
            "Torque('t', f)",
            "cannot branch",
        ),
    ],
)
def test_mistakes_are_explained(body, declaration, said):
    write_mission(Path("m.toml"))
    with pytest.raises(InputError, match=said):
        tuner.load("m.toml", plugins=[plugin(f"{body}\nIT = {declaration}")])


def test_a_metric_has_no_value_where_its_truth_or_its_arithmetic_has_none():
    own = plugin(
        "def f(truth):\n    return truth.pointing_error_rad\ndef g(truth):\n    return 1.0 / (0.0 * truth.sunlit)\n"
        "F, G = Metric('f', 'rad', f), Metric('g', '', g)"
    )
    assert np.isnan(fly(plugin=own)[1]["g"])
    with pytest.raises(InputError, match="f needs the target or the orbit"):
        mission({"requirements": [{"metric": "f", "below": "1 deg", "probability": 0.5}]}, plugin=own)


def test_gains_that_were_flown_with_a_torque_say_so_when_it_is_forgotten():
    own = plugin("def f(truth):\n    return 1e-7 * truth.sun_body\nT = Torque('sail', f)")
    flown = tuner.simulate(mission(BDOT, plugin=own))
    assert any('"sail"' in text for text in tuner.simulate(mission(BDOT), gains=flown).summary["warnings"])

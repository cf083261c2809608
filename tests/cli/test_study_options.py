"""A study's options are stated once, and reach both Python and the command line."""

import html
import inspect
import json
import pickle
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import tuner
from tests.support import BDOT, ROOT, TUNER, environment, mission, write_mission
from tuner.api.options import STUDIES
from tuner.report.page import write_report

SHARED = {"phases": None, "seed": 0, "out": None, "workers": None, "scheduler": None}
GAINS = {"gains": None, "point": None}
RELEASED = {
    "simulate": (
        "mission client",
        {**GAINS, "case": None, "cases": 100, "sampling": "random", "stress": None},
    ),
    "tune": ("mission client", GAINS),
    "montecarlo": ("mission client", {**GAINS, "cases": 100, "sampling": "random"}),
    "sweep": ("mission vary client", {**GAINS, "cases": None}),
    "tradeoff": ("mission metrics client", GAINS),
    "margins": ("mission client", {**GAINS, "of": (), "cases": 200}),
    "stress": ("mission client", {**GAINS, "sigmas": 3.0, "simulations": 5000}),
    "compare": ("mission gains client", {"cases": 100, "point": None}),
    "fit": ("mission logs estimate client", {"columns": None}),
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_function_keeps_its_parameters(name):
    positional, keywords = RELEASED[name]
    parameters = inspect.signature(getattr(tuner, name)).parameters.values()
    assert [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD] == positional.split()
    found = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
    assert (SHARED | keywords).items() <= found.items()
    assert inspect.Parameter.empty not in found.values()  # A new keyword must be optional.


@pytest.mark.parametrize("study", STUDIES)
def test_every_study_is_a_public_function_that_describes_its_parameters(study):
    function = getattr(tuner, study.command)
    assert pickle.loads(pickle.dumps(function)) is function
    assert all(f"\n{name}\n    " in function.__doc__ for name in inspect.signature(function).parameters)


def test_a_wrong_keyword_is_refused_in_the_functions_name():
    with pytest.raises(TypeError, match=r"^stress\(\) got an unexpected keyword argument 'sigma'"):
        tuner.stress(mission(BDOT), sigma=2)


def test_the_worked_study_gets_its_command_from_its_options():
    section = (ROOT / "docs" / "architecture.md").read_text("utf-8").partition("## Add a study")[2]
    options, body = re.findall(r"```python\n(.*?)```", section, re.DOTALL)[:2]
    shutil.copytree(ROOT / "tuner", "tuner", ignore=shutil.ignore_patterns("__pycache__"))
    Path("tuner/api/survey.py").write_text(body)
    for path, old, new in (
        (Path("tuner/api/options.py"), "STUDIES = (", f"{options}STUDIES = (Survey, "),
        (Path("tuner/__init__.py"), "_HOMES = {", '_HOMES = {"survey": "tuner.api.survey",'),
    ):
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    write_mission(Path("m.toml"), BDOT)
    command = [*TUNER, "survey", "m.toml", "--first-cases", "3", "--seed", "5", "--out", "out", "--json"]
    done = subprocess.run(command, env=environment(PYTHONPATH="."), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["phases"]["p"]["survey"] == {"ok": 3}
    page = html.unescape(write_report(tuner.open_results("out")).read_text("utf-8"))
    assert "tuner survey m.toml --first-cases 3 --seed 5" in page

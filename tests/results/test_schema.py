"""The types of gains.json and summary.json describe real folders, and a misspelt field is never silent."""

import ast
import json
import shutil
import subprocess
import sys
import types
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints, is_typeddict

import jinja2
import pytest

import tuner
from tests.support import BDOT, DATA, PID, ROOT, SMALL_SEARCH, SPREAD, mission
from tuner.api.commands import tune_and_test
from tuner.cli.printing import study_lines
from tuner.report.page import write_report
from tuner.results import budget_schema, schema
from tuner.results.schema import GainFile, Summary

STORED = DATA / "format-1"
LOOSE = {"requirements": [{"metric": "final_rate", "below": "5 deg/s", "probability": 0.6}]}
IMPOSSIBLE = {"requirements": [{"metric": "final_rate", "below": "1e-6 deg/s", "probability": 0.6}]}
NOT_STORED_FIELDS = {
    *("checksum", "file_checksums", "gain_arguments"),  # of a manifest
    *("mode", "mode_error_deg", "pass_fraction", "position_x_m", "shortfall", "sunlit_fraction"),  # columns
    *("B_previous", "across", "section", "sun", "w", "w_target"),  # words of an equation
    "rate_error_p50_deg_s",  # a column too
    *("crc32", "layout_id"),  # of an export's summary
    *("coils", "magnetorquers", "wheels"),  # what a law drives
}


def mismatches(value, kind, path):
    """Yield each place where a JSON value is not of this type, has an unknown field or lacks a required one."""
    origin = get_origin(kind)
    if kind is Any:
        return
    if origin is types.UnionType:
        yield from min((list(mismatches(value, each, path)) for each in get_args(kind)), key=len)
    elif is_typeddict(kind) and isinstance(value, dict):
        fields = get_type_hints(kind)
        yield from (f"{path}.{name} is unknown" for name in value.keys() - fields.keys())
        yield from (f"{path}.{name} is missing" for name in kind.__required_keys__ - value.keys())
        for name in value.keys() & fields.keys():
            yield from mismatches(value[name], fields[name], f"{path}.{name}")
    elif origin in (dict, list) and isinstance(value, origin):
        for key, item in value.items() if origin is dict else enumerate(value):
            yield from mismatches(item, get_args(kind)[-1], f"{path}.{key}")
    elif type(value) is not kind and (type(value), kind) != (int, float):
        yield f"{path} is {value!r}, and not {kind}"


def assert_typed(folder):
    for name, kind in (("summary.json", Summary), ("gains.json", GainFile)):
        if name == "summary.json" or (folder / name).exists():
            assert list(mismatches(json.loads((folder / name).read_bytes()), kind, name)) == []


@pytest.mark.parametrize("summary", sorted(STORED.rglob("summary.json")), ids=lambda path: path.parent.name)
def test_the_types_describe_the_folders_of_release_0_1_0(summary):
    assert_typed(summary.parent)


def spread(*changes):
    return mission(BDOT, SPREAD, SMALL_SEARCH, *changes)


def stored(name):
    return tuner.load(STORED / "studies" / name)


FRESH = {
    "simulate": lambda: tuner.simulate(mission(PID)),
    "modes": lambda: tuner.montecarlo(stored("modes.toml"), cases=8),
    "run": lambda: tune_and_test(spread(LOOSE, {"gains": None}), cases="auto"),
    "conflict": lambda: tuner.tune(spread(IMPOSSIBLE, {"gains": None})),
    "nothing to search": lambda: tuner.tune(spread()),
    "no requirement": lambda: tuner.montecarlo(spread(), cases=64),
    "sweep": lambda: tuner.sweep(spread(LOOSE), {"phases.p.gains.k": [1e4, 1e5]}),
    "tradeoff": lambda: tuner.tradeoff(spread({"gains": None}), ["final_rate", "coil_load_fraction"]),
    "margins": lambda: tuner.margins(spread(LOOSE), cases=8),
    "stress": lambda: tuner.stress(spread(LOOSE), simulations=400),
    "compare": lambda: tuner.compare(spread(LOOSE), {"p": {"k": 1e4}}, cases=8),
    "fit": lambda: tuner.fit(
        stored("coast.toml"), STORED / "studies" / "log.csv", "spacecraft.residual_dipole"
    ),
}


@pytest.mark.parametrize("study", FRESH)
def test_the_types_describe_a_fresh_folder_and_its_readers_take_it(study):
    results = FRESH[study]()
    assert_typed(results.path)
    assert list(study_lines(results.summary))
    assert write_report(results).exists()


def test_the_comparison_with_the_types_finds_each_kind_of_mismatch():
    summary = json.loads((STORED / "run" / "summary.json").read_bytes())
    campaign = summary["phases"]["detumble"]["montecarlo"]
    campaign["verdikt"] = campaign.pop("verdict")
    campaign["cases"] = "many"
    assert len(list(mismatches(summary, Summary, ""))) == 3


@pytest.mark.parametrize("field", ["if phase.tune %}", "{{ case.replay }}", "in subject.drivers"])
def test_the_page_refuses_a_misspelt_field(field, monkeypatch):
    page = (ROOT / "tuner" / "report" / "sections.html.j2").read_text("utf-8")
    assert field in page
    misspelt = {"sections.html.j2": page.replace(field, field.replace(".", ".x"))}
    loaders = [jinja2.DictLoader(misspelt), jinja2.PackageLoader("tuner.report", ".")]
    monkeypatch.setattr(jinja2, "PackageLoader", lambda *_: jinja2.ChoiceLoader(loaders))
    monkeypatch.setattr("tuner.report.page.figures", lambda results: {"detumble": {}})
    with pytest.raises(jinja2.UndefinedError):
        write_report(tuner.open_results(shutil.copytree(STORED / "run", "run")))


def test_mypy_refuses_a_misspelt_field_in_a_subscript_or_in_get():
    # Alone, the schema imports nothing heavy, so mypy is quick.
    for name in ("schema.py", "budget_schema.py"):
        Path(name).write_text((ROOT / "tuner" / "results" / name).read_text().replace("tuner.results.", ""))
    reads = ['entry["{}"]', 'entry.get("{}")', 'entry.get("{}", ())']
    lines = ["from schema import GainEntry", "entry: GainEntry"]
    lines += [read.format(field) for field in ("modes", "mdoes") for read in reads]
    Path("reader.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--config-file", ROOT / "pyproject.toml", "reader.py"]
    output = subprocess.run(command, capture_output=True, text=True).stdout
    errors = [line for line in output.splitlines() if ": error:" in line]
    assert len(errors) == len(reads), output
    assert all('has no key "mdoes"' in line for line in errors)


def names_asked_for(source):
    """Return each identifier that stands in quotes before `in` or `not in`."""
    return {
        node.left.value
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Compare)
        and isinstance(node.ops[0], ast.In | ast.NotIn)
        and isinstance(node.left, ast.Constant)
        and isinstance(node.left.value, str)
        and node.left.value.isidentifier()
    }


def test_no_reader_asks_whether_a_misspelt_field_is_there():
    """Mypy lets any text stand before `in`, so every such name is held against the types here."""
    assert names_asked_for('"mdoes" in entry') == {"mdoes"}
    kinds = (vars(schema) | vars(budget_schema)).values()
    fields = {name for kind in kinds if is_typeddict(kind) for name in kind.__annotations__}
    asked = set()
    for package in ("api", "cli", "export", "report", "results"):
        for path in (ROOT / "tuner" / package).glob("*.py"):
            asked |= names_asked_for(path.read_text("utf-8"))
    assert asked - fields <= NOT_STORED_FIELDS

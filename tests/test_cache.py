import subprocess
import sys
from pathlib import Path

from tests.support import BDOT, SPREAD, environment, write_mission
from tuner import cache


def test_an_answer_is_kept_for_one_question_and_one_version_of_the_library(monkeypatch):
    monkeypatch.setenv("TUNER_CACHE_DIR", "cache")
    asked = []

    def ask(version, *words):
        monkeypatch.setattr(cache, "installed_version", lambda library: version)
        shout = cache.spares_importing("slow")(lambda word: asked.append(word) or word.upper())
        return list(map(shout, words))

    assert ask("1", "a", "b", "a") + ask("1", "b") + ask("2", "b") == list("ABABB")
    assert asked == list("abb")
    for entry in Path("cache").iterdir():
        entry.write_bytes(entry.read_bytes().replace(b"A", b"Z"))
    assert ask("1", "a") + ask(None, "c", "c") == list("ACC")
    assert asked == list("abbacc")


def test_a_second_campaign_imports_no_slow_library():
    program = (
        "import sys, tuner; tuner.montecarlo(tuner.load('m.toml'), cases=2, out=sys.argv[1]);"
        " print(sorted({'pandas', 'pint', 'ppigrf', 'dask'} & sys.modules.keys()))"
    )
    write_mission(Path("m.toml"), BDOT, SPREAD, {"environment.field": "igrf"})
    for out in ("first", "second"):
        command = [sys.executable, "-c", program, out]
        said = subprocess.run(command, capture_output=True, text=True, env=environment(), check=True)
    assert said.stdout == "[]\n"

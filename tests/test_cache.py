import subprocess
import sys
from pathlib import Path

from tests.support import BDOT, SPREAD, environment, write_mission
from tuner import cache


def test_an_answer_is_kept_for_one_question_and_one_copy_of_the_library(monkeypatch):
    monkeypatch.setenv("TUNER_CACHE_DIR", "cache")
    for path in map(Path, ("one/slow/__init__.py", "other/slow/__init__.py")):
        path.parent.mkdir(parents=True)
        path.touch()

    def asked(*words):
        missed = []
        shout = cache.spares_importing("slow")(lambda word: missed.append(word) or word.upper() * 9)
        assert list(map(shout, words)) == [word.upper() * 9 for word in words]
        return "".join(missed)

    assert asked(*"aa") == "aa"  # it is not installed
    monkeypatch.syspath_prepend(Path("one").resolve())
    assert (asked(*"aba"), asked(*"bc")) == ("ab", "c")
    for entry in Path("cache").iterdir():
        entry.write_bytes(entry.read_bytes().replace(b"AAAA", b"ZZZZ"))
    assert asked(*"ab") == "a"
    Path("one/slow/coefficients.txt").write_text("newer")
    assert asked(*"aa") == "a"
    monkeypatch.syspath_prepend(Path("other").resolve())
    assert asked(*"aa") == "a"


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

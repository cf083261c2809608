from pathlib import Path

from tests.support import ROOT, run_tuner, write_mission


def test_a_broken_pint_is_not_blamed_on_the_units():
    Path("broken").mkdir()
    Path("broken/pint.py").write_text("raise TypeError('cannot inherit frozen dataclass')")
    said = run_tuner("check", write_mission(Path("m.toml")), status=3, PYTHONPATH=f"broken:{ROOT}").stderr
    assert "the Pint library does not work here (TypeError: cannot inherit" in said
    assert "not a unit" not in said

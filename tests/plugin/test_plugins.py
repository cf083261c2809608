import ctypes
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tuner
from tests.support import (
    BDOT,
    CAMPAIGNS,
    ROOT,
    SMALL_SEARCH,
    SPREAD,
    Q,
    angle_between_rad,
    columns,
    fly,
    mission,
    mission_fingerprint,
    run_tuner,
    write_mission,
)
from tuner.export.write import export

EXAMPLE = (CAMPAIGNS / "laws" / "my_law.py").read_text()
MINE = {"law": "my-law", "gains.k": 1e5, "dead_band": "0 rad/s"}


def plugin(old="", new=""):
    assert old in EXAMPLE
    Path("law.py").write_text(EXAMPLE.replace(old, new, 1))
    return Path("law.py")


def test_the_example_equals_bdot_and_its_text_is_in_the_fingerprint():
    assert fly(MINE, plugin=plugin())[1]["fitness_s"] == pytest.approx(fly(BDOT)[1]["fitness_s"], rel=1e-12)
    assert mission_fingerprint(mission(MINE, plugin=plugin())) != mission_fingerprint(
        mission(MINE, plugin=plugin("-gains.k", "-2 * gains.k"))
    )


def test_a_law_that_commands_nan_diverges():
    _, metrics = fly(
        MINE,
        plugin=plugin(
            "/ craft.period_s", "/ craft.period_s\n        change_T_s = change_T_s / (sensed.time_s - 7.0)"
        ),
    )
    assert metrics["status"] == "diverged"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def step(", "def step((", "law.py, line 1.: SyntaxError"),
        ("from typing import Any", "import missing", "law.py, line 6: ModuleNotFoundError"),
        ("gains.k *", "gains.kk *", r"line 15: .*\n.*gains has no kk; did you mean k\?"),
        (
            "memory.last_field_T = ",
            "memory.last_field = ",
            "memory has no last_field; did you mean last_field_T",
        ),
        ("if not sensed.first", "if gains.k > 0.0", r"line 12: .*\n.*cannot branch on a value; write where"),
        ("norm(change_T_s)", "length(change_T_s)", "length is not known"),
        ("norm(change_T_s)", "change_T_s[0]", r"\.x, \.y and \.z"),
        ("norm(change_T_s)", "norm(sensed.rate_body_rad_s)", 'add "rate" to senses'),
        (", command: Any", "", r"step\(sensed, craft, gains, memory, command\)"),
        ('Gain("A m^2 s/T")', "1.0", "declare k like Gain"),
        ('Gain("A m^2 s/T")', 'Gain("furlong")', "furlong"),
        ('    "my-law"', '    "bdot"', "already a law"),
        ("LAW = Law(", "LAW = dict(step=step) or Law(", "declares no law"),
    ],
)
def test_a_mistake_gets_a_readable_error(old, new, message):
    with pytest.raises(tuner.InputError, match=message):
        tuner.load(write_mission(Path("m.toml"), MINE), plugins=[plugin(old, new)])


def test_the_c_example_reproduces_the_test_vectors(flight_code):
    folder, _, results = flight_code
    rows = pd.read_csv(export(results, "vectors", Path("vectors.csv"))["files"][0])
    library, state, gains, command = (
        ctypes.CDLL(str(folder / "magnetic_pd.so")),
        np.zeros(64),
        np.zeros(7),
        np.zeros(11),
    )
    library.tuner_default_gains(gains.ctypes)
    library.tuner_init(state.ctypes, np.zeros(16).ctypes, gains.ctypes)
    parts = [
        rows[["t_s"]],
        columns(rows, "field_{}_T"),
        columns(rows, "rate_{}_rad_s"),
        rows[Q],
        *(columns(rows, name) for name in ("primary_{}", "secondary_{}", "target_rate_{}_rad_s")),
        np.zeros((200, 11)),
    ]
    for sensed, expected in zip(np.hstack(parts), columns(rows, "dipole_{}_A_m2"), strict=True):
        library.tuner_step(state.ctypes, sensed.copy().ctypes, command.ctypes)
        np.testing.assert_allclose(command[:3], expected, atol=1e-14)


def test_the_c_example_flies_like_the_built_in_law_and_can_be_tuned(flight_code):
    folder, built_in, results = flight_code
    nadir = {
        key: value
        for key, value in built_in._source["phases"]["nadir"].items()
        if key not in ("filter_cutoff", "gains")
    } | {"law": "c-magnetic-pd"}
    compiled = tuner.load(
        CAMPAIGNS / "picosat.toml",
        {
            "phases.nadir": nadir | {"requirements": []},
            **SMALL_SEARCH,
            "tuning.max_runs": 1,
            "tuning.max_generations": 15,
        },
        [folder / "magnetic_pd.so"],
    )
    flown = tuner.simulate(compiled, phases="nadir", workers=1)
    assert angle_between_rad(flown.trajectory["nadir"][Q], results.trajectory["nadir"][Q]).max() < 1e-6
    best = tuner.tune(compiled, phases="nadir", workers=1).generations["nadir"]["best_fitness_s"]
    assert best.iloc[-1] < best.iloc[0]


CRASHING = """
#include "tuner_law.h"
int tuner_interface(void) { return 1; }
const char *tuner_describe(void) { return "fragile; limit"; }
size_t tuner_state_size(void) { return sizeof(double); }
void tuner_init(void *state, const tuner_craft *craft, const double *gains) { *(double *)state = gains[0]; }
void tuner_step(void *state, const tuner_sensed *sensed, tuner_command *command) {
    if (sensed->time_s == 0 && sensed->rate_body_rad_s[0] > *(double *)state) *(volatile int *)0 = 1;
}
"""


def build(code):
    Path("law.c").write_text(code)
    subprocess.run(
        ["gcc", "-shared", "-fPIC", f"-I{ROOT / 'tuner' / 'plugin'}", "law.c", "-o", "law.so"], check=True
    )


def test_a_crash_in_flight_code_is_reported_with_its_case_and_loses_nothing():
    build(CRASHING)
    rates = np.radians(tuner.montecarlo(mission(SPREAD), cases=12).cases["p"]["initial.rate_x_deg_s"])
    write_mission(Path("m.toml"), SPREAD, {"law": "fragile", "gains.limit": float(rates.max() - 1e-9)})
    done = run_tuner("montecarlo", "m.toml", "--plugin", "law.so", "--cases", 12, "--out", "out", status=3)
    assert f"case {rates.argmax()}: the flight code in law.so crashed" in done.stderr
    assert pd.read_parquet("out/p/cases.parquet").query("status != 'ok'")["case"].tolist() == [rates.argmax()]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tuner_step(", "other(", "it lacks tuner_step"),
        ("return 1;", "return 9;", "interface 9"),
        ("return 1;", "return *(volatile int *)0;", "crashed while describing"),
    ],
)
def test_a_wrong_library_is_refused(old, new, message):
    build(CRASHING.replace(old, new))
    with pytest.raises(tuner.InputError, match=message):
        mission(plugin=Path("law.so"))


def test_a_module_that_the_plug_in_imports_is_in_the_fingerprint():
    plugin("from typing import Any", "from typing import Any\nimport helper")
    write_mission(Path("m.toml"), MINE)

    def folder(text):
        Path("helper.py").write_text(text)
        return run_tuner("simulate", "m.toml", "--plugin", "law.py").stdout.splitlines()[-1]

    assert folder("SIGN = 1") != folder("SIGN = -1")

import importlib
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tuner
from tests.support import PID, ROOT, environment, scenario
from tuner.environment.cowell import follow_orbit
from tuner.flight import ESTIMATORS, LAWS
from tuner.kernel.layout import State
from tuner.kernel.simd import WIDTH, Compiled, compiled, maximum, where
from tuner.kernel.simd.access import cells_of
from tuner.model.component import Slot
from tuner.model.setup import RunOptions
from tuner.simulation.assembly import Assembly

MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(tuner.__path__, "tuner.")
    if module.name.split(".")[1] in ("kernel", "plant", "metrics", "targets", "flight", "model", "operations")
]
ENTRIES = {
    item.function.__name__: item
    for module in MODULES
    for item in vars(module).values()
    if isinstance(item, Compiled)
}
ENTRIES |= {
    f"{law.name} {law.variant}" + ("" if law.step.__name__ == "step" else law.step.__name__): law.compiled
    for law in (*LAWS, *ESTIMATORS.values())
}
ENTRIES["orbit"] = follow_orbit
for kind, changes in {
    "plain": {},
    "rough": {},
    "general": PID | {"magnetorquers.rise_time": "10 ms"},
}.items():
    stages = Assembly(scenario(changes), RunOptions(single=kind == "rough")).stages
    ENTRIES[f"{kind} integrator"] = next(stage for slot, stage, _ in stages if slot == Slot.MOVE)
ENTRIES |= {f"{name} in single": ENTRIES[name].single for name in ("score", "magnetic-pd ")}
# Times and interpolation weights are the same in every lane. A histogram and a wrong clock go lane by lane.
MAY_HOLD_SCALARS = {
    "sample_environment",
    "record",
    "aim_modes",
    "navigate",
    "draw_stars",
    "publish_forecast",
    "draw_gyro",
    "draw_sun",
    "add_glitch",
    "run_modes",
    "compute_forecast",
    "apply_events",
    "apply_faults",
    "follow_profile",
    "judge_sample",
    "track_intervals",
    "track_judged_intervals",
    "track_windows",
    "bin_pointing_error",
    "bin_judged_error",
    "watch_detumbling",
    "watch_axes",
    "watch_momentum",
    "measure_estimate",
    "orbit",
}


def test_every_name_that_may_hold_scalars_is_a_stage():
    assert MAY_HOLD_SCALARS - ENTRIES.keys() == set()


def vectorisation_faults(stage, may_hold_scalars):
    """Return what keeps a stage from working on all lanes at once.

    Lane arithmetic is as wide as the lanes on every processor. What LLVM does with the numbers that the lanes
    share depends on the processor: it may unroll their loops, or pack them into shorter vectors. So all that is
    not of the full width counts as scalar. Work that goes lane by lane takes at least `WIDTH` such operations.
    """
    code = stage.build(cached=False).inspect_llvm()
    body = re.search(r"^define .*?^}", code, re.DOTALL | re.MULTILINE)[0]
    widths = re.findall(
        r"= (?:f(?:add|sub|mul|div)|(?:tail )?call(?=[^@]*@llvm\.(?:fma|sqrt))) (?:<(\d+) x )?(?:double|float)",
        body,
    )
    wide = widths.count(str(WIDTH))
    scalar = len(widths) - wide
    allowed = max(WIDTH - 1, wide / 2) if may_hold_scalars else wide / 20
    faults = []
    if scalar > allowed:
        faults.append(f"{scalar} scalar operations beside {wide} wide ones")
    for call in set(re.findall(r"call [^@\n]*@([\w.]+)", body)):
        if not re.match(r"llvm\.(?!sin|cos|exp\.|log|pow)", call):
            faults.append(f"a library call or a helper left out of line: {call}")
    return faults


@pytest.mark.parametrize("name", ENTRIES)
def test_every_stage_is_vectorised(name):
    assert vectorisation_faults(ENTRIES[name], name in MAY_HOLD_SCALARS) == []


@compiled
def keep_largest(state: State) -> None:
    state.pointing_rad = maximum(state.pointing_rad, state.secondary_rad)
    state.power_W = where(state.status == 0.0, state.mode, state.power_W)


@pytest.mark.parametrize("stage", [keep_largest, keep_largest.single])
def test_a_choice_between_lanes_does_not_become_a_masked_store(stage):
    assert "maskmov" not in stage.build(cached=False)._library.get_asm_str()


@compiled
def lane_by_lane(state: State) -> None:
    cells = cells_of(state)
    for lane in range(WIDTH):
        cells[lane + 1] = cells[lane] / (cells[lane] + 2.0)


@compiled
def with_a_library_call(state: State) -> None:
    state.pointing_rad = state.pointing_rad**state.secondary_rad


@pytest.mark.parametrize("may_hold_scalars", [False, True])
@pytest.mark.parametrize(
    ("stage", "fault"), [(lane_by_lane, "scalar operations"), (with_a_library_call, "a library call")]
)
def test_a_stage_that_is_not_vectorised_is_caught(stage, fault, may_hold_scalars):
    (found,) = vectorisation_faults(stage, may_hold_scalars)
    assert fault in found


PROGRAM = """
import numpy as np
from tuner.kernel.layout import *
from tuner.plant.sensors.magnetometer import read_ideal
config, plant = Config.layout.pack({}), Plant.layout.pack({})
frame = EnvironmentSample.layout.pack({"field_curve_T": [[1.0, 0, 0]]})
state = State.layout.pack({"body.attitude": [[0, 0, 0, 1.0]]})
read_ideal(config, plant, frame, state)
print(State.layout.read(state, "sensed.field_body_T")[0, 0], read_ideal._built.cache_hits)
"""


def test_the_cache_is_used_and_is_never_stale_or_fatal():
    shutil.copytree(ROOT / "tuner", "tuner", ignore=shutil.ignore_patterns("__pycache__"))

    def run(cache="cache"):
        variables = environment(PYTHONPATH=".", TUNER_CACHE_DIR=cache, PYTHONDONTWRITEBYTECODE="1")
        return subprocess.run(
            [sys.executable, "-c", PROGRAM], capture_output=True, text=True, env=variables, check=True
        ).stdout.split()

    assert [run(), run()] == [["1.0", "0"], ["1.0", "1"]]
    (entry,) = Path("cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:-40] + bytes(40))
    assert run() == ["1.0", "0"]
    assert run(f"{entry}/not-a-folder") == ["1.0", "0"]
    callee = Path("tuner/kernel/rotations.py")
    callee.write_text(callee.read_text().replace("add_cross(inertial + s", "add_cross(2.0 * inertial + s"))
    assert run() == ["2.0", "0"]


def test_mypy_refuses_a_vector_where_a_number_belongs():
    Path("mine.py").write_text(
        "from tuner.kernel.simd import Lanes, Vector, cross, dot\n"
        "def good(a: Vector) -> Lanes:\n    return 2.0 * dot(a, a) + a.x\n"
        "def bad(a: Vector) -> Lanes:\n    return cross(a, a)\n"
        "def worse(a: Vector, b: Lanes) -> Vector:\n    return cross(a, b)\n"
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "--ignore-missing-imports", "mine.py"]
    said = subprocess.run(
        command, capture_output=True, text=True, env=environment(MYPYPATH=str(ROOT)), check=False
    )
    assert re.findall(r"mine.py:(\d+): error", said.stdout) == ["5", "7"]


VARIANTS = """
import sys
from tuner.kernel.layout import State
from tuner.kernel.simd import Compiled

def variant(number):
    def stage(state):
        state.segment = number

    stage.__module__ = "tuner.kernel.loop"  # so that it is stored
    return Compiled(stage, [State.layout], variant=number)

chosen = [variant(int(word)) for word in sys.argv[1:]]
loaded = [one.address for one in chosen]
print(len({one.symbol for one in chosen}), len({one.body_address for one in chosen}))
"""


def test_variants_that_different_commands_compiled_are_not_taken_for_one_another():
    for words in (["1"], ["2"], ["1", "2"]):
        command, variables = [sys.executable, "-c", VARIANTS, *words], environment(TUNER_CACHE_DIR="cache")
        said = subprocess.run(command, capture_output=True, text=True, env=variables, check=True)
    assert said.stdout.split() == ["2", "2"]

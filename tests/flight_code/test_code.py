"""The exported C itself: that it is the simulated controller, that it is clean, and that it survives bad readings."""

import re
import shutil
from pathlib import Path

import pytest

import tuner
from tests.flight_code import missions
from tests.flight_code.tools import (
    HERE,
    STARTER_GAINS,
    STRICT,
    exported,
    on_cortex_m4f,
    run,
    self_test,
    starter,
)
from tests.support import BDOT, CAMPAIGNS, PD, mission
from tuner.export.flight.glue import STATUS
from tuner.export.write import export
from tuner.flight import ESTIMATORS, LAWS

SHORT_LQR = {"phases.nadir.duration": "1230 s", "phases.nadir.steady_after": "600 s"}
OTHER_LAWS = {
    "one_wheel": {
        **missions.ONE_WHEEL,
        **missions.AIMED,
        "initial.wheel_momentum": ["5 mN m s"],
        "law": "one-wheel",
        "gains": {
            "k_p": 0.01,
            "k_d": 0.1,
            "k_p_coils": 1e-6,
            "k_d_coils": 1e-4,
            "k_precess": 1e-3,
            "k_des": 1e-3,
        },
    }
}
MISSIONS = {
    "coils": lambda: mission(missions.WITH_COILS),
    "wheels": lambda: mission(missions.WITH_WHEELS),
    "modes": lambda: mission(missions.WITH_MODES),
    "one wheel": lambda: mission(OTHER_LAWS["one_wheel"]),
    "sun-safe": lambda: starter("sun-safe"),
    "air-bearing": lambda: starter("air-bearing"),
    "picosat-lqr": lambda: starter("picosat-lqr", SHORT_LQR),
}
BITS = {name: 1 << at for at, name in enumerate(STATUS)}


def test_these_missions_have_every_built_in_law_and_estimator():
    scenarios = [scenario for make in MISSIONS.values() for scenario in make()._scenarios.values()]
    flown = {part.name for scenario in scenarios for law in scenario.laws for part in law.parts}
    assert {law.name for law in LAWS} | set(ESTIMATORS) <= flown


@pytest.mark.parametrize("name", MISSIONS)
def test_in_double_it_follows_the_simulator_within_1e_9(name):
    said = self_test(exported(MISSIONS[name](), ".", STARTER_GAINS.get(name), "double")).stdout
    assert "The self-test passed." in said
    if name == "sun-safe":
        assert all(words in said for words in ("into eclipse", "out of eclipse", "from mode spin to coast"))


@pytest.mark.parametrize("name", ["coils", "wheels", "modes", "picosat-lqr"])
def test_in_float_it_is_clean_and_survives_garbage(name):
    folder = exported(MISSIONS[name](), ".", STARTER_GAINS.get(name))
    for compiler in ("clang -std=c99", "g++ -xc++ -std=c++11", "clang++ -xc++ -std=c++17"):
        run(*compiler.split(), *STRICT, "-pedantic", "-fsyntax-only", "adcs.c", cwd=folder)
    sanitisers = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    run("gcc", "-std=c99", *STRICT, *sanitisers, "-c", "adcs.c", cwd=folder)
    run(
        "gcc",
        *sanitisers,
        "-I.",
        "-DMAX_TORQUE=2.000001e-3",
        HERE / "spoil.c",
        "adcs.o",
        "-lm",
        "-o",
        "spoil",
        cwd=folder,
    )
    unsafe, stuck, seen = map(
        int, run("env", "ASAN_OPTIONS=detect_leaks=0", "./spoil", 1, cwd=folder).stdout.split()
    )
    assert (unsafe, stuck) == (0, 0)
    assert all(seen & BITS[bit] for bit in ("STOPPED", "BAD_TIME", "BAD_READING", "NO_ORBIT", "TIME_JUMP"))
    self_test(folder)
    code = (folder / "adcs.c").read_text()
    assert max(body.count("\n") for body in re.findall(r"^\{$.*?^\}$", code, re.M | re.S)) < 150


def test_the_imager_fits_a_cortex_m4f_and_passes_there():
    folder = exported(starter("imager"), ".", STARTER_GAINS["imager"])
    found = on_cortex_m4f(folder)
    assert found.has_passed
    assert found.flash_bytes < 48_000
    assert found.ram_bytes < 4000
    flash_kB, ram_bytes, stack_bytes = map(
        int, re.findall(r"(\d+) (?:kB|bytes) \|", (folder / "README.md").read_text())
    )
    assert ram_bytes == found.ram_bytes
    assert found.flash_bytes <= 1000 * flash_kB < 1.5 * found.flash_bytes
    assert found.stack_bytes <= stack_bytes < 1.5 * found.stack_bytes
    needed = set(run("arm-none-eabi-nm", "-u", "adcs.o", cwd=folder).stdout.split()) - {"U"}
    assert all(re.fullmatch(r"__aeabi_\w+|mem(set|cpy)|(sqrt|floor|fabs)f?", name) for name in needed), needed


def test_it_holds_only_what_the_mission_uses_under_the_sources_names():
    code = (exported(mission(BDOT), ".") / "adcs.c").read_text()
    assert "Command a dipole against the field's rate of change." in code
    assert "memory->last_field_T = sensed->field_body_T;" in code
    assert not re.search("IGRF|mekf|wheel|sun_|position_m", code)


def test_the_self_test_fails_when_the_code_is_damaged():
    folder = exported(mission(missions.SENSORS, PD, {"estimator": "mekf", "initial.attitude": "target"}), ".")
    damages = [
        ("adcs.c", "a.x * b.y - a.y * b.x", "a.x * b.y + a.y * b.x"),
        ("adcs.c", "gains.k_omega = table->k_omega", "gains.k_omega = 1.01f * table->k_omega"),
        ("adcs.c", "gains.mekf_field_noise = ", "gains.mekf_field_noise = 3.0 * "),
        ("adcs.c", "280.464991", "280.564991"),
        ("adcs.c", "0.779057273264", "0.781057273264"),
        ("adcs.c", "    adcs_model(state, gains, inputs);\n", ""),
        ("adcs.c", "return is_valid && is_possible;", "return is_valid;"),
        ("adcs.c", "drive * scale, -1.0f, 1.0f", "drive * scale, -1.0f, 1.1f"),
        ("adcs_gains.h", "4.0e-04f", "4.00001e-04f"),
    ]
    for name, old, new in damages:
        whole = (folder / name).read_text()
        assert old in whole
        (folder / name).write_text(whole.replace(old, new))
        run("gcc", "adcs.c", "adcs_test.c", "-lm", "-o", "damaged", cwd=folder)
        done = run("./damaged", cwd=folder, check=False)
        assert done.returncode == 1, new
        assert "FAILED" in done.stdout
        (folder / name).write_text(whole)
    assert "-ffast-math" in run("gcc", "-Ofast", "-c", "adcs.c", cwd=folder, check=False).stderr


def test_the_tables_own_units_signs_and_names_change_no_command():
    names = {"export.sign": {"p": -1}, "export.names": {"p.k1": "KP", "p.k2": ""}}
    folder = exported(mission(PD, missions.ON_BOARD_UNITS, names), ".", precision="double")
    assert "table->KP[0] * -" in (folder / "adcs.c").read_text()
    self_test(folder)
    (folder / "loop.c").write_text(re.search(r"```c\n(.*?)```", (folder / "README.md").read_text(), re.S)[1])
    run("gcc", "-std=c99", *STRICT, "-c", "loop.c", cwd=folder)


def test_a_python_law_comes_out_too_unless_it_has_changed():
    plugin = Path(shutil.copy(CAMPAIGNS / "laws" / "my_law.py", "."))
    own = starter("1u", {"phases.detumble.law": "my-law", "phases.detumble.gains.k": 1e4}, [plugin])
    folder = exported(own, ".", precision="double")
    assert "change_T_s" in (folder / "adcs.c").read_text()
    self_test(folder)
    plugin.write_text(plugin.read_text().replace("-gains.k", "gains.k"))
    with pytest.raises(tuner.InputError, match="would no longer be what was simulated"):
        export(tuner.open_results("results"), "flight-c", Path("again"), force=True)


def test_without_an_orbit_only_the_mode_that_needs_one_stops():
    detumbling = {
        "law": "b-cross",
        "gains": {"k": 1e-4},
        "switch": [{"to": "point", "when": "time", "above": "4.5 s"}],
    }
    pointing = {"law": PD["law"], "gains": PD["gains"]}
    modes = {
        "law": None,
        "modes.detumble": detumbling,
        "modes.point": pointing,
        "estimator": "mekf",
        "duration": "40 s",
    }
    folder = exported(
        mission(missions.AIMED, {"gyro": missions.GYRO, "magnetometer.noise": "50 nT"}, modes), "."
    )
    run("gcc", "-I.", HERE / "outage.c", "adcs.c", "-lm", "-o", "outage", cwd=folder)
    steps = [tuple(map(int, line.split())) for line in run("./outage", cwd=folder).stdout.splitlines()]
    no_orbit = BITS["NO_ORBIT"]
    assert steps[:25] == [(no_orbit, 1)] * 5 + [(no_orbit | BITS["STOPPED"], 0)] * 15 + [(0, 1)] * 5

"""Exports flight code, builds it, and runs it here or on an emulated Cortex-M4F."""

import json
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import tuner
from tests.support import ROOT
from tuner.export.numbers import Storage
from tuner.export.write import export

HERE = Path(__file__).parent
# What `tuner tune` found for each starter that has a law, to four digits.
STARTER_GAINS = json.loads((ROOT / "tests" / "data" / "starter-gains.json").read_text())
STRICT = ("-Wall", "-Wextra", "-Wconversion", "-Wdouble-promotion", "-Werror")
CORTEX_M4F = ("-std=c99", "-Os", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16")


class OnTarget(NamedTuple):
    """What the self-test showed on the emulator. The stack counts libm's too, and the flash does not."""

    has_passed: bool
    flash_bytes: int
    ram_bytes: int
    stack_bytes: int
    instructions: int  # of the longest step
    first_instructions: int  # of the longest step that starts afresh


def run(*words, cwd=None, check=True):
    done = subprocess.run(
        list(map(str, words)), cwd=cwd, capture_output=True, text=True, timeout=900, check=False
    )
    assert not (check and done.returncode), done.stdout[-3000:] + done.stderr[-3000:]
    return done


def starter(name, overrides=None, plugins=()):
    return tuner.load(ROOT / "campaigns" / f"{name}.toml", overrides, plugins)


def exported(mission, folder, gains=None, precision="float", **more):
    """Return the folder of a mission's flight code, after one case of a campaign with these gains."""
    results = tuner.montecarlo(mission, gains=gains, cases=1, out=Path(folder, "results"), workers=1)
    out = Path(folder, precision)
    export(results, "flight-c", out, storage=Storage(precision), force=True, **more)
    return out


def self_test(folder, check=True):
    return run("make", "-s", "check", f"CFLAGS=-std=c99 -O1 {' '.join(STRICT)}", cwd=folder, check=check)


def on_cortex_m4f(folder):
    run("arm-none-eabi-gcc", *CORTEX_M4F, *STRICT, "-c", "adcs.c", cwd=folder)
    text, data, bss = map(int, run("arm-none-eabi-size", "adcs.o", cwd=folder).stdout.split()[6:9])
    assert data == bss == 0, "it has writable globals"
    has_plan = ["-DHAS_PLAN"] * ("adcs_plan_t" in (folder / "adcs.h").read_text())
    linking = "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0,--wrap=adcs_model,--wrap=adcs_control"
    sources = "adcs.o", "adcs_test.c", HERE / "cortex_m4.c"
    run(
        "arm-none-eabi-gcc",
        *CORTEX_M4F,
        *has_plan,
        *linking,
        "-I.",
        *sources,
        "-lm",
        "-o",
        "test.elf",
        cwd=folder,
    )
    machine = "-M", "mps2-an386", "-display", "none", "-serial", "none", "-monitor", "none", "-nic", "none"
    done = run(
        "qemu-system-arm",
        *machine,
        "-semihosting",
        "-icount",
        "shift=5",
        "-kernel",
        "test.elf",
        cwd=folder,
        check=False,
    )
    said = done.stdout + done.stderr
    found = re.search(r"measured (\d+) (\d+) (\d+) (\d+)", said)
    assert found, said
    instructions, first_instructions, stack_bytes, ram_bytes = map(int, found.groups())
    has_passed = "The self-test passed." in said and not done.returncode
    return OnTarget(has_passed, text, ram_bytes, stack_bytes, instructions, first_instructions)

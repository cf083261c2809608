"""Each starter's flight code: against the simulator, on an emulated Cortex-M4F, and under the checkers."""

import hashlib
import json
import re
import shutil
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.flight_code.tools import (
    HERE,
    STARTER_GAINS,
    STRICT,
    OnTarget,
    exported,
    on_cortex_m4f,
    run,
    self_test,
    starter,
)
from tests.support import CAMPAIGNS, ROOT
from tests.validation.page import table
from tuner.export.definitions import TOLERANCES
from tuner.export.flight.folder import flight_files
from tuner.export.flight.rebuilt import tested_phases
from tuner.export.numbers import Storage
from tuner.export.stored_table import read_table
from tuner.results.reader import Results

HEADING = "## Flight code"
SAMPLES = 1000  # of a stretch
COMPARISON = "double difference = fabs(got - wanted);"
PRINTING = 'printf("= %s %.17g %.17g\\n", block->fields[at].name, got, wanted);'
COMPILERS = ("gcc -std=c99", "clang -std=c99", "g++ -x c++ -std=c++11", "clang++ -x c++ -std=c++11")

COMMANDS = r"outputs.(dipole|coil_drive|wheel_torque)"
ESTIMATES = r"outputs.(attitude|rate)"
MODELS = {
    "the Sun's position": r"models.*sun_m",
    "the field": r"models.*field_T",
    "the Earth's axes": r"models.earth_axes",
    "the orbit a moment ahead": r"models.*(position_m|velocity_m_s)",
    "the forecast of `magnetic-lqr`": r"plan.forecast",
}
BOUND = 1e-9
IMAGER_FLASH_BYTES, IMAGER_RAM_BYTES = 48_000, 4_000
PICOSAT_DMIPS, DMIPS_PER_MHZ, CYCLES_PER_INSTRUCTION = 10, 1.25, 2
REASONS = {
    "2.2": "The checker takes a read and a later write of one matrix entry for dead code.",
    "2.4": "A type in the gain table's header is there for the caller.",
    "2.5": "The headers define names and status bits for the caller.",
    "8.7": "Public functions have no caller in this one file.",
    "8.9": "Constant tables stand at the top of the file, even if only one function reads them.",
    "9.3": "A struct that holds an array is initialised by a call, which the checker takes for a partial list.",
    "10.1": "The table's CRC masks a bit with a signed 1.",
    "10.4": "A phase or a mode is an `int`, and is compared with an enumerator.",
    "10.6": "A choice between two small literals is stored in an `int`.",
    "10.8": "The result of an expression is cast, such as a sum of indices to a real number.",
    "11.5": "The table's CRC reads bytes through a `void` pointer.",
    "12.1": "Expressions such as `a * x + b` rely on the usual precedence.",
    "12.3": "One declaration names two variables.",
    "14.1": "A `while` loop counts in a real number.",
    "15.5": "Some functions return early.",
    "15.7": "A chain of `else if` has no last `else`.",
    "17.8": "A function assigns to its own parameter, as its Python source does.",
    "20.7": "The macro for casts takes a type, which cannot stand in brackets.",
}


class Replay(NamedTuple):
    has_passed: bool
    samples: int
    differences: dict[str, float]  # the largest, by the name of a struct's member
    fractions: dict[str, float]  # the same, as a fraction of the member's largest value in its stretch


def float_code(name):
    """The folder of a starter's flight code. It is kept, with all that lies beside it, until the product changes."""
    sources = [
        *(ROOT / "tuner").rglob("*.py"),
        *(ROOT / "tuner").rglob("*.j2"),
        *HERE.glob("*.*"),
        CAMPAIGNS / f"{name}.toml",
    ]
    content = b"".join(path.read_bytes() for path in sorted(sources)) + repr(STARTER_GAINS[name]).encode()
    folder = Path("flight-code", f"{name}-{hashlib.sha256(content).hexdigest()[:12]}")
    if not (folder / "float" / "flight.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        exported(starter(name), folder, STARTER_GAINS[name])
    return folder / "float"


def kept(measure, code):
    path = code.parent / f"{measure.__name__}.json"
    if not path.exists():
        path.write_text(json.dumps(measure(code)), "utf-8")
    return json.loads(path.read_text("utf-8"))


def long_export(folder, precision):
    """The folder of the flight code for the results that `exported` left, with a self-test of long stretches."""
    results, out = Results(folder / "results"), folder / f"long-{precision}"
    files = flight_files(
        read_table(results, (), None), *tested_phases(results), Storage(precision), [], SAMPLES
    )
    out.mkdir(exist_ok=True)
    for name, content in files.items():
        (out / name).write_text(content, "utf-8")
    return out


def differences_of(stretch):
    """Yields each member, its largest difference, and that as a fraction of its largest value."""
    pairs = defaultdict(list)
    for path, got, wanted in re.findall(r"^= (\S+) (\S+) (\S+)$", stretch, re.MULTILINE):
        pairs[re.sub(r"\[\d+\]|\.\w$", "", path)].append((float(got), float(wanted)))
    for member, numbers in pairs.items():
        got, wanted = np.transpose(numbers)
        difference, peak = np.nan_to_num(np.abs(got - wanted), nan=np.inf).max(), np.abs(wanted).max()
        yield member, difference, difference / peak if peak else np.inf if difference else 0.0


def replay_in_double(code_in_float):
    """Runs a long self-test, made to print every pair of numbers that it compares."""
    code = long_export(code_in_float.parent, "double")
    source = (code / "adcs_test.c").read_text("utf-8")
    assert source.count(COMPARISON) == 1
    (code / "adcs_test.c").write_text(source.replace(COMPARISON, COMPARISON + PRINTING), "utf-8")
    return read_replay(self_test(code, check=False))


def read_replay(done):
    parts = re.split(r"\((\d+) samples; .*", done.stdout)
    assert len(parts) > 1, done.stderr
    differences, fractions = defaultdict(float), defaultdict(float)
    for stretch in parts[::2]:
        for member, difference, fraction in differences_of(stretch):
            differences[member] = max(differences[member], difference)
            fractions[member] = max(fractions[member], fraction)
    return Replay(not done.returncode, sum(map(int, parts[1::2])), differences, fractions)


def complaints(code):
    """The compilers that warn of the code."""
    return [
        compiler
        for compiler in COMPILERS
        if run(
            *compiler.split(), "-O2", *STRICT, "-c", "adcs.c", "-o", "host.o", cwd=code, check=False
        ).returncode
    ]


def misra_findings(code):
    words = (
        "--addon=misra",
        "--enable=style",
        "--std=c99",
        "--platform=unix32",
        "--template={file}:{line} {id}",
        "-q",
    )
    return run("cppcheck", *words, "adcs.c", cwd=code).stderr


def largest(by_member, pattern):
    found = [size for each in by_member for name, size in each.items() if re.search(pattern, name)]
    if not found:
        return ""
    written = f"{max(found):.1e}" if max(found) else "0"
    return f"**{written}**" if pattern in (COMMANDS, ESTIMATES) and max(found) > BOUND else written


def replay_text(codes):
    replays = {name: Replay(*kept(replay_in_double, code)) for name, code in codes.items()}
    rows = [
        [
            name,
            f"{each.samples:,}",
            largest([each.differences], COMMANDS),
            largest([each.fractions], COMMANDS),
            largest([each.differences], ESTIMATES),
            "passes" if each.has_passed else "**fails**",
        ]
        for name, each in replays.items()
    ]
    head = ["starter", "samples", "commands", "commands, relative", "estimates", "self-test"]
    fractions = [each.fractions for each in replays.values()]
    models = [f"{largest(fractions, pattern)} for {name}" for name, pattern in MODELS.items()]
    of_peak, of_limit = TOLERANCES["double"]
    gap = " The relative figure of `wheels` misses it where the satellite has settled, and the dipole is some millionths of an A m², so that rounding is a larger part of it."
    misses = largest([replays["wheels"].fractions], COMMANDS).startswith("**")
    return f"""The C in `double` gets the simulator's readings over stretches of about {SAMPLES:,} samples of each phase's nominal case: the start, the end, and the first of each switch, eclipse edge and lost fix. Each stretch begins from the simulator's state. The table has the largest difference on any sample. A command's is in A m², in N m or in a coil's full drive, and its relative figure is a fraction of the stretch's largest command. An estimate's is in a quaternion's components or in rad/s. The self-test requires equal modes, and allows a command {of_peak:.0e} of the stretch's largest plus {of_limit:.0e} of its limit.

{table(head, rows)}
A figure above {BOUND:.0e} is bold.{gap * misses}

The on-board models are not held to that bound. They are compared apart, and then replaced by the simulator's truth, so the table tests only what follows them. As a fraction of each vector's largest component, they are off by at most {", ".join(models[:-1])}, and {models[-1]}.
"""


def dmips(instructions, period_s):
    return instructions / period_s * CYCLES_PER_INSTRUCTION * DMIPS_PER_MHZ / 1e6


def target_text(codes):
    found = {name: OnTarget(*kept(on_cortex_m4f, code)) for name, code in codes.items()}
    periods_s = {
        name: min(each.phase.control_period for each in starter(name)._scenarios.values()) for name in codes
    }
    loads = {name: dmips(each.instructions, periods_s[name]) for name, each in found.items()}
    rows = [
        [
            name,
            *(f"{number:,}" for number in each[1:]),
            f"{loads[name]:.2g}",
            "passes" if each.has_passed else "**fails**",
        ]
        for name, each in found.items()
    ]
    head = [
        "starter",
        "flash, bytes",
        "RAM, bytes",
        "stack, bytes",
        "instructions a step",
        "starting afresh",
        "DMIPS",
        "self-test",
    ]
    imager, planner = found["imager"], found["picosat-lqr"]
    fits = imager.flash_bytes <= IMAGER_FLASH_BYTES and imager.ram_bytes <= IMAGER_RAM_BYTES
    budget_per_s = 1 / dmips(1, 1) * PICOSAT_DMIPS
    return f"""The C in `float` is built with `arm-none-eabi-gcc -Os`, and its self-test runs on QEMU's Cortex-M4F. No real processor was tested. The flash leaves out libm, and the RAM is the three structs. The stack and the instructions include libm, and are the most that the self-test's samples took, so they are not proven bounds. The DMIPS are those of the longest ordinary step at the starter's shortest period. We assume {CYCLES_PER_INSTRUCTION} cycles an instruction and {DMIPS_PER_MHZ} DMIPS per MHz, so {PICOSAT_DMIPS} DMIPS are {budget_per_s / 1e6:.0f} million instructions a second.

{table(head, rows)}
`imager` {"fits" if fits else "**does not fit**"} in {IMAGER_FLASH_BYTES // 1000} kB of flash and {IMAGER_RAM_BYTES // 1000} kB of RAM, with the stack apart. With the stack, it needs {(imager.ram_bytes + imager.stack_bytes) / 1000:.1f} kB of RAM. `picosat` uses {100 * loads["picosat"] / PICOSAT_DMIPS:.2g} % of the {PICOSAT_DMIPS} DMIPS that Colagrossi and Lavagna allow, and `picosat-lqr` uses {100 * loads["picosat-lqr"] / PICOSAT_DMIPS:.2g} %. On such a processor, the step in which `picosat-lqr` starts afresh would take {planner.first_instructions / budget_per_s:.0f} s, against a period of {periods_s["picosat-lqr"]:g} s.
"""


def checkers_text(codes):
    warned = [
        f"`{name}` under `{compiler}`" for name, code in codes.items() for compiler in kept(complaints, code)
    ]
    outcome = f"**These are not clean: {', '.join(warned)}.**" if warned else "None gives a warning."
    lines = [line for code in codes.values() for line in set(kept(misra_findings, code).splitlines())]
    counts = Counter(line.rpartition("-")[2] for line in lines if "misra-c2012-" in line)
    rules = sorted(counts, key=lambda rule: tuple(map(int, rule.split("."))))
    rows = [[rule, counts[rule], REASONS.get(rule, "This has not been reviewed.")] for rule in rules]
    return f"""Each starter's `adcs.c`, in `float`, is compiled by GCC and Clang, as C99 and as C++11, with `-O2 {" ".join(STRICT)}`. {outcome} The MISRA C:2012 addon of {run("cppcheck", "--version").stdout.strip()} still flags these lines, summed over the {len(codes)} starters and their headers. We claim no MISRA compliance.

{table(["rule", "lines", "why"], rows)}"""


def text():
    codes = {name: float_code(name) for name in STARTER_GAINS}
    opening = "This is the [flight code](flight-code.md) of every starter that has a law, with all its phases and with tuned gains.\n"
    return "\n".join([opening, replay_text(codes), target_text(codes), checkers_text(codes)])

"""A user's law must give the simulator's numbers in C, or be refused with its file, its line and the cure.

The laws are text, since a linter would mend much of what they do on purpose.
"""

import ast
import random
import re
import shutil
import sys
import textwrap
import types

import numpy as np
import pytest

from tests.flight_code.tools import STRICT, run
from tuner.codegen.blocks import comment
from tuner.codegen.kinds import DOUBLE, FLOAT, leaves_of
from tuner.codegen.program import Program
from tuner.codegen.source import source_from
from tuner.errors import InputError
from tuner.kernel.onboard import Craft
from tuner.kernel.signals import Command, Sensed
from tuner.kernel.simd import Quaternion
from tuner.plugin import Gain, Law, Number, Vector, many

STEPS = 7
COMPILERS = {"gcc": "c99", "clang": "c99", "g++": "c++17", "clang++": "c++20"}
GAINS = {"k": Gain("1"), "K": Gain("1"), "new": Gain("1", size=3)}
MEMORY = {
    "out": many(Number, 24),
    "ring": many(Number, 4),
    "other": many(Number, 2),
    "grid": many(many(Number, 3), 2),
    "vectors": many(Vector, 3),
    "v": Vector,
    "q": Quaternion,
    "n": int,
    "clock": float,
    **dict.fromkeys(("a", "_a", "int", "int_value", "TINY", "M_PI", "adcs_vector_t", "größe"), Number),
}
SECOND_FILE = """
from tuner.plugin import inline
K = 7.0
@inline
def clip(x):
    return K * x
"""
PRELUDE = r'''
import math
from typing import NamedTuple
import numba
import numpy as np
from numba.extending import register_jitable
from tuner.plugin import *
import second_file

K, k, N, n_, EOF, HUGE, NEGATIVE_ZERO, MU = 2.5, 1.5, 3, 3.0, -7, 10**12, -0.0, 3.986e44
LOW, HIGH, WHOLE, AXES = (1.0, 2.0), (3.0, 4.5), (4, -5, 6), ((1.0, 2.0, 3.0), (4.0, 5.0, 6.0))
TABLE = np.arange(6.0).reshape(2, 3) + 0.5
TURNED = TABLE.reshape(3, 2)
LIMITS = np.array([1.0, np.inf])
FLAGS = np.array([True, False])
LONG = np.zeros(1200)
LONG_TOO = np.where(np.arange(1200) == 600, 1.0, 0.0)

class Pair(NamedTuple):
    first: float
    double: float = 2.0

@inline
def bump(memory):
    memory.a += 1.0
    return memory.a

@inline
def advance(memory):
    memory.n = (memory.n + 1) % 4
    return memory.n

@inline
def push(items):
    items[0] += 1.0
    return items[0]

@inline
def push_twice(items):
    items[0], items[1] = items[1], items[0]
    return items[0] + 10.0 * push(items) + 100.0 * push(items)

@inline
def forget(memory):
    return put(memory, 0.25)

@inline
def put(memory, x):
    memory.a = x

@inline
def early(t, x):
    if t < 0.5:
        return 0
    if t < 1.0:
        return True
    return x

@inline
def scaled(x, /, by=2, plus=LOW, limit=None):
    if limit is None:
        return x * by + plus[1]
    return minimum(x, limit)

@register_jitable
def plain(x):
    """It ends *\\ a comment *`/ in /* three */ ways ??/ \x00 \N{DEGREE SIGN}"""
    return x + 1  # \

@inline
def total(row):
    found = 0
    for at in range(len(row)):
        found += row[at]
    return found

@inline
def middle(table):
    return table[600]

@inline
def corner(grid):
    grid[1][2] += 1.0
    return grid[1][2]

@inline
def search(limit):
    at = 0
    while True:
        at += 2
        if at > limit:
            return at

def counting(count, weight):
    @inline
    def counted(x):
        return grown(count) * weight * x
    return counted

@inline
def grown(count):
    for _ in range(2):
        count += 1
    return count

twice, thrice = counting(2, 0.5), counting(3, 1.5)

@inline
def vec_add(x):
    return x - 1.0

@inline
def main(double):
    return 2.0 * double

@inline
def recursive(x, n):
    return x if n == 0 else recursive(x, n - 1)

@numba.njit("int64(float64)")
def declared(x):
    return x

@inline
def starred(*values):
    return values[0]
'''
# Every law begins with these names. `i` runs from -3 to 3, and `t` in exact steps of 0.25.
OPENING = """
def {}(sensed, craft, gains, memory, command):
    t = sensed.time_s
    i = int(4 * t) - 3
    b, w = sensed.field_body_T, sensed.rate_body_rad_s
    x, y = b.x, b.y
    out = memory.out
"""
# A line that begins with "=" lists expressions, which go to the next items of `out`.
LAWS = {
    "exported_names": """
        s, c = sin_cos(3 * x)
        memory.v = unit(b) + cross(b, w) + times(craft.inertia_kg_m2, w) + to_body(sensed.attitude, b)
        memory.vectors[0] = attitude_error(sensed, craft) + dipole_for_torque(b, w)
        memory.vectors[1] = where((x > 0) & ~(y > 0) | (x == y), b, 1) + clip(b, -0.5, abs(w)) + floor(b)
        memory.vectors[2] = sqrt(abs(b)) ** 1.5 / (2 + w * w) - maximum(b, 0) + minimum(0.1, w) + 2**b
        memory.q = sensed.attitude
        = s, c, acos(x), exp(y), log(abs(x)), log(0 * x * x), log(-abs(x)), norm(b), dot(b, w), minimum(2, 3) ** -1
    """,
    "wheels": """
        for wheel in range(craft.wheel_count):
            torque = dot(craft.wheel_allocation[wheel], w) - gains.k * sensed.wheel_momentum_N_m_s[wheel]
            command.wheel_torque_N_m[wheel] += torque
        command.dipole_body_A_m2 = gains.new * b
    """,
    "helpers": """
        = early(t, x), scaled(x), scaled(x, plus=HIGH, by=0.5), scaled(y, 1, LOW, 0.1), plain(x), search(i)
        = twice(x), thrice(x), second_file.clip(x) + second_file.K + K, vec_add((b + w).x), main(x)
        = total(TABLE[0]), total(TURNED[0]), total(LOW), middle(LONG), middle(LONG_TOO), corner(memory.grid)
        = vector(*AXES[1]).y, min(HIGH), max(i, 1, -2), Pair(x, y).double, Pair(double=x, first=y).first
        return forget(memory)
    """,
    "kinds_that_change_on_a_path": """
        flag, pair, table, count, late = False, (0, 0), LOW, 0, 0.0
        if t > 0.6:
            flag, pair, table, late = 3, (0.5, x), HIGH, True
        for _ in range(3):
            out[20] += count
            count = count + 0.5
        shape = 1
        if i > 0:
            shape = b
            out[21] = shape.y
        else:
            out[21] = shape
        whole = 1
        out[22] = WHOLE[whole]
        whole = 0.5
        either = (0, 1) if i > 0 else (0.5, 1.5)
        = flag, pair[0], pair[1], table[1], count, late, whole, either[0]
    """,
    "loops": """
        at = 9
        for at in range(i):
            if at == 1:
                break
        for N in range(2):
            pass
        for step in range(4):
            if step == 0:
                best = x
            best = best + y
            out[20] = best
        for skip in range(4):
            skip += 1
            out[21] += skip
        for same in range(2):
            for same in range(3):
                out[22] += same
            out[22] += 10 * same
        memory.n = 3
        for _ in range(memory.n):
            memory.n -= 1
        int_ = 3
        for _ in range(int_):
            int_ -= 1
        left = 0
        while (1, 2, 3, 0)[left] * (left, 1)[min(left + 1, 1)] > 0:
            left += 1
            if left == i:
                continue
            out[23] += left
        for value in (x, y):
            y = value + 1.0
        for row in AXES:
            x += row[2]
        for down in range(5, i, -2):
            x += down
        = at, N, int_, left, x, y
    """,
    "values_that_pass_from_loop_to_loop": """
        for step in range(3):
            if step == 0:
                carried = 0
            out[20] += carried
            carried = 0.5
        count = 0
        while count < 5:
            count += 1
            if count == i:
                found = 1.5
                break
            found = count
        pair = (1, 2)
        for item in pair:
            pair = (item + 5, item + 6)
            out[21] += item
        for item in (1, 2, 3):
            if i > 0:
                item = item * 2
            out[22] += item
        for at in range(2):
            row = TABLE[at]
        for at in range(at, 4):
            out[23] += at
        = found, pair[0], row[1], at
    """,
    "order_of_effects": """
        memory.ring[memory.n] = advance(memory)
        memory.ring[advance(memory)] = memory.n
        = memory.a + bump(memory) * memory.a, push_twice(memory.other), memory.other[0] - push(memory.other)
        unused = bump(memory) > 0
        if i > 1:
            out[20] = 1
        elif advance(memory) + advance(memory) > 3:
            out[20] = 2
        elif (i, 2 * i)[memory.n % 2] < -2:
            out[20] = 3
        for _ in range(2):
            if advance(memory):
                pass
        while advance(memory):
            out[21] += 1
        held = (memory, x)
        x = y
        = held[1]
    """,
    "swaps_and_chains": """
        x, y = y, x + y
        (x, y), z = (y, x), x
        first, second = memory.grid[0], memory.grid[1]
        first, second = second, first
        first[0] = x
        memory.a, memory._a = memory._a + 1.0, memory.a
        p = q = memory.int = x + memory.int
        [r, s] = LOW
        x = x
        = x, y, z, p, q, r, s
    """,
    "arithmetic": """
        = i // 2, i % 3, i // -2, i % -3, 7 // i, 7 % i, i / 2, EOF // 2, EOF % 4, i**3, 2**i, 10**-2
        = (t - 1) % 0.75, (t - 1) // 0.75, t % -0.5, abs(i - 2**25) % 2, i or 5, i and 2.5, HUGE * x / 1e12
        = MU / 1e44, (1.0 - 0.99999999) * 1e8, -NEGATIVE_ZERO, (i > 0) + (i > 1), -1 < i <= 2 and i == i
    """,
    "library": """
        = math.floor(t - 1), math.ceil(t), math.atan2(t, i), np.sin(t), math.hypot(t, i), int(t - 1.5), math.pi
        = math.trunc(t - 1), math.copysign(2, t - 1), minimum(x, math.inf), where(x > 9, math.nan, 1)
        memory.clock += t
    """,
    "indices": """
        at = i % 2
        = TABLE[at, i % 3], TABLE[-1][-1], TURNED[at, 1], WHOLE[min(i, 2)], HIGH[at - 2], AXES[at][1], FLAGS[at]
        = (x, y, x + y)[min(i, 2)], minimum(LIMITS[at], 5), TABLE.shape[1], N > 5 and LOW[N - 2] > 0
        for slot in range(3, -1, -1):
            memory.ring[slot] = memory.ring[slot - 1] if slot > 0 else x
    """,
    "names": r"""
        # A comment that ends in *\ and ??/
        double, this, NULL, I, M_PI, errno, größe, _, __x = x, y, 1, 2, 3, 4, 5, 6, 7
        TINY, USER_K, user_main, adcs_vector_t, fmod, sinf, dot_, floor_divide, not_eq = x, y, 1, 2, 3, 4, 5, 6, 7
        memory.int, memory.int_value, memory.TINY, memory.M_PI = x, y, unit(b).x, gains.K * K + gains.k * k
        memory.adcs_vector_t, memory.größe, memory.a, memory._a = N / 2, n_, main(x), t % 0.75 + i // 2
        = double, this, NULL, I, M_PI, errno, größe, _, __x
        = TINY, USER_K, user_main, adcs_vector_t, fmod, sinf, dot_, floor_divide, not_eq
    """,
}
# The last line is the one to blame, unless another has a comment.
REFUSED = {
    "out[24] = x": "keep it from 0 to 23",
    "out[-1] = x": "keep it from 0 to 23",
    "out[0] = LOW[2]": "keep it from 0 to 1",
    "for at in range(4):\n    out[at] = memory.ring[at - 1]": "the index -1 lies outside",
    "for at in range(5):\n    memory.ring[at] = x": "the index 4 lies outside",
    "out[0] = (1, x, b)[i]": "give all the items one kind",
    "out[0] = N**-1": "make the base a float",
    "memory.n = HUGE": "compute it as a float",
    "memory.n = i // 0": "mend the divisor",
    "out[0] = math.sqrt(-1)": "check the constants",
    "out[0] = math.log(t, 2)": "write it out",
    "out[0] = max(i, 1, key=abs)": "write it out",
    "out[0] = round(t)": "write it out",
    "out[0] = TABLE.sum()": "write it out",
    "out[0] = TABLE[0, 1:][0]": "one by one",
    "out[0] = [x, y][0]": "write a tuple",
    "out[0] = i << 1": "use + - * /",
    "out[0] = declared(t)": "@inline alone",
    "out[0] = starred(x)": "plain ones",
    "out[0] = scaled()": "give x, by, plus, limit",
    "out[0] = clip(x, (1, 2), 3)": "same kind",
    "out[advance(memory)] += x": "in a line before",
    "out[0] = i > 0 and advance(memory) > 0": "statement of its own",
    "out[0] = 0 < i < advance(memory)": "statement of its own",
    "gains.k = x": "keep the value in memory",
    "push(sensed.wheel_momentum_N_m_s)": "keep the value in memory",
    "f = bump\nif i:\n    f = advance\nf(memory)": "its own name",
    "p = memory.ring\nif i:\n    p = memory.other\np[0] = x": "its own name",
    "for at in range(2):\n    if at:\n        out[0] = K  # here\n    K = x": "give it a value",
    "for at in LOW:  # here\n    pass\nelse:\n    pass": "set a flag",
    "for at in LOW:\n    break": "under an if",
    "def inner(): pass": "top of the file",
    "first, *rest = WHOLE": "give each of them a name",
    "assert i < 9": "take it out",
}


def _random_expression(chance, kind, depth):
    """Return a "whole" number, a plain "float", a "truth", a "lane" or a "vector". The plain ones are exact in float."""
    leaves = {
        "whole": ["i", "N", "EOF", "2", "-3", "sensed.first", "WHOLE[i % 3]"],
        "float": ["t", "K", "0.5", "-1.25", "HIGH[i % 2]"],
        "truth": ["(i > 0)", "(t <= 0.5)", "(N == 3)"],
        "lane": ["x", "y", "gains.k", "w.z"],
        "vector": ["b", "w", "gains.new"],
    }
    forms = {
        "whole": [
            *(f"whole {sign} whole" for sign in ("+", "-", "*", "and", "or")),
            *(
                "whole // (2 * whole + 1)",
                "whole % (2 * whole + 1)",
                "-whole",
                "abs(whole)",
                "min(whole, whole)",
            ),
            *("int(float)", "whole if truth else whole", "truth + whole", "(whole) ** 2", "whole & whole"),
        ],
        "float": [
            *(
                "float + whole",
                "whole - float",
                "float * float",
                "whole / 4",
                "float % 1.5",
                "float // -0.75",
            ),
            *("-float", "max(float, whole)", "float if whole else whole"),
        ],
        "truth": [
            *(
                "whole < float",
                "whole != whole",
                "not whole",
                "truth and truth",
                "truth or truth",
                "truth & truth",
            ),
            *("truth | truth", "truth == truth", "whole <= whole < float"),
        ],
        "lane": [
            *(
                "lane + float",
                "whole - lane",
                "lane * lane",
                "lane / (1 + lane ** 2)",
                "-lane",
                "dot(vector, vector)",
            ),
            *(
                "where(x > y, lane, whole)",
                "clip(lane, -1, float)",
                "vector.y",
                "lane if truth else float + x",
            ),
        ],
        "vector": [
            "vector - vector",
            "lane * vector",
            "vector / 2",
            "cross(vector, vector)",
            "-vector",
            "vector + whole",
        ],
    }
    if depth == 0:
        return chance.choice(leaves[kind])
    text = re.sub(
        "|".join(leaves),
        lambda found: _random_expression(chance, found[0], chance.randrange(depth)),
        chance.choice(forms[kind]),
    )
    return f"({text})"


def _random_laws(seed, count):
    chance = random.Random(seed)
    kinds = ("whole", "float", "truth", "lane")
    return {
        f"random_{at}": "\n".join(f"= {_random_expression(chance, kind, 4)}" for kind in kinds * 5)
        for at in range(count)
    }


LAWS |= _random_laws(seed=1, count=3)


def _law_text(name, body):
    lines = []
    count = 0
    for line in textwrap.dedent(body).strip().splitlines():
        if line.startswith("="):
            lines.append(f"listed_{count} = ({line[1:]},)")
            size = len(ast.parse(f"({line[1:]},)", mode="eval").body.elts)
            lines += [f"out[{count + at}] = listed_{count}[{at}]" for at in range(size)]
            count += size
        else:
            lines.append(line)
    return OPENING.format(name) + textwrap.indent("\n".join(lines), "    ") + "\n"


def _module(path, text):
    path.write_text(text, encoding="utf-8")
    module = types.ModuleType(path.stem)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, path.stem, module)
        if path.stem != "second_file":
            patch.setitem(sys.modules, "second_file", _module(path.with_stem("second_file"), SECOND_FILE))
        exec(compile(text, path, "exec"), vars(module))
    return module


def _layouts(law):
    return Sensed.layout, Craft.layout, law.parameter_layout, law.memory_layout, Command.layout


def _translated(program, law):
    """Return a law's structs, and the name of a public function that calls it."""
    declarations = program.declarations
    structs = [
        declarations.struct_for(layout, declarations.real, f"{law.name}_{layout.name}")
        for layout in _layouts(law)
    ]
    text = f"def run_{law.name}(a, b, c, d, e):\n    step(a, b, c, d, e)"
    return structs, program.function(source_from(text, {"step": law.step}), structs, is_public=True).name


def _inputs(law, step):
    """Return the rows of `sensed`, `craft` and `gains`."""
    chance = np.random.default_rng(step)
    tables = [layout.pack({}) for layout in _layouts(law)[:3]]
    for table in tables:
        table[:] = chance.uniform(-1, 1, (len(table), 1)).astype(np.float32)
    Sensed.layout.fill(tables[0], {"time_s": step / 4, "first": int(step == 0)})
    Craft.layout.fill(tables[1], {"wheel_count": 4})
    return tables


def _number(layout, table, row):
    return (table.view(np.int64) if layout.scalar_rows.get(row) else table)[row, 0].item()


def _simulated(law):
    """Return the rows of `memory` and `command` after each step."""
    layouts = _layouts(law)[3:]
    tables = [layout.pack({}) for layout in layouts]
    found = {}
    for step in range(STEPS):
        law.compiled(*_inputs(law, step), *tables)
        for at, (layout, table) in enumerate(zip(layouts, tables, strict=True), 3):
            found |= {(step, at, row): _number(layout, table, row) for row in range(layout.rows)}
    return found


def _c_program(laws, real):
    """Return C that runs each law on the same inputs, and prints every number of its `memory` and `command`."""
    program = Program("adcs", real)
    lines = []
    for law in laws:
        structs, name = _translated(program, law)
        given = [(at, leaf) for at in range(3) for leaf in leaves_of(structs[at])]
        layouts = _layouts(law)
        rows = (
            ", ".join(str(_number(layouts[at], tables[at], leaf.row)) for at, leaf in given)
            for tables in (_inputs(law, step) for step in range(STEPS))
        )
        lines += [
            f"for (int step = 0; step < {STEPS}; step++) {{",
            f"static const double given[{STEPS}][{len(given)}] = {{{{{'}, {'.join(rows)}}}}};",
            *(f"static {program.declarations.type_name(each)} r{at};" for at, each in enumerate(structs)),
            *(
                f"r{at}{leaf.path} = ({leaf.kind.c_name})given[step][{n}];"
                for n, (at, leaf) in enumerate(given)
            ),
            f"{name}(&r0, &r1, &r2, &r3, &r4);",
            *(
                f'printf("{law.name} %d {at} {row} %.17g\\n", step, (double)r{at}{path});'
                for at in (3, 4)
                for path, _, row in leaves_of(structs[at])
            ),
            "}",
        ]
    found = program.sections()
    headers = [f"#include <{name}.h>" for name in ("math", "stdbool", "stdint", "stdio", "string")]
    macros = [text for text in found.data if text.startswith("#define")]
    rest = [text for text in (*found.types, *found.data, *found.functions) if text not in macros]
    return "\n".join([*headers, *found.public_types, *macros, *rest, "int main(void) {", *lines, "}\n"])


@pytest.fixture(scope="module")
def laws(tmp_path_factory):
    text = PRELUDE + "".join(_law_text(*each) for each in LAWS.items())
    module = _module(tmp_path_factory.mktemp("laws") / "maths.py", text)
    return {name: Law(name, getattr(module, name), gains=GAINS, memory=MEMORY) for name in LAWS}


@pytest.fixture(scope="module", params=[FLOAT, DOUBLE], ids=["float", "double"])
def written(request, laws, tmp_path_factory):
    path = tmp_path_factory.mktemp(request.param.c_name) / "laws.c"
    path.write_text(_c_program(laws.values(), request.param))
    return path, request.param


@pytest.fixture(scope="module")
def printed(written):
    path, _ = written
    if not (compiler := shutil.which("gcc") or shutil.which("clang")):
        pytest.skip("there is no C compiler")
    run(compiler, "-std=c99", path, "-lm", "-o", path.with_suffix(".exe"))
    found = {name: {} for name in LAWS}
    for name, *place, number in map(str.split, run(path.with_suffix(".exe")).stdout.splitlines()):
        found[name][tuple(map(int, place))] = float(number)
    return found


@pytest.mark.parametrize("name", LAWS)
def test_a_law_gives_the_simulators_numbers(name, laws, written, printed):
    tolerance = 1e-4 if written[1] == FLOAT else 1e-11
    wrong = {
        place: (printed[name].get(place, 0.0), number)
        for place, number in _simulated(laws[name]).items()
        if not abs(printed[name].get(place, 0.0) - number) <= tolerance * (1 + abs(number))
    }
    assert not wrong


@pytest.mark.parametrize("compiler", COMPILERS)
def test_the_code_compiles_without_a_warning(compiler, written):
    if not shutil.which(compiler):
        pytest.skip(f"there is no {compiler}")
    path, _ = written
    language = "c++" if "++" in compiler else "c"
    run(
        compiler,
        "-x",
        language,
        f"-std={COMPILERS[compiler]}",
        *STRICT,
        "-S",
        path,
        "-o",
        path.with_suffix(".s"),
    )


@pytest.mark.parametrize("body", REFUSED)
def test_a_refusal_names_the_file_the_line_and_the_cure(body, tmp_path):
    text = PRELUDE + _law_text("step", body)
    lines = text.splitlines()
    line = next((at for at, each in enumerate(lines, 1) if each.endswith("# here")), len(lines))
    law = Law("refused", _module(tmp_path / "mine.py", text).step, gains=GAINS, memory=MEMORY)
    with pytest.raises(InputError, match=rf"mine\.py, line {line}: .*{re.escape(REFUSED[body])}"):
        _translated(Program("adcs", FLOAT), law)


def test_recursion_is_refused(tmp_path):
    module = _module(tmp_path / "mine.py", PRELUDE + _law_text("step", "out[0] = recursive(x, 2)"))
    with pytest.raises(InputError, match="must not call itself; write a loop"):
        _translated(Program("adcs", FLOAT), Law("refused", module.step, memory=MEMORY))


def test_no_text_can_break_a_comment():
    chance = random.Random(1)
    for _ in range(2000):
        text = "\n".join(comment("".join(chance.choices("*/\\`?é\0 \n", k=8))))
        assert not re.search(r"\*/|/\*|\?\?|\\|[^\n -~]", text[2:-2])

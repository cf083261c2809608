"""The structs that all of the flight code shares, and the means to add a function to it."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from tuner.codegen import primitives
from tuner.codegen.kinds import BITS, BOOL, CLOCK, DOUBLE, INT, Kind, Simple, Struct, unreserved
from tuner.codegen.program import Program
from tuner.codegen.source import source_from
from tuner.codegen.values import Access, NamedNumber
from tuner.flight import (
    allocation,
    almanac,
    combining,
    conditions,
    cones,
    forecast,
    guards,
    guidance,
    models,
    speed_loop,
    sun_vector,
)
from tuner.flight.switching import Switching
from tuner.kernel import constants, environments, maths, onboard, rotations, simd, timers
from tuner.kernel.layout import Node
from tuner.kernel.onboard import Craft, Estimate
from tuner.kernel.signals import Command, Sensed
from tuner.kernel.simd.records import Layout

STATUS = {
    "STOPPED": "Every command of this step is zero. Another bit says why.",
    "BAD_PHASE": "There is no such phase.",
    "BAD_TABLE": "The gain table holds a number that is not finite, or it was made for other modes or switches.",
    "BAD_TIME": "time_s is not finite, or beyond 1e10 s.",
    "BAD_READING": "A reading was marked valid, but is not finite or not possible. It was left out.",
    "NO_ORBIT": "The epoch, the position or the velocity is not valid or not possible. A law that needs none runs on.",
    "NO_FIELD": "No magnetometer gave a reading, so the last one stands in.",
    "NO_RATE": "No gyro gave a reading, so the last one stands in.",
    "NO_ATTITUDE": "The given attitude is not valid, so the law only damps the rate.",
    "NO_WHEELS": "A wheel's speed is not possible, so its last one stands in.",
    "TIME_JUMP": "The time went back, or no step has run for ten periods. The estimator and the law have started afresh.",
    "RESTARTED": "The estimator and the law will start afresh, because a result was not finite.",
    "PLANNING": "The look-ahead law waits for its first sweep.",
}
RUNNING_PARTS = ("phase", "estimator", "control", "law", "orbit")
HAS_ORBIT = "(state.status & NO_ORBIT) == 0"
_WHY_DOUBLE = "It computes in double, since float is too coarse for times and orbits."
# The functions and the numbers of these modules can be named in the text.
_NAMED_MODULES = (
    *(almanac, allocation, combining, conditions, cones, forecast, guards, guidance, models, speed_loop),
    *(sun_vector, constants, environments, maths, onboard, rotations, simd, timers),
)


class Written(NamedTuple):
    """A translated function: how the text calls it, and the members of records that it reads and sets."""

    name: str
    reads: frozenset[Access]
    writes: frozenset[Access]


def members(accesses: Iterable[Access], struct: Struct) -> set[str]:
    """Return the names of those members that belong to one struct."""
    return {name for owner, name in accesses if owner is struct}


def under(head: str, lines: Iterable[str]) -> Iterator[str]:
    """Yield a line such as an `if`, and then some lines within it."""
    yield f"{head}:"
    yield from (f"    {line}" for line in list(lines) or ["pass"])


def chosen_by(subject: str, branches: Mapping[str, Iterable[str]]) -> Iterator[str]:
    """Yield the lines that take the branch whose key equals the subject."""
    tests: dict[tuple[str, ...], list[str]] = {}
    for key, lines in branches.items():
        tests.setdefault(tuple(lines), []).append(f"{subject} == {key}")
    for at, (shared, listed) in enumerate(tests.items()):
        yield from under(f"{'elif' if at else 'if'} {' or '.join(listed)}", shared)


class Glue:
    """One mission's flight code, while it is put together. `lengths` shortens the kernel's lists to what it needs."""

    def __init__(self, prefix: str, real: Simple, lengths: Mapping[str, int]) -> None:
        self.prefix = prefix
        self.real = real
        self.program = Program(prefix, real)
        declarations = self.program.declarations
        declarations.lengths |= lengths
        for name in ("gains", "gains_t", "number_t", "phase_t", "phase_name", "crc32"):
            declarations.unique(name, f"{prefix}_{name}")
        self._names: dict[str, Any] = {
            name: thing for module in _NAMED_MODULES for name, thing in vars(module).items()
        }
        self._names |= {name: getattr(primitives, name) for name in ("new", "clear", "is_finite")}
        for at, (name, doc) in enumerate(STATUS.items()):
            self._names[name] = declarations.named(
                NamedNumber(f"{prefix.upper()}_{name}", 1 << at, doc, is_bit=True)
            )

        self.sensed = self.struct(Sensed.layout)
        self.craft = self.struct(Craft.layout)
        self.command = self.struct(Command.layout)
        self.estimate = self.struct(Estimate.layout)
        self.node = declarations.struct_for(
            Node.layout,
            DOUBLE,
            "surroundings",
            "The orbit, the field and the Sun at one instant, in inertial axes.",
        )
        self.models = Struct("models", doc="What the on-board models give for this sample.")
        self.models.add("epoch_s", DOUBLE)
        self.models.add("now", self.node)
        self.models.add("later", self.node, "by one control period")
        self.models.add("earth_axes", self.kind_of(simd.Matrix, DOUBLE), "the Earth-fixed axes, as rows")
        self.inputs = Struct(
            "inputs", doc="One sample of calibrated readings, in SI. Vectors are in body axes."
        )
        self.inputs.add("time_s", DOUBLE, "from a clock that is never set, such as the time since the boot")
        self.outputs = Struct("outputs", doc="The commands to hold until the next step, and some telemetry.")
        self.state = self._state()
        self.shared: dict[str, Written] = {}  # functions that any phase may need
        # The members of the state that a fresh start of each clears.
        self.estimator_memories = ["sensed", "estimate"]
        self.control_memories = ["command"]

    def _state(self) -> Struct:
        state = Struct(
            "state", doc="All that is kept from one step to the next. Only these functions may change it."
        )
        state.add("last_time_s", CLOCK, "This and the next two are by the clock of the inputs.")
        state.add("phase_start_s", CLOCK)
        state.add("estimator_start_s", CLOCK)
        state.add("time_s", CLOCK, "since the phase began")
        state.add("status", BITS)
        state.add("garbled", BITS, "those of the status's NO_ bits that are more than a dropout")
        state.add("phase", INT)
        state.add("mode", INT)
        for part in RUNNING_PARTS:
            state.add(f"{part}_runs", BOOL, "false until its first sample")
        state.add("models", self.models)
        state.add("sensed", self.sensed)
        state.add("estimate", self.estimate)
        state.add("command", self.command)
        state.add("switching", self.struct(Switching.layout))
        return state

    def struct(self, layout: Layout, real: Simple | None = None, title: str = "", doc: str = "") -> Struct:
        """Return the struct for one of the kernel's records."""
        return self.program.declarations.struct_for(layout, real or self.real, title, doc)

    def kind_of(self, annotation: Any, real: Simple | None = None) -> Kind:
        """Return the C kind for one of the kernel's annotations."""
        return self.program.declarations.kind_for(simd.records.kind_of(annotation), real or self.real)

    def name_for(self, thing: Any, wanted: str = "item") -> str:
        """Return a name by which the text can refer to a Python object. A number keeps the wanted one in C."""
        numbered = (wanted if count == 1 else f"{wanted}_{count}" for count in range(1, 10_000))
        found = (
            name
            for name in numbered
            if (named := self._names.setdefault(name, thing)) is thing
            or (isinstance(named, int | float | NamedNumber) and named == thing)
        )
        return next(found)

    def memory(self, layout: Layout, real: Simple, title: str, cleared_with: list[str]) -> tuple[str, Struct]:
        """Give the state a memory of this layout, and return its member's name and its struct. Equal ones are shared."""
        struct = self.struct(layout, real, f"{title}_memory")
        numbered = (unreserved(title) + (f"_{count}" if count > 1 else "_memory") for count in range(1, 100))
        name = next(name for name in numbered if self.state.members.setdefault(name, struct) is struct)
        if name not in cleared_with:
            cleared_with.append(name)
        return name, struct

    def translated(self, function: Any, kinds: Iterable[Kind], real: Simple, reason: str = "") -> Written:
        """Translate one of the simulator's own functions, in this precision."""
        self.program.compute_in(real, function, reason)
        found = self.program.function(function, list(kinds))
        return Written(self.name_for(function, "step_function"), found.reads, found.writes)

    def function(
        self,
        name: str,
        parameters: Mapping[str, Kind],
        doc: str,
        lines: Iterable[str],
        real: Simple | None = None,
        is_public: bool = False,
        reason: str = _WHY_DOUBLE,
    ) -> Written:
        """Add a function with these lines of Python as its body. With `reason`, it says why it is in double."""
        body = textwrap.indent("\n".join([repr(doc), *lines]), "    ")
        source = source_from(f"def {name}({', '.join(parameters)}):\n{body}\n", self._names)
        self.program.compute_in(real or self.real, source, reason)
        found = self.program.function(source, list(parameters.values()), is_public)
        return Written(self.name_for(source, name), found.reads, found.writes)

"""Calls a law, an estimator or the dipole learner, with its gains from the table and its memory in the state."""

from collections.abc import Iterator
from typing import NamedTuple

from tuner.codegen.kinds import DOUBLE, Simple, Struct, unreserved
from tuner.errors import InputError
from tuner.export.flight.glue import Written, members
from tuner.export.flight.phase import PhaseCode
from tuner.model.law import Estimator, Law
from tuner.simulation.gains import as_rows

WHY_FILTER_IN_DOUBLE = "It computes in double, since float would not keep a covariance positive definite."


class Records(NamedTuple):
    """The structs of one step function, and the name of its memory in the state."""

    real: Simple
    gains: Struct
    memory: Struct
    member: str


def records_of(phase: PhaseCode, law: Law) -> Records:
    """Give the state a law's memory, and return the structs that its step function takes."""
    glue = phase.glue
    if law.can_crash:
        raise InputError(
            f"phases.{phase.scenario.name}: the law {law.name} is already C; export its gains with --format c"
        )
    real = DOUBLE if "covariance" in law.memory else glue.real
    title = unreserved(law.name.replace("-", "_"))
    gains = glue.struct(law.parameter_layout, real, f"{title}_gains", f"The parameters of {law.name}, in SI.")
    gains.docs |= {
        name: ", ".join(filter(None, [gain.unit, gain.doc])) for name, gain in law.parameters.items()
    }
    cleared_with = glue.estimator_memories if isinstance(law, Estimator) else glue.control_memories
    member, memory = glue.memory(law.memory_layout, real, title, cleared_with)
    memory.doc = f"What {law.name} keeps from one step to the next."
    return Records(real, gains, memory, member)


def loading(phase: PhaseCode, law: Law, prefix: str, gains: Struct, step: Written) -> Iterator[str]:
    """Yield the lines that make `gains`, with those members that a function reads. The table's keys have the prefix."""
    given = {name: phase.values[prefix + name] for name in law.parameters}
    tested = law.all_values(as_rows(given), phase.scenario.design)
    read = members(step.reads, gains)
    yield f"gains = new({phase.glue.name_for(gains)})"
    for name, kind in gains.members.items():
        if name in read:
            yield from phase.parameters.setting(f"gains.{name}", kind, prefix + name, tested[name])


def call_step(phase: PhaseCode, law: Law, label: str, prefix: str = "") -> tuple[Written, Records]:
    """Add the function that runs a step function once."""
    glue = phase.glue
    records = records_of(phase, law)
    out = "estimate" if isinstance(law, Estimator) else "command"
    kinds = glue.sensed, glue.craft, records.gains, records.memory, getattr(glue, out)
    step = glue.translated(law.step, kinds, records.real, WHY_FILTER_IN_DOUBLE)
    lines = [
        *loading(phase, law, prefix, records.gains, step),
        f"{step.name}(state.sensed, craft, gains, state.{records.member}, state.{out})",
    ]
    return glue.function(
        label, phase.arguments, f"Run {law.name} with the table's values.", lines, records.real, reason=""
    ), records

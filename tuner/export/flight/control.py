"""One phase's control period, in the simulator's order: readings, models, estimator, law, and then the actuators."""

from collections.abc import Iterator

from tuner.codegen.kinds import BOOL, Array, Struct, vector_of
from tuner.codegen.values import Access, ConstantTable
from tuner.export.flight.aiming import modelled, show_by_attitude, show_models
from tuner.export.flight.glue import HAS_ORBIT, Written, members, under
from tuner.export.flight.laws import call_step
from tuner.export.flight.modes import run_laws, unless_garbled
from tuner.export.flight.phase import ARGUMENTS, PhaseCode, Tie, in_state
from tuner.export.flight.planning import look_ahead
from tuner.export.flight.readings import read_inputs
from tuner.export.flight.surroundings import run_models
from tuner.kernel.layout import Plant
from tuner.kernel.onboard import Craft
from tuner.kernel.signals import READINGS
from tuner.kernel.simd import Quaternion
from tuner.model.numbering import item_count
from tuner.plant.actuators.magnetorquers import CoilValues, Magnetorquers
from tuner.plant.actuators.speed_loop import SpeedLoop, SpeedLoopMemory, SpeedLoopValues


def _direction_flags(phase: PhaseCode, read: set[str]) -> Iterator[tuple[str, str]]:
    """Yield a variable's name and the path in `Sensed`, for the flag of each direction that is read."""
    for reading in filter(lambda each: each.observed, READINGS.values()):
        if reading.flag in read:
            yield reading.flag, reading.flag
        for at in range(item_count(reading.section, phase.scenario.nominal) * (reading.each in read)):
            yield f"{reading.name}_{at}_valid", f"{reading.each}[{at}].valid"


def _estimate(phase: PhaseCode) -> list[Written]:
    glue = phase.glue
    estimator = phase.scenario.estimator
    if estimator is None:
        return []
    step, records = call_step(phase, estimator, f"{phase.identifier}_estimator")
    lines = [
        "sensed = state.sensed",
        "sensed.time_s = state.last_time_s - state.estimator_start_s",
        "sensed.first = not state.estimator_runs",
    ]
    read = members(step.reads, glue.sensed)
    phase.filters_by_orbit = bool(read & modelled(phase)) and not phase.scenario.on_bench
    flags = list(_direction_flags(phase, read)) if phase.filters_by_orbit else []
    if flags:
        lines.append("# Without an orbit, a direction has nothing to be compared with.")
        lines += [f"{name} = sensed.{flag}" for name, flag in flags]
        lines += under(f"if not {HAS_ORBIT}", [f"sensed.{flag} = 0.0" for _, flag in flags])
    lines.append(f"{step.name}{ARGUMENTS}")
    lines += [f"sensed.{flag} = {name}" for name, flag in flags]
    if "attitude" in estimator.estimates:
        lines.append("sensed.has_fix = maximum(sensed.has_fix, sensed.attitude_valid)")
    written = glue.function(f"{phase.identifier}_estimate", phase.arguments, "Run the estimator.", lines)
    phase.kept.append(Tie(f"state.{records.member}", records.memory, "estimator", "memory"))
    phase.estimated.append(Tie("state.estimate", glue.estimate, "", "memory", in_state("estimate")))
    masked = [flag.partition("[")[0] for _, flag in flags]
    phase.estimated += [
        Tie(f"state.sensed.{name}", glue.sensed.members[name], "", "memory", in_state(f"sensed.{name}"))
        for name in sorted(members(written.writes, glue.sensed) - {"time_s", "first", *masked})
    ]
    return [written]


def _learn(phase: PhaseCode) -> list[Written]:
    if phase.scenario.learner is None:
        return []
    step, records = call_step(phase, phase.scenario.learner, f"{phase.identifier}_learner")
    phase.kept.append(Tie(f"state.{records.member}", records.memory, "learner", "memory"))
    lines = ["state.sensed.first = not state.control_runs", f"{step.name}{ARGUMENTS}"]
    doc = "Learn the residual dipole, and take it off the command."
    return [phase.glue.function(f"{phase.identifier}_learn", phase.arguments, doc, lines)]


def _hold_wheels(phase: PhaseCode) -> list[Written]:
    glue = phase.glue
    if SpeedLoop.name not in phase.flight.first_rows:
        return []
    member, memory = glue.memory(SpeedLoopMemory.layout, glue.real, "speed_loop", glue.control_memories)
    phase.kept.append(Tie(f"state.{member}", memory, SpeedLoop.name, "memory"))
    rows = phase.flight.constants(SpeedLoop.name, SpeedLoopValues.layout)
    values = phase.constants("speed_loop", glue.struct(SpeedLoopValues.layout), rows, "")
    lines = [
        *under("if not state.control_runs", [f"state.{member}.mode = -1.0"]),
        *unless_garbled(
            phase,
            phase.scenario,
            frozenset({(glue.sensed, "wheel_momentum_N_m_s")}),
            [
                f"hold_or_stop(state.sensed, craft, lanes(state.mode), {values}, state.{member}, state.command)"
            ],
        ),
    ]
    doc = "Hold or stop the wheels while no law drives them."
    return [glue.function(f"{phase.identifier}_hold_wheels", phase.arguments, doc, lines)]


def _commands(phase: PhaseCode, reports_dipole: bool) -> Iterator[str]:
    glue = phase.glue
    outputs = glue.outputs
    if coils := phase.table.coils:
        count = len(coils.dipole_body_A_m2)
        outputs.add(
            "coil_drive", Array(glue.real, count), "from -1 to 1, as a fraction of each coil's full dipole"
        )
        outputs.add("dipole_body_A_m2", vector_of(glue.real), "what the law asked for, before saturation")
        rows = phase.flight.constants(Magnetorquers.name, CoilValues.layout)
        driver = phase.constants(
            "coils", glue.struct(CoilValues.layout), rows, "The coils as they are designed."
        )
        driving = f"drive_each_coil({driver}, state.command.dipole_body_A_m2, outputs.coil_drive)"
        yield "outputs.dipole_body_A_m2 = state.command.dipole_body_A_m2"
        yield f"dipole_A_m2 = {driving}"
        if reports_dipole:
            yield "state.sensed.last_dipole_body_A_m2 = dipole_A_m2 * craft.duty_cycle"
    if wheels := phase.table.wheels:
        kind = Array(glue.real, len(wheels.max_torque_N_m))
        outputs.add("wheel_torque_N_m", kind, "on each wheel, within its limit; the body feels the opposite")
        name = f"{phase.identifier}_max_torques_N_m".upper()
        limits = glue.name_for(ConstantTable(name, kind, wheels.max_torque_N_m.tolist()))
        clipping = f"outputs.wheel_torque_N_m[at] = clip(state.command.wheel_torque_N_m[at], -{limits}[at], {limits}[at])"
        yield from under(f"for at in range({kind.count})", [clipping])


def _telemetry(phase: PhaseCode) -> Iterator[str]:
    glue = phase.glue
    estimates = {
        "attitude": ("attitude", glue.kind_of(Quaternion), "as estimated, inertial to body"),
        "rate": ("rate_body_rad_s", vector_of(glue.real), "as estimated"),
    }
    for quantity, (name, kind, doc) in estimates.items():
        if quantity in phase.scenario.estimated:
            yield f"outputs.{glue.outputs.add(name, kind, doc)} = state.sensed.{name}"
            yield f"outputs.{glue.outputs.add(f'{quantity}_valid', BOOL)} = state.sensed.{quantity}_valid > 0.0"


def _craft(phase: PhaseCode, reads: frozenset[Access]) -> Iterator[str]:
    glue = phase.glue
    rows = phase.flight.constants("", Craft.layout, Plant.layout.offsets["craft"])
    yield f"craft = new({phase.constants('craft', glue.craft, rows, 'The spacecraft as it is designed.')})"
    read = members(reads, glue.craft)
    if "period_s" in read:
        yield f"craft.period_s = {phase.period}"
    if read & {"inertia_kg_m2", "inverse_inertia"} and phase.parameters.has("J"):
        yield from phase.parameters.setting(
            "craft.inertia_kg_m2", glue.craft.members["inertia_kg_m2"], "J", None
        )
        if "inverse_inertia" in read:
            yield "craft.inverse_inertia = inverse_of_symmetric(craft.inertia_kg_m2)"


def _reads(functions: list[Written]) -> frozenset[Access]:
    return frozenset[Access]().union(*(each.reads for each in functions))


def _with_orbit(functions: list[Written]) -> list[str]:
    return [line for each in functions for line in under(f"if {HAS_ORBIT}", [f"{each.name}(state, table)"])]


def _needs(sensed: Struct, estimate: list[Written], later: list[Written]) -> set[str]:
    """Return the members of `Sensed` that must be there before the estimator runs."""
    supplied = members((access for each in estimate for access in each.writes), sensed)
    return members(_reads(estimate), sensed) | (members(_reads(later), sensed) - supplied)


def add_control(phase: PhaseCode) -> Written:
    """Add the function that runs a phase's controller, with all that it calls."""
    glue = phase.glue
    estimate = _estimate(phase)
    laws = run_laws(phase)
    shown = show_by_attitude(phase, members(laws.reads, glue.sensed))
    hold = _hold_wheels(phase)
    learn = _learn(phase)
    needs = _needs(glue.sensed, estimate, [*shown, laws, *hold])
    # The learner shares its filter with a law that reads the attitude, but has no use for that itself.
    needs |= _needs(glue.sensed, estimate, learn) - {"attitude", "attitude_valid", "has_fix"}
    models = show_models(phase, needs)
    reads = _reads([*models, *estimate, *shown, laws, *learn, *hold])

    lines = [*_craft(phase, reads), *read_inputs(phase, needs)]
    lines += _with_orbit(models)
    lines += [f"{each.name}{ARGUMENTS}" for each in estimate]
    lines += _with_orbit(shown)
    if "time_s" in members(_reads([laws, *learn]), glue.sensed):
        lines.append("state.sensed.time_s = state.time_s")
    lines += [f"{each.name}{ARGUMENTS}" for each in (laws, *learn, *hold)]
    lines += _telemetry(phase)
    lines += under("if (state.status & STOPPED) == 0", _commands(phase, "last_dipole_body_A_m2" in needs))
    parameters = {
        "state": glue.state,
        "table": phase.parameters.struct,
        "inputs": glue.inputs,
        "outputs": glue.outputs,
    }
    return glue.function(f"{phase.identifier}_control", parameters, "Run one period of this phase.", lines)


def add_models(phase: PhaseCode, control: Written) -> Written:
    """Add the function that runs the models which a phase's controller reads."""
    glue = phase.glue
    planning = [look_ahead(phase)] if phase.scenario.senses("forecast") else []
    reads = _reads([control, *planning])
    calls = [f"{each.name}(state, table, inputs)" for each in planning]
    return run_models(phase, members(reads, glue.models), members(reads, glue.node), calls)

"""The look-ahead law on board. It forecasts and sweeps the next 20 minutes a few steps in each control period."""

import math
from collections.abc import Iterator

from tuner.codegen.kinds import DOUBLE, INT, Array, Struct
from tuner.errors import InputError
from tuner.export.flight.aiming import body_axes, direction
from tuner.export.flight.glue import Written, members, under
from tuner.export.flight.laws import WHY_FILTER_IN_DOUBLE, Records, loading, records_of
from tuner.export.flight.phase import PhaseCode
from tuner.export.flight.surroundings import add_orbit_inputs, surrounding
from tuner.flight.laws.magnetic_lqr import MAGNETIC_LQR, follow_schedule, sweep_step
from tuner.kernel.onboard import FORECAST_SPAN_S, FORECAST_STEPS, FORECAST_USED, Foreseen
from tuner.model.law import Law

# The orbit is first carried to the span's start.
_STEPS_OF_A_PLAN = FORECAST_USED + 2 * (FORECAST_STEPS + 2)
_SHARE_OF_SPAN = 0.8  # within which the next plan is finished
_SPAN = "1 + int(state.time_s / FORECAST_SPAN_S)"


def looks_ahead(law: Law) -> bool:
    """Return True for the law that needs a plan."""
    return law.step is MAGNETIC_LQR.step


def plan_of(phase: PhaseCode) -> Struct:
    """Give the state a plan, unless it has one, and return its struct."""
    glue = phase.glue
    if "plan" not in glue.state.members:
        doc = "The look-ahead. Spans of 20 minutes are numbered from 1, and 0 is none."
        sweep = glue.struct(
            MAGNETIC_LQR.memory_layout, DOUBLE, "sweep", "Riccati's recursion, while it runs."
        )
        plan = Struct("plan", doc=doc)
        plan.add("schedule", sweep.members["schedule"], "the gains that the law follows")
        plan.add("sweep", sweep)
        plan.add("at", glue.node, "as far as the forecast has come")
        plan.add("time_s", DOUBLE, "of that, since the phase began")
        plan.add("forecast", Array(glue.struct(Foreseen.layout), FORECAST_STEPS + 1))
        plan.add("span_in_use", INT)
        plan.add("span", INT, "that is being planned")
        plan.add("foreseen_count", INT)
        plan.add("swept_count", INT)
        plan.add("steps", INT, "that this period may take")
        glue.state.add("plan", plan)
        glue.state.add(
            "most_plan_steps", INT, "You may set this after the init. 0 is no limit; see README.md."
        )
        glue.control_memories.append("plan")
    found = glue.state.members["plan"]
    assert isinstance(found, Struct)
    return found


def _foresee_next(phase: PhaseCode) -> Written:
    """Add the function for one step of the forecast. Its targets are the phase's own, also in a mode."""
    glue = phase.glue
    needs = {"field_T"}
    roles = "primary", "secondary"
    aims = [direction(phase, phase.scenario, role, phase.identifier, needs) for role in roles]

    def axes(node: str, time: str) -> str:
        return f"axes_from({', '.join(aim.format(node, time) for aim in aims)})"

    body = ", ".join(
        f"vector({', '.join(numbers)})" for numbers in body_axes(phase, phase.scenario, "").values()
    )
    filling = [
        f"axes = {axes('plan.at', 'plan.time_s')}",
        f"next_axes = {axes('later', 'plan.time_s + step_s')}",
        f"body_axes = axes_from({body})",
        "foresee(plan.at.position_m, plan.at.field_T, (axes, next_axes), body_axes, plan.forecast[plan.foreseen_count])",
        "plan.foreseen_count += 1",
    ]
    lines = [
        "plan = state.plan",
        "to_start_s = (plan.span - 1) * FORECAST_SPAN_S - plan.time_s",
        "has_started = plan.foreseen_count > 0 or abs(to_start_s) < 1e-6",
        "step_s = FORECAST_STEP_S if has_started else clip(to_start_s, -FORECAST_STEP_S, FORECAST_STEP_S)",
        "ahead_s = plan.time_s + step_s - state.time_s",
        f"later = new({glue.name_for(glue.node)})",
        "advance_orbit(plan.at, step_s, later)",
        *surrounding(phase, "later", needs, "ahead_s"),
        *under("if has_started", filling),
        "plan.at = later",
        "plan.time_s += step_s",
    ]
    parameters = {"state": glue.state, "table": phase.parameters.struct, "inputs": glue.inputs}
    doc = "Carry the orbit one step on: toward the span's start, and from there through the forecast."
    return glue.function(f"{phase.identifier}_foresee_next", parameters, doc, lines, DOUBLE)


def look_ahead(phase: PhaseCode) -> Written:
    """Add the function that takes this period's steps of the forecast."""
    glue = phase.glue
    plan_of(phase)
    add_orbit_inputs(phase)
    periods = _SHARE_OF_SPAN * FORECAST_SPAN_S / phase.scenario.phase.control_period
    usual = phase.number("PLAN_STEPS_PER_PERIOD", math.ceil(_STEPS_OF_A_PLAN / periods))
    beginning = ["plan.span = span", "plan.foreseen_count = 0", "plan.swept_count = 0"]
    beginning += ["plan.at = state.models.now", "plan.time_s = state.time_s"]
    hurrying = [f"plan.steps = state.most_plan_steps if state.most_plan_steps > 0 else {_STEPS_OF_A_PLAN}"]
    step = under(
        "if plan.foreseen_count <= FORECAST_STEPS", [f"{_foresee_next(phase).name}(state, table, inputs)"]
    )
    lines = [
        "plan = state.plan",
        f"span = {_SPAN}",
        *under("if plan.span_in_use == span", ["span += 1", f"plan.steps = {usual}"]),
        *under("else", hurrying),
        *under("if plan.span != span", beginning),
        *under("for _ in range(plan.steps)", step),
    ]
    parameters = {"state": glue.state, "table": phase.parameters.struct, "inputs": glue.inputs}
    doc = "Work on the forecast for the next span, or in a hurry on that for the present one if it has none."
    return glue.function(f"{phase.identifier}_look_ahead", parameters, doc, lines, DOUBLE)


def _sweeping(phase: PhaseCode, law: Law, prefix: str, records: Records) -> Iterator[str]:
    glue = phase.glue
    plan = plan_of(phase)
    kinds = glue.craft, records.gains, plan.members["sweep"], glue.struct(Foreseen.layout), INT
    step = glue.translated(sweep_step, kinds, DOUBLE, WHY_FILTER_IN_DOUBLE)
    schedule = plan.members["schedule"]
    assert isinstance(schedule, Array)
    one = [
        "at = FORECAST_STEPS - plan.swept_count",
        f"{step.name}(craft, gains, plan.sweep, plan.forecast[at], at)",
    ]
    is_due = "if plan.foreseen_count > FORECAST_STEPS and plan.swept_count <= FORECAST_STEPS"
    taking = under(f"for row in range({schedule.count})", ["plan.schedule[row] = plan.sweep.schedule[row]"])
    yield "plan = state.plan"
    yield from loading(phase, law, prefix, records.gains, step)
    yield from under("for _ in range(plan.steps)", under(is_due, [*one, "plan.swept_count += 1"]))
    yield from under(
        f"if plan.swept_count > FORECAST_STEPS and plan.span == {_SPAN}",
        [*taking, "plan.span_in_use = plan.span"],
    )


def sweep(phase: PhaseCode, owners: dict[str, Law]) -> Written:
    """Add the function that takes this period's steps of the sweep. `owners` are the laws, by their keys' prefix."""
    glue = phase.glue
    if len(owners) > 1:
        raise InputError(
            f"phases.{phase.scenario.name}.modes: flight code has room for one look-ahead; let the other modes of"
            f" {MAGNETIC_LQR.name} share its gains with `like`"
        )
    ((prefix, law),) = owners.items()
    lines = _sweeping(phase, law, prefix, records_of(phase, law))
    doc = "Work on the sweep once the forecast is whole, and take up its gains when their span begins."
    return glue.function(f"{phase.identifier}_sweep", phase.arguments, doc, lines, DOUBLE, reason="")


def follow_plan(phase: PhaseCode, law: Law, label: str, prefix: str) -> tuple[Written, Records]:
    """Add the function that runs the law on the schedule in use."""
    glue = phase.glue
    records = records_of(phase, law)
    kinds = (
        glue.sensed,
        glue.craft,
        records.gains,
        records.memory,
        plan_of(phase).members["schedule"],
        DOUBLE,
        glue.command,
    )
    step = glue.translated(follow_schedule, kinds, DOUBLE, WHY_FILTER_IN_DOUBLE)
    assert not members(step.reads, records.memory) & {"cost", "schedule"}
    lines = [
        *under(f"if state.plan.span_in_use != {_SPAN}", ["state.status |= STOPPED | PLANNING", "return"]),
        *loading(phase, law, prefix, records.gains, step),
        "start_s = (state.plan.span_in_use - 1) * FORECAST_SPAN_S",
        f"{step.name}(state.sensed, craft, gains, state.{records.member}, state.plan.schedule, start_s, state.command)",
    ]
    return glue.function(
        label, phase.arguments, f"Run {law.name} with the table's values.", lines, DOUBLE, reason=""
    ), records

"""Runs a phase's law, or its modes: the switches, each one's target, and each one's law."""

from collections.abc import Iterator
from typing import NamedTuple

from tuner.codegen.values import Access, NamedNumber
from tuner.export.flight.aiming import aims_by_orbit, modelled, show_target
from tuner.export.flight.glue import HAS_ORBIT, Written, chosen_by, members, under
from tuner.export.flight.laws import Records, call_step
from tuner.export.flight.phase import ARGUMENTS, PhaseCode, Tie, in_state
from tuner.export.flight.planning import follow_plan, looks_ahead, sweep
from tuner.flight.machine import Mode, ModeSwitch
from tuner.flight.switching import FLAGS, Switching
from tuner.mission.scenario import Scenario

# A law that reads one of these gives no command on a sample where that is garbled.
_VITAL = {
    "field_body_T": "NO_FIELD",
    "rate_body_rad_s": "NO_RATE",
    "attitude": "NO_ATTITUDE",
    "wheel_momentum_N_m_s": "NO_WHEELS",
}
_ESTIMATES = {"attitude", "rate_body_rad_s"}


class _Part(NamedTuple):
    """One mode, or the single law of a phase without modes."""

    alone: Scenario
    prefix: str  # of its own keys in the table
    gain_prefix: str


def mode_number(phase: PhaseCode, name: str) -> str:
    """Return the name of a mode's number, which the gain table's header declares."""
    in_c = f"{phase.glue.prefix}_{phase.identifier}_MODE_{name}".upper()
    number = [mode.name for mode in phase.scenario.modes].index(name)
    return phase.glue.name_for(NamedNumber(in_c, number, is_declared=True), in_c)


def _condition(phase: PhaseCode, alone: Scenario, switch: ModeSwitch) -> str:
    if not switch.side:
        flag = FLAGS[switch.when]
        index = (
            f"[{phase.scenario.awaited_passes.index((switch.site, switch.lead_s))}]" if switch.site else ""
        )
        known = f"{HAS_ORBIT} and " * (flag.field in modelled(phase))
        return f"{known}sensed.{flag.field}{index} {'>' if flag.is_set else '=='} 0.0"
    either_way = bool(alone.target.primary and alone.target.primary.either_way)
    fix = "sun_valid" if alone.aims_by_sun_sensors else "attitude_valid"
    known = f"{HAS_ORBIT} and " * aims_by_orbit(alone)
    level = {
        "rate": "sensed.rate_valid > 0.0 and norm(sensed.rate_body_rad_s)",
        "pointing": f"{known}sensed.{fix} > 0.0 and pointing_rad(sensed, craft, {either_way})",
        "wheels": "fullest_wheel_fraction(sensed, craft)",
        "time": f"time_in_mode_s(state.switching.entered, state.time_s, {switch.side == 'above'})",
        "battery": "sensed.battery_fraction",
    }[switch.when]
    (threshold,) = phase.parameters.numbers(switch.threshold, phase.values[switch.threshold])
    return f"{level} {'>' if switch.side == 'above' else '<'} {threshold}"


def _switches(phase: PhaseCode, mode: Mode, alone: Scenario, first_timer: int) -> Written:
    lines = ["sensed = state.sensed"]
    for at, switch in enumerate(mode.switches, first_timer):
        (hold,) = phase.parameters.numbers(switch.hold, phase.values[switch.hold])
        lines += [
            f"# To {switch.to} on {switch.condition}.",
            f"holds = {_condition(phase, alone, switch)}",
            *under(
                f"if is_due(state.switching.timers[{at}], holds, state.time_s, {hold})",
                [f"return {mode_number(phase, switch.to)}"],
            ),
        ]
    return phase.glue.function(
        f"{phase.identifier}_{mode.name}_next_mode",
        phase.arguments,
        "Return the mode of the first switch that is due, or else this one.",
        [*lines, f"return {mode_number(phase, mode.name)}"],
    )


def unless_garbled(
    phase: PhaseCode, alone: Scenario, reads: frozenset[Access], lines: list[str]
) -> list[str]:
    """Return some lines, with the test that stops the step instead if something that they read is garbled."""
    read = members(reads, phase.glue.sensed)
    is_aimed = bool(read & {"primary_body", "secondary_body"}) or (
        alone.follows and "target_rate_body_rad_s" in read
    )
    bits = [bit for name, bit in _VITAL.items() if name in read or (name == "attitude" and is_aimed)]
    # Without a gyro, the filter's estimates rest on the modelled field alone.
    is_estimated = phase.filters_by_orbit and "rate" not in alone.measured and (is_aimed or read & _ESTIMATES)
    if (is_aimed and aims_by_orbit(alone)) or read & modelled(phase) or is_estimated:
        bits.append("NO_ORBIT")
    if not bits:
        return lines
    test = f"if (state.status & state.garbled & ({' | '.join(bits)})) != 0"
    return [*under(test, ["state.status |= STOPPED", "clear(state.command)"]), *under("else", lines)]


def _law_lines(phase: PhaseCode, alone: Scenario, law: Written, records: Records) -> list[str]:
    lines = [*under("if not state.law_runs", [f"clear(state.{records.member})"]), f"{law.name}{ARGUMENTS}"]
    return unless_garbled(phase, alone, law.reads, lines)


def _parts(scenario: Scenario) -> list[_Part]:
    pairs = zip(scenario.modes, scenario.in_modes, strict=True)
    return [_Part(alone, f"{mode.name}_", f"{mode.owner}_") for mode, alone in pairs] or [
        _Part(scenario, "", "")
    ]


def _laws(phase: PhaseCode) -> dict[str, tuple[Written, Records]]:
    """Add the function of each law that commands something, and return them by the prefix of their gains."""
    laws = {part.gain_prefix: part.alone.law for part in _parts(phase.scenario) if part.alone.law.drives}
    return {
        prefix: (follow_plan if looks_ahead(law) else call_step)(
            phase, law, f"{phase.identifier}_{prefix}law", prefix
        )
        for prefix, law in laws.items()
    }


def _sweep_lines(phase: PhaseCode) -> Iterator[str]:
    planned = [part for part in _parts(phase.scenario) if looks_ahead(part.alone.law)]
    if planned:
        axes = show_target(
            phase, planned[0].alone, planned[0].prefix, {"primary_axis_body"}, "set_sweep_axis"
        )
        assert axes
        yield f"{axes.name}{ARGUMENTS}"
        yield f"{sweep(phase, {part.gain_prefix: part.alone.law for part in planned}).name}{ARGUMENTS}"


def run_laws(phase: PhaseCode) -> Written:
    """Add the function that takes any switch that is due, and then runs the present law."""
    glue = phase.glue
    scenario = phase.scenario
    laws = _laws(phase)
    showing, leaving, running = {}, {}, {}
    first_timer = 0
    for at, part in enumerate(_parts(scenario)):
        key = mode_number(phase, scenario.modes[at].name) if scenario.modes else ""
        reads = frozenset[Access]()
        if part.gain_prefix in laws:
            law, records = laws[part.gain_prefix]
            reads |= law.reads
            running[key] = _law_lines(phase, part.alone, law, records)
            row = scenario.law.memory_layout.offsets[f"mode_{at}"] if scenario.modes else 0
            phase.kept.append(Tie(f"state.{records.member}", records.memory, "law", "memory", row, mode=at))
        if scenario.modes and scenario.modes[at].switches:
            switches = _switches(phase, scenario.modes[at], part.alone, first_timer)
            first_timer += len(scenario.modes[at].switches)
            reads |= switches.reads
            leaving[key] = [f"mode = {switches.name}{ARGUMENTS}"]
        needs = members(reads, glue.sensed) | members(reads, glue.craft)
        if shown := show_target(phase, part.alone, part.prefix, needs):
            showing[key] = [f"{shown.name}{ARGUMENTS}"]

    lines = list(_sweep_lines(phase))
    starting = "state.sensed.first = not state.law_runs"
    if not scenario.modes:
        lines += [*showing.get("", []), starting, *running.get("", [])]
    else:
        phase.kept.append(Tie("state.mode", glue.state.members["mode"], "", "memory", in_state("mode")))
        phase.kept.append(Tie("state.switching", glue.struct(Switching.layout), "law", "memory"))
        show = glue.function(
            f"{phase.identifier}_show_target",
            phase.arguments,
            "Set the present mode's axes and targets.",
            chosen_by("state.mode", showing),
        )
        entering = [
            "state.mode = mode",
            "state.law_runs = False",
            "clear(state.command)",
            "clear(state.switching)",
        ]
        entering += ["set_instant(state.switching.entered, state.time_s)", f"{show.name}{ARGUMENTS}"]
        lines += [f"{show.name}{ARGUMENTS}", "mode = state.mode", *chosen_by("state.mode", leaving)]
        lines += [*under("if mode != state.mode", entering), starting, *chosen_by("state.mode", running)]
    lines.append("state.law_runs = (state.status & STOPPED) == 0")
    doc = "Take a switch if one is due, and run the law of the mode." if scenario.modes else "Run the law."
    return glue.function(f"{phase.identifier}_run_laws", phase.arguments, doc, lines)

"""The checks of a phase's modes and switches, and their diagram as text."""

import math
from collections.abc import Iterator

from tuner.flight.machine import WATCHES, ModeSwitch
from tuner.flight.switching import FLAGS, SENSOR_FLAGS
from tuner.inputs import units
from tuner.kernel.signals import MAX_PASSES, READINGS
from tuner.mission.checks.readings import unsupplied
from tuner.mission.laws import why_no_site
from tuner.mission.parameters import Parameter
from tuner.mission.problems import Problems
from tuner.mission.scenario import Scenario

_SIGMAS = 6.0


def _range(parameter: Parameter) -> tuple[float, float]:
    """Return the least and the greatest value that a threshold or a hold can take."""
    low, high = parameter.bounds or (parameter.value, parameter.value)
    return (0.0, math.inf) if low is None or high is None else (float(low), float(high))


def _lacking(alone: Scenario, when: str) -> str | None:
    """Return what the mission must add before this condition can be sensed, or None if it can be."""
    reading = WATCHES.get(when)
    if when == "pointing" and not alone.target.primary:
        return "give the mode or the phase a target.primary"
    if when == "wheels" and not len(alone.design.wheel_axes_body):
        return "add a [wheels] section"
    if when == "battery" and not alone.has_section("battery"):
        return "add a [battery] section"
    if when in ("sunlight", "eclipse") and alone.on_bench:
        return "give the mission an orbit"
    if when in ("attitude", "no-attitude"):
        return None if "attitude" in alone.estimated else 'set estimator = "mekf", or another of the attitude'
    if when in FLAGS and reading and reading not in alone.measured:
        return f"add a [{READINGS[reading].section}] section"
    return unsupplied(alone).get(reading or "")


def _chatters(scenario: Scenario, out: ModeSwitch, back: ModeSwitch) -> str | None:
    """Return why two opposite switches would chatter, or None if they would not."""
    parameters = scenario.parameters
    unheld = _range(parameters[out.hold])[1] == _range(parameters[back.hold])[1] == 0
    if out.when == back.when != "time" and (out.side, back.side) == ("below", "above"):
        targets = {mode.name: mode.target.primary for mode in scenario.modes}
        if out.when == "pointing" and targets[out.to] != targets[back.to]:
            return "the two have different targets, so the new one begins far from its own; switch back on something else"
        gap = _range(parameters[back.threshold])[0] - _range(parameters[out.threshold])[1]
        accuracy = scenario.accuracy
        sigma = max(
            accuracy.rate_noise_rad_s,
            accuracy.gyro_noise_rad_sqrt_s / math.sqrt(scenario.phase.control_period),
        )
        if gap < 0:
            return "one level can meet both; put the threshold of the way back above this one"
        noise = _SIGMAS * sigma if out.when == "rate" else 0.0
        if unheld and gap <= noise:
            return "noise can cross both thresholds; widen the gap between them, or add a hold"
    if out.when == back.when != "time" and (out.side, out.site) == (back.side, back.site):
        return "both hold at once; turn one of them round"
    if (out.when, back.when) == ("pass", "no-pass") and out.site == back.site and back.lead_s < out.lead_s:
        return f'before the pass both hold at once; give that one lead = "{out.lead_s:g} s" too'
    if unheld and back.when == f"no-{out.when}" and out.when in SENSOR_FLAGS:
        return "the flag flickers at the edge of the view; add a hold"
    return None


def check_machine(scenario: Scenario, problems: Problems) -> None:
    """Report unreachable modes, and switches that cannot be sensed, are never taken or will chatter."""
    modes = {mode.name: mode for mode in scenario.modes}
    where = ("phases", scenario.name, "modes")
    reached = [scenario.modes[scenario.first_mode].name]
    for name in reached:
        reached += dict.fromkeys(switch.to for switch in modes[name].switches if switch.to not in reached)
    for mode, alone in zip(scenario.modes, scenario.in_modes, strict=True):
        if mode.name not in reached:
            problems.warn(
                (*where, mode.name), f"no switch leads here from {reached[0]}; add one, or remove the mode"
            )
        if "forecast" in mode.law.senses and mode.target != scenario.target:
            problems.error(
                (*where, mode.name, "target"),
                f"{mode.law.name} looks ahead for the phase's target; remove this",
            )
        for at, switch in enumerate(mode.switches):
            place = *where, mode.name, "switch", str(at)
            if cure := _lacking(alone, switch.when):
                problems.error(place, f'nothing on board can tell "{switch.when}"; {cure}')
            if switch.site and switch.site not in scenario.sites:
                problems.error((*place, "site"), why_no_site(switch.site, scenario.sites))
            if _range(scenario.parameters[switch.hold])[0] >= scenario.phase.duration:
                problems.warn(
                    (*place, "hold"), "it is as long as the phase, so the switch is never taken; shorten it"
                )
            is_timed = switch.when == "time" and switch.side == "above"
            if is_timed and _range(scenario.parameters[switch.threshold])[0] >= scenario.phase.duration:
                problems.warn(
                    (*place, "above"), "it is as long as the phase, so the switch is never taken; shorten it"
                )
            for back in (back for back in modes[switch.to].switches if back.to == mode.name):
                if reason := _chatters(scenario, switch, back):
                    problems.warn(place, f"it will chatter with the switch back from {switch.to}: {reason}")
    if len(scenario.awaited_passes) > MAX_PASSES:
        problems.error(
            where,
            f"the switches have over {MAX_PASSES} different pairs of site and lead; give each site one lead",
        )
    if scenario.learner and not scenario.law.drives_coils:
        scenario.learner.traits.check(scenario, problems)


def _amount(parameter: Parameter) -> str:
    unit = parameter.declared.unit
    scale = units.column_suffix(unit)[1]
    shown = units.column_unit(unit)
    if parameter.bounds:
        return f"[{parameter.bounds[0] * scale:.4g} to {parameter.bounds[1] * scale:.4g}] {shown}".rstrip()
    return "[searched]" if parameter.value is None else f"{parameter.value * scale:.4g} {shown}".rstrip()


def machine_lines(scenario: Scenario) -> Iterator[str]:
    """Yield the lines in which `check` draws the modes and their switches."""
    for at, mode in enumerate(scenario.modes):
        mark = "start ->" if at == scenario.first_mode else ""
        shared = f", with the gains of {mode.like}" if mode.like else ""
        yield f"{mark:>10} {mode.name}: {mode.law.name} {mode.law.variant}".rstrip() + shared
        for switch in mode.switches:
            level = f" {switch.side} {_amount(scenario.parameters[switch.threshold])}" if switch.side else ""
            hold = scenario.parameters[switch.hold]
            held = f" for {_amount(hold)}" if hold.bounds or hold.value != 0 else ""
            yield f"{'':13}--[ {switch.condition}{level}{held} ]--> {switch.to}"

"""Checks that need a whole phase: what its models cannot cover, and what is legal but unlikely to work."""

from dataclasses import replace

import numpy as np

from tuner.environment.clock import to_datetime
from tuner.environment.igrf import IGRF_SPAN_S
from tuner.inputs.element_sets import why_cut_short, why_unusable
from tuner.inputs.fields import Quantity
from tuner.mission.checks.gain_ranges import warn_of_far_gains
from tuner.mission.checks.readings import check_readings
from tuner.mission.checks.switches import check_machine
from tuner.mission.problems import Problems
from tuner.mission.scenario import Scenario
from tuner.mission.schema.keys import kind_at
from tuner.model.cases import PERIOD_KEY


def _check_span(scenario: Scenario, problems: Problems) -> None:
    field = scenario.document.environment.field
    if scenario.on_bench or field.model == "axial-dipole":
        return
    first_s, last_s = map(float, scenario.chain[0].extremes("orbit.epoch"))
    last_s += sum(link.phase.duration for link in scenario.chain)
    if field.date is not None and not IGRF_SPAN_S[0] <= field.date <= IGRF_SPAN_S[1]:
        problems.error(
            "environment.field.date", "IGRF-14 covers 1900-01-01 to 2030-01-01; choose a date in that span"
        )
    elif field.date is None and not IGRF_SPAN_S[0] <= first_s <= last_s <= IGRF_SPAN_S[1]:
        problems.error(
            "orbit.epoch",
            f"the mission runs from {to_datetime(first_s):%Y-%m-%d} to {to_datetime(last_s):%Y-%m-%d}, but"
            " IGRF-14 covers 1900-01-01 to 2030-01-01; move the epoch, or freeze the field with"
            " environment.field.date = 2029-12-31",
        )


def _check_lifetime(scenario: Scenario, problems: Problems) -> None:
    if not (elements := scenario.rules.tle):
        return
    first_s, last_s = map(float, scenario.chain[0].extremes("orbit.epoch"))
    if reason := why_unusable(elements, first_s, last_s):
        problems.error(("dispersions", "orbit.epoch"), f"it reaches too far, so narrow it: {reason}")
        return
    for earlier, link in zip(scenario.chain, scenario.chain[1:], strict=False):
        when = link.phase.start and link.phase.start.when
        last_s += when if isinstance(when, float) else earlier.phase.duration
    if reason := why_cut_short(elements, last_s + scenario.phase.duration):
        problems.warn(("phases", scenario.name, "duration"), reason)


def _check_sampling(scenario: Scenario, problems: Problems) -> None:
    shortest_s, longest_s = scenario.period_range_s
    where = ("dispersions", scenario.key_name(PERIOD_KEY))
    if shortest_s <= 0:
        problems.error(where, "it reaches zero; narrow it, or truncate it")
        return
    for name, parameter in scenario.parameters.items():
        highest = parameter.bounds[1] if parameter.bounds else parameter.value
        if parameter.declared.unit == "Hz" and highest is not None and np.max(highest) * longest_s >= 0.5:
            problems.error(
                where,
                f"its longest period is too slow for {name}, which must stay below half the control rate",
            )


def _warn_of_faulty_values(scenario: Scenario, problems: Problems) -> None:
    for dotted in scenario.nominal:
        kind = kind_at(dotted.split("."))
        if isinstance(kind, Quantity) and kind.usual and scenario.is_faulty(dotted, kind.usual):
            problems.warn(
                dotted,
                f"a value outside {kind.usual[0]:g} to {kind.usual[1]:g} is simulated as a fault, such as a wrong"
                f" unit or a mirrored axis; a sound one is like {kind.example}",
            )


def _check_controller(scenario: Scenario, problems: Problems) -> None:
    check_readings(scenario, problems)
    for component in scenario.components:
        component.check(scenario, problems)
    for law in scenario.laws:
        law.traits.check(scenario, problems)
    if not problems.errors:  # it needs hardware that makes sense
        warn_of_far_gains(scenario, problems)


def _check_hand_over(scenario: Scenario, problems: Problems) -> None:
    previous = scenario.previous
    if previous is None:
        return
    is_same = scenario.estimator is not None and scenario.estimator is previous.estimator
    if scenario.keeps_estimator and not is_same:
        problems.error(
            ("phases", scenario.name, "start", "keep_estimator"),
            f"this phase and {previous.name} need the same estimator for that; give both one, or remove it",
        )
    elif (
        not scenario.keeps_estimator and "attitude" in previous.estimated and "attitude" in scenario.estimated
    ):
        cure = (
            "add start.keep_estimator = true"
            if is_same
            else "give both the same one, and add start.keep_estimator = true"
        )
        problems.warn(
            ("phases", scenario.name, "estimator"),
            f"it starts cold at the hand-over, which in eclipse can lose the attitude for a while; to keep it"
            f" running, {cure}",
        )


def check(scenario: Scenario, problems: Problems) -> None:
    """Report the errors and warnings of one phase, after it has been joined to its chain."""
    _check_span(scenario, problems)
    _check_lifetime(scenario, problems)
    _check_sampling(scenario, problems)
    _warn_of_faulty_values(scenario, problems)
    _check_hand_over(scenario, problems)
    if not scenario.modes:
        _check_controller(scenario, problems)
        return
    check_machine(scenario, problems)
    checked = {component.name for alone in scenario.in_modes for component in alone.components}
    for component in scenario.components:
        if component.name not in checked:  # Only the switches need it.
            component.check(scenario, problems)
    for mode, alone in zip(scenario.modes, scenario.in_modes, strict=True):
        with problems.in_mode(
            scenario.name,
            {"target": mode.name} | dict.fromkeys(("law", "gains", *mode.law.settings), mode.owner),
        ):
            # A mode that only coasts is no reason to complain of a learner that serves the others.
            _check_controller(
                replace(alone, learner=scenario.learner if mode.law.drives_coils else None), problems
            )

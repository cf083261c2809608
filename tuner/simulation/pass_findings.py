"""What the nominal orbit's passes say against a phase: there are none, they clash, or they leave no time to slew."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tuner.mission.scenario import Scenario
from tuner.simulation.orbit_path import OrbitPath
from tuner.simulation.passes import Pass, SiteView, nominal_views, used_sites
from tuner.simulation.slews import Slew, least_slews


class _Wait(NamedTuple):
    """A switch that waits for a site's passes."""

    key: str
    source: str
    to: str  # empty if it waits for their end
    site: str
    lead_s: float
    passes: list[Pass]


def _waits(scenario: Scenario, views: Mapping[str, SiteView]) -> list[_Wait]:
    """Return the switches on a pass. One on its end counts only if no switch waits for the start."""
    found = [
        _Wait(
            f"phases.{scenario.name}.modes.{mode.name}.switch.{at}",
            mode.name,
            switch.to if switch.when == "pass" else "",
            switch.site,
            switch.lead_s,
            views[switch.site].passes,
        )
        for mode in scenario.modes
        for at, switch in enumerate(mode.switches)
        if switch.site
    ]
    awaited = {wait.site for wait in found if wait.to}
    return [wait for wait in found if wait.to or wait.site not in awaited]


def _no_pass(scenario: Scenario, name: str, view: SiteView) -> str:
    best_deg = view.best_elevation_deg
    if "site" not in view.place:
        return (
            f"phases.{scenario.name}.{name}: the site is never in view, and at best {-best_deg:.0f} deg below the"
            " horizon; change the epoch, the orbit or the site"
        )
    never = f"the site is never in view in phase {scenario.name}"
    cure = "lengthen the phase, or change the epoch, the orbit or the site"
    if best_deg <= 0:
        return f"sites.{name}: {never}, and at best {-best_deg:.0f} deg below the horizon; {cure}"
    return (
        f"sites.{name}.min_elevation: {never}, since the spacecraft rises to {math.floor(10 * best_deg) / 10:g} deg"
        f" at best; lower it, {cure}"
    )


def _named(each: Pass) -> str:
    return f"the pass of {each.site} from {each.start_s:.0f} to {each.end_s:.0f} s"


def _worst_of(cases: Sequence[object]) -> str:
    return f" (the worst of {len(cases)} such passes)" if len(cases) > 1 else ""


def _slew_text(slew: Slew, source: str, to: str) -> str:
    return (
        f"the slew of {slew.angle_deg:.0f} deg from the target of {source} to that of {to} takes at least"
        f" {math.ceil(slew.time_s)} s"
    )


def _faster(scenario: Scenario, slew: Slew, mode: str) -> str:
    if not slew.setting:
        return "fit wheels with more momentum and torque"
    return f"raise {scenario.in_mode(mode).parameters[slew.setting].key(scenario.name)}"


def _slews(
    scenario: Scenario, path: OrbitPath, source: str, to: str, spans_s: Sequence[tuple[float, float]]
) -> list[Slew]:
    from_s, to_s = np.reshape(spans_s, (-1, 2)).T
    return least_slews(scenario.in_mode(source), scenario.in_mode(to), path, from_s, to_s)


def _can_be_in(scenario: Scenario, mode: str, time_s: float, waits: Sequence[_Wait]) -> bool:
    """Return False if only passes lead to this mode, and it is left after them, and none is under way."""
    own = next(each for each in scenario.modes if each.name == mode)
    entries = [switch for each in scenario.modes for switch in each.switches if switch.to == mode]
    if own is scenario.modes[scenario.first_mode] or any(switch.when != "pass" for switch in entries):
        return True
    return all(switch.when != "no-pass" for switch in own.switches) or any(
        each.start_s - wait.lead_s <= time_s <= each.end_s
        for wait in waits
        if wait.to == mode
        for each in wait.passes
    )


def _short_lead(scenario: Scenario, path: OrbitPath, wait: _Wait, waits: Sequence[_Wait]) -> Iterator[str]:
    # Before the phase begins there is no mode to slew from.
    passes = [
        each
        for each in wait.passes
        if each.start_s > wait.lead_s and _can_be_in(scenario, wait.source, each.start_s - wait.lead_s, waits)
    ]
    spans_s = [(each.start_s - wait.lead_s, each.start_s) for each in passes]
    slews = _slews(scenario, path, wait.source, wait.to, spans_s)
    if late := [(slew, each) for slew, each in zip(slews, passes, strict=True) if slew.time_s > wait.lead_s]:
        slew, worst = max(late, key=lambda pair: pair[0].time_s)
        yield (
            f"{wait.key}.lead: {wait.lead_s:g} s leaves no time to slew before {_named(worst)}{_worst_of(late)}:"
            f" {_slew_text(slew, wait.source, wait.to)}; lengthen the lead beyond that, with time to settle, or"
            f" {_faster(scenario, slew, wait.to)}"
        )


def _successions(earlier: _Wait, later: _Wait) -> list[tuple[Pass, Pass]]:
    """Return each pass of the later site, after the last pass of the earlier one that began before it."""
    # Of two passes that begin together, as at the start of the phase, only one may count as the earlier.
    places = np.searchsorted(
        [each.start_s for each in earlier.passes],
        [each.start_s for each in later.passes],
        "right" if earlier.site < later.site else "left",
    )
    return [(earlier.passes[at - 1], each) for at, each in zip(places, later.passes, strict=True) if at]


def _gap_s(pair: tuple[Pass, Pass]) -> float:
    return pair[1].start_s - pair[0].end_s


def _overlap_s(pair: tuple[Pass, Pass]) -> float:
    return min(pair[0].end_s, pair[1].end_s) - pair[1].start_s


def _clashes(scenario: Scenario, path: OrbitPath, earlier: _Wait, later: _Wait) -> Iterator[str]:
    """Yield what is wrong where one site's pass follows another's. A pair of passes counts under its gravest fault."""
    pairs = _successions(earlier, later)
    shorten = f"raise sites.{earlier.site}.min_elevation or sites.{later.site}.min_elevation"
    if overlapping := [pair for pair in pairs if _gap_s(pair) < 0]:
        first, second = worst = max(overlapping, key=_overlap_s)
        yield (
            f"phases.{scenario.name}.modes: {_named(first)} and {_named(second)} overlap by {_overlap_s(worst):.0f}"
            f" s{_worst_of(overlapping)}, and switches wait for both; {shorten}, change the epoch or the orbit, or"
            " give up one of the two"
        )
    pairs = [pair for pair in pairs if _gap_s(pair) >= 0]
    if not later.to:
        return
    if earlier.to:
        spans_s = [(first.end_s, second.start_s) for first, second in pairs]
        slews = dict(zip(pairs, _slews(scenario, path, earlier.to, later.to, spans_s), strict=True))
        if late := [pair for pair in pairs if slews[pair].time_s > _gap_s(pair)]:
            first, second = worst = max(late, key=lambda pair: slews[pair].time_s - _gap_s(pair))
            yield (
                f"phases.{scenario.name}.modes.{later.to}: the {_gap_s(worst):.0f} s between {_named(first)} and"
                f" {_named(second)}{_worst_of(late)} leave no time to slew:"
                f" {_slew_text(slews[worst], earlier.to, later.to)}; {shorten}, or"
                f" {_faster(scenario, slews[worst], later.to)}"
            )
        pairs = [pair for pair in pairs if pair not in late]
    if early := [pair for pair in pairs if _gap_s(pair) < later.lead_s]:
        first, second = worst = min(early, key=_gap_s)
        yield (
            f"{later.key}.lead: before {_named(second)}{_worst_of(early)}, it begins"
            f" {later.lead_s - _gap_s(worst):.0f} s before {_named(first)} has ended; shorten it to"
            f" {math.floor(_gap_s(worst))} s or less, or {shorten}"
        )


def pass_findings(scenario: Scenario) -> Iterator[str]:
    """Yield the warnings about the passes of the nominal orbit. Each fault is told once, for its worst pass."""
    if not used_sites(scenario):
        return
    path, views = nominal_views(scenario)
    yield from (_no_pass(scenario, name, view) for name, view in views.items() if not view.passes)
    waits = _waits(scenario, views)
    for earlier, later in itertools.permutations(waits, 2):
        if earlier.site != later.site:
            yield from _clashes(scenario, path, earlier, later)
    for wait in waits:
        if wait.to:
            yield from _short_lead(scenario, path, wait, waits)

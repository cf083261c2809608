"""Several laws and the switches between them, as one law.

Its gains and settings are the modes' own, with each mode's name before them, and the switches' thresholds and holds.
So the search, the results and the exports need to know nothing more.
"""

import functools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from tuner.flight.margins import least_margins
from tuner.flight.switching import FLAGS, Switching, run_modes
from tuner.kernel.simd import Lanes, many
from tuner.kernel.simd.records import Layout
from tuner.model.design import Design
from tuner.model.gains import Setting, Values
from tuner.model.law import Law, Traits
from tuner.model.view import ScenarioView, roll_axis_body

Side = Literal["above", "below", ""]  # of a threshold; empty for a switch on a flag
THRESHOLD_UNITS = {"rate": "rad/s", "pointing": "rad", "wheels": "", "time": "s", "battery": ""}
_HIGHEST = {"wheels": 1.0, "battery": 1.0, "pointing": math.pi}
# The word of `senses` that each condition needs.
WATCHES = {"rate": "rate", "pointing": "attitude", "wheels": "wheels"}
WATCHES |= {when: flag.reading for when, flag in FLAGS.items() if flag.reading}


class ModeSwitch(NamedTuple):
    """A transition out of a mode, which is taken once its condition has held for long enough."""

    name: str  # with which its settings' names begin
    to: str
    when: str
    side: Side
    site: str = ""  # of a switch on a pass, like the next
    lead_s: float = 0.0

    @property
    def condition(self) -> str:
        """Its `when` in words, with the site and the lead of a pass."""
        lead = f" with {self.lead_s:g} s of lead" if self.lead_s else ""
        return f"{self.when} of {self.site}{lead}" if self.site else self.when

    @property
    def threshold(self) -> str:
        """The name of the setting that holds its threshold."""
        return f"{self.name}_{self.side}"

    @property
    def hold(self) -> str:
        """The name of the setting that says how long its condition must last."""
        return f"{self.name}_hold"

    @property
    def settings(self) -> dict[str, Setting]:
        """Its hold and, unless it tests a flag, its threshold, as settings that can be searched."""
        settings = {}
        if self.side:
            highest = _HIGHEST.get(self.when, math.inf)
            settings[self.threshold] = Setting(
                THRESHOLD_UNITS[self.when],
                high=highest,
                default=None,
                of_wheel="fraction" if self.when == "wheels" else None,
            )
        return settings | {self.hold: Setting("s")}


class Mode(NamedTuple):
    """One state of a machine: a law, its target, and the switches that lead out of it."""

    name: str
    law: Law
    target: Any
    profile: np.ndarray | None
    switches: tuple[ModeSwitch, ...]
    like: str = ""  # the mode whose law, settings and gains it shares

    @property
    def owner(self) -> str:
        """The name of the mode under which its gains and settings stand."""
        return self.like or self.name

    @property
    def watches(self) -> set[str]:
        """The readings that its switches need."""
        return {WATCHES[switch.when] for switch in self.switches if switch.when in WATCHES}

    def design(self, of_phase: Design) -> Design:
        """Return the phase's design, with this mode's target."""
        return replace(of_phase, roll_axis_body=roll_axis_body(self.target))

    def prefixed(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """Return a mapping with its owner's name before each key, as the machine names its parameters."""
        return {f"{self.owner}_{name}": value for name, value in own.items()}

    def own(self, whole: Mapping[str, Any]) -> dict[str, Any]:
        """Return its law's gains and settings among the machine's, under their plain names."""
        return {
            name: whole[full] for name in self.law.parameters if (full := f"{self.owner}_{name}") in whole
        }


def _joined(parts: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    return {name: value for part in parts for name, value in part.items()}


@dataclass(frozen=True, eq=False)
class Machine(Law):
    """A law that switches between modes. `first` is the index of the mode in which it starts."""

    modes: tuple[Mode, ...] = ()
    first: int = 0

    @functools.cached_property
    def parameter_layout(self) -> Layout:
        """The layout of all the gains. Each law's own record lies in one piece within it."""
        fields = _joined(mode.prefixed(mode.law.parameter_layout.fields) for mode in self.modes)
        return Layout("gains", fields | {name: Lanes for name in self.settings if name not in fields})

    @functools.cached_property
    def memory_layout(self) -> Layout:
        spare = many(Lanes, max(mode.law.memory_layout.rows for mode in self.modes))
        own = {f"mode_{at}": mode.law.memory_layout for at, mode in enumerate(self.modes)}
        return Layout("memory", {"switching": Switching, "spare": spare, **own})

    def all_values(self, values: Values, design: Design) -> dict[str, np.ndarray]:
        return {**values} | _joined(
            mode.prefixed(mode.law.all_values(mode.own(values), design))
            for mode in self.modes
            if not mode.like
        )

    @property
    def parts(self) -> tuple[Law, ...]:
        return tuple(mode.law for mode in self.modes)

    @property
    def can_crash(self) -> bool:
        return any(law.can_crash for law in self.parts)


def _equation(modes: tuple[Mode, ...], first: int) -> Iterator[str]:
    yield f"It starts in mode {modes[first].name}. On each sample, the present mode's switches are tried in order."
    yield "The first whose condition has held, on every sample in this mode, for at least its hold is taken. The new"
    yield "mode's law then runs on that same sample, with its state and its commands at zero. Hardware and filters run on."
    for mode in modes:
        names = {name: f"{mode.name}_{name}" for name in mode.law.parameter_layout.fields}
        yield f"Mode {mode.name}: {mode.law.name} {mode.law.variant}".rstrip()
        equation = mode.law.equation
        if not equation and not mode.law.drives:
            equation = "Every command is zero"
        if mode.like:
            equation = f"As mode {mode.like}, with the same gains and settings, and with this mode's target"
            names = {}
        for line in equation.splitlines():
            yield "  " + re.sub(r"\w+", lambda word, names=names: names.get(word[0], word[0]), line)  # type: ignore[misc]
        for switch in mode.switches:
            level = f" {'>' if switch.side == 'above' else '<'} {switch.threshold}" if switch.side else ""
            yield f"  to {switch.to} when {switch.condition}{level}, held for {switch.hold}"


def _mode_margins(mode: Mode, values: Values, design: Design) -> Values:
    """Return one mode's margins for each set of gains. Sets that differ only in other modes are worked out once."""
    assert mode.law.margins
    own = mode.own(values)
    rows = np.column_stack(list(own.values()))
    _, distinct, each = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    found = mode.law.margins({name: value[distinct] for name, value in own.items()}, mode.design(design))
    return {name: figures[each.ravel()] for name, figures in found.items()}


def machine(modes: tuple[Mode, ...], first: int) -> Machine:
    """Return the law that runs these modes, starting in the one at index `first`."""
    laws = [mode.law for mode in modes]

    def propose(design: Design) -> dict[str, tuple[float, float]]:
        return _joined(mode.prefixed(mode.law.propose(design)) for mode in modes if mode.law.propose)

    def margins(values: Values, design: Design) -> Values:
        """Return the least margins of any mode."""
        loops = {(mode.owner, roll_axis_body(mode.target)): mode for mode in modes}.values()
        return least_margins([_mode_margins(mode, values, design) for mode in loops if mode.law.margins])

    def defaults(scenario: ScenarioView) -> dict[str, Any]:
        pairs = zip(modes, scenario.in_modes, strict=True)
        return _joined(
            mode.prefixed(mode.law.traits.defaults(alone)) for mode, alone in pairs if not mode.like
        )

    return Machine(
        "modes",
        run_modes.function,
        variant=", ".join(f"{mode.name}: {mode.law.name} {mode.law.variant}".rstrip() for mode in modes),
        gains=_joined(mode.prefixed(mode.law.gains) for mode in modes),
        settings=_joined(
            mode.prefixed(mode.law.settings) | _joined(s.settings for s in mode.switches) for mode in modes
        ),
        derived=_joined(mode.prefixed(mode.law.derived) for mode in modes),
        propose=propose,
        margins=margins if any(law.margins for law in laws) else None,
        senses=tuple(sorted({word for mode in modes for word in (*mode.law.senses, *mode.watches)})),
        drives=tuple(sorted({word for law in laws for word in law.drives})),
        equation="\n".join(_equation(modes, first)),
        recipe=(machine, (modes, first)),
        digest="".join(law.digest for law in laws),
        traits=Traits(
            defaults=defaults,
            uses_inertia=any(law.traits.uses_inertia for law in laws),
            stays_in_si=any(law.traits.stays_in_si for law in laws),
            coils_fill_in=True,  # each mode is checked by itself
            reads_attitude=True,
            avoids_cones=any(law.traits.avoids_cones for law in laws),
            cost_s=10e-9 + max(law.traits.cost_s for law in laws),
        ),
        modes=modes,
        first=first,
    )

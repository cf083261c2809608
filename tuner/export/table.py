"""The gain table, as every format and a user's template sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tuner.export.actuators import ExportedCoils, ExportedWheels
from tuner.export.conversion import Converter
from tuner.export.definitions import Constant
from tuner.export.evidence import NO_CAMPAIGN, NO_REQUIREMENT, Requirement
from tuner.export.safe_limits import Limits


@dataclass(frozen=True)
class Entry:
    """An entry is one parameter of the table, in on-board units and signs."""

    key: str  # as in the mission file
    name: str  # as on board
    kind: str  # "gain", "setting", "filter", "timing", "axis" or "model"
    unit: str
    numbers: tuple[float, ...]
    renamed: bool
    whole: bool = False  # it counts something, so fixed point does not scale it
    safe_limits: Limits | None = None
    is_list: bool = False  # even when it has one number, as the table of a single switch does
    scale: float = 1.0  # its numbers over the simulated ones, with the on-board sign

    @property
    def value(self) -> Any:
        """Return the entry's number, or its list of numbers."""
        numbers = [int(number) for number in self.numbers] if self.whole else list(self.numbers)
        return numbers if self.is_list or len(numbers) > 1 else numbers[0]


@dataclass(frozen=True)
class PhaseTable:
    """This is one phase's part of the gain table, with its evidence."""

    name: str
    identifier: str
    law: str
    variant: str | None
    estimator: str | None
    sign: int
    equation: str
    verdict: str
    cases: int
    parameters: tuple[Entry, ...]
    warnings: tuple[str, ...]
    requirements: tuple[Requirement, ...]
    definitions: tuple[str, ...]
    constants: Mapping[str, Constant]
    coils: ExportedCoils | None
    wheels: ExportedWheels | None
    tolerances: Mapping[str, tuple[float, float]]  # of the test vectors, by precision
    modes: tuple[Mapping[str, Any], ...] = ()
    safe_limit_cases: tuple[Mapping[str, Any], ...] = ()

    @property
    def law_title(self) -> str:
        """Return the law's name, with its variant in brackets."""
        return self.law + (f" ({self.variant})" if self.variant else "")

    def entry(self, key: str) -> Entry:
        """Return the parameter that has this key."""
        return next(entry for entry in self.parameters if entry.key == key)

    def of_kind(self, kind: str) -> dict[str, Any]:
        """Return the values of one kind of entry, by on-board name."""
        return {entry.name: entry.value for entry in self.parameters if entry.kind == kind}

    @property
    def safe_limits(self) -> dict[str, dict[str, Any]]:
        """Return the `low` and `high` of each parameter that has safe limits."""
        return {
            entry.name: {
                end: replace(entry, numbers=numbers).value for end, numbers in limits._asdict().items()
            }
            for entry in self.parameters
            if (limits := entry.safe_limits)
        }

    @property
    def gains(self) -> dict[str, Any]:
        """Return the gains by on-board name."""
        return self.of_kind("gain")


@dataclass(frozen=True)
class ExportTable:
    """This is the whole gain table, from which every format is written."""

    mission: str
    mission_fingerprint: str
    tool_version: str
    seed: int
    phases: tuple[PhaseTable, ...]
    converter: Converter
    key_warnings: tuple[str, ...]  # about `--set`, so not for the files
    own_warnings: tuple[str, ...] = ()  # about no phase in particular

    @property
    def warnings(self) -> list[str]:
        """Return the table's and its phases' warnings, each once."""
        of_phases = (text for phase in self.phases for text in phase.warnings)
        return list(dict.fromkeys([*self.own_warnings, *of_phases]))

    def with_warnings(self, texts: Sequence[str]) -> "ExportTable":
        """Return a copy with more warnings."""
        return replace(self, own_warnings=(*self.own_warnings, *texts))

    @property
    def verdict(self) -> str:
        """Return the worst verdict of any phase."""
        given = {phase.verdict for phase in self.phases}
        return next(
            verdict
            for verdict in ("fail", "not shown", NO_CAMPAIGN, "pass", NO_REQUIREMENT)
            if verdict in given
        )

    @property
    def provenance(self) -> dict[str, Any]:
        """Return the fields that say where the table came from."""
        return {
            name: getattr(self, name)
            for name in ("mission", "mission_fingerprint", "tool_version", "seed", "verdict")
        }

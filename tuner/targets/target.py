"""What a target declares."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from tuner.inputs.fields import Quantity, Vector3
from tuner.kernel.simd import Compiled, Nothing, Record
from tuner.model.component import Fields
from tuner.model.setup import Setup


class Target:
    """A kind of direction that `toward` can name.

    `stage(at, time_s, values, out)` gives a unit vector in inertial axes, once for each control period.
    """

    word = ""  # as `toward` names it; empty for one that is written another way
    formula = ""  # for the exports
    stage: Compiled
    Values: type[Record] = Nothing
    needs_orbit = False
    table: Mapping[str, Quantity] = MappingProxyType({})  # its keys, if it is written as a table

    def read(self, raw: Mapping[str, Any]) -> Any:
        """Return the value of `toward` in SI, from its table in the mission file. Raise ValueError if it is wrong."""
        return raw

    def takes(self, toward: Any) -> bool:
        """Return True if this value of `toward` means this kind of target."""
        return bool(self.word) and toward == self.word

    def values(self, setup: Setup, body: Vector3, toward: Any) -> Fields:
        """Return the fields of `Values`, for the body vector `body` and this value of `toward`."""
        return {}


class Named(Target):
    """A target that is written as one word, and follows from the environment alone."""

    def __init__(self, word: str, formula: str, stage: Compiled, needs_orbit: bool = False) -> None:
        self.word = word
        self.formula = formula
        self.stage = stage
        self.needs_orbit = needs_orbit

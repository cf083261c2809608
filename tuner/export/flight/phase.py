"""What the parts of one phase's flight code share."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from tuner.codegen.kinds import INT, Kind, Simple, Struct, leaves_of
from tuner.codegen.values import ConstantTable
from tuner.export.flight.glue import Glue, Written
from tuner.export.flight.nominal import NominalFlight
from tuner.export.flight.parameters import PERIOD, Parameters
from tuner.export.table import PhaseTable
from tuner.kernel.layout import State
from tuner.mission.scenario import Scenario
from tuner.plugin.flight_link import Wire

ARGUMENTS = "(state, table, craft)"  # of a call to a function that has `PhaseCode.arguments`


@dataclass(frozen=True)
class Tie:
    """Ties all the numbers of something in C to the simulator's rows. They are known once all code is translated."""

    path: str
    kind: Kind
    owner: str
    record: Literal["memory", "values", "draws"]
    row: int = 0
    scale: float = 1.0
    offset: float = 0.0
    mode: int | None = None  # It holds only in this mode.

    def wires(self) -> Iterator[Wire]:
        """Yield a wire for each number."""
        for leaf in leaves_of(self.kind, self.path, self.row):
            assert isinstance(leaf.kind, Simple)
            is_integer = leaf.kind == INT and isinstance(self.kind, Struct)
            yield Wire(
                leaf.path,
                leaf.kind.c_name,
                self.owner,
                self.record,
                leaf.row,
                self.scale,
                self.offset,
                is_integer,
            )


def in_state(path: str) -> int:
    """Return the row of something that every spacecraft has in the simulator's state."""
    return State.layout.locate(path)[0].start


def wires_of(ties: Iterable[Tie]) -> list[Wire]:
    """Return the wires of some ties, each path once."""
    return list({wire.path: wire for tie in ties for wire in tie.wires()}.values())


@dataclass
class PhaseCode:
    """One phase, with the ties between its C and the simulator."""

    glue: Glue
    scenario: Scenario
    table: PhaseTable
    values: Mapping[str, np.ndarray]  # the tested gains and settings, in SI
    flight: NominalFlight
    parameters: Parameters
    inputs: list[Tie] = field(default_factory=list)
    models: list[Tie] = field(default_factory=list)  # what the on-board models should give
    kept: list[Tie] = field(default_factory=list)  # what the state holds after a sample
    estimated: list[Tie] = field(default_factory=list)  # what the estimator gives
    filters_by_orbit: bool = False  # Its estimator reads the models.
    later_needs: set[str] = field(default_factory=set)  # of the surroundings one period on
    directions: dict[object, Written] = field(default_factory=dict)  # the function of each different target

    @property
    def identifier(self) -> str:
        """The phase's name in C."""
        return self.table.identifier

    @property
    def arguments(self) -> dict[str, Kind]:
        """The parameters of most of its functions."""
        return {"state": self.glue.state, "table": self.parameters.struct, "craft": self.glue.craft}

    @property
    def period(self) -> str:
        """The text of its control period in s, which is the table's."""
        return self.parameters.numbers(PERIOD, self.scenario.phase.control_period)[0]

    def number(self, name: str, value: float) -> str:
        """Return the name of a constant of this phase."""
        return self.glue.name_for(value, f"{self.identifier.upper()}_{name}")

    def constants(self, name: str, struct: Struct, rows: np.ndarray, doc: str) -> str:
        """Return the name of a constant record of this phase."""
        table = ConstantTable(f"{self.identifier}_{name}".upper(), struct, rows.tolist(), doc)
        return self.glue.name_for(table)

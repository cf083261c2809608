"""Reads a phase's part of the gain table into SI, and checks that the rest of it is what the code was made for."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tuner.codegen.kinds import Array, Group, Kind, Struct, is_vector, row_count
from tuner.codegen.values import ConstantTable
from tuner.export.flight.glue import Glue, Written, under
from tuner.export.table import PhaseTable

PERIOD = "control_period_s"
_LEADS = "switch_lead"


def assignments(target: str, kind: Kind, numbers: list[str]) -> Iterator[str]:
    """Yield the lines that set something of this kind from its numbers, in order."""
    if is_vector(kind):
        yield f"{target} = vector({', '.join(numbers)})"
    elif isinstance(kind, Array | Group):
        items = [kind.item] * kind.count if isinstance(kind, Array) else kind.members
        size = row_count(items[0])
        for at, item in enumerate(items):
            yield from assignments(f"{target}[{at}]", item, numbers[at * size :][:size])
    else:
        yield f"{target} = {numbers[0]}"


class Parameters:
    """One phase's struct in the gain table. The text calls it `table`."""

    def __init__(self, glue: Glue, phase: PhaseTable) -> None:
        self._glue = glue
        self._phase = phase
        self._entries = {entry.key: entry for entry in phase.parameters}
        self.struct = Struct(
            f"{phase.identifier}_params", declared_as=f"{glue.prefix}_{phase.identifier}_params_t"
        )
        for at, entry in enumerate(phase.parameters):
            count = len(entry.numbers)
            self.struct.add(f"entry_{at}", Array(glue.real, count) if count > 1 else glue.real)
            self.struct.c_names[f"entry_{at}"] = entry.name

    def _place(self, key: str) -> str:
        return f"table.entry_{list(self._entries).index(key)}"

    def has(self, key: str) -> bool:
        """Return True if the table holds this parameter."""
        return key in self._entries

    def numbers(self, key: str, tested: Any) -> list[str]:
        """Return the text of each of a parameter's numbers in SI. One that the table leaves out is its tested value."""
        entry = self._entries.get(key)
        if entry is None:
            return [repr(float(number)) for number in np.ravel(tested)]
        place = self._place(key)
        places = [f"{place}[{at}]" for at in range(len(entry.numbers))] if len(entry.numbers) > 1 else [place]
        if abs(entry.scale) == 1:
            return [each if entry.scale > 0 else f"-{each}" for each in places]
        return [f"{each} * {1 / entry.scale!r}" for each in places]

    def setting(self, target: str, kind: Kind, key: str, tested: Any) -> Iterator[str]:
        """Yield the lines that set something to a parameter. A single number serves every component."""
        numbers = self.numbers(key, tested)
        return assignments(target, kind, numbers * (row_count(kind) // len(numbers)))

    def check(self) -> Written:
        """Add the test of a table."""
        lines = ["is_sound = is_finite(table)"]
        for key, entry in self._entries.items():
            if key == PERIOD:
                lines.append(f"is_sound = is_sound and {self._place(key)} > 0.0")
            # Whole numbers describe the structure, which is built in, as are the leads.
            if not (entry.whole or key == _LEADS):
                continue
            count = len(entry.numbers)
            if count == 1:
                lines.append(f"is_sound = is_sound and {self._place(key)} == {float(entry.numbers[0])!r}")
                continue
            name = f"{self._phase.identifier}_{entry.name}".upper()
            tested = self._glue.name_for(ConstantTable(name, Array(self._glue.real, count), entry.numbers))
            lines += under(
                f"for at in range({count})",
                [f"is_sound = is_sound and {self._place(key)}[at] == {tested}[at]"],
            )
        return self._glue.function(
            f"{self._phase.identifier}_fits_table",
            {"table": self.struct},
            "Return true if every number is finite, and those that are built into this code are the same.",
            [*lines, "return is_sound"],
        )

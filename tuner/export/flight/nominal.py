"""Simulates a phase's nominal case sample by sample, for the constants of its flight code and for its self-test."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tuner.kernel.layout import State, Status
from tuner.kernel.simd.records import Layout
from tuner.mission.scenario import Scenario
from tuner.model.setup import FirstRows, Output, RunOptions
from tuner.plant.sensors.believed import ERROR_KEYS
from tuner.plugin.flight_link import FlightCode, Wire
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainTable, as_rows
from tuner.simulation.sampling import NOMINAL, Sample

_STATUS = State.layout.offsets["status"]
_IDEAL = dict.fromkeys((*ERROR_KEYS, "field_model.error", "field_model.rotation"), 0.0) | {
    "field_model.scale": 1.0
}


def sun_keys(scenario: Scenario, name: str) -> list[str]:
    """Return one key of the Sun sensors, for each set of them."""
    return [key for key in scenario.nominal if key.startswith("sun_sensors.") and key.endswith(f".{name}")]


def _with_exact_models(scenario: Scenario) -> Scenario:
    """Return the phase without the errors that are put in behind the inputs: those of the models, and Sun spikes."""
    spikes = dict.fromkeys(sun_keys(scenario, "spike_rate"), 0.0)
    ideal = {
        dotted: 0 * scenario.nominal[dotted] + value
        for dotted, value in (_IDEAL | spikes).items()
        if dotted in scenario.nominal
    }
    faults = tuple(
        (time_key, {dotted: ideal.get(dotted, value) for dotted, value in changed.items()})
        for time_key, changed in scenario.faults
    )
    return replace(scenario, nominal=scenario.nominal | ideal, faults=faults, flight_code=FlightCode())


class NominalFlight:
    """The built-in controller in its closed loop. `read` gives any number of the sample at which it stands."""

    def __init__(self, scenario: Scenario, seed: int, table: GainTable) -> None:
        self._batch = Batch(
            _with_exact_models(scenario), Sample(seed, NOMINAL), RunOptions(Output.FITNESS), table, keep=True
        )
        self._values = as_rows(table[scenario.name])
        self.first_rows = self._batch.assembly.first_rows
        self.rewind()
        self._first_plant = self._propagation.plant_rows[:, 0].copy()
        self.sample_count = self._propagation.group.steps - 1  # The last has no command.

    def rewind(self) -> None:
        """Go back to before the first sample."""
        self._propagation = next(self._batch.propagations(self._values))

    def go_to(self, sample: int) -> bool:
        """Simulate up to the end of this later sample, and return False if the case has ended by then."""
        self._propagation.advance_to(sample)
        self._propagation.advance_to(sample + 1)
        return bool(self._propagation.states()[0, _STATUS, 0] == Status.OK)

    def constants(self, owner: str, layout: Layout, row: int = 0) -> np.ndarray:
        """Return the rows of a component's values before the first sample, with the whole numbers as numbers."""
        first = self.first_rows.get(owner, FirstRows()).values_row + row
        rows = self._first_plant[first : first + layout.rows].copy()
        whole = [at for at, is_whole in layout.scalar_rows.items() if is_whole]
        rows[whole] = rows.view(np.int64)[whole]
        return rows

    def rows(self, record: str) -> np.ndarray:
        """Return all the rows among which a `Wire` of this record has its own."""
        propagation = self._propagation
        if record == "memory":
            return propagation.states()[0, :, 0]
        return (propagation.environments if record == "draws" else propagation.plant_rows)[:, 0]

    def read(self, wires: Sequence[Wire]) -> list[float]:
        """Return the number on each wire."""
        rows = {record: self.rows(record) for record in ("memory", "values", "draws")}
        numbers = []
        for wire in wires:
            number = rows[wire.record][wire.row_in(self.first_rows)]
            numbers.append(
                wire.scale * float(number.view(np.int64) if wire.is_integer else number) + wire.offset
            )
        return numbers

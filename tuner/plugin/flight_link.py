"""Joins the simulator to exported flight code: to record what that code is given, or to fly it in place of our own.

A `Wire` ties one number of the C structs to the row in which the simulator has it.
"""

import ctypes
import functools
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from tuner.environment.sites import earth_axes
from tuner.errors import RunError
from tuner.flight.models import turned_axes
from tuner.kernel.constants import EARTH_ROTATION_RAD_S
from tuner.kernel.interpolation import stencil_near, take_sample
from tuner.kernel.layout import Config, EnvironmentSample, Node, Plant, State
from tuner.kernel.signals import Sensed
from tuner.kernel.simd import WIDTH, Compiled, Lanes, Matrix, Record, compiled, inline, lanes, many
from tuner.kernel.simd.access import address_of, call, copy_rows
from tuner.kernel.simd.records import Layout
from tuner.model.component import Component, Fields, Need, SharedRows, Slot
from tuner.model.metric import MetricInfo
from tuner.model.setup import Columns, FirstRows, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView
from tuner.plant.sensors.believed import OrbitKnowledge, believe, orbit_knowledge

LINK = "flight-link"
_STOPPED = MetricInfo("stopped_step_count", "", "The steps on which the flight code withheld its commands.")
_SENSED_ROWS = Sensed.layout.rows


class Wire(NamedTuple):
    """One number of the C structs. It is `scale` times the simulator's, plus `offset`."""

    path: str  # in C, such as "inputs.field_body_T.x"
    c_type: str
    owner: str  # a component's name; "law", "estimator" or "learner"; or empty for what every spacecraft has
    record: Literal["memory", "gains", "values", "draws"]
    row: int  # within that record
    scale: float = 1.0
    offset: float = 0.0
    is_integer: bool = False  # The row holds an integer's bits.

    def row_in(self, rows: Mapping[str, FirstRows]) -> int:
        """Return its row in the state, the plant or the environment sample, given where each owner's records start."""
        first = rows[self.owner] if self.owner else FirstRows()
        return self.row + {"memory": first.memory_row, "draws": first.draws_row}.get(
            self.record, first.values_row
        )


@dataclass(frozen=True, eq=False)
class FlightCode:
    """Exported code for one phase, compiled with a harness. Without a library, the simulator only records for it."""

    digest: str = ""
    folder: str = ""
    library: bytes = b""
    entry_name: str = ""
    state_bytes: int = 0  # that the harness keeps for one case
    wires: tuple[Wire, ...] = ()
    loads_table: bool = False  # The simulator's gains take the place of those that were compiled in.
    carries: bool = False  # A phase hands the code's state to the next.


class Surroundings(Record):
    """What flight code is told in one control period, and what its models should make of that."""

    time_s: Lanes  # since the first phase of the chain began
    period_s: Lanes
    epoch_s: Lanes
    now: Node
    later: Node  # by one control period
    earth_axes: Matrix


class LinkValues(Record):
    """How the harness is called. Its C reads the first four."""

    wire_rows: int  # the address of each wire's row
    carries_in: int
    carries_out: int
    loads_table: int
    entry: int
    knowledge: OrbitKnowledge
    first_time_s: Lanes
    first_epoch_s: Lanes
    first_earth_axes: Matrix


class Readings(Record):
    """The sensors' readings before any estimator has changed them. The harness's own memory follows."""

    sensed: Sensed


@inline
def _look(config: Config, plant: Plant, knowledge: OrbitKnowledge, time_s: float, out: Node) -> None:
    if knowledge.has_errors:
        believe(config, plant, knowledge.errors, time_s, out)
    else:
        take_sample(stencil_near(config, plant, time_s, lanes(0.0)), out)


@compiled
def tell_surroundings(
    config: Config, plant: Plant, environment: EnvironmentSample, values: LinkValues, draws: Surroundings
) -> None:
    """Work out the time and the orbit as flight software has them, with the errors of its navigation."""
    clock_s = environment.time_s + values.knowledge.errors.clock_s[0]
    draws.time_s = values.first_time_s + environment.time_s
    draws.period_s = lanes(config.period_s)
    draws.epoch_s = values.first_epoch_s + clock_s
    draws.earth_axes = turned_axes(values.first_earth_axes, EARTH_ROTATION_RAD_S * clock_s)
    _look(config, plant, values.knowledge, environment.time_s, draws.now)
    _look(config, plant, values.knowledge, environment.time_s + config.period_s, draws.later)


@compiled
def keep_readings(
    config: Config, plant: Plant, environment: EnvironmentSample, state: State, memory: Readings
) -> None:
    """Copy the readings."""
    copy_rows(state.sensed, memory.sensed, _SENSED_ROWS)


@compiled
def run_flight_code(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: Readings,
    values: LinkValues,
) -> None:
    """Call the harness, which steps the exported code in each lane."""
    is_last = int(environment.length_s <= 0.0)
    call(
        values.entry,
        address_of(environment),
        address_of(state),
        address_of(memory),
        address_of(values),
        environment.step,
        is_last,
    )


@functools.cache
def opened(library: bytes, folder: str) -> Any:
    """Return a compiled library, loaded into this process."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        path = Path(scratch) / "flight_code.so"
        path.write_bytes(library)
        try:
            return ctypes.CDLL(str(path))
        except OSError as error:
            raise RunError(
                f"the code of {folder} does not load on this worker ({error}); run the command on the workers' system"
            ) from None


class FlightLink(Component):
    """The last component of a phase that has flight code, so that it sees every sensor's reading."""

    name = LINK
    Values = LinkValues
    Draws = Surroundings
    needs = (Need.ECLIPSE,)
    needs_double = True
    bulky = True
    metrics = (_STOPPED,)

    def __init__(self, code: FlightCode) -> None:
        self._code = code
        self._carried_rows = code.carries * code.state_bytes // 4

    @property
    def memory_layout(self) -> Layout:
        """The readings, the count of stopped steps, and the code's state as one phase hands it to the next."""
        return Layout(
            "LinkMemory", {"sensed": Sensed, "stopped": Lanes, "carried": many(Lanes, self._carried_rows)}
        )

    def scratch_rows(self, scenario: ScenarioView) -> int:
        return -(-self._code.state_bytes // 8)  # They hold the state of each lane in one piece.

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.ENVIRONMENT, tell_surroundings
        yield Slot.SENSE, keep_readings
        if self._code.library:
            yield Slot.CONTROL, run_flight_code

    def values(self, setup: Setup) -> Fields:
        code = self._code
        fields = orbit_knowledge(setup) | {
            "first_time_s": setup.start.elapsed_s,
            "first_epoch_s": setup.start.elapsed_s,
        }
        if not setup.scenario.on_bench:
            fields |= {"first_epoch_s": setup.epoch_s, "first_earth_axes": earth_axes(setup.epoch_s)}
        if not code.library:
            return fields
        entry = getattr(opened(code.library, code.folder), code.entry_name)
        return fields | {
            "entry": ctypes.cast(entry, ctypes.c_void_p).value,
            "wire_rows": SharedRows(
                np.array([wire.row_in(setup.rows) * WIDTH for wire in code.wires], np.int64)
            ),
            "carries_in": setup.scenario.keeps_estimator,
            "carries_out": setup.run.hands_over_estimator,
            "loads_table": code.loads_table,
        }

    def first_memory(self, setup: Setup) -> Fields:
        return dict(setup.start.carried.get(self.name, {})) if setup.scenario.keeps_estimator else {}

    def hand_over(self, simulated: Simulated) -> Columns:
        return {"carried": simulated.memory("carried")} if self._carried_rows else {}

    def measure(self, simulated: Simulated) -> Columns:
        return {_STOPPED.name: simulated.memory("stopped")}

    def cautions(self, scenario: ScenarioView, columns: Columns) -> Iterable[tuple[np.ndarray, str]]:
        if _STOPPED.column in columns:
            yield (
                columns[_STOPPED.column] > 0,
                "the flight code withholds its commands, for a table that does not fit, an input that it takes for"
                " impossible, or a result that is not finite",
            )

    def cost_s(self, scenario: ScenarioView) -> float:
        return 4e-6 if self._code.library else 0.0

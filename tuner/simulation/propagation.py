"""Sets of gains as they are simulated on one group of cases."""

import functools
import time
from dataclasses import dataclass

import numpy as np

from tuner.environment.track import NODES_PER_INTERVAL, Track
from tuner.kernel.fusion import Fusion, fusion_for
from tuner.kernel.layout import NODE_BYTES, PERIODS_PER_CHUNK, Config, Plant, State, Status, Workspace
from tuner.kernel.loop import advance, advance_on_one_orbit
from tuner.kernel.simd import WIDTH
from tuner.kernel.simd.records import allocate
from tuner.simulation.plant import PlantTable

_BLOCK_STEPS_PER_CALL = 1_000_000  # under a second, so that an interrupt is answered
_NODES_PER_CALL = 8 * NODES_PER_INTERVAL  # since the kernel leaves Python's caches cold
_MAX_FUSED_COUNT = 64  # a larger whole number may be an address
_NODES = Plant.layout.offsets["nodes"]
_LARGEST_SINGLE = 1e38  # in single precision
_DECAY = Plant.layout.offsets["decay_time_s"]
_STATUS = State.layout.offsets["status"]


@dataclass(frozen=True)
class CaseGroup:
    """Cases that share a block: 1, 2, 4 or 8 of them, repeated across its lanes. On one orbit they can fill several."""

    rows: np.ndarray  # of the batch; a short last group repeats its last case
    period_s: float
    config: np.ndarray
    ahead_s: float  # how far beyond a sample the environment is read

    @property
    def lane_rows(self) -> np.ndarray:
        """The case of each lane of the first block, as a row of the batch."""
        return np.resize(self.rows, WIDTH)

    @functools.cached_property
    def steps(self) -> int:
        """The number of environment samples, with the one that closes the run."""
        return int(Config.layout.read(self.config, "steps")[0]) + 1


class Propagation:
    """A simulation under way: some sets of gains on one group of cases, which `advance_to` takes forward.

    The initial `states` are (sets of gains, block rows, cases of the group).
    """

    def __init__(self, group: CaseGroup, plant: PlantTable, track: Track, states: np.ndarray) -> None:
        self.group = group
        self.step = 0
        self.config = group.config.copy()
        self._track = track
        self._tables = plant.tables
        self._plant = allocate(len(plant.rows), WIDTH)
        self._work = allocate(Workspace.layout.rows, WIDTH)
        self._plant[:] = plant.rows[:, group.lane_rows]
        numbers = self._plant.view(np.int64)[:, 0]
        self.environments = allocate(
            (PERIODS_PER_CHUNK + 1) * int(Config.layout.read(self.config, "environment_rows")[0]), WIDTH
        )
        self._advance = advance
        self._stage_plant = self._plant
        self._stage_environments = self.environments
        if Config.layout.read(self.config, "narrow_samples")[0]:
            self._advance = advance.single
            self._stage_plant = allocate(*self._plant.shape, dtype=np.float32)
            self._stage_environments = allocate(*self.environments.shape, dtype=np.float32)
            self._stage_plant[:] = np.clip(self._plant, -_LARGEST_SINGLE, _LARGEST_SINGLE)
            rows = list(plant.scalar_rows)
            self._stage_plant.view(np.int64)[rows, 0] = numbers[rows]
        self._whole_rows = plant.scalar_rows
        self._nodes = np.empty(0)
        count, self._state_rows, cases = states.shape
        block_rows = int(Config.layout.read(self.config, "block_rows")[0])  # with any scratch rows
        self._sets_per_block = WIDTH // cases
        self._blocks = allocate(
            -(-count // self._sets_per_block), block_rows, WIDTH, dtype=self._stage_environments.dtype
        )
        # (blocks, sets per block, rows, cases): side by side, so that only the last block has idle lanes.
        self._sets = self._blocks.reshape(-1, block_rows, self._sets_per_block, cases).swapaxes(1, 2)
        self._sets[:, :, : self._state_rows][np.divmod(np.arange(count), self._sets_per_block)] = states
        self._close_after(count)
        self._arguments = [
            table.ctypes.data
            for table in (
                self._plant,
                self._work,
                self.environments,
                self._stage_plant,
                self._stage_environments,
                self._blocks,
            )
        ]

    def _close_after(self, count: int) -> None:
        last, place = divmod(count - 1, self._sets_per_block)
        self._count = count
        self._sets = self._sets[: last + 1]
        self._status = self._blocks[: last + 1, _STATUS]
        if place + 1 < self._sets_per_block:
            self._sets[last, place + 1 :] = self._sets[last, place]
            self._sets[last, place + 1 :, _STATUS] = Status.ERROR.value

    def drop(self, staying: list[bool]) -> list[int]:
        """Keep only the sets that stay, and return each one's former place. The last of them move into the gaps."""
        count = sum(staying)
        movers = (at for at in range(count, self._count) if staying[at])
        order = [at if staying[at] else next(movers) for at in range(count)]
        for at, former in enumerate(order):
            if at != former:
                self._sets[divmod(at, self._sets_per_block)] = self._sets[
                    divmod(former, self._sets_per_block)
                ]
        self._close_after(count)
        return order

    def states(self, rows: slice = slice(None)) -> np.ndarray:
        """Return the present states, as (sets, rows, cases)."""
        sets = self._sets[:, :, : self._state_rows][:, :, rows]
        return sets.reshape(-1, *sets.shape[2:])[: self._count]

    @property
    def plant_rows(self) -> np.ndarray:
        """The plant as (rows, lanes), with what the environment's stages keep there from sample to sample."""
        return self._plant

    @functools.cached_property
    def _fusion(self) -> Fusion | None:
        """A recorder runs some stages again by itself, so it needs them apart."""
        if Config.layout.read(self.config, "recording")[0]:
            return None
        numbers = self._plant.view(np.int64)[:, 0].tolist()
        counts = tuple(
            (row, numbers[row])
            for row, whole in self._whole_rows.items()
            if whole and row != _NODES and 0 <= numbers[row] <= _MAX_FUSED_COUNT
        )
        return fusion_for(self.config, counts)

    def _cover(self, end: int) -> None:
        period_s = self.group.period_s
        first, nodes = self._track.covering((self.step - 1) * period_s, end * period_s + self.group.ahead_s)
        if nodes is not self._nodes:
            self._plant.view(np.int64)[_NODES] = nodes.ctypes.data - first * NODE_BYTES
            self._stage_plant[_DECAY] = np.minimum(self._track.decay_time_s, _LARGEST_SINGLE)
            self._nodes = nodes

    def advance_to(self, stop: int) -> None:
        """Simulate up to this control step, or until every lane has ended."""
        blocks = len(self._sets)
        fusion = self._fusion
        stride = min(
            _NODES_PER_CALL * self._track.spacing_s / self.group.period_s, _BLOCK_STEPS_PER_CALL / blocks
        )
        while self.step < stop and np.count_nonzero(self._status) < self._status.size:  # 0 is `Status.OK`
            end = min(self.step + max(int(stride), 1), stop)
            self._cover(end)
            began_s = time.perf_counter()
            self._advance(fusion.config if fusion else self.config, *self._arguments, blocks, self.step, end)
            if fusion:
                fusion.simulated_for(time.perf_counter() - began_s)
            self.step = end


class SharedOrbitPropagation(Propagation):
    """One set of gains on several blocks of cases that have one orbit, which is then sampled once for them all.

    It works in double precision. The initial `states` are (1, block rows, cases), and `states()` has one entry for
    each block.
    """

    def __init__(self, group: CaseGroup, plant: PlantTable, track: Track, states: np.ndarray) -> None:
        count = len(group.rows) // WIDTH
        super().__init__(group, plant, track, np.array(np.split(states[0], count, axis=1)))
        self._plants = allocate(count, len(plant.rows), WIDTH)
        self._plants[:] = np.split(plant.rows[:, group.rows], count, axis=1)
        self._advance = advance_on_one_orbit
        tables = (self._work, self.environments, self._blocks)
        self._arguments = [
            self._plants.ctypes.data,
            len(plant.rows),
            *(table.ctypes.data for table in tables),
        ]

    def _cover(self, end: int) -> None:
        super()._cover(end)
        for row in (_NODES, _DECAY):
            self._plants.view(np.int64)[:, row] = self._plant.view(np.int64)[row]

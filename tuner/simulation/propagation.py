"""Sets of gains in flight on one group of cases."""

import functools
import time
from dataclasses import dataclass

import numpy as np

from tuner.environment.track import NODES_PER_STRETCH, Track
from tuner.kernel.fusion import Fusion, fusion_for
from tuner.kernel.layout import FRAMES_PER_CHUNK, NODE_BYTES, Config, Plant, State, Status, Workspace
from tuner.kernel.loop import advance
from tuner.kernel.simd import WIDTH
from tuner.kernel.simd.records import allocate
from tuner.simulation.plant import PlantTable

_BLOCK_STEPS_PER_CALL = 1_000_000  # under a second, so that an interrupt is answered
_NODES_PER_CALL = 8 * NODES_PER_STRETCH  # since the kernel leaves Python's caches cold
_MOST_COUNT = 64  # a larger whole number may be an address
_NODES = Plant.layout.offsets["nodes"]
_LARGEST = 1e38  # in single precision
_DECAY, _STATUS = Plant.layout.offsets["decay_time_s"], State.layout.offsets["status"]


@dataclass(frozen=True)
class Group:
    """Cases that share a block: 1, 2, 4 or 8 of them, repeated across its lanes."""

    rows: np.ndarray  # of the batch; a short last group repeats its last case
    period_s: float
    config: np.ndarray
    ahead_s: float  # how far beyond a sample the environment is read

    @property
    def lane_rows(self) -> np.ndarray:
        return np.tile(self.rows, WIDTH // len(self.rows))

    @property
    def steps(self) -> int:
        """Frames in all, with the one that closes the run."""
        return int(Config.layout.read(self.config, "steps")[0]) + 1


class Flight:
    """`states` is (sets of gains, block rows, cases of the group)."""

    def __init__(self, group: Group, plant: PlantTable, track: Track, states: np.ndarray) -> None:
        self.group, self.step, self.config, self._track, self._tables = (
            group,
            0,
            group.config.copy(),
            track,
            plant.tables,
        )
        self._plant, self._work = allocate(len(plant.rows), WIDTH), allocate(Workspace.layout.rows, WIDTH)
        self._plant[:] = plant.rows[:, group.lane_rows]
        numbers = self._plant.view(np.int64)[:, 0]
        self.frames = allocate(
            (FRAMES_PER_CHUNK + 1) * int(Config.layout.read(self.config, "frame_rows")[0]), WIDTH
        )
        self._advance, self._seen_plant, self._frames = advance, self._plant, self.frames
        if Config.layout.read(self.config, "narrow_frames")[0]:
            self._advance = advance.single
            self._seen_plant, self._frames = (
                allocate(*table.shape, dtype=np.float32) for table in (self._plant, self.frames)
            )
            self._seen_plant[:] = np.clip(self._plant, -_LARGEST, _LARGEST)
            rows = list(plant.scalar_rows)
            self._seen_plant.view(np.int64)[rows, 0] = numbers[rows]
        self._counts = tuple(
            (row, int(numbers[row]))
            for row, whole in plant.scalar_rows.items()
            if whole and row != _NODES and 0 <= numbers[row] <= _MOST_COUNT
        )
        self.load(states)

    def load(self, states: np.ndarray) -> None:
        """Pack the sets side by side, so that only the last block has idle lanes."""
        self._count, rows, cases = states.shape
        abreast = WIDTH // cases
        if idle := -self._count % abreast:
            states = np.concatenate([states, states[[-1] * idle]])
            states[-idle:, _STATUS] = Status.ERROR
        self._blocks = allocate(len(states) // abreast, rows, WIDTH, dtype=self._frames.dtype)
        self._blocks.reshape(-1, rows, abreast, cases)[:] = states.reshape(-1, abreast, rows, cases).swapaxes(
            1, 2
        )

    def states(self, rows: slice = slice(None)) -> np.ndarray:
        blocks, cases = self._blocks[:, rows], len(self.group.rows)
        apart = blocks.reshape(len(blocks), -1, WIDTH // cases, cases).swapaxes(1, 2)
        return apart.reshape(-1, blocks.shape[1], cases)[: self._count]

    @functools.cached_property
    def _fusion(self) -> Fusion | None:
        """A recorder runs some stages again by itself, so it needs them apart."""
        return (
            None if Config.layout.read(self.config, "recording")[0] else fusion_for(self.config, self._counts)
        )

    def advance_to(self, stop: int) -> None:
        period_s = self.group.period_s
        stride = max(
            int(
                min(
                    _NODES_PER_CALL * self._track.spacing_s / period_s,
                    _BLOCK_STEPS_PER_CALL / len(self._blocks),
                )
            ),
            1,
        )
        while self.step < stop and (self._blocks[:, _STATUS] == Status.OK).any():
            end = min(self.step + stride, stop)
            first_node, nodes = self._track.covering(
                (self.step - 1) * period_s, end * period_s + self.group.ahead_s
            )
            self._plant.view(np.int64)[_NODES] = nodes.ctypes.data - first_node * NODE_BYTES
            self._seen_plant[_DECAY] = np.minimum(self._track.decay_time_s, _LARGEST)
            sources = (table.ctypes.data for table in (self._plant, self._work, self.frames))
            fusion, began_s = self._fusion, time.thread_time()
            config = fusion.config if fusion else self.config
            self._advance(
                config,
                *sources,
                self._seen_plant,
                self._frames,
                self._blocks,
                len(self._blocks),
                self.step,
                end,
            )
            if fusion:
                fusion.flown_for(time.thread_time() - began_s)
            self.step = end

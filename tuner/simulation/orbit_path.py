"""One case's orbit over a phase, without its attitude."""

import itertools
import math
from dataclasses import replace

import numpy as np

from tuner.kernel.layout import Aimed, Node
from tuner.kernel.simd import WIDTH
from tuner.kernel.simd.records import allocate
from tuner.mission.scenario import Scenario
from tuner.mission.schema.plan import Aim
from tuner.model.cases import Cases
from tuner.model.component import SharedRows
from tuner.model.setup import RunOptions, Setup, Start
from tuner.registry import target_for
from tuner.simulation.start import first_start
from tuner.simulation.tracks import Tracks

_PIECE_S = 86400.0  # A track holds every lane, so a long one is read a piece at a time.


class OrbitPath:
    """The environment along the first case's orbit, at any time since the phase began.

    `start` is the state at `before_s` before the phase begins.
    """

    def __init__(self, scenario: Scenario, cases: Cases, start: Start, before_s: float = 0.0) -> None:
        from scipy.interpolate import CubicSpline

        end_s = before_s + scenario.phase.duration
        track = Tracks(scenario, cases, start).make(np.zeros(WIDTH, int), end_s)
        rows = np.zeros((track.node_count, Node.layout.rows))
        for from_s, to_s in itertools.pairwise(np.linspace(0, end_s, math.ceil(end_s / _PIECE_S) + 1)):
            first, nodes = track.covering(from_s, to_s)
            rows[first : first + len(nodes)] = nodes[..., 0]
        self._nodes = CubicSpline(np.arange(len(rows)) * track.spacing_s - before_s, np.nan_to_num(rows))
        self.duration_s = max(min(end_s, float(track.decay_time_s[0])) - before_s, 0.0)
        self._setup = Setup(
            scenario,
            RunOptions(),
            cases,
            replace(start, elapsed_s=start.elapsed_s + before_s),
            np.array([[0.0, 1.0]]),
            cases.inertia_kg_m2(),
            {},
        )
        self.epoch_s = float(self._setup.epoch_s[0])

    @classmethod
    def nominal(cls, scenario: Scenario) -> "OrbitPath":
        """Return the path of the nominal case. An earlier phase counts at its longest."""
        before_s = 0.0
        for earlier, link in itertools.pairwise(scenario.chain):
            when = link.phase.start and link.phase.start.when
            before_s += when if isinstance(when, float) else earlier.phase.duration
        cases = scenario.as_designed()
        return cls(scenario, cases, first_start(scenario, cases), before_s)

    def position_m(self, time_s: np.ndarray) -> np.ndarray:
        """Return the inertial position at each time."""
        return Node.layout.read(self._nodes(time_s).T, "position_m")

    def direction_inertial(self, owner: Scenario, aim: Aim, time_s: np.ndarray) -> np.ndarray:
        """Return where an aim of a phase or a mode points at each time, by the stage that a simulation runs."""
        target = target_for(aim.toward)
        fields = target.values(replace(self._setup, scenario=owner), aim.body, aim.toward)
        values = target.Values.layout.pack(
            {
                name: value.rows.ctypes.data if isinstance(value, SharedRows) else value
                for name, value in fields.items()
            }
        )
        node = allocate(Node.layout.rows, WIDTH)
        aimed = allocate(len(time_s), Aimed.layout.rows, WIDTH)
        for rows, at_s, out in zip(self._nodes(time_s), time_s.tolist(), aimed, strict=True):
            node[:] = rows[:, None]
            target.stage(node, at_s, values, out)
        return Aimed.layout.read(aimed, "direction_inertial")[:, 0]

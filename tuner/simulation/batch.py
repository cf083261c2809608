"""A batch of cases, made ready to simulate. Tuning, campaigns, sweeps and single histories all start here."""

import copy
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np

from tuner import quaternions
from tuner.environment.track import Track
from tuner.kernel.layout import NODE_BYTES, Config, EnvironmentSample, Plant, State, Status
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.model.cases import Cases
from tuner.model.component import Component, Declared
from tuner.model.gains import Values
from tuner.model.setup import FirstRows, Output, RunOptions, Simulated, Start
from tuner.simulation import start as starts
from tuner.simulation.assembly import Assembly
from tuner.simulation.commanded_rate import commanded_rate_rad_s
from tuner.simulation.gains import GainTable, as_rows, complete_values, pack_gains
from tuner.simulation.plant import pack_plant, pack_states, set_up
from tuner.simulation.propagation import CaseGroup, Propagation, SharedOrbitPropagation
from tuner.simulation.sampling import Sample, draw
from tuner.simulation.tracks import Tracks

_MAX_KEPT_NODES = 300_000  # environment nodes, which then take 250 MB
_MOST_SHARING_BLOCKS = 16  # With more on one orbit, their states would no longer fit the cache.
_MOST_SHARING_ROWS = 50_000  # of those states, which then take 3 MB
Alteration = Callable[[Cases], Cases]


class Batch:
    """The cases of one phase, drawn and packed for the kernel, on which any gains can be simulated.

    `earlier` holds the gains of the phases that lead to this one. With `keep`, the environment's tracks are kept
    for later simulations. `alter_earlier` changes the cases of the phases that lead to this one.
    """

    def __init__(
        self,
        scenario: Scenario,
        sample: Sample,
        run: RunOptions,
        earlier: GainTable,
        keep: bool = False,
        alter_earlier: Alteration | None = None,
    ) -> None:
        self.scenario = scenario
        self.assembly = Assembly(scenario, run)
        self.duration_s = run.duration_of(scenario)
        self.cases, self.redraws = draw(scenario, sample)
        self.commanded_rate_rad_s = commanded_rate_rad_s(scenario, earlier.get(scenario.name, {}))
        self._muted_hooks: dict[str, int] = {}
        self._noise_keys = sample.bits(f"noise of {scenario.name}")[:, 0]
        self._begin_at(
            _handed_over(scenario, sample, run, earlier, alter_earlier)
            if scenario.previous
            else starts.first_start(scenario, self.cases)
        )
        self._tracks = Tracks(scenario, self.cases, self.start, run.single)
        self._kept: dict[bytes, Track] = {}
        self._keep = (
            keep and -(-len(self.cases) // WIDTH) * self.duration_s / self._tracks.spacing_s < _MAX_KEPT_NODES
        )
        if any(starts.relative_to_target(scenario, self.cases, name) for name in ("attitude", "rate")):
            self._begin_at(self._on_target())

    def _begin_at(self, start: Start) -> None:
        self.start = start
        self.setup = set_up(self.assembly, self.cases, start)
        self._plant = pack_plant(self.assembly, self.setup, self._noise_keys, self.commanded_rate_rad_s)
        self._states = pack_states(self.assembly, self.setup)

    def altered(self, cases: Cases, without_torques: Collection[str] = ()) -> "Batch":
        """Return this batch with other true values, and without the torques that are named.

        The start, the orbit, the random numbers and all that flight software takes from the mission stay as they
        are, and nothing is compiled.
        """
        batch = copy.copy(self)
        batch.cases = cases
        batch._begin_at(self.start)
        for component, place in self.assembly.places.items():
            if component.name in without_torques:
                batch._switch_off(component, place)
        return batch

    def _switch_off(self, torque: Component, place: FirstRows) -> None:
        """Zero a built-in torque's values, which keeps the fused code. A plug-in has none, so skip its hook."""
        if isinstance(torque, Declared):
            hooks = [at for at, (_, own) in enumerate(self.assembly._hooks) if own is place]
            self._muted_hooks = self._muted_hooks | {f"hooks.{at}.address": 0 for at in hooks}
            return
        layout = torque.Values.layout
        rows = [place.values_row + row for row in range(layout.rows) if row not in layout.scalar_rows]
        self._plant.rows[rows] = 0.0

    def plant(self, path: str) -> np.ndarray:
        """Return a field of `Plant` for every case."""
        return Plant.layout.read(self._plant.rows, path)

    def simulated(
        self, states: np.ndarray, environments: np.ndarray | None = None, snapshots: np.ndarray | None = None
    ) -> Iterator[tuple[Component, Simulated]]:
        """Yield each component that took part, with its view of these tables of states."""
        for component, place in self.assembly.places.items():
            layouts = component.memory_layout, component.Draws.layout
            yield (
                component,
                Simulated(
                    self.setup, states, environments, *layouts, place.memory_row, place.draws_row, snapshots
                ),
            )

    @property
    def kept_bytes(self) -> int:
        """The memory that it holds, with its kept tracks."""
        nodes = sum(track.node_count for track in list(self._kept.values()))
        return nodes * NODE_BYTES + self._plant.rows.nbytes + self._states.nbytes

    def _has_one_orbit(self) -> bool:
        """Return True if all cases have the same track and the same targets, so that they can share their samples."""
        rows = [*np.r_[Plant.layout.locate("craft")[0]]]
        for aiming in self.assembly.targets.values():
            rows += range(aiming.values_row, aiming.values_row + aiming.target.Values.layout.rows)
        bits = self._plant.rows[rows].view(np.int64)
        return self._tracks.are_alike and bool((bits == bits[:, :1]).all())

    def groups(self, many_sets: bool = False, sharing: bool = False) -> Iterator[CaseGroup]:
        """Yield the cases in groups that share a control period and fit one block, or with `sharing` several.

        Many sets of gains fill a block's lanes between them, so with `many_sets` a remainder is split and not
        padded.
        """
        periods = self.cases.period_s
        for period_s in np.unique(periods).tolist():
            rows = np.flatnonzero(periods == period_s)
            config = self.assembly.config(period_s, self._tracks.spacing_s)
            Config.layout.fill(config, self._muted_hooks)
            fitting = _MOST_SHARING_ROWS // int(Config.layout.read(config, "block_rows")[0])
            most_blocks = np.clip(fitting, 1, _MOST_SHARING_BLOCKS) if sharing else 1
            while rows.size:
                size = WIDTH * min(math.ceil(rows.size / WIDTH), most_blocks)
                if many_sets:
                    size = min(1 << (rows.size.bit_length() - 1), WIDTH)
                yield CaseGroup(
                    rows[np.minimum(np.arange(size), rows.size - 1)], period_s, config, self.assembly.ahead_s
                )
                rows = rows[size:]

    def _track(self, group: CaseGroup) -> Track:
        name = group.rows.tobytes()
        track = self._kept.get(name) or self._tracks.make(
            group.lane_rows, self.duration_s + 2 * group.period_s + group.ahead_s, self._keep
        )
        if track.kept:
            self._kept[name] = track
        return track

    def propagations(
        self, values: Values, many_sets: bool = False, by_case: bool = False, sharing: bool = False
    ) -> Iterator[Propagation]:
        """Yield a simulation of these gains, not yet advanced, for each group of cases.

        With `by_case`, each set has a row of `values` for every case. `sharing` is for one set, on cases with one orbit.
        """
        packed: dict[float, np.ndarray] = {}
        for group in self.groups(many_sets, sharing):
            if group.period_s not in packed:
                packed = {group.period_s: pack_gains(self.assembly, values, group.period_s)}
            gains = packed[group.period_s].T[:, :, None]
            if by_case:
                gains = gains.reshape(-1, len(self.cases), len(self._states))[:, group.rows].swapaxes(1, 2)
            states = gains + self._states[:, group.rows]
            kind = SharedOrbitPropagation if len(group.rows) > WIDTH else Propagation
            yield kind(group, self._plant, self._track(group), states)

    def simulate(self, values: Values) -> np.ndarray:
        """Return the last state of one set of gains on every case, as (block rows, cases)."""
        final = np.empty_like(self._states)
        sharing = not self.assembly.run.single and self._has_one_orbit()
        for propagation in self.propagations(values, sharing=sharing):
            propagation.advance_to(propagation.group.steps)
            final[:, propagation.group.rows] = np.hstack(list(propagation.states()))
        return final

    def first_sample(self, group: CaseGroup, track: Track) -> np.ndarray:
        """Return a group's first environment sample. With no stages, one step builds it and does nothing else.

        Blocks that share an orbit get that of the first block.
        """
        idle = Propagation(group, self._plant, track, np.zeros((1, self.assembly.block_rows, WIDTH)))
        Config.layout.fill(idle.config, {"stage_count": 0, "motion_count": 0})
        idle.advance_to(1)
        return np.tile(idle.environments[: EnvironmentSample.layout.rows], len(group.rows) // WIDTH)

    def _on_target(self) -> Start:
        scenario = self.scenario
        start = self.start
        environments = np.zeros((EnvironmentSample.layout.rows, len(self.cases)))
        for group in self.groups():
            track = self._tracks.make(group.rows, 2 * group.period_s + group.ahead_s)
            environments[:, group.rows] = self.first_sample(group, track)
        targets = {
            name: EnvironmentSample.layout.read(environments, name)
            for name in ("primary_inertial", "secondary_inertial", "target_rate_inertial_rad_s")
        }
        attitude = start.attitude
        rate = start.rate_rad_s
        if starts.relative_to_target(scenario, self.cases, "attitude"):
            attitude = quaternions.compose(
                attitude,
                starts.target_attitude(scenario, targets["primary_inertial"], targets["secondary_inertial"]),
            )
        if starts.relative_to_target(scenario, self.cases, "rate"):
            followed = quaternions.to_body(attitude, targets["target_rate_inertial_rad_s"])
            rate = rate + (followed if scenario.follows else self.plant("target_rate_body_rad_s"))
        return replace(start, attitude=attitude, rate_rad_s=rate)


def _handed_over(
    scenario: Scenario, sample: Sample, run: RunOptions, earlier: GainTable, alter: Alteration | None
) -> Start:
    """Simulate the phase before, and return its last state. A case that never hands over is marked as not reached."""
    previous = scenario.previous
    when = scenario.phase.start.when if scenario.phase.start else "end"
    assert previous is not None
    lead_in = RunOptions(
        Output.HANDOVER,
        refinement=run.refinement,
        duration_s=when if isinstance(when, float) else None,
        until_detumbled=when == "detumbled",
        hands_over_estimator=scenario.keeps_estimator,
    )
    batch = Batch(previous, sample, lead_in, earlier, alter_earlier=alter)
    if alter:
        batch = batch.altered(alter(batch.cases))
    final = batch.simulate(as_rows(complete_values(previous, earlier)))
    before = batch.start
    reached = State.layout.read(final, "status") == Status.HANDED_OVER

    def ended(name: str, otherwise: np.ndarray) -> np.ndarray:
        return np.where(reached[:, None], State.layout.read(final, name)[:, : otherwise.shape[1]], otherwise)

    return Start(
        elapsed_s=before.elapsed_s + np.where(reached, State.layout.read(final, "end_time_s"), 0),
        position_m=ended("end_position_m", before.position_m),
        velocity_m_s=ended("end_velocity_m_s", before.velocity_m_s),
        attitude=ended("body.attitude", before.attitude),
        rate_rad_s=ended("body.rate_rad_s", before.rate_rad_s),
        reached=reached,
        carried={
            component.name: {
                name: np.where(reached, values.T, 0.0).T
                for name, values in component.hand_over(simulated).items()
            }
            for component, simulated in batch.simulated(final)
        },
    )

"""The true error from the present mode's own target: in a history, and in the fitness.

The fitness counts the errors from the phase's target. In a mode that a requirement names, it counts those from that
mode's target instead, or the search would favour gains that never get there.
"""

from collections.abc import Iterable
from typing import Annotated

import numpy as np

from tuner.kernel.layout import MAX_MODES, Config, EnvironmentSample, Plant, State
from tuner.kernel.simd import Compiled, Lanes, Record, Rows, any_lane, compiled, where
from tuner.kernel.sums import accumulate
from tuner.kernel.target_errors import errors_of_mode
from tuner.model.component import Component, Fields, Slot
from tuner.model.metric import DEGREES
from tuner.model.scope import has_own_target
from tuner.model.setup import Columns, RunOptions, Setup, Simulated
from tuner.model.view import ScenarioView


class JudgedModes(Record):
    """The modes whose own targets count in the fitness."""

    count: int
    indices: Annotated[Rows[int], MAX_MODES]


class ModeError(Record):
    """The error from the present mode's primary target."""

    pointing_rad: Lanes


@compiled
def score_modes(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    state: State,
    memory: ModeError,
    values: JudgedModes,
) -> None:
    """Take the errors from the phase's target out of this sample's fitness, and put the mode's own in."""
    for at in range(values.count):
        members = (state.mode == values.indices[at]) & (state.status == 0.0)
        if any_lane(members):
            errors = errors_of_mode(config.modes[values.indices[at]], environment, state)
            change = plant.primary_weight * (errors.pointing_rad - state.pointing_rad)
            change += plant.secondary_weight * (errors.secondary_rad - state.secondary_rad)
            change += plant.rate_weight * (errors.rate_error_rad_s - state.rate_error_rad_s)
            accumulate(state.fitness_s, where(members, change * environment.weight_s, 0.0))


@compiled
def note_mode_error(
    config: Config, plant: Plant, environment: EnvironmentSample, state: State, memory: ModeError
) -> None:
    """Find each lane's error from its own mode's primary target."""
    for index in range(config.mode_count):
        members = state.mode == index
        if any_lane(members):
            pointing_rad = errors_of_mode(config.modes[index], environment, state).pointing_rad
            memory.pointing_rad = where(members, pointing_rad, memory.pointing_rad)


def judged_modes(scenario: ScenarioView) -> list[int]:
    """Return the indices of the modes that have a target of their own, and that a requirement names."""
    named = {limit.metric.scope.mode for limit in scenario.limits}
    return [
        at for at, mode in enumerate(scenario.modes) if mode.name in named and has_own_target(scenario, at)
    ]


class ModeErrors(Component):
    """Adds `mode_error_deg` to a history, and lets the fitness follow the modes that requirements name."""

    name = "mode-errors"
    Memory = ModeError
    Values = JudgedModes

    def in_use(self, scenario: ScenarioView) -> bool:
        return bool(scenario.modes)

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        return run.recording or bool(judged_modes(scenario))

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        if judged_modes(scenario):
            yield Slot.SCORE, score_modes
        if run.recording:
            yield Slot.SCORE, note_mode_error

    def values(self, setup: Setup) -> Fields:
        indices = judged_modes(setup.scenario)
        return {"count": len(indices)} | {f"indices.{at}": index for at, index in enumerate(indices)}

    def columns(self, simulated: Simulated) -> Columns:
        aims = np.array([mode.target.primary is not None for mode in simulated.setup.scenario.modes])
        has_target = aims[simulated.state("mode").astype(int)]
        return {"mode_error_deg": np.where(has_target, simulated.memory("pointing_rad") * DEGREES, np.nan)}

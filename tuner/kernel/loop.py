"""The one simulation loop. It runs whichever stages the configuration lists, so one left out costs nothing."""

from tuner.kernel.layout import FRAMES_PER_CHUNK, Config, Frame, Plant, State, Workspace
from tuner.kernel.simd import Compiled, Rows, any_lane, compiled, many
from tuner.kernel.simd.access import call, copy_narrowed, shifted
from tuner.kernel.simd.records import kind_of, narrowed


@compiled
def estimate(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    parameters, memory = (
        shifted(state, config.estimator_parameters_row),
        shifted(state, config.estimator_memory_row),
    )
    call(config.estimator, state.sensed, plant.craft, parameters, memory, state.estimate)


@compiled
def control(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    if frame.length_s > 0.0:
        parameters, memory = shifted(state, config.law_parameters_row), shifted(state, config.law_memory_row)
        call(config.law, state.sensed, plant.craft, parameters, memory, state.command)


def _narrow_frames(work: Workspace, frames: Rows, count: int) -> None:
    for index in range(count):
        copy_narrowed(work.frames[index], frames[index])


narrow_frames = Compiled(_narrow_frames, [Workspace.layout, narrowed(many(Frame)), kind_of(int)])


@compiled
def advance(
    config: Config,
    true_plant: int,
    nodes: int,
    waypoints: int,
    work: int,
    plant: Plant,
    frames: Rows[Frame],
    blocks: State,
    block_count: int,
    first_step: int,
    stop_step: int,
) -> None:
    """Take blocks that share their cases from one control step up to another.

    Frames are always built in double precision, from the four addresses. The stages see `plant` and
    `frames`, which are either the same memory or its copy in single precision.
    """
    for start in range(first_step, stop_step, FRAMES_PER_CHUNK):
        count = min(FRAMES_PER_CHUNK, stop_step - start)
        call(config.build_frames, config, true_plant, nodes, waypoints, work, start, count)
        if config.add_errors:
            call(config.add_errors, config, true_plant, work, count)
        if config.narrow_frames:
            call(config.narrow_frames, work, frames, count)
        running = False
        for block in range(block_count):
            state = shifted(blocks, block * config.block_rows)
            if not any_lane(state.status == 0.0):
                continue
            running = True
            for index in range(count):
                frame = frames[index]
                state.sensed.time_s, state.sensed.first = frame.time_s, int(frame.step == 0)
                for stage in range(config.stage_count):
                    call(config.stages[stage], config, plant, frame, state)
        if not running:
            return

"""The one simulation loop. It runs whichever stages the configuration lists, so one left out costs nothing."""

from typing import Any

from tuner.kernel.layout import PERIODS_PER_CHUNK, Config, EnvironmentSample, Plant, Stage, State, Workspace
from tuner.kernel.onboard import Estimate
from tuner.kernel.signals import Command
from tuner.kernel.simd import Compiled, Lanes, any_lane, compiled, inline, many, maximum
from tuner.kernel.simd.access import call, copy_narrowed, enter, shifted, view_as
from tuner.kernel.simd.records import kind_of, narrowed

_ROWS = view_as(many(Lanes))
_SAMPLE_ROWS = EnvironmentSample.layout.rows


@inline
def run_stage(
    stage: Stage, config: Config, plant: Plant, environment: EnvironmentSample, state: State
) -> None:
    """Call one stage with its own records. A stage may leave off the last arguments if it has no use for them."""
    memory = shifted(state, stage.memory_row)
    values = shifted(plant, stage.values_row)
    enter(
        stage.address,
        config,
        plant,
        environment,
        state,
        memory,
        values,
        shifted(environment, stage.draws_row),
    )


@inline
def _run_stages(
    config: Config,
    plant: Plant,
    environment: EnvironmentSample,
    one: State,
    other: State,
    both: bool,
    first: int,
) -> None:
    """Run the stages on two blocks in turn, so that the processor works on one while the other waits for a result."""
    for segment in range(config.segment_count):
        one.segment = other.segment = segment
        for at in range(config.stage_count if segment else first, config.stage_count + config.motion_count):
            run_stage(config.stages[at], config, plant, environment, one)
            if both:
                run_stage(config.stages[at], config, plant, environment, other)


@inline
def move(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Run only the stages that integrate the motion over this period."""
    _run_stages(config, plant, environment, state, state, False, config.stage_count)


@inline
def _next_running(config: Config, blocks: State, block: int, block_count: int) -> int:
    while block < block_count and not any_lane(shifted(blocks, block * config.block_rows).status == 0.0):
        block += 1
    return block


@inline
def _advance_pair(
    config: Config,
    plant: Plant,
    environments: EnvironmentSample,
    count: int,
    one: State,
    other: State,
    both: bool,
) -> None:
    for index in range(count):
        environment = shifted(environments, index * config.environment_rows)
        one.sensed.time_s = other.sensed.time_s = environment.time_s
        one.sensed.first = other.sensed.first = int(environment.step == 0)
        _run_stages(config, plant, environment, one, other, both, 0)


@inline
def _run_law(law: Stage, plant: Plant, state: State, out: Command | Estimate) -> None:
    call(
        law.address,
        state.sensed,
        plant.craft,
        shifted(state, law.values_row),
        shifted(state, law.memory_row),
        out,
    )


@compiled
def estimate(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Run the estimator, and remember whether the attitude has ever had a fix."""
    _run_law(config.estimator, plant, state, state.estimate)
    state.sensed.has_fix = maximum(state.sensed.has_fix, state.sensed.attitude_valid)


@compiled
def estimate_on(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Run an estimator that the phase before has handed over. That phase has already run it on the first sample."""
    if environment.step:
        _run_law(config.estimator, plant, state, state.estimate)
        state.sensed.has_fix = maximum(state.sensed.has_fix, state.sensed.attitude_valid)


@compiled
def control(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Run the control law, except at the sample that closes the run."""
    if environment.length_s > 0.0:
        _run_law(config.law, plant, state, state.command)


@compiled
def learn(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Run the dipole learner, which corrects the law's command."""
    if environment.length_s > 0.0:
        _run_law(config.learner, plant, state, state.command)


def _narrow_samples(
    config: Config, double_environments: EnvironmentSample, environments: EnvironmentSample, count: int
) -> None:
    for index in range(count):
        source = shifted(double_environments, index * config.environment_rows)
        target = shifted(environments, index * config.environment_rows)
        copy_narrowed(source, target)
        for row in range(_SAMPLE_ROWS, config.environment_rows):
            _ROWS(target, 0)[row] = _ROWS(source, 0)[row]


narrow_samples = Compiled(
    _narrow_samples,
    [Config.layout, EnvironmentSample.layout, narrowed(EnvironmentSample.layout), kind_of(int)],
)


@inline
def _add_own_part(config: Config, plant: Any, environments: Any, first_step: int, count: int) -> None:
    """Add the noise of a plant's cases to the environment samples, and all that their components make of it."""
    if config.draw_noise:
        call(config.draw_noise, config, plant, environments, first_step, count)
    enter(config.complete_environment, config, plant, environments, count)


@compiled
def advance_on_one_orbit(
    config: Config,
    plants: Plant,
    plant_rows: int,
    work: Workspace,
    environments: EnvironmentSample,
    blocks: State,
    block_count: int,
    first_step: int,
    stop_step: int,
) -> None:
    """Take blocks from one control step up to another. Each has its own cases, but all share an orbit and targets."""
    for start in range(first_step, stop_step, PERIODS_PER_CHUNK):
        count = min(PERIODS_PER_CHUNK, stop_step - start)
        enter(config.sample_environment, config, plants, work, environments, start, count)
        block = _next_running(config, blocks, 0, block_count)
        if block == block_count:
            return
        while block < block_count:
            plant = shifted(plants, block * plant_rows)
            state = shifted(blocks, block * config.block_rows)
            _add_own_part(config, plant, environments, start, count)
            _advance_pair(config, plant, environments, count, state, state, False)
            block = _next_running(config, blocks, block + 1, block_count)


@compiled
def advance(
    config: Config,
    double_plant: int,
    work: int,
    double_environments: int,
    plant: Plant,
    environments: EnvironmentSample,
    blocks: State,
    block_count: int,
    first_step: int,
    stop_step: int,
) -> None:
    """Take blocks that share their cases from one control step up to another.

    Environment samples are always built in double precision, from the three addresses. The stages see `plant` and
    `environments`, which are either the same memory or its copy in single precision.
    """
    for start in range(first_step, stop_step, PERIODS_PER_CHUNK):
        count = min(PERIODS_PER_CHUNK, stop_step - start)
        enter(config.sample_environment, config, double_plant, work, double_environments, start, count)
        _add_own_part(config, double_plant, double_environments, start, count)
        if config.narrow_samples:
            call(config.narrow_samples, config, double_environments, environments, count)
        block = _next_running(config, blocks, 0, block_count)
        running = False
        while block < block_count:
            later = _next_running(config, blocks, block + 1, block_count)
            both = later < block_count and config.in_pairs != 0
            one = shifted(blocks, block * config.block_rows)
            other = shifted(blocks, (later if both else block) * config.block_rows)
            _advance_pair(config, plant, environments, count, one, other, both)
            block = _next_running(config, blocks, later + 1, block_count) if both else later
            running = True
        if not running:
            return

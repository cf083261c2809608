"""The fitness integral, and the conditions that end a lane early."""

from tuner.kernel.layout import Config, EnvironmentSample, Plant, State, Status
from tuner.kernel.maths import norm
from tuner.kernel.rotations import attitude_matrix, times
from tuner.kernel.simd import Lanes, Mask, any_lane, compiled, dot, inline, lanes, where
from tuner.kernel.sums import accumulate
from tuner.kernel.target_errors import pointing_error_rad, secondary_error_rad


@inline
def end_lanes(environment: EnvironmentSample, state: State, ending: Mask, status: Lanes) -> None:
    """End these lanes with a status, and keep when and where. A lane that has already ended keeps its own."""
    ending &= state.status == 0.0
    state.status = where(ending, status, state.status)
    state.end_time_s = where(ending, environment.time_s, state.end_time_s)
    state.end_position_m = where(ending, environment.position_curve_m[0], state.end_position_m)
    state.end_velocity_m_s = where(ending, environment.velocity_m_s, state.end_velocity_m_s)


@compiled
def score(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Find the true errors, add to the fitness, and end the lanes that break a limit.

    The fitness is eq. 30 of Colagrossi and Lavagna (2018), with its optional terms.
    """
    rate = state.body.rate_rad_s
    craft = plant.craft
    rate_error_rad_s = rate - plant.target_rate_body_rad_s
    pointing_rad = secondary_rad = lanes(0.0)
    if config.primary.address:
        matrix = attitude_matrix(state.body.attitude)
        state.primary_body = times(matrix, environment.primary_inertial)
        pointing_rad = pointing_error_rad(state.primary_body, craft, config.either_way)
        if config.secondary.address:
            best_body = times(matrix, environment.best_secondary_inertial)
            secondary_rad = secondary_error_rad(best_body, state.primary_body, craft, config.either_way)
        if config.follow:
            rate_error_rad_s = rate - times(matrix, environment.target_rate_inertial_rad_s)
    state.pointing_rad = pointing_rad
    state.secondary_rad = secondary_rad
    state.rate_error_rad_s = norm(rate_error_rad_s)

    cost = plant.primary_weight * pointing_rad + plant.secondary_weight * secondary_rad
    cost += plant.rate_weight * state.rate_error_rad_s + plant.momentum_weight * state.momentum_fraction
    increment_s = cost * environment.weight_s + plant.energy_weight * state.power_W * environment.length_s
    running = state.status == 0.0
    accumulate(state.fitness_s, where(running, increment_s, 0.0))

    rate_squared = dot(rate, rate)
    too_fast = ~(rate_squared <= plant.spin_limit_rad_s * plant.spin_limit_rad_s)
    off_target = (pointing_rad > plant.pointing_stop_rad) & (lanes(environment.steady_weight_s) > 0.0)
    decayed = plant.decay_time_s <= environment.time_s
    ending = (too_fast | off_target | decayed) & running
    if any_lane(ending):
        fast_status = where(rate_squared < 1e300, plant.spin_limit_status, Status.DIVERGED.value)
        status = where(too_fast, fast_status, Status.LIMIT.value)
        end_lanes(environment, state, ending, where(decayed, Status.DECAYED.value, status))


@compiled
def hand_over_at_end(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Mark the lanes that reach the last sample as handed over to the next phase."""
    if environment.step == config.steps:
        end_lanes(environment, state, state.status == 0.0, lanes(Status.HANDED_OVER.value))

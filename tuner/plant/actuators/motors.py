"""The wheels' motors: a first-order lag, a largest torque that falls with speed, and the power that they draw.

`drive_motors` runs before the rotors take a sub-step, and `account_for_motors` after it.
"""

from tuner.kernel.hooks import Exchange, SubStep
from tuner.kernel.maths import clip
from tuner.kernel.simd import Lanes, inline, lanes, maximum, minimum, vector, where
from tuner.kernel.sums import accumulate
from tuner.plant.actuators.friction import decay_factors
from tuner.plant.actuators.rotors import Motor, Wheel, WheelMemory, WheelValues, relative_momentum

_CURVE_PASSES = 3  # toward the speed in the middle of the sub-step
_AT_TOP_SPEED = 1 - 1e-3  # of the limit, which the body's own acceleration blurs


@inline
def _lag_factors(step_s: Lanes, time_constant_s: Lanes) -> tuple[Lanes, Lanes]:
    """Return the mean of exp(-t / time constant) over a step, and the mean of its integral over the step squared."""
    lags = time_constant_s > 1e-9 * step_s
    mean, integral = decay_factors(where(lags, step_s / time_constant_s, 0.0))
    return where(lags, mean, 0.0), where(lags, integral, 0.0)


@inline
def _within_curve(
    wheel: Wheel, motor: Motor, asked_N_m: Lanes, momentum_N_m_s: Lanes, step_s: Lanes
) -> Lanes:
    """Return a torque clipped to what the motor can give at the speed that it has in the middle of the step."""
    torque_N_m = lanes(0.0)
    for _ in range(_CURVE_PASSES):
        middle_N_m_s = momentum_N_m_s + 0.5 * step_s * torque_N_m
        speed_fraction = minimum(abs(middle_N_m_s) / wheel.bearing.max_momentum_N_m_s, 1.0)
        largest_N_m = wheel.max_torque_N_m - motor.torque_lost_at_max_speed_N_m * speed_fraction
        torque_N_m = clip(asked_N_m, -largest_N_m, largest_N_m)
    return torque_N_m


def drive_motors(total: Exchange, at: SubStep, memory: WheelMemory, values: WheelValues) -> Exchange:
    """Solve each motor's lag exactly over the sub-step, and leave its mean torque for the rotor.

    A lagging torque bends the momentum's path away from a line. That goes into the exchange, so that the attitude
    is right even if the step is longer than the lag.
    """
    step_s = where(at.moving, at.step_s, 0.0)
    mean_offset_N_m_s = vector(0.0, 0.0, 0.0)
    for index in range(values.count):
        wheel = values.wheels[index]
        motor = values.motors[index]
        own = memory.motors[index]
        own.before_N_m_s = memory.momentum_N_m_s[index]
        momentum_N_m_s = relative_momentum(wheel, own.before_N_m_s, at.state.body.rate_rad_s)
        command_N_m = clip(
            at.state.command.wheel_torque_N_m[index], -wheel.max_torque_N_m, wheel.max_torque_N_m
        )
        excess_N_m = own.lagged_N_m - command_N_m
        mean_factor, integral_factor = _lag_factors(step_s, motor.time_constant_s)
        asked_N_m = command_N_m + excess_N_m * mean_factor
        own.mean_N_m = _within_curve(wheel, motor, asked_N_m, momentum_N_m_s, step_s)
        remaining = where(mean_factor > 0.0, 1.0 - mean_factor * step_s / motor.time_constant_s, 0.0)
        own.lagged_N_m = where(at.moving, command_N_m + excess_N_m * remaining, own.lagged_N_m)
        is_free = (own.mean_N_m == asked_N_m) & (
            abs(momentum_N_m_s + asked_N_m * step_s) < wheel.bearing.max_momentum_N_m_s
        )
        is_stuck = (abs(asked_N_m) < wheel.bearing.coulomb_friction_N_m) & (
            abs(momentum_N_m_s) < wheel.bearing.coulomb_friction_N_m * step_s
        )
        offset_N_m_s = excess_N_m * step_s * (integral_factor - 0.5 * mean_factor)
        mean_offset_N_m_s += where(is_free & ~is_stuck, offset_N_m_s, 0.0) * wheel.axis_body
    return Exchange(
        total.stored_N_m_s,
        total.torque_N_m,
        total.torque_ramp_N_m + (6.0 / maximum(at.step_s, 1e-30)) * mean_offset_N_m_s,
        total.midpoint_deficit_N_m_s - 1.5 * mean_offset_N_m_s,
    )


@inline
def _mean_magnitude(first: Lanes, last: Lanes) -> Lanes:
    """Return the mean magnitude of a quantity that changes in a line, and may pass through zero."""
    through_zero = (first * first + last * last) / maximum(abs(first) + abs(last), 1e-300)
    return 0.5 * where(first * last < 0.0, through_zero, abs(first + last))


def account_for_motors(total: Exchange, at: SubStep, memory: WheelMemory, values: WheelValues) -> Exchange:
    """Note the torque that each motor gave in the sub-step, and add up the energy that it drew."""
    power_W = lanes(0.0)
    for index in range(values.count):
        wheel = values.wheels[index]
        bearing = wheel.bearing
        motor = values.motors[index]
        own = memory.motors[index]
        change_N_m_s = memory.momentum_N_m_s[index] - own.before_N_m_s
        first_N_m_s = relative_momentum(wheel, own.before_N_m_s, at.state.body.rate_rad_s)
        last_N_m_s = first_N_m_s + change_N_m_s
        magnitude_N_m_s = _mean_magnitude(first_N_m_s, last_N_m_s)
        # At top speed the driver gives only what it takes to get there and to overcome friction.
        sign = where(last_N_m_s < 0.0, -1.0, 1.0)
        friction_N_m = bearing.coulomb_friction_N_m + bearing.viscous_decay_per_s * magnitude_N_m_s
        needed_N_m = maximum(sign * change_N_m_s / at.step_s + friction_N_m, 0.0)
        is_held_back = abs(last_N_m_s) > _AT_TOP_SPEED * bearing.max_momentum_N_m_s
        torque_N_m = where(is_held_back, sign * minimum(sign * own.mean_N_m, needed_N_m), own.mean_N_m)
        own.applied_N_m = where(at.moving, torque_N_m, own.applied_N_m)
        power_W += motor.idle_power_W + abs(torque_N_m) * magnitude_N_m_s / (
            wheel.inertia_kg_m2 * motor.efficiency
        )
    accumulate(at.state.wheel_energy_J, where(at.moving, power_W * at.step_s, 0.0))
    return total

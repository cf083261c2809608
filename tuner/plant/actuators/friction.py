"""A rotor under a steady motor torque with dry and viscous friction, solved exactly over one step."""

import math

from tuner.kernel.maths import clip, exp, log
from tuner.kernel.simd import Lanes, Record, any_lane, inline, lanes, maximum, minimum, polynomial, where

_RAMP_AREA = tuple((-1) ** n / math.factorial(n + 2) for n in range(8))
_DELAY = tuple(1 / (n + 1) for n in range(5))  # -log(1 - x) / x
_MOST_PIECES = 4  # down to top speed, on to rest, up to top speed the other way, and from there


class Bearing(Record):
    max_momentum_N_m_s: Lanes
    coulomb_friction_N_m: Lanes
    viscous_decay_per_s: Lanes


@inline
def _decay_shares(decay: Lanes) -> tuple[Lanes, Lanes]:
    """(1 - exp(-x)) / x and (1 - that) / x: how viscosity scales a ramp's rise and its area."""
    area = polynomial(decay, _RAMP_AREA)
    rise = 1.0 - decay * area
    strong = decay > 0.05  # below it the closed form cancels
    if any_lane(strong):
        rise = where(strong, (1.0 - exp(-decay)) / decay, rise)
        area = where(strong, (1.0 - rise) / decay, area)
    return rise, area


@inline
def _time_to_cover(gap_N_m_s: Lanes, torque_N_m: Lanes, decay_per_s: Lanes) -> Lanes:
    steady_s = gap_N_m_s / torque_N_m
    share = clip(decay_per_s * steady_s, 0.0, 1.0 - 1e-15)
    return steady_s * where(share > 1e-3, -log(1.0 - share) / share, polynomial(share, _DELAY))


@inline
def slide(
    bearing: Bearing,
    momentum_N_m_s: Lanes,
    motor_N_m: Lanes,
    carried_N_m: Lanes,
    recoil: Lanes,
    step_s: Lanes,
) -> tuple[Lanes, Lanes]:
    """A wheel's relative momentum after a step, and its integral over the step.

    dh/dt = (1 + recoil) (motor - dry sign(h) - decay h) + carried is solved exactly, in pieces that end at
    rest or at top speed. The body's acceleration adds `recoil` in answer to this wheel, and `carried` besides.
    """
    limit, gain = bearing.max_momentum_N_m_s, 1.0 + recoil
    motor_N_m, dry_N_m = gain * motor_N_m, gain * bearing.coulomb_friction_N_m
    decay_per_s = gain * bearing.viscous_decay_per_s
    left_s, integral = step_s, lanes(0.0)
    for _ in range(_MOST_PIECES):
        side = where(where(momentum_N_m_s == 0.0, motor_N_m + carried_N_m, momentum_N_m_s) < 0.0, -1.0, 1.0)
        size = abs(momentum_N_m_s)
        coasting_N_m = side * carried_N_m - dry_N_m - decay_per_s * size
        # Past top speed the motor can only brake.
        driven_N_m, cut_N_m = coasting_N_m + side * motor_N_m, coasting_N_m + minimum(side * motor_N_m, 0.0)
        beyond = (size > limit) | ((size == limit) & (cut_N_m > 0.0))
        held = ((size == 0.0) & (driven_N_m < 0.0)) | ((size == limit) & (driven_N_m > 0.0))
        torque_N_m = where(beyond, cut_N_m, where(held, 0.0, driven_N_m))
        rise, area = _decay_shares(decay_per_s * left_s)
        free = size + torque_N_m * left_s * rise
        reached = where(beyond, maximum(free, limit), clip(free, 0.0, limit))
        cut_short, piece_s = abs(reached - free) > 0.0, left_s
        if any_lane(cut_short):
            needed_s = _time_to_cover(reached - size, torque_N_m, decay_per_s)
            piece_s = where(cut_short, minimum(needed_s, left_s), left_s)
            rise, area = _decay_shares(decay_per_s * piece_s)
        integral += side * piece_s * (size + torque_N_m * piece_s * area)
        momentum_N_m_s, left_s = side * reached, left_s - piece_s
        if not any_lane(cut_short):
            break
    return momentum_N_m_s, integral

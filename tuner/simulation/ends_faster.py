"""Finds the cases that the controller spins up.

Much else can leave a body faster than it began, and none of it counts. A free body's rate swings while its energy
stays. A target or a law may ask for a spin. A kick, a burn, and wheels that are stopped or run down add to the rate.
Coils hold a target by swinging about it, and leave the roll about it free. A platform on an air bearing swings too,
so there only the status counts.
"""

import math

import numpy as np

from tuner.kernel.layout import State, Status
from tuner.model.kicks import burns, kicks
from tuner.plant.actuators.wheel_keys import first_momentum_N_m_s
from tuner.plant.actuators.wheels import Wheels
from tuner.plant.events import Events
from tuner.simulation.batch import Batch

_ENERGY_GROWTH = 1.05  # the factor by which the kinetic energy must grow to count
_CALM_RAD_S = math.radians(0.2)  # a rate error below it never counts
_MAGNETIC_SWING_RAD_S = math.radians(2)  # the libration about a target that coils may leave
_FREE_ROLL_RAD_S = math.radians(10)  # the roll about a lone target that they may add
_SPIN_OVERSHOOT = 1.5  # times a commanded spin


def _energy_root(batch: Batch, rate_rad_s: np.ndarray) -> np.ndarray:
    """Return the root of twice the kinetic energy. It is a norm of the rate, so kicks add to it at most in full."""
    inertia_kg_m2 = batch.setup.locked_inertia_kg_m2
    return np.sqrt(np.einsum("ci,cij,cj->c", rate_rad_s, inertia_kg_m2, rate_rad_s))


def _least_suspect_error_rad_s(batch: Batch, final: np.ndarray) -> np.ndarray | float:
    """Return the rate error that the phase's own aims explain."""
    scenario = batch.scenario
    own_rad_s = np.linalg.norm(batch.plant("target_rate_body_rad_s"), axis=1)
    # The error is from the phase's target, so the spin of a mode or a law is part of it.
    commanded_rad_s = batch.commanded_rate_rad_s
    has_other_spin = bool(scenario.modes) | (commanded_rad_s > own_rad_s * (1 + 1e-9))
    spin_rad_s = has_other_spin * (_SPIN_OVERSHOOT * commanded_rad_s + own_rad_s)
    if not scenario.target.primary or scenario.law.drives_wheels:
        return spin_rad_s + _CALM_RAD_S
    rate_rad_s = State.layout.read(final, "body.rate_rad_s")
    swing_rad_s = np.linalg.norm(np.cross(rate_rad_s, scenario.target.primary.body), axis=1)
    on_target = State.layout.read(final, "pointing_rad") <= scenario.phase.pointing_limit
    only_rolls = on_target & (swing_rad_s < _MAGNETIC_SWING_RAD_S)
    roll_rad_s = np.linalg.norm(batch.start.rate_rad_s, axis=1) + _FREE_ROLL_RAD_S
    return spin_rad_s + np.where(only_rolls, roll_rad_s, _MAGNETIC_SWING_RAD_S)


def _from_wheels_rad_s(batch: Batch, final: np.ndarray) -> list[np.ndarray]:
    """Return the rate that the body gets from wheels that the phase can stop, or that friction has run down."""
    scenario = batch.scenario
    can_stop = "stop" in scenario.wheel_orders
    is_always_driven = all(each.law.drives_wheels for each in scenario.in_modes or [scenario])
    runs_down = scenario.has("wheels.coulomb_friction", "wheels.viscous_friction") and not is_always_driven
    if not can_stop and not runs_down:
        return []
    each_N_m_s = batch.start.carried.get("wheels", {}).get(
        "relative_N_m_s", first_momentum_N_m_s(batch.cases)
    )
    for component, simulated in batch.simulated(final):
        if isinstance(component, Wheels) and not can_stop:
            each_N_m_s = each_N_m_s - component.hand_over(simulated)["relative_N_m_s"]
    stored_body_N_m_s = (each_N_m_s[..., None] * batch.cases["wheels.axes"]).sum(axis=1)
    return [np.linalg.solve(batch.setup.locked_inertia_kg_m2, stored_body_N_m_s[..., None])[..., 0]]


def ends_faster(batch: Batch, final: np.ndarray) -> np.ndarray:
    """Return the cases that end faster than their start and their kicks explain, or than their last kick left them."""
    status = State.layout.read(final, "status")
    if batch.scenario.on_bench:
        return status == Status.SPUN_UP
    target_rad_s = batch.plant("target_rate_body_rad_s")
    kicks_rad_s = [impulse.rate_rad_s for impulse in (*kicks(batch.cases), *burns(batch.setup))]
    stopping_rad_s = _from_wheels_rad_s(batch, final)

    def grew_from(rate_rad_s: np.ndarray, added_rad_s: list[np.ndarray]) -> np.ndarray:
        energy_root = sum(_energy_root(batch, each) for each in (rate_rad_s, *added_rad_s))
        error_rad_s = sum(np.linalg.norm(each, axis=1) for each in (rate_rad_s - target_rad_s, *added_rad_s))
        final_root = _energy_root(batch, State.layout.read(final, "body.rate_rad_s"))
        final_error_rad_s = State.layout.read(final, "rate_error_rad_s")
        is_suspect = final_error_rad_s > np.maximum(error_rad_s, _least_suspect_error_rad_s(batch, final))
        return is_suspect & (final_root**2 > _ENERGY_GROWTH * energy_root**2)

    with np.errstate(all="ignore"):
        grew = grew_from(batch.start.rate_rad_s, kicks_rad_s + stopping_rad_s)
        for component, simulated in batch.simulated(final):
            if isinstance(component, Events):
                grew |= grew_from(simulated.memory("rate_after_kicks_rad_s"), stopping_rad_s)
    return (status == Status.SPUN_UP) | ((status == Status.OK) & grew)

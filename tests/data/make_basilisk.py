"""Computes basilisk.csv: .bench-venv/bin/python -m tests.data.make_basilisk [PROBLEM ...] [--step S] [--write]

It prints how far each problem is from the stored rows, and replaces them only with --write. A step of
0.02 s is four times quicker, and within 1e-6 rad.
"""

import argparse
import csv
from pathlib import Path

import numpy as np

from tests.validation.basilisk.world import EARTH_RADIUS_M, NumbaModel, World, box_faces, messaging

# isort: split
from Basilisk.simulation import (
    RWConfigPayload,
    exponentialAtmosphere,
    magneticFieldCenteredDipole,
    magnetometer,
    reactionWheelStateEffector,
)
from scipy.spatial.transform import Rotation

STORED = Path(__file__).with_name("basilisk.csv")
STEP_S, INTERVALS = 0.005, 30
HEAD = "# Basilisk 2.12.1 (RK4, 0.005 s). make_basilisk.py computes these rows.\ncase,t_s,q1,q2,q3,q4,r_x_m,r_y_m,r_z_m\n"
LOW_ORBIT = [5495204.618878, 4029311.689876, 936024.622143], [-3473.17108558, 3371.877710458, 5875.315014112]
THREE_U_KG_M2, SIX_U_KG_M2 = np.diag([0.0065, 0.0409, 0.0409]), np.diag([0.1067, 0.1068, 0.0455])


class HalfStepAhead(NumbaModel):
    """Basilisk holds the field and the density over a step. Taken at its middle, they are second order."""

    def __init__(self, world):
        super().__init__()
        self.nowInMsg, self.aheadOutMsg = messaging.SCStatesMsgReader(), messaging.SCStatesMsg()
        self.nowInMsg.subscribeTo(world.state)
        self.memory.lead_s = world.step_s / 2

    @staticmethod
    def UpdateStateImpl(nowInMsgPayload, aheadOutMsgPayload, memory):
        for axis in range(3):
            aheadOutMsgPayload.r_BN_N[axis] = (
                nowInMsgPayload.r_BN_N[axis] + memory.lead_s * nowInMsgPayload.v_BN_N[axis]
            )


class BDot(NumbaModel):
    """m = -k dB/dt, and nothing at the first sample."""

    def __init__(self, gain_per_period):
        super().__init__()
        self.fieldInMsg, self.coilsOutMsg = messaging.TAMSensorMsgReader(), messaging.MTBCmdMsg()
        self.memory.gain, self.memory.last_T = gain_per_period, np.zeros(3)

    @staticmethod
    def UpdateStateImpl(fieldInMsgPayload, coilsOutMsgPayload, memory, CurrentSimNanos):
        for axis in range(3):
            change_T = fieldInMsgPayload.tam_S[axis] - memory.last_T[axis] if CurrentSimNanos else 0.0
            coilsOutMsgPayload.mtbDipoleCmds[axis] = -memory.gain * change_T
            memory.last_T[axis] = fieldInMsgPayload.tam_S[axis]


def ahead(world):
    return world.run(HalfStepAhead(world)).aheadOutMsg


def axial_dipole(world, state, every_s=None):
    field = world.run(magneticFieldCenteredDipole.MagneticFieldCenteredDipole(), every_s)
    field.g10, field.planetRadius = -29404.8e-9, 6371200.0
    field.addSpacecraftToModel(state)
    return field.envOutMsgs[0]


def add_wheels(world, speeds_rad_s, motors_N_m, dry_N_m=0.0, viscous_N_m_s=0.0):
    """A pyramid of balanced wheels, whose inertia Basilisk counts as part of the hub's."""
    wheels = reactionWheelStateEffector.ReactionWheelStateEffector()
    for (x, y), speed_rad_s in zip(((1, 1), (-1, 1), (-1, -1), (1, -1)), speeds_rad_s, strict=True):
        wheel = world.keep(RWConfigPayload.RWConfigPayload())
        axis, across = np.array([x * 0.375**0.5, y * 0.375**0.5, 0.5]), np.array([-y, x, 0]) / 2**0.5
        wheel.gsHat_B, wheel.w2Hat0_B, wheel.w3Hat0_B = (
            part[:, None].tolist() for part in (axis, across, np.cross(axis, across))
        )
        wheel.Js, wheel.Omega, wheel.RWModel = 5e-5, speed_rad_s, reactionWheelStateEffector.BalancedWheels
        wheel.fCoulomb, wheel.cViscous = dry_N_m, viscous_N_m_s
        wheel.u_max = wheel.Omega_max = wheel.P_max = wheel.betaStatic = -1.0  # none of these
        wheels.addReactionWheel(wheel)
    wheels.rwMotorCmdInMsg.subscribeTo(world.message("ArrayMotorTorque", motorTorque=motors_N_m))
    world.craft.addStateEffector(world.run(wheels))


def bdot(step_s):
    orbit = [6557303.845733, 2386663.416886, 0], [350.369913726, -962.633426418, 7488.11753981]
    world, period_s = World(step_s, 4, THREE_U_KG_M2, *orbit, [0, 0, 0, 1], np.radians([5, -3, 3])), 1.0
    acting, sampled = axial_dipole(world, ahead(world)), axial_dipole(world, world.state, period_s)
    sensor, law = world.run(magnetometer.Magnetometer(), period_s), world.run(BDot(3e4 / period_s), period_s)
    sensor.stateInMsg.subscribeTo(world.state)
    sensor.magInMsg.subscribeTo(sampled)
    law.fieldInMsg.subscribeTo(sensor.tamDataOutMsg)
    world.add_coils([0.3] * 3, law.coilsOutMsg, acting)
    return world, 6000


def drag(step_s):
    orbit = (
        [-613515.095308, 5375673.363193, 4061564.480567],
        [-5599.811133036, -3559.053948624, 3873.441273698],
    )
    world = World(
        step_s, 4, np.diag([0.009, 0.04, 0.043]), *orbit, [2, 1, 5, 8], np.radians([0.1, -0.15, 0.08])
    )
    state, air = ahead(world), world.run(exponentialAtmosphere.ExponentialAtmosphere())
    air.planetRadius, air.scaleHeight = EARTH_RADIUS_M, 58515.0
    air.baseDensity = 3.725e-12 * np.exp(400e3 / air.scaleHeight)
    air.addSpacecraftToModel(state)
    world.add_drag(box_faces([0.34, 0.1, 0.12], [0.02, 0.004, -0.003]), 2.2, air.envOutMsgs[0])
    return world, 3000


def gravity_gradient(step_s):
    orbit = (
        [2771252.102438, 4969564.486007, 3975426.048831],
        [-5462.074450239, -1095.038650869, 5244.302338484],
    )
    world = World(
        step_s, 12, np.diag([0.3, 0.36, 0.14]), *orbit, [1, 3, -2, 9], np.radians([0.02, -0.05, 0.03])
    )
    world.add_gravity_gradient()
    return world, 6000


def residual_dipole(step_s):
    orbit = [1752068.047241, 3641160.625862, 5620734.180661], [-1052.100201406, -6153.303296673, 4319.4773333]
    world = World(step_s, 4, THREE_U_KG_M2, *orbit, [-3, 2, 4, 8], np.radians([0.3, -0.2, 0.4]))
    world.add_gravity_gradient()
    world.add_residual_dipole([0.008, -0.004, 0.005], axial_dipole(world, ahead(world)))
    return world, 3000


def torque_free(step_s):
    inertia_kg_m2 = [[0.12, 0.008, -0.005], [0.008, 0.095, 0.011], [-0.005, 0.011, 0.06]]
    return World(step_s, 4, inertia_kg_m2, *LOW_ORBIT, [2, -4, 1, 9], np.radians([12, -9, 13])), 600


def wheels(step_s):
    world = World(step_s, 8, SIX_U_KG_M2, *LOW_ORBIT, [3, 1, -2, 9], np.radians([1, -2, 1.5]))
    add_wheels(world, [100, -150, 200, 50], [2e-5, -1e-5, -3e-5, 1.5e-5])
    return world, 300


def friction(step_s):
    """Motors against dry and viscous friction. No wheel stops, since Basilisk smooths the friction there."""
    world = World(step_s, 8, SIX_U_KG_M2, *LOW_ORBIT, [2, 1, 5, 8], np.radians([1, -2, 1.5]))
    add_wheels(world, [200, -250, 400, 150], [2e-5, -1e-5, -3e-5, 1.5e-5], 1e-5, 5e-8)
    return world, 300


PROBLEMS = {
    problem.__name__: problem
    for problem in (bdot, drag, gravity_gradient, residual_dipole, torque_free, wheels, friction)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--step", type=float, default=STEP_S, help="in s; a longer one gives a quick check")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.problems) - set(PROBLEMS):
        parser.error(f"no such problem: {', '.join(sorted(unknown))}")
    if options.write and options.step != STEP_S:
        parser.error(f"the file holds a step of {STEP_S} s")
    stored = {name: [] for name in PROBLEMS}
    for name, *numbers in csv.reader(STORED.read_text().splitlines()[2:]):
        stored[name].append(numbers)
    for name in options.problems or PROBLEMS:
        world, duration_s = PROBLEMS[name](options.step)
        rows = np.column_stack(world.fly(duration_s, duration_s / INTERVALS))
        if len(old := np.array(stored[name], float)):
            turn = Rotation.from_quat(rows[:, 1:5]) * Rotation.from_quat(old[:, 1:5]).inv()
            gap_m = np.abs(rows[:, 5:] - old[:, 5:]).max()
            print(f"{name}: within {turn.magnitude().max():.0e} rad and {gap_m:.0e} m", flush=True)
        stored[name] = [[f"{number:.11g}" for number in row] for row in rows]
    if options.write:
        STORED.write_text(
            HEAD + "".join(f"{name},{','.join(row)}\n" for name in stored for row in stored[name])
        )


if __name__ == "__main__":
    main()

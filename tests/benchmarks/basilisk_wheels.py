"""Times Basilisk's nearest set-up to campaigns/imager.toml, and prints simulated seconds per second of processor time.

It has three wheels, a gyro, a star tracker, the gravity gradient, drag and `mrpFeedback`, all in compiled modules.
It has no filter, coils or sunlight, which only makes it quicker. Run it in .bench-venv, with STEP_S and DURATION_S.
It runs once for each line of its input.
"""

import sys
import time

import numpy as np

from tests.validation.basilisk.world import EARTH_RADIUS_M, World, box_faces

# isort: split
from Basilisk.fswAlgorithms import attTrackingError, inertial3D, mrpFeedback, rwMotorTorque
from Basilisk.simulation import (
    exponentialAtmosphere,
    imuSensor,
    reactionWheelStateEffector,
    simpleNav,
    starTracker,
)
from Basilisk.utilities import simIncludeRW


def timed(step_s, duration_s):
    inertia = np.diag([0.09, 0.125, 0.05])
    world = World(
        step_s, 9.0, inertia, [EARTH_RADIUS_M + 530e3, 0, 0], [0, -990, 7531], [0.1, 0.1, 0, 1], [0, 0, 0]
    )
    factory, wheels = (
        world.keep(simIncludeRW.rwFactory()),
        world.run(reactionWheelStateEffector.ReactionWheelStateEffector()),
    )
    for axis in np.eye(3).tolist():
        factory.create("custom", axis, Js=2.5e-5, u_max=2e-3, Omega_max=5700.0)
    factory.addToSpacecraft("wheels", wheels, world.craft)
    air = world.run(exponentialAtmosphere.ExponentialAtmosphere())
    air.planetRadius, air.scaleHeight, air.baseDensity = EARTH_RADIUS_M, 58515.0, 3.5e-9
    air.addSpacecraftToModel(world.state)
    world.add_gravity_gradient()
    world.add_drag(box_faces([0.23, 0.1, 0.34], [3e-3, -2e-3, 6e-3]), 2.2, air.envOutMsgs[0])
    *_, navigation = sensors = [
        world.run(kind()) for kind in (imuSensor.ImuSensor, starTracker.StarTracker, simpleNav.SimpleNav)
    ]
    target, error, law, motors = (
        world.run(kind())
        for kind in (
            inertial3D.inertial3D,
            attTrackingError.attTrackingError,
            mrpFeedback.mrpFeedback,
            rwMotorTorque.rwMotorTorque,
        )
    )
    law.K, law.P, law.Ki, motors.controlAxes_B = 2e-3, 2e-2, -1, np.eye(3).ravel().tolist()
    layout = world.keep(factory.getConfigMessage())
    for reader, source in (
        *((sensor.scStateInMsg, world.state) for sensor in sensors),
        (error.attNavInMsg, navigation.attOutMsg),
        (error.attRefInMsg, target.attRefOutMsg),
        (law.guidInMsg, error.attGuidOutMsg),
        (law.vehConfigInMsg, world.message("VehicleConfig", ISCPntB_B=inertia.ravel().tolist())),
        (motors.vehControlInMsg, law.cmdTorqueOutMsg),
        (motors.rwParamsInMsg, layout),
        (wheels.rwMotorCmdInMsg, motors.rwMotorTorqueOutMsg),
    ):
        reader.subscribeTo(source)
    started = time.process_time()
    attitude = world.fly(duration_s, duration_s / 10)[1]
    assert np.abs(attitude[-1, :3]).max() < 0.01, "the loop is not closed"
    return duration_s / (time.process_time() - started)


if __name__ == "__main__":
    for _ in sys.stdin:
        print(timed(float(sys.argv[1]), float(sys.argv[2])), flush=True)

"""Passes, the battery and the angles from the Sun and the Earth, on a body that Basilisk's own law keeps turning.

sections/day.py sends the problem as JSON, with ERFA's sky, and reads the answer.
"""

import json
import sys

import numpy as np
from scipy.spatial.transform import Rotation

from tests.validation.basilisk.feedback import IDENTITY, SineError, add_wheels, tracking_error, wired
from tests.validation.basilisk.panels import AU_M, FLUX_W_M2
from tests.validation.basilisk.world import World, messaging

# isort: split
from Basilisk.architecture import sysModel
from Basilisk.fswAlgorithms import mrpFeedback, rwMotorTorque
from Basilisk.simulation import (
    ReactionWheelPower,
    boreAngCalc,
    eclipse,
    groundLocation,
    simpleBattery,
    simplePowerSink,
    simpleSolarPanel,
)

EARTH_RATE_RAD_S = 7.292115146706979e-5


class Sky(sysModel.SysModel):
    """The Sun on a straight line, and the Earth turning about its pole."""

    def __init__(self, sun_m, sun_m_s, earth_axes):
        super().__init__()
        self.sun_m, self.sun_m_s, self.axes = map(np.array, (sun_m, sun_m_s, earth_axes))
        self.sun, self.earth = messaging.SpicePlanetStateMsg(), messaging.SpicePlanetStateMsg()

    def UpdateState(self, time_ns):
        sun, earth = messaging.SpicePlanetStateMsgPayload(), messaging.SpicePlanetStateMsgPayload()
        sun.PositionVector = (self.sun_m + self.sun_m_s * time_ns * 1e-9).tolist()
        turned = Rotation.from_rotvec([0, 0, -EARTH_RATE_RAD_S * time_ns * 1e-9])
        earth.PlanetName, earth.J20002Pfix = "earth", (turned.as_matrix() @ self.axes).tolist()
        self.sun.write(sun, time_ns)
        self.earth.write(earth, time_ns)


def add_control(world, inertia_kg_m2, wheels, K, P, turn_rad_s):
    effector, layout = add_wheels(world, **wheels)
    error = world.run(SineError(tracking_error(world, turn_rad_s))).out
    vehicle = world.message("VehicleConfig", ISCPntB_B=np.ravel(inertia_kg_m2).tolist())
    inputs = {"guid": error, "vehConfig": vehicle, "rwParams": layout, "rwSpeeds": effector.rwSpeedOutMsg}
    law = wired(world, mrpFeedback.mrpFeedback(), **inputs)
    law.K, law.P, law.Ki, law.controlLawType = K, P, -1.0, 1
    motors = wired(world, rwMotorTorque.rwMotorTorque(), vehControl=law.cmdTorqueOutMsg, rwParams=layout)
    motors.controlAxes_B = IDENTITY
    return wired(world, effector, rwMotorCmd=motors.rwMotorTorqueOutMsg)


def add_power(world, sky, effector, panels, load_W, idle_W, efficiency, capacity_J, charge_J):
    """Returns the battery, and the wheels' loads."""
    shadow = world.run(eclipse.Eclipse())
    shadow.addSpacecraftToModel(world.state)
    shadow.addPlanetToModel(world.message("SpicePlanetState", PlanetName="earth", PositionVector=[0, 0, 0]))
    shadow.sunInMsg.subscribeTo(sky.sun)
    nodes = [world.run(simplePowerSink.SimplePowerSink())]
    nodes[0].nodePowerOut = -load_W
    for normal, peak_W in panels:
        inputs = {"state": world.state, "sun": sky.sun, "sunEclipse": shadow.eclipseOutMsgs[0]}
        nodes.append(wired(world, simpleSolarPanel.SimpleSolarPanel(), **inputs))
        nodes[-1].setPanelParameters(normal, peak_W / FLUX_W_M2 * (sky.sun_m @ sky.sun_m) / AU_M**2, 1.0)
    motors = [
        wired(world, ReactionWheelPower.ReactionWheelPower(), rwState=each) for each in effector.rwOutMsgs
    ]
    for motor in motors:
        motor.basePowerNeed, motor.elecToMechEfficiency = idle_W, efficiency
    battery = world.run(simpleBattery.SimpleBattery())
    battery.storageCapacity, battery.storedCharge_Init = capacity_J, charge_J
    for node in nodes + motors:
        battery.addPowerNodeToModel(node.nodePowerOutMsg)
    return battery, motors


def fly(craft, control, sky, power, sites_m, least_rad, boresight, duration_s):
    world = World(**craft)
    world.add_gravity_gradient()
    sky = world.run(Sky(**sky))
    effector = add_control(world, craft["inertia_kg_m2"], **control)
    battery, motors = add_power(world, sky, effector, **power)
    charge = world.run(battery.batPowerOutMsg.recorder())
    draws = [world.run(motor.nodePowerOutMsg.recorder()) for motor in motors]
    accesses, angles = [], {}
    for site_m in sites_m:
        site = wired(world, groundLocation.GroundLocation(), planet=sky.earth)
        site.specifyLocationPCPF(site_m)
        site.minimumElevation = least_rad
        site.addSpacecraftToModel(world.state)
        accesses.append(world.run(site.accessOutMsgs[0].recorder()))
    for name, body in (("sun", sky.sun), ("earth", sky.earth)):
        bore = wired(world, boreAngCalc.BoreAngCalc(), scState=world.state, celBody=body)
        bore.boreVec_B = boresight
        angles[name] = world.run(bore.angOutMsg.recorder())
    _, attitude, position_m = world.fly(duration_s, world.step_s)
    return {
        "attitude": attitude,
        "position_m": position_m,
        "charge_J": charge.storageLevel,
        "wheels_W": -sum(draw.netPower for draw in draws),
        "has_access": [access.hasAccess for access in accesses],
        "elevation_rad": [access.elevation for access in accesses],
        "south_east_up_m": [access.r_BL_L for access in accesses],
        **{f"{name}_rad": tape.missAngle for name, tape in angles.items()},
    }


if __name__ == "__main__":
    json.dump(fly(**json.load(sys.stdin)), sys.stdout, default=np.ndarray.tolist)

"""Writes tests/data/basilisk-sensors.csv. `make validation SECTIONS=sensors` runs it, and gives it ERFA's sky.

Photodiodes, the shadow, and the line of sight to a place on the ground, from a tumbling body over one orbit.
"""

import json
import sys
from pathlib import Path

import numpy as np

from tests.validation.basilisk.panels import START
from tests.validation.basilisk.world import NumbaModel, World, messaging

# isort: split
from Basilisk.architecture import astroConstants
from Basilisk.simulation import coarseSunSensor, eclipse, groundLocation

NORMALS, FIELD_OF_VIEW_DEG = [(1, 0, 0), (0, -1, 0), (0, 0.6, 0.8)], 70
DURATION_S, EVERY_S = 5760, 20
SKY = {name: np.array(value) for name, value in json.load(sys.stdin).items()}


class Sky(NumbaModel):
    def __init__(self):
        super().__init__()
        self.sunOutMsg, self.earthOutMsg = messaging.SpicePlanetStateMsg(), messaging.SpicePlanetStateMsg()
        self.memory.sun_m, self.memory.sun_m_s = SKY["sun_m"], SKY["sun_m_s"]
        self.memory.axes = SKY["earth_axes"].ravel()

    @staticmethod
    def UpdateStateImpl(sunOutMsgPayload, earthOutMsgPayload, memory, CurrentSimNanos):
        time_s = CurrentSimNanos * 1e-9
        sine, cosine = np.sin(7.292115146706979e-5 * time_s), np.cos(7.292115146706979e-5 * time_s)
        for axis in range(3):
            sunOutMsgPayload.PositionVector[axis] = memory.sun_m[axis] + time_s * memory.sun_m_s[axis]
            earthOutMsgPayload.J20002Pfix[0, axis] = cosine * memory.axes[axis] + sine * memory.axes[3 + axis]
            earthOutMsgPayload.J20002Pfix[1, axis] = cosine * memory.axes[3 + axis] - sine * memory.axes[axis]
            earthOutMsgPayload.J20002Pfix[2, axis] = memory.axes[6 + axis]


def compute():
    world = World(0.25, 4.0, np.diag([0.02, 0.03, 0.04]), *START)
    sky, shadow = world.run(Sky()), world.run(eclipse.Eclipse())
    shadow.addSpacecraftToModel(world.state)
    shadow.addPlanetToModel(world.message("SpicePlanetState", PlanetName="earth", PositionVector=[0, 0, 0]))
    shadow.sunInMsg.subscribeTo(sky.sunOutMsg)
    diodes = []
    for normal in NORMALS:
        diode = world.run(coarseSunSensor.CoarseSunSensor())
        diode.nHat_B, diode.fov = list(normal), np.radians(FIELD_OF_VIEW_DEG)
        diode.scaleFactor = (np.linalg.norm(SKY["sun_m"]) / (1e3 * astroConstants.AU)) ** 2
        diode.stateInMsg.subscribeTo(world.state)
        diode.sunInMsg.subscribeTo(sky.sunOutMsg)
        diode.sunEclipseInMsg.subscribeTo(shadow.eclipseOutMsgs[0])
        diodes.append(world.run(diode.cssDataOutMsg.recorder(), EVERY_S))
    site = world.run(groundLocation.GroundLocation())
    site.specifyLocationPCPF(SKY["site_m"].tolist())
    site.planetInMsg.subscribeTo(sky.earthOutMsg)
    site.addSpacecraftToModel(world.state)
    place, craft, lit = (
        world.run(message.recorder())
        for message in (site.currentGroundStateOutMsg, world.state, shadow.eclipseOutMsgs[0])
    )
    time_s = world.fly(DURATION_S, EVERY_S)[0]
    sight = place.r_LN_N - craft.r_BN_N
    sight /= np.linalg.norm(sight, axis=1, keepdims=True)
    rate = (
        np.cross(sight, np.roll(sight, -1, axis=0)) / world.step_s
    )  # over the coming step; the last is not used
    every = round(EVERY_S / world.step_s)
    edges_s = np.flatnonzero(np.diff(lit.illuminationFactor < 0.5)) * world.step_s + world.step_s / 2
    return edges_s, np.column_stack(
        [time_s, *(diode.OutputData for diode in diodes), sight[::every], rate[::every]]
    )


if __name__ == "__main__":
    edges_s, rows = compute()
    head = "t_s,diode_1,diode_2,diode_3,sight_x,sight_y,sight_z,rate_x_rad_s,rate_y_rad_s,rate_z_rad_s"
    header = f"# Basilisk 2.12.1. Half of the Sun shows at, in s: {' '.join(map(str, edges_s))}\n{head}"
    path = Path(__file__).parents[2] / "data" / "basilisk-sensors.csv"
    np.savetxt(path, rows, "%.8g", ",", header=header, comments="")

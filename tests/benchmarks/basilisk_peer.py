"""Times Basilisk on the picosat, for each line of input, and prints simulated seconds per second of processor time.

It runs in an environment of its own: python basilisk_peer.py STEP_S DURATION_S
"""

import sys
import time

# This module calls a web host as it is imported, and nothing here needs it.
sys.modules["Basilisk.utilities.supportDataTools.dataFetcher"] = None

import numpy as np
from Basilisk import simulation as models
from Basilisk.architecture import messaging
from Basilisk.architecture.numbaModel import NumbaModel
from Basilisk.simulation import (  # noqa: F401
    GravityGradientEffector,
    MtbEffector,
    exponentialAtmosphere,
    facetDragDynamicEffector,
    facetSRPDynamicEffector,
    gravityEffector,
    magneticFieldCenteredDipole,
    magnetometer,
    spacecraft,
)
from Basilisk.utilities.SimulationBaseClass import SimBaseClass

SIZE_M, CENTRE_M, RADIUS_M, MU = (
    np.array([0.03, 0.1, 0.1]),
    np.array([1e-3, 2e-3, 2e-3]),
    6378137.0,
    3.986004418e14,
)


class Damping(NumbaModel):
    """Classic B-dot, jitted: the quickest way to close a loop in Basilisk, and less work than our PD law."""

    def __init__(self, gain_per_step):
        super().__init__()
        self.fieldInMsg, self.coilsOutMsg = messaging.TAMSensorMsgReader(), messaging.MTBCmdMsg()
        self.memory.gain, self.memory.last = gain_per_step, np.zeros(3)

    @staticmethod
    def UpdateStateImpl(fieldInMsgPayload, coilsOutMsgPayload, memory):
        for axis in range(3):
            coilsOutMsgPayload.mtbDipoleCmds[axis] = memory.gain * (
                memory.last[axis] - fieldInMsgPayload.tam_S[axis]
            )
            memory.last[axis] = fieldInMsgPayload.tam_S[axis]


def message(kind, **fields):
    payload = getattr(messaging, f"{kind}MsgPayload")()
    for name, value in fields.items():
        setattr(payload, name, value)
    return getattr(messaging, f"{kind}Msg")().write(payload)


def timed(step_s, duration_s):
    """One function, since Basilisk keeps bare pointers to these objects while it runs."""
    earth, craft = models.gravityEffector.GravBodyData(), models.spacecraft.Spacecraft()
    earth.planetName, earth.mu, earth.isCentralBody = "earth", MU, True
    craft.gravField.gravBodies = models.spacecraft.GravBodyVector([earth])
    craft.hub.mHub, craft.hub.IHubPntBc_B = 0.35, np.diag(0.35 * (SIZE_M @ SIZE_M - SIZE_M**2) / 12).tolist()
    craft.hub.r_CN_NInit, craft.hub.v_CN_NInit = [RADIUS_M + 600e3, 0, 0], [0, -1024.0, 7488.1]
    craft.hub.omega_BN_BInit = np.radians([2.0, -2.0, 2.0]).tolist()

    field, air = (
        models.magneticFieldCenteredDipole.MagneticFieldCenteredDipole(),
        models.exponentialAtmosphere.ExponentialAtmosphere(),
    )
    field.g10, field.planetRadius = -29404.8e-9, 6371200.0
    air.planetRadius, air.scaleHeight, air.baseDensity = (
        RADIUS_M,
        58515.0,
        3.725e-12 * np.exp(400e3 / 58515.0),
    )
    for surrounding in (field, air):
        surrounding.addSpacecraftToModel(craft.scStateOutMsg)
    sensor, law, coils = (
        models.magnetometer.Magnetometer(),
        Damping(5e3 / step_s),
        models.MtbEffector.MtbEffector(),
    )
    gradient = models.GravityGradientEffector.GravityGradientEffector()
    drag, light = (
        models.facetDragDynamicEffector.FacetDragDynamicEffector(),
        models.facetSRPDynamicEffector.FacetSRPDynamicEffector(),
    )
    sun = message("SpicePlanetState", PositionVector=[1.496e11, 0, 0])
    layout = message(
        "MTBArrayConfig", numMTB=3, maxMtbDipoles=[0.033, 0.011, 0.011], GtMatrix_B=np.eye(3).ravel().tolist()
    )
    for reader, source in (
        (sensor.stateInMsg, craft.scStateOutMsg),
        (sensor.magInMsg, field.envOutMsgs[0]),
        (law.fieldInMsg, sensor.tamDataOutMsg),
        (coils.mtbCmdInMsg, law.coilsOutMsg),
        (coils.magInMsg, field.envOutMsgs[0]),
        (coils.mtbParamsInMsg, layout),
        (drag.atmoDensInMsg, air.envOutMsgs[0]),
        (light.sunInMsg, sun),
    ):
        reader.subscribeTo(source)
    gradient.addPlanetName("earth")
    light.setNumFacets(6)
    for normal in (*np.eye(3), *-np.eye(3)):
        area_m2, arm_m = SIZE_M.prod() / abs(SIZE_M @ normal), (normal * SIZE_M / 2 - CENTRE_M).tolist()
        drag.addFacet(area_m2, 2.2, normal.tolist(), arm_m)
        light.addFacet(area_m2, np.eye(3), normal.tolist(), [0.0] * 3, arm_m, 0.0, 0.2)
    for effector in (gradient, coils, drag, light):
        craft.addDynamicEffector(effector)

    world = SimBaseClass()
    world.CreateNewProcess("all").addTask(world.CreateNewTask("step", round(step_s * 1e9)))
    for module in (craft, field, air, drag, light, sensor, law):
        world.AddModelToTask("step", module)
    world.InitializeSimulation()
    world.ConfigureStopTime(round(duration_s * 1e9))
    started = time.process_time()
    world.ExecuteSimulation()
    spent_s = time.process_time() - started
    assert np.linalg.norm(craft.scStateOutMsg.read().omega_BN_B) < np.radians(1), "the loop is not closed"
    return duration_s / spent_s


if __name__ == "__main__":
    for _ in sys.stdin:
        print(timed(float(sys.argv[1]), float(sys.argv[2])), flush=True)

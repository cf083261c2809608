"""True histories of a 3U under B-dot: .bench-venv/bin/python -m tests.validation.basilisk.telemetry JOB.json

The job lists spacecraft. Each gets a CSV of its rates, body field and coil commands at 1 Hz, without noise.
"""

import json
import sys
from pathlib import Path

import numpy as np

from tests.validation.basilisk.world import NumbaModel, World, messaging

# isort: split
from Basilisk.simulation import magneticFieldCenteredDipole

from tests.validation.basilisk.picosat import to_body

STEP_S = 0.2


class Bdot(NumbaModel):
    """`coilsOutMsg` is what the true coils make of the command in `commandOutMsg`."""

    def __init__(self, world, field, craft):
        super().__init__()
        self.stateInMsg, self.fieldInMsg = messaging.SCStatesMsgReader(), messaging.MagneticFieldMsgReader()
        self.stateInMsg.subscribeTo(world.state)
        self.fieldInMsg.subscribeTo(field)
        self.commandOutMsg, self.coilsOutMsg = messaging.MTBCmdMsg(), messaging.MTBCmdMsg()
        self.readingOutMsg = messaging.MagneticFieldMsg()
        self.memory.last_T, self.memory.strength = np.zeros(3), np.array(craft["strength"])
        self.memory.k, self.memory.limit_A_m2 = craft["k"], craft["max_dipole_A_m2"]

    @staticmethod
    def UpdateStateImpl(
        stateInMsgPayload,
        fieldInMsgPayload,
        commandOutMsgPayload,
        coilsOutMsgPayload,
        readingOutMsgPayload,
        memory,
    ):
        field_T = to_body(stateInMsgPayload.sigma_BN.copy(), fieldInMsgPayload.magField_N.copy())
        for axis in range(3):
            asked_A_m2 = -memory.k * (field_T[axis] - memory.last_T[axis])
            command_A_m2 = min(max(asked_A_m2, -memory.limit_A_m2), memory.limit_A_m2)
            commandOutMsgPayload.mtbDipoleCmds[axis] = command_A_m2
            coilsOutMsgPayload.mtbDipoleCmds[axis] = memory.strength[axis] * command_A_m2
            readingOutMsgPayload.magField_N[axis] = memory.last_T[axis] = field_T[axis]


def write_history(craft):
    start = (craft[name] for name in ("position_m", "velocity_m_s", "attitude", "rate_rad_s"))
    world = World(STEP_S, 4.0, np.diag(craft["inertia_kg_m2"]), *start)
    earth = world.run(magneticFieldCenteredDipole.MagneticFieldCenteredDipole())
    earth.g10, earth.g11, earth.h11, earth.planetRadius = -2.94e-5, -1.45e-6, 4.65e-6, 6371.2e3
    earth.addSpacecraftToModel(world.state)
    law = world.run(Bdot(world, field := earth.envOutMsgs[0], craft), 1.0)
    world.add_gravity_gradient()
    world.add_coils([10.0] * 3, law.coilsOutMsg, field)
    world.add_residual_dipole(craft["residual_dipole_A_m2"], field)
    state, reading, command = (
        world.run(message.recorder(), 1.0) for message in (world.state, law.readingOutMsg, law.commandOutMsg)
    )
    time_s = world.fly(craft["duration_s"], 1.0)[0]
    table = np.column_stack([time_s, state.omega_BN_B, reading.magField_N, command.mtbDipoleCmds[:, :3]])
    names = [pattern.format(axis) for pattern in ("w_{}_rad_s", "b_body_{}_T", "m_{}_A_m2") for axis in "xyz"]
    np.savetxt(craft["path"], table, "%.9g", ",", header=",".join(["t_s", *names]), comments="")


if __name__ == "__main__":
    for spacecraft in json.loads(Path(sys.argv[1]).read_text()):
        write_history(spacecraft)

"""The mean power of three panels on a tumbling body, in W: .bench-venv/bin/python -m tests.validation.basilisk.panels

tests/plant/test_solar_panels.py holds the answer.
"""

import numpy as np

from tests.validation.basilisk.world import World

# isort: split
from Basilisk.architecture import astroConstants
from Basilisk.simulation import eclipse, simpleSolarPanel

AU_M, FLUX_W_M2 = 1e3 * astroConstants.AU, astroConstants.SOLAR_FLUX_EARTH
SUN_M = np.array([24972999000.0, -133003494000.0, -57657347000.0])  # ERFA's, at 2020-01-01T00:48
PANELS = {(1, 0, 0): 7.0, (0, -1, 0): 5.0, (0, 0.6, 0.8): 2.0}
START = [6928137.0, 0.0, 0.0], [0.0, 5363.5, 5363.5], [0, 0, 0, 1], np.radians([0.3, -0.2, 0.4])


def mean_power_W():
    world = World(0.25, 4.0, np.diag([0.02, 0.03, 0.04]), *START)
    sun = world.message("SpicePlanetState", PlanetName="sun", PositionVector=SUN_M.tolist())
    shadow = world.run(eclipse.Eclipse())
    shadow.addSpacecraftToModel(world.state)
    shadow.addPlanetToModel(world.message("SpicePlanetState", PlanetName="earth", PositionVector=[0, 0, 0]))
    shadow.sunInMsg.subscribeTo(sun)
    records = []
    for normal, peak_W in PANELS.items():
        panel = world.run(simpleSolarPanel.SimpleSolarPanel())
        panel.setPanelParameters(list(normal), peak_W / FLUX_W_M2 * (SUN_M @ SUN_M) / AU_M**2, 1.0)
        panel.stateInMsg.subscribeTo(world.state)
        panel.sunInMsg.subscribeTo(sun)
        panel.sunEclipseInMsg.subscribeTo(shadow.eclipseOutMsgs[0])
        records.append(world.run(panel.nodePowerOutMsg.recorder()))
    world.fly(5760, 5760)
    return sum(record.netPower[record.times() >= 600e9].mean() for record in records)


if __name__ == "__main__":
    print(f"{mean_power_W():.5f}")

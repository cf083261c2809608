"""The mission's named ground sites, and each one's elevation in a history."""

import numpy as np

from tuner.environment.sites import elevations_rad
from tuner.inputs.reporter import Reporter
from tuner.model.component import Component, Keys
from tuner.model.setup import Columns, RunOptions, Simulated
from tuner.model.view import ScenarioView
from tuner.targets.ground import SiteKeys

_MAX_SITES = 32


class Sites(Component):
    """Reads `[sites.NAME]`, and adds the column `site_NAME_elevation_deg` to a history."""

    name = "sites"
    keys = (
        Keys(
            name,
            SiteKeys,
            "Places on the ground, which targets, switches and requirements name.",
            most_items=_MAX_SITES,
            named=True,
        ),
    )

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        if scenario.on_bench:
            problems.error(self.name, "an air bearing passes over no site; remove the section")

    def takes_part(self, scenario: ScenarioView, run: RunOptions) -> bool:
        return run.recording

    def columns(self, simulated: Simulated) -> Columns:
        epoch_s = simulated.setup.epoch_s[0] + simulated.snapshot("time_s")
        position_m = simulated.snapshot("position_m")
        return {
            f"site_{name}_elevation_deg": np.degrees(elevations_rad(place, epoch_s, position_m))
            if len(epoch_s)
            else epoch_s
            for name, place in simulated.setup.scenario.sites.items()
        }

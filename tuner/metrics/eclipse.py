"""The share of the Sun's disc that shows, in every history of an orbit."""

from typing import TYPE_CHECKING

from tuner.component import Columns, Component, Flown, RunOptions

if TYPE_CHECKING:
    from tuner.mission.scenario import Scenario


class Eclipse(Component):
    name, needs = "eclipse", ("eclipse",)

    def in_use(self, scenario: "Scenario") -> bool:
        return not scenario.on_bench

    def takes_part(self, scenario: "Scenario", run: RunOptions) -> bool:
        return run.recording

    def columns(self, flown: Flown) -> Columns:
        return {"sunlit_fraction": flown.frame("sunlit")}

"""The Sun's direction from the on-board ephemeris and the estimated attitude, so eclipse does not blind it."""

from collections.abc import Iterable

from tuner.flight.guidance import show_sun
from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.simd import Compiled, compiled
from tuner.model.component import Component, Slot
from tuner.model.setup import RunOptions
from tuner.model.view import ScenarioView


@compiled
def find_sun(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Give flight software the modelled Sun direction in body axes."""
    show_sun(state.sensed, environment.sun_inertial)


class SunEphemeris(Component):
    """The source of the Sun direction for a law that needs one on a spacecraft with no Sun sensors."""

    name = "sun-ephemeris"

    def in_use(self, scenario: ScenarioView) -> bool:
        return "sun" in scenario.law.senses and "sun" not in scenario.measured

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.AIM, find_sun

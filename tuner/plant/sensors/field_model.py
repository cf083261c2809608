"""The on-board model of the geomagnetic field, in T and inertial axes. It is exact."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from tuner.component import Component, RunOptions, Slot
from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.simd import Compiled, compiled

if TYPE_CHECKING:
    from tuner.mission.scenario import Scenario


@compiled
def consult_model(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    state.sensed.model_field_inertial_T = frame.field_curve_T[0]


class FieldModel(Component):
    name = "field-model"

    def in_use(self, scenario: "Scenario") -> bool:
        return scenario.senses("field-model")

    def stages(self, scenario: "Scenario", run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        yield Slot.SENSE, consult_model

"""A torque that is one function of the truth."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from tuner.component import Declared
from tuner.kernel.hooks import Hook, Term, chained
from tuner.kernel.layout import Config, Frame, Plant, State
from tuner.kernel.rotations import attitude_matrix
from tuner.kernel.simd import Compiled, lanes
from tuner.kernel.truth import Moment

if TYPE_CHECKING:
    from tuner.mission.scenario import Scenario


class Torque(Declared):
    """A torque on the body, taken in the middle of every integration step.

    Parameters
    ----------
    name
        As `environment.torques` lists it.
    add
        `add(total_N_m, truth)` or `add(total_N_m, truth, memory)`, compiled. It returns the total with this
        torque added, in body axes.
    memory
        Its state by name, as for a law. It starts each phase at zero.
    """

    switchable = True

    def __init__(self, name: str, add: Callable[..., Any], memory: Mapping[str, Any] | None = None) -> None:
        super().__init__(name, add, memory)

    def hooks(self, scenario: "Scenario") -> Iterable[tuple[Term, Callable[..., Any]]]:
        yield Term.TORQUE, self.function

    def trial(self) -> Compiled:
        add = chained([Hook(Term.TORQUE, self.function, self.memory_layout, self.Values.layout)], Term.TORQUE)

        def add_once(config: Config, plant: Plant, frame: Frame, state: State) -> None:
            now = Moment(lanes(0.0), lanes(0.0), state.body.attitude, attitude_matrix(state.body.attitude))
            state.primary_body = add(state.primary_body, config, plant, frame, state, now)

        return Compiled(add_once, (Config.layout, Plant.layout, Frame.layout, State.layout), [self.function])

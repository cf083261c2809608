"""A mission's whole controller: its phases, and the public functions that choose among them."""

from collections.abc import Iterator, Mapping, Sequence

from tuner.codegen.kinds import DOUBLE, FLOAT, INT, Kind, Struct
from tuner.codegen.values import NamedNumber
from tuner.errors import InputError
from tuner.export.flight import readings, surroundings
from tuner.export.flight.control import add_control, add_models
from tuner.export.flight.glue import HAS_ORBIT, Glue, chosen_by, under
from tuner.export.flight.modes import mode_number
from tuner.export.flight.nominal import NominalFlight, sun_keys
from tuner.export.flight.parameters import Parameters
from tuner.export.flight.phase import PhaseCode
from tuner.export.table import ExportTable
from tuner.kernel.signals import BY_SECTION
from tuner.mission.scenario import Scenario
from tuner.model.numbering import item_count
from tuner.simulation.gains import GainTable


def _lengths(scenarios: Sequence[Scenario]) -> dict[str, int]:
    """Return how long the lists must be that no law indexes by itself."""
    nominal = scenarios[0].nominal
    diodes = [len(nominal[dotted]) for dotted in sun_keys(scenarios[0], "normals")]
    return {reading.each: item_count(section, nominal) for section, reading in BY_SECTION.items()} | {
        "timers": max(sum(len(mode.switches) for mode in each.modes) for each in scenarios),
        "in_pass": max(len(each.awaited_passes) for each in scenarios),
        "coils": len(nominal.get("magnetorquers.axes", ())),
        "units": max(diodes, default=0),
    }


class Controller:
    """The translated code of every phase in a gain table. `values` are the tested gains, in SI."""

    def __init__(
        self, table: ExportTable, scenarios: Mapping[str, Scenario], values: GainTable, precision: str
    ) -> None:
        self.prefix = prefix = table.converter.export.prefix
        flown = [scenarios[phase.name] for phase in table.phases]
        for own in table.phases:
            if own.identifier == prefix:
                raise InputError(
                    f"phases.{own.name}: its functions would have the names of the interface; change export.prefix"
                )
        self.glue = glue = Glue(prefix, DOUBLE if precision == "double" else FLOAT, _lengths(flown))
        self.phases = [
            PhaseCode(
                glue,
                scenario,
                own,
                values[own.name],
                NominalFlight(scenario, table.seed, values),
                Parameters(glue, own),
            )
            for scenario, own in zip(flown, table.phases, strict=True)
        ]
        self.gains = Struct("gains", declared_as=f"{prefix}_gains_t")
        self._numbers = []
        for at, phase in enumerate(self.phases):
            self.gains.c_names[self.gains.add(f"phase_{at}", phase.parameters.struct)] = phase.identifier
            name = f"{prefix}_PHASE_{phase.identifier}".upper()
            self._numbers.append(glue.name_for(NamedNumber(name, at, is_declared=True), name))
        readings.add_shared(glue)
        controls = [add_control(phase) for phase in self.phases]
        self._add_restarts()
        surroundings.add_shared(glue)
        self._models = [
            add_models(phase, control) for phase, control in zip(self.phases, controls, strict=True)
        ]
        self._controls = controls
        self._add_interface()

    def _add_restarts(self) -> None:
        glue = self.glue
        state = {"state": glue.state}
        for part, memories, flags in (
            ("estimator", glue.estimator_memories, ["estimator_runs"]),
            ("control", glue.control_memories, ["control_runs", "law_runs", "orbit_runs"]),
        ):
            lines = [f"clear(state.{name})" for name in memories] + [
                f"state.{flag} = False" for flag in flags
            ]
            glue.function(f"restart_{part}", state, f"Let the {part} start afresh on the next sample.", lines)
        # Whatever spoils the plan shows in the command.
        watched = [name for name in (*glue.estimator_memories, *glue.control_memories) if name != "plan"]
        lines = ["is_sound = True", *(f"is_sound = is_sound and is_finite(state.{name})" for name in watched)]
        glue.function(
            "is_state_finite",
            state,
            "Return true if no result is a NaN or infinite.",
            [*lines, "return is_sound"],
        )

    def _setting_phase(self) -> Iterator[str]:
        numbers = {
            phase.scenario.name: number for phase, number in zip(self.phases, self._numbers, strict=True)
        }
        hand_overs = [
            f"(state.phase == {numbers[scenario.previous.name]} and phase == {numbers[scenario.name]})"
            for scenario in (phase.scenario for phase in self.phases)
            if scenario.previous and scenario.keeps_estimator and scenario.previous.name in numbers
        ]
        yield from under(f"if not ({' or '.join(hand_overs) or False})", ["restart_estimator(state)"])
        yield from ("restart_control(state)", "clear(state.switching)", "state.phase_runs = False")
        yield from ("state.phase = phase", "state.mode = 0")
        first_modes = {
            number: [
                f"state.mode = {mode_number(phase, phase.scenario.modes[phase.scenario.first_mode].name)}"
            ]
            for phase, number in zip(self.phases, self._numbers, strict=True)
            if phase.scenario.modes
        }
        yield from chosen_by("phase", first_modes)

    def _modelling(self) -> Iterator[str]:
        branches = {}
        for at, (phase, model) in enumerate(zip(self.phases, self._models, strict=True)):
            refusing = ["state.status = STOPPED | BAD_TABLE"]
            branches[self._numbers[at]] = [
                *under(
                    f"if {phase.parameters.check().name}(gains.phase_{at})",
                    [f"{model.name}(state, gains.phase_{at}, inputs)"],
                ),
                *under("else", refusing),
            ]
        yield from ("state.status = 0", "state.garbled = 0")
        yield from chosen_by("state.phase", branches)
        yield from under("else", ["state.status = STOPPED | BAD_PHASE"])

    def _controlling(self) -> Iterator[str]:
        branches = {
            number: [f"{control.name}(state, gains.phase_{at}, inputs, outputs)"]
            for at, (number, control) in enumerate(zip(self._numbers, self._controls, strict=True))
        }
        spoilt = [
            "state.status |= STOPPED | RESTARTED",
            "restart_estimator(state)",
            "restart_control(state)",
            "clear(outputs)",
        ]
        running = [
            *chosen_by("state.phase", branches),
            "state.estimator_runs = True",
            "state.control_runs = True",
            f"state.orbit_runs = {HAS_ORBIT}",
        ]
        running += under("if not (is_state_finite(state) and is_finite(outputs))", spoilt)
        yield "clear(outputs)"
        yield from under("if (state.status & STOPPED) == 0", running)
        if "last_dipole_body_A_m2" in self.glue.sensed.used:
            yield from under(
                "if (state.status & STOPPED) != 0",
                ["state.sensed.last_dipole_body_A_m2 = vector(0.0, 0.0, 0.0)"],
            )
        yield f"outputs.{self.glue.outputs.add('mode', INT, 'after any switch; 0 in a phase without modes')} = state.mode"
        yield "return state.status"

    def _add_interface(self) -> None:
        glue = self.glue
        prefix = self.prefix
        choosing: dict[str, Kind] = {"state": glue.state, "phase": INT}
        modelling: dict[str, Kind] = {"state": glue.state, "gains": self.gains, "inputs": glue.inputs}
        stepping = modelling | {"outputs": glue.outputs}
        doc = "Begin another phase with the next step. The estimator runs on only where the mission has keep_estimator."
        glue.function(f"{prefix}_set_phase", choosing, doc, self._setting_phase(), is_public=True)
        lines = ["clear(state)", f"{prefix}_set_phase(state, phase)"]
        glue.function(
            f"{prefix}_init",
            choosing,
            "Prepare a state for the first step of a phase.",
            lines,
            is_public=True,
        )
        doc = "The first half of a step: check the table, the time and the orbit, and fill in state->models."
        glue.function(f"{prefix}_model", modelling, doc, self._modelling(), is_public=True)
        doc = "The second half of a step. Call the halves yourself to put your own models in state->models between them."
        glue.function(f"{prefix}_control", stepping, doc, self._controlling(), is_public=True)
        lines = [
            f"{prefix}_model(state, gains, inputs)",
            f"return {prefix}_control(state, gains, inputs, outputs)",
        ]
        doc = (
            "Turn one sample into commands, and return the status bits. Call it once in every control period."
        )
        glue.function(f"{prefix}_step", stepping, doc, lines, is_public=True)

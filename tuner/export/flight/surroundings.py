"""Runs the on-board models of the orbit, the Sun and the field, as far as a phase reads them."""

from collections.abc import Iterator

import numpy as np

from tuner.codegen.kinds import BOOL, DOUBLE, Array, vector_of
from tuner.codegen.values import ConstantTable
from tuner.environment.harmonics import HarmonicTerm
from tuner.environment.igrf import axial_dipole_terms, igrf_terms
from tuner.export.flight.glue import Glue, Written, under
from tuner.export.flight.phase import PhaseCode, Tie
from tuner.flight.models import YEAR_S, harmonic_field_T
from tuner.kernel.constants import ASTRONOMICAL_UNIT_M
from tuner.kernel.simd import Matrix
from tuner.plugin.flight_link import LINK, Surroundings
from tuner.simulation.tracks import first_cage_field_T, orbit_models

_MOST_PERIODS_APART = 10.0
_CHANGING_DEGREE = 8  # Beyond it, the IGRF gives no change with time.


def add_shared(glue: Glue) -> None:
    """Add the function that keeps the time. It needs those that start afresh."""
    jump = [
        "state.status |= TIME_JUMP",
        "state.phase_start_s += since_s - period_s",
        "restart_estimator(state)",
        "restart_control(state)",
    ]
    lines = [
        "since_s = time_s - state.last_time_s",
        *under("if (state.phase_runs or state.estimator_runs) and not 0.0 < since_s < longest_s", jump),
        *under("if not state.phase_runs", ["state.phase_start_s = time_s"]),
        *under("if not state.estimator_runs", ["state.estimator_start_s = time_s"]),
        "state.phase_runs = True",
        "state.last_time_s = time_s",
        "state.time_s = time_s - state.phase_start_s",
    ]
    glue.function(
        "keep_time",
        {"state": glue.state, "time_s": DOUBLE, "period_s": DOUBLE, "longest_s": DOUBLE},
        "Take in a sample's time. A jump counts as one period, and what was known before it is dropped.",
        lines,
        DOUBLE,
    )


def _mission_epoch(phase: PhaseCode) -> str:
    return phase.glue.name_for(float(phase.scenario.nominal["orbit.epoch"]), "MISSION_EPOCH_S")


def _field_lines(phase: PhaseCode) -> Iterator[str]:
    glue = phase.glue
    scenario = phase.scenario
    models = orbit_models(scenario)
    harmonics = glue.name_for(harmonic_field_T, "harmonic_field_T")
    glue.program.compute_in(glue.real, harmonic_field_T)

    def field(name: str, terms: np.ndarray, degree: int, doc: str) -> str:
        kind = Array(glue.struct(HarmonicTerm.layout), len(terms))
        table = glue.name_for(ConstantTable(name, kind, terms.ravel().tolist(), doc))
        return f"{harmonics}({table}, {degree}, axes, position_m)"

    if models.field == "axial-dipole":
        terms = axial_dipole_terms(scenario.as_designed()["environment.field.g10"])[0]
        yield "axes = vector(1.0, 0.0, 0.0), vector(0.0, 1.0, 0.0), vector(0.0, 0.0, 1.0)"
        yield f"return {field('DIPOLE_TERMS', terms, 1, 'A dipole along the pole.')}"
        return
    is_frozen = models.field_epoch_s is not None
    epoch_s = float(scenario.nominal["orbit.epoch"]) if models.field_epoch_s is None else models.field_epoch_s
    terms = igrf_terms(np.array([epoch_s]), models.field_degree)[0]
    yield "axes = earth_axes"
    yield f"field_T = {field('IGRF_TERMS', terms, models.field_degree, 'The IGRF at its date, arranged for its gradient.')}"
    if not is_frozen:
        degree = min(models.field_degree, _CHANGING_DEGREE)
        yearly = np.diff(igrf_terms(epoch_s + np.array([0, YEAR_S]), degree), axis=0)[0]
        yield f"years = (epoch_s - {_mission_epoch(phase)}) / YEAR_S"
        yield f"field_T += years * {field('IGRF_YEARLY_TERMS', yearly, degree, 'Its change in a year.')}"
    yield "return field_T"


def _field_model(phase: PhaseCode) -> str:
    glue = phase.glue
    if "field" not in glue.shared:
        glue.shared["field"] = glue.function(
            "model_field_T",
            {"position_m": vector_of(DOUBLE), "earth_axes": glue.kind_of(Matrix, DOUBLE), "epoch_s": DOUBLE},
            "Return the Earth's field in inertial axes.",
            _field_lines(phase),
            DOUBLE,
            reason="The date is in double, and the harmonics are in float.",
        )
    return glue.shared["field"].name


def surrounding(phase: PhaseCode, node: str, needs: set[str], ahead: str = "") -> Iterator[str]:
    """Yield the lines that add the Sun and the field to a node that has its position, some time after `inputs`."""
    later = f" + {ahead}" if ahead else ""
    if phase.scenario.on_bench:
        nominal = phase.scenario.as_designed()
        vectors = {
            "position_m": (0.0, 0.0, 1.0),
            "velocity_m_s": (0.0, 0.0, 0.0),
            "sun_m": tuple((ASTRONOMICAL_UNIT_M * nominal["air_bearing.sun"][0]).tolist()),
        }
        yield from (f"{node}.{name} = vector{parts!r}" for name, parts in vectors.items() if name in needs)
        if "field_T" in needs:
            first_T = tuple(first_cage_field_T(nominal)[0].tolist())
            rate_rad_s = float(nominal["air_bearing.field_turn_rate"][0])
            yield f"{node}.field_T = cage_field_T(vector{first_T!r}, {rate_rad_s!r}, inputs.time_s{later})"
        return
    if "sun_m" in needs:
        yield f"{node}.sun_m = sun_position_m(inputs.epoch_s{later})"
    if "field_T" in needs:
        axes = (
            f"turned_axes(state.models.earth_axes, EARTH_ROTATION_RAD_S * {ahead})"
            if ahead
            else "state.models.earth_axes"
        )
        yield f"{node}.field_T = {_field_model(phase)}({node}.position_m, {axes}, inputs.epoch_s{later})"


def add_orbit_inputs(phase: PhaseCode) -> None:
    """Give the inputs an epoch, a position and a velocity."""
    inputs = phase.glue.inputs
    rows = Surroundings.layout
    for name, kind, doc, source in (
        (
            "epoch_s",
            DOUBLE,
            "UTC seconds since 2000-01-01 12:00, without leap seconds: Unix time - 946728000",
            "epoch_s",
        ),
        ("position_m", vector_of(DOUBLE), "in inertial axes (GCRS), at that epoch", "now.position_m"),
        ("velocity_m_s", vector_of(DOUBLE), "likewise", "now.velocity_m_s"),
    ):
        inputs.add(name, kind, doc)
        phase.inputs.append(Tie(f"inputs.{name}", kind, LINK, "draws", rows.locate(source)[0].start))
    inputs.add("orbit_valid", BOOL, "of those three")
    phase.inputs.append(Tie("inputs.orbit_valid", BOOL, LINK, "draws", scale=0.0, offset=1.0))


def run_models(phase: PhaseCode, needs: set[str], node_needs: set[str], then: list[str]) -> Written:
    """Add a phase's function for the clock and for these members of the models. `then` are its last lines."""
    glue = phase.glue
    scenario = phase.scenario
    rows = Surroundings.layout
    phase.inputs.append(Tie("inputs.time_s", DOUBLE, LINK, "draws", rows.offsets["time_s"]))
    in_orbit = bool(node_needs or "earth_axes" in needs) and not scenario.on_bench
    lines = [*under("if not is_time(inputs.time_s)", ["state.status = STOPPED | BAD_TIME", "return"])]
    longest = phase.period
    if (
        scenario.previous and scenario.keeps_estimator
    ):  # The first sample may be a period of that phase after its last.
        longest = f"maximum({longest}, {scenario.previous.period_range_s[1]!r})"
    lines.append(f"keep_time(state, inputs.time_s, {phase.period}, {_MOST_PERIODS_APART} * {longest})")
    if in_orbit:
        add_orbit_inputs(phase)
        is_date = f"is_date(inputs.epoch_s, {_mission_epoch(phase)})"
        test = f"inputs.orbit_valid and {is_date} and is_orbit(inputs.position_m, inputs.velocity_m_s)"
        lines += under(f"if not ({test})", ["state.status |= NO_ORBIT", "state.garbled = NO_ORBIT", "return"])
        lines += [f"state.models.now.{name} = inputs.{name}" for name in ("position_m", "velocity_m_s")]
        if "epoch_s" in needs:
            lines.append("state.models.epoch_s = inputs.epoch_s")
        if "earth_axes" in needs or "field_T" in node_needs:
            lines.append("state.models.earth_axes = earth_axes_at(inputs.epoch_s)")
            phase.models.append(
                Tie(
                    "state.models.earth_axes",
                    glue.models.members["earth_axes"],
                    LINK,
                    "draws",
                    rows.offsets["earth_axes"],
                )
            )
        if phase.later_needs:
            lines.append(f"advance_orbit(state.models.now, {phase.period}, state.models.later)")
    for node, own, ahead in (("now", node_needs, ""), ("later", phase.later_needs, phase.period)):
        lines += surrounding(phase, f"state.models.{node}", own, ahead)
        phase.models += [
            Tie(
                f"state.models.{node}.{name}",
                vector_of(DOUBLE),
                LINK,
                "draws",
                rows.locate(f"{node}.{name}")[0].start,
            )
            for name in sorted(own)
        ]
    doc = "Keep the time, and run the models that this phase needs."
    return glue.function(
        f"{phase.identifier}_model",
        {"state": glue.state, "table": phase.parameters.struct, "inputs": glue.inputs},
        doc,
        [*lines, *then],
        DOUBLE,
    )

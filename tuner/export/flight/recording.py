"""Records stretches of a phase's nominal closed loop: its start, and the first of each kind of change."""

from typing import NamedTuple

import numpy as np

from tuner.codegen.kinds import INT, Array, leaves_of, vector_of
from tuner.export.definitions import TOLERANCES
from tuner.export.flight.glue import RUNNING_PARTS
from tuner.export.flight.phase import PhaseCode, Tie, in_state, wires_of
from tuner.export.flight.planning import plan_of
from tuner.kernel.layout import EnvironmentSample
from tuner.kernel.onboard import FORECAST_SPAN_S, Forecast
from tuner.plant.sensors.forecast import Forecaster, Forecasts
from tuner.plugin.flight_link import Wire
from tuner.simulation.stability import loop_stability

SAMPLES = 32  # of a stretch
_LEAST_STRIDE = 8
_MOST_LOOKS = 20_000  # for changes, along the phase
# The on-board models are held to these fractions of each vector's length; docs/flight-code.md gives their errors.
_MODEL_TOLERANCE = 2e-4
_FIELD_TOLERANCE = 1e-3
_FORECAST_TOLERANCE = 0.1
_ESTIMATE_TOLERANCES = {"double": 1e-9, "float": 1e-5}  # of a quaternion, and in rad/s
_TIME = Wire("inputs.time_s", "double", "", "draws", EnvironmentSample.layout.offsets["time_s"])
_WATCHED = (
    Wire("mode", "int", "", "memory", in_state("mode")),
    Wire("sunlit", "double", "", "draws", EnvironmentSample.layout.offsets["sunlit"]),
    *(
        Wire(name, "double", "", "memory", in_state(f"sensed.{name}"))
        for name in ("attitude_valid", "stars_valid")
    ),
)
_EDGES = (("into eclipse", "out of eclipse"), ("fix lost", "fix gained"), ("stars lost", "stars found"))


class Numbers(NamedTuple):
    """Some numbers of the C structs over some samples."""

    paths: list[str]
    c_types: list[str]
    values: np.ndarray  # (samples, paths)
    tolerances: np.ndarray | None = None  # of each path


class Stretch(NamedTuple):
    """Consecutive samples, with the state before the first."""

    title: str
    before: Numbers
    inputs: Numbers
    models: Numbers
    outputs: Numbers
    forecasts: dict[int, Numbers]  # by the number of their span


def _changes(phase: PhaseCode) -> dict[str, tuple[int, int]]:
    """Return two samples between which each kind of change first comes, by its title."""
    flight = phase.flight
    scenario = phase.scenario
    names = [mode.name for mode in scenario.modes]
    stride = max(flight.sample_count // _MOST_LOOKS, _LEAST_STRIDE)
    found: dict[str, tuple[int, int]] = {}
    flight.rewind()
    flight.go_to(0)
    before = flight.read(_WATCHED)
    reached = 0
    for sample in range(stride, flight.sample_count, stride):
        if not flight.go_to(sample):
            break
        now = flight.read(_WATCHED)
        if now[0] != before[0]:
            found.setdefault(f"from mode {names[int(before[0])]} to {names[int(now[0])]}", (reached, sample))
        for (falling, rising), earlier, level in zip(_EDGES, before[1:], now[1:], strict=True):
            if (earlier > 0.5) != (level > 0.5):
                found.setdefault(rising if level > 0.5 else falling, (reached, sample))
        before = now
        reached = sample
    renewal = int(FORECAST_SPAN_S / scenario.phase.control_period)
    if scenario.senses("forecast") and renewal < reached:
        found["a new sweep"] = renewal, renewal
    return found | {"near the end": (reached - _LEAST_STRIDE, reached)}


def _numbers(wires: list[Wire], values: list[list[float]]) -> Numbers:
    table = np.array(values).reshape(len(values), len(wires))
    return Numbers([wire.path for wire in wires], [wire.c_type for wire in wires], table)


def _by_length(numbers: Numbers, fraction: float) -> Numbers:
    """Return some vectors with their tolerances. Any number that is no part of a vector stands for itself."""
    owners = [path[:-2] if path[-2] == "." else path for path in numbers.paths]
    largest: dict[str, float] = {}
    for owner, peak in zip(owners, np.abs(numbers.values).max(axis=0), strict=True):
        largest[owner] = max(largest.get(owner, 0.0), peak)
    fractions = [max(fraction, _FIELD_TOLERANCE * ("field_T" in owner)) for owner in owners]
    return numbers._replace(tolerances=np.array([largest[owner] for owner in owners]) * fractions)


def _before(phase: PhaseCode) -> Numbers:
    """Return the state after the sample at which the flight stands."""
    glue = phase.glue
    flight = phase.flight
    mode = int(flight.read(_WATCHED)[0])
    ties = [
        Tie(f"state.{name}", getattr(glue, name), "", "memory", in_state(name))
        for name in ("sensed", "estimate", "command")
    ]
    ties += [tie for tie in phase.kept if tie.mode in (None, mode)]
    wires = wires_of(ties)
    wires.append(_TIME._replace(path="state.last_time_s"))
    wires += [Wire(f"state.{part}_runs", "bool", "", "memory", 0, 0.0, 1.0) for part in RUNNING_PARTS]
    return _numbers(wires, [flight.read(wires)])


def _forecast(phase: PhaseCode, time_s: float) -> tuple[int, Numbers]:
    flight = phase.flight
    number = int(time_s / FORECAST_SPAN_S)
    first = (
        flight.first_rows[Forecaster.name].values_row + Forecasts.layout.locate(f"both.{number % 2}")[0].start
    )
    rows = flight.rows("values")[first + Forecast.layout.offsets["steps"] :]
    leaves = leaves_of(plan_of(phase).members["forecast"], "state.plan.forecast")
    wires = [Wire(leaf.path, phase.glue.real.c_name, "", "values", leaf.row) for leaf in leaves]
    return number + 1, _by_length(_numbers(wires, [[rows[wire.row] for wire in wires]]), _FORECAST_TOLERANCE)


def command_ties(phase: PhaseCode) -> list[Tie]:
    """Return the ties of the commands and of the mode."""
    real = phase.glue.real
    ties = [Tie("outputs.mode", INT, "", "memory", in_state("mode"))]
    if phase.table.coils:
        ties.append(
            Tie(
                "outputs.dipole_body_A_m2",
                vector_of(real),
                "",
                "memory",
                in_state("command.dipole_body_A_m2"),
            )
        )
    if wheels := phase.table.wheels:
        kind = Array(real, len(wheels.max_torque_N_m))
        ties.append(Tie("outputs.wheel_torque_N_m", kind, "", "memory", in_state("command.wheel_torque_N_m")))
    return ties


def _estimate_ties(phase: PhaseCode) -> list[Tie]:
    estimated = phase.scenario.estimated
    names = [
        name
        for name in phase.glue.outputs.members
        if name.startswith(tuple({"attitude", "rate"} & set(estimated)))
    ]
    return [
        Tie(f"outputs.{name}", phase.glue.outputs.members[name], "", "memory", in_state(f"sensed.{name}"))
        for name in names
    ]


def _rounding_A_m2(phase: PhaseCode) -> float:
    """Return the dipole that the last bit of a float's attitude asks for, in a loop as stiff as its bandwidth says.

    It matters where coils share the torque of wheels, whose loop is far stiffer than coils alone could make it.
    """
    design = phase.scenario.design
    stability = loop_stability(phase.scenario, phase.values)
    bandwidth_rad_s = (stability["margins"] or stability["partial_margins"]).get("bandwidth_rad_s", 0.0)
    stiffness_N_m = design.inertia_kg_m2.max() * np.nan_to_num(bandwidth_rad_s) ** 2
    return float(stiffness_N_m * np.finfo(np.float32).eps / design.field_T)


def _expected(phase: PhaseCode, asked: Numbers) -> Numbers:
    """Return the outputs with their tolerances. The saturation is worked out here, apart from the code's own."""
    precision = phase.glue.real.c_name
    of_peak, of_limit = TOLERANCES[precision]
    paths, c_types, values = list(asked.paths), list(asked.c_types), asked.values.copy()
    tolerances = np.full(len(paths), _ESTIMATE_TOLERANCES[precision])

    def columns(name: str) -> list[int]:
        return [at for at, path in enumerate(asked.paths) if path.startswith(f"outputs.{name}")]

    if wheels := phase.table.wheels:
        own = columns("wheel_torque")
        tolerances[own] = of_peak * np.abs(values[:, own]).max() + of_limit * wheels.max_torque_N_m
        values[:, own] = np.clip(values[:, own], -wheels.max_torque_N_m, wheels.max_torque_N_m)
    if coils := phase.table.coils:
        own = columns("dipole")
        tolerances[own] = of_peak * np.abs(values[:, own]).max() + of_limit * coils.weakest_A_m2
        tolerances[own] += _rounding_A_m2(phase) if precision == "float" else 0.0
        drives = coils.drives(values[:, own])
        count = drives.shape[1]
        paths += [f"outputs.coil_drive[{at}]" for at in range(count)]
        c_types += [precision] * count
        tolerances = np.append(tolerances, tolerances[own[0]] * np.abs(coils.allocation_per_A_m2).sum(axis=1))
        values = np.hstack([values, drives])
    return Numbers(paths, c_types, values, tolerances)


def _stretch(phase: PhaseCode, title: str, first: int, stop: int) -> Stretch | None:
    flight = phase.flight
    before = _numbers([], [[]])
    if first:
        if not flight.go_to(first - 1):
            return None
        before = _before(phase)
    inputs = [
        _TIME if wire.path == _TIME.path and not phase.scenario.on_bench else wire
        for wire in wires_of(phase.inputs)
    ]
    lists = inputs, wires_of(phase.models), wires_of([*command_ties(phase), *_estimate_ties(phase)])
    rows: list[list[list[float]]] = []
    forecasts: dict[int, Numbers] = {}
    for sample in range(first, stop):
        if not flight.go_to(sample):
            break
        rows.append([flight.read(wires) for wires in lists])
        time_s = flight.read([_TIME])[0]
        if phase.scenario.senses("forecast") and 1 + int(time_s / FORECAST_SPAN_S) not in forecasts:
            forecasts |= [_forecast(phase, time_s)]
    if not rows:
        return None
    given, models, asked = (_numbers(wires, [row[at] for row in rows]) for at, wires in enumerate(lists))
    if first:  # The clock of the inputs may have begun in an earlier phase.
        origin_s = given.values[-1, given.paths.index(_TIME.path)] - time_s
        before.values[0, before.paths.index("state.last_time_s")] += origin_s
        starts = ["state.phase_start_s", "state.estimator_start_s"]
        before = Numbers(
            before.paths + starts,
            [*before.c_types, "double", "double"],
            np.append(before.values, [[origin_s] * 2], axis=1),
        )
    return Stretch(
        title, before, given, _by_length(models, _MODEL_TOLERANCE), _expected(phase, asked), forecasts
    )


def record(phase: PhaseCode, samples: int = SAMPLES) -> list[Stretch]:
    """Return a phase's stretches, each about this many samples long. Those that would overlap are joined."""
    # An estimator that is handed over has no first sample of its own.
    start = int(phase.scenario.keeps_estimator)
    spans = [("the start", start, start + samples)]
    aside = (samples - _LEAST_STRIDE) // 2
    for title, (before, after) in sorted(_changes(phase).items(), key=lambda pair: pair[1]):
        earlier_title, earlier_first, earlier_stop = spans[-1]
        if before - aside <= earlier_stop + 1:
            spans[-1] = f"{earlier_title}, {title}", earlier_first, max(earlier_stop, after + aside)
        else:
            spans.append((title, before - aside, after + aside))
    phase.flight.rewind()
    stretches = (
        _stretch(phase, title, first, min(stop, phase.flight.sample_count)) for title, first, stop in spans
    )
    return [stretch for stretch in stretches if stretch]

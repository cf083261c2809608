"""Takes a phase's inputs: it checks each reading, finds the Sun from photodiodes, and combines several sensors."""

from collections.abc import Iterator

from tuner.codegen.kinds import BITS, BOOL, DOUBLE, Array, Kind, vector_of
from tuner.codegen.values import ConstantTable
from tuner.export.flight.glue import Glue, Written, under
from tuner.export.flight.phase import PhaseCode, Tie
from tuner.flight.sun_vector import solve_diodes
from tuner.kernel.signals import BY_SECTION, READINGS, Reading, Sensed
from tuner.kernel.simd import Quaternion
from tuner.model.numbering import item_count
from tuner.plant.sensors.several import CombinerValues
from tuner.plant.sensors.sun_sensors import SunDraws, SunKeys, SunSensorValues
from tuner.plugin.flight_link import LINK

_TESTS = {"field": "is_field({})", "rate": "is_within({}, MOST_RATE_RAD_S)"}
_DOCS = {
    "field": "the magnetic field, read while the coils are off if they have a duty cycle",
    "rate": "the body rate, relative to inertial space",
    "sun": "the unit vector toward the Sun",
    "stars": "the body's attitude by the latest image, inertial to body",
    "horizon": "the unit vector toward the Earth's centre",
}
_MOST_OVERSPEED = 3.0  # times a wheel's limit, which leaves room for any spread of that
_LOST = {"field": "NO_FIELD", "rate": "NO_RATE"}
_WHY_DIODES_IN_DOUBLE = (
    "It computes in double, since the equations are nearly singular while few diodes are lit."
)


def add_shared(glue: Glue) -> None:
    """Add the function through which every reading passes."""
    glue.function(
        "counts",
        {"state": glue.state, "is_valid": BOOL, "is_possible": BOOL, "lost_bit": BITS},
        "Return true if a reading can be used, and report one that is marked valid but cannot be.",
        [
            *under(
                "if is_valid and not is_possible",
                ["state.status |= BAD_READING", "state.garbled |= lost_bit"],
            ),
            "return is_valid and is_possible",
        ],
    )


def _input(phase: PhaseCode, name: str, kind: Kind, doc: str, in_sensed: str) -> str:
    """Add an input that is a field of the simulator's readings, and return its text."""
    phase.glue.inputs.add(name, kind, doc)
    phase.inputs.append(Tie(f"inputs.{name}", kind, LINK, "memory", Sensed.layout.locate(in_sensed)[0].start))
    return f"inputs.{name}"


def _diodes(phase: PhaseCode, owner: str, prefix: str, value: str, flag: str) -> Iterator[str]:
    glue = phase.glue
    rows = phase.flight.constants(owner, SunSensorValues.layout)
    count = int(rows[SunSensorValues.layout.offsets["count"]])
    kind = Array(glue.real, count)
    light = glue.inputs.add(
        f"{prefix}photodiode_fraction", kind, "each one's reading, as a fraction of full sunlight"
    )
    valid = glue.inputs.add(
        f"{prefix}photodiodes_valid", BOOL, "They were read, whether or not they see the Sun."
    )
    dropped_row = SunDraws.layout.locate("glitch.dropped")[0].start
    phase.inputs += [
        Tie(f"inputs.{light}", kind, owner, "memory"),
        Tie(f"inputs.{valid}", BOOL, owner, "draws", dropped_row, -1.0, 1.0),
    ]
    struct = glue.struct(SunSensorValues.layout)
    struct.doc = "A set of photodiodes."
    solve = glue.translated(solve_diodes, [kind, struct], DOUBLE, _WHY_DIODES_IN_DOUBLE)
    diodes = phase.constants(f"{prefix}photodiodes", struct, rows, "The photodiodes as they are designed.")
    yield "is_possible = True"
    yield from under(
        f"for at in range({count})",
        [f"is_possible = is_possible and abs(inputs.{light}[at]) < MOST_FRACTION"],
    )
    yield f"{value} = vector(0.0, 0.0, 0.0)"
    yield f"{flag} = 0.0"
    seen = under("if is_seen", [f"{value} = unit(solved)", f"{flag} = 1.0"])
    yield from under(
        f"if counts(state, inputs.{valid}, is_possible, 0)",
        [f"solved, is_seen = {solve.name}(inputs.{light}, {diodes})", *seen],
    )


def _one_sensor(phase: PhaseCode, reading: Reading, at: int | None) -> Iterator[str]:
    """Yield the lines for the single sensor of a kind, or for one of a list."""
    glue = phase.glue
    section = reading.section
    prefix = "" if at is None else f"{section}_{at}_"
    own = f"{reading.each}.{at}"
    value, flag, fresh = (
        (reading.value, reading.flag, reading.fresh)
        if at is None
        else (f"{own}.vector", f"{own}.valid", f"{own}.fresh")
    )
    value_text, flag_text, fresh_text = (
        f"sensed.{path.replace(f'.{at}.', f'[{at}].')}" for path in (value, flag, fresh)
    )
    alone = phase.scenario if at is None else phase.scenario.items_of(section)[at]
    if reading.name == "sun" and alone.section(SunKeys).kind == "cosine":
        yield from _diodes(phase, section if at is None else f"{section}.{at}", prefix, value_text, flag_text)
        return
    kind = glue.kind_of(Quaternion) if reading.fresh else vector_of(glue.real)
    given = _input(phase, prefix + reading.value, kind, _DOCS.get(reading.name, reading.title), value)
    is_valid = _input(phase, prefix + reading.flag, BOOL, "", flag)
    if reading.fresh:
        is_fresh = _input(
            phase, prefix + reading.fresh, BOOL, "true only on the first step with that image", fresh
        )
        targets = value_text if at is None else f"{value_text}, {value_text.removesuffix('vector')}scalar"
        yield f"is_good = counts(state, {is_valid}, is_rotation({given}), 0)"
        yield f"{fresh_text} = lanes(is_good and {is_fresh})"
        yield from under("if is_good", [f"{targets} = normalised({given})"])
    elif reading.name in _TESTS:
        yield f"is_good = counts(state, {is_valid}, {_TESTS[reading.name].format(given)}, {_LOST[reading.name]})"
        yield from under("if is_good", [f"{_held(phase, reading) if at is None else value_text} = {given}"])
    else:
        yield f"is_good = counts(state, {is_valid}, is_direction({given}), 0)"
        yield f"{value_text} = unit({given}) if is_good else vector(0.0, 0.0, 0.0)"
    yield f"{flag_text} = lanes(is_good)"


def _held(phase: PhaseCode, reading: Reading) -> str:
    """Return where the last good reading is kept. The rate has a place of its own, since an estimator corrects it."""
    if reading.name != "rate":
        return f"sensed.{reading.value}"
    kind = vector_of(phase.glue.real)
    name = phase.glue.state.add("gyro_rad_s", kind, "the last good reading")
    phase.kept.append(Tie(f"state.{name}", kind, LINK, "memory", Sensed.layout.offsets[reading.value]))
    return f"state.{name}"


def _combined(phase: PhaseCode, reading: Reading, count: int) -> Iterator[str]:
    layout = CombinerValues.layout
    rows = phase.flight.constants(f"{reading.section} combined", layout)[layout.offsets["weights"] :][:count]
    name = f"{phase.identifier}_{reading.section}_weights".upper()
    weights = phase.glue.name_for(ConstantTable(name, Array(phase.glue.real, count), rows.tolist()))
    if reading.fresh:
        yield f"take_best_image(sensed, {weights}, {count})"
        return
    yield f"mean, sensed.{reading.flag} = mean_of_valid(sensed.{reading.each}, {weights}, {count})"
    if reading.name in _TESTS:
        yield from under(f"if sensed.{reading.flag} > 0.0", [f"{_held(phase, reading)} = mean"])
    else:
        yield f"sensed.{reading.value} = sensed.{reading.flag} * unit(mean)"


def _sensors(phase: PhaseCode, reading: Reading) -> Iterator[str]:
    count = item_count(reading.section, phase.scenario.nominal)
    for at in range(count) if count else [None]:
        yield from _one_sensor(phase, reading, at)
    if count:
        yield from _combined(phase, reading, count)
    if reading.name == "rate":
        yield f"sensed.{reading.value} = {_held(phase, reading)}"
    if reading.name in _LOST:
        yield from under(f"if sensed.{reading.flag} == 0.0", [f"state.status |= {_LOST[reading.name]}"])


def _attitude(phase: PhaseCode) -> Iterator[str]:
    kind = phase.glue.kind_of(Quaternion)
    given = _input(
        phase, "attitude", kind, "from your own attitude determination, inertial to body", "attitude"
    )
    is_valid = _input(phase, "attitude_valid", BOOL, "", "attitude_valid")
    yield f"is_good = counts(state, {is_valid}, is_rotation({given}), NO_ATTITUDE)"
    yield "sensed.attitude_valid = sensed.has_fix = lanes(is_good)"
    yield from under("if is_good", [f"sensed.attitude = normalised({given})"])
    yield from under("else", ["state.status |= NO_ATTITUDE"])


def _wheels(phase: PhaseCode) -> Iterator[str]:
    glue = phase.glue
    inertias_kg_m2 = phase.scenario.nominal["wheels.inertia"].tolist()
    kind = Array(glue.real, len(inertias_kg_m2))
    name = glue.inputs.add("wheel_speed_rad_s", kind, "about each wheel's axis, relative to the body")
    first_row = Sensed.layout.offsets["wheel_momentum_N_m_s"]
    phase.inputs += [
        Tie(f"inputs.{name}[{at}]", glue.real, LINK, "memory", first_row + at, 1 / inertia_kg_m2)
        for at, inertia_kg_m2 in enumerate(inertias_kg_m2)
    ]
    inertias = glue.name_for(
        ConstantTable(f"{phase.identifier}_wheel_inertias_kg_m2".upper(), kind, inertias_kg_m2)
    )
    limits = f"{_MOST_OVERSPEED} * craft.wheel_max_momentum_N_m_s[at]"
    lines = [
        f"momentum_N_m_s = {inertias}[at] * inputs.{name}[at]",
        *under(
            f"if counts(state, True, abs(momentum_N_m_s) < {limits}, NO_WHEELS)",
            ["sensed.wheel_momentum_N_m_s[at] = momentum_N_m_s"],
        ),
        *under("else", ["state.status |= NO_WHEELS"]),
    ]
    yield from under(f"for at in range({kind.count})", lines)


def _battery(phase: PhaseCode) -> Iterator[str]:
    given = _input(phase, "battery_fraction", phase.glue.real, "of the full charge", "battery_fraction")
    yield from under(
        f"if counts(state, True, abs({given}) < MOST_FRACTION, 0)", [f"sensed.battery_fraction = {given}"]
    )


def _parts(phase: PhaseCode, needs: set[str]) -> Iterator[tuple[str, Iterator[str]]]:
    scenario = phase.scenario
    for reading in BY_SECTION.values():
        is_there = reading.name in scenario.measured or reading.name in _TESTS
        if is_there and scenario.senses(reading.name) and needs & {reading.value, reading.flag, reading.each}:
            yield reading.name, _sensors(phase, reading)
    if needs & {"attitude", "attitude_valid"} and "attitude" not in scenario.estimated:
        yield "attitude", _attitude(phase)
    if "wheel_momentum_N_m_s" in needs and len(scenario.design.wheel_axes_body):
        yield "wheels", _wheels(phase)
    if "battery_fraction" in needs:
        yield "battery", _battery(phase)


def read_inputs(phase: PhaseCode, needs: set[str]) -> list[str]:
    """Add the functions that supply these members of `Sensed` from the inputs, and return the lines that call them."""
    glue = phase.glue
    written: dict[str, Written] = {}
    for name, lines in _parts(phase, needs):
        title = READINGS[name].title if name in READINGS and READINGS[name].section else f"the {name}"
        written[name] = glue.function(
            f"{phase.identifier}_read_{name}",
            {"state": glue.state, "inputs": glue.inputs, "craft": glue.craft},
            f"Take the inputs from {title}.",
            ["sensed = state.sensed", *lines],
        )
    calls = [f"{each.name}(state, inputs, craft)" for each in written.values()]
    if "has_fix" in needs and "attitude" not in written and "attitude" not in phase.scenario.estimated:
        calls.append("state.sensed.has_fix = 1.0")
    return calls

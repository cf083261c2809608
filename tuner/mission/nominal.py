"""The nominal case: every physical key as an SI array, with defaults filled in and lists at full length."""

from typing import Any

import numpy as np
from pydantic import BaseModel

from tuner.environment.elements import sun_synchronous_cosine
from tuner.environment.tle import MeanElements
from tuner.kernel.constants import EARTH_RADIUS_M
from tuner.kernel.layout import MAX_FACES
from tuner.kernel.onboard import MAX_COILS, MAX_WHEELS
from tuner.mission.checks.problems import Problems
from tuner.mission.reading import inertia
from tuner.mission.reading.element_sets import read_omm, read_tle
from tuner.mission.reading.fields import Attitude, CoilNumbers, Direction, Epoch, LocalTime, Quantity
from tuner.mission.schema.keys import kind_at
from tuner.mission.schema.spacecraft import Magnetorquers, Spacecraft, Wheels
from tuner.mission.schema.surroundings import AirBearing, Environment, Orbit

Nominal = dict[str, np.ndarray]
_PHYSICAL = (Quantity, Direction, Attitude, Epoch, LocalTime)
_ELEMENTS = (
    "altitude",
    "eccentricity",
    "inclination",
    "raan",
    "ltan",
    "ltdn",
    "argument_of_perigee",
    "true_anomaly",
)


def flatten(prefix: str, section: BaseModel) -> Nominal:
    values: Nominal = {}
    for name, value in section:
        dotted = f"{prefix}.{name}"
        if isinstance(value, BaseModel):
            values |= flatten(dotted, value)
        elif (
            isinstance(kind_at(dotted.split(".")), _PHYSICAL)
            and value is not None
            and not isinstance(value, str)
        ):
            values[dotted] = np.array(value, dtype=float)
    return values


def _given(section: BaseModel, *names: str) -> list[str]:
    return [name for name in names if getattr(section, name) is not None]


def spread(values: Nominal, count: int, what: str, problems: Problems) -> None:
    """Give every per-item key one value for each item."""
    for dotted, value in values.items():
        kind = kind_at(dotted.split("."))
        if isinstance(kind, Quantity) and kind.shape in ("each", "vectors"):
            if len(value) != count and (len(value) != 1 or kind.shape == "vectors"):
                problems.error(
                    dotted,
                    f"it has {len(value)} values for {count} {what}; give one for each, or list the axes to"
                    " match",
                )
            values[dotted] = np.resize(value, (count, *value.shape[1:]))


def spacecraft_values(craft: Spacecraft, problems: Problems) -> Nominal:
    values = flatten("spacecraft", craft)
    values.pop("spacecraft.principal_axes", None)
    for index, face in enumerate(craft.faces):
        values |= flatten(f"spacecraft.faces.{index}", face)
    if sum(1 + face.two_sided for face in craft.faces) > MAX_FACES:
        problems.error(
            "spacecraft.faces", f"there are more than {MAX_FACES} sides; merge those that lie in one plane"
        )
    with problems.at("spacecraft.inertia"):
        values["spacecraft.inertia"], values["spacecraft.products_of_inertia"] = inertia.moments_and_products(
            craft
        )
        if (values["spacecraft.inertia"] > 0).all():
            inertia.check_against_size(craft, values["spacecraft.inertia"], problems)
            inertia.check_order(craft, values["spacecraft.inertia"], problems)
            inertia.check_principal_axes(craft, problems)
    if craft.size and not craft.faces and (2 * np.abs(craft.center_of_mass) > craft.size).any():
        problems.error(
            "spacecraft.center_of_mass", "it lies outside the box; measure it from the box's centre"
        )
    return values


def coil_values(coils: Magnetorquers, problems: Problems) -> Nominal:
    values = flatten("magnetorquers", coils)
    axes = values.setdefault("magnetorquers.axes", np.eye(3))
    spread(values, len(axes), "coil axes", problems)
    values = {
        dotted: np.repeat(value, coils.per_axis, axis=0) if value.ndim else value
        for dotted, value in values.items()
    }
    count = len(axes) * coils.per_axis
    if count > MAX_COILS:
        problems.error("magnetorquers.axes", f"there are {count} coils, over the limit of {MAX_COILS}")
    for name in ("failed", "reversed"):
        with problems.at(f"magnetorquers.{name}"):
            values[f"magnetorquers.{name}"] = coil_mask(getattr(coils, name), count)
    has_current = coils.max_current or (coils.voltage and coils.resistance)
    if coils.max_dipole and _given(coils, "turns", "area"):
        problems.error(
            "magnetorquers.max_dipole", "the dipole is given twice; keep either this, or turns and area"
        )
    elif not coils.max_dipole and not (coils.turns and coils.area and has_current):
        problems.error(
            "magnetorquers.max_dipole",
            'it is missing; add max_dipole = "0.2 A m^2", or give turns, area, voltage and resistance',
        )
    if np.linalg.matrix_rank(axes) < 3:
        problems.warn(
            "magnetorquers.axes", "the coils do not span all three axes, so part of every command is lost"
        )
    return values


def coil_mask(raw: Any, count: int) -> np.ndarray:
    numbers = CoilNumbers().read(list(raw) if isinstance(raw, tuple) else raw)
    if numbers and max(numbers) > count:
        raise ValueError(f"there is no coil {max(numbers)}; they count from 1 to {count}")
    return np.isin(np.arange(1, count + 1), numbers).astype(float)


def wheel_values(wheels: Wheels, problems: Problems) -> Nominal:
    values = flatten("wheels", wheels)
    count = len(values.setdefault("wheels.axes", np.eye(3)))
    values.setdefault("wheels.positions", np.zeros((count, 3)))
    spread(values, count, "wheels", problems)
    if count > MAX_WHEELS:
        problems.error("wheels.axes", f"there are {count} wheels, over the limit of {MAX_WHEELS}")
    if len(_given(wheels, "max_momentum", "max_speed")) != 1:
        problems.error(
            "wheels.max_momentum", 'give exactly one of max_momentum = "20 mN m s" and max_speed = "6500 rpm"'
        )
    if any(wheels.static_imbalance) and wheels.positions is None:
        problems.error(
            "wheels.static_imbalance", "it makes a torque only through an arm; add the wheels' positions"
        )
    return values


def orbit_values(orbit: Orbit, problems: Problems) -> tuple[Nominal, MeanElements | None]:
    values, tle = flatten("orbit", orbit), None
    forms = [
        given
        for given in (
            _given(orbit, *_ELEMENTS),
            _given(orbit, "position", "velocity"),
            _given(orbit, "tle"),
            _given(orbit, "omm"),
        )
        if given
    ]
    if len(forms) > 1:
        problems.error(
            f"orbit.{forms[1][0]}",
            f"it clashes with {forms[0][0]}; give the orbit one way: elements, position and velocity, tle"
            " or omm",
        )
        return values, None
    if source := _given(orbit, "tle", "omm"):
        with problems.at(f"orbit.{source[0]}"):
            tle = (
                read_omm(orbit.omm)
                if orbit.tle is None
                else read_tle(orbit.tle, lambda text: problems.warn("orbit.tle", text))
            )
            if abs(values.setdefault("orbit.epoch", np.array(tle.epoch_s)) - tle.epoch_s) > 30 * 86400:
                problems.warn(
                    "orbit.epoch",
                    "it is more than 30 days from the elements' own epoch, where SGP4 is only a rough guide",
                )
        return values, tle
    by_state = bool(_given(orbit, "position", "velocity"))
    for name in ("epoch", *(("position", "velocity") if by_state else ("altitude", "inclination"))):
        if getattr(orbit, name) is None:
            problems.error(
                f"orbit.{name}",
                f"it is missing; add {name} = {getattr(kind_at(('orbit', name)), 'example', '')}",
            )
    if by_state:
        return values, None
    nodes = _given(orbit, "raan", "ltan", "ltdn")
    if len(nodes) > 1:
        problems.error(f"orbit.{nodes[1]}", f"it clashes with {nodes[0]}; keep one of raan, ltan and ltdn")
    for name in ("eccentricity", "argument_of_perigee", "true_anomaly", *([] if nodes else ["raan"])):
        values.setdefault(f"orbit.{name}", np.array(0.0))
    if orbit.inclination == "sun-synchronous" and orbit.altitude:
        cosine = sun_synchronous_cosine(
            values["orbit.altitude"] + EARTH_RADIUS_M, values["orbit.eccentricity"]
        )
        values["orbit.inclination"] = np.arccos(np.maximum(cosine, -1))
    return values, None


def environment_values(environment: Environment, problems: Problems) -> Nominal:
    values = flatten("environment", environment)
    values.pop("environment.field.date", None)
    values.setdefault("environment.f107_mean", values["environment.f107"])
    if environment.ap is None:
        values.setdefault("environment.kp", np.array(3.0))
    elif environment.kp is not None:
        problems.error("environment.ap", "it clashes with kp; keep one")
    for table, model, names in (
        ("field", "igrf", ("degree",)),
        ("field", "axial-dipole", ("g10",)),
        ("atmosphere", "exponential", ("reference_density", "reference_altitude", "scale_height")),
    ):
        section = getattr(environment, table)
        for name in section.model_fields_set.intersection(names):
            if section.model != model:
                problems.error(
                    f"environment.{table}.{name}",
                    f'it has no effect on this model; set model = "{model}", or remove it',
                )
    return values


def bench_values(bench: AirBearing, problems: Problems) -> Nominal:
    values = flatten("air_bearing", bench)
    if _given(bench, "field", "field_strength", "orbit_inclination") not in (
        ["field"],
        ["field_strength", "orbit_inclination"],
    ):
        problems.error(
            "air_bearing.field",
            'give either field = "[100, 0, 50] uT", or field_strength and orbit_inclination',
        )
    values.setdefault("air_bearing.field_turn_rate", np.array(0.0 if bench.field else 0.002))
    return values

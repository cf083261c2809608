"""Works out the targets, the passes, the eclipses and the keep-out cones from the on-board models."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tuner.codegen.kinds import DOUBLE, Array, Kind
from tuner.codegen.values import ConstantTable
from tuner.environment.sites import Site
from tuner.export.flight.glue import HAS_ORBIT, Written, members, under
from tuner.export.flight.parameters import assignments
from tuner.export.flight.phase import PhaseCode, Tie
from tuner.export.sites import site_key
from tuner.flight.almanac import AwaitedPass
from tuner.flight.cones import AWAY_FROM, InertialCone, KeepOutCone
from tuner.kernel.layout import Aimed, Aims
from tuner.kernel.simd import Vector
from tuner.mission.scenario import Scenario
from tuner.mission.schema.plan import Aim
from tuner.operations.almanac import Almanac, AlmanacValues
from tuner.operations.keep_out import avoided_cones
from tuner.registry import target_for
from tuner.targets.ground import Ground
from tuner.targets.inertial import Inertial
from tuner.targets.profile import Profile, Waypoint, along_profile, waypoint_rows

_SUN = "unit(state.models.now.sun_m - state.models.now.position_m)"
_SITE_KEYS = ("latitude", "longitude", "altitude", "min_elevation")
_MODELLED = {
    "model_field_inertial_T": "state.models.now.field_T",
    "model_sun_inertial": _SUN,
    "model_position_inertial_m": "state.models.now.position_m",
    "model_nadir_inertial": "-unit(state.models.now.position_m)",
    "in_sunlight": f"lanes(is_in_sunlight(state.models.now.position_m, {_SUN}))",
}


def aims_by_orbit(alone: Scenario) -> bool:
    """Return True if a target of this phase or mode follows from the orbit."""
    aims = filter(None, (alone.target.primary, alone.target.secondary))
    return not alone.aims_by_sun_sensors and not all(
        isinstance(target_for(aim.toward), Inertial | Profile) for aim in aims
    )


def modelled(phase: PhaseCode) -> set[str]:
    """Return the members of `Sensed` that come from the on-board models."""
    sun = () if "sun" in phase.scenario.measured else ("sun_body",)
    return {*_MODELLED, "in_pass", "cones", *sun}


def _new(phase: PhaseCode, record: Any) -> str:
    return f"new({phase.glue.name_for(phase.glue.struct(record.layout, DOUBLE))})"


def _parameters(phase: PhaseCode, **more: Kind) -> dict[str, Kind]:
    return {"state": phase.glue.state, "table": phase.parameters.struct, **more}


def _placing(phase: PhaseCode, place: dict[str, Any], out: str) -> Iterator[str]:
    """Yield the lines that set a `Site`. A named one is read from the table."""
    table = phase.parameters
    key = site_key(place.get("site", ""))
    numbers = [
        table.numbers(f"sites_{name}", None)[phase.table.entry(key).value]
        if table.has(key) and table.has(f"sites_{name}")
        else repr(float(place.get(name, 0.0)))
        for name in _SITE_KEYS
    ]
    yield "# The latitude, the longitude, the altitude and the least elevation, in rad and m."
    yield f"place_site({', '.join(numbers)}, state.models.earth_axes, state.time_s, {out})"


def _direction_lines(phase: PhaseCode, alone: Scenario, aim: Aim, label: str) -> Iterator[str]:
    glue = phase.glue
    target = target_for(aim.toward)
    if isinstance(target, Inertial):
        yield f"return vector{tuple(map(float, aim.toward))!r}"
        return
    yield f"out = {_new(phase, Aimed)}"
    if isinstance(target, Profile):
        assert alone.profile is not None
        rows = waypoint_rows(alone.profile, aim.body)
        kind = Array(glue.struct(Waypoint.layout, DOUBLE), len(rows))
        waypoints = glue.name_for(ConstantTable(f"{label}_waypoints".upper(), kind, rows.ravel().tolist()))
        yield f"{glue.name_for(along_profile, 'along_profile')}({waypoints}, {len(rows)}, time_s, out)"
    elif isinstance(target, Ground):
        yield f"site = {_new(phase, Site)}"
        yield from _placing(phase, aim.toward, "site")
        yield f"{glue.name_for(target.stage)}(at, time_s, site, out)"
    else:
        yield f"{glue.name_for(target.stage)}(at, time_s, 0, out)"
    yield "return out.direction_inertial"


def direction(phase: PhaseCode, alone: Scenario, role: str, label: str, needs: set[str]) -> str:
    """Return the text of a target's inertial direction, with two gaps: for the surroundings, and for the time.

    What it reads of the surroundings is added to `needs`.
    """
    aim = getattr(alone.target, role)
    if aim is None:
        return "vector(0.0, 0.0, 0.0)"
    key = repr(aim.toward) if aim.toward is not None else (label, role)
    if key not in phase.directions:
        word = target_for(aim.toward).word.replace("-", "_")
        name = f"{phase.identifier}_toward_{word}" if word else f"{label}_{role}"
        phase.directions[key] = phase.glue.function(
            name,
            _parameters(phase, at=phase.glue.node, time_s=DOUBLE),
            "Return a target's direction in inertial axes.",
            _direction_lines(phase, alone, aim, name),
            DOUBLE,
        )
    written = phase.directions[key]
    needs |= members(written.reads, phase.glue.node)
    return f"{written.name}(state, table, {{0}}, {{1}})"


def _aiming_lines(phase: PhaseCode, alone: Scenario, label: str) -> Iterator[str]:
    yield f"aims = {_new(phase, Aims)}"
    for role in ("primary", "secondary"):
        found = direction(phase, alone, role, label, phase.later_needs if alone.follows else set())
        yield f"aims.{role}_inertial = {found.format('state.models.now', 'state.time_s')}"
        if alone.follows:
            yield f"next_{role} = {found.format('state.models.later', f'state.time_s + {phase.period}')}"
    if alone.follows:
        yield f"aims.target_rate_inertial_rad_s = target_rate(aims, next_primary, next_secondary, 1.0 / {phase.period})"
    yield f"show_aims(state.sensed, aims, {phase.glue.name_for((int(alone.follows),))}[0])"


def body_axes(phase: PhaseCode, alone: Scenario, prefix: str) -> dict[str, list[str]]:
    """Return the numbers of the body axes that a phase or a mode points, by their role."""
    aims = {role: getattr(alone.target, role) for role in ("primary", "secondary")}
    return {
        role: phase.parameters.numbers(f"{prefix}{role}_axis", aim.body) if aim else ["0.0"] * 3
        for role, aim in aims.items()
    }


def show_target(
    phase: PhaseCode, alone: Scenario, prefix: str, needs: set[str], name: str = "show_target"
) -> Written | None:
    """Add the function that shows a phase's or a mode's target, as far as these members of `Sensed` and `Craft` go."""
    glue = phase.glue
    label = f"{phase.identifier}_{prefix}".rstrip("_")
    kind = glue.kind_of(Vector)
    lines: list[str] = []
    for role, numbers in body_axes(phase, alone, prefix).items():
        if f"{role}_axis_body" in needs:
            lines += assignments(f"craft.{role}_axis_body", kind, numbers)
    if "target_rate_body_rad_s" in needs:
        rate = alone.target.rate
        numbers = ["0.0"] * 3 if rate == "follow" else phase.parameters.numbers(f"{prefix}w_target", rate)
        lines += assignments("state.sensed.target_rate_body_rad_s", kind, numbers)
    shown = sorted(needs & {"primary_body", "secondary_body"})
    if alone.aims_by_sun_sensors or not alone.target.primary:
        seen = {"primary_body": "state.sensed.sun_body"} if alone.target.primary else {}
        lines += [f"state.sensed.{own} = {seen.get(own, 'vector(0.0, 0.0, 0.0)')}" for own in shown]
    elif shown or (alone.follows and "target_rate_body_rad_s" in needs):
        aim = glue.function(
            f"{label}_aim",
            _parameters(phase),
            "Find the targets in inertial axes, and give them to the law in body axes.",
            _aiming_lines(phase, alone, label),
            DOUBLE,
        )
        call = [f"{aim.name}(state, table)"]
        lines += under(f"if {HAS_ORBIT}", call) if aims_by_orbit(alone) else call
    if not lines:
        return None
    return glue.function(f"{label}_{name}", phase.arguments, "Set the body axes and their targets.", lines)


def _passes(phase: PhaseCode) -> Iterator[str]:
    scenario = phase.scenario
    layout = AlmanacValues.layout
    values = phase.flight.constants(Almanac.name, layout)
    kind = Array(DOUBLE, phase.glue.program.declarations.lengths["in_pass"])
    phase.glue.state.add("seen_s", kind, "the latest time at which each site is known to be in view")
    phase.kept.append(Tie("state.seen_s", kind, Almanac.name, "values", layout.offsets["seen_s"]))
    yield f"awaited = {_new(phase, AwaitedPass)}"
    yield "now = state.models.now"
    yield "is_first = not state.orbit_runs"
    for at, (name, lead_s) in enumerate(scenario.awaited_passes):
        yield f"# A pass of {name}."
        yield from _placing(phase, dict(scenario.sites[name]), "awaited.site")
        yield f"awaited.lead_s = {float(lead_s)!r}"
        yield f"awaited.first_looks = {int(values[layout.locate(f'passes.{at}.first_looks')[0].start])}"
        seen = f"state.seen_s[{at}]"
        yield f"{seen} = last_seen_s(awaited, now.position_m, now.velocity_m_s, state.time_s, is_first, {seen})"
        yield f"state.sensed.in_pass[{at}] = lanes(is_in_pass({seen}, state.time_s))"


def show_models(phase: PhaseCode, needs: set[str]) -> list[Written]:
    """Add the function that gives these members of `Sensed` from the models, if any are such."""
    lines = [f"state.sensed.{name} = {text}" for name, text in _MODELLED.items() if name in needs]
    if "in_pass" in needs:
        lines += _passes(phase)
    if not lines:
        return []
    doc = "Give the estimator and the switches what the on-board models expect."
    return [phase.glue.function(f"{phase.identifier}_show_models", _parameters(phase), doc, lines, DOUBLE)]


def _cones(phase: PhaseCode) -> Iterator[str]:
    numbers = phase.parameters.numbers
    cones = avoided_cones(phase.scenario)
    axes = numbers("cones_axis", np.ravel([cone.body for cone in cones.values()]))
    angles = numbers("cones_angle", [cone.angle for cone in cones.values()])
    margins = numbers("cones_margin", [cone.margin for cone in cones.values()])
    variance = "state.estimate.attitude_variance_rad2" if phase.scenario.estimator else "0.0"
    yield f"cone = {_new(phase, KeepOutCone)}"
    yield f"placed = {_new(phase, InertialCone)}"
    yield "now = state.models.now"
    yield "matrix = known_attitude_matrix(state.sensed)"
    for at, (name, cone) in enumerate(cones.items()):
        away_from = phase.glue.name_for((AWAY_FROM.index(cone.away_from),))
        sun = _SUN if cone.away_from == "sun" else "vector(0.0, 0.0, 0.0)"
        epoch = "state.models.epoch_s" if cone.away_from == "moon" else "0.0"
        yield f"# The cone {name}."
        yield f"cone.axis_body = vector({', '.join(axes[3 * at :][:3])})"
        yield f"cone.angle_rad = {angles[at]}"
        yield f"cone.margin_rad = {margins[at]}"
        yield f"place_cone({away_from}[0], cone, now.position_m, now.velocity_m_s, {sun}, {epoch}, placed)"
        yield f"show_cone(cone, placed, matrix, {variance}, state.sensed.cones[{at}])"


def show_by_attitude(phase: PhaseCode, needs: set[str]) -> list[Written]:
    """Add the function that gives the law the cones and a modelled Sun, if it reads them."""
    lines = list(_cones(phase)) if "cones" in needs else []
    if needs & {"sun_body", "sun_valid"} and "sun" not in phase.scenario.measured:
        lines.append(f"show_sun(state.sensed, {_SUN})")
    if not lines:
        return []
    doc = "Give the law what the models expect in body axes, by the estimated attitude."
    return [
        phase.glue.function(f"{phase.identifier}_show_by_attitude", _parameters(phase), doc, lines, DOUBLE)
    ]

"""Which keys have no effect on a phase, and why."""

from collections.abc import Iterator

from tuner.mission.scenario import Scenario


def _hardware(scenario: Scenario) -> Iterator[tuple[bool, tuple[str, ...], str]]:
    estimated = scenario.estimator.drives if scenario.estimator else ()
    uses = {what: what in scenario.law.senses and what not in estimated for what in ("attitude", "rate")}
    uses["attitude"] |= "attitude" not in estimated and (
        "sun" in scenario.law.senses
        or (uses["rate"] and scenario.target.rate == "follow" and scenario.target.primary is not None)
    )
    yield (
        "magnetorquers" not in scenario.law.drives,
        ("magnetorquers.", "magnetometer.coil_coupling"),
        "its law does not drive the coils",
    )
    yield "wheels" not in scenario.law.drives, ("wheels.max_torque",), "its law does not drive the wheels"
    yield not scenario.senses("field"), ("magnetometer.",), "its law does not read the magnetometer"
    yield not uses["attitude"], ("knowledge.attitude",), "its law does not take the attitude from [knowledge]"
    yield not uses["rate"], ("knowledge.rate",), "its law does not take the rate from [knowledge]"
    powered = scenario.phase.weights.energy or any(limit.metric.needs == "power" for limit in scenario.limits)
    yield (
        "magnetorquers.max_dipole" in scenario.nominal and not powered,
        ("magnetorquers.voltage", "magnetorquers.resistance", "magnetorquers.max_current"),
        "max_dipole is given, so it changes only current and energy",
    )
    differences = (
        scenario.law.variant == "classic"
        and not scenario.estimator
        and not scenario.has("magnetometer.resolution")
        and not scenario.has("magnetometer.range", ideal=1.0)
    )
    yield differences, ("magnetometer.bias",), "classic B-dot sees only changes of the field"
    drifts = any(uses[what] and scenario.has(f"knowledge.{what}_drift") for what in uses)
    yield not drifts, ("knowledge.correlation_time",), "no drift reaches its law"
    yield (
        not scenario.has("wheels.static_imbalance"),
        ("wheels.positions",),
        "the wheels have no static imbalance",
    )
    yield (
        not scenario.has("spacecraft.residual_wander"),
        ("spacecraft.residual_wander_time",),
        "the dipole does not wander",
    )


def _surroundings(scenario: Scenario) -> Iterator[tuple[bool, tuple[str, ...], str]]:
    environment, craft = scenario.document.environment, scenario.document.spacecraft
    effects = {*scenario.forces, *scenario.torques}
    surfaces, air = {"drag", "solar-pressure"}, environment.atmosphere.model
    indices = ("environment.f107", "environment.kp", "environment.ap")
    yield scenario.on_bench, ("environment.",), "it runs on the air bearing"
    yield (
        "residual-dipole" not in scenario.torques,
        ("spacecraft.residual",),
        "the residual-dipole torque is off",
    )
    yield (
        "drag" not in effects,
        ("spacecraft.drag_coefficient", "environment.atmosphere", *indices),
        "drag is off",
    )
    yield air == "exponential", indices, "the exponential atmosphere has no weather"
    yield air != "exponential", ("environment.atmosphere",), "the atmosphere is not the exponential one"
    yield (
        environment.field.model != "axial-dipole",
        ("environment.field",),
        "the field is not the axial dipole",
    )
    yield "solar-pressure" not in effects, ("spacecraft.diffuse_reflectivity",), "solar pressure is off"
    yield (
        "solar-pressure" not in scenario.torques,
        ("spacecraft.reflectivity",),
        "the solar-pressure torque is off",
    )
    yield (
        not surfaces & set(scenario.torques),
        ("spacecraft.center_of_mass",),
        "the drag and solar-pressure torques are off",
    )
    yield not surfaces & effects, ("spacecraft.faces",), "drag and solar pressure are off"
    boxed = scenario.rules.inertia_from_box
    yield (
        not boxed and not (surfaces & effects and craft.box_faces),
        ("spacecraft.size",),
        "the inertia is given and the box's faces are not used",
    )
    yield (
        not (boxed or scenario.on_bench or surfaces & set(scenario.forces)),
        ("spacecraft.mass",),
        "the inertia is given and no surface force acts on the orbit",
    )
    sunward = "sun" in scenario.law.senses or any(
        aim and aim.toward == "sun" for aim in (scenario.target.primary, scenario.target.secondary)
    )
    yield not sunward, ("air_bearing.sun",), "nothing looks at the Sun"


def why_no_effect(scenario: Scenario, dotted: str) -> str | None:
    for applies, prefixes, reason in (*_hardware(scenario), *_surroundings(scenario)):
        if applies and dotted.startswith(prefixes):
            return reason
    return None

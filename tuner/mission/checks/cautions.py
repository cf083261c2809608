"""Checks that need a whole phase: what its models cannot cover, and what is legal but unlikely to work."""

import math

import numpy as np

from tuner.environment.clock import to_datetime
from tuner.environment.elements import shape_of_orbit
from tuner.environment.igrf import IGRF_SPAN_S
from tuner.kernel.layout import MAX_DELAY_PERIODS
from tuner.mission.authority import warn_of_authority
from tuner.mission.checks.gain_ranges import warn_of_far_gains
from tuner.mission.checks.problems import Problems
from tuner.mission.checks.relevance import why_no_effect
from tuner.mission.reading.element_sets import why_cut_short, why_unusable
from tuner.mission.scenario import PERIOD_KEY, Scenario
from tuner.mission.timing import FEWEST_WINDOW_SAMPLES, Sampling


def extremes(scenario: Scenario, dotted: str) -> tuple[np.ndarray, np.ndarray]:
    """The least and most that a key can be; a normal counts to six sigma."""
    nominal, dispersion = scenario.nominal[dotted], scenario.dispersions.get(dotted)
    if dispersion is None:
        return nominal, nominal
    shares = np.linspace(1e-9, 1 - 1e-9, 101)[:, None].repeat(dispersion.width, axis=1)
    values = np.concatenate([nominal[None], dispersion.draw(shares)])
    return values.min(axis=0), values.max(axis=0)


def bdot_rate_limit_rad_s(scenario: Scenario) -> float:
    """The rate at which B-dot's lag reaches a quarter turn. Beyond it the law spins the body up."""
    period_s, cases = float(extremes(scenario, PERIOD_KEY)[1]), scenario.as_designed()
    lag_s = float(
        (
            period_s * (1 + cases.get("magnetorquers.duty_cycle", 1.0)) / 2
            + cases.get("magnetorquers.delay")
            + cases["magnetometer.delay"]
        )[0]
    )
    cutoff = (
        scenario.parameters["derivative_cutoff"].value if "derivative_cutoff" in scenario.parameters else None
    )
    memory = math.exp(-math.tau * cutoff * period_s) if cutoff else 0.0
    rates = np.linspace(0, math.pi / 2 / lag_s, 2001)
    lags_rad = rates * lag_s + np.angle(1 - memory * np.exp(-1j * rates * period_s))
    lags_rad += np.arctan(rates * cases.get("magnetorquers.rise_time") / math.log(9))
    return float(rates[np.argmax(lags_rad >= math.pi / 2 - 1e-12)])


def _check_span(scenario: Scenario, problems: Problems) -> None:
    field = scenario.document.environment.field
    if scenario.on_bench or field.model == "axial-dipole":
        return
    first_s, last_s = map(float, extremes(scenario.chain[0], "orbit.epoch"))
    last_s += sum(link.phase.duration for link in scenario.chain)
    if field.date is not None and not IGRF_SPAN_S[0] <= field.date <= IGRF_SPAN_S[1]:
        problems.error(
            "environment.field.date", "IGRF-14 covers 1900-01-01 to 2030-01-01; choose a date in that span"
        )
    elif field.date is None and not IGRF_SPAN_S[0] <= first_s <= last_s <= IGRF_SPAN_S[1]:
        problems.error(
            "orbit.epoch",
            f"the mission runs from {to_datetime(first_s):%Y-%m-%d} to {to_datetime(last_s):%Y-%m-%d}, but"
            " IGRF-14 covers 1900-01-01 to 2030-01-01; move the epoch, or freeze the field with"
            " environment.field.date = 2029-12-31",
        )


def _check_lifetime(scenario: Scenario, problems: Problems) -> None:
    if not (elements := scenario.rules.tle):
        return
    first_s, last_s = map(float, extremes(scenario.chain[0], "orbit.epoch"))
    if reason := why_unusable(elements, first_s, last_s):
        problems.error(("dispersions", "orbit.epoch"), f"it reaches too far, so narrow it: {reason}")
        return
    for earlier, link in zip(scenario.chain, scenario.chain[1:], strict=False):
        when = link.phase.start and link.phase.start.when
        last_s += when if isinstance(when, float) else earlier.phase.duration
    if reason := why_cut_short(elements, last_s + scenario.phase.duration):
        problems.warn(("phases", scenario.name, "duration"), reason)


def _check_sampling(scenario: Scenario, problems: Problems) -> None:
    shortest_s, longest_s = map(float, extremes(scenario, PERIOD_KEY))
    where = ("dispersions", scenario.key_name(PERIOD_KEY))
    if shortest_s <= 0:
        problems.error(where, "it reaches zero; narrow it, or truncate it")
        return
    for dotted in ("magnetorquers.delay", "magnetometer.delay"):
        if dotted in scenario.nominal and extremes(scenario, dotted)[1] > MAX_DELAY_PERIODS * shortest_s:
            problems.error(
                dotted,
                f"it can exceed {MAX_DELAY_PERIODS} control periods of phase {scenario.name}; shorten it",
            )
    for name, parameter in scenario.parameters.items():
        highest = parameter.bounds[1] if parameter.bounds else parameter.value
        if parameter.declared.unit == "Hz" and highest is not None and np.max(highest) * longest_s >= 0.5:
            problems.error(
                where,
                f"its longest period is too slow for {name}, which must stay below half the control rate",
            )


def _check_window(scenario: Scenario, problems: Problems) -> None:
    phase, where = scenario.phase, ("phases", scenario.name, "window")
    required = any(limit.metric.name in ("mpe", "rpe") for limit in scenario.limits)
    if not scenario.target.primary or not (required or "window" in phase.model_fields_set):
        return
    period_s = float(extremes(scenario, PERIOD_KEY)[1])
    sampling = Sampling.of(phase, period_s, phase.duration)
    count, cure = sampling.window_steps, f"lengthen it to {10 * period_s:g} s, or shorten control_period"
    if count < FEWEST_WINDOW_SAMPLES:
        (problems.error if required else problems.warn)(
            where,
            f"it holds {count} sample{'s' * (count > 1)} of {period_s:g} s, too few to show any motion within it;"
            f" {cure}",
        )
    elif count < 10:
        problems.warn(
            where, f"it holds only {count} samples, so RPE may read {1 / count:.0%} low or more; {cure}"
        )
    if not sampling.has_window:
        problems.warn(
            where,
            f"it is longer than the {phase.duration - phase.steady_after:g} s after steady_after, so MPE and"
            " RPE have no value; shorten it",
        )


def _warn(scenario: Scenario, problems: Problems) -> None:
    where = ("phases", scenario.name)
    if scenario.law.name in ("bdot", "b-pointing") and not scenario.previous:
        fastest = float(np.linalg.norm(np.abs(extremes(scenario, "initial.rate")).max(axis=0)))
        if fastest > 0.7 * (limit := bdot_rate_limit_rad_s(scenario)):
            problems.warn(
                (*where, "control_period"),
                f"the initial rate can reach {math.degrees(fastest):.0f} deg/s, and B-dot with this sampling"
                f" and delay spins the satellite up beyond {math.degrees(limit):.0f} deg/s; shorten the"
                " period or the delays",
            )
    if scenario.law.drives == ("magnetorquers",) and not scenario.on_bench:
        inclination = float(shape_of_orbit(*scenario.as_designed().orbit_state())[2][0])
        if math.sin(inclination) < math.sin(math.radians(20)):
            problems.warn(
                "orbit.inclination",
                "the orbit is within 20 deg of the equator, where the field hardly turns, so magnetorquers"
                " have little control about north",
            )
    if (
        scenario.estimator
        and scenario.estimator.name == "magnetometer-rate"
        and scenario.has("magnetometer.noise", "magnetometer.resolution")
    ):
        problems.warn(
            (*where, "estimator"),
            "magnetometer-rate differentiates the field twice, and a few nT of noise can ruin it; look at"
            " rate_estimate_error, or use kalman",
        )
    if (
        "kalman_field_noise" in scenario.parameters
        and (assumed_T := scenario.parameters["kalman_field_noise"].value) is not None
    ):
        real_T = math.hypot(
            scenario.nominal["magnetometer.noise"].max(),
            scenario.nominal["magnetometer.resolution"] / math.sqrt(12),
        )
        if assumed_T < 0.8 * real_T:
            problems.warn(
                (*where, "kalman_field_noise"),
                f"it is below the magnetometer's {real_T * 1e9:.0f} nT, so the filter will keep taking itself"
                " for lost; raise it",
            )
    if scenario.on_bench and scenario.estimator and scenario.estimator.name == "kalman":
        field_T = scenario.nominal.get("air_bearing.field")
        upright = (
            np.hypot(*field_T[:2]) < 0.05 * abs(field_T[2])
            if field_T is not None
            else np.sin(scenario.nominal["air_bearing.orbit_inclination"]) < 0.03
        )
        if upright:
            problems.warn(
                "air_bearing.field",
                "the field is vertical, so the Kalman filter cannot see turns about the vertical; tilt the"
                " field",
            )
    for dotted in scenario.dispersions:
        reasons = [why_no_effect(link, dotted) for link in scenario.chain]
        if all(reasons):
            problems.warn(
                ("dispersions", dotted), f"it has no effect on phase {scenario.name}: {reasons[-1]}"
            )


def review(scenario: Scenario, problems: Problems) -> None:
    _check_span(scenario, problems)
    _check_lifetime(scenario, problems)
    _check_sampling(scenario, problems)
    _check_window(scenario, problems)
    _warn(scenario, problems)
    if not problems.errors:  # these need hardware that makes sense
        warn_of_authority(scenario, problems)
        warn_of_far_gains(scenario, problems)

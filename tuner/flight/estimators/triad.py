"""TRIAD (Black 1964): the attitude in which one measured direction is exactly right, and the other as nearly as can be.

The directions are the Sun's and the field's. Without both, the last attitude is propagated at the measured rate.
"""

import math
from typing import Any

from tuner.flight.declared import given_value
from tuner.flight.guidance import BEFORE_A_FIX
from tuner.inputs.reporter import Reporter
from tuner.kernel.maths import norm, unit
from tuner.kernel.onboard import Craft, Estimate
from tuner.kernel.rotations import choose, compose, normalised, rotation_quaternion, to_body
from tuner.kernel.signals import Sensed
from tuner.kernel.simd import Mask, Quaternion, Vector, cross, dot, inline, lanes, vector, where
from tuner.kernel.timers import Instant, elapsed_s, set_instant
from tuner.model.gains import Fitted
from tuner.model.law import Estimator, Traits
from tuner.model.view import ScenarioView

LEAST_SINE = 0.1  # nearer than this, two directions fix no roll about them


@inline
def align(attitude: Quaternion, measured: Vector, expected: Vector, half_turn_axis: Vector) -> Quaternion:
    """Return the attitude after the shortest rotation that takes `expected` to `measured`, both unit vectors."""
    cosine = dot(measured, expected)
    correction = normalised(
        (where(cosine > -1.0 + 1e-12, cross(measured, expected), half_turn_axis), 1.0 + cosine)
    )
    return normalised(compose(correction, attitude))


@inline
def align_one(attitude: Quaternion, body: Vector, inertial: Vector) -> Quaternion:
    """Return the nearest attitude in which an inertial direction lies along a direction measured in body axes."""
    return align(
        attitude, unit(body), unit(to_body(attitude, inertial)), cross(unit(body), vector(0.36, 0.48, 0.8))
    )


@inline
def triad(sun: tuple[Vector, Vector], field: tuple[Vector, Vector], sun_first: Mask) -> Quaternion:
    """Return the attitude from two directions, each in body and in inertial axes. The first is matched exactly."""
    first = unit(where(sun_first, sun[0], field[0]))
    second = where(sun_first, field[0], sun[0])
    attitude = align_one((vector(0.0, 0.0, 0.0), lanes(1.0)), first, where(sun_first, sun[1], field[1]))
    expected = to_body(attitude, where(sun_first, field[1], sun[1]))
    return align(attitude, unit(cross(first, second)), unit(cross(first, expected)), first)


def step(sensed: Sensed, craft: Craft, gains: Any, memory: Any, estimate: Estimate) -> None:
    """Solve TRIAD where both directions are valid and far enough apart, and coast on the rate elsewhere."""
    if sensed.first:
        memory.attitude = vector(0.0, 0.0, 0.0), lanes(1.0)
    rotation_rad = (0.5 * gains.triad_coast * elapsed_s(memory.sampled, sensed.time_s)) * (
        sensed.rate_body_rad_s + memory.rate_rad_s
    )
    has_both = (sensed.sun_valid * sensed.field_valid > 0.0) & (
        norm(cross(sensed.sun_body, unit(sensed.field_body_T))) > LEAST_SINE
    )
    coasted = normalised(compose(rotation_quaternion(rotation_rad), memory.attitude))
    sun = (sensed.sun_body, sensed.model_sun_inertial)
    field = (sensed.field_body_T, sensed.model_field_inertial_T)
    sensed.attitude = memory.attitude = choose(
        has_both, triad(sun, field, gains.triad_sun_first > 0.5), coasted
    )
    sensed.attitude_valid = where(has_both, 1.0, 0.0)
    set_instant(memory.sampled, sensed.time_s)
    memory.rate_rad_s = sensed.rate_body_rad_s


def _defaults(scenario: ScenarioView) -> dict[str, Any]:
    accuracy = scenario.accuracy
    sun_rad = math.hypot(accuracy.sun_noise_rad, accuracy.sun_error_rad)
    field_T = math.hypot(accuracy.field_noise_T, accuracy.field_error_T, accuracy.model_error_T)
    has_rate = "rate" in scenario.measured or scenario.states("knowledge")
    return {
        "triad_sun_first": float(sun_rad < field_T / scenario.design.field_T),
        "triad_coast": float(has_rate),
    }


def _check(scenario: ScenarioView, problems: Reporter) -> None:
    if "sun" not in scenario.measured:
        problems.error(
            ("phases", scenario.name, "estimator"), "triad needs the Sun; add a [sun_sensors] section"
        )
    if given_value(scenario, "triad_coast") != 0 and not _defaults(scenario)["triad_coast"]:
        problems.error(
            ("phases", scenario.name, "triad_coast"),
            "there is no rate to coast on; add a [gyro], or remove it",
        )


TRIAD = Estimator(
    "triad",
    step,
    settings={
        "triad_sun_first": Fitted("", "1 makes the Sun the exact direction, and 0 the field.", high=1.0),
        "triad_coast": Fitted("", "1 coasts on the rate without a fix, and 0 holds the attitude.", high=1.0),
    },
    memory={"attitude": Quaternion, "sampled": Instant, "rate_rad_s": Vector},
    senses=("field", "field-model", "sun", "rate"),
    estimates=("attitude",),
    times_in_memory=("sampled.rest_s",),
    traits=Traits(check=_check, defaults=_defaults, estimates_in_single=True, cost_s=20e-9),
    equation=(
        "(a, b) = (sun, B) if triad_sun_first else (B, sun), as measured; (A, C) = the same from the on-board models\n"
        "q takes unit(A) to unit(a), and unit(cross(A, C)) to unit(cross(a, b))\n"
        f"without the Sun or the field, or if |cross(sun, unit(B))| <= {LEAST_SINE}: q, at first (0, 0, 0, 1), turns by\n"
        "  triad_coast * period * (w + w_previous) / 2, and attitude_valid = 0\n"
        f"{BEFORE_A_FIX}"
    ),
)

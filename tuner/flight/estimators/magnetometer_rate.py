"""The rate from three magnetometer samples (Carletta and Teofilatto 2018, eqs. 10, 11, 14 and 15)."""

import math
from typing import Any

import numpy as np

from tuner.flight.filters import filter_section, low_pass_section
from tuner.inputs.reporter import Reporter
from tuner.kernel.maths import TINY
from tuner.kernel.onboard import Craft, Estimate
from tuner.kernel.rotations import times
from tuner.kernel.signals import Sensed
from tuner.kernel.simd import Lanes, Vector, cross, dot, many, minimum, where
from tuner.model.design import Design
from tuner.model.gains import Setting, Values
from tuner.model.law import Estimator, Traits
from tuner.model.view import ScenarioView


def step(sensed: Sensed, craft: Craft, gains: Any, memory: Any, estimate: Estimate) -> None:
    """Estimate the body rate from the rotation of the field's change between samples, and low-pass filter it."""
    change_T = sensed.field_body_T - memory.last_field_T
    raw_rad_s = cross(change_T, memory.last_change_T) * (
        1.0 / (craft.period_s * dot(change_T, change_T) + TINY)
    )
    # The paper multiplies eq. 14 by the sampling rate, where it should divide.
    last_rad_s = memory.rate_rad_s
    raw_rad_s -= (gains.gyroscopic_term * craft.period_s) * times(
        craft.inverse_inertia, cross(last_rad_s, times(craft.inertia_kg_m2, last_rad_s))
    )
    raw_rad_s = where(memory.samples < 2.0, 0.0, raw_rad_s)
    memory.samples += 1.0
    memory.last_field_T = sensed.field_body_T
    memory.last_change_T = change_T
    memory.rate_rad_s = filter_section(
        gains.rate_section[0], gains.rate_section[1], gains.rate_section[2], memory.delays, 0, raw_rad_s
    )
    sensed.rate_body_rad_s = memory.rate_rad_s

    # The filter starts from zero, and has risen to the true rate after one period of its lowest cutoff.
    cutoff_Hz = minimum(gains.rate_cutoff.x, minimum(gains.rate_cutoff.y, gains.rate_cutoff.z))
    has_risen = (memory.samples - 2.0) * craft.period_s * cutoff_Hz >= 1.0
    sensed.rate_valid = where(has_risen, sensed.field_valid, 0.0)


def _prepare(values: Values, design: Design) -> Values:
    # Eq. 15 is a section with natural frequency and damping both sqrt(3), in units of the cutoff.
    warped = math.sqrt(3) * np.tan(np.pi * values["rate_cutoff"] * design.period_s)
    return {"rate_section": low_pass_section(warped, math.sqrt(3))}


def _check(scenario: ScenarioView, problems: Reporter) -> None:
    if scenario.has("magnetometer.noise", "magnetometer.resolution"):
        problems.warn(
            ("phases", scenario.name, "estimator"),
            "magnetometer-rate differentiates the field twice, and a few nT of noise can ruin it; look at"
            " rate_estimate_error, or use kalman",
        )


_SYMBOLS = (
    "In raw, w is the last estimate, at first zero, in rad/s. rate_section holds b0 for x, y and z,"
    " then a1, then a2: y[n] = b0 * (x[n] + 2 x[n-1] + x[n-2]) - a1 * y[n-1] - a2 * y[n-2], from rest"
)
MAGNETOMETER_RATE = Estimator(
    "magnetometer-rate",
    step,
    settings={
        "rate_cutoff": Setting(
            "Hz", "Cutoff of the Bessel filter, for each body axis.", size=3, low=1e-6, default=0.05
        ),
        "gyroscopic_term": Setting(
            "", "1 applies the correction of eq. 14, and 0 leaves it out.", high=1.0, default=1.0
        ),
    },
    derived={"rate_section": many(Vector, 3)},
    memory={
        "samples": Lanes,
        "last_field_T": Vector,
        "last_change_T": Vector,
        "rate_rad_s": Vector,
        "delays": many(Vector, 2),
    },
    prepare=_prepare,
    senses=("field",),
    needs_same_period=True,
    traits=Traits(check=_check, symbols=lambda target: [_SYMBOLS], uses_inertia=True),
    equation=(
        "d = B - B_previous; raw = cross(d, d_previous) / (period * dot(d, d))\n"
        "raw -= gyroscopic_term * period * inverse(J) * cross(w, J * w); raw = 0 on the first two samples\n"
        "w = raw through rate_section: (b0, a1, a2), each for x, y and z"
    ),
)

"""Linear margins of the laws that share a torque between wheels and coils.

Flight software allocates to all the wheels, failed or not. Of a commanded torque the body therefore gets

    (1 - split) M + split (I - b b'),   with M = A diag(working) pinv(A),

for the wheels' axes A and the field's direction b. The same controller acts on every axis, so the three-axis
loop falls apart into single loops, each with an eigenvalue of that matrix as its gain. These are the
characteristic loci. With failed wheels M need not be symmetric, and an eigenvalue can be complex.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from tuner.flight.margins import (
    bandwidth_separation,
    frequencies_rad_s,
    is_stable,
    least_margins,
    loop_margins,
    plant_responses,
)
from tuner.flight.three_axis import (
    PlantResponse,
    delivered_torque,
    matrix_margins,
    spanned_axes,
    wheel_response,
)
from tuner.model.design import Design
from tuner.model.gains import Values

# The 13 directions from a cube's centre through its faces, edges and corners, without their opposites.
_CUBE = np.array([corner for corner in itertools.product((-1, 0, 1), repeat=3) if corner > (0, 0, 0)])
_FIELD_DIRECTIONS = _CUBE / np.linalg.norm(_CUBE, axis=1, keepdims=True)
_ROUNDING = 1e-9


def _loop_gains(delivered: np.ndarray, split: float, response: np.ndarray) -> list[complex]:
    """Return the eigenvalues that bound the margins: the least, the greatest and the most lagging."""
    axis_count = np.linalg.matrix_rank(delivered, tol=_ROUNDING)
    # The margins are about the axes that the working wheels span, and the rest are left out.
    held = np.linalg.svd(delivered)[0][:, :axis_count]
    # One failed wheel has its extremes with the field along the principal axes of M.
    fields = _FIELD_DIRECTIONS @ np.linalg.eigh(delivered + delivered.T)[1].T
    across_field = np.eye(3) - fields[:, :, None] * fields[:, None, :]
    # Coils that give nothing and coils that give all bound those that are weak, failed or duty-cycled.
    coils = np.concatenate([across_field, [np.zeros((3, 3)), np.eye(3)]])
    gains = np.linalg.eigvals(held.T @ response @ ((1 - split) * delivered + split * coils) @ held).ravel()
    least = gains[np.abs(gains).argmin()]
    greatest = gains[np.abs(gains).argmax()]
    bounding = [complex(least.real, -abs(least.imag)), complex(greatest.real, -abs(greatest.imag))]
    lagging = gains[np.angle(gains).argmin()]
    if lagging.imag < -_ROUNDING * abs(greatest):
        bounding.append(lagging)
    return bounding


def _unless_unloading_is_unstable(
    margins: np.ndarray, frequency_rad_s: np.ndarray, loops: Sequence[tuple[np.ndarray, int]]
) -> np.ndarray:
    """Return the margins as they are, or with those of an unstable loop among these in their place."""
    for loop, integrators in loops:
        if margins[0] > 0 and not is_stable(loop, integrators):
            phase_margin_deg, gain_margin_dB, _ = loop_margins(frequency_rad_s, loop, integrators)
            return np.array([-abs(phase_margin_deg), -abs(gain_margin_dB), margins[2]])
    return margins


def shared_torque_margins(
    loops: Sequence[np.ndarray],
    integrators: Sequence[int],
    values: Values,
    design: Design,
    response: np.ndarray,
) -> Values:
    """Return the least margins in any direction, for each set of gains.

    `loops` are the single-axis loops at full authority, and `response` is the matrix by which the inertia
    multiplies them. The figures leave out the slower momentum loops, whose separation they give. If closing
    one of those makes the whole unstable, its negative margins take their place.
    """
    frequency_rad_s = frequencies_rad_s(design.period_s)
    rate_s, _ = plant_responses(frequency_rad_s, design)
    delivered = delivered_torque(design)
    wheel_gains = np.linalg.eigvals(delivered).real.round(9)
    wheel_gains = np.unique(wheel_gains[wheel_gains > 0])
    axis_gains = np.unique(np.linalg.eigvalsh(response)[[0, -1]])
    has_null_space = len(design.working_axes_body) > np.linalg.matrix_rank(design.working_axes_body)
    found = []
    for at, (loop, order) in enumerate(zip(loops, integrators, strict=True)):
        split = values["split"][at]
        gains = _loop_gains(delivered, split, response)
        least = np.min([loop_margins(frequency_rad_s, gain * loop, order) for gain in gains], axis=0)

        unloading = values["k_des"][at] * rate_s
        k_null = values["k_null"][at] if "k_null" in values else 0.0
        null_unloading = k_null * rate_s
        momentum_loops = [(null_unloading, 1)] if has_null_space and k_null else []
        for wheel_gain in wheel_gains:
            # What a failed wheel leaves out of the null-space torque no longer cancels, and unloads too.
            momentum = wheel_gain * unloading + (1 - wheel_gain) * null_unloading
            # Across the field, unloading takes back what the wheels gave, and leaves the coils' fraction.
            authority = split + (1 - split) * wheel_gain / (1 + momentum)
            momentum_loops.append((momentum, 1))
            momentum_loops += [(axis_gain * authority * loop, order) for axis_gain in axis_gains]
        found.append(_unless_unloading_is_unstable(least, frequency_rad_s, momentum_loops))
    phase_margin_deg, gain_margin_dB, bandwidth_rad_s = np.transpose(found)
    return {
        "phase_margin_deg": phase_margin_deg,
        "gain_margin_dB": gain_margin_dB,
        "bandwidth_rad_s": bandwidth_rad_s,
        "bandwidth_separation": bandwidth_separation(bandwidth_rad_s, values["k_des"]),
    }


def with_coupled_axes(
    single: Values, values: Values, design: Design, feedback: Callable[[int, PlantResponse], np.ndarray]
) -> Values:
    """Return the least of the single loops' margins and those of the three-axis loop, for each set of gains.

    `feedback(at, plant)` is the torque that one set of gains commands against each torque on the body. The coils
    count as giving nothing, and as giving their whole part as promptly as the wheels.
    """
    plant = wheel_response(design)
    delivered = delivered_torque(design)
    held = spanned_axes(delivered)
    found = []
    for at, split in enumerate(values["split"]):
        commanded = feedback(at, plant)
        authorities = ((1 - split) * delivered + coils * split * np.eye(3) for coils in (0, 1))
        loops = (held.T @ commanded @ authority @ held for authority in authorities)
        found.append(np.min([matrix_margins(plant.frequency_rad_s, loop) for loop in loops], axis=0))
    coupled = dict(
        zip(("phase_margin_deg", "gain_margin_dB", "bandwidth_rad_s"), np.transpose(found), strict=True)
    )
    return least_margins([single, {**single, **coupled}])

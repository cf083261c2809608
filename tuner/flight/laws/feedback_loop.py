"""The linear loop of `wheel-feedback`, opened at the commanded torque.

It has the sampling, the wheels' delay and lag, the filters, the flexible modes and any failed wheels. The wheels answer
the torque of unloading, so that stays out of it.
"""

from collections.abc import Mapping

import numpy as np

from tuner.flight.filters import biquad_response, low_pass_biquad, notch_biquad
from tuner.flight.margins import bandwidth_separation, integral_response_s
from tuner.flight.three_axis import delivered_torque, matrix_margins, spanned_axes, wheel_response
from tuner.model.design import Design
from tuner.model.gains import Values


def filter_coefficients(values: Values, design: Design) -> Values:
    """Return the numerator and the denominator of the low-pass filter and of the notch, for each set of gains."""
    centre_Hz = values["notch_frequency"]
    width_Hz = np.where(values["notch_width"] > 0, values["notch_width"], centre_Hz / 2)
    low_pass_b, low_pass_a = low_pass_biquad(values["filter_cutoff"], design.period_s)
    notch_b, notch_a = notch_biquad(centre_Hz, width_Hz, design.period_s)
    return {"low_pass_b": low_pass_b, "low_pass_a": low_pass_a, "notch_b": notch_b, "notch_a": notch_a}


class _Loop:
    """The parts of the loop that do not depend on the gains."""

    def __init__(self, design: Design, notch_Hz: float) -> None:
        plant = wheel_response(design, [2 * np.pi * notch_Hz] if notch_Hz else [])
        delivered = delivered_torque(design)
        self._held = spanned_axes(delivered)
        self.frequency_rad_s = plant.frequency_rad_s
        self._z = np.exp(1j * plant.frequency_rad_s * design.period_s)
        self._integral_s = integral_response_s(plant.frequency_rad_s, design.period_s)[:, None, None]
        roll_axis = np.array(design.roll_axis_body or (0.0, 0.0, 0.0))
        self._rate = plant.rate @ delivered @ self._held
        self._angle = (np.eye(3) - np.outer(roll_axis, roll_axis)) @ plant.angle @ delivered @ self._held

    def of(self, values: Values, at: int) -> np.ndarray:
        """Return the loop's matrix at each frequency, for one row of the gains and their filters."""
        k_p, k_d, k_i = (values[name][at][:, None] for name in ("k_p", "k_d", "k_i"))
        loop = k_d * self._rate + (k_p + k_i * self._integral_s) * self._angle
        for name, frequency in (("low_pass", "filter_cutoff"), ("notch", "notch_frequency")):
            if values[frequency][at]:
                loop *= biquad_response(values[f"{name}_b"][at], values[f"{name}_a"][at], self._z)[
                    :, None, None
                ]
        return loop if self._held.shape[1] == 3 else self._held.T @ loop


def open_loop(values: Mapping[str, np.ndarray], design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies in rad/s and the loop's matrices, for the first set of gains."""
    loop = _Loop(design, float(values["notch_frequency"][0]))
    return loop.frequency_rad_s, loop.of({**values, **filter_coefficients(values, design)}, 0)


def margins(values: Values, design: Design) -> Values:
    """Return the margins of each set of gains."""
    values = {**values, **filter_coefficients(values, design)}
    loops = {notch_Hz: _Loop(design, notch_Hz) for notch_Hz in set(values["notch_frequency"].tolist())}
    found = []
    for at, notch_Hz in enumerate(values["notch_frequency"].tolist()):
        loop = loops[notch_Hz]
        found.append(matrix_margins(loop.frequency_rad_s, loop.of(values, at)))
    # An axis without any gain drifts, so it has no margin, though no locus comes near -1.
    has_every_axis = (values["k_p"] + values["k_d"] > 0).all(axis=1)
    phase_margin_deg, gain_margin_dB, bandwidth_rad_s = np.transpose(found) * has_every_axis
    unloading_per_s = values["k_unload"] if "k_unload" in values else np.zeros(len(found))
    return {
        "phase_margin_deg": phase_margin_deg,
        "gain_margin_dB": gain_margin_dB,
        "bandwidth_rad_s": bandwidth_rad_s,
        "bandwidth_separation": bandwidth_separation(bandwidth_rad_s, unloading_per_s),
    }

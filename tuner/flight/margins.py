"""Stability margins of a sampled single-axis attitude loop."""

from collections.abc import Mapping

import numpy as np

_POINTS = 4000
MOST_DB = 99.0  # stands for "no limit"


def frequencies_rad_s(period_s: float) -> np.ndarray:
    return np.geomspace(1e-7, 1.0, _POINTS) * np.pi / period_s


def delayed(frequency_rad_s: np.ndarray, period_s: float, delay_s: float) -> np.ndarray:
    """What a delay does to the sampled rate: a part of a period shares each command between two samples."""
    whole, part = divmod(delay_s / period_s, 1)
    back = np.exp(-1j * frequency_rad_s * period_s)
    return back**whole * (1 - part + part * back)


def _at_crossings(level: np.ndarray, value: np.ndarray) -> np.ndarray:
    """`value` wherever `level` passes through zero."""
    at = np.flatnonzero(level[:-1] * level[1:] < 0)
    return value[at] + (value[at + 1] - value[at]) * level[at] / (level[at] - level[at + 1])


def loop_margins(
    frequency_rad_s: np.ndarray, loop: np.ndarray, integrators: int
) -> tuple[float, float, float]:
    """Phase margin in deg, gain margin in dB (up or down, whichever is less) and bandwidth in rad/s.

    An unstable loop has negative margins.
    """
    gain_dB = 20 * np.log10(np.abs(loop) + 1e-300)
    phase_deg = np.degrees(np.unwrap(np.angle(loop)))
    phase_deg -= 360 * np.round((phase_deg[0] + 90 * integrators) / 360)
    at_unit_gain = _at_crossings(gain_dB, phase_deg + 180)
    phase_margin = float(at_unit_gain.min()) if at_unit_gain.size else -180.0
    at_half_turn = _at_crossings(phase_deg + 180 - 1e-6, gain_dB)
    if abs(phase_deg[-1] + 180) < 1e-3:
        at_half_turn = np.append(at_half_turn, gain_dB[-1])
    gain_margin = float(np.abs(at_half_turn).min(initial=MOST_DB))
    passed = np.flatnonzero(np.abs(loop / (1 + loop)) >= np.sqrt(0.5))
    bandwidth = float(frequency_rad_s[passed[-1]]) if passed.size else 0.0
    return phase_margin, float(np.copysign(gain_margin, phase_margin)), bandwidth


def worst_margins(
    loops: list[np.ndarray],
    frequency_rad_s: np.ndarray,
    integrators: list[int],
    split: np.ndarray,
    k_des: np.ndarray,
) -> dict[str, np.ndarray]:
    """Across the field the loop has its full gain; along it, the coils' share is missing."""
    found = np.array(
        [
            np.min(
                [loop_margins(frequency_rad_s, authority * loop, order) for authority in (1.0, 1.0 - share)],
                axis=0,
            )
            for loop, order, share in zip(loops, integrators, split, strict=True)
        ]
    )
    return {
        "phase_margin_deg": found[:, 0],
        "gain_margin_dB": found[:, 1],
        "bandwidth_rad_s": found[:, 2],
        "bandwidth_separation": np.minimum(found[:, 2] / np.maximum(k_des, 1e-300), 1e9),
    }


def shortfall(
    found: Mapping[str, np.ndarray], phase_rad: float, gain_dB: float, separation: float
) -> np.ndarray:
    """Zero where the margins reach these, and growing with the distance from them."""
    least = {
        "phase_margin_deg": np.degrees(phase_rad),
        "gain_margin_dB": gain_dB,
        "bandwidth_separation": separation,
    }
    return np.sum(
        [np.maximum(limit - found[name], 0) / max(limit, 1) for name, limit in least.items()], axis=0
    )

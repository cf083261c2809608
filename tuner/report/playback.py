"""Packs a phase's playback.parquet for playback.js, within the page's allowance of bytes."""

import base64
import json
from typing import Any, NamedTuple

import numpy as np

from tuner.report.keyframes import RecordedMotion, choose_keyframes
from tuner.results.reader import Results
from tuner.results.schema import Playback

_PAGE_BYTES = 880_000  # for all phases' data; the script and the controls bring it to less than 1 MB
_MOST_PLAYERS = 24  # More would leave each too few rows to be worth watching.
_BYTES_PER_NUMBER = 1.7  # a first guess, in base 64
_LEAST_ROWS = 16
_DIRECTION_STEP = 2e-4  # 0.01 deg
_ATTITUDE_STEP = 5e-5  # 0.006 deg
_RATE_STEP_RAD_S = 1e-6
_TIME_STEP_S = 1e-5


class PlaybackChannel(NamedTuple):
    """One quantity at every row, and the step to which it is rounded."""

    values: np.ndarray
    step: float


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.divide(vectors, lengths, out=np.zeros_like(vectors), where=lengths > 0)


def _channels(table: Any, scene: Playback) -> dict[str, PlaybackChannel]:
    """Return all that the player reads, under the names that it has there."""

    def read(pattern: str, parts: str = "xyz") -> np.ndarray:
        return table[[pattern.format(part) for part in parts]].to_numpy(float)

    def column(name: str) -> np.ndarray:
        # The pointing error is NaN in a mode without a target, where the player shows none.
        return np.nan_to_num(table[name].to_numpy(float))

    channels = {
        "time_s": PlaybackChannel(column("t_s"), _TIME_STEP_S),
        "attitude": PlaybackChannel(_unit(read("q{}", "1234")), _ATTITUDE_STEP),
        "rate_rad_s": PlaybackChannel(read("w_{}_rad_s"), _RATE_STEP_RAD_S),
    }
    directions = {"sun": read("sun_{}"), "field": read("b_{}_T")}
    if earth := scene["earth"]:
        position_m = read("r_{}_m")
        directions |= {"zenith": position_m, "orbit_normal": np.cross(position_m, read("v_{}_m_s"))}
        channels["radius_m"] = PlaybackChannel(np.linalg.norm(position_m, axis=1), 1000.0)
        channels["eclipse"] = PlaybackChannel(column("sunlit_fraction") <= 0.5, 1)
        for at in range(len(earth["sites"])):
            if f"site_{at}_in_view" in table:
                channels[f"site_{at}_in_view"] = PlaybackChannel(column(f"site_{at}_in_view") > 0, 1)
    if scene["modes"]:
        channels["mode"] = PlaybackChannel(column("mode_index").astype(int), 1)
    if any(scene["targets"]):
        directions["target"] = read("target_{}")
        channels["error_deg"] = PlaybackChannel(column("error_deg"), 1e-4)
    for at in range(len(scene["cones"])):
        directions[f"cone_{at}_center"] = read(f"cone_{at}_center_{{}}")
        channels[f"cone_{at}_half_angle_deg"] = PlaybackChannel(column(f"cone_{at}_half_angle_deg"), 1e-2)
        channels[f"cone_{at}_margin_deg"] = PlaybackChannel(column(f"cone_{at}_margin_deg"), 1e-4)
        channels[f"cone_{at}_violated"] = PlaybackChannel(column(f"cone_{at}_margin_deg") < 0, 1)
    return channels | {
        name: PlaybackChannel(_unit(each), _DIRECTION_STEP) for name, each in directions.items()
    }


def _is_state(channel: PlaybackChannel) -> bool:
    return channel.values.dtype.kind != "f"


def _orbit_rate_rad_s(table: Any, scene: Playback) -> np.ndarray:
    if not scene["earth"]:
        return np.zeros(len(table))
    position_m = table[["r_x_m", "r_y_m", "r_z_m"]].to_numpy(float)
    velocity_m_s = table[["v_x_m_s", "v_y_m_s", "v_z_m_s"]].to_numpy(float)
    return np.linalg.norm(np.cross(position_m, velocity_m_s), axis=1) / (position_m**2).sum(axis=1)


def _motion(channels: dict[str, PlaybackChannel], orbit_rate_rad_s: np.ndarray) -> RecordedMotion:
    time_s = channels["time_s"].values
    zeros = np.zeros(len(time_s))
    return RecordedMotion(
        time_s,
        channels["attitude"].values,
        channels["rate_rad_s"].values,
        np.stack([each.values for each in channels.values() if each.step == _DIRECTION_STEP], axis=1),
        np.stack([zeros, *(each.values for each in channels.values() if _is_state(each))], axis=1),
        error.values if (error := channels.get("error_deg")) else zeros,
        orbit_rate_rad_s,
    )


def _extreme_rows(channels: dict[str, PlaybackChannel]) -> list[int]:
    """Return the rows that a reviewer will look for: the highest rate, the largest error, each cone's least margin."""
    rows = [np.linalg.norm(channels["rate_rad_s"].values, axis=1).argmax()]
    rows += [each.values.argmax() for name, each in channels.items() if name == "error_deg"]
    rows += [each.values.argmin() for name, each in channels.items() if name.endswith("_margin_deg")]
    return [int(row) for row in rows]


def _packed(channel: PlaybackChannel) -> dict[str, Any]:
    """Return a channel as its changes from row to row, in steps.

    A change is doubled, and made odd if it is negative. It is then written in bytes of seven bits, lowest first, with
    the eighth bit set in all but the last. So a quantity that moves slowly takes one byte a row.
    """
    steps = np.round(channel.values / channel.step).astype(np.int64).reshape(len(channel.values), -1)
    changes = np.diff(steps, axis=0, prepend=0).ravel()
    folded = 2 * np.abs(changes) - (changes < 0)
    shifted = folded[:, None] >> np.arange(0, max(int(folded.max()).bit_length(), 1), 7)
    is_written = shifted > 0
    is_written[:, 0] = True
    written = ((shifted & 127) | (shifted > 127) << 7)[is_written].astype(np.uint8)
    return {
        "step": channel.step,
        "width": steps.shape[1],
        "held": _is_state(channel),
        "bytes": base64.b64encode(written.tobytes()).decode(),
    }


def _title(results: Results, phase: str, scene: Playback) -> str:
    if scene["case"] is None:
        return "The nominal case"
    if "worst" in results._phase_summary(phase):
        return f"The campaign's worst case, number {scene['case']}"
    return f"Case {scene['case']}"


def playback_data(results: Results, phase: str) -> dict[str, Any] | None:
    """Return what the `player` macro needs for a phase, or None if the folder has no playback of it."""
    played = [name for name in results.phases if "playback" in results._phase_summary(name)][:_MOST_PLAYERS]
    if phase not in played or (table := results._tables("playback", [phase]).get(phase)) is None:
        return None
    scene = results._phase_summary(phase)["playback"]
    # The last rows of a case that diverged can hold any number.
    is_sound = np.isfinite(table.drop(columns="error_deg", errors="ignore").to_numpy(float)).all(axis=1)
    is_sound &= np.abs(table[["w_x_rad_s", "w_y_rad_s", "w_z_rad_s"]].to_numpy()).max(axis=1) < 1e6
    table = table[np.logical_and.accumulate(is_sound)]
    if len(table) < 2:
        return None
    channels = _channels(table, scene)
    motion = _motion(channels, _orbit_rate_rad_s(table, scene))
    allowed_bytes = _PAGE_BYTES / len(played)
    numbers_per_row = sum(each.values[0].size for each in channels.values())
    most = int(allowed_bytes / (_BYTES_PER_NUMBER * numbers_per_row))
    while most >= _LEAST_ROWS:
        rows, interpolations = choose_keyframes(motion, most, _extreme_rows(channels))
        kept = {name: PlaybackChannel(each.values[rows], each.step) for name, each in channels.items()}
        kept["interpolation"] = PlaybackChannel(interpolations, 1)
        data = {
            "title": _title(results, phase, scene),
            "scene": scene,
            "channels": {name: _packed(each) for name, each in kept.items()},
        }
        if (size_bytes := len(json.dumps(data))) <= allowed_bytes:
            return data
        most = int(0.97 * len(rows) * allowed_bytes / size_bytes)
    return None

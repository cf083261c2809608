"""Writes a history's attitude for other tools: as a CCSDS Attitude Ephemeris Message, or as an STK attitude file."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tuner.environment.clock import to_datetime, to_datetime64
from tuner.errors import InputError, listed, suggest
from tuner.export.write import refuse_own_file
from tuner.inputs.dates import MONTHS
from tuner.results.checksums import table_name
from tuner.results.commands import command_line
from tuner.results.files import write_new
from tuner.results.reader import Results
from tuner.results.schema import History

DEFAULT_NAMES = {"aem": "attitude.aem", "stk": "attitude.a"}
_MOST_STEP_DEG = 30.0  # Readers interpolate between rows, which goes wrong over larger turns.
_SAME_TIME_S = 1e-5


class AttitudeSegment(NamedTuple):
    """One phase's attitudes, from GCRS to the body with the scalar last."""

    phase: str
    history: History
    epoch_s: np.ndarray
    attitude: np.ndarray
    rate_rad_s: np.ndarray  # its magnitude
    simulated: datetime

    @property
    def title(self) -> str:
        """Return which phase and case this is."""
        case = "the nominal case" if self.history["case"] is None else f"case {self.history['case']}"
        return _plain(f"Phase {self.phase}, {case}, status {self.history['status']}.")

    def before(self, epoch_s: float) -> "AttitudeSegment":
        """Return the rows before an epoch."""
        rows = self.epoch_s < epoch_s - _SAME_TIME_S
        return self._replace(
            epoch_s=self.epoch_s[rows], attitude=self.attitude[rows], rate_rad_s=self.rate_rad_s[rows]
        )


def _plain(text: str) -> str:
    """Return text as both formats allow it: one short line of ASCII."""
    return re.sub(r"[^ -~]", "_", text)[:200]


def _start_epoch_s(results: Results, phase: str, history: History) -> float:
    inputs = results.manifest["inputs"][phase]
    if "orbit.epoch" not in inputs["nominal"] or "air_bearing.offset" in inputs["nominal"]:
        raise InputError(
            f"phase {phase} is on an air bearing, so its attitude has no date and no inertial frame; read"
            " trajectory.parquet instead"
        )
    if "start_epoch_s" in history:
        return history["start_epoch_s"]
    if history["case"] is not None and "orbit.epoch" in inputs["dispersions"]:
        raise InputError(
            f"{results.path}: an earlier release did not store this case's epoch; simulate it again"
        )
    return float(inputs["nominal"]["orbit.epoch"]) + (history["metrics"].get("start_time_s") or 0.0)


def _segment(results: Results, phase: str) -> AttitudeSegment | None:
    """Return a phase's history, or else the worst case of its run, or None if it has neither."""
    summary = results._phase_summary(phase)
    name, history = (
        ("trajectory", summary["simulate"]) if "simulate" in summary else ("worst", summary.get("worst"))
    )
    table = results._tables(name, [phase]).get(phase)
    if history is None or table is None or len(table) < 2:
        return None
    return AttitudeSegment(
        phase,
        history,
        _start_epoch_s(results, phase, history) + table["t_s"].to_numpy(),
        table[["q1", "q2", "q3", "q4"]].to_numpy(),
        np.linalg.norm(table[[f"w_{axis}_rad_s" for axis in "xyz"]], axis=1),
        datetime.fromtimestamp((results.path / table_name(phase, name)).stat().st_mtime, UTC),
    )


def _segments(results: Results, phases: Sequence[str]) -> list[AttitudeSegment]:
    """Return the histories of one phase, or of a chain of phases, each up to its hand-over."""
    for phase in phases:
        if phase not in results.phases:
            raise InputError(
                f"--phase {phase}: the folder has no such phase; {suggest(phase, results.phases)}"
            )
    found = [
        own
        for phase in results.phases
        if (not phases or phase in phases) and (own := _segment(results, phase))
    ]
    if not found:
        again = command_line(
            ["simulate", *results.manifest.get("mission_arguments", ["MISSION"]), "--gains", results.path]
        )
        raise InputError(
            f"{results.path}: it holds no history to export; make one with `{again}`, and export that folder"
        )
    for first, second in pairwise(found):
        start = results.manifest["inputs"][second.phase]["settings"]["start"] or {}
        if start.get("after") != first.phase or first.history["case"] != second.history["case"]:
            raise InputError(
                f"--phase: the histories of {listed([first.phase, second.phase])} do not follow on from one another;"
                f" choose one, like --phase {second.phase}"
            )
    handed_over = [first.before(second.epoch_s[0]) for first, second in pairwise(found)]
    return [segment for segment in [*handed_over, found[-1]] if len(segment.epoch_s) > 1]


def _continuous(attitude: np.ndarray) -> np.ndarray:
    """Return the same attitudes without changes of sign, which a reader's interpolation would take for a turn."""
    flips = np.cumsum((attitude[1:] * attitude[:-1]).sum(axis=1) < 0)
    return attitude * np.append(1, (-1) ** flips)[:, None]


def _rows(times: Sequence[Any], attitude: np.ndarray) -> list[str]:
    return [
        f"{time} {x:+.12f} {y:+.12f} {z:+.12f} {scalar:+.12f}"
        for time, (x, y, z, scalar) in zip(times, _continuous(attitude), strict=True)
    ]


def _provenance(results: Results) -> str:
    manifest = results.manifest
    return (
        f"Simulated by adcs-tuner {manifest['tool_version']}, mission fingerprint {manifest['mission_fingerprint']},"
        f" seed {manifest['seed']}."
    )


def aem_text(results: Results, segments: list[AttitudeSegment]) -> str:
    """Return an AEM of version 1, which readers of either version take, with a segment for each phase."""
    lines = [
        "CCSDS_AEM_VERS = 1.0",
        f"COMMENT {_provenance(results)}",
        f"CREATION_DATE = {max(segment.simulated for segment in segments):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = ADCS-TUNER",
    ]
    for segment in segments:
        dates = np.datetime_as_string(to_datetime64(segment.epoch_s)).tolist()
        lines += [
            "",
            "META_START",
            f"COMMENT {segment.title}",
            f"OBJECT_NAME = {_plain(results.manifest['mission'])}",
            "OBJECT_ID = UNKNOWN",
            "REF_FRAME_A = GCRF",
            "REF_FRAME_B = SC_BODY_1",
            "ATTITUDE_DIR = A2B",
            "TIME_SYSTEM = UTC",
            f"START_TIME = {dates[0]}",
            f"STOP_TIME = {dates[-1]}",
            "ATTITUDE_TYPE = QUATERNION",
            "QUATERNION_TYPE = LAST",
            "META_STOP",
            "",
            "DATA_START",
            *_rows(dates, segment.attitude),
            "DATA_STOP",
        ]
    return "\n".join([*lines, ""])


def stk_text(results: Results, segments: list[AttitudeSegment]) -> str:
    """Return an STK attitude file, with the phases one after the other."""
    epoch_s = np.concatenate([segment.epoch_s for segment in segments])
    start = to_datetime(epoch_s[0])
    times = [f"{time_s:.6f}" for time_s in epoch_s - epoch_s[0]]
    lines = [
        "stk.v.11.0",
        f"# {_provenance(results)}",
        *(f"# {segment.title}" for segment in segments),
        "BEGIN Attitude",
        f"NumberOfAttitudePoints {len(times)}",
        f"ScenarioEpoch {start.day} {MONTHS[start.month - 1].title()} {start:%Y %H:%M:%S.%f}",
        "InterpolationOrder 1",
        "CentralBody Earth",
        "CoordinateAxes ICRF",
        "AttitudeTimeQuaternions",
        *_rows(times, np.concatenate([segment.attitude for segment in segments])),
        "END Attitude",
    ]
    return "\n".join([*lines, ""])


def _warnings(segments: list[AttitudeSegment]) -> list[str]:
    found = []
    for segment in segments:
        if segment.history["status"] != "ok":
            found.append(
                f"phase {segment.phase}: the history ends early, with status {segment.history['status']}"
            )
        step_deg = np.degrees(segment.rate_rad_s[:-1] * np.diff(segment.epoch_s)).max()
        if step_deg > _MOST_STEP_DEG:
            found.append(
                f"phase {segment.phase}: the body turns by up to {step_deg:.0f} deg between two rows, so a reader will"
                " interpolate poorly; simulate with a shorter simulation.record_every"
            )
    return found


def export_attitude(
    results: Results, form: str, out: Path | None = None, phases: Sequence[str] = (), overwrite: bool = False
) -> dict[str, Any]:
    """Write a folder's history in one format, and return what `--json` prints."""
    segments = _segments(results, phases)
    out = out or results.path / "export" / DEFAULT_NAMES[form]
    path = out / DEFAULT_NAMES[form] if out.is_dir() else out
    refuse_own_file(results, path)
    write_new({path: (aem_text if form == "aem" else stk_text)(results, segments).encode()}, overwrite)
    return {
        "command": "export",
        "files": [path],
        "histories": [segment.title for segment in segments],
        "rows": sum(len(segment.epoch_s) for segment in segments),
        "warnings": _warnings(segments),
    }

"""Cuts a log into short arcs, and lays their inputs and measurements out as tables."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tuner import quaternions
from tuner.fitting.kinematics import attitude_steps_rad, gyro_rotations_rad
from tuner.fitting.plan import Plan, clocks
from tuner.fitting.samples import at_times, nearest, some_rows, usual_interval_s
from tuner.fitting.surroundings import LogSurroundings
from tuner.kernel.layout import STENCIL
from tuner.simulation.tracks import node_spacing_s
from tuner.telemetry.log import Channel, Log

FEWEST_SAMPLES = 6  # in an arc
# The parts of an arc's starting state. The drift is in sigmas. The rotation corrects a logged attitude, and is
# absent without one. The speeds of wheels that follow torque commands come last.
RATE = slice(0, 3)
DRIFT = slice(3, 6)
ROTATION = slice(6, 9)
_JUMP_RAD = math.radians(5)  # An attitude step that the gyro misses by more than this ends an arc.
_BLOCK_ROWS = 50_000  # A long log is searched in blocks, to need no copies of it.


class Measured(NamedTuple):
    """One channel's samples in each arc, padded to the arc that has the most."""

    steps: np.ndarray  # (arcs, samples): when, counted in steps from the arc's start
    values: np.ndarray  # (arcs, samples, components)
    valid: np.ndarray


@dataclass(frozen=True)
class Arcs:
    """A set of arcs, with the inputs that drive the replay and the measurements that it must match.

    Each input has the shape (arcs, steps + 1, ...).
    """

    start_s: np.ndarray
    length_s: np.ndarray
    dipole_A_m2: np.ndarray
    field_T: np.ndarray  # the nearest reading, with the sensor's known response undone
    field_ahead_s: np.ndarray  # how long after the step it was taken
    wheels: np.ndarray  # speeds in rad/s, or torques in N m
    nodes: np.ndarray | None
    measured: Mapping[str, Measured]
    first_attitude: np.ndarray
    first_guess: np.ndarray  # of the starting state

    def __len__(self) -> int:
        return len(self.start_s)


def _gyro_misses_rad(log: Log, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the gyro misses the attitude's step after each row, and how far it turns in that step."""
    attitude = log.channels["attitude"]
    by_gyro_rad = gyro_rotations_rad(log.channels["rate"], attitude.time_s[rows], attitude.time_s[rows + 1])
    miss_rad = attitude_steps_rad(attitude.values, rows) - by_gyro_rad
    return np.linalg.norm(miss_rad, axis=1), np.linalg.norm(by_gyro_rad, axis=1)


def _breaks_s(log: Log, name: str) -> Iterator[np.ndarray]:
    """Yield the starts and the ends of the intervals in which a channel cannot be replayed."""
    channel = log.channels[name]
    time_s = channel.time_s
    usual_s = usual_interval_s(channel)
    # A missing command is an unknown torque. Between readings, the simulation itself carries on.
    longest_s = 3.5 * usual_s if name in ("dipole", "wheel_torque") else max(5.5 * usual_s, 10.0)
    can_jump = name == "attitude" and "rate" in log.channels
    usual_miss_rad = np.median(_gyro_misses_rad(log, some_rows(channel))[0]) if can_jump else 0.0
    yield np.array([[-np.inf, time_s[0]], [time_s[-1], np.inf]])
    for first in range(0, len(time_s) - 1, _BLOCK_ROWS):
        rows = np.arange(first, min(first + _BLOCK_ROWS, len(time_s) - 1))
        broken = time_s[rows + 1] - time_s[rows] > longest_s
        if can_jump:
            miss_rad, turn_rad = _gyro_misses_rad(log, rows)
            broken |= miss_rad > _JUMP_RAD + 0.5 * turn_rad + 5 * usual_miss_rad
        yield np.stack([time_s[rows[broken]], time_s[rows[broken] + 1]], axis=1)


def unbroken_s(log: Log, plan: Plan) -> np.ndarray:
    """Return the start and the end of each interval in which all the channels run, with the shape (intervals, 2)."""
    names = [name for name in log.channels if name != "wheel_torque" or plan.wheels == "torques"]
    breaks_s = np.concatenate([log.left_out_s, *(part for name in names for part in _breaks_s(log, name))])
    breaks_s = breaks_s[np.argsort(breaks_s[:, 0], kind="stable")]
    starts_s = np.maximum.accumulate(breaks_s[:-1, 1])
    ends_s = breaks_s[1:, 0]
    return np.stack([starts_s, ends_s], axis=1)[starts_s < ends_s]


def cut(log: Log, plan: Plan, intervals_s: np.ndarray, span_s: float) -> np.ndarray:
    """Divide intervals into arcs of at most about `span_s`, and return each arc's start and end.

    An arc starts on a sample of the commands, so that their timing is kept.
    """
    clock = next(log.channels[name] for name in clocks(plan.wheels) if name in log.channels).time_s
    bounds_s = [np.empty((0, 2))]
    for start_s, end_s in intervals_s:
        edges = np.linspace(start_s, end_s, math.ceil((end_s - start_s) / span_s) + 1)
        edges[:-1] = clock[np.minimum(np.searchsorted(clock, edges[:-1] - 1e-9), len(clock) - 1)]
        bounds_s.append(np.stack([edges[:-1], edges[1:]], axis=1))
    arcs = np.concatenate(bounds_s)
    return arcs[np.diff(np.searchsorted(log.channels[plan.main].time_s, arcs))[:, 0] >= FEWEST_SAMPLES]


def _measured(channel: Channel, bounds_s: np.ndarray, step_s: float) -> Measured:
    first, stop = np.searchsorted(channel.time_s, bounds_s - 1e-6 * step_s).T
    rows = first[:, None] + np.arange(max((stop - first).max(), 1))
    valid = rows < stop[:, None]
    rows = np.minimum(rows, len(channel.time_s) - 1)
    steps = np.round((channel.time_s[rows] - bounds_s[:, :1]) / step_s, 4)
    return Measured(np.where(valid, steps, 0), channel.values[rows], valid)


def _commands(log: Log, plan: Plan, name: str, section: str, time_s: np.ndarray) -> np.ndarray:
    """Return the command at each step.

    If the step is not the control period, it is the command at the middle of the step, with the delay included.
    """
    if not plan.keeps_timing:
        held_s = min(
            plan.scenario.phase.control_period * (plan.coil_duty_factor if name == "dipole" else 1),
            plan.step_s,
        )
        time_s = time_s + (plan.step_s - held_s) / 2 - plan.scenario.nominal[f"{section}.delay"]
    return at_times(log.channels[name], time_s)


def true_field(log: Log, plan: Plan) -> Log:
    """Return the log with the magnetometer's delay and the coils' own field removed, as far as the mission knows them."""
    field = log.channels.get("field")
    nominal = plan.scenario.nominal
    if field is None:
        return log
    time_s = field.time_s - nominal["magnetometer.delay"] if nominal["magnetometer.delay"] else field.time_s
    values = field.values
    if (
        "dipole" in log.channels
        and plan.scenario.design.duty_cycle == 1
        and nominal["magnetometer.coil_coupling"].any()
    ):
        before_s = time_s - plan.scenario.phase.control_period - nominal["magnetorquers.delay"]
        own_T = np.dot(at_times(log.channels["dipole"], before_s), nominal["magnetometer.coil_coupling"].T)
        values = values - own_T @ plan.responses["magnetometer"].T
    return replace(log, channels=log.channels | {"field": Channel(time_s, values, field.source)})


def _first_rate_rad_s(log: Log, plan: Plan, start_s: np.ndarray) -> np.ndarray:
    channel = log.channels[plan.main]
    rows = np.minimum(
        np.searchsorted(channel.time_s, start_s)[:, None] + np.arange(5), len(channel.time_s) - 2
    )
    spans_s = (channel.time_s[rows + 1] - channel.time_s[rows])[..., None]
    if plan.main == "rate":
        return np.median(channel.values[rows[:, :3]], axis=1)
    if plan.main == "attitude":
        return np.median(attitude_steps_rad(channel.values, rows) / spans_s, axis=1)
    # dB/dt = B x w, by least squares: the rotation about the field shows only as the field moves on.
    middle = (channel.values[rows + 1] + channel.values[rows]) / 2
    change = np.diff(channel.values, axis=0)[rows] / spans_s
    crossing = -np.cross(middle[:, :, None], np.eye(3)).reshape(len(start_s), -1, 3)
    return (np.linalg.pinv(crossing, rcond=0.02) @ change.reshape(len(start_s), -1, 1))[..., 0]


def lay_out(log: Log, plan: Plan, surroundings: LogSurroundings | None, bounds_s: np.ndarray) -> Arcs:
    """Return the arcs between `bounds_s`, resampled to the plan's step, with a first guess of each starting state."""
    channels = log.channels
    start_s = bounds_s[:, 0]
    length_s = bounds_s[:, 1] - bounds_s[:, 0]
    time_s = start_s[:, None] + plan.step_s * np.arange(math.ceil(length_s.max() / plan.step_s) + 2)
    zeros = np.zeros((*time_s.shape, 3))
    field_T = zeros
    ahead_s = zeros[..., 0]
    wheels = zeros[..., :0]
    if "field" in channels:
        rows = nearest(channels["field"], time_s)
        field_T = channels["field"].values[rows] @ np.linalg.inv(plan.responses["magnetometer"]).T
        ahead_s = channels["field"].time_s[rows] - time_s
    guess = [_first_rate_rad_s(log, plan, start_s), zeros[:, 0]]  # the rate and the drift
    if "attitude" in channels:
        guess.append(zeros[:, 0])  # the rotation
    if plan.wheels == "torques":
        wheels = _commands(log, plan, "wheel_torque", "wheels", time_s)
        guess.append(
            at_times(channels["wheel_speed"], start_s) if "wheel_speed" in channels else 0 * wheels[:, 0]
        )
    elif plan.wheels:
        wheels = at_times(channels["wheel_speed"], time_s)
    attitude = np.tile([0.0, 0.0, 0.0, 1.0], (len(start_s), 1))
    if "attitude" in channels:
        rows = np.minimum(
            np.searchsorted(channels["attitude"].time_s, start_s - 1e-9), len(channels["attitude"].time_s) - 1
        )
        back_rad = guess[0] * (start_s - channels["attitude"].time_s[rows])[:, None]
        attitude = quaternions.compose(
            quaternions.from_rotation_vector(back_rad), channels["attitude"].values[rows]
        )
    spacing_s = node_spacing_s(plan.scenario)
    node_times_s = spacing_s * np.arange(int(plan.step_s * (time_s.shape[1] + 1) / spacing_s) + STENCIL + 1)
    return Arcs(
        start_s,
        length_s,
        _commands(log, plan, "dipole", "magnetorquers", time_s) if "dipole" in channels else zeros,
        field_T,
        ahead_s,
        wheels,
        surroundings(start_s[:, None] + node_times_s) if surroundings else None,
        {name: _measured(channels[name], bounds_s, plan.step_s) for name in plan.observed},
        attitude,
        np.concatenate(guess, axis=1),
    )

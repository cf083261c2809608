"""An attitude profile. It turns at a steady rate from each row to the next, and holds still beyond its ends."""

from typing import Any

import numpy as np

from tuner import quaternions
from tuner.inputs.fields import Vector3
from tuner.kernel.layout import Aimed, Node
from tuner.kernel.rotations import rotation_quaternion, to_body
from tuner.kernel.simd import WIDTH, Record, Rows, Vector, compiled, inline, many
from tuner.kernel.simd.access import record_at, view_as
from tuner.model.component import Fields, SharedRows
from tuner.model.setup import Setup
from tuner.targets.target import Target


class Waypoint(Record):
    """One row of the profile: its time, its direction and the rate until the next row, in inertial axes."""

    time_s: float
    direction: Vector
    rate_rad_s: Vector


class WaypointTable(Record):
    """Where the profile's rows lie in memory, and how many there are."""

    waypoints: int  # their address
    count: int


_FIRST = record_at(Waypoint)
_WAYPOINTS = view_as(many(Waypoint))


@inline
def along_profile(waypoints: Rows[Waypoint], count: int, time_s: float, out: Aimed) -> None:
    """Find the last waypoint by bisection, and rotate its direction on to this time."""
    low = 0
    high = count
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if waypoints[middle].time_s <= time_s else (low, middle)
    point = waypoints[low]
    out.direction_inertial = to_body(
        rotation_quaternion(point.rate_rad_s * min(point.time_s - time_s, 0.0)), point.direction
    )


@compiled
def follow_profile(at: Node, time_s: float, values: WaypointTable, out: Aimed) -> None:
    """Give the profile's direction."""
    along_profile(_WAYPOINTS(_FIRST(values.waypoints), 0), values.count, time_s, out)


def waypoint_rows(profile: np.ndarray, body: Vector3) -> np.ndarray:
    """Return the rows of each `Waypoint` that a body vector passes through, as (waypoints, rows)."""
    time_s = profile[:, 0]
    attitude = profile[:, 1:]
    to_inertial = quaternions.inverse(attitude)
    rotations_rad = quaternions.rotation_vector_rad(quaternions.compose(attitude[1:], to_inertial[:-1]))
    rate_body_rad_s = np.concatenate([rotations_rad / np.diff(time_s)[:, None], np.zeros((1, 3))])
    fields = {
        "time_s": time_s,
        "direction": quaternions.to_body(to_inertial, np.array(body)),
        "rate_rad_s": quaternions.to_body(to_inertial, rate_body_rad_s),
    }
    return Waypoint.layout.pack(fields, len(time_s)).T


class Profile(Target):
    """The target of a phase that gives `target.profile`."""

    stage = follow_profile
    Values = WaypointTable

    def takes(self, toward: Any) -> bool:
        return toward is None

    def values(self, setup: Setup, body: Vector3, toward: Any) -> Fields:
        assert setup.scenario.profile is not None
        table = np.repeat(waypoint_rows(setup.scenario.profile, body)[:, :, None], WIDTH, axis=2)
        return {"waypoints": SharedRows(table), "count": len(table)}

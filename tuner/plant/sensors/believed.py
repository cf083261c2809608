"""The orbit, the Sun, the field and the targets as flight software believes them to be.

Its clock is ahead of the true time by a fixed error, and it evaluates every model at that time. Its orbit is also
ahead along the track, and off by a random error.
"""

from typing import Annotated, NamedTuple

from tuner.kernel.constants import EARTH_ROTATION_RAD_S
from tuner.kernel.environments import aim_from
from tuner.kernel.interpolation import SUN, VELOCITY, stencil_near, take_sample, vector_at
from tuner.kernel.layout import Config, EnvironmentSample, Node, Plant, Stage
from tuner.kernel.maths import norm, unit
from tuner.kernel.rotations import rotation_quaternion, to_body
from tuner.kernel.simd import WIDTH, Lanes, Record, Rows, Vector, cross, dot, inline, lanes, vector, where
from tuner.kernel.simd.access import cells_of, scratch
from tuner.model.component import Fields
from tuner.model.setup import Setup
from tuner.model.view import ScenarioView

_NEW_NODE = scratch(Node)
ERROR_KEYS = (
    "navigation.position_error",
    "navigation.along_track_error",
    "navigation.along_track_drift",
    "navigation.clock_error",
)


class SteadyErrors(Record):
    """The errors of one case's clock and orbit that are not random in time. Each is positive if ahead."""

    clock_s: Annotated[Rows[Lanes], 1]  # a list, so that each lane's number can be read alone
    along_track_m: Lanes  # when the phase begins
    drift_m_s: Lanes


def has_errors(scenario: ScenarioView) -> bool:
    """Return True if flight software's position or clock can be wrong."""
    return scenario.has(*ERROR_KEYS)


def steady_errors(setup: Setup) -> Fields:
    """Return the fields of a `SteadyErrors` called `errors`. The drift goes on through a chain of phases."""
    drift_m_s = setup.cases["navigation.along_track_drift"]
    return {
        "errors.clock_s": setup.cases["navigation.clock_error"][:, None],
        "errors.along_track_m": setup.cases["navigation.along_track_error"]
        + drift_m_s * setup.start.elapsed_s,
        "errors.drift_m_s": drift_m_s,
    }


@inline
def _field_nearby_T(field_T: Vector, position_m: Vector, nearby_m: Vector) -> Vector:
    """Return the field at a nearby place, from the central dipole that gives this field at this position."""
    up = unit(position_m)
    nearby_up = unit(nearby_m)
    moment_T = 1.5 * dot(field_T, up) * up - field_T
    ratio = norm(position_m) / norm(nearby_m)
    return (ratio * ratio * ratio) * (3.0 * dot(moment_T, nearby_up) * nearby_up - moment_T)


@inline
def believe(config: Config, plant: Plant, errors: SteadyErrors, time_s: float, out: Node) -> None:
    """Fill in the environment in inertial axes as the on-board models give it at this true time."""
    clock_s = errors.clock_s[0]
    by_clock = stencil_near(config, plant, time_s, clock_s)
    lead_s = (errors.along_track_m + errors.drift_m_s * time_s) / norm(vector_at(by_clock, VELOCITY))
    take_sample(stencil_near(config, plant, time_s, clock_s + lead_s), out)
    out.sun_m = vector_at(by_clock, SUN)
    on_track_m = out.position_m
    up = unit(on_track_m)
    across = unit(cross(on_track_m, out.velocity_m_s))
    error_m = plant.position_error_m
    out.position_m = on_track_m + error_m.x * up + error_m.y * cross(across, up) + error_m.z * across
    # The nodes hold the field of an Earth that has turned on for the lead, which the on-board one has not.
    turned_rad = vector(lanes(0.0), lanes(0.0), EARTH_ROTATION_RAD_S * lead_s)
    turned_m = to_body(rotation_quaternion(-turned_rad), out.position_m)
    out.field_T = to_body(rotation_quaternion(turned_rad), _field_nearby_T(out.field_T, on_track_m, turned_m))


@inline
def aim_by_clock(target: Stage, plant: Plant, errors: SteadyErrors, at: Node, time_s: float) -> Vector:
    """Return a target's inertial direction at the on-board time.

    A target takes one time for all lanes, so it is asked again for each lane whose clock differs.
    """
    clocks_s = cells_of(errors.clock_s)
    direction = vector(0.0, 0.0, 0.0)
    for lane in range(WIDTH):
        if lane == 0 or clocks_s[lane] != clocks_s[lane - 1]:
            found = aim_from(target, plant, at, time_s + clocks_s[lane])
            direction = where(errors.clock_s[0] == clocks_s[lane], found, direction)
    return direction


class OnBoardOrbit(NamedTuple):
    """Where and when flight software believes that it is, in inertial axes."""

    position_m: Vector
    velocity_m_s: Vector
    sun_inertial: Vector
    time_s: Lanes  # since the phase began, by its own clock


class OrbitKnowledge(Record):
    """One case's errors of navigation, if the mission has any."""

    has_errors: int
    errors: SteadyErrors


def orbit_knowledge(setup: Setup) -> Fields:
    """Return the fields of an `OrbitKnowledge` called `knowledge`."""
    fields = {"has_errors": True, **steady_errors(setup)} if has_errors(setup.scenario) else {}
    return {f"knowledge.{name}": value for name, value in fields.items()}


@inline
def true_orbit(environment: EnvironmentSample) -> OnBoardOrbit:
    """Return the orbit as flight software has it without any errors."""
    return OnBoardOrbit(
        environment.position_curve_m[0],
        environment.velocity_m_s,
        environment.sun_inertial,
        lanes(environment.time_s),
    )


@inline
def on_board_orbit(
    config: Config, plant: Plant, environment: EnvironmentSample, knowledge: OrbitKnowledge
) -> OnBoardOrbit:
    """Return the orbit as flight software has it on this sample. Only an environment stage may ask."""
    if not knowledge.has_errors:
        return true_orbit(environment)
    now = _NEW_NODE()
    believe(config, plant, knowledge.errors, environment.time_s, now)
    time_s = environment.time_s + knowledge.errors.clock_s[0]
    return OnBoardOrbit(now.position_m, now.velocity_m_s, unit(now.sun_m - now.position_m), time_s)

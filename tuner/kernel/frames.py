"""Turns coarse environment nodes into one frame per control period, shared by every set of gains."""

import math
from typing import Any

import numpy as np

from tuner.kernel.constants import (
    ASTRONOMICAL_UNIT_M,
    EARTH_MU_M3_S2,
    EARTH_RADIUS_M,
    SOLAR_PRESSURE_PA,
    SUN_RADIUS_M,
)
from tuner.kernel.layout import STENCIL, Aimed, Aims, Config, Frame, Node, Plant, Stage, Workspace
from tuner.kernel.maths import TINY, acos, clip, norm
from tuner.kernel.simd import (
    Lanes,
    Matrix,
    Rows,
    Scalar,
    Vector,
    any_lane,
    compiled,
    cross,
    dot,
    inline,
    lanes,
    many,
    maximum,
    sqrt,
    vector,
    where,
)
from tuner.kernel.simd.access import call, enter, shifted, view_as

_AIMS, _ROWS, _NODE_ROWS = view_as(Aims.layout), view_as(many(Lanes)), Node.layout.rows
_EDGE = 2.2 * SUN_RADIUS_M / ASTRONOMICAL_UNIT_M  # twice the penumbra's half angle, and a tenth more
_LAGRANGE = tuple(1 / math.prod(k - j for j in range(STENCIL) if j != k) for k in range(STENCIL))


@inline
def sunlit_share(position_m: Vector, sun_m: Vector) -> Lanes:
    """How much of the Sun's disc shows past a spherical Earth, whose limb counts as straight."""
    to_sun = sun_m - position_m
    # Far from the shadow's edge, as nearly always, products alone give the answer.
    toward, radius_squared, distance_squared = (
        dot(position_m, to_sun),
        dot(position_m, position_m),
        dot(to_sun, to_sun),
    )
    outside = (radius_squared - EARTH_RADIUS_M**2) * distance_squared - toward * toward
    if not any_lane((abs(outside) < _EDGE * radius_squared * distance_squared) & (toward < 0.0)):
        return where((outside < 0.0) & (toward < 0.0), 0.0, 1.0)
    inverse_distance = 1.0 / norm(to_sun)
    behind_m = -dot(position_m, to_sun) * inverse_distance
    off_axis_m = sqrt(maximum(dot(position_m, position_m) - behind_m * behind_m, 0.0))
    half_penumbra_m = maximum(behind_m, 1.0) * SUN_RADIUS_M * inverse_distance
    limb = clip((off_axis_m - EARTH_RADIUS_M) / half_penumbra_m, -1.0, 1.0)
    share = where(limb > 0.0, 1.0, 0.0)
    edge = abs(limb) < 1.0
    if any_lane(edge):
        share = where(edge, (acos(-limb) + limb * sqrt(1.0 - limb * limb)) * (1 / math.pi), share)
    return where(behind_m > 0.0, share, 1.0)


@inline
def _stencil_start(place: float) -> int:
    return max(int(place) - (STENCIL // 2 - 1), 0)


@inline
def _weight(offset: float, k: int) -> float:
    weight = _LAGRANGE[k]
    for j in range(STENCIL):
        if j != k:
            weight *= offset - j
    return weight


@inline
def _weights(at: float) -> tuple[float, ...]:
    return _weight(at, 0), _weight(at, 1), _weight(at, 2), _weight(at, 3), _weight(at, 4), _weight(at, 5)


@inline
def _interpolate(
    nodes: Rows[Node], first_node: int, places: tuple[float, float], one: Node, other: Node
) -> None:
    """Two samples that share their stencil, so that each node is read once."""
    start = _stencil_start(places[0])
    rows, firsts, seconds = (
        _ROWS(nodes[start - first_node], 0),
        _weights(places[0] - start),
        _weights(places[1] - start),
    )
    for row in range(_NODE_ROWS):
        first = second = lanes(0.0)
        for k in range(STENCIL):
            value = rows[k * _NODE_ROWS + row]
            first, second = first + firsts[k] * value, second + seconds[k] * value
        _ROWS(one, 0)[row], _ROWS(other, 0)[row] = first, second


@inline
def _sample_time_s(config: Config, step: int, half: int) -> float:
    half_s = 0.5 * config.period_s
    return config.duration_s + half * half_s if step == config.steps else (2 * step + half) * half_s


@inline
def _curve(start: Vector, middle: Vector, end: Vector, per_period: float) -> Matrix:
    bend = 2.0 * (start + end) - 4.0 * middle
    return start, (end - start - bend) * per_period, bend * (per_period * per_period)


@inline
def along(curve: Matrix, time_s: Scalar) -> Vector:
    return curve[0] + time_s * (curve[1] + time_s * curve[2])


@inline
def aim_from(target: Stage, plant: Plant, out: Aimed, at: Node, time_s: float) -> Vector:
    if not target.address:
        return vector(0.0, 0.0, 0.0)
    enter(target.address, at, time_s, shifted(plant, target.values_row), out)
    return out.direction_inertial


@inline
def _target_rate(frame: Frame | Aims, per_period: float) -> Vector:
    """The primary direction's own turn, plus the roll about it that keeps the secondary in plane."""
    primary = frame.primary_inertial
    before = cross(primary, frame.secondary_inertial)
    after = cross(frame.next_primary_inertial, frame.next_secondary_inertial)
    roll = dot(cross(before, after), primary) / (dot(before, before) + 1e-12)
    return (cross(primary, frame.next_primary_inertial) + roll * primary) * per_period


@inline
def _air_velocity(config: Config, at: Node) -> Vector:
    return at.velocity_m_s - config.air_rotation_rad_s * vector(-at.position_m.y, at.position_m.x, 0.0)


def sample_counts(period_s: Any, duration_s: float, steady_after_s: float) -> tuple[Any, Any]:
    """The number of the sample that closes the run, and of the first that counts as steady."""
    steps, first_steady = (
        np.ceil(time_s / period_s - 1e-6).astype(int) for time_s in (duration_s, steady_after_s)
    )
    return np.maximum(steps, 1), first_steady


@inline
def _set_timing(config: Config, step: int, frame: Frame) -> None:
    """The last period may be short, and one frame of no length closes the run."""
    period_s, duration_s = config.period_s, config.duration_s
    time_s = duration_s if step == config.steps else step * period_s
    length_s = period_s if step < config.steps - 1 else duration_s - time_s
    since_s = 0.5 * (max(step - 1, 0) * period_s + time_s)
    until_s = time_s + 0.5 * length_s
    frame.step, frame.time_s, frame.length_s, frame.weight_s = step, time_s, length_s, until_s - since_s
    frame.steady_weight_s = max(until_s - max(since_s, config.steady_after_s), 0.0)


@inline
def _set_environment(config: Config, start: Node, middle: Node, end: Node, frame: Frame) -> None:
    per_period = 1.0 / config.period_s
    frame.field_curve_T = _curve(start.field_T, middle.field_T, end.field_T, per_period)
    frame.position_curve_m = _curve(start.position_m, middle.position_m, end.position_m, per_period)
    frame.velocity_m_s = start.velocity_m_s
    frame.field_strength_T = norm(start.field_T)
    to_sun = start.sun_m - start.position_m
    inverse_distance = 1.0 / (norm(to_sun) + TINY)
    frame.sun_inertial = to_sun * inverse_distance
    if config.needs_gradient:
        radius_squared = dot(middle.position_m, middle.position_m)
        frame.gradient_per_m2_s2 = (
            3 * EARTH_MU_M3_S2 / (radius_squared * radius_squared * sqrt(radius_squared))
        )
    if config.needs_air:
        air = _air_velocity(config, start), _air_velocity(config, middle), _air_velocity(config, end)
        frame.air_curve_m_s = _curve(air[0], air[1], air[2], per_period)
        frame.density_kg_m3 = maximum(middle.density_kg_m3, 0.0)
    frame.sunlit = sunlit_share(start.position_m, start.sun_m) if config.needs_eclipse else lanes(1.0)
    if config.needs_sunlight:
        nearness = ASTRONOMICAL_UNIT_M * inverse_distance
        frame.sunlight_Pa = (
            SOLAR_PRESSURE_PA * nearness * nearness * sunlit_share(middle.position_m, middle.sun_m)
        )


@compiled
def aim_modes(config: Config, plant: Plant, work: Workspace, frame: Frame, index: int) -> None:
    now, later = work.samples[2 * index], work.samples[2 * index + 2]
    later_s = (2 * frame.step + 2) * (0.5 * config.period_s)
    for at in range(config.mode_count):
        mode = config.modes[at]
        if not mode.own_aims:
            continue
        aims = _AIMS(frame, mode.primary.draws_row)
        aims.primary_inertial = aim_from(mode.primary, plant, work.aimed, now, frame.time_s)
        aims.secondary_inertial = aim_from(mode.secondary, plant, work.aimed, now, frame.time_s)
        if mode.follow:
            aims.next_primary_inertial = aim_from(mode.primary, plant, work.aimed, later, later_s)
            aims.next_secondary_inertial = aim_from(mode.secondary, plant, work.aimed, later, later_s)
            aims.target_rate_inertial_rad_s = _target_rate(aims, 1.0 / config.period_s)


@compiled
def build_frames(
    config: Config,
    plant: Plant,
    nodes: Rows[Node],
    work: Workspace,
    frames: Frame,
    first_step: int,
    count: int,
) -> None:
    """Fill `count` frames. Each is the same whichever chunk it falls in."""
    for index in range(count):
        step, frame = first_step + index, shifted(frames, index * config.frame_rows)
        _set_timing(config, step, frame)
        fresh = index == 0 or step == config.steps
        half = 0 if fresh else 1
        while half < 3:
            place = _sample_time_s(config, step, half) / config.node_spacing_s
            later = _sample_time_s(config, step, 2) / config.node_spacing_s
            paired = half == 1 and _stencil_start(place) == _stencil_start(later)
            places, at = (place, later if paired else place), 2 * index + half
            _interpolate(nodes, config.first_node, places, work.samples[at], work.samples[at + paired])
            half += 1 + paired
        if config.primary.address:
            if not fresh:
                last = shifted(frame, -config.frame_rows)
                frame.primary_inertial = last.next_primary_inertial
                frame.secondary_inertial = last.next_secondary_inertial
            for half in range(0 if fresh else 2, 3, 2):
                sample, time_s = work.samples[2 * index + half], _sample_time_s(config, step, half)
                primary = aim_from(config.primary, plant, work.aimed, sample, time_s)
                secondary = aim_from(config.secondary, plant, work.aimed, sample, time_s)
                if half == 0:
                    frame.primary_inertial, frame.secondary_inertial = primary, secondary
                else:
                    frame.next_primary_inertial, frame.next_secondary_inertial = primary, secondary
        _set_environment(
            config, work.samples[2 * index], work.samples[2 * index + 1], work.samples[2 * index + 2], frame
        )
        if config.follow:
            frame.target_rate_inertial_rad_s = _target_rate(frame, 1.0 / config.period_s)
        if config.aim_modes:
            call(config.aim_modes, config, plant, work, frame, index)
        frame.fixed_dipole_body_A_m2 = vector(0.0, 0.0, 0.0)
    for index in range(count):  # in a pass of their own, so that one frame's overlap with the next's
        frame = shifted(frames, index * config.frame_rows)
        for at in range(config.frame_stage_count):
            own = config.frame_stages[at]
            enter(
                own.address,
                config,
                plant,
                frame,
                shifted(plant, own.values_row),
                shifted(frame, own.draws_row),
            )

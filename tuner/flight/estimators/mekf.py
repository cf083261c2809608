"""A multiplicative extended Kalman filter (Lefferts, Markley and Shuster 1982) for the attitude and the gyro's bias.

The error state is a small rotation of the body, in rad, and the bias, in rad/s. A correlated error, such as albedo,
does not average away. It counts as white noise with the same power at low frequency: 2 time / period times its variance.
A gyro can also change by more than its settings allow. The filter then sees that it drifts, and learns the bias anew.
"""

from typing import Any, NamedTuple

from tuner.flight.covariance import (
    STRIDE,
    add_to_diagonal,
    axis,
    diagonal,
    observe_first_block,
    propagate_first_block,
    rotate_first_block,
    trace,
    variance_along,
)
from tuner.flight.estimators.triad import LEAST_SINE, align_one, triad
from tuner.flight.guidance import MOST_FIX_VARIANCE_RAD2
from tuner.kernel.maths import TINY, norm, unit
from tuner.kernel.onboard import Craft, Estimate
from tuner.kernel.rotations import (
    attitude_matrix,
    choose,
    compose,
    normalised,
    rotation_between,
    rotation_quaternion,
    to_body,
)
from tuner.kernel.signals import Sensed
from tuner.kernel.simd import (
    Lanes,
    Mask,
    Quaternion,
    Record,
    Vector,
    any_lane,
    cross,
    dot,
    inline,
    lanes,
    many,
    maximum,
    minimum,
    sqrt,
    vector,
    where,
)
from tuner.kernel.simd.access import in_single, view_as
from tuner.kernel.timers import elapsed_s, set_instant

DRIFT_TIME_S = 60.0  # over which the corrections are watched for a drift, and over which its effect fades
# In single precision, rounding could make the covariance negative. So each prediction counts it as noise, and no one
# reading shrinks the covariance by more than it can resolve. Both are fractions of the covariance.
_ROUNDING = 5e-7
_LEAST_VARIANCE_FRACTION = 1e-5
_ATTITUDE_ROUNDING_RAD = 2e-7  # in one step, which is more than the finest gyros' noise
_VECTOR_AT = view_as(many(Vector))
_NUMBER_AT = view_as(many(Lanes))
_QUATERNION_AT = view_as(many(Quaternion))


class Row(Record):
    """One scalar measurement. Each direction makes three, and so does the star tracker."""

    jacobian: Vector  # with respect to the attitude error
    innovation: Lanes
    variance: Lanes
    used: Lanes


class VectorObservation(NamedTuple):
    """A vector as it is measured in body axes and modelled in inertial axes, on this sample."""

    body: Vector
    inertial: Vector
    noise: Lanes
    error: Lanes
    valid: Mask


class ObservationRows(NamedTuple):
    """The rows of `sensed` and of `gains` that hold one direction."""

    measured: int
    reference: int
    flag: int
    noise: int
    error: int


class GyroRows(NamedTuple):
    """The rows of `sensed` and of `gains` that hold one gyro."""

    measured: int
    flag: int
    noise: int


class StarRows(NamedTuple):
    """The rows of `sensed` and of `gains` that hold one star tracker."""

    measured: int
    flag: int
    fresh: int
    noise: int
    roll_noise: int
    delay: int
    axes: int


class StarObservation(NamedTuple):
    """A star tracker's attitude, brought up to this sample, and its settings."""

    attitude: Quaternion
    noise_rad: Lanes
    roll_noise_rad: Lanes
    delay_s: Lanes
    fresh: Mask


@inline
def _stars(sensed: Sensed, gains: Any, memory: Any, place: StarRows) -> StarObservation:
    noise_rad = _NUMBER_AT(gains, place.noise)[0]
    delay_s = _NUMBER_AT(gains, place.delay)[0]
    attitude = _QUATERNION_AT(sensed, place.measured)[0]
    if any_lane(delay_s > 0.0):
        attitude = compose(
            rotation_quaternion(delay_s * (sensed.rate_body_rad_s - memory.bias_rad_s)), attitude
        )
    return StarObservation(
        attitude,
        noise_rad,
        _NUMBER_AT(gains, place.roll_noise)[0],
        delay_s,
        _NUMBER_AT(sensed, place.fresh)[0] * noise_rad > 0.0,
    )


@inline
def _best_stars(sensed: Sensed, gains: Any, memory: Any, trackers: tuple[StarRows, ...]) -> StarObservation:
    """Return the fresh reading with the least noise."""
    best = _stars(sensed, gains, memory, trackers[0])
    for at in range(1, len(trackers)):
        other = _stars(sensed, gains, memory, trackers[at])
        is_better = other.fresh & (~best.fresh | (other.noise_rad < best.noise_rad))
        best = StarObservation(
            choose(is_better, other.attitude, best.attitude),
            where(is_better, other.noise_rad, best.noise_rad),
            where(is_better, other.roll_noise_rad, best.roll_noise_rad),
            where(is_better, other.delay_s, best.delay_s),
            best.fresh | other.fresh,
        )
    return best


@inline
def _read_gyros(sensed: Sensed, gains: Any, memory: Any, gyros: tuple[GyroRows, ...]) -> None:
    """Set the rate and its noise density. Several gyros count by the inverse of their variances."""
    if len(gyros) == 1:
        memory.gyro_noise_rad_sqrt_s = _NUMBER_AT(gains, gyros[0].noise)[0]
        return
    total_rad_s = vector(0.0, 0.0, 0.0)
    total_weight = lanes(0.0)
    members = lanes(0.0)  # a binary digit for each gyro that counts
    for at in range(len(gyros)):
        noise = _NUMBER_AT(gains, gyros[at].noise)[0]
        counts = _NUMBER_AT(sensed, gyros[at].flag)[0] * noise > 0.0
        weight = where(counts, 1.0 / (noise * noise + TINY), 0.0)
        total_rad_s += weight * _VECTOR_AT(sensed, gyros[at].measured)[0]
        total_weight += weight
        members = 2.0 * members + where(counts, 1.0, 0.0)
    has_any = members > 0.0
    sensed.rate_body_rad_s = where(has_any, total_rad_s / (total_weight + TINY), memory.rate_rad_s)
    memory.gyro_noise_rad_sqrt_s = where(
        has_any, 1.0 / sqrt(total_weight + TINY), memory.gyro_noise_rad_sqrt_s
    )
    # The bias is that of the mean, so it steps when a gyro joins or leaves.
    step_rad2_s2 = where(has_any & (members != memory.gyro_members), gains.mekf_initial_bias**2, 0.0)
    add_to_diagonal(memory.covariance, 1, 1, step_rad2_s2 * vector(1.0, 1.0, 1.0))
    memory.gyro_members = where(has_any, members, memory.gyro_members)


@inline
def _direction(sensed: Sensed, gains: Any, place: ObservationRows) -> VectorObservation:
    noise = _NUMBER_AT(gains, place.noise)[0]
    return VectorObservation(
        _VECTOR_AT(sensed, place.measured)[0],
        _VECTOR_AT(sensed, place.reference)[0],
        noise,
        _NUMBER_AT(gains, place.error)[0],
        _NUMBER_AT(sensed, place.flag)[0] * noise > 0.0,
    )


@inline
def _predict(sensed: Sensed, gains: Any, memory: Any, averaged_row: int) -> None:
    """Propagate the attitude and the covariance to this sample with the gyro."""
    step_s = elapsed_s(memory.sampled, sensed.time_s)
    covariance = memory.covariance
    last = memory.rate_rad_s - memory.bias_rad_s
    now = sensed.rate_body_rad_s - memory.bias_rad_s
    rotation_rad = (0.5 * step_s) * (last + now) + (step_s * step_s * (1 / 12)) * cross(last, now)
    if averaged_row:  # A mean over the past period needs no part of the reading before it.
        rotation_rad += (0.5 * step_s * _NUMBER_AT(gains, averaged_row)[0]) * (now - last)
    half = rotation_quaternion(0.5 * rotation_rad)
    whole = compose(half, half)
    memory.attitude = compose(whole, memory.attitude)
    propagate_first_block(covariance, attitude_matrix(whole), attitude_matrix(half), -step_s)
    walk = gains.mekf_bias_walk * gains.mekf_bias_walk * step_s + memory.extra_walk_rad2_s3 * step_s
    squared = dot(rotation_rad, rotation_rad)
    angle = memory.gyro_noise_rad_sqrt_s * memory.gyro_noise_rad_sqrt_s * step_s + walk * step_s * step_s * (
        1 / 3
    )
    angle += gains.mekf_gyro_scale * gains.mekf_gyro_scale * squared * gains.lasting
    angle += squared * squared * squared * (1 / 144) + where(sensed.rate_valid > 0.0, 0.0, squared)
    ones = vector(1.0, 1.0, 1.0)
    bias = walk
    if in_single(memory):
        angle += _ROUNDING * trace(covariance, 0) + _ATTITUDE_ROUNDING_RAD**2
        bias += _ROUNDING * trace(covariance, 1)
    add_to_diagonal(covariance, 0, 0, angle * ones)
    add_to_diagonal(covariance, 1, 1, bias * ones)
    add_to_diagonal(covariance, 0, 1, (-0.5 * walk * step_s) * ones)
    add_to_diagonal(covariance, 1, 0, (-0.5 * walk * step_s) * ones)


@inline
def _either(condition: Mask, first: VectorObservation, second: VectorObservation) -> VectorObservation:
    return VectorObservation(
        where(condition, first.body, second.body),
        where(condition, first.inertial, second.inertial),
        where(condition, first.noise, second.noise),
        where(condition, first.error, second.error),
        (condition & first.valid) | (~condition & second.valid),
    )


@inline
def _first_pair(
    sensed: Sensed, gains: Any, places: tuple[ObservationRows, ...]
) -> tuple[VectorObservation, VectorObservation, Mask]:
    """Return the first valid direction, the next that is far enough from it, and where there is such a pair."""
    first = second = _direction(sensed, gains, places[0])
    has_pair = lanes(0.0) > 0.0
    for at in range(1, len(places)):
        other = _direction(sensed, gains, places[at])
        is_apart = norm(cross(other.body, unit(first.body))) > LEAST_SINE
        second = _either(has_pair, second, other)
        has_pair |= first.valid & other.valid & is_apart
        first = _either(first.valid, first, other)
    return first, second, has_pair


@inline
def _allow_drift(memory: Any, drift_rad2_s2: Lanes) -> None:
    """Let the bias go on moving for a while, as it must if the drift comes from the gyro's scale."""
    memory.extra_walk_rad2_s3 += drift_rad2_s2 * (1 / DRIFT_TIME_S)
    memory.has_drifted = where(drift_rad2_s2 > 0.0, 1.0, memory.has_drifted)


@inline
def _watch_drift(craft: Craft, gains: Any, memory: Any, correction_rad: Vector, expected_rad2: Lanes) -> None:
    """Widen the bias's covariance if the corrections keep to one direction. Those of a sound filter are white."""
    kept = DRIFT_TIME_S / (DRIFT_TIME_S + craft.period_s)
    memory.extra_walk_rad2_s3 = where(memory.extra_walk_rad2_s3 > TINY, kept * memory.extra_walk_rad2_s3, 0.0)
    memory.corrections_rad = kept * memory.corrections_rad + correction_rad
    memory.corrections_rad2 = kept * kept * memory.corrections_rad2 + maximum(expected_rad2, 0.0)
    sum_rad2 = dot(memory.corrections_rad, memory.corrections_rad)
    drifts = sum_rad2 > gains.mekf_gate * gains.mekf_gate * memory.corrections_rad2 + TINY
    if not any_lane(drifts):
        return
    # The sum lags a drift that has only begun, so it is taken to have built up in a quarter of the time.
    drift_rad2_s2 = where(drifts, sum_rad2 * (4 / DRIFT_TIME_S) ** 2, 0.0)
    _allow_drift(memory, drift_rad2_s2)
    add_to_diagonal(memory.covariance, 0, 0, where(drifts, sum_rad2, 0.0) * vector(1.0, 1.0, 1.0))
    add_to_diagonal(memory.covariance, 1, 1, drift_rad2_s2 * vector(1.0, 1.0, 1.0))
    memory.corrections_rad = where(drifts, 0.0, memory.corrections_rad)


@inline
def _start(
    sensed: Sensed, gains: Any, memory: Any, places: tuple[ObservationRows, ...], stars: StarObservation
) -> None:
    """Start from the best fix to be had: at first, after being lost for long, or when a fix beats a vague estimate."""
    is_vague = trace(memory.covariance, 0) > MOST_FIX_VARIANCE_RAD2
    if not (sensed.first or any_lane(is_vague | (memory.lost_s > gains.mekf_restart_after))):
        return
    has_stars = stars.fresh
    first, second, has_pair = _first_pair(sensed, gains, places)
    # Only the field is no unit vector, and it comes first.
    first_rad2 = (first.noise**2 + first.error**2) / (dot(first.body, first.body) + TINY)
    second_rad2 = second.noise**2 + second.error**2
    sine = norm(cross(second.body, unit(first.body)))
    fix_rad2 = where(has_pair, minimum((second_rad2 + first_rad2) / (sine * sine + TINY), 1.0), 1.0)
    fix_rad2 = where(has_stars, 4.0 * maximum(stars.noise_rad, stars.roll_noise_rad) ** 2, fix_rad2)
    fix_rad2 += where(has_stars, (2.0 * stars.delay_s * gains.mekf_initial_bias) ** 2, 0.0)
    is_lost = (memory.lost_s > gains.mekf_restart_after) & (first.valid | has_stars)
    starting = (lanes(sensed.first) > 0.0) | is_lost
    starting |= (trace(memory.covariance, 0) > maximum(MOST_FIX_VARIANCE_RAD2, 6.0 * fix_rad2)) & (
        has_pair | has_stars
    )
    if not any_lane(starting):
        return
    fix = choose(first.valid, align_one(memory.attitude, first.body, first.inertial), memory.attitude)
    pair_fix = triad((second.body, second.inertial), (first.body, first.inertial), second_rad2 < first_rad2)
    fix = choose(has_pair, pair_fix, fix)
    fix = choose(has_stars, stars.attitude, fix)
    # A filter that is lost soon after a start has drifted away from it, at a rate that its bias must be allowed.
    miss_rad = rotation_between(fix, memory.attitude)
    since_start_s = maximum(sensed.time_s - memory.started_s, 1e-3)
    drift_rad2_s2 = where(is_lost, dot(miss_rad, miss_rad) / (since_start_s * since_start_s), 0.0)
    drift_rad2_s2 = where(
        drift_rad2_s2 > (gains.mekf_gate * gains.mekf_initial_bias) ** 2, drift_rad2_s2, 0.0
    )
    _allow_drift(memory, drift_rad2_s2)
    bias_rad2_s2 = gains.mekf_initial_bias**2 + drift_rad2_s2
    bias_rad2_s2 += memory.has_drifted * dot(memory.bias_rad_s, memory.bias_rad_s)
    memory.started_s = where(starting, lanes(sensed.time_s), memory.started_s)
    memory.corrections_rad = where(starting, 0.0, memory.corrections_rad)
    memory.attitude = choose(starting, fix, memory.attitude)
    memory.bias_rad_s = where(starting, 0.0, memory.bias_rad_s)
    memory.lost_s = where(starting, 0.0, memory.lost_s)
    for index in range(6 * STRIDE):
        memory.covariance[index] = where(starting, 0.0, memory.covariance[index])
    fresh = where(starting, 1.0, 0.0) * vector(1.0, 1.0, 1.0)
    add_to_diagonal(memory.covariance, 0, 0, fix_rad2 * fresh)
    add_to_diagonal(memory.covariance, 1, 1, bias_rad2_s2 * fresh)


@inline
def _gate(gains: Any, memory: Any, first: int, has: Mask, allowed: Vector) -> Mask:
    """Use a sensor's three rows unless an innovation lies beyond the gate, and return the lanes that reject it."""
    passes = has
    for index in range(3):
        row = memory.rows[first + index]
        expected = variance_along(memory.covariance, row.jacobian) + dot(allowed, axis(index))
        passes &= row.innovation * row.innovation <= gains.mekf_gate * gains.mekf_gate * expected
    for index in range(3):
        memory.rows[first + index].used = where(passes, 1.0, 0.0)
    return has & ~passes


@inline
def _unused(memory: Any, first: int, none: Mask) -> Mask:
    for index in range(3):
        memory.rows[first + index].used = lanes(0.0)
    return none


@inline
def _read_direction(gains: Any, memory: Any, first: int, direction: VectorObservation) -> Mask:
    """Fill in a direction's three rows, and return the lanes in which the gate rejects it."""
    measured, inertial, noise, error, has = direction
    if not any_lane(has):
        return _unused(memory, first, has)
    expected = to_body(memory.attitude, inertial)
    # A wide covariance makes the linear model poor, so its second-order term counts as noise.
    second_order = dot(expected, expected) * minimum(trace(memory.covariance, 0), 1.0) ** 2
    for index in range(3):
        row = memory.rows[first + index]
        row.jacobian = cross(axis(index), expected)
        row.innovation = dot(axis(index), measured - expected)
        row.variance = noise * noise + error * error * gains.lasting + 0.01 * second_order
    return _gate(
        gains, memory, first, has, (noise * noise + error * error + second_order) * vector(1.0, 1.0, 1.0)
    )


@inline
def _read_stars(
    craft: Craft, gains: Any, memory: Any, first: int, stars: StarObservation, axes_row: int
) -> Mask:
    """Fill in a star tracker's three rows, and return the lanes in which the gate rejects it."""
    has = stars.fresh
    if not any_lane(has):
        return _unused(memory, first, has)
    innovation_rad = rotation_between(stars.attitude, memory.attitude)
    variance = vector(stars.noise_rad**2, stars.noise_rad**2, stars.roll_noise_rad**2)
    # A late reading is brought up to date with one sample of the gyro, whose noise and bias it then has.
    variance += stars.delay_s**2 * (
        2.0 * memory.gyro_noise_rad_sqrt_s**2 / craft.period_s + trace(memory.covariance, 1)
    )
    for index in range(3):
        row = memory.rows[first + index]
        jacobian = _VECTOR_AT(gains, axes_row)[index]
        row.jacobian = jacobian
        row.innovation = dot(jacobian, innovation_rad)
        row.variance = dot(variance, axis(index))
    return _gate(gains, memory, first, has, variance)


@inline
def _correct(memory: Any, row_count: int, before_rad2: Lanes) -> Vector:
    """Apply the accepted rows one at a time, fold the correction into the attitude, and return it in rad."""
    covariance = memory.covariance
    correction_rad = vector(0.0, 0.0, 0.0)
    for index in range(row_count):
        row = memory.rows[index]
        used = row.used > 0.0
        if any_lane(used):
            variance = row.variance
            if in_single(memory):
                variance += _LEAST_VARIANCE_FRACTION * before_rad2 * dot(row.jacobian, row.jacobian)
            attitude_gain, bias_gain = observe_first_block(covariance, row.jacobian, variance, used)
            innovation = where(used, row.innovation - dot(row.jacobian, correction_rad), 0.0)
            correction_rad += innovation * attitude_gain
            memory.bias_rad_s += innovation * bias_gain
    # The uncertainty about an unobserved axis belongs to inertial space, so it rotates with the correction.
    correction = rotation_quaternion(correction_rad)
    rotate_first_block(covariance, attitude_matrix(correction))
    memory.attitude = normalised(compose(correction, memory.attitude))
    return correction_rad


@inline
def update(
    sensed: Sensed,
    craft: Craft,
    gains: Any,
    memory: Any,
    estimate: Estimate,
    places: tuple[ObservationRows, ...],
    gyros: tuple[GyroRows, ...],
    trackers: tuple[StarRows, ...],
    averaged_row: int,
) -> None:
    """Run the filter for one sample: predict, restart if need be, gate the measurements and correct."""
    _read_gyros(sensed, gains, memory, gyros)
    if sensed.first:
        memory.attitude = vector(0.0, 0.0, 0.0), lanes(1.0)
    else:
        _predict(sensed, gains, memory, averaged_row)
    set_instant(memory.sampled, sensed.time_s)
    memory.rate_rad_s = sensed.rate_body_rad_s
    best_stars = _best_stars(sensed, gains, memory, trackers)
    _start(sensed, gains, memory, places, best_stars)

    nowhere = lanes(0.0) > 0.0
    any_rejected = nowhere
    any_accepted = nowhere
    for at in range(len(places)):
        direction = _direction(sensed, gains, places[at])
        is_rejected = _read_direction(gains, memory, 3 * at, direction)
        estimate.verdicts[at] = where(is_rejected, -1.0, where(direction.valid, 1.0, 0.0))
        any_rejected |= is_rejected
        any_accepted |= direction.valid & ~is_rejected
    any_stars_valid = nowhere
    any_stars_accepted = nowhere
    for at in range(len(trackers)):
        tracker = trackers[at]
        stars = _stars(sensed, gains, memory, tracker)
        is_rejected = _read_stars(craft, gains, memory, 3 * (len(places) + at), stars, tracker.axes)
        estimate.verdicts[len(places) + at] = where(is_rejected, -1.0, where(stars.fresh, 1.0, 0.0))
        memory.stars_rejected[at] = where(
            stars.fresh, where(is_rejected, 1.0, 0.0), memory.stars_rejected[at]
        )
        is_valid = _NUMBER_AT(sensed, tracker.flag)[0] * stars.noise_rad > 0.0
        any_stars_valid |= is_valid
        any_stars_accepted |= is_valid & (memory.stars_rejected[at] == 0.0)
    before_rad2 = trace(memory.covariance, 0)
    correction_rad = _correct(memory, 3 * (len(places) + len(trackers)), before_rad2)
    _watch_drift(craft, gains, memory, correction_rad, before_rad2 - trace(memory.covariance, 0))
    # One sensor may be at fault, so it takes all of them to say that the filter is lost, or else the stars.
    is_lost = (any_stars_valid & ~any_stars_accepted) | (~any_stars_valid & any_rejected & ~any_accepted)
    memory.lost_s = maximum(memory.lost_s + where(is_lost, craft.period_s, -0.25 * craft.period_s), 0.0)

    sensed.attitude = memory.attitude
    sensed.rate_body_rad_s = sensed.rate_body_rad_s - memory.bias_rad_s
    sensed.attitude_valid = where(trace(memory.covariance, 0) < MOST_FIX_VARIANCE_RAD2, 1.0, 0.0)
    estimate.attitude_variance_rad2 = trace(memory.covariance, 0)
    estimate.gyro_bias_rad_s = memory.bias_rad_s
    estimate.attitude_sigma_rad = sqrt(diagonal(memory.covariance, 0))
    white = 3.0 * memory.gyro_noise_rad_sqrt_s**2 / craft.period_s
    estimate.rate_variance_rad2_s2 = trace(memory.covariance, 1) + white

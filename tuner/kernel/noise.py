"""Random errors. They belong to the case, so a whole population meets the same sequence."""

from tuner.kernel.layout import Config, Plant, Workspace
from tuner.kernel.maths import TINY, norm, normal_pair, sin_cos, unit
from tuner.kernel.rotations import turn
from tuner.kernel.simd import Lanes, Vector, compiled, dot, inline, sqrt, vector

# Each source owns some of a step's counters, so switching one on leaves the others as they were.
_WHITE, _DRIFT, _FIELD_AND_WANDER, _COILS, _COUNTERS = 0, 3, 6, 9, 16


@inline
def _two_vectors(key: Lanes, counter: int) -> tuple[Vector, Vector]:
    x, y, z = normal_pair(key, counter), normal_pair(key, counter + 1), normal_pair(key, counter + 2)
    return vector(x[0], y[0], z[0]), vector(x[1], y[1], z[1])


@inline
def _gauss_markov(last: Vector, fresh: Vector, memory: Lanes, step: int) -> Vector:
    """The next value of a stationary process of unit variance."""
    return fresh if step == 0 else memory * last + sqrt(1.0 - memory * memory) * fresh


@inline
def _wandered(dipole: Vector, process: Vector, cone_rad: Lanes) -> Vector:
    axis = unit(dipole)
    aside = process - dot(process, axis) * axis
    size = norm(aside)
    sine, cosine = sin_cos(cone_rad * size / sqrt(1.0 + size * size))
    return cosine * dipole + aside * (sine * norm(dipole) / (size + TINY))


@compiled
def add_errors(config: Config, plant: Plant, work: Workspace, count: int) -> None:
    key = plant.noise_key
    for index in range(count):
        frame = work.frames[index]
        counter = frame.step * _COUNTERS
        attitude_rad, rate_rad_s, field_T = plant.attitude_bias_rad, plant.rate_bias_rad_s, plant.field_bias_T
        if config.knowledge_noise:
            first, second = _two_vectors(key, counter + _WHITE)
            attitude_rad += plant.attitude_noise_rad * first
            rate_rad_s += plant.rate_noise_rad_s * second
        if config.knowledge_drift:
            first, second = _two_vectors(key, counter + _DRIFT)
            work.attitude_drift = _gauss_markov(work.attitude_drift, first, plant.drift_memory, frame.step)
            work.rate_drift = _gauss_markov(work.rate_drift, second, plant.drift_memory, frame.step)
            attitude_rad += plant.attitude_drift_rad * work.attitude_drift
            rate_rad_s += plant.rate_drift_rad_s * work.rate_drift
        if config.field_noise or config.dipole_wander:
            first, second = _two_vectors(key, counter + _FIELD_AND_WANDER)
            field_T += plant.field_noise_T * first
            if config.dipole_wander:
                work.wander = _gauss_markov(work.wander, second, plant.wander_memory, frame.step)
                frame.residual_dipole_A_m2 = _wandered(
                    plant.residual_dipole_A_m2, work.wander, plant.wander_cone_rad
                )
        if config.coil_noise:
            for pair in range((config.coil_count + 1) // 2):
                one, other = normal_pair(key, counter + _COILS + pair)
                frame.coil_noise[2 * pair] = plant.coil_noise * one
                frame.coil_noise[2 * pair + 1] = plant.coil_noise * other
        frame.attitude_error, frame.rate_error_rad_s, frame.field_error_T = (
            turn(attitude_rad),
            rate_rad_s,
            field_T,
        )

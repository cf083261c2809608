"""Computes the residuals along replayed arcs, and each arc's part of the least-squares problem.

The loss is Cauchy's, c log(1 + s / c), where s is a sample's squared residual in sigmas. Each arc's starting
state is solved for here, so that the result depends on the mission's keys alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tuner import quaternions
from tuner.fitting import unknowns as fit_keys
from tuner.fitting.arcs import DRIFT, FEWEST_SAMPLES, RATE, ROTATION, Arcs, Measured
from tuner.fitting.plan import Plan
from tuner.fitting.replay import Motion, Replayer
from tuner.model.cases import Nominal

Sigmas = Mapping[str, np.ndarray]  # by channel, for each component
_CAUCHY_EACH = 5.0  # c, for each component of a sample: 95 % as efficient as least squares on normal noise
DIFFERENCE_STEP = 1e-7  # of the forward differences that give the Jacobian
_CONVERGED_LOSS = 1.0  # An arc has converged when a further pass could gain less loss than this.
_MOST_PASSES = 8
_MOST_STEP_RAD_S = 0.05  # of a starting rate, in one pass
_MOST_STEP_RAD = 0.5  # of a starting attitude, in one pass
_KEPT_RESIDUALS = 2000  # for each channel and task, to estimate its noise


def _at(motion: Motion, steps: np.ndarray, step_s: float) -> Motion:
    """Interpolate the motion to these fractional steps."""
    arcs = np.arange(len(steps))[:, None]
    before = np.minimum(steps.astype(int), motion.attitude.shape[2] - 2)
    attitude, rate, speed = (values[:, arcs, before] for values in motion)
    if not (fraction := (steps - before)[..., None]).any():
        return Motion(attitude, rate, speed)
    gained = fraction * (motion.rate_rad_s[:, arcs, before + 1] - rate)
    attitude = quaternions.compose(
        quaternions.from_rotation_vector((rate + gained / 2) * fraction * step_s), attitude
    )
    return Motion(
        attitude, rate + gained, speed + fraction * (motion.wheel_speed_rad_s[:, arcs, before + 1] - speed)
    )


def _smooth_field(
    arcs: Arcs, measured: Measured, weights: np.ndarray, step_s: float, seen_T: np.ndarray
) -> np.ndarray:
    """Fit a low polynomial through the field readings in inertial axes, where the field changes slowly."""
    scaled_time = 2 * measured.steps * step_s / arcs.length_s[:, None] - 1
    basis = np.polynomial.legendre.legvander(scaled_time, min(2 + int(arcs.length_s.max() / 80), 5))
    weighted = (basis * weights[..., None]).swapaxes(1, 2)
    return basis @ (np.linalg.solve(weighted @ basis + 1e-9 * np.eye(basis.shape[2]), weighted) @ seen_T)


def residuals(
    replayer: Replayer, name: str, values: Nominal, motion: Motion, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return the prediction minus the measurement, with the shape (starting states, arcs, samples, components)."""
    plan = replayer.plan
    measured = replayer.arcs.measured[name]
    at_samples = _at(motion, measured.steps, plan.step_s)
    if name == "rate":
        return at_samples.rate_rad_s @ plan.responses["gyro"].T + values[fit_keys.GYRO_BIAS] - measured.values
    if name == "wheel_speed":
        return at_samples.wheel_speed_rad_s - measured.values
    if name == "attitude":
        error_quaternion = quaternions.compose(at_samples.attitude, quaternions.inverse(measured.values))
        return 2 * error_quaternion[..., :3] * np.copysign(1, error_quaternion[..., 3:])
    read_body_T = (measured.values - values[fit_keys.FIELD_BIAS]) @ np.linalg.inv(
        plan.responses["magnetometer"]
    ).T
    read_inertial_T = quaternions.to_body(quaternions.inverse(at_samples.attitude), read_body_T)
    smooth_inertial_T = _smooth_field(
        replayer.arcs, measured, measured.valid if weights is None else weights, plan.step_s, read_inertial_T
    )
    return quaternions.to_body(at_samples.attitude, smooth_inertial_T - read_inertial_T)


class NormalEquations(NamedTuple):
    """Each arc's normal equations: the loss, half its gradient and half its Hessian, over the state and then any keys."""

    loss: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    residuals: dict[str, np.ndarray]


def _cauchy_weights(residual: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each sample's loss, and its weights in the gradient and in the Hessian."""
    cauchy_scale = _CAUCHY_EACH * residual.shape[-1]
    squared = np.nan_to_num((residual**2).sum(-1) / cauchy_scale, nan=1e12, posinf=1e12)
    weight = valid / (1 + squared)
    return (
        valid * cauchy_scale * np.log1p(squared),
        weight,
        weight * (1 - min(2 / residual.shape[-1], 0.8) * squared * weight),
    )


def _linearise(
    replayer: Replayer, variants: Sequence[Nominal], state: np.ndarray, sigmas: Sigmas
) -> NormalEquations:
    """Return the normal equations. The first of `variants` is the spacecraft, and each other has one key perturbed."""
    size = state.shape[1]
    motions = [
        (
            variants[0],
            replayer.simulate(variants[0], state + DIFFERENCE_STEP * np.eye(size + 1, size, -1)[:, None]),
        )
    ]
    unperturbed = Motion(*(part[:1] for part in motions[0][1]))
    for values in variants[1:]:
        moves = any(
            (values[key] != value).any() for key, value in variants[0].items() if key != fit_keys.GYRO_BIAS
        )
        motions.append((values, replayer.simulate(values, state[None]) if moves else unperturbed))
    count = size + len(variants) - 1
    total = NormalEquations(
        np.zeros(len(state)), np.zeros((len(state), count)), np.zeros((len(state), count, count)), {}
    )
    total.loss[:] = (state[:, DRIFT] ** 2).sum(axis=1)
    total.gradient[:, DRIFT] = state[:, DRIFT]
    total.hessian[:, DRIFT, DRIFT] = np.eye(3)
    for name, measured in replayer.arcs.measured.items():
        weights = None
        for _ in range(2 if name == "field" else 0):  # so that a spike does not bend the polynomial
            first = residuals(replayer, name, variants[0], unperturbed, weights)[0]
            weights = _cauchy_weights(first / sigmas[name], measured.valid)[1]
        normalised = (
            np.concatenate([residuals(replayer, name, *motion, weights) for motion in motions]) / sigmas[name]
        )
        loss, weight, hessian_weight = _cauchy_weights(normalised[0], measured.valid)
        jacobian = np.nan_to_num(
            (normalised[1:] - normalised[0]) / DIFFERENCE_STEP, posinf=0, neginf=0
        ).transpose(1, 0, 2, 3)
        flat_jacobian = jacobian.reshape(len(state), count, -1)
        weighted = np.nan_to_num(weight[..., None] * normalised[0])
        total.loss[:] += loss.sum(axis=1)
        total.gradient[:] += (flat_jacobian @ weighted.reshape(len(state), -1, 1))[..., 0]
        total.hessian[:] += (jacobian * hessian_weight[:, None, :, None]).reshape(
            flat_jacobian.shape
        ) @ flat_jacobian.swapaxes(1, 2)
        total.residuals[name] = normalised[0] * sigmas[name]
    return total


def _state_step(normal: NormalEquations, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse Hessian of each arc's state, and its Newton step."""
    own = normal.hessian[:, :size, :size]
    inverse = np.linalg.inv(own + np.eye(size) * (1e-9 * np.einsum("aii->ai", own)[:, None] + 1e-9))
    return inverse, -(inverse @ normal.gradient[:, :size, None])[..., 0]


def fit_states(replayer: Replayer, values: Nominal, state: np.ndarray, sigmas: Sigmas) -> np.ndarray:
    """Return the starting states that fit best, by Gauss-Newton passes. An arc that a step made worse goes halfway back."""
    size = state.shape[1]
    best = state
    least_loss = np.full(len(state), np.inf)
    largest_step = np.full(size, np.inf)
    largest_step[RATE] = _MOST_STEP_RAD_S
    largest_step[ROTATION] = _MOST_STEP_RAD if "attitude" in replayer.plan.channels else np.inf
    for _ in range(_MOST_PASSES):
        normal = _linearise(replayer, [values], state, sigmas)
        step = _state_step(normal, size)[1]
        better = normal.loss < least_loss
        best = np.where(better[:, None], state, best)
        least_loss = np.fmin(normal.loss, least_loss)
        expected_gain = -(step * normal.gradient).sum(axis=1)
        step /= np.maximum(np.abs(step / largest_step).max(axis=1, keepdims=True), 1)
        state = np.where(better[:, None], state + step, (state + best) / 2)
        if np.quantile(expected_gain, 0.95) < _CONVERGED_LOSS:
            return np.where(better[:, None], state, best)
    return best


class ReducedEquations(NamedTuple):
    """The normal equations over the keys alone, with each arc's state eliminated by the Schur complement."""

    loss: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    state: np.ndarray
    state_jacobian: np.ndarray  # (arcs, state, keys)
    residuals: dict[str, np.ndarray]  # (some samples, 2, components): a residual, and the next one


def reduce_task(
    plan: Plan, arcs: Arcs, variants: Sequence[Nominal], state: np.ndarray, sigmas: Sigmas
) -> ReducedEquations:
    """Fit each arc's starting state on a worker, and return the normal equations over the keys."""
    replayer = Replayer(plan, arcs)
    size = state.shape[1]
    with np.errstate(all="ignore"):
        state = fit_states(replayer, variants[0], state, sigmas)
        normal = _linearise(replayer, variants, state, sigmas)
    inverse, step = _state_step(normal, size)
    cross_hessian = normal.hessian[:, :size, size:]
    gain = -(step * normal.gradient[:, :size]).sum(axis=1)
    state_jacobian = -inverse @ cross_hessian
    kept = {}
    for name, residual in normal.residuals.items():
        pairs = np.stack([residual[:, :-1], residual[:, 1:]], axis=2)[arcs.measured[name].valid[:, 1:]]
        kept[name] = pairs[:: len(pairs) // _KEPT_RESIDUALS + 1]
    return ReducedEquations(
        normal.loss - np.minimum(gain, 1.0),
        normal.gradient[:, size:] + (step[:, None] @ cross_hessian)[:, 0],
        normal.hessian[:, size:, size:] + cross_hessian.swapaxes(1, 2) @ state_jacobian,
        state + step * (gain < 1.0)[:, None],
        state_jacobian,
        kept,
    )


def predict_task(
    plan: Plan, arcs: Arcs, values: Nominal, sigmas: Sigmas
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each channel's residuals, and a mask of its samples that set the starting state.

    Those are each arc's first quarter. A field alone shows too little in that time, so then all the samples are
    used.
    """
    main = arcs.measured[plan.main]
    counts = main.valid.sum(axis=1)
    if plan.main != "field":
        counts = np.maximum(counts // 4, FEWEST_SAMPLES // 2)
    until = main.steps[np.arange(len(arcs)), counts - 1][:, None]
    early = {
        name: own._replace(valid=own.valid & (own.steps <= until)) for name, own in arcs.measured.items()
    }
    replayer = Replayer(replace(plan, drift_rad_s2=0.0), replace(arcs, measured=early))
    with np.errstate(all="ignore"):
        state = arcs.first_guess
        for wider in (900, 30, 1):  # The robust loss is flat far from the measurements.
            state = fit_states(
                replayer, values, state, {name: wider * sigma for name, sigma in sigmas.items()}
            )
        motion = replayer.simulate(values, state[None])
        return {
            name: (residuals(replayer, name, values, motion, own.valid)[0], early[name].valid)
            for name, own in arcs.measured.items()
        }

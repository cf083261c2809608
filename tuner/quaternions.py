"""Attitude algebra on arrays. A quaternion has its scalar last and takes inertial vectors into body axes."""

import numpy as np


def compose(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    e2, s2, e1, s1 = second[..., :3], second[..., 3:], first[..., :3], first[..., 3:]
    return np.concatenate(
        [np.cross(e1, e2) + s2 * e1 + s1 * e2, s2 * s1 - (e2 * e1).sum(-1, keepdims=True)], axis=-1
    )


def inverse(attitude: np.ndarray) -> np.ndarray:
    return attitude * [-1, -1, -1, 1]


def to_body(attitude: np.ndarray, inertial: np.ndarray) -> np.ndarray:
    twice = 2 * np.cross(inertial, attitude[..., :3])
    return inertial + attitude[..., 3:] * twice + np.cross(twice, attitude[..., :3])


def turn(rotation_rad: np.ndarray) -> np.ndarray:
    """The quaternion of a frame turned through a rotation vector."""
    angle = np.linalg.norm(rotation_rad, axis=-1, keepdims=True)
    return np.concatenate([0.5 * np.sinc(angle / (2 * np.pi)) * rotation_rad, np.cos(angle / 2)], axis=-1)


def rotation_vector_rad(attitude: np.ndarray) -> np.ndarray:
    """The inverse of `turn`, the short way round."""
    attitude = np.where(attitude[..., 3:] < 0, -attitude, attitude)
    half = np.arctan2(np.linalg.norm(attitude[..., :3], axis=-1, keepdims=True), attitude[..., 3:])
    return 2 * attitude[..., :3] / np.sinc(half / np.pi)


def perpendicular(direction: np.ndarray) -> np.ndarray:
    """Some unit vector at right angles to each one given."""
    other = np.cross(direction, np.eye(3)[np.argmin(np.abs(direction), axis=-1)])
    return other / np.linalg.norm(other, axis=-1, keepdims=True)


def spread_directions(count: int) -> np.ndarray:
    """Unit vectors spread evenly over the sphere, on a Fibonacci spiral."""
    height, around = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.stack(
        [np.sqrt(1 - height**2) * np.cos(around), np.sqrt(1 - height**2) * np.sin(around), height], axis=1
    )

from typing import Annotated

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from tuner.kernel import maths, rotations
from tuner.kernel.simd import WIDTH, Compiled, Lanes, Quaternion, Record, Rows, Vector, many
from tuner.kernel.simd.records import allocate, kind_of


class Probe(Record):
    x: Lanes
    attitude: Quaternion
    a: Vector
    scalars: Annotated[Rows[Lanes], 7]
    vectors: Annotated[Rows[Vector], 3]


def evaluate(probes, count):
    for at in range(count):
        probe = probes[at]
        probe.scalars[0], probe.scalars[1], probe.scalars[2] = (
            maths.exp(probe.x),
            maths.log(probe.x),
            maths.acos(probe.x),
        )
        probe.scalars[3], probe.scalars[4] = maths.sin_cos(probe.x)
        probe.scalars[5], probe.scalars[6] = maths.normal_pair(probe.x, at)
        probe.vectors[0] = rotations.to_body(probe.attitude, probe.a)
        probe.vectors[1] = rotations.times(rotations.attitude_matrix(probe.attitude), probe.a)
        probe.vectors[2] = rotations.to_body(
            rotations.compose(rotations.turn(probe.a), probe.attitude), probe.a + 1.0
        )


EVALUATE = Compiled(evaluate, [many(Probe), kind_of(int)])


def run(count, **fields):
    table = allocate(count // WIDTH, Probe.layout.rows, WIDTH)
    table[:] = Probe.layout.pack(fields, count).reshape(Probe.layout.rows, -1, WIDTH).swapaxes(0, 1)
    EVALUATE(table, len(table))
    return Probe.layout.read(table, "scalars").reshape(count, 7), Probe.layout.read(table, "vectors").reshape(
        count, 3, 3
    )


@pytest.mark.parametrize(
    ("column", "function", "points", "rtol", "atol"),
    [
        (0, np.exp, np.linspace(-600, 600, 4000), 2e-13, 0),
        (1, np.log, np.geomspace(1e-200, 1e200, 4000), 1e-15, 1e-15),
        (2, np.arccos, np.linspace(-1, 1, 4000), 0, 3e-8),
        (3, np.sin, np.linspace(-100, 100, 4000), 0, 2e-14),
        (4, np.cos, np.linspace(-100, 100, 4000), 0, 2e-14),
    ],
)
def test_elementary_functions_match_numpy(column, function, points, rtol, atol):
    np.testing.assert_allclose(
        run(len(points), x=points)[0][:, column], function(points), rtol=rtol, atol=atol
    )


def test_normal_pairs_are_normal_and_independent():
    pairs = run(80_000, x=np.tile(np.arange(1.0, WIDTH + 1), 80_000 // WIDTH))[0][:, 5:]
    assert stats.kstest(pairs.ravel(), "norm").pvalue > 0.01
    lagged = np.corrcoef([pairs[WIDTH:, 0], pairs[WIDTH:, 1], pairs[:-WIDTH, 0], pairs[WIDTH - 1 : -1, 1]])
    assert np.abs(lagged - np.eye(4)).max() < 0.015


def test_rotations_match_scipy():
    attitudes, vectors = Rotation.random(64, rng=1), np.random.default_rng(2).normal(size=(64, 3))
    found = run(64, attitude=attitudes.as_quat(), a=vectors)[1]
    np.testing.assert_allclose(found[:, 0], attitudes.inv().apply(vectors), atol=1e-14)
    np.testing.assert_allclose(found[:, 1], found[:, 0], atol=1e-14)
    np.testing.assert_allclose(
        found[:, 2], (attitudes * Rotation.from_rotvec(vectors)).inv().apply(vectors + 1), atol=1e-13
    )

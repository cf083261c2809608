"""A symmetric matrix over two to four vector states, such as a filter's covariance.

`matrix[STRIDE * row + block]` is a vector: three entries of one row. `size` is the number of rows.
"""

from tuner.kernel.rotations import times
from tuner.kernel.simd import Lanes, Mask, Rows, Vector, dot, inline, vector, where

STRIDE = 4


@inline
def axis(index: int) -> Vector:
    return vector(index == 0, index == 1, index == 2)


@inline
def transpose(covariance: Rows, size: int, symmetrise: bool) -> None:
    for row in range(0, size, 3):
        for column in range(row, size, 3):
            upper, lower = STRIDE * row + column // 3, STRIDE * column + row // 3
            above = covariance[upper], covariance[upper + STRIDE], covariance[upper + 2 * STRIDE]
            below = covariance[lower], covariance[lower + STRIDE], covariance[lower + 2 * STRIDE]
            for at, own, (a, b, c) in ((upper, above, below), (lower, below, above)):
                mirrored = vector(a.x, b.x, c.x), vector(a.y, b.y, c.y), vector(a.z, b.z, c.z)
                for part in range(3):
                    covariance[at + STRIDE * part] = (
                        0.5 * (own[part] + mirrored[part]) if symmetrise else mirrored[part]
                    )


@inline
def diagonal(matrix: Rows, block: int) -> Vector:
    first = (3 * STRIDE + 1) * block
    return vector(matrix[first].x, matrix[first + STRIDE].y, matrix[first + 2 * STRIDE].z)


@inline
def trace(matrix: Rows, block: int) -> Lanes:
    along = diagonal(matrix, block)
    return along.x + along.y + along.z


@inline
def add_to_diagonal(matrix: Rows, row_block: int, block: int, amount: Vector) -> None:
    for index in range(3):
        matrix[STRIDE * (3 * row_block + index) + block] += amount * axis(index)


@inline
def spread_along(matrix: Rows, slope: Vector) -> Lanes:
    """The variance of slope . (the first block)."""
    return dot(
        slope, vector(dot(matrix[0], slope), dot(matrix[STRIDE], slope), dot(matrix[2 * STRIDE], slope))
    )


@inline
def observe(
    matrix: Rows, link: Rows, size: int, block: int, slope: Vector, variance: Lanes, used: Mask
) -> None:
    """Takes in one reading of slope . (a block), and leaves each block's gain in `link`."""
    for part in range(size // 3):
        first = 3 * STRIDE * part + block
        link[part] = times((matrix[first], matrix[first + STRIDE], matrix[first + 2 * STRIDE]), slope)
    trust = where(used, 1.0 / (dot(link[block], slope) + variance), 0.0)
    for row in range(0, size, 3):
        share = trust * link[row // 3]
        for part in range(size // 3):
            matrix[STRIDE * row + part] -= share.x * link[part]
            matrix[STRIDE * (row + 1) + part] -= share.y * link[part]
            matrix[STRIDE * (row + 2) + part] -= share.z * link[part]
    for part in range(size // 3):
        link[part] *= trust

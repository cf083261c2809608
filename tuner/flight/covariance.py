"""A symmetric matrix over two to four vector states, such as a filter's covariance.

`matrix[STRIDE * row + block]` is a vector: three entries of one row. `size` is the number of rows.
"""

from tuner.kernel.rotations import times
from tuner.kernel.simd import Lanes, Mask, Matrix, Rows, Vector, dot, inline, vector, where

STRIDE = 4


@inline
def axis(index: int) -> Vector:
    """Return the unit vector along x, y or z, for an index of 0, 1 or 2."""
    return vector(index == 0, index == 1, index == 2)


@inline
def _block(matrix: Rows, row_block: int, block: int) -> Matrix:
    first = 3 * STRIDE * row_block + block
    return matrix[first], matrix[first + STRIDE], matrix[first + 2 * STRIDE]


@inline
def _set_block(matrix: Rows, row_block: int, block: int, rows: Matrix) -> None:
    first = 3 * STRIDE * row_block + block
    matrix[first], matrix[first + STRIDE], matrix[first + 2 * STRIDE] = rows


@inline
def _transposed(rows: Matrix) -> Matrix:
    a, b, c = rows
    return vector(a.x, b.x, c.x), vector(a.y, b.y, c.y), vector(a.z, b.z, c.z)


@inline
def _symmetric(rows: Matrix) -> Matrix:
    a, b, c = rows
    return a, vector(a.y, b.y, b.z), vector(a.z, b.z, c.z)


@inline
def _transformed(transition: Matrix, rows: Matrix) -> Matrix:
    """Return rows times the transpose of `transition`."""
    return times(transition, rows[0]), times(transition, rows[1]), times(transition, rows[2])


@inline
def _plus(rows: Matrix, scale: Lanes, more: Matrix) -> Matrix:
    return rows[0] + scale * more[0], rows[1] + scale * more[1], rows[2] + scale * more[2]


@inline
def propagate_first_block(matrix: Rows, transition: Matrix, coupling: Matrix, scale: Lanes) -> None:
    """Set P = F P F' over two blocks, for F = [[transition, scale coupling], [0, I]]. P stays exactly symmetric."""
    second = _symmetric(_block(matrix, 1, 1))
    off_diagonal = _block(matrix, 1, 0)
    upper = _plus(
        _transformed(transition, _block(matrix, 0, 0)),
        scale,
        _transformed(coupling, _transposed(off_diagonal)),
    )
    off_diagonal = _plus(_transformed(transition, off_diagonal), scale, _transformed(coupling, second))
    first = _plus(
        _transformed(transition, _transposed(upper)), scale, _transformed(coupling, _transposed(off_diagonal))
    )
    _set_block(matrix, 0, 0, _symmetric(first))
    _set_block(matrix, 0, 1, _transposed(off_diagonal))
    _set_block(matrix, 1, 0, off_diagonal)
    _set_block(matrix, 1, 1, second)


@inline
def rotate_first_block(matrix: Rows, transition: Matrix) -> None:
    """Set P = F P F' over two blocks, for F = [[transition, 0], [0, I]]."""
    off_diagonal = _transformed(transition, _block(matrix, 1, 0))
    _set_block(
        matrix,
        0,
        0,
        _symmetric(_transformed(transition, _transposed(_transformed(transition, _block(matrix, 0, 0))))),
    )
    _set_block(matrix, 0, 1, _transposed(off_diagonal))
    _set_block(matrix, 1, 0, off_diagonal)


@inline
def transpose(covariance: Rows, size: int, symmetrise: bool) -> None:
    """Transpose the matrix in place or, with `symmetrise`, replace it by its mean with its transpose."""
    for row_block in range(size // 3):
        for block in range(row_block, size // 3):
            above = _block(covariance, row_block, block)
            below = _block(covariance, block, row_block)
            for at, column, own, other in (
                (row_block, block, above, below),
                (block, row_block, below, above),
            ):
                rows = _transposed(other)
                if symmetrise:
                    rows = 0.5 * (own[0] + rows[0]), 0.5 * (own[1] + rows[1]), 0.5 * (own[2] + rows[2])
                _set_block(covariance, at, column, rows)


@inline
def diagonal(matrix: Rows, block: int) -> Vector:
    """Return the three diagonal entries of one state's block."""
    first = (3 * STRIDE + 1) * block
    return vector(matrix[first].x, matrix[first + STRIDE].y, matrix[first + 2 * STRIDE].z)


@inline
def trace(matrix: Rows, block: int) -> Lanes:
    """Return the sum of the three diagonal entries of one state's block."""
    along = diagonal(matrix, block)
    return along.x + along.y + along.z


@inline
def add_to_diagonal(matrix: Rows, row_block: int, block: int, amount: Vector) -> None:
    """Add a vector to the diagonal of one 3 x 3 block."""
    first = 3 * STRIDE * row_block + block
    # Adding minus zero changes no number, so a compiler can leave it out.
    matrix[first] += vector(amount.x, -0.0, -0.0)
    matrix[first + STRIDE] += vector(-0.0, amount.y, -0.0)
    matrix[first + 2 * STRIDE] += vector(-0.0, -0.0, amount.z)


@inline
def variance_along(matrix: Rows, jacobian: Vector) -> Lanes:
    """Return the variance of the scalar product of `jacobian` with the first state."""
    return dot(jacobian, times(_block(matrix, 0, 0), jacobian))


@inline
def observe(
    matrix: Rows, gain: Rows, size: int, block: int, jacobian: Vector, variance: Lanes, used: Mask
) -> None:
    """Update the covariance for one scalar measurement, the product of `jacobian` with the state in `block`.

    `variance` is the measurement's noise. Each state's Kalman gain is left in `gain`, and is zero in the lanes that
    are not `used`.
    """
    for part in range(size // 3):
        gain[part] = times(_block(matrix, part, block), jacobian)
    inverse_innovation_variance = where(used, 1.0 / (dot(gain[block], jacobian) + variance), 0.0)
    for row in range(0, size, 3):
        row_gain = inverse_innovation_variance * gain[row // 3]
        for part in range(size // 3):
            matrix[STRIDE * row + part] -= row_gain.x * gain[part]
            matrix[STRIDE * (row + 1) + part] -= row_gain.y * gain[part]
            matrix[STRIDE * (row + 2) + part] -= row_gain.z * gain[part]
    for part in range(size // 3):
        gain[part] *= inverse_innovation_variance


@inline
def _less_outer(rows: Matrix, column: Vector, row: Vector) -> Matrix:
    return rows[0] - column.x * row, rows[1] - column.y * row, rows[2] - column.z * row


@inline
def observe_first_block(matrix: Rows, jacobian: Vector, variance: Lanes, used: Mask) -> tuple[Vector, Vector]:
    """Do what `observe` does for two states, of which the first is measured, and return their Kalman gains.

    It leaves out the block above the diagonal, which `rotate_first_block` must then restore.
    """
    first = _symmetric(_block(matrix, 0, 0))
    off_diagonal = _block(matrix, 1, 0)
    with_first = times(first, jacobian)
    with_second = times(off_diagonal, jacobian)
    inverse_innovation_variance = where(used, 1.0 / (dot(with_first, jacobian) + variance), 0.0)
    first_gain = inverse_innovation_variance * with_first
    second_gain = inverse_innovation_variance * with_second
    _set_block(matrix, 0, 0, _symmetric(_less_outer(first, first_gain, with_first)))
    _set_block(matrix, 1, 0, _less_outer(off_diagonal, second_gain, with_first))
    _set_block(matrix, 1, 1, _symmetric(_less_outer(_block(matrix, 1, 1), second_gain, with_second)))
    return first_gain, second_gain

"""Products and inverses of dense matrices, written to be fast on batches of small ones."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .graph import node_numbers
from .types import Matrix, Square, Vector


class MatrixSizes(NamedTuple):
    """The sizes at which the methods for dense matrices change."""

    # A matrix of up to this many rows counts as small, and is handled by repeated squaring. Twenty
    # products of two such matrices take a few milliseconds at most.
    max_small: int = 128
    # Up to this inner dimension, a product of matrices is written as a sum of slices, because XLA's
    # batched product is many times slower.
    max_unrolled_matmul: int = 7
    # The same limit for the product of a matrix and a vector.
    max_unrolled_matvec: int = 16
    # Blocked elimination takes this many pivots between two updates of the whole matrix.
    panel: int = 32


SIZES = MatrixSizes()


def identity(n: int, dtype: Any) -> Any:
    """The identity matrix. A small one is a NumPy constant, so that it needs no kernel."""
    return (np if n <= SIZES.max_small else jnp).eye(n, dtype=dtype)


def matmul(a: Matrix, b: Matrix) -> Matrix:
    if len(b) > SIZES.max_unrolled_matmul:
        return jnp.matmul(a, b, precision="highest")
    return functools.reduce(jnp.add, [a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))])


def matvec(matrix: Matrix, x: Vector) -> Vector:
    if len(x) > SIZES.max_unrolled_matvec:
        return jnp.matmul(matrix, x, precision="highest")
    return functools.reduce(jnp.add, [matrix[:, k] * x[k] for k in range(len(x))])


def solve(matrix: Square, rhs: Matrix) -> Matrix:
    """Solve `matrix @ x = rhs` by LAPACK's LU factorisation with partial pivoting.

    Factorising the right-hand sides along with the matrix applies the row swaps and the lower
    factor to them. `jnp.linalg.solve` applies the swaps in a loop, which is slow to compile and to
    batch.
    """
    n, lu = len(matrix), lax.linalg.lu(jnp.hstack([matrix, rhs]))[0]
    return lax.linalg.triangular_solve(lu[:, :n], lu[:, n:], left_side=True)


def inverse_of_m_matrix(matrix: Square) -> Square:
    """The inverse of an M-matrix whose diagonal is near 1, by Gauss–Jordan elimination.

    There is no pivoting, so only the pivots involve a subtraction, and each entry keeps its
    relative accuracy however small it is. An entry that would overflow is clipped to the greatest
    float, since infinity times zero would put NaN in entries that are in range.
    """
    n, panel = len(matrix), SIZES.panel
    if n <= panel:
        return _eliminate(-matrix)
    negated = jnp.pad(-matrix, (0, -n % panel))
    nodes = node_numbers(len(negated))

    def eliminate_panel(number: Array, work: Square) -> Square:
        """The step of `_eliminate`, with a square block in place of the scalar pivot."""
        start = number * panel
        inside = (nodes >= start) & (nodes < start + panel)
        rows, columns = (lax.dynamic_slice_in_dim(work, start, panel, axis) for axis in (0, 1))
        pivot_inverse = _eliminate(lax.dynamic_slice_in_dim(rows, start, panel, 1))
        unit = (nodes[:, None] == start + node_numbers(panel)[None, :]).astype(work.dtype)
        rows = _clip_overflow(matmul(pivot_inverse, jnp.where(inside[None, :], unit.T, rows)))
        columns = jnp.where(inside[:, None], unit, columns)
        rest = jnp.where(inside[:, None] | inside[None, :], 0, work)
        return _clip_overflow(rest + matmul(columns, rows))

    panels = jnp.int32(len(negated) // panel)
    return lax.fori_loop(jnp.int32(0), panels, eliminate_panel, negated)[:n, :n]


def _eliminate(negated: Square) -> Square:
    """The inverse of `-negated`, computed in place one pivot at a time."""
    nodes, min_pivot = node_numbers(len(negated)), 4 * float(jnp.finfo(negated.dtype).eps)

    def step(k: Array, work: Square) -> Square:
        row, column = (
            lax.dynamic_index_in_dim(work, k, axis, allow_negative_indices=False) for axis in (0, 1)
        )
        # If the matrix is nearly singular, rounding can make the pivot zero or negative.
        pivot = jnp.maximum(
            -lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False), min_pivot
        )
        in_row, in_column = (nodes == k)[:, None], (nodes == k)[None, :]
        row = _clip_overflow(jnp.where(in_column, 1, row) / pivot)
        rest = jnp.where(in_row | in_column, 0, work)
        return _clip_overflow(rest + jnp.where(in_row, 1, column) * row)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(negated)), step, negated)


def _clip_overflow(matrix: Matrix) -> Matrix:
    return jnp.minimum(matrix, jnp.finfo(matrix.dtype).max)

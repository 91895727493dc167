"""LU factorisation of the whole matrix."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Float

from .._numerics.batches import unless
from .._numerics.graph import Blocks, Mask, node_numbers
from .base import AbstractLinearSolver, Border, Solved, SolvedBordered, shift_for
from .operators import Operator, Vector

Square = Float[Array, "n n"]

_PANEL = 32  # columns to eliminate between passes over the whole matrix


class DenseLU(AbstractLinearSolver):
    dominant: bool = eqx.field(default=False, static=True)  # as in the tags

    def solve_bordered(
        self, matrix: Operator, rhs: Vector, free: Mask, border: Border, rtol: Float[Array, ""]
    ) -> tuple[SolvedBordered, Self]:
        array, labels = matrix.stored(rhs), border.blocks.labels
        weights = jnp.where(labels[:, None] == labels[None, :], border.weights[None, :], 0)
        array = _shifted(array, 1) + (border.column - array.sum(axis=1))[:, None] * weights
        value, unit = jsl.lu_solve(jsl.lu_factor(array), jnp.stack([rhs, jnp.ones_like(rhs)], 1)).T
        return SolvedBordered(value, jnp.array(True), 1 / jnp.maximum(border.scalar(unit), 1)), self

    def solve(
        self, matrix: Operator, rhs: Vector, free: Mask, blocks: Blocks, transpose: bool
    ) -> Solved:
        # Without pivoting nothing cancels off the diagonal, and tiny components keep their digits.
        # LAPACK does not pivot on the transpose of a matrix that is dominant by rows.
        identity = jnp.eye(len(rhs), dtype=bool)
        array = jnp.where(
            free[:, None] & free[None, :], matrix.stored(rhs), identity.astype(rhs.dtype)
        )
        array, in_place = _shifted(array, 0).T, node_numbers(len(rhs))
        lu, swaps = jsl.lu_factor(array)
        if not self.dominant:
            lu = unless((swaps == in_place).all(), lu, _unpivoted_lu, array)
            swaps = in_place
        lu = jnp.where(identity, _nonzero(lu), lu)
        return Solved(jsl.lu_solve((lu, swaps), rhs, trans=0 if transpose else 1), jnp.array(True))


def _unpivoted_lu(array: Square, _: Array) -> Square:
    """Both factors in one array, by Gaussian elimination in panels."""
    n, width = len(array), min(len(array), _PANEL)
    array = jnp.pad(array, (0, -n % width))
    nodes = jnp.arange(len(array))

    def panel(number: Array, array: Square) -> Square:
        start = number * width

        def part(whole: Array, axis: int = 0) -> Array:
            return lax.dynamic_slice_in_dim(whole, start, width, axis)

        def eliminate(j: Array, strips: tuple[Array, Array]) -> tuple[Array, Array]:
            (columns, rows), later = strips, nodes > start + j
            lower = jnp.where(later, columns[:, j] / _nonzero(rows[j, start + j]), 0)
            upper = jnp.where(later, rows[j], 0)
            columns = columns.at[:, j].set(jnp.where(later, lower, columns[:, j]))
            return columns - jnp.outer(lower, part(upper)), rows - jnp.outer(part(lower), upper)

        columns, rows = lax.fori_loop(0, width, eliminate, (part(array, 1), part(array)))
        later = nodes >= start + width
        lower, upper = jnp.where(later[:, None], columns, 0), jnp.where(later, rows, 0)
        array -= jnp.matmul(lower, upper, precision="highest")
        array = lax.dynamic_update_slice_in_dim(array, rows, start, 0)
        return lax.dynamic_update_slice_in_dim(array, columns, start, 1)

    return lax.fori_loop(0, len(array) // width, panel, array)[:n, :n]


def _nonzero(pivots: Array) -> Array:
    return jnp.where(pivots == 0, shift_for(pivots.dtype), pivots)


def _shifted(array: Square, least: float) -> Square:
    size = jnp.maximum(jnp.abs(jnp.diagonal(array)), least)
    return array + jnp.diag(shift_for(size.dtype) * size)

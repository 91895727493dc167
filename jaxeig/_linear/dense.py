"""LU factorisation of the whole matrix."""

from typing import Self

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Float

from .._numerics.graph import Blocks, Mask
from .base import AbstractLinearSolver, Border, Solved, SolvedBordered, shift_for
from .operators import Operator, Vector


class DenseLU(AbstractLinearSolver):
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
        # The transpose is dominant by columns, so it is factorised without pivoting. Nothing then
        # cancels off the diagonal, and tiny components of the solution keep their own digits.
        identity = jnp.eye(len(rhs), dtype=bool)
        array = jnp.where(
            free[:, None] & free[None, :], matrix.stored(rhs), identity.astype(rhs.dtype)
        )
        lu, order = jsl.lu_factor(_shifted(array, 0).T)
        lu = jnp.where(identity & (lu == 0), shift_for(rhs.dtype), lu)
        return Solved(jsl.lu_solve((lu, order), rhs, trans=0 if transpose else 1), jnp.array(True))


def _shifted(array: Float[Array, "n n"], least: float) -> Float[Array, "n n"]:
    size = jnp.maximum(jnp.abs(jnp.diagonal(array)), least)
    return array + jnp.diag(shift_for(size.dtype) * size)

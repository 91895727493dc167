"""Gaussian elimination on the matrix as a dense array."""

from typing import Self

import jax.numpy as jnp

from .._numerics.graph import Blocks
from .._numerics.matrices import identity, inverse_of_m_matrix, solve
from .._numerics.types import Mask, Scalar, Vector
from .base import AbstractLinearSolver, Border, Solved, SolvedBordered, diagonal_shift
from .operators import MatrixForm


class DenseLU(AbstractLinearSolver):
    """A direct solver, which keeps no state and always reports convergence."""

    def solve_bordered(
        self, matrix: MatrixForm, rhs: Vector, free: Mask, border: Border, rtol: Scalar
    ) -> tuple[SolvedBordered, Self]:
        array, labels, n = matrix.stored(rhs), border.blocks.labels, len(rhs)
        # In u = v + s the matrix is M + (column - M 1) weightsᵀ, with one such term for each block.
        weights = jnp.where(labels[:, None] == labels[None, :], border.weights[None, :], 0)
        array += (border.column - array.sum(axis=1))[:, None] * weights
        array += diagonal_shift(rhs.dtype) * identity(n, rhs.dtype)
        # For a right-hand side of ones, s is the reciprocal of the column's mean.
        solutions = solve(array, jnp.stack([rhs, jnp.ones_like(rhs)], axis=1)).T
        scalar, reciprocal = border.blocks.sums(*(border.weights[None] * solutions))
        return SolvedBordered(
            solutions[0] - scalar, scalar, jnp.array(True), 1 / jnp.maximum(reciprocal, 1)
        ), self

    def solve(
        self, matrix: MatrixForm, rhs: Vector, free: Mask, blocks: Blocks, transpose: bool
    ) -> Solved:
        # LAPACK is avoided because it would pivot, and tiny components would then lose accuracy.
        eye = identity(len(rhs), rhs.dtype)
        array = jnp.where(free[:, None] & free[None, :], matrix.stored(rhs), eye)
        inverse = inverse_of_m_matrix(array + diagonal_shift(rhs.dtype) * eye)
        operands = (rhs, inverse) if transpose else (inverse, rhs)
        return Solved(jnp.matmul(*operands, precision="highest"), jnp.array(True))

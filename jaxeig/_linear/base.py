"""The interface of the linear solvers, which Newton's method and the derivatives share.

Newton's method solves a bordered system, in which the eigenvalue is a further unknown. Derivatives
solve a pinned system, in which some components are held fixed to make the matrix nonsingular.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp

from .._numerics.graph import Blocks
from .._numerics.types import Flag, Integers, Mask, Scalar, Vector
from .operators import Map, MatrixForm

GMRES_RESTART = 20  # the number of products with the matrix in one cycle of GMRES


class Border(NamedTuple):
    """A further unknown s and a further equation for each block of M, which give the system

        M v + column * s = rhs,    weights · v = 0.

    The weights sum to 1 on each block, or are all zero on a block that has no such unknown. The
    solvers find both parts of the solution as one vector u = v + s.
    """

    blocks: Blocks
    column: Vector
    weights: Vector

    def scalar(self, u: Vector) -> Vector:
        """Recover s from u, at each node of its block."""
        return self.blocks.sum(self.weights * u)

    def system(self, product: Map, inverse: Callable[[Vector, bool], Vector]) -> "Bordered":
        """The system in u, from the product with M and an approximate `inverse(rhs, transpose)`.

        The preconditioner eliminates s first, with M's left null vector (Govaerts, 1991). What is
        left lies in the range of M, so the inverse does not magnify it however nearly singular M
        is. This works on NumPy arrays too.
        """
        # M is nearly singular, so one transposed solve gives a multiple of its left null vector.
        left = inverse(self.weights, True)
        total = self.blocks.sum(left * self.column)
        by_left = self._replace(weights=left / (total + (total == 0).astype(total.dtype)))

        def bordered(u: Vector) -> Vector:
            scalar = self.scalar(u)
            return product(u - scalar) + self.column * scalar

        def precondition(residual: Vector) -> Vector:
            scalar = by_left.scalar(residual)
            v = inverse(residual - self.column * scalar, False)
            return v - self.scalar(v) + scalar

        return Bordered(bordered, precondition, 1 / self.blocks.sum(by_left.weights).clip(1))


class Bordered(NamedTuple):
    """A bordered system in the single vector u, in the form that a Krylov method takes."""

    product: Map
    precondition: Map
    mean_column: Vector  # as in `SolvedBordered`


class Solved(NamedTuple):
    value: Vector
    converged: Flag


class SolvedBordered(NamedTuple):
    """The solution of the system that `Border` describes."""

    value: Vector  # v
    scalar: Vector  # s, at each node of its block
    converged: Flag
    # The mean of the border's column on each block, weighted by M's left null vector and capped
    # at 1.
    mean_column: Vector


class AbstractLinearSolver(eqx.Module):
    """A method of solution, with any ordering or plan that it keeps from earlier matrices."""

    @abc.abstractmethod
    def solve_bordered(
        self, matrix: MatrixForm, rhs: Vector, free: Mask, border: Border, rtol: Scalar
    ) -> tuple[SolvedBordered, Self]:
        """Solve the bordered system to a relative residual of `rtol`.

        `rhs` must be zero outside the `free` nodes. The solver that is returned can be reused for
        later matrices with the same sparsity pattern, or with a subset of it.
        """

    @abc.abstractmethod
    def solve(
        self, matrix: MatrixForm, rhs: Vector, free: Mask, blocks: Blocks, transpose: bool
    ) -> Solved:
        """Solve with the pinned M or its transpose, accurately in each component.

        The pinned matrix has the rows and columns of the identity outside the `free` nodes. It
        must be nonsingular on each of the `blocks`.
        """

    def along(self, depth: Integers, blocks: Blocks) -> Self:
        """This solver, ordered by each node's distance from its block's roots if it needs that."""
        return self


def diagonal_shift(dtype: Any) -> float:
    """A diagonal shift, relative to the row, that keeps rounding from making a pivot negative."""
    return 4 * float(jnp.finfo(dtype).eps)

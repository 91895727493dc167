"""Sparse LU factorisation, by SuperLU on the host.

`host/system.py` decides how much of the matrix to factorise, and never more than fits in memory.
A program that cannot call the host uses `portable_solver` instead.
"""

import functools
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.graph import Blocks, node_numbers
from .._numerics.types import Flag, Mask, Scalar, Vector
from .._runtime.host import on_host
from .base import AbstractLinearSolver, Border, Solved, SolvedBordered
from .host import solves
from .host.perron import Outcome, Perron, perron
from .host.system import Extent, FactorPlan
from .krylov import portable_solver
from .operators import Entries, MatrixForm


class SparseLU(AbstractLinearSolver):
    """The solver that calls the host. Its matrices must be given as `Entries`."""

    plan: FactorPlan
    # Whether to factorise any matrix whose factors fit in memory, even if iterating is cheaper.
    always_factorise: bool = eqx.field(static=True)

    @staticmethod
    def unplanned(dim: int, always_factorise: bool) -> "SparseLU":
        """A solver that will decide how much to factorise when it sees its first matrix."""
        return SparseLU(
            FactorPlan(node_numbers(dim), jnp.int32(Extent.UNDECIDED)), always_factorise
        )

    def is_complete(self) -> Flag:
        """Whether the last matrix was factorised completely."""
        return self.plan.extent >= int(Extent.COMPLETE)

    def solve_bordered(
        self, matrix: MatrixForm, rhs: Vector, free: Mask, border: Border, rtol: Scalar
    ) -> tuple[SolvedBordered, Self]:
        host = functools.partial(solves.solve_bordered, always_factorise=self.always_factorise)
        like = SolvedBordered(rhs, rhs, jnp.array(True), rhs), self.plan
        solved, plan = on_host(
            host, _portable_bordered, matrix, free, border, rtol, self.plan, rhs, like=like
        )
        return solved, type(self)(plan, self.always_factorise)

    def solve(
        self, matrix: MatrixForm, rhs: Vector, free: Mask, blocks: Blocks, transpose: bool
    ) -> Solved:
        def host(
            matrix: Entries, free: np.ndarray, _: Blocks, plan: FactorPlan, rhs: np.ndarray
        ) -> tuple:
            return solves.solve_pinned(matrix, free, plan, rhs, transpose, self.always_factorise)

        def portable(
            matrix: Entries, free: Mask, blocks: Blocks, _: FactorPlan, rhs: Vector
        ) -> Solved:
            return portable_solver(len(rhs)).solve(matrix, rhs, free, blocks, transpose)

        like = Solved(rhs, jnp.array(True))
        return on_host(host, portable, matrix, free, blocks, self.plan, rhs, like=like, stacks=True)

    def perron(
        self,
        matrix: MatrixForm,
        row_scale: Vector,
        mass: Vector,
        free: Mask,
        blocks: Blocks,
        *,
        tolerance: float,
        is_matrix: bool,
    ) -> tuple[Perron, Self]:
        """Solve the eigenproblem of `host/perron.py`, to this tolerance."""
        host = functools.partial(
            perron, tolerance=tolerance, is_matrix=is_matrix, always_factorise=self.always_factorise
        )
        arguments = matrix, row_scale, mass, free, blocks, self.plan
        result, plan = on_host(
            host, _portable_perron, *arguments, like=_portable_perron(*arguments)
        )
        return result, type(self)(plan, self.always_factorise)


def _portable_bordered(
    matrix: Entries, free: Mask, border: Border, rtol: Array, plan: FactorPlan, rhs: Vector
) -> tuple[SolvedBordered, FactorPlan]:
    """The bordered solve without a host.

    The preconditioner's breadth-first order starts from the fixed nodes, and from the first free
    node of each bordered block.
    """
    nodes, n = node_numbers(len(rhs)), len(rhs)
    roots = (border.weights > 0) & (border.blocks.min(jnp.where(free, nodes, n)) == nodes)
    solver = portable_solver(n).along(matrix.links.distances(roots | ~free), border.blocks)
    return solver.solve_bordered(matrix, rhs, free, border, rtol)[0], plan


def _portable_perron(
    matrix: MatrixForm,
    row_scale: Vector,
    mass: Vector,
    free: Mask,
    blocks: Blocks,
    plan: FactorPlan,
) -> tuple[Perron, FactorPlan]:
    """Without a host the eigenproblem is declined, so the caller takes Newton's step instead."""
    ones = jnp.ones_like(row_scale)
    return Perron(ones, jnp.zeros_like(plan.order), 0 * ones, jnp.int32(Outcome.DECLINED)), plan

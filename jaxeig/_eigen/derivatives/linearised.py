"""The eigenvalue equations linearised at an answer, and the linear solves with them.

Differentiating `F(x) = (λ - d) x^{m-1}` gives `M dx + c dλ = b`, where M is a singular M-matrix and
b is the change of the tensor applied to x. Holding one component of x fixed, the pin, makes M
nonsingular. Rows and columns are scaled by powers of two, so that every quantity has a moderate
size however small the vector's components are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._linear.base import AbstractLinearSolver, Solved
from ..._linear.choice import Form, Method, choose, form_for
from ..._linear.dense import DenseLU
from ..._linear.operators import Map, MatrixForm, Products, Stored, linear_map, transposed
from ..._numerics.graph import Blocks, Whole, node_numbers, take
from ..._numerics.types import Count, Exponents, Mask, Scalar, Vector
from ..._numerics.wide import ZERO_EXPONENT, Wide, exponent_of, ldexp, power_of_two
from ..._runtime.reductions import maxima
from ..._solvers.answer import Answer
from ..._tensors.solvable import Solvable

# A row that is left out is divided by 2 to this power, which flushes it to zero. With an ordinary
# exponent the row could overflow, and a cotangent of 0 would then give NaN.
OMITTED_ROW = -ZERO_EXPONENT // 2

# Up to this many entries, the faster form of a dense tensor's residual gains nothing.
_MAX_SMALL_ENTRIES = 2**12


class PairVariables(NamedTuple):
    """The part of an answer that depends smoothly on the tensor."""

    value: Scalar
    mantissa: Vector  # the mantissas of x, whose exponents are constant
    excess: Vector  # λ - d


class Scaling(NamedTuple):
    """The powers of two and the block structure, which are constant under differentiation."""

    blocks: Blocks
    exponent: Exponents  # the exponents of x, which for a matrix are 0 at the greatest component
    excess_exponent: Exponents  # the exponents of λ - d, raised where that is tiny or zero
    unknown: Mask  # the components of x that can change
    core: Mask  # the dominant block

    @staticmethod
    def of(answer: Answer, order: int, applied: bool = False) -> "Scaling":
        min_exponent, support = jnp.finfo(answer.excess.dtype).minexp, answer.x.mantissa > 0
        exponents = jnp.where(support, answer.x.exponent, ZERO_EXPONENT)
        largest, max_exponent = maxima(answer.excess, exponents)
        # Rows are divided by these powers of two, so they are bounded below, both relative to the
        # greatest λ - d and absolutely.
        excess_exponent = jnp.maximum(
            exponent_of(answer.excess), exponent_of(largest) + min_exponent // 2
        )
        excess_exponent = jnp.where(
            largest > 0, jnp.maximum(excess_exponent, min_exponent // 2 * 2 + 32), 0
        )
        exponent = jnp.where(support, exponents - (max_exponent if order == 2 else 0), 0)
        one_block = Whole(jnp.zeros_like(excess_exponent))
        if order > 2:
            # A zero component grows like a root of a perturbation, so it has no derivative. It is
            # held at zero. Entries that read one are left out, unless the tensor is only `applied`.
            blocks = one_block if applied else Blocks(support.astype(jnp.int32))
            return Scaling(blocks, exponent, excess_exponent, support, answer.core)
        # A matrix's zero components do have derivatives, unless another block has the same λ.
        return Scaling(one_block, exponent, excess_exponent, support | ~answer.tied, answer.core)


class Linearised(NamedTuple):
    """The scaled equations of a tensor, and the solution `at` which they are linearised."""

    tensor: Solvable
    at: PairVariables
    scaling: Scaling

    def rescaled(self, exponent: Exponents) -> "Linearised":
        """The same system, scaled by these exponents in place of those of x.

        A matrix's M does not depend on x, so this only applies a diagonal similarity to it. At
        higher orders M does depend on x, and the system is returned unchanged.
        """
        if self.tensor.order > 2:
            return self
        return self._replace(scaling=self.scaling._replace(exponent=exponent))

    def x(self) -> Wide:
        return Wide(self.at.mantissa, self.scaling.exponent)

    def row_exponents(self) -> Exponents:
        """The exponent of the power of two by which each row is divided."""
        return (self.tensor.order - 1) * self.scaling.exponent + self.scaling.excess_exponent

    def column(self) -> Vector:
        """The vector c: minus the derivative of the residual in λ, scaled like the rows."""
        mantissa = self.at.mantissa
        power = mantissa ** (self.tensor.order - 1)
        return power * power_of_two(-self.scaling.excess_exponent, mantissa.dtype)

    def scaled_excess(self) -> Vector:
        """λ - d, scaled to be near 1. Adding eps² keeps M's diagonal positive if it underflowed."""
        eps = float(jnp.finfo(self.at.excess.dtype).eps)
        return ldexp(self.at.excess, -self.scaling.excess_exponent) + eps**2

    def diagonal_terms(self) -> Vector:
        """The diagonal of M times x, with 1 in place of any zero component of x.

        Only the part of the diagonal that comes from `(λ - d) x^{m-1}` is counted.
        """
        degree, mantissa = self.tensor.order - 1, self.at.mantissa
        return degree * jnp.where(mantissa > 0, mantissa, 1) ** degree * self.scaled_excess()

    def residual(self, first_order_only: bool = False) -> Vector:
        """`F(x) - (λ - d) x^{m-1}`, scaled, and zero in the rows that are not unknown.

        `first_order_only` allows a faster form, whose only valid derivative is the first in x.
        """
        tensor, scaling, x = self.tensor, self.scaling, self.x()
        if (
            first_order_only
            and tensor.order > 2
            and tensor.tags().dense
            and tensor.dim**tensor.order > _MAX_SMALL_ENTRIES
        ):
            positive = x._replace(mantissa=jnp.where(scaling.unknown, x.mantissa, 1))
            wide = tensor.wide_coupling(positive, scaling.blocks)
            exponent = jnp.where(scaling.unknown, wide.exponent - self.row_exponents(), 0)
            coupling = ldexp(wide.mantissa, exponent)
        else:
            row_exponents = jnp.where(scaling.unknown, self.row_exponents(), OMITTED_ROW)
            coupling = tensor.scaled_coupling(x, scaling.blocks, row_exponents)
        diagonal_part = x.mantissa ** (tensor.order - 1) * self.scaled_excess()
        return jnp.where(scaling.unknown, coupling - diagonal_part, 0)

    def product(self, first_order_only: bool = False) -> Map:
        """The map v ↦ M v."""

        def equations(mantissa: Vector) -> Vector:
            return -self._replace(at=self.at._replace(mantissa=mantissa)).residual(first_order_only)

        if first_order_only and self.tensor.order == 2 and self.tensor.tags().applied:
            return linear_map(equations, jnp.ones_like(self.at.mantissa))
        return jax.linearize(equations, self.at.mantissa)[1]

    def matrix(self, method: Method, rows: Vector) -> "ScaledMatrix":
        """M, in the form that the linear solver takes. `rows` must be `1 / diagonal_terms()`."""
        tags = self.tensor.tags()
        columns = jnp.where(self.at.mantissa > 0, self.at.mantissa, 1)
        solver = choose(method, tags)
        if form_for(solver, tags) == Form.ENTRIES:
            row_exponents = jnp.where(self.scaling.unknown, self.row_exponents(), OMITTED_ROW)
            terms = self.tensor.jacobian(self.x(), self.scaling.blocks, row_exponents)
            matrix = terms.scaled(rows, columns)._replace(diagonal=jnp.ones_like(rows))
            return ScaledMatrix(matrix, rows, columns, solver)
        product = self.product(first_order_only=True)
        matrix = Products(lambda v: rows * product(columns * v))
        stored = isinstance(solver, DenseLU)
        return ScaledMatrix(
            Stored(matrix.stored(rows)) if stored else matrix, rows, columns, solver
        )


class ScaledMatrix(NamedTuple):
    """The matrix `diag(rows) M diag(columns)`, with the solver to use for it.

    Its diagonal is near 1, and its right null vector is 1 wherever x is positive.
    """

    matrix: MatrixForm
    rows: Vector
    columns: Vector
    solver: AbstractLinearSolver

    def left_null_vector(self, pin: Count, free: Mask) -> Solved:
        """The scaled matrix's left null vector, with 1 at the pin. Times `rows`, it is M's."""
        unit = (node_numbers(len(free)) == pin).astype(self.rows.dtype)
        if isinstance(self.matrix, Stored):
            row = take(self.matrix.array, pin)
        else:
            row = transposed(self.matrix.product)(unit)
        rhs, one_block = jnp.where(free, -row, 0), Blocks.single(len(free))
        solution, solved = self.solver.solve(self.matrix, rhs, free, one_block, True)
        return Solved(jnp.where(free, solution, unit), solved)

    def solve(self, rhs: Vector, free: Mask, transpose: bool) -> Solved:
        """Solve with M or its transpose, and with the identity outside the `free` nodes."""
        before, after = (self.columns, self.rows) if transpose else (self.rows, self.columns)
        scaled, blocks = jnp.where(free, before * rhs, 0), Blocks.single(len(rhs))
        solution, solved = self.solver.solve(self.matrix, scaled, free, blocks, transpose)
        return Solved(jnp.where(free, after * solution, rhs), solved)

"""Allocation as one nonlinear programme, whatever the model.

After spending the amounts u, write d_i(u) for the diagonal entry of row i, and R_i(x, u) for the
rest of that row (its coupling) at x, divided by x_i^{m-1}. By the Collatz–Wielandt formula, the
eigenvalue is at most a level λ if some x > 0 has

    log R_i(x, u) <= log t_i,    t_i = λ - d_i(u) >= 0,

in every row. The first is called the row constraint, and t is called the diagonal slack. Each
scenario adds its own x and its own rows. The amounts lie between zero and their caps. One more
inequality, the side constraint, either limits the spending to the budget, in which case λ is
minimised, or limits λ to the target, in which case the spending is minimised.

This is convex in log x, u and λ together if the costs and d are convex in u, and the other entries
are log-convex. R includes only the entries within an irreducible block, since no others change the
eigenvalue.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._numerics.graph import Blocks
from .._numerics.types import Count, Mask, Scalar, Vector
from .._numerics.wide import Wide, power_of_two
from .._tensors.solvable import Solvable
from .layout import Amounts, Layout
from .models import Parts, RowFactors
from .request import Request

T = TypeVar("T")


class Structure(NamedTuple):
    """What `presolve` finds: the sparsity structure, the rounding errors and the units.

    The units bring the programme's numbers near 1. They are powers of two, so scaling is exact.
    """

    blocks: tuple[Blocks, ...]  # the irreducible blocks of each scenario
    present: Mask  # the nodes that are not padding
    coupled: Mask  # the nodes whose row has an off-diagonal entry within its block
    useful: Bool[Array, " amounts"]  # the amounts that can change R or d
    underflow_limit: Amounts  # the amount beyond which a link could underflow, or infinity
    coupling_roundings: Vector  # a bound on the relative error of each row's coupling, in eps
    diagonal_roundings: Vector  # a bound on the absolute error of each diagonal entry, in eps
    eigenvalue_exponent: Count  # the unit of eigenvalues is 2 to this power
    amount_units: Amounts
    cost_unit: Scalar


class Programme(NamedTuple):
    """A scaled request. Its methods take and return amounts, costs and levels in scaled units."""

    request: Request
    structure: Structure

    @property
    def layout(self) -> Layout:
        return self.request.layout

    @property
    def eigenvalue_unit(self) -> Scalar:
        return power_of_two(self.structure.eigenvalue_exponent, self.structure.cost_unit.dtype)

    @property
    def objective_unit(self) -> Scalar:
        return self.eigenvalue_unit if self.layout.by_budget else self.structure.cost_unit

    @property
    def goal(self) -> Scalar:
        """The budget or the target."""
        unit = self.structure.cost_unit if self.layout.by_budget else self.eigenvalue_unit
        return self.request.goal / unit

    @property
    def cap(self) -> Amounts:
        return self.request.cap / self.structure.amount_units

    @property
    def effective_cap(self) -> Amounts:
        """The caps, lowered to avoid underflow. An amount that changes nothing gets 0."""
        limit = self.structure.underflow_limit
        lesser = jnp.where(self.cap <= limit, self.cap, limit)
        return jnp.where(self.structure.useful, lesser, 0)

    @property
    def free(self) -> Bool[Array, " amounts"]:
        """Which amounts are variables of the search. The others are fixed at zero."""
        return self.effective_cap > 0

    def parts(self, amounts: Amounts) -> Parts:
        """The amounts as the model takes them: by effect, and in the user's units."""
        return self.layout.split(amounts * self.structure.amount_units)

    def costs(self, amounts: Amounts) -> Amounts:
        """What is spent on each amount."""
        amount_units, cost_unit = self.structure.amount_units, self.structure.cost_unit
        costs = self.request.prices * (amount_units / cost_unit) * amounts
        if self.request.cost_functions:
            costs += self.request.function_costs(amounts * amount_units) / cost_unit
        return costs

    def spent(self, amounts: Amounts) -> Scalar:
        return self.costs(amounts).sum()

    def marginal_costs(self, amounts: Amounts) -> Amounts:
        """The derivative of each cost. The costs are elementwise, so one tangent gives them all."""
        return jax.jvp(self.costs, (amounts,), (jnp.ones_like(amounts),))[1]

    def rows(self, amounts: Amounts, rounding_errors: Amounts | None = None) -> RowFactors:
        """The row scales and the diagonal d. See `EffectsModel.rows` for `rounding_errors`."""
        errors = {} if rounding_errors is None else self.parts(rounding_errors)
        rows = self.request.model.rows(self.parts(amounts), errors)
        return rows._replace(diagonal=rows.diagonal / self.eigenvalue_unit)

    def scenarios(self, amounts: Amounts, *vectors: Vector | Wide) -> list[tuple]:
        """For each scenario, a tuple of its coupling tensor, its blocks and its part of `vectors`.

        A caller that needs only the tensors' static properties may pass any amounts.
        """
        tensors = self.request.model.couplings(self.parts(amounts))
        ends = np.cumsum([0, *(tensor.dim for tensor in tensors)])
        return [
            (tensor, blocks, *jax.tree.map(lambda v, a=a, b=b: v[a:b], vectors))
            for tensor, blocks, a, b in zip(
                tensors, self.structure.blocks, ends, ends[1:], strict=False
            )
        ]

    def degrees(self) -> Vector:
        """The degree m - 1 of each row, or a scalar if all the scenarios have the same order."""
        tensors: list[Solvable] = [part[0] for part in self.scenarios(self.structure.amount_units)]
        degrees = np.concatenate([np.full(tensor.dim, tensor.order - 1) for tensor in tensors])
        dtype = self.structure.cost_unit.dtype
        return jnp.asarray(degrees[0] if np.ptp(degrees) == 0 else degrees, dtype)

    def coupling(self, x: Wide, amounts: Amounts) -> Wide:
        """The coupling at x within the blocks, in the user's units and without the row scales."""
        parts = self.scenarios(amounts, x)
        return concatenated(
            [tensor.wide_coupling(x_part, blocks) for tensor, blocks, x_part in parts]
        )

    def log_ratios(self, x: Wide, coupling: Wide) -> Vector:
        """log R without the row scales, given the `coupling` at x. It is 0 in uncoupled rows."""
        parts = self.scenarios(self.structure.amount_units, x)
        power = concatenated([x_part.power(tensor.order - 1) for tensor, _, x_part in parts])
        power = power._replace(exponent=power.exponent + self.structure.eigenvalue_exponent)
        return coupling.where(self.structure.coupled, power).log_over(power)

    def relative_ratios(
        self, x: Wide, coupling: Wide, log_change: Vector, amounts: Amounts
    ) -> Vector:
        """R at `x * exp(log_change)` and `amounts`, divided by the R that `coupling` gives at x.

        Both are without the row scales, and the quotient is 1 in uncoupled rows. Unlike
        `log_ratios`, it can be differentiated to any order.
        """
        coupled = self.structure.coupled
        moved = Wide(x.mantissa * jnp.exp(log_change), x.exponent)
        parts = self.scenarios(amounts, moved, jnp.where(coupled, coupling.exponent, 0))
        rows = concatenated(
            [
                tensor.scaled_coupling(x_part, blocks, exponents)
                for tensor, blocks, x_part, exponents in parts
            ]
        )
        rows *= jnp.exp(-self.degrees() * log_change) / jnp.where(coupled, coupling.mantissa, 1)
        return jnp.where(coupled, rows, 1)

    def scaled_to_budget(self, fixed: Amounts, scalable: Amounts, budget: Scalar) -> Amounts:
        """`fixed + s * scalable`, for the greatest s in [0, 1] that the budget allows.

        The costs may be nonlinear, so s is found by bisection, one bit at a time.
        """

        def bisect(k: Array, factor: Scalar) -> Scalar:
            trial = factor + power_of_two(-k, factor.dtype)
            return jnp.where(
                (trial <= 1) & (self.spent(fixed + trial * scalable) <= budget), trial, factor
            )

        bits = jnp.int32(2 * math.ceil(-math.log2(jnp.finfo(scalable.dtype).eps)))
        return fixed + scalable * lax.fori_loop(jnp.int32(0), bits, bisect, jnp.zeros_like(budget))


def concatenated(parts: list[T]) -> T:
    """Concatenate the scenarios' vectors, or their PyTrees of vectors leaf by leaf."""
    return jax.tree.map(lambda *vectors: jnp.concatenate(vectors), *parts)

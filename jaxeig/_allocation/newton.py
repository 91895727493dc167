"""The primal-dual Newton (KKT) system, reduced by block elimination.

The notation is that of lagrangian.py. Every unknown that involves a single node or link is
eliminated: the diagonal slack t, the multipliers φ and w, and the amounts of the built-in effects.
That leaves two unknowns for each node, Δ log x and ψ = Δ log φ - Δ log R, where R is taken without
its row scale. They are bordered by Δλ, Δπ and, if the layout is dense, the steps in the amounts.

At one node, let y hold the steps in t and in the node's own amounts, and let D be their diagonal
Hessian. Let a and b be the gradients of log R - log t and of t + d in those variables, and let s be
the slack of the row constraint. The node's equations are then

    D y + a Δφ + b Δw + g = 0      (stationarity)
    b · y = h                      (the definition of t)
    a · y - (s / φ) Δφ + r = 0     (the row constraint)

where g, h and r collect the right-hand side and the terms in the other unknowns.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linear.base import diagonal_shift
from .._numerics.types import Flag, Scalar, Vector
from .._runtime.reductions import sums
from .curvature import LagrangianDerivatives
from .lagrangian import Variables, barrier_hessian
from .layout import Amounts
from .models import RowFactors
from .saddle import NodeUnknowns, Saddle, SaddleSolver, Unknowns
from .tuning import TUNING

# This has a column for each node, with one entry for t and one for each eliminated effect on nodes.
Stack = Float[Array, "unknowns n"]


class _LocalStep(NamedTuple):
    """The solution of every node's own equations."""

    primal: Stack  # y
    diagonal_multiplier: Vector  # Δw
    phi_correction: Vector  # Δφ minus the value that ψ implies, which is zero at the solution


def _sum_stack(stack: Stack) -> Vector:
    """Sum over the first axis by adding slices, which XLA can fuse with later operations."""
    return functools.reduce(jnp.add, list(stack))


class NewtonSystem:
    """The system at one point. `regularisation` is added to the Hessian's diagonal in u."""

    def __init__(
        self, derivatives: LagrangianDerivatives, regularisation: Amounts | float = 0
    ) -> None:
        programme, point = derivatives.programme, derivatives.point
        self._programme, self._point, self._derivatives = programme, point, derivatives
        layout, free, structure = programme.layout, programme.free, programme.structure
        amounts, (row_slack, t, *_) = point.amounts(programme), point.slacks
        self._barrier_hessian = barrier_hessian(programme, point)
        self._amounts_shift = self._barrier_hessian.amounts + regularisation
        self._costs = jnp.where(free, programme.marginal_costs(amounts), 0)
        self._rows_jvp = jax.linearize(lambda u: point.rows(programme, u), amounts)[1]
        self._phi = jnp.where(structure.coupled, point.multipliers.row, 1)

        self._node_effects = (
            () if layout.dense else tuple(e for e in layout.effects if e != "links")
        )
        inverse, self._link_inverse_hessian = jnp.zeros_like(amounts), None
        if not layout.dense:
            # The Hessian in the amounts is diagonal, so its product with ones is its diagonal.
            diagonal = derivatives.hessian_times_amounts(jnp.ones_like(amounts)).variables.amounts
            inverse = jnp.where(free, 1 / jnp.where(free, diagonal + self._amounts_shift, 1), 0)
            if "links" in layout.effects:
                self._link_inverse_hessian = jnp.where(layout.join(False, links=True), inverse, 0)

        # These are a, b and D⁻¹. The Hessian in t, including its barrier, is w / t.
        directions = [layout.join(0.0, **{e: 1.0}).astype(t.dtype) for e in self._node_effects]
        gradients = [(-1 / t, jnp.ones_like(t)), *map(self._rows_jvp, directions)]
        a, b = (jnp.stack(parts) for parts in zip(*gradients, strict=True))
        a = jnp.where(structure.coupled[None], a, 0)
        inverse_for_t = jnp.where(
            structure.present, t / jnp.where(structure.present, point.multipliers.diagonal, 1), 1
        )
        self._row_gradient, self._diagonal_gradient = a, b
        self._inverse_hessian = self._stack(inverse_for_t, inverse)

        # Eliminating y gives the pivot for Δw. Eliminating Δw as well gives the pivot for Δφ / φ,
        # which is the rate at which the residual of the row constraint falls as log φ rises. It can
        # be negative only if the programme is not convex.
        self._diagonal_pivot = _sum_stack(b**2 * self._inverse_hessian)
        projection = _sum_stack(a * b * self._inverse_hessian) / self._diagonal_pivot
        schur_terms = (a - projection[None] * b) ** 2 * self._inverse_hessian
        self._row_pivot = row_slack + self._phi * _sum_stack(schur_terms)
        self._row_scale = jnp.where(self._row_pivot < 0, -1, 1) / (1 + jnp.abs(self._row_pivot))

    def _stack(self, for_t: Vector, for_amounts: Amounts) -> Stack:
        parts = self._programme.layout.split(for_amounts)
        return jnp.stack([for_t, *(parts[effect] for effect in self._node_effects)])

    def _solve_at_fixed_phi(self, g: Stack, h: Vector) -> tuple[Stack, Vector]:
        """Solve each node's first two equations for y and Δw. Here g includes the term a Δφ."""
        b, inverse = self._diagonal_gradient, self._inverse_hessian
        w_step = -(h + _sum_stack(b * inverse * g)) / self._diagonal_pivot
        w_step = jnp.where(self._programme.structure.present, w_step, 0)
        return -inverse * (g + b * w_step[None]), w_step

    def _solve_local(self, g: Stack, h: Vector, r: Vector) -> _LocalStep:
        """Solve each node's equations, where g and r include the Δφ that ψ implies.

        The row constraint asks for a correction to that Δφ, of φ times its residual over its pivot.
        The pivot may be near zero, so its magnitude is increased by 1. This does not change the
        solution of the whole system, at which the correction is zero.
        """
        a = self._row_gradient
        r += _sum_stack(a * self._solve_at_fixed_phi(g, h)[0])
        coupled = self._programme.structure.coupled
        correction = jnp.where(coupled, self._row_scale * self._phi * r, 0)
        return _LocalStep(*self._solve_at_fixed_phi(g + a * correction[None], h), correction)

    def _solve_local_refined(self, g: Stack, h: Vector, r: Vector) -> _LocalStep:
        """`_solve_local` with one step of iterative refinement.

        An amount that is far from its bounds has a huge entry in D⁻¹, which magnifies rounding
        errors.
        """
        first = self._solve_local(g, h, r)
        h -= _sum_stack(self._diagonal_gradient * first.primal)
        r += _sum_stack(self._row_gradient * first.primal)
        # The second term accounts for the increase of the pivot in `_solve_local`.
        slope = self._barrier_hessian.row_multiplier - jnp.sign(self._row_scale) / self._phi
        r += slope * first.phi_correction
        return jax.tree.map(jnp.add, first, self._solve_local(jnp.zeros_like(g), h, r))

    def _back_substitute(
        self, unknowns: Unknowns, gradient: Variables
    ) -> tuple[Unknowns, Variables]:
        """From the reduced system's unknowns, find its residuals and the step in all variables."""
        programme, derivatives, (nodes, border) = self._programme, self._derivatives, unknowns
        layout, coupled = programme.layout, programme.structure.coupled
        level_step, pi_step = border[:2]
        amounts_residual = (
            gradient.amounts + self._costs * pi_step if layout.by_budget else gradient.amounts
        )

        # `product` is the Hessian times the step in the node variables, and in the amounts that are
        # in the border or on links.
        product = derivatives.hessian_times_nodes(nodes)
        amounts_step = jnp.zeros_like(amounts_residual)
        if layout.dense or self._link_inverse_hessian is not None:
            if self._link_inverse_hessian is None:
                amounts_step = jnp.where(programme.free, border[2:], 0)
            else:
                amounts_step = -self._link_inverse_hessian * (
                    product.variables.amounts + amounts_residual
                )
            product = jax.tree.map(
                jnp.add, product, derivatives.hessian_times_amounts(amounts_step)
            )

        implied_phi_step = product.psi
        y, w_step, phi_correction = self._solve_local_refined(
            g=self._stack(gradient.diagonal_slack, amounts_residual)
            + self._row_gradient * implied_phi_step[None],
            h=level_step - gradient.diagonal_multiplier - product.variables.diagonal_multiplier,
            r=product.variables.row_multiplier
            + self._barrier_hessian.row_multiplier * implied_phi_step
            + gradient.row_multiplier,
        )
        phi_step = jnp.where(coupled, implied_phi_step + phi_correction, 0)
        amounts_step += layout.join(
            jnp.zeros_like(level_step), **dict(zip(self._node_effects, y[1:], strict=True))
        )

        # The border's equations are stationarity in λ, the side constraint, and stationarity in any
        # amounts that were not eliminated.
        side_change = (self._costs * amounts_step).sum() if layout.by_budget else level_step
        level_residual = gradient.level - w_step.sum() + (0 if layout.by_budget else pi_step)
        side_residual = (
            side_change + self._barrier_hessian.side_multiplier * pi_step + gradient.side_multiplier
        )
        border_residuals = jnp.stack([level_residual, side_residual])
        if layout.dense:
            from_rows = jax.linear_transpose(self._rows_jvp, amounts_step)(
                RowFactors(phi_step, w_step)
            )
            amounts_residual += (
                product.variables.amounts + from_rows[0] + self._amounts_shift * amounts_step
            )
            border_residuals = jnp.append(
                border_residuals, jnp.where(programme.free, amounts_residual, border[2:])
            )

        # A node's equations are stationarity in log x, and that the correction to Δφ is zero. An
        # uncoupled node, like a fixed amount above, gets a row of the identity matrix instead.
        x_residual = product.variables.log_x + self._null_space_shift() * nodes[0] + gradient.log_x
        node_residuals = jnp.where(coupled[None], jnp.stack([x_residual, phi_correction]), nodes)
        step = Variables(nodes[0], amounts_step, level_step, y[0], phi_step, w_step, pi_step)
        return (node_residuals, self._border_scale() * border_residuals), step

    def _null_space_shift(self) -> Vector:
        """A tiny shift of the Hessian's diagonal in log x, which fixes x's scale on each block."""
        degree = self._programme.degrees()
        size = degree * (2 * degree * self._phi + jnp.abs(self._derivatives.log_x_gradient))
        return TUNING.null_space_shift * diagonal_shift(size.dtype) * size

    def _border_scale(self) -> Array:
        """Factors that make the border's residuals comparable with a node's, for the Krylov solver.

        The first two convert to the units of φ. All include 1 / √n, since these residuals are sums
        over the n nodes.
        """
        t, multipliers = self._point.slacks.diagonal, self._point.multipliers
        weighted_t, total_w = sums(t * multipliers.diagonal, multipliers.diagonal)
        scale = jnp.stack([weighted_t / total_w, multipliers.side])
        amount_count = self._programme.layout.size if self._programme.layout.dense else 0
        return jnp.pad(scale, (0, amount_count), constant_values=1) * len(t) ** -0.5

    def solve(
        self, gradient: Variables, solver: SaddleSolver, rtol: float, needed: Array
    ) -> tuple[Variables, SaddleSolver, Flag]:
        """Solve `K step = -gradient`, where K is the KKT matrix.

        Return the step, the solver's updated state, and whether the solve converged. If `needed` is
        false, the solver may skip its work, and the step must not be used.
        """
        coupled, layout = self._programme.structure.coupled, self._programme.layout
        # On the nodes, the reduced matrix is `scale * H + shift`, for the Hessian H in log x and ψ.
        scale = jnp.stack([jnp.ones_like(self._row_pivot), (1 - self._row_pivot) * self._row_scale])
        shift = jnp.stack([self._null_space_shift(), -self._phi * self._row_scale])

        def residuals(unknowns: Unknowns, rhs_factor: Scalar) -> Unknowns:
            scaled_gradient = jax.tree.map(lambda leaf: rhs_factor * leaf, gradient)
            return self._back_substitute(unknowns, scaled_gradient)[0]

        nodes: NodeUnknowns = jnp.zeros_like(scale)
        matrix = Saddle(
            residuals=residuals,
            like=(nodes, jnp.zeros(2 + layout.dense * layout.size, scale.dtype)),
            entries=lambda: self._derivatives.entries(self._link_inverse_hessian),
            diagonal_blocks=lambda: self._derivatives.diagonal_blocks(self._link_inverse_hessian),
            scale=scale,
            shift=jnp.where(coupled[None], shift, 1),
        )
        unknowns, solver, solved = solver.solve(matrix, rtol, needed)
        return self._back_substitute(unknowns, gradient)[1], solver, solved

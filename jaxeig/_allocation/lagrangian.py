"""The optimality (KKT) conditions, which the search solves and the derivatives differentiate.

In the notation of programme.py, the Lagrangian is

    L = objective + π (side constraint) + Σ φ (log R - log t) + Σ w (t - λ + d).

What remains are simple bounds: the amounts lie between zero and their caps, and t, φ and π are
nonnegative. Each has a logarithmic barrier, and on the central path the gradient of L plus that of
the barriers is zero. L is minimised in the primal variables and maximised in the multipliers, so
the barriers on φ and π have the opposite sign.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._numerics.types import Scalar, Vector
from .layout import Amounts
from .point import Flat, Inequalities, Iterate, inequality_mask
from .programme import Programme


class Variables(NamedTuple):
    """The unknowns of Newton's method. A step or a gradient has the same form."""

    log_x: Vector  # the change in log x from the current point
    amounts: Amounts  # u
    level: Scalar  # λ
    diagonal_slack: Vector  # t
    row_multiplier: Vector  # φ
    diagonal_multiplier: Vector  # w
    side_multiplier: Scalar  # π

    @staticmethod
    def at(programme: Programme, point: Iterate) -> "Variables":
        t, (phi, w, *_, pi) = point.slacks.diagonal, point.multipliers
        amounts = point.amounts(programme)
        return Variables(jnp.zeros_like(t), amounts, point.level, t, phi, w, pi)


def row_terms(programme: Programme, point: Iterate, at: Variables, psi: Vector | None) -> Scalar:
    """The two sums over the rows in L, for variables near the point.

    The Hessian of the logarithm of a sum is dense in that sum's terms. So if the auxiliary variable
    ψ is given, log r is replaced by `r exp(ψ) - 1 - ψ`, where r is R relative to its value at the
    point. The minimum of this expression over ψ is log r, and its Hessian is as sparse as the
    tensor. At the point itself r is 1, and the minimum is at ψ = 0.
    """
    coupled, (log_scale, diagonal) = programme.structure.coupled, point.rows(programme, at.amounts)
    ratios = programme.relative_ratios(point.x, point.coupling, at.log_x, at.amounts)
    logs = jnp.log(ratios) if psi is None else ratios * jnp.exp(psi) - 1 - psi
    logs += programme.log_ratios(point.x, point.coupling) + jnp.where(coupled, log_scale, 0)
    rows = jnp.where(coupled, at.row_multiplier * (logs - jnp.log(at.diagonal_slack)), 0)
    return (rows + at.diagonal_multiplier * (at.diagonal_slack - at.level + diagonal)).sum()


def objective_terms(programme: Programme, at: Variables) -> Scalar:
    """The other terms of L: the objective, and π times the side constraint."""
    level, spent = at.level, programme.spent(at.amounts)
    objective, constrained = (level, spent) if programme.layout.by_budget else (spent, level)
    return objective + at.side_multiplier * (constrained - programme.goal)


def add_barrier_gradient(
    programme: Programme, point: Iterate, gradient: Variables, mu: Flat
) -> Variables:
    """Add the barriers' gradient to that of L, given a barrier parameter for each inequality."""
    mask, bounded = inequality_mask(programme), barrier_variables(programme, point).flat()
    slopes = Inequalities.of(jnp.where(mask.flat(), mu, 0) / bounded, len(mask.row))
    return gradient._replace(
        amounts=jnp.where(mask.lower, gradient.amounts + (slopes.upper - slopes.lower), 0),
        diagonal_slack=gradient.diagonal_slack - slopes.diagonal,
        row_multiplier=gradient.row_multiplier + slopes.row,
        diagonal_multiplier=jnp.where(mask.diagonal, gradient.diagonal_multiplier, 0),
        side_multiplier=gradient.side_multiplier + slopes.side,
    )


def barrier_hessian(programme: Programme, point: Iterate) -> Variables:
    """The barriers' diagonal Hessian, in primal-dual form.

    The second derivative μ / v² of the barrier on a variable v is replaced by z / v, where z is the
    quantity that is complementary to v. For t that is w - φ / t.
    """
    slacks, multipliers, zero = point.slacks, point.multipliers, jnp.zeros_like(point.slacks.row)
    for_t = multipliers.diagonal - multipliers.row / slacks.diagonal
    complements = multipliers._replace(row=slacks.row, diagonal=for_t, side=slacks.side)
    ratios = Inequalities.of(
        complements.flat() / barrier_variables(programme, point).flat(), len(zero)
    )
    return Variables(
        log_x=zero,
        amounts=ratios.lower + ratios.upper,
        level=jnp.zeros_like(point.level),
        diagonal_slack=ratios.diagonal,
        row_multiplier=-ratios.row,
        diagonal_multiplier=zero,
        side_multiplier=-ratios.side,
    )


def barrier_variables(programme: Programme, point: Iterate) -> Inequalities:
    """The argument of each inequality's logarithmic barrier.

    It is the multiplier for the row constraints and the side constraint, whose slacks are not among
    the `Variables`, and the slack for the others.
    """
    phi = jnp.where(programme.structure.coupled, point.multipliers.row, 1)
    return point.slacks._replace(row=phi, side=point.multipliers.side)

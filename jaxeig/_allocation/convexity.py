"""Regularisation for programmes that are not known to be convex, and a test of `convex=True`.

Newton's method converges to a saddle point as readily as to a minimum. Adding a positive diagonal
to the Hessian in the amounts gives a descent direction. This regularisation starts high and falls
with each good step. It is raised again if a step has negative curvature, or if the line search has
to shorten the step a lot. Unlike inertia correction, this needs no factorisation, so it works with
every linear solver. But it sees only the curvature along the steps, so the final point is also
tested by second_order.py.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.types import Flag, Scalar
from .curvature import LagrangianDerivatives
from .lagrangian import Variables
from .layout import Amounts
from .models import EffectsModel
from .point import Iterate, inequality_mask
from .programme import Programme
from .tuning import TUNING


def extents(programme: Programme, point: Iterate) -> Amounts:
    """For each amount, a distance over which the model is expected to change substantially."""
    extent = jnp.maximum(TUNING.regularisation_range * point.amounts(programme), 1)
    return jnp.where(programme.free, jnp.minimum(programme.effective_cap, extent), 1)


def hessian_shift(derivatives: LagrangianDerivatives, regularisation: Scalar) -> Amounts:
    """What to add to the Hessian's diagonal in each amount, for this regularisation parameter."""
    programme, point = derivatives.programme, derivatives.point
    amounts, slacks = point.amounts(programme), point.slacks
    # With a parameter of 1, moving an amount by `extent` changes its gradient by as much as the
    # larger of its marginal cost and its marginal benefit.
    cost = point.shadow_price(programme) * programme.marginal_costs(amounts)
    extent = extents(programme, point)
    if isinstance(model := programme.request.model, EffectsModel) and model.efficacy is not None:
        # log(1 - efficacy * u) varies on the scale of the distance to its singularity.
        singularity = programme.layout.join(jnp.inf, vaccination=1 / model.efficacy)
        beyond_cap = singularity - programme.effective_cap
        extent = jnp.where(
            beyond_cap < jnp.inf, jnp.minimum(extent, slacks.upper + beyond_cap), extent
        )
    scale = jnp.maximum(cost, jnp.abs(derivatives.benefits)) / extent
    # A model can be singular at a bound, as a perfect vaccine is. Its negative curvature there is
    # offset by the barrier's Hessian, which is the bound's multiplier over its slack. If that
    # multiplier is still too small, the second term of the shift supplies the missing part.
    residual = dual_residual(point, derivatives)
    slack = jnp.where(
        residual > 0,
        slacks.lower,
        jnp.where(inequality_mask(programme).upper, slacks.upper, jnp.inf),
    )
    return jnp.where(programme.free, regularisation * scale + jnp.abs(residual) / slack, 0)


def dual_residual(point: Iterate, derivatives: LagrangianDerivatives) -> Amounts:
    """The Lagrangian's gradient in the amounts, including the multipliers of their bounds."""
    return derivatives.gradient.amounts - point.multipliers.lower + point.multipliers.upper


def next_regularisation(
    regularisation: Scalar, positive_curvature: Array | bool, step_length: Scalar
) -> Scalar:
    """Decrease the parameter after a good step, and increase it otherwise.

    In a large network, negative curvature at a few nodes shows only as a short step. So a short
    step counts as bad, unless the parameter is already above its initial value.
    """
    initial, small = TUNING.initial_regularisation, TUNING.small_regularisation
    good = positive_curvature & (
        (step_length > TUNING.short_step_length) | (regularisation > initial)
    )
    decreased = regularisation * jnp.where(
        regularisation > small, TUNING.regularisation_decrease, TUNING.late_regularisation_decrease
    )
    increased = jnp.maximum(TUNING.regularisation_increase * regularisation, small**2)
    return jnp.where(good, decreased, increased)


def has_positive_curvature(gradient: Variables, step: Variables, tolerance: Scalar) -> Flag:
    """Whether the regularised Hessian has positive curvature along a Newton step.

    By the Newton equations, that curvature is the inner product of the gradient and the step over
    the multipliers, minus that over the primal variables. So it needs no product with the Hessian.
    """
    products = jax.tree.map(lambda a, b: (a * b).sum(), gradient, step)
    primal = products.log_x + products.amounts + products.level + products.diagonal_slack
    dual = products.row_multiplier + products.diagonal_multiplier + products.side_multiplier
    return dual - primal > -TUNING.negligible_curvature * tolerance


def violates_convexity(programme: Programme, point: Iterate, other: Amounts) -> Flag:
    """Test midpoint convexity between the point's amounts and `other`, at the point's x.

    Return whether the logarithm of a row's coupling, a diagonal entry or a cost lies above its
    chord by more than rounding error.
    """
    amounts, coupled = point.amounts(programme), programme.structure.coupled

    def evaluate(amounts: Amounts) -> tuple[Array, Array]:
        """Return the values that should be convex, and the scales of their rounding errors."""
        log_scale, diagonal = programme.rows(amounts)
        logs = programme.log_ratios(point.x, programme.coupling(point.x, amounts))
        logs, costs = jnp.where(coupled, logs + log_scale, 0), programme.costs(amounts)
        values = jnp.concatenate([logs, diagonal, costs])
        roundings = programme.structure.coupling_roundings / TUNING.function_roundings
        roundings = jnp.pad(roundings, (0, len(values) - len(logs)))
        return values, jnp.abs(values) + roundings + 1

    values, sizes = jax.lax.map(evaluate, jnp.stack([amounts, (amounts + other) / 2, other]))
    noise = TUNING.function_roundings * float(jnp.finfo(amounts.dtype).eps) * sizes.sum(axis=0)
    return (2 * values[1] > values[0] + values[2] + noise).any()

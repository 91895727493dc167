"""From the search's last iterate to the multipliers of the optimum, which derivatives need.

Linear programming calls this step the crossover. As in point.py, μ is the barrier parameter, and φ
the multiplier of a row.

An interior point keeps every slack times its multiplier near μ. Where both are small, the objective
is within the tolerance although the multiplier may be far from its limit. That matters in two
cases: a row that nearly vanishes, and an amount that is nearly at a bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._numerics.types import Scalar
from .bounds import active_caps, least_shadow_price
from .curvature import LagrangianDerivatives
from .lagrangian import Variables, row_terms
from .layout import Amounts
from .point import Iterate
from .programme import Programme
from .solve import AllocationSolution
from .tuning import TUNING


class Optimum(NamedTuple):
    """The corrected iterate, with the multipliers of the caps found from its benefits."""

    point: Iterate
    variables: Variables
    cap_multipliers: Amounts
    at_zero_cap: Bool[Array, " amounts"]  # the amounts that would rise if their cap of zero did


def find_optimum(programme: Programme, solution: AllocationSolution) -> Optimum:
    point = solution.search.point
    near_cap = active_caps(programme, point)
    point = point if programme.request.linear else _tightened(programme, point)
    at, benefits = Variables.at(programme, point), LagrangianDerivatives(programme, point).benefits
    costs = programme.marginal_costs(at.amounts)
    active = near_cap & ~_unreached_caps(programme, solution, point, benefits, costs, near_cap)
    # At a budget of zero, every higher price also satisfies the optimality conditions. The least
    # one gives the derivative from above.
    price = least_shadow_price(benefits, costs, active)
    if programme.layout.by_budget:
        at = at._replace(side_multiplier=price)
    else:
        # With a target, the objective is the spending, so the price must be 1. The search has made
        # it so if some amount is well between its bounds. Otherwise every multiplier is rescaled.
        slacks, multipliers = point.slacks, point.multipliers
        at_zero = slacks.lower * costs < multipliers.lower * jnp.minimum(slacks.upper, 1)
        between = programme.free & ~at_zero & ~near_cap
        factor = 1 / jnp.where(between.any() | (price == 0), 1, price)
        point = point._replace(flat_multipliers=factor * point.flat_multipliers)
        at, benefits, price = Variables.at(programme, point), factor * benefits, 1
    cap_multipliers = jnp.where(active & (benefits > price * costs), benefits - price * costs, 0)
    return Optimum(point, at, cap_multipliers, (cap_multipliers > 0) & ~programme.free)


def _tightened(programme: Programme, point: Iterate) -> Iterate:
    """Remove the slack of the rows that nearly vanish, as one does under a perfect vaccine.

    The multiplier φ of such a row is as small as μ, so its slack is of order 1, and x and φ are too
    large by about the exponential of that. The error would show in full in a derivative, which
    divides φ by the row's tiny scale. Each sweep lowers x until its row holds with equality, and
    then sets φ to the flow into its node. The other rows change by only about μ.
    """
    coupled, amounts, degrees = (
        programme.structure.coupled,
        point.amounts(programme),
        programme.degrees(),
    )
    eps = float(jnp.finfo(amounts.dtype).eps)

    def slack(point: Iterate) -> Array:
        return jnp.where(coupled, jnp.log(point.slacks.diagonal) - point.log_ratios(programme), 0)

    def sweep(_: Array, point: Iterate) -> Iterate:
        x = point.x.times_exp(-slack(point).clip(0) / degrees)
        point = point._replace(x=x, coupling=programme.coupling(x, amounts))
        at = Variables.at(programme, point)
        net_inflow = jax.grad(row_terms, 2)(programme, point, at, None).log_x
        phi = jnp.maximum(at.row_multiplier + net_inflow / degrees, eps * at.row_multiplier)
        multipliers = point.multipliers._replace(row=phi.clip(jnp.finfo(phi.dtype).tiny) * coupled)
        return point._replace(flat_multipliers=multipliers.flat())

    swept = lax.fori_loop(0, TUNING.tightening_sweeps, sweep, point)
    rows = jnp.where(coupled, jnp.maximum(slack(swept), eps * point.slacks.row), 1)
    return swept._replace(flat_slacks=point.slacks._replace(row=rows).flat())


def _unreached_caps(
    programme: Programme,
    solution: AllocationSolution,
    point: Iterate,
    benefits: Amounts,
    costs: Amounts,
    active: Array,
) -> Bool[Array, " amounts"]:
    """Which of the caps that seem active are beyond the budget, or more than the target needs.

    To first order this is a continuous knapsack problem, which fills the amounts in the order of
    their benefit for each unit of cost.
    """
    best = solution.search.bounds.amounts
    if programme.layout.by_budget:
        usage, left_over = costs, programme.goal - programme.spent(best)
    else:
        usage = benefits / point.multipliers.diagonal.sum()
        left_over = solution.outputs.value / programme.eigenvalue_unit - programme.goal
    available: Scalar = jnp.where(programme.free, usage * best, 0).sum() + left_over
    available += TUNING.term_roundings * jnp.finfo(best.dtype).eps * jnp.abs(programme.goal)
    filled = active & programme.free
    order = jnp.argsort(jnp.where(filled, -benefits / costs, jnp.inf))
    used = jnp.cumsum(jnp.where(filled, usage * programme.effective_cap, 0)[order])
    return filled & jnp.zeros_like(filled).at[order].set(used > available)

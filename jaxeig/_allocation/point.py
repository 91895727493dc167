"""The iterate of the interior-point method, with a slack and a multiplier for each inequality.

The inequalities are those of programme.py: each row has log R <= log t with the multiplier φ, and
a diagonal slack t >= 0, whose definition t = λ - d has the multiplier w. The level λ is an upper
bound on the eigenvalue.

On the central path, every slack times its multiplier equals the barrier parameter μ. The exception
is t, which also appears in the row constraint, and so has `t w = μ + φ`. At the optimum of a budget
problem the multipliers are derivatives of the eigenvalue: w with respect to a diagonal entry, and φ
with respect to the logarithm of a row's coupling.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.types import Scalar, Vector
from .._numerics.wide import Wide
from .._runtime.reductions import maxima
from .layout import MODEL, Amounts
from .models import RowFactors
from .programme import Programme
from .tuning import TUNING

Flat = Float[Array, " inequalities"]  # the fields of an `Inequalities`, concatenated


class Inequalities(NamedTuple):
    """One number for each inequality, such as its slack or its multiplier."""

    row: Vector  # The slack is log t - log R, and the multiplier is φ.
    diagonal: Vector  # The slack is t, and the multiplier is w.
    lower: Amounts  # The slack is the amount, and the multiplier is its reduced cost.
    upper: Amounts  # The slack is the distance to the effective cap.
    side: Scalar  # The slack is the distance to the budget or the target, and the multiplier is π.

    def flat(self) -> Flat:
        return jnp.concatenate([*self[:-1], self.side[None]])

    @staticmethod
    def of(flat: Flat, n: int) -> "Inequalities":
        """The inverse of `flat`, for n rows."""
        count = (len(flat) - 1) // 2 - n  # the number of amounts
        row, diagonal, lower, upper, side = jnp.split(flat, np.cumsum([n, n, count, count]))
        return Inequalities(row, diagonal, lower, upper, side[0])


class Iterate(NamedTuple):
    """A primal-dual iterate, which need not be feasible.

    The amounts are stored as the slacks of their lower bounds. An inequality that is outside
    `inequality_mask` has a slack of 1 and a multiplier of 0.
    """

    x: Wide
    level: Scalar  # λ
    flat_slacks: Flat
    flat_multipliers: Flat
    coupling: Wide  # `Programme.coupling` at this x and these amounts

    @property
    def slacks(self) -> Inequalities:
        return Inequalities.of(self.flat_slacks, len(self.x.mantissa))

    @property
    def multipliers(self) -> Inequalities:
        return Inequalities.of(self.flat_multipliers, len(self.x.mantissa))

    def amounts(self, programme: Programme) -> Amounts:
        return jnp.where(programme.free, self.slacks.lower, 0)

    def rows(self, programme: Programme, amounts: Amounts) -> RowFactors:
        """`Programme.rows` for amounts at or near those of this point.

        Close to a cap, the upper slack holds the distance to the cap more accurately than the
        amount does, so it is used to recover the amount's rounding error.
        """
        cap, (_, _, lower, upper, _) = lax.stop_gradient(programme.effective_cap), self.slacks
        near_cap = inequality_mask(programme).upper & (upper < lower)
        return programme.rows(amounts, jnp.where(near_cap, upper - (cap - lower), 0))

    def shadow_price(self, programme: Programme) -> Scalar:
        """The coefficient of the spending in the Lagrangian: π with a budget, and otherwise 1."""
        side = self.multipliers.side
        return side if programme.layout.by_budget else jnp.ones_like(side)

    def complementarity(self) -> Flat:
        """Each slack times its multiplier, less φ for t. The sum estimates the duality gap."""
        products = Inequalities.of(self.flat_slacks * self.flat_multipliers, len(self.x.mantissa))
        return products._replace(diagonal=(products.diagonal - self.multipliers.row).clip(0)).flat()

    def log_ratios(self, programme: Programme) -> Vector:
        """log R, including the row scales. It is 0 in uncoupled rows."""
        log_scale = self.rows(programme, self.amounts(programme)).log_scale
        logs = programme.log_ratios(self.x, self.coupling) + log_scale
        return jnp.where(programme.structure.coupled, logs, 0)

    def row_residuals(self, programme: Programme) -> Vector:
        """The primal residual of each row constraint, log R - log t + slack."""
        residuals = self.log_ratios(programme) - jnp.log(self.slacks.diagonal) + self.slacks.row
        return jnp.where(programme.structure.coupled, residuals, 0)


def inequality_mask(programme: Programme) -> Inequalities:
    """Which inequalities the programme has. The others only keep the arrays' shapes static."""
    structure, free = programme.structure, programme.free
    capped = free & jnp.isfinite(programme.effective_cap)
    return Inequalities(structure.coupled, structure.present, free, capped, jnp.array(True))


def initial_point(programme: Programme) -> Iterate:
    """A centred starting point, with x = 1, evenly spread amounts, and λ well above every row."""
    layout, structure, mask = programme.layout, programme.structure, inequality_mask(programme)
    x = Wide.of(jnp.ones_like(structure.coupling_roundings))
    free_count = mask.lower.sum(dtype=structure.cost_unit.dtype).clip(1)
    amounts = _initial_amounts(programme, x, free_count)
    coupling, (log_scale, diagonal) = programme.coupling(x, amounts), programme.rows(amounts)
    logs = programme.log_ratios(x, coupling) + log_scale
    ratios = jnp.where(structure.coupled, jnp.exp(logs), 0)

    # λ exceeds the greatest Collatz–Wielandt quotient by the largest of several scales: the
    # coupling, the change of the diagonal, the quotients' spread, and the distance to any target.
    quotients, original = ratios + diagonal, programme.rows(0 * amounts).diagonal
    original = diagonal if MODEL in layout.effects else original  # A function may fail at zero.
    sizes = jnp.maximum(
        jnp.maximum(ratios, original - diagonal), TUNING.min_initial_fraction * jnp.abs(original)
    )
    highest, minus_lowest, margin = maxima(quotients, -quotients, sizes, where=structure.present)
    margin = jnp.maximum(margin, highest + minus_lowest)
    margin = margin if layout.by_budget else jnp.maximum(margin, jnp.abs(highest - programme.goal))
    level = highest + jnp.where(margin > 0, margin, 1)

    # With the row's slack s, centring gives φ = μ / s and w = (1 + 1 / s) μ / t. μ is chosen so
    # that w sums to 1, which makes the Lagrangian stationary in λ.
    t = jnp.where(structure.present, level - diagonal, 1)
    row_slack = jnp.where(structure.coupled, jnp.log(t) - logs, 1)
    w_factors = jnp.where(structure.coupled, 1 + 1 / row_slack, 1)
    mu = 1 / jnp.where(structure.present, w_factors / t, 0).sum()
    # A budget's slack starts at half the mean spending on an amount. A target's slack gives π = 1.
    spent = (programme.marginal_costs(amounts) * amounts).sum(where=mask.lower)
    side = jnp.where(spent > 0, spent, 1) / (2 * free_count) if layout.by_budget else mu
    slacks = Inequalities(row_slack, t, amounts, programme.effective_cap - amounts, side).flat()
    slacks = jnp.where(mask.flat(), slacks, 1)
    multipliers = Inequalities.of(jnp.where(mask.flat(), mu / slacks, 0), len(t))
    multipliers = multipliers._replace(diagonal=multipliers.diagonal * w_factors)
    return Iterate(x, level, slacks, multipliers.flat(), coupling)


def _initial_amounts(programme: Programme, x: Wide, free_count: Scalar) -> Amounts:
    """Amounts of at most half their caps, which are positive wherever they are free."""
    layout, free, one = programme.layout, programme.free, jnp.ones_like(free_count)
    # The default is one unit. Recovery gets enough to cover the diagonal's spread and any target.
    default = jnp.ones_like(programme.cap)
    if "recovery" in layout.effects:
        diagonal = programme.rows(0 * default).diagonal
        highest, minus_lowest = maxima(diagonal, -diagonal)
        size = jnp.maximum(highest + minus_lowest, 1)
        if not layout.by_budget:  # In scaled units, every row sum of the coupling is below 2.
            size = jnp.maximum(size, highest + 2 - programme.goal)
        default = layout.join(one, recovery=size)
    amounts = default
    if layout.by_budget and not programme.request.cost_functions:
        costs = jnp.where(free, programme.marginal_costs(default), jnp.inf)
        cheapest = (costs * default).min(initial=jnp.inf)
        budget = jnp.maximum(
            TUNING.initial_budget_fraction * programme.goal, TUNING.min_initial_fraction * cheapest
        )
        amounts = jnp.where(free, budget / free_count, 0) / costs
    # This keeps a factor exp(-u) above the fourth root of the least normal number.
    max_exponent = -np.log(jnp.finfo(one.dtype).tiny).item() / 4
    limit = layout.join(one * max_exponent, recovery=one * jnp.inf, model=one * jnp.inf)
    amounts = jnp.minimum(amounts, jnp.minimum(limit, programme.effective_cap / 2))
    if layout.by_budget and programme.request.cost_functions:
        unavoidable = programme.spent(0 * amounts)
        budget = unavoidable + TUNING.initial_budget_fraction * (programme.goal - unavoidable)
        fitted = programme.scaled_to_budget(0 * amounts, amounts, budget)
        amounts = jnp.where(budget > unavoidable, fitted, TUNING.min_initial_fraction * amounts)
    return _shrink_into_range(programme, x, amounts) if MODEL in layout.effects else amounts


def _shrink_into_range(programme: Programme, x: Wide, amounts: Amounts) -> Amounts:
    """Reduce a model function's amounts while its rows are extreme or not finite there.

    That can happen if a cap is very loose, since the initial amounts may be derived from the caps.
    """

    def log_ratios(amounts: Amounts) -> Vector:
        return programme.log_ratios(x, programme.coupling(x, amounts))

    def shrunk(times: Array) -> Amounts:
        return amounts * TUNING.initial_shrink_factor ** times.astype(amounts.dtype)

    def too_large(times: Array) -> Array:
        smaller, current = (shrunk(times + more) for more in (1, 0))
        may_shrink = times < TUNING.max_initial_shrinks
        change = jnp.abs(log_ratios(current) - log_ratios(smaller))
        return may_shrink & ~(change < TUNING.max_initial_log_change).all()

    return shrunk(lax.while_loop(too_large, lambda times: times + 1, jnp.int32(0)))

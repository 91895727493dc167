"""Bounds on the optimum: from above by feasible amounts, and from below by weak duality.

For any positive x, the greatest Collatz–Wielandt quotient bounds the eigenvalue after spending. For
any positive multipliers, linearising the constraints of programme.py gives a cutting plane

    (Σ w) λ + benefits · u >= constant,

where λ bounds the eigenvalue, u is the amounts, and w is the multipliers of the diagonal slacks. In
a convex programme every feasible λ and u satisfy it, so it bounds the optimum from below. Any other
programme has no lower bound, and the stopping test uses a first-order estimate in its place.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics.types import Scalar
from .._numerics.wide import Wide
from .._runtime.control import select
from .._runtime.reductions import greatest, maxima, sums
from .._tensors.functions.opaque import underflowed
from .curvature import LagrangianDerivatives
from .layout import MODEL, Amounts
from .point import Iterate, inequality_mask
from .programme import Programme
from .tuning import TUNING


class Bounds(NamedTuple):
    """The incumbent, or best feasible solution so far, and the bounds on the optimal objective.

    If the programme is not known to be convex, the incumbent is the latest feasible solution, and
    `lower` is only an estimate.
    """

    amounts: Amounts  # the incumbent
    x: Wide  # the vector whose quotients prove `value`
    value: Scalar  # an upper bound on the incumbent's eigenvalue
    upper: Scalar  # the incumbent's objective, which is infinite until there is an incumbent
    lower: Scalar
    target_price: Scalar  # with a target, the marginal cost of lowering it, as found with `lower`

    @staticmethod
    def initial(programme: Programme, value_at_caps: Scalar) -> "Bounds":
        """The bounds that are known before the search.

        `value_at_caps` is the eigenvalue with every amount at its cap, or -inf if that is unknown.
        """
        structure, zero = programme.structure, jnp.zeros_like(value_at_caps)
        infinity, x = zero + jnp.inf, Wide.of(jnp.ones_like(structure.coupling_roundings))
        trivial = Bounds(jnp.zeros_like(programme.cap), x, infinity, infinity, -infinity, zero)
        if not programme.layout.by_budget:
            # No plan costs less than zero amounts do, and the caps themselves may meet the target.
            caps = jnp.where(structure.useful, programme.cap, 0)
            trivial = trivial._replace(lower=programme.spent(trivial.amounts))
            at_caps = trivial._replace(
                amounts=caps, value=value_at_caps, upper=programme.spent(caps)
            )
            meets_target = value_at_caps <= programme.goal
            feasible = meets_target & jnp.isfinite(at_caps.upper + value_at_caps)
            return select(feasible, at_caps, trivial)
        if not programme.request.linear:
            return trivial
        # The eigenvalue is at least each diagonal entry, even with the whole budget spent on it.
        costs = jnp.where(programme.free, programme.marginal_costs(trivial.amounts), 1)
        eps = float(jnp.finfo(zero.dtype).eps)
        affordable = jnp.minimum(programme.effective_cap, programme.goal / costs)
        affordable *= 1 + TUNING.term_roundings * eps
        after, before = (programme.rows(u).diagonal for u in (affordable, trivial.amounts))
        after -= eps * (structure.diagonal_roundings + jnp.where(after < before, jnp.abs(after), 0))
        return trivial._replace(lower=greatest(jnp.where(structure.present, after, -jnp.inf)))

    @property
    def gap(self) -> Scalar:
        return jnp.maximum(self.upper - self.lower, 0)

    def tolerance(self, programme: Programme, point: Iterate, rtol: float) -> Scalar:
        """The absolute gap at which the search may stop. The public functions document its rule."""
        # A model function may be undefined at zero, so it is evaluated at the iterate only.
        is_function = MODEL in programme.layout.effects
        after = programme.rows(point.amounts(programme) if is_function else self.amounts).diagonal
        before = after if is_function else programme.rows(0 * self.amounts).diagonal
        sizes = jnp.abs(before), jnp.abs(after), jnp.abs(before - after)
        max_before, max_after, max_change = maxima(*sizes, where=programme.structure.present)
        if not programme.layout.by_budget:
            spent = jnp.minimum(self.upper, programme.spent(point.amounts(programme)))
            size = jnp.maximum(jnp.abs(programme.goal), max_before)
            return rtol * jnp.maximum(
                jnp.abs(spent), self.target_price * size * TUNING.target_cost_fraction
            )
        size = jnp.maximum(max_after, jnp.where(jnp.isfinite(self.value), jnp.abs(self.value), 0))
        size = size if programme.request.convex else jnp.maximum(size, TUNING.min_eigenvalue_size)
        # Recovery may cancel the diagonal, and the gap cannot fall below that rounding error.
        eps = float(jnp.finfo(size.dtype).eps)
        return jnp.maximum(rtol * size, TUNING.term_roundings**2 * eps * max_change)

    def updated(self, derivatives: LagrangianDerivatives, margin: Scalar) -> "Bounds":
        """Include the bounds from a new iterate.

        `margin` is how much the eigenvalue may increase when amounts are moved to their bounds.
        """
        programme, point = derivatives.programme, derivatives.point
        negligible = margin * TUNING.snap_fraction / len(programme.layout.effects)
        amounts = _snap_to_bounds(programme, point, negligible)
        value, spent = _eigenvalue_bound(programme, point, amounts), programme.spent(amounts)
        objective, constrained = (value, spent) if programme.layout.by_budget else (spent, value)
        candidate = self._replace(amounts=amounts, x=point.x, value=value, upper=objective)
        if not programme.request.convex:
            # An earlier iterate may have a lower objective without being a local optimum.
            latest = select(constrained <= programme.goal, candidate, self)
            target_price = point.multipliers.side
            estimate = _first_order_estimate(derivatives)
            return latest._replace(lower=estimate, target_price=target_price)
        best = select((constrained <= programme.goal) & (objective < self.upper), candidate, self)
        lower, target_price = _dual_bound(derivatives)
        return select(
            lower > self.lower, best._replace(lower=lower, target_price=target_price), best
        )


def fit_to_budget(programme: Programme, amounts: Amounts, to_zero: Array, to_cap: Array) -> Amounts:
    """Move the marked amounts to their bounds, and scale the others to the rest of any budget."""
    cap, request = programme.effective_cap, programme.request
    fixed, scalable = jnp.where(to_cap, cap, 0), jnp.where(to_zero | to_cap, 0, amounts)
    if not programme.layout.by_budget:
        return fixed + scalable
    budget = programme.goal * (1 - TUNING.term_roundings * float(jnp.finfo(amounts.dtype).eps))
    fixed_cost, scalable_cost = sums(programme.costs(fixed), programme.costs(scalable))
    remaining = budget - fixed_cost
    if request.cost_functions:
        fixed, scalable = select(remaining >= 0, (fixed, scalable), (0 * fixed, fixed + scalable))
        return programme.scaled_to_budget(fixed, scalable, budget)
    # If the fixed amounts alone exceed the budget, they are scaled and the others become zero.
    available, cost = select(remaining >= 0, (remaining, scalable_cost), (budget, fixed_cost))
    factor = available / jnp.where(cost > 0, cost, 1)
    # More of a built-in effect never raises the eigenvalue, but more of a function's amounts may.
    factor = jnp.minimum(factor, 1) if MODEL in programme.layout.effects else factor
    fixed, scalable = select(
        remaining >= 0, (fixed, factor * scalable), (factor * fixed, 0 * scalable)
    )
    return fixed + jnp.where(scalable <= cap, scalable, cap)


def _snap_to_bounds(programme: Programme, point: Iterate, negligible: Scalar) -> Amounts:
    """The point's amounts within any budget, with those that are very near a bound moved onto it.

    An interior point spends a little on everything, whereas a plan should have exact zeros.
    `negligible` is the change of a row's quotient that each effect's move may cause.
    """
    amounts = point.amounts(programme)
    # Recovery changes a row by the amount itself. The other effects scale the coupling, which is at
    # most the diagonal slack at a feasible point.
    max_slack = greatest(jnp.where(programme.structure.coupled, point.slacks.diagonal, 0))
    relative = jnp.minimum(
        negligible / jnp.where(max_slack > 0, max_slack, 1), TUNING.max_snap_distance
    )
    threshold = programme.layout.join(relative, recovery=negligible)
    if programme.layout.by_budget:
        costs = jnp.where(programme.free, programme.marginal_costs(amounts), 1)
        largest_expense = (costs * amounts).max(initial=0)
        threshold = jnp.minimum(threshold, TUNING.max_snap_distance * largest_expense / costs)
    below_cap = programme.effective_cap - amounts
    to_zero, to_cap = amounts < threshold, (below_cap < threshold) & (below_cap < amounts)
    if not programme.layout.by_budget and not programme.request.convex:
        # Where a row vanishes at its cap, the optimum can lie very near the cap. The move must then
        # cost no more than the negligible change of the eigenvalue is worth.
        worth = negligible * point.multipliers.side
        to_cap &= below_cap * programme.marginal_costs(amounts) <= worth
    return fit_to_budget(programme, amounts, to_zero, to_cap)


def _eigenvalue_bound(programme: Programme, point: Iterate, amounts: Amounts) -> Scalar:
    """The greatest Collatz–Wielandt quotient at the point's x and these amounts, rounded upwards.

    It is infinite if a quotient is NaN, or may have lost terms to underflow.
    """
    structure, x, info = programme.structure, point.x, jnp.finfo(amounts.dtype)
    changes_coupling = {"links", MODEL} & set(programme.layout.effects)
    coupling = programme.coupling(x, amounts) if changes_coupling else point.coupling
    logs, (log_scale, diagonal) = programme.log_ratios(x, coupling), programme.rows(amounts)
    ratios = jnp.where(structure.coupled, jnp.exp(logs + log_scale), 0)
    quotients, roundings = ratios + diagonal, structure.coupling_roundings + TUNING.term_roundings

    # `errors` bounds the absolute rounding error of each quotient, in units of eps. In a linear
    # programme, an uncoupled row whose diagonal entry is unchanged involves no further arithmetic.
    errors = jnp.where(
        ratios > 0, ratios * (roundings + 2 * (jnp.abs(logs) + jnp.abs(log_scale))), 0
    )
    inexact = structure.coupled
    if programme.request.linear:
        inexact |= diagonal != programme.rows(0 * amounts).diagonal
    else:
        inexact, errors = structure.present, errors + TUNING.term_roundings * jnp.abs(diagonal)
    errors += structure.diagonal_roundings + jnp.where(
        inexact, 2 * jnp.abs(quotients) + info.tiny / info.eps, 0
    )
    quotients = jnp.where(jnp.isnan(quotients), jnp.inf, quotients + float(info.eps) * errors)
    for tensor, blocks, x_part, coupling_part in programme.scenarios(amounts, x, coupling):
        wide_ratios = coupling_part.over(x_part.power(tensor.order - 1))
        quotients = jnp.where(underflowed(tensor, x_part, wide_ratios, blocks), jnp.inf, quotients)
    return greatest(jnp.where(structure.present, quotients, -jnp.inf))


def active_caps(programme: Programme, point: Iterate) -> Bool[Array, " amounts"]:
    """Estimate which of the user's caps are active. A cap of zero always is.

    A cap is taken to be active if its slack, relative to the amount, is less than its multiplier,
    relative to the amount's marginal cost at the shadow price. The underflow limit is not a cap.
    """
    slacks, multiplier = point.slacks, point.multipliers.upper
    cost = point.shadow_price(programme) * programme.marginal_costs(point.amounts(programme))
    active = slacks.upper * cost < multiplier * slacks.lower
    return (active & (programme.cap <= programme.structure.underflow_limit)) | (programme.cap == 0)


def least_shadow_price(benefits: Amounts, costs: Amounts, excluded: Array) -> Scalar:
    """The least p >= 0 with `benefits <= p * costs` for every amount that is not excluded."""
    counted = (benefits > 0) & ~excluded
    return jnp.where(counted, benefits / jnp.where(counted, costs, 1), 0).max(initial=0)


def _first_order_estimate(derivatives: LagrangianDerivatives) -> Scalar:
    """The objective, minus its first-order decrease if each amount went downhill to its bound.

    An amount without a cap is allowed to double, or to increase by one unit if that is more.
    """
    programme, point = derivatives.programme, derivatives.point
    amounts, (_, _, lower, upper, _) = point.amounts(programme), point.slacks
    slopes, capped = derivatives.gradient.amounts, inequality_mask(programme).upper
    distance = jnp.where(slopes > 0, lower, jnp.where(capped, upper, jnp.maximum(lower, 1)))
    objective = point.level if programme.layout.by_budget else programme.spent(amounts)
    return objective - jnp.where(programme.free, jnp.abs(slopes) * distance, 0).sum()


def _dual_bound(derivatives: LagrangianDerivatives) -> tuple[Scalar, Scalar]:
    """Return a lower bound on the optimum of a convex programme, and its `target_price`.

    The cutting plane comes from replacing log R and d by their tangents at the point, and log t by
    its tangent at t = φ / w. Its term in log x vanishes only at the optimum, so it is bounded on
    the assumption that no component of x changes by more than the dtype's whole range. Every term
    is moved by its rounding error in the direction that lowers the bound.
    """
    programme, point = derivatives.programme, derivatives.point
    structure, layout, amounts = programme.structure, programme.layout, point.amounts(programme)
    phi, w, info = point.multipliers.row, point.multipliers.diagonal, jnp.finfo(amounts.dtype)
    logs, diagonal = point.log_ratios(programme), programme.rows(amounts).diagonal
    roundings, coupled = TUNING.term_roundings, structure.coupled
    rounding_error = roundings * float(info.eps)
    benefits, costs = derivatives.benefits, programme.marginal_costs(amounts)
    benefits, costs = (jnp.where(programme.cap > 0, a, 0) for a in (benefits, costs))
    log_t = jnp.log(jnp.where(coupled, phi / jnp.where(coupled, w, 1), 1))
    sizes = phi * (structure.coupling_roundings / roundings + 1 + jnp.abs(logs) + jnp.abs(log_t))
    sizes += w * (jnp.abs(diagonal) + structure.diagonal_roundings / roundings)
    x_term = math.log(info.max) / programme.degrees() * jnp.abs(derivatives.log_x_gradient)
    rows = phi * (logs + 1 - log_t) + w * diagonal - rounding_error * sizes - x_term
    row_total, total_w = sums(rows, w)
    # The constant of the cutting plane is `row_total` plus the sum of these terms.
    current_benefits = benefits * amounts - rounding_error * jnp.abs(benefits) * amounts
    # By convexity, the spending is at least its tangent, `offset + costs · u`.
    offset, has_cap = jnp.zeros_like(total_w), jnp.isfinite(programme.cap)
    if programme.request.cost_functions:
        actual, linear = programme.costs(amounts), jnp.where(amounts > 0, costs * amounts, 0)
        offset = (actual - linear - rounding_error * (jnp.abs(actual) + linear)).sum()

    def bound_at(price: Scalar) -> Scalar:
        """The bound for a shadow price at which no amount without a cap is worth increasing."""
        price *= 1 + rounding_error
        surplus = (benefits - price * costs).clip(0) * jnp.where(has_cap, programme.cap, 0)
        # Every feasible point has `total_w * λ + price * spending >= total`. One of λ and the
        # spending is at most the goal, and the other is the objective.
        total = (
            row_total + price * offset + (current_benefits - surplus * (1 + rounding_error)).sum()
        )
        on_goal, on_objective = (price, total_w) if layout.by_budget else (total_w, price)
        total -= on_goal * (programme.goal + rounding_error * jnp.abs(programme.goal))
        return jnp.where(
            on_objective > 0, total / jnp.where(on_objective > 0, on_objective, 1), -jnp.inf
        )

    # Two shadow prices are tried. The first is the iterate's own, raised if the amounts without a
    # cap require it, and is too high on a tiny budget. The second is the least that the amounts
    # without an active cap allow, and is too low near a cap.
    excluded = jnp.stack([has_cap, active_caps(programme, point)])
    least = jax.vmap(least_shadow_price, (None, None, 0))(benefits, costs, excluded)
    prices = jnp.maximum(least, jnp.array([1, 0], least.dtype) * point.shadow_price(programme))
    bounds = jax.vmap(bound_at)(prices)
    bounds = jnp.nan_to_num(bounds, nan=-jnp.inf, posinf=-jnp.inf, neginf=-jnp.inf)
    price = jnp.where(bounds[0] >= bounds[1], prices[0], prices[1])
    return jnp.maximum(bounds[0], bounds[1]), total_w / jnp.maximum(price, info.tiny)

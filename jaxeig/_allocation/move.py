"""The backtracking line search along a Newton direction.

The usual fraction-to-the-boundary rule ends the whole step before the first slack or multiplier
reaches zero. In a large network some node is always close to that, so the steps would be short.
Here a step may go further. A slack and its multiplier that it takes too near zero, or past it, are
recentred: their product is set to its target, and the difference of their relative changes is kept.
The residual that this leaves is local, and the next step removes it.

There is no merit function. A trial step is accepted if the point is interior and the constraints
stay close to their linearisations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._numerics.types import Count, Flag, Scalar
from .._runtime.reductions import greatest
from .lagrangian import Variables, barrier_variables
from .layout import MODEL, Amounts
from .point import Flat, Inequalities, Iterate, inequality_mask
from .programme import Programme
from .tuning import TUNING, StepRules


class Trial(NamedTuple):
    """A trial step of the line search."""

    point: Iterate
    step_length: Scalar  # as a fraction of the Newton step
    accepted: Flag
    number: Count  # the number of trials so far
    # These are the latest amounts at which a model function gave an invalid tensor. They are NaN if
    # it never has, and None for the built-in effects.
    invalid_amounts: Amounts | None


def line_search(
    programme: Programme,
    point: Iterate,
    step: Variables,
    mu: Flat,
    rules: StepRules,
    invalid_amounts: Amounts | None,
    needed: Array,
) -> Trial:
    """Return the first accepted trial, or else the last one. Unless `needed`, none is made.

    `mu` holds the barrier parameters for which `step` was computed.
    """
    multipliers, n = point.multipliers, len(step.row_multiplier)
    mask = inequality_mask(programme).flat()
    safe_multipliers = jnp.where(mask, point.flat_multipliers, 1)
    products = point.flat_slacks * safe_multipliers
    changes = _relative_changes(programme, point, step, mu / products - 1, safe_multipliers)
    slack_changes, multiplier_changes = (jnp.where(mask, change, 0) for change in changes)
    residuals = point.row_residuals(programme)

    def next_trial(last: Trial) -> Trial:
        length = last.step_length * TUNING.backtracking_factor
        # Each product's target, relative to its present value, moves towards μ with the length.
        target = 1 - length + length * mu / products
        slack, multiplier = length * slack_changes, length * multiplier_changes
        # The diagonal slacks, which follow the n row constraints, aim for μ + φ with the new φ.
        phi = multipliers.row * _update_factors(slack[:n], multiplier[:n], target[:n], rules)[1]
        target += jnp.pad(length * phi, (n, len(target) - 2 * n)) / products
        slack_factors, multiplier_factors = _update_factors(slack, multiplier, target, rules)
        slacks = _enforce_caps(programme, Inequalities.of(point.flat_slacks * slack_factors, n))
        moved = point._replace(
            x=point.x.times_exp(length * step.log_x),
            level=point.level + length * step.level,
            flat_slacks=jnp.where(mask, slacks.flat(), 1),
            flat_multipliers=jnp.where(mask, point.flat_multipliers * multiplier_factors, 0),
        )
        amounts, invalid_amounts = moved.amounts(programme), last.invalid_amounts
        moved = moved._replace(coupling=programme.coupling(moved.x, amounts))

        # The linearisation predicts that the residuals fall by the factor 1 - length.
        errors = moved.row_residuals(programme) - (1 - length) * residuals
        if not programme.request.convex:
            # This is a second-order correction. When a row is scaled towards zero, its component of
            # x has to fall far faster than the linearisation predicts. R_i is proportional to
            # x_i^(1-m) if the coupling is fixed, so this change of x_i cancels the row's error.
            x = moved.x.times_exp(jnp.where(jnp.isfinite(errors), errors, 0) / programme.degrees())
            moved = moved._replace(x=x, coupling=programme.coupling(x, amounts))
            errors = moved.row_residuals(programme) - (1 - length) * residuals

        # The tests are negated so that a NaN rejects the step.
        new_products = moved.flat_slacks * moved.flat_multipliers
        limit = rules.max_linearisation_error
        rejected = greatest(mask & ~((new_products > 0) & (new_products < jnp.inf)))
        rejected |= greatest(~(jnp.abs(errors) <= limit))
        if not programme.request.linear:
            rejected |= ~(_diagonal_and_cost_error(programme, point, moved) <= limit)
        if MODEL in programme.layout.effects:
            invalid = _has_invalid_tensor(programme, amounts) & jnp.isfinite(amounts).all()
            rejected |= invalid
            invalid_amounts = jnp.where(invalid, amounts, jnp.asarray(invalid_amounts))
        return Trial(moved, length, ~rejected, last.number + 1, invalid_amounts)

    def keep_trying(last: Trial) -> Array:
        return needed & ~last.accepted & (last.number < TUNING.max_trials)

    decrease = greatest(-jnp.minimum(slack_changes, multiplier_changes))
    longest = rules.max_relative_decrease / jnp.maximum(decrease, rules.max_relative_decrease)
    # `next_trial` begins by shortening the step, so the first trial has the length `longest`.
    start = Trial(
        point, longest / TUNING.backtracking_factor, jnp.array(False), jnp.int32(0), invalid_amounts
    )
    return lax.while_loop(keep_trying, next_trial, start)


def _relative_changes(
    programme: Programme, point: Iterate, step: Variables, flat_sums: Flat, safe_multipliers: Flat
) -> tuple[Flat, Flat]:
    """Return Δs / s for the slacks and Δz / z for the multipliers, over the full Newton step.

    The step holds both t and w, but only one member of every other pair. The other member follows
    from the linearised complementarity condition Δs / s + Δz / z = μ / (s z) - 1, whose right-hand
    side is `flat_sums`.
    """
    n = len(step.row_multiplier)
    multipliers, sums = Inequalities.of(safe_multipliers, n), Inequalities.of(flat_sums, n)
    changes = Inequalities(
        step.row_multiplier, step.diagonal_slack, step.amounts, -step.amounts, step.side_multiplier
    )
    values = barrier_variables(programme, point)
    phi, t, lower, upper, pi = Inequalities.of(changes.flat() / values.flat(), n)
    of_slacks = Inequalities(sums.row - phi, t, lower, upper, sums.side - pi)
    w = step.diagonal_multiplier / multipliers.diagonal
    of_multipliers = Inequalities(phi, w, sums.lower - lower, sums.upper - upper, pi)
    return of_slacks.flat(), of_multipliers.flat()


def _update_factors(
    slack_change: Array, multiplier_change: Array, target: Array, rules: StepRules
) -> tuple[Array, Array]:
    """Return the factors by which each slack and its multiplier are multiplied.

    They are 1 plus the relative changes, if those factors are positive and their product is not far
    below `target`. Otherwise they are the two positive numbers that have the same difference, and
    whose product is `target`.
    """
    difference = slack_change - multiplier_change
    greater = (jnp.sqrt(difference**2 + 4 * target) + jnp.abs(difference)) / 2
    recentred = jnp.where(difference > 0, greater, target / greater)
    in_neighbourhood = (slack_change > -1) & (
        (1 + slack_change) * (1 + multiplier_change) > rules.min_centrality * target
    )
    return (
        jnp.where(in_neighbourhood, 1 + slack_change, recentred),
        jnp.where(in_neighbourhood, 1 + multiplier_change, target / recentred),
    )


def _enforce_caps(programme: Programme, slacks: Inequalities) -> Inequalities:
    """Make each amount's two slacks add up to its cap again, by keeping the smaller one.

    Recentring changes them independently, and a model may be undefined beyond the cap.
    """
    cap, lower, upper = programme.effective_cap, slacks.lower, slacks.upper
    smaller = jnp.minimum(jnp.minimum(lower, upper), cap / 2)
    near_cap, capped = upper < lower, inequality_mask(programme).upper
    return slacks._replace(
        lower=jnp.where(capped, jnp.where(near_cap, cap - smaller, smaller), lower),
        upper=jnp.where(capped, jnp.where(near_cap, smaller, cap - smaller), upper),
    )


def _diagonal_and_cost_error(programme: Programme, point: Iterate, moved: Iterate) -> Scalar:
    """The greatest relative linearisation error of the diagonal and the spending over a step.

    Each error is estimated as twice a second difference, which is exact for a quadratic. That of a
    diagonal entry is relative to its slack, and that of the spending to a fraction of itself.
    """
    start, end = point.amounts(programme), moved.amounts(programme)
    samples = [
        (programme.rows(u).diagonal, programme.spent(u)) for u in (start, (start + end) / 2, end)
    ]
    diagonals, spent = zip(*samples, strict=True)
    diagonal_errors, cost_error = (2 * jnp.abs(a - 2 * b + c) for a, b, c in (diagonals, spent))
    noise = TUNING.comparison_roundings * float(jnp.finfo(start.dtype).eps)
    sizes = jnp.maximum(point.slacks.diagonal, moved.slacks.diagonal)
    sizes += noise * jnp.abs(diagonals[0])
    return jnp.maximum(
        (diagonal_errors / sizes).max(),
        cost_error / (TUNING.cost_error_scale * jnp.abs(spent[0]) + noise),
    )


def _has_invalid_tensor(programme: Programme, amounts: Amounts) -> Flag:
    inspections = [part[0].inspect() for part in programme.scenarios(amounts)]
    return ~jnp.stack([one.finite & one.nonnegative & one.in_range for one in inspections]).all()

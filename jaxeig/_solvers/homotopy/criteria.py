"""The stopping criteria, which decide when a block needs no further iterations."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._linear.choice import Method
from ..._numerics.sweeps import Rows
from ..._numerics.types import Mask, Scalar, Vector
from ..._runtime.reductions import greatest
from ..base import Goal, Problem, Stopping
from ..bracket import Ratios
from .equations import System
from .parameters import PARAMETERS


class Settings(NamedTuple):
    """The options of `Homotopy`, and what the caller needs."""

    stopping: Stopping
    max_sweeps: int  # the limit on the power iteration that gives the start vector
    whole_steps: int
    linear_solver: Method
    goal: Goal


def row_equations(problem: Problem, system: System, settings: Settings) -> Rows:
    """The system and its stopping criteria, in the form that the power iteration takes."""
    negligible = settings.goal.negligible
    if negligible is not None:
        negligible = jnp.where(system.value_unknown, negligible, -jnp.inf) - problem.diagonal
    tolerance, underflow = problem.tolerance, problem.rounding.underflow
    return Rows(system.free, system.gap, system.value_unknown, tolerance, underflow, negligible)


def quotient_bounds(problem: Problem, ratios: Ratios) -> tuple[Vector, Vector]:
    """Bounds on each row's Collatz–Wielandt quotient minus the greatest diagonal entry.

    They are widened by a few tolerances, so that no tie between blocks is missed. Subtracting that
    entry keeps a comparison accurate when the diagonal is much larger than the other entries.
    """
    gap = problem.max_diagonal - problem.diagonal
    margin = ratios.error() + PARAMETERS.drop_margin * problem.tolerance * (ratios.value + gap)
    return ratios.value - gap - margin, ratios.value - gap + margin


def drop_threshold(problem: Problem, settings: Settings, best_lower: Scalar) -> Scalar:
    """The threshold for dropping a block, given the greatest lower bound of any block.

    A block is dropped if its upper bound is below the result. As in `quotient_bounds`, all of these
    are measured from the greatest diagonal entry.
    """
    if settings.goal.every_block:
        return jnp.full_like(best_lower, -jnp.inf)
    if settings.goal.negligible is None:
        return best_lower
    return jnp.maximum(best_lower, settings.goal.negligible - problem.max_diagonal)


def finished_blocks(
    problem: Problem, system: System, settings: Settings, ratios: Ratios, unverified: Mask
) -> Mask:
    """The nodes of the blocks that have converged, or that cannot be dominant.

    A block has converged if all its rows hold, within their tolerances, at a common eigenvalue. The
    ratios of the `unverified` rows can bound an eigenvalue, but do not show that the row holds.
    """
    low, high = row_equations(problem, system, settings).shifted_value_intervals(ratios.value)
    lower, upper = quotient_bounds(problem, ratios)
    low = jnp.where(unverified, jnp.inf, low)
    # A minimum is taken as minus the maximum of the negated values, so that one reduction serves.
    low, minus_high, minus_lower, upper = system.blocks.maxima(low, -high, -lower, upper)
    dropped = upper < drop_threshold(problem, settings, greatest(-minus_lower))
    return (low <= -minus_high) | (system.value_unknown & dropped)

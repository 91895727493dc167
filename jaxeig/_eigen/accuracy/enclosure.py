"""A proof that the eigenvector lies between two others.

Fix one component of the eigenvector x, the pin, and let λ lie between `low` and `high`. Suppose
that two positive vectors l and u agree with x at the pin, and that in every other row

    F_i(l) / l_i^{m-1} > high - d_i,    F_i(u) / u_i^{m-1} < low - d_i.

Then l <= x <= u. For otherwise take the row in which x / u is greatest: F is monotone and
homogeneous, so there λ - d_i = F_i(x) / x_i^{m-1} <= F_i(u) / u_i^{m-1}, which is a contradiction.
The same goes for l. One linear solve suggests l and u, and the inequalities are then checked with
bounds on every rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._numerics.graph import Blocks
from ..._numerics.types import Flag, Mask, Scalar, Vector
from ..._numerics.wide import Wide
from ..._reporting.results import RESULTS
from ..._solvers.answer import Answer
from ..._solvers.bracket import Ratios
from ..._tensors.solvable import Solvable, ratios
from .parameters import PARAMETERS
from .response import flux, linearised, response, without_value_change


class Interval(NamedTuple):
    low: Vector
    high: Vector


class Enclosure(NamedTuple):
    """Bounds on x up to scale. They are valid only on the support, and only if `proved`."""

    lower: Wide
    upper: Wide
    width: Scalar  # the greatest distance in logarithms from x to a bound, on the core
    support: Mask  # the nodes where x is not proved to be zero
    proved: Flag


def gaps(tensor: Solvable, core: Mask) -> tuple[Vector, Vector]:
    """The core's greatest diagonal entry minus each diagonal entry, and a bound on its error."""
    diagonal, eps = tensor.diagonal(), float(jnp.finfo(tensor.dtype).eps)
    gap = jnp.where(core, diagonal, -jnp.inf).max() - diagonal
    return gap, eps * (2 * jnp.abs(gap) + tensor.rounding().diagonal)


def enclose(tensor: Solvable, answer: Answer) -> Enclosure:
    """Try to prove bounds on the answer's vector."""
    # A solve that failed only because its bracket is too wide has still found the right blocks.
    solved = (answer.result == RESULTS.successful) | (answer.result == RESULTS.precision_exhausted)
    unique = solved & answer.is_strictly_dominant(tensor.dim)
    answer = answer._replace(core=answer.core & unique)
    support, core = answer.x.mantissa > 0, answer.core
    x = answer.x.where(support, Wide.of(jnp.ones_like(answer.excess)))
    system, eps = linearised(tensor, answer), float(jnp.finfo(tensor.dtype).eps)
    system = system._replace(scaling=system.scaling._replace(unknown=support & unique))
    gap, gap_error = gaps(tensor, core)
    walk, at_x = flux(system), _ratio_bounds(tensor, x, support)

    def perturbed(change: Vector) -> Wide:
        limit = PARAMETERS.max_log_width
        return x.times_exp(jnp.clip(jnp.nan_to_num(change), -limit, limit))

    def shifted_value_bounds(at: Interval) -> Interval:
        """The Collatz–Wielandt bounds on λ minus the core's greatest diagonal entry."""
        low, high = at.low - gap - gap_error, at.high - gap + gap_error
        return Interval(jnp.where(core, low, jnp.inf).min(), jnp.where(core, high, -jnp.inf).max())

    # First tighten the bounds on λ. At x itself, their width is set by the row with the greatest
    # ratio. At the two perturbed vectors, each row contributes only in proportion to its effect on
    # λ, which gives much tighter bounds if the tensor is stiff.
    centre = jnp.where(core & (gap == 0), answer.excess, 0).max() + gap
    computed_excess = Interval(centre - gap_error, centre + gap_error)
    required = _required_change(at_x, computed_excess, tensor.order)
    change = response(system, walk.pins, without_value_change(system, walk.values, required))
    below, above = (
        shifted_value_bounds(_ratio_bounds(tensor, perturbed(sign * change), support))
        for sign in (-1, 1)
    )
    low = jnp.fmax(shifted_value_bounds(at_x).low, below.low)
    high = jnp.fmin(shifted_value_bounds(at_x).high, above.high)
    excess = Interval(
        low + gap - gap_error - 2 * eps * jnp.abs(low),
        high + gap + gap_error + 2 * eps * jnp.abs(high),
    )

    # Then construct l and u, and verify the inequalities in every row but the pin's.
    change = jnp.abs(response(system, walk.pins, _required_change(at_x, excess, tensor.order)))
    lower, upper = perturbed(-change), perturbed(change)
    holds = _ratio_bounds(tensor, lower, support).low > excess.high
    holds &= _ratio_bounds(tensor, upper, support).high < excess.low
    proved = unique & (holds | walk.pins | ~support).all() & (walk.pins.sum() == 1)
    width = jnp.where(core, jnp.maximum(upper.log_over(x), x.log_over(lower)), 0).max() + 8 * eps
    return Enclosure(lower, upper, width, support | ~unique, proved)


def _ratio_bounds(tensor: Solvable, x: Wide, support: Mask) -> Interval:
    """Bounds on `F_i(x) / x_i^{m-1}`, widened to allow for one more rounding."""
    blocks = Blocks(support.astype(jnp.int32))
    found = ratios(tensor, x, blocks)
    found = Ratios.of(tensor, x, found, blocks, found.mantissa > 0, tensor.rounding())
    error = found.error() + 2 * float(jnp.finfo(tensor.dtype).eps) * found.value
    return Interval(found.value - error, found.value + error)


def _required_change(ratios: Interval, excess: Interval, order: int) -> Vector:
    """How far each ratio's logarithm must move, up or down, to lie outside the `excess` interval.

    The result is 1 where that distance is large or undefined.
    """
    eps = float(jnp.finfo(excess.low.dtype).eps)
    distance = jnp.log(jnp.maximum(ratios.high / excess.low, excess.high / ratios.low))
    # The perturbed vectors are rounded too, by a few roundoffs in each factor of each term.
    return jnp.where(
        (distance >= 0) & (distance < 1), PARAMETERS.safety_factor * distance + 4 * order * eps, 1
    )

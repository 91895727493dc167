"""The certificate: Collatz–Wielandt bounds, widened by the rounding error.

For any x > 0, the least and the greatest of `d_i + F_i(x) / x_i^{m-1}` enclose the dominant
eigenvalue. The eigenvalue of a reducible tensor is the greatest of its blocks' eigenvalues.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._numerics.graph import Blocks, Mask
from ._numerics.wide import Wide
from ._tensors.base import Vector
from ._tensors.solvable import Rounding


class Bracket(NamedTuple):
    lower: Float[Array, ""]
    upper: Float[Array, ""]

    def is_tight(self, diagonal: Vector, rtol: Array | float) -> Bool[Array, ""]:
        """Whether the width is within `rtol` of the larger of |λ| and the diagonal's size."""
        least = jnp.maximum(jnp.maximum(self.lower, -self.upper), jnp.abs(diagonal).max())
        return jnp.isfinite(self.upper) & (self.upper - self.lower <= rtol * least)

    def unless(self, void: Bool[Array, ""]) -> "Bracket":
        return Bracket(jnp.where(void, -jnp.inf, self.lower), jnp.where(void, jnp.inf, self.upper))


def _row_bounds(
    diagonal: Vector, ratios: Vector, coupled: Array | bool, relative: Vector, absolute: Vector
) -> tuple[Vector, Vector]:
    """Enclose each `d_i + ratio_i`, given the errors of the two in units of roundoff."""
    info = jnp.finfo(diagonal.dtype)
    unit = float(info.eps) / 2
    centre = diagonal + jnp.minimum(ratios, info.max)
    # Higham's bound k u / (1 - k u) on k roundings. The factor covers this function's own, and a
    # few `tiny` cover results that were flushed to zero.
    growth = 1.001 * unit / jnp.maximum(1 - relative * unit, 0)
    error = ratios * (relative * growth) + 2 * unit * absolute
    error += jnp.where(coupled | (absolute > 0), 3 * unit * jnp.abs(centre) + 4 * info.tiny, 0)
    known = jnp.isfinite(error)
    return jnp.where(known, centre - error, -jnp.inf), jnp.where(known, centre + error, jnp.inf)


def _ratio_roundings(order: int, like: Vector) -> int:
    """Those of x^{m-1} and of two divisions. A GPU divides float32 to 2 ulps, or 4 roundoffs."""
    return order - 2 + 2 * (4 if jnp.finfo(like.dtype).bits < 64 else 1)


def plain_bracket(
    diagonal: Vector, ratios: Vector, rounding: Rounding, order: int, nodes: Mask
) -> Bracket:
    """The bracket of the block of these nodes, from plain ratios that are free of underflow."""
    lower, upper = _row_bounds(
        diagonal, ratios, True, rounding.plain + _ratio_roundings(order, ratios), rounding.diagonal
    )
    return Bracket(jnp.where(nodes, lower, jnp.inf).min(), jnp.where(nodes, upper, -jnp.inf).max())


def block_bracket(
    diagonal: Vector, ratios: Wide, rounding: Rounding, order: int, blocks: Blocks
) -> Bracket:
    """The bracket from wide ratios within the irreducible blocks."""
    lower, upper = _row_bounds(
        diagonal,
        ratios.to_float(),
        ratios.mantissa > 0,
        rounding.wide + _ratio_roundings(order, diagonal),
        rounding.diagonal,
    )
    return Bracket(blocks.min(lower).max(), upper.max())

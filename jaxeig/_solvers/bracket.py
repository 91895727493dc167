"""The certificate: Collatz–Wielandt bounds, widened by the rounding error.

For any x > 0, the least and the greatest of `d_i + F_i(x) / x_i^{m-1}` enclose the dominant
eigenvalue. The eigenvalue of a reducible tensor is the greatest of its blocks' eigenvalues.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._numerics.graph import Blocks
from .._numerics.types import Flag, Mask, Scalar, Vector
from .._numerics.wide import Wide
from .._tensors.functions.opaque import underflowed
from .._tensors.solvable import Rounding, Solvable


class Ratios(NamedTuple):
    """`F_i(x) / x_i^{m-1}` within each block, with a bound on its relative error."""

    value: Vector  # a ratio that overflowed is stored as the greatest float
    relative: Vector  # the error bound, which is zero only in a row that has no coupling

    @staticmethod
    def rounded(value: Vector, coupled: Mask, roundings: Vector, order: int) -> "Ratios":
        """Attach error bounds to ratios whose coupling was computed with this many `roundings`.

        `coupled` marks the rows whose exact ratio may be positive even if the computed one is 0.
        """
        info = jnp.finfo(value.dtype)
        # The power of x adds m - 2 roundings, and there are two divisions. On a GPU, a division in
        # float32 can have an error of 4 unit roundoffs.
        total = (roundings + order - 2 + 2 * (4 if info.bits < 64 else 1)) * (float(info.eps) / 2)
        # This exceeds Higham's bound k u / (1 - k u) for k roundings of unit roundoff u. The factor
        # 1.001 covers the rounding of this expression itself.
        relative = jnp.where(total <= 1 / 2, 1.001 * total * (1 + 2 * total), jnp.inf)
        return Ratios(jnp.minimum(value, info.max), jnp.where(coupled | (value > 0), relative, 0))

    @staticmethod
    def of(
        tensor: Solvable,
        x: Wide,
        wide_ratios: Wide,
        blocks: Blocks,
        coupled: Mask,
        rounding: Rounding,
    ) -> "Ratios":
        """Attach error bounds to the ratios that `wide_coupling` gave at x."""
        ratios = Ratios.rounded(wide_ratios.to_float(), coupled, rounding.wide, tensor.order)
        lost = underflowed(tensor, x, wide_ratios, blocks)
        return ratios._replace(relative=jnp.where(lost, jnp.inf, ratios.relative))

    def error(self) -> Vector:
        """A bound on the absolute error of each ratio, which is infinite after an overflow."""
        info = jnp.finfo(self.value.dtype)
        known = (self.value < info.max) & (self.relative < jnp.inf)
        flushed = jnp.where(self.relative > 0, info.tiny, 0)
        return jnp.where(known, self.value * self.relative + flushed, jnp.inf)

    def as_upper_bounds(self) -> "Ratios":
        """Ratios that are known only to lie between zero and these.

        Each is represented by the midpoint of that interval, with a relative error of at least 1.
        """
        finite = self.value < jnp.finfo(self.value.dtype).max
        relative = jnp.where(self.relative > 0, 1 + 4 * self.relative, 0)
        return Ratios(jnp.where(finite, self.value / 2, self.value), relative)

    def where(self, keep: Mask, other: "Ratios") -> "Ratios":
        return Ratios(*(jnp.where(keep, a, b) for a, b in zip(self, other, strict=True)))

    def quotients(self, diagonal: Vector, rounding: Rounding) -> tuple[Vector, Vector]:
        """A lower and an upper bound on each `d_i + F_i(x) / x_i^{m-1}`."""
        info = jnp.finfo(diagonal.dtype)
        unit_roundoff = float(info.eps) / 2
        centre, error = diagonal + self.value, self.error() + 2 * unit_roundoff * rounding.diagonal
        # This covers the rounding of the sums here, and any results that were flushed to zero.
        inexact = (self.relative > 0) | (rounding.diagonal > 0)
        error += jnp.where(inexact, 3 * unit_roundoff * jnp.abs(centre) + 3 * info.tiny, 0)
        known = error < jnp.inf
        return jnp.where(known, centre - error, -jnp.inf), jnp.where(known, centre + error, jnp.inf)


class Bracket(NamedTuple):
    """A lower and an upper bound on the dominant eigenvalue."""

    lower: Scalar
    upper: Scalar

    def middle(self) -> Scalar:
        return self.lower / 2 + self.upper / 2

    def is_tight(self, diagonal_size: Scalar, rtol: float) -> Flag:
        """Whether the width is within `rtol` of the larger of |λ| and the diagonal's size."""
        # The inner maximum is the least |λ| in the bracket, unless the bracket contains zero.
        scale = jnp.maximum(jnp.maximum(self.lower, -self.upper), diagonal_size)
        return jnp.isfinite(self.upper) & (self.upper - self.lower <= rtol * scale)

"""A tensor with its rows scaled or its diagonal shifted, kept in its own representation."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._linear.choice import Tags
from .._linear.operators import Entries
from .._numerics.graph import Blocks, Mask
from .._numerics.host import is_local
from .._numerics.links import Links
from .._numerics.wide import Wide, ldexp, safe_minimum
from .arrays import given_roundings
from .base import AbstractTensor, Exponents, Vector
from .solvable import Inspection, Opaque, Rounding, Solvable


class AdjustedTensor(Solvable):
    """`scale[i]` times row i of `base`, plus `shift[i]` on the diagonal. `None` skips either.

    A user's own `base` stays as it was given until `solvable` wraps it.
    """

    base: Solvable
    scale: Vector | None
    shift: Vector | None

    @property
    def order(self) -> int:
        return self.base.order

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def symmetric(self) -> bool:
        return self.base.symmetric and self.scale is None

    def diagonal(self) -> Vector:
        diagonal = self._times_scale(self.base.diagonal())
        return diagonal if self.shift is None else diagonal + self.shift

    def coupling(self, x: Vector) -> Vector:
        return self._times_scale(self.base.coupling(x))

    def coupling_on_support(self, x: Vector) -> Vector:
        return self._times_scale(self.base.coupling_on_support(x))

    def unscaled_coupling(self, x: Vector) -> Vector:
        rows = self.base.unscaled_coupling(x)
        return rows if self.scale is None else jnp.where(self.scale > 0, rows, 0)

    def _times_scale(self, rows: Vector) -> Vector:
        return rows if self.scale is None else self.scale * rows

    @property
    def dtype(self) -> jnp.dtype:
        return self.base.dtype

    @property
    def prefers_products(self) -> bool:
        return self.base.prefers_products

    def tags(self) -> Tags:
        return self.base.tags()._replace(local=is_local(self))

    def arranged(self) -> Solvable:
        return self._around(self.base.arranged())

    def links(self, blocks: Blocks) -> Links:
        links = self.base.links(blocks)
        return links if self.scale is None else links.in_rows(self.scale > 0)

    def jacobian(self, x: Wide, blocks: Blocks, leading: Exponents) -> Entries:
        scale = self.wide_scale()
        entries = self.base.jacobian(x, blocks, leading - scale.exponent)
        entries = entries.scaled(scale.mantissa, jnp.ones_like(scale.mantissa))
        return entries._replace(links=self.links(blocks))

    def link_weights(self) -> Array | None:
        return self.base.link_weights()

    def thinned(self, factors: Array) -> Solvable:
        return self._around(self.base.thinned(factors))

    def _around(self, base: Solvable) -> Solvable:
        return AdjustedTensor(base, self.scale, self.shift)

    def inspect(self) -> Inspection:
        found = self.base.inspect()
        found = found._replace(finite=found.finite & jnp.isfinite(self.diagonal()).all())
        if self.scale is None:
            return found
        intact = (self.scale > 0).all()
        return found._replace(
            nonnegative=found.nonnegative & ~(self.scale < 0).any(),
            blocks_known=found.blocks_known & intact,
            row_sums=self._times_scale(found.row_sums),
            apart=None if found.apart is None else found.apart & intact,
        )

    def describe_fault(self) -> str | None:
        if self.scale is not None:
            bad = ~np.isfinite(self.scale) | (np.asarray(self.scale) < 0)
            if bad.any():
                return f"the scale of row {bad.argmax()} is {self.scale[bad.argmax()]}"
        return self.base.describe_fault() or super().describe_fault()

    def rounding(self) -> Rounding:
        plain, wide, diagonal, underflow = self.base.rounding()
        given = given_roundings(self.dtype)
        if self.scale is not None:
            diagonal = self._times_scale(diagonal + (1 + given) * jnp.abs(self.base.diagonal()))
            underflow = self._times_scale(underflow) + safe_minimum(underflow.dtype)
        if self.shift is not None:
            diagonal += jnp.abs(self.diagonal()) + given * jnp.abs(self.shift)
        return Rounding(plain + 1 + given, wide + 1 + given, diagonal, underflow)

    def wide_scale(self) -> Wide:
        return Wide.factor(jnp.ones(self.dim, self.dtype) if self.scale is None else self.scale)

    def leading_exponents(self, x: Wide, blocks: Blocks) -> Exponents:
        return self.base.leading_exponents(x, blocks) + self.wide_scale().exponent

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        scale = self.wide_scale()
        return scale.mantissa * self.base.scaled_coupling(x, blocks, leading - scale.exponent)

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        return self.wide_scale().times(self.base.wide_coupling(x, blocks))

    def underflowed(self, x: Wide, ratios: Wide, blocks: Blocks) -> Bool[Array, ""]:
        unscaled = Wide(ratios.mantissa / 2, ratios.exponent - self.wide_scale().exponent)
        return self.base.underflowed(x, unscaled, blocks)

    def split(self, blocks: Blocks, live: Mask) -> Blocks:
        return self.base.split(blocks, live if self.scale is None else live & (self.scale > 0))


class WidelyScaled(AdjustedTensor):
    """With row i also times `2**exponent[i]`, which may lie beyond the range of floats."""

    exponent: Exponents

    def _around(self, base: Solvable) -> Solvable:
        return WidelyScaled(base, self.scale, self.shift, self.exponent)

    def _times_scale(self, rows: Vector) -> Vector:
        return super()._times_scale(ldexp(rows, self.exponent))

    def wide_scale(self) -> Wide:
        scale = super().wide_scale()
        return scale._replace(exponent=scale.exponent + self.exponent)


def solvable(tensor: AbstractTensor) -> Solvable:
    if type(tensor) is AdjustedTensor:
        return AdjustedTensor(solvable(tensor.base), tensor.scale, tensor.shift)
    return tensor if isinstance(tensor, Solvable) else Opaque(tensor)


def base_of(tensor: AbstractTensor) -> AbstractTensor:
    """The tensor as it was given, before any adjustment."""
    while isinstance(tensor, AdjustedTensor):
        tensor = tensor.base
    return tensor.tensor if isinstance(tensor, Opaque) else tensor

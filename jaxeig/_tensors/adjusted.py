"""A tensor with its rows scaled or its diagonal shifted, kept in its own representation."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._linear.choice import Tags
from .._linear.operators import Entries
from .._numerics.graph import Blocks, Mask
from .._numerics.host import is_local
from .._numerics.links import Links
from .._numerics.wide import Wide, safe_minimum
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
        return AdjustedTensor(self.base.arranged(), self.scale, self.shift)

    def links(self, blocks: Blocks) -> Links:
        links = self.base.links(blocks)
        return links if self.scale is None else links.in_rows(self.scale > 0)

    def jacobian(self, x: Wide, blocks: Blocks, leading: Exponents) -> Entries:
        scale = self._wide_scale()
        entries = self.base.jacobian(x, blocks, leading - scale.exponent)
        entries = entries.scaled(scale.mantissa, jnp.ones_like(scale.mantissa))
        return entries._replace(links=self.links(blocks))

    def link_weights(self) -> Array | None:
        return self.base.link_weights()

    def thinned(self, factors: Array) -> Solvable:
        return AdjustedTensor(self.base.thinned(factors), self.scale, self.shift)

    def inspect(self) -> Inspection:
        found = self.base.inspect()
        found = found._replace(finite=found.finite & jnp.isfinite(self.diagonal()).all())
        if self.scale is None:
            return found
        intact = (self.scale > 0).all()
        return found._replace(
            nonnegative=found.nonnegative & ~(self.scale < 0).any(),
            blocks_known=found.blocks_known & intact,
            row_sums=self.scale * found.row_sums,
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
            diagonal = self.scale * (diagonal + (1 + given) * jnp.abs(self.base.diagonal()))
            underflow = self.scale * underflow + safe_minimum(underflow.dtype)
        if self.shift is not None:
            diagonal += jnp.abs(self.diagonal()) + given * jnp.abs(self.shift)
        return Rounding(plain + 1 + given, wide + 1 + given, diagonal, underflow)

    def _wide_scale(self) -> Wide:
        """The scale, with a zero given the exponent 0 so that it keeps its derivative."""
        scale = Wide.of(jnp.ones(self.dim, self.dtype) if self.scale is None else self.scale)
        return Wide(
            scale.mantissa, jnp.where(lax.stop_gradient(scale.mantissa) > 0, scale.exponent, 0)
        )

    def leading_exponents(self, x: Wide, blocks: Blocks) -> Exponents:
        return self.base.leading_exponents(x, blocks) + self._wide_scale().exponent

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        scale = self._wide_scale()
        return scale.mantissa * self.base.scaled_coupling(x, blocks, leading - scale.exponent)

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        scale, coupling = self._wide_scale(), self.base.wide_coupling(x, blocks)
        return Wide(scale.mantissa * coupling.mantissa, scale.exponent + coupling.exponent)

    def underflowed(self, x: Wide, ratios: Wide, blocks: Blocks) -> Bool[Array, ""]:
        unscaled = Wide(ratios.mantissa / 2, ratios.exponent - self._wide_scale().exponent)
        return self.base.underflowed(x, unscaled, blocks)

    def split(self, blocks: Blocks, live: Mask) -> Blocks:
        return self.base.split(blocks, live if self.scale is None else live & (self.scale > 0))


def solvable(tensor: AbstractTensor) -> Solvable:
    if type(tensor) is AdjustedTensor:
        return AdjustedTensor(solvable(tensor.base), tensor.scale, tensor.shift)
    return tensor if isinstance(tensor, Solvable) else Opaque(tensor)


def base_of(tensor: AbstractTensor) -> AbstractTensor:
    """The tensor as it was given, before any adjustment."""
    while isinstance(tensor, AdjustedTensor):
        tensor = tensor.base
    return tensor.tensor if isinstance(tensor, Opaque) else tensor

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
from .._numerics.wide import Wide
from .arrays import given_roundings
from .base import AbstractTensor, Exponents, Inspection, Rounding, Vector, safe_minimum


class AdjustedTensor(AbstractTensor):
    """`scale[i]` times row i of `base`, plus `shift[i]` on the diagonal. `None` skips either."""

    base: AbstractTensor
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

    def _coupling_on_support(self, x: Vector) -> Vector:
        return self._times_scale(self.base._coupling_on_support(x))

    def _times_scale(self, rows: Vector) -> Vector:
        return rows if self.scale is None else self.scale * rows

    @property
    def _dtype(self) -> jnp.dtype:
        return self.base._dtype

    @property
    def _matrix_free(self) -> bool:
        return self.base._matrix_free

    def _tags(self) -> Tags:
        return self.base._tags()._replace(local=is_local(self))

    def _arranged(self) -> AbstractTensor:
        return AdjustedTensor(self.base._arranged(), self.scale, self.shift)

    def _links(self, blocks: Blocks) -> Links:
        links = self.base._links(blocks)
        return links if self.scale is None else links.in_rows(self.scale > 0)

    def _jacobian(self, x: Wide, blocks: Blocks, leading: Exponents) -> Entries:
        scale = self._wide_scale()
        entries = self.base._jacobian(x, blocks, leading - scale.exponent)
        entries = entries.scaled(scale.mantissa, jnp.ones_like(scale.mantissa))
        return entries._replace(links=self._links(blocks))

    def _link_weights(self) -> Array | None:
        return self.base._link_weights()

    def _thinned(self, factors: Array) -> AbstractTensor:
        return AdjustedTensor(self.base._thinned(factors), self.scale, self.shift)

    def _inspect(self) -> Inspection:
        found = self.base._inspect()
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

    def _describe_fault(self) -> str | None:
        if self.scale is not None:
            bad = ~np.isfinite(self.scale) | (np.asarray(self.scale) < 0)
            if bad.any():
                return f"the scale of row {bad.argmax()} is {self.scale[bad.argmax()]}"
        return self.base._describe_fault() or super()._describe_fault()

    def _rounding(self) -> Rounding:
        plain, wide, diagonal, underflow = self.base._rounding()
        given = given_roundings(self._dtype)
        if self.scale is not None:
            diagonal = self.scale * (diagonal + (1 + given) * jnp.abs(self.base.diagonal()))
            underflow = self.scale * underflow + safe_minimum(underflow.dtype)
        if self.shift is not None:
            diagonal += jnp.abs(self.diagonal()) + given * jnp.abs(self.shift)
        return Rounding(plain + 1 + given, wide + 1 + given, diagonal, underflow)

    def _wide_scale(self) -> Wide:
        """The scale, with a zero given the exponent 0 so that it keeps its derivative."""
        scale = Wide.of(jnp.ones(self.dim, self._dtype) if self.scale is None else self.scale)
        return Wide(
            scale.mantissa, jnp.where(lax.stop_gradient(scale.mantissa) > 0, scale.exponent, 0)
        )

    def _leading(self, x: Wide, blocks: Blocks) -> Exponents:
        return self.base._leading(x, blocks) + self._wide_scale().exponent

    def _scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        scale = self._wide_scale()
        return scale.mantissa * self.base._scaled_coupling(x, blocks, leading - scale.exponent)

    def _wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        scale, coupling = self._wide_scale(), self.base._wide_coupling(x, blocks)
        return Wide(scale.mantissa * coupling.mantissa, scale.exponent + coupling.exponent)

    def _underflowed(self, x: Wide, ratios: Wide, blocks: Blocks) -> Bool[Array, ""]:
        unscaled = Wide(ratios.mantissa / 2, ratios.exponent - self._wide_scale().exponent)
        return self.base._underflowed(x, unscaled, blocks)

    def _split(self, blocks: Blocks, live: Mask) -> Blocks:
        return self.base._split(blocks, live if self.scale is None else live & (self.scale > 0))


def base_of(tensor: AbstractTensor) -> AbstractTensor:
    while isinstance(tensor, AdjustedTensor):
        tensor = tensor.base
    return tensor

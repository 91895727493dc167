"""The sum of two tensors of any kinds, each kept in its own representation."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linear.choice import Tags
from .._linear.operators import Entries
from .._numerics.graph import Blocks, Mask
from .._numerics.links import Links
from .._numerics.wide import Wide, ldexp
from .adjusted import WidelyScaled
from .base import Exponents, Vector
from .contractions import along_axes
from .dense import DenseTensor
from .solvable import Inspection, Rounding, Solvable


class SumTensor(Solvable):
    """All of `first`, plus the coupling of `second` without its diagonal."""

    first: Solvable
    second: Solvable

    @property
    def order(self) -> int:
        return self.first.order

    @property
    def dim(self) -> int:
        return self.first.dim

    @property
    def dtype(self) -> jnp.dtype:
        return self.first.dtype

    @property
    def prefers_products(self) -> bool:
        return self.first.prefers_products and self.second.prefers_products

    def diagonal(self) -> Vector:
        return self.first.diagonal()

    def coupling(self, x: Vector) -> Vector:
        return self.first.coupling(x) + self.second.coupling(x)

    def coupling_on_support(self, x: Vector) -> Vector:
        return self.first.coupling_on_support(x) + self.second.coupling_on_support(x)

    def unscaled_coupling(self, x: Vector) -> Vector:
        return self.first.unscaled_coupling(x) + self.second.unscaled_coupling(x)

    def tags(self) -> Tags:
        a, b = self.first.tags(), self.second.tags()
        return Tags(self.dim, a.dense or b.dense, a.listed and b.listed, a.local and b.local)

    def links(self, blocks: Blocks) -> Links:
        return _joined(self.first.links(blocks), self.second.links(blocks))

    def jacobian(self, x: Wide, blocks: Blocks, leading: Exponents) -> Entries:
        a, b = self.first.jacobian(x, blocks, leading), self.second.jacobian(x, blocks, leading)
        values = _side_by_side(a.values, b.values, 0)
        return Entries(_joined(a.links, b.links), values, a.diagonal + b.diagonal)

    def inspect(self) -> Inspection:
        a, b = self.first.inspect(), self.second.inspect()
        return Inspection(
            finite=a.finite & b.finite,
            nonnegative=a.nonnegative & b.nonnegative,
            blocks=Blocks.single(self.dim),
            blocks_known=(a.blocks_known & a.blocks.is_single())
            | (b.blocks_known & b.blocks.is_single()),
            row_sums=a.row_sums + b.row_sums,
            in_range=a.in_range & b.in_range,
        )

    def rounding(self) -> Rounding:
        a, b = self.first.rounding(), self.second.rounding()
        plain, wide = jnp.maximum(a.plain, b.plain), jnp.maximum(a.wide, b.wide)
        return Rounding(plain + 1, wide + 2, a.diagonal, a.underflow + b.underflow)

    def leading_exponents(self, x: Wide, blocks: Blocks) -> Exponents:
        return jnp.maximum(
            self.first.leading_exponents(x, blocks), self.second.leading_exponents(x, blocks)
        )

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        a, b = (part.scaled_coupling(x, blocks, leading) for part in (self.first, self.second))
        return a + b

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        return self.first.wide_coupling(x, blocks).plus(self.second.wide_coupling(x, blocks))

    def underflowed(self, x: Wide, ratios: Wide, blocks: Blocks) -> Bool[Array, ""]:
        return self.first.underflowed(x, ratios, blocks) | self.second.underflowed(
            x, ratios, blocks
        )


class DenseSum(SumTensor):
    """A sum of valid arrays with its entries written out, so that a sweep reads only one.

    Those entries may be out of range, which sweeps notice. Wide numbers go by the two parts.
    """

    merged: DenseTensor

    def coupling(self, x: Vector) -> Vector:
        return self.merged.coupling(x)

    def coupling_on_support(self, x: Vector) -> Vector:
        return self.merged.coupling(x)

    def coupling_with_model(
        self, x: Vector, inspection: Inspection
    ) -> tuple[Vector, Callable[[Vector], Vector] | None]:
        return self.merged.coupling_with_model(x, inspection)

    def tiny_array(self) -> Array | None:
        return self.merged.tiny_array()

    def inspect(self) -> Inspection:
        return self.merged.inspect()._replace(finite=jnp.isfinite(self.diagonal()).all())

    def rounding(self) -> Rounding:
        return super().rounding()._replace(underflow=self.merged.rounding().underflow)

    def split(self, blocks: Blocks, live: Mask) -> Blocks:
        return self.merged.split(blocks, live)


def summed(first: WidelyScaled, second: WidelyScaled) -> SumTensor:
    if not (isinstance(first.base, DenseTensor) and isinstance(second.base, DenseTensor)):
        return SumTensor(first, second)
    a, b = _written_out(first, first.base.entries), _written_out(second, second.base.entries)
    return DenseSum(first, second, DenseTensor(a + b))


def _written_out(tensor: WidelyScaled, entries: Array) -> Array:
    """The scaled entries, of which none that is positive underflows to 0."""
    assert tensor.scale is not None
    scale, exponent = (along_axes(a, tensor.order)[0] for a in (tensor.scale, tensor.exponent))
    scaled = jnp.maximum(scale * ldexp(entries, exponent), jnp.finfo(entries.dtype).tiny)
    return jnp.where((entries > 0) & (scale > 0), scaled, 0)


def _joined(a: Links, b: Links) -> Links:
    return Links(
        jnp.append(a.rows.ravel(), b.rows.ravel()), _side_by_side(a.columns, b.columns, -1)
    )


def _side_by_side(a: Array, b: Array, filler: int) -> Array:
    """Two arrays over places and terms as one, with the narrower one filled up."""
    width = max(len(a), len(b))
    flat = [part.reshape(len(part), math.prod(part.shape[1:])) for part in (a, b)]
    return jnp.hstack(
        [jnp.pad(p, ((0, width - len(p)), (0, 0)), constant_values=filler) for p in flat]
    )

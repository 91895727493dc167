"""The sum of two tensors of any kinds, each kept in its own representation."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linear.choice import Tags
from .._linear.operators import Entries
from .._numerics.graph import Blocks
from .._numerics.links import Links
from .._numerics.wide import Wide
from .base import Exponents, Vector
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

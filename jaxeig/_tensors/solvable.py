"""`Solvable`: all that a solver knows of a tensor. docs/protocol.md explains it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linear.choice import Tags
from .._linear.operators import Entries
from .._numerics.control import anywhere
from .._numerics.graph import Blocks, Mask, first_reached, node_numbers
from .._numerics.host import is_local
from .._numerics.links import Links
from .._numerics.wide import Wide, exponent_of, ldexp, safe_minimum, scale_entries
from .arrays import given_roundings
from .base import AbstractTensor, Exponents, Vector


class Inspection(NamedTuple):
    """What one look at the values tells."""

    finite: Bool[Array, ""]
    nonnegative: Bool[Array, ""]  # off the diagonal
    blocks: Blocks  # the irreducible blocks, if `blocks_known`
    blocks_known: Bool[Array, ""]
    row_sums: Vector  # the coupling at a vector of ones
    in_range: Bool[Array, ""] | bool = True  # the indices, where there are any
    apart: Bool[Array, ""] | None = None  # whether the blocks are known, and no entry joins two
    column_sums: Float[Array, "n n"] | None = None  # for `coupling_with_model`
    present: Mask | None = None  # the nodes that are not padding, if there is any


class Rounding(NamedTuple):
    """Bounds on rounding errors, for each row, in units of roundoff."""

    plain: Vector  # relative, of `coupling`
    wide: Vector  # relative, of `wide_coupling`
    diagonal: Vector  # absolute, of `diagonal`
    underflow: Vector  # below this, a row of `coupling(x)` with x <= 1 may have lost terms


class Solvable(AbstractTensor):
    """The defaults need only `coupling`. Built-in tensors override them for range and speed."""

    @property
    def dtype(self) -> jnp.dtype:
        return jax.eval_shape(lambda: self.diagonal()).dtype

    @property
    def prefers_products(self) -> bool:
        """Whether the whole Jacobian is dear beside a product with it."""
        return self.dim > 256

    def tags(self) -> Tags:
        return Tags(self.dim, dense=False, listed=False, local=is_local(self))

    def arranged(self) -> "Solvable":
        """The same tensor, laid out for many contractions. Nothing differentiates through it."""
        return self

    def links(self, blocks: Blocks) -> Links:
        """The dependencies of the nonzero terms within blocks, if the tags say `listed`."""
        raise NotImplementedError

    def jacobian(self, x: Wide, blocks: Blocks, leading: Exponents) -> Entries:
        """Minus the derivative of `scaled_coupling` in the mantissa, if the tags say `listed`."""
        raise NotImplementedError

    def link_weights(self) -> Array | None:
        """The stored numbers, with zeros for those on the diagonal, if the tensor lists any."""
        return None

    def thinned(self, factors: Array) -> "Solvable":
        """With each of `link_weights` multiplied by its factor."""
        raise NotImplementedError

    def inspect(self) -> Inspection:
        diagonal = self.diagonal()
        row_sums = self.coupling(jnp.ones_like(diagonal))
        finite = jnp.isfinite(diagonal).all() & jnp.isfinite(row_sums).all()
        return Inspection(
            finite, ~(row_sums < 0).any(), Blocks.single(self.dim), jnp.array(False), row_sums
        )

    def describe_fault(self) -> str | None:
        """Name the first invalid entry. The values are concrete."""
        diagonal, row_sums = self.diagonal(), self.inspect().row_sums
        for bad, values, what in (
            (~jnp.isfinite(diagonal), diagonal, "diagonal entry"),
            (~jnp.isfinite(row_sums) | (row_sums < 0), row_sums, "the coupling's sum in row"),
        ):
            if bad.any():
                return f"{what} {bad.argmax()} is {values[bad.argmax()]}"
        return None

    def rounding(self) -> Rounding:
        count = jnp.full(self.dim, self.roundings, self.dtype)
        diagonal = given_roundings(self.dtype) * jnp.abs(self.diagonal())
        return Rounding(count, count, diagonal, count * safe_minimum(self.dtype))

    def coupling_on_support(self, x: Vector) -> Vector:
        """`coupling(x)`, but right only in the rows where x is positive, which can be faster."""
        return self.coupling(x)

    def unscaled_coupling(self, x: Vector) -> Vector:
        """`coupling(x)` without any row scales, which could make a link underflow or overflow."""
        return self.coupling(x)

    def coupling_with_model(
        self, x: Vector, inspection: Inspection
    ) -> tuple[Vector, Callable[[Vector], Vector] | None]:
        """`coupling_on_support(x)`, and a far cheaper function that is close to it near x."""
        return self.coupling_on_support(x), None

    def tiny_array(self) -> Array | None:
        """The entries, if they are dense and so few that `unrolled_coupling` suits them."""
        return None

    def leading_exponents(self, x: Wide, blocks: Blocks) -> Exponents:
        """Roughly the exponent of each row's largest term at x, within `blocks`."""
        peak = blocks.max(x.exponent)
        coupling = self._coupling_within(ldexp(x.mantissa, x.exponent - peak), blocks)
        return exponent_of(coupling) + (self.order - 1) * peak

    def scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        """`coupling(x) / 2**leading`, without the entries that join different blocks.

        It is differentiable to any order, in the mantissa and in the tensor's values.
        """
        peak = blocks.max(x.exponent)
        coupling = self._coupling_within(ldexp(x.mantissa, x.exponent - peak), blocks)
        return scale_entries(coupling, (self.order - 1) * peak - leading, self.order)

    def wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        """The same as wide numbers, differentiable at least once in the mantissa."""
        leading = self.leading_exponents(x, blocks)
        return Wide(self.scaled_coupling(x, blocks, leading), leading)

    def underflowed(self, x: Wide, ratios: Wide, blocks: Blocks) -> Bool[Array, ""]:
        """Whether the ratios at x may have lost terms, as they can with the defaults here."""
        power = Wide(x.mantissa, x.exponent - blocks.max(x.exponent)).power(self.order - 1)
        coupling = ldexp(ratios.mantissa, ratios.exponent + power.exponent)
        small = (coupling < self.rounding().underflow) | (
            power.to_float() < safe_minimum(self.dtype)
        )
        return jnp.any(small & (blocks.sizes() > 1))

    def first_fed(self, start: Mask) -> Int[Array, " n"]:
        """The round in which each row first has an entry with all its other nodes reached, or n."""
        if self.tags().listed:
            return self.links(Blocks.single(self.dim)).first_fed(start)
        return first_reached(
            start, lambda nodes: self.unscaled_coupling(nodes.astype(self.dtype)) > 0
        )

    def split(self, blocks: Blocks, live: Mask) -> Blocks:
        """Refine the blocks towards their strongly connected components.

        Only entries within a block and in a `live` row count. A block comes back whole only if it
        is strongly connected.
        """
        if self.tags().listed:
            return self.links(blocks).in_rows(live).split(blocks)
        dtype, nodes = self.dtype, node_numbers(self.dim)

        def peel(labels: Array) -> Array:
            root = jnp.argmax(labels < 0).astype(jnp.int32)
            within = (blocks.containing(root) & (labels < 0)).astype(dtype)
            _, forward = jax.linearize(
                lambda x: jnp.where(live, self.unscaled_coupling(x) * within, 0), within
            )
            backward = jax.linear_transpose(forward, within)
            down = first_reached(nodes == root, lambda seen: forward(seen.astype(dtype)) > 0)
            up = first_reached(nodes == root, lambda seen: backward(seen.astype(dtype))[0] > 0)
            return jnp.where((down < self.dim) & (up < self.dim), root, labels)

        return Blocks(
            lax.while_loop(lambda labels: labels.min() < 0, peel, jnp.full_like(nodes, -1))
        )

    def _coupling_within(self, x: Vector, blocks: Blocks) -> Vector:
        """The coupling of each block on its own, at one contraction a block."""

        def add(total: Vector, label: Array) -> tuple[Vector, None]:
            inside = blocks.labels == label

            def update() -> Vector:
                return jnp.where(inside, self.coupling(jnp.where(inside, x, 0)), total)

            return lax.cond(inside.any(), update, lambda: total), None

        def each_block() -> Vector:
            return lax.scan(jax.checkpoint(add), jnp.zeros_like(x), node_numbers(self.dim))[0]

        return lax.cond(anywhere(~blocks.is_single()), each_block, lambda: self.coupling(x))


class Opaque(Solvable):
    """A user's own tensor. Wrapping it leaves its class free to use any of the names above."""

    tensor: AbstractTensor

    @property
    def order(self) -> int:
        return self.tensor.order

    @property
    def dim(self) -> int:
        return self.tensor.dim

    @property
    def symmetric(self) -> bool:
        return self.tensor.symmetric

    @property
    def roundings(self) -> int:
        return self.tensor.roundings

    def diagonal(self) -> Vector:
        return self.tensor.diagonal()

    def coupling(self, x: Vector) -> Vector:
        return self.tensor.coupling(x)


class AbstractExplicitTensor(Solvable):
    """A built-in representation. It scales its terms one by one, so it has no limit of range."""

    def underflowed(self, x: Wide, ratios: Wide, blocks: Blocks) -> Bool[Array, ""]:
        return jnp.array(False)


def ratios(tensor: Solvable, x: Wide, blocks: Blocks) -> Wide:
    """`coupling(x) / x**(m - 1)` within blocks. At an eigenvector it is λ minus the diagonal."""
    return tensor.wide_coupling(x, blocks).over(x.power(tensor.order - 1))

"""`AbstractTensor`: all that a solver knows of a tensor."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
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
from .._numerics.wide import Wide, exponent_of, ldexp, scale_entries
from .arrays import given_roundings

Vector = Float[Array, " n"]
Exponents = Int[Array, " n"]


class Inspection(NamedTuple):
    """What one look at the values tells."""

    finite: Bool[Array, ""]
    nonnegative: Bool[Array, ""]  # off the diagonal
    blocks: Blocks  # the irreducible blocks, if `blocks_known`
    blocks_known: Bool[Array, ""]
    row_sums: Vector  # the coupling at a vector of ones
    in_range: Bool[Array, ""] | bool = True  # the indices, where there are any
    apart: Bool[Array, ""] | None = None  # whether the blocks are known, and no entry joins two
    column_sums: Float[Array, "n n"] | None = None  # for `_coupling_with_model`
    present: Mask | None = None  # the nodes that are not padding, if there is any


class Rounding(NamedTuple):
    """Bounds on rounding errors, for each row, in units of roundoff."""

    plain: Vector  # relative, of `coupling`
    wide: Vector  # relative, of `_wide_coupling`
    diagonal: Vector  # absolute, of `diagonal`
    underflow: Vector  # below this, a row of `coupling(x)` with x <= 1 may have lost terms


class AbstractTensor(eqx.Module):
    """A tensor A, given by `A x^{m-1} = coupling(x) + diagonal() * x**(m - 1)`.

    To add a structure of your own, subclass this with `order` (m) and `dim` (n) as static fields or
    properties, and the two abstract methods. Floating-point fields are differentiated.
    """

    if TYPE_CHECKING:  # a type checker would take an `AbstractVar` for an argument of `__init__`

        @property
        def order(self) -> int: ...

        @property
        def dim(self) -> int: ...

    else:
        order: eqx.AbstractVar[int]
        dim: eqx.AbstractVar[int]

    @abc.abstractmethod
    def diagonal(self) -> Vector:
        """The part of the diagonal that `coupling` leaves out, of any sign."""

    @abc.abstractmethod
    def coupling(self, x: Vector) -> Vector:
        """The contraction of the nonnegative part: a sum of nonnegative terms when x >= 0.

        It may include nonnegative diagonal entries. It must not subtract, since the bracket
        assumes that nothing cancels.
        """

    @property
    def symmetric(self) -> bool:
        """Whether no permutation of the indices changes A. If so, gradients need no solve."""
        return False

    @property
    def roundings(self) -> int:
        """The most rounded operations that one term of `coupling` passes through."""
        return self.order * (self.dim + 1) + 64

    # What follows is the package's own protocol. The defaults here need only `coupling`; the
    # built-in representations override them to reach further and to run faster.

    @property
    def _dtype(self) -> jnp.dtype:
        return jax.eval_shape(lambda: self.diagonal()).dtype

    @property
    def _matrix_free(self) -> bool:
        """Whether the whole Jacobian is dear beside a product with it."""
        return self.dim > 256

    def _tags(self) -> Tags:
        return Tags(self.dim, dense=False, listed=False, local=is_local(self))

    def _arranged(self) -> "AbstractTensor":
        """The same tensor, laid out for many contractions. Nothing differentiates through it."""
        return self

    def _links(self, blocks: Blocks) -> Links:
        """The dependencies of the nonzero terms within blocks, if the tags say `listed`."""
        raise NotImplementedError

    def _jacobian(self, x: Wide, blocks: Blocks, leading: Exponents) -> Entries:
        """Minus the derivative of `_scaled_coupling` in the mantissa, if the tags say `listed`."""
        raise NotImplementedError

    def _link_weights(self) -> Array | None:
        """The stored numbers, with zeros for those on the diagonal, if the tensor lists any."""
        return None

    def _thinned(self, factors: Array) -> "AbstractTensor":
        """With each of `_link_weights` multiplied by its factor."""
        raise NotImplementedError

    def _inspect(self) -> Inspection:
        diagonal = self.diagonal()
        row_sums = self.coupling(jnp.ones_like(diagonal))
        finite = jnp.isfinite(diagonal).all() & jnp.isfinite(row_sums).all()
        return Inspection(
            finite, ~(row_sums < 0).any(), Blocks.single(self.dim), jnp.array(False), row_sums
        )

    def _describe_fault(self) -> str | None:
        """Name the first invalid entry. The values are concrete."""
        diagonal, row_sums = self.diagonal(), self._inspect().row_sums
        for bad, values, what in (
            (~jnp.isfinite(diagonal), diagonal, "diagonal entry"),
            (~jnp.isfinite(row_sums) | (row_sums < 0), row_sums, "the coupling's sum in row"),
        ):
            if bad.any():
                return f"{what} {bad.argmax()} is {values[bad.argmax()]}"
        return None

    def _rounding(self) -> Rounding:
        count = jnp.full(self.dim, self.roundings, self._dtype)
        diagonal = given_roundings(self._dtype) * jnp.abs(self.diagonal())
        return Rounding(count, count, diagonal, count * safe_minimum(self._dtype))

    def _coupling_on_support(self, x: Vector) -> Vector:
        """`coupling(x)`, but right only in the rows where x is positive, which can be faster."""
        return self.coupling(x)

    def _coupling_with_model(
        self, x: Vector, inspection: Inspection
    ) -> tuple[Vector, Callable[[Vector], Vector] | None]:
        """`_coupling_on_support(x)`, and a far cheaper function that is close to it near x."""
        return self._coupling_on_support(x), None

    def _tiny_array(self) -> Array | None:
        """The entries, if they are dense and so few that `unrolled_coupling` suits them."""
        return None

    def _leading(self, x: Wide, blocks: Blocks) -> Exponents:
        """Roughly the exponent of each row's largest term at x, within `blocks`."""
        peak = blocks.max(x.exponent)
        coupling = self._coupling_within(ldexp(x.mantissa, x.exponent - peak), blocks)
        return exponent_of(coupling) + (self.order - 1) * peak

    def _scaled_coupling(self, x: Wide, blocks: Blocks, leading: Exponents) -> Vector:
        """`coupling(x) / 2**leading`, without the entries that join different blocks.

        It is differentiable to any order, in the mantissa and in the tensor's values.
        """
        peak = blocks.max(x.exponent)
        coupling = self._coupling_within(ldexp(x.mantissa, x.exponent - peak), blocks)
        return scale_entries(coupling, (self.order - 1) * peak - leading, self.order)

    def _wide_coupling(self, x: Wide, blocks: Blocks) -> Wide:
        """The same as wide numbers, differentiable at least once in the mantissa."""
        leading = self._leading(x, blocks)
        return Wide(self._scaled_coupling(x, blocks, leading), leading)

    def _underflowed(self, x: Wide, ratios: Wide, blocks: Blocks) -> Bool[Array, ""]:
        """Whether the ratios at x may have lost terms, as they can with the defaults here."""
        power = Wide(x.mantissa, x.exponent - blocks.max(x.exponent)).power(self.order - 1)
        coupling = ldexp(ratios.mantissa, ratios.exponent + power.exponent)
        small = (coupling < self._rounding().underflow) | (
            power.to_float() < safe_minimum(self._dtype)
        )
        return jnp.any(small & (blocks.sizes() > 1))

    def _first_fed(self, start: Mask) -> Int[Array, " n"]:
        """The round in which each row first has an entry with all its other nodes reached, or n."""
        if self._tags().listed:
            return self._links(Blocks.single(self.dim)).first_fed(start)
        return first_reached(start, lambda nodes: self.coupling(nodes.astype(self._dtype)) > 0)

    def _split(self, blocks: Blocks, live: Mask) -> Blocks:
        """Refine the blocks towards their strongly connected components.

        Only entries within a block and in a `live` row count. A block comes back whole only if it
        is strongly connected.
        """
        if self._tags().listed:
            return self._links(blocks).in_rows(live).split(blocks)
        dtype, nodes = self._dtype, node_numbers(self.dim)

        def peel(labels: Array) -> Array:
            root = jnp.argmax(labels < 0).astype(jnp.int32)
            within = (blocks.containing(root) & (labels < 0)).astype(dtype)
            _, forward = jax.linearize(
                lambda x: jnp.where(live, self.coupling(x) * within, 0), within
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


class AbstractExplicitTensor(AbstractTensor):
    """A built-in representation. It scales its terms one by one, so it has no limit of range."""

    def _underflowed(self, x: Wide, ratios: Wide, blocks: Blocks) -> Bool[Array, ""]:
        return jnp.array(False)


def safe_minimum(dtype: jnp.dtype) -> float:
    """Flushing one term to zero changes a sum above this by less than a rounding."""
    info = jnp.finfo(dtype)
    return 2 * float(info.tiny) / float(info.eps)


def ratios(tensor: AbstractTensor, x: Wide, blocks: Blocks) -> Wide:
    """`coupling(x) / x**(m - 1)` within blocks. At an eigenvector it is λ minus the diagonal."""
    return tensor._wide_coupling(x, blocks).over(x.power(tensor.order - 1))

"""The matrix M of a linear system, in the three forms that differentiation can give it.

M has nonpositive entries off its diagonal, and is similar to a matrix whose row sums are
nonnegative. It is singular on a block whose rows sum to zero.

In every form, `product(v)` gives M v, and `stored(like)` gives M as a dense array. `like` is any
vector of the right length and dtype.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.graph import take
from .._numerics.links import Links
from .._numerics.types import Mask, Vector

Map = Callable[[Vector], Vector]

# Up to this many columns, a dense matrix is built from one batch of products. A larger one is built
# in smaller batches, to bound the memory.
COLUMNS_AT_ONCE = 256


class Stored(NamedTuple):
    """M as a dense array."""

    array: Float[Array, "n n"]

    def product(self, v: Vector) -> Vector:
        return jnp.matmul(self.array, v, precision="highest")

    def stored(self, like: Vector) -> Float[Array, "n n"]:
        return self.array


class Entries(NamedTuple):
    """M as a diagonal matrix minus a list of entries.

    `values[k, t]` is subtracted in row `links.rows[t]` and column `links.columns[k, t]`. Where that
    column is -1, the value is subtracted from the row's diagonal entry.
    """

    links: Links
    values: Float[Array, "width *terms"]
    diagonal: Vector

    def scaled(self, rows: Vector, columns: Vector) -> "Entries":
        """The matrix diag(rows) M diag(columns)."""
        values = take(rows, self.links.rows)[None] * self.values * take(columns, self.links.ends())
        return Entries(self.links, values, rows * self.diagonal * columns)

    def product(self, v: Vector) -> Vector:
        terms = (self.values * take(v, self.links.ends())).sum(axis=0)
        return self.diagonal * v - jnp.zeros_like(v).at[self.links.rows].add(terms)

    def stored(self, like: Vector) -> Float[Array, "n n"]:
        rows = jnp.broadcast_to(self.links.rows, self.values.shape)
        links = jnp.zeros((len(like),) * 2, like.dtype).at[rows, self.links.ends()].add(self.values)
        return jnp.diag(self.diagonal) - links


class Products(NamedTuple):
    """M as the map v ↦ M v alone."""

    product: Map

    def stored(self, like: Vector) -> Float[Array, "n n"]:
        identity = jnp.eye(len(like), dtype=like.dtype)
        if len(like) <= COLUMNS_AT_ONCE:
            return jax.vmap(self.product, out_axes=1)(identity)
        return lax.map(self.product, identity, batch_size=COLUMNS_AT_ONCE // 8).T


MatrixForm = Stored | Entries | Products


def pinned(product: Map, free: Mask) -> Map:
    """The matrix with the identity in the rows and columns that are not free."""
    return lambda v: jnp.where(free, product(jnp.where(free, v, 0)), v)


def transposed(product: Map) -> Map:
    return lambda v: jax.linear_transpose(product, v)(v)[0]


def linear_map(function: Map, like: Vector) -> Map:
    """A linear function that JAX can transpose and push tangents through, using only reverse mode.

    It has no derivative in anything that the function closes over.
    """
    pullback = jax.vjp(function, like)[1]
    # This is JAX's only public way to declare a transpose that also works under `vmap`.
    return lambda v: lax.custom_linear_solve(
        lambda v: v, v, lambda _, v: function(v), lambda _, v: pullback(v)[0]
    )
